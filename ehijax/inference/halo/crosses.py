"""Crosses: the halo function averaged over the speeds to which each bin responds."""

import itertools

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.pytree import altered, is_traced, static
from ehijax.detectors.data import checked_edges
from ehijax.detectors.model import Detector, Element, require_fixed_scale
from ehijax.errors import InputError, unknown
from ehijax.physics.constants import LIGHT_SPEED
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import thawed
from ehijax.response.arguments import frozen_for, non_relativistic
from ehijax.response.steps import step_rates
from ehijax.results.charts import AMPLITUDE, ETA, SPEED, Chart, Layer, Markers, Rule, closed
from ehijax.results.describe import describe_wimp
from ehijax.results.fields import column, option, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.result import Result
from ehijax.results.summary import Summary
from ehijax.statistics.counting import gaussian_interval, poisson_interval

MAX_BINS = 500

#: The share of a bin's response that its horizontal bar holds.
_BAR_SHARE = 0.9
#: An element with less of a bin's response is ignored. It is so small because η̃ may be far higher
#: at that element's speeds.
_NEGLIGIBLE = 1e-4
_SPEEDS = np.linspace(0.0, 1.0, 2001) ** 2  # in units of v_max


class Crosses(Result, kind="crosses"):
    """Averages of the halo function, one for each bin that the WIMP reaches.

    Attributes:
        name: the detector's.
        modulation: whether the averages are of the amplitude η̃¹c² rather than of η̃c².
        edges: of the bins, in the observable.
        v: where each bin's response peaks [km/s].
        v_low, v_high: the shortest range round `v` that holds 90% of the response [km/s].
        eta: the average, weighted by the response [1/day].
        lower, upper: its central interval at the level `cl` [1/day].
        detector, wimp, v_max, element, subtract_background: as given to `crosses`.

    >>> found = ehi.crosses(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> found.edges.tolist(), found.modulation
    ([7.0, 9.0, 11.0, 13.0], False)
    """

    name: str = static()
    modulation: bool = static()
    edges: Float[Values, " edges"]
    v: Float[Values, " bins"] = column("km/s")
    v_low: Float[Values, " bins"] = column("km/s")
    v_high: Float[Values, " bins"] = column("km/s")
    eta: Float[Values, " bins"] = column("1/day")
    lower: Float[Values, " bins"] = column("1/day")
    upper: Float[Values, " bins"] = column("1/day")
    cl: Scalar
    detector: Detector = stored(key="detectors")
    wimp: Wimp
    v_max: Scalar = option("km/s")
    element: str | None = option(static=True)
    subtract_background: bool = option(static=True)

    def _charts(self) -> list[Chart]:
        """The crosses. Those of a modulation may be negative, and so have a linear axis."""
        label = f"{self.name}, binned ({100 * self.cl:.3g}% CL)"
        bars = (self.v_low, self.v_high), (self.lower, self.upper)
        layers: list[Layer] = [Markers(self.v, self.eta, label, *bars)]
        low, high, y = self.v_low.min(), self.v_high.max(), ETA
        x = SPEED._replace(limits=(max(low - (high - low) / 4, 0), high + (high - low) / 4))
        if self.modulation:
            layers.append(Rule("y", 0.0, role="zero"))
            y = AMPLITUDE._replace(limits=(1.4 * min(0, *self.lower), 1.4 * max(0, *self.upper)))
        elif len(ends := closed(np.append(self.lower, self.upper))):
            y = ETA._replace(limits=(ends.min() / 10, ends.max() * 10))
        return [Chart(x, y, layers, wimp=self.wimp, frame="keep")]

    def _axes(self) -> AxisSizes:
        return {"edges": len(self.v) + 1}

    def _table(self) -> Summary:
        """Each bin's average with its interval, and its speeds."""
        what, unit = "eta^1" if self.modulation else "eta", self.detector.unit
        bins = [f"{low:g} to {high:g}" for low, high in itertools.pairwise(self.edges)]
        speeds = {"v [km/s]": self.v, "v_low": self.v_low, "v_high": self.v_high}
        values = {f"{what} [1/day]": self.eta, "lower": self.lower, "upper": self.upper}
        return Summary(
            f"Crosses of {self.name} ({describe_wimp(self.wimp)}) at {self.cl:.4g} CL",
            {f"bin [{unit}]": bins} | speeds | values,
            (f"All events are ascribed to {self.element}.",) if self.element else (),
        )


