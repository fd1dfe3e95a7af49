"""What becomes of the background when `dataclasses.replace` changes the rest of a detector.

A background is given for one window, exposure and list of events. Whatever part of it was left as
it stood follows the change, if the rest of it says how. If not, the change is refused.
"""

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import altered, is_traced
from ehijax.detectors.background import Background
from ehijax.detectors.curve import Curve
from ehijax.errors import InputError

if TYPE_CHECKING:
    from ehijax.detectors.model import Detector

#: A total this far from the sum of its spectrum is not that sum, rounded.
_MISMATCH = 0.02

#: The note on a background that is counted in events, and so stays as it was given.
_EXPOSURE = (
    "The background was given for another exposure, and is kept; its scale makes it grow too."
)


class Itself:
    """The default of a hidden argument through which `replace` hands over the original.

    For an argument that is no field, `replace` passes the original's attribute of that name.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return instance


def selected(old: "Detector", new: "Detector") -> dict[str, Any]:
    """The data within the window of `new`, if it has those of `old` and only some are inside."""
    if is_traced(old, new) or _same(old.window, new.window):
        return {}
    (low, high), fields = np.asarray(new.window), dict[str, Any]()
    is_counted = new.bins is not None and new.bins.kind != "curves"
    if new.templates or (new.resolution.is_matrix and not is_counted):
        raise InputError(f"the tables of {new.name} hold for its whole window; leave that as it is")

    def inside(x: Any) -> np.ndarray:
        return (low <= np.asarray(x)) & (np.asarray(x) <= high)

    if new.cross_edges is not None and _same(old.cross_edges, new.cross_edges):
        edges = np.asarray(new.cross_edges)[inside(new.cross_edges)]
        fields["cross_edges"] = edges if len(edges) > 1 else None
    if new.events is not None and _same(old.events, new.events):
        fields["events"] = np.asarray(new.events)[inside(new.events)]
        if new.dates is not None and new.dates is old.dates:
            fields["dates"] = tuple(itertools.compress(new.dates, inside(new.events)))
    if new.count and new.count is old.count:
        raise InputError(f"the count of {new.name} was given for another window; give the new one")
    if (bins := new.bins) is not None and bins is old.bins and not inside(bins.edges).all():
        edges = np.asarray(bins.edges)
        for end in (low, high):
            if edges[0] < end < edges[-1] and end not in edges:
                near = " or ".join(f"{x:g}" for x in edges[edges.searchsorted(end) - 1 :][:2])
                raise InputError(f"the window splits a bin of {new.name} at {end:g}; use {near}")
        if not (kept := inside(edges)[:-1] & inside(edges)[1:]).any():
            raise InputError(f"the window holds no bin of {new.name}; widen it")
        errors = None if bins.errors is None else bins.errors[kept]
        fields["bins"] = altered(
            bins, edges=edges[inside(edges)], values=bins.values[kept], errors=errors
        )

        def within(model: Background) -> Background:
            if model.per_bin is None:
                return model
            share = model.per_bin * old.data.events_per_value
            total = model.total if model.spectrum else share[kept].sum()
            return dataclasses.replace(model, per_bin=model.per_bin[kept], total=total)

        if new.background and new.background is old.background:
            fields["background"] = new.background.each(within)
    return fields


#: An event that changes in its place by up to this share is the same one, corrected.
_MOVED = 0.2


def dates_carried_over(old: "Detector", new: "Detector") -> Any:
    """The dates of `new`. Old ones go with their events, or stay in place if those only move."""
    if new.dates is None or new.dates is not old.dates or _same(old.events, new.events):
        return new.dates
    if new.events is None or old.events is None:
        return None
    if is_traced(old.events, new.events):
        return new.dates if len(new.events) == len(old.events) else None
    before, after = np.asarray(old.events).tolist(), np.asarray(new.events).tolist()
    pools: dict[float, list[int]] = {}
    for index, energy in enumerate(before):
        pools.setdefault(energy, []).append(index)
    kept = [pools[x].pop(0) if pools.get(x) else None for x in after]
    if len(after) == len(before):
        for index in set(itertools.chain(*pools.values())):
            if kept[index] is None and abs(after[index] - before[index]) <= _MOVED * before[index]:
                kept[index] = index
    found = [None if index is None else new.dates[index] for index in kept]
    return found if any(found) else None


def require_expectation_holds(old: "Detector", new: "Detector") -> None:
    """Refuse another exposure for Asimov data, which would no longer be the expected ones."""
    is_kept = old.asimov and new.asimov and new.bins is old.bins and new.count is old.count
    if is_kept and _known_to_differ(old.exposure, new.exposure):
        raise InputError(
            f"the Asimov data of {new.name} are those of another exposure; change that of the"
            " planned detector, and simulate it again"
        )


def require_templates_hold(old: "Detector", new: "Detector") -> None:
    """Refuse a change to a matrix or a background that its templates would undo."""

    def array(detector: "Detector", name: str | None) -> Any:
        if name is None:
            return getattr(detector.resolution, "chances", None)
        parts = detector.background.components if detector.background else ()
        return next((x.per_bin for x in parts if x.name == name), None)

    for template in (x for x in new.templates if x in old.templates):
        if _known_to_differ(*(array(x, template.background) for x in (old, new))):
            raise InputError(
                f"the shapes of {new.name} would undo this change; take at_shapes() first"
            )


def carried_over(old: "Detector", new: "Detector") -> tuple[Background | None, tuple[str, ...]]:
    """The background and the notes of `new`, which is `old` with some fields replaced."""
    before, given = old.background, new.background
    if given is not None and given.parts:
        return _parts_carried_over(old, new, given)
    if before is not None and before.parts:
        before = None

    def kept(*fields: str) -> bool:
        if before is None or given is None:
            return False
        return all(_same(getattr(before, name), getattr(given, name)) for name in fields)

    notes = [note for note in new.notes if note != _EXPOSURE or kept("total", "scale")]
    if before is None or given is None or given.source is not None:
        return given, tuple(notes)

    def stale(cause: str, remedy: str) -> InputError:
        return InputError(f"{new.name}: the background {cause}; give {remedy} in the same change")

    old, new, before, model = to_host((old, new, before, given))
    changes: dict[str, Any] = {}
    if model.at_events is not None and kept("at_events") and not _same(old.events, new.events):
        changes = _densities(old, new, model)
        if not changes and _known_to_differ(old.events, new.events) and np.any(model.at_events):
            raise stale("densities were given for other events", "at_events or a spectrum")
    edges = [detector.bins and detector.bins.edges for detector in (old, new)]
    if model.per_bin is not None and kept("per_bin") and _known_to_differ(*edges):
        if model.spectrum is not None:
            changes["per_bin"] = None
        elif len(model.per_bin) == len(new.data):
            raise stale("of each bin was given for other bins", "per_bin or a spectrum")

    # A rate in each bin holds for any exposure, but the spectrum and the total count events.
    rates = model.per_bin is not None and new.bins is not None and new.bins.kind != "poisson"
    if rates and model.spectrum and kept("spectrum") and not _same(old.exposure, new.exposure):
        spectrum = model.spectrum
        changes["spectrum"] = Curve(spectrum.x, spectrum.y * new.exposure / old.exposure)
    model = dataclasses.replace(model, **changes)

    moved = _known_to_differ(old.window, new.window)
    something = is_traced(model.total) or model.total > 0
    if kept("total") and something:
        was, now = _implied_total(old, before), _implied_total(new, model)
        if was is None or now is None:
            if now is None and moved and kept("scale"):
                raise stale("total was given for another window", "the new total or a spectrum")
        elif not kept("spectrum", "per_bin") and not (
            moved and model.spectrum and kept("spectrum")
        ):
            if not is_traced(now, model.total) and abs(now - model.total) > _MISMATCH * model.total:
                raise stale(f"now adds up to {now:.4g}, and not to its total", "the new total")
        elif not _same(was, now):
            xp = namespace(was, now, model.total)
            total = xp.where(was > 0, model.total * now / xp.where(was > 0, was, 1.0), now)
            model = dataclasses.replace(model, total=total)
        if not rates and kept("scale") and _known_to_differ(old.exposure, new.exposure):
            notes.append(_EXPOSURE)
    if moved and _newly_uncovered(old, new, model.spectrum):
        raise stale("spectrum ends inside the new window", "a longer one")
    return model, tuple(dict.fromkeys(notes))


def _parts_carried_over(
    old: "Detector", new: "Detector", given: Background
) -> tuple[Background, tuple[str, ...]]:
    earlier = {x.name: x for x in old.background.parts} if old.background else {}
    notes: list[str] = []

    def carried(part: Background) -> Any:
        pair = altered(old, background=earlier.get(part.name)), altered(new, background=part)
        found, own = carried_over(*pair)
        notes.extend(own)
        return found

    return given.each(carried), tuple(dict.fromkeys(notes))


def notes_for_other_events(detector: "Detector") -> tuple[str, ...]:
    """The notes that still hold when all events are new: not, say, that some were dropped."""
    of_events = f"{detector.name}: events ", f"{detector.name}: background.at_events "
    # A saved detector may have been renamed since its events were dropped.
    return tuple(
        note
        for note in detector.notes
        if not (note.startswith(of_events) or ": events outside the window" in note)
    )


def _densities(old: "Detector", new: "Detector", model: Background) -> dict[str, Any]:
    """`at_events` for the new events, or nothing if they cannot be known."""
    before, events, known = old.events, new.events, model.at_events
    if events is None or before is None or known is None or not len(before):
        return {"at_events": None}
    if is_traced(before, events):
        if model.spectrum is None:
            return {}
        if len(before) != len(events):
            return {"at_events": None}
        # An event in its old place keeps its density, and gains the slope of the spectrum.
        own = known - model.spectrum(before)
        shift = namespace(before, events).where(events == before, own, 0.0)
        return {"at_events": model.spectrum(events) + shift}
    order = np.argsort(before)
    nearest = order[np.minimum(np.searchsorted(before[order], events), len(before) - 1)]
    stayed = before[nearest] == events
    if stayed.all():
        return {"at_events": known[nearest]}
    if model.spectrum is None:
        return {}
    densities = namespace(model).where(stayed, known[nearest], model.spectrum(events))
    return {"at_events": densities if stayed.any() else None}


def _implied_total(detector: "Detector", model: Background) -> Any:
    """The events that the spectrum or the bins add up to, or None without either."""
    if model.spectrum is not None:
        return model.spectrum.integral(detector.window)[0]
    bins = detector.bins
    if model.per_bin is not None and bins is not None and len(model.per_bin) == len(bins.values):
        return (model.per_bin * detector.data.events_per_value).sum()
    return None


def _newly_uncovered(old: "Detector", new: "Detector", spectrum: Curve | None) -> bool:
    """Whether the window has grown past an end at which the spectrum had not fallen to zero."""
    if spectrum is None or is_traced(spectrum):
        return False
    below = spectrum.y[0] > 0 and new.window[0] < min(spectrum.x[0], old.window[0])
    above = spectrum.y[-1] > 0 and new.window[1] > max(spectrum.x[-1], old.window[1])
    return bool(below or above)


def _same(a: Any, b: Any) -> bool:
    """Whether two values are known to be equal."""
    if a is b:
        return True
    if a is None or b is None or is_traced(a, b):
        return False
    if isinstance(a, Curve):
        return _same(a.x, b.x) and _same(a.y, b.y)
    return np.array_equal(a, b)


def _known_to_differ(a: Any, b: Any) -> bool:
    return not is_traced(a, b) and not _same(a, b)
