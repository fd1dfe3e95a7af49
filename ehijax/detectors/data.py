"""What a detector saw: events, a count, or bins, behind one interface.

A datum is one event, the count, or one bin. Each is a row of the likelihood.
"""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import log_factorial, namespace
from ehijax.core.pytree import Pytree, altered, is_traced, static
from ehijax.detectors.background import Background, Recoils
from ehijax.detectors.calendar import WHOLE_YEAR, Calendar, Dates, Live
from ehijax.detectors.curve import require_length
from ehijax.errors import InputError, unknown

BIN_KINDS = ("poisson", "gaussian", "modulation")

Edges = Float[Values, " bins+1"]
PerBin = Float[Values, " bins"]
PerDatum = Float[Values, " data"]
Fold = Callable[[list[Recoils], Edges, Values | None], Float[Values, "recoils rows"]]


class Bins(Pytree):
    """Binned data.

    Attributes:
        kind: "poisson" for counts; "gaussian" for rates and "modulation" for the amplitudes of
            their annual modulation, both per kg, day and unit of the observable.
        errors: standard deviations of the values, unless they are counts.

    >>> ehi.load_detector("dama-libra-2kev").bins.kind
    'modulation'
    """

    kind: str = static()
    edges: Edges
    values: PerBin
    errors: PerBin | None = None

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
            require_length(f"bin {name}", column, len(self.edges) - 1, "bins")

    def data(self, *common: Any, **options: Any) -> "Data":
        """The data that these bins are, given the fields of `Binned`."""
        return Binned(*common, **options)


class Histogram(NamedTuple):
    """Events in the whole exposure. `errors` is None for counts, and Gaussian otherwise."""

    edges: Edges
    events: PerBin
    errors: PerBin | None


