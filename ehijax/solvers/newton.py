"""One Newton step on an active set's weights, which keeps the pin and stops at a zero weight."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.solvers import lanes
from ehijax.solvers.active_set import ActiveSet
from ehijax.solvers.pins import Pin
from ehijax.solvers.problem import Problem

_RIDGE = 1e-12
#: No step shrinks a row's expectation further than this, so rounding cannot take it to zero.
_DEEPEST_FALL = 1e-6


def step(
    problem: Problem,
    pin: Pin | None,
    active: ActiveSet,
    in_use: Bool[Array, "slots lanes"],
    stiffness: Float[Array, "slots lanes"] | None = None,
) -> tuple[Float[Array, "slots lanes"], Bool[Array, " lanes"]]:
    """The next weights, and whether the step was *blocked* by a zero weight or an inequality.

    A slot with a `stiffness` has that much more curvature, and its weight may have either sign.
    """
    rows, (held, weight) = problem.rows.in_lanes(), active
    gamma = active.expectation(rows)
    dual, curvature = rows.derivatives(gamma)

    cost, response, scale, free = held.cost, held.response, held.cost, in_use
    if pin is not None:
        # Keep a·w fixed by solving it for the weight that contributes most, the pivot.
        pivot = lanes.at(lanes.peak(weight * held.coefficient * pin.aim.sign)[1], len(weight))
        ratio = held.coefficient / lanes.total(pivot * held.coefficient)
        cost -= ratio * lanes.total(pivot * cost)
        response -= ratio[:, None] * lanes.combine(pivot * 1.0, response)[None]
        scale, free = jnp.abs(cost) + jnp.abs(held.coefficient * pin.aim.room), in_use & ~pivot

    response = jnp.where(free[:, None], response, 0.0)
    descent = jnp.where(free, lanes.inner(response, dual) - cost, 0.0)
    # With more columns than rows the Hessian is singular. The ridge then gives a huge step along
    # its null direction, which the ratio test below turns into a pivot of the simplex method.
    smallest = _RIDGE * scale / (1 + lanes.total(weight * held.cost))
    ridge = _RIDGE * lanes.inner(response**2, curvature) + smallest**2
    bounded = in_use
    if stiffness is not None:
        ridge, bounded = ridge + stiffness, in_use & (stiffness == 0)
    size = jnp.max(jnp.where(free, lax.broadcasted_iota(jnp.int64, free.shape, 0) + 1, 0))
    move = lanes.solve_normal(response, curvature, jnp.where(free, ridge, 1.0), descent, size)
    change = lanes.combine(move, response)
    if pin is not None:
        move -= pivot * lanes.total(ratio * move)

    # This length minimises an upper bound on the objective, so no line search is needed.
    fall = jnp.max(jnp.where(rows.events > 0, -change / gamma, 0.0), axis=0, initial=0.0)
    length = 1 / (1 + fall / (1 - _DEEPEST_FALL))
    reach = jnp.where(bounded & (move < 0), -weight / move, jnp.inf)
    longest = reach.min(axis=0)
    if rows.inequality is not None:
        nearing = rows.inequality & ~rows.touches(gamma) & (change > 0)
        longest = jnp.minimum(longest, jnp.where(nearing, -gamma / change, jnp.inf).min(axis=0))
    length = jnp.minimum(length, longest)
    after = weight + length * move
    after = jnp.where(bounded & ((reach <= length) | (after < 0)), 0.0, after)
    return jnp.where(in_use, after, weight), longest <= length
