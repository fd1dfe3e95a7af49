"""Steps moved between the nodes of the table, and the error that the table then leaves.

On nodes of spacing h, L is wrong by order h², but its derivatives by order h. So an optimum is
solved again on columns interpolated by a parabola round each step, where q(v) is close to one. This
stands in for a finer grid, whose exact columns would each need an integral. The error is estimated
from the next terms of Newton's interpolation formula, or else from the dip of q(v) between nodes.

A pin that has a `Formula` is not interpolated, as its optimum often lies right beside a kink. It is
evaluated at trial positions round each step, which crowd towards the nearest kink.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.host import broadcasting
from ehijax.core.numerics import safe_divide
from ehijax.solvers import exchange, lanes, sliding
from ehijax.solvers.active_set import ActiveSet, minimum, on_columns, with_jump
from ehijax.solvers.certificate import Certificate, Duals, Offer, certify, duals_of, price_jump
from ehijax.solvers.pin import Pin
from ehijax.solvers.problem import Problem
from ehijax.solvers.spline import UNEVEN
from ehijax.solvers.stencil import (
    Stencil,
    Trials,
    dip_beside,
    divided_differences,
    is_smooth,
    lowest_shift,
    nearest_node,
    stencil_at,
)

#: The refinement's tolerance is at least `_PER_EVENT` for each event, up to `_LOOSEST`.
_PER_EVENT, _LOOSEST = 1e-7, 1e-4
#: A `Formula` is tried on a grid of `_TRIALS` cells, and then on as many finer ones that reach
#: `_CLOSER` cells to either side of the best. A gap of `_TRIED` is small beside that grid's error.
_TRIALS, _CLOSER, _TRIED = 16, 1.25, 1e-5


class Refined(NamedTuple):
    """The minimum with its steps between the nodes."""

    value: Float[Array, " lanes"]  #: L, with the derivatives of the minimum
    slope: Float[Array, " lanes"]  #: dL/dvalue of the pin
    error: Float[Array, " lanes"]  #: an estimate of what a finer table would change in L


def refine(
    problem: Problem, pin: Pin | None, optimum: ActiveSet, tolerance: Float[Array, " lanes"] | float
) -> Refined:
    """The minimum near the table's `optimum`, with its steps free to leave the nodes."""
    if problem.runs is not None or problem.family is not None:  # they are not on single nodes
        fixed = lax.stop_gradient((problem, pin, optimum))
        slope = certify(*fixed).slope
        return Refined(minimum(problem, pin, optimum, slope), slope, table_error(*fixed))
    active, slope, missed, error = _search(*lax.stop_gradient((problem, pin, optimum)), tolerance)
    value = lax.stop_gradient(active.objective(problem)) + missed
    return Refined(_with_derivatives(value, problem, pin, active, slope), slope, error)


@jax.custom_jvp
def _with_derivatives(
    value: Array, problem: Problem, pin: Pin | None, active: ActiveSet, slope: Array
) -> Array:
    """`value`, which is the minimum at the refined `active` set. Only derivatives cost work."""
    return value


@_with_derivatives.defjvp
def _envelope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, problem, pin, active, slope = primals

    @broadcasting
    def lagrangian(problem: Problem, pin: Pin | None) -> Array:
        node, shift = active.held[:2]
        near = stencil_at(problem, pin, node, 1)
        if pin is not None and pin.formula is not None:
            # Beside a kink dq/dv need not vanish at the step, so let the step move with the kink.
            to_kink = _nearest_kink(pin, near) - near.move(shift)
            change = to_kink - lax.stop_gradient(to_kink)
            shift += (shift != 0) * safe_divide(change, near.spacing(shift))
        held = near.columns(problem, pin, node, shift)
        return minimum(problem, pin, ActiveSet(with_jump(problem, pin, held), active.weight), slope)

    return value, jax.jvp(lagrangian, (problem, pin), tangents[1:3])[1]


