"""How far a candidate can be from the minimum, and which column would improve it most.

Let u = −φ′(γ), and let r_k = cost_k − u·response_k + λ·[k is right of the pin] be the reduced
cost, which is half the paper's q(v). If r_k ≥ −ε·scale_k for every column, with scale = cost on
the left and cost + 1/η* on the right, then t·u and t·(λ + ε/η*) with t = 1/(1 + ε) are feasible
in the dual problem. That bounds the minimum from below, whatever produced the candidate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ehijax.core.numerics import product
from ehijax.solvers.problem import Pin, Problem, Solution, expectation, occupants

#: A result is called certified if its gap is at most this.
CERTIFIED = 1e-4

_TINY = 1e-200
_ROUNDING = 1e-12


class Certificate(NamedTuple):
    gap: Array  #: L is at most this far above the minimum
    noise: Array  #: the part of `gap` that rounding may account for
    best: Array  #: the column with the most negative scaled reduced cost, or −1 if none is negative
    slope: Array  #: dL/dη* at the optimum


def certify(problem: Problem, pin: Pin | None, solution: Solution) -> Certificate:
    """The certificate of `solution`, in one pass over the columns."""
    rows, table = problem.rows, problem.columns
    held, right = occupants(problem, pin, solution.column)
    pull, _ = rows.derivatives(expectation(rows, held, solution.weight))
    gain = table.response @ pull
    held_gain = product(held.response, pull)

    if pin is None:
        score = (table.cost - gain) / (table.cost + _TINY)
        slack = jnp.sum(solution.weight * (held.cost - held_gain))
        tension = slope = jnp.zeros(())
    else:
        terms = solution.weight * (held.cost - jnp.where(right, pin.floor, 0.0) - held_gain)
        tension = -jnp.sum(jnp.where(right, terms, 0.0))  # λη*
        slack = jnp.sum(jnp.where(right, 0.0, terms))
        multiplier, room = tension / pin.eta, 1 / pin.eta
        slope = 2 * (pin.floor - multiplier)

        def scaled(cost: Array, gain: Array, right: Array) -> Array:
            cost = cost - jnp.where(right, pin.floor, 0.0)
            reduced = cost - gain + jnp.where(right, multiplier, 0.0)
            return reduced / (cost + jnp.where(right, room, _TINY))

        own = scaled(pin.column.cost, jnp.sum(pin.column.response * pull), jnp.array([False, True]))
        score = jnp.concatenate(
            [scaled(table.cost, gain, table.position > pin.column.position), own]
        )

    best = jnp.argmin(score)
    excess = jnp.maximum(-score[best], 0.0)
    best = jnp.where(excess > 0, best, -1)
    shrink = excess / (1 + excess)  # 1 − t
    # Primal minus dual, with the large terms cancelled by hand.
    terms = rows.events * jnp.log1p(excess) - shrink * pull * rows.offset
    size = jnp.abs(tension) + rows.events.sum()
    if rows.quadratic is not None:
        terms += jnp.where(rows.quadratic, shrink * pull * (1 - pull * (1 - shrink / 2)), 0.0)
        size += jnp.sum(jnp.where(rows.quadratic, pull**2 + jnp.abs(pull * rows.offset), 0.0))
    gap = slack + terms.sum() + (0.0 if pin is None else shrink * (1 - tension))
    return Certificate(2 * jnp.maximum(gap, 0.0), _ROUNDING * size, best, slope)
