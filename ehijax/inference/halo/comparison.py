"""A signal against other experiments' limits, and the verdict."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.notes import General
from ehijax.core.pytree import altered, is_traced, static
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError
from ehijax.inference.halo.band import Band
from ehijax.inference.halo.blindness import is_blind
from ehijax.inference.halo.fit import Fit, boundary_notes, fit_of
from ehijax.inference.halo.halo_charts import band_frame, firm_heights, halo_chart, sampled
from ehijax.inference.limits.upper import upper_limit
from ehijax.likelihood.model import Likelihood, seen_by, table_of, wimp_of, with_detectors
from ehijax.physics.constants import SECONDS_PER_DAY
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.limit_methods import GAP_METHODS, limit_method
from ehijax.profile.nulls import Against, against_of, is_inexact
from ehijax.profile.options import profile_of
from ehijax.response.capture import Capture
from ehijax.response.sampling import USUAL_V_MAX
from ehijax.results.certified import Certified
from ehijax.results.charts import Chart, Curve, Layer, Math, Staircase, closed
from ehijax.results.describe import (
    describe_inputs,
    describe_limits,
    halo_name,
    joint_note,
    level_names,
)
from ehijax.results.fields import column, derived, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.summary import Summary
from ehijax.solvers.certificate import CERTIFIED

#: A step with less than this share of the signal events is there for the null experiments alone.
_UNSEEN = 1e-6
#: A halo that gives fewer events than this explains none.
_NO_SIGNAL = 0.1
#: Slow steps with under this share of the signal are left out, to see if ΔL then rises so much.
_FEW, _MATTERS = 1e-2, 0.01
#: So many steps beyond each speed are tried for the limit of a telescope.
_ENDS = 64
_DILUTING = (
    "{noun}s without signal events are seen only by a null experiment. They put signal where it has"
    " events, which weakens its limit from the gaps{remedy}."
)
_SEPARATE = General(
    "The level of Delta L and the limits' CL are separate statements. Together they give no"
    ' confidence level or p-value, and "allowed" does not mean that the experiments agree well;'
    " the compatibility test gives a p-value."
)


class Cut(NamedTuple):
    """A range of speeds [km/s] over which a limit lies below a band's lower edge."""

    detector: str
    level: int  #: an index into the band's levels
    v_low: float
    v_high: float


class Undiluted(NamedTuple):
    """The verdict without the slow steps that only a null experiment sees."""

    v_min: float
    delta_l: float


