"""The particle's parameters fitted by optax, with the halo profiled out at every update."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.batching import batch_size, map_devices
from ehijax.core.pytree import is_traced, static, to_numpy
from ehijax.errors import InputError
from ehijax.inference.chunks import Monitor
from ehijax.inference.describe import describe_inputs, labelled
from ehijax.inference.fields import column, derived, stored
from ehijax.inference.fit import Fit, best_fit
from ehijax.inference.methods import checked_optimizer
from ehijax.inference.parameters import (
    RISE,
    ParameterMap,
    flat_note,
    profiled_map,
    profiled_minimum,
    with_parameters,
)
from ehijax.inference.result import AxisSizes, Result, Search
from ehijax.inference.summary import Summary
from ehijax.likelihood.model import Likelihood, require_likelihood
from ehijax.solvers.descent import descend

#: Values of each parameter in the survey, for one, two and three parameters.
_SURVEY = (41, 15, 7)
#: The fit has converged if moving by one cell of the survey would change L by less than this.
_CONVERGED = 0.05


class ParameterFit(Result, kind="parameter-fit", plot="parameter_map"):
    """The best particle parameters.

    Attributes:
        fit: the best halo function at them; `fit.likelihood.wimp` is the fitted WIMP.
        survey: the coarse map from whose best point the fit started.
        delta_l_at_bounds: of shape (parameters, 2): the lowest ΔL found with a parameter held at
            its lower or upper bound, and the others fitted.
        converged: whether the gradient vanishes there, or points out of the bounds.
    """

    fit: Fit
    survey: ParameterMap = column()
    delta_l_at_bounds: Float[Values, "parameters 2"] = stored(infinite=True)
    _values: Float[Values, " parameters"]
    converged: bool = static()
    _search: Search | None = static()

    @property
    @derived()
    def neg2_log_l(self) -> Scalar:
        """The minimum over the parameters and the halo."""
        return self.fit.neg2_log_l

    @property
    @derived()
    def flat(self) -> tuple[str, ...]:
        """The parameters that are not measured: ΔL stays below 1 up to one of their bounds."""
        pairs = zip(self.survey.names, np.asarray(self.delta_l_at_bounds), strict=True)
        return tuple(name for name, rises in pairs if rises.min() < RISE)

    @property
    @derived()
    def best(self) -> dict[str, float | None]:
        """The fitted values, with None for each parameter that is `flat`."""
        pairs = zip(self.survey.names, self._values, strict=True)
        return {name: None if name in self.flat else float(value) for name, value in pairs}

    def _table(self) -> Summary:
        """The fitted values."""
        title = describe_inputs(self.fit.likelihood, varied=self.survey.names)
        notes = tuple(map(flat_note, self.flat))
        if not self.converged:
            notes += ("The optimizer has not converged; give it more iterations.",)
        if len(self.flat) < len(self.best):
            notes += ("A best value is no interval: map the parameters for their allowed region.",)
        return Summary(
            f"Fit of {title} for any halo: -2 ln L = {self.neg2_log_l:.4f}",
            {
                "parameter": [labelled(name, self.fit.likelihood.wimp) for name in self.best],
                "best": ["flat" if x is None else x for x in self.best.values()],
                "Delta L at its lower bound": np.asarray(self.delta_l_at_bounds)[:, 0],
                "upper bound": np.asarray(self.delta_l_at_bounds)[:, 1],
            },
            notes,
        )

    def _axes(self) -> AxisSizes:
        return {"parameters": len(self.survey.names)}


def fit_parameters(
    likelihood: Likelihood,
    bounds: Mapping[str, tuple[float, float]],
    *,
    optimizer: Any = None,
    iterations: int = 60,
    progress: bool = False,
) -> ParameterFit:
    """Minimise `best_fit(...).neg2_log_l` over one to three parameters, named as in a map.

    A coarse map finds the start. Further fits, with each parameter held at each of its bounds, show
    which ones the data do not measure. A parameter whose bounds are both positive is fitted in its
    logarithm.

    Args:
        bounds: the range of each, such as `{"mass": (5, 50), "fn_fp": (-1, 1)}`.
        optimizer: any optax optimizer; its parameters count cells of the coarse map. The default
            is Adam.
    """
    require_likelihood(likelihood)
    if not isinstance(bounds, Mapping) or not 1 <= len(bounds) <= len(_SURVEY):
        raise InputError('give the bounds of one to three parameters, such as {"mass": (5, 50)}')
    if is_traced(likelihood, dict(bounds)):
        raise InputError("fit_parameters cannot be traced; differentiate best_fit instead")
    iterations = checks.count("iterations", iterations, 1, 100_000)
    optimizer, size = checked_optimizer(optimizer), _SURVEY[len(bounds) - 1]
    ends = np.array([_checked_range(name, pair) for name, pair in bounds.items()]).T
    grid = np.asarray(_values(ends[:, None], np.linspace(0, 1, size)[:, None]))
    survey = profiled_map(likelihood, dict(zip(bounds, grid.T, strict=True)), Monitor(progress))
    starts = _starts(np.asarray(survey.neg2_log_l))
    lowest, values, slope = to_numpy(
        _descend((survey.likelihood, ends), starts, survey.names, optimizer, iterations)
    )
    best = lowest.argmin()
    wimp = with_parameters(likelihood.wimp, dict(zip(bounds, values[best], strict=True)))
    options = {key: getattr(likelihood, key) for key in ("v_max", "v_min", "nodes", "slots")}
    fit = best_fit(Likelihood(likelihood.detectors, wimp, **options))
    rises, search = lowest[1:].reshape(-1, 2) - lowest[best], Search.of(optimizer, 1, iterations)
    return ParameterFit(fit, survey, rises, values[best], bool(slope[best] < _CONVERGED), search)


def _starts(survey: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best cell of the `survey` and of each of its faces, and which parameter each holds."""
    cells, axes = np.indices(survey.shape).reshape(survey.ndim, -1).T, range(survey.ndim)
    faces = [cells[:, axis] == end for axis in axes for end in (0, len(survey) - 1)]
    places = [cells[face][survey.ravel()[face].argmin()] for face in (slice(None), *faces)]
    held = np.eye(survey.ndim, dtype=bool).repeat(2, axis=0)
    return np.array(places, float), np.pad(held, ((1, 0), (0, 0)))


