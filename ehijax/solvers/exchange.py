"""The convex problem solved by an active-set Newton method with column generation.

An iteration adds the column with the most negative reduced cost to the active set, takes a Newton
step on the weights, and drops a column whose weight reaches zero. It is the constrained Newton
method for mixtures (Wang 2007, doi:10.1111/j.1467-9868.2007.00583.x), with three departures, so
that all lanes do the same work in arrays of fixed shape: one column enters at a time, a ratio test
replaces the non-negative least squares, and the step's length has a closed form. On a table that
has `runs`, the steps slide between the nodes as well.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.solvers import lanes, newton, sliding
from ehijax.solvers.active_set import ActiveSet, move_to
from ehijax.solvers.certificate import Certificate, Pricing, certify, price_table
from ehijax.solvers.pin import Pin, Target
from ehijax.solvers.problem import Problem

#: A full active set can take in no column, so each of its iterations counts as so many.
_FULL = 10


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
    motion: sliding.Motion | None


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
        (active, in_use), motion = _entered(state), state.motion
        if motion is None:
            weight, blocked = newton.step(problem, here, active, in_use)
            found = certify(problem, here, active := active._replace(weight=weight), price)
        else:
            active, blocked, motion = sliding.step(problem, here, active, in_use, motion)
            found, motion = sliding.certify(problem, here, active, motion)
        open_ = (found.gap > task.tolerance + found.noise) & (state.iterations < limit)
        solved = ~open_ & ~task.done
        if route is None or pin is None:
            task = task._replace(done=task.done | solved)
        else:
            task = route(task, solved, active, found)
            here = pin.at(task.value)
            active = lanes.choose(solved & ~task.done, move_to(problem, here, active), active)
        spent = state.iterations + jnp.where(jnp.all(active.weight > 0, axis=0), _FULL, 1)
        spent, target = jnp.where(solved, 0, spent), here and here.target
        motion = motion and motion.renewed(solved)
        return _State(active, found, blocked | solved, spent, task, target, motion)

    # A start is taken as blocked, so its first step needs no pass over the columns.
    zeros = jnp.zeros_like(task.value)
    unknown = Certificate(zeros, zeros, zeros, zeros, jax.tree.map(lambda x: x[:1], start.held))
    motion, target = (
        None if problem.runs is None else sliding.Motion.unknown(start),
        pin and pin.target,
    )
    state = _State(start, unknown, zeros == 0, zeros.astype(int), task, target, motion)
    state = lax.while_loop(lambda state: ~state.task.done.all(), iterate, state)
    return state.active, state.certificate, state.task


def _entered(state: _State) -> tuple[ActiveSet, Bool[Array, "slots lanes"]]:
    """The active set with the best column in a free slot, and the slots whose weights may move."""
    (held, weight), best = state.active, state.certificate.best
    used = weight > 0
    same = held.column == best.column
    same = same if same.ndim == 2 else same.all(axis=1)
    present = jnp.any(used & same & (held.shift == best.shift), axis=0)
    # No column enters after a blocked step. One could otherwise enter and leave in a cycle.
    enters = lanes.first(~used & (state.certificate.excess > 0) & ~state.blocked & ~present)
    return ActiveSet(lanes.choose(enters, best, held), weight), (used | enters) & ~state.task.done
