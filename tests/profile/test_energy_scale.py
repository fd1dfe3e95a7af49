"""The energy scale as a nuisance parameter, against detectors that are rescaled in their files."""

import dataclasses

import jax
import numpy as np
import pytest

import ehijax as ehi
from ehijax.cli import main

WIMP, HALO, WIDTH = ehi.Wimp(9.0), ehi.StandardHalo(), 0.1
SCALES = np.linspace(0.8, 1.2, 9)
PENALTY = ((SCALES - 1) / WIDTH) ** 2
GRID = {"uncertainty": WIDTH, "reach": 2, "points": len(SCALES)}

# Brute force takes the same grid, so a coarse one serves, and is quick.
pytestmark = pytest.mark.filterwarnings("ignore:between the points of the energy scale")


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


@pytest.fixture(scope="module")
def fixed():
    return [ehi.Likelihood(detector(s), WIMP, v_max=660) for s in SCALES]


@pytest.fixture(scope="module")
def minima(fixed):
    return np.array([ehi.best_fit(lik).neg2_log_l for lik in fixed]) + PENALTY


def test_the_fit_is_the_best_over_the_grid(free, fixed, minima):
    fit = ehi.best_fit(free)
    assert fit.energy_scale.best == pytest.approx([SCALES[minima.argmin()]])
    assert fit.energy_scale.best != 1
    assert not fit.energy_scale.boundary
    assert fit.certified
    np.testing.assert_allclose(fit.neg2_log_l + fit.energy_scale.delta_l, minima, atol=1e-4)
    v = np.linspace(400, 660, 30)
    expected = np.asarray(ehi.best_fit(fixed[minima.argmin()]).q(v))
    np.testing.assert_allclose(fit.q(v), expected, atol=1e-3 * expected.max())
    assert "9 points" in repr(fit)
    assert "no scale between" in repr(fit)


def test_the_scan_and_the_band_agree_with_brute_force(free, fixed, minima):
    v = [450.0, 600.0]

    def rise(v, eta):
        each = [
            ehi.profile_scan(lik, v, eta).delta_l + x for lik, x in zip(fixed, minima, strict=True)
        ]
        return np.min(each, axis=0) - minima.min()

    eta = [1e-27, 1e-26, 1e-25]
    np.testing.assert_allclose(ehi.profile_scan(free, v, eta).delta_l, rise(v, eta), atol=1e-3)
    band = ehi.confidence_band(free, v, (1.0, 2.7))
    assert band.certified
    for i, speed in enumerate(v):
        edges, levels = np.append(band.lower[:, i], band.upper[:, i]), np.tile(band.delta_l, 2)
        found, closed = rise([speed], np.maximum(edges, 1e-40))[0], edges > 0
        np.testing.assert_allclose(found[closed], levels[closed], atol=2e-3)
        assert np.all(found[~closed] < levels[~closed])


def test_the_interval_and_the_limit_agree_with_brute_force(free, fixed):
    def value(sigma):
        each = [lik.for_halo(lambda v: HALO.eta(v, WIMP, sigma)) for lik in fixed]
        return np.min(np.array(each) + PENALTY)

    found = ehi.cross_section_interval(free, HALO)
    limit = ehi.cross_section_limit(
        free.detectors[0], WIMP, HALO, method="likelihood-ratio", v_max=660
    )
    rises = np.array([value(x) for x in (found.lower, found.upper, limit, 0.0)]) - value(found.best)
    np.testing.assert_allclose(rises, [2.7055, 2.7055, 1.6424, found.significance**2], atol=1e-3)


