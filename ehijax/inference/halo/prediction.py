"""The signal that another detector must expect, whatever the halo.

It is linear in the halo function, as η̃(v*) is. So its range is found as a band's edges are
(arXiv:1507.03902, eq. 4.12).
"""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace
from ehijax.core.notes import General
from ehijax.core.pytree import static
from ehijax.detectors.data import checked_edges
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError
from ehijax.inference.energy_scale import ScaleProfile, scale_profile
from ehijax.inference.halo.lines import line_names, line_notes, require_known
from ehijax.inference.varied import Answer, Point, Varied
from ehijax.likelihood.model import Likelihood, remade, require_likelihood, seen_by, wimp_of
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import declared, labelled, on_grid
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.levels import checked_levels
from ehijax.profile.nominal import is_unable
from ehijax.profile.nulls import against_of
from ehijax.profile.options import profile_of, toys_for, with_toys
from ehijax.profile.quantities import CAUSES, LINES, Signal
from ehijax.profile.refusals import require_combinable
from ehijax.profile.target import signal_in
from ehijax.response.basis import USE_SHELLS
from ehijax.results.certified import Certified, warn_unless_certified
from ehijax.results.charts import Axis, Chart, Curve, Markers, Rule, across_bins, level_ranges
from ehijax.results.describe import (
    describe_inputs,
    halo_name,
    level_headers,
    level_names,
    level_note,
)
from ehijax.results.fields import column, derived, errors, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.limited import limit_fields, limit_notes, limits_in_title
from ehijax.results.summary import Summary
from ehijax.runtime.runs import Monitor

_MAX_BINS, _MAX_VALUES = 1000, 1000
#: A figure of annihilations is framed round the limit, or round this where there is none [1/s].
_WEAKEST_TELESCOPE = 1e25
#: What each of the `CAUSES` means for an upper edge.
_MEANINGS = {
    "unseen": "is inf{where}: {other} sees speeds that the data do not. Only a null experiment"
    " that sees them can close it",
    "unseen tail": "is inf{where}, but only through speeds that {other} sees in the far tail of"
    " its resolution{remedy}",
    "unmodulated": "is inf{where}: the amplitudes do not bound the unmodulated signal",
    "tail": "is this high{where} only through speeds that the data see in the far tail of their"
    " resolution{remedy}",
    "v_min": "comes from the slowest WIMPs allowed{where}, and depends on v_min",
    "v_max": "comes from the fastest WIMPs allowed{where}, and depends on v_max",
    "v_escape": "comes from the fastest shell{where}, and depends on v_escape",
}

#: An entry is the whole window, one bin, or one value of a parameter.
Edge = Float[Values, "levels entries"]


