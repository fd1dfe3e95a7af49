"""The active set: the few columns in use and their weights, in a fixed number of *slots*.

By Carathéodory's theorem an optimum needs at most one column for each row and one for the pin (the
paper's section 3). The set does not grow and shrink, as compiled code needs fixed shapes.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide
from ehijax.solvers import lanes
from ehijax.solvers.pin import Pin
from ehijax.solvers.problem import Problem, Rows
from ehijax.solvers.spline import Spline, position_at


class Solution(NamedTuple):
    """Each slot's column, by its index or its place, and its weight. A free slot has weight 0.

    The member of a family has no index. It is given by its weights on all columns, a further axis.
    """

    column: Int[Array, "slots lanes"]
    weight: Float[Array, "slots lanes"]


class Held(NamedTuple):
    """Columns, copied out of the table so that no iteration has to look them up again."""

    column: Int[Array, "n lanes"]
    shift: Float[Array, "n lanes"]  #: from that node of the table, in spacings
    cost: Float[Array, "n lanes"]
    response: Float[Array, "n rows lanes"]
    coefficient: Float[Array, "n lanes"]  #: a, in the pin's a·w


class ActiveSet(NamedTuple):
    """The columns in use, and their weights."""

    held: Held
    weight: Float[Array, "slots lanes"]

    @property
    def solution(self) -> Solution:
        return Solution(self.held.column, self.weight)

    @property
    def pinned(self) -> Float[Array, " lanes"]:
        """a·w."""
        return lanes.total(self.weight * self.held.coefficient)

    def expectation(self, rows: Rows) -> Float[Array, "rows lanes"]:
        """γ of each row."""
        return lanes.combine(self.weight, self.held.response) + rows.in_lanes().offset

    def objective(self, problem: Problem) -> Float[Array, " lanes"]:
        """L of eq. 3.5."""
        loss = problem.rows.in_lanes().loss(self.expectation(problem.rows))
        return 2 * (lanes.total(self.weight * self.held.cost) + problem.constant + loss)


def nodes(problem: Problem, pin: Pin | None, index: Int[Array, "n lanes"]) -> Held:
    """The table's columns at `index`."""
    table, lane = problem.columns, lax.broadcasted_iota(index.dtype, index.shape, 1)
    if table.response.ndim == 2:
        response = _pick(table.response, index)
    else:
        response = _pick(table.response, index, slice(None), lane)
    zeros = jnp.zeros(index.shape)
    coefficient = zeros if pin is None else _pick(pin.coefficients, index, lane)
    return Held(index, zeros, _pick(table.cost, index), response.swapaxes(1, 2), coefficient)


def with_jump(problem: Problem, pin: Pin | None, held: Held) -> Held:
    """`held`, with the pin's own column wherever the index lies beyond the table."""
    if pin is None or pin.jump is None:
        return held
    side = held.column - len(problem.columns.cost)
    cost, response = jnp.asarray(pin.jump.cost), jnp.asarray(pin.jump.response)
    own = held._replace(cost=cost, response=response[None], coefficient=side * 1.0)
    return lanes.choose(side >= 0, own, held)


def hold(problem: Problem, pin: Pin | None, index: Int[Array, "n lanes"]) -> Held:
    """The columns at `index`, which may be the pin's own, and is a place if steps slide."""
    if (family := problem.family) is not None:
        _, cost, response = problem.columns
        cost = jnp.einsum("ncl,c->nl", index, cost)
        response = jnp.einsum(
            "ncl,cr->nrl" if response.ndim == 2 else "ncl,crl->nrl", index, response
        )
        return Held(
            index,
            0 * cost,
            cost,
            response,
            0 * cost if pin is None else pin.of_members(family, index),
        )
    if problem.runs is None:
        return with_jump(problem, pin, nodes(problem, pin, index))
    spline = Spline.at(problem, place := index * 1.0)
    weight, zeros = spline.weights()[0], jnp.zeros(index.shape)
    coefficient: Any = zeros
    if pin is not None:
        # Neither a step in a nor the foot of its rise is smooth, so it stays between its two nodes.
        lane = lax.broadcasted_iota(int, index.shape, 1)
        low, high = (
            _pick(pin.coefficients, f(place).astype(int), lane) for f in (jnp.floor, jnp.ceil)
        )
        if pin.jump is None:
            coefficient = jnp.clip(
                spline.of_each(weight, pin.coefficients),
                jnp.minimum(low, high),
                jnp.maximum(low, high),
            )
        else:
            coefficient = 1.0 * (
                position_at(problem.columns.position, place) > pin.jump.position[None]
            )
    held = Held(place, zeros, *spline.values(weight, problem), coefficient)
    return with_jump(problem, pin, held)


