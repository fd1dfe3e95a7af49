"""The background of a detector file, whose parts must agree with each other."""

import dataclasses
import os
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ehijax.detectors.background import Background
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.io.detectors import coverage, points, schema
from ehijax.io.detectors.curves import read_curve
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.schema import TableFile

#: How far a stated background total may differ from the sum of its spectrum or bins.
_TOTAL_TOLERANCE = 0.02


def read_background(
    given: schema.Background,
    detector: Detector,
    reader: Reader,
    listed: Float[np.ndarray, " listed"] | None,
) -> Background:
    """The background of `detector`, whose events were `listed` before any were dropped.

    It has no uncertainty yet.
    """
    spectrum = per_bin = at_events = None
    if given.spectrum is not None:
        with reader.account.about("background.spectrum"):
            window, sources = coverage.window_of(detector), _sources(given.spectrum)
            spectrum = points.total([read_curve(x, "spectrum", reader, window) for x in sources])
    if given.per_bin is not None:
        with reader.account.about("background.per_bin"):
            per_bin = _added([_per_bin(x, detector, reader) for x in _sources(given.per_bin)])
    if given.at_events is not None:
        sources = _sources(given.at_events)
        at_events = _added([_at_events(x, detector, reader, listed) for x in sources])
    background = Background(
        total=0.0,
        at_events=at_events,
        spectrum=spectrum,
        per_bin=per_bin,
        scale=given.scale,
    )
    if reader.verbatim and given.total is not None:
        return dataclasses.replace(background, total=given.total)
    total = _total(given.total, dataclasses.replace(detector, background=background), background)
    return dataclasses.replace(background, total=total)


def is_inside(
    events: Float[np.ndarray, " events"], detector: Detector
) -> Bool[np.ndarray, " events"]:
    """Which of the `events` lie in the detector's window."""
    low, high = np.asarray(detector.window)
    return (low <= events) & (events <= high)


def with_densities(detector: Detector, densities: Float[np.ndarray, " events"] | None) -> Detector:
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
    if background.parts:
        if densities is not None:
            raise InputError("one column of densities cannot serve several backgrounds; remove it")
        return detector
    if densities is not None:
        background = dataclasses.replace(background, at_events=densities)
    if background.total == 0 and background.source is None:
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


def names_tables(given: Any) -> bool:
    """Whether a key of the background is read from one or more files."""
    return isinstance(_sources(given)[0], TableFile)


def _sources(given: Any) -> list[Any]:
    """The parts that add up to a key: each of a list of files, or else all that is given."""
    if not (isinstance(given, list) and given and isinstance(given[0], TableFile)):
        return [given]
    same = [x.model_copy(update={"file": os.path.normpath(x.file)}) for x in given]
    if twice := [x for i, x in enumerate(same) if x in same[:i]]:
        raise InputError(f"{twice[0].file} is listed twice; keep one")
    return given


def _added(parts: list[np.ndarray]) -> np.ndarray:
    if len(set(map(len, parts))) > 1:
        raise InputError("the background's tables differ in length; give each a row for each event")
    return np.sum(parts, axis=0)


def _at_events(
    given: list[float] | TableFile,
    detector: Detector,
    reader: Reader,
    listed: np.ndarray | None,
) -> np.ndarray:
    """The densities at the events. Those of dropped events may be given too, and go with them."""
    if isinstance(given, TableFile):
        if listed is None:
            raise InputError("background.at_events needs events; remove it")
        with reader.account.about("background.at_events"):
            densities = reader.densities(given, listed, listed[is_inside(listed, detector)])
    else:
        densities = np.array(given, float)
    if listed is not None and len(densities) == len(listed):
        return densities[is_inside(listed, detector)]
    return densities


def _per_bin(source: list[float] | TableFile, detector: Detector, reader: Reader) -> np.ndarray:
    if isinstance(source, list):
        return np.array(source, float)
    if detector.bins is None:
        raise InputError("it needs [bins]; give the table as background.spectrum")
    edges, values, _ = reader.bins(source, detector.bins.kind)
    own = np.asarray(detector.bins.edges)
    first = np.abs(edges - own[0]).argmin()  # the data may fill only some of the table's bins
    edges, values = edges[first : first + len(own)], values[first : first + len(own) - 1]
    if edges.shape != own.shape or not np.allclose(edges, own, rtol=1e-6, atol=0):
        raise InputError(
            f"{reader.path(source)}: its bins are not those of the data; give the same ends, or"
            " give the table as background.spectrum"
        )
    return values


def _total(stated: float | None, detector: Detector, background: Background) -> float:
    """The events in the window: as stated, or as the spectrum or bins give, if all agree."""
    sums = []  # name, events, and whether they are those of the whole window
    if background.spectrum is not None:
        sums.append(("spectrum", float(background.spectrum.integral(detector.window)[0]), True))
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
