"""Steps moved between the nodes of the table, and the error that the table then leaves.

A step that is held to the nodes misses its place by a share of their spacing h. That costs of
order h² in L, but of order h in its derivatives. So an optimum on the table is solved once more,
on columns interpolated round each of its steps. They are offered only where q(v) is close to a
parabola, for there the interpolation's error in L is far below what it gains.

The five exact columns round a step also tell what is left: the next terms of the interpolation
where it is used, and elsewhere how deep q(v) can dip between two nodes.

A pin that has a `Formula` is not interpolated, as its optimum often lies right beside a kink. It is
evaluated at trial positions round each slot, which crowd towards the nearest kink.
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
from ehijax.solvers import exchange, lanes
from ehijax.solvers.active_set import ActiveSet, minimum, with_jump
from ehijax.solvers.certificate import Certificate, Duals, Offer, duals_of, price_jump
from ehijax.solvers.pin import Pin
from ehijax.solvers.problem import Problem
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

#: A result is called certified only if the table's error in L is at most this.
TABLE_CERTIFIED = 1e-3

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
    slots, slope, missed, error = _search(*lax.stop_gradient((problem, pin, optimum)), tolerance)
    value = lax.stop_gradient(slots.objective(problem)) + missed
    return Refined(_with_derivatives(value, problem, pin, slots, slope), slope, error)


@jax.custom_jvp
def _with_derivatives(
    value: Array, problem: Problem, pin: Pin | None, slots: ActiveSet, slope: Array
) -> Array:
    """`value`, which is the minimum at the refined `slots`. Only a derivative costs any work."""
    return value


@_with_derivatives.defjvp
def _envelope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, problem, pin, slots, slope = primals

    @broadcasting
    def lagrangian(problem: Problem, pin: Pin | None) -> Array:
        node, shift = slots.held[:2]
        near = stencil_at(problem, pin, node, 1)
        if pin is not None and pin.formula is not None:
            # Beside a kink q(v) is too curved to be flat at the slot, so the slot moves with it.
            drift = _nearest_kink(pin, near) - near.move(shift)
            shift += (shift != 0) * safe_divide(
                drift - lax.stop_gradient(drift), near.spacing(shift)
            )
        held = near.columns(problem, pin, node, shift)
        return minimum(problem, pin, ActiveSet(with_jump(problem, pin, held), slots.weight), slope)

    return value, jax.jvp(lagrangian, (problem, pin), tangents[1:3])[1]


def table_error(problem: Problem, pin: Pin | None, optimum: ActiveSet) -> Float[Array, " lanes"]:
    """An estimate of how much lower than at the table's `optimum` L gets between the nodes."""
    duals, _ = duals_of(problem, pin, optimum)
    near = stencil_at(problem, pin, nearest_node(problem, pin, optimum.held.column), 2)
    return 2 * lanes.total(optimum.weight * dip_beside(pin, optimum, near, duals))


def _search(
    problem: Problem, pin: Pin | None, optimum: ActiveSet, tolerance: Array | float
) -> tuple[ActiveSet, Array, Array, Array]:
    """The refined slots, dL/dvalue, what the parabolas miss of L, and the error that is left."""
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
        slots, certificate = exchange.solve(problem, pin, optimum, tolerance, price)
    else:
        curvature = divided_differences(near.distance, near.cost - gain, 2)
        smooth = is_smooth(near, None) & used
        slots, certificate, between = _close_in(problem, pin, optimum, near.middle(), node, smooth)

    missed, doubt = _next_terms(slots, near, node, curvature)
    rough = jnp.where(smooth, between, 2 * optimum.weight * dip_beside(pin, optimum, near, duals))
    return slots, certificate.slope, missed, lanes.total(doubt + rough) + certificate.gap


def _next_terms(
    slots: ActiveSet, near: Stencil, node: Int[Array, "slots lanes"], curvature: Array
) -> tuple[Float[Array, " lanes"], Float[Array, "slots lanes"]]:
    """What the cubic and quartic terms of q add to L, and the size of the last at each slot.

    The stencil's two outer nodes give these terms. They vanish at a slot that has not moved.
    """
    held = slots.held
    cubic = safe_divide(jnp.diff(curvature, axis=0), near.distance[3:] - near.distance[:2])
    known = jnp.stack([*near.distance, near.growth, *cubic])
    # The search has reordered the slots, so each looks up the stencil of its own node.
    seed = lanes.first(lax.collapse(held.column[None] == node[:, None], 1, 3))
    seed = seed.reshape(len(node), 1, *node.shape)
    *x, growth, before, after = lanes.total(jnp.where(seed, known.swapaxes(0, 1)[:, :, None], 0.0))
    move = held.shift * jnp.where(held.shift > 0, x[3], -x[1])
    factor = 2 * slots.weight * jnp.exp(growth * move) * move * (move - x[1]) * (move - x[3])
    missed = lanes.total(
        factor * (before + safe_divide(move - x[0], x[4] - x[0]) * (after - before))
    )
    return missed, jnp.abs(factor * (after - before)) / 2


def _nearest_kink(pin: Pin, near: Stencil) -> Float[Array, "slots lanes"]:
    """The way from each slot's node to the nearest kink of the pin's `Formula`."""
    assert pin.formula is not None
    kinks = pin.formula.kinks()[:, None] - near.centre[None]
    return lanes.total(lanes.first(abs(kinks) == abs(kinks).min(axis=0)) * kinks)


def _close_in(
    problem: Problem, pin: Pin, optimum: ActiveSet, near: Stencil, node: Array, smooth: Array
) -> tuple[ActiveSet, Certificate, Float[Array, "slots lanes"]]:
    """The optimum among the trials of a `Formula`, and what L may gain between them at each slot.

    They are evenly spaced in the root of the distance from the nearest kink, in which q is smooth.
    """
    kink = _nearest_kink(pin, near)
    low, high = (jnp.sign(x - kink) * jnp.sqrt(abs(x - kink)) for x in near.distance[::2])

    def one_round(state: tuple[ActiveSet, Array, Array], _: None) -> tuple[Any, Any]:
        slots, low, step = state
        root = step * (jnp.floor(safe_divide(low, step)) + np.arange(_TRIALS + 2)[:, None, None])
        trials = Trials.at(near, pin, jnp.where(smooth, kink + root * abs(root), 0.0))
        price = functools.partial(_price, near, node, smooth, optimum, trials)
        slots, certificate = exchange.solve(problem, pin, slots, _TRIED, price)
        duals = duals_of(problem, pin, slots)[0]
        q = trials.reduced(duals, near.cost - near.gain(duals))
        best = lanes.total(lanes.first(q == q.min(axis=0)) * root)
        closer = slots, best - _CLOSER * step, 2 * _CLOSER * step / _TRIALS
        return closer, (certificate, 2 * optimum.weight * trials.dip(q))

    (slots, *_), found = lax.scan(one_round, (optimum, low, (high - low) / _TRIALS), length=2)
    certificate, between = jax.tree.map(lambda x: x[-1], found)
    return slots, certificate, between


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
        # Against a mere regulariser, a proof needs q to fourteen digits, which no search between nodes
        # reaches. What counts instead is the gain from moving each slot's weight.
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
