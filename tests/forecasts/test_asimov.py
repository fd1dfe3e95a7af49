"""Asimov data are the expected ones, and the truth is their best fit."""

import dataclasses
import json

import numpy as np
import pytest
from support import HALO, approx, small_detector

import ehijax as ehi
from ehijax.cli import main

WIMP, SIGMA = ehi.Wimp(30.0), 3e-41
FLAT = {"spectrum": [[5, 0.1], [25, 0.1]], "uncertainty": 0.2}
KINDS = {
    "events": {"events": []},
    "count": {"count": 0},
    "counts": {"bins": {"kind": "poisson", "edges": [5, 9, 25], "values": [0, 0]}},
    "rates": {
        "bins": {"kind": "gaussian", "edges": [5, 9, 25], "values": [0, 0], "errors": [0.01, 0.01]}
    },
}


def expected(kind="events", cross_section=SIGMA):
    plan = small_detector(background=FLAT, **KINDS[kind])
    return ehi.simulate(plan, WIMP, HALO, cross_section=cross_section, asimov=True)


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_is_the_best_fit(kind):
    data = expected(kind)
    signal = ehi.expected_events(data, WIMP, HALO, cross_section=SIGMA).sum()
    assert data.data.histogram().events.sum() == approx(signal + 2.0, rel=1e-6)
    lik = ehi.Likelihood(data, WIMP)
    assert ehi.cross_section_interval(lik, HALO, calibrate=0).best == approx(SIGMA, rel=1e-4)
    fit = ehi.best_fit(lik)
    assert fit.neg2_log_l == approx(lik.for_halo(HALO, cross_section=SIGMA), abs=1e-3)
    assert "only where chi-square holds" in repr(fit)


def test_without_a_signal_they_give_the_median_limit_of_many_events():
    keys = {"count": 0, "background": {"total": 400.5}, "limit_method": "likelihood-ratio"}
    data = ehi.simulate(small_detector(**keys), WIMP, HALO, cross_section=0.0, asimov=True)
    median = ehi.expected_limit(data, WIMP, halo=HALO, toys=4000).median
    assert ehi.cross_section_limit(data, WIMP, HALO) == approx(median[0], rel=0.05)


def test_toys_of_them_are_whole_again():
    toy = ehi.simulate(expected(), WIMP, HALO, cross_section=SIGMA, seed=1)
    assert not toy.asimov
    assert np.all(toy.bins.values % 1 == 0)


def test_fractional_counts_need_the_word():
    with pytest.raises(ehi.InputError, match="asimov = true"):
        small_detector(count=2.5)
    with pytest.raises(ehi.InputError, match="whole numbers"):
        dataclasses.replace(expected(), asimov=False)
    assert small_detector(count=2.5, asimov=True).count == 2.5


@pytest.mark.parametrize("options", [{}, {"asimov": True, "seed": 1}, {"asimov": True, "size": 2}])
def test_data_are_either_random_or_expected(options):
    with pytest.raises(ehi.InputError, match="seed"):
        ehi.simulate(expected(), WIMP, HALO, cross_section=SIGMA, **options)


def test_the_command_writes_a_file_that_loads(tmp_path, capsys):
    words = "simulate cdms-ii-si --mass 9 --cross-section 2e-41 --asimov --json --out"
    assert main([*words.split(), str(tmp_path)]) == 0
    (file,) = json.loads(capsys.readouterr().out)["files"]
    silicon = ehi.load_detector("cdms-ii-si")
    wanted = ehi.simulate(silicon, ehi.Wimp(9.0), HALO, cross_section=2e-41, asimov=True)
    assert ehi.load_detector(file).bins.values == approx(wanted.bins.values)


def test_a_wide_window_keeps_fine_bins_at_threshold():
    def significance(end):
        keys = {"window": [0.05, end], "resolution": {"kind": "gaussian", "sigma": 0.01}}
        plan = small_detector(events=[], background={"spectrum": [[0, 3e3], [200, 3e3]]}, **keys)
        data = ehi.simulate(plan, ehi.Wimp(0.6), HALO, cross_section=2e-39, asimov=True)
        signal = data.bins.values - (background := data.data.background_in())
        return np.sqrt(np.sum(signal**2 / background))

    assert significance(200) == approx(significance(2), rel=5e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_their_limits_take_the_likelihood_and_their_exposure_is_fixed(kind):
    assert expected(kind).limit_method == "likelihood-ratio"
    with pytest.raises(ehi.InputError, match="simulate it again"):
        dataclasses.replace(expected(kind), exposure=1e3)


def test_a_lower_bound_on_the_mass_names_the_highest_speed():
    lik = ehi.Likelihood(ehi.simulate(expected(), WIMP, HALO, cross_section=SIGMA, seed=1), WIMP)
    assert "v_max = 1000 km/s" in repr(ehi.parameter_map(lik, {"mass": [5.0, 30.0]}))
    assert "v_max = 1000 km/s" not in repr(ehi.parameter_map(lik, {"mass": [25.0, 30.0]}))
