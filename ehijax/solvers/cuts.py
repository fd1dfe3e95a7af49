"""The minimum over the weights that some upper limits allow.

A limit caps linear signals x·w, each by a concave function of their total. Every tangent of that
function is a linear constraint, a *cut*, and its *load* is its relative violation. The cuts enter
as `inequality` rows of an augmented Lagrangian (Nocedal and Wright, Numerical Optimization, chapter
17), so that the same solver serves with and without them. One more row gives the curvature that the
tangents lack, as in sequential quadratic programming (chapter 18). After each solve the tangents
move to the new total, and the most loaded cuts take the rows, of which there is a fixed number.

Leaving constraints out can only lower the minimum, so every round gives a lower bound. Scaling the
weights down until every limit allows them gives an upper bound.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.core.numerics import either, safe_divide
from ehijax.core.sizes import padded
from ehijax.runtime.programs import program
from ehijax.solvers import exchange
from ehijax.solvers.active_set import Solution
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.constraint import Constraint, Tangents
from ehijax.solvers.pins import PinKind
from ehijax.solvers.problem import Columns, Rows

T = TypeVar("T")

#: The penalty's curvature for each event. More needs fewer rounds, but loses more digits.
_STIFFNESS = 300.0
#: A column that only the limits see is free, and so would be used for nothing. So the largest total
#: that a limit allows gets this cost, which is subtracted from the lower bound.
_REGULARISER = 2e-6
_TOLERANCE = 2e-6
#: Near the value at which the limits stop a pin, L curves as the square of the multipliers.
#: So the penalty's curvature gains `_WALL` times that square, up to `_STIFFEST`.
_WALL, _STIFFEST = 10.0, 1e9
#: Where the limits alone stop it, the multipliers diverge, and the rounds end at loads this small.
_MET = 5e-5
#: Multipliers of this much for each event show that the limits forbid the pin's value altogether.
_FORBIDDEN = 1e8
_MOST_ROUNDS = 100


#: Each column's signal in the intervals of each limit.
Signals = tuple[Float[Values, "columns intervals"], ...]


class Cuts(NamedTuple):
    """The rows of one round: the cuts, then each limit's largest total, and then its curvature."""

    lines: tuple[Tangents, ...]
    run: Int[Array, " cuts"]  #: of each cut, among those of all limits in turn
    multiplier: Float[Array, " cuts+limits"]
    #: For each row but the curvatures, c·signal − 1 is its load. Those are c·signal − `centre`.
    coefficients: Float[Array, "rows intervals"]
    centre: Float[Array, " limits"]

    def without_curvature(self) -> "Cuts":
        coefficients = self.coefficients.at[len(self.multiplier) :].set(0.0)
        return self._replace(coefficients=coefficients, centre=0 * self.centre)


class Renewal(NamedTuple):
    """What a round's solution shows."""

    cuts: Cuts  #: for the next round
    unsettled: Float[Array, ""]  #: about how far its L is from converged
    overreach: Float[Array, ""]  #: what the curvature's rows add to its gap
    penalty: Float[Array, ""]  #: Σ multiplier · load: 0 once the cuts are met


