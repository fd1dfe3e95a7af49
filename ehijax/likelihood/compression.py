"""Many events as a few weighted ones.

The sum Σ_i ln γ(E_i) in eq. 4.9 integrates a function that is smooth on the scale of the
resolution. So the events in a cell about two standard deviations wide can be replaced by their own
Gauss rule: four energies with positive weights, which give the same sum for every polynomial up to
the seventh degree. A cell in which that might fail is halved, until it passes or its events stay.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.host import to_host
from ehijax.core.pytree import altered, is_traced
from ehijax.detectors.curve import Curve
from ehijax.detectors.data import Data, Events
from ehijax.detectors.model import Detector

#: Up to this many events, the full sum is quick enough.
FEW_EVENTS = 500

_ORDER = 4
#: The width of a cell before any halving, in standard deviations.
_WIDTH = 2.0
#: How far a cell's rule may miss the sum of any trial function over its events.
_TOLERANCE = 2e-5
#: Even where the events are flat, a step may make ln γ change by this much in a deviation.
_LEAST_STEEPNESS = 1.5
#: How far the background densities in a cell may stray from a cubic, relative to their size.
_ROUGHNESS = 1e-5
#: Compression that leaves more than this share of the rows is not worth its error.
_WORTHWHILE = 0.75

PerEvent = Float[np.ndarray, " events"]


class _Sample(NamedTuple):
    """Events in rising order, or the nodes that stand for them."""

    x: np.ndarray
    weight: np.ndarray
    density: np.ndarray  #: of each background that is not given by recoils, before its scale

    def take(self, index: np.ndarray) -> "_Sample":
        return _Sample(*(column[index] for column in self))


def compressed(detector: Detector, halvings: int = 0) -> Data:
    """The data of `detector` for its likelihood, with weighted events where that is safe.

    Each of the further `halvings` of the cells makes the error about 256 times smaller.
    """
    data = detector.data.for_likelihood()
    model = data.background
    if not isinstance(data, Events) or model is None or len(data) <= FEW_EVENTS:
        return data
    # Recoils are as smooth as a signal, and are folded at the new energies.
    given = [altered(x, scale=1.0) for x in model.components if x.source is None]
    efficiencies = [element.observed_efficiency for element in detector.elements]
    shapes = efficiencies, detector.resolution, [(x.at_events, x.spectrum) for x in given]
    if detector.resolution.is_matrix or is_traced(data.values, shapes):
        return data
    efficiencies, resolution = to_host(shapes[:2])
    density = np.zeros((len(data), len(given)))
    for column, part in enumerate(given):
        density[:, column] = dataclasses.replace(data, background=part).background_at_data()
    events = _merged(np.asarray(data.values), density)
    curves = efficiencies + [x.spectrum for x in given if x.spectrum]
    sigma = resolution.smoothness(events.x)
    rows = _rules(events, sigma, _cell_starts(events.x, sigma, curves), efficiencies, halvings)
    if not halvings and len(rows.x) > _WORTHWHILE * len(data):
        return data
    columns = iter(rows.density.T)
    background = model.each(lambda x: x if x.source else altered(x, at_events=next(columns)))
    fields = {"values": rows.x, "weights": rows.weight, "dates": None}
    return dataclasses.replace(data, background=background, **fields)  # type: ignore[arg-type]


def _merged(x: PerEvent, density: Float[np.ndarray, "events parts"]) -> _Sample:
    """The events in order, with those that are alike as one."""
    order = np.lexsort([*density.T, x])
    x, density = x[order], density[order]
    differs = (np.diff(x) != 0) | np.diff(density, axis=0).any(axis=1)
    first = np.flatnonzero(np.append(True, differs))
    return _Sample(x[first], np.diff(first, append=len(x)).astype(float), density[first])


def _cell_starts(x: PerEvent, sigma: PerEvent, curves: list[Curve]) -> Bool[np.ndarray, " events"]:
    """Which events start a cell. None holds a knot, and without smearing each event is alone."""
    narrowest = np.minimum(sigma[1:], sigma[:-1])
    advance = np.diff(x) / (_WIDTH * np.where(narrowest > 0, narrowest, np.inf))
    crossed = np.diff(np.floor(np.append(0.0, np.cumsum(advance)))) > 0
    piece = np.searchsorted(np.sort(np.concatenate([curve.x for curve in curves])), x, "right")
    return np.append(True, crossed | (np.diff(piece) > 0) | (narrowest == 0))


def _rules(
    events: _Sample,
    sigma: PerEvent,
    starts: Bool[np.ndarray, " events"],
    efficiencies: list[Curve],
    halvings: int,
) -> _Sample:
    """The rule of each cell that has a safe one, and the events of the others."""
    steepness = _steepness(events, sigma)
    done, pending, passes = [], np.arange(len(events.x)), np.zeros(len(events.x), int)
    while len(pending):
        cell = np.cumsum(starts[pending]) - 1
        x = events.x[pending]
        spread = np.maximum.reduceat(x, first := np.flatnonzero(starts[pending])) > x[first]
        worth = ((np.bincount(cell) > _ORDER + 1) & spread)[cell]
        done.append(events.take(pending[~worth]))
        if not len(pending := pending[worth]):
            break
        cells = _Cells(events.take(pending), starts[pending])
        rule, smooth = cells.gauss_rule()
        safe = smooth & (cells.error(rule, efficiencies, steepness[pending]) < _TOLERANCE)
        passes[pending] += safe[cells.index] | (passes[pending] > 0)
        final = passes[pending[cells.first]] > halvings
        if final.any():
            done.append(_Sample(*(np.concatenate(column[final]) for column in rule)))
        starts[pending[1:]] |= (cells.t[:-1] < 0) & (cells.t[1:] >= 0)
        pending = pending[~final[cells.index]]
    rows = _Sample(*map(np.concatenate, zip(*done, strict=True)))
    return rows.take(np.argsort(rows.x, kind="stable"))


def _steepness(events: _Sample, sigma: PerEvent) -> PerEvent:
    """How fast ln γ may change near each event: as the events thin out, and somewhat faster."""
    below = np.append(0.0, np.cumsum(events.weight))
    low, here, high = (below[np.searchsorted(events.x, events.x + z * sigma)] for z in (-3, 0, 3))
    thinning = np.abs(np.log((1 + high - here) / (1 + here - low))) / 2.5
    return (_LEAST_STEEPNESS + thinning) / np.where(sigma > 0, sigma, np.inf)


class _Cells:
    """Events in cells, each of which holds enough different energies for a rule."""

    def __init__(self, events: _Sample, starts: Bool[np.ndarray, " events"]) -> None:
        self.events = events
        self.first: Int[np.ndarray, " cells"] = np.flatnonzero(starts)
        self.index: Int[np.ndarray, " events"] = np.cumsum(starts) - 1
        self.low, self.high = events.x[self.first], np.maximum.reduceat(events.x, self.first)
        #: The place of each event in its cell, from −1 to 1.
        self.t = 2 * (events.x - self.low[self.index]) / (self.high - self.low)[self.index] - 1

    def total(
        self, values: Float[np.ndarray, "*parts events"]
    ) -> Float[np.ndarray, "*parts cells"]:
        """The sum of `values` over the events of each cell."""
        return np.add.reduceat(self.events.weight * values, self.first, axis=-1)

    def gauss_rule(self) -> tuple[_Sample, Bool[np.ndarray, " cells"]]:
        """Each cell's rule, and whether a cubic describes its background densities.

        The polynomials that are orthonormal over the events follow a three-term recurrence. The
        nodes are the eigenvalues of its matrix (Golub and Welsch, Math. Comp. 23 (1969) 221).
        """
        count, t, density = self.total(np.ones_like(self.t)), self.t, self.events.density.T
        matrix = np.zeros((len(count), _ORDER, _ORDER))
        series = np.zeros((len(density), len(count), _ORDER))
        previous, polynomial, rest = np.zeros_like(t), count[self.index] ** -0.5, density
        norm = np.zeros_like(count)
        for k in range(_ORDER):
            series[..., k] = self.total(rest * polynomial)
            rest = rest - series[:, self.index, k] * polynomial
            matrix[:, k, k] = centre = self.total(t * polynomial**2)
            following = (t - centre[self.index]) * polynomial - norm[self.index] * previous
            norm = np.sqrt(self.total(following**2)) + 1e-100
            previous, polynomial = polynomial, following / norm[self.index]
            if k + 1 < _ORDER:
                matrix[:, k + 1, k] = norm
        nodes, vectors = np.linalg.eigh(matrix)
        # An eigenvector holds the polynomials at its node, times the root of the node's weight.
        root = np.sqrt(count)[:, None] * vectors[:, 0]
        at_nodes = np.einsum("pck,ckn->cnp", series, vectors)
        at_nodes /= np.where(root == 0, np.inf, root)[..., None]
        x = self.low[:, None] + (self.high - self.low)[:, None] * (1 + nodes) / 2
        rule = _Sample(x.clip(self.low[:, None], self.high[:, None]), root**2, at_nodes.clip(0))
        is_cubic = np.all(np.abs(rest) <= _ROUGHNESS * density, axis=0)
        smooth = np.logical_and.reduceat(is_cubic, self.first)
        return rule, smooth & (rule.weight.min(axis=1) > 1e-6)

    def error(
        self, rule: _Sample, efficiencies: list[Curve], steepness: PerEvent
    ) -> Float[np.ndarray, " cells"]:
        """The worst error of each cell's `rule`, on functions that are as hard as ln γ can be.

        These are the logarithms of each efficiency, of the background, and of a steep signal that
        meets a flat background.
        """
        steepest = np.maximum.reduceat(steepness, self.first)

        def trials(sample: _Sample, cell: np.ndarray) -> list[np.ndarray]:
            factors = [*np.moveaxis(sample.density, -1, 0), *(x(sample.x) for x in efficiencies)]
            meetings = (self.low + share * (self.high - self.low) for share in (0.25, 0.5, 0.75))
            return [np.log(np.maximum(factor, 1e-100)) for factor in factors] + [
                np.logaddexp(0.0, steepest[cell] * (sample.x - x[cell])) for x in meetings
            ]

        on_nodes = trials(rule, np.arange(len(self.first))[:, None])
        pairs = zip(trials(self.events, self.index), on_nodes, strict=True)
        return np.max(
            [abs(self.total(a) - (rule.weight * b).sum(axis=1)) for a, b in pairs], axis=0
        )
