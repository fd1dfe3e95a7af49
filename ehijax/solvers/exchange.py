"""Support exchange: the convex problem solved on a few slots, pricing all columns each iteration.

An iteration moves the column with the most negative q(v) into a free slot, takes one damped Newton
step on the slots' weights, and frees a slot whose weight reaches zero. It stops on the certificate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.solvers import lanes
from ehijax.solvers.active_set import ActiveSet, move_to
from ehijax.solvers.certificate import Certificate, Pricing, certify, price_table
from ehijax.solvers.pin import Pin, Target
from ehijax.solvers.problem import Problem

_RIDGE = 1e-12
#: No step shrinks a row's expectation further than this, so rounding cannot take it to zero.
_DEEPEST_FALL = 1e-6


class Next(NamedTuple):
    """What each lane does once it has solved its pin."""

    memory: Any
    value: Float[Array, " lanes"]  #: of its next pin
    tolerance: Float[Array, " lanes"]
    done: Bool[Array, " lanes"]  #: or whether it has none


#: Given the last `Next`, which lanes have just solved it, and their slots and certificates.
Route = Callable[[Next, Bool[Array, " lanes"], ActiveSet, Certificate], Next]


def solve(
    problem: Problem,
    pin: Pin | None,
    start: ActiveSet,
    tolerance: Float[Array, " lanes"] | float,
    price: Pricing = price_table,
) -> tuple[ActiveSet, Certificate]:
    """Iterate from a `start` that meets the pin until the gap is within `tolerance`.

    Not differentiable: `minimum` gives the derivatives.
    """
    zeros = jnp.zeros(start.weight.shape[1])
    task = Next(None, zeros if pin is None else pin.target.value, zeros + tolerance, zeros > 0)
    return _iterate(problem, pin, start, task, None, price)[:2]


def follow(
    problem: Problem, pin: Pin, start: ActiveSet, task: Next, route: Route
) -> tuple[ActiveSet, Certificate, Next]:
    """Solve each lane for one value of its pin after another, as `route` gives them.

    Each solve starts from the last, and no lane waits for another to finish its own.
    """
    pin = pin.at(task.value)
    return _iterate(problem, pin, move_to(problem, pin, start), task, route, price_table)


class _State(NamedTuple):
    slots: ActiveSet
    certificate: Certificate
    blocked: Bool[Array, " lanes"]
    iterations: Array
    task: Next
    target: Target | None


def _iterate(
    problem: Problem,
    pin: Pin | None,
    start: ActiveSet,
    task: Next,
    route: Route | None,
    price: Pricing,
) -> tuple[ActiveSet, Certificate, Next]:
    problem, pin, start, task = lax.stop_gradient((problem, pin, start, task))
    limit = 400 + 20 * len(start.weight)

    def iterate(state: _State) -> _State:
        task, target = state.task, state.target
        here = pin._replace(target=target) if pin and target else None
        slots, blocked = _newton_step(problem, here, state)
        found = certify(problem, here, slots, price)
        open_ = (found.gap > task.tolerance + found.noise) & (state.iterations < limit)
        solved = ~open_ & ~task.done
        if route is None or pin is None:
            task = task._replace(done=task.done | solved)
        else:
            task = route(task, solved, slots, found)
            here = pin.at(task.value)
            slots = lanes.choose(solved & ~task.done, move_to(problem, here, slots), slots)
        iterations = jnp.where(solved, 0, state.iterations + 1)
        return _State(slots, found, blocked | solved, iterations, task, here and here.target)

    # A start is taken as blocked, so its first step needs no pass over the columns.
    zeros = jnp.zeros_like(task.value)
    unknown = Certificate(zeros, zeros, zeros, zeros, jax.tree.map(lambda x: x[:1], start.held))
    state = _State(start, unknown, zeros == 0, zeros.astype(int), task, pin and pin.target)
    state = lax.while_loop(lambda state: ~state.task.done.all(), iterate, state)
    return state.slots, state.certificate, state.task


def _newton_step(problem: Problem, pin: Pin | None, state: _State) -> tuple[ActiveSet, Array]:
    """The next slots, and whether a weight reaching zero, or a constraint, cut the step short."""
    rows, (held, weight), best = problem.rows.in_lanes(), state.slots, state.certificate.best
    used, moving = weight > 0, ~state.task.done
    present = jnp.any(used & (held.column == best.column) & (held.shift == best.shift), axis=0)
    # After a blocked step the slots settle first; a column could otherwise come and go for ever.
    enters = lanes.first(~used & (state.certificate.excess > 0) & ~state.blocked & ~present)
    held, active = lanes.choose(enters, best, held), (used | enters) & moving
    gamma = state.slots.expectation(rows)
    dual, curvature = rows.derivatives(gamma)

    cost, response, scale, free = held.cost, held.response, held.cost, active
    if pin is not None:
        # The pin eliminates the weight that adds most to it, which takes up what the others gain.
        pivot = lanes.at(lanes.peak(weight * held.coefficient * pin.target.sign)[1], len(weight))
        ratio = held.coefficient / lanes.total(pivot * held.coefficient)
        cost -= ratio * lanes.total(pivot * cost)
        response -= ratio[:, None] * lanes.combine(pivot * 1.0, response)[None]
        scale, free = jnp.abs(cost) + jnp.abs(held.coefficient * pin.target.room), active & ~pivot

    response = jnp.where(free[:, None], response, 0.0)
    descent = jnp.where(free, lanes.inner(response, dual) - cost, 0.0)
    # With more columns than rows the Hessian is singular. The ridge then gives a huge step along
    # its null direction, which the ratio test below turns into a pivot of the simplex method.
    least = _RIDGE * scale / (1 + lanes.total(weight * held.cost))
    diagonal = lanes.inner(response**2, curvature)
    ridge = jnp.where(free, _RIDGE * diagonal + least**2, 1.0)
    size = jnp.max(jnp.where(free, lax.broadcasted_iota(jnp.int64, free.shape, 0) + 1, 0))
    step = lanes.solve_normal(response, curvature, ridge, descent, size)
    change = lanes.combine(step, response)
    if pin is not None:
        step -= pivot * lanes.total(ratio * step)

    # This length minimises an upper bound on the objective, so no line search is needed.
    fall = jnp.max(jnp.where(rows.events > 0, -change / gamma, 0.0), axis=0, initial=0.0)
    length = 1 / (1 + fall / (1 - _DEEPEST_FALL))
    reach = jnp.where(active & (step < 0), -weight / step, jnp.inf)
    wall = reach.min(axis=0)
    if rows.inequality is not None:
        nearing = rows.inequality & ~rows.touches(gamma) & (change > 0)
        wall = jnp.minimum(wall, jnp.where(nearing, -gamma / change, jnp.inf).min(axis=0))
    length = jnp.minimum(length, wall)
    after = jnp.where(reach <= length, 0.0, jnp.maximum(weight + length * step, 0.0))
    return ActiveSet(held, jnp.where(moving, after, weight)), wall <= length
