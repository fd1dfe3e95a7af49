"""The edges and the minima of a pin over the weights that some upper limits allow.

The search of `edges.py` alternates with the cutting planes of `cuts.py`. Every round leaves
constraints out, so its edge lies outside the true one. Scaling the last round's weights down until
every limit allows them gives a value inside. The gap covers the distance between the two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import first_order, safe_divide
from ehijax.runtime.blocks import each_of, run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import UNMONITORED, Monitor
from ehijax.solvers import lanes
from ehijax.solvers.active_set import Solution
from ehijax.solvers.batches import Minima, TableOptimum
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.cuts import Cuts, Limited, LimitedOptimum, Signals
from ehijax.solvers.edges import Edges, Reached, edges_at, outset, search
from ehijax.solvers.pins import Pin, PinKind

#: The tolerance in ln ΔL. It is tight, as the gap compares the edge's own weights with the level.
_CLOSE = 1e-6
#: ΔL has not reached its level if it is this far below.
_SLACK = 1e-4


class UnderLimits(NamedTuple):
    """The `Solver` for the weights that some limits allow. Each pin has cuts of its own.

    Attributes:
        sources: for each limit, a pytree that gives the signal of a column at any position.
    """

    limited: Limited
    settled: LimitedOptimum
    sources: tuple[Callable[[Values], Values], ...]

    @property
    def columns(self) -> ColumnSet:
        return self.limited.columns

    @property
    def best(self) -> TableOptimum:
        return TableOptimum(*self.settled[:4])

    def edges(
        self,
        lowest: Scalar,
        pins: PinKind,
        level: Float[Values, " pins"],
        upper: Bool[Values, " pins"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Edges:
        """Each `level` must be above the best that the limits allow.

        Where the limits stop the value before ΔL does, `gap` and `error` are shares of the edge.
        """
        shared, items = (self.limited, self.settled, lowest), (*self._signalled(pins), level, upper)
        return run_blocks(_limited_edges, shared, items, self._batch, monitor=monitor, label=label)

    def minima(
        self,
        pins: PinKind,
        values: Float[Values, " values"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Minima:
        shape, shared = (len(pins), len(values)), (self.limited, self.settled)
        which, place = np.indices(shape).reshape(2, -1)
        items = *self._signalled(pins.take(which)), namespace(values).asarray(values)[place]
        found = run_blocks(
            _limited_minima, shared, items, self._batch, monitor=monitor, label=label
        )
        return jax.tree.map(lambda x: x.reshape(shape), found)

    def _signalled(self, pins: PinKind) -> tuple[PinKind, Signals]:
        """The `pins`, and the signals of any column that they bring."""
        own = pins.own
        return to_host(pins), () if own is None else tuple(x(own.position) for x in self.sources)

    @property
    def _batch(self) -> Batch:
        """One at a time on a CPU, where none should wait for the rounds of another."""
        columns, rows = self.columns.problem.columns.response.shape
        cuts, intervals = self.settled.cuts.coefficients.shape
        return Batch(32 * columns * (rows + cuts + intervals), 1, at_most=4096)


def _in_own_lane(solve: Callable[[Any, Any], Any], shared: Any, block: Any) -> Any:
    def one(item: Any) -> Any:
        return jax.tree.map(lambda x: x[0], solve(shared, jax.tree.map(lambda x: x[None], item)))

    return each_of(one, block)


@program
def _limited_edges(shared: Any, block: tuple[PinKind, Signals, Array, Array]) -> Edges:
    return _in_own_lane(_edge, shared, block)


@program
def _limited_minima(shared: Any, block: tuple[PinKind, Signals, Array]) -> Minima:
    return _in_own_lane(_minimum, shared, block)


def _with_own(limited: Limited, own: Signals) -> Limited:
    """`limited`, with the signals of the pin's `own` column for both of its indices."""
    if not own:
        return limited
    both = (jnp.concatenate([x, y, y]) for x, y in zip(limited.signals, own, strict=True))
    return limited._replace(signals=tuple(both))


