"""Newton's method on the positions of the steps as well as on their weights.

This is the sliding Frank–Wolfe method (Denoyelle et al., doi:10.1088/1361-6420/ab2a29) on the
table's spline. A step then needs one slot and no finer table, and all steps settle at once, where
exchanging nodes would take iterations for each. It departs from that paper in taking one damped
step for each pass over the columns (Levenberg and Marquardt), and not a full minimisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ehijax.core.numerics import safe_divide
from ehijax.solvers import certificate, lanes, newton
from ehijax.solvers.active_set import ActiveSet, Held, hold, move_to
from ehijax.solvers.certificate import Certificate, Duals
from ehijax.solvers.pin import Pin
from ehijax.solvers.problem import Problem
from ehijax.solvers.spline import Spline, place_of, position_at

#: The damping at the start, and its factors after a step that lowered L and after one that did not.
_DAMPING, _EASIER, _HARDER = 0.1, 0.3, 10.0
_LEAST, _MOST = 1e-3, 300.0
#: A node enters only if it offers this many times what moving the present steps does.
_BETTER = 2.0
#: A rise of L by this share of its size is rounding.
_ROUNDING = 2e-14


class Motion(NamedTuple):
    """What the next step needs to know of q/2 round each slot, in units of the spacing there."""

    slope: Float[Array, "slots lanes"]
    bend: Float[Array, "slots lanes"]
    damping: Float[Array, " lanes"]

    @property
    def is_free(self) -> Bool[Array, " lanes"]:
        """Whether the steps still slide. Where the spline is poor, the nodes take over."""
        return self.damping < _MOST

    def renewed(self, solved: Bool[Array, " lanes"]) -> "Motion":
        """For the next value of the pin, in the lanes that have `solved` one."""
        return self._replace(
            damping=jnp.where(solved, jnp.minimum(self.damping, _DAMPING), self.damping)
        )

    @classmethod
    def unknown(cls, start: ActiveSet) -> "Motion":
        """That of a start, whose steps stay where they are until q is known."""
        zeros = jnp.zeros_like(start.weight)
        return cls(zeros, zeros, zeros[0] + _DAMPING)


class _Track(NamedTuple):
    """Where each slot is, and between which places it may move: in its run, and on its side."""

    spline: Spline
    place: Float[Array, "slots lanes"]
    low: Float[Array, "slots lanes"]
    high: Float[Array, "slots lanes"]

    @classmethod
    def of(cls, problem: Problem, pin: Pin | None, held: Held) -> "_Track":
        place, position = held.column, problem.columns.position
        if pin is None or pin.jump is None:
            spline = Spline.at(problem, place)
            return cls(spline, place, *(spline.run * 1.0))
        own, jump = place >= len(position), place_of(position, pin.jump.position)[None]
        spline = Spline.at(problem, place := jnp.where(own, jump, place))
        (low, high), above = spline.run, held.coefficient > 0
        stays = own & ((jump > high) | (pin.jump.position < position[0])[None])
        low, high = (
            jnp.where(above, jnp.maximum(low, jump), low),
            jnp.where(above, high, jnp.minimum(high, jump)),
        )
        return cls(spline, place, jnp.where(stays, place, low), jnp.where(stays, place, high))

    def can_descend(self, slope: Array) -> Bool[Array, "slots lanes"]:
        return jnp.where(slope > 0, self.place > self.low, (slope < 0) & (self.place < self.high))

    def shape(self, q: Float[Array, "columns lanes"]) -> tuple[Array, Array, Array]:
        """The slope and the bend of `q` at each slot, and about how far it falls nearby."""
        slope, bend = (self.spline.of_each(x, q) for x in self.spline.weights()[1:])
        dip = safe_divide(slope**2, 2 * jnp.abs(bend) + jnp.abs(slope))
        return slope, bend, self.can_descend(slope) * dip

    def moved(self, problem: Problem, pin: Pin | None, held: Held, by: Array) -> Held:
        """The columns so many spacings further on. One that reaches the pin becomes its own."""
        position = problem.columns.position
        place = place_of(position, position_at(position, self.place) + by * self.spline.spacing)
        place = jnp.clip(place, self.low, self.high)
        if pin is not None and pin.jump is not None:
            own = place == place_of(position, pin.jump.position)[None]
            place = jnp.where(own, len(position) + held.coefficient, place)
        return hold(problem, pin, jnp.where(by == 0, held.column, place))


def step(
    problem: Problem, pin: Pin | None, active: ActiveSet, in_use: Array, motion: Motion
) -> tuple[ActiveSet, Bool[Array, " lanes"], Motion]:
    """The next active set, whether the step was blocked, and the damping for the next.

    Moving a weight w by d adds w·d times the column's derivative. So that derivative joins the set
    as a column whose weight has either sign, and which the bend of q holds back.
    """
    (held, weight), track = active, _Track.of(problem, pin, active.held)
    along = track.spline.weights()[1]
    cost, response = track.spline.columns(along, problem.columns)
    linear = pin is not None and pin.jump is None
    coefficient = track.spline.of_each(along, pin.coefficients) if pin and linear else 0 * cost
    response = jnp.where(held.response == 0, 0.0, response)
    slides = in_use & (weight > 0) & track.can_descend(motion.slope) & motion.is_free
    roughness = lanes.total(slides * weight * (jnp.abs(motion.bend) + jnp.abs(motion.slope)))
    damping = motion.damping * safe_divide(roughness, lanes.total(slides * weight * held.cost))
    stiffness = safe_divide(jnp.abs(motion.bend) + damping[None] * held.cost, weight)

    def paired(a: Array, b: Array) -> Array:
        return jnp.stack([a, b], axis=1).reshape(-1, *a.shape[1:])

    tangents = ActiveSet(
        held._replace(cost=cost, response=response, coefficient=coefficient), 0 * weight
    )
    both = jax.tree.map(paired, active, tangents)
    free = paired(in_use, slides & (stiffness > 0))
    after, blocked = newton.step(problem, pin, both, free, paired(0 * weight, stiffness))
    by = safe_divide(after[1::2], jnp.maximum(weight, after[::2]))
    trial = ActiveSet(track.moved(problem, pin, held, by), after[::2])
    if pin and linear:
        trial = move_to(problem, pin, trial)
    # The columns are curved, which the weights alone mostly make up for.
    after, again = newton.step(problem, pin, trial, in_use & (trial.weight > 0))
    trial = trial._replace(weight=after)
    before = active.objective(problem)
    slack = _ROUNDING * (problem.rows.events.sum() + jnp.abs(before))
    rise = trial.objective(problem) - before
    # A step that is lost in rounding is kept, but damped further, or it could cycle round a node.
    factor = jnp.where(rise < -slack, _EASIER, jnp.where(rise <= slack, _HARDER**0.5, _HARDER))
    damping = jnp.maximum(motion.damping * jnp.where(motion.is_free, factor, 1.0), _LEAST)
    kept = in_use.any(axis=0) & ((rise <= slack) | ~motion.is_free)
    return lanes.choose(kept, trial, active), blocked | again, motion._replace(damping=damping)


def certify(
    problem: Problem, pin: Pin | None, active: ActiveSet, motion: Motion
) -> tuple[Certificate, Motion]:
    """The certificate over all nodes and over the dip of q round each slot, and q's shape there."""
    (held, weight), track = active, _Track.of(problem, pin, active.held)
    duals, _ = certificate.duals_of(problem, pin, active)
    q = _reduced(problem, duals)
    slope, bend, dip = track.shape(q)
    gain = lanes.inner(held.response, duals.dual) + motion.is_free * dip
    near = jnp.max(jnp.where(weight > 0, duals.excess(held.cost, gain, held.coefficient), 0.0), 0)
    offer = certificate.price_table(problem, duals)
    whole = offer._replace(excess=jnp.maximum(offer.excess, near))
    found = certificate.certify(problem, pin, active, lambda *_: whole)
    found = found._replace(excess=jnp.where(offer.excess > _BETTER * near, offer.excess, 0.0))
    return found, motion._replace(slope=slope, bend=bend)


