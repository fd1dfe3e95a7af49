"""The two-sided interval on the cross section for a given halo, and the significance."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace
from ehijax.core.numerics import first_order, safe_divide, safe_sqrt
from ehijax.core.pytree import is_traced, static
from ehijax.errors import InputError
from ehijax.inference.energy_scale import ScaleProfile, scale_profile
from ehijax.inference.varied import Answer, Point, Varied
from ehijax.likelihood.model import (
    Likelihood,
    halo_cut,
    has_time,
    holding,
    orbit_of,
    require_whole_halo,
    setup_of,
    wimp_of,
    with_family,
    with_setup,
    with_wimp,
)
from ehijax.physics.halo_family import HaloFamily, has_many_members, only_member
from ehijax.physics.halos import Halo, HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import thawed
from ehijax.physics.parameters import declared, labelled
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.halo_sets.one_halo import OneHalo
from ehijax.profile.levels import Levels, checked_levels
from ehijax.profile.neyman import COARSE, FINE
from ehijax.profile.nominal import fewest_events, without_signal
from ehijax.profile.options import profile_of, toys_for, with_toys
from ehijax.profile.quantities import CrossSection
from ehijax.profile.refusals import require_combinable
from ehijax.profile.significance import LOCAL, signal_test
from ehijax.response.sampling import unit_halo
from ehijax.results.certified import Certified, warn_unless_certified
from ehijax.results.charts import Axis, Chart, Curve, Layer, Markers, Math, Ranges, closed
from ehijax.results.describe import cut_note, describe_halo, describe_inputs, describe_wimp
from ehijax.results.fields import column, errors, stored
from ehijax.results.summary import Summary
from ehijax.runtime.runs import Monitor
from ehijax.statistics.counting import least_limit

_MAX_POINTS = 10_000
#: From so many events on, χ² covers a count to within five points.
_MANY_EVENTS = 30

Grid = Float[Values, "*grid"]


class Interval(Certified, kind="cross-section-interval"):
    """The cross sections that fit the data for one halo: numbers, or arrays along a parameter.

    Attributes:
        halo: None if it was given as a function.
        names, axes: the parameter that is varied and its values, if there is one.
        lower, best, upper: [cm²]. `lower` is 0 if no signal fits, and `upper` inf if none is seen.
        significance: of a signal, in standard deviations: √ΔL of no signal, or else from toys.
            It is NaN where that `is_bound`.
        accuracy: its gap is the largest of any toy's fit. The data's own fit is a bisection.
        toys, seed: of the calibration; 0 toys without one, and then None for the rest.
        lower_error, upper_error, significance_error: standard deviations from the number of toys.
        p_value: of no signal.
        is_bound: where no toy is as signal-like as the data. The p-value is then an upper bound at
            95% CL.
        significance_bound: there, what the significance exceeds; elsewhere NaN.
        is_raised: where `upper` is the exact limit for no event, in place of less signal.
        energy_scale: its profile, if it is a nuisance parameter.
        delta_l: for a family, which is then the likelihood's: how much worse its best fit is than
            that of any halo. It is None if only the family has dates. `best` is not
            unique where `upper` is inf.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.cross_section_interval(lik, ehi.StandardHalo(), axes={"mass": [7, 9]}).upper.shape
    (2,)
    """

    likelihood: Likelihood
    halo: Halo | None
    cl: Scalar
    names: tuple[str, ...] = stored(static=True, empty=True)
    axes: tuple[Float[Values, " _"], ...] = column(names="names")
    lower: Grid = column("cm^2")
    best: Grid = column("cm^2")
    upper: Grid = column("cm^2", infinite=True)
    significance: Grid = column(infinite=True)
    accuracy: Accuracy = errors("*grid")
    toys: int = static()
    seed: int = static()
    lower_error: Grid | None = column("cm^2", default=None)
    upper_error: Grid | None = column("cm^2", default=None)
    significance_error: Grid | None = column(default=None, infinite=True)
    p_value: Grid | None = column(default=None)
    is_bound: Bool[Values, "*grid"] | None = column(default=None)
    energy_scale: ScaleProfile | None = None
    delta_l: Grid | None = column(default=None, implied=True)
    significance_bound: Grid | None = column(default=None, implied=True, infinite=True)
    is_raised: Bool[Values, "*grid"] | None = column(default=None, implied=True)

    @property
    def covers(self) -> bool:
        """Whether `cl` is a confidence level. In a family of halos only toys make it one."""
        return bool(self.toys) or not has_many_members(self.likelihood.family)

    @property
    def boundary(self) -> np.ndarray:
        """For each upper edge: "unseen" if a halo gives no signal and leaves it open, or ""."""
        return np.where(np.isinf(self.upper), "unseen", "")

    def _varied(self) -> dict[str, Values]:
        return dict(zip(self.names, self.axes, strict=True))

    def _table(self) -> Summary:
        wimp = self.likelihood.wimp
        columns: dict[str, Any] = {
            labelled(name, wimp): axis for name, axis in zip(self.names, self.axes, strict=True)
        }
        for name in ("lower", "best", "upper", "significance"):
            columns[name] = np.ravel(getattr(self, name))
            if (error := getattr(self, f"{name}_error", None)) is not None:
                columns[f"{name} +-"] = np.ravel(error)
        notes = [self._source(), LOCAL]
        if self.delta_l is not None:
            columns["Delta L above any halo"] = np.ravel(self.delta_l)
        if self.significance_bound is not None and np.any(np.asarray(self.is_bound)):
            pairs = zip(np.ravel(self.significance_bound), columns["significance"], strict=True)
            columns["significance"] = [f"> {bound:.4g}" if bound >= 0 else x for bound, x in pairs]
            notes.append("> marks a bound, at 95% CL: no toy is as signal-like as the data.")
        if self.is_raised is not None and np.any(self.is_raised):
            notes.append(
                f"Where the data would exclude under {least_limit(self.cl):.2f} signal events,"
                " the upper edge is at that number, which is the exact limit for no event."
            )
        if np.isinf(self.upper).any():
            notes.append("inf is where the detectors see no WIMP of a halo.")
        if self.halo is not None:
            notes += cut_note(self.halo, self.likelihood.v_max)
        title = f"{self._level()} interval on the cross section [cm^2] for {self._halo()}"
        inputs = describe_inputs(self.likelihood, varied=self.names)
        return Summary(f"{title}: {inputs}", columns, tuple(notes))

    def _source(self) -> str:
        if self.toys:
            return f"From {self.toys} toys at each cross section tested; +- is their own error."
        source = f"The edges are at {self._delta_l()}, and the significance is the root of Delta L"
        source += " of no signal."
        if self.covers and all(x.is_modulation for x in self.likelihood.detectors):
            return source
        if self.covers:
            return (
                f"{source} With few events both are approximate; calibrate=1000 sets them by toys."
            )
        return (
            f"{source} For a family that is no confidence level, and overstates the significance."
        )

    def _delta_l(self) -> str:
        return f"Delta L = {checked_levels(None, self.cl)[0][0]:.4g}"

    def _has_table(self) -> bool:
        return self.likelihood.family is not None

    def _level(self) -> str:
        return f"{100 * self.cl:.4g}% CL" if self.covers else self._delta_l()

    def _halo(self) -> str:
        return describe_halo(self.halo or self.likelihood.family)

    def _charts(self) -> list[Chart]:
        wimp, name = self.likelihood.wimp, self.names[0] if self.names else "mass"
        x = np.ravel(self.axes[0] if self.names else wimp.mass)
        lower, best, upper, sigma = map(
            np.ravel, (self.lower, self.best, self.upper, self.significance)
        )
        across = Axis(name, log=declared(name, wimp).log and x.min() > 0)
        bound = x * np.nan if self.significance_bound is None else np.ravel(self.significance_bound)
        source = "from toys" if self.toys else "from \N{GREEK SMALL LETTER CHI}\N{SUPERSCRIPT TWO}"
        up, title = Axis("cross_section", log=True), f"For {self._halo()}"
        if len(x) == 1:
            beyond = "above " * bool(bound[0] >= 0)
            seen = rf"{beyond}{np.fmax(sigma, bound)[0]:.1f}$\sigma$ from none"
            label = Math(f"{self._level()}, {source}; {seen}")
            return [Chart(*_error_bar(across, up, x, (lower, best, upper), label), title, wimp)]
        edges: list[Layer] = [
            Ranges(x, lower[None], upper[None], [f"{self._level()}, {source}"]),
            Curve(x, np.where(best > 0, best, np.nan), "best fit"),
        ]
        sigmas: list[Layer] = [Curve(x, sigma, source)]
        if (is_bound := bound >= 0).any():
            sigmas.append(Markers(x[is_bound], bound[is_bound], "lower bound"))
        height = Axis(r"local significance [$\sigma$]")
        return [
            Chart(across, up, edges, title, wimp),
            Chart(across, height, sigmas, "", wimp),
        ]


def _error_bar(
    across: Axis, up: Axis, x: np.ndarray, values: tuple[np.ndarray, ...], label: str
) -> tuple[Axis, Axis, list[Layer]]:
    """The axes and the layers for a single WIMP, from its lower, best and upper `values`."""
    (lower, best, upper), heights = values, closed(np.concatenate(values))
    has_signal = best[0] > 0
    role = "" if has_signal else "upper limit"
    point = Markers(x, best if has_signal else upper, label, y_range=(lower, upper), role=role)
    ends = (x[0] / 2, x[0] * 2) if across.log else (x[0] - 1, x[0] + 1)
    frame = (heights.min() / 3, heights.max() * 3) if len(heights) else None
    return across._replace(limits=ends), up._replace(limits=frame), [point]


def cross_section_interval(
    likelihood: Likelihood,
    halo: Halo | HaloFamily | HaloFunction,
    cl: Scalar = 0.9,
    calibrate: int | None = None,
    *,
    axes: Mapping[str, ValuesLike] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Interval:
    """The two-sided profile-likelihood interval on the cross section, and the significance.

    The statistic is ΔL above the best cross section that is not negative, with the backgrounds
    profiled out (t̃ of arXiv:1007.1727). Without toys, all four numbers have first derivatives.
    That of `best` is NaN for a family, or with a free energy scale.

    Args:
        halo: as for `cross_section_limit`. For a `HaloFamily`, the halo is profiled out too.
        calibrate: a number of toys for each cross section tested. The interval is then that of
            Feldman and Cousins, and the significance that of background-only toys. By default a
            family has toys, as has a small count below 90%, and no upper edge is below −ln(1 − cl)
            events. 0 gives the plain level of ΔL.
        axes: one parameter of the WIMP with its values, such as `{"delta": [200, 300]}`.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> found = ehi.cross_section_interval(lik, ehi.StandardHalo())
    >>> print(f"{found.lower:.2g} to {found.upper:.2g}, {found.significance:.1f} sigma")
    3.9e-42 to 3.2e-41, 3.5 sigma
    """
    require_whole_halo(likelihood)
    levels, monitor = checked_levels(None, checks.scalar("cl", cl)), Monitor(progress)
    is_family = isinstance(halo, HaloFamily)
    if likelihood.family is not None and likelihood.family is not halo:
        raise InputError(
            "the likelihood has a family, and another halo is given beside it; pass that family, or"
            " a likelihood without one"
        )
    likelihood = (
        with_family(likelihood, halo) if isinstance(halo, HaloFamily) else holding(likelihood, halo)
    )
    varied = Varied.checked(axes, "an interval", _MAX_POINTS)
    if "mass" in varied.names and not isinstance(halo, Halo | HaloFamily):
        raise InputError(
            "a halo function holds for one mass; vary it with a halo such as StandardHalo()"
        )
    given: Any = halo if is_family and likelihood.basis.modulates else only_member(halo)
    is_needed = has_many_members(halo) or _is_too_discrete(likelihood, levels)
    count = toys_for(likelihood, calibrate, levels, is_needed)
    require_combinable(likelihood, toys=count)
    has_floor = calibrate is None and all(x.data.is_counted for x in likelihood.detectors)
    fitted = likelihood
    if not isinstance(given, HaloFamily):  # it takes every event, and all WIMPs share those rows
        fitted = with_setup(likelihood, setup_of(likelihood, exact=True))

    def at(point: Point, wimp: Wimp) -> Answer:
        halos = None
        if not isinstance(given, HaloFamily):
            sampled = unit_halo(given, wimp, halo_cut(likelihood), orbit_of(likelihood))
            halos = OneHalo(sampled, levels.delta_l[0])
        profile = profile_of(with_wimp(fitted, point), halos=halos)
        profile = with_toys(profile, count, seed, levels, monitor, FINE if halos else COARSE)
        best = profile.minimum()
        if not is_traced(best.value) and not math.isfinite(best.value):
            raise InputError(
                f"with this halo, neither the WIMP ({describe_wimp(thawed(wimp))}) nor the"
                " background can produce all the events; add a background there, or change the WIMP"
                " or the halo"
            )
        found = profile.interval(CrossSection(), levels)
        (lower, upper), accuracy = found.edge[:, 0, 0], found.accuracy.worst()
        fields = {"lower": lower, "upper": upper, "best": best.cross_section}
        if has_floor:
            least = safe_divide(least_limit(levels.cl[0]), fewest_events(profile))
            fields |= {
                "upper": namespace(upper, least).maximum(upper, least),
                "is_raised": least > upper,
            }
        fields["significance"] = first_order(safe_sqrt(without_signal(profile) - best.value))
        if is_family and has_time(likelihood) == likelihood.basis.modulates:
            free = profile_of(with_wimp(with_family(likelihood, None), point)).minimum()
            fields["delta_l"] = namespace(best, free).maximum(best.value - free.value, 0.0)
        if found.spread is not None:
            test = signal_test(profile, count, seed, monitor)
            keys = "significance", "significance_bound", "p_value", "is_bound"
            fields |= {key: getattr(test, key) for key in keys}
            fields |= {"lower_error": found.spread[0, 0, 0], "upper_error": found.spread[1, 0, 0]}
            fields["significance_error"], accuracy = test.error, accuracy.joined(Accuracy(test.gap))
        scale = scale_profile(best.searched, "best fit")
        parts = {"gap": accuracy.gap}
        parts |= {"table": accuracy.table} if is_family else {}
        parts |= {"outer": accuracy.outer} if scale else {}
        if varied.names:
            fields, parts = jax.tree.map(lambda x: namespace(x).reshape(x, 1), (fields, parts))
        return fields | {"accuracy": Accuracy(compression=accuracy.compression, **parts)}, scale

    fields, scale = varied.answers(at, wimp_of(likelihood), likelihood.detectors)
    fields |= {"toys": int(count), "seed": int(seed), "energy_scale": scale}
    standard = halo if isinstance(halo, Halo) else None
    return warn_unless_certified(Interval(likelihood, standard, levels.cl[0], *varied, **fields))


def _is_too_discrete(likelihood: Likelihood, levels: Levels) -> bool:
    """Whether χ² is known to fail for one halo: below 90%, on a few events that only count.

    Exact sums give it as little as 55% for 68%. A background's spectrum smooths that out.
    """
    data = [detector.data for detector in likelihood.detectors]
    if is_traced(likelihood.detectors, levels) or levels.cl[0] >= 0.9:
        return False
    only_count = (
        x.count is not None or (x.events is not None and x.background and not x.background.total)
        for x in likelihood.detectors
    )
    return all(only_count) and sum(float(x.observed()[0].sum()) for x in data) < _MANY_EVENTS
