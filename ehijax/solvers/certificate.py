"""The duality gap of a solution, and the column that would improve it most.

With u the dual variables of the rows and λ the multiplier of the pin, a column's reduced cost

    r = cost − u·response + λa

is half the paper's q(v) (eqs. 3.31 and 4.22). At the optimum no r is negative (eq. 3.23). *Pricing*
finds the *excess* ε, the largest −r relative to its column's scale. Then u/(1 + ε) is dual feasible
and gives a lower bound on L (Boyd and Vandenberghe, Convex Optimization, chapter 5). The usual
scale is the cost; `Target` says why a pin needs another. `docs/derivation.md` has the steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.solvers import lanes, oracle
from ehijax.solvers.active_set import ActiveSet, Held, hold
from ehijax.solvers.pin import Pin
from ehijax.solvers.problem import NUISANCE, REGULARISER, Members, Problem

#: A result is called certified if its gap is at most this.
CERTIFIED = 1e-4

_TINY = 1e-200
#: Relative rounding errors: of the gap's terms, and of one reduced cost.
_ROUNDING, _LAST_DIGITS = 1e-12, 2e-15


class Duals(NamedTuple):
    """The u and λ of a solution, from which r of any column follows."""

    dual: Float[Values, "rows lanes"]
    pin: Pin | None
    multiplier: Float[Array, " lanes"]  #: λ + floor

    def pinned(self, coefficient: Array | float) -> Array | float:
        """λa: the pin's part of r."""
        return 0.0 if self.pin is None else (self.multiplier - self.pin.target.floor) * coefficient

    def excess(self, cost: Values, gain: Values, coefficient: Array | float) -> Values:
        """−r / scale of columns whose u·response is `gain`: positive for those that would help."""
        if self.pin is None:
            return (gain - cost) / (cost + _TINY)
        cost -= self.pin.target.floor * coefficient
        cost = jnp.where(cost > 0, cost, 0.0)
        scale = cost + self.pin.target.room * coefficient + _TINY
        return (gain - cost - self.multiplier * coefficient) / scale


class Offer(NamedTuple):
    """The largest excess among some set of columns, and the column that has it."""

    excess: Float[Array, " lanes"]
    best: Held
    #: An estimate of what L/2 can gain, which replaces the gap where no proof is needed.
    estimate: Float[Array, " lanes"] | None = None


Pricing = Callable[[Problem, Duals], Offer]


class Certificate(NamedTuple):
    """What one pass over the columns shows of a solution."""

    gap: Float[Array, " lanes"]  #: L is at most this far above the minimum
    noise: Float[Array, " lanes"]  #: the part of `gap` that rounding may account for
    slope: Float[Array, " lanes"]  #: dL/dvalue at the optimum
    excess: Float[Array, " lanes"]  #: ε
    best: Held  #: the column that has it


def price_table(problem: Problem, duals: Duals) -> Offer:
    """The pricing of all the table's columns and the pin's own: one pass over q(v)."""
    table, pin = problem.columns, duals.pin
    shared = table.response.ndim == 2
    gain = table.response @ duals.dual if shared else lanes.inner(table.response, duals.dual)
    if problem.family is not None:
        return _price_family(problem, problem.family, duals, gain)
    a = 0.0 if pin is None else pin.coefficients
    excess, index = lanes.peak(duals.excess(table.cost[:, None], gain, a))
    if problem.regulariser is not None:
        # Columns that only modulate have almost no cost, so gain over cost would always choose
        # them. Rank by gain over response instead.
        pinned = duals.pinned(a)
        room = 0.0 if pin is None else pin.target.room * a
        size = problem.column_sizes()[:, None] + jnp.abs(pinned) + jnp.abs(room) + _TINY
        _, index = lanes.peak((gain - table.cost[:, None] - pinned) / size)
    own, side = price_jump(duals)
    index = jnp.where(own > excess, len(table.cost) + side, index)
    return Offer(jnp.maximum(own, excess), hold(problem, pin, index[None]))