class Comparison(Certified, kind="comparison"):
    """Whether any halo function fits the data and escapes every null experiment.

    The exact answer is the best `halo` that no experiment excludes by its own method. The paper's
    test, `compatible` and `cuts`, asks only whether a limit on single steps dips below the band's
    lower edge. A signal can pass that and still be excluded for every halo: the lower edge need not
    be a halo that fits, and a halo under a limit's curve can give too many events in all.

    Attributes:
        against: the other experiments.
        limits: their `upper_limit` at each speed of the band [1/day].
        cl, method: of the limits; a method of None is each detector's own.
        halo: the best halo function that none of them excludes, with its `v`, `eta` and `gap`.
        binding: the names of the experiments that keep it from fitting better.
        blind: the names of those that cannot see any speed of the best fit.
        undiluted: if the verdict rests on steps that give no signal, the `v_min` that leaves them
            out, and the `delta_l` without them.

    >>> wimp = ehi.Wimp(20.0, interaction=ehi.SpinIndependent(fn_fp=-0.7))
    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), wimp)
    >>> nulls = [ehi.load_detector(name) for name in ("supercdms-2014", "lux-2013-zero")]
    >>> found = ehi.compare(ehi.confidence_band(lik, [300, 400]), nulls)
    >>> found.allowed, found.compatible
    (array([False, False]), array([False,  True]))
    """

    band: Band = column()
    against: tuple[Detector, ...]
    limits: Float[Values, "against speeds"] = column("1/day", infinite=True)
    cl: Scalar
    method: str | None = static()
    halo: Fit
    binding: tuple[str, ...] = stored(static=True, empty=True)
    blind: tuple[str, ...] = stored(default=(), static=True, empty=True, implied=True)
    undiluted: Undiluted | None = stored(default=None, static=True, implied=True)

    @property
    @derived()
    def verdict(self) -> str:
        """The verdict in words."""
        low, high = self._bounds
        value = f"Delta L = {high:.2f}"
        if high - low > CERTIFIED and f"{low:.2f}" != f"{high:.2f}":
            value = f"Delta L between {low:.2f} and {high:.2f}, which are only bounds"
        # Toys do not calibrate a verdict, and without them a family has no confidence levels.
        names = np.array(level_names(self.band, self.band.fit.likelihood.family is None))
        levels = np.asarray(self.band.delta_l)
        outcomes = {
            "allowed": high <= levels,
            "undecided": (low <= levels) & (levels < high),
            f"excluded for every {halo_name(self.halo.likelihood)}": levels < low,
        }
        parts = [f"{x} at {' and '.join(names[at])}" for x, at in outcomes.items() if at.any()]
        cause = f"it is held back by {' and '.join(self.binding)}" if self.binding else "none binds"
        outcome = ", but ".join(parts)
        outcome = outcome[0].upper() + outcome[1:]
        best = (
            "of the joint fit"
            if joint_note(self.against, self.method)
            else "that no limit excludes"
        )
        text = f"{outcome}: the best halo {best} has {value}; {cause}."
        if self.blind:
            has_sun = any(isinstance(x, Telescope) and x.name in self.blind for x in self.against)
            fails = (
                "can set no limit at the fitted speeds"
                if has_sun
                else "cannot see the fitted speeds at all"
            )
            text += f" {' and '.join(self.blind)} {fails}"
            text += ", so this tests nothing." if len(self.blind) == len(self.against) else "."
        if self.undiluted:
            text += (
                " It rests on steps that give no signal and only weaken a limit from the gaps:"
                f" with v_min={self.undiluted.v_min:.0f}, Delta L = {self.undiluted.delta_l:.2f}."
            )
        return text

    @property
    @derived()
    def delta_l(self) -> Scalar:
        """How much worse than the best fit the `halo` is."""
        return self._bounds[1]

    @property
    @derived()
    def allowed(self) -> Bool[np.ndarray, " levels"]:
        """For each level of the band, whether the `halo` is within its `delta_l`."""
        return np.asarray(self.band.delta_l) >= self._bounds[1]

    @property
    @derived()
    def gap(self) -> Scalar:
        """How far below `delta_l`, at most, any other allowed halo on the table is."""
        return self.halo.gap

    @property
    def accuracy(self) -> Accuracy:
        """The worst of the band and of the `halo`."""
        return self.band.accuracy.worst().joined(self.halo.accuracy)

    def _shortfalls(self) -> tuple[str, ...]:
        return ()  # the band and the halo each say their own

    @property
    @derived()
    def cuts(self) -> tuple[Cut, ...]:
        """The paper's pointwise test: which experiment cuts which band over which speeds."""
        order = np.argsort(self.band.v)
        v, lower = np.asarray(self.band.v)[order], np.asarray(self.band.lower)[:, order]
        floors = np.maximum.accumulate(lower[:, ::-1], axis=1)[:, ::-1]
        return tuple(
            Cut(detector.name, level, *ends)
            for level, floor in enumerate(floors)
            for detector, limit in zip(self.against, np.asarray(self.limits), strict=True)
            for ends in _ranges_above(v, floor, limit[order])
        )

    @property
    @derived()
    def compatible(self) -> np.ndarray:
        """The paper's pointwise test: for each level of the band, whether no limit cuts it."""
        return ~np.isin(np.arange(len(self.band.delta_l)), [cut.level for cut in self.cuts])

    @property
    @derived(key="pointwise")
    def _pointwise(self) -> str:
        return pointwise_test(self)

    @property
    @derived(key="against")
    def _names(self) -> list[str]:
        return [detector.name for detector in self.against]

    @property
    def _bounds(self) -> tuple[float, float]:
        """Between these lies the least ΔL of an allowed halo."""
        found = float(self.halo.neg2_log_l) - float(self.band.fit.neg2_log_l)
        return max(found - float(self.halo.gap), 0.0), max(found, 0.0)

    def _charts(self) -> list[Chart]:
        """The band, the limits on single steps and the best allowed halo."""
        halo, lik = self.halo, self.band.fit.likelihood
        label = Math(rf"best allowed halo ($\Delta L$ = {self.delta_l:.2f})")
        if not lik.basis.modulates:
            return self._chart([Staircase(halo.v, halo.eta, label, lik.v_min)], halo.eta)
        label = Math(label if len(halo.v) else f"{label}: no signal")
        return self._chart([Curve(*sampled(lik, halo.eta_at), label, "allowed")], halo.eta)

    def _chart(self, more: Sequence[Layer], heights: Values) -> list[Chart]:
        """The band and the limits, under `more` layers that have these `heights`."""
        band = self.band
        layers: list[Layer] = [band]
        for detector, eta in zip(self.against, self.limits, strict=True):
            label = f"{detector.name}, {100 * self.cl:.3g}% CL"
            if isinstance(detector, Telescope):
                label = detector.name + (": none on single steps" if np.isinf(eta).all() else "")
            layers.append(Curve(band.v, eta, label, "limit"))
        ends = band_frame(firm_heights(band.fit.eta, band.fit.boundary), band.lower, band.upper)
        if len(ends) and len(limits := closed(self.limits)):
            lowest = min([*limits, *heights])
            ends = np.array([np.clip(lowest / 3, ends[0] / 100, ends[0]), ends[1] * 10])
        return [halo_chart(band.fit.likelihood, band.v, ends, [*layers, *more])]

    def _axes(self) -> AxisSizes:
        return {"against": self._names, "speeds": len(self.band.v)}

    def _pointwise_table(self) -> Summary:
        """The paper's test with its cuts."""
        names, v = level_names(self.band), np.asarray(self.band.v)
        tested = f"It looks at {len(v)} speeds from {v.min():g} to {v.max():g} km/s"
        if len(v) == 1:
            tested = f"It looks at {v[0]:g} km/s alone"
        elif any(cut.v_low <= v.min() or cut.v_high >= v.max() for cut in self.cuts):
            tested += ", and a cut reaches an end of them"
        notes = [f"{self._pointwise} {tested}."] + [
            f"  {detector} cuts the {names[level]} band from {low:.0f} to {high:.0f} km/s."
            for detector, level, low, high in self.cuts
        ]
        title = describe_inputs(self.band.fit.likelihood)
        title += f" against {describe_limits(self.against, self.cl, self.method)}"
        return Summary(title, {}, tuple(notes))

    def _table(self) -> Summary:
        """The verdict and its halo, and then the paper's test."""
        halo, test = self.halo.summary(), self._pointwise_table()
        events = np.asarray(self.halo.signal_events)
        seen = events > _UNSEEN * events.sum()
        basis = self.halo.likelihood.basis
        remedy = "" if basis.modulates else "; v_min leaves them out"
        diluting = _DILUTING.format(noun=basis.noun.capitalize(), remedy=remedy)
        steps = boundary_notes(self.halo, seen)
        if not seen.all() and not self.undiluted and self.halo.cross_section is None:
            steps.append(diluting)
        notes = [*_scope(self, events.sum()), *steps, *map(General, test.notes), _SEPARATE]
        notes[:0] = joint_note(self.against, self.method)
        if self.band.toys:
            notes.append("The verdict uses the levels' own Delta L; toys calibrate only the band.")
        if is_inexact(self.against, self.method) and not self.halo.certified:
            notes.append('The optimum interval gives only bounds; method="maximum-gap" is exact.')
        columns = dict(halo.columns)
        if self.undiluted and seen.any():  # the verdict tells of the others
            columns = {name: np.asarray(x)[seen] for name, x in columns.items()}
        lines = self.verdict.replace(". ", ".\n")
        return Summary(f"{lines}\n{test.title}", columns, tuple(notes), thin=False)


