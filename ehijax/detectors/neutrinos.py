"""Neutrinos among a detector's backgrounds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ehijax.core.pytree import altered
from ehijax.detectors.background import Background
from ehijax.detectors.curve import Curve
from ehijax.errors import InputError
from ehijax.physics.neutrinos import source_named, sources

if TYPE_CHECKING:
    from ehijax.detectors.model import Detector

#: What a background without a name is called once neutrinos stand beside it.
_OTHER = "other"


def with_sources(detector: "Detector", given: bool | str | Sequence[str]) -> dict[str, Any]:
    """The fields of `detector` with the `given` sources of neutrinos in place of any it has."""
    if isinstance(given, bool):
        given = list(sources()) * given
    names = dict.fromkeys(map(source_named, [given] if isinstance(given, str) else given))
    model = detector.background
    if names:
        require_nuclear(detector)
    if model is None and not names:
        return {}
    if model is None and detector.data.histogram().events.any():
        raise InputError(
            f"{detector.name} has data but no background model, so neutrinos would pass for all of"
            " it; give it a [background] (total = 0 if they are)"
        )
    others = [x for x in (model.components if model else ()) if x.neutrinos is None]
    if names:
        others = [altered(x, name=x.name or _OTHER) for x in others if x.profiled or x.total > 0]
    for name in names.keys() & {x.name for x in others}:
        raise InputError(f"{detector.name} has a background {name} already; remove one of the two")
    parts = others + list(map(_of_source, names))
    templates = tuple(
        altered(x, background=_OTHER) if x.background == "" and names else x
        for x in detector.templates
    )
    none = Background(0.0, spectrum=Curve(detector.window, np.zeros(2)))
    return {"background": Background.of(parts) if parts else none, "templates": templates}


def _of_source(name: str) -> Background:
    error = sources()[name]["error"]
    return Background(0.0, uncertainty=error, name=name, shared=f"{name} neutrinos", neutrinos=name)


def require_nuclear(detector: "Detector") -> None:
    """Refuse neutrinos in a `detector` whose data do not count nuclear recoils."""
    kind = detector.bins and detector.bins.kind
    if detector.signal != "nuclear" or kind in ("modulation", "curves"):
        what = f"{kind} data" if detector.signal == "nuclear" else "electronic signals"
        raise InputError(
            f"neutrinos are steady nuclear recoils, and {detector.name} has {what}; remove them"
        )


def with_own_fluxes(detector: "Detector") -> "Detector":
    """`detector` with fluxes that no other shares, so that it can be fitted apart from them."""
    model = detector.background
    if model is None or not any(x.neutrinos and x.shared for x in model.components):
        return detector
    note = f"{detector.name} is fitted apart too, so its fluxes of neutrinos are not shared."
    model = model.each(lambda x: altered(x, shared=None) if x.neutrinos else x)
    return altered(detector, background=model, notes=(*detector.notes, note))
