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
from ehijax.core.host import each, namespace, to_host
from ehijax.core.numerics import safe_divide, safe_sqrt
from ehijax.core.sizes import padded, size_class
from ehijax.detectors.curve import Curve
from ehijax.detectors.data import Data
from ehijax.detectors.model import Detector
from ehijax.physics import kinematics
from ehijax.physics.interactions import Wimp
from ehijax.response.grid import TAIL_CUT, Channel, cover, prepared

#: The node that stands for v → 0 [km/s].
SLOWEST_NODE = 0.01
#: A step that reaches no recoil within this many deviations of the window is "in the tail".
TAIL_START = 3.0

# Where nodes gather, in standard deviations: round an event, and below the window.
_BEFORE, _AFTER = 1.0, 4.0
_TAIL_DENSITY = 0.1
_FEW_MARKS = 256
# The shares of the nodes that are spread evenly, through the rise of the first signal, and through
# that of each nuclide.
_EVEN_SHARE, _FIRST_SHARE, _LATER_SHARE = 0.12, 0.12, 0.14
#: Shares of the window at which the resolution is tabulated, on a logarithmic scale.
_RULER = np.linspace(0.0, 1.0, 32)
#: Shares of the range above a threshold, at which the square root that starts there is followed.
_ABOVE_THRESHOLD = np.geomspace(1e-4, 1.0, 64) ** 2


class Features(NamedTuple):
    """Where one element's response changes, in recoil energy [keV]. None of it needs the WIMP."""

    mass: Float[Values, " nuclides"]
    ranges: Float[Values, "2 2"]  #: the ends of the visible recoils, and of those not in the tail
    recoil: Float[Values, " marks"]  #: of each event or bin edge, padded with copies
    #: The standard deviation across the accepted window, from one end to the other.
    ruler: Curve
    #: At each mark, the standard deviation and a weight; None with perfect resolution.
    smearing: Float[Values, "2 marks"] | None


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
        Features(to_host(element.nuclei.mass), *prepared(_features, detector, element, *marks))
        for element in detector.elements
    )


def onsets(elements: tuple[Features, ...], wimp: Wimp) -> Onsets:
    """The onsets of all nuclides of all `elements`."""
    xp = namespace(elements, wimp.mass, wimp.delta)

    def of(element: Features) -> Onsets:
        mass, ruler = element.mass, element.ruler
        easiest = kinematics.easiest_recoil(wimp.mass, mass, wimp.delta)
        first = xp.clip(easiest[None], element.ranges[0, :, None], element.ranges[1, :, None])
        inside = xp.clip(easiest, ruler.x[0], ruler.x[-1])
        reach = np.array([[-TAIL_START], [TAIL_START]]) * ruler.line(inside)[0][None]
        recoils = xp.concatenate([first, xp.clip(inside[None] + reach, ruler.x[0], ruler.x[-1])])
        visible, core, below, above = kinematics.minimum_speed(
            recoils, wimp.mass, mass[None], wimp.delta
        )
        threshold = safe_sqrt(kinematics.threshold_squared(wimp.mass, mass, wimp.delta))
        return Onsets(visible, core, xp.where(below > above, below, above), threshold)

    return jax.tree.map(lambda *parts: xp.concatenate(parts), *map(of, elements))


def place_nodes(
    elements: tuple[Features, ...],
    wimp: Wimp,
    starts: Onsets,
    speeds: tuple[Scalar, Scalar],
    count: int,
) -> Float[Values, " nodes"]:
    """Sorted nodes [km/s] within `speeds`: `count` by density, and one on each kink."""
    xp, (v_min, v_max) = namespace(starts, speeds), speeds
    earliest = jax.tree.map(lambda x: x[xp.argmin(starts.visible)], starts)
    first = xp.maximum(xp.maximum(v_min, SLOWEST_NODE), earliest.visible * (1 + 1e-8))
    first = xp.minimum(first, v_max)

    def within(*parts: Values) -> Values:
        v = xp.concatenate([xp.stack([first, v_max]), *(part.ravel() for part in parts)])
        return xp.sort(xp.where(v < first, first, xp.where(v > v_max, v_max, v)))

    # One node just before each nuclide's signal sets in, and one just after.
    kinks = [starts.visible * (1 - 1e-12), starts.visible * (1 + 1e-8)]
    measures = []
    for element in elements:
        if element.smearing is None:
            recoil, mass = element.recoil[None], element.mass[:, None]
            kinks.append(
                kinematics.minimum_speed(recoil, wimp.mass, mass, wimp.delta) * (1 + 1e-12)
            )
        else:
            measures.append(_measure(element, wimp))

    # The share of all nodes below a speed is nearly linear between these, so it is easily inverted.
    threshold = starts.threshold[:, None]
    curved = threshold + (v_max - threshold) * _ABOVE_THRESHOLD[None]
    v = within(curved, starts.risen, starts.visible, *(measure.knots() for measure in measures))
    even = safe_divide(v - first, v_max - first)

    def excess(measure: Any) -> Any:
        """The share of the `measure` below each speed, less that of even nodes."""
        whole = measure[-1] - measure[0]
        return xp.where(whole > 0, safe_divide(measure - measure[0], whole) - even, 0.0)

    # Where ξ rises through many decades, a pinned step can trade its height against its place.
    rise = safe_sqrt(xp.minimum(v, earliest.risen) ** 2 - earliest.threshold**2)
    # So it can at each nuclide's threshold. The higher it may be, the closer to that it sits, so
    # a further square root crowds the nodes there.
    ends = xp.stack([starts.visible, starts.risen], axis=1)
    passed = xp.clip(v[None], ends[:, :1], ends[:, 1:])
    y, y_ends = (safe_sqrt(x**2 - threshold**2) for x in (passed, ends))
    risen = safe_divide(y - y_ends[:, :1], y_ends[:, 1:] - y_ends[:, :1])
    later = xp.sqrt(risen + 1e-4).sum(axis=0)
    gathered = sum((measure(v) for measure in measures), xp.zeros_like(v))
    share = even + _FIRST_SHARE * excess(rise) + _LATER_SHARE * excess(later)
    share += (1 - _EVEN_SHARE - _FIRST_SHARE - _LATER_SHARE) * excess(gathered)
    return within(xp.interp(np.arange(1, count - 1) / (count - 1), share, v), *kinks)


