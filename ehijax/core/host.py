"""Code that runs in NumPy on known numbers, and in JAX on traced ones.

Light work costs less in NumPy than it would take to compile. Written against `namespace`, the same
lines still pass through `jit`, `grad` and `vmap`.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.pytree import is_traced

P = ParamSpec("P")
T = TypeVar("T")

# JAX 0.8 has these functions only in their older place.
_home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
# ehijax loads on first use, which may be under `jit`. A new thread is under no transformation.
with ThreadPoolExecutor(1) as _fresh:
    _NOT_TRACING = _fresh.submit(_home.get_opaque_trace_state).result()


def tracing() -> bool:
    """Whether the caller runs under `jit`, `grad`, `vmap` or the like."""
    return _home.get_opaque_trace_state() != _NOT_TRACING


@contextlib.contextmanager
def untransformed() -> Iterator[None]:
    """A context outside all transformations, for work on numbers that are known."""
    with _home.take_current_trace():
        yield


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, which broadcasts as NumPy does, also if the user has made JAX strict on ranks."""

    @functools.wraps(function)
    def allowed(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return allowed


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, and `numpy` otherwise."""
    return jnp if is_traced(trees) else np


def to_host(tree: T) -> T:
    """`tree` with NumPy arrays in place of JAX's, on which every operation would compile."""
    return jax.tree.map(lambda x: np.asarray(x) if _on_device(x) else x, tree)


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """`function` on NumPy arrays, or under a transformation as one piece of `jit`."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> T:
        if tracing():
            return jitted(*args, **kwargs)
        return function(*to_host(args), **to_host(kwargs))

    return dispatch


def each(function: Callable[..., T], *arrays: Values) -> T:
    """`jax.vmap(function)(*arrays)`, as a loop if nothing is traced."""
    if is_traced(arrays):
        return jax.vmap(function)(*arrays)
    results = [function(*item) for item in zip(*arrays, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def erfc(x: Float[Values, "*shape"]) -> Float[Values, "*shape"]:
    """The complementary error function."""
    return special.erfc(x) if is_traced(x) else _elementwise(math.erfc, x)


def log_factorial(n: Float[Values, "*shape"]) -> Float[Values, "*shape"]:
    """ln n!."""
    return special.gammaln(n + 1) if is_traced(n) else _elementwise(math.lgamma, n + 1)


def _elementwise(function: Callable[[float], float], x: Values) -> np.ndarray:
    """SciPy has these for arrays, but importing it takes longer than any use of them here."""
    return np.fromiter(map(function, x.ravel().tolist()), float, x.size).reshape(x.shape)


def _on_device(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
