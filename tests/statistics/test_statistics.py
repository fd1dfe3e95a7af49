"""Limits on a number of events, against SciPy, mpmath, Yellin's table and direct simulation."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from ehijax.errors import InputError
from ehijax.runtime import cache
from ehijax.statistics import interval_table
from ehijax.statistics.counting import gaussian_limit, poisson_interval, poisson_limit
from ehijax.statistics.interval_table import critical_shares, critical_table, largest_shares
from ehijax.statistics.maximum_gap import maximum_gap_limit
from ehijax.statistics.optimum_interval import optimum_interval_limit

# Table I of arXiv:physics/0203002, as github.com/tunnell/optimum_interval quotes it: the μ at
# which C̄(0.9, μ) equals the chance of more than n events.
YELLIN = {2: 5.800, 3: 7.491, 5: 10.548, 8: 14.824, 11: 18.891, 14: 22.821}


def textbook_c0(x, mu):
    with mpmath.workdps(200):
        x, mu = mpmath.mpf(x), mpmath.mpf(mu)
        terms = (
            (k * x - mu) ** (k - 1) * (k * x - mu - k) * mpmath.exp(-k * x) / mpmath.factorial(k)
            for k in range(1, int(mu / x) + 1)
        )
        return float(1 + sum(terms))


@pytest.mark.parametrize("cl", [0.01, 0.9, 1 - 1e-6])
def test_maximum_gap_solves_the_exact_sum(cl):
    equal_gaps = np.array([1, 2, 3, 12, 163, 1000])
    limits = maximum_gap_limit(1.0 * (np.arange(1000) < equal_gaps[:, None]), cl)
    found = [textbook_c0(mu / n, mu) for mu, n in zip(limits.tolist(), equal_gaps, strict=True)]
    np.testing.assert_allclose(found, cl, rtol=1e-9)
    assert limits[0] == pytest.approx(-np.log1p(-cl))


def test_poisson_and_cls_solve_their_definitions():
    count = np.array([0, 3, 1e5, 2, 6, 0, 40, 1e4])
    background = np.array([0, 0, 0, 1.62, 9.8, 2000, 2000, 1e4])
    limits = poisson_limit(count, background, 0.9)

    def at_most(n, mean):
        return mpmath.gammainc(int(n) + 1, mean, regularized=True)

    for n, b, s in zip(count, background, limits.tolist(), strict=True):
        assert float(at_most(n, s + b) / at_most(n, b)) == pytest.approx(0.1, rel=1e-6)


def test_gaussian_cls_is_a_quantile_of_the_truncated_normal():
    excess = np.array([-100, -1, 0, 3, 100.0])
    expected = stats.truncnorm.ppf(0.9, -excess / 2, np.inf, excess, 2)
    np.testing.assert_allclose(gaussian_limit(excess, 2.0, 0.9), expected, rtol=1e-6)


def test_optimum_interval_reproduces_yellins_table():
    n, mu = np.array(list(YELLIN.items())).T
    simulated = largest_shares(mu, np.arange(23), np.random.default_rng(0))
    levels = np.array([critical_shares(trials, 0.9)[0] for trials in simulated])
    expected = stats.poisson.sf(n, mu)
    error = np.sqrt(expected * (1 - expected) / 20_000)
    assert np.all(np.abs(levels - expected) < 3 * error)


@pytest.mark.parametrize("mu", [3.0, 4.0, 7.0, 20.0])
def test_optimum_interval_covers(mu):
    """Events beyond the signal's end make empty gaps, which give all experiments one shape."""
    times = np.random.default_rng(1).exponential(size=(10_000, 41)).cumsum(axis=1)
    times[:, -1] = np.inf
    gaps = np.diff(np.minimum(times, mu), prepend=0)
    covered = np.mean(optimum_interval_limit(gaps, 0.9) >= mu)
    assert covered == pytest.approx(0.9, abs=0.011)  # 3σ of this simulation and the table's


