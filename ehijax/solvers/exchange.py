"""The convex problem solved by an active-set Newton method with column generation.

An iteration adds the column with the most negative reduced cost to the active set, takes a Newton
step on the weights, and drops a column whose weight reaches zero. It is the constrained Newton
method for mixtures (Wang 2007, doi:10.1111/j.1467-9868.2007.00583.x), with three departures, so
that all lanes do the same work in arrays of fixed shape: one column enters at a time, a ratio test
replaces the non-negative least squares, and the step's length has a closed form.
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
    done: Bool[Array, " lanes"]  #: it has no next pin


#: Given the last `Next`, which lanes have just solved it, their active sets and certificates.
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
    active: ActiveSet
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
        active, blocked = _newton_step(problem, here, state)
        found = certify(problem, here, active, price)
        open_ = (found.gap > task.tolerance + found.noise) & (state.iterations < limit)
        solved = ~open_ & ~task.done
        if route is None or pin is None:
            task = task._replace(done=task.done | solved)
        else:
            task = route(task, solved, active, found)
            here = pin.at(task.value)
            active = lanes.choose(solved & ~task.done, move_to(problem, here, active), active)
        iterations = jnp.where(solved, 0, state.iterations + 1)
        return _State(active, found, blocked | solved, iterations, task, here and here.target)

    # A start is taken as blocked, so its first step needs no pass over the columns.
    zeros = jnp.zeros_like(task.value)
    unknown = Certificate(zeros, zeros, zeros, zeros, jax.tree.map(lambda x: x[:1], start.held))
    state = _State(start, unknown, zeros == 0, zeros.astype(int), task, pin and pin.target)
    state = lax.while_loop(lambda state: ~state.task.done.all(), iterate, state)
    return state.active, state.certificate, state.task


def _newton_step(problem: Problem, pin: Pin | None, state: _State) -> tuple[ActiveSet, Array]:
    """The next active set, and whether the step was *blocked* by a zero weight or an inequality."""
    rows, (held, weight), best = problem.rows.in_lanes(), state.active, state.certificate.best
    used, moving = weight > 0, ~state.task.done
    present = jnp.any(used & (held.column == best.column) & (held.shift == best.shift), axis=0)
    # No column enters after a blocked step. One could otherwise enter and leave in a cycle.
    enters = lanes.first(~used & (state.certificate.excess > 0) & ~state.blocked & ~present)
    held, in_use = lanes.choose(enters, best, held), (used | enters) & moving
    gamma = state.active.expectation(rows)
    dual, curvature = rows.derivatives(gamma)

    cost, response, scale, free = held.cost, held.response, held.cost, in_use
    if pin is not None:
        # Keep a·w fixed by solving it for the weight that contributes most, the pivot.
        pivot = lanes.at(lanes.peak(weight * held.coefficient * pin.target.sign)[1], len(weight))
        ratio = held.coefficient / lanes.total(pivot * held.coefficient)
        cost -= ratio * lanes.total(pivot * cost)
        response -= ratio[:, None] * lanes.combine(pivot * 1.0, response)[None]
        scale, free = jnp.abs(cost) + jnp.abs(held.coefficient * pin.target.room), in_use & ~pivot

    response = jnp.where(free[:, None], response, 0.0)
    descent = jnp.where(free, lanes.inner(response, dual) - cost, 0.0)
    # With more columns than rows the Hessian is singular. The ridge then gives a huge step along
    # its null direction, which the ratio test below turns into a pivot of the simplex method.
    smallest = _RIDGE * scale / (1 + lanes.total(weight * held.cost))
    diagonal = lanes.inner(response**2, curvature)
    ridge = jnp.where(free, _RIDGE * diagonal + smallest**2, 1.0)
    size = jnp.max(jnp.where(free, lax.broadcasted_iota(jnp.int64, free.shape, 0) + 1, 0))
    step = lanes.solve_normal(response, curvature, ridge, descent, size)
    change = lanes.combine(step, response)
    if pin is not None:
        step -= pivot * lanes.total(ratio * step)

    # This length minimises an upper bound on the objective, so no line search is needed.
    fall = jnp.max(jnp.where(rows.events > 0, -change / gamma, 0.0), axis=0, initial=0.0)
    length = 1 / (1 + fall / (1 - _DEEPEST_FALL))
    reach = jnp.where(in_use & (step < 0), -weight / step, jnp.inf)
    longest = reach.min(axis=0)
    if rows.inequality is not None:
        nearing = rows.inequality & ~rows.touches(gamma) & (change > 0)
        longest = jnp.minimum(longest, jnp.where(nearing, -gamma / change, jnp.inf).min(axis=0))
    length = jnp.minimum(length, longest)
    after = jnp.where(reach <= length, 0.0, jnp.maximum(weight + length * step, 0.0))
    return ActiveSet(held, jnp.where(moving, after, weight)), longest <= length
