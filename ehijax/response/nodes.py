"""The speeds at which steps are tried.

A best step sits just past the speed at which some nuclide can first produce some event, or on a
threshold. Nodes are therefore dense there, and lie exactly on every kink. They are differentiable
functions of the WIMP, and so move with these features: at fixed nodes, the derivative of the
minimum with respect to the mass would be dominated by the steps hopping from node to node.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import each, namespace
from ehijax.core.numerics import safe_divide, safe_sqrt
from ehijax.detectors.curve import Curve, cover
from ehijax.detectors.data import Data
from ehijax.detectors.kernels.base import TAIL_CUT, TAIL_START, Scales
from ehijax.detectors.kernels.dispatch import response_for
from ehijax.detectors.model import Detector
from ehijax.physics.interactions import Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.response.dispatch import process_for, target_of
from ehijax.response.process import Process

#: The node that stands for v → 0 [km/s].
SLOWEST_NODE = 0.01

#: Nodes gather from so many standard deviations before an event to so many after it.
_BEFORE, _AFTER = 1.0, 4.0

#: Graded nodes are smoothed so often.
_GRADINGS = 16
#: Their density at the window's ends, relative to that round a single event.
_TAIL_DENSITY = 0.1
# The shares of the nodes that are spread evenly, through the rise of the first signal, and through
# that of each nuclide.
_EVEN_SHARE, _FIRST_SHARE, _LATER_SHARE = 0.12, 0.12, 0.14
#: Rates rise as a square root above a threshold, so it is sampled at these shares of the range.
_ABOVE_THRESHOLD = np.geomspace(1e-4, 1.0, 64) ** 2
#: The share of the nodes that crowd above a cut, and how far above it, relative to its speed.
_CUT_SHARE, _ABOVE_CUT = 0.1, np.geomspace(1e-7, 1e-2, 24)


class Features(NamedTuple):
    """All that placing nodes needs of one element of a detector."""

    nuclei: Nuclei
    scales: Scales


#: Stands among features for the Sun, which has none, but sees all speeds from rest.
FROM_REST: Any = None


def of_recoils(features: tuple[Features, ...]) -> tuple[Features, ...]:
    """The `features` of detectors' elements, without any `FROM_REST`."""
    return tuple(x for x in features if x is not FROM_REST)


class Onsets(NamedTuple):
    """For each nuclide, the lowest speed [km/s] that..."""

    visible: Float[Values, " nuclides"]  #: gives any signal
    core: Float[Values, " nuclides"]  #: gives a signal outside the resolution's tail
    risen: Float[Values, " nuclides"]  #: gives recoils across several deviations of the window
    threshold: Float[Values, " nuclides"]  #: can scatter at all; zero unless endothermic


def features_of(detector: Detector, data: Data) -> tuple[Features, ...]:
    """The features of each element of `detector`, for `data` in place of its own."""
    marks = data.landmarks, data.multiplicity
    return tuple(
        Features(target_of(x), response_for(detector.resolution, detector, x).scales(*marks))
        for x in detector.elements
    )


def onsets(elements: tuple[Features, ...], wimp: Wimp) -> Onsets:
    """The onsets of all nuclides of all `elements`."""
    xp = namespace(elements, wimp.mass, wimp.delta)

    def of(element: Features) -> Onsets:
        process = process_for(wimp.interaction, wimp, element.nuclei)
        ranges, _, sigma, _ = element.scales
        easiest, window = process.easiest_energy()[:, None], (sigma.x[0], sigma.x[-1])
        first, inside = xp.clip(easiest, ranges[:1], ranges[1:]), xp.clip(easiest, *window)
        beside = inside + np.array([[-TAIL_START, TAIL_START]]) * sigma.line(inside)[0]
        energies = xp.concatenate([first, xp.clip(beside, *window)], axis=1)
        visible, core, below, above = process.minimum_speed(energies).T
        threshold = safe_sqrt(process.threshold_squared())
        return Onsets(visible, core, xp.where(below > above, below, above), threshold)

    return jax.tree.map(lambda *parts: xp.concatenate(parts), *map(of, elements))


def jumps_of(elements: tuple[Features, ...], wimp: Wimp) -> Float[Values, " jumps"]:
    """The speeds at which, with perfect resolution, a nuclide first reaches an event."""
    found = [
        process_for(wimp.interaction, wimp, nuclei).minimum_speed(scales.energy[None]).ravel()
        for nuclei, scales in of_recoils(elements)
        if scales.smearing is None
    ]
    return namespace(found).concatenate([np.zeros(0), *found])


