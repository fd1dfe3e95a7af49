"""A detector's data and background as numbers of events in bins."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ehijax.core.pytree import Leaf, altered
from ehijax.detectors.model import Detector
from ehijax.errors import InputError


class Binned(NamedTuple):
    """Events in the whole exposure. `errors` is None for counts, and Gaussian otherwise."""

    edges: Leaf
    events: Leaf
    errors: Leaf | None


def own_bins(detector: Detector) -> Binned:
    """The data in the detector's bins, or else in its window as one bin."""
    bins = detector.bins
    if bins is None:
        count = detector.count if detector.events is None else np.float64(len(detector.events))
        return Binned(detector.window, count[None], None)  # type: ignore[index]
    scale = _events_per_value(detector)
    errors = None if bins.errors is None else bins.errors * scale
    return Binned(bins.edges, bins.values * scale, errors)


def rebinned(detector: Detector, edges: np.ndarray) -> Binned:
    """The events between `edges`. Binned data can be merged, but not split."""
    if detector.events is not None:
        return Binned(edges, np.histogram(detector.events, edges)[0].astype(float), None)
    own, merge = own_bins(detector), _merging(detector, edges)
    errors = None if own.errors is None else np.sqrt(merge @ own.errors**2)
    return Binned(edges, merge @ own.events, errors)


def background_events(detector: Detector, edges: Leaf | None = None) -> Leaf:
    """The background between `edges`, or in the detector's own bins, for subtracting it."""
    background = detector.background
    if background is None or background.free or background.uncertainty is not None:
        raise InputError(
            f"{detector.name} has no exactly known background to subtract; give it a [background]"
            ' with no uncertainty, or subtract none (for a limit, method="poisson")'
        )
    if edges is None and detector.bins is None:
        events = background.total[None]
    elif background.per_bin is not None:
        events = background.per_bin * _events_per_value(detector)
        events = events if edges is None else _merging(detector, edges) @ events
    elif background.spectrum is not None:
        edges = own_bins(detector).edges if edges is None else edges
        bounds, value, _, interval = background.spectrum.pieces(edges)
        events = jnp.zeros(len(edges) - 1).at[interval].add(value * jnp.diff(bounds))
    else:
        raise InputError(
            f"the background of {detector.name} is not known bin by bin; give its spectrum or"
            " per_bin"
        )
    return background.scale * events


def nominal(detector: Detector) -> Detector:
    """`detector` with its background fixed at the normalisation that its file gives."""
    return altered(detector, background=altered(detector.background, uncertainty=None, free=False))


def _events_per_value(detector: Detector) -> Leaf:
    bins = detector.bins
    if bins is None or bins.kind == "poisson":
        return 1.0
    return detector.exposure * (bins.edges[1:] - bins.edges[:-1])


def _merging(detector: Detector, edges: np.ndarray) -> np.ndarray:
    """The matrix that sums the detector's own bins into those between `edges`."""
    own = np.asarray(own_bins(detector).edges)
    if not (known := np.isclose(edges[:, None], own, rtol=1e-9, atol=0).any(axis=1)).all():
        raise InputError(
            f"{edges[~known][0]:g} {detector.unit} is not a bin edge of {detector.name}, whose"
            " bins can be merged but not split; choose among its edges"
        )
    middle = (own[:-1] + own[1:]) / 2
    return ((edges[:-1, None] < middle) & (middle < edges[1:, None])).astype(float)
