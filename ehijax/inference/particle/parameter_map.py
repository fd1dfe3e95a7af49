"""The likelihood over the particle's parameters, with the halo profiled out."""

import math
import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import tracing
from ehijax.core.pytree import altered, is_traced
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.energy_scale import scale_profile
from ehijax.inference.halo.blindness import is_blind
from ehijax.inference.particle.map_result import (
    ParameterMap,
    explains_signal,
    with_critical_values,
)
from ehijax.likelihood.model import (
    Likelihood,
    effort_of,
    remade,
    require_likelihood,
    seen_by,
    wimp_of,
    with_effort,
    with_wimp,
)
from ehijax.physics.halos import Halo
from ehijax.physics.parameters import with_parameters
from ehijax.profile.accuracy import UNKNOWN, Accuracy
from ehijax.profile.answers import Curve, at_index, reshaped
from ehijax.profile.closing import closing_speeds
from ehijax.profile.levels import PAPER_LEVELS, checked_levels
from ehijax.profile.nominal import has_compressed_events
from ehijax.profile.nulls import Against, against_of
from ehijax.profile.options import profile_of, toy_count
from ehijax.profile.quantities import CrossSection
from ehijax.profile.questions import halo_at
from ehijax.profile.refusals import require_combinable
from ehijax.profile.wimp_toys import tested_wimps
from ehijax.profile.wimps import OverWimps
from ehijax.response.arguments import frozen_for
from ehijax.results.certified import warn_unless_certified
from ehijax.runtime.blocks import run_on_host
from ehijax.runtime.runs import Monitor

_MAX_POINTS = 1_000_000
#: Limits that cost less than this in ΔL leave a fit as it is.
_UNCHANGED = 5e-3
_CL = np.array([0.6827, 0.9])


def parameter_map(
    likelihood: Likelihood,
    axes: Mapping[str, ValuesLike],
    *,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    against: Detector | Sequence[Detector] | None = None,
    cl: Scalar = 0.9,
    method: str | None = None,
    calibrate: int | None = None,
    seed: int = 0,
    cross_section: Scalar | None = None,
    needed_speed: bool = False,
) -> ParameterMap:
    """The minimum of −2 ln L over all halo functions, on a grid of one or two parameters.

    Args:
        axes: the values of each, such as `{"mass": [...], "fn_fp": [...]}`. A name is "mass",
            "delta", a parameter of the interaction, or a dotted path to one. The others stay as in
            `likelihood`.
        progress, checkpoint: as for `profile_scan`.
        against, cl, method: null experiments, as for `compare`. The minimum is then over the halos
            that none of them excludes, and the map shows which WIMPs survive for any halo.
        calibrate, seed: a number of toys for each WIMP tested, which give each point a `p_value`.
            Without them, no level of ΔL is a confidence level.
        cross_section: with a family of halos, a fixed σ_ref [cm²]. It can be an axis instead.
        needed_speed: also find the speed that the data need at each point, under any limits.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.parameter_map(lik, {"mass": [3, 5, 9]}).delta_l.round(1)
    array([14.1,  0. ,  0. ])
    """
    require_likelihood(likelihood)
    if not isinstance(axes, Mapping) or not 1 <= len(axes) <= 2:
        raise InputError('a map takes one or two parameters, such as {"mass": [5, 7, 9]}')
    limits, monitor = against_of(against, cl, method), Monitor(progress, checkpoint)
    count = toy_count(0 if calibrate is None else calibrate, seed, checked_levels(None, _CL))
    if cross_section is not None and "cross_section" in axes:
        raise InputError("the cross section is both fixed and an axis; keep one")
    is_known = cross_section is not None or "cross_section" in axes
    options = {"toys": count, "cross_section": is_known, "needed_speed": needed_speed}
    require_combinable(likelihood, limits, **options)
    found = profiled_map(likelihood, axes, monitor, limits, cross_section)
    if limits and not tracing():
        found = altered(found, blind=_blind_points(found, limits, monitor))
    if needed_speed:
        found = _with_needed_speeds(found, limits, monitor)
    if count:
        points, rise = _points_of(found), found.neg2_log_l - found.neg2_log_l.min()
        p, (inner, outer), own, gap = tested_wimps(
            found.likelihood, limits, points, np.asarray(rise), _CL, count, int(seed), monitor
        )
        found = altered(found, toys=count, seed=int(seed), p_value=p, calibrated=own)
        accuracy = found.accuracy.joined(Accuracy(gap))
        found = with_critical_values(altered(found, accuracy=accuracy), inner, outer)
    return warn_unless_certified(found)


