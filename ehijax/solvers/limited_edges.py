"""The edges of a pin over the weights that some upper limits allow.

The cuts of `ceilings` are renewed round the search of `edges`. Every round leaves constraints out,
so its edge lies outside the true one. Scaling the last round's weights down until every limit
allows them gives a value inside. The gap covers the distance between the two.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.numerics import first_order
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.solvers import lanes
from ehijax.solvers.ceilings import Limited, LimitedOptimum
from ehijax.solvers.edges import Edges, Reached, edges_at, outset, search
from ehijax.solvers.pin import pin_on
from ehijax.solvers.problem import Problem
from ehijax.solvers.slots import Solution, fill

#: In ln ΔL. The weights at the edge are tested against the level, so they must come close to it.
_CLOSE = 1e-6
#: ΔL has not reached its level if it is this far below.
_SLACK = 1e-4


def limited_edges(
    limited: Limited,
    best: LimitedOptimum,
    lowest: Scalar,
    coefficients: Float[Values, "pins columns"],
    level: Float[Values, "*levels pins"],
    upper: Bool[Values, "*levels pins"],
) -> Edges:
    """`pinned_edges` for `coefficients` that are nowhere negative, under the limits.

    Each `level` is measured from `lowest`, and must be above the `best` that the limits allow.
    Where the limits stop the value before ΔL does, `gap` and `error` are shares of the edge.
    """
    shape = np.broadcast_shapes(np.shape(level), np.shape(upper))
    which = np.broadcast_to(np.arange(shape[-1]), shape).ravel()
    level, upper = ((x * np.ones(shape, bool)).ravel() for x in (level, upper))
    # Each edge has cuts of its own, so it is a block of one lane.
    found = run_blocks(
        _edge, (limited, best, lowest), (coefficients[which], level, upper), Batch.of(1)
    )
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), found)


@program
def _edge(shared: tuple[Limited, LimitedOptimum, Array], lane: tuple[Array, Array, Array]) -> Edges:
    (limited, best, lowest), (coefficients, level, upper) = shared, lane
    best, held = lax.stop_gradient((best, limited))
    first = held.relaxed(best.cuts)
    pin = pin_on(first, coefficients)
    start = lax.stop_gradient(fill(first, pin, best.relaxed))
    origin = best.value - best.gap
    further = lax.stop_gradient(jnp.maximum(lowest + level - origin, _CLOSE))

    def solve(problem: Problem, last: Reached) -> tuple[Solution, Reached]:
        reached = search(problem, pin, start.pinned, origin, further, upper, last, _CLOSE)
        searched = reached.state.solves > 0
        return lanes.choose(searched, reached.solution, best.relaxed), reached

    cuts, reached, _ = held.settle(best.cuts, solve, outset(pin, start, further, upper))
    found = edges_at(limited.relaxed(cuts), pin, start, reached, lowest, level, upper)

    inside = lax.stop_gradient(fill(held.problem, pin, held.allowed(found.solution)[0]))
    excess = lax.stop_gradient(inside.objective(held.problem) - origin - further)
    short = jnp.where(upper & (found.value > 0), 1 - inside.pinned / found.value, 0.0)
    # Where the limits stop the value, L rises by twice the multipliers for each e-fold of it.
    stopped = upper & (excess < -_SLACK)
    gap = found.gap / jnp.where(stopped, jnp.maximum(2 * cuts.multiplier.sum(), 1.0), 1.0)
    gap = jnp.maximum(gap, jnp.maximum(excess, short))
    error = jnp.where(stopped, found.drift, found.error)
    found = found._replace(edge=first_order(found.edge), gap=gap, error=error)
    return jax.tree.map(jnp.transpose, found)
