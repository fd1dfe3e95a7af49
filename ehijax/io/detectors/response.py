"""The elements of a detector file's target, each with its mean and its efficiencies."""

import numpy as np

from ehijax.detectors.curve import Curve
from ehijax.detectors.model import Element
from ehijax.detectors.resolution import Resolution
from ehijax.errors import InputError, unknown
from ehijax.io.detectors import points, schema, thinning
from ehijax.io.detectors.coverage import Window
from ehijax.io.detectors.curves import read_curve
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
    common_mean = _mean(document, "", document, reader)
    means = {}
    for name, section in sections.items():
        mean = _mean(section, f"elements.{name}.", document, reader) or common_mean
        if mean is None and not reader.unit.startswith("keV"):
            raise InputError(f"{name} has no light yield; give mean, in {reader.unit} against keV")
        means[name] = mean or _proportional(1.0)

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


def _proportional(factor: float) -> Curve:
    return Curve(np.array([0.0, 1.0]), np.array([0.0, factor]))


def _mean(given: schema.Response, prefix: str, document: Document, reader: Reader) -> Curve | None:
    """The mean observable against recoil energy, if this section gives it."""
    if given.quenching is not None:
        if given.mean is not None:
            raise InputError(f"{prefix}quenching and {prefix}mean say the same thing; keep one")
        if given.quenching > 1 and reader.unit.startswith("keV"):
            raise InputError(f"{prefix}quenching is above 1; give it as a fraction")
        with reader.account.about(f"{prefix}quenching"):
            reader.account.fact(f"{given.quenching:g}")
        return _proportional(given.quenching)
    if given.mean is None:
        return None
    # A mean places the threshold, so it is held closer than an efficiency. Without smearing its
    # slope enters the rate at each event, and thinning keeps values but not slopes.
    is_smeared = document.resolution is not None and document.resolution.kind != "perfect"
    tolerance = thinning.TOLERANCE / 10 if is_smeared else 0.0
    with reader.account.about(f"{prefix}mean"):
        return _rising(read_curve(given.mean, "mean", reader, tolerance=tolerance))


def _rising(curve: Curve) -> Curve:
    x, y = np.unique(np.stack([curve.x, curve.y]), axis=1)
    if x[0] > 0:
        x, y = np.append(0.0, x), np.append(0.0, y)
    if (stalled := (np.diff(x) <= 0) | (np.diff(y) <= 0)).any():
        raise InputError(
            f"it must rise strictly from 0 keV, but does not at {x[1:][stalled][0]:g} keV; correct"
            " or remove that point"
        )
    return Curve(x, y)
