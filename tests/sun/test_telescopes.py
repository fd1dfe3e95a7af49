"""Neutrino telescopes as null experiments, and the limit for any halo."""

import dataclasses

import numpy as np
import pytest
from support import HALO, SPEEDS, WIMP, approx, likelihood, small_detector

import ehijax as ehi
from benchmarks.sun import PUBLISHED, ratios
from ehijax.cli import main

ANY = ehi.HaloFamily(rho=0.3)
KEYS = {"format": 1, "name": "telescope", "target": "Sun"}
XENON = {
    "target": "Xe",
    "exposure_kg_day": 284000.0,
    "window": [6, 50],
    "count": 2,
    "resolution": {"kind": "gaussian", "variance": [0, 0.2]},
    "efficiency": {"observed": 0.8},
}


def telescope(limit):
    return ehi.detector_from_dict(KEYS | {"annihilation_limit": limit})


def helm(mass, delta=0.0):
    return ehi.Wimp(mass, delta, ehi.SpinIndependent(1.0, "helm"))


def annihilations(wimp, eta, **more):
    return ehi.capture_rate(wimp, eta, **more) / 2


@pytest.mark.parametrize("name", PUBLISHED)
def test_each_entry_beside_icecubes_limits(name):
    spin, coherent = ratios(name).T
    assert np.all((spin > 0.93) & (spin < 1.0))  # nitrogen adds to the hydrogen that they are for
    assert np.all((coherent > 1.2) & (coherent < 1.5))  # B16 has fewer metals than IceCube's Sun


def test_the_limit_is_a_power_law_between_its_masses_and_absent_outside():
    found = telescope([[1000, 1e20], [10, 1e24]])
    masses = 9.9, 10.0, 100.0, 1000 * (1 + 1e-12), 1001.0
    assert list(map(found.limit_at, masses)) == approx([np.inf, 1e24, 1e22, 1e20, np.inf])
    assert telescope(1e20).limit_at(3.0) == np.inf
    assert ehi.cross_section_limit(found, helm(2000.0), HALO) == np.inf


def test_for_one_halo_the_lowest_limit_holds():
    sun, silicon, wimp = telescope(1e22), small_detector(count=1), helm(40.0)
    limit = ehi.cross_section_limit(sun, wimp, HALO)
    assert annihilations(wimp, HALO, cross_section=limit) == approx(1e22)
    other = ehi.cross_section_limit(silicon, wimp, HALO, 0.95)
    assert ehi.cross_section_limit([sun, silicon], wimp, HALO, 0.95) == approx(min(limit, other))


def test_a_limit_above_all_that_hits_the_sun_excludes_nothing():
    assert ehi.cross_section_limit(telescope(1e29), helm(40.0), HALO) == np.inf
    assert ehi.cross_section_limit(telescope(1e22), helm(40.0), ANY, v_max=1000) < 1e-38
    thin = ehi.HaloFamily(rho=1e-8)
    assert ehi.cross_section_limit(telescope(1e22), helm(40.0), thin, v_max=1000) == np.inf


def test_the_limit_for_any_halo_is_that_of_a_separate_program():
    def limit(mass, most, **more):
        return ehi.cross_section_limit(
            [small_detector(**XENON), telescope(most)], helm(mass), ANY, **more
        )

    assert limit(32.9, 2.53e22) == approx(1.1934e-43, rel=2e-3)
    assert limit(2280.0, 7.38e19, v_max=1000.0) == approx(8.4212e-45, rel=2e-3)
    with pytest.warns(ehi.InputWarning, match="rests on WIMPs at v_max = 1000"):
        assert limit(230.0, 5.49e20) == approx(5.3725e-45, rel=2e-3)


def test_curves_name_the_gap_and_save(tmp_path):
    both, axes = [small_detector(**XENON), telescope(1e20)], {"delta": [0.0, 377.0]}
    found = ehi.limit_curves(both, helm(1080.0), ANY, axes=axes)
    assert np.isinf(found.limits).all()
    assert np.isfinite(found.together).tolist() == [True, False]
    assert found.reference[1, 1] == approx(ehi.cross_section_limit(both[1], helm(1080, 377), HALO))
    for words in ("equilibrium", "sees speeds from 623 to", "For delta = 0 a weakest limit rests"):
        assert words in str(found)
    for name in ("a.json", "a.csv"):
        ehi.save_result(found, tmp_path / name)
        assert str(ehi.load_result(tmp_path / name)) == str(found)
    assert "together, any halo" in ehi.plot.draw(found).get_legend_handles_labels()[1]


def test_a_prediction_and_a_verdict_agree_on_the_fewest_annihilations():
    predicted = ehi.predict_events(likelihood(), telescope(1e23), 1.0)
    assert predicted.boundary.tolist() == ["unseen"]
    band = ehi.confidence_band(likelihood(), SPEEDS)
    verdict = ehi.compare(band, telescope(float(predicted.lower[0])))
    assert verdict.delta_l == approx(1.0, abs=2e-3)
    assert annihilations(WIMP, verdict.halo.eta_at) == approx(predicted.lower[0], rel=1e-3)
    assert verdict.binding == ("telescope",)


def test_the_sun_closes_a_band_below_the_threshold():
    """Faster steps are captured less, so the highest is where the data begin to hold it down."""
    sun, v = telescope(1e26), np.linspace(370.0, 420.0, 100)
    band = ehi.confidence_band(likelihood(), [100.0], against=sun)
    by_sun = [1.0 / annihilations(WIMP, lambda x, u=u: 1e-26 * (x < u)) for u in v]
    by_data = ehi.confidence_band(likelihood(), v).upper
    assert band.upper[:, 0] == approx(np.minimum(by_sun, by_data).max(axis=1), rel=2e-3)