@dataclasses.dataclass(frozen=True, eq=False)
class Data(abc.ABC):
    """A detector's data with their background model, as `Detector.data` gives them.

    >>> data = ehi.load_detector("cdms-ii-si").data
    >>> len(data), data.labels()[0], data.histogram().events
    (3, '8.2 keV', array([3.]))
    """

    #: Whether the data are single events, for which a signal is a density and not a number.
    unbinned: ClassVar[bool] = False

    name: str  #: of the detector
    unit: str
    background: Background | None
    edges: Edges  #: of the bins, or else the window
    live: Live | None = dataclasses.field(default=None, kw_only=True)
    #: What the detector sees of some recoils: events between edges, or densities at any points.
    fold: Fold | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def energies(self) -> Float[Values, " events"]:
        """The observable of each event, if they are listed."""
        return np.zeros(0)

    @property
    def landmarks(self) -> Float[Values, " marks"]:
        """The values of the observable at which the data change."""
        return self.energies

    @property
    def multiplicity(self) -> Float[Values, " marks"]:
        """How many events or edges each of the `landmarks` stands for."""
        return np.ones(len(self.landmarks))

    @property
    def events_per_value(self) -> PerBin | float:
        """The events that one unit of a datum's value stands for."""
        return 1.0

    @property
    def modulated(self) -> bool:
        """Whether the data are amplitudes of the annual modulation, and not averages."""
        return False

    @property
    def is_counted(self) -> bool:
        """Whether the data come from whole events, and have no Gaussian errors."""
        return True

    @property
    def is_dated(self) -> bool:
        """Whether its events come with their dates, as those of its toys then do."""
        return False

    def calendar(self) -> Calendar | None:
        """When each datum is taken, and after single events their total."""
        return Calendar.of(self.live, len(self) + self.unbinned)

    @abc.abstractmethod
    def histogram(self) -> Histogram:
        """The data in their own bins, or else in the window as one bin."""

    def observed(self) -> tuple[PerDatum, PerDatum | None]:
        """The events in each datum, and their Gaussian errors if they are not counts."""
        return self.histogram()[1:]

    def log_factorials(self) -> Scalar:
        """Σ ln n! over the counts, which makes their likelihood a probability."""
        events, errors = self.observed()
        return log_factorial(events).sum() if errors is None else 0.0

    def labels(self, digits: int = 6) -> list[str]:
        """Where each datum lies, such as "8.2 keV" or "2 to 2.5 keVee"."""
        ends = itertools.pairwise(self.edges)
        return [f"{low:.{digits}g} to {high:.{digits}g} {self.unit}" for low, high in ends]

    def describe(self, index: int) -> str:
        """One datum, as a message names it."""
        return f"the events from {self.labels()[index]}"

    def rebinned(self, edges: Float[np.ndarray, " bins+1"]) -> Histogram:
        """The events between `edges`. Bins can be merged, but not split."""
        own, merge = self.histogram(), self._merging(edges)
        errors = None if own.errors is None else np.sqrt(merge @ own.errors**2)
        return Histogram(edges, merge @ own.events, errors)

    def background_in(self, edges: Edges | None = None) -> PerBin:
        """The nominal background events between `edges`, or in the bins of `histogram`."""
        return self.backgrounds_in(edges).sum(axis=0)

    def backgrounds_in(self, edges: Edges | None = None) -> Float[Values, "parts bins"]:
        """`background_in` for each part."""
        if edges is None:
            totals = [x.scale * x.total for x in self._model().components]
            return namespace(totals).asarray(totals, float)[:, None]
        return self._each(lambda part: self._between(part, edges), edges)

    def folded_totals(self) -> Background:
        """The background, in which each part that is given by its recoils has their total."""
        sources = [x for x in self._model().components if x.source is not None]
        unscaled = Background.of([altered(x, scale=1.0) for x in sources])
        found = dataclasses.replace(self, background=unscaled).backgrounds_in(self.edges)
        totals = iter(found.sum(axis=1))
        return self._model().each(
            lambda x: x if x.source is None else altered(x, total=next(totals))
        )

    def known_background(self, edges: Edges | None = None) -> PerBin:
        """`background_in`, for subtracting it: refused unless its normalisation is exact."""
        if self.background and any(x.neutrinos and x.profiled for x in self.background.components):
            raise InputError(
                f"the fluxes of neutrinos in {self.name} have errors, and so cannot be subtracted;"
                ' fit them (for a limit, method="likelihood-ratio"), or subtract none'
            )
        if self.background is None or self.background.profiled:
            raise InputError(
                f"{self.name} has no exactly known background to subtract; give it a [background]"
                ' with no uncertainty, or subtract none (for a limit, method="poisson")'
            )
        return self.background_in(edges)

    def background_at_data(self) -> PerDatum:
        """The nominal background in each datum: a density at an event, and otherwise events."""
        return self.backgrounds_at_data().sum(axis=0)

    def backgrounds_at_data(self) -> Float[Values, "parts data"]:
        """`background_at_data` for each part."""
        return self.backgrounds_in()

    def for_likelihood(self) -> "Data":
        """The data as far as they say anything about the signal."""
        return self

    @abc.abstractmethod
    def drawn(self, edges: Edges, mean: PerBin, rng: np.random.Generator) -> dict[str, Any]:
        """The detector's fields for random data of this kind, with a `mean` in each bin."""

    def _model(self) -> Background:
        if self.background is None:
            raise InputError(
                f"{self.name} has no background model; give it a [background] (total = 0 for none)"
            )
        return self.background

    def _each(
        self, given: Callable[[Background], Values], edges: Edges, points: Values | None = None
    ) -> Float[Values, "parts rows"]:
        """Each part with its scale: as it is `given`, or else its recoils, all folded at once."""
        parts = self._model().components
        recoils = [x.source for x in parts if x.source is not None]
        seen = iter(self.fold(recoils, edges, points) if recoils and self.fold else ())
        rows = [x.scale * (given(x) if x.source is None else next(seen)) for x in parts]
        return namespace(rows).stack(rows)

    def _between(self, part: Background, edges: Edges) -> PerBin:
        if part.spectrum is None:
            raise InputError(
                f"the background of {self.name} is not known bin by bin; give its spectrum or"
                " per_bin"
            )
        return part.spectrum.integral(edges)

    def _merging(self, edges: Edges) -> Float[np.ndarray, "bins own"]:
        """The matrix that sums the data's own bins into those between `edges`."""
        own, edges = np.asarray(self.edges), np.asarray(edges)
        if not (known := np.isclose(edges[:, None], own, rtol=1e-9, atol=0).any(axis=1)).all():
            raise InputError(
                f"{edges[~known][0]:g} {self.unit} is not a bin edge of {self.name}, whose"
                " bins can be merged but not split; choose among its edges"
            )
        middle = (own[:-1] + own[1:]) / 2
        return ((edges[:-1, None] < middle) & (middle < edges[1:, None])).astype(float)


