"""Spin-dependent contact scattering."""

from typing import Any

from ehijax.core.arrays import Scalar
from ehijax.core.pytree import is_traced
from ehijax.errors import InputError
from ehijax.physics.fields import choice, parameter
from ehijax.physics.interactions import factors, nuclear
from ehijax.physics.interactions.base import AUTO, Conventions, Declaration, Grid, Interaction
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.nuclei.responses import lacking, tables_of
from ehijax.physics.nuclei.tables import SPIN_RESPONSES, built_in_table


class SpinDependent(Interaction):
    """Contact scattering off the nuclear spin; σ_ref is the WIMP–proton cross section.

    dσ/dE = σ_p m_T / (2μ_p²v²) · 4π/3(2J + 1) · S_A(q). Without two-body currents the structure
    factor starts at S_A(0) = (2J + 1)(J + 1)/πJ · (⟨S_p⟩ + ⟨S_n⟩ a_n/a_p)².

    Attributes:
        nuclear_model: "gaussian" for S_A(0) times a Gaussian; "klos" for the shell model with
            two-body currents (arXiv:1304.7684); or "anand" and "gcn", shell models without them.
            The default, "auto", is "klos" wherever the Gaussian is over 10% off for a detector and
            these couplings.
        nucleons: "both", or "neutrons" for a coupling to them alone. Then σ_ref is the
            WIMP–neutron cross section.

    >>> ehi.Wimp(9.0, interaction=ehi.SpinDependent(an_ap=0.0)).interaction  # protons alone
    SpinDependent(an_ap=0.0)
    >>> ehi.SpinDependent(nuclear_model="klos", nucleons="neutrons").conventions().sigma_ref
    'the WIMP-neutron cross section'
    """

    declaration = Declaration(
        name="spin-dependent",
        word="sd",
        label="SD",
        sigma_ref="the WIMP-proton cross section",
        is_contact=True,
        symbol=r"\sigma_p^\mathrm{SD}",
    )

    an_ap: Scalar = parameter(default=1.0, label="$a_n/a_p$", help="neutron over proton coupling")
    # A subclass takes these by keyword, so that its own fields come straight after an_ap.
    nuclear_model: str = nuclear.nuclear_model("gaussian", "klos", "anand", "gcn", kw_only=True)
    nucleons: str = choice("both", "neutrons", help="what the WIMP couples to", kw_only=True)

    def __init__(
        self, an_ap: Scalar = 1.0, nuclear_model: str = AUTO, nucleons: str = "both"
    ) -> None:
        self._set(an_ap=an_ap, nuclear_model=nuclear_model, nucleons=nucleons)
        self.__post_init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nucleons == "neutrons" and not is_traced(self.an_ap) and self.an_ap != 1:
            raise InputError("a coupling to neutrons alone has no ratio an_ap; remove one of them")

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        def rate(model: str) -> Grid:
            if model == "gaussian":
                return nuclei.axial(*self._couplings, recoil)
            return nuclear.summed_responses(nuclei, model, SPIN_RESPONSES, *self._couplings, recoil)

        if self.nuclear_model in (AUTO, "gaussian"):
            _require_spins(nuclei)
        spin = nuclear.by_model(rate, self.nuclear_model, "gaussian", nuclei, *self._couplings)
        return spin / 3 * factors.contact(v, nuclei, wimp)

    @property
    def _couplings(self) -> tuple[Scalar, Scalar]:
        return (0.0, 1.0) if self.nucleons == "neutrons" else (1.0, self.an_ap)

    def model_for(self, nuclei: Nuclei) -> str:
        return nuclear.model_used(self.nuclear_model, "gaussian", nuclei, *self._couplings)

    def lacking_data(self, nuclei: Nuclei) -> set[str]:
        if (model := self.model_for(nuclei)) == "gaussian":
            return set(nuclei.missing)
        return set(lacking(nuclei, model, SPIN_RESPONSES, traces=True))

    def conventions(self) -> Conventions:
        """For neutrons alone, σ_ref is their cross section."""
        usual = super().conventions()
        if self.nucleons == "both":
            return usual
        return usual._replace(sigma_ref=usual.sigma_ref.replace("proton", "neutron"))

    def symbol(self) -> str:
        return super().symbol() if self.nucleons == "both" else r"\sigma_n^\mathrm{SD}"

    def settings(self) -> dict[str, Any]:
        """Neutrons alone have no a_n/a_p."""
        found = super().settings()
        return {name: x for name, x in found.items() if name != "an_ap" or self.nucleons == "both"}

    def model_notes(self, nuclei: Nuclei, recoils: tuple[float, float]) -> tuple[str, ...]:
        """Where the Gaussian or the lack of two-body currents is poor, and what has no table."""
        model, notes = self.model_for(nuclei), list[str]()
        if model == "gaussian":
            notes += nuclear.gaussian_notes(nuclei, recoils)
        else:
            notes += nuclear.table_notes(nuclei, model, SPIN_RESPONSES, recoils)
        if model == "klos":
            spinning = [x for x, table in tables_of(nuclei, model).items() if table and table.spin]
            if names := ", ".join(x for x in spinning if not built_in_table(x, model)):
                notes.append(f"Klos et al. have no fit for {names}: it lacks two-body currents.")
            return tuple(notes)
        remedy = 'use nuclear_model="klos"'
        return *notes, *nuclear.two_body_notes(
            nuclei, recoils, *self._couplings, f"The {model} model", remedy
        )


def _require_spins(nuclei: Nuclei) -> None:
    """Refuse missing spin data, with a second remedy if a shell model can do without them."""
    try:
        _ = nuclei.spin_data
    except InputError as error:
        if lacking(nuclei, "klos", SPIN_RESPONSES, traces=False):
            raise
        raise InputError(f'{error}, or use nuclear_model="klos"') from None
