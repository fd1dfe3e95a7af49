"""Making curves from points, and arithmetic on them. In NumPy, so that loading compiles nothing."""

import numpy as np

from ehijax.detectors.curve import Curve
from ehijax.detectors.model import HIGHEST_ENERGY
from ehijax.errors import InputError

MAX_POINTS = 20_000

#: How far a tabulated product may stray from the true one, relative to its size nearby.
_PRODUCT_TOLERANCE = 1e-4


def constant(value: float) -> Curve:
    """The same value at every energy."""
    return Curve(np.array([0.0, HIGHEST_ENERGY]), np.full(2, float(value)))


def through(x: np.ndarray, y: np.ndarray) -> Curve:
    """The curve through points in any order.

    In a sorted table the two sides of a jump come left first. In any other their order means
    nothing, so the jump must continue the rise or fall of the points on either side.
    """
    if len(x) > MAX_POINTS:
        raise InputError(f"{len(x):,} points are more than the limit of {MAX_POINTS:,}; thin them")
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
    points: list[tuple[float, float]] = []
    for x, ya, yb in zip(_pairs(knots), _ends(a, knots), _ends(b, knots), strict=True):
        # The product is a parabola, and n chords miss it by |Δa Δb| / 4n².
        bend = abs((ya[1] - ya[0]) * (yb[1] - yb[0]))
        chords = np.sqrt(bend / (4 * _PRODUCT_TOLERANCE * ya.mean() * yb.mean())) if bend else 1
        start, end = np.transpose([x, ya, yb])
        fine = np.linspace(start, end, int(np.ceil(chords)) + 1)
        piece = [(energy, first * second) for energy, first, second in fine]
        points += piece[1:] if points[-1:] == piece[:1] else piece
    return Curve(*np.array(points).T)


def integral(curve: Curve, low: float, high: float) -> float:
    """The area under a curve from `low` to `high`."""
    knots = np.unique(np.clip(curve.x, low, high))
    return float(np.diff(knots) @ _ends(curve, knots).mean(axis=1))


def _pairs(values: np.ndarray) -> np.ndarray:
    return np.stack([values[:-1], values[1:]], axis=1)


def _ends(curve: Curve, knots: np.ndarray) -> np.ndarray:
    """The values just inside both ends of each interval of `knots`, which include the curve's."""
    ends = _pairs(knots)
    piece = np.searchsorted(curve.x, knots[:-1], "right")[:, None] - 1
    inside = (piece >= 0) & (piece < len(curve.x) - 1)
    piece = np.where(inside, piece, np.argmax(np.diff(curve.x)))
    share = (ends - curve.x[piece]) / (curve.x[piece + 1] - curve.x[piece])
    left, right = curve.y[piece], curve.y[piece + 1]
    return np.where(inside, np.where(share == 1, right, left + share * (right - left)), 0.0)
