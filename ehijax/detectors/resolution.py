"""How the observable scatters round its mean.

Each finite resolution gives, for a flat array of means, the probability density at some values of
the observable and the accepted probability in some intervals, with one row for each mean.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln

from ehijax.core import checks
from ehijax.core.numerics import safe_divide, safe_sqrt
from ehijax.core.pytree import Leaf, Pytree, is_traced, static
from ehijax.detectors.curve import Curve
from ehijax.errors import InputError


class Perfect(Pytree):
    """The observable equals its mean."""

    def accepted(self, mean: Array, edges: Array, efficiency: Curve) -> Array:
        """The efficiency in the interval that holds the mean, and zero in the others."""
        inside = (mean[:, None] >= edges[None, :-1]) & (mean[:, None] < edges[None, 1:])
        return jnp.where(inside, efficiency(mean)[:, None], 0.0)


class Gaussian(Pytree):
    """Gaussian smearing whose width depends on the mean x of the observable.

    σ² = c₀ + c₁x + c₂x² + (s₀ + s₁√x + s₂x)², with c = `variance` and s = `sigma`. Either may be
    left out or cut short.
    """

    variance: Leaf = ()
    sigma: Leaf = ()

    def __post_init__(self) -> None:
        for name in ("variance", "sigma"):
            terms = checks.numbers(f"the resolution's {name}", getattr(self, name)).reshape(-1)
            if len(terms) > 3:
                raise InputError(f"the resolution's {name} has {len(terms)} terms; give at most 3")
            pad = jnp.pad if is_traced(terms) else np.pad
            self._set(**{name: pad(terms, (0, 3 - len(terms)))})
        if not is_traced(self) and not (self.variance.any() or self.sigma.any()):
            raise InputError('a Gaussian resolution needs a width; use kind = "perfect" for none')

    def width(self, mean: Leaf) -> Array:
        """σ at a mean of the observable."""
        c, s = self.variance, self.sigma
        linear = s[0] + s[1] * safe_sqrt(mean) + s[2] * mean
        return jnp.sqrt(c[0] + c[1] * mean + c[2] * mean**2 + linear**2 + 1e-60)

    def density(self, mean: Array, x: Array) -> Array:
        """Probability density at each `x`, before any efficiency."""
        return _gaussian_density(mean, self.width(mean), x)

    def accepted(self, mean: Array, edges: Array, efficiency: Curve) -> Array:
        """Probability of landing in each interval and being accepted there."""
        return _gaussian_accepted(mean, self.width(mean), edges, efficiency)


class Photoelectrons(Pytree):
    """A Poisson number n ≥ 1 of photoelectrons, measured with a Gaussian error of `sigma`·√n.

    `highest` is the largest n in the sum; the loader puts it far above the window.
    """

    sigma: Leaf
    highest: int = static()

    def __post_init__(self) -> None:
        self._set(sigma=checks.scalar("the resolution's sigma", self.sigma, "positive"))

    def width(self, mean: Leaf) -> Array:
        """The standard deviation of the observable, with a floor of one photoelectron."""
        return jnp.sqrt(jnp.maximum(mean, 1.0) * (1 + self.sigma**2))

    def density(self, mean: Array, x: Array) -> Array:
        """Probability density at each `x`, before any efficiency."""
        n, chance = self._counts(mean)
        return chance @ _gaussian_density(n, self.sigma * jnp.sqrt(n), x)

    def accepted(self, mean: Array, edges: Array, efficiency: Curve) -> Array:
        """Probability of landing in each interval and being accepted there."""
        n, chance = self._counts(mean)
        return chance @ _gaussian_accepted(n, self.sigma * jnp.sqrt(n), edges, efficiency)

    def _counts(self, mean: Array) -> tuple[Array, Array]:
        n = jnp.arange(1.0, self.highest + 1)
        nu = jnp.maximum(mean, 1e-100)[:, None]
        return n, jnp.exp(n[None] * jnp.log(nu) - nu - gammaln(n + 1)[None])


Resolution = Perfect | Gaussian | Photoelectrons


def _gaussian_density(mean: Array, sigma: Array, x: Array) -> Array:
    inverse = 1 / sigma[:, None]
    z = (x[None] - mean[:, None]) * inverse
    return jnp.exp(-(z**2) / 2) * (inverse / np.sqrt(2 * np.pi))


def _gaussian_accepted(mean: Array, sigma: Array, edges: Array, efficiency: Curve) -> Array:
    """∫ ε(x) Gauss(x) dx over each interval, in closed form on each linear piece of ε."""
    bounds, value, slope, interval = efficiency.pieces(edges)
    middle = (bounds[:-1] + bounds[1:]) / 2
    z = safe_divide(bounds[:, None] - mean[None], sigma[None])
    # Φ = step − signed tail, differenced part by part so that far tails keep their precision.
    above = z > 0
    sign = jnp.where(above, 1.0, -1.0)
    tail = sign * erfc(sign * z / np.sqrt(2)) / 2
    mass = jnp.diff(above.astype(float), axis=0) - jnp.diff(tail, axis=0)
    moment = -sigma[None] * jnp.diff(jnp.exp(-(z**2) / 2), axis=0) / np.sqrt(2 * np.pi)
    offset = mean[None] - middle[:, None]
    pieces = jnp.maximum(value[:, None] * mass + slope[:, None] * (offset * mass + moment), 0.0)
    if len(edges) == 2:
        return pieces.sum(axis=0)[:, None]
    return jnp.zeros((len(edges) - 1, len(mean))).at[interval].add(pieces).T