class _Measure(NamedTuple):
    """Standard deviations of an element's features that a speed has passed, per nuclide.

    They are laid out in y = √(v² − v_δ²), in which the response is smooth at the threshold v_δ.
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


def _measure(element: Features, wimp: Wimp) -> _Measure:
    assert element.smearing is not None
    xp, ends = namespace(element, wimp.mass, wimp.delta), slice(None, None, len(_RULER) - 1)
    recoil = xp.concatenate([element.ruler.x[ends], element.recoil])[None]
    sigma = xp.concatenate([element.ruler.y[ends], element.smearing[0]])[None]
    mass, weight = element.mass[:, None], element.smearing[1][None]

    # One test picks the branch everywhere, so that the nodes' derivatives agree at δ = 0.
    endothermic = wimp.delta > 0
    size = xp.where(endothermic, wimp.delta, -wimp.delta)
    # y is the minimum speed of the exothermic process with the same |δ|.
    centre = kinematics.minimum_speed(recoil, wimp.mass, mass, -size)
    width = kinematics.minimum_speed(recoil, wimp.mass, mass, size) / recoil / 2 * sigma

    def round_marks(marks: slice, before: float, after: float, density: Any) -> Curve:
        at, step = centre[:, marks], width[:, marks]
        low = xp.maximum(at - before * step, 0.0)
        return each(cover, low, at + after * step, safe_divide(density, step))

    events = round_marks(slice(2, None), _BEFORE, _AFTER, weight)
    tails = round_marks(slice(2), TAIL_CUT, 1.0, _TAIL_DENSITY)
    threshold = endothermic * kinematics.threshold_squared(wimp.mass, element.mass, wimp.delta)
    return _Measure(threshold, (events, tails))


def _features(
    channel: Channel, marks: Float[Values, " marks"], multiplicity: Float[Values, " marks"]
) -> tuple[Values, Values, Curve, Values | None]:
    """The fields of `Features` that follow the mass."""
    xp = namespace(channel, marks)
    window, ranges = (
        xp.stack(channel.accepted_window()),
        channel.visible_ranges(TAIL_CUT, TAIL_START),
    )

    def smearing(recoil: Values) -> Values:
        mean, slope = channel.mean.line(recoil)
        return safe_divide(channel.resolution.width(mean), slope)

    low, high = channel.recoil_energy(window)
    across = low * (high / low) ** _RULER
    ruler = Curve(across, smearing(across))
    if not len(marks):  # the window's lower edge then stands for an event
        marks, multiplicity = window[:1], np.ones(1)
    # With perfect resolution every mark adds nodes, so padding many would swell the table.
    exact = channel.resolution.sharp and len(marks) > _FEW_MARKS
    length = len(marks) if exact else size_class(len(marks))
    recoil = padded(channel.recoil_energy(marks), length, "edge")
    if channel.resolution.sharp:
        return ranges, recoil, ruler, None
    crowding = _crowding(marks, multiplicity, channel.resolution.width(marks))
    weight = xp.where(ranges[1, 0] > ranges[0, 0], padded(crowding, length, "edge"), 0.0)
    return ranges, recoil, ruler, xp.stack([smearing(recoil), weight])


def _crowding(
    marks: Float[Values, " marks"],
    multiplicity: Float[Values, " marks"],
    sigma: Float[Values, " marks"],
) -> Float[Values, " marks"]:
    """More nodes where events crowd: a misplaced step costs in proportion to its events."""
    xp = namespace(marks, multiplicity, sigma)
    order = xp.argsort(marks)
    events = xp.asarray(multiplicity)[order]
    rank = xp.cumsum(events) - events / 2
    below, above = (xp.interp(marks + side * sigma, marks[order], rank) for side in (-2, 2))
    return xp.sqrt(1 + above - below)
