"""The processes in which a WIMP frees an electron. `docs/derivation.md` has their one form.

A step that ends at v gives the energy E with momenta between q± = M (v ± √(v² − 2E/M)). So its
spectrum is the difference of two values of one running integral over q.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.numerics import locate, safe_sqrt
from ehijax.core.pytree import altered, constant, static
from ehijax.errors import InputError
from ehijax.physics.constants import ELECTRON_MASS, FINE_STRUCTURE, GEV_PER_KEV, LIGHT_SPEED
from ehijax.physics.electrons.table import ElectronTable
from ehijax.physics.kinematics import reduced_mass
from ehijax.physics.nuclei import Nuclei
from ehijax.response.nuclear_recoil import NuclearRecoil
from ehijax.response.process import Grid, Process

#: Rates go on rising far above their threshold, so nodes gather as for this much more smearing.
_BROAD = 3.0
#: The momenta of a recoiling nucleus are so many, from this lowest one [keV].
_MOMENTA, _LOWEST = 1024, 0.1


class Ionisation(Process, abc.ABC):
    """Its first axis is for the shells of the `table`, and not for nuclides.

    The true energy is the freed electron's, and for each shell an `offset` on it: its binding, or
    as much of that as the detector sees. So one response serves all shells.
    """

    by_parts: ClassVar[bool] = False

    table: ElectronTable = static()
    offset: tuple[float, ...] = static()

    @abc.abstractmethod
    def _mass(self) -> Scalar:
        """M [keV]."""

    @abc.abstractmethod
    def _momenta(self) -> tuple[Any, Any]:
        """The ends of the grid in q [keV]."""

    def minimum_speed(self, energy: Grid) -> Array:
        xp, given = namespace(self, energy), self._given(self._freed(energy))
        q = xp.clip(xp.sqrt(2 * self._mass() * given), *self._momenta())
        return LIGHT_SPEED * (given / q + q / (2 * self._mass()))

    def energy_range(self, v: Grid) -> tuple[Array, Array]:
        first, last, offset = _columns(v, self.table.first, self.table.last, self.offset)
        high = namespace(self, v).clip(self._most_freed(v), first, last) + offset
        return first + offset + 0 * high, high

    def easiest_energy(self) -> Array:
        return np.add(self.table.first, self.offset)  # type: ignore[return-value]

    def threshold_squared(self) -> Array:
        return np.zeros(len(self.offset))  # type: ignore[return-value]

    def above_threshold(self, energy: Grid) -> tuple[Array, Array]:
        v = self.minimum_speed(energy)
        return v, _BROAD * v / energy

    def notes(self, counted: Float[Values, " 2"], v: float) -> tuple[str, ...]:
        """A note if the speed `v` frees electrons that are `counted`, but lie beyond the table."""
        last, reached = np.array(self.table.last), self._mass() * (v / LIGHT_SPEED) ** 2 / 2
        reached -= self._given(np.zeros(1))
        if not np.any(beyond := (reached > last) & (counted[1] > last + self.offset)):
            return ()
        return (
            f"Steps up to {v:.0f} km/s reach past the end of the table {self.table} at"
            f" {1e3 * last[beyond].min():.0f} eV; what lies beyond is not counted.",
        )

    def _freed(self, energy: Grid) -> Any:
        first, offset = _columns(energy, self.table.first, self.offset)
        return namespace(energy).maximum(energy - offset, first + 1e-12)

    def _given(self, freed: Grid) -> Any:
        """All that the WIMP gives up."""
        return freed + _columns(freed, self.table.binding)[0] + self.wimp.delta

    def _most_freed(self, v: Grid) -> Any:
        q = namespace(self, v).clip(self._mass() * v / LIGHT_SPEED, *self._momenta())
        return q * (v / LIGHT_SPEED - q / (2 * self._mass())) - self._given(0 * v)

    def _in_energy(self, energy: Grid) -> tuple[Any, Array, Array]:
        """The shell, and the row of the table and the share of the way to the next."""
        knots, freed = jnp.asarray(self._numbers().energies), self._freed(energy)
        row = jnp.clip(locate(knots, freed) - 1, 0, len(knots) - 2)
        share = jnp.clip((freed - knots[row]) / (knots[row + 1] - knots[row]), 0.0, 1.0)
        return _columns(energy, range(len(self.offset)))[0], row, share

    def _between(
        self, energy: Grid, v: Grid, count: int, at: Callable[[int, Array], Array]
    ) -> Array:
        """∫ from q₋ to q₊. At some of `count` nodes, `at` gives the integrand (0) or tail (1)."""
        first, last, offset = _columns(energy, self.table.first, self.table.last, self.offset)
        mass, given, speed = self._mass(), self._given(self._freed(energy)), v / LIGHT_SPEED
        root = safe_sqrt(speed**2 - 2 * given / mass)
        upper = jnp.log(mass * (speed + root) + 1e-30)
        low, high = map(jnp.log, self._momenta())

        def tail(log_q: Array) -> Array:
            place = jnp.clip((log_q - low) * ((count - 1) / (high - low)), 0, count - 1)
            node = jnp.minimum(place.astype(np.int32), count - 2)
            left = node + 1 - place
            return at(1, node + 1) + left * (at(0, node) * left + at(0, node + 1) * (2 - left)) / 2

        found = tail(jnp.log(2 * mass * given) - upper) - tail(upper)
        inside = (energy >= first + offset) & (energy <= last + offset) & (root > 0)
        width = jnp.where(self.wimp.delta < 0, np.nan, (high - low) / (count - 1))  # if traced
        return jnp.where(inside, jnp.maximum(found, 0.0), 0.0) * width

    def _numbers(self) -> ElectronTable:
        if self.table.values is None:
            raise InputError(
                f"a result file holds no table, so {self.table} cannot be evaluated; run the"
                " analysis again, with a new interaction that names it"
            )
        return self.table


class ElectronRecoil(Ionisation):
    """Scattering on the electrons of an atom or a crystal."""

    #: The integrand with the mediator in it, and its tail, once `prepared`.
    sums: Float[Values, "shells energies momenta 2"] | None = None

    def prepared(self) -> Self:
        values, mediator = self._numbers().values, self.wimp.interaction.mediator_mass
        if mediator is not None:
            q, mass = np.geomspace(*self._momenta(), values.shape[-1]), mediator / GEV_PER_KEV
            ratio = ((FINE_STRUCTURE * ELECTRON_MASS) ** 2 + mass**2) / (q**2 + mass**2)
            values = values * ratio[None, None] ** 2
        return altered(self, sums=_with_tail(values))

    def spectrum(self, energy: Grid, v: Grid) -> Array:
        (shell, row, share), sums = self._in_energy(energy), jnp.asarray(self.sums)
        _, rows, count, _ = sums.shape
        start, flat = ((shell * rows + row) * count).astype(np.int32), sums.ravel()

        def at(kind: int, node: Array) -> Array:
            index = 2 * (start + node) + kind
            below, above = (flat.at[index + x].get(**_KNOWN) for x in (0, 2 * count))
            return below + share * (above - below)

        scale = self.nuclei.fraction.sum() / reduced_mass(self._mass(), ELECTRON_MASS) ** 2
        return scale * self._between(energy, v, count, at)

    def _mass(self) -> Scalar:
        return self.wimp.mass / GEV_PER_KEV

    def _momenta(self) -> tuple[Any, Any]:
        return self.table.momenta[0], self.table.momenta[1]


class MigdalEffect(Ionisation):
    """A nuclear recoil that frees an electron. The kinematics are those of the mean nucleus."""

    def spectrum(self, energy: Grid, v: Grid) -> Array:
        low, high = map(jnp.log, self._momenta())
        q = jnp.exp(low + (high - low) * np.linspace(0, 1, _MOMENTA))[None]
        mass = jnp.asarray(self.nuclei.mass)[:, None] / GEV_PER_KEV
        # The spectrum of a step is a + b v², so two speeds that can give q tell both.
        slow = constant(LIGHT_SPEED * q / self._mass() + 100.0)
        elastic = NuclearRecoil(self.wimp, Nuclei(**{x: vars(self.nuclei)[x] for x in _PLAIN}))
        rates = elastic.spectrum((q**2 / (2 * mass))[:, None], jnp.stack([slow, 2 * slow], axis=1))
        first, second = jnp.sum(rates * (q**4 * ELECTRON_MASS**2 / mass**3)[:, None], axis=0)
        slope = (second - first) / (3 * slow[0] ** 2)
        a, b = _with_tail(jnp.stack([first - slope * slow[0] ** 2, slope]))

        def at(kind: int, node: Array) -> Array:
            return a[:, kind].at[node].get(**_KNOWN) + v**2 * b[:, kind].at[node].get(**_KNOWN)

        (shell, row, share), chances = self._in_energy(energy), jnp.asarray(self.table.values)
        chance = chances[shell, row] * (1 - share) + chances[shell, row + 1] * share
        return chance * self._between(energy, v, _MOMENTA, at)

    def _mass(self) -> Scalar:
        atoms = self.nuclei.fraction / self.nuclei.mass
        return reduced_mass(self.wimp.mass, self.nuclei.fraction.sum() / atoms.sum()) / GEV_PER_KEV

    def _momenta(self) -> tuple[Any, Any]:
        return _LOWEST, constant(self._mass() / 5 + 10 * _LOWEST)  # up to a tenth of c


_KNOWN: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_PLAIN = [x.name for x in dataclasses.fields(Nuclei)]


def _columns(like: Any, *values: Any) -> list[Any]:
    """Some values for each shell, along the first axis of a grid `like` this."""
    return [np.reshape(x, (-1, *(1,) * (np.ndim(like) - 1))) for x in values]


def _with_tail(values: Float[Values, "*rest momenta"]) -> Float[Values, "*rest momenta 2"]:
    """The `values`, and the area under them from each node to the last."""
    xp = namespace(values)
    tail = xp.cumsum(values[..., ::-1], axis=-1)[..., ::-1] - (values + values[..., -1:]) / 2
    return xp.stack([values, tail], axis=-1)