class Limited(NamedTuple):
    """A problem, and the limits on it."""

    columns: ColumnSet
    constraints: tuple[Constraint, ...]
    #: Those of any column that the pin brings follow the table's, as its indices do.
    signals: Signals

    @property
    def _events(self) -> Array:
        """At a minimum, the multipliers add up to less than this."""
        return 1 + lax.stop_gradient(self.columns.problem.rows.events).sum()

    @property
    def _steepest(self) -> Array:
        """The most that L/2 rises for each e-fold by which the signal is scaled down."""
        rows = lax.stop_gradient(self.columns.problem.rows)
        return self._events + jnp.sum(rows.linear * rows.offset**2) / 4

    def _stiffness(self, cuts: Cuts) -> Array:
        total = cuts.multiplier.sum()
        beyond = jnp.minimum(_WALL * jnp.maximum(total - self._events, 0.0) ** 2, _STIFFEST)
        return _STIFFNESS * jnp.maximum(self._events, total) + beyond

    def forbids(self, cuts: Cuts) -> Array:
        """Whether these `cuts` have shown that no weights meet both the limits and the pin."""
        return cuts.multiplier.sum() > _FORBIDDEN * self._events

    def no_cuts(self, count: int) -> Cuts:
        """Room for `count` cuts. So far only the largest totals hold."""
        runs = self._starts[-1]
        lines = tuple(Tangents(*jnp.zeros((4, len(x.width)))) for x in self.constraints)
        return self._cuts(
            lines, jnp.arange(min(count, runs)), jnp.zeros(runs), jnp.zeros(len(lines))
        )

    def relaxed(self, cuts: Cuts) -> ColumnSet:
        """The problem with `cuts` as rows, whose L is, but for their overreach, a lower bound."""
        problem, limits = self.columns.problem, len(self.constraints)
        (rows, table, constant, *_), steep = problem, jnp.sqrt(self._stiffness(cuts))
        offset = jnp.append(cuts.multiplier / steep - steep, -cuts.centre)
        kind = np.repeat(np.arange(4), [len(rows.events), len(cuts.run), limits, limits])
        _, is_cut, is_total, is_bend = np.arange(4)[:, None] == kind
        is_gaussian = False if rows.quadratic is None else padded(rows.quadratic, len(kind))
        rows = Rows(
            padded(rows.events, len(kind)),
            jnp.append(rows.offset, offset),
            quadratic=is_gaussian | is_bend,
            inequality=is_cut | is_total,
            counted=is_gaussian | is_total,
        )
        table = self._with_cuts(table, slice(len(table.cost)), cuts)
        constant -= _REGULARISER * limits + jnp.sum(cuts.multiplier**2) / (2 * steep**2)
        constant += jnp.sum(offset[len(cuts.run) : -limits])
        return self.columns.on(problem._replace(rows=rows, columns=table, constant=constant))

    def relaxed_pin(self, kind: PinKind, cuts: Cuts) -> PinKind:
        """A `kind` of pin, in one lane, for the `relaxed` problem."""
        return kind.with_own(lambda own: self._with_cuts(own, slice(-1, None), cuts))

    def _with_cuts(self, columns: Columns, own: slice, cuts: Cuts) -> Columns:
        """These `columns` with the rows of the `cuts`.

        The rows of the largest totals are counted in the costs. That gives the certificate a scale
        as large as the multipliers are, also for a column that only the limits see.
        """
        steep, held = jnp.sqrt(self._stiffness(cuts)), len(cuts.multiplier)
        factor = jnp.where(jnp.arange(len(cuts.coefficients)) < held, steep, 1.0)
        signals = jnp.concatenate([signal[own] for signal in self.signals], axis=1)
        share = signals @ cuts.coefficients[len(cuts.run) : held].sum(axis=0)
        response = jnp.concatenate([columns.response, signals @ (cuts.coefficients.T * factor)], 1)
        return Columns(columns.position, columns.cost + (steep + _REGULARISER) * share, response)

    def amounts(self, solution: Solution) -> list[Float[Array, " intervals"]]:
        """The signal of `solution` in each limit's intervals."""
        index, weight = (x[:, 0] for x in self.columns.on_table(solution))
        return [jnp.matmul(weight, jnp.asarray(signal)[index]) for signal in self.signals]

    def allowed(self, solution: Solution) -> tuple[Solution, Float[Array, " limits"]]:
        """`solution` with its signal scaled down as far as needed, and each limit's headroom."""
        pairs = zip(self.constraints, self.amounts(solution), strict=True)
        room = jnp.stack([constraint.headroom(amount) for constraint, amount in pairs])
        factor = jnp.minimum(room.min(), 1.0)
        scale = jnp.where(self.columns.is_signal(solution.column), factor, 1.0)
        return solution._replace(weight=solution.weight * scale), room / factor

    def renewed(self, cuts: Cuts, solution: Solution) -> Renewal:
        """The end of a round whose minimum is `solution`."""
        amounts, count, held = self.amounts(solution), len(cuts.run), len(cuts.multiplier)
        rows = cuts.coefficients @ jnp.concatenate(amounts)
        load, off_centre = rows[:held] - 1, rows[held:] - cuts.centre
        multiplier = jnp.maximum(cuts.multiplier + self._stiffness(cuts) * load, 0.0)
        total, penalty = multiplier.sum(), multiplier @ load
        unsettled = jnp.sum(jnp.maximum(multiplier, cuts.multiplier) * jnp.abs(load))
        weights = jnp.zeros(self._starts[-1]).at[cuts.run].set(multiplier[:count])

        steep = cuts.coefficients[held:].max(axis=1)
        tilt, centre = steep * off_centre, safe_divide(cuts.centre, steep)
        lines, loads, worst, overreach = [], [], jnp.max(load[count:], initial=0.0), jnp.zeros(())
        for k, (limit, weight) in enumerate(self._by_limit(weights)):
            overreach += limit.overreach(cuts.lines[k], weight, tilt[k], centre[k])
            line, excess = limit.followed(cuts.lines[k], amounts[k], weight > 0)
            worst = jnp.maximum(worst, excess)
            lines.append(line)
            loads.append(limit.loads(line, amounts[k]).ravel())
        rank = jnp.where(weights > 0, jnp.inf, jnp.concatenate(loads))
        run = lax.top_k(rank.astype(jnp.float32), count)[1].astype(int)  # XLA sorts 64-bit floats
        renewed = self._cuts(tuple(lines), run, weights, multiplier[count:])

        # Multipliers this large occur only if the pin's value is one that the limits forbid.
        diverging = total > 2 * self._events
        unsettled += overreach
        # L includes twice the penalty, which must exceed what scaling the weights down can add.
        met = diverging & (unsettled < _MET * total) & (worst < _MET)
        met &= penalty > self._steepest * worst + overreach
        unsettled = jnp.where(met, 0.0, 2 * (unsettled + worst * (1 + total)))
        return Renewal(renewed, unsettled, 2 * overreach, penalty)

    @property
    def _starts(self) -> list[int]:
        """Where the runs of each limit start among those of all, and where the last one's end."""
        return [0, *itertools.accumulate(len(x.width) * len(x.cap) for x in self.constraints)]

    def _by_limit(self, weights: Float[Array, " runs"]) -> Iterator[tuple[Constraint, Array]]:
        """Each limit, with the sum of the `weights` of its runs for each order."""
        parts = jnp.split(weights, self._starts[1:-1])
        for limit, part in zip(self.constraints, parts, strict=True):
            yield limit, part.reshape(-1, len(limit.cap)).sum(axis=1)

    def _cuts(
        self,
        lines: tuple[Tangents, ...],
        run: Int[Array, " cuts"],
        weights: Float[Array, " runs"],
        totals: Float[Array, " limits"],
    ) -> Cuts:
        """The cuts of some runs, given the multipliers of all runs and of the largest `totals`."""
        blocks, centres = [], []
        for k, (limit, weight) in enumerate(self._by_limit(weights)):
            (start, stop), is_own = self._starts[k : k + 2], np.arange(len(lines)) == k
            cut = limit.coefficients(lines[k], jnp.clip(run, start, stop - 1) - start)
            cut *= ((start <= run) & (run < stop))[:, None]
            bend = weight * lines[k].scale * lines[k].bend
            steep = jnp.sqrt(bend.sum())
            on_total = jnp.append(is_own / limit.total[-1], is_own * steep)
            blocks.append(jnp.vstack([cut, jnp.outer(on_total, jnp.ones(len(limit.cap)))]))
            centres.append(safe_divide(bend @ lines[k].total, steep))
        multiplier = jnp.append(weights[run], totals)
        return Cuts(lines, run, multiplier, jnp.hstack(blocks), jnp.stack(centres))

    def settle(
        self, cuts: Cuts, solve: Callable[[Cuts, T], tuple[Solution, Any, T]], memory: T
    ) -> tuple[Cuts, T, Renewal]:
        """Alternate `solve`, for the problem with given cuts in one lane, with renewing the cuts.

        `solve` also says whether it succeeded. Far from their centres, the rows of the curvature
        can put a level of L out of reach. The round is then repeated without them.

        Returns the cuts of the last solve, what that left in `memory`, and what it showed.
        """
        fixed = lax.stop_gradient(self)

        def one_round(state: Any) -> Any:
            _, (cuts, *_), memory, rounds = state
            solution, succeeded, memory = solve(cuts, memory)
            found, flat = fixed.renewed(cuts, solution), cuts.without_curvature()
            again = found._replace(cuts=flat, unsettled=jnp.full((), jnp.inf, float))
            return cuts, either(succeeded | ~cuts.centre.any(), found, again), memory, rounds + 1

        def unfinished(state: Any) -> Array:
            is_open = (state[1].unsettled > _TOLERANCE) & ~fixed.forbids(state[0])
            return is_open & (state[3] < _MOST_ROUNDS)

        first = Renewal(cuts, jnp.full((), jnp.inf, float), *jnp.zeros(2))
        state = lax.stop_gradient((cuts, first, memory, 0))
        cuts, last, memory, _ = lax.while_loop(unfinished, one_round, state)
        return cuts, memory, last

    def minimise(
        self, cuts: Cuts, start: Solution, tolerance: float, pinned: tuple[Any, Any] | None = None
    ) -> tuple[Cuts, tuple[Solution, Array]]:
        """`settle` for a minimum and its gap. Any `pinned` is a kind of pin and its value."""
        fixed, fixed_pin = lax.stop_gradient((self, pinned))

        def solve(cuts: Cuts, last: tuple[Solution, Array]) -> tuple[Solution, bool, Any]:
            columns, pin = fixed.relaxed(cuts), None
            if fixed_pin is not None:
                pin = columns.pin(fixed.relaxed_pin(fixed_pin[0], cuts), fixed_pin[1])
            active = columns.fill(pin, last[0])
            active = active if pin is None else pin.met_by(active)
            found, certificate = exchange.solve(columns, pin, active, tolerance)
            return found.solution, True, (found.solution, certificate.gap)

        cuts, (solution, gap), last = self.settle(cuts, solve, (start, jnp.zeros(1)))
        return cuts, (solution, gap + last.overreach)


