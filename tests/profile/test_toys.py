import contextlib
import functools
import json

import numpy as np
import pytest
from scipy import stats
from support import approx, cdms, compilations, likelihood, small_detector, wimp

import ehijax as ehi
from ehijax.cli import main, runtime
from ehijax.cli.options import detectors
from ehijax.profile import neyman
from ehijax.profile.answers import Lanes, at_index
from ehijax.profile.base import Hypotheses
from ehijax.profile.nominal import drawn
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import HaloAt
from ehijax.solvers import ensemble

HALO = ehi.StandardHalo()


def standard(v):
    return HALO.eta(v, wimp(), 3e-41)


def test_simulated_events_are_poisson_and_follow_signal_plus_background():
    toys = ehi.simulate(cdms(), wimp(), standard, seed=1, size=3000)
    counts, pool = [len(toy.events) for toy in toys], np.concatenate([toy.events for toy in toys])
    mean = ehi.expected_events(cdms(), wimp(), standard) + 0.7
    assert np.mean(counts) == approx(mean, abs=4 * np.sqrt(mean / 3000))
    assert np.var(counts) == approx(mean, rel=0.1)
    x = np.geomspace(7, 100, 1000)
    density = ehi.expected_spectrum(cdms(), wimp(), standard, x) + cdms().background.spectrum(x)
    cdf = np.append(0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2)) / mean
    assert stats.kstest(pool, lambda e: np.interp(e, x, cdf)).pvalue > 0.01
    assert toys[0].background.at_events is None

    again, other = (ehi.simulate(cdms(), wimp(), standard, seed=s, size=9) for s in (1, 2))
    assert all(np.array_equal(a.events, b.events) for a, b in zip(again, toys, strict=False))
    assert not np.array_equal(again[0].events, other[0].events)


def test_simulated_rates_scatter_by_their_errors():
    bins = {"kind": "gaussian", "edges": [5, 8, 25], "values": [0, 0], "errors": [0.01, 0.002]}
    detector = small_detector(bins=bins, background={"per_bin": [0.1, 0.05]})
    toys = ehi.simulate(detector, wimp(), standard, seed=0, size=2000)
    signal = np.asarray(ehi.expected_events(detector, wimp(), standard, edges=[5, 8, 25]))
    expected = signal / [100 * 3, 100 * 17] + [0.1, 0.05]
    pulls = ([toy.bins.values for toy in toys] - expected) / bins["errors"]
    assert stats.kstest(np.ravel(pulls), "norm").pvalue > 0.01


def test_toys_need_a_background_spectrum():
    with pytest.raises(ehi.InputError, match="no background model"):
        ehi.simulate(small_detector(events=[]), wimp(), standard, seed=0)
    with pytest.raises(ehi.InputError, match="spectrum"):
        ehi.simulate(small_detector(events=[], background={"total": 1}), wimp(), standard, seed=0)


@functools.cache
def calibrated(seed):
    return ehi.confidence_band(likelihood(), [200, 500, 550, 900], calibrate=1000, seed=seed)


def test_every_edge_of_a_calibrated_band_comes_from_toys_and_has_their_error():
    band, plain = calibrated(0), ehi.confidence_band(likelihood(), [200, 500, 550, 900])
    assert band.certified
    assert band.calibrated.all()
    assert "1000 toys at each point" in repr(band)
    assert "calibrate=1000" in repr(plain)
    assert "calibrate=1000" not in repr(band)
    for side, critical in (("lower", band.critical_lower), ("upper", band.critical)):
        edge, error = getattr(band, side), getattr(band, f"{side}_error")
        closed = (edge > 0) & np.isfinite(edge)
        assert closed.sum() >= 4
        assert np.all(error[closed] > 0)
        assert np.median(error[closed] / edge[closed]) < 0.2
        assert np.all(critical[closed] != np.broadcast_to(band.delta_l[:, None], (2, 4))[closed])
        at_edges = ehi.profile_scan(likelihood(), band.v[1:3], edge[0, 1:3]).delta_l.diagonal()
        np.testing.assert_allclose(at_edges, critical[0, 1:3], atol=1e-4)