@pytest.mark.slow
@pytest.mark.parametrize("mu", [150.0, 1800.0])
def test_optimum_interval_covers_with_many_events(mu):
    times = np.random.default_rng(1).exponential(size=(8000, int(mu + 4.4 * mu**0.5))).cumsum(1)
    times[:, -1] = np.inf
    covered = np.mean(optimum_interval_limit(np.diff(np.minimum(times, mu), prepend=0), 0.9) >= mu)
    assert covered == pytest.approx(0.9, abs=0.012)


def test_simulated_shares_are_those_of_sorted_uniform_events():
    rng, orders = np.random.default_rng(3), np.array([0, 5, 30, 58])
    (simulated,) = largest_shares(np.array([60.0]), orders, rng)
    direct = []
    for events in rng.poisson(60, 4000):
        x = np.concatenate([[0], np.sort(rng.random(events)), np.ones(60)])
        direct.append([np.max(x[n + 1 :] - x[: -n - 1]) for n in orders])
    for ours, theirs in zip(simulated, np.transpose(direct), strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 0.01


def test_a_later_run_reuses_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    first = critical_table.__wrapped__(0.8, 1)
    monkeypatch.setattr(interval_table, "simulate", lambda *_: pytest.fail("simulated again"))
    jax.tree.map(np.testing.assert_array_equal, critical_table.__wrapped__(0.8, 1), first)
    with pytest.raises(pytest.fail.Exception):
        critical_table.__wrapped__(0.81, 1)


def test_other_numbers_of_events_and_signals_compile_nothing(caplog):
    def limits(signals, events):
        gaps, counts = np.ones((signals, events + 1)), np.arange(signals, dtype=float)
        maximum_gap_limit(gaps, 0.9), poisson_limit(counts, 1, 0.9), gaussian_limit(counts, 1, 0.9)
        poisson_interval(counts, 0.9)
        padded = np.pad(gaps, ((0, 0), (0, 100)))
        optimum = optimum_interval_limit(padded, 0.9, events)
        np.testing.assert_array_equal(optimum, optimum_interval_limit(gaps, 0.9))

    limits(2, 40)
    with jax.log_compiles():
        limits(1, 33), limits(100, 64)
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 1)()
        assert "Compiling" in caplog.text


def test_garwoods_interval_is_that_of_the_gamma_distribution():
    count = np.array([0.0, 1, 20])
    lower, upper = poisson_interval(count, 0.9)
    np.testing.assert_allclose(lower, [0, *stats.gamma.ppf(0.05, count[1:])], rtol=1e-9)
    np.testing.assert_allclose(upper, stats.gamma.ppf(0.95, count + 1), rtol=1e-9)


def test_optimum_interval_is_exact_for_few_events_and_looks_past_clusters():
    gaps = np.zeros((10_000, 41))
    gaps[:, 0] = 1
    gaps[1, 1] = 0.1
    gaps[2, :4] = 1
    optimum, gap = optimum_interval_limit(gaps, 0.9), maximum_gap_limit(gaps, 0.9)
    assert optimum[0] == pytest.approx(np.log(10))
    assert optimum[1] == pytest.approx(gap[1])
    assert 7.491 < optimum[2] < gap[2] / 2  # three events in all cannot count below 7.491


def test_the_optimum_interval_has_a_gradient():
    def limit(tilt):
        gaps = np.random.default_rng(2).exponential(size=41)
        return optimum_interval_limit(gaps * (1 + tilt * np.arange(41)), 0.9)

    both = jax.jit(jax.value_and_grad(limit))
    expected = (both(0.1 + 1e-6)[0] - both(0.1 - 1e-6)[0]) / 2e-6
    assert expected < 0
    np.testing.assert_allclose(both(0.1)[1], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("events", "cl", "message"), [(2001, 0.9, "up to 2,000 events"), (3, 0.999, "from 0.5 to 0.99")]
)
def test_optimum_interval_refuses_what_it_does_not_simulate(events, cl, message):
    with pytest.raises(InputError, match=message):
        optimum_interval_limit(np.ones(events + 1), cl)
