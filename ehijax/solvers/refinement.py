"""Steps moved between the nodes of the table.

A step that is held to the nodes misses its place by a share of their spacing h. That costs of
order h² in L, but of order h in its derivatives. So an optimum on the table is solved once more,
on columns interpolated round each of its steps. They are offered only where q(v) is close to a
parabola, for there the interpolation's error in L is far below what it gains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ehijax.core.numerics import safe_divide
from ehijax.solvers import exchange
from ehijax.solvers.problem import (
    Columns,
    Pin,
    Problem,
    Solution,
    expectation,
    make_pin,
    minimum,
    occupants,
)

#: The numbers in the trial columns, beyond which fewer places are tried. A step with many events is
#: shared by two neighbouring columns, whose weights already place it well.
_BUDGET = 1 << 13
#: Nodes come in close pairs at kinks.
_UNEVEN = 1e-3


class Refined(NamedTuple):
    solution: Solution
    shift: Array  #: of each slot from its node, in spacings
    slope: Array  #: dL/dη*


def trial_shifts(parts: int) -> np.ndarray:
    """Shifts of up to half a spacing either way, in about so many `parts` of one, or in four."""
    count = max(2, parts // 2)
    half = np.arange(1, count + 1) / (2 * count)
    return np.append(half, -half)


def refine(
    problem: Problem, pin: Pin | None, optimum: Solution, tolerance: float | Array, parts: int = 64
) -> Refined:
    """The table's `optimum` with its steps free to leave the nodes. Not differentiable.

    They are placed to within one in so many `parts` of a spacing.
    """
    problem, pin, (index, weight) = lax.stop_gradient((problem, pin, optimum))
    table, slots = problem.columns, len(index)
    held, right = occupants(problem, pin, index)
    pull, _ = problem.rows.derivatives(expectation(problem.rows, held, weight))
    pinned = index >= len(table.cost)
    node, centre = index, jnp.zeros(slots)
    if pin is not None:
        nearest, shift = _place(table.position, pin.column.position)
        node, centre = jnp.where(pinned, nearest, index), pinned * shift

    parts = min(parts, _BUDGET // (slots * len(pull) + 1))
    shifts = centre[:, None] + trial_shifts(parts)[None]
    between = _interpolate(table, node, shifts)
    offered = ((weight > 0) & _is_smooth(table, node, pull))[:, None]
    if pin is not None:
        offered &= (between.position > pin.column.position) == right[:, None]
    # A column of zeros at rest stands in for the others: it changes nothing, and never enters.
    between = jax.tree.map(lambda x: lax.collapse(_kept(x, offered), 0, 2), between)

    local = problem._replace(columns=held.join(between))
    size = len(local.columns.cost)
    local_pin = None if pin is None else make_pin(local, pin.column, pin.eta)
    start = Solution(jnp.where(pinned, size + right, jnp.arange(slots)), weight)
    (chosen, weight), certificate = exchange.solve(local, local_pin, start, tolerance)

    # Among the local columns, a copy of the pin's lies on its left, whichever slot brought it.
    sides = len(table.cost) + np.arange(2)
    index = jnp.concatenate([jnp.minimum(index, sides[0]), node.repeat(shifts.shape[1]), sides])
    shift = jnp.pad(shifts.ravel(), (slots, 2))
    return Refined(Solution(index[chosen], weight), shift[chosen], certificate.slope)


def refined_minimum(problem: Problem, pin: Pin | None, refined: Refined) -> Array:
    """`minimum` for a `refined` solution."""
    (index, weight), shift, _ = refined
    size, slots = len(problem.columns.cost), len(index)
    columns = jax.tree.map(lambda x: x[:, 0], _interpolate(problem.columns, index, shift[:, None]))
    own = jnp.where(index >= size, index - size + slots, jnp.arange(slots))
    return minimum(problem._replace(columns=columns), pin, Solution(own, weight))


def _place(speeds: Array, v: Array) -> tuple[Array, Array]:
    """The node nearest to `v`, and the shift from there."""
    node = jnp.argmin(jnp.abs(speeds - v))
    below, here, above = speeds[jnp.clip(node + np.arange(-1, 2), 0, len(speeds) - 1)]
    return node, safe_divide(v - here, jnp.where(v > here, above - here, here - below))


def _around(table: Columns, node: Array, reach: int) -> tuple[Columns, Array]:
    """The columns within `reach` of each `node`, along a new first axis, and d ln(cost)/dv there.

    What is interpolated is a column with that growth divided out, as in a tail it is steep.
    """
    nodes = np.arange(-reach, reach + 1)[:, None] + node[None]
    near = table.take(jnp.clip(nodes, 0, len(table.cost) - 1))
    speed, cost = (lax.stop_gradient(x[reach - 1 : reach + 2 : 2]) for x in near[:2])
    ratio = jnp.where(cost.min(axis=0) > 0, cost[1] / cost[0], 1.0)
    return near, safe_divide(jnp.log(ratio), speed[1] - speed[0])


def _interpolate(table: Columns, node: Array, shifts: Array) -> Columns:
    """For each `node`, columns at a row of `shifts`, on the parabola through its neighbours."""
    near, growth = _around(table, node, 1)
    (speed, cost, response), growth = jax.tree.map(lambda x: x[:, :, None], near), growth[:, None]
    back, ahead = speed[1] - speed[0], speed[2] - speed[1]
    move = shifts * jnp.where(shifts > 0, ahead, back)
    first = safe_divide(move * (move - ahead), back * (back + ahead))
    last = safe_divide(move * (move + back), ahead * (back + ahead))
    weights = jnp.stack([first, 1 - first - last, last])
    weights *= jnp.exp(growth[None] * (speed[1:2] - speed)) * jnp.exp(growth * move)[None]
    return Columns(
        speed[1] + move,
        sum(weights * cost),
        jnp.maximum(sum(weights[..., None] * response), 0.0),
    )


def _is_smooth(table: Columns, node: Array, pull: Array) -> Array:
    """Whether a parabola describes q(v) across the five nodes round each `node`.

    If its curvature changes by less than itself, the parabola's error is under half the table's.
    """
    (speed, cost, response), growth = _around(table, node, 2)
    reduced = cost - jnp.sum(response * pull[None, None], axis=2)
    level, spacing = jnp.exp(growth[None] * (speed[2:3] - speed)), jnp.diff(speed, axis=0)

    def curvature(y: Array) -> Array:
        return jnp.diff(jnp.diff(y, axis=0) / spacing, axis=0) / (speed[2:] - speed[:-2])

    def within(y: Array, scale: Array) -> Array:
        return jnp.all(jnp.abs(y - y[1:2]) < scale[None], axis=0)

    return (
        (speed[0] > 0)
        & (spacing.min(axis=0) > _UNEVEN * spacing.max(axis=0))
        & within((level * cost)[1:4], cost[2] / 2)
        & within(curvature(level * reduced), curvature(reduced)[1])
    )


def _kept(x: Array, mask: Array) -> Array:
    return jnp.where(mask.reshape(mask.shape + (1,) * (x.ndim - 2)), x, 0.0)