class Prediction(Certified, kind="prediction"):
    """The range of signal events in a detector, over all halos within ΔL of the best fit.

    Attributes:
        detector: the one whose events are predicted. If it holds modulation amplitudes, the ranges
            are of those instead: per kg, day and unit of its observable, and of either sign. For
            a telescope they are of the annihilations in the Sun in a second.
        delta_l, cl: each level's ΔL and its confidence level, as χ² with one degree of freedom
            relates them. That level holds only if the prediction `covers`.
        accuracy: with a row for each level. Where a limit stops an edge before ΔL does, the gap and
            the table's error are shares of that edge.
        edges: of the bins, if there are any.
        name, values: the parameter that is varied, if one is.
        against, limit_cl, method: the null experiments, if only the halos that they allow count.
        least_delta_l: then, the ΔL of the best of those halos, as in the verdict of `compare`.
        energy_scale: its profile, if it is a nuisance parameter; of many WIMPs, the most cut off.
        toys, seed: of the calibration; 0 toys without one.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> found = ehi.predict_events(lik, ehi.load_detector("supercdms-2014"))
    >>> found.upper.tolist(), found.boundary.tolist()
    ([inf, inf], ['unseen', 'unseen'])
    """

    likelihood: Likelihood
    detector: Detector
    delta_l: Float[Values, " levels"]
    cl: Float[Values, " levels"]
    name: str | None = static()
    values: Float[Values, " entries"] | None = column(names="name")
    edges: Float[Values, " edges"] | None
    _least: Edge = column(key="lower", infinite=True)
    _most: Edge = column(key="upper", infinite=True)
    _cause: Int[Values, "levels entries"] = column(words=("data", *CAUSES[1:]))
    accuracy: Accuracy = errors("levels entries", columns=True, edges=True)
    against: tuple[Detector, ...] | None
    limit_cl: Scalar | None
    method: str | None = static()
    least_delta_l: Float[Values, " entries"] | None = column()
    energy_scale: ScaleProfile | None = None
    toys: int = stored(default=0, static=True, implied=True)
    seed: int = stored(default=0, static=True, implied=True)
    _least_spread: Edge | None = column(key="lower_error", default=None, implied=True)
    _most_spread: Edge | None = column(key="upper_error", default=None, implied=True)
    _lower_line: Int[Values, "levels entries"] | None = column(
        words=("data", *LINES[1:]), default=None, implied=True
    )
    _unable: Bool[Values, " entries"] | None = column(default=None, implied=True)

    @property
    def covers(self) -> bool:
        """Whether `cl` is a confidence level, which only toys make it."""
        return bool(self.toys)

    @property
    def lower(self) -> Float[Values, "levels *entries"]:
        """The fewest events, with an axis for any bins or parameter.

        It is NaN if no halo is allowed, or if none of a family can give any of the events.
        """
        return self._shaped(self._least)

    @property
    def upper(self) -> Float[Values, "levels *entries"]:
        """The most events: inf where the detector sees speeds that the data do not."""
        return self._shaped(self._most)

    @property
    def lower_error(self) -> Float[Values, "levels *entries"] | None:
        """The standard deviation of `lower` from the finite number of toys; None without any."""
        return None if self._least_spread is None else self._shaped(self._least_spread)

    @property
    def upper_error(self) -> Float[Values, "levels *entries"] | None:
        """The same for `upper`."""
        return None if self._most_spread is None else self._shaped(self._most_spread)

    @property
    def allowed(self) -> Bool[Values, "levels *entries"]:
        """Whether a halo within the level was found that escapes the null experiments."""
        least = 0.0 if self.least_delta_l is None or self.toys else self.least_delta_l[None]
        return self._shaped((least <= self.delta_l[:, None]) & (self._least == self._least))

    @property
    def boundary(self) -> np.ndarray:
        """What each upper edge rests on: "" for the data, or else another of the `CAUSES`."""
        return np.array(CAUSES)[self._shaped(np.asarray(self._cause))]

    @property
    def lower_boundary(self) -> np.ndarray | None:
        """For each lower edge: "threshold" or "cut" if it rests on a line there, or else ""."""
        return None if (names := line_names(self._lower_line)) is None else self._shaped(names)

    @property
    @derived(key="causes")
    def _names_of_causes(self) -> list[str]:
        return list(CAUSES)

    @property
    @derived(column_after="values")
    def _bin_low(self) -> Float[Values, " entries"] | None:
        return None if self.edges is None else self.edges[:-1]

    @property
    @derived(column_after="edges")
    def _bin_high(self) -> Float[Values, " entries"] | None:
        return None if self.edges is None else self.edges[1:]

    def _units(self) -> dict[str, str]:
        edges = "lower", "upper", "lower_error", "upper_error"
        units = dict.fromkeys(edges, self._unit())
        return units | dict.fromkeys(("bin_low", "bin_high"), self.detector.unit)

    def _shaped(self, x: Any) -> Any:
        return x[..., 0] if self.edges is None and self.name is None else x

    def _table(self) -> Summary:
        """A row for each level, or else for each bin or value."""
        names = level_names(self)
        columns: dict[str, Any] = {"level": names, "lower": self.lower, "upper": self.upper}
        if self.toys:
            columns |= {"lower +-": self.lower_error, "upper +-": self.upper_error}
        if self.name is not None or self.edges is not None:
            header = labelled(self.name, self.likelihood.wimp) if self.name else "bin"
            columns = {header: self._entries() if self.values is None else self.values}
            for name, lower, upper in zip(names, self.lower, self.upper, strict=True):
                columns |= {f"{name} lower": lower, f"{name} upper": upper}
        if isinstance(self.detector, Telescope):
            limit = self._allowed_annihilations()
            columns[f"limit of {self.detector.name}"] = (
                limit if self.name else limit.repeat(len(names))
            )
        inputs = describe_inputs(self.likelihood, tuple(self._varied()))
        halo, what = halo_name(self.likelihood), self._what()
        title = f"{what[0].upper()}{what[1:]} in {self._place()} for any {halo} that fits {inputs}"
        return Summary(title + limits_in_title(self), columns, tuple(self._notes()))

    def _place(self) -> str:
        return "the Sun" if isinstance(self.detector, Telescope) else self.detector.name

    def _allowed_annihilations(self) -> Float[np.ndarray, " entries"]:
        assert isinstance(self.detector, Telescope)
        wimps = on_grid(self.likelihood.wimp, self._varied())
        found = np.array([self.detector.limit_at(wimp.mass) for _, wimp in wimps])
        return np.broadcast_to(found, self._least.shape[1:])

    def _what(self) -> str:
        name = "annihilations" if isinstance(self.detector, Telescope) else "amplitude"
        return f"{name} [{self._unit()}]" if self._unit() else "signal events"

    def _unit(self) -> str:
        if isinstance(self.detector, Telescope):
            return "1/s"
        return f"1/(kg day {self.detector.unit})" if self.detector.is_modulation else ""

    def _notes(self) -> Iterator[str]:
        yield level_note(self, "each WIMP's own best fit" if self.name else "the best fit")
        if isinstance(self.detector, Telescope):
            yield General("One scattering is counted, so a rate may exceed that of all hits.")
        elif not self.detector.is_modulation:
            yield General("These are mean numbers, without background.")
        elif np.isneginf(self._least).any():
            yield "-inf is where the data do not bound the shells whose signal peaks in December."
        if self.edges is not None:
            yield "Each bin's edges come from halos of their own, so they do not add up."
        halo, unable = halo_name(self.likelihood), np.asarray(self._unable, bool)
        if unable.any():
            yield f"nan: no {halo} can give any of the events{self._where(unable, bins=False)}."
        empty = np.isnan(self._least) & ~unable
        where = self._where(empty[empty.any(axis=1)][-1], bins=False) if empty.any() else ""
        yield from limit_notes(self, np.where(unable, 0.0, self._least), halo, where)
        yield from line_notes(self._lower_line, self._where)
        cure = "" if self.likelihood.basis.modulates else "; a higher v_min leaves them out"
        for name, text in _MEANINGS.items():
            if (chosen := (np.asarray(self._cause) == CAUSES.index(name)).any(axis=0)).any():
                words = text.format(where=self._where(chosen), other=self._place(), remedy=cure)
                yield f"The upper edge {words}."

    def _entries(self) -> list[str]:
        if self.edges is None:
            return [f"{x:.4g}" for x in np.asarray(self.values)]
        return [f"{a:g} to {b:g} {self.detector.unit}" for a, b in itertools.pairwise(self.edges)]

    def _where(self, chosen: Bool[np.ndarray, " entries"], bins: bool = True) -> str:
        """The `chosen` entries in words, unless they are all."""
        if chosen.all() or not (bins or self.name):
            return ""
        runs = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
        if self.edges is not None:
            spans = (f"{self.edges[a]:g} to {self.edges[b]:g}" for a, b in runs)
            return f" from {' and '.join(spans)} {self.detector.unit}"
        entries = self._entries()
        spans = (" to ".join(dict.fromkeys([entries[a], entries[b - 1]])) for a, b in runs)
        return f" for {self.name} = {', '.join(spans)}"

    def _varied(self) -> Mapping[str, Values]:
        return {} if self.name is None or self.values is None else {self.name: self.values}

    def _charts(self) -> list[Chart]:
        """The ranges against the parameter, or across each bin or the window."""
        wimp, halo = self.likelihood.wimp, halo_name(self.likelihood)
        lower, upper = np.asarray(self._least), np.asarray(self._most)
        if self.name is not None:
            x, axis = np.asarray(self.values), Axis(self.name, declared(self.name, wimp).log)
        elif isinstance(self.detector, Telescope):
            x, axis = np.atleast_1d(wimp.mass), Axis("mass")
        else:
            edges = np.asarray(self.detector.window if self.edges is None else self.edges)
            x, lower, upper = map(np.asarray, across_bins(edges, lower, upper))
            axis = Axis(f"observed [{self.detector.unit}]")
        ranges, title = level_ranges(self, x, lower, upper), f"{self._place()}, any {halo}"
        if self.detector.is_modulation:
            return [Chart(axis, Axis(self._what()), [ranges, Rule("y", 0.0)], title, wimp)]
        mark: Any = Rule("y", 1.0, "one event")
        unit = 1.0
        if isinstance(self.detector, Telescope):
            mark = Curve(x, self._allowed_annihilations(), self.detector.name, "observed")
            unit = min(mark.y.min(), _WEAKEST_TELESCOPE)
        closed = np.append(lower, upper) / unit
        closed = np.append(closed[(closed > 0) & (closed < np.inf)], 1.0)
        # Far below one event a number means nothing, and far above the rest it is as good as open.
        low = max(closed.min(), min(closed[:-1].max(initial=1.0), 1.0) * 1e-3)
        frame = unit * low / 3, unit * min(closed.max(), 1e6 * np.median(closed), 1e10) * 10
        layers: list[Any] = [ranges, mark]
        # A logarithmic axis shows neither of these as a range.
        widest = ranges.upper[-1]
        cause = (
            "can give the events"
            if np.asarray(self._unable, bool).any() and not self.against
            else "is allowed"
        )
        blanks = {f"no {halo} {cause}": np.isnan(widest), "no events": widest == 0}
        for label, blank in blanks.items():
            if blank.any():
                layers.append(Markers(x[blank], np.full(blank.sum(), 1.5 * frame[0]), label))
        return [Chart(axis, Axis(self._what(), log=True, limits=frame), layers, title, wimp)]

    def _axes(self) -> AxisSizes:
        entries = 1 if self.edges is None else len(self.edges) - 1
        along = entries if self.values is None else len(self.values)
        return {"levels": level_headers(self), "entries": along}

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        if not np.isin(fields["_cause"], range(len(CAUSES))).all():
            raise ValueError("cause has an unknown entry")
        require_known(fields.get("_lower_line"))
        if (fields["name"] is None) != (fields["values"] is None):
            raise ValueError("name and values do not go together")
        return super()._restored(**fields)


