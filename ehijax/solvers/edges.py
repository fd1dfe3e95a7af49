"""The value of a pin at which the minimum has risen by a given ΔL: an edge of a band (eq. 4.12).

This is Newton's method safeguarded by bisection (Press et al., Numerical Recipes, section 9.4). ΔL
(eq. 4.14) is convex in the value, and each solve gives its slope. It is close to a power of the
distance x from the best fit's value, so the method runs on ln ΔL against ln x. That distance is in
the fewest signal events that the change needs, or in e-folds where the value can only shrink.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Values
from ehijax.core.numerics import safe_divide
from ehijax.solvers import exchange, lanes
from ehijax.solvers.active_set import ActiveSet, Solution
from ehijax.solvers.certificate import CERTIFIED, Certificate
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.pins import Pin
from ehijax.solvers.problem import Problem

#: An edge is at zero if no column could give more events than this at the value reached.
NO_EVENTS = 1e-15
#: The most that the last step may change the edge by.
_LAST_STEP = 0.1
#: A step across more of the bracket than this becomes a bisection, as Newton's method could cycle.
_WIDEST = 0.75
#: Below this share of the level, ΔL counts as flat.
_FLAT = 1e-3
_TOLERANCE = 1e-7
_CLOSE = 1e-3  # in ln ΔL; the last Newton step squares it
_MAX_SOLVES = 60
#: While ln ΔL misses by more than `_FAR`, up to `_ROUGH_SOLVES` solves stop early: at a gap of
#: `_ROUGH` times the level.
_ROUGH, _ROUGH_SOLVES, _FAR = 0.02, 5, 0.3
#: Once the regulariser adds this to L/2, the data do not bound the weights, and the edge is open.
_HIGHEST_REGULARISER = CERTIFIED / 2


class Edges(NamedTuple):
    """An edge in each lane, and how well it is known."""

    edge: Float[Array, " lanes"]  #: ±inf or 0 where ΔL never reaches the level
    rise: Float[Array, " lanes"]  #: ΔL there: the level, or less at an open edge
    gap: Float[Array, " lanes"]
    error: Float[Array, " lanes"]  #: the table's error in L
    edge_error: Float[Array, " lanes"]  #: the relative error of the edge that this causes
    slope: Float[Array, " lanes"]  #: |dL/dvalue| at the edge; 0 at an open one
    solution: Solution  #: on the table, at or very near the edge
    value: Float[Array, " lanes"]  #: of the pin in that solution; tiny at an edge of zero


class _Search(NamedTuple):
    log_x: Array
    bracket: tuple[Array, Array]
    found: Array
    open: Array
    solves: Array


class Reached(NamedTuple):
    """Where a search on the table has got to. Another search can go on from there."""

    solution: Solution
    gap: Float[Array, " lanes"]
    value: Float[Array, " lanes"]  #: of the pin
    state: _Search


def outset(pin: Pin, best: ActiveSet, level: Array, upper: Array) -> Reached:
    """The start of a search from the `best` fit, with a first guess of x."""
    pin, best, level = lax.stop_gradient((pin, best, level))
    shrinks = jnp.isinf(pin.price(upper))
    events = 1 + lanes.total((best.held.coefficient != 0) * best.weight * best.held.cost)
    log_x, no = jnp.log(level * jnp.where(shrinks, 1 / events, events)) / 2, level < 0
    state = _Search(log_x, (log_x, log_x), no, no, jnp.zeros(level.shape, int))
    return Reached(best.solution, jnp.zeros_like(level), best.pinned, state)


def edges_at(
    columns: ColumnSet,
    pin: Pin,
    start: ActiveSet,
    reached: Reached,
    lowest: Float[Array, "*lanes"],
    level: Float[Array, " lanes"],
    upper: Bool[Array, " lanes"],
) -> Edges:
    """The edges that a search from `start` has `reached` on the nodes, after one more Newton step.

    That step uses the refined ΔL, measured from `lowest`. It carries the derivative that the
    implicit function theorem gives.
    """
    state, pin = reached.state, pin.at(reached.value)
    active = columns.fill(pin, reached.solution)
    searched, closed = state.solves > 0, ~state.open
    refined = columns.refine(pin, active, jnp.where(searched, _TOLERANCE, jnp.inf))
    rise = jnp.where(searched, refined.value - lowest, 0.0)
    miss = jnp.where(closed, rise - level, 0.0)

    # An edge of either sign has no scale of its own; there the distance from the best fit serves.
    signed = jnp.isfinite(pin.prices).all(axis=0)
    scale = jnp.where(signed, pin.aim.value - start.pinned, pin.aim.value)
    elasticity = jnp.where(closed, scale * refined.slope, 1.0)
    step = -jnp.where(state.found, miss, 0.0) / elasticity
    # Where ΔL levels off, even the small change from refining could give a huge step.
    step += lax.stop_gradient(jnp.clip(step, -_LAST_STEP, _LAST_STEP) - step)
    endless = jnp.isfinite(pin.price(upper))
    beyond = jnp.where(endless, jnp.where(upper, jnp.inf, -jnp.inf), 0.0)
    lever = jnp.abs(elasticity)
    if pin.kind.nears_zero:
        lever = jnp.maximum(lever, jnp.abs((pin.aim.value - start.pinned) * refined.slope))
    gap, error = (jnp.where(searched, x, 0.0) for x in (reached.gap, refined.error))
    return Edges(
        jnp.where(closed, pin.aim.value + scale * step, beyond),
        *lax.stop_gradient(
            (
                jnp.where(closed, level, jnp.maximum(rise, 0.0)),
                jnp.where(state.found, gap, gap + jnp.abs(miss)),
                error,
                # The refinement's own gap is part of that error, and no finer table would lower it.
                jnp.where(closed, jnp.maximum(error - _TOLERANCE, 0.0) / lever, 0.0),
                jnp.where(closed, jnp.abs(refined.slope), 0.0),
                Solution(*lanes.choose(searched, active.solution, start.solution)),
                jnp.where(searched, pin.aim.value, start.pinned),
            )
        ),
    )


def edges_from(
    columns: ColumnSet, pin: Pin, best: Solution, lowest: Array, level: Array, upper: Array
) -> Edges:
    """The whole search, from the `best` weights on the table. `lowest` is their refined L."""
    start = lax.stop_gradient(columns.fill(pin, best))
    origin, first = start.objective(columns.problem), outset(pin, start, level, upper)
    reached = search(columns, pin, start.pinned, origin, level, upper, first)
    return edges_at(columns, pin, start, reached, lowest, level, upper)


def _sensitivity(problem: Problem) -> Float[Values, " columns"]:
    """About how much a unit weight matters to L: its cost, or with a regulariser its size."""
    if problem.regulariser is None:
        return problem.columns.cost
    return problem.column_sizes() + problem.regulariser / _HIGHEST_REGULARISER


def search(
    columns: ColumnSet,
    pin: Pin,
    centre: Float[Array, " lanes"],
    lowest: Float[Array, " lanes"],
    level: Float[Array, " lanes"],
    upper: Bool[Array, " lanes"],
    last: Reached,
    close: float = _CLOSE,
) -> Reached:
    """Move the pin away from `centre`, where L is at most `lowest`, until L is `level` above that.

    It goes on from the `last` search, and ends `close` to the level. Not differentiable.
    """
    arguments = columns, pin, centre, lowest, level, last
    columns, pin, centre, lowest, level, last = lax.stop_gradient(arguments)
    problem = columns.problem
    price = pin.price(upper)
    shrinks = jnp.isinf(price)  # no column moves the value that way, so it can at most reach zero
    size, effect = jnp.abs(pin.coefficients), _sensitivity(problem)[:, None]
    if problem.regulariser is not None:
        price = columns.least_effect(pin, upper, effect)
    # At ln x = `farthest`, a shrinking value counts as zero. A mixture may have its value from some
    # columns and its events from others, so that no column tells how many it gives.
    most = jnp.maximum(jnp.abs(centre) * safe_divide(effect, size).max(axis=0), 1.0)
    deepest = jnp.log(jnp.log(most / NO_EVENTS))
    farthest = jnp.where(shrinks, jnp.minimum(deepest, jnp.log(200.0)), jnp.inf)
    is_open = jnp.where(shrinks, centre, price) == 0

    # The gap overstates the distance from the minimum more, the more events there are.
    events = problem.rows.in_lanes().events.sum(axis=0)
    exact = _TOLERANCE * jnp.minimum(level, 1.0) * jnp.clip(events / 3, 1, 300)

    def value_at(log_x: Array) -> Array:
        x = jnp.exp(log_x)
        moved = centre + jnp.where(upper, x, -x) / price
        return jnp.where(is_open, 1.0, jnp.where(shrinks, centre * jnp.exp(-x), moved))

    def route(
        task: exchange.Next, solved: Array, active: ActiveSet, certificate: Certificate
    ) -> exchange.Next:
        state, value = task.memory, task.value
        rise = jnp.maximum(active.objective(problem) - lowest, 1e-9 * level)
        miss = jnp.log(rise / level)
        lever = jnp.where(shrinks, -jnp.exp(state.log_x) * value, value - centre)
        power = certificate.slope * lever / rise  # d ln ΔL / d ln x

        # A rough ΔL may be too high by its gap, so it bounds the edge only if it clears that too.
        rough = certificate.gap > exact + certificate.noise
        low = jnp.where(miss < 0, state.log_x, state.bracket[0])
        sure = (miss >= 0) & (~rough | (rise - certificate.gap > level))
        high = jnp.where(sure, state.log_x, state.bracket[1])
        # Beside a step of the best fit ΔL is flat, and no power law. Take the longest step.
        step = jnp.where(rise < _FLAT * level, jnp.inf, -miss / jnp.maximum(power, 1e-9))
        step = jnp.clip(step, -columns.longest_step, columns.longest_step)
        log_x = jnp.minimum(state.log_x + step, farthest)
        safe = (low < log_x) & (log_x < high) & (jnp.abs(step) < _WIDEST * (high - low))
        log_x = jnp.where(safe, log_x, (low + high) / 2)
        log_x = jnp.where(jnp.isfinite(log_x), log_x, state.log_x)  # the bracket may be infinite
        never = (miss < 0) & (state.log_x >= farthest)
        if problem.regulariser is not None:
            column, weight = columns.on_table(active.solution)
            penalty = lanes.total(
                weight * jnp.asarray(problem.regulariser).take(column, mode="clip")
            )
            never |= ~shrinks & (miss < _CLOSE) & (penalty > _HIGHEST_REGULARISER)
        # Where ΔL levels off, a small error in it is a large one in the value.
        reach = jnp.abs(certificate.slope) * jnp.maximum(jnp.abs(value), ~shrinks * jnp.abs(lever))
        near = close * jnp.minimum(rise, reach) + jnp.minimum(certificate.noise, 0.1 * rise)
        found = (never | (jnp.abs(miss) * rise < near)) & ~(rough & (task.tolerance > exact))
        after = _Search(log_x, (low, high), found, never & found, state.solves + 1)
        done = found | (after.solves >= _MAX_SOLVES)
        far = (jnp.abs(miss) > _FAR) & (state.solves < _ROUGH_SOLVES) & ~never
        tolerance = jnp.where(far, _ROUGH * level, exact)
        following = exchange.Next(after, jnp.where(done, value, value_at(log_x)), tolerance, done)
        return lanes.choose(solved, following, task)

    # A search goes on from any value that the last one found, whose x changes with the price.
    log_x = jnp.where(shrinks, last.state.log_x, jnp.log(jnp.abs(last.value - centre) * price))
    log_x = jnp.where(last.state.found, log_x, (last.state.solves == 0) * last.state.log_x)
    log_x, far = jnp.minimum(log_x, farthest), jnp.full_like(level, jnp.inf)
    state = _Search(log_x, (-far, far), is_open, is_open, jnp.zeros(level.shape, int))
    task = exchange.Next(state, value_at(log_x), _ROUGH * jnp.minimum(level, 10.0), is_open)
    start = columns.fill(pin, last.solution)
    active, certificate, task = exchange.follow(columns, pin, start, task, route)
    return Reached(active.solution, certificate.gap, task.value, task.memory)
