"""Critical values of ΔL from toys, in place of those of χ²: the profile construction.

A point (v*, η*) is tested with toys drawn from the best fit *through that point*. It is in the band
if enough of them have a ΔL as large as the data's: if its p-value is above 1 − cl. So each edge is
where the observed ΔL meets that point's own critical value.

On either side of the best fit, points are tested where the observed ΔL is 1/4, 1/2, 1, 2 and so on:
the *rungs*. Only as many are climbed as bracket the edges, and ln p is interpolated between them.
It is smooth even where few events make the critical value jump. All points share their random
numbers, which keeps the edges smooth too.
"""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.inference import toys
from ehijax.inference.fit import Solved
from ehijax.likelihood.model import Likelihood
from ehijax.runtime.blocks import run_on_host
from ehijax.runtime.runs import Monitor
from ehijax.solvers import ensemble
from ehijax.solvers.pin import Quantity
from ehijax.solvers.problem import Problem
from ehijax.solvers.sweeps import pinned_edges

_RUNGS = 0.25 * 2.0 ** np.arange(9)
#: A toy whose ΔL is this close to the data's counts as equal, as one with the same events is.
TIE = 2e-3
#: Toys that are drawn together, and that are solved together between two checkpoints.
_BATCH, _CHUNK = 2048, 32768


class Points(NamedTuple):
    """Hypotheses to test: the expectation of each row under each, and what it pins."""

    gamma: Float[np.ndarray, "points rows"]
    quantities: Quantity
    values: Float[np.ndarray, " points"]
    delta_l: Float[np.ndarray, " points"]  #: of the data
    seeds: Int[np.ndarray, " points"]


class Calibration(NamedTuple):
    #: ΔL at the lower and upper edges: one standard deviation of the toys low, central, and high.
    critical: Float[np.ndarray, "3 2 levels speeds"]
    gap: float  #: the largest of any toy


def calibrate(
    given: Likelihood,
    solved: Solved,
    speeds: Float[Values, " speeds"],
    quantity: str,
    cl: Float[Values, " levels"],
    delta_l: Float[Values, " levels"],
    count: int,
    seed: int,
    monitor: Monitor,
) -> Calibration:
    """The ΔL at each edge from `count` toys. An edge that is open at any level keeps `delta_l`."""
    (fit, table, best), toy = solved, toys.toy_table(given)
    level = np.broadcast_to(_RUNGS[:, None, None], (len(_RUNGS), 2, len(speeds)))
    sides = np.array([[False], [True]])
    rungs = pinned_edges(
        table.problem, best, fit.neg2_log_l, table.pins(speeds, quantity), level, sides
    )
    value, rise = np.asarray(rungs.value), np.asarray(rungs.rise)
    # Past the first rung at which the halo function is zero, all are the same point.
    top = np.minimum(np.sum(rise == level, axis=0), len(_RUNGS) - 1)
    needed = np.isfinite(rungs.edge[0]) & (rise[0] > TIE)
    start = np.clip(np.log2(np.array([delta_l.min(), delta_l.max()]) / _RUNGS[0]), 0, None)
    low, high = np.minimum(int(start[0]), top), np.minimum(int(np.ceil(start[1])), top)

    # Beyond the table's columns comes a pin's own, if it has one: the step at its speed.
    own, pins = toy.response.columns(speeds), toy.pins(speeds, quantity)
    candidates = toys.as_toy_columns(given, table, toy)
    rung = np.arange(len(_RUNGS))[:, None, None]
    p, gap = np.full(level.shape, np.nan), 0.0
    while (wanted := needed & (low <= rung) & (rung <= high) & np.isnan(p)).any():
        speed = np.nonzero(wanted)[2]
        index, weight = (x[wanted][..., None] for x in rungs.solution)
        response = np.where(
            index < len(candidates),
            candidates.take(index[..., 0], axis=0, mode="clip"),
            own.response[speed, None],
        )
        gamma = toy.response.setup.baseline + np.sum(weight * response, axis=1)
        held = jax.tree.map(operator.itemgetter(speed), pins)
        points = Points(gamma, held, value[wanted], rise[wanted], np.full(len(speed), seed))
        p[wanted], gaps = p_values(toy.problem, points, count, monitor)
        gap = max(gap, gaps.max())
        low = np.maximum(low - (_at(p, low) <= 1 - cl.min()), 0)
        high = np.minimum(high + (_at(p, high) > 1 - cl.max()), top)

    spread = np.array([[1], [0], [-1]]) * np.sqrt(cl * (1 - cl) / count)
    found = _outermost_crossing(rise, p, high, np.clip(1 - cl + spread, 1e-9, 1 - 1e-9))
    found = np.where(needed[..., None, None], found, delta_l)
    return Calibration(found.transpose(2, 0, 3, 1), float(gap))