@pytest.mark.slow
def test_a_calibrated_lower_edge_closes_by_each_levels_own_critical_value():
    band = ehi.confidence_band(likelihood(), [200, 500, 550, 574], calibrate=1000)
    assert not band.lower[:, 3].any()
    # Both are extrapolated from the p-value of zero, along χ²'s fall in ln p.
    assert np.diff(band.critical_lower[:, 3])[0] == approx(2 * np.log(0.3173 / 0.1003), abs=0.01)
    assert 550 < band.v_zero[1] < band.v_zero[0] < 574
    assert "interpolated between the speeds" in repr(band)


@pytest.mark.slow
def test_other_toys_compile_nothing_and_differ_by_their_stated_error():
    first = calibrated(0)
    with compilations() as names:
        second = calibrated(1)
    assert names == []
    spread = np.hypot(first.upper_error, second.upper_error)[:, 1:]
    pulls = (first.upper[:, 1:] - second.upper[:, 1:]) / spread
    assert 0.2 < np.abs(pulls).max() < 4


@pytest.mark.parametrize("count", [0, 2, 6])
def test_the_calibrated_upper_edge_of_a_count_is_the_classical_poisson_limit(count):
    """Slower steps can explain any excess, so only too few events speak against a point."""
    lik = ehi.Likelihood(small_detector(count=count, background={"total": 0}), wimp())
    band = ehi.confidence_band(lik, [900.0], cl=(0.68, 0.9), calibrate=8000)
    expected = stats.chi2.ppf([0.68, 0.9], 2 * count + 2) / 2
    assert band.upper[:, 0] * lik.xi(900.0) == approx(expected, rel=0.03)


def test_a_calibrated_prediction_of_a_count_is_the_interval_of_feldman_and_cousins():
    """For 6 events on a background of 3, Table IV of arXiv:physics/9711021 has 0.15 to 8.47."""
    detector = small_detector(count=6, background={"total": 3.0})
    lik = ehi.Likelihood(detector, wimp())
    found = ehi.predict_events(lik, detector, 2.706, calibrate=4000)
    assert found.lower == approx([0.15], abs=0.25)
    assert found.upper == approx([8.47], abs=0.4)
    assert 0 < found.upper_error[0] < 0.3


def test_the_simultaneous_band_has_the_level_of_a_separate_calculation():
    band = ehi.confidence_band(
        likelihood(), [450, 500, 700], cl=(0.68, 0.9), calibrate=2000, simultaneous=True
    )
    assert band.critical[:, 0] == approx([3.7, 6.2], abs=0.3)
    assert band.upper[1] == approx([1.2e-24, 5.0e-25, 5.3e-26], rel=0.05, abs=0)
    assert band.v_zero[1] == approx(487, abs=3)
    assert "measured, and not proven" in repr(band)
    with pytest.raises(ehi.InputError, match="remove calibrate=0"):
        ehi.confidence_band(likelihood(), [450], simultaneous=True, calibrate=0)


def test_a_calibration_resumes_from_its_checkpoints(tmp_path, monkeypatch):
    def band():
        return ehi.confidence_band(likelihood(), [500], calibrate=100, checkpoint=tmp_path)

    solved, minima = [], ensemble.minima
    monkeypatch.setattr(ensemble, "minima", lambda *given: solved.append(1) or minima(*given))
    monkeypatch.setattr(neyman, "_CHUNK", 100)
    first, afresh = band(), len(solved)
    np.testing.assert_array_equal(band().upper, first.upper)
    assert len(solved) - afresh < afresh / 2  # only to check the saved ones


def counting(name, count):
    return small_detector(name, count=count, background={"total": 2.0})


