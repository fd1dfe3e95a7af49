"""Curves traced from a figure, whose points a shaky hand has set slightly out of order."""

import numpy as np
from jaxtyping import Float

from ehijax.detectors.curve import HIGHEST_ENERGY

#: A step back is a slip of the hand if it is a few pixels of the axis, and small for its energy.
_OF_RANGE, _OF_ENERGY = 0.005, 0.05


def in_traced_order(
    x: Float[np.ndarray, " points"], y: Float[np.ndarray, " points"], *, jumps: bool = True
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]] | None:
    """The points with each small step back undone, or None if they were not traced in one sweep.

    Points that overtake each other move to their mean energy, which turns an edge that leans back
    into a jump, or without `jumps` into one point. They are sorted instead if that is smoother.

    >>> in_traced_order(np.array([1, 6.01, 5.99, 9]), np.array([0.1, 0.3, 0.7, 0.8]))[0]
    array([1., 6., 6., 9.])
    """
    if len(x) and x[0] > x[-1]:
        x, y = x[::-1], y[::-1]
    back = np.maximum.accumulate(x) - x
    if not back.any():
        return None
    span = x.max(initial=x.min(), where=x < HIGHEST_ENERGY) - x.min()
    if np.any(back > np.minimum(_OF_RANGE * span, _OF_ENERGY * x)):
        return None
    x, y = x.copy(), y.copy()
    # A tangle ends where no earlier point lies beyond a later one.
    is_clear = np.maximum.accumulate(x)[:-1] <= np.minimum.accumulate(x[::-1])[::-1][1:]
    bounds = np.flatnonzero(np.r_[True, is_clear, True])
    for start, end in np.c_[bounds[:-1], bounds[1:]][np.diff(bounds) > 1]:
        order = start + np.argsort(x[start:end], kind="stable")
        before, after = y[max(start - 1, 0) : start], y[end : end + 1]
        if wiggle(np.r_[before, y[order], after]) < wiggle(np.r_[before, y[start:end], after]):
            x[start:end], y[start:end] = x[order], y[order]
        else:
            x[start:end] = x[start:end].mean()
            y[start:end] = y[start:end] if jumps else y[start:end].mean()
    return x, y


def wiggle(y: Float[np.ndarray, " points"]) -> float:
    """All the rises and falls added up, and rounded so that equal sums compare equal."""
    return float(f"{np.abs(np.diff(y)).sum():.10g}")
