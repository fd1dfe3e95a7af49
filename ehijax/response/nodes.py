"""The speeds at which steps are tried.

A best step sits just past the speed at which some nuclide can first produce some event, or on a
threshold. Nodes are therefore dense there, and lie exactly on every kink. They are differentiable
functions of the WIMP, and so move with these features: at fixed nodes, the derivative of the
minimum with respect to the mass would be dominated by the steps hopping from node to node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ehijax.core.numerics import root, safe_divide, safe_sqrt
from ehijax.core.pytree import Leaf
from ehijax.detectors.curve import Curve
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Perfect
from ehijax.physics import kinematics
from ehijax.physics.interactions import Wimp
from ehijax.response.grid import TAIL_CUT, accepted_window, cover, recoil_energy, visible_range

#: The node that stands for v → 0 [km/s].
SLOWEST_NODE = 0.01
#: A step that reaches no recoil within this many deviations of the window is "in the tail".
TAIL_START = 3.0

# Where nodes gather, in standard deviations: round an event, and below the window.
_BEFORE, _AFTER = 1.0, 4.0
_TAIL_DENSITY = 0.1
# The shares of the nodes that are spread evenly, and through the rise of the first signal.
_EVEN_SHARE, _FIRST_SHARE = 0.16, 0.16


class Onsets(NamedTuple):
    """For each nuclide, the lowest speed [km/s] that..."""

    visible: Array  #: gives any signal
    core: Array  #: gives a signal outside the resolution's tail
    risen: Array  #: gives recoils across several standard deviations of the window
    threshold: Array  #: can scatter at all; zero unless endothermic


def onsets(detectors: tuple[Detector, ...], wimp: Wimp) -> Onsets:
    """The onsets of all nuclides of all `detectors`."""

    def of(detector: Detector, element: Element) -> Onsets:
        mass = element.nuclei.mass
        easiest = kinematics.easiest_recoil(wimp.mass, mass, wimp.delta)
        ranges = [visible_range(detector, element, tail) for tail in (TAIL_CUT, TAIL_START)]
        recoils = [jnp.clip(easiest, *ends) for ends in ranges]
        low, high = accepted_window(detector, element)
        mean = jnp.clip(element.mean.line(easiest)[0], low, high)
        reach = 0.0 if isinstance(detector.resolution, Perfect) else detector.resolution.width(mean)
        for side in (-TAIL_START, TAIL_START):
            recoils.append(recoil_energy(element, jnp.clip(mean + side * reach, low, high)))
        visible, core, below, above = kinematics.minimum_speed(
            jnp.stack(recoils), wimp.mass, mass[None], wimp.delta
        )
        threshold = safe_sqrt(kinematics.threshold_squared(wimp.mass, mass, wimp.delta))
        return Onsets(visible, core, jnp.where(below > above, below, above), threshold)

    each = [of(detector, element) for detector in detectors for element in detector.elements]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)


def place_nodes(
    detectors: tuple[Detector, ...],
    wimp: Wimp,
    landmarks: tuple[Array, ...],
    starts: Onsets,
    speeds: tuple[Leaf, Leaf],
    count: int,
) -> Array:
    """Sorted nodes [km/s] within `speeds`: `count` by density, and one on each kink.

    `landmarks` holds the events or bin edges of each detector.
    """
    v_min, v_max = speeds
    earliest = jax.tree.map(lambda x: x[jnp.argmin(starts.visible)], starts)
    first = jnp.maximum(jnp.maximum(v_min, SLOWEST_NODE), earliest.visible * (1 + 1e-8))
    first = jnp.minimum(first, v_max)
    # One node just before each nuclide's signal sets in, and one just after.
    kinks = [starts.visible * (1 - 1e-12), starts.visible * (1 + 1e-8)]
    measures = []
    for detector, marks in zip(detectors, landmarks, strict=True):
        for element in detector.elements:
            if isinstance(detector.resolution, Perfect):
                recoil = recoil_energy(element, marks)
                mass = element.nuclei.mass[:, None]
                jumps = kinematics.minimum_speed(recoil[None], wimp.mass, mass, wimp.delta)
                kinks.append(jumps.ravel() * (1 + 1e-12))
            else:
                measures.append(_measure(detector, element, wimp, marks))

    def features(v: Array) -> Array:
        return sum((measure(v) for measure in measures), jnp.zeros_like(v))

    below, above = features(jnp.stack([first, v_max]))

    # Where ξ rises through many decades, a pinned step can trade its height against its place.
    def rise(v: Array) -> Array:
        return safe_sqrt(jnp.minimum(v, earliest.risen) ** 2 - earliest.threshold**2)

    def share(v: Array) -> Array:
        even = safe_divide(v - first, v_max - first)

        def part(measure: Array, low: Array, high: Array) -> Array:
            return jnp.where(high > low, safe_divide(measure - low, high - low), even) - even

        rising, gathered = part(rise(v), rise(first), rise(v_max)), part(features(v), below, above)
        return even + _FIRST_SHARE * rising + (1 - _EVEN_SHARE - _FIRST_SHARE) * gathered

    wanted = jnp.arange(1, count - 1) / (count - 1)
    ones = jnp.ones_like(wanted)
    spread = root(lambda v: share(v) - wanted, first * ones, v_max * ones, steps=44)
    nodes = jnp.concatenate([jnp.stack([first, v_max]), spread, *kinks])
    return jnp.sort(jnp.where(nodes < first, first, jnp.where(nodes > v_max, v_max, nodes)))


class _Measure(NamedTuple):
    """Standard deviations of an element's features that a speed has passed, per nuclide."""

    threshold_squared: Array
    tables: tuple[Curve, ...]

    def __call__(self, v: Array) -> Array:
        y = safe_sqrt(v[None] ** 2 - self.threshold_squared[:, None])
        passed = jax.vmap(lambda table, y: table.line(jnp.clip(y, table.x[0], table.x[-1]))[0])
        return sum(passed(table, y) for table in self.tables).mean(axis=0)


