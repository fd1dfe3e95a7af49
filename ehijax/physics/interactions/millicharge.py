"""Scattering of a WIMP with a small electric charge."""

from ehijax.physics.constants import GEV_PER_KEV, LIGHT_SPEED, PROTON_MASS
from ehijax.physics.interactions.base import Declaration, Grid
from ehijax.physics.interactions.electromagnetic import Electromagnetic
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei


class Millicharge(Electromagnetic):
    """Rutherford scattering of a charge εe; σ_ref = 2πα²ε²/m_p².

    dσ/dE = σ_ref m_p² Z² F² / (m_T v² E²), with the `nuclear_model`'s F² and no screening by the
    atom's electrons. It is the long-range limit of `FiniteMediator` (arXiv:1108.4661) with f_n = 0.
    A charge cannot change a particle's mass, so δ ≠ 0 stands for a very light dark photon.

    >>> ehi.Wimp(9.0, interaction=ehi.Millicharge()).description()
    'm = 9 GeV, Millicharge'
    """

    declaration = Declaration(
        name="millicharge",
        word="millicharge",
        label="millicharge",
        sigma_ref="2 pi alpha^2 epsilon^2 / m_p^2",
    )

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        coulomb = (PROTON_MASS / recoil) ** 2 / (nuclei.mass * GEV_PER_KEV)
        return coulomb * self._electric(recoil, nuclei) * (LIGHT_SPEED / v) ** 2

    def lacking_data(self, nuclei: Nuclei) -> set[str]:
        """None, as it needs no magnetic moment."""
        return set()