def table_error(problem: Problem, pin: Pin | None, optimum: ActiveSet) -> Float[Array, " lanes"]:
    """An estimate of how much lower than at the table's `optimum` L gets between the nodes."""
    duals, _ = duals_of(problem, pin, optimum)
    if problem.family is not None:
        return _error_of_mixtures(problem, duals, on_columns(optimum.solution).weight)
    near = stencil_at(problem, pin, nearest_node(problem, pin, optimum.held.column), 2)
    dips = 2 * optimum.weight * dip_beside(pin, optimum, near, duals)
    if problem.runs is None:
        return lanes.total(dips)
    error, stopped = sliding.spline_error(problem, pin, optimum)
    return error + lanes.total(jnp.where(stopped, dips, 0.0))


def _error_of_mixtures(problem: Problem, duals: Duals, weight: Array) -> Float[Array, " lanes"]:
    """A mixture takes q as linear between nodes, which errs by a quarter of its sag across two."""
    position, cost, response = problem.columns
    q = cost[:, None] - response @ duals.dual
    if duals.pin is not None:
        q += duals.pinned(duals.pin.coefficients)
    spacing = jnp.diff(position)[:, None]
    before, after = spacing[:-1], spacing[1:]
    sag = safe_divide(after * q[:-2] + before * q[2:], before + after) - q[1:-1]
    smooth = (position[:-2, None] > 0) & (jnp.minimum(before, after) > UNEVEN * (before + after))
    return jnp.abs(lanes.total(jnp.where(smooth, weight[1:-1] * sag, 0.0))) / 2


def _search(
    problem: Problem, pin: Pin | None, optimum: ActiveSet, tolerance: Array | float
) -> tuple[ActiveSet, Array, Array, Array]:
    """The refined set, dL/dvalue, what the parabolas miss of L, and the error that is left."""
    duals, _ = duals_of(problem, pin, optimum)
    node = nearest_node(problem, pin, optimum.held.column)
    near = stencil_at(problem, pin, node, 2)
    gain, used = near.gain(duals), optimum.weight > 0
    between: Array | float = 0.0
    if pin is None or pin.formula is None:
        curvature = divided_differences(near.distance, near.reduced(duals, gain), 2)
        smooth = is_smooth(near, curvature) & used
        price = functools.partial(_price, near.middle(), node, smooth, optimum, None)
        # The gap is the worst column's excess times all events, so with many it overstates by far.
        events = problem.rows.in_lanes().events.sum(axis=0)
        tolerance = jnp.maximum(tolerance, jnp.minimum(_PER_EVENT * events, _LOOSEST))
        active, certificate = exchange.solve(problem, pin, optimum, tolerance, price)
    else:
        curvature = divided_differences(near.distance, near.cost - gain, 2)
        smooth = is_smooth(near, None) & used
        active, certificate, between = _close_in(problem, pin, optimum, near.middle(), node, smooth)

    missed, uncertainty = _next_terms(active, near, node, curvature)
    rough = jnp.where(smooth, between, 2 * optimum.weight * dip_beside(pin, optimum, near, duals))
    return active, certificate.slope, missed, lanes.total(uncertainty + rough) + certificate.gap


def _next_terms(
    active: ActiveSet, near: Stencil, node: Int[Array, "slots lanes"], curvature: Array
) -> tuple[Float[Array, " lanes"], Float[Array, "slots lanes"]]:
    """What the cubic and quartic terms of q add to L, and the size of the last at each slot.

    The stencil's two outer nodes give these terms. They vanish at a slot that has not moved.
    """
    held = active.held
    cubic = safe_divide(jnp.diff(curvature, axis=0), near.distance[3:] - near.distance[:2])
    known = jnp.stack([*near.distance, near.growth, *cubic])
    # The search has reordered the slots, so each looks up the stencil of its own node.
    seed = lanes.first(lax.collapse(held.column[None] == node[:, None], 1, 3))
    seed = seed.reshape(len(node), 1, *node.shape)
    *x, growth, before, after = lanes.total(jnp.where(seed, known.swapaxes(0, 1)[:, :, None], 0.0))
    move = held.shift * jnp.where(held.shift > 0, x[3], -x[1])
    factor = 2 * active.weight * jnp.exp(growth * move) * move * (move - x[1]) * (move - x[3])
    missed = lanes.total(
        factor * (before + safe_divide(move - x[0], x[4] - x[0]) * (after - before))
    )
    return missed, jnp.abs(factor * (after - before)) / 2


