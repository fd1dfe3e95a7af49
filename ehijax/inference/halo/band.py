"""The pointwise confidence band round the best fit."""

import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import tracing
from ehijax.core.notes import General
from ehijax.core.pytree import altered, static
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.halo import halo_charts
from ehijax.inference.halo.fast_band import fast_chart, share_fields, share_notes
from ehijax.inference.halo.fit import Fit, fit_of
from ehijax.inference.halo.lines import line_names, line_notes, require_known
from ehijax.likelihood.model import Likelihood, pin_speeds
from ehijax.physics.halo_family import has_many_members
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Range, at_index
from ehijax.profile.base import Profile
from ehijax.profile.closing import closing_speeds
from ehijax.profile.levels import checked_levels
from ehijax.profile.nulls import against_of
from ehijax.profile.options import profile_of, toys_for, with_toys
from ehijax.profile.quantities import Faster, HaloAt, Quantity
from ehijax.profile.refusals import require_combinable
from ehijax.results.certified import Certified, warn_unless_certified
from ehijax.results.charts import Chart, Layer, closed, level_ranges
from ehijax.results.describe import (
    describe_inputs,
    halo_name,
    level_headers,
    level_names,
    level_note,
)
from ehijax.results.fields import column, errors, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.limited import limit_fields, limit_notes, limits_in_title
from ehijax.results.summary import Summary
from ehijax.runtime.runs import Monitor

#: With fewer signal events than this, a band from χ² says that its levels are approximate.
_FEW_EVENTS = 50
_NAMES = {
    "average": "eta [1/day]",
    "modulation": "the amplitude eta^1 [1/day]",
    "faster": "the cross section times the share faster than v [cm^2]",
}

Edge = Float[Values, "levels speeds"]


