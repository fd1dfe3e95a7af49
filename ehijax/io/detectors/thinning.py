"""Leaving out the points of a long curve that straight lines between the others reproduce."""

import numpy as np
from jaxtyping import Bool, Float

from ehijax.detectors.curve import Curve

#: How far a thinned curve may stray from each point, relative to the value there.
TOLERANCE = 1e-4
#: Values below this share of the largest are held to the same absolute error as it is.
_SMALL = 1e-4
#: Rounding excuses no more than this many tolerances: in 0, 0.5, 1 the steps are meant.
MOST_ROUNDING = 10
_SHORT = 200


def is_long(curve: Curve) -> bool:
    """Whether a curve has enough points to be thinned."""
    return len(curve.x) > _SHORT


def allowance(
    y: Float[np.ndarray, " points"], tolerance: float = TOLERANCE
) -> Float[np.ndarray, " points"]:
    """The absolute error that is allowed at each value of a curve."""
    return tolerance * np.maximum(y, _SMALL * y.max())


def thinned(
    curve: Curve, tolerance: float = TOLERANCE, rounding: Float[np.ndarray, " points"] | float = 0.0
) -> Curve:
    """`curve` with fewer points, or as it is if it is short or too noisy to lose half of them.

    Jumps, the ends of stretches of zeros, and the last piece, which a mean continues, are kept.
    `rounding` is the unit of each value's last digit: a staircase of that height is no feature.

    >>> x = np.linspace(0, 10, 10_001)
    >>> thinned(Curve(x, np.minimum(x, 5))).x.size < 20
    True
    """
    if not is_long(curve) or not np.any(curve.y):
        return curve
    x, y = np.asarray(curve.x), np.asarray(curve.y)
    allowed = allowance(y, tolerance)
    allowed = np.clip(rounding, allowed, MOST_ROUNDING * allowed)
    is_corner = ((np.diff(x) == 0) & (np.diff(y) != 0)) | np.diff(y == 0)
    keep = np.append(is_corner, True) | np.append(True, is_corner)
    keep[-2] = True
    while (splits := _splits(x, y, allowed, keep)).size:
        keep[splits] = True
    return Curve(x[keep], y[keep]) if keep.mean() <= 0.5 else curve


def last_digit(y: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """The unit of each value's last digit, if all have few decimals or few significant figures."""
    unit = np.zeros_like(y)
    leading = 10 ** np.floor(np.log10(np.clip(y, 1e-200, None)))
    for first in (leading.max(), leading):
        for digits in range(8):
            step = first / 10**digits
            if np.abs(y / step - np.round(y / step)).max() < 1e-5:
                unit = np.maximum(unit, step * (1 + 1e-6))
                break
    return unit


def _splits(
    x: np.ndarray, y: np.ndarray, allowed: np.ndarray, keep: Bool[np.ndarray, " points"]
) -> np.ndarray:
    """One more point to keep for each chord that strays too far (Douglas and Peucker).

    It is the worst point of the chord's middle half, so that the rounds number only log(points).
    """
    kept, index = np.flatnonzero(keep), np.arange(len(x))
    chord = np.minimum(np.cumsum(keep), len(kept) - 1) - 1
    left, right = kept[chord], kept[chord + 1]
    width = x[right] - x[left]
    line = y[left] + (y[right] - y[left]) * (x - x[left]) / np.where(width > 0, width, 1.0)
    error = np.where(keep, 0.0, np.abs(line - y) / allowed)
    strays = np.maximum.reduceat(error, kept[:-1]) > 1
    is_middle = ~keep & (4 * np.minimum(index - left, right - index) >= right - left)
    score = np.where(is_middle, error, -1.0)
    worst = np.flatnonzero(strays[chord] & (score == np.maximum.reduceat(score, kept[:-1])[chord]))
    return worst[np.unique(chord[worst], return_index=True)[1]]
