"""The halos between one given halo and any halo at all."""

import abc
from collections.abc import Sequence

from ehijax.core import checks
from ehijax.core.arrays import Scalar
from ehijax.core.host import namespace
from ehijax.core.pytree import Pytree, is_traced, static
from ehijax.errors import InputError
from ehijax.physics.constants import USUAL_DENSITY
from ehijax.physics.halos import Halo, density_of


class Family(Pytree, abc.ABC):
    """A convex set of halos, to which a likelihood keeps. `profile.halo_sets` fits each kind."""

    @abc.abstractmethod
    def description(self) -> str:
        """The family in a few words."""

    def label(self) -> str:
        """The same in still fewer, for a plot."""
        return self.description()

    def references(self) -> tuple[Halo, ...]:
        """The halos round which it lies, if there are any."""
        return ()

    @property
    def moves(self) -> bool:
        """Whether its members change through the year, even on the basis of steps."""
        return False

    @property
    def least_density(self) -> Scalar:
        """The lowest local density of any member [GeV/cm³]."""
        return USUAL_DENSITY


class HaloFamily(Family):
    """Every mixture of ρ_j [(1 − ε) g + ε s], with |g − f_j| ≤ Δ f_j at each speed.

    The f_j are the speed distributions of some reference `halos`, and ρ_j their densities. g and s
    are normalised, and s is arbitrary. Δ adds no speeds: a fast tail needs ε, or another reference.
    With Δ = ε = 0, a `GalacticHalo` keeps its course through the year. Otherwise f_j is its mean.

    Args:
        halos: one halo, or several. Without any, it is any halo.
        deviation: Δ (arXiv:1806.08714).
        substructure: ε, the share of the density that may have any speeds up to `v_max`.
        rho: without `halos`, the local density [GeV/cm³]; by default 0.3.

    >>> print(ehi.HaloFamily(ehi.StandardHalo(), deviation=0.5).description())
    a standard halo, with each speed's share changed by up to 50%
    """

    halos: tuple[Halo, ...]
    deviation: Scalar
    substructure: Scalar
    rho: Scalar | None
    _moves: bool = static(default=False, init=False, repr=False)

    def __init__(
        self,
        halos: Halo | Sequence[Halo] = (),
        deviation: Scalar = 0.0,
        substructure: Scalar = 0.0,
        *,
        rho: Scalar | None = None,
    ) -> None:
        group = tuple(halos) if isinstance(halos, list | tuple) else (halos,)
        if not all(isinstance(halo, Halo) for halo in group):
            raise InputError("a family's references must each be a halo, such as StandardHalo()")
        deviation = checks.scalar("deviation", deviation)
        substructure = checks.scalar("substructure", substructure)
        if not is_traced(substructure) and substructure > 1:
            raise InputError(f"substructure is a share from 0 to 1, not {substructure:g}")
        if group and rho is not None:
            raise InputError("each reference halo has its own rho; remove that of the family")
        if not group:
            if is_traced(deviation, substructure) or deviation or 0 < substructure < 1:
                raise InputError(
                    "a deviation or substructure needs a reference; add StandardHalo()"
                )
            rho, substructure = (
                checks.scalar("rho", USUAL_DENSITY if rho is None else rho, "positive"),
                1.0,
            )
        self._set(halos=group, deviation=deviation, substructure=substructure, rho=rho)
        is_rigid = not (is_traced(deviation, substructure) or deviation or substructure)
        self._set(_moves=is_rigid and any(halo.moves for halo in group))

    @property
    def moves(self) -> bool:
        return self._moves

    @property
    def least_density(self) -> Scalar:
        densities = list(map(density_of, self.halos or [self]))
        return namespace(densities).asarray(densities).min()

    def references(self) -> tuple[Halo, ...]:
        return self.halos

    def label(self) -> str:
        if self.substructure == 1:
            return "any halo"
        shares = {"deviation": self.deviation, "substructure": self.substructure}
        parts = [f"{100 * x:g}% {name}" for name, x in shares.items() if x]
        if len(self.halos) > 1:
            parts.insert(0, f"{len(self.halos)} halos")
        return ", ".join(parts) or self.halos[0].noun.partition(" ")[2]

    def description(self) -> str:
        """The family in a few words."""
        if self.substructure == 1:
            return f"any halo of {self.least_density:g} GeV/cm^3"
        text = (
            self.halos[0].noun if len(self.halos) == 1 else f"mixtures of {len(self.halos)} halos"
        )
        parts = []
        if self.deviation:
            parts.append(f"each speed's share changed by up to {100 * self.deviation:g}%")
        if self.substructure:
            parts.append(f"{100 * self.substructure:g}% of the density at any speeds")
        return f"{text}, with {' and '.join(parts)}" if parts else text


def has_many_members(halo: object) -> bool:
    """Whether `halo` is a family of more than one halo."""
    return isinstance(only_member(halo), Family)


def only_member(halo: object) -> object:
    """The one halo of a family that has no other, and else `halo` itself."""
    if isinstance(halo, HaloFamily) and len(halo.halos) == 1:
        freedom = halo.deviation, halo.substructure
        is_rigid = halo.moves or not (is_traced(freedom) or any(freedom))
        return halo.halos[0] if is_rigid else halo
    return halo
