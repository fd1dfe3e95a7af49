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

from ehijax.core.numerics import safe_divide, safe_sqrt
from ehijax.core.programs import broadcasting
from ehijax.solvers import exchange, lanes
from ehijax.solvers.certificate import Certificate, Duals, Offer, duals_of, price_jump
from ehijax.solvers.pin import Pin
from ehijax.solvers.problem import Problem
from ehijax.solvers.slots import Held, Slots, minimum, nodes, with_jump

#: A result is called certified only if the table's error in L is at most this.
TABLE_CERTIFIED = 1e-3

#: Nodes come in close pairs at kinks.
_UNEVEN = 1e-3
#: Bounds on the tolerance of the refinement.
_PER_EVENT, _LOOSEST = 1e-7, 1e-4
#: A `Formula` is tried at the ends of so many intervals, and then at as many again within so many
#: of them on either side of the best. Each solve goes on to a gap that is small beside their error.
_TRIALS, _CLOSER, _TRIED = 16, 1.25, 1e-5


class Refined(NamedTuple):
    value: Float[Array, " lanes"]  #: L, with the derivatives of the minimum
    slope: Float[Array, " lanes"]  #: dL/dvalue of the pin
    error: Float[Array, " lanes"]  #: an estimate of what a finer table would change in L


class _Stencil(NamedTuple):
    """The nodes round each slot, along the first axis.

    What is interpolated is a column with its `growth` divided out, since in a tail that is steep.
    """

    centre: Float[Array, "slots lanes"]
    distance: Float[Array, "nodes slots lanes"]
    growth: Float[Array, "slots lanes"]  #: d ln(cost) / d position
    cost: Float[Array, "nodes slots lanes"]
    response: Float[Array, "nodes slots rows lanes"]
    coefficient: Float[Array, "nodes slots lanes"]

    def middle(self) -> "_Stencil":
        """The three nodes in the middle of five."""
        return jax.tree.map(lambda x: x[1:4] if x.ndim > 2 else x, self)

    def gain(self, duals: Duals) -> Float[Array, "nodes slots lanes"]:
        """u·response."""
        return lanes.inner(lax.collapse(self.response, 0, 2), duals.pull).reshape(self.cost.shape)

    def reduced(self, duals: Duals, gain: Array) -> Float[Array, "nodes slots lanes"]:
        """q/2, less the constant that a step pin adds on one side."""
        if duals.pin is None or duals.pin.jump is not None:
            return self.cost - gain
        return self.cost - gain + duals.pinned(self.coefficient)

    def move(self, shift: Array) -> Array:
        """The distance that is `shift` spacings from the middle of three nodes."""
        return shift * jnp.where(shift > 0, self.distance[2], -self.distance[0])

    def weights(self, shift: Array) -> Float[Array, "3 slots lanes"]:
        """The shares of three nodes in the column at `shift`."""
        back, ahead, move = -self.distance[0], self.distance[2], self.move(shift)
        first = safe_divide(move * (move - ahead), back * (back + ahead))
        last = safe_divide(move * (move + back), ahead * (back + ahead))
        return jnp.stack([first, 1 - first - last, last]) * jnp.exp(self.growth * move)

    def columns(self, problem: Problem, pin: Pin | None, node: Array, shift: Array) -> Held:
        """The columns at `shift` from the middle of three nodes."""
        share = self.weights(shift)
        response = lanes.total(share[:, :, None] * self.response)
        response = jnp.where(
            problem.rows.in_lanes().events > 0, jnp.maximum(response, 0.0), response
        )
        coefficient = self.pinned(pin, share, shift)
        return Held(node, shift, lanes.total(share * self.cost), response, coefficient)

    def pinned(self, pin: Pin | None, share: Array, shift: Array) -> Array:
        """The pin's coefficient in the columns at `shift`."""
        if pin is not None and pin.formula is not None:
            position = self.centre + self.move(shift)
            return jnp.where(position > 0, pin.formula(jnp.where(position > 0, position, 1.0)), 0.0)
        if pin is None or pin.jump is None:
            return lanes.total(share * self.coefficient)
        return (self.centre + self.move(shift) > pin.jump.position) * 1.0


