"""The likelihood over the particle's parameters: with the halo profiled out, or a standard one."""

import dataclasses
import functools
import math
import os
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values
from ehijax.core.batching import batch_size, map_devices
from ehijax.core.numerics import first_order
from ehijax.core.pytree import Leaf, altered, is_traced, static
from ehijax.errors import InputError, unknown
from ehijax.inference.chunks import Monitor, run_batch
from ehijax.inference.describe import describe_inputs, labelled
from ehijax.inference.fields import column, derived
from ehijax.inference.methods import with_enough_slots
from ehijax.inference.result import Certified
from ehijax.inference.summary import Summary
from ehijax.likelihood.model import Likelihood, halo_likelihood, require_likelihood, setup_of
from ehijax.likelihood.table import tabulate
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.response.halo import sample_halo
from ehijax.solvers import exchange
from ehijax.solvers.refinement import refine, refined_minimum

#: A parameter is measured only if its profile rises by this much towards both ends of its range.
RISE = 1.0
_MAX_POINTS = 1_000_000
_POINTS_PER_CHUNK = 64


class ParameterMap(Certified, kind="parameter-map", plot="parameter_map"):
    """−2 ln L on a grid of one or two parameters.

    Attributes:
        names, axes: the parameters, and their values.
        neg2_log_l: with one dimension for each; inf where nothing can produce an event.
        halo: the standard halo of a `cross_section_map`, and None if the halo is profiled out.
    """

    likelihood: Likelihood
    names: tuple[str, ...] = static()
    axes: tuple[Float[Values, " _"], ...] = column(names="names")
    neg2_log_l: Float[Values, "*grid"] = column(infinite=True)
    gap: Float[Values, "*grid"] = column(infinite=True)
    halo: StandardHalo | None

    @property
    @derived(column_after="neg2_log_l")
    def delta_l(self) -> Float[Values, "*grid"]:
        """`neg2_log_l` less its lowest value."""
        return self.neg2_log_l - self.neg2_log_l.min()

    @property
    @derived()
    def flat(self) -> tuple[str, ...]:
        """The parameters that are not measured: ΔL stays below 1 up to an end of their range."""
        return tuple(
            name
            for name, axis, (low, high) in zip(self.names, self.axes, self._ranges(), strict=True)
            if low == np.min(axis) or high == np.max(axis)
        )

    @property
    @derived()
    def best(self) -> dict[str, float | None]:
        """The best grid point, with None for each parameter that is `flat`."""
        point = np.unravel_index(np.argmin(self.neg2_log_l), np.shape(self.neg2_log_l))
        return {
            name: None if name in self.flat else float(axis[index])
            for name, axis, index in zip(self.names, self.axes, point, strict=True)
        }

    def _table(self) -> Summary:
        """The best point, and the range in which each parameter's profile is below 1."""
        title = describe_inputs(self.likelihood, varied=self.names)
        low, high = np.transpose(self._ranges())
        halo = "any halo" if self.halo is None else "a standard halo"
        return Summary(
            f"Map of {title} for {halo}: lowest -2 ln L = {np.min(self.neg2_log_l):.4f}",
            {
                "parameter": [labelled(name, self.likelihood.wimp) for name in self.names],
                "best on the grid": ["flat" if x is None else x for x in self.best.values()],
                "Delta L < 1 from": low,
                "to": high,
            },
            tuple(map(flat_note, self.flat)),
        )

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        if not np.isfinite(fields["neg2_log_l"].min()):
            raise ValueError("neg2_log_l has no lowest value")
        return cls(**fields)

    def _ranges(self) -> list[tuple[float, float]]:
        near = np.nonzero(np.asarray(self.delta_l) < RISE)
        values = [np.asarray(axis)[index] for axis, index in zip(self.axes, near, strict=True)]
        return [(x.min(), x.max()) for x in values]