def compare(
    band: Band,
    against: Detector | Sequence[Detector],
    *,
    cl: Scalar = 0.9,
    method: str | None = None,
) -> Comparison:
    """Test the signal of the `band` against null experiments, for its WIMP and any halo.

    Args:
        cl, method: of the limits, as for `upper_limit`. An experiment whose method is a likelihood
            ratio is fitted jointly with the signal instead, and `cl` sets only its curve.

    >>> wimp = ehi.Wimp(9.0, interaction=ehi.SpinIndependent(fn_fp=-0.7))
    >>> band = ehi.confidence_band(ehi.Likelihood(ehi.load_detector("cdms-ii-si"), wimp), [500])
    >>> nulls = [ehi.load_detector(name) for name in ("supercdms-2014", "lux-2013-zero")]
    >>> print(f"{ehi.compare(band, nulls).delta_l:.1f}")
    1.8
    """
    if not isinstance(band, Band):
        raise InputError("compare takes the result of confidence_band, then one or more detectors")
    if band.quantity != "average":
        raise InputError("limits bound the average halo function; compare takes the band of that")
    if is_traced(band, against):
        raise InputError("a verdict cannot be traced; use upper_limit under jit, vmap or grad")
    if band.against:
        raise InputError("this band already obeys some limits; compare takes one without against")
    limits = against_of(against or (), cl, method)
    assert limits is not None
    (others, cl, *_), likelihood = limits, seen_by(band.fit.likelihood, *limits.detectors)
    curves = np.stack([_pointwise_limit(d, likelihood, band.v, limits) for d in others])
    profile = profile_of(likelihood, against=limits)
    best, free = profile.minimum(), profile.minimum(limited=False)
    halo = fit_of(likelihood, best, "limited")
    is_held = best.value - band.fit.neg2_log_l > 10 * CERTIFIED
    binding = tuple(
        d.name for d, binds in zip(others, best.binds, strict=True) if binds and is_held
    )
    halo.accuracy.warn(has_only_bounds=limits.is_inexact)
    blind = tuple(d.name for d in others if is_blind(d, free))
    undiluted = _undiluted(band.fit, halo, likelihood, limits)
    return Comparison(band, others, curves, cl, method, halo, binding, blind, undiluted)