class _Trials(NamedTuple):
    """Columns within a spacing of each slot's node, for a pin that has a `Formula`."""

    shift: Float[Array, "trials slots lanes"]
    share: Float[Array, "3 trials slots lanes"]
    coefficient: Float[Array, "trials slots lanes"]

    @classmethod
    def at(cls, near: _Stencil, pin: Pin, move: Float[Array, "trials slots lanes"]) -> "_Trials":
        """Those that are nearest to each `move` from the middle of three nodes."""
        move = jnp.clip(move, near.distance[0], near.distance[2])
        shift = safe_divide(move, jnp.where(move > 0, near.distance[2], -near.distance[0]))
        share = near.weights(shift)
        return cls(shift, share, jax.vmap(lambda x: near.pinned(pin, share, x))(shift))

    def reduced(self, duals: Duals, unpinned: Array) -> Float[Array, "trials slots lanes"]:
        """q/2, from its `unpinned` part at the three nodes."""
        return lanes.total(self.share * unpinned[:, None]) + duals.pinned(self.coefficient)

    def dip(self, q: Float[Array, "trials slots lanes"]) -> Float[Array, "slots lanes"]:
        """How far q/2 can fall between the trials round its lowest. A kink counts for nothing."""
        lowest, place = jnp.argmin(q, axis=0), np.arange(1, len(q) - 1)[:, None, None]
        bend = jnp.where(abs(place - lowest[None]) <= 1, jnp.diff(q, 2, axis=0), jnp.inf)
        return jnp.maximum(bend.min(axis=0), 0.0) / 8


def refine(
    problem: Problem, pin: Pin | None, optimum: Slots, tolerance: Float[Array, " lanes"] | float
) -> Refined:
    """The minimum near the table's `optimum`, with its steps free to leave the nodes."""
    slots, slope, missed, error = _search(*lax.stop_gradient((problem, pin, optimum)), tolerance)
    value = lax.stop_gradient(slots.objective(problem)) + missed
    return Refined(_with_derivatives(value, problem, pin, slots, slope), slope, error)


@jax.custom_jvp
def _with_derivatives(
    value: Array, problem: Problem, pin: Pin | None, slots: Slots, slope: Array
) -> Array:
    """`value`, which is the minimum at the refined `slots`. Only a derivative costs any work."""
    return value


@_with_derivatives.defjvp
def _envelope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, problem, pin, slots, slope = primals

    @broadcasting
    def lagrangian(problem: Problem, pin: Pin | None) -> Array:
        node, shift = slots.held[:2]
        held = _stencil(problem, pin, node, 1).columns(problem, pin, node, shift)
        return minimum(problem, pin, Slots(with_jump(problem, pin, held), slots.weight), slope)

    return value, jax.jvp(lagrangian, (problem, pin), tangents[1:3])[1]


def table_error(problem: Problem, pin: Pin | None, optimum: Slots) -> Float[Array, " lanes"]:
    """An estimate of how much lower than at the table's `optimum` L gets between the nodes."""
    duals, _ = duals_of(problem, pin, optimum)
    near = _stencil(problem, pin, _nearest(problem, pin, optimum.held.column), 2)
    return 2 * lanes.total(optimum.weight * _dip(pin, optimum, near, duals))


def _search(
    problem: Problem, pin: Pin | None, optimum: Slots, tolerance: Array | float
) -> tuple[Slots, Array, Array, Array]:
    """The refined slots, dL/dvalue, what the parabolas miss of L, and the error that is left."""
    duals, _ = duals_of(problem, pin, optimum)
    node = _nearest(problem, pin, optimum.held.column)
    near = _stencil(problem, pin, node, 2)
    gain, used, between = near.gain(duals), optimum.weight > 0, 0.0
    if pin is None or pin.formula is None:
        curvature = _differences(near.distance, near.reduced(duals, gain), 2)
        smooth = _is_smooth(near, curvature) & used
        price = functools.partial(_price, near.middle(), node, smooth, optimum, None)
        # The gap is the worst column's excess times all events, so with many it overstates by far.
        events = problem.rows.in_lanes().events.sum(axis=0)
        tolerance = jnp.maximum(tolerance, jnp.minimum(_PER_EVENT * events, _LOOSEST))
        slots, certificate = exchange.solve(problem, pin, optimum, tolerance, price)
    else:
        curvature = _differences(near.distance, near.cost - gain, 2)
        smooth = _is_smooth(near, None) & used
        slots, certificate, between = _close_in(problem, pin, optimum, near.middle(), node, smooth)

    # The two outer nodes give the cubic and the quartic term of q, at each slot that has moved.
    held, x = slots.held, near.distance
    cubic = safe_divide(jnp.diff(curvature, axis=0), x[3:] - x[:2])
    known = jnp.stack([*x, near.growth, *cubic])
    seed = lanes.first(lax.collapse(held.column[None] == node[:, None], 1, 3))
    seed = seed.reshape(len(node), 1, *node.shape)
    *x, growth, before, after = lanes.total(jnp.where(seed, known.swapaxes(0, 1)[:, :, None], 0.0))
    move = held.shift * jnp.where(held.shift > 0, x[3], -x[1])
    factor = 2 * slots.weight * jnp.exp(growth * move) * move * (move - x[1]) * (move - x[3])
    missed = lanes.total(
        factor * (before + safe_divide(move - x[0], x[4] - x[0]) * (after - before))
    )
    rough = jnp.where(smooth, between, 2 * optimum.weight * _dip(pin, optimum, near, duals))
    error = lanes.total(jnp.abs(factor * (after - before)) / 2 + rough)
    return slots, certificate.slope, missed, error + certificate.gap


