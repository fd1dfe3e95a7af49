"""Tests by toys: of no signal, and of each cross section, which is the Neyman construction.

A cross section is in the interval if enough toys drawn from it have a ΔL as large as the data's.
That is the ordering of Feldman and Cousins (arXiv:physics/9711021). Uncertain backgrounds take
their best values for that cross section. Each side is searched in the data's own √ΔL, in which
the edge of χ² is a good start.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ehijax.core.arrays import Values
from ehijax.core.pytree import altered
from ehijax.core.sizes import padded, size_class
from ehijax.inference import toys
from ehijax.inference.calibration import TIE, Points, p_values
from ehijax.inference.fit import Fit
from ehijax.inference.significance import SignalTest, from_toys
from ehijax.likelihood.model import Likelihood, setup_of
from ehijax.likelihood.table import halo_column
from ehijax.physics.interactions import Wimp
from ehijax.response.halo import SampledHalo
from ehijax.runtime.blocks import run_toys
from ehijax.runtime.runs import Monitor
from ehijax.solvers import ensemble
from ehijax.solvers.line import backgrounds_at, line_of
from ehijax.solvers.problem import Columns, Problem

#: √ΔL is tried in whole steps of the first, and each stride of so many steps is then bisected.
_STEP, _STRIDE = 1 / 128, 32
#: With few events p jumps as the ordering changes. It is not expected back from this share of α.
_HOPELESS = 1 / 3


class Calibrated(NamedTuple):
    """The edges [cm²], their standard deviations from the toys, and the test of no signal."""

    lower: float
    upper: float
    lower_error: float
    upper_error: float
    test: SignalTest


def signal_test(
    likelihood: Likelihood,
    background: Problem,
    toy: Problem,
    lowest: float,
    count: int,
    seed: int,
    monitor: Monitor,
) -> SignalTest:
    """Test no signal against the columns of the `toy` problem, which fit the data at `lowest`.

    The `background` has the rows of that fit, so that any error of their compression cancels.
    """
    nothing = Columns(np.zeros(1), np.zeros(1), np.zeros((1, len(background.rows.events))))
    scales, null = jax.device_get(backgrounds_at(background, nothing, 0.0))
    own = np.arange(len(toy.columns.cost)) < toy.nuisances
    gamma = toys.background_expectation(
        likelihood, toy._replace(columns=toy.columns.take(own)), scales
    )
    # Emptied columns keep the shapes, so that one program makes both fits.
    empty = toy.columns._replace(
        cost=toy.columns.cost * own, response=toy.columns.response * own[:, None]
    )

    def fit_toys(size: int, rng: np.random.Generator) -> tuple[Values, Values]:
        draws = ensemble.draw(toy.rows, gamma, size, rng)
        free, without = (ensemble.minima(x, draws) for x in (toy, toy._replace(columns=empty)))
        return without.free - free.free, np.maximum(free.gap, without.gap)

    rises, gaps = run_toys(fit_toys, (toy, gamma), count, seed, monitor, "significance")
    delta_l = max(float(null - lowest), 0.0)
    return from_toys(delta_l, int(np.sum(rises >= delta_l - TIE)), count, seed, float(gaps.max()))


def tested_fit(
    likelihood: Likelihood,
    run: Callable[[Likelihood], Fit],
    count: int,
    seed: int,
    monitor: Monitor,
) -> Fit:
    """The fit that `run` gives, tested against `count` toys that are fitted with any halo."""
    toys.require_concrete(likelihood)
    seed, toy = toys.checked_seed(seed), toys.toy_table(likelihood).problem
    fit = run(likelihood)
    background, lowest = setup_of(likelihood).background, float(fit.neg2_log_l)
    test = signal_test(likelihood, background, toy, lowest, count, seed, monitor)
    return altered(fit, signal_test=test)


def calibrated(
    likelihood: Likelihood,
    wimp: Wimp,
    halo: SampledHalo,
    cl: float,
    count: int,
    seed: int,
    monitor: Monitor,
) -> Calibrated:
    """The interval from `count` toys at each cross section tried, for a `halo` of 1 cm²."""
    setup, binned = setup_of(likelihood, exact=True), toys.toy_setup(likelihood)
    signal, own = (halo_column(x, wimp, halo) for x in (setup, binned))
    background = binned.background
    columns = background.columns.join(own)
    columns = jax.tree.map(lambda x: padded(x, size_class(len(x)), "edge"), columns)
    toy = background._replace(columns=columns)
    lowest = float(line_of(setup.background, signal, 1.0).lowest)
    test = signal_test(likelihood, setup.background, toy, lowest, count, seed, monitor)
    if not own.cost[0]:
        return Calibrated(0.0, np.inf, 0.0, 0.0, test)
    gaps, pinned = [test.gap], columns.cost * (np.arange(len(columns.cost)) >= toy.nuisances)

    def edge(side: str, steps: int) -> float:
        return float(getattr(line_of(setup.background, signal, (_STEP * steps) ** 2), side))

    @functools.cache
    def p_value(side: str, steps: int) -> float:
        if not (weight := edge(side, steps)):
            return 0.0  # no signal has a test of its own
        scales, _ = backgrounds_at(setup.background, signal, weight)
        gamma = (
            toys.background_expectation(likelihood, background, scales) + weight * own.response[0]
        )
        point = gamma, pinned, weight * own.cost[0], (_STEP * steps) ** 2, seed
        p, gap = p_values(toy, Points(*(np.array([x]) for x in point)), count, monitor)
        gaps.append(float(gap[0]))
        return float(p[0])

    def ends(side: str, alpha: float) -> tuple[float, float]:
        """The last cross section that passes, and the next one."""
        if side == "lower" and test.p_value > alpha:
            return 0.0, 0.0
        floor = max(_HOPELESS * alpha, 1.5 / (count + 1))
        steps = _last_passing(functools.partial(p_value, side), alpha, floor)
        return edge(side, steps), edge(side, steps + 1)

    alphas = 1 - cl + math.sqrt(cl * (1 - cl) / count) * np.array([0, 1, -1])
    found = np.array([[ends(side, alpha) for alpha in alphas] for side in ("lower", "upper")])
    (lower, upper), errors = found[:, 0].mean(axis=1), np.ptp(found, axis=(1, 2)) / 2
    return Calibrated(lower, upper, errors[0], errors[1], test._replace(gap=max(gaps)))


def _last_passing(p_value: Callable[[int], float], alpha: float, floor: float) -> int:
    """The outermost √ΔL, in steps, whose p-value is above `alpha`."""
    inner = 4 * _STRIDE
    while p_value(inner) > floor:
        inner += _STRIDE
    while inner and p_value(inner) <= alpha:
        inner -= _STRIDE
    width = _STRIDE
    while width := width // 2:
        inner += width * (p_value(inner + width) > alpha)
    return inner
