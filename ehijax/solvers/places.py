"""Positions between the nodes of a table. A *place* is a fractional index of a node."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide

#: Nodes come in close pairs at a kink, so spacings in this ratio mark one.
UNEVEN = 1e-3


def position_at(position: Float[Values, " columns"], place: Values) -> Values:
    """The position at a fractional index."""
    xp = namespace(position, place)
    below = xp.minimum(place.astype(int), len(position) - 2)
    low, high = xp.asarray(position)[below], xp.asarray(position)[below + 1]
    return low + (place - below) * (high - low)


def place_of(position: Float[Values, " columns"], x: Values) -> Array:
    """The inverse of `position_at`, and the nearer end for an `x` outside the table."""
    position, x = jnp.asarray(position), jnp.asarray(x)
    below = jnp.searchsorted(position, x, side="right", method="compare_all") - 1
    below = jnp.clip(below, 0, len(position) - 2)
    share = safe_divide(x - position[below], position[below + 1] - position[below])
    return below + jnp.clip(share, 0.0, 1.0)
