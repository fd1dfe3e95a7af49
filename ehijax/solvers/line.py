"""The problem with a single signal column, as for a given halo: all that is free is its weight.

With the backgrounds profiled out, L is convex in that weight. So its minimum and the two weights at
which it has risen by a given ΔL are each one root, exact to rounding, and need no certificate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import first_order, safe_divide
from ehijax.core.pytree import constant, is_traced
from ehijax.core.roots import root
from ehijax.core.sizes import padded, size_class
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import UNMONITORED, Monitor
from ehijax.solvers.active_set import Solution
from ehijax.solvers.batches import Minima, TableOptimum
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.edges import NO_EVENTS, Edges
from ehijax.solvers.ensemble import Draws, SetEdges
from ehijax.solvers.nuisance import best_weights, profiled
from ehijax.solvers.pins import PinKind
from ehijax.solvers.problem import Columns, Problem, Rows

#: Costs of the signal, which are about its events, among which the upper edge is bracketed.
_TRIAL_COSTS = 16.0 ** np.arange(-1, 15)
#: Where a free background can stand in for the signal L is flat. This slope picks the least signal.
_TILT = 1e-9


class Line(NamedTuple):
    """Weights of the signal, and L at two of them."""

    lower: Float[Values, "*lanes"]  #: 0 if no signal is within the level
    best: Float[Values, "*lanes"]
    upper: Float[Values, "*lanes"]  #: inf if the column is empty
    lowest: Float[Values, "*lanes"]  #: L at `best`; inf if no weight can explain the data
    null: Float[Values, "*lanes"]  #: L without the signal

    def edges(self, level: Values, upper: Values, cost: Scalar) -> tuple[Values, Values, Values]:
        """The `upper` or lower edges, a positive weight at each, and about |dL/dweight| there."""
        xp = namespace(self, level, cost)
        edge = xp.where(upper, self.upper, self.lower)
        found, best, level, cost = constant((edge, self.best, level, cost))
        is_closed = (found > 0) & (found < np.inf)
        value = xp.where(is_closed, found, safe_divide(NO_EVENTS, cost))
        # ΔL is about a parabola in the weight, or for a few events linear in its logarithm.
        slope = 2 * xp.maximum(safe_divide(level, abs(value - best)), safe_divide(1.0, value))
        return edge, value, is_closed * slope


class AlongLine(NamedTuple):
    """The `Solver` for such a problem. Every pin holds the weight of the `signal`.

    Attributes:
        columns: those of the `background`, and then the `signal`.
        line: the solution at the `level`, which the same solve gives with the minimum.
    """

    columns: ColumnSet
    background: Problem
    signal: Columns
    level: Scalar
    line: Line

    @property
    def best(self) -> TableOptimum:
        lowest: Any = self.line.lowest
        return TableOptimum(self._solution(self.line.best[None]), lowest, 0.0, 0.0)

    def edges(
        self,
        lowest: Scalar,
        pins: PinKind,
        level: Float[Values, " pins"],
        upper: Bool[Values, " pins"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Edges:
        lines = list(map(self._line_at, level))
        xp, zeros = namespace(lines, level), np.zeros(len(lines))
        line = Line(*(xp.stack(x) for x in zip(*lines, strict=True)))
        edge, value, slope = line.edges(level, upper, self.signal.cost[0])
        with np.errstate(invalid="ignore"):
            rise = xp.where(slope > 0, level, xp.where(upper, 0.0, line.null - line.lowest))
        found: Any = first_order(edge), constant(rise), zeros, zeros, zeros, slope
        return Edges._make((*found, self._solution(value), value))

    def minima(
        self,
        pins: PinKind,
        values: Float[Values, " values"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Minima:
        found = to_host([backgrounds_at(self.background, self.signal, x)[1] for x in values])
        zeros = np.zeros((len(pins), len(values)))
        return Minima(zeros + namespace(found).stack(found)[None], zeros, zeros)

    def _line_at(self, level: Scalar) -> Line:
        if not is_traced(level, self.level) and level == self.level:
            return self.line
        return to_host(line_of(self.background, self.signal, level))

    def _solution(self, weight: Any) -> Solution:
        """With the lanes first, and without the backgrounds, which few callers need."""
        column = np.full((len(weight), 1), len(self.background.columns.cost))
        return Solution(column, weight[:, None])


def set_edges(
    background: Problem, signal: Columns, draws: Draws, level: Values, upper: Values
) -> SetEdges:
    """As `ensemble.edges`, for the weight of the `signal`."""
    width = size_class(draws.row.shape[1])
    row, events, offset, quadratic = (padded(x, width, axis=1) for x in draws)
    rows = Rows(events, offset, None if background.rows.quadratic is None else quadratic)
    batch = Batch(1024 * width, 32, at_most=256)
    line = run_blocks(_lines, (background, signal), (row, rows, level), batch)
    edge, _, slope = line.edges(level, upper, signal.cost[0])
    return SetEdges(edge, slope, *np.zeros((2, len(edge))))


@program
def line_of(background: Problem, signal: Columns, level: Scalar) -> Line:
    """The best weight of the `signal`, and those within `level` of its L."""
    seen = signal.cost[0] > 0
    unit = safe_divide(1.0, lax.stop_gradient(signal.cost[0]))

    def value(cost: Array) -> Array:
        return profiled(background, signal, unit * cost[None])

    def slope(cost: Array) -> Array:
        return jax.jvp(value, (cost,), (jnp.ones_like(cost),))[1] + _TILT

    # L is convex, so once it rises by the level between two trials, the upper edge is bracketed.
    trials = lax.stop_gradient(jax.vmap(value)(jnp.asarray(_TRIAL_COSTS)))
    zero, top = jnp.zeros(()), jnp.asarray(_TRIAL_COSTS)[jnp.argmax(jnp.diff(trials) > level) + 1]
    best = root(lambda cost: jnp.minimum(cost, slope(cost)), zero, top)
    best = jnp.where(best > 1e-15 * top, best, 0.0)
    # By the envelope theorem, the derivative of the best weight does not enter that of L.
    lowest, null = value(lax.stop_gradient(best)), value(zero)
    upper = root(lambda cost: value(cost) - lowest - level, best, top)
    closed = null - lowest > level
    lower = root(lambda cost: jnp.where(closed, lowest + level - value(cost), cost), zero, best)
    lower, upper = jnp.where(closed, unit * lower, 0.0), jnp.where(seen, unit * upper, jnp.inf)
    return Line(lower, unit * best, upper, lowest, null)


@program
def backgrounds_at(
    background: Problem, signal: Columns, weight: Scalar
) -> tuple[Float[Array, " nuisances"], Float[Array, ""]]:
    """The best normalisations of the `background` with this `weight` on the `signal`, and L."""
    given = background, signal, jnp.reshape(weight, 1)
    return best_weights(*given), profiled(*given)


@program
def _lines(shared: tuple[Problem, Columns], block: tuple[Array, Rows, Array]) -> Line:
    background, signal = jax.tree.map(jnp.asarray, shared)

    def one(row: Array, rows: Rows, level: Array) -> Line:
        own, seen = (x._replace(response=x.response[:, row]) for x in (background.columns, signal))
        return line_of(background._replace(rows=rows, columns=own), seen, level)

    return jax.vmap(one)(*block)
