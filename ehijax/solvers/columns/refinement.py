"""Steps moved between the nodes of the table, and the error that the table then leaves.

On nodes of spacing h, L is wrong by order h², but its derivatives by order h. So an optimum is
solved again on columns interpolated by a parabola round each step, where q(v) is close to one. This
stands in for a finer grid, whose exact columns would each need an integral. The error is estimated
from the next terms of Newton's interpolation formula, or else from the dip of q(v) between nodes.

A `FormulaPin` is not interpolated, as its optimum often lies right beside a kink. It is
evaluated at trial positions round each step, which crowd towards the nearest kink.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.host import broadcasting
from ehijax.core.numerics import safe_divide
from ehijax.solvers import exchange, lanes
from ehijax.solvers.active_set import ActiveSet
from ehijax.solvers.certificate import Certificate, Duals, Offer, duals_of
from ehijax.solvers.columns.base import Minimum, lagrangian
from ehijax.solvers.columns.stencil import (
    Shifted,
    Stencil,
    Trials,
    dip_beside,
    divided_differences,
    is_smooth,
    lowest_shift,
    stencil_at,
)
from ehijax.solvers.pins import FormulaPin, Pin, pin_kind
from ehijax.solvers.problem import Problem

#: The refinement's tolerance is at least `_PER_EVENT` for each event, up to `_LOOSEST`.
_PER_EVENT, _LOOSEST = 1e-7, 1e-4
#: A formula is tried on a grid of `_TRIALS` cells, and then on as many finer ones that reach
#: `_CLOSER` cells to either side of the best. A gap of `_TRIED` is small beside that grid's error.
_TRIALS, _CLOSER, _TRIED = 16, 1.25, 1e-5


def refine(
    problem: Problem, pin: Pin | None, optimum: ActiveSet, tolerance: Float[Array, " lanes"] | float
) -> Minimum:
    """The minimum near the table's `optimum`, with its steps free to leave the nodes."""
    active, slope, missed, error = _search(*lax.stop_gradient((problem, pin, optimum)), tolerance)
    value = lax.stop_gradient(active.objective(problem)) + missed
    return Minimum(_with_derivatives(value, problem, pin, active, slope), slope, error)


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
    def at_optimum(problem: Problem, pin: Pin | None) -> Array:
        node, shift = active.held.column
        near = stencil_at(problem, pin, node, 1)
        if isinstance(kind := pin_kind(pin), FormulaPin):
            # Beside a kink dq/dv need not vanish at the step, so let the step move with the kink.
            to_kink = _nearest_kink(kind, near) - near.move(shift)
            change = to_kink - lax.stop_gradient(to_kink)
            shift += (shift != 0) * safe_divide(change, near.spacing(shift))
        held = near.columns(problem, pin, Shifted(node, shift))
        return lagrangian(problem, pin, ActiveSet(held, active.weight), slope)

    return value, jax.jvp(at_optimum, (problem, pin), tangents[1:3])[1]


def dips(problem: Problem, pin: Pin | None, optimum: ActiveSet) -> Float[Array, "slots lanes"]:
    """An estimate of what L gains if each slot of the table's `optimum` leaves its node."""
    near = stencil_at(problem, pin, _nearest_nodes(problem, pin, optimum), 2)
    duals, _ = duals_of(problem, pin, optimum)
    return 2 * optimum.weight * dip_beside(problem, optimum, near, duals)


class _Nearby(NamedTuple):
    """One column for each slot of the table's `optimum`: at the lowest q within a spacing."""

    problem: Problem
    optimum: ActiveSet
    near: Stencil
    node: Int[Array, "slots lanes"]
    smooth: Bool[Array, "slots lanes"]
    trials: Trials | None = None

    def stepper(self, start: ActiveSet) -> exchange.Stepper:
        return exchange.OnWeights()

    def price(self, duals: Duals) -> Offer:
        problem, optimum, near, node, smooth, trials = self
        gain, pin, kind = near.gain(duals), duals.pin, pin_kind(duals.pin)
        if trials is None:
            shift = jnp.where(smooth, lowest_shift(near, near.reduced(duals, gain)), 0.0)
            share = near.weights(shift)
            a = near.pinned(pin, share, shift)
        else:
            q = trials.reduced(duals, near.cost - gain)
            lowest = lanes.lowest(q)
            shift, share, a = (jnp.sum(jnp.where(lowest, x, 0.0), axis=-3) for x in trials)
        excess = duals.excess(lanes.total(share * near.cost), lanes.total(share * gain), a)
        if kind.own is not None:  # where a jumps, the pin's own exact column serves
            excess = jnp.where(a == optimum.held.coefficient, excess, 0.0)
        if is_regularised := problem.regulariser is not None:
            # Where the cost is only the regulariser, the excess needs q to fourteen digits, which
            # interpolation cannot give. Use the gain from moving each step's weight instead.
            fall = lanes.total(share * (gain - near.cost)) - duals.pinned(a)
            excess = jnp.where(excess > 0, optimum.weight * fall, 0.0)
        excess, slot = lanes.peak(excess)

        def pick(x: Array, axis: int = 0) -> Array:
            index = slot.reshape(*(1,) * (x.ndim - 1), -1)
            return jnp.take_along_axis(x, index, axis, mode="promise_in_bounds")

        own, beyond = kind.best_own(duals.dual, duals.excess)
        index = jnp.where(own > excess, len(problem.columns.cost) + beyond, pick(node))
        column = Shifted(index, jnp.where(own > excess, 0.0, pick(shift)))
        best = jax.tree.map(lambda x: pick(x, int(x.ndim > 2)), near).columns(problem, pin, column)
        return Offer(jnp.maximum(own, excess), best, estimate=excess if is_regularised else None)


