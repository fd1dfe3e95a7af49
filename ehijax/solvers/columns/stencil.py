"""Lagrange interpolation of the table round each slot, and how far it can be trusted.

A *stencil* is the three or five nodes that are nearest to a slot. A *shift* is a distance from the
middle one in units of the spacing on that side, and a *move* is the same in units of position.
`docs/derivation.md` has the formulas, under "Between the nodes".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.core.numerics import safe_divide, safe_sqrt
from ehijax.solvers import lanes
from ehijax.solvers.active_set import ActiveSet, Held
from ehijax.solvers.certificate import Duals
from ehijax.solvers.pins import Pin, pin_kind
from ehijax.solvers.places import is_regular
from ehijax.solvers.problem import Columns, Problem


class Shifted(NamedTuple):
    """The label of a column between the nodes."""

    node: Int[Array, "n lanes"]
    shift: Float[Array, "n lanes"]


class Stencil(NamedTuple):
    """The nodes round each slot, along the first axis.

    In the resolution's tail the columns grow too steeply for a parabola, so that exponential
    `growth` is divided out of them here, and put back after interpolating.
    """

    centre: Float[Array, "slots lanes"]
    distance: Float[Array, "nodes slots lanes"]
    growth: Float[Array, "slots lanes"]  #: d ln(cost) / d position
    cost: Float[Array, "nodes slots lanes"]
    response: Float[Array, "nodes slots rows lanes"]
    coefficient: Float[Array, "nodes slots lanes"]

    def middle(self) -> "Stencil":
        """The three nodes in the middle of five."""
        return jax.tree.map(lambda x: x[1:4] if x.ndim > 2 else x, self)

    def gain(self, duals: Duals) -> Float[Array, "nodes slots lanes"]:
        """u·response."""
        return lanes.inner(lax.collapse(self.response, 0, 2), duals.dual).reshape(self.cost.shape)

    def reduced(self, duals: Duals, gain: Array) -> Float[Array, "nodes slots lanes"]:
        """q/2, less the constant that a step pin adds on one side."""
        if not pin_kind(duals.pin).is_smooth:
            return self.cost - gain
        return self.cost - gain + duals.pinned(self.coefficient)

    def spacing(self, towards: Array) -> Array:
        """From the middle of three nodes to the next, ahead where `towards` is positive."""
        return jnp.where(towards > 0, self.distance[2], -self.distance[0])

    def move(self, shift: Array) -> Array:
        """The distance that is `shift` spacings from the middle of three nodes."""
        return shift * self.spacing(shift)

    def weights(self, shift: Array) -> Float[Array, "3 slots lanes"]:
        """The Lagrange weights of three nodes at `shift`, with the growth put back."""
        back, ahead, move = -self.distance[0], self.distance[2], self.move(shift)
        first = safe_divide(move * (move - ahead), back * (back + ahead))
        last = safe_divide(move * (move + back), ahead * (back + ahead))
        return jnp.stack([first, 1 - first - last, last]) * jnp.exp(self.growth * move)

    def columns(self, problem: Problem, pin: Pin | None, column: Shifted) -> Held:
        """The columns round the middle of three nodes. An index beyond them is the pin's own."""
        share = self.weights(column.shift)
        response = lanes.total(share[:, :, None] * self.response)
        response = jnp.where(
            problem.rows.in_lanes().events > 0, jnp.maximum(response, 0.0), response
        )
        coefficient = self.pinned(pin, share, column.shift)
        held = Held(column, lanes.total(share * self.cost), response, coefficient)
        return pin_kind(pin).put_own(held, column.node - len(problem.columns.cost))

    def pinned(self, pin: Pin | None, share: Array, shift: Array) -> Array:
        """The pin's coefficient in the columns at `shift`, whose Lagrange weights are `share`."""
        interpolated = lanes.total(share * self.coefficient)
        return pin_kind(pin).between(self.centre + self.move(shift), interpolated)


class Trials(NamedTuple):
    """Columns within a spacing of each slot's node, for a `FormulaPin`."""

    shift: Float[Array, "trials slots lanes"]
    share: Float[Array, "3 trials slots lanes"]
    coefficient: Float[Array, "trials slots lanes"]

    @classmethod
    def at(cls, near: Stencil, pin: Pin, move: Float[Array, "trials slots lanes"]) -> "Trials":
        """The trials at each `move` from the middle of three nodes."""
        move = jnp.clip(move, near.distance[0], near.distance[2])
        shift = safe_divide(move, near.spacing(move))
        share = near.weights(shift)
        return cls(shift, share, jax.vmap(lambda *x: near.pinned(pin, *x), (1, 0))(share, shift))

    def reduced(self, duals: Duals, unpinned: Array) -> Float[Array, "trials slots lanes"]:
        """q/2, from its `unpinned` part at the three nodes."""
        return lanes.total(self.share * unpinned[:, None]) + duals.pinned(self.coefficient)

    def dip(self, q: Float[Array, "trials slots lanes"]) -> Float[Array, "slots lanes"]:
        """How far q/2 can fall between the trials round its lowest. Kinks are ignored."""
        lowest, place = jnp.argmin(q, axis=0), np.arange(1, len(q) - 1)[:, None, None]
        bend = jnp.where(abs(place - lowest[None]) <= 1, jnp.diff(q, 2, axis=0), jnp.inf)
        return jnp.maximum(bend.min(axis=0), 0.0) / 8


