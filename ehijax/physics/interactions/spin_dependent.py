"""Spin-dependent contact scattering."""

import jax.numpy as jnp

from ehijax.core.arrays import Scalar
from ehijax.physics import kinematics
from ehijax.physics.constants import HBAR_C
from ehijax.physics.fields import parameter
from ehijax.physics.interactions import factors
from ehijax.physics.interactions.base import Declaration, Grid, Interaction
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei


class SpinDependent(Interaction):
    """Contact scattering off the nuclear spin; σ_ref is the WIMP–proton cross section.

    dσ/dE = σ_p m_T / (2μ_p²v²) · 4(J + 1)/3J · (⟨S_p⟩ + ⟨S_n⟩ a_n/a_p)² F², with the Gaussian form
    factor F² = exp(−q²R²/4), R = 0.92 A^⅓ + 2.68 − 0.78 √((A^⅓ − 3.8)² + 0.2) fm, as in
    CoddsDM (github.com/Andreea-G/Codds_DarkMatter).

    >>> ehi.Wimp(9.0, interaction=ehi.SpinDependent(an_ap=0.0)).interaction  # protons alone
    SpinDependent(an_ap=0.0)
    """

    declaration = Declaration(
        name="spin-dependent",
        word="sd",
        label="SD",
        sigma_ref="the WIMP-proton cross section",
        is_contact=True,
    )

    an_ap: Scalar = parameter(default=1.0, label="$a_n/a_p$", help="neutron over proton coupling")

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        data = nuclei.spin_data
        coupling = data.proton_spin + self.an_ap * data.neutron_spin
        spin = 4 * factors.spin_factor(nuclei) * coupling**2
        size = jnp.cbrt(nuclei.a)
        radius = 0.92 * size + 2.68 - 0.78 * jnp.sqrt((size - 3.8) ** 2 + 0.2)
        q = kinematics.momentum_transfer(recoil, nuclei.mass) / HBAR_C
        return spin * jnp.exp(-((q * radius) ** 2) / 4) * factors.contact(v, nuclei, wimp)
