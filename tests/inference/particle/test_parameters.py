import functools
import json

import jax
import numpy as np
import pytest
from support import approx, likelihood, small_detector, wimp

import ehijax as ehi

HALO = ehi.StandardHalo()


def test_a_map_matches_single_fits_and_one_element_leaves_the_mass_flat():
    masses = np.array([0.5, 5.0, 9.0, 40.0])
    found = ehi.parameter_map(likelihood(), {"mass": masses, "delta": [-20.0, 0.0]})
    assert found.certified
    for (i, j), delta in (((1, 0), -20), ((2, 1), 0), ((3, 1), 0)):
        single = ehi.best_fit(likelihood(masses[i], delta)).neg2_log_l
        assert found.neg2_log_l[i, j] == approx(single, abs=1e-3)
    background_only = 1.4 - 2 * np.log([0.0185176, 0.0203303, 0.0217355]).sum()
    assert found.neg2_log_l[0, 1] == approx(background_only)
    assert found.best["mass"] is None
    assert "flat in mass" in repr(found)


@functools.cache
def two_targets():
    """The expected counts of a 30 GeV WIMP with f_n/f_p = 0.4, so that those values fit best."""
    truth, edges, detectors = wimp(30, 0, 0.4), np.linspace(5, 25, 9), []
    for target in ("Si-28", "Xe-132"):
        bins = {"kind": "poisson", "edges": edges, "values": [0] * 8}
        keys = {"target": target, "background": {"per_bin": [1.0] * 8}}
        empty = small_detector(target, bins=bins, **keys)
        signal = ehi.expected_events(empty, truth, lambda v: HALO.eta(v, truth, 1e-37), edges=edges)
        detectors.append(
            small_detector(target, bins=bins | {"values": np.round(signal + 1)}, **keys)
        )
    return ehi.Likelihood(detectors, wimp(15))


@pytest.mark.slow
def test_two_targets_measure_the_mass_and_the_couplings(tmp_path):
    found = ehi.fit_parameters(two_targets(), {"mass": (10, 100), "fn_fp": (-0.2, 1.5)})
    assert found.converged
    assert found.flat == ()
    assert found.neg2_log_l < found.survey.neg2_log_l.min()
    # The halo can absorb a small change of both, so the truth is one of several exact fits.
    truth = ehi.best_fit(ehi.Likelihood(two_targets().detectors, wimp(30, 0, 0.4)))
    assert found.neg2_log_l == approx(truth.neg2_log_l, abs=0.002)
    assert found.best["mass"] == approx(30, rel=0.1)
    ehi.save_result(found, tmp_path / "fit.json")
    search = json.loads((tmp_path / "fit.json").read_text())["search"]
    assert search == {"optimizer": "default", "starts": 1, "iterations": 60}


@pytest.mark.slow
def test_a_valley_that_meets_a_bound_between_the_surveys_points_is_flat():
    found = ehi.fit_parameters(two_targets(), {"mass": (10, 100), "fn_fp": (0.38, 1.5)})
    assert found.flat == ("fn_fp",)
    assert found.survey.neg2_log_l[:, 0].min() > found.neg2_log_l + 1


def test_the_standard_halo_fit_is_near_the_collaborations():
    """arXiv:1304.4279 has 8.6 GeV and 1.9e-41 cm², with its own background model."""
    masses, sigmas = np.linspace(5, 20, 61), np.geomspace(1e-43, 1e-38, 201)
    found = ehi.cross_section_map(likelihood(), HALO, masses, sigmas)
    assert found.delta_l[np.abs(masses - 8.6).argmin(), np.abs(sigmas / 1.9e-41 - 1).argmin()] < 1
    assert found.best["mass"] == approx(8.6, abs=1)
    assert found.neg2_log_l.min() > ehi.best_fit(likelihood()).neg2_log_l


@pytest.mark.slow
def test_the_standard_halo_likelihood_is_differentiable():
    def value(x):
        lik, halo = likelihood(x[0]), ehi.StandardHalo(*x[2:])
        return lik.for_halo(lambda v: halo.eta(v, lik.wimp, x[1] * 1e-41))

    x = np.array([10.0, 2.0, 220.0, 232.0, 544.0, 0.3])
    differences = [(value(x + step) - value(x - step)) / 2e-3 for step in np.diag(1e-3 * x)]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(x) * x, differences, rtol=0.01)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"fnfp": [1.0]}, "did you mean 'fn_fp'"),
        ({"mass": [-1.0, 9.0]}, "mass must be finite and positive"),
        ({}, "one or two"),
        ({"mass": np.ones(2000), "delta": np.ones(2000)}, "coarser"),
    ],
)
def test_bad_axes(axes, message):
    with pytest.raises(ehi.InputError, match=message):
        ehi.parameter_map(likelihood(), axes)


def test_a_standard_halo_map_is_cut_at_v_max_and_says_so():
    lik = ehi.Likelihood(likelihood().detectors, wimp(), v_max=550)
    found = ehi.cross_section_map(lik, HALO, [9.0], np.geomspace(1e-42, 1e-40, 3))
    assert found.neg2_log_l[0, 1] == approx(
        lik.for_halo(lambda v: HALO.eta(v, wimp(), 1e-41)), abs=1e-4
    )
    assert "cut at v_max = 550" in repr(found)
