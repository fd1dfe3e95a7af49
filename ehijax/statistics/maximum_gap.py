"""Yellin's maximum-gap method (arXiv:physics/0203002)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import tracing
from ehijax.core.numerics import largest
from ehijax.core.roots import root
from ehijax.runtime.programs import program
from ehijax.statistics.elementwise import elementwise

# With λ = μe⁻ˣ, the terms of C₀ are about (−λ)ᵏ/k! and their sum is below exp(−λ). Beyond this λ
# no confidence level is reached, and up to it few terms matter and little precision is lost.
_CROWDED = 6.0
_K = np.arange(2.0, 41.0)
_LOG_FACTORIAL = np.array([math.lgamma(k + 1) for k in _K])
#: No confidence level below 1 needs a larger gap [expected events].
_WIDEST = 80.0


def gap_probability(x: Float[Values, " *n"], mu: Float[Values, " *n"]) -> Float[Array, " *n"]:
    """C₀: the chance that every gap expects fewer than x ≤ μ events, if μ are expected in all.

    C₀ = Σₖ (kx − μ)ᵏ⁻¹ (kx − μ − k) e⁻ᵏˣ / k! up to k = μ/x. Values below 0.003 may come out as 0.
    """
    k, log_factorial = (part.reshape(-1, *(1,) * jnp.ndim(x)) for part in (_K, _LOG_FACTORIAL))
    crowded = mu * jnp.exp(-x) > _CROWDED
    rest = mu[None] - k * x[None]
    fits = (rest > 0) & ~crowded[None]
    rest = jnp.where(fits, rest, 1.0)
    terms = (-1) ** k * (rest + k) * jnp.exp((k - 1) * jnp.log(rest) - k * x[None] - log_factorial)
    total = 1 - (1 + mu - x) * jnp.exp(-x) + jnp.sum(jnp.where(fits, terms, 0.0), axis=0)
    return jnp.where(crowded, 0.0, total)


def maximum_gap_limit(
    gaps: Float[Values, "*signals gaps"], cl: Scalar
) -> Float[Values, " *signals"]:
    """The limit on the signal events in all `gaps`, whose last axis is proportional to them.

    >>> from ehijax.statistics.maximum_gap import maximum_gap_limit
    >>> print(maximum_gap_limit(np.ones(1), 0.9).round(2))  # no event: the Poisson limit
    2.3
    """
    gaps = gaps if tracing() else np.asarray(gaps)
    widest = largest(jnp.asarray(gaps)) if tracing() else gaps.max(axis=-1)
    with np.errstate(invalid="ignore"):  # without any signal there is no limit
        return share_limit(widest / gaps.sum(axis=-1), cl)


def share_limit(share: Float[Values, " *signals"], cl: Scalar) -> Float[Values, " *signals"]:
    """The limit on the signal events, if the widest gap holds this `share` of them."""
    return elementwise(_limit, share, cl)


@program
def _limit(_: None, arrays: list[Array]) -> Array:
    share, cl = arrays
    ones = jnp.ones_like(share)
    return root(lambda x: gap_probability(x, x / share) - cl, 0 * ones, _WIDEST * ones) / share
