"""The energy scale, against SciPy's search over detectors that are rescaled in their files."""

import dataclasses
import functools
import os

import jax
import numpy as np
import pytest
from scipy import optimize
from support import approx, cdms, compilations

import ehijax as ehi
from ehijax.cli import main

WIMP, HALO, WIDTH = ehi.Wimp(9.0), ehi.StandardHalo(), 0.1
GRID = {"uncertainty": WIDTH, "reach": 2, "points": 9}


def detector(scale=1.0, **more):
    return ehi.detector_from_dict(
        {
            "format": 1,
            "name": "silicon",
            "target": "Si",
            "exposure_kg_day": 140,
            "window": [7, 40],
            "events": [8.2, 9.5, 17.5],
            "mean": [[0, 0], [1000, 1000 * scale]],
            "resolution": {"kind": "gaussian", "sigma": [0.5]},
            "efficiency": {"true": [[0, 0], [20 / scale, 0.5], [1000 / scale, 0.5]]},
            "background": {"spectrum": [[7, 0.01], [40, 0.01]]},
        }
        | more
    )


@pytest.fixture(scope="module")
def free():
    return ehi.Likelihood(detector(energy_scale=GRID), WIMP, v_max=660)


@functools.cache
def fixed(scale):
    """The likelihood at one scale, and its minimum with the penalty."""
    lik = ehi.Likelihood(detector(scale), WIMP, v_max=660)
    return lik, ehi.best_fit(lik).neg2_log_l + ((scale - 1) / WIDTH) ** 2


def searched(function):
    """The minimum over all scales in reach: on another grid than the code's, then by Brent."""
    grid = np.linspace(0.8, 1.2, 14)
    values = [function(scale) for scale in grid]
    bounds = grid[np.clip(np.argmin(values) + np.array([-1, 1]), 0, len(grid) - 1)]
    found = optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 3e-5})
    return tuple(map(float, min((found.fun, found.x), *zip(values, grid, strict=True))))


@functools.cache
def minimum():
    return searched(lambda scale: fixed(scale)[1])


def rise(above_own_minimum):
    """ΔL of a hypothesis, given its ΔL for a likelihood at a fixed scale."""
    return searched(lambda s: above_own_minimum(fixed(s)[0]) + fixed(s)[1])[0] - minimum()[0]


def for_halo(sigma):
    def value(scale):
        lik = ehi.Likelihood(detector(scale), WIMP, v_max=660)
        return lik.for_halo(lambda v: HALO.eta(v, WIMP, sigma)) + ((scale - 1) / WIDTH) ** 2

    return searched(lambda scale: float(value(scale)))[0]


def test_the_fit_is_the_best_over_all_scales(free):
    fit, (value, scale) = ehi.best_fit(free), minimum()
    assert fit.neg2_log_l == approx(value, abs=1e-4)
    assert fit.energy_scale.best == approx([scale], abs=1e-3)
    assert not fit.energy_scale.boundary
    assert fit.certified
    on_grid = np.array([fixed(x)[1] for x in fit.energy_scale.axes[0].tolist()])
    assert fit.neg2_log_l + fit.energy_scale.delta_l == approx(on_grid, abs=1e-4)
    v = np.linspace(400, 660, 30)
    expected = np.asarray(ehi.best_fit(fixed(fit.energy_scale.best.item())[0]).q(v))
    np.testing.assert_allclose(fit.q(v), expected, atol=1e-3 * expected.max())


def test_the_scan_and_the_band_have_the_delta_l_of_a_continuous_search(free):
    def pinned(v, eta):
        return rise(lambda lik: ehi.profile_scan(lik, [v], [eta]).delta_l.item())

    band = ehi.confidence_band(free, [450.0, 600.0], 2.7)
    assert band.certified
    assert pinned(450.0, band.lower[0, 0]) == approx(2.7, abs=1e-3)
    assert pinned(450.0, band.upper[0, 0]) == approx(2.7, abs=1e-3)
    assert pinned(600.0, band.upper[0, 1]) == approx(2.7, abs=1e-3)
    scan = ehi.profile_scan(free, [600.0], [1e-27, 1e-25])
    assert scan.delta_l[0] == approx([pinned(600.0, eta) for eta in scan.eta], abs=1e-3)


def test_an_edge_that_is_steep_in_the_scale_does_not_depend_on_the_first_grid():
    """Near the threshold, the best of 25 scales gives 5.55e-20, and that of 241 gives 9.43e-20."""
    lik = ehi.Likelihood(cdms().with_energy_scale(0.1), WIMP)
    band = ehi.confidence_band(lik, [400.0], 1.0)
    assert band.upper.item() == approx(9.43e-20, rel=2e-3)
    assert band.certified