@pytest.mark.parametrize("counts", [(130, 100), (12, 5)])
def test_two_identical_counters_are_compatible_as_a_likelihood_ratio_says(counts):
    lik = ehi.Likelihood([counting("a", counts[0]), counting("b", counts[1])], wimp())
    test = ehi.compatibility(lik, toys=4000)

    def statistic(a, b):
        def log_l(n, mean):
            return stats.poisson.logpmf(n, np.maximum(mean, 2.0))

        return 2 * (log_l(a, a) + log_l(b, b) - log_l(a, (a + b) / 2) - log_l(b, (a + b) / 2))

    assert test.certified
    assert test.statistic == approx(statistic(*counts), abs=1e-4)
    a, b = np.indices((250, 250))
    chance = stats.poisson.pmf(a, np.mean(counts)) * stats.poisson.pmf(b, np.mean(counts))
    exact = chance[statistic(a, b) >= statistic(*counts) - 1e-3].sum()
    assert test.p_value == approx(exact, abs=3.5 * test.p_error)
    assert test.p_error == approx(np.sqrt(exact * (1 - exact) / 4000), rel=0.2)


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """The command's JSON. Its toys are tested here, where their programs are already compiled."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "started", lambda *_: contextlib.nullcontext())

    def command(line):
        assert main([*line.split(), "--mass", "9", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return command


def test_the_command_calibrates_a_band(command):
    band = command("band cdms-ii-si --speeds 100 850 --points 4 --calibrate 200 --seed 3")
    assert (band["toys"], band["seed"]) == (200, 3)
    assert band["calibrated"] == [True] * 4
    assert 0 < band["upper_error"][1][2] < band["upper"][1][2]


def test_the_command_tests_compatibility(command, monkeypatch):
    monkeypatch.setattr(detectors, "detectors_of", lambda _: (counting("a", 12), counting("b", 5)))
    first, second = (command(f"compatibility a b --toys 500 --seed {seed}") for seed in (1, 2))
    assert first["statistic"] == approx(2 * np.log([12 / 8.5, 5 / 8.5]) @ [12, 5], abs=1e-4)
    assert len(first["toy_statistics"]) == 500
    assert first["toy_statistics"] != second["toy_statistics"]


@pytest.mark.slow
def test_gaussian_toys_give_chi_squared():
    def rate(name, value):
        bins = {"kind": "gaussian", "edges": [5, 25], "values": [value], "errors": [0.01]}
        return small_detector(name, bins=bins, background={"per_bin": [0.1], "uncertainty": 0.1})

    test = ehi.compatibility(ehi.Likelihood([rate("a", 0.3), rate("b", 0.33)], wimp()), toys=2000)
    assert test.statistic == approx(0.03**2 / 4e-4, abs=1e-4)
    assert stats.kstest(test.toy_statistics, stats.chi2(1).cdf).pvalue > 0.01


def test_one_detector_has_nothing_to_be_compatible_with():
    with pytest.raises(ehi.InputError, match="two or more"):
        ehi.compatibility(likelihood())


@pytest.mark.parametrize("family", [None, ehi.HaloFamily(ehi.StandardHalo(), deviation=0.5)])
def test_rough_fits_put_every_toy_on_the_side_that_exact_ones_do(family):
    profile = profile_of(ehi.Likelihood(cdms(), ehi.Wimp(9.0), family=family))
    quantity, one = HaloAt(np.array([500.0])), np.zeros(1, int)
    edge = profile.edges(quantity, Lanes(one, np.ones(1), one == 0))
    toys = drawn(profile, profile.expected(edge.halo)[0], None, 300, np.random.default_rng(0))
    toys = at_index(toys, np.count_nonzero(toys.draws.events, axis=1) <= 8)
    asked = Hypotheses(quantity, one, edge.value, one.repeat(len(toys.draws.row)))
    exact, rough = (profile.refit(toys, asked._replace(level=x)) for x in (None, np.ones(1)))
    assert 20 < np.sum(exact.delta_l >= 1) < 200
    np.testing.assert_array_equal(rough.delta_l >= 1, exact.delta_l >= 1)
    assert np.abs(rough.delta_l - exact.delta_l).max() > 1e-3
    assert rough.gap.max() < 1e-4
