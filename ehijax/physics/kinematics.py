"""Two-body kinematics, elastic (δ = 0), endothermic (δ > 0) and exothermic (δ < 0).

Masses are in GeV, recoil energies and δ in keV, speeds in km/s.
"""

from typing import TypeAlias

from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_sqrt
from ehijax.physics.constants import GEV_PER_KEV, LIGHT_SPEED

#: Every function here is elementwise: its arguments broadcast against each other.
Given: TypeAlias = Float[Values, "*#grid"] | float
Found: TypeAlias = Float[Array, "*grid"]

_SPEED_SQUARED = GEV_PER_KEV * LIGHT_SPEED**2  # (km/s)² per keV/GeV


def reduced_mass(a: Given, b: Given) -> Found:
    """μ = a b / (a + b)."""
    return a * b / (a + b)  # type: ignore[return-value]


def momentum_transfer(recoil: Given, nucleus_mass: Given) -> Found:
    """q = √(2 m_T E) [GeV]."""
    return safe_sqrt(2 * nucleus_mass * recoil * GEV_PER_KEV)


def minimum_speed(recoil: Given, wimp_mass: Given, nucleus_mass: Given, delta: Given) -> Found:
    """The lowest speed that gives a recoil E > 0: v_min = |m_T E/μ + δ| / √(2 m_T E) (eq. 2.3)."""
    mu = reduced_mass(wimp_mass, nucleus_mass)
    scale = namespace(nucleus_mass, recoil).sqrt(_SPEED_SQUARED / (2 * nucleus_mass * recoil))
    return abs(nucleus_mass * recoil / mu + delta) * scale


def threshold_squared(wimp_mass: Given, nucleus_mass: Given, delta: Given) -> Found:
    """2δ/μ [(km/s)²]: the square of the endothermic threshold v_δ, and negative if exothermic."""
    return 2 * delta * _SPEED_SQUARED / reduced_mass(wimp_mass, nucleus_mass)


def easiest_recoil(wimp_mass: Given, nucleus_mass: Given, delta: Given) -> Found:
    """The recoil energy with the lowest v_min: μ|δ|/m_T."""
    return reduced_mass(wimp_mass, nucleus_mass) * namespace(delta).abs(delta) / nucleus_mass


def recoil_range(
    v: Given, wimp_mass: Given, nucleus_mass: Given, delta: Given
) -> tuple[Found, Found]:
    """Lowest and highest recoil energy that a WIMP of speed `v` can give.

    E± = μ² (v ± √(v² − 2δ/μ))² / 2m_T (eq. 2.4). The two are equal at and below the endothermic
    threshold.
    """
    outgoing = safe_sqrt(v**2 - threshold_squared(wimp_mass, nucleus_mass, delta))
    scale = reduced_mass(wimp_mass, nucleus_mass) ** 2 / (2 * nucleus_mass * _SPEED_SQUARED)
    return scale * (v - outgoing) ** 2, scale * (v + outgoing) ** 2
