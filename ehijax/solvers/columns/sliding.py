"""Columns anywhere on the table's spline, and Newton's method on their positions and weights.

This is the sliding Frank–Wolfe method (Denoyelle et al., doi:10.1088/1361-6420/ab2a29). A step
then needs one slot and no finer table, and all steps settle at once, where
exchanging nodes would take iterations for each. It departs from that paper in taking one damped
step for each pass over the columns (Levenberg and Marquardt), and not a full minimisation.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, on_host
from ehijax.core.numerics import safe_divide
from ehijax.solvers import lanes, newton
from ehijax.solvers.active_set import ActiveSet, Held, Solution
from ehijax.solvers.certificate import Certificate, Duals, certificate_of, duals_of
from ehijax.solvers.columns import refinement
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.columns.nodes import Nodes
from ehijax.solvers.columns.spline import Spline, smooth_runs
from ehijax.solvers.columns.stencil import coefficients_at
from ehijax.solvers.pins import Pin, PinKind, pin_kind
from ehijax.solvers.places import place_of, position_at
from ehijax.solvers.problem import Columns, Problem

#: The damping at the start, and its factors after a step that lowered L and after one that did not.
_DAMPING, _EASIER, _HARDER = 0.1, 0.3, 10.0
_LEAST, _MOST = 1e-3, 300.0
#: A node enters only if it offers this many times what moving the present steps does.
_BETTER = 2.0
#: A rise of L by this share of its size is rounding.
_ROUNDING = 2e-14


Places = Float[Array, "n lanes"]
_smooth_runs = on_host(smooth_runs)


class Sliding(Nodes):
    """The table's columns at any place, which is their label. The certificate prices the nodes."""

    #: After a long step the warm start is poor, and the next solve is slow.
    longest_step: ClassVar[float] = 1.0

    runs: Int[Values, "2 columns"]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Those of a `problem` whose columns are smooth between some kinks."""
        return cls(problem, _smooth_runs(problem.columns))

    def spline_at(self, place: Places, lean: int = 0) -> Spline:
        return Spline.at(self.problem.columns, self.runs, place, lean)

    def hold(self, column: Places) -> Held:
        spline = self.spline_at(place := column * 1.0)
        return Held(place, *spline.values(spline.weights()[0], self.problem), 0 * place)

    def pinned(self, kind: PinKind, a: Float[Array, "columns lanes"], held: Held) -> Held:
        """The foot of a rise in a is not smooth, so a stays between its values at two nodes."""
        place, inside = held.column, held.coefficient
        if kind.is_smooth:
            low, high = (coefficients_at(a, f(place).astype(int)) for f in (jnp.floor, jnp.ceil))
            spline = self.spline_at(place)
            inside = spline.of_each(spline.weights()[0], a)
            inside = jnp.clip(inside, jnp.minimum(low, high), jnp.maximum(low, high))
        position = jnp.asarray(position_at(self.problem.columns.position, place))
        coefficient = kind.between(position, inside)
        return kind.put_own(held._replace(coefficient=coefficient), place - len(a))

    def pin(self, kind: PinKind, value: Values | float = 1.0) -> Pin:
        """Any column of its own is taken from the spline, so that a step can slide off smoothly."""

        def on_spline(own: Columns) -> Columns:
            place = place_of(self.problem.columns.position, own.position)[None]
            held, (first, last) = self.hold(place), self.spline_at(place).run
            inside = ((place > first) & (place < last))[0]
            response = jnp.where(inside[:, None], held.response[0].T, own.response)
            return Columns(own.position, jnp.where(inside, held.cost[0], own.cost), response)

        return super().pin(kind.with_own(on_spline), value)

    def on_table(self, solution: Solution) -> tuple[Int[Values, "n lanes"], Values]:
        return namespace(solution).round(solution.column).astype(int), solution.weight

    def places(self, solution: Solution) -> tuple[Float[Values, "n lanes"], Values]:
        return solution.column, solution.weight

    def stepper(self, start: ActiveSet) -> "_Motion":
        """Its steps stay where they are until q is known."""
        zeros = jnp.zeros_like(start.weight)
        return _Motion(zeros, zeros, zeros[0] + _DAMPING)

    def error(self, pin: Pin | None, optimum: ActiveSet) -> Float[Array, " lanes"]:
        """What exact columns may change in L, and what a step gains beyond a kink that stops it."""
        track, (held, weight) = _Track.of(self, pin, optimum.held), optimum
        q = _reduced(self.problem, duals_of(self.problem, pin, optimum)[0])
        # These differ by the fifth and the sixth derivative. The fifth alone is small at a minimum.
        splines = track.spline, track.spline.coarser(), self.spline_at(track.place, lean=1)
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *splines)
        own, *others = jax.vmap(lambda x: x.of_each(x.weights()[0], q))(stacked)
        change = sum(jnp.abs(x - own) for x in others)
        # The steps' errors have either sign, and so add in quadrature.
        error = jnp.sqrt(lanes.total((weight * change) ** 2))
        error += lanes.total(weight * track.shape(q)[2])
        (first, last), (node, _) = track.spline.run, self.on_table(optimum.solution)
        dips = refinement.dips(self.problem, pin, ActiveSet(held._replace(column=node), weight))
        return 2 * error + lanes.total(
            jnp.where((track.place <= first) | (track.place >= last), dips, 0.0)
        )

    #: The steps have slid to their places, and need no stencil.
    refine = ColumnSet.refine


class _Track(NamedTuple):
    """Where each slot is, and between which places it may move: in its run, and on its side."""

    spline: Spline
    place: Places
    low: Places
    high: Places

    @classmethod
    def of(cls, columns: Sliding, pin: Pin | None, held: Held) -> "_Track":
        place, position = held.column, columns.problem.columns.position
        if (own := pin_kind(pin).own) is None:
            spline = columns.spline_at(place)
            return cls(spline, place, *(spline.run * 1.0))
        is_own, jump = place >= len(position), place_of(position, own.position)[None]
        spline = columns.spline_at(place := jnp.where(is_own, jump, place))
        (low, high), above = spline.run, held.coefficient > 0
        stays = is_own & ((jump > high) | (own.position < position[0])[None])
        low = jnp.where(above, jnp.maximum(low, jump), low)
        high = jnp.where(above, high, jnp.minimum(high, jump))
        return cls(spline, place, jnp.where(stays, place, low), jnp.where(stays, place, high))

    def can_descend(self, slope: Array) -> Bool[Array, "slots lanes"]:
        return jnp.where(slope > 0, self.place > self.low, (slope < 0) & (self.place < self.high))

    def shape(self, q: Float[Array, "columns lanes"]) -> tuple[Array, Array, Array]:
        """The slope and the bend of `q` at each slot, and about how far it falls nearby."""
        slope, bend = (self.spline.of_each(x, q) for x in self.spline.weights()[1:])
        dip = safe_divide(slope**2, 2 * jnp.abs(bend) + jnp.abs(slope))
        return slope, bend, self.can_descend(slope) * dip

    def moved(self, columns: Sliding, pin: Pin | None, held: Held, by: Array) -> Held:
        """The columns so many spacings further on. One that reaches the pin becomes its own."""
        position = columns.problem.columns.position
        place = place_of(position, position_at(position, self.place) + by * self.spline.spacing)
        place = jnp.clip(place, self.low, self.high)
        if (own := pin_kind(pin).own) is not None:
            is_own = place == place_of(position, own.position)[None]
            place = jnp.where(is_own, len(position) + held.coefficient, place)
        return columns.held(pin, jnp.where(by == 0, held.column, place))


class _Motion(NamedTuple):
    """The `Stepper`. It knows q/2 round each slot, in units of the spacing there."""

    slope: Float[Array, "slots lanes"]
    bend: Float[Array, "slots lanes"]
    damping: Float[Array, " lanes"]

    @property
    def is_free(self) -> Bool[Array, " lanes"]:
        """Whether the steps still slide. Where the spline is poor, the nodes take over."""
        return self.damping < _MOST

    def step(
        self, columns: Sliding, pin: Pin | None, active: ActiveSet, in_use: Array
    ) -> tuple[Self, ActiveSet, Array, Certificate]:
        active, blocked, damping = _slid(columns, pin, active, in_use, self)
        motion = self._replace(damping=damping)
        certificate, slope, bend = _certified(columns, pin, active, motion.is_free)
        return motion._replace(slope=slope, bend=bend), active, blocked, certificate

    def renewed(self, solved: Bool[Array, " lanes"]) -> Self:
        damping = jnp.where(solved, jnp.minimum(self.damping, _DAMPING), self.damping)
        return self._replace(damping=damping)


def _slid(
    columns: Sliding, pin: Pin | None, active: ActiveSet, in_use: Array, motion: _Motion
) -> tuple[ActiveSet, Bool[Array, " lanes"], Float[Array, " lanes"]]:
    """The next active set, whether the step was blocked, and the damping for the next.

    Moving a weight w by d adds w·d times the column's derivative. So that derivative joins the set
    as a column whose weight has either sign, and which the bend of q holds back.
    """
    (held, weight), track, problem = active, _Track.of(columns, pin, active.held), columns.problem
    along = track.spline.weights()[1]
    cost, response = track.spline.columns(along, problem.columns)
    linear = pin_kind(pin).is_smooth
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
    trial = ActiveSet(track.moved(columns, pin, held, by), after[::2])
    if pin and linear:
        trial = pin.met_by(trial)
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
    return lanes.choose(kept, trial, active), blocked | again, damping


def _certified(
    columns: Sliding, pin: Pin | None, active: ActiveSet, is_free: Array
) -> tuple[Certificate, Array, Array]:
    """The certificate over all nodes and over the dip of q round each slot, and q's shape there."""
    (held, weight), track, problem = active, _Track.of(columns, pin, active.held), columns.problem
    duals, slack = duals_of(problem, pin, active)
    slope, bend, dip = track.shape(_reduced(problem, duals))
    gain = lanes.inner(held.response, duals.dual) + is_free * dip
    near = jnp.max(jnp.where(weight > 0, duals.excess(held.cost, gain, held.coefficient), 0.0), 0)
    offer = columns.price(duals)
    whole = offer._replace(excess=jnp.maximum(offer.excess, near))
    entering = jnp.where(offer.excess > _BETTER * near, offer.excess, 0.0)
    return certificate_of(problem, duals, slack, whole)._replace(excess=entering), slope, bend


def _reduced(problem: Problem, duals: Duals) -> Float[Array, "columns lanes"]:
    """q/2 at the nodes, less the constant that a step pin adds on one side."""
    q = problem.columns.cost[:, None] - jnp.matmul(problem.columns.response, duals.dual)
    if duals.pin is None or not duals.pin.kind.is_smooth:
        return jnp.asarray(q)
    return jnp.asarray(q + duals.pinned(duals.pin.coefficients))
