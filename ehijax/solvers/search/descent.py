"""Descents over a few parameters: a compiled optax loop, and SciPy's L-BFGS-B on the host.

The loop's default is Adam (arXiv:1412.6980). Both return the best point seen, as the loss has kinks
at which the last step may go uphill.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.errors import InputError

#: A descent has converged if a fresh one from its end gains less than this, in so many iterations.
_GAIN, _CHECK = 1e-3, 20
#: Stands for the loss where it is infinite, which a line search cannot work with.
_INFINITE = 1e6


class Settled(NamedTuple):
    value: float
    place: Float[np.ndarray, " parameters"]
    converged: bool


def checked_optimizer(optimizer: Any) -> Any:
    """`optimizer`, if it is None or one of optax's that needs only the loss and its gradient."""
    if optimizer is None:
        return None
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("optimizer must be an optax optimizer, such as optax.adam(0.1)")
    try:
        jax.eval_shape(lambda x: descend(lambda y: jnp.sum(y**2), x, optimizer, 1), np.ones(2))
    except Exception as error:  # optax has no error of its own for this
        raise InputError(
            f"this optimizer cannot run on a loss and its gradient alone ({error!s:.100}); use one"
            " such as optax.adam(0.1) or optax.lbfgs()"
        ) from None
    return optimizer


def descend(
    loss: Callable[[Any], Array],
    start: Any,
    optimizer: Any,
    iterations: int,
    project: Callable[[Any], Any] = lambda parameters: parameters,
) -> tuple[Array, Any]:
    """The lowest `loss` that is met on the way, and the parameters there.

    `optimizer` may need a line search. None is Adam for parameters whose natural scale is 1.
    """
    import optax  # slow to import, and most runs do not need it

    if optimizer is None:
        rate = optax.cosine_decay_schedule(0.4, iterations, alpha=0.01)
        optimizer = optax.adam(rate, b1=0.8, b2=0.95)
    optimizer = optax.with_extra_args_support(optimizer)

    def update(_: int, carry: Any) -> Any:
        parameters, state, best = carry
        value, grad = jax.value_and_grad(loss)(parameters)
        better = value < best[0]
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), (value, parameters), best)
        change, state = optimizer.update(
            grad, state, parameters, value=value, grad=grad, value_fn=loss
        )
        return project(optax.apply_updates(parameters, change)), state, best

    best = jnp.full((), jnp.inf, float), start
    return lax.fori_loop(0, iterations, update, (start, optimizer.init(start), best))[2]


def settle(
    loss_and_slope: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]],
    start: Float[np.ndarray, " parameters"],
    bounds: Float[np.ndarray, "parameters 2"],
    iterations: int,
) -> Settled:
    """The minimum within `bounds`. A quasi-Newton method copes with correlated parameters."""
    from scipy.optimize import minimize  # slow to import, and most runs do not need it

    first = loss_and_slope(start, bounds)
    if not np.isfinite(first[0]) or np.all(bounds[:, 0] == bounds[:, 1]):
        return Settled(first[0], start, True)
    best = start, first

    def finite(place: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, slope = best[1] if np.array_equal(place, best[0]) else loss_and_slope(place, bounds)
        if value < best[1][0]:
            best = place.copy(), (value, slope)
        is_finite = np.isfinite(value + slope.sum())
        return (value - first[0], slope) if is_finite else (_INFINITE, 0 * place)

    for budget in (iterations, _CHECK):
        before, options = best[1][0], {"maxiter": budget, "ftol": 1e-7, "gtol": 1e-4, "maxls": 12}
        minimize(finite, best[0], jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    place, (value, slope) = best
    # Without a finite gradient the second run cannot move, and so proves no convergence.
    return Settled(value, place, bool(np.isfinite(slope).all() and before - value < _GAIN))
