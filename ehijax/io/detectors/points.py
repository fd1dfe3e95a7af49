"""Making curves from points, and arithmetic on them. In NumPy, so that loading compiles nothing."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from ehijax.detectors.curve import HIGHEST_ENERGY, Curve
from ehijax.errors import InputError
from ehijax.io.detectors.thinning import allowance

_MAX_PRODUCT_POINTS = 100_000


def constant(value: float) -> Curve:
    """The same value at every energy."""
    return Curve(np.array([0.0, HIGHEST_ENERGY]), np.full(2, float(value)))


def through(x: Float[np.ndarray, " points"], y: Float[np.ndarray, " points"]) -> Curve:
    """The curve through points in any order.

    In a sorted table the two sides of a jump come left first. In any other their order means
    nothing, so the jump must continue the rise or fall of the points on either side.
    """
    if len(np.unique(x)) < 2:
        raise InputError("a curve needs points at two or more energies; add some")
    if np.all(np.diff(x) >= 0):
        return Curve(x, y)
    x, y = np.unique(np.stack([x, y]), axis=1)
    padded = np.pad(y, 1)
    for jump in np.unique(x[1:][np.diff(x) == 0]):
        first, end = np.searchsorted(x, jump, "left"), np.searchsorted(x, jump, "right")
        before, after = padded[first], padded[end + 1]
        if before >= y[end - 1] and y[first] >= after:
            y[first:end] = y[first:end][::-1]
        elif not (before <= y[first] and y[end - 1] <= after):
            raise InputError(
                f"the points are unsorted, so the direction of the jump at {jump:g} is unclear;"
                " sort them by rising energy, with the jump's left side first"
            )
    return Curve(x, y)


def product(a: Curve, b: Curve) -> Curve:
    """The product of two curves, with the jumps of both."""
    low, high = max(a.x[0], b.x[0]), min(a.x[-1], b.x[-1])
    if low >= high:
        return constant(0.0)
    knots = np.unique(np.clip(np.concatenate([a.x, b.x]), low, high))
    ya, yb = _ends(a, knots), _ends(b, knots)
    # Between knots the product is a parabola, and n chords miss it by |Δa Δb| / 4n².
    bend = np.abs(np.diff(ya) * np.diff(yb))[:, 0]
    allowed = allowance(ya.mean(axis=1) * yb.mean(axis=1))
    chords = np.ceil(np.sqrt(bend / np.where(bend > 0, 4 * allowed, 1.0))).astype(int).clip(1)
    if chords.sum() > _MAX_PRODUCT_POINTS:
        raise InputError(
            "the common efficiency and the element's own are too noisy to multiply; smooth one,"
            " or give their product as the element's own"
        )
    piece = np.repeat(np.arange(len(chords)), chords + 1)
    share = (np.arange(len(piece)) - np.searchsorted(piece, piece)) / chords[piece]
    intervals = sliding_window_view(knots, 2)
    x, first, second = (
        _between(ends[piece, 0], ends[piece, 1], share) for ends in (intervals, ya, yb)
    )
    y = first * second
    is_new = np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))
    return Curve(x[is_new], y[is_new])


def total(curves: Sequence[Curve]) -> Curve:
    """The sum of some curves, each of which is zero outside its points."""
    if len(curves) == 1:
        return curves[0]
    knots = np.unique(np.concatenate([curve.x for curve in curves]))
    ends = np.zeros((len(knots) - 1, 2))
    for curve in curves:
        first, last = np.searchsorted(knots, [curve.x[0], curve.x[-1]])
        ends[first:last] += _ends(curve, knots[first : last + 1])
    x, y = sliding_window_view(knots, 2).ravel(), ends.ravel()
    is_new = np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))
    return Curve(x[is_new], y[is_new])


def steps(edges: Float[np.ndarray, "bins 2"], values: Float[np.ndarray, " bins"]) -> Curve:
    """The curve that is constant within each of some rising bins, and zero between them."""
    x, y = edges.ravel(), np.repeat(values, 2)
    gaps = 2 * np.flatnonzero(edges[1:, 0] > edges[:-1, 1]) + 2
    where = np.repeat(gaps, 2)
    return Curve(np.insert(x, where, x[np.c_[gaps - 1, gaps].ravel()]), np.insert(y, where, 0.0))


def _ends(curve: Curve, knots: np.ndarray) -> np.ndarray:
    """The values just inside both ends of each interval of `knots`.

    The `knots` lie within the curve, and include all of its own between their first and last.
    """
    x, y = np.asarray(curve.x), np.asarray(curve.y)
    piece = np.searchsorted(x, knots[:-1], "right")[:, None] - 1
    share = (sliding_window_view(knots, 2) - x[piece]) / (x[piece + 1] - x[piece])
    return _between(y[piece], y[piece + 1], share)


def _between(left: np.ndarray, right: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A `share` of the way from `left` to `right`, and exact at both ends."""
    return np.where(share == 1, right, left + share * (right - left))
