"""The table as a smooth function of position: in each cell, the polynomial through six nodes.

A *run* is a stretch of nodes without a kink, and no polynomial reaches beyond its own. In the
resolution's tail the columns grow too steeply for a polynomial, so their exponential growth is
divided out first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide
from ehijax.solvers import lanes
from ehijax.solvers.places import is_regular
from ehijax.solvers.problem import Columns, Problem

_NODES, _FEWEST = 6, 4
#: A cell across which the cost grows by more than this factor is taken for a kink too.
_STEEPEST = 20.0


def smooth_runs(table: Columns) -> Int[Values, "2 columns"]:
    """The first and the last node of each node's run. One in no run is its own first and last."""
    xp, cost = namespace(table), table.cost
    spacing = xp.diff(table.position)
    beside = xp.maximum(xp.append(spacing[1:], 0.0), xp.append(0.0, spacing[:-1]))
    smooth = is_regular(spacing, beside, table.position[:-1])
    run = xp.append(0, xp.cumsum(~(smooth & (cost[1:] < _STEEPEST * cost[:-1]))))
    ends = xp.stack([xp.searchsorted(run, run), xp.searchsorted(run, run, side="right") - 1])
    return xp.where(ends[1:] - ends[:1] + 1 < _FEWEST, np.arange(len(cost))[None], ends).astype(int)


class Spline(NamedTuple):
    """The polynomials at some places. Distances are in units of each one's `spacing`."""

    node: Int[Array, "nodes n lanes"]
    distance: Float[Array, "nodes n lanes"]  #: from the place to each node; NaN if it is not used
    growth: Float[Array, "n lanes"]  #: of ln(cost)
    spacing: Float[Array, "n lanes"]
    run: Int[Array, "2 n lanes"]

    @classmethod
    def at(
        cls, table: Columns, runs: Values, place: Float[Array, "n lanes"], lean: int = 0
    ) -> "Spline":
        """Those of a `table` with these `smooth_runs`. They may `lean` to nodes further on."""
        position, cost = map(jnp.asarray, table[:2])
        below = jnp.minimum(place.astype(int), len(cost) - 1)
        first, last = run = jnp.asarray(runs)[:, below]
        cell = jnp.clip(below, first, jnp.maximum(last - 1, first))
        end = jnp.minimum(cell + 1, last)
        start = jnp.clip(
            cell + 1 + lean - _NODES // 2, first, jnp.maximum(last + 1 - _NODES, first)
        )
        node = start[None] + np.arange(_NODES)[:, None, None]
        used, node = node <= last[None], jnp.minimum(node, last[None])
        spacing = position[end] - position[cell]
        distance = safe_divide(position[node] - position[cell][None], spacing[None])
        distance -= jnp.where(end > cell, place - cell, 0.0)[None]
        growth = jnp.log(jnp.where(end > cell, cost[end] / cost[cell], 1.0))
        return cls(
            node, jnp.where(used, distance, jnp.nan), lax.stop_gradient(growth), spacing, run
        )

    def weights(self) -> tuple[Array, Array, Array]:
        """Lagrange's weight of each node, and its first two derivatives along the place."""
        used = ~jnp.isnan(self.distance)
        x, g = jnp.where(used, self.distance, 0.0), self.growth[None]
        value, order = used * jnp.exp(-g * x), np.arange(_NODES)

        def multiply(product: tuple[Array, Array, Array], root: Any) -> Any:
            (value, slope, bend), (k, at, is_used) = product, root
            counts = used & is_used[None] & (order != k)[:, None, None]
            rate = counts / jnp.where(counts, x - at[None], 1.0)
            factor = jnp.where(counts, -at[None] * rate, 1.0)
            return (
                value * factor,
                slope * factor + value * rate,
                bend * factor + 2 * slope * rate,
            ), None

        return lax.scan(multiply, (value, g * value, g * g * value), (order, x, used))[0]

    def coarser(self) -> "Spline":
        """These polynomials without their farthest node."""
        far = jnp.nan_to_num(jnp.abs(self.distance))
        dropped = lanes.lowest(-far) & (far > 0)
        return self._replace(distance=jnp.where(dropped, jnp.nan, self.distance))

    def of_each(self, weight: Array, values: Float[Values, "columns #lanes"]) -> Array:
        """The `values` at the nodes, summed with one of the `weights`."""
        lane = lax.broadcasted_iota(int, self.node.shape, 2) % values.shape[1]
        return lanes.total(weight * jnp.asarray(values)[self.node, lane])

    def columns(self, weight: Array, table: Columns) -> tuple[Array, Float[Array, "n rows lanes"]]:
        """The same for the cost and the response."""
        response = jnp.asarray(table.response).at[self.node].get(mode="promise_in_bounds")
        response = lanes.total(weight[..., None] * response).swapaxes(1, 2)
        return self.of_each(weight, table.cost[:, None]), response

    def values(self, weight: Array, problem: Problem) -> tuple[Array, Float[Array, "n rows lanes"]]:
        """The `columns` themselves. Where a response sets in, a polynomial may dip below zero."""
        cost, response = self.columns(weight, problem.columns)
        counted = problem.rows.in_lanes().events > 0
        return cost, jnp.where(counted[None] & (response < 0), 0.0, response)
