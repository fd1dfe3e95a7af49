"""Limits and intervals from a count, or from a measurement with a Gaussian error. Elementwise."""

import statistics

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc, gammaln, log_ndtr, ndtri
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, tracing
from ehijax.core.roots import root
from ehijax.runtime.programs import program
from ehijax.statistics.elementwise import elementwise

_TINY = 1e-280


def poisson_limit(
    count: Float[ValuesLike, " *#bins"], background: Float[ValuesLike, " *#bins"], cl: ValuesLike
) -> Float[Values, " *bins"]:
    """The signal s at which CLs = P(≤ n | s + b) / P(≤ n | b) falls to 1 − `cl`.

    Without background this is the classical Poisson limit.

    >>> from ehijax.statistics.counting import poisson_limit
    >>> print(poisson_limit([0, 3], 0.0, 0.9).round(2))
    [2.3  6.68]
    """
    return elementwise(_poisson_limit, count, background, cl)


def least_limit(cl: Scalar) -> Scalar:
    """The signal events that give none with a chance of 1 − `cl`. No count can exclude fewer."""
    return -namespace(cl).log1p(-cl)


def gaussian_limit(
    excess: Float[ValuesLike, " *#bins"], error: Float[ValuesLike, " *#bins"], cl: ValuesLike
) -> Float[Values, " *bins"]:
    """The signal s at which CLs = Φ((x − s)/σ) / Φ(x/σ) falls to 1 − `cl`, for an excess x ± σ.

    It is positive however far the measurement lies below the background.

    >>> from ehijax.statistics.counting import gaussian_limit
    >>> print(gaussian_limit(0.0, 1.0, 0.9).round(2))
    1.64
    """
    return elementwise(_gaussian_limit, excess, error, cl)


def poisson_interval(
    count: Float[Values, " *bins"], cl: Scalar
) -> tuple[Float[Values, " *bins"], Float[Values, " *bins"]]:
    """Garwood's central interval on the mean, which leaves (1 − `cl`)/2 on either side.

    >>> from ehijax.statistics.counting import poisson_interval
    >>> print(np.round(poisson_interval(np.array(3.0), 0.9), 2))
    [0.82 7.75]
    """
    count, cl = (count, cl) if tracing() else (np.asarray(count), float(cl))
    seen = count > 0  # without an event, the interval starts at zero
    counts = (jnp if tracing() else np).stack([seen * (count - 1), count], axis=-1)
    ends = poisson_limit(counts, 0.0, (1 + cl * np.array([-1.0, 1.0])) / 2)
    return seen * ends[..., 0], ends[..., 1]


def gaussian_interval(
    value: Float[Values, " *bins"], error: Float[Values, " *bins"], cl: Scalar
) -> tuple[Float[Values, " *bins"], Float[Values, " *bins"]]:
    """The central interval on the mean."""
    level = (1 + cl) / 2
    half = error * (ndtri(level) if tracing() else statistics.NormalDist().inv_cdf(float(level)))
    return value - half, value + half


@program
def _poisson_limit(_: None, arrays: list[Array]) -> Array:
    count, background, cl = arrays
    n = lax.stop_gradient(count)
    b = background + _TINY  # the gradient is 0 · log 0 at zero
    wanted = jnp.log1p(-cl) + _log_at_most(n, b)
    high = n + 10 * jnp.sqrt(n) + 50
    return root(lambda s: wanted - _log_at_most(n, s + b), jnp.zeros_like(high), high)


@program
def _gaussian_limit(_: None, arrays: list[Array]) -> Array:
    excess, error, cl = arrays
    z = excess / error
    wanted = jnp.log1p(-cl) + log_ndtr(z)
    high = jnp.maximum(z, 0.0) + 10
    return error * root(lambda s: wanted - log_ndtr(z - s), jnp.zeros_like(high), high)


def _log_at_most(n: Array, mean: Array) -> Array:
    """ln P(≤ n | mean). Where that underflows, the start of its continued fraction takes over."""
    chance = gammaincc(n + 1, mean)
    exact = chance > _TINY
    x = jnp.where(exact, n + 1, mean)
    tail = (n + 1) * jnp.log(x) - x - gammaln(n + 1) - jnp.log(x - n + n / (x - n + 2))
    return jnp.where(exact, jnp.log(jnp.where(exact, chance, 1.0)), tail)