def parameter_map(
    likelihood: Likelihood,
    axes: Mapping[str, Leaf],
    *,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ParameterMap:
    """The minimum of −2 ln L over all halo functions, on a grid of one or two parameters.

    Args:
        axes: the values of each, such as `{"mass": [...], "fn_fp": [...]}`. A name is "mass",
            "delta" or a field of the interaction. The others stay as in `likelihood`.
        progress, checkpoint: as for `profile_scan`.
    """
    require_likelihood(likelihood)
    if not isinstance(axes, Mapping) or not 1 <= len(axes) <= 2:
        raise InputError('a map takes one or two parameters, such as {"mass": [5, 7, 9]}')
    return profiled_map(likelihood, axes, Monitor(progress, checkpoint))


def profiled_map(
    likelihood: Likelihood, axes: Mapping[str, Leaf], monitor: Monitor
) -> ParameterMap:
    """`parameter_map` for any number of parameters."""
    names, values = tuple(axes), _checked_axes(likelihood.wimp, axes)
    shape = tuple(map(len, values))
    index = np.indices(shape).reshape(len(shape), -1)
    points = {name: axis[i] for name, axis, i in zip(names, values, index, strict=True)}

    def run(lik: Likelihood) -> ParameterMap:
        found = run_batch(_profile, lik, points, _POINTS_PER_CHUNK, monitor, "map")
        lowest, gap = (x.reshape(shape) for x in found)
        return _possible(ParameterMap(lik, names, values, lowest, gap, halo=None))

    return with_enough_slots(likelihood, run)


def cross_section_map(
    likelihood: Likelihood,
    halo: StandardHalo,
    mass: Leaf,
    cross_section: Leaf,
    *,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ParameterMap:
    """−2 ln L for a standard `halo`, on a grid of masses [GeV] and cross sections [cm²]."""
    require_likelihood(likelihood)
    if not isinstance(halo, StandardHalo):
        raise InputError("halo must be a StandardHalo; for any other use Likelihood.for_halo")
    mass = checks.axis("mass", mass, "positive")
    cross_section = checks.axis("cross_section", cross_section, "positive")
    _require_few(len(mass) * len(cross_section))
    shared, monitor = (likelihood, halo, cross_section), Monitor(progress, checkpoint)
    (value,) = run_batch(_standard, shared, mass, _POINTS_PER_CHUNK, monitor, "map")
    names, axes = ("mass", "cross_section"), (mass, cross_section)
    return _possible(ParameterMap(likelihood, names, axes, value, np.zeros(value.shape), halo))


def with_parameters(wimp: Wimp, values: Mapping[str, Leaf]) -> Wimp:
    """`wimp` with new `values` for fields of its own or of its interaction."""
    known = []

    def replaced(node: Any) -> Any:
        changes = {}
        for field in dataclasses.fields(node):
            if dataclasses.is_dataclass(old := getattr(node, field.name)):
                changes[field.name] = replaced(old)
            elif not field.metadata.get("static"):
                known.append(field.name)
                changes[field.name] = values.get(field.name, old)
        return dataclasses.replace(node, **changes)

    result = replaced(wimp)
    for name in values:
        if name not in known:
            raise unknown("parameter", str(name), known)
    return result


def profiled_minimum(likelihood: Likelihood, values: Mapping[str, Leaf]) -> tuple[Array, Array]:
    """The minimum for other `values` of the parameters, and its gap."""
    wimp = with_parameters(likelihood.wimp, values)
    problem = tabulate(setup_of(likelihood), wimp).problem
    solution, certificate = exchange.solve(
        problem, None, exchange.initial(problem, likelihood.slots), 1e-7
    )
    value = refined_minimum(problem, None, refine(problem, None, solution, 1e-7))
    return first_order(value), jnp.where(jnp.isinf(value), 0.0, certificate.gap)


def flat_note(name: str) -> str:
    """What to say in place of a best value."""
    return (
        f"The profile is flat in {name}: Delta L stays below {RISE:g} up to an end of the range,"
        " so there is no best value."
    )


def _checked_axes(wimp: Wimp, axes: Mapping[str, Leaf]) -> tuple[Leaf, ...]:
    values = tuple(checks.axis(name, axis, "any") for name, axis in axes.items())
    _require_few(math.prod(map(len, values)))
    for name, axis in zip(axes, values, strict=True):  # the WIMP checks its own parameters
        with_parameters(wimp, {name: axis.min()})
    return values


def _require_few(points: float) -> None:
    if points > _MAX_POINTS:
        raise InputError(f"the map has more than {_MAX_POINTS:,} points; use a coarser grid")


def _possible(result: ParameterMap) -> ParameterMap:
    if not is_traced(result) and not np.isfinite(result.neg2_log_l).any():
        raise InputError("no point of the map can produce all the events; choose other ranges")
    return result


@jax.jit
def _profile(likelihood: Likelihood, points: dict[str, Array]) -> tuple[Array, Array]:
    return map_devices(profiled_minimum, likelihood, points, batch_size(128 * likelihood.nodes))


@jax.jit
def _standard(shared: tuple[Likelihood, StandardHalo, Array], masses: Array) -> tuple[Array]:
    def row(shared: tuple[Likelihood, StandardHalo, Array], mass: Array) -> Array:
        likelihood, halo, cross_sections = shared
        wimp = altered(likelihood.wimp, mass=mass)
        eta = functools.partial(halo.eta, wimp=wimp, cross_section=1.0)
        sampled = sample_halo(eta, halo.v_earth + halo.v_escape)
        return halo_likelihood(setup_of(likelihood), wimp, sampled, cross_sections)

    return (map_devices(row, shared, masses, batch_size(1 << 16)),)
