"""Limits by the likelihood ratio, and expected limits."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from support import HALO, WIMP, counter, events_per_cm2

import ehijax as ehi
from ehijax.cli import main

RATIO, CRITICAL = "likelihood-ratio", stats.norm.ppf(0.9) ** 2
SPEEDS = np.array([200.0, 450.0, 600.0, 800.0])
QUANTILES = stats.norm.cdf([-2, -1, 0, 1, 2])


def ratio_limit(n, b):
    best = max(n, b)

    def excess(s):
        return 2 * (stats.poisson.logpmf(n, best) - stats.poisson.logpmf(n, s + b)) - CRITICAL

    return optimize.brentq(excess, best - b, best + 100)


def bands(found):
    return np.vstack([found.lower[::-1], found.median, found.upper])


@pytest.mark.parametrize(("n", "b"), [(5, 1), (90, 100)])
def test_both_limits_of_a_count_have_the_closed_form(n, b):
    detector = counter(n, total=b)
    sigma = ehi.cross_section_limit(detector, WIMP, HALO, method=RATIO)
    assert sigma * events_per_cm2(detector) == pytest.approx(ratio_limit(n, b), rel=1e-6)
    eta = np.asarray(ehi.upper_limit(detector, WIMP, SPEEDS, method=RATIO))
    events = eta[1:] * ehi.Likelihood(detector, WIMP).xi(SPEEDS[1:])
    assert eta[0] == np.inf
    assert events == pytest.approx(ratio_limit(n, b), rel=1e-4)


def test_a_deficit_gives_a_positive_limit_and_a_warning():
    detector = counter(2, total=8.4)
    with pytest.warns(ehi.AccuracyWarning, match="undercovers"):
        sigma = ehi.cross_section_limit(detector, WIMP, HALO, method=RATIO)
    assert sigma * events_per_cm2(detector) == pytest.approx(ratio_limit(2, 8.4), rel=1e-6)


def test_the_limit_on_eta_holds_for_any_halo_and_not_only_for_one_step():
    silicon = ehi.load_detector("cdms-ii-si")
    limit = float(ehi.upper_limit(silicon, WIMP, [480.0], method=RATIO)[0])
    lik = ehi.Likelihood(silicon, WIMP)
    v = np.union1d(np.arange(480.0, 640.0, 1.0), [1000.0])
    xi, h = limit * np.asarray(lik.xi(v)), limit * np.asarray(lik.h(v))
    background = silicon.data.background_at_data()

    def value(shares):
        gamma = h @ shares + background
        half = silicon.background.total + xi @ shares - np.log(gamma).sum()
        return 2 * half, 2 * (xi - (1 / gamma) @ h)

    through = {"type": "eq", "fun": lambda shares: shares.sum() - 1}
    options = {"constraints": through, "bounds": [(0, 1)] * len(v), "jac": True, "tol": 1e-10}
    pinned = optimize.minimize(value, np.full(len(v), 1 / len(v)), **options).fun
    lowest = ehi.best_fit(lik).neg2_log_l
    assert pinned - lowest == pytest.approx(CRITICAL, abs=5e-3)
    assert lik([480.0], [np.log(limit)]) - lowest > CRITICAL + 1


def test_a_blind_detector_gives_no_limit():
    detector, light = counter(5, total=1), ehi.Wimp(0.5)
    assert ehi.upper_limit(detector, light, [500.0], method=RATIO)[0] == np.inf
    assert ehi.cross_section_limit(detector, light, HALO, method=RATIO) == np.inf


@pytest.mark.slow
def test_the_limit_has_a_gradient():
    detector = counter(5, total=1)

    def limit(exposure):
        varied = dataclasses.replace(detector, exposure=exposure)
        return ehi.cross_section_limit(varied, WIMP, HALO, method=RATIO)

    assert jax.jit(jax.grad(limit))(100.0) / limit(100.0) == pytest.approx(-0.01)


def test_the_ratio_is_refused_where_it_does_not_apply():
    lik, null = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), WIMP), counter(5, total=1)
    with pytest.raises(ehi.InputError, match="needs a background model"):
        ehi.upper_limit(ehi.load_detector("supercdms-2014"), WIMP, SPEEDS, method=RATIO)
    with pytest.raises(ehi.InputError, match="toys cannot draw"):
        ehi.confidence_band(lik, [500.0], against=null, method=RATIO, calibrate=100)


@pytest.mark.parametrize("kind", ["eta", "cross section"])
@pytest.mark.parametrize("method", ["poisson", "cls", RATIO])
def test_expected_limits_of_a_count_are_those_of_its_quantiles(kind, method):
    b, toys = 2.9, 1000
    detector = counter(6, total=b)

    def limit(n):
        if method == RATIO:
            return ratio_limit(n, b)
        known = b * (method == "cls")
        tail = 0.1 * stats.poisson.cdf(n, known)
        return optimize.brentq(lambda s: stats.poisson.cdf(n, s + known) - tail, 0, 100)

    if kind == "eta":
        where, unit = {"v": [600.0]}, float(ehi.Likelihood(detector, WIMP).xi([600.0])[0])
    else:
        where, unit = {"halo": HALO}, events_per_cm2(detector)
    found = ehi.expected_limit(detector, WIMP, **where, method=method, toys=toys)
    spread = 3 * np.sqrt(QUANTILES * (1 - QUANTILES) / toys)
    low, high = (stats.poisson.ppf(QUANTILES + x, b) for x in (-spread, spread))
    for value, first, last in zip(unit * bands(found)[:, 0], low, high, strict=True):
        assert min(abs(value / limit(n) - 1) for n in np.arange(first, last + 1)) < 1e-3
    assert found.observed[0] * unit == pytest.approx(limit(6), rel=1e-3)
    assert found.certified


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the likelihood ratio of")
@pytest.mark.parametrize("kind", ["eta", "cross section"])
@pytest.mark.parametrize("method", ["maximum-gap", RATIO])
def test_expected_limits_of_events_are_those_of_simulated_detectors(kind, method):
    silicon = ehi.load_detector("cdms-ii-si")
    background = dataclasses.replace(silicon.background, scale=4.0)
    silicon = dataclasses.replace(silicon, background=background)
    toys = ehi.simulate(silicon, WIMP, lambda v: 0 * v, seed=5, size=100)
    if kind == "eta":
        where, limits = (
            {"v": [700.0]},
            [ehi.upper_limit(x, WIMP, [700.0], method=method) for x in toys],
        )
    else:
        where = {"halo": HALO}
        limits = [ehi.cross_section_limit(x, WIMP, HALO, method=method) for x in toys]
    found = bands(ehi.expected_limit(silicon, WIMP, **where, method=method, toys=500))[:, 0]
    below, up_to = ((np.reshape(limits, (-1, 1)) < x * found[None]).mean(0) for x in (0.999, 1.001))
    spread = 3.3 * np.sqrt(QUANTILES * (1 - QUANTILES) / 100)
    assert np.all((below < QUANTILES + spread) & (up_to > QUANTILES - spread))


@pytest.mark.parametrize("where", [["--mass", "9"], ["--standard-halo", "--masses", "1", "20"]])
def test_the_command_saves_and_draws_the_expected_limit(tmp_path, capsys, where):
    options = ["--expected", "--toys", "250", "--points", "4", "--out", str(tmp_path)]
    assert not main(["limit", "cdms-ii-si", *where, *options])
    found = [ehi.load_result(next(tmp_path.glob(f"*.{x}"))) for x in ("json", "csv")]
    assert repr(found[0]) == repr(found[1])
    assert "+2 sigma" in capsys.readouterr().out
    assert np.all(bands(found[0])[1:] >= bands(found[0])[:-1])
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("supercdms-2014", {"v": SPEEDS}, "no background model"),
        ("cdms-ii-si", {}, "either speeds"),
        ("cdms-ii-si", {"v": SPEEDS, "mass": [9]}, "either speeds"),
        ("cdms-ii-si", {"v": SPEEDS, "toys": 100}, "at least 220"),
    ],
)
def test_an_expected_limit_refuses_bad_input(name, options, message):
    with pytest.raises(ehi.InputError, match=message):
        ehi.expected_limit(ehi.load_detector(name), WIMP, **options)
