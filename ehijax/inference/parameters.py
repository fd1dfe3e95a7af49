"""The likelihood over the particle's parameters: with the halo profiled out, or a standard one."""

import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, tracing
from ehijax.core.numerics import first_order
from ehijax.core.pytree import altered, is_traced
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference import exclusion
from ehijax.inference.accuracy import MARGIN, improved, warn_unless_certified
from ehijax.inference.fit import best_fit
from ehijax.inference.over_scales import has_free_scale, lowest_map
from ehijax.inference.parameter_map import ParameterMap
from ehijax.inference.result import table_allowance
from ehijax.likelihood.fitted import is_compressed
from ehijax.likelihood.model import (
    Likelihood,
    halo_likelihood,
    remade,
    require_likelihood,
    seen_by,
    setup_of,
    wimp_of,
)
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import tabulate
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import with_parameters
from ehijax.response.arguments import taken
from ehijax.response.halo import SampledHalo, sample_halo
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.closures import Closure
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import Monitor
from ehijax.solvers import exchange
from ehijax.solvers.ceilings import limited_optimum
from ehijax.solvers.certificate import CERTIFIED
from ehijax.solvers.problem import Problem
from ehijax.solvers.refinement import refine
from ehijax.solvers.slots import fill, initial

_MAX_POINTS = 1_000_000


class Profile(NamedTuple):
    """The minimum over the halo, at one point or at many."""

    value: Float[Values, "*points"]
    gap: Float[Values, "*points"]
    error: Float[Values, "*points"]  #: the table's
    free: Float[Values, "*points"]  #: the value without any limits


def parameter_map(
    likelihood: Likelihood,
    axes: Mapping[str, ValuesLike],
    *,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    against: Detector | Sequence[Detector] | None = None,
    cl: Scalar = 0.9,
    method: str | None = None,
) -> ParameterMap:
    """The minimum of −2 ln L over all halo functions, on a grid of one or two parameters.

    Args:
        axes: the values of each, such as `{"mass": [...], "fn_fp": [...]}`. A name is "mass",
            "delta", a parameter of the interaction, or a dotted path to one. The others stay as in
            `likelihood`.
        progress, checkpoint: as for `profile_scan`.
        against, cl, method: null experiments, as for `compare`. The minimum is then over the halos
            that none of them excludes, and the map shows which WIMPs survive for any halo.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.parameter_map(lik, {"mass": [3, 5, 9]}).delta_l.round(1)
    array([14.1,  0. ,  0. ])
    """
    require_likelihood(likelihood)
    if not isinstance(axes, Mapping) or not 1 <= len(axes) <= 2:
        raise InputError('a map takes one or two parameters, such as {"mass": [5, 7, 9]}')
    monitor = Monitor(progress, checkpoint)
    if against is None:
        if method is not None:
            raise InputError("method is that of the limits; add against, or remove it")
        return warn_unless_certified(profiled_map(likelihood, axes, monitor))
    others = exclusion.null_detectors(against)
    likelihood = seen_by(likelihood, *others)
    _checked_axes(wimp_of(likelihood), axes, others)
    nulls = exclusion.nulls_of(others, cl, method)
    found = profiled_map(likelihood, axes, monitor, nulls)
    found = altered(found, against=others, cl=checks.scalar("cl", cl), method=method)
    return warn_unless_certified(found) if exclusion.extra_rows(nulls) else found


