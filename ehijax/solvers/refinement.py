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

#: Beyond this many slots only quarter spacings are tried: a step with many events is shared by two
#: neighbouring columns, whose weights already place it well.
_FEW_SLOTS = 20
#: From node to node, neither the cost nor the curvature of q may change by more than this share.
_SMOOTH = 0.5
#: Nodes come in close pairs at kinks.
_UNEVEN = 1e-3


class Refined(NamedTuple):
    solution: Solution
    shift: Array  #: of each slot from its node, in spacings
    slope: Array  #: dL/dη*


def trial_shifts(slots: int, parts: int) -> np.ndarray:
    """Shifts of up to half a spacing either way, in as many `parts` of one as `slots` allow."""
    parts = parts if slots <= _FEW_SLOTS else 4
    half = np.arange(1, parts // 2 + 1) / parts
    return np.append(half, -half)


def refine(
    problem: Problem, pin: Pin | None, optimum: Solution, tolerance: float | Array
) -> Refined:
    """The table's `optimum` with its steps free to leave the nodes. Not differentiable."""
    problem, pin, (index, weight) = lax.stop_gradient((problem, pin, optimum))
    table, slots = problem.columns, len(index)
    held, right = occupants(problem, pin, index)
    pull, _ = problem.rows.derivatives(expectation(problem.rows, held, weight))
    pinned = index >= len(table.cost)
    node, centre = index, jnp.zeros(slots)
    if pin is not None:
        nearest, shift = _place(table.speed, pin.column.speed)
        node, centre = jnp.where(pinned, nearest, index), pinned * shift

    # Every ΔL is measured from the one free optimum, which can afford to be finer.
    shifts = centre[:, None] + trial_shifts(slots, 128 if pin is None else 16)[None]
    between = _interpolate(table, node, shifts)
    offered = ((weight > 0) & _is_smooth(table, node, pull))[:, None]
    if pin is not None:
        offered &= (between.speed > pin.column.speed) == right[:, None]
    # A column of zeros at rest stands in for the others: it changes nothing, and never enters.
    between = jax.tree.map(lambda x: _kept(x, offered).reshape(-1, *x.shape[2:]), between)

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
    columns = _interpolate(problem.columns, index, shift[:, None]).take(np.s_[:, 0])
    own = jnp.where(index >= size, index - size + slots, jnp.arange(slots))
    return minimum(problem._replace(columns=columns), pin, Solution(own, weight))


def _place(speeds: Array, v: Array) -> tuple[Array, Array]:
    """The node nearest to `v`, and the shift from there."""
    node = jnp.argmin(jnp.abs(speeds - v))
    below, here, above = speeds[jnp.clip(node + np.arange(-1, 2), 0, len(speeds) - 1)]
    return node, safe_divide(v - here, jnp.where(v > here, above - here, here - below))


def _around(table: Columns, node: Array, reach: int) -> Columns:
    """The columns within `reach` of each `node`, along a new first axis."""
    nodes = np.arange(-reach, reach + 1)[:, None] + node[None]
    return table.take(jnp.clip(nodes, 0, len(table.cost) - 1))


def _interpolate(table: Columns, node: Array, shifts: Array) -> Columns:
    """For each `node`, columns at a row of `shifts`, on the parabola through its neighbours."""
    speed, cost, response = jax.tree.map(lambda x: x[:, :, None], _around(table, node, 1))
    back, ahead = speed[1] - speed[0], speed[2] - speed[1]
    move = shifts * jnp.where(shifts > 0, ahead, back)
    first = safe_divide(move * (move - ahead), back * (back + ahead))
    last = safe_divide(move * (move + back), ahead * (back + ahead))

    def parabola(y: Array, first: Array, last: Array) -> Array:
        return jnp.maximum(y[1] + first * (y[0] - y[1]) + last * (y[2] - y[1]), 0.0)

    return Columns(
        speed[1] + move,
        parabola(cost, first, last),
        parabola(response, first[..., None], last[..., None]),
    )


def _is_smooth(table: Columns, node: Array, pull: Array) -> Array:
    """Whether a parabola describes q(v) across the five nodes round each `node`."""
    speed, cost, response = _around(table, node, 2)
    spacing = jnp.diff(speed, axis=0)
    slope = safe_divide(jnp.diff(cost - jnp.sum(response * pull[None, None], 2), axis=0), spacing)
    curvature = safe_divide(jnp.diff(slope, axis=0), speed[2:] - speed[:-2])

    def steady(y: Array) -> Array:
        return jnp.all(jnp.abs(y - y[1:2]) < _SMOOTH * y[1:2], axis=0)

    even = spacing.min(axis=0) > _UNEVEN * spacing.max(axis=0)
    return (speed[0] > 0) & even & steady(cost[1:4]) & steady(curvature)


def _kept(x: Array, mask: Array) -> Array:
    return jnp.where(mask.reshape(mask.shape + (1,) * (x.ndim - 2)), x, 0.0)
