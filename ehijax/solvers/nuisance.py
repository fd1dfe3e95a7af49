"""Background normalisations profiled out at a given signal."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ehijax.core.numerics import safe_divide
from ehijax.core.roots import root
from ehijax.solvers.problem import Columns, Problem, Rows, expectation, objective

#: Newton's method ends once it could gain no more than this share of L.
_SETTLED, _MOST_ROUNDS = 1e-14, 200
#: Keeps two free backgrounds of the same shape from making the system singular.
_RIDGE = 1e-11


def profiled(problem: Problem, signal: Columns, weight: Array) -> Array:
    """L with `weight` on the `signal`, minimised over the weights of the problem's own columns."""
    own = best_weights(problem, signal, weight)
    weights = jnp.concatenate([own, weight])
    return jnp.asarray(objective(problem, problem.columns.join(signal), weights))


def best_weights(problem: Problem, signal: Columns, weight: Array) -> Array:
    """The best weights of the problem's own columns, with `weight` on the `signal`."""
    own, together = problem.columns, problem.overlapping
    rows = problem.rows._replace(offset=expectation(problem.rows, signal, weight))
    found = jnp.zeros(len(own.cost))
    if len(found) > (0 if together is None else len(together)):
        found = _apart(rows, own)
    if together is None:
        return found
    found = found.at[together].set(0.0)
    rows = rows._replace(offset=expectation(rows, own, found))
    return found.at[together].set(_together(rows, jax.tree.map(jnp.asarray, own).take(together)))


def _together(rows: Rows, own: Columns) -> Array:
    """By Newton's method, projected on the bounds."""
    fixed = lax.stop_gradient((rows, own))

    def value(x: Array) -> Array:
        return x @ fixed[1].cost + fixed[0].loss(expectation(*fixed, x))

    def improve(state: Any) -> Any:
        x, before, _, rounds = state
        move, slope = _newton(*fixed, x)

        def shorten(trial: Any) -> Any:
            moved = jnp.maximum(x + trial[0] * move, 0.0)
            return trial[0] / 2, moved, value(moved)

        gain = -slope @ (jnp.maximum(x + move, 0.0) - x)
        going = (gain < 0) | (gain > _SETTLED * (1 + jnp.abs(before)))
        start = shorten((1.0,))
        _, moved, after = lax.while_loop(
            lambda trial: going & ~(trial[2] < before) & (trial[0] > 1e-15), shorten, start
        )
        is_lower = after < before
        return jnp.where(is_lower, moved, x), jnp.fmin(after, before), going & is_lower, rounds + 1

    x = jnp.ones(len(own.cost))
    start = x, value(x), jnp.array(True), 0
    x = lax.while_loop(lambda state: state[2] & (state[3] < _MOST_ROUNDS), improve, start)[0]
    # One more step changes nothing, but has the derivative of the solution.
    last = jnp.where(x > 0, _newton(rows, own, x)[0], 0.0)
    return x + last - lax.stop_gradient(last)


def _newton(rows: Rows, own: Columns, x: Array) -> tuple[Array, Array]:
    """The move from `x`, and the slope. A weight that would pass zero by itself goes just there."""
    gamma = expectation(rows, own, x)
    dual, curvature = rows._replace(events=rows.events * (gamma > 0)).derivatives(gamma)
    slope, alone = own.cost - own.response @ dual, own.response**2 @ curvature
    is_free = x * alone > slope
    free = own.response * is_free[:, None]
    system = (free * curvature[None]) @ free.T + jnp.diag(jnp.where(is_free, _RIDGE * alone, 1.0))
    vector = jnp.where(is_free, -slope, -x)

    def eliminate(k: Array, both: Array) -> Array:  # unlike LAPACK, this batches anywhere
        scaled = both[k] / both[k, k]
        return (both - both[:, k, None] * scaled[None]).at[k].set(scaled)

    return lax.fori_loop(0, len(x), eliminate, jnp.c_[system, vector])[:, -1], jnp.asarray(slope)


def _apart(rows: Rows, own: Columns) -> Array:
    """If no two columns touch the same row, each is a root in one dimension."""

    def optimality(scale: Array) -> Array:
        dual, _ = rows.derivatives(expectation(rows, own, scale))
        return jnp.minimum(scale, own.cost - own.response @ dual)

    # Past `enough`, a column alone overshoots all its Poisson rows together and each Gaussian one.
    poisson = own.cost
    if rows.quadratic is not None:
        poisson = own.cost - own.response @ rows.quadratic.astype(float)
    shortfall = safe_divide(-rows.offset[None], own.response).max(axis=1, initial=0.0)
    enough = safe_divide((own.response > 0) @ rows.events, poisson) + shortfall
    return root(optimality, jnp.zeros_like(enough), enough + 1)