def _nearest_nodes(problem: Problem, pin: Pin | None, optimum: ActiveSet) -> Array:
    return pin_kind(pin).nearest_node(jnp.asarray(problem.columns.position), optimum.held.column)


def _search(
    problem: Problem, pin: Pin | None, optimum: ActiveSet, tolerance: Array | float
) -> tuple[ActiveSet, Array, Array, Array]:
    """The refined set, dL/dvalue, what the parabolas miss of L, and the error that is left."""
    (duals, _), (held, weight) = duals_of(problem, pin, optimum), optimum
    near = stencil_at(problem, pin, node := _nearest_nodes(problem, pin, optimum), 2)
    start = ActiveSet(held._replace(column=Shifted(held.column, jnp.zeros_like(weight))), weight)
    between: Array | float = 0.0
    if pin is not None and isinstance(pin.kind, FormulaPin):
        curvature = divided_differences(near.distance, near.cost - near.gain(duals), 2)
        smooth = is_smooth(near, None) & (weight > 0)
        nearby = _Nearby(problem, optimum, near.middle(), node, smooth)
        kink = _nearest_kink(pin.kind, near)
        active, certificate, between = _close_in(nearby, pin, kink, start)
    else:
        curvature = divided_differences(near.distance, near.reduced(duals, near.gain(duals)), 2)
        smooth = is_smooth(near, curvature) & (weight > 0)
        # The gap is the worst column's excess times all events, so with many it overstates by far.
        events = problem.rows.in_lanes().events.sum(axis=0)
        tolerance = jnp.maximum(tolerance, jnp.minimum(_PER_EVENT * events, _LOOSEST))
        nearby = _Nearby(problem, optimum, near.middle(), node, smooth)
        active, certificate = exchange.solve(nearby, pin, start, tolerance)

    missed, uncertainty = _next_terms(active, near, node, curvature)
    rough = jnp.where(smooth, between, 2 * weight * dip_beside(problem, optimum, near, duals))
    return active, certificate.slope, missed, lanes.total(uncertainty + rough) + certificate.gap


def _next_terms(
    active: ActiveSet, near: Stencil, node: Int[Array, "slots lanes"], curvature: Array
) -> tuple[Float[Array, " lanes"], Float[Array, "slots lanes"]]:
    """What the cubic and quartic terms of q add to L, and the size of the last at each slot.

    The stencil's two outer nodes give these terms. They vanish at a slot that has not moved.
    """
    own, shift = active.held.column
    cubic = safe_divide(jnp.diff(curvature, axis=0), near.distance[3:] - near.distance[:2])
    known = jnp.stack([*near.distance, near.growth, *cubic])
    # The search has reordered the slots, so each looks up the stencil of its own node.
    seed = lanes.first(lax.collapse(own[None] == node[:, None], 1, 3))
    seed = seed.reshape(len(node), 1, *node.shape)
    *x, growth, before, after = lanes.total(jnp.where(seed, known.swapaxes(0, 1)[:, :, None], 0.0))
    move = shift * jnp.where(shift > 0, x[3], -x[1])
    factor = 2 * active.weight * jnp.exp(growth * move) * move * (move - x[1]) * (move - x[3])
    missed = lanes.total(
        factor * (before + safe_divide(move - x[0], x[4] - x[0]) * (after - before))
    )
    return missed, jnp.abs(factor * (after - before)) / 2


def _nearest_kink(kind: FormulaPin, near: Stencil) -> Float[Array, "slots lanes"]:
    """The signed distance from each slot's node to the nearest kink."""
    kinks = kind.kinks()[:, None] - near.centre[None]
    return lanes.total(lanes.lowest(abs(kinks)) * kinks)


def _close_in(
    nearby: _Nearby, pin: Pin, kink: Float[Array, "slots lanes"], start: ActiveSet
) -> tuple[ActiveSet, Certificate, Float[Array, "slots lanes"]]:
    """The optimum among the trials of a formula, and what L may gain between them at each slot.

    Trials are even in the square root of the distance from the nearest `kink`, where q is smooth.
    """
    problem, optimum, near, _, smooth, _ = nearby
    low, high = (jnp.sign(x - kink) * jnp.sqrt(abs(x - kink)) for x in near.distance[::2])

    def one_round(state: tuple[ActiveSet, Array, Array], _: None) -> tuple[Any, Any]:
        active, low, step = state
        root = step * (jnp.floor(safe_divide(low, step)) + np.arange(_TRIALS + 2)[:, None, None])
        trials = Trials.at(near, pin, jnp.where(smooth, kink + root * abs(root), 0.0))
        active, certificate = exchange.solve(nearby._replace(trials=trials), pin, active, _TRIED)
        duals = duals_of(problem, pin, active)[0]
        q = trials.reduced(duals, near.cost - near.gain(duals))
        best = lanes.total(lanes.lowest(q) * root)
        closer = active, best - _CLOSER * step, 2 * _CLOSER * step / _TRIALS
        return closer, (certificate, 2 * optimum.weight * trials.dip(q))

    (active, *_), found = lax.scan(one_round, (start, low, (high - low) / _TRIALS), length=2)
    certificate, between = jax.tree.map(lambda x: x[-1], found)
    return active, certificate, between
