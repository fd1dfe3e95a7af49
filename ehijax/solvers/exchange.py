"""Support exchange: the convex problem solved on a few slots, pricing all columns each iteration.

An iteration moves the column with the most negative q(v) into a free slot, takes one damped Newton
step on the slots' weights, and frees a slot whose weight reaches zero. It stops on the certificate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ehijax.core.numerics import product, safe_divide
from ehijax.solvers.certificate import Certificate, certify
from ehijax.solvers.problem import NUISANCE, Pin, Problem, Solution, expectation, occupants

_RIDGE = 1e-12
#: No step shrinks a row's expectation further than this, so rounding cannot take it to zero.
_DEEPEST_FALL = 1e-6


class _State(NamedTuple):
    solution: Solution
    certificate: Certificate
    blocked: Array
    iterations: Array


def initial(problem: Problem, slots: int) -> Solution:
    """A start that gives every row some expectation: the fastest step, and each background."""
    table = problem.columns
    first = jnp.minimum(jnp.arange(slots - 1), len(table.cost) - 1)
    background = (table.position[first] == NUISANCE) & (table.cost[first] > 0)
    height = safe_divide(problem.rows.events.sum(), table.cost[-1])
    return Solution(jnp.append(first, len(table.cost) - 1), jnp.append(background * 1.0, height))


def move_to(problem: Problem, pin: Pin, solution: Solution) -> Solution:
    """`solution` rescaled to satisfy `pin`, as a start for it."""
    index, weight = solution
    _, right = occupants(problem, pin, index)
    total = jnp.sum(jnp.where(right, weight, 0.0))
    weight = jnp.where(right, safe_divide(weight, total) * pin.eta, weight)
    fill = (total == 0) & _first(weight == weight.min())
    return Solution(
        jnp.where(fill, len(problem.columns.cost) + 1, index), jnp.where(fill, pin.eta, weight)
    )


def solve(
    problem: Problem, pin: Pin | None, start: Solution, tolerance: float | Array
) -> tuple[Solution, Certificate]:
    """Iterate from a feasible `start` until the gap is within `tolerance`. Not differentiable."""
    problem, pin, start = lax.stop_gradient((problem, pin, start))
    limit = 400 + 20 * len(start.weight)

    def unfinished(state: _State) -> Array:
        gap, noise = state.certificate.gap, state.certificate.noise
        return (gap > tolerance + noise) & (state.iterations < limit)

    def iterate(state: _State) -> _State:
        solution, blocked = _newton_step(problem, pin, state)
        return _State(solution, certify(problem, pin, solution), blocked, state.iterations + 1)

    # The start is taken as blocked, so its first step needs no pass over the columns.
    unknown = Certificate(jnp.inf * jnp.ones(()), jnp.zeros(()), jnp.zeros((), int), jnp.zeros(()))
    state = _State(start, unknown, jnp.ones((), bool), jnp.zeros((), int))
    state = lax.while_loop(unfinished, iterate, state)
    return state.solution, state.certificate


def _newton_step(problem: Problem, pin: Pin | None, state: _State) -> tuple[Solution, Array]:
    """The next solution, and whether a weight reaching zero cut the step short."""
    index, weight = state.solution
    best, used = state.certificate.best, weight > 0
    # After a blocked step the slots settle first; a column could otherwise come and go for ever.
    enters = _first(~used) & (best >= 0) & ~state.blocked & ~jnp.any(used & (index == best))
    index, active = jnp.where(enters, best, index), used | enters
    held, right = occupants(problem, pin, index)
    gamma = expectation(problem.rows, held, weight)
    pull, curvature = problem.rows.derivatives(gamma)

    cost, response, scale, free = held.cost, held.response, held.cost, active
    if pin is not None:
        # The pin eliminates the heaviest weight on the right: it takes up what the others gain.
        pivot = _first(right & (weight == jnp.max(jnp.where(right, weight, 0.0))))
        cost -= right * jnp.sum(pivot * cost)
        response -= right[:, None] * product(pivot * 1.0, response)[None]
        scale, free = jnp.abs(cost) + right / pin.eta, active & ~pivot

    response = jnp.where(free[:, None], response, 0.0)
    descent = jnp.where(free, product(response, pull) - cost, 0.0)
    hessian = product(response * curvature[None], response.T)
    # With more columns than rows the Hessian is singular. The ridge then gives a huge step along
    # its null direction, which the ratio test turns into a simplex pivot.
    floor = _RIDGE * scale / (1 + jnp.sum(weight * held.cost))
    ridge = jnp.where(free, _RIDGE * jnp.diagonal(hessian) + floor**2, 1.0)
    step = _solve_positive(hessian + jnp.diag(ridge), descent)
    change = product(step, response)
    if pin is not None:
        step -= pivot * jnp.sum(right * step)

    # This length minimises an upper bound on the objective, so no line search is needed.
    fall = jnp.max(jnp.where(problem.rows.events > 0, -change / gamma, 0.0), initial=0.0)
    reach = jnp.where(active & (step < 0), -weight / step, jnp.inf)
    length = jnp.minimum(1 / (1 + fall / (1 - _DEEPEST_FALL)), reach.min())
    stopped = reach <= length
    weight = jnp.where(stopped, 0.0, jnp.maximum(weight + length * step, 0.0))
    return Solution(index, weight), stopped.any()


def _solve_positive(matrix: Array, vector: Array) -> Array:
    """Gauss–Jordan elimination: unlike LAPACK it fuses across a batch, on any back end."""
    size = len(vector)

    def eliminate(k: Array | int, rows: Array) -> Array:
        row = rows[k] / rows[k, k]
        others = rows - rows[:, k][:, None] * row[None]
        return jnp.where(jnp.arange(size)[:, None] == k, row[None], others)

    rows = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return lax.fori_loop(0, size, eliminate, rows)[:, -1]


def _first(mask: Array) -> Array:
    """`mask` with only its first true entry kept."""
    place = jnp.arange(len(mask))
    return place == jnp.min(jnp.where(mask, place, len(mask)))
