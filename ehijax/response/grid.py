"""The recoil energies that matter to a detector, and quadrature cells across them."""

import jax.numpy as jnp
from jax import Array, lax

from ehijax.core.numerics import root
from ehijax.detectors.model import HIGHEST_ENERGY, Detector, Element
from ehijax.detectors.resolution import Gaussian, Perfect

#: Recoils whose mean lies more standard deviations than this outside the window are dropped.
TAIL_CUT = 8.0
#: So are recoils below this [keV], where long-range cross sections diverge.
LOWEST_ENERGY = 1e-4

_COARSE_CELLS = 96


def recoil_energy(element: Element, observable: Array) -> Array:
    """The recoil energy [keV] whose mean is `observable`, and at least `LOWEST_ENERGY`."""
    return jnp.maximum(element.mean.inverse(observable), LOWEST_ENERGY)


def accepted_window(detector: Detector, element: Element) -> tuple[Array, Array]:
    """The part of the window in which the observed efficiency is alive."""
    low, high = element.observed_efficiency.support()
    return jnp.maximum(detector.window[0], low), jnp.minimum(detector.window[1], high)


def visible_range(
    detector: Detector, element: Element, tail: float = TAIL_CUT
) -> tuple[Array, Array]:
    """The lowest and highest recoil energy [keV] within `tail` deviations of being counted."""
    low, high = accepted_window(detector, element)
    resolution = detector.resolution
    if isinstance(resolution, Perfect):
        means = jnp.stack([low, high])
    elif isinstance(resolution, Gaussian):
        edges, reach = jnp.stack([low, high]), jnp.array([tail, -tail])
        means = root(
            lambda mean: mean + reach * resolution.width(mean) - edges,
            jnp.stack([0.0, high]),
            jnp.stack([low, 20 * high]),
            steps=50,
        )
    else:
        means = jnp.stack([0.0, high + 2 * tail * resolution.width(high)])
    first, last = element.true_efficiency.support()
    first = jnp.maximum(first, LOWEST_ENERGY)
    energies = jnp.clip(element.mean.inverse(means), first, jnp.minimum(last, HIGHEST_ENERGY))
    return energies[0], energies[1]


def cell_edges(detector: Detector, element: Element, landmarks: Array) -> Array:
    """Sorted edges [keV] of cells on which the integrand is smooth enough for four Gauss points.

    They fall on every knot of the detector's tables, are about one standard deviation apart
    round the `landmarks` of the observable, and geometric elsewhere.
    """
    low, high = visible_range(detector, element)
    marks = jnp.concatenate([landmarks, detector.window, element.observed_efficiency.x])
    if not isinstance(detector.resolution, Perfect):
        marks = jnp.clip(marks, *detector.window)
        sigma = detector.resolution.width(marks)
        knots, measure = cover(marks - TAIL_CUT * sigma, marks + TAIL_CUT * sigma, 1 / sigma)
        cells = min(detector.span, 2 * int(TAIL_CUT) * len(marks))
        marks = jnp.interp(jnp.linspace(0, measure[-1], cells + 1), measure, knots)
    inner = jnp.concatenate(
        [
            low * (high / low) ** (jnp.arange(1, _COARSE_CELLS) / _COARSE_CELLS),
            element.mean.inverse(marks),
            element.mean.x,
            element.true_efficiency.x,
        ]
    )
    # The integral does not depend on where the inner edges lie, so neither does its gradient.
    inner = jnp.sort(lax.stop_gradient(jnp.clip(inner, low, high)))
    return jnp.concatenate([low[None], jnp.clip(inner, low, high), high[None]])


def cover(low: Array, high: Array, density: Array) -> tuple[Array, Array]:
    """Cumulative measure of a union of intervals, as a piecewise-linear table (knots, values).

    Where intervals overlap, only the `density` of the one that starts first counts.
    """
    order = jnp.argsort(low)
    low, high, density = low[order], high[order], density[order]
    reached = lax.associative_scan(jnp.maximum, high)
    low = jnp.maximum(low, jnp.concatenate([low[:1], reached[:-1]]))
    share = density * (reached - low)
    total = jnp.cumsum(share)
    before = jnp.concatenate([jnp.zeros(1), total[:-1]])
    return jnp.stack([low, reached], axis=1).ravel(), jnp.stack([before, total], axis=1).ravel()
