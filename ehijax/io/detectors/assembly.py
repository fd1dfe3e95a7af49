"""From a valid document to a `Detector`: defaults, and the rules that tie keys together."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ehijax.core.pytree import Leaf
from ehijax.detectors.curve import Curve
from ehijax.detectors.model import HIGHEST_ENERGY, Background, Bins, Detector, Element
from ehijax.detectors.resolution import Gaussian, Perfect, Photoelectrons, Resolution
from ehijax.errors import InputError, unknown
from ehijax.io.detectors import columns, points, schema
from ehijax.io.detectors.schema import Document, TableFile
from ehijax.physics.nuclei import SpinData, isotopes, target_fractions

#: How far a stated background total may differ from the sum of its spectrum or bins.
_TOTAL_TOLERANCE = 0.02
_MAX_PHOTOELECTRONS = 5000


@contextlib.contextmanager
def blaming(culprit: object) -> Iterator[None]:
    """Puts a file's or key's name before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{culprit}: {error}") from None


def assemble(document: Document, folder: Path) -> Detector:
    """The detector that `document` describes. The tables that it names lie relative to `folder`."""
    if sum(data is not None for data in (document.events, document.count, document.bins)) != 1:
        raise InputError("give exactly one of events, count and [bins] (events = [] for none)")
    window = _window(document)
    resolution = _resolution(document, window)
    unit = document.unit or ("PE" if isinstance(resolution, Photoelectrons) else "keV")
    reader = columns.Reader(folder, unit)
    events: Leaf = document.events
    densities = None
    if isinstance(events, TableFile):
        apart = document.background and isinstance(document.background.at_events, TableFile)
        events, densities = reader.events(events, window, read_densities=not apart)
    detector = Detector(
        name=document.name,
        elements=_elements(document, reader),
        exposure=document.exposure_kg_day,
        window=window,
        resolution=resolution,
        events=events,
        count=document.count,
        bins=Bins(**dict(document.bins)) if document.bins else None,
        cross_edges=document.crosses and document.crosses.edges,
        limit_method=document.limit_method,
        unit=unit,
        dataset=document.dataset,
        citation=document.citation,
        caveats=tuple(document.caveats),
    )
    if document.background is not None:
        if densities is not None and document.background.at_events is not None:
            raise InputError("the events' table has background densities too; remove at_events")
        background = _background(document.background, detector, reader)
        detector = dataclasses.replace(detector, background=background)
    return with_densities(detector, densities)


def with_densities(detector: Detector, densities: np.ndarray | None) -> Detector:
    """`detector` with the background densities that came with its events, if any did.

    A total of zero means zero everywhere, so that no other part of such a background is missing.
    """
    background = detector.background
    if background is None:
        if densities is None:
            return detector
        raise InputError(
            "the events have background densities, but the detector has no background; give it"
            " a [background] with a total, or remove that column"
        )
    if densities is not None:
        background = dataclasses.replace(background, at_events=densities)
    if background.total == 0:
        parts = background.at_events, background.per_bin
        if any(np.any(part) for part in parts if part is not None):
            raise InputError("a background with total = 0 cannot have densities; correct the total")
        background = dataclasses.replace(
            background,
            spectrum=points.constant(0.0),
            at_events=None if detector.events is None else np.zeros_like(detector.events),
            per_bin=None if detector.bins is None else np.zeros_like(detector.bins.values),
        )
    return dataclasses.replace(detector, background=background)


def _window(document: Document) -> list[float]:
    if document.window is not None:
        if not document.window[0] < document.window[1] <= HIGHEST_ENERGY:
            raise InputError(f"window must be [low, high], rising and at most {HIGHEST_ENERGY:g}")
        return document.window
    if document.bins is not None:
        return document.bins.edges[:1] + document.bins.edges[-1:]
    if document.count is None or (document.resolution and document.resolution.kind != "perfect"):
        raise InputError("window is missing; add window = [low, high] for the range analysed")
    return [0.0, HIGHEST_ENERGY]


def _resolution(document: Document, window: list[float]) -> Resolution:
    given = document.resolution
    if given is None:
        if document.count is None:
            raise InputError('[resolution] is missing; add it, with kind = "perfect" for none')
        return Perfect()
    if given.kind == "gaussian":
        return Gaussian(given.variance, given.sigma)
    if given.kind == "perfect":
        if given.variance or given.sigma:
            raise InputError(
                'a perfect resolution has no width; remove it or use kind = "gaussian"'
            )
        return Perfect()
    if given.variance or len(given.sigma) != 1:
        raise InputError("photoelectrons need one number, sigma: the width of a single one")
    # Solve n − 8σ√n = top for √n: the count whose scatter just reaches the window.
    reach, top = 4 * given.sigma[0], max([0.0, *window])
    root = reach + math.hypot(reach, math.sqrt(top))
    if root > math.sqrt(_MAX_PHOTOELECTRONS):
        raise InputError(
            f"this window needs more than the limit of {_MAX_PHOTOELECTRONS:,} photoelectrons;"
            ' use kind = "gaussian"'
        )
    return Photoelectrons(given.sigma[0], math.ceil(root**2))


