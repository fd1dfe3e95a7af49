"""Tabulated functions of energy."""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.numerics import locate, safe_divide
from ehijax.core.pytree import Pytree, is_traced
from ehijax.errors import InputError

#: Stands for "no upper end" in windows and tables [keV]. No halo WIMP comes near it.
HIGHEST_ENERGY = 1e5

Samples = Float[Values, "*points"]


class Pieces(NamedTuple):
    """A curve cut into linear pieces, each of which lies within one of some intervals."""

    bounds: Float[Values, " pieces+1"]
    value: Float[Values, " pieces"]  #: at the middle
    slope: Float[Values, " pieces"]
    interval: Int[Values, " pieces"]

    def summed(
        self, parts: Float[Values, "pieces *rest"], intervals: int
    ) -> Float[Values, "intervals *rest"]:
        """`parts`, added up within each interval."""
        if intervals == 1:
            return parts.sum(axis=0, keepdims=True)
        xp = namespace(parts, self.interval)
        total = xp.zeros((intervals, *parts.shape[1:]))
        if xp is not np:
            return total.at[self.interval].add(parts)
        present, first = np.unique(self.interval, return_index=True)
        total[present] = np.add.reduceat(parts, first)
        return total


class Curve(Pytree):
    """A piecewise-linear function through (x, y). `x` never falls; a repeated `x` is a jump.

    >>> efficiency = ehi.load_detector("cdms-ii-si").elements[0].observed_efficiency
    >>> efficiency(np.array([5.0, 10.0]))
    array([0.   , 0.189])
    """

    x: Float[Values, " knots"]
    y: Float[Values, " knots"]

    def line(self, x: Samples | float) -> tuple[Samples, Samples]:
        """Value and slope at `x`, continuing the first and last pieces beyond the table."""
        xp = namespace(self, x)
        knots, values = xp.asarray(self.x), xp.asarray(self.y)
        piece = xp.clip(locate(knots, x) - 1, 0, len(knots) - 2)
        slope = safe_divide(xp.diff(values), xp.diff(knots))[piece]
        return values[piece] + slope * (x - knots[piece]), slope

    def covers(self, x: Samples | float) -> Bool[Values, "*points"]:
        """Whether `x` lies within the table."""
        return (x >= self.x[0]) & (x <= self.x[-1])

    def __call__(self, x: Samples | float) -> Samples:
        """The value at `x`: zero outside the table, and the right-hand value at a jump."""
        return namespace(self, x).where(self.covers(x), self.line(x)[0], 0.0)

    def inverse(self, y: Samples) -> Samples:
        """Where a strictly increasing curve, continued at both ends, takes the value `y`."""
        return Curve(self.y, self.x).line(y)[0]

    def support(self) -> tuple[Scalar, Scalar]:
        """The ends of the range outside which the curve is zero; reversed if it always is."""
        xp, alive = namespace(self), self.y[:-1] + self.y[1:] > 0
        return (
            xp.min(xp.where(alive, self.x[:-1], self.x[-1])),
            xp.max(xp.where(alive, self.x[1:], self.x[0])),
        )

    def pieces(self, edges: Float[Values, " intervals+1"]) -> Pieces:
        """The curve between `edges`, cut into linear pieces that straddle no edge."""
        xp = namespace(self, edges)
        if xp is np:
            inner = self.x[(self.x > edges[0]) & (self.x < edges[-1])]
        else:  # tied knots follow the edge whole, where `clip` would halve its derivative
            inner = xp.where(self.x > edges[0], self.x, edges[0])
            inner = xp.where(inner < edges[-1], inner, edges[-1])
        bounds = xp.sort(xp.concatenate([edges, inner]))
        middle = (bounds[:-1] + bounds[1:]) / 2
        value, slope = (xp.where(self.covers(middle), part, 0.0) for part in self.line(middle))
        return Pieces(bounds, value, slope, xp.clip(locate(edges, middle) - 1, 0, len(edges) - 2))

    def integral(self, edges: Float[Values, " intervals+1"]) -> Float[Values, " intervals"]:
        """The area under the curve between each two neighbouring `edges`."""
        pieces = self.pieces(edges)
        areas = pieces.value * (pieces.bounds[1:] - pieces.bounds[:-1])
        return pieces.summed(areas, len(edges) - 1)


def checked_curve(name: str, curve: Curve) -> Curve:
    """`curve`, refused unless its points are non-negative numbers in order."""
    x, y = checks.axis(f"the energies of {name}", curve.x), checks.axis(name, curve.y)
    require_length(name, y, len(x), "energies")
    if len(x) < 2 or (not is_traced(x) and np.any(np.diff(x) < 0)):
        raise InputError(f"{name} needs two or more points, sorted by energy")
    return Curve(x, y)


def require_length(name: str, column: Values | None, length: int, of: str) -> None:
    """Refuse a `column` that does not have one entry for each of `length` things."""
    if column is not None and len(column) != length:
        raise InputError(f"{name} has {len(column)} entries for {length} {of}; give one for each")


def cover(
    low: Float[Values, " intervals"],
    high: Float[Values, " intervals"],
    density: Float[Values, " intervals"],
) -> Curve:
    """The cumulative measure of a union of intervals.

    Where intervals overlap, only the `density` of the one that starts first counts.
    """
    xp = namespace(low, high, density)
    order = xp.argsort(low, stable=True)
    low, high, density = (xp.asarray(x)[order] for x in (low, high, density))
    reached = np.maximum.accumulate(high) if xp is np else lax.associative_scan(xp.maximum, high)
    low = xp.maximum(low, xp.concatenate([low[:1], reached[:-1]]))
    total = xp.cumsum(density * (reached - low))
    before = xp.concatenate([np.zeros(1), total[:-1]])
    return Curve(
        xp.stack([low, reached], axis=1).ravel(), xp.stack([before, total], axis=1).ravel()
    )