def place_nodes(
    elements: tuple[Features, ...],
    wimp: Wimp,
    starts: Onsets,
    speeds: tuple[Scalar, Scalar],
    count: int,
    graded: bool = False,
) -> Float[Values, " nodes"]:
    """Sorted nodes [km/s] within `speeds`: `count` by density, and one on each kink.

    `graded` ones suit a spline: they resolve every event alike, and their spacing changes gently.
    """
    xp, (v_min, v_max) = namespace(starts, speeds), speeds
    earliest = jax.tree.map(lambda x: x[xp.argmin(starts.visible)], starts)
    first = xp.maximum(xp.maximum(v_min, SLOWEST_NODE), earliest.visible * (1 + 1e-8))
    first = xp.minimum(first, v_max)

    def within(*parts: Values) -> Values:
        v = xp.concatenate([xp.stack([first, v_max]), *(part.ravel() for part in parts)])
        return xp.sort(xp.where(v < first, first, xp.where(v > v_max, v_max, v)))

    # One node just before each nuclide's signal sets in, and one just after.
    kinks = [starts.visible * (1 - 1e-12), starts.visible * (1 + 1e-8)]
    kinks.append(jumps_of(elements, wimp) * (1 + 1e-12))
    measures = []
    for nuclei, scales in elements:
        process = process_for(wimp.interaction, wimp, nuclei)
        if scales.smearing is not None:
            measures.append(_measure(scales, process, graded))

    # Nodes are quantiles of a distribution, whose cumulative `share` is nearly linear between `v`.
    threshold = starts.threshold[:, None]
    curved = threshold + (v_max - threshold) * _ABOVE_THRESHOLD[None]
    beside = first * (1 + _ABOVE_CUT)
    v = within(
        curved, beside, starts.risen, starts.visible, *(measure.knots() for measure in measures)
    )
    even = safe_divide(v - first, v_max - first)

    def excess(measure: Any) -> Any:
        """The share of the `measure` below each speed, less that of even nodes."""
        whole = measure[-1] - measure[0]
        return xp.where(whole > 0, safe_divide(measure - measure[0], whole) - even, 0.0)

    # Where ξ rises through many decades, a small change of speed makes up for a large one of
    # height, so a pinned step needs close nodes.
    rise = safe_sqrt(xp.minimum(v, earliest.risen) ** 2 - earliest.threshold**2)
    # The same holds where each nuclide sets in. A square root crowds nodes towards that speed.
    ends = xp.stack([starts.visible, starts.risen], axis=1)
    passed = xp.clip(v[None], ends[:, :1], ends[:, 1:])
    y, y_ends = (safe_sqrt(x**2 - threshold**2) for x in (passed, ends))
    risen = safe_divide(y - y_ends[:, :1], y_ends[:, 1:] - y_ends[:, :1])
    later = xp.sqrt(risen + 1e-4).sum(axis=0)
    gathered = sum((measure(v) for measure in measures), xp.zeros_like(v))
    share = even + _FIRST_SHARE * excess(rise) + _LATER_SHARE * excess(later)
    share += (1 - _EVEN_SHARE - _FIRST_SHARE - _LATER_SHARE) * excess(gathered)
    if measures:
        # At a cut of the true efficiency ξ falls to zero in a finite range of speeds. A step there
        # can trade any factor in its height for a tiny move, so nodes follow it geometrically.
        is_cut = (earliest.core <= earliest.visible) & (earliest.visible > earliest.threshold + 1)
        near = excess(xp.log(xp.clip(v, beside[0], beside[-1]) - first))
        share += _CUT_SHARE * (is_cut & (v_min < earliest.visible)) * (even + near - share)
    v = xp.interp(np.arange(count) / (count - 1), share, v)
    for _ in range(_GRADINGS * graded):
        v = xp.concatenate([v[:1], (v[:-2] + 2 * v[1:-1] + v[2:]) / 4, v[-1:]])
    return within(v[1:-1], *kinks)


class _Measure(NamedTuple):
    """How many standard deviations round events and window ends lie below a speed.

    They are tabulated in y = √(v² − v_δ²), in which the response is smooth at the threshold v_δ.
    """

    threshold_squared: Float[Values, " nuclides"]
    tables: tuple[Curve, ...]

    def knots(self) -> Float[Values, "nuclides knots"]:
        y = namespace(self).concatenate([table.x for table in self.tables], axis=1)
        return safe_sqrt(y**2 + self.threshold_squared[:, None])

    def __call__(self, v: Float[Values, " speeds"]) -> Float[Values, " speeds"]:
        xp, y = namespace(self, v), safe_sqrt(v[None] ** 2 - self.threshold_squared[:, None])
        passed = [each(xp.interp, y, table.x, table.y) for table in self.tables]
        return xp.stack(passed).sum(axis=0).mean(axis=0)


def _measure(scales: Scales, process: Process, graded: bool) -> _Measure:
    assert scales.smearing is not None
    xp, ends = namespace(scales, process), slice(None, None, len(scales.sigma.x) - 1)
    centre, slope = process.above_threshold(xp.append(scales.sigma.x[ends], scales.energy)[None])
    width = slope * xp.append(scales.sigma.y[ends], scales.smearing[0])[None]

    def round_marks(marks: slice, before: float, after: float, density: Any) -> Curve:
        at, step = centre[:, marks], width[:, marks]
        low = xp.maximum(at - before * step, 0.0)
        return each(cover, low, at + after * step, safe_divide(density, step))

    before, density = (
        (_AFTER, 1.0 * (scales.smearing[1] > 0)) if graded else (_BEFORE, scales.smearing[1])
    )
    events = round_marks(slice(2, None), before, _AFTER, density[None])
    tails = round_marks(slice(2), TAIL_CUT, 1.0, _TAIL_DENSITY)
    return _Measure(process.threshold_squared(), (events, tails))
