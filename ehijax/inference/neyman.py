"""The interval on the cross section from toys: the Neyman construction, ordered by ΔL.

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

from ehijax.core.blocks import Monitor
from ehijax.core.sizes import padded, size_class
from ehijax.inference import toys
from ehijax.inference.significance import SignalTest, p_value_at, signal_test
from ehijax.likelihood.model import Likelihood, setup_of
from ehijax.likelihood.table import halo_column
from ehijax.physics.interactions import Wimp
from ehijax.response.halo import SampledHalo
from ehijax.solvers.line import backgrounds_at, line_of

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
    setup, binned = setup_of(likelihood), toys.toy_setup(likelihood)
    signal, own = (halo_column(x, wimp, halo) for x in (setup, binned))
    background = binned.background
    columns = background.columns.join(own)
    columns = jax.tree.map(lambda x: padded(x, size_class(len(x)), "edge"), columns)
    toy = background._replace(columns=columns)
    lowest = float(line_of(setup.background, signal, 1.0).lowest)
    if not own.cost[0]:
        return Calibrated(
            0.0, np.inf, 0.0, 0.0, SignalTest(0.0, 1.0, 0.0, 0.0, False, count, seed, 0.0)
        )
    test = signal_test(likelihood, toy, lowest, count, seed, monitor)
    gaps = [test.gap]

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
        point = gamma, weight * own.cost[0], (_STEP * steps) ** 2
        p, gap = p_value_at(toy, *point, count, seed, monitor)
        gaps.append(gap)
        return p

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
    return Calibrated(lower, upper, *errors, test._replace(gap=max(gaps)))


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