@dataclasses.dataclass(frozen=True, eq=False)
class Count(Data):
    """A number of events in the window, without their energies."""

    count: Scalar

    def histogram(self) -> Histogram:
        return Histogram(self.edges, namespace(self.count).reshape(self.count, 1), None)

    def drawn(self, edges: Edges, mean: PerBin, rng: np.random.Generator) -> dict[str, Any]:
        return {"count": np.float64(rng.poisson(mean)[0])}


@dataclasses.dataclass(frozen=True, eq=False)
class Events(Data):
    """A list of events. An entry may stand for several, where many have been compressed."""

    unbinned: ClassVar[bool] = True

    values: Float[Values, " events"]
    weights: Float[np.ndarray, " events"]
    dates: Dates | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_dated(self) -> bool:
        return any(self.dates) if self.dates else not len(self) and self.live is not None

    def calendar(self) -> Calendar | None:
        if not (self.dates and self.is_dated):
            return super().calendar()
        found = super().calendar() or Calendar.even(len(self) + 1)
        return found._replace(dates=np.append(self.dates.days, np.nan))

    @property
    def energies(self) -> Float[Values, " events"]:
        return self.values

    @property
    def multiplicity(self) -> Float[Values, " events"]:
        return self.weights

    def histogram(self) -> Histogram:
        return Histogram(self.edges, self.weights.sum(keepdims=True), None)

    def observed(self) -> tuple[PerDatum, None]:
        return self.weights, None

    def log_factorials(self) -> Scalar:
        return 0.0  # the extended likelihood (eq. 3.1) has none

    def labels(self, digits: int = 6) -> list[str]:
        return [f"{x:.{digits}g} {self.unit}" for x in self.values]

    def describe(self, index: int) -> str:
        return f"the event at {self.labels()[index]}"

    def rebinned(self, edges: Float[np.ndarray, " bins+1"]) -> Histogram:
        return Histogram(edges, np.histogram(self.values, edges, weights=self.weights)[0], None)

    def backgrounds_at_data(self) -> Float[Values, "parts events"]:
        return self._each(self._densities, self.edges, self.values)

    def _densities(self, part: Background) -> PerDatum:
        if part.at_events is not None:
            return part.at_events
        if part.spectrum is not None:
            return part.spectrum(self.values)
        if len(self):
            raise InputError(
                f"the background of {self.name} has no density at its events; give at_events or a"
                " spectrum under [background], or a background column beside the events"
            )
        return np.zeros(0)

    def for_likelihood(self) -> Data:
        # An arbitrary background could pile up on every event, so their energies say nothing.
        if self.background is None and len(self):
            return Count(self.name, self.unit, None, self.edges, self.weights.sum(), live=self.live)
        return self

    def drawn(self, edges: Edges, mean: PerBin, rng: np.random.Generator) -> dict[str, Any]:
        counts = rng.poisson(mean)
        events = np.sort(rng.uniform(np.repeat(edges[:-1], counts), np.repeat(edges[1:], counts)))
        background = self._model().each(lambda x: altered(x, at_events=None))
        return {"events": events, "dates": None, "background": background}