def _elements(document: Document, reader: columns.Reader) -> tuple[Element, ...]:
    fractions = target_fractions(document.target)
    spins = {name: SpinData(**dict(data)) for name, data in document.nuclides.items()}
    nuclei = {name: isotopes(name, share, spins) for name, share in fractions.items()}
    names = [name for group in nuclei.values() for name in group.names]
    for kind, given, known in (("element", document.elements, nuclei), ("nuclide", spins, names)):
        for name in given:
            if name not in known:
                raise unknown(f"{kind} of the target", name, known)

    common = _response(document, "", reader)
    elements = []
    for name in nuclei:
        own = _response(document.elements.get(name), f"elements.{name}.", reader)
        mean = own.get("mean", common.get("mean"))
        if mean is None and not reader.unit.startswith("keV"):
            raise InputError(f"{name} has no light yield; give mean, in {reader.unit} against keV")
        true, observed = (_combined(common.get(key), own.get(key)) for key in ("true", "observed"))
        elements.append(Element(name, nuclei[name], mean or _proportional(1.0), true, observed))
    return tuple(elements)


def _combined(common: Curve | None, own: Curve | None) -> Curve:
    if common and own:
        return points.product(common, own)
    return common or own or points.constant(1.0)


def _response(
    given: schema.Response | None, prefix: str, reader: columns.Reader
) -> dict[str, Curve]:
    """Those of the curves "mean", "true" and "observed" that a section gives."""
    curves: dict[str, Curve] = {}
    if given is None:
        return curves
    if given.quenching is not None:
        if given.mean is not None:
            raise InputError(f"{prefix}quenching and {prefix}mean say the same thing; keep one")
        if given.quenching > 1 and reader.unit.startswith("keV"):
            raise InputError(f"{prefix}quenching is above 1; give it as a fraction")
        curves["mean"] = _proportional(given.quenching)
    if given.mean is not None:
        with blaming(f"{prefix}mean"):
            curves["mean"] = _mean(_curve(given.mean, "mean", reader))
    for key, source in given.efficiency or ():
        if source is not None:
            with blaming(f"{prefix}efficiency.{key}"):
                curves[key] = _efficiency(_curve(source, key, reader))
    return curves


def _curve(
    source: float | list[list[float]] | TableFile, kind: str, reader: columns.Reader
) -> Curve:
    if isinstance(source, TableFile):
        x, y = reader.curve(source, kind)
        with blaming(reader.path(source)):
            return points.through(x, y)
    if isinstance(source, list):
        return points.through(*np.array(source, float).reshape(-1, 2).T)
    return points.constant(source)


def _proportional(factor: float) -> Curve:
    return Curve(np.array([0.0, 1.0]), np.array([0.0, factor]))


def _mean(curve: Curve) -> Curve:
    x, y = np.unique(np.stack([curve.x, curve.y]), axis=1)
    if x[0] > 0:
        x, y = np.append(0.0, x), np.append(0.0, y)
    if (stalled := (np.diff(x) <= 0) | (np.diff(y) <= 0)).any():
        raise InputError(
            f"it must rise strictly from 0 keV, but does not at {x[1:][stalled][0]:g} keV; correct"
            " or remove that point"
        )
    return Curve(x, y)


def _efficiency(curve: Curve) -> Curve:
    if curve.y.max() > 1:
        raise InputError(f"{curve.y.max():g} is above 1; give efficiencies as fractions")
    return curve


def _background(given: schema.Background, detector: Detector, reader: columns.Reader) -> Background:
    at_events: Leaf = given.at_events
    spectrum = None
    if isinstance(at_events, TableFile):
        if detector.events is None:
            raise InputError("background.at_events needs events; remove it")
        at_events = reader.densities(at_events, detector.events)
    if given.spectrum is not None:
        with blaming("background.spectrum"):
            spectrum = _curve(given.spectrum, "spectrum", reader)
    background = Background(
        total=0.0,
        at_events=at_events,
        spectrum=spectrum,
        per_bin=given.per_bin,
        scale=given.scale,
        uncertainty=None if given.uncertainty == "free" else given.uncertainty,
        free=given.uncertainty == "free",
    )
    total = _total(given.total, dataclasses.replace(detector, background=background), background)
    return dataclasses.replace(background, total=total)


def _total(stated: float | None, detector: Detector, background: Background) -> float:
    """The events in the window: as stated, or as the spectrum or bins give, if all agree."""
    sums = []  # name, events, and whether they are those of the whole window
    if background.spectrum is not None:
        sums.append(("spectrum", points.integral(background.spectrum, *detector.window), True))
    if background.per_bin is not None and (bins := detector.bins) is not None:
        weight = 1.0 if bins.kind == "poisson" else detector.exposure * np.diff(bins.edges)
        whole = np.array_equal(bins.edges[[0, -1]], detector.window)
        sums.append(("per_bin", float(np.sum(weight * background.per_bin)), whole))
    if stated is None and not sums:
        raise InputError("background.total is missing; add the events expected in the window")
    total = sums[0][1] if stated is None else stated
    for name, events, whole in sums:
        if (abs(events - total) if whole else events - total) > _TOTAL_TOLERANCE * total:
            raise InputError(
                f"background.{name} adds up to {events:.4g} events, but the total is {total:.4g};"
                " correct one of them"
            )
    return total