def profiled_map(
    likelihood: Likelihood,
    axes: Mapping[str, ValuesLike],
    monitor: Monitor,
    nulls: tuple[exclusion.Null, ...] = (),
) -> ParameterMap:
    """`parameter_map` for any number of parameters."""
    if has_free_scale(likelihood):
        return lowest_map(likelihood, lambda lik: profiled_map(lik, axes, monitor, nulls))
    names, values = tuple(axes), _checked_axes(wimp_of(likelihood), axes, likelihood.detectors)
    shape = tuple(map(len, values))
    index = np.indices(shape).reshape(len(shape), -1)
    points = {name: axis[i] for name, axis, i in zip(names, values, index, strict=True)}

    def run(lik: Likelihood, chosen: Mapping[str, Values]) -> Profile:
        setup = setup_of(lik)
        size = Batch(_point_bytes(setup, nulls), 1, at_most=1024)
        slots = exclusion.slots_under(lik) if nulls else lik.slots
        shared = setup, wimp_of(lik), nulls
        return run_blocks(_profile, shared, chosen, size, monitor=monitor, label="map", slots=slots)

    found, tried = run(likelihood, points), likelihood
    extra = exclusion.extra_rows(nulls)
    while not tracing():  # only the points that need it get more slots or nodes
        with np.errstate(invalid="ignore"):
            share = np.nan_to_num(found.error / table_allowance(found.value - found.value.min()))
        gap = found.gap if extra or not nulls else np.zeros_like(found.gap)
        if (better := improved(likelihood, tried, gap, share, extra)) is None:
            break
        poor = share > MARGIN if better.slots == tried.slots else ~(gap <= CERTIFIED)
        again, tried = run(better, {name: x[poor] for name, x in points.items()}), better
        for whole, part in zip(found, again, strict=True):
            whole[poor] = part

    value, gap, error, free = (x.reshape(shape) for x in found)
    result = ParameterMap(likelihood, names, values, value, gap, None, error)
    result = _possible(altered(result, free_neg2_log_l=free) if nulls else result)
    if not is_compressed(likelihood):
        return result
    if tracing():
        return altered(result, compression_error=np.float64(np.inf))
    best = with_parameters(wimp_of(likelihood), {k: x[value.argmin()] for k, x in points.items()})
    fit = best_fit(remade(likelihood, wimp=best))
    return altered(result, compression_error=fit.compression_error)


def cross_section_map(
    likelihood: Likelihood,
    halo: StandardHalo,
    mass: Float[ValuesLike, " masses"],
    cross_section: Float[ValuesLike, " cross_sections"],
    *,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ParameterMap:
    """−2 ln L for a standard `halo`, on a grid of masses [GeV] and cross sections [cm²].

    As in `Likelihood.for_halo`, the halo is cut at the likelihood's `v_max`.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.cross_section_map(lik, ehi.StandardHalo(), [9], [1e-42, 1e-41]).neg2_log_l.round(1)
    array([[19.9, 12.8]])
    """
    require_likelihood(likelihood)
    if not isinstance(halo, StandardHalo):
        raise InputError("halo must be a StandardHalo; for any other use Likelihood.for_halo")
    if has_free_scale(likelihood):
        options: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint}
        return lowest_map(
            likelihood, lambda lik: cross_section_map(lik, halo, mass, cross_section, **options)
        )
    masses = checks.axis("mass", mass, "positive")
    factors = checks.axis("cross_section", cross_section, "positive")
    _require_few(len(masses) * len(factors))
    # Cross sections cost little beside a mass, so they go in long rows of one length.
    width = len(factors) if tracing() else 64
    place = np.minimum(np.arange(math.ceil(len(factors) / width) * width), len(factors) - 1)
    rows = namespace(factors).asarray(factors)[place.reshape(-1, width)]
    which, row = np.indices((len(masses), len(rows))).reshape(2, -1)
    setup, monitor = setup_of(likelihood, exact=True), Monitor(progress, checkpoint)
    nuclides = sum(len(part.nuclei.mass) for part in setup.kernel)
    size = Batch((nuclides << 21) + 4096 * len(setup.unit), 1, at_most=256)
    end = namespace(halo, setup.speeds).minimum(halo.v_earth + halo.v_escape, setup.speeds[1])
    sampled = functools.partial(_sampled, type(halo).eta)  # a subclass may have its own
    halo_at = Closure.of("the halo", sampled, halo, likelihood.wimp, end), halo, end
    items, shared = (masses[which], rows[row]), (setup, wimp_of(likelihood), halo_at)
    value = run_blocks(_standard, shared, items, size, monitor=monitor, label="map")
    value = value.reshape(len(masses), -1)[:, : len(factors)]
    names, axes = ("mass", "cross_section"), (masses, factors)
    return _possible(ParameterMap(likelihood, names, axes, value, np.zeros(value.shape), halo))


