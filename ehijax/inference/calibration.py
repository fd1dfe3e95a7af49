"""Critical values of ΔL from toys, in place of those of χ².

The toys come from the best fit with its steps smoothed out, since ΔL is distributed differently
where the true halo has a step and where it does not, and a best fit is all steps.
"""

from typing import NamedTuple

import jax
import numpy as np

from ehijax.core.pytree import Leaf, to_numpy
from ehijax.inference import toys
from ehijax.inference.chunks import Monitor, run_toys
from ehijax.inference.fit import Fit
from ehijax.solvers import ensemble
from ehijax.solvers.problem import NUISANCE, Columns, Problem

#: The relative spread in speed of a smoothed step.
_SPREAD = 0.1
#: A speed is calibrated if the toys' halo above it gives at least this many events.
_FEWEST_EVENTS = 0.5


class Calibration(NamedTuple):
    critical: np.ndarray  #: of shape (levels, speeds)
    calibrated: np.ndarray  #: False at speeds that keep the value of χ²
    gap: float  #: the largest of any toy


def calibrate(
    fit: Fit, v: Leaf, cl: Leaf, delta_l: Leaf, count: int, seed: int, monitor: Monitor
) -> Calibration:
    """The `cl` quantiles of ΔL at each speed from `count` toys, or else `delta_l`."""
    problem, _, response, _ = toys.toy_table(fit.likelihood)
    weight = smoothed(problem, fit.v, fit.signal_events, toys.fitted_background(fit))
    return quantiles(problem, response.columns(v), weight, cl, delta_l, count, seed, monitor)


def smoothed(problem: Problem, v: Leaf, events: Leaf, background: Leaf) -> np.ndarray:
    """A weight on each column: steps at `v` spread log-normally, each keeping its `events`."""
    speed, cost, _ = to_numpy(problem.columns.take(slice(len(background), None)))
    distance = np.log(speed / np.asarray(v)[:, None]) / _SPREAD
    kernel = np.exp(-(distance**2) / 2) * np.gradient(np.log(speed))
    # Events, not heights, are spread; but fewer go where they would need a far higher step.
    drops = kernel / (cost + np.interp(v, speed, cost)[:, None])
    return np.concatenate([background, (np.asarray(events) / (drops @ cost)) @ drops])


def quantiles(
    problem: Problem,
    pins: Columns,
    weight: np.ndarray,
    cl: Leaf,
    delta_l: Leaf,
    count: int,
    seed: int,
    monitor: Monitor,
) -> Calibration:
    """The calibration for a true halo and background with `weight` on the problem's columns."""
    rows, table, *_ = to_numpy(problem)
    pins = to_numpy(pins)
    above = table.position > pins.position[:, None]
    eta = above @ weight
    calibrated = (above @ (weight * table.cost) >= _FEWEST_EVENTS) & (pins.cost > 0)
    critical = np.repeat(np.asarray(delta_l)[:, None], len(eta), axis=1)
    if not calibrated.any():
        return Calibration(critical, calibrated, 0.0)
    points = jax.tree.map(lambda x: x[calibrated], ensemble.Pins(pins, eta))
    gamma = rows.offset + weight @ table.response
    nuisances = int(np.sum(table.position == NUISANCE))

    def fit_toys(size: int, rng: np.random.Generator) -> tuple[Leaf, ...]:
        draws = ensemble.draw(rows, gamma, size, rng)
        return ensemble.minima(problem, draws, points, nuisances)[1:]

    rises, gaps = run_toys(fit_toys, (problem, points, gamma), count, seed, monitor, "calibration")
    critical[:, calibrated] = np.maximum(np.quantile(rises, cl, axis=0, method="higher"), 1e-2)
    return Calibration(critical, calibrated, float(gaps.max()))
