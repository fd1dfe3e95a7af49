"""The minimum over the weights that some upper limits allow.

A limit caps linear signals x·w, each by a concave function of their total. Every tangent of that
function is a linear constraint, a *cut*, and its *load* is its relative violation. After each solve
the most violated cut is added: the cutting-plane method (Kelley 1960, J. SIAM 8, 703). It replaces
an inactive one, as compiled code needs fixed shapes. The cuts enter as `inequality` rows of an
augmented Lagrangian (Nocedal and Wright, Numerical Optimization, chapter 17), so that the same
solver serves with and without them.

Leaving constraints out can only lower the minimum, so every round gives a lower bound. Scaling the
weights down until every limit allows them gives an upper bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.core.numerics import root, safe_divide
from ehijax.runtime.programs import program
from ehijax.solvers import exchange
from ehijax.solvers.active_set import Solution
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.pins import PinKind
from ehijax.solvers.problem import Columns, Rows

T = TypeVar("T")

#: The penalty's curvature for each event. More needs fewer rounds, but loses more digits.
_STIFFNESS = 300.0
#: A column that only the limits see has no cost, which the certificate would divide by. So the
#: largest total that a limit allows gets this cost, which is subtracted from the lower bound.
_REGULARISER = 2e-6
_TOLERANCE = 2e-6
#: Where the limits alone stop a pin, the multipliers diverge, and the loads fall as their inverse.
#: While the penalty stays above `_STALLED` they grow by `_GROWTH` a round, until loads are `_MET`.
_STALLED, _GROWTH, _MET = 0.01, 5.0, 5e-5
#: Multipliers of this much for each event show that the limits forbid the pin's value altogether.
_FORBIDDEN = 1e8


class Constraint(NamedTuple):
    """One limit: any `width` adjacent intervals may hold at most `cap` times `curve`(total)."""

    cap: Float[Values, " intervals"]
    width: Int[Values, " orders"]
    total: Float[Values, " points"]  #: rising from zero; no larger total is allowed
    curve: Float[Values, "orders points"]
    hull: Float[Values, "orders points"]  #: the least concave function that is nowhere below it

    def sums(self, signal: Float[Array, " intervals"]) -> Float[Array, "orders intervals"]:
        """The signal in the run of intervals that starts at each, in units of its `cap`."""
        below = jnp.concatenate([jnp.zeros(1), jnp.cumsum(signal)])
        stop = jnp.minimum(jnp.arange(len(signal))[None] + self.width[:, None], len(signal))
        return (below[stop] - below[None, :-1]) / self.cap[None]

    def headroom(self, signal: Float[Array, " intervals"]) -> Float[Array, ""]:
        """The largest factor up to 2 by which `signal` may be multiplied."""
        total, fullest = signal.sum(), self.sums(signal).max(axis=1)

        def excess(factor: Array) -> Array:
            allowed = jax.vmap(lambda y: jnp.interp(factor * total, self.total, y))(self.curve)
            return jnp.max(factor * fullest - allowed * (1 + 1e-12))

        return root(
            excess, jnp.zeros(()), self.total[-1] / jnp.maximum(total, self.total[-1] / 2), 44
        )

    def worst_cut(self, signal: Float[Array, " intervals"]) -> tuple[Array, Array]:
        """The cut c·x ≤ 1 that `signal` breaks most, and by how much."""
        total, sums = signal.sum(), self.sums(signal)
        piece = jnp.clip(jnp.sum(self.total <= total), 1, len(self.total) - 1)
        left, right = jnp.asarray(self.hull)[:, piece - 1], jnp.asarray(self.hull)[:, piece]
        start, stop = jnp.asarray(self.total)[piece - 1], jnp.asarray(self.total)[piece]
        slope = (right - left) / (stop - start)
        intercept = left - slope * start
        # Where a run may hold the whole signal, its tangent passes through zero and cuts nothing.
        scale = jnp.where(intercept > 1e-9 * right, safe_divide(1.0, intercept), 0.0)
        load = (sums - (slope * total)[:, None]) * scale[:, None]
        order, first = jnp.unravel_index(jnp.argmax(load), load.shape)
        place = jnp.arange(len(signal))
        inside = (place >= first) & (place < first + jnp.asarray(self.width)[order])
        cut = (inside / jnp.asarray(self.cap)[first] - slope[order]) * scale[order]
        whole = total / self.total[-1]
        cut = jnp.where(whole > load[order, first], 1 / self.total[-1], cut)
        return cut, jnp.maximum(whole, load[order, first]) - 1


#: Each column's signal in the intervals of each limit.
Signals = tuple[Float[Values, "columns intervals"], ...]


class Cuts(NamedTuple):
    """The cuts in use, over the intervals of all limits in turn."""

    coefficients: Float[Array, "cuts intervals"]
    multiplier: Float[Array, " cuts"]
    age: Int[Array, " cuts"]  #: rounds since it was last active
    penalty: Float[Array, ""]  #: Σ multiplier · load in the last round: 0 once they are met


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

    def _stiffness(self, cuts: Cuts) -> Array:
        return _STIFFNESS * jnp.maximum(self._events, cuts.multiplier.sum())

    def forbids(self, cuts: Cuts) -> Array:
        """Whether these `cuts` have shown that no weights meet both the limits and the pin."""
        return cuts.multiplier.sum() > _FORBIDDEN * self._events

    def no_cuts(self, count: int) -> Cuts:
        """Room for `count` cuts."""
        intervals = sum(signal.shape[1] for signal in self.signals)
        zeros = jnp.zeros(count)
        return Cuts(jnp.zeros((count, intervals)), zeros, jnp.ones(count, int), zeros.sum())

    def relaxed(self, cuts: Cuts) -> ColumnSet:
        """The problem with `cuts` as rows, whose L is nowhere above the true one where allowed."""
        problem = self.columns.problem
        (rows, table, constant, *_), steep = problem, jnp.sqrt(self._stiffness(cuts))
        count = len(cuts.multiplier)
        rows = Rows(
            jnp.pad(rows.events, (0, count)),
            jnp.concatenate([rows.offset, cuts.multiplier / steep - steep]),
            None if rows.quadratic is None else jnp.pad(rows.quadratic, (0, count)),
            jnp.arange(len(rows.events) + count) >= len(rows.events),
        )
        table = self._with_cuts(table, slice(len(table.cost)), cuts)
        added = _REGULARISER * len(self.constraints) + jnp.sum(cuts.multiplier**2) / (2 * steep**2)
        return self.columns.on(
            problem._replace(rows=rows, columns=table, constant=constant - added)
        )

    def relaxed_pin(self, kind: PinKind, cuts: Cuts) -> PinKind:
        """A `kind` of pin, in one lane, for the `relaxed` problem."""
        return kind.with_own(lambda own: self._with_cuts(own, slice(-1, None), cuts))

    def _with_cuts(self, columns: Columns, own: slice, cuts: Cuts) -> Columns:
        signals = [signal[own] for signal in self.signals]
        pairs = zip(signals, self.constraints, strict=True)
        cost = _REGULARISER * sum(x.sum(axis=1) / constraint.total[-1] for x, constraint in pairs)
        loads = jnp.concatenate(signals, axis=1) @ cuts.coefficients.T
        response = jnp.concatenate([columns.response, jnp.sqrt(self._stiffness(cuts)) * loads], 1)
        return columns._replace(cost=columns.cost + cost, response=response)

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

    def renewed(self, cuts: Cuts, solution: Solution) -> tuple[Cuts, Float[Array, ""]]:
        """The cuts for the round after `solution`, and about how far its L is from converged."""
        amounts = self.amounts(solution)
        load = cuts.coefficients @ jnp.concatenate(amounts) - 1
        multiplier = jnp.maximum(cuts.multiplier + self._stiffness(cuts) * load, 0.0)
        unsettled = jnp.sum(jnp.maximum(multiplier, cuts.multiplier) * jnp.abs(load))
        total, penalty = multiplier.sum(), multiplier @ load
        # Multipliers this large occur only if the pin's value is one that the limits forbid.
        diverging = total > 2 * self._events
        stalls = diverging & (cuts.penalty > _STALLED) & (penalty > 0.7 * cuts.penalty)
        multiplier *= jnp.where(stalls & (penalty > _MET * total / 2), _GROWTH, 1.0)
        age = jnp.where(multiplier > 0, 0, cuts.age + 1)
        cuts = Cuts(cuts.coefficients, multiplier, age, penalty)
        start, worst = 0, jnp.zeros(())
        for constraint, amount in zip(self.constraints, amounts, strict=True):
            cut, excess = constraint.worst_cut(amount)
            cut = jnp.zeros(cuts.coefficients.shape[1]).at[start : start + len(cut)].set(cut)
            known = jnp.any(jnp.all(cuts.coefficients == cut[None], axis=1))
            taken = jnp.arange(len(load)) == jnp.argmax(cuts.age)
            taken &= (excess > 0) & ~known & (cuts.age > 0)
            coefficients = jnp.where(taken[:, None], cut[None], cuts.coefficients)
            cuts = cuts._replace(coefficients=coefficients, age=jnp.where(taken, 0, cuts.age))
            start, worst = start + len(amount), jnp.maximum(worst, excess)
        # L includes twice the penalty, which must exceed what scaling the weights down can add.
        met = diverging & (unsettled < _MET * total) & (worst < _MET)
        met &= penalty > self._events * worst
        return cuts, jnp.where(met, 0.0, 2 * (unsettled + worst * (1 + total)))

    def settle(
        self, cuts: Cuts, solve: Callable[[Cuts, T], tuple[Solution, T]], memory: T
    ) -> tuple[Cuts, T]:
        """Alternate `solve`, for the problem with given cuts in one lane, with renewing the cuts.

        Returns the cuts of the last solve, and what that left in `memory`.
        """
        fixed = lax.stop_gradient(self)

        def one_round(state: Any) -> Any:
            _, cuts, memory, _, rounds = state
            solution, memory = solve(cuts, memory)
            renewed, unsettled = fixed.renewed(cuts, solution)
            return cuts, renewed, memory, unsettled, rounds + 1

        def unfinished(state: Any) -> Array:
            is_open = (state[3] > _TOLERANCE) & ~fixed.forbids(state[0])
            return is_open & (state[4] < 40 + 6 * len(cuts.age))

        state = lax.stop_gradient((cuts, cuts, memory, jnp.full((), jnp.inf, float), 0))
        cuts, _, memory, *_ = lax.while_loop(unfinished, one_round, state)
        return cuts, memory

    def minimise(
        self, cuts: Cuts, start: Solution, tolerance: float, pinned: tuple[Any, Any] | None = None
    ) -> tuple[Cuts, tuple[Solution, Array]]:
        """`settle` for a minimum and its gap. Any `pinned` is a kind of pin and its value."""
        fixed, fixed_pin = lax.stop_gradient((self, pinned))

        def solve(cuts: Cuts, last: tuple[Solution, Array]) -> tuple[Solution, Any]:
            columns, pin = fixed.relaxed(cuts), None
            if fixed_pin is not None:
                pin = columns.pin(fixed.relaxed_pin(fixed_pin[0], cuts), fixed_pin[1])
            active = columns.fill(pin, last[0])
            active = active if pin is None else pin.met_by(active)
            found, certificate = exchange.solve(columns, pin, active, tolerance)
            return found.solution, (found.solution, certificate.gap)

        return self.settle(cuts, solve, (start, jnp.zeros(1)))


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
