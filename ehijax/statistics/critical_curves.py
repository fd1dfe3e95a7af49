"""Yellin's methods as curves: the most signal that an interval may hold, against the total signal.

An interval with n events in it that expects more than its curve allows excludes the signal.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ehijax.statistics.maximum_gap import share_limit
from ehijax.statistics.optimum_interval import table_for

#: Between so many points, a chord is within about 1e-6 of the curve.
_POINTS = 2048


class Curves(NamedTuple):
    width: Int[np.ndarray, " orders"]  #: n + 1: how many gaps the interval spans
    total: Float[np.ndarray, " points"]  #: from zero to a signal that is always excluded
    curve: Float[np.ndarray, "orders points"]
    hull: Float[np.ndarray, "orders points"]  #: the least concave function nowhere below each


@functools.lru_cache(maxsize=32)
def critical_curves(method: str, cl: float, events: int) -> Curves:
    """The curves of "maximum-gap" or "optimum-interval" for data with so many `events`."""
    # The widest gap holds at least an even share of the signal.
    share = np.geomspace(1.0, 1 / (events + 2), _POINTS)
    total = share_limit(share, cl)
    width, curve = np.ones(1, int), (share * total)[None]
    if method == "optimum-interval":
        table = table_for(cl, events)
        longer = np.geomspace(total[0], table.mu[-1], _POINTS)
        curves = longer * np.array([np.interp(longer, table.mu, row) for row in table.shares])
        # Until one event in all would exclude the signal, only empty intervals count, exactly.
        exact = (1 + longer) * np.exp(-longer) >= 1 - cl
        curves[:, exact] = longer[exact]
        curves[0, exact] = np.interp(longer[exact], total, curve[0])
        width, total, curve = table.orders + 1, longer, np.minimum(curves, longer)
    # Below the first total nothing is excluded. A tangent says so, and keeps the curve concave.
    slope = np.minimum((curve[:, 1] - curve[:, 0]) / (total[1] - total[0]), 1.0)
    curve = np.column_stack([curve[:, 0] - slope * total[0], curve])
    total = np.append(0.0, total)
    return Curves(width, total, curve, np.array([_hull(total, row) for row in curve]))


def _hull(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The least concave function that is nowhere below `y`."""
    corners = np.arange(len(x))
    while (dents := np.diff(np.diff(y[corners]) / np.diff(x[corners])) > 0).any():
        corners = corners[~np.pad(dents, 1)]
    return np.interp(x, x[corners], y[corners])
