"""The convex problem solved by an active-set Newton method with column generation.

An iteration adds the column with the most negative reduced cost to the active set, takes a Newton
step on the weights, and drops a column whose weight reaches zero. It is the constrained Newton
method for mixtures (Wang 2007, doi:10.1111/j.1467-9868.2007.00583.x), with three departures, so
that all lanes do the same work in arrays of fixed shape: one column enters at a time, a ratio test
replaces the non-negative least squares, and the step's length has a closed form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.solvers import lanes, newton
from ehijax.solvers.active_set import ActiveSet
from ehijax.solvers.certificate import Certificate, Priced, certify
from ehijax.solvers.pins import Aim, Pin

#: A full active set can take in no column, so each of its iterations counts as so many.
_FULL = 10


class Stepper(Protocol):
    """What improves an active set, with all that it remembers between iterations, as a pytree."""

    def step(
        self, columns: Any, pin: Pin | None, active: ActiveSet, in_use: Bool[Array, "slots lanes"]
    ) -> tuple[Self, ActiveSet, Bool[Array, " lanes"], Certificate]:
        """Itself and the active set after one step, whether that was blocked, and a certificate."""

    def renewed(self, solved: Bool[Array, " lanes"]) -> Self:
        """For the next value of the pin, in the lanes that have `solved` one."""


class Solvable(Priced, Protocol):
    """Columns that also say how to step."""

    def stepper(self, start: ActiveSet) -> Stepper: ...


class OnWeights(NamedTuple):
    """The usual `Stepper`: Newton's method on the weights alone, which remembers nothing."""

    def step(
        self, columns: Priced, pin: Pin | None, active: ActiveSet, in_use: Array
    ) -> tuple[Self, ActiveSet, Array, Certificate]:
        weight, blocked = newton.step(columns.problem, pin, active, in_use)
        active = active._replace(weight=weight)
        return self, active, blocked, certify(columns, pin, active)

    def renewed(self, solved: Array) -> Self:
        return self


class Next(NamedTuple):
    """What each lane does once it has solved its pin."""

    memory: Any
    value: Float[Array, " lanes"]  #: of its next pin
    tolerance: Float[Array, " lanes"]
    done: Bool[Array, " lanes"]  #: it has no next pin


#: Given the last `Next`, which lanes have just solved it, their active sets and certificates.
Route = Callable[[Next, Bool[Array, " lanes"], ActiveSet, Certificate], Next]


def solve(
    columns: Solvable, pin: Pin | None, start: ActiveSet, tolerance: Float[Array, " lanes"] | float
) -> tuple[ActiveSet, Certificate]:
    """Iterate from a `start` that meets the pin until the gap is within `tolerance`.

    Not differentiable: `ColumnSet.minimum` gives the derivatives.
    """
    zeros = jnp.zeros(start.weight.shape[1])
    task = Next(None, zeros if pin is None else pin.aim.value, zeros + tolerance, zeros > 0)
    return _iterate(columns, pin, start, task, None)[:2]


def follow(
    columns: Solvable, pin: Pin, start: ActiveSet, task: Next, route: Route
) -> tuple[ActiveSet, Certificate, Next]:
    """Solve each lane for one value of its pin after another, as `route` gives them.

    Each solve starts from the last, and no lane waits for another to finish its own.
    """
    pin = pin.at(task.value)
    return _iterate(columns, pin, pin.met_by(start), task, route)


class _State(NamedTuple):
    active: ActiveSet
    certificate: Certificate
    blocked: Bool[Array, " lanes"]
    iterations: Array
    task: Next
    aim: Aim | None
    stepper: Stepper


def _iterate(
    columns: Solvable, pin: Pin | None, start: ActiveSet, task: Next, route: Route | None
) -> tuple[ActiveSet, Certificate, Next]:
    columns, pin, start, task = lax.stop_gradient((columns, pin, start, task))
    limit = 400 + 20 * len(start.weight)

    def iterate(state: _State) -> _State:
        task, (active, in_use) = state.task, _entered(state)
        here = pin._replace(aim=state.aim) if pin and state.aim else None
        stepper, active, blocked, found = state.stepper.step(columns, here, active, in_use)
        open_ = (found.gap > task.tolerance + found.noise) & (state.iterations < limit)
        solved = ~open_ & ~task.done
        if route is None or pin is None:
            task = task._replace(done=task.done | solved)
        else:
            task = route(task, solved, active, found)
            here = pin.at(task.value)
            active = lanes.choose(solved & ~task.done, here.met_by(active), active)
        spent = state.iterations + jnp.where(jnp.all(active.weight > 0, axis=0), _FULL, 1)
        spent = jnp.where(solved, 0, spent)
        aim, stepper = here and here.aim, stepper.renewed(solved)
        return _State(active, found, blocked | solved, spent, task, aim, stepper)

    # A start is taken as blocked, so its first step needs no pass over the columns.
    zeros = jnp.zeros_like(task.value)
    unknown = Certificate(zeros, zeros, zeros, zeros, jax.tree.map(lambda x: x[:1], start.held))
    aim, stepper = pin and pin.aim, columns.stepper(start)
    state = _State(start, unknown, zeros == 0, zeros.astype(int), task, aim, stepper)
    state = lax.while_loop(lambda state: ~state.task.done.all(), iterate, state)
    return state.active, state.certificate, state.task


def _entered(state: _State) -> tuple[ActiveSet, Bool[Array, "slots lanes"]]:
    """The active set with the best column in a free slot, and the slots whose weights may move."""
    (held, weight), best = state.active, state.certificate.best
    used = weight > 0
    present = jnp.any(used & held.equals(best), axis=0)
    # No column enters after a blocked step. One could otherwise enter and leave in a cycle.
    enters = lanes.first(~used & (state.certificate.excess > 0) & ~state.blocked & ~present)
    return ActiveSet(lanes.choose(enters, best, held), weight), (used | enters) & ~state.task.done
