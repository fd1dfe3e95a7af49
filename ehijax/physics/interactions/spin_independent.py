"""Spin-independent contact scattering, the paper's own interaction."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ehijax.core.arrays import Scalar
from ehijax.physics.fields import parameter
from ehijax.physics.interactions import factors
from ehijax.physics.interactions.base import Declaration, Grid, Interaction
from ehijax.physics.nuclei import Nuclei

if TYPE_CHECKING:
    from ehijax.physics.interactions.wimp import Wimp


class SpinIndependent(Interaction):
    """Contact scattering off all nucleons coherently; σ_ref is the WIMP–proton cross section.

    dσ/dE = σ_p m_T / (2μ_p²v²) · [Z + (A − Z) f_n/f_p]² F², with the Helm form factor
    (arXiv:1507.03902, eq. 2.19).

    >>> ehi.Wimp(9.0, interaction=ehi.SpinIndependent(fn_fp=-0.7)).interaction
    SpinIndependent(fn_fp=-0.7)
    """

    declaration = Declaration(
        name="spin-independent",
        word="si",
        label="SI",
        sigma_ref="the WIMP-proton cross section",
        is_contact=True,
    )

    fn_fp: Scalar = parameter(default=1.0, label="$f_n/f_p$", help="neutron over proton coupling")

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        charge = nuclei.z + (nuclei.a - nuclei.z) * self.fn_fp
        return charge**2 * nuclei.helm(recoil) * factors.contact(v, nuclei, wimp)
