"""A detector: its target, how it measures, and what it saw.

Recoil energies are in keV. The observable, in which the window, events and bins are given, has
the detector's own unit: keV, keVee or photoelectrons.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import to_host
from ehijax.core.pytree import Pytree, altered, is_traced, static
from ehijax.detectors.background import Background
from ehijax.detectors.calendar import Dates, Live
from ehijax.detectors.curve import HIGHEST_ENERGY, Curve, checked_curve, require_length
from ehijax.detectors.data import (
    Bins,
    Count,
    Data,
    Events,
    checked_edges,
    require_whole,
)
from ehijax.detectors.energy_scale import EnergyScale
from ehijax.detectors.kernels.folding import folded
from ehijax.detectors.neutrinos import require_nuclear, with_sources
from ehijax.detectors.recoils import region_of_interest
from ehijax.detectors.resolution import Resolution
from ehijax.detectors.shapes import Shape, Template
from ehijax.detectors.variation import (
    Itself,
    carried_over,
    dates_carried_over,
    notes_for_other_events,
    require_expectation_holds,
    require_templates_hold,
    selected,
)
from ehijax.errors import InputError, unknown
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.nuclei.trust import with_trust

LIMIT_METHODS = (
    "maximum-gap",
    "optimum-interval",
    "poisson",
    "cls",
    "likelihood-ratio",
    "two-sided",
)

SIGNALS = "nuclear", "electronic"

_UNKNOWN_SPAN = 1024
_MATRIX_ALONE = (
    "a response matrix is for one element, and has its energy scale and quenching in it; vary it by"
    " [shapes]"
)


class Element(Pytree):
    """One element of the target, and how the detector responds to its recoils.

    Attributes:
        mean: mean observable against recoil energy; strictly increasing, continued past its ends.
        true_efficiency: against recoil energy.
        observed_efficiency: against the observable.
        refill: for some shells, how much of their binding [keV] is seen when they are ionised.

    >>> ehi.load_detector("cdms-ii-si").elements[0].nuclei.names
    ('Si-28', 'Si-29', 'Si-30')
    """

    name: str = static()
    nuclei: Nuclei
    mean: Curve
    true_efficiency: Curve
    observed_efficiency: Curve
    refill: tuple[tuple[str, float], ...] = static(default=())

    def __post_init__(self) -> None:
        self._set(mean=checked_curve(f"the mean of {self.name}", self.mean))
        if not is_traced(self.mean) and np.any(np.diff([self.mean.x, self.mean.y]) <= 0):
            raise InputError(f"the mean of {self.name} must rise strictly; correct its points")
        for key in ("true_efficiency", "observed_efficiency"):
            curve = checked_curve(f"the {key} of {self.name}", getattr(self, key))
            if not is_traced(curve) and curve.y.max() > 1:
                raise InputError(f"the {key} of {self.name} is above 1; give it as a fraction")
            self._set(**{key: curve})


class Detector(Pytree):
    """An experiment, as `load_detector` returns it. `dataclasses.replace` makes a variation.

    It holds one kind of data: `events`, a `count` without energies, or `bins`.

    A narrower window selects the events or the whole bins within it.
    In a variation the background's total follows a new window, and its densities follow new
    events, wherever its spectrum tells how. What cannot be known must be given with the change.

    Attributes:
        exposure: [kg day], before efficiencies.
        window: lowest and highest observable that is analysed.
        background: None if there is no model of it, which is not the same as zero.
        cross_edges: the default bins of `crosses`.
        limit_method: the default method of its upper limits.
        dataset: shared by all selections from one exposure, which may not be combined.
        span: at least the standard deviations across the window. It is derived, unless the window
            or the resolution is traced. Then it sizes the quadrature, and results are NaN if it
            is far too small.
        notes: what every result from this detector must say, such as that events were dropped.
        energy_scale: its systematic error, if one is stated. See `with_energy_scale`.
        needs_shell_model: whether the default nuclear model is a shell model here for all
            couplings, and not only where the simple form factor is found to be off.
        shapes, templates: parameters such as the light yield, and what they move. Analyses profile
            them out; see `at_shapes`.
        signal: which recoils it sees, "nuclear" or "electronic". For the second, the true energy
            is all that the electrons take.
        notes_if_alone: `notes` that hold only if it is not fitted together with others.
        power_constraint: a limit by the likelihood ratio is raised to the one that this share of
            experiments without a signal would go below.
        keeps_helm: whether Helm's form factor stays the default here, as in a paper to be repeated.
        live: the spans of even live time, as pairs of dates; by default a whole year.
        dates: one for each event, in UTC, or None where it is not known.
        asimov: whether its data are the expected ones, so that counts need not be whole.

    >>> import dataclasses
    >>> detector = ehi.load_detector("cdms-ii-si")
    >>> print(f"{dataclasses.replace(detector, window=[7, 20]).background.total:.3f}")
    0.252
    """

    name: str = static()
    elements: tuple[Element, ...]
    exposure: Scalar
    window: Float[Values, " 2"]
    resolution: Resolution
    events: Float[Values, " events"] | None = None
    count: Scalar | None = None
    bins: Bins | None = None
    background: Background | None = None
    cross_edges: Float[Values, " edges"] | None = None
    limit_method: str | None = static(default=None)
    unit: str = static(default="keV")
    dataset: str | None = static(default=None)
    citation: str = static(default="")
    caveats: tuple[str, ...] = static(default=())
    span: int = static(default=0, repr=False)
    notes: tuple[str, ...] = static(default=())
    needs_shell_model: bool = static(default=False)
    energy_scale: EnergyScale | None = static(default=None)
    _original: dataclasses.InitVar[Any] = Itself()
    shapes: tuple[Shape, ...] = static(default=())
    templates: tuple[Template, ...] = ()
    signal: str = static(default="nuclear")
    notes_if_alone: tuple[str, ...] = static(default=())
    power_constraint: float = static(default=0.0)
    keeps_helm: bool = static(default=False)
    live: Live | None = static(default=None)
    dates: Dates | None = static(default=None)
    asimov: bool = static(default=False)

    def __post_init__(self, original: "Detector | None") -> None:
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
        parts: list[tuple[str, Any, type]] = [("elements", each, Element) for each in self.elements]
        parts += [("background", self.background, Background), ("bins", self.bins, Bins)]
        for key, part, kind in parts:
            if part is not None and not isinstance(part, kind):
                raise InputError(
                    f"{key} takes {kind.__name__}(...) from ehijax.detectors.model, not"
                    f" {part!r:.40}; vary the detector's own, or edit its file"
                )
        self._set_texts()
        if not isinstance(self.resolution, Resolution):
            raise InputError(
                "resolution must be Gaussian(...), Photoelectrons(...) or Perfect() from"
                f" ehijax.detectors.resolution, not {self.resolution!r:.40}"
            )
        if sum(data is not None for data in (self.events, self.count, self.bins)) != 1:
            raise InputError("give exactly one of events, count and bins (events = [] for none)")
        if self.signal not in SIGNALS:
            raise unknown("signal", str(self.signal), SIGNALS)
        if self.limit_method not in (None, *LIMIT_METHODS):
            raise unknown("limit method", str(self.limit_method), LIMIT_METHODS)
        if self.keeps_helm and self.needs_shell_model:
            raise InputError("keeps_helm and needs_shell_model contradict each other; remove one")
        if not 0 <= self.power_constraint <= 0.5:
            raise InputError("power_constraint is a share of up to 0.5; 0.16 is the usual one")
        if self.power_constraint and (self.bins is None or self.bins.kind == "curves"):
            raise InputError("power_constraint needs counts or rates in bins; remove it")
        if self.energy_scale is not None:
            if not isinstance(self.energy_scale, EnergyScale):
                raise InputError("set the energy scale's error by with_energy_scale(0.05)")
            self._set(energy_scale=self.energy_scale.checked())
        quenched = [x.element for x in self.shapes if x.element]
        if self.resolution.is_matrix and (len(self.elements) > 1 or self.energy_scale or quenched):
            raise InputError(_MATRIX_ALONE)
        if len(set(quenched)) < len(quenched):
            raise InputError("two shapes move the quenching of one element; keep one")
        self._set(shapes=tuple(x.checked() for x in self.shapes))
        for name in {x.element for x in self.shapes} - {None, *(x.name for x in self.elements)}:
            raise unknown("element of the target", str(name), [x.name for x in self.elements])
        if original is not None:
            require_templates_hold(original, self)
            require_expectation_holds(original, self)
            self._set(**selected(original, self))
        if self.events is not None:
            self._set(events=checks.numbers("event energies", self.events).reshape(-1))
            if len(self.events) > checks.MAX_EVENTS:
                raise InputError(
                    f"{len(self.events):,} events are more than the limit of"
                    f" {checks.MAX_EVENTS:,}; give them as bins"
                )
            self.require_in_window("the event", self.events)
        self._check_times(original)
        if self.count is not None:
            self._set(count=checks.scalar("count", self.count))
        if self.bins is not None:
            self.require_in_window("the bin edge", self.bins.edges)
        self._check_counts()
        if self.cross_edges is not None:
            self._set(cross_edges=checked_edges("the crosses' edges", self.cross_edges))
            self.require_in_window("the crosses' edge", self.cross_edges)
        if original is not None:
            background, notes = carried_over(original, self)
            self._set(background=background, notes=notes)
        for part in self.background.components if self.background else ():
            events = 0 if self.events is None else len(self.events)
            bins = 0 if self.bins is None else len(self.bins.values)
            require_length("background at_events", part.at_events, events, "events")
            require_length("background per_bin", part.per_bin, bins, "bins")
        self._set(resolution=self.resolution.fitted_to(self.window))
        if is_traced(self.window, self.resolution):
            self._set(span=self.span or _UNKNOWN_SPAN)
        else:
            self._set(span=to_host(self.resolution).span(self.window))
        if not is_traced(self.window, self.resolution, self.elements):
            self._set(elements=tuple(map(self._with_trust, self.elements)))
        if self.background and any(x.neutrinos for x in self.background.components):
            require_nuclear(self)
        self._set(background=_refolded(self).background)

    def _check_counts(self) -> None:
        if self.asimov:
            if self.events is not None:
                raise InputError("asimov is for expected counts in bins, not for events; remove it")
        elif self.count is not None:
            require_whole("count", self.count)
        elif self.bins is not None and self.bins.kind == "poisson":
            require_whole("bin counts", self.bins.values)

    def _set_texts(self) -> None:
        for key in ("notes", "caveats", "notes_if_alone"):
            texts = getattr(self, key)
            self._set(**{key: (texts,) if isinstance(texts, str) else tuple(texts)})

    def _check_times(self, original: "Detector | None") -> None:
        dates = self.dates if original is None else dates_carried_over(original, self)
        self._set(dates=None if dates is None else Dates.of(dates))
        self._set(live=None if self.live is None else Live.of(self.live))
        if self.live and self.is_modulation:
            raise InputError("amplitudes are those of whole years; remove live")
        if self.dates is None:
            return
        if self.events is None:
            raise InputError("dates are those of events; list the events, or remove dates")
        if len(self.dates) != len(self.events):
            raise InputError(
                f"there are {len(self.dates)} dates for {len(self.events)} events; give one for"
                ' each, or "" where it is not known'
            )
        if self.live:
            self.live.require_within(self.dates)

    def _with_trust(self, element: Element) -> Element:
        """`element`, whose nuclei know where the simple form factors serve in this detector."""
        own, window, resolution = to_host((element, self.window, self.resolution))
        curves = own.mean, own.true_efficiency, own.observed_efficiency
        # Round an ionised electron the nucleus hardly recoils.
        recoils = (0.0, 0.0)
        if self.signal == "nuclear":
            recoils = region_of_interest(*curves, window, resolution)
        nuclei = with_trust(
            own.nuclei, None if self.needs_shell_model else recoils, self.keeps_helm
        )
        return altered(element, nuclei=nuclei)

    @property
    def data(self) -> Data:
        """The events, the count or the bins, through the interface that all three share."""
        fields = self.background, self.window, self.events, self.count, self.bins, self.exposure
        background, window, events, count, bins, exposure = to_host(fields)
        common = self.name, self.unit, background
        options: dict[str, Any] = {"live": self.live, "fold": functools.partial(folded, self)}
        if bins is not None:
            return bins.data(*common, bins.edges, bins, exposure, **options)
        if events is not None:
            return Events(*common, window, events, np.ones(len(events)), self.dates, **options)
        return Count(*common, window, count, **options)  # type: ignore[arg-type]

    @property
    def nuclei(self) -> tuple[Nuclei, ...]:
        """Those of its target, in the groups that an interaction is given."""
        return tuple(element.nuclei for element in self.elements)

    @property
    def is_modulation(self) -> bool:
        """Whether the data are modulation amplitudes, which measure η̃¹ rather than η̃."""
        return self.bins is not None and self.bins.kind == "modulation"

    def with_events(self, events: Float[ValuesLike, " events"], dates: Any = None) -> "Detector":
        """This detector with other events and any `dates`. All that held for the old ones goes."""
        if self.resolution.is_matrix or self.templates:
            raise InputError(f"the tables of {self.name} hold for its own data; edit its file")
        background = self.background and self.background.each(
            lambda x: dataclasses.replace(x, at_events=None, per_bin=None)
        )
        method = self.limit_method if self.events is not None else None
        data: dict[str, Any] = {"events": events, "count": None, "bins": None}
        data |= {
            "power_constraint": 0.0,
            "asimov": False,
            "dates": None if dates is None else tuple(Dates.of(dates)),
        }
        data["notes"] = notes_for_other_events(self)
        return dataclasses.replace(self, **data, background=background, limit_method=method)

    def total_rate(
        self,
        edges: Float[ValuesLike, " bins+1"],
        rates: Float[ValuesLike, " bins"],
        errors: Float[ValuesLike, " bins"],
    ) -> "Detector":
        """A second detector like this one, whose data are the total `rates` that it has measured.

        They are per kg, day and unit of the observable, and have no background model. So in a
        likelihood beside this detector's amplitudes they bound the unmodulated signal from above.

        >>> ehi.load_detector("dama-libra-2021").total_rate([2, 6], 1.0, 0.01).name
        'DAMA/LIBRA 2021 total rate'
        """
        bins = Bins("gaussian", edges, rates, errors)  # type: ignore[arg-type]
        self.require_in_window("the edge", bins.edges)
        unused = dict.fromkeys(("events", "count", "background", "cross_edges", "limit_method"))
        # An amplitude and the yearly mean are independent, though they come from one exposure.
        dataset = self.dataset and f"{self.dataset} total rate"
        own = self.energy_scale
        scale = own and own._replace(shared=own.shared or self.name)
        shapes = tuple(x._replace(shared=self.shape_name(x)) for x in self.shapes if x.element)
        fields = {"energy_scale": scale, "shapes": shapes, "templates": (), **unused}
        return altered(self, name=f"{self.name} total rate", bins=bins, dataset=dataset, **fields)

    def with_energy_scale(self, uncertainty: float | None = None, **settings: Any) -> "Detector":
        """This detector with its energy scale as a nuisance parameter, which analyses profile out.

        Args:
            uncertainty: relative, such as 0.05. By default it is the one that the detector states,
                and 0 switches the scale off.
            settings: `shared`, a name that detectors with one scale have in common; the grid's
                `reach` in standard deviations (3), and its number of `points` (25).

        >>> print(ehi.load_detector("lz-2026").with_energy_scale().energy_scale.uncertainty)
        0.0927
        """
        known = "shared", "reach", "points"
        for name in settings.keys() - known:
            raise unknown("setting of the energy scale", name, known)
        stated = self.energy_scale
        if uncertainty is None:
            if stated is None:
                raise InputError(
                    f"{self.name} states no error on its energy scale; give one, such as 0.05"
                )
            uncertainty = stated.uncertainty
        if is_traced(uncertainty):
            raise InputError("the energy scale's uncertainty cannot be traced; use rescaled")
        if not checks.scalar("the energy scale's uncertainty", uncertainty):
            if settings:
                name = next(iter(settings))
                raise InputError(
                    f"an uncertainty of 0 switches the energy scale off; remove {name}"
                )
            return altered(self, energy_scale=stated and stated._replace(profile=False))
        if self.resolution.is_matrix:
            raise InputError(f"{self.name}: {_MATRIX_ALONE}")
        scale = (stated or EnergyScale(uncertainty))._replace(uncertainty=uncertainty, profile=True)
        return altered(self, energy_scale=scale._replace(**settings).checked())

    def rescaled(self, scale: Scalar) -> "Detector":
        """This detector at a fixed energy `scale`: it sees a recoil as it did one of `scale` × E.

        >>> silicon = ehi.load_detector("cdms-ii-si").rescaled(1.1)
        >>> print(f"{silicon.elements[0].mean.line(10.0)[0]:.1f}")
        11.0
        """
        scale = checks.scalar("the energy scale", scale, "positive")
        if self.resolution.is_matrix:
            raise InputError(f"{self.name}: {_MATRIX_ALONE}")

        def moved(curve: Curve) -> Curve:
            return Curve(curve.x / scale, curve.y)

        elements = tuple(
            altered(x, mean=moved(x.mean), true_efficiency=moved(x.true_efficiency))
            for x in self.elements
        )
        return _refolded(altered(self, elements=elements, energy_scale=None))

    def with_neutrinos(self, sources: bool | str | Sequence[str] = True) -> "Detector":
        """This detector with neutrinos among its backgrounds: all ten `sources`, some, or none.

        Each has the error of its flux, which all detectors share.

        >>> silicon = ehi.load_detector("cdms-ii-si").with_neutrinos(["8B", "hep"])
        >>> [part.name for part in silicon.background.parts]
        ['other', '8B', 'hep']
        """
        return dataclasses.replace(altered(self, **with_sources(self, sources)))

    def with_quenching_error(
        self, element: str, uncertainty: float, *, shared: str | None = None
    ) -> "Detector":
        """This detector with an `element`'s quenching as a shape, of this relative `uncertainty`.

        Detectors that give the same name in `shared` have one factor on their quenching.

        >>> ehi.load_detector("dama-libra-2kev").with_quenching_error("Na", 0.15).shapes[0].name
        'Na'
        """
        others = (x for x in self.shapes if x.element != element)
        shape = Shape(element, element=element, uncertainty=float(uncertainty), shared=shared)
        return dataclasses.replace(self, shapes=(*others, shape))

    def at_shapes(self, **values: Scalar) -> "Detector":
        """This detector with its `shapes` fixed: at these `values`, and the others at 0.

        That is faster, but its results are then too strong, and say so.

        >>> sodium = ehi.load_detector("dama-libra-2kev").with_quenching_error("Na", 0.1)
        >>> print(f"{sodium.at_shapes(Na=1.0).elements[0].mean.line(10.0)[0]:.1f}")
        3.3
        """
        known = {x.name: x.values for x in self.shapes}
        for name, value in values.items():
            if name not in known:
                raise unknown(f"shape of {self.name}", name, known)
            low, *_, high = known[name]
            if not is_traced(value) and not low <= checks.scalar(name, value, "any") <= high:
                raise InputError(f"the shape {name} is known from {low:g} to {high:g}; stay within")
        notes = self.notes + fixed_shapes(self.name, known)
        return altered(_refolded(shaped(self, values)), notes=notes)

    def shape_name(self, shape: Shape) -> str:
        """What one of its `shapes` is called among all detectors."""
        return shape.shared or f"{self.name} {shape.name}{' quenching' * bool(shape.element)}"

    def require_in_window(self, what: str, values: Float[Values, " values"]) -> None:
        """Refuse `values` of the observable that lie outside the window."""
        if is_traced(values, self.window):
            return
        low, high = self.window
        if len(outside := values[(values < low) | (values > high)]):
            raise InputError(
                f"{what} at {outside[0]:g} {self.unit} is outside the window from {low:g} to"
                f" {high:g}; remove it or widen the window"
            )


def shaped(detector: Detector, values: Mapping[str, Scalar]) -> Detector:
    """`detector` without its shapes, which take these `values` or else 0."""
    values = {x.name: values.get(x.name, 0.0) for x in detector.shapes}
    moved = {x.background: x.at(detector.shapes, values) for x in detector.templates}
    factors = {x.element: 1 + (x.uncertainty or 0.0) * values[x.name] for x in detector.shapes}

    def filled(part: Background) -> Background:
        if (per_bin := moved.get(part.name)) is None:
            return part
        return altered(
            part, per_bin=per_bin, total=(per_bin * detector.data.events_per_value).sum()
        )

    elements = tuple(
        altered(x, mean=Curve(x.mean.x, x.mean.y * factors.get(x.name, 1.0)))
        for x in detector.elements
    )
    fields = {"background": detector.background and detector.background.each(filled)}
    if None in moved:
        fields["resolution"] = altered(detector.resolution, chances=moved[None])  # type: ignore[assignment]
    fixed = altered(detector, elements=elements, shapes=(), templates=(), **fields)
    return _refolded(fixed) if detector.bins is None else fixed  # a fit to bins needs no totals


def _refolded(detector: Detector) -> Detector:
    """`detector`, with the totals that it now sees of any backgrounds given by their recoils."""
    parts = detector.background.components if detector.background else ()
    if len(detector.elements) > 1 and any(x.recoils for x in parts):
        raise InputError("recoils need a target of one element; give the spectrum that is observed")
    if all(x.source is None for x in parts):
        return detector
    return altered(detector, background=detector.data.folded_totals())


def fixed_shapes(detector: str, names: Iterable[str]) -> tuple[str, ...]:
    """The note on a `detector` whose shapes of these `names` are not profiled, if there are any."""
    note = f"{detector}: {' and '.join(names)} held fixed, so near threshold limits are too strong."
    return (note,) if list(names) else ()


def with_free_scale(detectors: Sequence[Detector]) -> list[Detector]:
    """Those of the `detectors` whose energy scale, or any of whose shapes, is to be profiled."""
    return [d for d in detectors if any(x and x.profile for x in (d.energy_scale, *d.shapes))]


def require_fixed_scale(detectors: Sequence[Detector], what: str, other: str = "") -> None:
    """Refuse the `detectors` that are `with_free_scale`, naming any `other` remedy."""
    for detector in with_free_scale(detectors):
        if any(x.profile for x in detector.shapes):
            raise InputError(
                f"{what} cannot profile the shapes of {detector.name}; fix them by at_shapes() or"
                " --nominal-shapes"
            )
        raise InputError(
            f"{what} cannot profile the energy scale of {detector.name}; {other}switch that off,"
            " by profile = false under [energy_scale], with_energy_scale(0) or --energy-scale 0"
        )