class Band(Certified, kind="band"):
    """For each speed, the range of η̃c² that some halo function within ΔL of the best fit reaches.

    Attributes:
        v: the speeds [km/s].
        delta_l, cl: each level's ΔL and its confidence level, as χ² with one degree of freedom
            relates them. `covers` tells whether that level holds.
        lower, upper: the edges [1/day]; 0 and inf where they are open.
        v_zero: for each level, the speed from which the lower edge is zero [km/s]. It is the lowest
            of `v` if the edge is zero at all of them, inf if at none, NaN if the level holds no
            halo, and None under `jit`.
        critical, critical_lower: the ΔL at the upper and the lower edges, which toys replace. An
            edge that is open at any ΔL needs no toys, and keeps `delta_l`.
        calibrated: for each speed, whether the edges come from toys.
        lower_error, upper_error: the edges' standard deviations from the finite number of toys.
        accuracy: of each level at each speed, the worse of its two edges.
        against, limit_cl, method: the null experiments, if only the halos that they allow count.
            `fit` is then the best of those, and an edge is NaN if none is within its level.
        least_delta_l: then, the ΔL of that `fit`, as in the verdict of `compare`.
        quantity: "average" for η̃c², or "modulation" for its amplitude η̃¹c². The edges of that may
            be negative; they are ±inf where open, and `v_zero` is None.
        toys, seed: of the calibration; 0 toys without one.
        simultaneous: whether `cl` is the chance to hold the whole true curve, and not each point.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.confidence_band(lik, np.linspace(400, 700, 4)).v_zero.round()
    array([566., 558.])
    """

    fit: Fit
    v: Float[Values, " speeds"] = column("km/s")
    delta_l: Float[Values, " levels"]
    cl: Float[Values, " levels"]
    lower: Edge = column("1/day", infinite=True)
    upper: Edge = column("1/day", infinite=True)
    critical: Edge = column()
    accuracy: Accuracy = errors("levels speeds", columns=True, edges=True)
    calibrated: Bool[Values, " speeds"] = column()
    toys: int = static()
    seed: int = static()
    v_zero: Float[Values, " levels"] | None = stored("km/s", default=None, infinite=True)
    critical_lower: Edge | None = column(default=None)
    lower_error: Edge | None = column("1/day", default=None)
    upper_error: Edge | None = column("1/day", default=None)
    quantity: str = stored(default="average", static=True, implied=True)
    against: tuple[Detector, ...] | None = stored(key="allowed_by", default=None, implied=True)
    limit_cl: Scalar | None = stored(default=None, implied=True)
    method: str | None = stored(default=None, static=True, implied=True)
    least_delta_l: Scalar | None = stored(default=None, implied=True)
    simultaneous: bool = stored(default=False, static=True, implied=True)
    _lower_line: Int[Values, "levels speeds"] | None = stored(default=None, implied=True)

    @property
    def covers(self) -> bool:
        """Whether `cl` is a confidence level. In a family of halos only toys make it one."""
        return bool(self.toys) or not has_many_members(self.fit.likelihood.family)

    @property
    def lower_boundary(self) -> np.ndarray | None:
        """For each lower edge: "threshold" or "cut" if it rests on a line there, or else ""."""
        return line_names(self._lower_line)

    def _table(self) -> Summary:
        """The edges at each speed."""
        columns, names = {"v [km/s]": self.v}, level_names(self)
        for level, name in enumerate(names):
            for side in ("lower", "upper"):
                columns[f"{name} {side}"] = getattr(self, side)[level]
                if (error := getattr(self, f"{side}_error")) is not None:
                    columns[f"{name} {side} +-"] = error[level]
        what, least = _NAMES[self.quantity], "-inf" if self.quantity == "modulation" else 0
        source = f"{self._source()}. {least} and inf are open edges."
        notes = [source if self.toys else General(source)]
        ends = () if self.v_zero is None else zip(names, self.v_zero, strict=True)
        if closing := [f"{v:.1f} km/s at {name}" for name, v in ends if self.v.min() < v < np.inf]:
            how = ", with the toys' Delta L interpolated between the speeds"
            how *= bool(self.toys) and not self.simultaneous
            notes.append(f"The lower edge is zero from {' and '.join(closing)}{how}.")
        notes += line_notes(self._lower_line, self._where)
        notes += limit_notes(self, self.lower, halo_name(self.fit.likelihood))
        title = f"Band on {what} for {describe_inputs(self.fit.likelihood)}"
        if self.against:
            title += f", over the halos that fit{limits_in_title(self)}"
        return Summary(title, columns, tuple(notes), story=self._story())

    def _where(self, chosen: Bool[np.ndarray, " speeds"]) -> str:
        v = np.asarray(self.v)[chosen]
        return f", at {len(v)} of the speeds from {v.min():g} to {v.max():g} km/s,"

    def _story(self) -> tuple[int, int] | None:
        """From where the upper edge closes to a little past the last lower edge above zero."""
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        closed, needed = (np.flatnonzero(x.any(axis=0)) for x in (np.isfinite(upper), lower > 0))
        if not (len(closed) and len(needed)) or np.any(np.diff(self.v) < 0):
            return None
        first = max(closed[0] - 1, 0)
        return first, min(max(needed[-1] + (needed[-1] - first) // 2, first + 8), len(self.v) - 1)

    def _source(self) -> str:
        """Where the critical values come from."""
        plain = "Delta L = " + ", ".join(f"{level:.4g}" for level in self.delta_l)
        if not self.toys:
            return plain
        if self.simultaneous:
            levels = ", ".join(f"{level:.2g}" for level in self.critical[:, 0])
            return (
                f"For all speeds at once, Delta L = {levels} from {self.toys} toys; +- is their own"
                " error. That this holds the whole curve is measured, and not proven"
            )
        return f"Delta L from {self.toys} toys at each point tested; +- is their own error"

    def _toys_label(self) -> str:
        return "whole curve" if self.simultaneous else f"{self.toys} toys"

    def _caveats(self) -> tuple[str, ...]:
        if not self.covers:
            return (level_note(self),)
        if self.toys or np.sum(self.fit.signal_events) >= _FEW_EVENTS:
            return ()
        cure = "" if self.against else "; calibrate=1000 sets them by toys"
        return (f"With so few signal events the levels are approximate{cure}.",)

    def _charts(self) -> list[Chart]:
        """The shaded levels under the best fit."""
        fit, edges, signed = self.fit, (self.lower, self.upper), self.quantity == "modulation"
        toys = self._toys_label()
        sources = [toys if self.toys else rf"$\Delta L$ = {level:.3g}" for level in self.delta_l]
        labels = list(map("{} CL ({})".format, level_names(self), sources))
        labels = labels if self.covers else sources
        if fit.likelihood.family is not None and not signed:
            frame = halo_charts.band_frame(fit.eta[:1], *edges) / ([1, 10] if len(fit.eta) else 1)
            shape = self.v, *edges
        elif signed:
            frame = halo_charts.amplitude_frame(fit.modulation_at(self.v), *edges)
            shape = self.v, *edges
        else:
            frame = halo_charts.band_frame(halo_charts.firm_heights(fit.eta, fit.boundary), *edges)
            shape = halo_charts.outline(self.v, *edges, self.v_zero)
        layers: list[Layer] = [level_ranges(self, *shape, labels), fit]
        if all(x.asimov for x in fit.likelihood.detectors):  # the fit just traces the true halo
            layers.pop()
            frame = frame if signed else halo_charts.band_frame(closed(self.lower)[:1] / 30, *edges)
        return [halo_charts.halo_chart(fit.likelihood, self.v, frame, layers, signed)]

    def _axes(self) -> AxisSizes:
        return {"levels": level_headers(self)}

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        require_known(fields.get("_lower_line"))
        return super()._restored(**fields)


class FastBand(Band, kind="fast-band"):
    """A `Band` on σ_ref times the share of the density that is faster than v [cm²].

    Attributes:
        cross_section: a known σ_ref [cm²], if one was given.
        least_share: then, the least share that is faster; NaN if no halo of the family fits.
        least_density: and the least multiple of the family's density that the data need.
    """

    lower: Edge = column("cm^2", infinite=True)
    upper: Edge = column("cm^2", infinite=True)
    lower_error: Edge | None = column("cm^2", default=None)
    upper_error: Edge | None = column("cm^2", default=None)
    cross_section: Scalar | None = stored("cm^2", default=None)
    least_share: Edge | None = column(default=None, infinite=True)
    least_density: Float[Values, " levels"] | None = stored(default=None, infinite=True)

    def _table(self) -> Summary:
        table = super()._table()
        if self.least_share is None:
            return table
        shares = zip(level_names(self), self.least_share, strict=True)
        columns = {"v [km/s]": self.v} | {f"{name} least share": x for name, x in shares}
        title = f"Share of the density faster than v, for {describe_inputs(self.fit.likelihood)}"
        return Summary(title, columns, tuple(share_notes(self)))

    def _charts(self) -> list[Chart]:
        return [fast_chart(self)]


def confidence_band(
    likelihood: Likelihood,
    v: Float[ValuesLike, " speeds"],
    delta_l: Float[ValuesLike, " levels"] | None = None,
    *,
    cl: Float[ValuesLike, " levels"] | None = None,
    calibrate: int | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    quantity: str = "average",
    against: Detector | Sequence[Detector] | None = None,
    limit_cl: Scalar = 0.9,
    method: str | None = None,
    simultaneous: bool = False,
    cross_section: Scalar | None = None,
) -> Band:
    """The pointwise confidence band at speeds `v` (arXiv:1507.03902, eqs. 4.12 to 4.14).

    Each edge is found as a root of ΔL, and not read off a grid.

    Args:
        delta_l: the levels; by default the paper's 1.0 and 2.7.
        cl: or confidence levels such as 0.9, turned into ΔL by Wilks' theorem.
        calibrate: a number of toys for each point tested, whose quantiles of ΔL then replace those
            of χ². By default there are toys for a `cl` in a family of halos, and for a
            `simultaneous` band. 0 gives the levels of ΔL.
        progress, checkpoint: as for `profile_scan`.
        quantity: with shells, "modulation" gives the band on the amplitude η̃¹c². With a family,
            "faster" gives that on σ_ref times the share of the density that is faster than `v`.
        against, limit_cl, method: null experiments, as for `compare`. Only the halos that none of
            them excludes then count. ΔL is still measured from the best of all halos.
        simultaneous: with `calibrate`, a wider band that holds the whole true curve at each level.
        cross_section: for "faster", a known σ_ref [cm²]. The band then holds the `least_share`.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> band = ehi.confidence_band(lik, [500.0], delta_l=2.7)
    >>> print(f"{band.lower[0, 0]:.2g} to {band.upper[0, 0]:.2g}")
    2.5e-27 to 3.3e-25
    """
    speeds, levels = pin_speeds(likelihood, v), checked_levels(delta_l, cl)
    limits, monitor = against_of(against, limit_cl, method), Monitor(progress, checkpoint)
    distinct, place = _distinct_speeds(likelihood, speeds)
    is_fast = quantity == "faster"
    if cross_section is not None and not is_fast:
        raise InputError('cross_section gives the least fast share; add quantity="faster"')
    pinned: Quantity = (
        Faster(distinct[:, None] * np.array([[1.0, 0.0]]))
        if is_fast
        else HaloAt(distinct, likelihood.basis.checked_quantity(quantity))
    )
    is_named = cl is not None and has_many_members(likelihood.family) and not limits
    calibrate = toys_for(likelihood, calibrate, levels, is_named or simultaneous)
    options = {"toys": calibrate, "simultaneous": simultaneous, "fast_share": is_fast}
    require_combinable(likelihood, limits, least_share=cross_section is not None, **options)
    profile = profile_of(likelihood, against=limits, monitor=monitor, speeds=distinct)
    profile = with_toys(profile, calibrate, seed, levels, monitor, simultaneous=simultaneous)
    found = at_index(profile.interval(pinned, levels), (slice(None), slice(None), place))
    (lower, upper), spread, v_zero = found.edge, found.spread, None
    if quantity == "average" and not tracing():
        v_zero, closing = _closing_speeds(profile, speeds, found)
        found = found._replace(accuracy=found.accuracy.joined(closing))
    band = (FastBand if is_fast else Band)(
        fit=fit_of(likelihood, profile.minimum(), "limited" if limits else "exchange"),
        v=speeds,
        **levels._asdict(),
        lower=lower,
        upper=upper,
        critical=found.level[1],
        accuracy=found.accuracy.worst(axis=0),
        calibrated=np.full(len(speeds), bool(calibrate)),
        toys=int(calibrate),
        seed=int(seed),
        v_zero=v_zero,
        critical_lower=None if spread is None else found.level[0],
        lower_error=None if spread is None else spread[0],
        upper_error=None if spread is None else spread[1],
        quantity=quantity,
        simultaneous=bool(simultaneous),
        _lower_line=found.cause[0],
        least_delta_l=profile.least_delta_l() if limits else None,
        **limit_fields(limits),
    )
    if cross_section is not None:
        band = altered(band, **share_fields(profile, speeds, found, cross_section))
    return warn_unless_certified(band)


def _distinct_speeds(likelihood: Likelihood, v: Float[Values, " speeds"]) -> tuple[Values, Any]:
    """The speeds to solve for, and the place of each of `v` among them.

    Beyond the reach of all candidates both edges are zero, so that one speed stands for the rest.
    """
    if tracing():
        return v, slice(None)
    beyond = np.asarray(v) > likelihood.basis.fastest(likelihood.v_max)
    own = np.where(beyond, beyond.argmax(), np.arange(len(v)))
    needed, place = np.unique(own, return_inverse=True)
    return v[needed], place


def _closing_speeds(
    profile: Profile, v: Float[Values, " speeds"], found: Range
) -> tuple[Float[np.ndarray, " levels"], Accuracy]:
    """Where each lower edge reaches zero: there, the ΔL of no halo above that speed is critical.

    The accuracy of that goes to the last speed at which the edge is above zero.
    """
    order = np.argsort(v)
    v, lower, critical = np.asarray(v)[order], found.edge[0][:, order], found.level[0][:, order]
    last = np.where(lower > 0, np.arange(len(v)), -1).max(axis=1)
    closing = np.select([np.isnan(lower).all(axis=1), last < 0], [np.nan, v[0]], np.inf)
    if not len(inside := np.flatnonzero((last >= 0) & (last < len(v) - 1))):
        return closing, Accuracy()

    def interpolated(trials: np.ndarray) -> np.ndarray:
        return np.array([np.interp(x, v, y) for x, y in zip(trials, critical[inside], strict=True)])

    def at_last(part: Any) -> Any:
        if not np.ndim(part):
            return part
        whole = np.zeros(found.edge.shape)
        whole[0, inside, order[last[inside]]] = part
        return whole

    low, high = v[last[inside]], v[last[inside] + 1]
    closing[inside], accuracy = closing_speeds(profile, low, high, interpolated)
    return closing, Accuracy(*map(at_last, accuracy))
