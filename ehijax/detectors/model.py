"""A detector: its target, how it measures, and what it saw.

Recoil energies are in keV. The observable, in which the window, events and bins are given, has
the detector's own unit: keV, keVee or photoelectrons.
"""

import dataclasses
import math

import numpy as np

from ehijax.core import checks
from ehijax.core.pytree import Leaf, Pytree, is_traced, static
from ehijax.detectors.curve import Curve
from ehijax.detectors.resolution import Gaussian, Perfect, Resolution
from ehijax.errors import InputError, unknown
from ehijax.physics.nuclei import Nuclei

#: Stands for "no upper end" in windows and tables [keV]. No halo WIMP comes near it.
HIGHEST_ENERGY = 1e5

LIMIT_METHODS = ("maximum-gap", "optimum-interval", "poisson", "cls")
BIN_KINDS = ("poisson", "gaussian", "modulation")

_UNKNOWN_SPAN = 1024


class Element(Pytree):
    """One element of the target, and how the detector responds to its recoils.

    Attributes:
        mean: mean observable against recoil energy; strictly increasing, continued past its ends.
        true_efficiency: against recoil energy.
        observed_efficiency: against the observable.
    """

    name: str = static()
    nuclei: Nuclei
    mean: Curve
    true_efficiency: Curve
    observed_efficiency: Curve

    def __post_init__(self) -> None:
        self._set(mean=_checked_curve(f"the mean of {self.name}", self.mean))
        if not is_traced(self.mean) and np.any(np.diff([self.mean.x, self.mean.y]) <= 0):
            raise InputError(f"the mean of {self.name} must rise strictly; correct its points")
        for key in ("true_efficiency", "observed_efficiency"):
            curve = _checked_curve(f"the {key} of {self.name}", getattr(self, key))
            if not is_traced(curve) and curve.y.max() > 1:
                raise InputError(f"the {key} of {self.name} is above 1; give it as a fraction")
            self._set(**{key: curve})


class Bins(Pytree):
    """Binned data.

    Attributes:
        kind: "poisson" for counts; "gaussian" for rates and "modulation" for the amplitudes of
            their annual modulation, both per kg, day and unit of the observable.
        errors: standard deviations of the values, unless they are counts.
    """

    kind: str = static()
    edges: Leaf
    values: Leaf
    errors: Leaf | None = None

    def __post_init__(self) -> None:
        if self.kind not in BIN_KINDS:
            raise unknown("kind of bins", self.kind, BIN_KINDS)
        counts = self.kind == "poisson"
        if counts != (self.errors is None):
            raise InputError("bins of rates need errors, and bins of counts take none")
        self._set(
            edges=checked_edges("bin edges", self.edges),
            values=checks.axis("bin values", self.values, "non-negative" if counts else "any"),
            errors=None if counts else checks.axis("bin errors", self.errors, "positive"),
        )
        for name, column in (("values", self.values), ("errors", self.errors)):
            _require_length(f"bin {name}", column, len(self.edges) - 1, "bins")
        if counts:
            _require_whole("bin counts", self.values)


class Background(Pytree):
    """The expected background in the whole exposure, after all efficiencies.

    Attributes:
        total: events in the window.
        at_events: events per unit of the observable at each observed event.
        spectrum: the same as a curve; it serves where `at_events` or `per_bin` is missing.
        per_bin: in each bin, in the unit of the bins' values.
        scale: a factor on all of the above.
        uncertainty: relative standard deviation of the normalisation, which is then profiled out.
        free: whether the normalisation is profiled out with no constraint.
    """

    total: Leaf
    at_events: Leaf | None = None
    spectrum: Curve | None = None
    per_bin: Leaf | None = None
    scale: Leaf = 1.0
    uncertainty: Leaf | None = None
    free: bool = static(default=False)

    def __post_init__(self) -> None:
        for name in ("total", "scale"):
            self._set(**{name: checks.scalar(f"background {name}", getattr(self, name))})
        for name in ("at_events", "per_bin"):
            if (column := getattr(self, name)) is not None:
                self._set(**{name: checks.numbers(f"background {name}", column).reshape(-1)})
        if self.spectrum is not None:
            self._set(spectrum=_checked_curve("the background spectrum", self.spectrum))
        if self.uncertainty is not None:
            if self.free:
                raise InputError("a background is either free or has an uncertainty; keep one")
            width = checks.scalar("background uncertainty", self.uncertainty, "positive")
            self._set(uncertainty=width)


