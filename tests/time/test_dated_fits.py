"""Fits, predictions, toys and files with dates and live time."""

import dataclasses
import datetime

import numpy as np
import pytest
from scipy import optimize, stats
from support import approx, small_detector

import ehijax as ehi

GALAXY, WIMP = ehi.GalacticHalo(), ehi.Wimp(6.0)
STREAM = ehi.GalacticHalo(30.0, 100.0, 0.001, (0.0, -300.0, 400.0))
SHELLS = ehi.GalacticShells(v_sun=GALAXY.v_sun)
SUMMER, WINTER = [["2023-04-01", "2023-08-01"]], [["2023-11-01", "2024-02-01"]]
UNUSED = "These halos have no time"


def dated(name="small", **keys):
    usual = {"events": [5.5, 7.0, 8.5], "dates": ["2023-12-20", "", "2023-06-10"]}
    usual["background"] = {"spectrum": [[5, 0.01], [25, 0.01]]}
    return small_detector(name, **usual | {"live": SUMMER + WINTER} | keys)


def test_detectors_with_other_live_times_add():
    parts = (
        dated("a"),
        dated("b", live=WINTER, dates=["", "", "2024-01-01"]),
        dated(live=None, dates=None),
    )
    each = [ehi.Likelihood(x, WIMP).for_halo(GALAXY, cross_section=1e-40) for x in (*parts, parts)]
    assert each[-1] == approx(sum(each[:-1]), abs=1e-4)


def test_a_mixture_is_the_best_of_its_members():
    lik = ehi.Likelihood(dated(), WIMP)

    def value(x):
        halo = dataclasses.replace(GALAXY, rho=x[0]) + dataclasses.replace(STREAM, rho=x[1] / 100)
        return float(lik.for_halo(halo, cross_section=1e-40))

    best = optimize.minimize(value, [0.3, 0.3], bounds=[(1e-9, None)] * 2)
    fit = ehi.best_fit(ehi.Likelihood(dated(), WIMP, family=ehi.HaloFamily([GALAXY, STREAM])))
    assert fit.certified
    assert fit.neg2_log_l == approx(best.fun, abs=1e-3)
    assert UNUSED not in str(fit)


def test_shells_are_standard_halos_at_the_speed_of_each_day():
    detector = dated(dates=["2023-12-20", "2023-11-05", "2024-01-10"], live=WINTER)
    fit = ehi.best_fit(ehi.Likelihood(detector, WIMP, basis=SHELLS, family=ehi.HaloFamily(GALAXY)))

    def on(date):
        days = (np.datetime64(date, "h") - np.datetime64("2023-06-02T13")).astype(float) / 24
        speed = SHELLS.v_earth + SHELLS.v_orbit * np.cos(2 * np.pi * days / 365.256)
        return detector, WIMP, ehi.StandardHalo(238.0, speed)

    sigma, days = {"cross_section": fit.cross_section}, np.arange(*WINTER[0], 4, dtype="M8[D]") + 2
    total = np.mean([ehi.expected_events(*on(x), **sigma) for x in days])
    pairs = zip(detector.dates, detector.events, strict=True)
    rates = [ehi.expected_spectrum(*on(str(x.date())), [at], **sigma)[0] for x, at in pairs]
    expected = 2 * (total + 0.2 - np.log(np.array(rates) + 0.01).sum())
    assert fit.neg2_log_l == approx(expected, abs=0.01)


def test_an_event_on_the_fastest_day_gains_a_bounded_amount_on_shells():
    def best(date):
        detector = dated(events=[20.0], dates=[date], live=None)
        return ehi.best_fit(ehi.Likelihood(detector, ehi.Wimp(60.0, 30.0), basis=SHELLS))

    fit = best("2023-06-02T13:00")
    assert fit.certified
    assert 1 < best("").neg2_log_l - fit.neg2_log_l < 2 * np.log(32) + 0.01


@pytest.mark.parametrize("halos", [{"basis": SHELLS}, {"family": ehi.HaloFamily([GALAXY, STREAM])}])
def test_the_function_of_a_fit_keeps_its_time(halos, tmp_path):
    detector = dated(dates=["2023-12-20", "", "2023-11-10"], live=WINTER)
    ehi.save_result(ehi.best_fit(ehi.Likelihood(detector, WIMP, **halos)), tmp_path / "fit.json")
    fit = ehi.load_result(tmp_path / "fit.json")
    events = ehi.expected_events(detector, WIMP, fit.eta_at)
    assert events == approx(fit.signal_events.sum(), rel=1e-3)
    assert ehi.Likelihood(detector, WIMP).for_halo(fit.eta_at) == approx(fit.neg2_log_l, abs=2e-3)
    assert ehi.expected_events(detector, WIMP, lambda v: fit.eta_at(v)) > 1.05 * events


