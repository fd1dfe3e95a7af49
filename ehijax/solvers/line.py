"""The problem with a single signal column, as for a given halo: all that is free is its weight.

With the backgrounds profiled out, L is convex in that weight. So its minimum and the two weights at
which it has risen by a given ΔL are each one bisection, exact to rounding, and need no certificate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.numerics import root, safe_divide
from ehijax.runtime.programs import program
from ehijax.solvers.nuisance import best_weights, profiled
from ehijax.solvers.problem import Columns, Problem

#: Costs of the signal, which are about its events, among which the upper edge is bracketed.
_TRIAL_COSTS = 16.0 ** np.arange(-1, 15)
#: Where a free background can stand in for the signal L is flat. This slope picks the least signal.
_TILT = 1e-9


class Line(NamedTuple):
    """Weights of the signal, and L at two of them."""

    lower: Float[Values, "*lanes"]  #: 0 if no signal is within the level
    best: Float[Values, "*lanes"]
    upper: Float[Values, "*lanes"]  #: inf if the column is empty
    lowest: Float[Values, "*lanes"]  #: L at `best`; inf if no weight can explain the data
    null: Float[Values, "*lanes"]  #: L without the signal


@program
def line_of(background: Problem, signal: Columns, level: Scalar) -> Line:
    """The best weight of the `signal`, and those within `level` of its L."""
    seen = signal.cost[0] > 0
    unit = safe_divide(1.0, lax.stop_gradient(signal.cost[0]))

    def value(cost: Array) -> Array:
        return profiled(background, signal, unit * cost[None])

    def slope(cost: Array) -> Array:
        return jax.jvp(value, (cost,), (jnp.ones_like(cost),))[1] + _TILT

    # L is convex, so once it rises by the level between two trials, the upper edge is bracketed.
    trials = lax.stop_gradient(jax.vmap(value)(jnp.asarray(_TRIAL_COSTS)))
    zero, top = jnp.zeros(()), jnp.asarray(_TRIAL_COSTS)[jnp.argmax(jnp.diff(trials) > level) + 1]
    best = root(lambda cost: jnp.minimum(cost, slope(cost)), zero, top)
    best = jnp.where(best > 1e-15 * top, best, 0.0)
    # By the envelope theorem, the derivative of the best weight does not enter that of L.
    lowest, null = value(lax.stop_gradient(best)), value(zero)
    upper = root(lambda cost: value(cost) - lowest - level, best, top)
    closed = null - lowest > level
    lower = root(lambda cost: jnp.where(closed, lowest + level - value(cost), cost), zero, best)
    lower, upper = jnp.where(closed, unit * lower, 0.0), jnp.where(seen, unit * upper, jnp.inf)
    return Line(lower, unit * best, upper, lowest, null)


@program
def backgrounds_at(
    background: Problem, signal: Columns, weight: Scalar
) -> tuple[Float[Array, " nuisances"], Float[Array, ""]]:
    """The best normalisations of the `background` with this `weight` on the `signal`, and L."""
    given = background, signal, jnp.reshape(weight, 1)
    return best_weights(*given), profiled(*given)
