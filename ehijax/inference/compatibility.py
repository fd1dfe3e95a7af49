"""Whether several experiments can share one halo function."""

import os

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import static
from ehijax.detectors.energy_scale import require_fixed_scale
from ehijax.errors import InputError
from ehijax.inference import toys as simulation
from ehijax.inference.accuracy import warn_unless_certified
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column, stored
from ehijax.inference.fit import Fit, best_fit
from ehijax.inference.result import AxisSizes, Certified
from ehijax.inference.summary import Summary
from ehijax.likelihood.model import Likelihood, require_likelihood, separate_costs, table_of
from ehijax.likelihood.table import Table
from ehijax.runtime.blocks import run_toys
from ehijax.runtime.runs import Monitor
from ehijax.solvers import ensemble
from ehijax.solvers.problem import Problem, Rows
from ehijax.solvers.sweeps import table_optimum

#: Statistics this close count as equal, so that rounding cannot break a tie at zero.
_TIE = 1e-3


class Compatibility(Certified, kind="compatibility", plot="compatibility"):
    """The joint minimum against the sum of the separate minima (arXiv:1409.5446).

    Attributes:
        fit: the joint best fit, from which the toys are drawn.
        separate: each detector's own minimum of −2 ln L.
        statistic: the joint minimum less their sum.
        toy_statistics: the same for each toy.
        p_value: (1 + toys with at least that statistic) / (1 + toys).
        p_error: its Monte Carlo standard deviation.

    >>> detectors = [ehi.load_detector(name) for name in ("cdms-ii-si", "supercdms-2014")]
    >>> found = ehi.compatibility(ehi.Likelihood(detectors, ehi.Wimp(9.0)), toys=200)
    >>> print(found.separate.round(1), found.p_value < 0.1)
    [10.8  4.3] True
    """

    fit: Fit
    separate: Float[Values, " detectors"]
    statistic: Scalar
    p_value: Scalar
    p_error: Scalar
    toy_statistics: Float[Values, " toys"] = column(infinite=True)
    gap: Scalar = stored(infinite=True)
    seed: int = static()

    def _table(self) -> Summary:
        """The minima and the p-value."""
        title = describe_inputs(self.fit.likelihood)
        toys = len(self.toy_statistics)
        verdict = f"p = {self.p_value:.2g} +- {self.p_error:.1g} from {toys} toys."
        if self.p_value * (toys + 1) < 1.5:
            verdict = f"No toy of {toys} is as far apart, so p is below about {3 / toys:.1g}."
        names = [detector.name for detector in self.fit.likelihood.detectors]
        return Summary(
            f"Compatibility of {title}",
            {"fit": [*names, "joint"], "-2 ln L": np.append(self.separate, self.fit.neg2_log_l)},
            (f"Joint minus separate: {self.statistic:.3f}. {verdict}",),
        )

    def _axes(self) -> AxisSizes:
        return {"detectors": len(self.fit.likelihood.detectors)}


def compatibility(
    likelihood: Likelihood,
    *,
    toys: int = 1000,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Compatibility:
    """Test whether the detectors of `likelihood` agree on a halo function, with a p-value.

    `progress` and `checkpoint` are as for `profile_scan`.

    >>> detectors = [ehi.load_detector(name) for name in ("cdms-ii-si", "supercdms-2014")]
    >>> found = ehi.compatibility(ehi.Likelihood(detectors, ehi.Wimp(9.0)), toys=200)
    >>> print(f"{found.statistic:.1f}")
    6.9
    """
    toys, seed = checks.count("toys", toys, 1, simulation.MAX_TOYS), simulation.checked_seed(seed)
    simulation.require_concrete(likelihood)
    require_likelihood(likelihood)
    require_fixed_scale(likelihood.detectors, "toys")
    fit = best_fit(likelihood)
    if len(likelihood.detectors) < 2:
        raise InputError("a compatibility test needs two or more detectors; add another")
    toy = simulation.toy_table(likelihood)
    separate, gaps = _separate(fit.likelihood)
    statistic = np.maximum(fit.neg2_log_l - separate.sum(), 0.0)
    problem, gamma = toy.problem, simulation.fitted_expectation(fit, toy)

    def fit_toys(size: int, rng: np.random.Generator) -> tuple[Values, Values]:
        draws = ensemble.draw(problem.rows, gamma, size, rng)
        excess, _, gap = ensemble.minima(problem, draws)
        for own in _ownership(toy):
            columns = problem.columns._replace(cost=_cost_in(toy, own))
            found = ensemble.minima(problem._replace(columns=columns), draws.only(own))
            excess, gap = excess - found.free, np.maximum(gap, found.gap)
        return np.maximum(excess, 0.0), gap

    monitor = Monitor(progress, checkpoint)
    simulated, toy_gaps = run_toys(fit_toys, (problem, gamma), toys, seed, monitor, "compatibility")
    p = (1 + np.sum(simulated >= statistic - _TIE)) / (1 + toys)
    gap, error = np.max([fit.gap, gaps.max(), toy_gaps.max()]), np.sqrt(p * (1 - p) / toys)
    return warn_unless_certified(
        Compatibility(fit, separate, statistic, p, error, simulated, gap, seed)
    )


def _cost_in(toy: Table, own: Bool[Values, " rows"]) -> Float[Values, " columns"]:
    """Every row of a toy is a bin, so a cost is a sum of responses; amplitudes pay their toll."""
    response, modulated = toy.problem.columns.response, toy.response.setup.modulated
    if modulated is None or toy.problem.toll is None:
        return response @ own
    return response @ (own & ~modulated) + toy.problem.toll


def _ownership(table: Table) -> Bool[Values, "detectors rows"]:
    return table.owner == np.arange(len(table.response.setup.constants))[:, None]


def _separate(likelihood: Likelihood) -> Float[np.ndarray, "2 detectors"]:
    """Each detector's own minimum on the nodes of the joint table, and its gap."""
    table = table_of(likelihood)
    rows, columns, _, nuisances, toll = table.problem
    costs = separate_costs(likelihood, columns.position[nuisances:])
    found = []
    for own, cost, constant in zip(
        _ownership(table), costs, table.response.setup.constants, strict=True
    ):
        quadratic = None if rows.quadratic is None else rows.quadratic & own
        cost = np.append(columns.cost[:nuisances], cost)
        alone = Problem(
            Rows(rows.events * own, rows.offset, quadratic),
            columns._replace(cost=cost, response=columns.response * own[None]),
            constant,
            nuisances,
            toll,
        )
        found.append(table_optimum(alone, likelihood.slots)[1:3])
    return np.transpose(found)
