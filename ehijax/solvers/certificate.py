"""The duality gap of a solution, and the column that would improve it most.

With u the dual variables of the rows and λ the multiplier of the pin, a column's reduced cost

    r = cost − u·response + λa

is half the paper's q(v) (eqs. 3.31 and 4.22). At the optimum no r is negative (eq. 3.23). *Pricing*
finds the *excess* ε, the largest −r relative to its column's scale. Then u/(1 + ε) is dual feasible
and gives a lower bound on L (Boyd and Vandenberghe, Convex Optimization, chapter 5). The usual
scale is the cost; `Aim` says why a pin needs another. `docs/derivation.md` has the steps.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.solvers import lanes
from ehijax.solvers.active_set import ActiveSet, Held
from ehijax.solvers.pins import Pin
from ehijax.solvers.problem import Columns, Problem

#: A result is called certified if its gap is at most this.
CERTIFIED = 1e-4
#: Keeps a column without any cost from dividing by zero.
TINY = 1e-200
#: The relative rounding error of the gap's terms.
_ROUNDING = 1e-12


class Duals(NamedTuple):
    """The u and λ of a solution, from which r of any column follows."""

    dual: Float[Values, "rows lanes"]
    pin: Pin | None
    multiplier: Float[Array, " lanes"]  #: λ + floor

    def gain(self, table: Columns) -> Float[Values, "columns lanes"]:
        """u·response of each column."""
        if table.has_lanes:
            return jnp.einsum("lrc,rl->cl", table.response, self.dual)
        return table.response @ self.dual

    def pinned(self, coefficient: Array | float) -> Array | float:
        """λa: the pin's part of r."""
        return 0.0 if self.pin is None else (self.multiplier - self.pin.aim.floor) * coefficient

    def excess(self, cost: Values, gain: Values, coefficient: Array | float) -> Values:
        """−r / scale of columns whose u·response is `gain`: positive for those that would help."""
        if self.pin is None:
            return (gain - cost) / (cost + TINY)
        cost -= self.pin.aim.floor * coefficient
        cost = jnp.where(cost > 0, cost, 0.0)
        scale = cost + self.pin.aim.room * coefficient + TINY
        return (gain - cost - self.multiplier * coefficient) / scale


class Offer(NamedTuple):
    """The largest excess among some set of columns, and the column that has it."""

    excess: Float[Array, " lanes"]
    best: Held
    #: What rounding in the excess may add to the gap.
    noise: float = 0.0
    #: An estimate of what L/2 can gain, which replaces the gap where no proof is needed.
    estimate: Float[Array, " lanes"] | None = None


class Priced(Protocol):
    """Some columns of a problem, as a pytree. This is all that the certificate needs of them."""

    @property
    def problem(self) -> Problem: ...

    def price(self, duals: Duals) -> Offer: ...


class Certificate(NamedTuple):
    """What one pass over the columns shows of a solution."""

    gap: Float[Array, " lanes"]  #: L is at most this far above the minimum
    noise: Float[Array, " lanes"]  #: the part of `gap` that rounding may account for
    slope: Float[Array, " lanes"]  #: dL/dvalue at the optimum
    excess: Float[Array, " lanes"]  #: ε
    best: Held  #: the column that has it


def duals_of(problem: Problem, pin: Pin | None, active: ActiveSet) -> tuple[Duals, Array]:
    """The duals that `active` implies, and its slack Σ w·r, which vanishes at the optimum."""
    held, weight = active
    dual, _ = problem.rows.in_lanes().derivatives(active.expectation(problem.rows))
    gain = lanes.inner(held.response, dual)
    if pin is None:
        return Duals(dual, pin, jnp.zeros(dual.shape[1])), lanes.total(weight * (held.cost - gain))
    # The multiplier makes r vanish on average over the slots that move a·w towards the value.
    terms = weight * (held.cost - pin.aim.floor * held.coefficient - gain)
    part, towards = weight * held.coefficient, held.coefficient * pin.aim.sign > 0
    multiplier = -lanes.total(jnp.where(towards, terms, 0.0)) / lanes.total(towards * part)
    slack = lanes.total(jnp.where(towards, 0.0, terms + multiplier * part))
    return Duals(dual, pin, multiplier), slack


def certify(columns: Priced, pin: Pin | None, active: ActiveSet) -> Certificate:
    """The certificate of `active` among these `columns`."""
    duals, slack = duals_of(columns.problem, pin, active)
    return certificate_of(columns.problem, duals, slack, columns.price(duals))


def certificate_of(problem: Problem, duals: Duals, slack: Array, offer: Offer) -> Certificate:
    """The certificate that an `offer` gives for a solution with these `duals` and this `slack`."""
    rows, pin, (excess, best, noise, estimate) = problem.rows.in_lanes(), duals.pin, offer
    dual, shrink = duals.dual, excess / (1 + excess)
    # L/2 less its lower bound. Large terms are cancelled analytically, to avoid rounding errors.
    terms = rows.events * jnp.log1p(excess) - shrink * dual * rows.offset
    size = rows.events
    for mask in (rows.quadratic, rows.inequality):
        if mask is not None:
            terms += jnp.where(mask, shrink * dual * (rows.linear - dual * (1 - shrink / 2)), 0.0)
            size += jnp.where(mask, dual**2 + jnp.abs(dual * rows.offset), 0.0)
    if rows.inequality is not None:  # its γ is a small difference of numbers as large as its offset
        size += jnp.where(
            rows.inequality, 3e-3 * jnp.abs((dual - rows.linear) * rows.offset**3), 0.0
        )
    gap, slope = slack + lanes.total(terms), duals.multiplier
    size = jnp.broadcast_to(size.sum(axis=0), gap.shape)
    if pin is not None:
        gap += shrink * (pin.aim.room - duals.multiplier) * pin.aim.value
        size += jnp.abs(duals.multiplier * pin.aim.value)
        slope = 2 * (pin.aim.floor - duals.multiplier)
    if estimate is not None:
        gap = estimate + jnp.abs(slack)
    return Certificate(2 * jnp.maximum(gap, 0.0), _ROUNDING * size + noise, slope, excess, best)