def _edge(shared: tuple[Limited, LimitedOptimum, Array], lane: Any) -> Edges:
    (limited, best, lowest), (kind, signals, level, upper) = shared, lane
    limited = _with_own(limited, signals)
    best, fixed, fixed_kind = lax.stop_gradient((best, limited, kind))

    def relaxed(limited: Limited, kind: PinKind, cuts: Cuts) -> tuple[ColumnSet, Pin]:
        columns = limited.relaxed(cuts)
        return columns, columns.pin(limited.relaxed_pin(kind, cuts))

    columns, pin = relaxed(fixed, fixed_kind, best.cuts)
    start, origin = columns.fill(pin, best.relaxed), best.value - best.gap
    further = lax.stop_gradient(jnp.maximum(lowest + level - origin, _CLOSE))

    def solve(cuts: Cuts, last: Reached) -> tuple[Solution, Array, Reached]:
        columns, pin = relaxed(fixed, fixed_kind, cuts)
        reached = search(columns, pin, start.pinned, origin, further, upper, last, _CLOSE)
        searched = reached.state.solves > 0
        return (
            lanes.choose(searched, reached.solution, best.relaxed),
            reached.state.found[0],
            reached,
        )

    cuts, reached, last = fixed.settle(best.cuts, solve, outset(pin, start, further, upper))
    reached = reached._replace(gap=reached.gap + last.overreach)
    found = edges_at(*relaxed(limited, kind, cuts), start, reached, lowest, level, upper)

    inside = fixed.columns.fill(fixed.columns.pin(fixed_kind), fixed.allowed(found.solution)[0])
    excess = inside.objective(fixed.columns.problem) - origin - further
    # Scaling the weights down moves the value towards zero, so it shortens only the farther edge.
    outward = (upper == (found.value > 0)) & (found.slope > 0)
    short = jnp.where(outward, 1 - inside.pinned / found.value, 0.0)
    # Where the limits stop the value, L rises by twice the multipliers for each e-fold of it.
    stopped = outward & (excess < -_SLACK)
    gap = found.gap / jnp.where(stopped, jnp.maximum(2 * cuts.multiplier.sum(), 1.0), 1.0)
    # There the value lies beyond the limits by the mean of the loads, which this takes back.
    beyond = safe_divide(2 * last.penalty, found.slope * jnp.abs(found.value))
    beyond = lax.stop_gradient(jnp.where(stopped, jnp.clip(beyond, 0.0, short), 0.0))
    found = found._replace(
        edge=first_order(found.edge * (1 - beyond)),
        rise=jnp.maximum(found.rise, lax.stop_gradient(jnp.minimum(origin - lowest, level))),
        gap=jnp.maximum(gap, jnp.maximum(excess, short)),
        error=jnp.where(stopped, found.edge_error, found.error),
        slope=jnp.where(stopped, 1 / jnp.abs(found.value), found.slope),
    )
    return jax.tree.map(jnp.transpose, found)


def _minimum(shared: tuple[Limited, LimitedOptimum], lane: Any) -> Minima:
    (limited, best), (kind, signals, value) = shared, lane
    limited = _with_own(limited, signals)
    best, fixed, fixed_kind = lax.stop_gradient((best, limited, kind))
    cuts, (solution, gap) = fixed.minimise(best.cuts, best.relaxed, _CLOSE, (kind, value))
    columns = limited.relaxed(cuts)
    pin = columns.pin(limited.relaxed_pin(kind, cuts), value)
    refined = columns.refine(pin, found := columns.fill(pin, solution), _CLOSE)
    inside = fixed.columns.fill(fixed.columns.pin(fixed_kind), fixed.allowed(solution)[0])
    rise = inside.objective(fixed.columns.problem) - found.objective(columns.problem)
    # Scaling the weights down lowers the value too, and with it L wherever that is rising.
    rise += refined.slope * (value - inside.pinned)
    gap += jnp.maximum(lax.stop_gradient(rise), 0.0)
    is_forbidden = fixed.forbids(cuts)
    return Minima(
        jnp.where(is_forbidden, jnp.inf, first_order(refined.value)),
        *(jnp.where(is_forbidden, 0.0, x) for x in (gap, refined.error)),
    )
