"""What a halo is, and the standard halo model."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.pytree import Pytree
from ehijax.physics.constants import CM_PER_KM, LIGHT_SPEED, SECONDS_PER_DAY
from ehijax.physics.fields import parameter
from ehijax.physics.interactions import Wimp
from ehijax.runtime.programs import program

#: η̃c² [1/day] as an elementwise JAX function of v_min [km/s].
HaloFunction: TypeAlias = Callable[[Float[Values, "*speeds"]], Float[Values, "*speeds"]]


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
        v_orbit: Scalar = 14.6,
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
    """The first Fourier coefficient, from 16 days spread evenly over half a year."""
    cosines = np.cos((np.arange(16) + 0.5) * np.pi / 16)
    speeds = halo.v_earth + v_orbit * cosines
    year = jax.vmap(lambda speed: _eta(halo, speed, v, mass, sigma))(speeds)
    return 2 * jnp.tensordot(cosines, year, 1) / len(cosines)


@program
def _eta(halo: StandardHalo, v_earth: Scalar, v: Array, mass: Scalar, sigma: Scalar) -> Array:
    # In units of v0, a WIMP of speed x on Earth has a Galactic speed from |x − y| to x + y, and the
    # halo ends at z. The terms in `edge` come from that cut.
    x, y, z = v / halo.v0, v_earth / halo.v0, halo.v_escape / halo.v0
    edge = 2 / np.sqrt(np.pi) * jnp.exp(-(z**2))
    upper, lower = jnp.minimum(x + y, z), jnp.clip(x - y, -z, z)
    shell = erf(upper) - erf(lower) - edge * (upper - lower)
    mean_inverse_speed = jnp.maximum(shell, 0.0) / (2 * v_earth * (erf(z) - z * edge))
    return sigma * flux(halo.rho, mass) * mean_inverse_speed
