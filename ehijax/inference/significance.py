"""How surely the data exclude having no signal, from toys of the background alone."""

import math
import statistics
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.blocks import Monitor
from ehijax.inference import toys
from ehijax.inference.calibration import Points, p_values
from ehijax.likelihood.model import Likelihood, setup_of
from ehijax.solvers.line import backgrounds_at
from ehijax.solvers.problem import Columns, Problem

LOCAL = "The significance is local: it holds for one WIMP, and does not allow for trying others."

#: A pin cannot be zero, so no signal is tested as this many events.
_NO_SIGNAL = 1e-12
_NORMAL = statistics.NormalDist()


class SignalTest(NamedTuple):
    """The data against toys without a signal.

    Attributes:
        delta_l: of no signal, above the best fit.
        p_value: (1 + toys with at least that ΔL) / (1 + toys).
        significance: that p-value in one-sided standard deviations, and 0 from p = 1/2 up.
        error: the standard deviation of the significance from the finite number of toys.
        is_bound: whether no toy reached `delta_l`. The p-value is then an upper bound at 95% CL,
            about 3/toys, and the significance a lower one.
        gap: the largest of any toy's fits.
    """

    delta_l: float
    p_value: float
    significance: float
    error: float
    is_bound: bool
    toys: int
    seed: int
    gap: float

    def words(self) -> str:
        """The outcome as a sentence."""
        start = f"No signal has Delta L = {self.delta_l:.2f}"
        if self.is_bound:
            return (
                f"{start}, which none of {self.toys} background-only toys reaches. So there is only"
                f" a bound: p < {self.p_value:.2g}, or over {self.significance:.2f} sigma, at 95% CL."
            )
        return (
            f"{start}: p = {self.p_value:.2g}, or {self.significance:.2f} +- {self.error:.2f} sigma,"
            f" from {self.toys} background-only toys."
        )


def signal_test(
    likelihood: Likelihood, toy: Problem, lowest: float, count: int, seed: int, monitor: Monitor
) -> SignalTest:
    """Test no signal against the columns of the `toy` problem, which fit the data at `lowest`."""
    background = setup_of(likelihood).background
    nothing = Columns(np.zeros(1), np.zeros(1), np.zeros((1, len(background.rows.events))))
    scales, null = jax.device_get(backgrounds_at(background, nothing, 0.0))
    own = toy._replace(columns=toy.columns.take(slice(int(toy.nuisances))))
    gamma = toys.background_expectation(likelihood, own, scales)
    delta_l = max(float(null - lowest), 0.0)
    p, gap = p_value_at(toy, gamma, _NO_SIGNAL, delta_l, count, seed, monitor)
    if is_bound := p * (count + 1) < 1.5:
        p = 1 - 0.05 ** (1 / count)
    sigma = -_NORMAL.inv_cdf(min(p, 0.5))
    error = 0.0 if is_bound else math.sqrt(p * (1 - p) / count) / _NORMAL.pdf(sigma)
    return SignalTest(delta_l, p, sigma, error, is_bound, count, seed, gap)


def p_value_at(
    toy: Problem,
    gamma: Float[np.ndarray, " rows"],
    signal: float,
    delta_l: float,
    count: int,
    seed: int,
    monitor: Monitor,
) -> tuple[float, float]:
    """The p-value of a total `signal` cost from toys drawn at `gamma`, and their largest gap."""
    cost = np.where(np.arange(len(toy.columns.cost)) < toy.nuisances, 0.0, toy.columns.cost)
    point = Points(*(np.array([x]) for x in (gamma, cost, signal, delta_l, seed)))
    p, gap = p_values(toy, point, count, monitor)
    return float(p[0]), float(gap[0])
