"""The stretches of a map's axis that are within a level, with their ends between its points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

#: The grid resolves a stretch if it has so many points within it, and two ways to interpolate its
#: ends agree to this share of its length.
_FEWEST, _AGREEMENT = 3, 0.1


class Stretch(NamedTuple):
    """One interval of a parameter. An end that `is_open` is the axis's, and may lie beyond."""

    low: float
    high: float
    is_open: tuple[bool, bool]
    is_resolved: bool

    def text(self) -> str:
        """Such as "41.2 to 63.5", or "<=10 to 25"."""
        below, above = self.is_open
        return f"{'<=' * below}{self.low:.4g} to {'>=' * above}{self.high:.4g}"


def stretches(
    axis: Float[np.ndarray, " points"], share: Float[np.ndarray, " points"]
) -> list[Stretch]:
    """Where ΔL is at most its level, given their ratio: its `share` at each point of the `axis`.

    Round a minimum ΔL is a parabola, so its root is interpolated.
    """
    axis, first = np.unique(axis, return_index=True)
    share, log = share[first], is_geometric(axis)
    x = np.log(axis) if log else axis

    def end(inside: int, outside: int, power: float) -> float:
        if not 0 <= outside < len(x):
            return x[inside]
        a, b = share[[inside, outside]] ** power
        return x[inside] + (x[outside] - x[inside]) * ((1 - a) / (b - a) if b < np.inf else 0.5)

    found = []
    for start, stop in np.flatnonzero(np.diff(share <= 1, prepend=False, append=False)).reshape(
        -1, 2
    ):
        ends, others = (
            np.array([end(start, start - 1, power), end(stop - 1, stop, power)])
            for power in (0.5, 1.0)
        )
        is_resolved = stop - start >= min(_FEWEST, len(x))
        is_resolved &= np.abs(ends - others).max() <= _AGREEMENT * np.ptp(ends)
        low, high = (np.exp(ends) if log else ends).tolist()
        found.append(
            Stretch(low, high, (bool(start == 0), bool(stop == len(x))), bool(is_resolved))
        )
    return found


def is_geometric(axis: Float[np.ndarray, " points"]) -> bool:
    """Whether the values are spaced more evenly in their logarithm."""
    if len(axis) < 3 or axis.min() <= 0:
        return False
    middle, low, high = np.median(axis), axis.min(), axis.max()
    return bool(abs(middle - np.sqrt(low * high)) < abs(middle - (low + high) / 2))