@pytest.mark.slow
def test_a_gap_leaves_the_band_open_but_not_the_prediction_of_a_family():
    lz = [ehi.load_detector(x) for x in ("lz-2026", "lz-2026-low", "lz-2026-sideband")]
    sun, wimp = ehi.load_detector("icecube-2016-ww"), ehi.Wimp(1080.0, 300.0)
    band = ehi.confidence_band(ehi.Likelihood(lz, wimp), [100.0], against=sun)
    assert np.isinf(band.upper).all()
    assert "Neither the Sun nor any detector sees" in str(band)
    # The fewest annihilations are those of the smooth halo, at the lowest cross section that fits.
    lik = ehi.Likelihood(lz, wimp, family=ehi.HaloFamily(HALO, substructure=0.01))
    least = ehi.cross_section_interval(lik, lik.family, calibrate=0).lower
    expected = 0.99 * annihilations(wimp, HALO, cross_section=least)
    assert ehi.predict_events(lik, sun, 2.7055).lower[0] == approx(expected, rel=3e-3)


@pytest.mark.slow
def test_shells_mixtures_and_families_hold_a_halos_own_limit():
    sun, wimp, galaxy = telescope(1e21), helm(3000.0), ehi.GalacticHalo()
    stream = galaxy + ehi.GalacticHalo(20.0, 60.0, 0.01, (0.0, 240.0, 0.0))

    def limit(halo, **more):
        return ehi.cross_section_limit(sun, wimp, halo, **more)

    shells = ehi.GalacticShells(v_sun=galaxy.v_sun)
    assert limit(ehi.HaloFamily(galaxy), basis=shells) == approx(limit(galaxy), rel=1e-3)
    assert limit(ehi.HaloFamily([stream, galaxy])) == approx(limit(galaxy), rel=1e-3)
    assert limit(ehi.HaloFamily(HALO, substructure=0.2)) == approx(limit(HALO) / 0.8, rel=1e-3)


@pytest.mark.slow
def test_a_map_has_each_wimps_verdict():
    sun, masses = telescope([[8, 1e23], [20, 1e22]]), [7.0, 9.0, 15.0]
    found = ehi.parameter_map(likelihood(), {"mass": masses}, against=sun)
    each = [ehi.compare(ehi.confidence_band(likelihood(x), [500.0]), sun).delta_l for x in masses]
    assert found.delta_l == approx(each, abs=2e-3)
    assert each[0] < 1e-3 < each[1]
    assert "no limit outside 8 to 20 GeV" in str(found)


def test_a_result_says_which_nuclides_are_left_out():
    found = ehi.limit_curves(telescope(1e20), ehi.Wimp(100.0, 0.0, ehi.SpinDependent(0.0)), HALO)
    (note,) = (x for x in found.summary().notes if "left out" in x)
    assert "Mn-55" in note
    assert "Al-27" not in note


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: ehi.Likelihood(x, WIMP), "neutrino telescope"),
        (lambda x: ehi.upper_limit(x, WIMP, [300]), "neutrino telescope"),
        (lambda x: ehi.expected_limit(x, WIMP, halo=HALO), "neutrino telescope"),
        (lambda x: ehi.expected_events(x, WIMP, HALO, cross_section=1.0), "neutrino telescope"),
        (lambda x: ehi.simulate(x, WIMP, HALO, cross_section=1.0, seed=1), "neutrino telescope"),
        (lambda x: ehi.crosses(x, WIMP), "neutrino telescope"),
        (lambda x: dataclasses.replace(x, count=3), "neutrino telescope"),
        (lambda x: ehi.cross_section_limit(x, WIMP, HALO, 0.95), "of its own"),
        (lambda x: ehi.cross_section_limit(x, WIMP, ANY, strongest=True), "no strongest"),
        (lambda x: ehi.predict_events(likelihood(), x, per_bin=True), "no bins"),
        (lambda x: ehi.confidence_band(likelihood(), [500], against=x, calibrate=200), "toys"),
        (
            lambda x: ehi.cross_section_limit(
                [x, *likelihood().detectors], WIMP, ANY, method="two-sided"
            ),
            "only as caps",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(call, words):
    with pytest.raises(ehi.InputError, match=words):
        call(telescope(1e20))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "annihilation_limit is missing"),
        ({"annihilation_limit": 1e-41}, "no rate in the Sun"),
        ({"annihilation_limit": [[1e20, 100]]}, "follows the mass"),
        ({"annihilation_limit": [[100, 1e20], [100, 1e21]]}, "a mass twice"),
        ({"annihilation_limit": "1e20"}, "without quotes"),
        ({"annihilation_limit": 1e20, "exposure_kg_day": 1}, "remove exposure_kg_day"),
        ({"annihilation_limit": 1e20, "target": "Xe"}, 'target = "Sun"'),
        ({"anihilation_limit": 1e20}, "did you mean 'annihilation_limit'"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause(keys, words):
    with pytest.raises(ehi.InputError, match=words):
        ehi.detector_from_dict(KEYS | keys)


def test_the_command_shows_and_uses_a_telescope(capsys, tmp_path):
    main(["detectors", "icecube-2016-ww", "--out", str(tmp_path)])
    assert "1.14e+20 annihilations per second at 1000 GeV" in capsys.readouterr().out
    main(["limit", "icecube-2016-ww", "--mass", "1000", "--standard-halo"])
    limit = ehi.cross_section_limit(ehi.load_detector("icecube-2016-ww"), ehi.Wimp(1000.0), HALO)
    assert f"{limit:.4g}" in capsys.readouterr().out