def test_a_prediction_is_for_the_other_detectors_season():
    lik = ehi.Likelihood(dated(), WIMP, family=ehi.HaloFamily(GALAXY))
    others = [small_detector("other", count=0, live=x) for x in (SUMMER, WINTER)]
    summer, winter = (ehi.predict_events(lik, x).upper[0] for x in others)
    own = [ehi.expected_events(x, WIMP, GALAXY, cross_section=1e-40) for x in others]
    assert summer / winter == approx(own[0] / own[1], rel=1e-3)
    assert summer > 1.2 * winter


def test_halos_without_time_say_so_and_ignore_it():
    timed, plain = (
        ehi.best_fit(ehi.Likelihood(x, WIMP)) for x in (dated(), dated(live=None, dates=None))
    )
    assert timed.neg2_log_l == approx(plain.neg2_log_l, abs=1e-9)
    assert UNUSED in str(timed)
    assert UNUSED not in str(plain)
    lik = timed.likelihood
    assert UNUSED in str(ehi.cross_section_interval(lik, ehi.StandardHalo()))
    assert UNUSED not in str(ehi.cross_section_interval(lik, GALAXY))


def test_simulated_dates_follow_the_rate():
    detector, ends = dated(), np.arange("2023-04", "2024-03", dtype="M8[M]")
    toy = ehi.simulate(detector, WIMP, GALAXY, cross_section=1e-38, seed=1)
    dates = np.array([x.replace(tzinfo=None) for x in toy.dates], "M8[s]")
    counts = np.bincount(np.searchsorted(ends, dates, "right") - 1)
    assert not counts[4:7].any()
    expected = []
    for month in (0, 1, 2, 3, 7, 8, 9):
        start, end = ends[month : month + 2].astype("M8[D]")
        own = dated(dates=None, live=[[str(start), str(end)]])
        rate = ehi.expected_events(own, WIMP, GALAXY, cross_section=1e-38)
        expected.append(rate * (end - start).astype(int) / 214)
    assert sum(expected) > 3000
    assert (
        stats.chi2.sf(np.sum((counts[counts > 0] - expected) ** 2 / np.array(expected)), 7) > 0.01
    )


@pytest.mark.slow
def test_toys_know_the_dates():
    """An event is rarer under the background alone if it falls in the signal's few weeks."""
    detector = dated(events=[24.0], dates=["2023-06-05"], live=None, window=[20, 25])
    wimp = ehi.Wimp(60.0, 58.0)
    lik = ehi.Likelihood(detector, wimp)
    found = ehi.cross_section_interval(lik, GALAXY, calibrate=4000)

    def rise(data):
        if not len(data.events):
            return 0.0
        own = ehi.Likelihood(data, wimp)
        return ehi.cross_section_interval(own, GALAXY, calibrate=0).significance

    toys = ehi.simulate(detector, wimp, GALAXY, cross_section=0.0, seed=5, size=1500)
    share = np.mean([rise(x) >= rise(detector) for x in toys])
    assert found.p_value == approx(share, abs=3 * np.sqrt(share / 1000))


def test_result_files_keep_dates_halos_and_the_excited_share(tmp_path):
    lik = ehi.Likelihood(dated(), ehi.Wimp(6.0, 5.0, excited=0.1))
    found = ehi.cross_section_interval(lik, GALAXY + STREAM)
    ehi.save_result(found, tmp_path / "a.json")
    back = ehi.load_result(tmp_path / "a.json")
    (detector,) = back.likelihood.detectors
    assert (detector.dates, detector.live) == (dated().dates, dated().live)
    assert str(back) == str(found)
    assert ehi.cross_section_interval(back.likelihood, back.halo).upper == approx(found.upper)


def test_dates_follow_their_events():
    june = datetime.datetime(2023, 6, 10, tzinfo=datetime.UTC)
    assert dataclasses.replace(dated(), window=[6, 25]).dates == (None, june)
    assert dataclasses.replace(dated(), events=[8.5, 7.1, 20.0]).dates == (june, None, None)
    assert dataclasses.replace(dated(), events=[15.0, 17.0, 20.0]).dates is None
    assert dataclasses.replace(dated(), events=[5.6, 7.0, 8.4]).dates == dated().dates
    assert dated().rescaled(1.02).dates == dated().dates
    assert dated().with_events([6.0, 7.0, 8.0]).dates is None
    assert dated().with_events([6.0], np.array(["2023-06-10"], "M8[D]")).dates == (june,)


def test_the_chart_of_the_year_has_the_rate_and_the_events():
    ax = ehi.plot.year(dated(), WIMP, GALAXY, 1e-40)
    days, rate = ax.lines[0].get_data()
    total = ehi.expected_events(small_detector(count=0), WIMP, GALAXY, cross_section=1e-40)
    assert rate.mean() * 100 / 365_250 == approx(total, rel=2e-3)
    assert days[rate.argmax()] == approx(152.5, abs=1)
    assert [x[0, 0] for x in ax.collections[-1].get_segments()] == approx([353, 160], abs=1)
