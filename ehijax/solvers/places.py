"""Positions between the nodes of a table. A *place* is a fractional index of a node."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide

#: Nodes come in pairs at a kink, which are closer than this share of their position.
_PAIR = 2e-8
#: Neighbouring spacings in this ratio are no better for interpolation.
_UNEVEN = 1e-3


def is_regular(spacing: Values, beside: Values, position: Values) -> Any:
    """Whether one may interpolate across a cell of this `spacing`, given the widest `beside` it.

    A fine table crowds round a kink, so that the ratio of the two alone would not show the pair.
    """
    return (position > 0) & (spacing > _PAIR * position) & (spacing > _UNEVEN * beside)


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
