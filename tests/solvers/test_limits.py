"""Edges under null experiments' limits, against CVXPY and the limits' own methods."""

import cvxpy as cp
import numpy as np
import pytest
from oracle import critical_gap
from support import approx, cdms, compilations, likelihood, wimp

import ehijax as ehi
from ehijax.response.steps import step_rates

NAMES = "supercdms-2014", "lux-2013-zero"


def nulls():
    return list(map(ehi.load_detector, NAMES))


def highest_by_cvxpy(particle, pinned, level):
    """The upper edge on an even grid, with chords for the maximum gap's curve."""
    lik = ehi.Likelihood(cdms(), particle)
    v = np.sort([*np.arange(250.0, 800.0, 0.125), pinned + 1e-6])
    gaps, (lux,) = (
        step_rates(x, particle, np.zeros(0), np.sort([*x.window, *x.data.energies]), v).counts.T
        for x in nulls()
    )
    xi, h = np.asarray(lik.xi(v)), np.asarray(lik.h(v))
    seen = (size := xi + gaps.sum(axis=0) + lux) > 1e-9 * xi.max()
    xi, h, gaps, lux, eta = (
        x[..., seen] / size[seen] for x in (xi, h, gaps, lux, 1.0 * (v > pinned))
    )
    w, mu = cp.Variable(seen.sum(), nonneg=True), np.geomspace(2.31, 60, 200)
    curve = np.array(list(map(critical_gap, mu)))
    widest, total, model = cp.Variable(), cp.Variable(), cdms().background
    value = 2 * (model.total + xi @ w - cp.sum(cp.log(h @ w + model.at_events)))
    rules = [value <= ehi.best_fit(lik).neg2_log_l + level, lux @ w <= np.log(10)]
    rules += [gaps @ w <= widest, total == gaps.sum(axis=0) @ w]
    rules.append(widest <= curve[:-1] + cp.multiply(np.diff(curve) / np.diff(mu), total - mu[:-1]))
    goal = cp.Maximize(eta / eta.max() @ w)
    return cp.Problem(goal, rules).solve(cp.CLARABEL, max_step_fraction=0.8) * eta.max()


def test_upper_edges_match_cvxpy_whether_the_data_or_the_limits_stop_them():
    """Near 400 km/s both do at once, and the multipliers are in the hundreds."""
    speeds = [330.0, 401.7, 500.0, 650.0]
    band = ehi.confidence_band(likelihood(8.64, 0, -0.7), speeds, 3.0, against=nulls())
    assert band.certified
    expected = [highest_by_cvxpy(wimp(8.64, 0, -0.7), v, 3.0) for v in speeds]
    # CVXPY's halos are allowed, so no edge lies below its own by more than the gap. Its grid misses
    # the kinks at the nulls' thresholds, which lowers its edges by 1.6e-3 for each km/s of spacing.
    assert np.all(band.upper[0] / expected > 1 - band.gap[0])
    assert band.upper[0] == approx(np.array(expected), rel=3e-4)


@pytest.mark.slow
def test_a_whole_band_is_certified_at_every_mass_and_only_the_first_compiles():
    def band(mass):
        lik = likelihood(mass, 0, -0.7)
        return ehi.confidence_band(lik, np.linspace(300, 900, 60), against=nulls())

    assert band(9.0).certified
    with compilations() as compiled:
        assert all(band(mass).certified for mass in (7.2, 8.0, 8.64, 9.27, 10.0))
    assert not compiled