def _nearest_kink(pin: Pin, near: Stencil) -> Float[Array, "slots lanes"]:
    """The signed distance from each slot's node to the nearest kink of the pin's `Formula`."""
    assert pin.formula is not None
    kinks = pin.formula.kinks()[:, None] - near.centre[None]
    return lanes.total(lanes.first(abs(kinks) == abs(kinks).min(axis=0)) * kinks)


def _close_in(
    problem: Problem, pin: Pin, optimum: ActiveSet, near: Stencil, node: Array, smooth: Array
) -> tuple[ActiveSet, Certificate, Float[Array, "slots lanes"]]:
    """The optimum among the trials of a `Formula`, and what L may gain between them at each slot.

    Trials are even in the square root of the distance from the nearest kink, in which q is smooth.
    """
    kink = _nearest_kink(pin, near)
    low, high = (jnp.sign(x - kink) * jnp.sqrt(abs(x - kink)) for x in near.distance[::2])

    def one_round(state: tuple[ActiveSet, Array, Array], _: None) -> tuple[Any, Any]:
        active, low, step = state
        root = step * (jnp.floor(safe_divide(low, step)) + np.arange(_TRIALS + 2)[:, None, None])
        trials = Trials.at(near, pin, jnp.where(smooth, kink + root * abs(root), 0.0))
        price = functools.partial(_price, near, node, smooth, optimum, trials)
        active, certificate = exchange.solve(problem, pin, active, _TRIED, price)
        duals = duals_of(problem, pin, active)[0]
        q = trials.reduced(duals, near.cost - near.gain(duals))
        best = lanes.total(lanes.first(q == q.min(axis=0)) * root)
        closer = active, best - _CLOSER * step, 2 * _CLOSER * step / _TRIALS
        return closer, (certificate, 2 * optimum.weight * trials.dip(q))

    (active, *_), found = lax.scan(one_round, (optimum, low, (high - low) / _TRIALS), length=2)
    certificate, between = jax.tree.map(lambda x: x[-1], found)
    return active, certificate, between


def _price(
    near: Stencil,
    node: Int[Array, "slots lanes"],
    smooth: Bool[Array, "slots lanes"],
    optimum: ActiveSet,
    trials: Trials | None,
    problem: Problem,
    duals: Duals,
) -> Offer:
    """The pricing of one column for each slot: at the lowest q within a spacing of its node."""
    gain, pin = near.gain(duals), duals.pin
    if trials is None:
        shift = jnp.where(smooth, lowest_shift(near, near.reduced(duals, gain)), 0.0)
        share = near.weights(shift)
        coefficient = near.pinned(pin, share, shift)
    else:
        q = trials.reduced(duals, near.cost - gain)
        lowest = lanes.first(q == q.min(axis=0))
        shift, share, coefficient = (jnp.sum(jnp.where(lowest, x, 0.0), axis=-3) for x in trials)
    excess = duals.excess(lanes.total(share * near.cost), lanes.total(share * gain), coefficient)
    if pin is not None and pin.jump is not None:  # at the jump, its own exact column serves
        excess = jnp.where(coefficient == optimum.held.coefficient, excess, 0.0)
    if problem.regulariser is not None:
        # Where the cost is only the regulariser, the excess needs q to fourteen digits, which
        # interpolation cannot give. Use the gain from moving each step's weight instead.
        fall = lanes.total(share * (gain - near.cost)) - duals.pinned(coefficient)
        excess = jnp.where(excess > 0, optimum.weight * fall, 0.0)
    excess, slot = lanes.peak(excess)

    def pick(x: Array, axis: int = 0) -> Array:
        index = slot.reshape(*(1,) * (x.ndim - 1), -1)
        return jnp.take_along_axis(x, index, axis, mode="promise_in_bounds")

    one = jax.tree.map(lambda x: pick(x, int(x.ndim > 2)), near)
    own, copy = price_jump(duals)
    best = one.columns(problem, pin, pick(node), jnp.where(own > excess, 0.0, pick(shift)))
    index = jnp.where(own > excess, len(problem.columns.cost) + copy, best.column)
    best = with_jump(problem, pin, best._replace(column=index))
    return Offer(jnp.maximum(own, excess), best, None if problem.regulariser is None else excess)