def _price_family(problem: Problem, members: Members, duals: Duals, gain: Values) -> Offer:
    """The pricing of all members, and of the backgrounds."""
    pin, cost = duals.pin, problem.columns.cost[:, None]
    a = 0.0 if pin is None else pin.form(members)
    floor, room = (0.0, 0.0) if pin is None else (pin.target.floor, pin.target.room)
    fall = oracle.form_of(members, gain - cost) - duals.pinned(a)
    scales = [oracle.form_of(members, cost) + (room - floor) * a]
    if problem.regulariser is not None:  # as in `price_table`
        sizes = oracle.form_of(members, problem.column_sizes()[:, None])
        scales.append(sizes + jnp.abs(duals.pinned(a)) + jnp.abs(room * a))
    held = hold(
        problem, pin, jnp.concatenate([oracle.best_ratio(members, fall, x) for x in scales])
    )
    excess = duals.excess(held.cost, lanes.inner(held.response, duals.dual), held.coefficient)[0]
    is_background = problem.columns.position[:, None] == NUISANCE
    own, index = lanes.peak(jnp.where(is_background, duals.excess(cost, gain, 0.0), 0.0))
    best = jnp.where(own > excess, lanes.at(index, len(cost))[None], held.column[-1:])
    return Offer(jnp.maximum(own, excess), hold(problem, pin, best))


def price_jump(duals: Duals) -> tuple[Array | float, Array | int]:
    """The larger excess of the two copies of the pin's own column, and which copy has it."""
    if duals.pin is None or (jump := duals.pin.jump) is None:
        return 0.0, 0
    gain = lanes.total(jump.response * duals.dual)
    below, above = (duals.excess(jump.cost, gain, a) for a in (0.0, 1.0))
    return jnp.maximum(below, above), jnp.greater(above, below).astype(int)


def duals_of(problem: Problem, pin: Pin | None, active: ActiveSet) -> tuple[Duals, Array]:
    """The duals that `active` implies, and its slack Σ w·r, which vanishes at the optimum."""
    held, weight = active
    dual, _ = problem.rows.in_lanes().derivatives(active.expectation(problem.rows))
    gain = lanes.inner(held.response, dual)
    if pin is None:
        return Duals(dual, pin, jnp.zeros(dual.shape[1])), lanes.total(weight * (held.cost - gain))
    # The multiplier makes r vanish on average over the slots that move a·w towards the value.
    terms = weight * (held.cost - pin.target.floor * held.coefficient - gain)
    part, towards = weight * held.coefficient, held.coefficient * pin.target.sign > 0
    multiplier = -lanes.total(jnp.where(towards, terms, 0.0)) / lanes.total(towards * part)
    slack = lanes.total(jnp.where(towards, 0.0, terms + multiplier * part))
    return Duals(dual, pin, multiplier), slack


def certify(
    problem: Problem, pin: Pin | None, active: ActiveSet, price: Pricing = price_table
) -> Certificate:
    """The certificate of `active`, among the columns that `price` looks at."""
    rows, (duals, slack) = problem.rows.in_lanes(), duals_of(problem, pin, active)
    excess, best, estimate = price(problem, duals)
    dual, shrink = duals.dual, excess / (1 + excess)
    # L/2 less its lower bound. Large terms are cancelled analytically, to avoid rounding errors.
    terms = rows.events * jnp.log1p(excess) - shrink * dual * rows.offset
    size = rows.events
    for mask, linear in ((rows.quadratic, 1.0), (rows.inequality, 0.0)):
        if mask is not None:
            terms += jnp.where(mask, shrink * dual * (linear - dual * (1 - shrink / 2)), 0.0)
            size += jnp.where(mask, dual**2 + jnp.abs(dual * rows.offset), 0.0)
    if rows.inequality is not None:  # its γ is a small difference of numbers as large as its offset
        size += jnp.where(rows.inequality, 3e-3 * jnp.abs(dual * rows.offset**3), 0.0)
    gap, slope = slack + lanes.total(terms), duals.multiplier
    size = jnp.broadcast_to(size.sum(axis=0), gap.shape)
    if pin is not None:
        gap += shrink * (pin.target.room - duals.multiplier) * pin.target.value
        size += jnp.abs(duals.multiplier * pin.target.value)
        slope = 2 * (pin.target.floor - duals.multiplier)
        if problem.regulariser is not None and estimate is None:  # ε divides r by a tiny cost
            size += _LAST_DIGITS / REGULARISER / _ROUNDING
    if estimate is not None:
        gap = estimate + jnp.abs(slack)
    return Certificate(2 * jnp.maximum(gap, 0.0), _ROUNDING * size, slope, excess, best)
