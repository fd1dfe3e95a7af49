"""Simulated experiments.

Energies are drawn in fine bins, under half the resolution wide. For fits the bins are kept, which
gives all toys of a detector one table.
"""

from typing import Any, overload

import jax
import numpy as np

from ehijax.core import checks
from ehijax.core.pytree import Leaf, altered, is_traced
from ehijax.detectors.binning import background_events, nominal, own_bins
from ehijax.detectors.model import Bins, Detector
from ehijax.detectors.resolution import Perfect
from ehijax.errors import InputError
from ehijax.inference.fit import Fit
from ehijax.inference.spectra import expected_events
from ehijax.likelihood import terms
from ehijax.likelihood.model import Likelihood
from ehijax.likelihood.table import Table, tabulate
from ehijax.physics.halos import HaloFunction
from ehijax.physics.interactions import Wimp

MAX_TOYS = 1_000_000

_BINS_PER_SIGMA = 2
_BINS = 128, 2048
_SHARP_BINS = 512
_NODES = 360


@overload
def simulate(
    detector: Detector, wimp: Wimp, eta: HaloFunction, *, seed: int, v_max: Leaf = ...
) -> Detector: ...
@overload
def simulate(
    detector: Detector, wimp: Wimp, eta: HaloFunction, *, seed: int, size: int, v_max: Leaf = ...
) -> list[Detector]: ...
def simulate(
    detector: Detector,
    wimp: Wimp,
    eta: HaloFunction,
    *,
    seed: int,
    size: int | None = None,
    v_max: Leaf = 1000.0,
) -> Detector | list[Detector]:
    """`detector` with data drawn from the halo function `eta` and its nominal background.

    The data are of the detector's own kind: a Poisson number of events, a count, or bins. With a
    `size`, the result is a list of that many independent experiments.
    """
    rng = np.random.default_rng(checked_seed(seed))
    count = 1 if size is None else checks.count("size", size, 1, MAX_TOYS)
    require_concrete(detector, wimp)
    if detector.background is None:
        raise InputError(
            f"{detector.name} has no background model to draw from; give it a [background]"
            " (total = 0 for none)"
        )
    binned = finely_binned(detector)
    data = own_bins(binned)
    signal = expected_events(detector, wimp, eta, edges=data.edges, v_max=v_max)
    mean = np.asarray(signal) + np.asarray(background_events(nominal(binned)))
    most = checks.MAX_EVENTS / 1.05 if detector.events is not None else 1e15
    if mean.sum() > most:
        raise InputError(f"{mean.sum():.3g} events are too many to draw; lower eta or the exposure")

    def one() -> Detector:
        bins = detector.bins
        if bins is not None and bins.errors is not None:
            values = rng.normal(mean / data.errors) * bins.errors
            return altered(detector, bins=altered(bins, values=values))
        counts = rng.poisson(mean)
        if bins is not None:
            return altered(detector, bins=altered(bins, values=counts.astype(float)))
        if detector.events is None:
            return altered(detector, count=np.float64(counts[0]))
        low, high = (np.repeat(ends, counts) for ends in (data.edges[:-1], data.edges[1:]))
        return detector.with_events(np.sort(rng.uniform(low, high)))

    return one() if size is None else [one() for _ in range(count)]


def finely_binned(detector: Detector) -> Detector:
    """`detector` with empty bins in place of events, or a count if its background is unknown."""
    if detector.events is None:
        return detector
    if detector.background is None:
        return altered(detector, events=None, count=np.float64(0))
    if detector.background.spectrum is None:
        raise InputError(
            f"toys of {detector.name} need the spectrum of its background; give it under"
            " [background]"
        )
    low, high = detector.window
    x = np.append(low, np.geomspace(max(low, 1e-4 * high), high, 2000)[1:])
    if isinstance(detector.resolution, Perfect):
        measure, bins = np.arange(len(x), dtype=float), _SHARP_BINS
    else:
        width = _width(detector.resolution, (x[1:] + x[:-1]) / 2)
        measure = np.append(0.0, np.cumsum(np.diff(x) / np.asarray(width)))
        bins = int(np.clip(_BINS_PER_SIGMA * detector.span, *_BINS))
    edges = np.interp(np.linspace(0, measure[-1], bins + 1), measure, x)
    background = altered(detector.background, at_events=None)
    return altered(
        detector, events=None, bins=Bins("poisson", edges, np.zeros(bins)), background=background
    )


def toy_table(likelihood: Likelihood) -> Table:
    """The table of the finely binned detectors of `likelihood`."""
    detectors = tuple(map(finely_binned, likelihood.detectors))
    return tabulate(detectors, likelihood.wimp, (likelihood.v_min, likelihood.v_max), _NODES)


def fitted_background(fit: Fit) -> np.ndarray:
    """The weights of the toy problem's background columns at the best `fit`."""
    weights, parts = list(np.asarray(fit.background_scale)), []
    for detector in fit.likelihood.detectors:
        _, own = terms.dimensions((detector,))
        # An empty list of events has no column, but the count that stands for it in toys does.
        parts += weights[:own] or [0.0] * (detector.background is None)
        del weights[:own]
    return np.array(parts)


def checked_seed(seed: Any) -> int:
    """`seed` as a whole number."""
    return checks.count("seed", seed, 0, 2**63 - 1)


def require_concrete(*inputs: Any) -> None:
    """Refuse traced `inputs`: toys are drawn on the host."""
    if is_traced(inputs):
        raise InputError("toys cannot be drawn under jit, vmap or grad; call this outside them")


@jax.jit
def _width(resolution: Any, x: Leaf) -> Leaf:
    return resolution.width(x)
