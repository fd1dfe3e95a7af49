"""Spin-independent contact scattering, the paper's own interaction."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ehijax.core.arrays import Scalar
from ehijax.physics.fields import parameter
from ehijax.physics.interactions import factors, nuclear
from ehijax.physics.interactions.base import AUTO, Declaration, Grid, Interaction
from ehijax.physics.nuclei import Nuclei

if TYPE_CHECKING:
    from ehijax.physics.interactions.wimp import Wimp


class SpinIndependent(Interaction):
    """Contact scattering off all nucleons coherently; σ_ref is the WIMP–proton cross section.

    dσ/dE = σ_p m_T / (2μ_p²v²) · [Z + (A − Z) f_n/f_p]² F² (arXiv:1507.03902, eq. 2.19).

    Attributes:
        nuclear_model: "helm" for that form factor, or the shell models "anand" and "gcn", in which
            protons and neutrons each have their own. The default, "auto", is "gcn" wherever Helm's
            is over 10% off for a detector and these couplings.

    >>> ehi.Wimp(9.0, interaction=ehi.SpinIndependent(fn_fp=-0.7)).interaction
    SpinIndependent(fn_fp=-0.7)
    """

    declaration = Declaration(
        name="spin-independent",
        word="si",
        label="SI",
        sigma_ref="the WIMP-proton cross section",
        is_contact=True,
        symbol=r"\sigma_p^\mathrm{SI}",
    )

    fn_fp: Scalar = parameter(default=1.0, label="$f_n/f_p$", help="neutron over proton coupling")
    # A subclass takes it by keyword, so that its own fields come straight after fn_fp.
    nuclear_model: str = nuclear.nuclear_model("helm", "anand", "gcn", kw_only=True)

    def __init__(self, fn_fp: Scalar = 1.0, nuclear_model: str = AUTO) -> None:
        self._set(fn_fp=fn_fp, nuclear_model=nuclear_model)
        self.__post_init__()

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        def rate(model: str) -> Grid:
            return nuclear.coherent(nuclei, model, self.fn_fp, recoil)

        coherent = nuclear.by_model(rate, self.nuclear_model, "helm", nuclei, 1.0, self.fn_fp)
        return coherent * factors.contact(v, nuclei, wimp)

    def model_for(self, nuclei: Nuclei) -> str:
        return nuclear.model_used(self.nuclear_model, "helm", nuclei, 1.0, self.fn_fp)

    def model_notes(self, nuclei: Nuclei, recoils: tuple[float, float]) -> tuple[str, ...]:
        return nuclear.coherent_notes(nuclei, self.model_for(nuclei), recoils)