def p_values(
    problem: Problem, points: Points, count: int, monitor: Monitor
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """The p-value of each point from `count` toys, and the largest gap among these.

    The data count as one more toy, so that a true point has p ≤ α with a chance of at most α.
    """

    def tested(chosen: slice) -> tuple[np.ndarray, np.ndarray]:
        part = jax.tree.map(lambda x: x[chosen], points)
        starts = range(0, count, _BATCH)
        found = [_toys(problem, part, start, min(_BATCH, count - start)) for start in starts]
        rises, gaps = (np.hstack(x) for x in zip(*found, strict=True))
        above = np.sum(rises >= part.delta_l[:, None] - TIE, axis=1)
        return (1 + above) / (1 + count), gaps.max(axis=1)

    size, inputs = max(_CHUNK // count, 1), (problem, points, count)
    p, gaps = run_on_host(tested, inputs, len(points.values), size, monitor, "calibration")
    return p, gaps


def _toys(problem: Problem, points: Points, start: int, size: int) -> list[Values]:
    """ΔL and the gap in `size` toys at each point, from the toy numbered `start`."""
    pairs = zip(points.gamma, points.seeds, strict=True)
    draws = [
        ensemble.draw(problem.rows, gamma, size, np.random.default_rng([seed, start]))
        for gamma, seed in pairs
    ]
    pins = ensemble.Pins(points.quantities, points.values, np.arange(len(draws)).repeat(size))
    found = ensemble.minima(problem, ensemble.joined(draws), pins)
    return [x.reshape(len(draws), size) for x in (found.delta_l, found.gap)]


def _outermost_crossing(
    rise: Float[np.ndarray, "rungs 2 speeds"],
    p: Float[np.ndarray, "rungs 2 speeds"],
    high: Int[np.ndarray, "2 speeds"],
    alpha: Float[np.ndarray, "3 levels"],
) -> Float[np.ndarray, "2 speeds 3 levels"]:
    """The observed ΔL at which `p` last falls to `alpha`. Rungs beyond `high` were not tested."""
    # The best fit itself is a rung before the first, with p = 1.
    rise, log_p = (np.insert(x, 0, 0.0, axis=0)[..., None, None] for x in (rise, np.log(p)))
    spare, rung = log_p - np.log(alpha), np.arange(len(rise)).reshape(-1, 1, 1, 1, 1)
    inner = np.where(spare > 0, rung, 0).max(axis=0)
    outer = np.where((spare <= 0) & (rung > inner), rung, len(rise) - 1).min(axis=0)
    with np.errstate(invalid="ignore"):
        share = _at(spare, inner) / (_at(spare, inner) - _at(spare, outer))
    between = _at(rise, inner) + share * (_at(rise, outer) - _at(rise, inner))
    # If the last rung passes, the crossing lies beyond it, where ln p falls about as ΔL/2 rises.
    beyond = np.maximum(1.05 * _at(rise, inner), _at(rise, inner) + 2 * _at(spare, inner))
    return np.where(inner > high[..., None, None], beyond, between)


def _at(values: np.ndarray, rung: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, rung[None], axis=0)[0]
