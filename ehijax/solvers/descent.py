"""A compiled optax loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def descend(
    loss: Callable[[Any], Array],
    start: Any,
    optimizer: Any,
    iterations: int,
    project: Callable[[Any], Any] = lambda parameters: parameters,
) -> tuple[Array, Any, Any]:
    """The lowest `loss` that is met on the way, and the parameters and the gradient there.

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
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), (value, parameters, grad), best)
        change, state = optimizer.update(
            grad, state, parameters, value=value, grad=grad, value_fn=loss
        )
        return project(optax.apply_updates(parameters, change)), state, best

    best = jnp.full((), jnp.inf, float), start, jax.tree.map(jnp.zeros_like, start)
    return lax.fori_loop(0, iterations, update, (start, optimizer.init(start), best))[2]