def _checked_range(name: str, pair: Any) -> np.ndarray:
    ends = checks.axis(f"the bounds of {name}", pair, "any")
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"the bounds of {name} must be two numbers, the lower one first")
    return ends


@jax.jit
def _values(ends: Array, share: Array) -> Array:
    """The parameters a `share` of the way between their `ends`."""
    low, high = ends
    growth = jnp.log(jnp.where(low > 0, high / low, 1.0))
    return jnp.where(low > 0, low * jnp.exp(share * growth), low + share * (high - low))


@functools.partial(jax.jit, static_argnames=("names", "optimizer", "iterations"))
def _descend(
    shared: tuple[Likelihood, Array],
    starts: tuple[Array, Array],
    names: tuple[str, ...],
    optimizer: Any,
    iterations: int,
) -> tuple[Array, Array, Array]:
    """From each start: the lowest L met, the values there, and the steepest slope within bounds."""
    cells = _SURVEY[len(names) - 1] - 1

    def inside(place: Array) -> Array:
        return jnp.clip(place, 0, cells)

    def one(shared: tuple[Likelihood, Array], item: tuple[Array, Array]) -> tuple[Array, ...]:
        (likelihood, ends), (start, held) = shared, item

        def allowed(place: Array) -> Array:
            return jnp.where(held, start, inside(place))

        def loss(place: Array) -> Array:
            values = _values(ends, (place + lax.stop_gradient(allowed(place) - place)) / cells)
            return profiled_minimum(likelihood, dict(zip(names, values, strict=True)))[0]

        lowest, place, grad = descend(loss, start, optimizer, iterations, project=allowed)
        return lowest, _values(ends, place / cells), jnp.max(jnp.abs(inside(place - grad) - place))

    return map_devices(one, shared, starts, batch_size(512 * shared[0].nodes))