def profiled_minimum(
    setup: Setup, wimp: Wimp, slots: int, nulls: tuple[exclusion.Null, ...] = ()
) -> Profile:
    """Within a program: the minimum over all halos, or over those that the `nulls` allow."""
    if not nulls:
        return _free(tabulate(setup, wimp).problem, slots)
    _, limited = exclusion.limited_table(setup, wimp, nulls)
    free, found = _free(limited.problem, slots), limited_optimum(limited, slots)
    possible = jnp.isfinite(free.value)
    gap, error = (
        jnp.where(possible, jnp.maximum(a, b), 0.0)
        for a, b in ((found.gap, free.gap), (found.error, free.error))
    )
    return Profile(jnp.where(possible, first_order(found.value), jnp.inf), gap, error, free.value)


def _free(problem: Problem, slots: int) -> Profile:
    start = fill(problem, None, initial(problem, slots))
    best, certificate = exchange.solve(problem, None, start, 1e-7)
    refined = refine(problem, None, best, 1e-7)
    possible = jnp.isfinite(best.objective(problem)[0])
    value = jnp.where(possible, first_order(refined.value[0]), jnp.inf)
    gap, error = (jnp.where(possible, x[0], 0.0) for x in (certificate.gap, refined.error))
    return Profile(value, gap, error, value)


def _point_bytes(setup: Setup, nulls: tuple[exclusion.Null, ...]) -> int:
    """The memory for one point of a map: a few copies of its table, and the largest tile's work."""
    kernels = setup.kernel, *(null.kernel for null in nulls)
    rows = len(setup.unit) + sum(len(null.ceiling.cap) for null in nulls)
    nuclides = [len(part.nuclei.mass) for kernel in kernels for part in kernel]
    nodes = 2 * setup.nodes + sum(nuclides) * rows * any(x.smearing is None for x in setup.features)
    return 8 * nodes * (8 * rows + 2048 * max(nuclides, default=1))


def _checked_axes(
    wimp: Wimp, axes: Mapping[str, ValuesLike], detectors: Sequence[Detector]
) -> tuple[Values, ...]:
    values = tuple(checks.axis(name, axis, "any") for name, axis in axes.items())
    _require_few(math.prod(map(len, values)))
    for end in ("min", "max"):  # the WIMP checks its own parameters
        ends = {k: getattr(x, end)() for k, x in zip(axes, values, strict=True)}
        for detector in detectors:
            taken(with_parameters(wimp, ends), detector)
    return values


def _require_few(points: float) -> None:
    if points > _MAX_POINTS:
        raise InputError(f"the map has more than {_MAX_POINTS:,} points; use a coarser grid")


def _possible(result: ParameterMap) -> ParameterMap:
    if not is_traced(result) and not np.isfinite(result.neg2_log_l).any():
        raise InputError("no point of the map can produce all the events; choose other ranges")
    return result


@program(static=("slots",))
def _profile(
    shared: tuple[Setup, Wimp, tuple[exclusion.Null, ...]], points: dict[str, Array], slots: int
) -> Profile:
    setup, wimp, nulls = shared

    def at(point: dict[str, Array]) -> Profile:
        return profiled_minimum(setup, with_parameters(wimp, point), slots, nulls)

    return jax.vmap(at)(points)


@program
def _standard(shared: tuple[Setup, Wimp, Any], block: tuple[Array, Array]) -> Array:
    setup, wimp, (sampled, halo, end) = shared

    def row(mass: Array, cross_sections: Array) -> Array:
        particle = altered(wimp, mass=mass)
        values = sampled(halo, (mass, wimp.delta, wimp.interaction), end)
        return halo_likelihood(setup, particle, SampledHalo(values, end), cross_sections)

    return jax.vmap(row)(*block)


def _sampled(eta: Any, halo: StandardHalo, wimp: Wimp, end: Scalar) -> Values:
    return sample_halo(lambda v: eta(halo, v, wimp, 1.0), end).values