def spline_error(problem: Problem, pin: Pin | None, optimum: ActiveSet) -> tuple[Array, Array]:
    """What exact columns may change in L, and which slots a kink has stopped."""
    track = _Track.of(problem, pin, optimum.held)
    q = _reduced(problem, certificate.duals_of(problem, pin, optimum)[0])
    # These differ by the fifth and the sixth derivative. The fifth alone is small at a minimum.
    splines = track.spline, track.spline.coarser(), Spline.at(problem, track.place, lean=1)
    own, *others = jax.vmap(lambda x: x.of_each(x.weights()[0], q))(
        jax.tree.map(lambda *x: jnp.stack(x), *splines)
    )
    change = sum(jnp.abs(x - own) for x in others)
    first, last = track.spline.run
    stopped = (track.place <= first) | (track.place >= last)
    # The steps' errors have either sign, and so add in quadrature.
    error = jnp.sqrt(lanes.total((optimum.weight * change) ** 2))
    return 2 * (error + lanes.total(optimum.weight * track.shape(q)[2])), stopped


def _reduced(problem: Problem, duals: Duals) -> Float[Array, "columns lanes"]:
    """q/2 at the nodes, less the constant that a step pin adds on one side."""
    q = problem.columns.cost[:, None] - jnp.matmul(problem.columns.response, duals.dual)
    if duals.pin is None or duals.pin.jump is not None:
        return jnp.asarray(q)
    return jnp.asarray(q + duals.pinned(duals.pin.coefficients))
