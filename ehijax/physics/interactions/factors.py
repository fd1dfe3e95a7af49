"""Factors that several cross sections share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ehijax.core.numerics import safe_divide
from ehijax.physics import kinematics
from ehijax.physics.constants import GEV_PER_KEV, LIGHT_SPEED, PROTON_MASS
from ehijax.physics.interactions.base import Grid
from ehijax.physics.nuclei import Nuclei

if TYPE_CHECKING:
    from ehijax.physics.interactions.wimp import Wimp


def contact(v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
    """m_T / (2μ_p²v²) [1/keV]: eq. 2.19 without its couplings and form factor."""
    mu = kinematics.reduced_mass(wimp.mass, PROTON_MASS)
    return GEV_PER_KEV * nuclei.mass / (2 * mu**2) * (LIGHT_SPEED / v) ** 2


def transverse_squared(recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
    """(v² − v_min²) / c²: the square of the velocity across the momentum transfer."""
    lowest = kinematics.minimum_speed(recoil, wimp.mass, nuclei.mass, wimp.delta)
    return (v**2 - lowest**2) / LIGHT_SPEED**2


def spin_factor(nuclei: Nuclei) -> Grid:
    """(J + 1) / 3J, and zero without spin."""
    return safe_divide(nuclei.spin_data.spin + 1, 3 * nuclei.spin_data.spin)


def magnetic_squared(nuclei: Nuclei) -> Grid:
    """(J + 1)/3J · λ̂²/m_p² [1/GeV²], for the nuclear magnetic moment λ̂ in magnetons."""
    return spin_factor(nuclei) * (nuclei.spin_data.magnetic_moment / PROTON_MASS) ** 2
