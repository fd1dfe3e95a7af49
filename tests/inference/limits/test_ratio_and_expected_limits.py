"""Limits by the likelihood ratio, and expected limits."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from support import HALO, WIMP, cdms, counter, events_per_cm2, small_detector

import ehijax as ehi
from ehijax.cli import main
from ehijax.io.detectors.document import to_document

RATIO, CRITICAL = "likelihood-ratio", stats.norm.ppf(0.9) ** 2
SPEEDS = np.array([200.0, 450.0, 600.0, 800.0])
QUANTILES = stats.norm.cdf([-2, -1, 0, 1, 2])


def bands(found):
    return np.vstack([found.lower[::-1], found.median, found.upper])


def in_events(detector, method=RATIO, cl=0.9):
    return float(ehi.cross_section_limit(detector, WIMP, HALO, cl, method=method)) * events_per_cm2(
        detector
    )


@pytest.mark.parametrize(("n", "b"), [(0, 0), (1, 0), (5, 1), (110, 100)])
def test_both_limits_of_a_count_are_poissons(n, b):
    detector, exact = counter(n, total=b), stats.gamma.ppf(0.9, n + 1) - b
    assert in_events(detector) == pytest.approx(exact, rel=1e-4)
    eta = np.asarray(ehi.upper_limit(detector, WIMP, SPEEDS, method=RATIO))
    assert eta[0] == np.inf
    assert eta[1:] * ehi.Likelihood(detector, WIMP).xi(SPEEDS[1:]) == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize("method", [RATIO, "two-sided"])
@pytest.mark.parametrize("b", [0, 3])
def test_without_an_event_the_limit_is_exact_whatever_the_background(method, b):
    for cl in (0.9, 0.95):
        assert in_events(counter(0, total=b), method, cl) == pytest.approx(
            -np.log(1 - cl), rel=1e-4
        )


@pytest.mark.parametrize(("method", "least"), [(RATIO, 0.8999), ("two-sided", 0.875)])
@pytest.mark.parametrize("b", [0.0, 0.7, 5.0])
def test_the_limits_of_a_count_cover(method, least, b):
    """Coverage is lowest for a signal just above each limit, and there it is a Poisson sum."""
    counts = np.arange(14)
    limits = np.array([in_events(counter(int(n), total=b), method) for n in counts])
    for signal in limits[:-1] * 1.00001:
        assert 1 - stats.poisson.pmf(counts[limits < signal], signal + b).sum() > least


def test_gaussian_bins_keep_the_level_of_chi_squared():
    bins = {"kind": "gaussian", "edges": [5, 25], "values": [5e-4], "errors": [2.5e-4]}
    detector = small_detector(bins=bins, background={"total": 0})
    assert in_events(detector) == pytest.approx(1 + 0.5 * CRITICAL**0.5, rel=1e-6)


@pytest.mark.parametrize(("excess", "limit"), [(-3.0, 0.925), (-1.0, 0.925), (0.5, 2.145)])
def test_a_power_constraint_holds_a_deficit_to_one_standard_deviation(excess, limit):
    """For an excess of x deviations the limit is x + √(x² + 2.706) if x < 0, else x + 1.645."""
    bins = {"kind": "gaussian", "edges": [5, 25], "values": [1 + excess / 200], "errors": [1 / 200]}
    detector = small_detector(bins=bins, background={"per_bin": [1]}, power_constraint=0.158655)
    assert in_events(detector, "two-sided") == pytest.approx(10 * limit, rel=1e-3)
    eta = ehi.upper_limit(detector, WIMP, [600.0], method="two-sided")
    assert eta * ehi.Likelihood(detector, WIMP).xi([600.0]) == pytest.approx(10 * limit, rel=1e-3)
    assert ehi.detector_from_dict(to_document(detector)).power_constraint == 0.158655


def test_the_limit_on_eta_holds_for_any_halo_and_not_only_for_one_step():
    silicon = ehi.load_detector("cdms-ii-si")
    limit = float(ehi.upper_limit(silicon, WIMP, [480.0], method="two-sided")[0])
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
    assert pinned - lowest == pytest.approx(2.7055, abs=5e-3)
    assert lik([480.0], [np.log(limit)]) - lowest > 2.7055 + 1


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

    def by_mass(mass):  # the correction for few events changes with the spectrum
        return 1e41 * ehi.cross_section_limit(cdms(), ehi.Wimp(mass), HALO, method=RATIO)

    difference = (by_mass(7.01) - by_mass(6.99)) / 0.02
    assert jax.jit(jax.grad(by_mass))(7.0) == pytest.approx(float(difference), rel=1e-3)


def test_the_ratio_is_refused_where_it_does_not_apply():
    with pytest.raises(ehi.InputError, match="needs a background model"):
        ehi.upper_limit(ehi.load_detector("supercdms-2014"), WIMP, SPEEDS, method=RATIO)


@pytest.mark.parametrize("kind", ["eta", "cross section"])
@pytest.mark.parametrize("method", ["poisson", "cls", RATIO])
def test_expected_limits_of_a_count_are_those_of_its_quantiles(kind, method):
    b, toys = 2.9, 1000
    detector = counter(6, total=b)

    def limit(n):
        if method == RATIO:
            return in_events(counter(int(n), total=b))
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
