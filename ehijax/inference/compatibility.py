"""Whether several experiments can share one halo function."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import Leaf, static, to_numpy
from ehijax.errors import InputError
from ehijax.inference import toys as simulation
from ehijax.inference.chunks import Monitor, run_toys
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column, stored
from ehijax.inference.fit import Fit, best_fit
from ehijax.inference.result import AxisSizes, Certified
from ehijax.inference.summary import Summary
from ehijax.likelihood.model import Likelihood, separate_costs, table_of
from ehijax.likelihood.table import Table
from ehijax.solvers import ensemble, exchange
from ehijax.solvers.problem import Problem, Rows, minimum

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
    """
    toys, seed = checks.count("toys", toys, 1, simulation.MAX_TOYS), simulation.checked_seed(seed)
    simulation.require_concrete(likelihood)
    fit = best_fit(likelihood)
    if len(likelihood.detectors) < 2:
        raise InputError("a compatibility test needs two or more detectors; add another")
    problem, _, response, _ = toy_table = simulation.toy_table(likelihood)
    joint, slots = table_of(likelihood), fit.likelihood.slots
    costs = separate_costs(likelihood, joint.problem.columns.position[joint.problem.nuisances :])
    parts = _ownership(joint), costs, joint.response.setup.constants
    separate, gaps = to_numpy(_separate(joint.problem, parts, slots))
    statistic = np.maximum(np.asarray(fit.neg2_log_l) - separate.sum(), 0.0)

    rows, table, *_ = to_numpy(problem)
    background = simulation.fitted_background(fit)
    gamma = rows.offset + background @ table.response[: len(background)]
    if len(fit.v):
        drops = -np.diff(fit.eta, append=0.0)
        gamma += drops @ np.asarray(response.columns(fit.v).response)

    def fit_toys(size: int, rng: np.random.Generator) -> tuple[Leaf, ...]:
        draws = ensemble.draw(rows, gamma, size, rng)
        excess, _, gap = ensemble.minima(problem, draws, None, len(background))
        for own in _ownership(toy_table):
            # Every row of a toy is a bin, so a column's cost is the sum of its responses.
            columns = table._replace(cost=table.response @ own)
            alone = Problem(_keep(rows, own), columns, problem.constant)
            found = ensemble.minima(
                alone, draws._replace(events=draws.events * own), None, len(background)
            )
            excess, gap = excess - found.free, np.maximum(gap, found.gap)
        return np.maximum(excess, 0.0), gap

    monitor = Monitor(progress, checkpoint)
    simulated, toy_gaps = run_toys(fit_toys, (problem, gamma), toys, seed, monitor, "compatibility")
    p = (1 + np.sum(simulated >= statistic - _TIE)) / (1 + toys)
    gap = np.max([fit.gap, gaps.max(), toy_gaps.max()])
    return Compatibility(
        fit, separate, statistic, p, np.sqrt(p * (1 - p) / toys), simulated, gap, seed
    )


def _ownership(table: Table) -> np.ndarray:
    """For each detector, which rows are its own."""
    return table.owner == np.arange(len(table.response.setup.constants))[:, None]


def _keep(rows: Rows, own: Leaf) -> Rows:
    """`rows` with all but the `own` ones made inert."""
    return Rows(
        rows.events * own, rows.offset, None if rows.quadratic is None else rows.quadratic & own
    )


@functools.partial(jax.jit, static_argnames="slots")
def _separate(joint: Problem, parts: tuple[Leaf, Leaf, Leaf], slots: int) -> tuple[Array, Array]:
    """Each detector's own minimum on the nodes of the `joint` problem, and its gap."""
    backgrounds = joint.columns.take(slice(-parts[1].shape[1]))

    def alone(own: Leaf, cost: Array, constant: Array) -> tuple[Array, Array]:
        cost = jnp.concatenate([backgrounds.cost, cost])
        columns = joint.columns._replace(cost=cost, response=joint.columns.response * own[None])
        problem = Problem(_keep(joint.rows, own), columns, constant)
        solution, certificate = exchange.solve(
            problem, None, exchange.initial(problem, slots), 1e-7
        )
        return minimum(problem, None, solution), certificate.gap

    return jax.vmap(alone)(*parts)
