"""The particle's parameters fitted by optax, with the halo profiled out at every update."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ehijax.core import checks
from ehijax.core.pytree import Leaf, is_traced, static
from ehijax.errors import InputError
from ehijax.inference.chunks import Monitor
from ehijax.inference.fit import Fit, best_fit
from ehijax.inference.methods import checked_optimizer
from ehijax.inference.parameters import (
    ParameterMap,
    flat_note,
    labelled,
    profiled_map,
    profiled_minimum,
    with_parameters,
)
from ehijax.inference.result import Result, Summary, describe_inputs, uncertified
from ehijax.likelihood.model import Likelihood, require_likelihood
from ehijax.solvers.descent import descend

#: Values of each parameter in the survey, for one, two and three parameters.
_SURVEY = (41, 15, 7)
#: The fit has converged if moving by one cell of the survey would change L by less than this.
_CONVERGED = 0.05


class ParameterFit(Result):
    """The best particle parameters.

    Attributes:
        fit: the best halo function at them; `fit.likelihood.wimp` is the fitted WIMP.
        survey: the coarse map from whose best point the fit started.
        converged: whether the gradient vanishes there, or points out of the bounds.
    """

    fit: Fit
    survey: ParameterMap
    _values: Leaf
    converged: bool = static()

    @property
    def neg2_log_l(self) -> Leaf:
        """The minimum over the parameters and the halo."""
        return self.fit.neg2_log_l

    @property
    def flat(self) -> tuple[str, ...]:
        """The parameters that are not measured: ΔL stays below 1 up to one of their bounds."""
        return self.survey.flat

    @property
    def best(self) -> dict[str, float | None]:
        """The fitted values, with None for each parameter that is `flat`."""
        pairs = zip(self.survey.names, self._values, strict=True)
        return {name: None if name in self.flat else float(value) for name, value in pairs}

    def summary(self) -> Summary:
        """The fitted values."""
        title, notes = describe_inputs(self.fit.likelihood, varied=self.survey.names)
        if not self.converged:
            notes += ("The optimizer has not converged; give it more iterations.",)
        return Summary(
            f"Fit of {title} for any halo: -2 ln L = {self.neg2_log_l:.4f}",
            {
                "parameter": list(map(labelled, self.best)),
                "best": ["flat" if x is None else x for x in self.best.values()],
            },
            (*map(flat_note, self.flat), *notes, *uncertified(self.fit)),
        )


def fit_parameters(
    likelihood: Likelihood,
    bounds: Mapping[str, tuple[float, float]],
    *,
    optimizer: Any = None,
    iterations: int = 60,
    progress: bool = False,
) -> ParameterFit:
    """Minimise `best_fit(...).neg2_log_l` over one to three parameters, named as in a map.

    A coarse map finds the start, and shows which parameters the data do not measure. A parameter
    whose bounds are both positive is fitted in its logarithm.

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
    start = np.unravel_index(np.argmin(survey.neg2_log_l), np.shape(survey.neg2_log_l))
    values, slope = _descend(
        survey.likelihood, ends, np.array(start, float), survey.names, optimizer, iterations
    )
    wimp = with_parameters(likelihood.wimp, dict(zip(bounds, np.asarray(values), strict=True)))
    options = {key: getattr(likelihood, key) for key in ("v_max", "v_min", "nodes", "slots")}
    fit = best_fit(Likelihood(likelihood.detectors, wimp, **options))
    return ParameterFit(fit, survey, np.asarray(values), bool(slope < _CONVERGED))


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
    likelihood: Likelihood,
    ends: Array,
    start: Array,
    names: tuple[str, ...],
    optimizer: Any,
    iterations: int,
) -> tuple[Array, Array]:
    """The best values met, and the steepest slope there that the bounds leave open."""
    cells = _SURVEY[len(names) - 1] - 1

    def inside(place: Array) -> Array:
        return jnp.clip(place, 0, cells)

    def loss(place: Array) -> Array:
        values = _values(ends, (place + lax.stop_gradient(inside(place) - place)) / cells)
        return profiled_minimum(likelihood, dict(zip(names, values, strict=True)))[0]

    place, grad = descend(loss, start, optimizer, iterations, project=inside)
    return _values(ends, place / cells), jnp.max(jnp.abs(inside(place - grad) - place))
