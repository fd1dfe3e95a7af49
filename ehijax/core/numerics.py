"""Small differentiable building blocks. The elementwise ones use NumPy on known numbers."""

import functools
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.pytree import is_traced

Grid = Float[Values, "*#grid"] | float
T = TypeVar("T")
V = TypeVar("V", bound=Values | float)


def safe_sqrt(x: Grid) -> Float[Array, "*grid"]:
    """√x where x > 0, and zero with a zero gradient elsewhere."""
    xp = namespace(x)
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1.0)), 0.0)


def safe_divide(a: Grid, b: Grid) -> Float[Array, "*grid"]:
    """a / b where b > 0, and zero with a zero gradient elsewhere."""
    xp = namespace(a, b)
    return xp.where(b > 0, a / xp.where(b > 0, b, 1.0), 0.0)


def either(mask: Array, a: T, b: T) -> T:
    """The tree `a` where `mask` is true, and else `b`."""
    return jax.tree.map(lambda x, y: jnp.where(mask, x, y), a, b)


def largest(x: Float[Values, "*grid last"]) -> Float[Array, "*grid"]:
    """The maximum along the last axis.

    `jnp.max` finds its derivative by testing for equality, which gives NaN if XLA computes `x`
    twice and rounds it differently.
    """
    xp = namespace(x)
    return xp.take_along_axis(x, xp.argmax(x, axis=-1, keepdims=True), axis=-1)[..., 0]


def locate(knots: Float[Values, " knots"], x: Grid) -> Int[Array, "*grid"]:
    """For each `x`, how many of the sorted `knots` are at or below it."""
    if not is_traced(knots, x):
        return np.searchsorted(knots, x, side="right")  # type: ignore[return-value]
    method = "compare_all" if len(knots) <= 32 else "scan"
    return jnp.searchsorted(knots, x, side="right", method=method)


def between(low: Scalar, high: Scalar, inner: Float[Values, " inner"]) -> Float[Values, " edges"]:
    """`low`, `high` and the `inner` values that lie between them, in rising order.

    Traced shapes are fixed, so there the others are moved onto the ends instead.
    """
    xp = namespace(low, high, inner)
    edges = xp.concatenate(
        [xp.stack([low, high]), xp.where(inner > low, xp.where(inner < high, inner, high), low)]
    )
    return np.unique(edges) if xp is np else xp.sort(edges)


def lerp(values: Array, index: Array) -> Array:
    """`values` at a fractional `index` along the first axis."""
    below = jnp.clip(jnp.floor(index).astype(int), 0, len(values) - 2)
    part = (index - below).reshape(index.shape + (1,) * (values.ndim - 1))
    return values[below] * (1 - part) + values[below + 1] * part


_leggauss = functools.cache(np.polynomial.legendre.leggauss)


@overload
def gauss_legendre(low: Array, high: Array, order: int) -> tuple[Array, Array]: ...
@overload
def gauss_legendre(low: Values, high: Values, order: int) -> tuple[Values, Values]: ...
def gauss_legendre(low: Values, high: Values, order: int) -> tuple[Values, Values]:
    """Quadrature points and weights on each [low, high], along a new first axis."""
    shape = (order,) + (1,) * low.ndim
    points, weights = (part.reshape(shape) for part in _leggauss(order))
    half = ((high - low) / 2)[None]
    return low[None] + half * (1 + points), half * weights


def first_order(value: V) -> V:
    """`value`, with second derivatives refused: the envelope theorem gives only the first."""
    return _identity(value) if is_traced(value) else value


@jax.custom_jvp
def _identity(x: V) -> V:
    return x


@_identity.defjvp
def _identity_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _identity(primals[0]), tangents[0] * _one(primals[0])


@jax.custom_jvp
def _one(x: Array) -> Array:
    return jnp.ones_like(x)


@_one.defjvp
def _one_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    raise NotImplementedError(
        "a fitted result has first derivatives only; take finite differences of its gradient"
    )


@jax.custom_jvp
def no_derivative(value: Array, source: Array) -> Array:
    """`value`, whose derivative is unknown wherever `source` has one: NaN, not a silent zero."""
    return value


@no_derivative.defjvp
def _no_derivative_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], jnp.full_like(primals[0], jnp.nan) * tangents[1].sum()


@jax.custom_jvp
def with_derivative_of(value: V, source: Array) -> V:
    """`value`, with the derivative that `source` has. The value of that is never computed."""
    return value


with_derivative_of.defjvps(None, lambda tangent, *_: tangent)