@dataclasses.dataclass(frozen=True, eq=False)
class Binned(Data):
    """Counts or rates in bins."""

    bins: Bins
    exposure: Scalar

    @property
    def landmarks(self) -> Float[Values, " marks"]:
        return self.edges

    @property
    def events_per_value(self) -> PerBin | float:
        if self.bins.kind == "poisson":
            return 1.0
        return self.exposure * (self.edges[1:] - self.edges[:-1])

    @property
    def modulated(self) -> bool:
        return self.bins.kind == "modulation"

    @property
    def is_counted(self) -> bool:
        return self.bins.errors is None

    def for_likelihood(self) -> Data:
        # An unknown background is taken to be steady, so that it has no amplitude.
        if self.modulated and self.background is None:
            return dataclasses.replace(
                self, background=Background(0.0, per_bin=np.zeros(len(self)))
            )
        return self

    def histogram(self) -> Histogram:
        size, errors = self.events_per_value, self.bins.errors
        return Histogram(
            self.edges, self.bins.values * size, None if errors is None else errors * size
        )

    def backgrounds_in(self, edges: Edges | None = None) -> Float[Values, "parts bins"]:
        parts = self._model().components
        if edges is not None and all(x.per_bin is None for x in parts):
            return super().backgrounds_in(edges)
        if edges is not None and len(parts) > 1:  # some can be split, and others only merged
            alone = (dataclasses.replace(self, background=x).backgrounds_in(edges) for x in parts)
            return namespace(parts, edges).concatenate(list(alone))
        rows = self._each(self._in_bins, self.edges)
        shares = [x.per_bin if x.source and x.per_bin is not None else 1.0 for x in parts]
        rows = namespace(rows, shares).stack([x * y for x, y in zip(rows, shares, strict=True)])
        return rows if edges is None else rows @ self._merging(edges).T

    def _in_bins(self, part: Background) -> PerBin:
        if part.per_bin is None:
            return self._between(part, self.edges)
        return part.per_bin * self.events_per_value

    def drawn(self, edges: Edges, mean: PerBin, rng: np.random.Generator) -> dict[str, Any]:
        if (errors := self.histogram().errors) is None:
            return {"bins": altered(self.bins, values=rng.poisson(mean).astype(float))}
        values = rng.normal(mean, errors) / self.events_per_value
        return {"bins": altered(self.bins, values=values)}


@dataclasses.dataclass(frozen=True, eq=False)
class Seasonal(Binned):
    """Empty bins, once for each of some `seasons`: what toys with dates are drawn in."""

    seasons: int

    def __len__(self) -> int:
        return len(self._shares) * super().__len__()

    def calendar(self) -> Calendar:
        season, place = np.divmod(np.arange(len(self)), len(self.edges) - 1)
        return Calendar((self.live or WHOLE_YEAR).cells[0], self._shares, season, copied=place)

    def observed(self) -> tuple[PerDatum, None]:
        return np.zeros(len(self)), None

    def backgrounds_at_data(self) -> Float[Values, "parts data"]:
        return np.kron(self._shares.sum(axis=1)[None], self.backgrounds_in())

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        return (self.live or WHOLE_YEAR).seasons(self.seasons)


def checked_edges(name: str, values: ValuesLike) -> Edges:
    """`values` as the edges of one or more intervals."""
    edges = checks.axis(name, values)
    if len(edges) < 2 or (not is_traced(edges) and np.any(np.diff(edges) <= 0)):
        raise InputError(f"{name} must be two or more numbers in rising order")
    return edges


def require_whole(name: str, values: Values | Scalar) -> None:
    """Refuse `values` that cannot be counts."""
    if not is_traced(values) and np.any(values != np.round(values)):
        raise InputError(
            f"{name} must be whole numbers of events; if they are the expected ones of a forecast,"
            " say so by asimov = true"
        )
