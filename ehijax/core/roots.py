"""The root of an increasing function, elementwise and differentiable."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ehijax.core.numerics import either, safe_divide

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


class _State(NamedTuple):
    """The root lies between the `last` point and the `other` one, and so does the `new` one."""

    last: _Point
    other: _Point
    new: _Point
    is_found: Array
    steps: Array


def _search(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    # A value's sign is read only in the next turn. XLA could else compute it twice, with two signs.
    def step(state: _State) -> _State:
        last, other, new, is_found, steps = state
        is_beside = ((new.y < 0) == (last.y < 0)) | is_found
        dropped, other = either(is_beside, (last, other), (other, last))
        last = either(is_found, last, new)
        least = (_RELATIVE * abs(last.x) + _ABSOLUTE * (high - low)) / abs(other.x - last.x)
        share = jnp.clip(_interpolated(last, other, dropped), least, 1 - least)
        share = jnp.where(steps == 0, _ABSOLUTE, jnp.where(least < 0.5, share, 0.0))
        x = last.x + share * (other.x - last.x)
        return _State(last, other, _Point(x, function(x)), ~(least < 0.5), steps + 1)

    # The function need not be defined at the ends. The first point lies just above the lower one.
    zeros = jnp.zeros_like(low)
    below, above = _Point(low, zeros - jnp.inf), _Point(zeros + high, zeros + jnp.inf)
    start = _State(below, above, below, zeros > 0, jnp.array(0))
    found = lax.while_loop(lambda x: ~x.is_found.all() & (x.steps < _MOST_STEPS), step, start)
    return jnp.where(abs(found.other.y) < abs(found.last.y), found.other.x, found.last.x)


def _interpolated(a: _Point, b: _Point, c: _Point) -> Array:
    """The share of the way from `a` to `b` at which to go on."""
    x, y = (a.x - b.x) / (c.x - b.x), (a.y - b.y) / (c.y - b.y)
    share = a.y / (b.y - a.y) * c.y / (b.y - c.y)
    share += (c.x - a.x) / (b.x - a.x) * a.y / (c.y - a.y) * b.y / (c.y - b.y)
    return jnp.where((y**2 < x) & ((1 - y) ** 2 < 1 - x), share, 0.5)
