"""Options together: null experiments, families, energy scales, toys and derivatives."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from support import HALO, approx, cdms, counter, events_per_cm2, small_detector, wimp

import ehijax as ehi

pytestmark = pytest.mark.slow

WIMP, XENOPHOBIC, RATIO = ehi.Wimp(15.0), wimp(fn_fp=-0.7), "likelihood-ratio"
BACKGROUND = {"spectrum": [[5, 0.03], [25, 0.03]]}
DATA = small_detector(events=[7.0, 9.0, 15.0], background=BACKGROUND)
NULL = small_detector("null", count=2, exposure_kg_day=300.0, background=BACKGROUND)
FAMILY = ehi.HaloFamily(HALO, deviation=0.5)


def test_a_checkpoint_serves_only_the_same_null_experiments_and_level(tmp_path):
    lik, axes = ehi.Likelihood(DATA, WIMP, family=FAMILY), {"mass": [2.0, 15.0]}

    def verdict(against, cl=0.9, **options):
        return ehi.parameter_map(lik, axes, against=against, cl=cl, **options).delta_l[1]

    weak = dataclasses.replace(NULL, exposure=10.0)
    assert verdict(weak, checkpoint=tmp_path) < 1e-3
    names = {path.name for path in tmp_path.iterdir()}
    for cl in (0.9, 0.6):
        assert verdict(NULL, cl, checkpoint=tmp_path) == verdict(NULL, cl) > 0.05
        assert names < (names := {path.name for path in tmp_path.iterdir()})


def test_the_needed_speed_is_where_the_band_under_the_same_limits_closes():
    lik, lux = ehi.Likelihood(cdms(), XENOPHOBIC), ehi.load_detector("lux-2013-zero")
    found = ehi.parameter_map(lik, {"mass": [9, 30]}, against=lux, needed_speed=True)
    free, limited = (
        ehi.confidence_band(lik, [500.0, 600.0], 2.7, against=x).v_zero[0] for x in (None, lux)
    )
    assert found.needed_speed[0] == approx(limited, abs=0.1)
    assert limited > free + 1
    assert np.isnan(found.needed_speed[1])
    assert found.delta_l[1] > 2.7


def test_a_level_without_any_halo_has_no_closing_speed():
    strong = dataclasses.replace(NULL, exposure=1000.0)
    band = ehi.confidence_band(ehi.Likelihood(DATA, WIMP), [400.0, 700.0], [0.1, 9], against=strong)
    assert np.isnan(band.lower[0]).all()
    assert np.isnan(band.v_zero).tolist() == [True, False]


def test_a_joint_verdict_keeps_the_nodes_and_slots_that_were_asked_for(tmp_path):
    band = ehi.confidence_band(ehi.Likelihood(DATA, WIMP, nodes=700, slots=9), [450.0])
    ehi.save_result(band, tmp_path / "band.json")
    for own in (band, ehi.load_result(tmp_path / "band.json")):
        used = ehi.compare(own, NULL, method=RATIO).halo.likelihood
        assert (used.nodes, used.slots) == (700, 9)


def edge(detector=DATA, family=None, **options):
    def of(mass):
        lik = ehi.Likelihood(detector, ehi.Wimp(mass), family=family)
        return ehi.confidence_band(lik, [450.0], 2.7, **options).upper[0, 0] * 1e25

    return of


def in_family(deviation):
    lik = ehi.Likelihood(DATA, WIMP, family=ehi.HaloFamily(HALO, deviation))
    return ehi.best_fit(lik).neg2_log_l


SCALED = DATA.with_energy_scale(0.05, points=5)
#: A function, and where its derivative is taken.
FUNCTIONS = {
    "band against a limit": (edge(against=NULL), 15.0),
    "band against a likelihood": (edge(against=NULL, method=RATIO), 15.0),
    "band in a family": (edge(family=FAMILY), 15.0),
    "band with a scale": (edge(SCALED), 15.0),
    "fit by the deviation": (in_family, 0.5),
    "fit with a scale": (
        lambda x: ehi.best_fit(ehi.Likelihood(SCALED, ehi.Wimp(15.0, x))).neg2_log_l,
        25.0,
    ),
    "interval with a scale": (
        lambda x: (
            ehi.cross_section_interval(ehi.Likelihood(SCALED, ehi.Wimp(x)), HALO).upper * 1e41
        ),
        15.0,
    ),
    "limit for a family": (
        lambda x: ehi.cross_section_limit(NULL, ehi.Wimp(x), FAMILY) * 1e41,
        15.0,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_plain_gradient_is_that_of_differences(name):
    function, x = FUNCTIONS[name]
    value, slope = jax.value_and_grad(function)(x)
    assert value == approx(function(x), rel=1e-3)
    assert slope == approx((function(1.01 * x) - function(0.99 * x)) / (0.02 * x), rel=0.02)


def test_the_gradient_by_a_deviation_of_zero_is_the_one_sided_one():
    assert jax.grad(in_family)(0.0) == approx((in_family(2e-4) - in_family(1e-4)) / 1e-4, rel=0.01)


def test_a_height_without_a_known_derivative_has_nan_and_not_zero():
    def height(mass):
        return ehi.best_fit(ehi.Likelihood(SCALED, ehi.Wimp(mass))).eta_at(400.0)

    assert np.isnan(jax.grad(height)(15.0))
    with pytest.raises(ehi.InputError, match="use grad alone"):
        jax.jit(height)(15.0)


def test_toys_empty_a_band_whose_null_experiment_rejects_every_halo():
    lik = ehi.Likelihood(small_detector(count=30, background=BACKGROUND), WIMP)
    band = ehi.confidence_band(lik, [600.0], cl=0.9, against=NULL, method=RATIO, calibrate=200)
    assert np.isnan([band.lower[0, 0], band.upper[0, 0], band.v_zero[0]]).all()


def test_toys_decide_for_all_speeds_together_whether_any_halo_is_left():
    lik, outcomes = ehi.Likelihood(small_detector(count=9, background=BACKGROUND), WIMP), set()
    for exposure in (30.0, 60.0, 75.0, 90.0, 300.0):
        null = dataclasses.replace(NULL, exposure=exposure)
        options = {"cl": 0.9, "against": null, "method": RATIO, "limit_cl": 0.9, "calibrate": 60}
        band = ehi.confidence_band(lik, [350.0, 450.0, 550.0, 650.0], **options)
        (is_empty,) = set(np.isnan([band.lower, band.upper]).flat)
        found = ehi.predict_events(lik, DATA, **options)
        assert found.allowed[0] == np.isfinite(found.lower[0])
        outcomes.add(is_empty)
    assert outcomes == {True, False}


def test_toys_with_a_likelihood_as_the_null_have_the_level_of_chi_squared_for_two_counts():
    """A pin fixes what both counts expect, so with many events ΔL has two degrees of freedom."""
    signal, null = (small_detector(x, count=400, background=BACKGROUND) for x in "ab")
    other = small_detector("other", count=0)
    found = ehi.predict_events(
        ehi.Likelihood(signal, WIMP),
        other,
        cl=0.9,
        against=null,
        method=RATIO,
        limit_cl=0.9,
        calibrate=4000,
    )
    mean = np.array([found.lower[0], found.upper[0]]) + 0.6
    assert 4 * (mean - 400 + 400 * np.log(400 / mean)) == approx(
        np.full(2, stats.chi2.ppf(0.9, 2)), abs=0.3
    )


def test_a_known_cross_section_is_tested_against_a_limit_and_by_toys():
    """With one halo in the family and a count, all is Poisson."""
    data, null = counter(40, total=1.0), dataclasses.replace(counter(45, total=1.0), name="null")
    lik = ehi.Likelihood(data, wimp(), family=ehi.HaloFamily(HALO))
    mean = np.array([28.0, 34.0, 40.0, 47.0, 60.0])
    axes = {"cross_section": (mean - 1) / events_per_cm2(data)}
    rise = 2 * (mean - 40 + 40 * np.log(40 / mean))
    limited = ehi.parameter_map(lik, axes, against=null)
    assert limited.delta_l == approx([0, 0, 0, 0, np.inf], abs=1e-3)
    assert limited.free_neg2_log_l - limited.free_neg2_log_l[2] == approx(rise, abs=5e-3)
    with pytest.raises(ehi.InputError, match="null experiments exclude every point"):
        ehi.parameter_map(lik, {"cross_section": axes["cross_section"][-1:]}, against=null)
    joint = ehi.parameter_map(lik, axes, against=null, method=RATIO)
    assert joint.delta_l == approx(2 * (mean - 45 + 45 * np.log(45 / mean)), abs=5e-3)
    n = np.arange(200)[:, None]
    each = -2 * stats.poisson.logpmf(n, mean)
    exact = (
        stats.poisson.pmf(n, mean) * (each - each.min(axis=1, keepdims=True) >= rise - 1e-6)
    ).sum(0)
    assert ehi.parameter_map(lik, axes, calibrate=2000).p_value == approx(exact, abs=0.03)


@pytest.mark.parametrize("method", ["poisson", "maximum-gap", RATIO])
def test_an_expected_limit_for_a_family_is_that_of_its_toys(method):
    """Most toys of so small a background have no event."""
    quiet = small_detector(events=[9.0], background={"spectrum": [[5, 0.01], [25, 0.01]]})
    found = ehi.expected_limit(quiet, WIMP, halo=FAMILY, method=method, toys=220)
    observed, median = (
        ehi.cross_section_limit(x, WIMP, FAMILY, method=method)
        for x in (quiet, quiet.with_events([]))
    )
    assert found.certified
    assert np.append(found.observed, found.median) == approx(np.array([observed, median]), rel=3e-3)
    assert found.median > 1.1 * ehi.expected_limit(quiet, WIMP, halo=HALO, method=method).median


@pytest.mark.parametrize("where", [{"halo": HALO}, {"v": [560.0]}])
def test_an_expected_limit_profiles_the_energy_scale(where):
    counted = small_detector(count=100, background={"total": 100.0})
    fixed, free = (
        ehi.expected_limit(x, ehi.Wimp(6.0), method=RATIO, toys=500, **where)
        for x in (counted, counted.with_energy_scale(0.1, points=7))
    )
    assert free.certified
    assert "energy scale of small" in repr(free)
    assert free.observed > 1.02 * fixed.observed
    assert free.median == approx(free.observed, rel=0.15)
    assert free.upper[0] / free.lower[0] > 1.01 * fixed.upper[0] / fixed.lower[0]


def test_a_given_halo_is_fitted_to_modulation_amplitudes():
    edges, errors = np.array([6.0, 9.0, 12.0]), np.array([2e-4, 1e-4])
    counts = small_detector(window=[6, 12], count=0)

    def rate(v_earth):
        eta = ehi.StandardHalo(v_earth=v_earth).eta
        return ehi.expected_events(counts, WIMP, lambda v: eta(v, WIMP, 1e-41), edges=edges) / 300

    phase = (np.arange(8) + 0.5) * np.pi / 8
    each = [np.cos(x) * rate(HALO.v_earth + 14.6 * np.cos(x)) for x in phase]
    amplitude = 2 * np.mean(each, axis=0)
    bins = {"kind": "modulation", "edges": edges, "values": 3 * amplitude, "errors": errors}
    lik = ehi.Likelihood(
        small_detector(window=[6, 12], bins=bins), WIMP, basis=ehi.GalacticShells()
    )
    width = np.sum((amplitude / errors) ** 2) ** -0.5
    found = ehi.cross_section_interval(lik, HALO, cl=0.6827)
    assert [found.lower, found.best, found.upper] == approx(
        1e-41 * (3 + width * np.array([-1, 0, 1])), rel=2e-3
    )
    grid = ehi.cross_section_map(lik, HALO, [15], 1e-41 * (3 + width * np.array([0, 1, 2])))
    assert grid.delta_l[0] == approx([0, 1, 4], abs=0.03)
