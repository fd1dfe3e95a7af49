"""The edges and the minima of a pin over the weights that some upper limits allow.

The search of `edges.py` alternates with the cutting planes of `constraints.py`. Every round leaves
constraints out, so its edge lies outside the true one. Scaling the last round's weights down until
every limit allows them gives a value inside. The gap covers the distance between the two.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.numerics import first_order
from ehijax.runtime.blocks import each_of, run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import UNMONITORED, Monitor
from ehijax.solvers import lanes
from ehijax.solvers.active_set import Solution, fill
from ehijax.solvers.constraints import Cuts, Limited, LimitedOptimum, Signals
from ehijax.solvers.edges import Edges, Reached, edges_at, outset, search
from ehijax.solvers.pin import Pin, Quantity, pin_on
from ehijax.solvers.problem import Columns, Problem
from ehijax.solvers.refinement import refine
from ehijax.solvers.sweeps import Minima

#: The tolerance in ln ΔL. It is tight, as the gap compares the edge's own weights with the level.
_CLOSE = 1e-6
#: ΔL has not reached its level if it is this far below.
_SLACK = 1e-4

#: The pin in each lane, and for a pin on steps the signals of its own column.
Pins = tuple[Quantity, Signals | None]


def limited_edges(
    limited: Limited,
    best: LimitedOptimum,
    lowest: Scalar,
    pins: Pins,
    level: Float[Values, " lanes"],
    upper: Bool[Values, " lanes"],
    monitor: Monitor = UNMONITORED,
    label: str = "",
) -> Edges:
    """`pinned_edges` under the limits. Each edge has cuts of its own, and so its own table.

    Each `level` is measured from `lowest`, and must be above the `best` that the limits allow.
    Where the limits stop the value before ΔL does, `gap` and `error` are shares of the edge.
    """
    shared, items = (limited, best, lowest), (pins, level, upper)
    return run_blocks(
        _limited_edges, shared, items, _batch(limited, best), monitor=monitor, label=label
    )


def limited_minima(
    limited: Limited,
    best: LimitedOptimum,
    coefficients: Float[Values, "lanes columns"],
    value: float,
) -> Minima:
    """The minimum with each pin at a `value` that stands for zero, which every limit allows."""
    return run_blocks(_limited_minima, (limited, best, value), coefficients, _batch(limited, best))


def _batch(limited: Limited, best: LimitedOptimum) -> Batch:
    """One at a time on a CPU, where none should wait for the rounds of another."""
    columns, rows = limited.problem.columns.response.shape
    cuts, intervals = best.cuts.coefficients.shape
    return Batch(32 * columns * (rows + cuts + intervals), 1, at_most=4096)


def _in_own_lane(solve: Callable[[Any, Any], Any], shared: Any, block: Any) -> Any:
    def one(item: Any) -> Any:
        return jax.tree.map(lambda x: x[0], solve(shared, jax.tree.map(lambda x: x[None], item)))

    return each_of(one, block)


@program
def _limited_edges(shared: Any, block: tuple[Pins, Array, Array]) -> Edges:
    return _in_own_lane(_edge, shared, block)


@program
def _limited_minima(shared: Any, block: Float[Array, "lanes columns"]) -> Minima:
    return _in_own_lane(_minimum, shared, block)


def _edge(shared: tuple[Limited, LimitedOptimum, Array], lane: tuple[Pins, Array, Array]) -> Edges:
    (limited, best, lowest), ((quantity, signals), level, upper) = shared, lane
    if isinstance(quantity, Columns):
        assert signals is not None
        limited = limited.with_jump(quantity, signals)
    best, fixed = lax.stop_gradient((best, limited))

    def relaxed(limited: Limited, cuts: Cuts) -> tuple[Problem, Pin]:
        problem = limited.relaxed(cuts)
        own = quantity if limited.jump is None else limited.relaxed_jump(cuts)
        return problem, pin_on(problem, own)

    problem, pin = lax.stop_gradient(relaxed(fixed, best.cuts))
    start, origin = fill(problem, pin, best.relaxed), best.value - best.gap
    further = lax.stop_gradient(jnp.maximum(lowest + level - origin, _CLOSE))

    def solve(cuts: Cuts, last: Reached) -> tuple[Solution, Reached]:
        reached = search(*relaxed(fixed, cuts), start.pinned, origin, further, upper, last, _CLOSE)
        searched = reached.state.solves > 0
        return lanes.choose(searched, reached.solution, best.relaxed), reached

    cuts, reached = fixed.settle(best.cuts, solve, outset(pin, start, further, upper))
    found = edges_at(*relaxed(limited, cuts), start, reached, lowest, level, upper)

    plain = lax.stop_gradient(pin_on(fixed.problem, quantity))
    inside = fill(fixed.problem, plain, fixed.allowed(found.solution)[0])
    excess = inside.objective(fixed.problem) - origin - further
    # Scaling the weights down moves the value towards zero, so it shortens only the farther edge.
    outward = (upper == (found.value > 0)) & (found.slope > 0)
    short = jnp.where(outward, 1 - inside.pinned / found.value, 0.0)
    # Where the limits stop the value, L rises by twice the multipliers for each e-fold of it.
    stopped = outward & (excess < -_SLACK)
    gap = found.gap / jnp.where(stopped, jnp.maximum(2 * cuts.multiplier.sum(), 1.0), 1.0)
    found = found._replace(
        edge=first_order(found.edge),
        rise=jnp.maximum(found.rise, lax.stop_gradient(jnp.minimum(origin - lowest, level))),
        gap=jnp.maximum(gap, jnp.maximum(excess, short)),
        error=jnp.where(stopped, found.edge_error, found.error),
        slope=jnp.where(stopped, 1 / jnp.abs(found.value), found.slope),
    )
    return jax.tree.map(jnp.transpose, found)


def _minimum(shared: tuple[Limited, LimitedOptimum, Array], coefficients: Array) -> Minima:
    limited, best, value = shared
    best, fixed = lax.stop_gradient((best, limited))
    cuts, (solution, gap) = fixed.minimise(best.cuts, best.relaxed, _CLOSE, (coefficients, value))
    problem = limited.relaxed(cuts)
    pin = pin_on(problem, coefficients, value)
    found = lax.stop_gradient(fill(problem, pin, solution))
    refined = refine(problem, pin, found, _CLOSE)
    allowed = fill(fixed.problem, None, fixed.allowed(solution)[0]).objective(fixed.problem)
    gap += jnp.maximum(allowed - lax.stop_gradient(found.objective(problem)), 0.0)
    return Minima(first_order(refined.value), gap, refined.error)