class LimitedOptimum(NamedTuple):
    """The best weights under the limits, and where a search for edges goes on from."""

    solution: Solution  #: which every limit allows
    value: Float[Array, ""]  #: its L, with the derivatives of the minimum
    gap: Float[Array, ""]  #: large if an active limit's curve is not concave
    error: Float[Array, ""]  #: the table's
    headroom: Float[Array, " limits"]  #: the factor by which each limit would let the signal grow
    cuts: Cuts
    relaxed: Solution  #: the minimum with these cuts, which was scaled down to `solution`


@program(static=("slots",))
def limited_optimum(limited: Limited, slots: int) -> LimitedOptimum:
    """The minimum that all limits allow, with as many cuts as `slots`."""
    fixed = lax.stop_gradient(limited)
    start = fixed.columns.start(slots)
    cuts, (solution, gap) = limited.minimise(limited.no_cuts(slots), start, _TOLERANCE)
    relaxed = limited.relaxed(cuts)
    active = relaxed.fill(None, solution)
    lower = relaxed.minimum(None, active, jnp.zeros(1))[0]
    allowed, headroom = fixed.allowed(solution)
    upper = fixed.columns.fill(None, allowed).objective(fixed.columns.problem)[0]
    distance = lax.stop_gradient(upper - lower)
    error = lax.stop_gradient(relaxed).error(None, lax.stop_gradient(active))[0]
    gap = jnp.maximum(distance + gap[0], 0.0)
    return LimitedOptimum(allowed, lower + distance, gap, error, headroom, cuts, solution)