def test_the_interval_and_the_limit_have_the_delta_l_of_a_continuous_search(free):
    found = ehi.cross_section_interval(free, HALO)
    limit = ehi.cross_section_limit(free.detectors[0], WIMP, HALO, method="two-sided", v_max=660)
    values = np.array([for_halo(x) for x in (found.lower, found.upper, limit, 0.0)])
    expected = [2.7055, 2.7055, 2.7055, found.significance**2]
    np.testing.assert_allclose(values - for_halo(found.best), expected, atol=1e-3)


@pytest.mark.slow
def test_maps_and_the_verdict_agree_with_a_continuous_search(free):
    null = ehi.load_detector("supercdms-2014")

    def verdict(lik):
        return ehi.compare(ehi.confidence_band(lik, [500.0]), null)

    found, expected = verdict(free), rise(lambda lik: verdict(lik).delta_l)
    assert found.delta_l == approx(expected, abs=1e-3)
    assert "best allowed fit has the scale" in repr(found)
    survivors = ehi.parameter_map(free, {"mass": [9.0, 12.0]}, against=null)
    assert survivors.delta_l[0] == approx(expected, abs=1e-3)
    assert survivors.free_neg2_log_l[0] == approx(minimum()[0], abs=1e-3)
    standard = ehi.cross_section_map(free, HALO, [9.0], [1e-41])
    assert standard.neg2_log_l.item() == approx(for_halo(1e-41), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("against", [None, "supercdms-2014"])
def test_a_prediction_is_the_union_over_all_scales(free, against, tmp_path):
    options = {"against": against and ehi.load_detector(against)}
    target, level = detector(name="target", target="Na"), 6.0

    @functools.cache
    def edges(scale):
        lik, value = fixed(scale)
        if (left := level + minimum()[0] - value) < 1e-3:
            return 1e30, 1e30
        own = ehi.predict_events(lik, target, left, edges=[15, 40], **options)
        return np.nan_to_num([own.lower.item(), -own.upper.item()], nan=1e30)

    found = ehi.predict_events(free, target, level, edges=[15, 40], **options)
    assert found.lower.item() == approx(searched(lambda s: edges(s)[0])[0], rel=2e-3, abs=1e-9)
    assert found.upper.item() == approx(-searched(lambda s: edges(s)[1])[0], rel=2e-3)
    curve = ehi.predict_events(free, target, level, axes={"mass": [9.0, 10.0]}, **options)
    ehi.save_result(curve, tmp_path / "curve.json")
    assert "energy scale" in repr(ehi.load_result(tmp_path / "curve.json"))


@pytest.mark.slow
def test_toys_with_an_all_but_exact_scale_are_those_without_one():
    plain, narrow = (
        ehi.confidence_band(ehi.Likelihood(x, WIMP, v_max=660), [550.0], cl=0.9, calibrate=400)
        for x in (detector(), detector().with_energy_scale(1e-5, points=3))
    )
    assert abs(narrow.upper - plain.upper) < 3 * plain.upper_error


@pytest.mark.slow
def test_an_amplitude_may_be_negative_at_some_scales_alone_and_noise_opens_no_edge():
    dama, shells = ehi.load_detector("dama-libra-2021"), ehi.GalacticShells()
    free = dama.with_energy_scale(0.1, points=7)
    lik = ehi.Likelihood(ehi.load_detector("lux-2013-zero"), WIMP, basis=shells)
    inner = ehi.predict_events(lik, dama.rescaled(1.1), 1.7, edges=[3.5, 4]).lower
    assert ehi.predict_events(lik, free, 2.7, edges=[3.5, 4]).lower <= inner < 0
    lik = ehi.Likelihood(cdms(), WIMP, basis=shells)
    assert ehi.predict_events(lik, dama.rescaled(0.925), 9.0, edges=[5.5, 6]).lower > 0


def test_another_scale_compiles_nothing(free):
    def analyse(lik):
        ehi.confidence_band(lik, [500.0])
        ehi.cross_section_interval(lik, HALO)

    analyse(ehi.Likelihood(detector(), WIMP, v_max=660))
    with compilations() as compiled:
        analyse(free)
    assert compiled == []


def test_a_checkpoint_that_fails_at_a_later_scale_warns(free, tmp_path, monkeypatch):
    saved = []

    def replace(*paths, replace=os.replace):
        saved.append(paths)
        if len(saved) > 2:
            raise OSError(28, "No space left on device")
        return replace(*paths)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.warns(ehi.InputWarning, match="No space left"):
        found = ehi.profile_scan(free, [500.0], [1e-25], checkpoint=tmp_path)
    assert found.delta_l == ehi.profile_scan(free, [500.0], [1e-25]).delta_l


def test_a_best_scale_at_the_end_is_a_boundary():
    narrow = detector().with_energy_scale(WIDTH, reach=0.1, points=3)
    fit = ehi.best_fit(ehi.Likelihood(narrow, WIMP, v_max=660))
    assert fit.energy_scale.boundary
    assert "on the boundary" in repr(fit)


def test_three_points_find_the_same_fit():
    coarse = detector(energy_scale=GRID | {"points": 3})
    fit = ehi.best_fit(ehi.Likelihood(coarse, WIMP, v_max=660))
    assert fit.neg2_log_l == approx(minimum()[0], abs=1e-4)


@pytest.mark.parametrize("shared", [None, "both"])
@pytest.mark.slow
def test_two_detectors_have_one_scale_or_two(shared):
    grid = {"uncertainty": 0.05, "points": 5} | ({"shared": shared} if shared else {})
    pair = {"a": [8.2, 9.5, 17.5], "b": [7.5, 22.0]}

    def lik(scales, **more):
        parts = zip(pair.items(), np.broadcast_to(scales, 2), strict=True)
        own = [detector(s, name=x, events=y, **more) for (x, y), s in parts]
        return ehi.Likelihood(own, WIMP, v_max=800)

    def value(scales):
        return ehi.best_fit(lik(scales)).neg2_log_l + np.sum(((scales - 1) / 0.05) ** 2)

    fit = ehi.best_fit(lik(1.0, energy_scale=grid))
    assert value(fit.energy_scale.best) == approx(fit.neg2_log_l, abs=1e-5)
    for start in (np.ones(1 if shared else 2), fit.energy_scale.best):
        found = optimize.minimize(value, start, method="Nelder-Mead", options={"fatol": 1e-5})
        assert fit.neg2_log_l < found.fun + 1e-4


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_results_keep_the_scale(free, tmp_path, suffix):
    for found in (ehi.confidence_band(free, [500.0]), ehi.cross_section_interval(free, HALO)):
        ehi.save_result(found, tmp_path / f"result.{suffix}")
        loaded = ehi.load_result(tmp_path / f"result.{suffix}")
        assert repr(loaded) == repr(found)
    assert loaded.likelihood.detectors[0].energy_scale == free.detectors[0].energy_scale
    ehi.save_result(found.energy_scale, tmp_path / f"scale.{suffix}")
    assert repr(ehi.load_result(tmp_path / f"scale.{suffix}")) == repr(found.energy_scale)


def test_the_catalogue_states_the_error_of_lz_and_leaves_it_off():
    high, low = (ehi.load_detector(name) for name in ("lz-2026", "lz-2026-low"))
    assert high.energy_scale == low.energy_scale
    assert not high.energy_scale.profile
    assert high.energy_scale.uncertainty == pytest.approx(23 / 248, abs=1e-4)
    assert high.with_energy_scale().energy_scale.profile
    assert high.with_energy_scale().with_energy_scale(0).energy_scale == high.energy_scale


def test_the_command_sets_the_scale(capsys):
    assert not main(["interval", "cdms-ii-si", "--mass", "9", "--energy-scale", "0.02"])
    assert "1 +- 0.02, is profiled from 0.940 to 1.060" in capsys.readouterr().out
    assert main(["interval", "cdms-ii-si", "--mass", "9", "--energy-scale"])
    assert "no detector states" in capsys.readouterr().err


@pytest.mark.parametrize(
    "call",
    [
        lambda lik: ehi.crosses(lik.detectors[0], WIMP),
        lambda lik: ehi.upper_limit(lik.detectors[0], WIMP, [500.0]),
        lambda lik: ehi.expected_limit(lik.detectors[0], WIMP, [500.0]),
        lambda lik: ehi.parameter_map(lik, {"mass": [9]}, against=lik.detectors),
        lambda lik: lik([500.0], [-58.0]),
        lambda lik: lik.for_halo(lambda v: 0 * v),
        lambda lik: jax.jit(ehi.best_fit)(lik),
    ],
)
def test_what_cannot_profile_the_scale_refuses_it(free, call):
    with pytest.raises(ehi.InputError, match="cannot profile the energy scale"):
        call(free)


def test_bad_scales_are_refused():
    one = detector().with_energy_scale(0.05)
    three = [dataclasses.replace(one, name=name) for name in "abc"]
    unlike = [x.with_energy_scale(y, shared="s") for x, y in zip(three, (0.1, 0.2), strict=False)]
    for message, call in {
        "reaches zero": lambda: detector().with_energy_scale(9),
        "states no error": lambda: detector().with_energy_scale(),
        "odd number": lambda: detector(energy_scale={"uncertainty": 0.1, "points": 4}),
        "3 independent": lambda: ehi.best_fit(ehi.Likelihood(three, WIMP)),
        "not its settings": lambda: ehi.best_fit(ehi.Likelihood(unlike, WIMP)),
    }.items():
        with pytest.raises(ehi.InputError, match=message):
            call()