@pytest.mark.slow
def test_maps_and_the_verdict_agree_with_brute_force(free, fixed, minima):
    null, axes = ehi.load_detector("supercdms-2014"), {"mass": [9.0, 12.0]}
    maps = [ehi.parameter_map(lik, axes, against=null) for lik in fixed]
    found = ehi.parameter_map(free, axes, against=null)
    for name in ("neg2_log_l", "free_neg2_log_l"):
        expected = np.min(np.array([getattr(x, name) for x in maps]) + PENALTY[:, None], axis=0)
        np.testing.assert_allclose(getattr(found, name), expected, atol=1e-3)
    verdict = ehi.compare(ehi.confidence_band(free, [500.0]), null)
    assert verdict.delta_l == pytest.approx(found.delta_l[0], abs=2e-3)
    assert "best allowed fit has the scale" in repr(verdict)
    standard = ehi.cross_section_map(free, HALO, [9.0], [1e-41]).neg2_log_l
    each = [lik.for_halo(lambda v: HALO.eta(v, WIMP, 1e-41)) for lik in fixed]
    assert standard[0, 0] == pytest.approx(np.min(np.array(each) + PENALTY), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("against", [None, "supercdms-2014"])
def test_predictions_are_the_union_over_the_grid(free, fixed, minima, against, tmp_path):
    options = {"against": against and ehi.load_detector(against)}
    target, level, rises = detector(name="target"), 6.0, minima - minima.min()
    found = ehi.predict_events(free, target, [0.5, level], **options)
    pairs = [(lik, level - x) for lik, x in zip(fixed, rises, strict=True) if x < level]
    each = [ehi.predict_events(lik, target, left, **options) for lik, left in pairs]
    assert found.lower[1] == pytest.approx(np.nanmin([x.lower for x in each]), rel=1e-3)
    assert found.upper[1] == pytest.approx(np.nanmax([x.upper for x in each]), rel=1e-3)
    if against:
        verdict = ehi.compare(ehi.confidence_band(free, [500.0]), options["against"])
        assert found.least_delta_l[0] == pytest.approx(verdict.delta_l, abs=2e-3)
        assert found.allowed[0] == (verdict.delta_l < 0.5)
    else:
        curve = ehi.predict_events(free, target, [0.5, level], axes={"mass": [9.0, 10.0]})
        np.testing.assert_allclose(curve.upper[:, 0], found.upper)
        ehi.save_result(curve, tmp_path / "curve.json")
        assert "energy scale" in repr(ehi.load_result(tmp_path / "curve.json"))


def test_another_scale_compiles_nothing(free):
    def analyse(lik):
        ehi.confidence_band(lik, [500.0])
        ehi.cross_section_interval(lik, HALO)

    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("compile" in event))

    analyse(ehi.Likelihood(detector(), WIMP, v_max=660))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        analyse(free)
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_best_scale_at_the_end_is_a_boundary():
    narrow = detector().with_energy_scale(WIDTH, reach=0.1, points=3)
    fit = ehi.best_fit(ehi.Likelihood(narrow, WIMP, v_max=660))
    assert fit.energy_scale.boundary
    assert "on the boundary" in repr(fit)


def test_a_coarse_grid_warns():
    with pytest.warns(ehi.AccuracyWarning, match="more points"):
        ehi.best_fit(ehi.Likelihood(detector().with_energy_scale(WIDTH, points=3), WIMP))


@pytest.mark.parametrize("shared", [None, "both"])
@pytest.mark.slow
def test_two_detectors_have_one_scale_or_two(shared):
    grid = {"uncertainty": 0.05, "reach": 0.4, "points": 3} | ({"shared": shared} if shared else {})
    pair = {"a": [8.2, 9.5, 17.5], "b": [7.5]}

    def lik(scales, **more):
        parts = zip(pair.items(), scales, strict=True)
        return ehi.Likelihood([detector(s, name=x, events=y, **more) for (x, y), s in parts], WIMP)

    steps = [0.98, 1.0, 1.02]
    points = [(a, b) for a in steps for b in steps if a == b or not shared]
    penalty = [np.sum(((np.array(x[: 1 if shared else 2]) - 1) / 0.05) ** 2) for x in points]
    expected = np.array([ehi.best_fit(lik(x)).neg2_log_l for x in points]) + penalty
    fit = ehi.best_fit(lik((1, 1), energy_scale=grid))
    np.testing.assert_allclose(
        fit.neg2_log_l + fit.energy_scale.delta_l.ravel(), expected, atol=1e-4
    )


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
    assert "1 +- 0.02, is profiled on 25 points" in capsys.readouterr().out
    assert main(["interval", "cdms-ii-si", "--mass", "9", "--energy-scale"])
    assert "no detector states" in capsys.readouterr().err


@pytest.mark.parametrize(
    "call",
    [
        lambda lik: ehi.best_fit(lik, toys=100),
        lambda lik: ehi.confidence_band(lik, [500.0], calibrate=100),
        lambda lik: ehi.cross_section_interval(lik, HALO, calibrate=100),
        lambda lik: ehi.compatibility(lik),
        lambda lik: ehi.fit_parameters(lik, {"mass": (5, 20)}),
        lambda lik: ehi.crosses(lik.detectors[0], WIMP),
        lambda lik: ehi.upper_limit(lik.detectors[0], WIMP, [500.0]),
        lambda lik: ehi.expected_limit(lik.detectors[0], WIMP, [500.0], method="likelihood-ratio"),
        lambda lik: ehi.parameter_map(lik, {"mass": [9]}, against=lik.detectors),
        lambda lik: ehi.predict_events(lik, lik.detectors[0]),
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