class Detector(Pytree):
    """An experiment, as `load_detector` returns it. `dataclasses.replace` makes a variation.

    It holds one kind of data: `events`, a `count` without energies, or `bins`.

    Attributes:
        exposure: [kg day], before efficiencies.
        window: lowest and highest observable that is analysed.
        background: None if there is no model of it, which is not the same as zero.
        cross_edges: the default bins of `crosses`.
        limit_method: the default method of its upper limits.
        dataset: shared by all selections from one exposure, which may not be combined.
        notes: what every result from this detector must say, such as that events were dropped.
    """

    name: str = static()
    elements: tuple[Element, ...]
    exposure: Leaf
    window: Leaf
    resolution: Resolution
    events: Leaf | None = None
    count: Leaf | None = None
    bins: Bins | None = None
    background: Background | None = None
    cross_edges: Leaf | None = None
    limit_method: str | None = static(default=None)
    unit: str = static(default="keV")
    dataset: str | None = static(default=None)
    citation: str = static(default="")
    caveats: tuple[str, ...] = static(default=())
    #: An upper bound on the standard deviations across the window, which sizes the quadrature.
    span: int = static(default=0, repr=False)
    notes: tuple[str, ...] = static(default=())

    def __post_init__(self) -> None:
        self._set(
            exposure=checks.scalar("exposure", self.exposure, "positive"),
            window=checked_edges("the window", self.window),
        )
        if len(self.window) != 2:
            raise InputError("the window must be two numbers: its lower and upper end")
        if not is_traced(self.window) and self.window[1] > HIGHEST_ENERGY:
            raise InputError(f"the window ends above {HIGHEST_ENERGY:g}; lower its upper end")
        if not self.elements:
            raise InputError("a detector needs a target; give at least one element")
        if not isinstance(self.resolution, Resolution):
            raise InputError(
                "resolution must be Gaussian(...), Photoelectrons(...) or Perfect() from"
                f" ehijax.detectors.resolution, not {self.resolution!r:.40}"
            )
        if sum(data is not None for data in (self.events, self.count, self.bins)) != 1:
            raise InputError("give exactly one of events, count and bins (events = [] for none)")
        if self.limit_method not in (None, *LIMIT_METHODS):
            raise unknown("limit method", str(self.limit_method), LIMIT_METHODS)
        if self.events is not None:
            self._set(events=checks.numbers("event energies", self.events).reshape(-1))
            if len(self.events) > checks.MAX_EVENTS:
                raise InputError(
                    f"{len(self.events):,} events are more than the limit of"
                    f" {checks.MAX_EVENTS:,}; give them as bins"
                )
            self.require_in_window("the event", self.events)
        if self.count is not None:
            self._set(count=checks.scalar("count", self.count))
            _require_whole("count", self.count)
        if self.bins is not None:
            self.require_in_window("the bin edge", self.bins.edges)
        if self.cross_edges is not None:
            self._set(cross_edges=checked_edges("the crosses' edges", self.cross_edges))
            self.require_in_window("the crosses' edge", self.cross_edges)
        if self.background is not None:
            events = 0 if self.events is None else len(self.events)
            bins = 0 if self.bins is None else len(self.bins.values)
            _require_length("background at_events", self.background.at_events, events, "events")
            _require_length("background per_bin", self.background.per_bin, bins, "bins")
        if is_traced(self.window, self.resolution):
            self._set(span=self.span or _UNKNOWN_SPAN)
        else:
            self._set(span=_span(self.window, self.resolution))

    @property
    def is_modulation(self) -> bool:
        """Whether the data are modulation amplitudes, which measure η̃¹ rather than η̃."""
        return self.bins is not None and self.bins.kind == "modulation"

    def with_events(self, events: Leaf) -> "Detector":
        """This detector with other events. Background densities at the old ones are dropped."""
        background = self.background and dataclasses.replace(
            self.background, at_events=None, per_bin=None
        )
        method = self.limit_method if self.events is not None else None
        return dataclasses.replace(
            self, events=events, count=None, bins=None, background=background, limit_method=method
        )

    def require_in_window(self, what: str, values: Leaf) -> None:
        """Refuse `values` of the observable that lie outside the window."""
        if is_traced(values, self.window):
            return
        low, high = self.window
        if len(outside := values[(values < low) | (values > high)]):
            raise InputError(
                f"{what} at {outside[0]:g} {self.unit} is outside the window from {low:g} to"
                f" {high:g}; remove it or widen the window"
            )


def checked_edges(name: str, values: Leaf) -> Leaf:
    """`values` as the edges of one or more intervals."""
    edges = checks.axis(name, values)
    if len(edges) < 2 or (not is_traced(edges) and np.any(np.diff(edges) <= 0)):
        raise InputError(f"{name} must be two or more numbers in rising order")
    return edges


def _checked_curve(name: str, curve: Curve) -> Curve:
    x, y = checks.axis(f"the energies of {name}", curve.x), checks.axis(name, curve.y)
    _require_length(name, y, len(x), "energies")
    if len(x) < 2 or (not is_traced(x) and np.any(np.diff(x) < 0)):
        raise InputError(f"{name} needs two or more points, sorted by energy")
    return Curve(x, y)


def _require_length(name: str, column: Leaf | None, length: int, of: str) -> None:
    if column is not None and len(column) != length:
        raise InputError(f"{name} has {len(column)} entries for {length} {of}; give one for each")


def _require_whole(name: str, values: Leaf) -> None:
    if not is_traced(values) and np.any(values != np.round(values)):
        raise InputError(f"{name} must be whole numbers of events")


def _span(window: Leaf, resolution: Resolution) -> int:
    """∫dx/σ over the window and its tails, rounded up to a power of two so it seldom changes."""
    if not isinstance(resolution, Gaussian):
        return 0 if isinstance(resolution, Perfect) else 64  # counting statistics are broad
    x = np.geomspace(max(window[0], 1e-6 * window[1]), window[1], 200)
    c, s = np.asarray(resolution.variance), np.asarray(resolution.sigma)
    with np.errstate(over="ignore"):
        sigma = np.sqrt(np.polyval(c[::-1], x) + np.polyval(s[::-1], np.sqrt(x)) ** 2)
    if sigma[-1] > window[1]:
        raise InputError(
            f"the resolution is wider than the window's upper end, {window[1]:g}; give it in the"
            " unit of the window"
        )
    if np.any(sigma < 1e-9 * x):
        raise InputError('the resolution is too narrow to integrate; use kind = "perfect"')
    return 2 ** math.ceil(math.log2(np.trapezoid(1 / sigma, x) + 24))