def lowest_shift(near: Stencil, y: Float[Array, "3 slots lanes"]) -> Float[Array, "slots lanes"]:
    """The shift at which q is lowest, from `y`: q/2 at three nodes, over exp(growth·x)."""
    x, g = near.distance, near.growth
    (bend,), slope = divided_differences(x, y, 2), safe_divide(y[2] - y[1], x[2])
    slope -= bend * x[2]
    # q = exp(gx) (y + slope·x + bend·x²) is lowest where ax² + bx + c passes upwards through zero.
    a, b, c = g * bend, g * slope + 2 * bend, g * y[1] + slope
    denominator = b + safe_sqrt(b**2 - 4 * a * c)
    move = jnp.where(denominator > 0, -2 * c / denominator, jnp.where(c > 0, x[0], x[2]))
    return jnp.clip(safe_divide(move, jnp.where(move > 0, x[2], -x[0])), -1.0, 1.0)


def at_nodes(table: Columns, index: Int[Array, "n lanes"]) -> Held:
    """The table's columns at `index`, with coefficients of zero."""
    lane = lax.broadcasted_iota(index.dtype, index.shape, 1)
    where = (lane, slice(None), index) if table.has_lanes else (index,)
    response = _pick(table.response, *where).swapaxes(1, 2)
    return Held(index, _pick(table.cost, index), response, jnp.zeros(index.shape))


def coefficients_at(a: Float[Array, "columns lanes"], index: Int[Array, "n lanes"]) -> Array:
    """Each lane's `a` at its own `index`."""
    return _pick(a, index, lax.broadcasted_iota(index.dtype, index.shape, 1))


def _pick(x: Values, *index: Array | slice) -> Array:
    return jnp.asarray(x).at[index].get(mode="clip", wrap_negative_indices=False)


def stencil_at(problem: Problem, pin: Pin | None, node: Array, reach: int) -> Stencil:
    """The columns within `reach` of each `node`."""
    index = jnp.clip(
        np.arange(-reach, reach + 1)[:, None, None] + node[None], 0, len(problem.columns.cost) - 1
    )
    near = at_nodes(problem.columns, lax.collapse(index, 0, 2))
    if pin is not None and pin.kind.is_smooth:
        near = near._replace(coefficient=coefficients_at(pin.coefficients, near.column))
    cost, response, a = (x.reshape(*index.shape[:2], *x.shape[1:]) for x in near[1:])
    position = jnp.asarray(problem.columns.position)[index]
    distance = position - position[reach]
    before, after = lax.stop_gradient((cost[reach - 1], cost[reach + 1]))
    ratio = jnp.where((before > 0) & (after > 0), after / before, 1.0)
    width = lax.stop_gradient(distance[reach + 1] - distance[reach - 1])
    growth = safe_divide(jnp.log(ratio), width)
    factor = jnp.exp(jnp.clip(-growth * distance, -300.0, 300.0))
    return Stencil(
        position[reach], distance, growth, factor * cost, factor[:, :, None] * response, factor * a
    )


def divided_differences(x: Array, y: Array, order: int) -> Array:
    """Newton's divided differences along the first axis."""
    for k in range(1, order + 1):
        y = safe_divide(y[1:] - y[:-1], x[k:] - x[:-k])
    return y


def is_smooth(near: Stencil, curvature: Array | None) -> Array:
    """Whether a parabola describes the cost, and q if its `curvature` is given, round each slot.

    If the curvature changes by less than itself, the parabola's error is under half the table's.
    """
    spacing, cost = jnp.diff(near.distance, axis=0), near.cost

    def within(y: Array, scale: Array) -> Array:
        return jnp.maximum(jnp.abs(y[0] - y[1]), jnp.abs(y[2] - y[1])) < scale

    regular = is_regular(spacing.min(axis=0), spacing.max(axis=0), near.centre + near.distance[0])
    regular &= within(cost[1:4], cost[2] / 2)
    if curvature is None:
        return regular
    return regular & within(curvature, jnp.maximum(curvature[1], 0.0))


def dip_beside(problem: Problem, optimum: ActiveSet, near: Stencil, duals: Duals) -> Array:
    """How far q/2 can fall below its value at each slot, on the way to a neighbouring node.

    Each interval takes the lesser curvature of its two ends, so a kink is not taken for a dip.
    """
    x = near.distance
    y = near.reduced(duals, near.gain(duals)) * jnp.exp(jnp.clip(near.growth * x, -300.0, 300.0))
    curvature = divided_differences(x, y, 2)
    bend = jnp.maximum(jnp.minimum(curvature[::2], curvature[1:2]), 0.0)
    end = jnp.stack([x[1], x[3]])
    slope = safe_divide((jnp.stack([y[1], y[3]]) - y[2]) * jnp.sign(end), jnp.abs(end)) - bend * end
    low, high, here = pin_kind(duals.pin).room_to_move(
        optimum.held, len(problem.columns.cost), near.centre, end.clip(max=0.0), end.clip(min=0.0)
    )
    open_ = near.centre + x[0] > 0
    lowest = jnp.clip(-safe_divide(slope, 2 * bend), low, high)
    fall = (here - lowest) * (slope + bend * (here + lowest))
    return jnp.where(open_ & (low < high) & (bend > 0), jnp.maximum(fall, 0.0), 0.0).max(axis=0)
