"""The recoil energies that matter to a detector, and quadrature cells across them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import Pytree, constant, is_traced, is_users, static
from ehijax.detectors.curve import Curve
from ehijax.detectors.model import HIGHEST_ENERGY, Detector, Element
from ehijax.detectors.resolution import Resolution

#: Recoils whose mean lies more standard deviations than this outside the window are dropped.
TAIL_CUT = 8.0
#: So are recoils below this [keV], where long-range cross sections diverge.
LOWEST_ENERGY = 1e-4

_GEOMETRIC_CELLS = 96
#: The width of a cell near a feature of the observable, in standard deviations.
_SPACING = 0.75
#: Traced cells are counted beforehand. If they turn out wider than this, the result is NaN.
_WIDEST_SPACING = 3.5
#: Results for more points than this are too large to keep.
_REMEMBERED_POINTS = 4096

T = TypeVar("T")


class Channel(Pytree):
    """How a detector sees the recoils of one element: ε and G_T of eq. 2.5, and the window."""

    mean: Curve
    true_efficiency: Curve
    observed_efficiency: Curve
    resolution: Resolution
    window: Float[Values, " 2"]
    span: int = static()

    def recoil_energy(self, observable: Float[Values, "*points"]) -> Float[Values, "*points"]:
        """The recoil energy [keV] whose mean is `observable`, and at least `LOWEST_ENERGY`."""
        return namespace(self, observable).maximum(self.mean.inverse(observable), LOWEST_ENERGY)

    def accepted_window(self) -> tuple[Scalar, Scalar]:
        """The part of the window in which the observed efficiency is not zero."""
        xp, (low, high) = namespace(self), self.observed_efficiency.support()
        low = xp.minimum(xp.maximum(self.window[0], low), self.window[1])
        return low, xp.maximum(xp.minimum(self.window[1], high), low)

    def visible_ranges(self, *tails: float) -> Float[Values, "2 tails"]:
        """The lowest and highest recoil [keV] within each of `tails` deviations of being counted.

        If none can be counted, both lie at `HIGHEST_ENERGY`, out of any WIMP's reach.
        """
        xp, (low, high) = namespace(self), self.accepted_window()
        means = self.resolution.means_reaching(low, high, np.array(tails))
        first, last = self.true_efficiency.support()
        first, last = xp.maximum(first, LOWEST_ENERGY), xp.minimum(last, HIGHEST_ENERGY)
        energies = xp.clip(self.mean.inverse(means), first, last)
        return xp.where((high > low) & (last > first), energies, HIGHEST_ENERGY)


def prepared(build: Callable[..., T], detector: Detector, element: Element, *arrays: Values) -> T:
    """`build(channel, *arrays)`, which must not depend on the WIMP.

    On known numbers it runs in NumPy, and the latest results are kept for the next WIMP.
    """
    curves = element.mean, element.true_efficiency, element.observed_efficiency
    arguments = (Channel(*curves, detector.resolution, detector.window, detector.span), *arrays)
    may_change = is_users(type(detector.resolution))  # its code is in no key, so nothing is kept
    if is_traced(arguments):
        return (
            build(*jax.tree.map(jnp.asarray, arguments))
            if may_change
            else _jitted(build)(*arguments)
        )
    if may_change or sum(map(len, arrays)) > _REMEMBERED_POINTS:
        return build(*to_host(arguments))
    leaves, structure = jax.tree.flatten(arguments)
    numbers = (np.asarray(leaf, float) for leaf in leaves)
    return _remembered(build, structure, tuple((x.shape, x.tobytes()) for x in numbers))


def cell_edges(
    channel: Channel, landmarks: Float[Values, " marks"], knots: Float[Values, " knots"]
) -> Float[Values, " cells+1"]:
    """Rising edges [keV] of cells in which the chance of being counted is smooth.

    They fall on the `knots` [keV] and on those of the mean. They are under a standard deviation
    apart round the `landmarks` of the observable and the efficiency's knots, and else geometric.
    """
    xp = namespace(channel, landmarks)
    low, high = channel.visible_ranges(TAIL_CUT)[:, 0]
    marks = xp.concatenate([landmarks, channel.window, channel.observed_efficiency.x])
    if not channel.resolution.sharp:
        marks, enough = _smeared(channel, marks)
        low = xp.where(enough & channel.resolution.serves(channel.window), low, np.nan)
    # The integral does not depend on where a smooth integrand is cut, so neither does its gradient.
    smooth = constant(low * (high / low) ** (np.arange(1, _GEOMETRIC_CELLS) / _GEOMETRIC_CELLS))
    inner = xp.concatenate([smooth, channel.mean.inverse(marks), channel.mean.x, knots])
    return between(low, high, inner)


def between(low: Scalar, high: Scalar, inner: Float[Values, " inner"]) -> Float[Values, " edges"]:
    """`low`, `high` and the `inner` values that lie between them, in rising order.

    Traced values outside are moved onto the ends, and make cells of width zero.
    """
    xp = namespace(low, high, inner)
    edges = xp.concatenate(
        [xp.stack([low, high]), xp.where(inner > low, xp.where(inner < high, inner, high), low)]
    )
    return np.unique(edges) if xp is np else xp.sort(edges)


def cover(
    low: Float[Values, " intervals"],
    high: Float[Values, " intervals"],
    density: Float[Values, " intervals"],
) -> Curve:
    """The cumulative measure of a union of intervals.

    Where intervals overlap, only the `density` of the one that starts first counts.
    """
    xp = namespace(low, high, density)
    order = xp.argsort(low, stable=True)
    low, high, density = (xp.asarray(x)[order] for x in (low, high, density))
    reached = np.maximum.accumulate(high) if xp is np else lax.associative_scan(xp.maximum, high)
    low = xp.maximum(low, xp.concatenate([low[:1], reached[:-1]]))
    total = xp.cumsum(density * (reached - low))
    before = xp.concatenate([np.zeros(1), total[:-1]])
    return Curve(
        xp.stack([low, reached], axis=1).ravel(), xp.stack([before, total], axis=1).ravel()
    )


def _smeared(channel: Channel, marks: Float[Values, " marks"]) -> tuple[Values, Any]:
    """Means, evenly spaced in standard deviations round the `marks`, and whether they are close."""
    xp = namespace(channel, marks)
    channel, marks = constant((channel, marks))
    marks = xp.clip(marks, *channel.window)
    sigma = channel.resolution.width(marks)
    deviations = cover(marks - TAIL_CUT * sigma, marks + TAIL_CUT * sigma, 1 / sigma)
    total = deviations.y[-1]
    if xp is np:
        even = np.arange(0, float(total) + _SPACING, _SPACING)
        return np.interp(even, deviations.y, deviations.x), True
    cells = min(channel.span, 2 * int(TAIL_CUT) * len(marks))
    means = xp.interp(xp.linspace(0, total, cells + 1), deviations.y, deviations.x)
    return means, total < _WIDEST_SPACING * cells


@functools.cache
def _jitted(build: Callable[..., T]) -> Callable[..., T]:
    return jax.jit(build)


@functools.lru_cache(maxsize=32)
def _remembered(
    build: Callable[..., Any], structure: Any, leaves: tuple[tuple[tuple[int, ...], bytes], ...]
) -> Any:
    return build(*structure.unflatten(np.frombuffer(data).reshape(shape) for shape, data in leaves))
