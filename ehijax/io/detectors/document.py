"""From a `Detector` back to a document, which is how result files record their input."""

from typing import Any

import numpy as np

from ehijax.detectors.background import Background
from ehijax.detectors.curve import Curve
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.telescope import Telescope
from ehijax.io.detectors.nuclides import write_nuclides
from ehijax.io.detectors.schema import FORMAT, plain
from ehijax.io.detectors.telescopes import telescope_document
from ehijax.io.detectors.thinning import is_long
from ehijax.tables.dates import written


def to_document(detector: Detector) -> dict[str, Any]:
    """A format-1 document that names no other file and holds only what strict JSON can.

    `detector_from_dict` rebuilds the detector from it.
    """
    if isinstance(detector, Telescope):
        return telescope_document(detector)
    elements, bins = detector.elements, detector.bins
    document = {
        "format": FORMAT,
        "name": detector.name,
        "citation": detector.citation,
        "caveats": detector.caveats,
        "dataset": detector.dataset,
        "target": {element.name: np.sum(element.nuclei.fraction) for element in elements},
        "exposure_kg_day": detector.exposure,
        "unit": detector.unit,
        "window": detector.window,
        "resolution": detector.resolution.settings(),
        "elements": {element.name: _response(element) for element in elements},
        "nuclides": write_nuclides(element.nuclei for element in elements),
        "events": detector.events,
        "dates": detector.dates and [written(x) if x else "" for x in detector.dates],
        "live": detector.live and [list(map(written, span)) for span in detector.live],
        "count": detector.count,
        "bins": bins and _given(vars(bins)),
        "background": detector.background and _background(detector.background),
        "energy_scale": detector.energy_scale and _given(detector.energy_scale._asdict()),
        "crosses": None if detector.cross_edges is None else {"edges": detector.cross_edges},
        "limit_method": detector.limit_method,
        "power_constraint": detector.power_constraint or None,
        "signal": None if detector.signal == "nuclear" else detector.signal,
        "refill_kev": dict(elements[0].refill) or None,
        "notes_if_alone": detector.notes_if_alone or None,
        "notes": detector.notes or None,
        "needs_shell_model": detector.needs_shell_model or None,
        "keeps_helm": detector.keeps_helm or None,
        "asimov": detector.asimov or None,
        "verbatim": _is_worked_over(detector) or None,
    }
    if detector.background and detector.background.parts:
        parts = {x.name: _background(x) for x in detector.background.components}
        if len(parts) < len(detector.background.parts) or "" in parts:
            parts = {
                f"part {i}": _background(x) for i, x in enumerate(detector.background.components)
            }
        document |= {"background": None, "backgrounds": parts}
    if detector.shapes:
        document["shapes"] = {x.name: _given(x._asdict() | {"name": None}) for x in detector.shapes}
        document["templates"] = [
            _given(vars(x) | {"values": np.ravel(x.values)}) for x in detector.templates
        ]
    if detector.resolution.is_matrix:
        true = {x.name: {"efficiency": {"true": _points(x.true_efficiency)}} for x in elements}
        document |= {"response": document.pop("resolution"), "elements": true}
        document |= {"events": None, "verbatim": True}
    return plain(_given(document))


def _is_worked_over(detector: Detector) -> bool:
    """Whether reading the curves afresh might thin them, or repeat a note."""
    parts = detector.background.components if detector.background else ()
    curves = [x.spectrum for x in parts]
    for element in detector.elements:
        curves += [element.mean, element.true_efficiency, element.observed_efficiency]
    return bool(detector.notes) or any(curve and is_long(curve) for curve in curves)


def _given(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _points(curve: Curve) -> np.ndarray:
    return np.stack([curve.x, curve.y], axis=1)


def _response(element: Element) -> dict[str, Any]:
    return {
        "mean": _points(element.mean),
        "efficiency": {
            "true": _points(element.true_efficiency),
            "observed": _points(element.observed_efficiency),
        },
    }


def _background(background: Background) -> dict[str, Any]:
    recoils = background.recoils
    return _given(
        {
            "total": None if background.source else background.total,
            "recoils": recoils and {"points": _points(recoils), "unit": "1/(kg day keV)"},
            "neutrinos": background.neutrinos,
            "at_events": background.at_events,
            "spectrum": background.spectrum and _points(background.spectrum),
            "per_bin": background.per_bin,
            "scale": background.scale,
            "uncertainty": "free" if background.free else background.uncertainty,
            "shared": background.shared,
        }
    )