def _measure(detector: Detector, element: Element, wimp: Wimp, marks: Array) -> _Measure:
    """Features are laid out in y = √(v² − v_δ²), in which the response is smooth at threshold."""
    assert not isinstance(detector.resolution, Perfect)
    crowding = _crowding(marks, detector.resolution.width(marks)) if len(marks) > 1 else 1.0
    marks = jnp.concatenate([jnp.stack(accepted_window(detector, element)), marks])
    recoil = recoil_energy(element, marks)
    sigma = safe_divide(detector.resolution.width(marks), element.mean.line(recoil)[1])

    # One test picks the branch everywhere, so that the nodes' derivatives agree at δ = 0.
    endothermic = wimp.delta > 0
    size = jnp.where(endothermic, wimp.delta, -wimp.delta)

    def tables(mass: Array) -> tuple[Curve, Curve]:
        # y is the minimum speed of the exothermic process with the same |δ|.
        centre = kinematics.minimum_speed(recoil, wimp.mass, mass, -size)
        slope = kinematics.minimum_speed(recoil, wimp.mass, mass, size) / recoil / 2
        width = slope * sigma
        low = jnp.maximum(centre - _BEFORE * width, 0.0)
        # The window's lower edge counts as an event, so that there always is one.
        keep = slice(2, None) if len(marks) > 2 else slice(1)
        events = cover(low[keep], (centre + _AFTER * width)[keep], crowding / width[keep])
        low = jnp.maximum(centre - TAIL_CUT * width, 0.0)
        tails = cover(low[:2], (centre + width)[:2], _TAIL_DENSITY / width[:2])
        return Curve(*events), Curve(*tails)

    mass = element.nuclei.mass
    threshold = endothermic * kinematics.threshold_squared(wimp.mass, mass, wimp.delta)
    return _Measure(threshold, jax.vmap(tables)(mass))


def _crowding(marks: Array, sigma: Array) -> Array:
    """More nodes where events crowd: a misplaced step costs in proportion to its events."""
    ordered, rank = jnp.sort(marks), jnp.arange(len(marks), dtype=float)
    reach = jnp.clip(jnp.stack([marks - 2 * sigma, marks + 2 * sigma]), ordered[0], ordered[-1])
    below, above = Curve(ordered, rank).line(reach)[0]
    return jnp.sqrt(1 + above - below)