def crosses(
    detector: Detector,
    wimp: Wimp,
    *,
    edges: Float[ValuesLike, " bins+1"] | None = None,
    cl: Scalar = 0.68,
    element: str | None = None,
    subtract_background: bool = False,
    v_max: Scalar = 1000.0,
) -> Crosses:
    """Each bin's events over its response integrated in v_min (arXiv:1507.03902, section 2).

    Bins at either end whose response lies mostly above `v_max` are left out. A bin whose response
    is not localised in v_min is refused.

    Args:
        edges: in the observable; by default the detector's `cross_edges`, or else its bins.
        element: ascribe all events to this element of the target.
        v_max: [km/s]; the halo function is taken as zero above it.

    >>> found = ehi.crosses(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> found.v.round(), (1e26 * found.eta).round(1)
    (array([470., 519., 565.]), array([9. , 6.5, 5.8]))
    """
    wimp = frozen_for(wimp, detector)
    if detector.signal != "nuclear":
        raise InputError(
            f"each energy in {detector.name} draws on all speeds; draw its band instead"
        )
    if detector.resolution.is_matrix and detector.unit == "bin":
        raise InputError(f"the bins of {detector.name} are no ranges of energy; draw its band")
    require_fixed_scale([detector], "crosses")
    if is_traced(detector, wimp, edges, cl, v_max):
        raise InputError("which crosses exist depends on the values; call crosses outside of jit")
    cl = checks.scalar("cl", checks.confidence_level(cl))
    v = non_relativistic("v_max", checks.scalar("v_max", v_max, "positive")) * _SPEEDS
    edges, elements = _edges(detector, edges), _elements(detector, element)
    _, events, errors = detector.data.rebinned(edges)
    ends = poisson_interval(events, cl) if errors is None else gaussian_interval(events, errors, cl)
    background = detector.data.known_background(edges) if subtract_background else 0.0

    xi, reached = _responses(detector, elements, wimp, edges, v)
    if not len(found := np.flatnonzero(reached.any(axis=0))):
        raise InputError(
            f"no bin of {detector.name} responds mostly to speeds below {v[-1]:g} km/s; choose a"
            " heavier WIMP, other edges or a higher v_max"
        )
    kept = np.arange(found[0], found[-1] + 1)
    bars = []
    for i in kept:
        name = f"the bin from {edges[i]:g} to {edges[i + 1]:g} {detector.unit} of {detector.name}"
        bars.append(_localised_bar(name, elements, v, xi[:, i], reached[:, i]))
    peak, v_low, v_high = np.transpose(bars)
    signal = np.array([events, *ends]) - np.asarray(background)
    eta, lower, upper = signal[:, kept] / xi[:, kept, -1].sum(axis=0)
    edges = edges[kept[0] : kept[-1] + 2]
    averages = edges, peak, v_low, v_high, eta, lower, upper, cl
    inputs = detector, thawed(wimp), v[-1], element, bool(subtract_background)
    return Crosses(detector.name, detector.is_modulation, *averages, *inputs)


def _edges(detector: Detector, edges: Float[ValuesLike, " bins+1"] | None) -> np.ndarray:
    if detector.count is not None:
        raise InputError(f"{detector.name} has a count but no energies to bin; take its limit")
    if edges is None:
        edges = detector.cross_edges
    if edges is None:
        if detector.bins is None:
            raise InputError(f"{detector.name} has no default bins for crosses; give their edges")
        edges = detector.bins.edges
    edges = checked_edges("edges", edges)
    checks.count("the number of crosses", len(edges) - 1, 1, MAX_BINS)
    detector.require_in_window("the edge", edges)
    return np.asarray(edges)


def _elements(detector: Detector, name: str | None) -> tuple[Element, ...]:
    if name is None:
        return detector.elements
    chosen = tuple(each for each in detector.elements if each.name.lower() == str(name).lower())
    if not chosen:
        raise unknown("element of the target", str(name), (e.name for e in detector.elements))
    return chosen


def _responses(
    detector: Detector, elements: tuple[Element, ...], wimp: Wimp, edges: np.ndarray, v: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ξ (elements, bins, speeds), and whether it gets halfway to its plateau (elements, bins)."""
    speeds = np.append(v, [LIGHT_SPEED / 2, LIGHT_SPEED])
    alone = (altered(detector, elements=(element,)) for element in elements)
    xi = np.array([step_rates(each, wimp, np.zeros(0), edges, speeds).counts for each in alone])
    last, far, plateau = xi[:, -3:].swapaxes(0, 1)
    if np.any((last > 0) & (np.abs(plateau - far) > 0.01 * far)):
        raise InputError(
            "this cross section does not fall as 1/v², so each bin responds to all higher speeds"
            " and a cross would mean nothing; use the confidence band or upper limits instead"
        )
    return xi[:, :-2].swapaxes(1, 2), last > plateau / 2


def _localised_bar(
    name: str, elements: tuple[Element, ...], v: np.ndarray, xi: np.ndarray, reached: np.ndarray
) -> tuple[float, float, float]:
    """One bin's bar, provided that every element that responds is centred within it."""
    if not reached.any():
        raise InputError(f"{name} is out of this WIMP's reach; choose edges on one side of it")
    peak, low, high = _bar(v, xi.sum(axis=0))
    active = np.flatnonzero(xi[:, -1] > _NEGLIGIBLE * xi[:, -1].sum())
    medians = {i: np.interp(xi[i, -1] / 2, xi[i], v) for i in active}
    if not all(reached[i] and low <= median <= high for i, median in medians.items()):
        places = " and ".join(f"{elements[i].name} near {medians[i]:.0f}" for i in active)
        slowest = elements[min(medians, key=medians.__getitem__)].name
        raise InputError(
            f"{name} responds to {places} km/s, so one cross would mean nothing; ascribe its"
            f' events to one element, such as element="{slowest}"'
        )
    return peak, low, high


def _bar(v: np.ndarray, xi: np.ndarray) -> tuple[float, float, float]:
    """Where the response dξ/dv peaks, and the ends of the horizontal bar."""
    top = np.argmax(np.diff(xi) / np.diff(v))
    wanted = xi[: top + 1] + _BAR_SHARE * xi[-1]
    ends = np.maximum(np.interp(wanted, xi, v, right=np.inf), v[top + 1])
    start = np.argmin(ends - v[: top + 1])
    return (v[top] + v[top + 1]) / 2, v[start], ends[start]
