"""What a halo is, and the standard halo model."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import Pytree
from ehijax.core.sizes import padded
from ehijax.errors import InputError
from ehijax.physics.constants import CM_PER_KM, LIGHT_SPEED, SECONDS_PER_DAY
from ehijax.physics.fields import parameter
from ehijax.physics.interactions import Wimp
from ehijax.physics.seasons import CELLS, EVEN_YEAR, Days, amplitude_weights, phase
from ehijax.runtime.programs import program

#: η̃c² [1/day] as an elementwise JAX function of v_min [km/s].
HaloFunction: TypeAlias = Callable[[Float[Values, "*speeds"]], Float[Values, "*speeds"]]
OnDays: TypeAlias = Float[Values, "days speeds"]

#: The yearly swing of a standard halo's v_earth [km/s].
V_ORBIT = 14.6
_OF_ONE_GEV = Wimp(1.0)


class Halo(Pytree, abc.ABC):
    """One speed distribution on Earth, with its local density `rho`."""

    #: What a result calls it.
    noun: ClassVar[str]

    @property
    @abc.abstractmethod
    def fastest(self) -> Scalar:
        """The highest speed on Earth [km/s]."""

    @abc.abstractmethod
    def eta(
        self, v: Float[ValuesLike, "*speeds"], wimp: Wimp, cross_section: Scalar
    ) -> Float[Array, "*speeds"]:
        """η̃c² [1/day] for a cross section in cm²."""

    @property
    def moves(self) -> bool:
        """Whether it changes through the year, and so uses live time and dates."""
        return False

    @property
    def parts(self) -> tuple["Halo", ...]:
        """The halos of which it is the sum."""
        return (self,)

    def on_days(self, v: Float[Values, " speeds"], days: Days) -> OnDays:
        """`eta` on each of the `days`, for a WIMP of 1 GeV and 1 cm²."""
        eta = to_host(self.eta(padded(v, len(v) + -len(v) % 4096), _OF_ONE_GEV, 1.0))
        return eta[None, : len(v)] * np.ones((len(days), 1))

    def at_sun(self, v: Float[Values, " speeds"]) -> Float[Values, " speeds"]:
        """The same far from the Sun, and in its frame. One known only on Earth stays as it is."""
        return self.on_days(v, EVEN_YEAR[:1])[0]

    def bulk(self) -> tuple[Scalar, Scalar]:
        """The speeds on Earth between which nearly all its WIMPs are."""
        return 0 * self.fastest, self.fastest

    def __add__(self, other: "Halo") -> "HaloSum":
        if not isinstance(other, Halo):
            return NotImplemented
        return HaloSum((*self.parts, *other.parts))

    def __radd__(self, zero: int) -> "Halo":
        return self if zero == 0 else NotImplemented


class HaloSum(Halo):
    """What `+` makes of halos. Their densities add."""

    noun: ClassVar[str] = "a sum of halos"

    halos: tuple[Halo, ...]

    @property
    def parts(self) -> tuple[Halo, ...]:
        return self.halos

    @property
    def moves(self) -> bool:
        return any(x.moves for x in self.halos)

    @property
    def rho(self) -> Scalar:
        """The local density of all [GeV/cm³]."""
        return sum(map(density_of, self.halos))

    @property
    def fastest(self) -> Scalar:
        ends = [x.fastest for x in self.halos]
        return namespace(ends).asarray(ends).max()

    def eta(
        self, v: Float[ValuesLike, "*speeds"], wimp: Wimp, cross_section: Scalar, date: Any = None
    ) -> Float[Array, "*speeds"]:
        """η̃c² [1/day]. The parts that move are taken on a `date`, or else as the year's mean."""
        each = (x.eta(v, wimp, cross_section, *([date] if x.moves else [])) for x in self.halos)
        return jax.device_put(sum(map(to_host, each)))

    def eta_modulation(
        self, v: Float[ValuesLike, "*speeds"], wimp: Wimp, cross_section: Scalar
    ) -> Float[Array, "*speeds"]:
        """η̃¹c² [1/day]: the amplitude of cos ω(t − t₀) in `eta`, with t₀ on 2 June."""
        parts: Any = moving_parts(self)
        return jax.device_put(sum(to_host(x.eta_modulation(v, wimp, cross_section)) for x in parts))

    def on_days(self, v: Float[Values, " speeds"], days: Days) -> OnDays:
        return sum(x.on_days(v, days) for x in self.halos)  # type: ignore[return-value]

    def at_sun(self, v: Float[Values, " speeds"]) -> Float[Values, " speeds"]:
        return sum(x.at_sun(v) for x in self.halos)  # type: ignore[return-value]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.halos))


