"""The particle's parameters fitted by descent, with the halo profiled out at every update."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import is_traced, static
from ehijax.errors import InputError
from ehijax.inference.halo.fit import Fit, best_fit
from ehijax.inference.particle.map_charts import best_mark
from ehijax.inference.particle.map_result import RISE, UNCALIBRATED, ParameterMap, flat_note
from ehijax.inference.particle.parameter_map import profiled_map
from ehijax.likelihood.model import Likelihood, remade, require_likelihood, wimp_of
from ehijax.physics.parameters import labelled, with_parameters
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.descents import Box, Descents, optimized
from ehijax.profile.options import profile_of
from ehijax.results.certified import Certified
from ehijax.results.charts import Chart
from ehijax.results.describe import describe_inputs, halo_name
from ehijax.results.fields import column, derived, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.result import Search, charts_of
from ehijax.results.summary import Summary
from ehijax.runtime.runs import Monitor
from ehijax.solvers.search.descent import checked_optimizer

#: Values of each parameter in the survey, for one, two and three parameters.
_SURVEY = (41, 15, 7)


class ParameterFit(Certified, kind="parameter-fit"):
    """The best particle parameters.

    Attributes:
        fit: the best halo function at them; `fit.likelihood.wimp` is the fitted WIMP.
        survey: the coarse map from whose best point the fit started.
        delta_l_at_bounds: of shape (parameters, 2): the lowest ΔL found with a parameter held at
            its lower or upper bound, and the others fitted.
        converged: whether a fresh descent from there gains less than 0.001 in −2 ln L.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> found = ehi.fit_parameters(lik, {"mass": (5, 50)})
    >>> found.best, found.converged
    ({'mass': None}, True)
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
    def accuracy(self) -> Accuracy:
        """That of the `fit`. Whether its parameters are the best ones is told by `converged`."""
        return self.fit.accuracy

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

    def _charts(self) -> list[Chart]:
        """The survey, with the fitted point in place of its own best one."""
        (chart,), mark = charts_of(self.survey), best_mark(self.best, self.fit.likelihood.wimp)
        return [chart._replace(layers=[*chart.layers[:-1], mark])]

    def _table(self) -> Summary:
        """The fitted values."""
        title = describe_inputs(self.fit.likelihood, varied=self.survey.names)
        notes = tuple(map(flat_note, self.flat))
        if not self.converged:
            notes += ("The optimizer has not converged; give it more iterations.",)
        if len(self.flat) < len(self.best):
            notes += ("A best value is no interval: map the parameters for their allowed region.",)
        notes += (UNCALIBRATED.format(how="a map with calibrate=200"),)
        return Summary(
            f"Fit of {title} for any {halo_name(self.fit.likelihood)}:"
            f" -2 ln L = {self.neg2_log_l:.4f}",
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
        optimizer: any optax optimizer, whose parameters count cells of the coarse map. L-BFGS-B
            finishes what it leaves, and by default does the whole descent.
        iterations: of each of the two.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.fit_parameters(lik, {"mass": (5, 50)}).flat  # one element cannot measure the mass
    ('mass',)
    """
    require_likelihood(likelihood)
    if not isinstance(bounds, Mapping) or not 1 <= len(bounds) <= len(_SURVEY):
        raise InputError('give the bounds of one to three parameters, such as {"mass": (5, 50)}')
    if "cross_section" in bounds:
        raise InputError("the cross section is fitted with the halo; remove its bounds")
    if is_traced(likelihood, dict(bounds)):
        raise InputError("fit_parameters cannot be traced; differentiate best_fit instead")
    iterations = checks.count("iterations", iterations, 1, 100_000)
    optimizer, size = checked_optimizer(optimizer), _SURVEY[len(bounds) - 1]
    ends = np.array([_checked_range(name, pair) for name, pair in bounds.items()]).T
    box = Box(ends, tuple(bounds), size - 1)
    survey = profiled_map(likelihood, box.at(np.arange(size)[:, None]), Monitor(progress))
    profile = profile_of(likelihood)
    places, held = _starts(np.asarray(survey.neg2_log_l))
    if optimizer is not None:
        places = optimized(profile, box, (places, held), optimizer, iterations)
    ranges = np.where(held[..., None], places[..., None], [0, size - 1])
    found = profile.lowest(Descents(box, places, ranges, iterations))
    # A fit that was held at a bound may have done best. Then it is the start of the last.
    last = Descents(box, found.more[0][found.value.argmin()], ranges[:1], iterations)
    best = profile.lowest(last, attained=True)
    place, converged = (x[0, 0] for x in best.more)
    point, rises = box.at(place), found.value[1:].reshape(-1, 2) - best.value
    values, wimp = np.array(list(point.values())), with_parameters(wimp_of(likelihood), point)
    fit, search = best_fit(remade(likelihood, wimp=wimp)), Search.of(optimizer, 1, iterations)
    return ParameterFit(fit, survey, rises, values, bool(converged), search)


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
