"""The root of an increasing function, elementwise and differentiable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ehijax.core.numerics import safe_divide

#: A root is found to this share of itself, or else to this share of its first bracket.
_RELATIVE, _ABSOLUTE = 1e-14, 1e-18
_MOST_STEPS = 200


class _Point(NamedTuple):
    x: Array
    y: Array


def root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The lowest point in [low, high] at which an increasing `function` is not negative.

    The method is Chandrupatla's (Adv. Eng. Softw. 28 (1997) 145): inverse quadratic interpolation
    where the last three points allow it, and else bisection. Gradients come from the implicit
    function theorem, not from the loop.
    """

    def divide(slope: Callable[[Array], Array], y: Array) -> Array:
        return y * safe_divide(1.0, slope(jnp.ones_like(y)))

    low, high = lax.stop_gradient((low, high))
    return lax.custom_root(function, low, lambda f, low: _search(f, low, high), divide)


def _search(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    def step(state: tuple[_Point, _Point, Array, Array]) -> tuple[_Point, _Point, Array, Array]:
        """The root lies between the `last` point and the `other` one."""
        last, other, share, steps = state
        new = _Point(x := last.x + share * (other.x - last.x), function(x))
        is_beside = ((new.y < 0) == (last.y < 0)) | ((share == 0) & (steps > 0))
        dropped, other = jax.tree.map(
            lambda a, b: jnp.where(is_beside, a, b), (last, other), (other, last)
        )
        least = (_RELATIVE * abs(x) + _ABSOLUTE * (high - low)) / abs(other.x - x)
        share = jnp.clip(_interpolated(new, other, dropped), least, 1 - least)
        return new, other, jnp.where(least < 0.5, share, 0.0), steps + 1

    def is_open(state: tuple[_Point, _Point, Array, Array]) -> Array:
        return (state[3] == 0) | (jnp.any(state[2] > 0) & (state[3] < _MOST_STEPS))

    # The ends are not evaluated beforehand, which would compile the function three times.
    zeros = jnp.zeros_like(low)
    start = _Point(low, zeros - jnp.inf), _Point(zeros + high, zeros + jnp.inf), zeros, jnp.array(0)
    last, other, *_ = lax.while_loop(is_open, step, start)
    return jnp.where(abs(other.y) < abs(last.y), other.x, last.x)


def _interpolated(a: _Point, b: _Point, c: _Point) -> Array:
    """The share of the way from `a` to `b` at which to go on."""
    x, y = (a.x - b.x) / (c.x - b.x), (a.y - b.y) / (c.y - b.y)
    share = a.y / (b.y - a.y) * c.y / (b.y - c.y)
    share += (c.x - a.x) / (b.x - a.x) * a.y / (c.y - a.y) * b.y / (c.y - b.y)
    return jnp.where((y**2 < x) & ((1 - y) ** 2 < 1 - x), share, 0.5)
