"""Two-body kinematics, elastic (δ = 0), endothermic (δ > 0) and exothermic (δ < 0).

Masses are in GeV, recoil energies and δ in keV, speeds in km/s.
"""

import jax.numpy as jnp
from jax import Array

from ehijax.core.numerics import safe_sqrt
from ehijax.core.pytree import Leaf
from ehijax.physics.constants import GEV_PER_KEV, LIGHT_SPEED

_SPEED_SQUARED = GEV_PER_KEV * LIGHT_SPEED**2  # (km/s)² per keV/GeV


def reduced_mass(a: Leaf, b: Leaf) -> Array:
    """μ = a b / (a + b)."""
    return a * b / (a + b)


def momentum_transfer(recoil: Leaf, nucleus_mass: Leaf) -> Array:
    """q = √(2 m_T E) [GeV]."""
    return safe_sqrt(2 * nucleus_mass * recoil * GEV_PER_KEV)


def minimum_speed(recoil: Leaf, wimp_mass: Leaf, nucleus_mass: Leaf, delta: Leaf) -> Array:
    """The lowest speed that can give a recoil E > 0: v_min = |m_T E/μ + δ| / √(2 m_T E)."""
    mu = reduced_mass(wimp_mass, nucleus_mass)
    scale = jnp.sqrt(_SPEED_SQUARED / (2 * nucleus_mass * recoil))
    return jnp.abs(nucleus_mass * recoil / mu + delta) * scale


def threshold_squared(wimp_mass: Leaf, nucleus_mass: Leaf, delta: Leaf) -> Array:
    """2δ/μ [(km/s)²]: the square of the endothermic threshold v_δ, and negative if exothermic."""
    return 2 * delta * _SPEED_SQUARED / reduced_mass(wimp_mass, nucleus_mass)


def easiest_recoil(wimp_mass: Leaf, nucleus_mass: Leaf, delta: Leaf) -> Array:
    """The recoil energy with the lowest v_min: μ|δ|/m_T."""
    return reduced_mass(wimp_mass, nucleus_mass) * jnp.abs(delta) / nucleus_mass


def recoil_range(v: Leaf, wimp_mass: Leaf, nucleus_mass: Leaf, delta: Leaf) -> tuple[Array, Array]:
    """Lowest and highest recoil energy that a WIMP of speed `v` can give.

    E± = μ² (v ± √(v² − 2δ/μ))² / 2m_T. The two are equal at and below the endothermic threshold.
    """
    outgoing = safe_sqrt(v**2 - threshold_squared(wimp_mass, nucleus_mass, delta))
    scale = reduced_mass(wimp_mass, nucleus_mass) ** 2 / (2 * nucleus_mass * _SPEED_SQUARED)
    return scale * (v - outgoing) ** 2, scale * (v + outgoing) ** 2
