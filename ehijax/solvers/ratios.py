"""The range of a ratio of two linear quantities, x·w / y·w with y ≥ 0, within a given ΔL.

The ratio is f where (x − f y)·w = 0, which is a pin. ΔL is not convex in f, but the values within
a level form an interval, as the weights that are within it form a convex set. So bisection finds
its ends.
"""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, tracing
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import constant
from ehijax.solvers.problem import Problem
from ehijax.solvers.slots import Solution
from ehijax.solvers.sweeps import Minima, pinned_minima

_HALVINGS = 16
#: Stands for zero, which no pin may be: as a share of y·w at the best fit, or else in units of y.
_ZERO = 1e-12
#: At the ratio of the most extreme column, no other could balance it. The search stops this short.
_INSIDE = 1e-9


class Ratios(NamedTuple):
    """The lower and the upper end of each range."""

    edge: Float[Values, "2 levels ratios"]
    gap: Float[Values, "2 levels ratios"]
    error: Float[Values, "2 levels ratios"]  #: the table's, in L


def ratio_edges(
    problem: Problem,
    best: Solution,
    lowest: Scalar,
    x: Float[Values, "ratios columns"],
    y: Float[Values, "ratios columns"],
    levels: Float[Values, " levels"],
) -> Ratios:
    """The ends of each ratio. If y·w may vanish, they are those of the most extreme columns.

    Where y is zero in every column, both ends are zero.
    """
    xp = namespace(problem, best, lowest, x, y, levels)
    top, bottom = constant((xp.asarray(x), xp.asarray(y)))
    each = safe_divide(top, bottom)
    ends = xp.stack([xp.where(bottom > 0, s * each, -np.inf).max(axis=1) * s for s in (-1, 1)])
    varies = ends[1] > ends[0]
    ends = xp.where(xp.isfinite(ends), ends, 0.0)
    above, below = (z[:, best.column[:, 0]] @ best.weight[:, 0] for z in (top, bottom))
    centre = xp.where(below > 0, safe_divide(above, below), ends.mean(axis=0))
    shape, unit = (2, len(levels), len(x)), xp.where(below > 0, below, 1.0)[:, None]

    def minima(f: Values, problem: Problem, x: Values, y: Values) -> Minima:
        pins = xp.where(varies[:, None], x - f[..., None] * y, problem.columns.cost) / unit
        found = pinned_minima(problem, best, pins.reshape(-1, pins.shape[-1]), np.full(1, _ZERO))
        return Minima(*(xp.reshape(z, f.shape) for z in found))

    def halve(_: int, bracket: Values) -> Values:
        middle = bracket.mean(axis=0)
        rise = minima(middle, constant(problem), top, bottom).value - constant(lowest)
        within = rise <= constant(levels)[:, None]
        return xp.where(xp.stack([within, ~within]), middle, bracket)

    ends += _INSIDE * (ends[::-1] - ends)
    inner = xp.broadcast_to(xp.clip(centre, *ends), shape)
    bracket = xp.stack([inner, xp.broadcast_to(ends[:, None], shape)])
    if tracing():
        bracket = lax.fori_loop(0, _HALVINGS, halve, bracket)
    else:
        for step in range(_HALVINGS):
            bracket = halve(step, bracket)

    # A straight line across the last bracket carries the derivative.
    value, gap, error = minima(bracket, problem, x, y)
    (near, far), closed = value - lowest - levels[:, None], value[1] - lowest > levels[:, None]
    share = xp.where(closed & varies, safe_divide(-near, far - near), 1.0)
    share += constant(xp.clip(share, 0.0, 1.0) - share)
    gap, error = (xp.where(varies & closed, xp.max(z, axis=0), 0.0) for z in (gap, error))
    return Ratios(bracket[0] + share * (bracket[1] - bracket[0]), gap, error)