def _close_in(
    problem: Problem, pin: Pin, optimum: Slots, near: _Stencil, node: Array, smooth: Array
) -> tuple[Slots, Certificate, Float[Array, "slots lanes"]]:
    """The optimum among the trials of a `Formula`, and what L may gain between them at each slot.

    They are evenly spaced in the root of the distance from the nearest kink, in which q is smooth.
    """
    assert pin.formula is not None
    kinks = pin.formula.kinks()[:, None] - near.centre[None]
    kink = lanes.total(lanes.first(abs(kinks) == abs(kinks).min(axis=0)) * kinks)
    low, high = (jnp.sign(x - kink) * jnp.sqrt(abs(x - kink)) for x in near.distance[::2])

    def one_round(state: tuple[Slots, Array, Array], _: None) -> tuple[Any, Any]:
        slots, low, step = state
        root = step * (jnp.floor(safe_divide(low, step)) + np.arange(_TRIALS + 2)[:, None, None])
        trials = _Trials.at(near, pin, jnp.where(smooth, kink + root * abs(root), 0.0))
        price = functools.partial(_price, near, node, smooth, optimum, trials)
        slots, certificate = exchange.solve(problem, pin, slots, _TRIED, price)
        duals = duals_of(problem, pin, slots)[0]
        q = trials.reduced(duals, near.cost - near.gain(duals))
        best = lanes.total(lanes.first(q == q.min(axis=0)) * root)
        closer = slots, best - _CLOSER * step, 2 * _CLOSER * step / _TRIALS
        return closer, (certificate, 2 * optimum.weight * trials.dip(q))

    (slots, *_), found = lax.scan(one_round, (optimum, low, (high - low) / _TRIALS), length=2)
    return slots, *jax.tree.map(lambda x: x[-1], found)


def _price(
    near: _Stencil,
    node: Int[Array, "slots lanes"],
    smooth: Bool[Array, "slots lanes"],
    optimum: Slots,
    trials: _Trials | None,
    problem: Problem,
    duals: Duals,
) -> Offer:
    """The pricing of one column for each slot: at the lowest q within a spacing of its node."""
    gain, pin = near.gain(duals), duals.pin
    if trials is None:
        shift = jnp.where(smooth, _lowest(near, near.reduced(duals, gain)), 0.0)
        share = near.weights(shift)
        coefficient = near.pinned(pin, share, shift)
    else:
        q = trials.reduced(duals, near.cost - gain)
        lowest = lanes.first(q == q.min(axis=0))
        shift, share, coefficient = (jnp.sum(jnp.where(lowest, x, 0.0), axis=-3) for x in trials)
    excess = duals.excess(lanes.total(share * near.cost), lanes.total(share * gain), coefficient)
    if pin is not None and pin.jump is not None:  # at the jump, its own exact column serves
        excess = jnp.where(coefficient == optimum.held.coefficient, excess, 0.0)
    if problem.toll is not None:
        # Against a mere toll, a proof needs q to fourteen digits, which no search between nodes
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
    return Offer(jnp.maximum(own, excess), best, None if problem.toll is None else excess)


def _lowest(near: _Stencil, y: Float[Array, "3 slots lanes"]) -> Float[Array, "slots lanes"]:
    """The shift at which q is lowest, from `y`: q/2 at three nodes, less its growth."""
    x, g = near.distance, near.growth
    (bend,), tilt = _differences(x, y, 2), safe_divide(y[2] - y[1], x[2])
    tilt -= bend * x[2]
    # q = exp(gx) (y + tilt·x + bend·x²) is lowest where ax² + bx + c passes upwards through zero.
    a, b, c = g * bend, g * tilt + 2 * bend, g * y[1] + tilt
    denominator = b + safe_sqrt(b**2 - 4 * a * c)
    move = jnp.where(denominator > 0, -2 * c / denominator, jnp.where(c > 0, x[0], x[2]))
    return jnp.clip(safe_divide(move, jnp.where(move > 0, x[2], -x[0])), -1.0, 1.0)