def moving_parts(halo: Halo) -> tuple[Halo, ...]:
    """The parts of a `halo` whose modulation is asked for, refused unless each of them moves."""
    if not all(part.moves for part in halo.parts):
        raise InputError("the modulation of a sum needs each part to be a GalacticHalo")
    return halo.parts


def density_of(halo: Any) -> Scalar:
    """The local density of a `halo`, or of a family without references [GeV/cm³]."""
    return halo.rho


def flux(rho: Scalar, mass: Scalar) -> Scalar:
    """ρc²/m, which turns a cross section [cm²] and a mean inverse speed [s/km] into η̃c²."""
    return rho / mass * LIGHT_SPEED**2 * CM_PER_KM * SECONDS_PER_DAY


class StandardHalo(Halo):
    """A Maxwellian exp(−v²/v0²), cut sharply at the escape speed, seen from the moving Earth.

    Attributes:
        v0, v_earth, v_escape: [km/s].
        rho: local density [GeV/cm³].

    >>> halo = ehi.StandardHalo()
    >>> print(f"{halo.eta(500.0, ehi.Wimp(9.0), 1e-41):.2e}")
    4.57e-26
    """

    noun: ClassVar[str] = "a standard halo"

    v0: Scalar = parameter(default=220.0, unit="km/s", help="the most probable speed")
    v_earth: Scalar = parameter(default=232.0, unit="km/s", help="the Earth's speed")
    v_escape: Scalar = parameter(default=544.0, unit="km/s", help="the escape speed")
    rho: Scalar = parameter(default=0.3, unit="GeV/cm^3", help="the local density")

    def __post_init__(self) -> None:
        self._set(**{name: checks.scalar(name, x, "positive") for name, x in vars(self).items()})

    @property
    def fastest(self) -> Scalar:
        """The highest speed on Earth [km/s]."""
        return self.v_escape + self.v_earth

    def eta(
        self, v: Float[ValuesLike, "*speeds"], wimp: Wimp, cross_section: Scalar
    ) -> Float[Array, "*speeds"]:
        """η̃c² = ρσ_ref c²/m · ∫ d³u f(u)/u over u > v [1/day] (eq. 2.11), with σ_ref in cm²."""
        return _eta(self, self.v_earth, checks.numbers("v", v), wimp.mass, _checked(cross_section))

    def eta_modulation(
        self,
        v: Float[ValuesLike, "*speeds"],
        wimp: Wimp,
        cross_section: Scalar,
        *,
        v_orbit: Scalar = V_ORBIT,
    ) -> Float[Array, "*speeds"]:
        """η̃¹c² [1/day]: the amplitude of cos ω(t − t₀) in `eta`, with t₀ on 2 June.

        The detector's speed is v_earth + v_orbit cos ω(t − t₀). The default is the Earth's
        29.8 km/s, projected on the Sun's motion with cos γ = 0.49.
        """
        v, v_orbit = checks.numbers("v", v), checks.scalar("v_orbit", v_orbit)
        return _amplitude(self, v_orbit, v, wimp.mass, _checked(cross_section))


def _checked(cross_section: Scalar) -> Scalar:
    return checks.scalar("cross_section", cross_section)


@program
def _amplitude(halo: StandardHalo, v_orbit: Scalar, v: Array, mass: Scalar, sigma: Scalar) -> Array:
    phases = phase(EVEN_YEAR[: CELLS // 2])  # the other half of the year mirrors these
    speeds = halo.v_earth + v_orbit * np.cos(phases)
    year = jax.vmap(lambda speed: _eta(halo, speed, v, mass, sigma))(speeds)
    return namespace(year).tensordot(amplitude_weights(phases), year, 1)


@program
def _eta(halo: StandardHalo, v_earth: Scalar, v: Array, mass: Scalar, sigma: Scalar) -> Array:
    return sigma * flux(halo.rho, mass) * maxwellian(v, v_earth, halo.v0, halo.v_escape)


def maxwellian(v: Values, speed: Values | Scalar, v0: Scalar, v_escape: Scalar) -> Any:
    """∫ f(u)/u du above `v` [s/km], for a cut Maxwellian that is passed through at this `speed`."""
    # In units of v0, a WIMP of speed x on Earth has a speed from |x − y| to x + y in the halo, and
    # that ends at z. The terms in `edge` come from that cut.
    x, y, z = v / v0, speed / v0, v_escape / v0
    if (xp := namespace(x, y, z)) is np:
        from scipy.special import erf, erfc  # slow to import, and only a halo that moves needs it
    else:
        from jax.scipy.special import erf, erfc
    edge = 2 / np.sqrt(np.pi) * xp.exp(-(z**2))
    upper, lower = xp.minimum(x + y, z), xp.clip(x - y, -z, z)
    shell = erfc(lower) - erfc(upper) - edge * (upper - lower)
    return xp.maximum(shell, 0.0) / (2 * speed * (erf(z) - z * edge))
