"""What the interactions share that couple to the nucleus's charge and magnetic moment."""

import numpy as np

from ehijax.core.numerics import safe_divide
from ehijax.physics.interactions import factors, nuclear
from ehijax.physics.interactions.base import Grid, Interaction
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.nuclei.responses import weighted_responses

#: The isoscalar and isovector charges and g-factors: the proton's plus and minus the neutron's.
_CHARGE, _G = np.array([1.0, 1.0]), 5.585695 + np.array([-3.826085, 3.826085])
#: The orbital and the spin part of the magnetic response, and their interference (arXiv:1308.6288).
_MAGNETIC = {
    "Delta": 4 * np.outer(_CHARGE, _CHARGE),
    "Sigma1": np.outer(_G, _G) / 4,
    "Sigma1Delta": -2 * np.outer(_G, _CHARGE),
}


class Electromagnetic(Interaction):
    """Base class of those.

    Attributes:
        nuclear_model: "helm" for that form factor in all terms, or the shell models "anand" and
            "gcn". The default, "auto", is "gcn" wherever Helm's is over 10% off for the protons.
    """

    nuclear_model: str = nuclear.nuclear_model("helm", "anand", "gcn", kw_only=True)

    def model_for(self, nuclei: Nuclei) -> str:
        return nuclear.model_used(self.nuclear_model, "helm", nuclei, 1.0, 0.0)

    def lacking_data(self, nuclei: Nuclei) -> set[str]:
        return set(nuclei.missing)

    def model_notes(self, nuclei: Nuclei, recoils: tuple[float, float]) -> tuple[str, ...]:
        return nuclear.coherent_notes(nuclei, self.model_for(nuclei), recoils)

    def _electric(self, recoil: Grid, nuclei: Nuclei) -> Grid:
        """Z² F_E²."""

        def rate(model: str) -> Grid:
            return nuclear.coherent(nuclei, model, 0.0, recoil)

        return nuclear.by_model(rate, self.nuclear_model, "helm", nuclei, 1.0, 0.0)

    def _magnetic(self, recoil: Grid, nuclei: Nuclei) -> Grid:
        """(J + 1)/3J · λ̂² F_M²/m_p² [1/GeV²].

        The shell models miss xenon's moments λ̂ by over 60%. So λ̂ is always the measured one, and
        they give only F_M², which is 1 at q = 0.
        """

        def form_factor(model: str) -> Grid:
            if model == "helm":
                return nuclei.helm(recoil)
            weights = np.array([[list(_MAGNETIC.values())]])
            here, at_rest = (
                weighted_responses(nuclei, model, list(_MAGNETIC), weights, x)[0]
                for x in (recoil, 0 * nuclei.mass)
            )
            return nuclear.non_negative(safe_divide(here, at_rest))

        shape = nuclear.by_model(form_factor, self.nuclear_model, "helm", nuclei, 1.0, 0.0)
        return factors.magnetic_squared(nuclei) * shape
