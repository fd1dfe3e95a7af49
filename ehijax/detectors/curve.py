"""Tabulated functions of energy."""

import jax.numpy as jnp
from jax import Array

from ehijax.core.numerics import locate, safe_divide
from ehijax.core.pytree import Leaf, Pytree


class Curve(Pytree):
    """A piecewise-linear function through (x, y). `x` never falls; a repeated `x` is a jump."""

    x: Leaf
    y: Leaf

    def line(self, x: Leaf) -> tuple[Array, Array]:
        """Value and slope at `x`, continuing the first and last pieces beyond the table."""
        knots, values = jnp.asarray(self.x), jnp.asarray(self.y)
        piece = jnp.clip(locate(knots, x) - 1, 0, len(knots) - 2)
        slope = safe_divide(jnp.diff(values), jnp.diff(knots))[piece]
        return values[piece] + slope * (x - knots[piece]), slope

    def covers(self, x: Leaf) -> Array:
        """Whether `x` lies within the table."""
        return (x >= self.x[0]) & (x <= self.x[-1])

    def __call__(self, x: Leaf) -> Array:
        """The value at `x`: zero outside the table, and the right-hand value at a jump."""
        return jnp.where(self.covers(x), self.line(x)[0], 0.0)

    def inverse(self, y: Leaf) -> Array:
        """Where a strictly increasing curve, continued at both ends, takes the value `y`."""
        return Curve(self.y, self.x).line(y)[0]

    def support(self) -> tuple[Array, Array]:
        """The ends of the range outside which the curve is zero."""
        alive = self.y[:-1] + self.y[1:] > 0
        return (
            jnp.min(jnp.where(alive, self.x[:-1], self.x[-1])),
            jnp.max(jnp.where(alive, self.x[1:], self.x[0])),
        )

    def pieces(self, edges: Leaf) -> tuple[Array, Array, Array, Array]:
        """The curve between `edges`, cut into linear pieces that straddle no edge.

        Returns their bounds, the value and slope at each one's middle, and the interval of
        `edges` that each lies in.
        """
        bounds = jnp.sort(jnp.concatenate([edges, jnp.clip(self.x, edges[0], edges[-1])]))
        middle = (bounds[:-1] + bounds[1:]) / 2
        value, slope = (jnp.where(self.covers(middle), part, 0.0) for part in self.line(middle))
        return bounds, value, slope, jnp.clip(locate(edges, middle) - 1, 0, len(edges) - 2)
