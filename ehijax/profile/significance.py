"""How surely the data exclude having no signal, from toys of the background alone."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from ehijax.core.notes import General
from ehijax.profile.answers import Halos
from ehijax.profile.base import Profile
from ehijax.profile.halo_sets.base import background_fit
from ehijax.profile.nominal import drawn, without_signal
from ehijax.profile.toys import p_value
from ehijax.runtime.blocks import run_toys
from ehijax.runtime.runs import Monitor

LOCAL = General(
    "The significance is local: it holds for one WIMP, and does not allow for trying others."
)

_NORMAL = statistics.NormalDist()


class SignalTest(NamedTuple):
    """The data against toys without a signal.

    Attributes:
        delta_l: of no signal, above the best fit.
        p_value: (1 + toys with at least that ΔL) / (1 + toys).
        significance: that p-value in one-sided standard deviations, and 0 from p = 1/2 up. It is
            NaN if that `is_bound`.
        error: the standard deviation of the significance from the finite number of toys.
        is_bound: whether no toy reached `delta_l`. The p-value is then an upper bound at 95% CL,
            about 3/toys.
        gap: the largest of any toy's fits.
        significance_bound: then, what the significance exceeds; otherwise NaN.
    """

    delta_l: float
    p_value: float
    significance: float
    error: float
    is_bound: bool
    toys: int
    seed: int
    gap: float
    significance_bound: float = math.nan

    def notes(self) -> list[str]:
        """The outcome in words."""
        return [self._outcome(), LOCAL]

    def _outcome(self) -> str:
        start, sigma = f"No signal has Delta L = {self.delta_l:.2f}", f"{self.significance:.2f}"
        if self.is_bound:
            return (
                f"{start}, which none of {self.toys} background-only toys reaches. So there is only"
                f" a bound, at 95% CL: p < {self.p_value:.2g}, or over"
                f" {self.significance_bound:.2f} sigma."
            )
        return (
            f"{start}: p = {self.p_value:.2g}, or {sigma} +- {self.error:.2f} sigma, from"
            f" {self.toys} background-only toys."
        )


def signal_test(profile: Profile, count: int, seed: int, monitor: Monitor) -> SignalTest:
    """Test no signal against `count` toys of the fitted background, each fitted as the data are."""
    best, leaf = profile.minimum(), profile.leaf
    halo = Halos(
        np.zeros((1, 1)), np.zeros((1, 1)), background_fit(leaf.layout.table.setup)[0][None]
    )
    # Without a signal the data say nothing of the outer parameters, so they stay at their centres.
    (gamma,), outer = leaf.expected(halo), dict.fromkeys(best.halo.outer or (), 0.0)

    def fit_toys(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        toys = drawn(profile, gamma, outer, size, rng)
        free, without = profile.refit(toys), leaf.toy_table.refit_without_signal(toys)
        return np.asarray(without.free - free.free), np.maximum(free.gap, without.gap)

    rises, gaps = run_toys(fit_toys, profile.inputs, count, seed, monitor, "significance")
    delta_l = max(float(without_signal(profile) - best.value), 0.0)
    return from_toys(delta_l, float(p_value(rises, delta_l)), count, seed, float(gaps.max()))


def from_toys(delta_l: float, p: float, toys: int, seed: int, gap: float) -> SignalTest:
    """The test in which the `toys` give the data's `delta_l` the p-value `p`."""
    if is_bound := p * (1 + toys) < 1.5:  # no toy is as far out
        p = 1 - 0.05 ** (1 / toys)
    sigma = abs(_NORMAL.inv_cdf(min(p, 0.5)))
    if is_bound:
        return SignalTest(delta_l, p, math.nan, math.nan, True, toys, seed, gap, sigma)
    error = math.sqrt(p * (1 - p) / toys) / _NORMAL.pdf(sigma)
    return SignalTest(delta_l, p, sigma, error, False, toys, seed, gap)
