"""Limits and intervals from a count, or from a measurement with a Gaussian error. Elementwise."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc, gammaln, log_ndtr, ndtri

from ehijax.core.numerics import root
from ehijax.core.pytree import Leaf

_TINY = 1e-280


@jax.jit
def poisson_limit(count: Leaf, background: Leaf, cl: Leaf) -> Array:
    """The signal s at which CLs = P(≤ n | s + b) / P(≤ n | b) falls to 1 − `cl`.

    Without background this is the classical Poisson limit.
    """
    n = lax.stop_gradient(count)
    b = background + _TINY  # the gradient is 0 · log 0 at zero
    wanted = jnp.log1p(-cl) + _log_at_most(n, b)
    high = jnp.broadcast_to(n + 10 * jnp.sqrt(n) + 50, wanted.shape)
    return root(lambda s: wanted - _log_at_most(n, s + b), jnp.zeros_like(high), high)


@jax.jit
def gaussian_limit(excess: Leaf, error: Leaf, cl: Leaf) -> Array:
    """The signal s at which CLs = Φ((x − s)/σ) / Φ(x/σ) falls to 1 − `cl`, for an excess x ± σ.

    It is positive however far the measurement lies below the background.
    """
    z = excess / error
    wanted = jnp.log1p(-cl) + log_ndtr(z)
    high = jnp.maximum(z, 0.0) + 10
    return error * root(lambda s: wanted - log_ndtr(z - s), jnp.zeros_like(high), high)


@jax.jit
def poisson_interval(count: Leaf, cl: Leaf) -> tuple[Array, Array]:
    """Garwood's central interval on the mean, which leaves (1 − `cl`)/2 on either side."""
    counts = jnp.stack([jnp.maximum(count - 1, 0.0), count], axis=-1)
    levels = jnp.broadcast_to(jnp.stack([1 - cl, 1 + cl]) / 2, counts.shape)
    ends = poisson_limit(counts, 0.0, levels)
    return jnp.where(count > 0, ends[..., 0], 0.0), ends[..., 1]


def gaussian_interval(value: Leaf, error: Leaf, cl: Leaf) -> tuple[Array, Array]:
    """The central interval on the mean."""
    half = ndtri((1 + cl) / 2) * error
    return value - half, value + half


def _log_at_most(n: Array, mean: Array) -> Array:
    """ln P(≤ n | mean). Where that underflows, the start of its continued fraction takes over."""
    chance = gammaincc(n + 1, mean)
    exact = chance > _TINY
    x = jnp.where(exact, n + 1, mean)
    tail = (n + 1) * jnp.log(x) - x - gammaln(n + 1) - jnp.log(x - n + n / (x - n + 2))
    return jnp.where(exact, jnp.log(jnp.where(exact, chance, 1.0)), tail)
