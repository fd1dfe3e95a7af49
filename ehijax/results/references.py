"""The papers on which a result rests, each by its arXiv number or DOI."""

import re
from collections.abc import Iterable, Iterator, Sequence

from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.physics.halo_family import HaloFamily
from ehijax.physics.interactions import Interaction
from ehijax.physics.interactions.electronic import Electronic
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.nuclei.responses import tables_of
from ehijax.profile.limit_methods import GAP_METHODS, RATIOS

#: A paper, and what it is used for.
Use = tuple[str, str]

METHOD = "arXiv:1507.03902", "the method"
SHELLS = "arXiv:1707.07019", "halos that are isotropic in the Galaxy"
ORBIT = "arXiv:1312.1355", "the Earth's orbit"

_CITED = re.compile(
    r"arxiv(?::\s*|\.org/abs/|\s+)(\d{4}\.\d{4,5}|[a-z-]+/\d{7})|\b(10\.\d{4,9}/[^\s,;]*[^\s,;.)])",
    re.IGNORECASE,
)
_HELM = "doi:10.1016/S0927-6505(96)00047-3"
#: By the first word of a nuclear table's source.
_SHELL_MODELS = {
    "Anand": ("arXiv:1203.3542", "arXiv:1308.6288"),
    "Catena": ("arXiv:1501.03729",),
    "Elastic": ("arXiv:2208.07945",),
    "Klos": ("arXiv:1304.7684",),
}
#: By the first words of an electron table's remark, unless that cites its paper itself.
_ELECTRONS = {
    "Coulomb waves": "arXiv:1912.08204",
    "DarkART's": "arXiv:1912.08204",
    "a free gas": "arXiv:2101.08275",
    "QEdark's": "arXiv:1509.01598",
    "QCDark's": "arXiv:2306.14944",
    "QCDark2's": "github.com/meganhott/QCDark2",
    "DarkELF's": "arXiv:2101.08275",
}
#: By the name of an interaction.
_INTERACTIONS = {
    "operators": "arXiv:1308.6288",
    "magnetic-dipole": "arXiv:1401.4508",
    "anapole": "arXiv:1401.4508",
    "finite-mediator": "arXiv:1108.4661",
    "millicharge": "arXiv:1108.4661",
    "migdal": "arXiv:1707.07258",
}


def collected(uses: Iterable[Use]) -> dict[str, str]:
    """Each paper once, with all that it is used for."""
    found: dict[str, list[str]] = {}
    for paper, use in dict.fromkeys(uses):
        found.setdefault(paper, []).append(use)
    return {paper: "; ".join(own) for paper, own in found.items()}


def cited(text: str) -> list[str]:
    """The papers that a `text` names."""
    return [f"arXiv:{number}" if number else f"doi:{doi}" for number, doi in _CITED.findall(text)]


def of_detector(detector: Detector) -> Iterator[Use]:
    """Those of its data and its backgrounds. A citation without a number stands as it is."""
    papers = cited(detector.citation) or filter(None, [detector.citation])
    yield from ((paper, detector.name) for paper in papers)
    if isinstance(detector, Telescope):
        yield "arXiv:1611.09867", "the solar model"
    if detector.background and any(x.neutrinos for x in detector.background.components):
        yield "arXiv:2105.00599", "the fluxes of neutrinos"
        yield _HELM, "Helm's form factor"


def of_limits(methods: Iterable[str]) -> Iterator[Use]:
    """Those of some `methods` for upper limits."""
    for method in methods:
        if method in GAP_METHODS:
            yield "arXiv:physics/0203002", f"the {method.replace('-', ' ')}"
        elif method in RATIOS:
            yield "arXiv:1007.1727", "limits by the likelihood ratio"


def of_family(family: HaloFamily) -> Iterator[Use]:
    """That of a deviation."""
    if family.deviation:
        yield "arXiv:1806.08714", "halos that deviate from a reference"


def of_interaction(interaction: Interaction, targets: Sequence[Nuclei]) -> Iterator[Use]:
    """Those of the `interaction` and any inside it, and of its tables for the `targets`."""
    for part in interaction.with_parts():
        if paper := _INTERACTIONS.get(name := part.declared().name):
            yield paper, f"the interaction {name}"
    for nuclei in targets:
        if isinstance(interaction, Electronic):
            yield from _of_electrons(interaction, nuclei)
        for model in interaction.model_for(nuclei).split(" and "):
            yield from _of_nuclei(model, nuclei)


def _of_electrons(interaction: Electronic, nuclei: Nuclei) -> Iterator[Use]:
    remark = interaction.table_for(nuclei).remark
    known = [paper for words, paper in _ELECTRONS.items() if remark.startswith(words)]
    element = nuclei.names[0].partition("-")[0]
    yield from ((paper, f"the table of electrons in {element}") for paper in known or cited(remark))


def _of_nuclei(model: str, nuclei: Nuclei) -> Iterator[Use]:
    if model == "gaussian":
        yield "arXiv:1304.7684", "nuclear spins"
    tables = tables_of(nuclei, model) if model in ("anand", "gcn", "klos") else {}
    if model == "helm" or (None in tables.values() and model != "klos"):
        yield _HELM, "Helm's form factor"
    for table in filter(None, tables.values()):
        is_own = table in nuclei.tables
        papers = cited(table.source) if is_own else _SHELL_MODELS[table.source.partition(",")[0]]
        element = table.nuclide.partition("-")[0]
        yield from ((paper, f"the nuclear responses of {element}") for paper in papers)