def profiled_map(
    likelihood: Likelihood,
    axes: Mapping[str, ValuesLike],
    monitor: Monitor,
    limits: Against | None = None,
    cross_section: Scalar | None = None,
) -> ParameterMap:
    """`parameter_map` for any number of parameters."""
    others = limits.detectors if limits else ()
    likelihood, names = seen_by(likelihood, *others), tuple(axes)
    values = tuple(checks.axis(name, axis, "any") for name, axis in axes.items())
    require_few(math.prod(shape := tuple(map(len, values))))
    for end in ("min", "max"):  # the WIMP checks its own parameters
        ends = {name: getattr(x, end)() for name, x in zip(names, values, strict=True)}
        checks.scalar("cross_section", ends.pop("cross_section", 1.0), "positive")
        frozen_for(with_parameters(wimp_of(likelihood), ends), *likelihood.detectors, *others)
    if cross_section is not None:
        cross_section = checks.scalar("cross_section", cross_section, "positive")
    grid = dict(zip(names, values, strict=True))
    points = altered(_points(grid, cross_section), limited=(True, False) if limits else (True,))
    profile = profile_of(likelihood, against=limits, monitor=monitor)
    found = profile.lowest(points)
    value, accuracy = found.value[:, 0], found.accuracy.worst(axis=1)
    if has_compressed_events(profile) and tracing():
        accuracy = accuracy._replace(compression=UNKNOWN)
    elif has_compressed_events(profile) and np.isfinite(value).any():
        wimp = with_parameters(wimp_of(likelihood), at_index(points.points, value.argmin()))
        fitted = limits if limits and limits.joint else None
        best = profile_of(remade(likelihood, wimp=wimp), against=fitted).minimum()
        effort, halvings = effort_of(likelihood), effort_of(best.likelihood).halvings
        if halvings > effort.halvings:
            finer = with_effort(likelihood, effort._replace(halvings=halvings))
            result = profiled_map(finer, axes, monitor, limits, cross_section)
            return altered(result, likelihood=likelihood)
        accuracy = accuracy._replace(compression=best.accuracy.compression)
    if limits and not tracing() and np.isfinite(found.value).any(axis=0).tolist() == [False, True]:
        raise InputError(
            "the null experiments exclude every point of the map, for every halo; lower the cross"
            " section, or choose other ranges"
        )
    value, accuracy = reshaped((value, accuracy), shape)
    result = map_of(likelihood, grid, found._replace(value=value, accuracy=accuracy))
    if limits:
        free = found.value[:, 1].reshape(shape)
        result = altered(result, against=others, cl=limits.cl, method=limits.method)
        result = altered(result, free_neg2_log_l=free)
    return altered(result, cross_section=cross_section)


def _with_needed_speeds(
    found: ParameterMap, limits: Against | None, monitor: Monitor
) -> ParameterMap:
    lik, level = found.likelihood, PAPER_LEVELS[-1]
    low, high = np.array([[lik.v_min], [lik.basis.fastest(lik.v_max)]], float)

    def speed(point: OverWimps) -> list[float]:
        profile = profile_of(with_wimp(lik, point.points), against=limits)
        (v,), accuracy = closing_speeds(profile, low, high, lambda x: level + 0 * x)
        return [v if v > lik.v_min else 0.0, *accuracy.worst()[:2]]

    lowest = found.neg2_log_l if limits is None else found.free_neg2_log_l
    is_possible = np.isfinite(np.asarray(lowest))
    is_allowed = np.asarray(found.delta_l) <= level if limits else is_possible
    v, gap, table = _at_points(found, is_possible & is_allowed, speed, 3, monitor, "speeds")
    v = np.select([~is_possible, ~is_allowed], [np.inf, np.nan], v)
    return altered(found, needed_speed=v, accuracy=found.accuracy.joined(Accuracy(gap, table)))


def _blind_points(found: ParameterMap, limits: Against, monitor: Monitor) -> Bool[Values, "*grid"]:
    """Only a WIMP whose fit the limits leave as it is needs a look."""

    def is_unseen(point: OverWimps) -> list[float]:
        profile = profile_of(with_wimp(found.likelihood, point.points))
        if (sigma := point.cross_section) is None:
            halo = profile.minimum().halo
        else:
            halo = at_index(halo_at(profile, CrossSection(), sigma), 0)
        best = profile.minimum()._replace(halo=halo)
        return [all(is_blind(detector, best) for detector in limits.detectors)]

    is_free = explains_signal(found) & (np.asarray(found.delta_l) < _UNCHANGED)
    return _at_points(found, is_free, is_unseen, 1, monitor, "blindness")[0] > 0


def _at_points(
    found: ParameterMap,
    chosen: Bool[np.ndarray, "*grid"],
    ask: Callable[[OverWimps], list[float]],
    count: int,
    monitor: Monitor,
    label: str,
) -> Float[np.ndarray, "numbers *grid"]:
    """The `count` numbers that `ask` gives for each `chosen` point of a map; elsewhere zeros."""
    answers, total = np.zeros((*chosen.shape, count)), int(chosen.sum())
    points = at_index(_points_of(found), chosen.ravel())

    def task(part: slice) -> list[np.ndarray]:
        return [np.array([ask(at_index(points, i)) for i in range(total)[part]], float)]

    if total:
        inputs = found.likelihood, points, found.against, found.cl, found.method
        (answers[chosen],) = run_on_host(task, inputs, total, 16, monitor, label)
    return np.moveaxis(answers, -1, 0)


def _points(axes: Mapping[str, Values], cross_section: Scalar | None) -> OverWimps:
    """All points of a grid, in flat order."""
    index = np.indices(tuple(map(len, axes.values()))).reshape(len(axes), -1)
    points = {name: axis[i] for (name, axis), i in zip(axes.items(), index, strict=True)}
    fixed = None if cross_section is None else cross_section * np.ones(index.shape[1])
    return OverWimps(points, points.pop("cross_section", fixed))


def _points_of(found: ParameterMap) -> OverWimps:
    return _points(dict(zip(found.names, found.axes, strict=True)), found.cross_section)


def map_of(
    likelihood: Likelihood,
    axes: Mapping[str, Values],
    found: Curve,
    halo: Halo | None = None,
) -> ParameterMap:
    """The minima on a grid as a result, refused if no point can produce the data."""
    if not is_traced(found.value) and not np.isfinite(found.value).any():
        raise InputError("no point of the map can produce all the events; choose other ranges")
    grid, scale = (tuple(axes), tuple(axes.values())), scale_profile(found.searched, "best point")
    return ParameterMap(likelihood, *grid, found.value, found.accuracy, halo, energy_scale=scale)


def require_few(points: float) -> None:
    """Refuse a map with so many `points`, if they are too many."""
    if points > _MAX_POINTS:
        raise InputError(f"the map has more than {_MAX_POINTS:,} points; use a coarser grid")