def _nearest(problem: Problem, pin: Pin | None, index: Array) -> Array:
    """`index`, with the nearest node in place of the pin's own column."""
    if pin is None or pin.jump is None:
        return index
    position = jnp.asarray(problem.columns.position)
    above = jnp.searchsorted(position, pin.jump.position)
    closer = pin.jump.position - position[above - 1] < position[above] - pin.jump.position
    return jnp.where(index < len(position), index, jnp.minimum(above - closer, len(position) - 1))


def _stencil(problem: Problem, pin: Pin | None, node: Array, reach: int) -> _Stencil:
    """The columns within `reach` of each `node`."""
    index = jnp.clip(
        np.arange(-reach, reach + 1)[:, None, None] + node[None], 0, len(problem.columns.cost) - 1
    )
    linear = None if pin is None or pin.jump is not None else pin
    near = nodes(problem, linear, lax.collapse(index, 0, 2))
    cost, response, a = (x.reshape(*index.shape[:2], *x.shape[1:]) for x in near[2:])
    position = jnp.asarray(problem.columns.position)[index]
    distance = position - position[reach]
    before, after = lax.stop_gradient((cost[reach - 1], cost[reach + 1]))
    ratio = jnp.where((before > 0) & (after > 0), after / before, 1.0)
    width = lax.stop_gradient(distance[reach + 1] - distance[reach - 1])
    growth = safe_divide(jnp.log(ratio), width)
    level = jnp.exp(jnp.clip(-growth * distance, -300.0, 300.0))
    return _Stencil(
        position[reach], distance, growth, level * cost, level[:, :, None] * response, level * a
    )


def _differences(x: Array, y: Array, order: int) -> Array:
    """Newton's divided differences along the first axis."""
    for k in range(1, order + 1):
        y = safe_divide(y[1:] - y[:-1], x[k:] - x[:-k])
    return y


def _is_smooth(near: _Stencil, curvature: Array | None) -> Array:
    """Whether a parabola describes q across the five nodes round each slot, or else the cost.

    If its curvature changes by less than itself, the parabola's error is under half the table's.
    """
    spacing, cost = jnp.diff(near.distance, axis=0), near.cost

    def within(y: Array, scale: Array) -> Array:
        return jnp.maximum(jnp.abs(y[0] - y[1]), jnp.abs(y[2] - y[1])) < scale

    regular = (
        (near.centre + near.distance[0] > 0)
        & (spacing.min(axis=0) > _UNEVEN * spacing.max(axis=0))
        & within(cost[1:4], cost[2] / 2)
    )
    if curvature is None:
        return regular
    # That of q itself, and not of q with the growth divided out, sets the table's error.
    return regular & within(curvature, jnp.maximum(curvature[1], 0.0))


def _dip(pin: Pin | None, optimum: Slots, near: _Stencil, duals: Duals) -> Array:
    """How far q/2 can fall below its value at each slot, on the way to a neighbouring node.

    Each interval takes the lesser curvature of its two ends, so that a kink counts for nothing.
    """
    x = near.distance
    y = near.reduced(duals, near.gain(duals)) * jnp.exp(jnp.clip(near.growth * x, -300.0, 300.0))
    curvature = _differences(x, y, 2)
    bend = jnp.maximum(jnp.minimum(curvature[::2], curvature[1:2]), 0.0)
    end = jnp.stack([x[1], x[3]])
    tilt = safe_divide((jnp.stack([y[1], y[3]]) - y[2]) * jnp.sign(end), jnp.abs(end)) - bend * end
    low, high, here = jnp.minimum(end, 0.0), jnp.maximum(end, 0.0), jnp.zeros_like(end)
    open_ = near.centre + x[0] > 0
    if pin is not None and pin.jump is not None:  # a slot stays on its side of the jump
        jump, above = pin.jump.position - near.centre, optimum.held.coefficient > 0
        low = jnp.where(above, jnp.maximum(low, jump), low)
        high = jnp.where(above, high, jnp.minimum(high, jump))
        here += jnp.where(optimum.held.column >= len(pin.coefficients), jump, 0.0)
    lowest = jnp.clip(-safe_divide(tilt, 2 * bend), low, high)
    fall = (here - lowest) * (tilt + bend * (here + lowest))
    return jnp.where(open_ & (low < high) & (bend > 0), jnp.maximum(fall, 0.0), 0.0).max(axis=0)
