"""The elements of a detector file's target, each with its mean and its efficiencies."""

from ehijax.detectors.curve import Curve
from ehijax.detectors.model import Element
from ehijax.detectors.resolution import Resolution
from ehijax.errors import unknown
from ehijax.io.detectors import points, schema
from ehijax.io.detectors.coverage import Window
from ehijax.io.detectors.curves import read_curve
from ehijax.io.detectors.means import read_means
from ehijax.io.detectors.nuclides import read_nuclei
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.schema import Document


def read_elements(
    document: Document, reader: Reader, window: Window, resolution: Resolution
) -> tuple[Element, ...]:
    """The elements, with what the file gives for all of them and for each one combined."""
    nuclei = read_nuclei(document)
    for name in document.elements:
        if name not in nuclei:
            raise unknown("element of the target", name, nuclei)
    sections = {name: document.elements.get(name, schema.Response()) for name in nuclei}
    means = read_means(document, nuclei, reader, window.high)

    def efficiencies(section: schema.Response, prefix: str, of: list[Curve]) -> dict[str, Curve]:
        curves = {}
        for kind, source in section.efficiency or ():
            if source is None:
                continue
            with reader.account.about(f"{prefix}efficiency.{kind}"):
                is_mapped = kind == "true" and not reader.verbatim
                within = window.in_recoil_energy(of, resolution) if is_mapped else window
                curves[kind] = read_curve(source, kind, reader, within)
        return curves

    common = efficiencies(document, "", list(means.values()))
    elements = []
    for name, section in sections.items():
        own = efficiencies(section, f"elements.{name}.", [means[name]])
        true, observed = (_combined(common.get(key), own.get(key)) for key in ("true", "observed"))
        elements.append(Element(name, nuclei[name], means[name], true, observed))
    return tuple(elements)


def _combined(common: Curve | None, own: Curve | None) -> Curve:
    if common and own:
        return points.product(common, own)
    return common or own or points.constant(1.0)
