"""The range of a ratio of two linear quantities, x·w / y·w with y ≥ 0, within a given ΔL.

The ratio is f where (x − f y)·w = 0, which is a pin. ΔL is not convex in f, but the values within
a level form an interval, as the weights that are within it form a convex set. So bisection finds
its ends, as in quasiconvex optimisation (Boyd and Vandenberghe, Convex Optimization, section 4.2).
"""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, tracing
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import constant
from ehijax.solvers.batches import Minima, Solver
from ehijax.solvers.pins import ProductPin

_HALVINGS = 16
#: A pin's value must not be zero. This stands for it, in units of y·w at the best fit, or of y.
NO_AMOUNT = 1e-12
#: At the most extreme column's ratio, x − f y has only one sign. The search stays this far inside.
_INSIDE = 1e-9


class Ratios(NamedTuple):
    """One end of a range in each lane."""

    edge: Float[Values, " lanes"]
    gap: Float[Values, " lanes"]
    error: Float[Values, " lanes"]  #: the table's, in L
    slope: Float[Values, " lanes"]  #: |dL/df|; 0 where the end is that of the most extreme column


def ratio_edges(
    solver: Solver,
    x: Float[Values, "lanes columns"],
    y: Float[Values, "lanes columns"],
    highest: Float[Values, " lanes"],
    upper: Bool[Values, " lanes"],
) -> Ratios:
    """The `upper` or lower end of each ratio, at which L is `highest`.

    If y·w may vanish, that is the most extreme column's ratio. If y is all zero, it is zero.
    """
    xp = namespace(solver, x, y, highest)
    top, bottom = constant((xp.asarray(x), xp.asarray(y)))
    ends = constant(solver.columns).ratio_range(top, bottom)
    varies = ends[1] > ends[0]
    ends = xp.where(xp.isfinite(ends), ends, 0.0)
    index, weight = constant(solver.columns.on_table(solver.best.solution))
    above, below = (z[:, index[:, 0]] @ weight[:, 0] for z in (top, bottom))
    centre = xp.where(below > 0, safe_divide(above, below), ends.mean(axis=0))
    unit = xp.where(below > 0, below, 1.0)[:, None]

    def at(f: Values, solver: Solver, x: Values, y: Values) -> Minima:
        # A ratio that cannot vary needs no solve, and gets a pin that is quickly met.
        pins = ProductPin(xp.where(varies[:, None], x - f[:, None] * y, 1.0) / unit)
        return Minima(*(z[:, 0] for z in solver.minima(pins, np.full(1, NO_AMOUNT))))

    def halve(_: int, bracket: Values) -> Values:
        middle = bracket.mean(axis=0)
        within = at(middle, constant(solver), top, bottom).value <= constant(highest)
        return xp.where(xp.stack([within, ~within]), middle, bracket)

    ends += _INSIDE * (ends[::-1] - ends)
    bracket = xp.stack([xp.clip(centre, *ends), xp.where(upper, ends[1], ends[0])])
    if tracing():
        bracket = lax.fori_loop(0, _HALVINGS, halve, bracket)
    else:
        for step in range(_HALVINGS):
            bracket = halve(step, bracket)

    # A straight line across the last bracket carries the derivative.
    near, far = (at(f, solver, x, y) for f in bracket)
    closed = varies & (far.value > highest)
    width, rise = bracket[1] - bracket[0], far.value - near.value
    share = xp.where(closed, safe_divide(highest - near.value, rise), 1.0)
    share += constant(xp.clip(share, 0.0, 1.0) - share)
    gap, error = xp.maximum(near.gap, far.gap), xp.maximum(near.error, far.error)
    parts = gap, error, safe_divide(rise, abs(width))
    return Ratios(bracket[0] + share * width, *(constant(xp.where(closed, z, 0.0)) for z in parts))
