"""The η* at which the pinned minimum has risen by a given ΔL.

ΔL is convex in η*, and the solver returns its slope. In terms of x, the signal events added above
the best fit or the e-folds removed below it, ΔL is close to a power law, so Newton's method on
ln ΔL against ln x takes a few solves. A bracket guards it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ehijax.core.numerics import safe_divide
from ehijax.solvers import exchange
from ehijax.solvers.problem import Columns, Pin, Problem, Solution, make_pin, minimum, occupants
from ehijax.solvers.refinement import refine, refined_minimum

#: A lower edge is open if even the fastest step of its height would give fewer events than this.
_NO_EVENTS = 1e-15
_LONGEST_STEP, _LAST_STEP = 2.0, 0.1
#: A step across more of the bracket than this may be half of a cycle.
_WIDEST = 0.75
_FLAT = 1e-3
_TOLERANCE = 1e-7
_CLOSE = 1e-3  # in ln ΔL; the last Newton step squares it
_MAX_SOLVES = 60


class _State(NamedTuple):
    log_x: Array
    bracket: tuple[Array, Array]
    eta: Array
    solution: Solution
    slope: Array
    gap: Array
    found: Array
    open: Array
    solves: Array


def find_edge(
    problem: Problem, best: Solution, lowest: Array, column: Columns, level: Array, upper: Array
) -> tuple[Array, Array]:
    """The `upper` or lower edge at the speed of `column`, and the gap in L there.

    An open edge is inf or 0. The search stays on the nodes, where the minimum is at `best`. The
    last Newton step is taken on the refined ΔL, measured from `lowest`, and carries the derivative
    that the implicit function theorem gives.
    """
    pin = make_pin(problem, column, jnp.ones(()))
    target = minimum(problem, None, best) + level
    state = _search(*lax.stop_gradient((problem, best, pin, target, level, upper)))
    pin = pin._replace(eta=state.eta)
    refined = refine(problem, pin, state.solution, jnp.where(state.open, jnp.inf, _TOLERANCE))
    miss = refined_minimum(problem, pin, refined) - lowest - level
    elasticity = jnp.where(state.open, 1.0, state.eta * refined.slope)
    step = -jnp.where(state.found & ~state.open, miss, 0.0) / elasticity
    # Where ΔL levels off, what the refinement changes could send the step anywhere.
    step += lax.stop_gradient(jnp.clip(step, -_LAST_STEP, _LAST_STEP) - step)
    gap = jnp.where(state.found, state.gap, state.gap + jnp.abs(lax.stop_gradient(miss)))
    edge = state.eta * (1 + step)
    return jnp.where(state.open, jnp.where(upper, jnp.inf, 0.0), edge), gap


def _search(
    problem: Problem, best: Solution, pin: Pin, target: Array, level: Array, upper: Array
) -> _State:
    held, right = occupants(problem, pin, best.column)
    centre = jnp.sum(right * best.weight)
    deepest = jnp.log(centre * problem.columns.cost.max() / _NO_EVENTS)
    ceiling = jnp.where(upper, jnp.inf, jnp.log(jnp.maximum(deepest, 1.0)))

    def refine(state: _State) -> _State:
        x = jnp.exp(state.log_x)
        eta = jnp.where(upper, centre + safe_divide(x, pin.floor), centre * jnp.exp(-x))
        trial = pin._replace(eta=jnp.where(state.open, 1.0, eta))
        start = exchange.move_to(problem, trial, state.solution)
        # A lane of a batch that has finished must not hold up the others.
        tolerance = jnp.where(state.found, jnp.inf, _TOLERANCE * jnp.minimum(level, 1.0))
        solution, certificate = exchange.solve(problem, trial, start, tolerance)
        rise = jnp.maximum(minimum(problem, trial, solution) - target + level, 1e-9 * level)
        miss = jnp.log(rise / level)
        power = certificate.slope * jnp.where(upper, eta - centre, -x * eta) / rise

        low = jnp.where(miss < 0, state.log_x, state.bracket[0])
        high = jnp.where(miss < 0, state.bracket[1], state.log_x)
        # Beside a step of the best fit ΔL is flat, and no power law: leave it in long strides.
        step = jnp.where(rise < _FLAT * level, jnp.inf, -miss / jnp.maximum(power, 1e-9))
        step = jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        log_x = jnp.minimum(state.log_x + step, ceiling)
        safe = (low < log_x) & (log_x < high) & (jnp.abs(step) < _WIDEST * (high - low))
        log_x = jnp.where(safe, log_x, (low + high) / 2)
        is_open = (miss < 0) & (state.log_x >= ceiling)
        # Where ΔL levels off, a small miss is a long way in η.
        close = jnp.abs(miss) * rise < _CLOSE * jnp.minimum(rise, jnp.abs(certificate.slope * eta))
        return _State(
            log_x,
            (low, high),
            trial.eta,
            solution,
            certificate.slope,
            certificate.gap,
            is_open | close,
            is_open,
            state.solves + 1,
        )

    events = 1 + jnp.sum(right * best.weight * held.cost)
    guess = jnp.where(upper, jnp.sqrt(level * events), jnp.sqrt(level / events))
    is_open = jnp.where(upper, pin.floor, centre) == 0
    zero, far = jnp.zeros(()), jnp.full((), jnp.inf, float)
    log_x = jnp.minimum(jnp.log(guess), ceiling)
    start = _State(log_x, (-far, far), pin.eta, best, zero, zero, is_open, is_open, zero)
    return lax.while_loop(lambda s: ~s.found & (s.solves < _MAX_SOLVES), refine, start)
