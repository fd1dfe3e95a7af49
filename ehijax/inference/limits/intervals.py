"""Limits by the methods that look at the gaps between events, or at bins."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, on_host, to_host
from ehijax.core.numerics import largest, safe_divide
from ehijax.core.pytree import altered
from ehijax.detectors.data import Edges
from ehijax.detectors.model import Detector
from ehijax.inference.limits.base import Limit, ToyLimits
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.limit_methods import GAP_METHODS, allowed_in_bins, limit_edges
from ehijax.profile.toys import finely_binned

#: The signal up to a toy's event is interpolated among at least this many edges.
_EDGES = 1024

Signal = Float[Values, "*speeds intervals"]


@dataclasses.dataclass(frozen=True)
class IntervalLimit(Limit):
    """The largest allowed factor on the events that `signal` gives between some edges."""

    detector: Detector
    signal: Callable[[Edges], Signal]
    cl: Scalar
    method: str

    def observed(self) -> tuple[Float[Values, "*speeds"], Accuracy]:
        data = self.detector.data
        events = self.signal(limit_edges(data, self.method))
        if self.method not in GAP_METHODS:
            return _tightest(allowed_in_bins(data, self.cl, self.method), events), Accuracy()
        total, shares = _total_and_shares(events)
        allowed = to_host(GAP_METHODS[self.method](shares, self.cl))
        return _tightest(allowed[..., None], total), Accuracy()

    def toys(self) -> ToyLimits:
        """The signal is worked out once for all toys."""
        detector = _as_seen(self.detector, self.method)
        is_unbinned, edges = detector.data.unbinned, finely_binned(detector).edges
        bins = len(edges) - 1
        parts = -(-_EDGES // bins) if is_unbinned else 1
        fine = np.interp(np.arange(bins * parts + 1) / parts, np.arange(bins + 1), edges)
        within = np.asarray(self.signal(fine))
        below = np.cumsum(within, axis=-1) - within

        def between(edges: Edges) -> Values:
            if not is_unbinned:
                return within
            cell = np.clip(np.searchsorted(fine, edges) - 1, 0, len(fine) - 2)
            share = (edges - fine[cell]) / np.diff(fine)[cell]
            return np.maximum(np.diff(below[..., cell] + share * within[..., cell]), 0.0)

        def limits(size: int, rng: np.random.Generator) -> Sequence[np.ndarray]:
            toys = background_only(self.detector, self.method, size, rng)
            found = [IntervalLimit(x, between, self.cl, self.method).observed()[0] for x in toys]
            return np.array(found), np.zeros(size), np.zeros(size)

        return limits

    @classmethod
    def toys_of(cls, limits: Sequence["IntervalLimit"]) -> ToyLimits:
        """One pass over the toys serves all the signals."""

        def signals(edges: Edges) -> Signal:
            return np.vstack([limit.signal(edges) for limit in limits])

        return dataclasses.replace(limits[0], signal=signals).toys()


def background_only(
    detector: Detector, method: str, size: int, rng: np.random.Generator
) -> list[Detector]:
    """`size` toys of the nominal background, with the data that such a `method` looks at."""
    detector = altered(_as_seen(detector, method), asimov=False)
    binned = finely_binned(detector)
    mean = binned.background_in()
    return [altered(detector, **detector.data.drawn(binned.edges, mean, rng)) for _ in range(size)]


def _as_seen(detector: Detector, method: str) -> Detector:
    """A method that only counts events needs no spectrum of their background."""
    if method in GAP_METHODS or not detector.data.unbinned:
        return detector
    return altered(detector, events=None, count=np.float64(0))


@on_host
def _total_and_shares(signal: Signal) -> tuple[Signal, Signal]:
    """Where there is no signal, the shares are placeholders that keep gradients finite."""
    total = signal.sum(axis=-1, keepdims=True)
    return total, namespace(signal).where(total > 0, safe_divide(signal, total), 1.0)


@on_host
def _tightest(allowed: Signal, signal: Signal) -> Float[Values, "*speeds"]:
    """The least of allowed / signal along the last axis, and inf where there is no signal."""
    xp = namespace(signal)
    worst = largest(signal / xp.broadcast_to(allowed, signal.shape))
    return xp.where(worst == 0, np.inf, 1 / xp.where(worst == 0, 1.0, worst))
