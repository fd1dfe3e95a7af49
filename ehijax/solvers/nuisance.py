"""Background normalisations profiled out at a given signal."""

import jax.numpy as jnp
from jax import Array

from ehijax.core.numerics import root, safe_divide
from ehijax.solvers.problem import Columns, Problem, expectation, objective


def profiled(problem: Problem, signal: Columns, weight: Array) -> Array:
    """L with `weight` on the `signal`, minimised over the weights of the problem's own columns."""
    own = best_weights(problem, signal, weight)
    weights = jnp.concatenate([own, weight])
    return jnp.asarray(objective(problem, problem.columns.join(signal), weights))


def best_weights(problem: Problem, signal: Columns, weight: Array) -> Array:
    """The best weights of the problem's own columns, with `weight` on the `signal`.

    No two of them touch the same row, so each is a root in one dimension, found by bisection.
    """
    rows, own = problem.rows, problem.columns
    if not len(own.cost):
        return jnp.zeros(0)
    with_signal = rows._replace(offset=expectation(rows, signal, weight))

    def optimality(scale: Array) -> Array:
        dual, _ = rows.derivatives(expectation(with_signal, own, scale))
        return jnp.minimum(scale, own.cost - own.response @ dual)

    # Past `enough`, a column alone overshoots all its Poisson rows together and each Gaussian one.
    poisson = own.cost
    if rows.quadratic is not None:
        poisson = own.cost - own.response @ rows.quadratic.astype(float)
    shortfall = safe_divide(-with_signal.offset[None], own.response).max(axis=1, initial=0.0)
    enough = safe_divide((own.response > 0) @ rows.events, poisson) + shortfall
    return root(optimality, jnp.zeros_like(enough), enough + 1)