def predict_events(
    likelihood: Likelihood,
    detector: Detector,
    delta_l: Float[ValuesLike, " levels"] | None = None,
    *,
    edges: Float[ValuesLike, " bins+1"] | None = None,
    per_bin: bool = False,
    axes: Mapping[str, ValuesLike] | None = None,
    against: Detector | Sequence[Detector] | None = None,
    cl: Float[ValuesLike, " levels"] | None = None,
    method: str | None = None,
    calibrate: int | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    limit_cl: Scalar | None = None,
) -> Prediction:
    """The fewest and the most signal events in `detector`, over all halos that fit the data.

    Only the detector's response and exposure are used, and not its own data or background. For a
    detector of modulation amplitudes, and on `GalacticShells`, it is the range of those. For a
    neutrino telescope it is that of the annihilations in the Sun in a second.

    Args:
        delta_l: levels of ΔL, by default 1.0 and 2.7. They are no confidence levels.
        cl: or confidence levels such as 0.9, which toys then set.
        edges: of bins in the detector's observable, for a range in each.
        per_bin: or take the detector's own bins.
        axes: or the values of one parameter, such as `{"delta": [200, 250, 300]}`, for a range at
            each. Every WIMP is measured from its own best fit.
        against, limit_cl, method: null experiments, as for `confidence_band`. Only the halos that
            none of them excludes then count. Unless `calibrate` asks for toys, `cl` then gives its
            ΔL by χ². `limit_cl` must be named beside it.
        calibrate: a number of toys for each value tested, or 0 for the levels of ΔL.
        seed, progress, checkpoint: as for `confidence_band`.

    >>> wimp = ehi.Wimp(9.0, interaction=ehi.SpinIndependent(fn_fp=-0.7))
    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), wimp)
    >>> ehi.predict_events(lik, ehi.load_detector("supercdms-2014")).lower.round(1)
    array([6.9, 4. ])
    """
    require_likelihood(likelihood)
    if against is not None and cl is not None and limit_cl is None:
        raise InputError(
            "cl is the level of the predicted range, and limit_cl that of the limits in against;"
            " give limit_cl in its place, or beside it"
        )
    levels = checked_levels(delta_l, cl)
    limits = against_of(against, 0.9 if limit_cl is None else limit_cl, method)
    calibrate = toys_for(likelihood, calibrate, levels, cl is not None and not limits)
    require_combinable(likelihood, limits, toys=calibrate)
    likelihood = seen_by(likelihood, detector, *(limits.detectors if limits else ()))
    bins = _checked_bins(detector, edges, per_bin)
    target = signal_in(detector, bins)
    if detector.is_modulation and not likelihood.basis.modulates:
        raise InputError(
            f"steps say nothing of {detector.name}'s modulation amplitudes; {USE_SHELLS}"
        )
    harmonic = "modulation" if detector.is_modulation else "average"
    quantity = Signal(np.arange(len(target.edges) - 1), harmonic, as_rate=detector.is_modulation)

    varied, monitor = (
        Varied.checked(axes, "a prediction", _MAX_VALUES),
        Monitor(progress, checkpoint),
    )
    if varied.names and bins is not None:
        raise InputError("a prediction has bins or a varied parameter, not both; remove one")

    def predicted(point: Point, wimp: Wimp) -> Answer:
        own = remade(likelihood, wimp=wimp) if point else likelihood
        profile = profile_of(own, against=limits, target=target, monitor=monitor)
        profile = with_toys(profile, calibrate, seed, levels, monitor)
        found, unable = profile.interval(quantity, levels), is_unable(profile)
        xp, each = namespace(found, unable), np.ones(len(quantity), bool)
        edge, cause = xp.where(unable, np.nan, found.edge), xp.where(unable, 0, found.cause)
        fields = {"_least": edge[0], "_most": edge[1], "_lower_line": cause[0], "_cause": cause[1]}
        fields |= {"_unable": each & unable, "accuracy": found.accuracy.worst(axis=0)}
        fields["least_delta_l"] = profile.least_delta_l() * each if limits else None
        if found.spread is not None:
            fields |= {"_least_spread": found.spread[0], "_most_spread": found.spread[1]}
        return fields, scale_profile(profile.minimum(limited=False).searched, "best fit")

    fields, scale = varied.answers(predicted, wimp_of(likelihood), [detector])
    name, values = (x[0] if x else None for x in varied)
    fields |= {"name": name, "values": values, "edges": bins, "energy_scale": scale}
    fields |= limit_fields(limits) | {"toys": int(calibrate), "seed": int(seed) if calibrate else 0}
    return warn_unless_certified(Prediction(likelihood, detector, *levels, **fields))


def _checked_bins(
    detector: Detector, edges: ValuesLike | None, per_bin: bool
) -> Float[Values, " bins+1"] | None:
    if isinstance(detector, Telescope) and (per_bin or edges is not None):
        raise InputError(f"{detector.name} limits one rate, and has no bins; remove them")
    if per_bin:
        if edges is not None:
            raise InputError("give the bins by edges or by per_bin, not both")
        edges = detector.cross_edges if detector.bins is None else detector.bins.edges
        if edges is None:
            raise InputError(f"{detector.name} has no bins of its own; give edges")
    if edges is None:
        return None
    bins = checked_edges("edges", edges)
    if len(bins) - 1 > _MAX_BINS:
        raise InputError(f"a prediction has at most {_MAX_BINS:,} bins; ask for them in parts")
    detector.require_in_window("the bin edge", bins)
    return bins