def fill(problem: Problem, pin: Pin | None, solution: Solution) -> ActiveSet:
    """The active set of `solution`. One with a single lane is copied to every lane of `pin`."""
    width = solution.weight.shape[-1] if pin is None else len(pin.target.value)
    index, weight = (jnp.broadcast_to(x, (*x.shape[:-1], width)) for x in solution)
    return ActiveSet(hold(problem, pin, index), weight)


def slots_for(rows: int, nuisances: int) -> int:
    """Enough slots for nearly any problem of this size class."""
    # An optimum uses at most rows + 1, and typically ∛rows. One more takes the entering column.
    return min(rows + 2, 4 * math.ceil((nuisances + 14 + rows ** (1 / 3)) / 4))


def initial(problem: Problem, slots: int) -> Solution:
    """A start that gives every row some expectation: each background, and the last column."""
    xp, events = namespace(problem), problem.rows.in_lanes().events.sum(axis=0)
    cost, place = xp.asarray(problem.columns.cost), np.indices((slots, len(events)))[0]
    index = xp.where(place < problem.nuisances, place, len(cost) - 1)
    used, each = cost[index] > 0, cost[-1]
    if (family := problem.family) is not None:  # in its place, the member that reaches furthest
        members = family.typical * family.unit[None] * family.density[:, None]
        column = np.arange(len(cost))[None]
        member = members[xp.argmax(xp.max(column * (members > 0), axis=1))]
        own = column[..., None] == index[:, None]
        index = xp.where(place[:, None] < problem.nuisances, own, member[None, :, None])
        each = member @ cost
    last = xp.where(place == problem.nuisances, safe_divide(events, each)[None], 0.0)
    return Solution(index, xp.where(place < problem.nuisances, used, last))


def on_columns(solution: Solution) -> Solution:
    """`solution`, with the members of a family taken apart into a slot for each column."""
    if solution.column.ndim == 2:
        return solution
    weight = (solution.column * solution.weight[:, None]).sum(axis=0)
    return Solution(np.indices(weight.shape)[0], weight)


def move_to(problem: Problem, pin: Pin, active: ActiveSet) -> ActiveSet:
    """`active` rescaled to meet `pin`, with a new column if none has an a of the value's sign."""
    held, weight = active
    part = weight * held.coefficient * pin.target.sign
    towards, against = lanes.total(jnp.maximum(part, 0.0)), lanes.total(jnp.minimum(part, 0.0))
    wanted = jnp.abs(pin.target.value) - against
    weight = jnp.where(part > 0, safe_divide(weight, towards) * wanted, weight)
    mover = hold(problem, pin, jnp.where(pin.target.value < 0, pin.movers[1:], pin.movers[:1]))
    lightest = lanes.first((towards == 0) & (weight == weight.min(axis=0)))
    needed = safe_divide(wanted, jnp.abs(mover.coefficient))
    return lanes.choose(lightest, ActiveSet(mover, needed), ActiveSet(held, weight))


def minimum(
    problem: Problem, pin: Pin | None, active: ActiveSet, slope: Float[Array, " lanes"]
) -> Float[Array, " lanes"]:
    """L at an optimal set, with the derivatives of the minimum itself; `slope` is dL/dvalue.

    By the envelope theorem they are those of the Lagrangian at fixed weights and multiplier.
    """
    active = active._replace(weight=lax.stop_gradient(active.weight))
    if pin is None:
        return active.objective(problem)
    miss = pin.target.value - active.pinned
    return active.objective(problem) + lax.stop_gradient(slope) * (miss - lax.stop_gradient(miss))


def _pick(x: Values, *index: Array | slice) -> Array:
    return jnp.asarray(x).at[index].get(mode="clip", wrap_negative_indices=False)
