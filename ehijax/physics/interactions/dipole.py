"""Scattering of a WIMP with a magnetic dipole moment."""

from ehijax.physics.constants import GEV_PER_KEV, LIGHT_SPEED
from ehijax.physics.interactions import factors, nuclear
from ehijax.physics.interactions.base import Declaration, Grid, Interaction
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei


class MagneticDipole(Interaction):
    """A spin-½ WIMP with magnetic moment λ, from (λ/2) χ̄σ^μν χ F_μν; σ_ref = αλ².

    dσ/dE = σ_ref/v² · [Z² ((v² − v_min²)/E + m_T/2m²) + (J + 1)/3J · λ̂² m_T/m_p²] F², where λ̂ is
    the nuclear moment in magnetons. Both terms take the Helm form factor. The model is studied by
    Del Nobile et al., arXiv:1401.4508, and for δ ≠ 0 by Chang, Weiner and Yavin, arXiv:1007.4200.

    >>> ehi.Wimp(9.0, interaction=ehi.MagneticDipole()).description()
    'm = 9 GeV, MagneticDipole'
    """

    declaration = Declaration(
        name="magnetic-dipole",
        word="dipole",
        label="magnetic dipole",
        sigma_ref="alpha lambda^2",
        nuclear_model="helm",
    )

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        electric = factors.transverse_squared(recoil, v, nuclei, wimp) / recoil
        electric += GEV_PER_KEV * nuclei.mass / (2 * wimp.mass**2)
        magnetic = GEV_PER_KEV * nuclei.mass * factors.magnetic_squared(nuclei)
        return (nuclei.z**2 * electric + magnetic) * nuclei.helm(recoil) * (LIGHT_SPEED / v) ** 2

    def model_notes(self, nuclei: Nuclei, recoils: tuple[float, float]) -> tuple[str, ...]:
        """Where Helm's form factor is poor."""
        return nuclear.helm_notes(nuclei, recoils)