def _pointwise_limit(
    detector: Detector, likelihood: Likelihood, v: Values, limits: Against
) -> Values:
    """The Sun captures fewer of faster WIMPs, so its limit is that of the dimmest step beyond v."""
    wimp = wimp_of(likelihood)
    if not isinstance(detector, Telescope):
        return upper_limit(detector, wimp, v, limits.cl, method=limits.method)
    ends = np.linspace(v, likelihood.v_max, _ENDS)
    with np.errstate(divide="ignore"):
        return 2 * SECONDS_PER_DAY * detector.limit_at(wimp.mass) / Capture(wimp)(ends).min(axis=0)


def _undiluted(fit: Fit, halo: Fit, likelihood: Likelihood, limits: Against) -> Undiluted | None:
    """The verdict above the speed at which the signal sets in, if the `halo` needs slower steps."""
    if likelihood.basis.modulates or likelihood.family is not None or not len(halo.v):
        return None
    if not any(limit_method(x, limits.method) in GAP_METHODS for x in limits.detectors):
        return None
    seen = [x.v[x.signal_events > _FEW * x.signal_events.sum()] for x in (fit, halo)]
    onset = np.min(table_of(likelihood).onsets.core)
    v_min = np.floor(np.min([onset, *np.concatenate(seen)]))
    if halo.v[0] >= v_min:
        return None
    narrower = altered(with_detectors(likelihood, likelihood.detectors), v_min=v_min)
    value = profile_of(narrower, against=limits).minimum().value
    if value - halo.neg2_log_l < _MATTERS:
        return None
    return Undiluted(float(v_min), float(value - fit.neg2_log_l))


def pointwise_test(found: Comparison) -> str:
    """The outcome of the paper's test in words."""
    names, fits = np.array(level_names(found.band)), found.compatible
    kept, cut = (" or ".join(names[which]) for which in (fits, ~fits))
    culprits = ", ".join(dict.fromkeys(cut.detector for cut in found.cuts))
    parts = [f"no limit cuts the band at {kept}"] if kept else []
    if cut:
        parts.append(f"the band at {cut.replace(' or ', ' and ')} is cut by {culprits}")
    return f"The paper's pointwise test: {'; '.join(parts)}."


def _scope(found: Comparison, events: float) -> Iterator[str]:
    """Notes where a verdict, whose halo gives so many signal `events`, says less than it seems."""
    if events < _NO_SIGNAL and np.any(np.asarray(found.allowed)):
        yield (
            f'That halo gives {events:.2g} signal events: "allowed" says only that the data can do'
            " without this WIMP, not that it explains them."
        )
    lik = found.band.fit.likelihood
    if not lik.basis.modulates and (lik.v_min > 0 or lik.v_max < USUAL_V_MAX):
        yield (
            f"Only halos that are flat below v_min = {lik.v_min:g} km/s and zero above v_max ="
            f" {lik.v_max:g} km/s were tried; another may fit better and escape the limits."
        )


def _ranges_above(v: np.ndarray, floor: np.ndarray, limit: np.ndarray) -> list[tuple[float, float]]:
    """Where `floor` exceeds `limit`, with the ends interpolated in the logarithms of both."""
    with np.errstate(divide="ignore"):
        excess = np.log(floor) - np.log(limit)

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(v):
            return float(v[inside])
        share = excess[inside] / (excess[inside] - excess[outside])
        return float(v[inside] + share * (v[outside] - v[inside]))

    changes = np.flatnonzero(np.diff(excess > 0, prepend=False, append=False)).reshape(-1, 2)
    return [(crossing(start, start - 1), crossing(stop - 1, stop)) for start, stop in changes]
