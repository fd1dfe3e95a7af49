"""Expected events and spectra, against a brute-force response and against wimprates."""

import tomllib
import warnings

import jax
import numpy as np
import pytest
from scipy import integrate

import ehijax as ehi
from ehijax.inference.spectra import expected_events, expected_spectrum
from ehijax.io.detectors.catalogue import catalogue_text
from tests import oracle
from tests.support import ARGON as IDEAL
from tests.support import compilations

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # wimprates announces its default halo
    import numericalunits as nu
    import wimprates

HALO = ehi.StandardHalo()
SILICON = tomllib.loads(catalogue_text("cdms-ii-si"))
ARGON = IDEAL | {"events": []}


def standard(wimp):
    return lambda v: HALO.eta(v, wimp, 1e-41)


def folded(spec, wimp, cross_section=oracle.spin_independent):
    """Events and densities at the events: the oracle's response under −dη/dv of `standard`."""
    v = np.linspace(0, 776, 7761)[1:]
    fastest = np.minimum(v + 232, 544)
    per_speed = np.exp(-((v - 232) ** 2) / 220**2) - np.exp(-(fastest**2) / 220**2)
    per_speed /= integrate.simpson(v * per_speed, x=v)
    drops = per_speed * 1e-41 * 0.3 / wimp["mass"] * oracle.C**2 * 1e5 * 86400
    responses = oracle.response(spec, wimp, v, cross_section=cross_section)
    return [integrate.simpson(drops * part, x=v) for part in responses]


@pytest.mark.parametrize(
    ("mass", "delta"),
    [(9, 0), (1000, 0), (4.6, 0), (4, 0), (1.3, -200), (50, 40), (50, 57.5)],
    ids=["light", "heavy", "threshold", "tail", "exothermic", "endothermic", "barely allowed"],
)
def test_spectrum_matches_brute_force(mass, delta):
    wimp, detector = ehi.Wimp(mass, delta), ehi.detector_from_dict(SILICON)
    x = np.array([7.0, 8.2, 12.3, 35.0])
    _, expected = folded(SILICON | {"events": x}, {"mass": mass, "delta": delta})
    found = expected_spectrum(detector, wimp, standard(wimp), x)
    assert expected.max() > 0
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-9 * expected.max())


@pytest.mark.parametrize(("mass", "delta"), [(30, 0), (4.2, 0), (3, -100), (100, 60)])
def test_a_speed_dependent_interaction_matches_brute_force(mass, delta):
    def anapole(energy, nuclide, wimp):  # argon has no spin
        mu = 1 / (1 / mass + 1 / nuclide.mass)
        recoil = 1e-6 * nuclide.mass * energy
        offset = ((recoil / mu + 1e-6 * delta) ** 2 - (1e-6 * delta) ** 2) / (2 * recoil)
        (charge,) = oracle.spin_independent(energy, nuclide, wimp | {"fn_fp": 0})
        return [-2 * charge * offset, 2 * charge]

    wimp = ehi.Wimp(mass, delta, ehi.Anapole())
    expected, _ = folded(ARGON, {"mass": mass, "delta": delta}, anapole)
    found = expected_events(ehi.detector_from_dict(ARGON), wimp, standard(wimp))
    assert expected > 0
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "ends", [[187.3, 260.9, 611.0, 1000.0], [141.0, 141.02, 144.0, 149.0], [150, 153, 156, 990.0]]
)
def test_steps_are_integrated_across_their_jumps(ends):
    ends, drops = np.array(ends), np.array([800, 400, 200, 1]) * 1e-29
    edges = [0, 5, 20, 70]  # nothing is counted outside the window
    found = expected_events(
        ehi.detector_from_dict(ARGON),
        ehi.Wimp(30),
        lambda v: (v[:, None] <= ends) @ drops,
        edges=edges,
    )
    bins = ([5, 20], [20, 60])
    xi = [oracle.response(ARGON | {"window": w}, {"mass": 30, "delta": 0}, ends)[0] for w in bins]
    np.testing.assert_allclose(found, [0, *(xi @ drops)], rtol=1e-4)


def test_a_step_that_is_slower_than_one_sample_adds_to_a_smooth_halo():
    """A fit puts one at 0.01 km/s for the line of exothermic scattering."""
    detector, wimp = ehi.detector_from_dict(ARGON), ehi.Wimp(3, -200)
    smooth = expected_events(detector, wimp, standard(wimp))
    height = smooth / oracle.response(ARGON, {"mass": 3, "delta": -200}, np.array([0.01]))[0][0]
    both = expected_events(detector, wimp, lambda v: standard(wimp)(v) + height * (v <= 0.01))
    np.testing.assert_allclose(both, 2 * smooth, rtol=1e-4)


@pytest.mark.parametrize("mass", [20, 500])
def test_the_standard_rate_matches_wimprates(mass):
    speed = nu.km / nu.s
    model = wimprates.StandardHaloModel(
        238 * speed, 544 * speed, 0.3 * nu.GeV / nu.c0**2 / nu.cm**3
    )
    halo = ehi.StandardHalo(238, wimprates.v_earth(None, model.v_0) / speed, 544, 0.3)
    x, wimp = np.array([6.0, 15.0, 40.0, 61.0]), ehi.Wimp(mass)
    rate = wimprates.rate_elastic(
        x[:3] * nu.keV, mass * nu.GeV / nu.c0**2, 1e-45 * nu.cm**2, halo_model=model, material="Ar"
    )
    detector = ehi.detector_from_dict(ARGON)
    found = expected_spectrum(detector, wimp, lambda v: halo.eta(v, wimp, 1e-45), x)
    expected = np.append(100 * rate * nu.keV * nu.kg * nu.day, 0)
    np.testing.assert_allclose(found, expected, rtol=0.02)
    # Most of the difference: its speed distribution does not add up to 1, and its nucleon weighs
    # one atomic mass unit.
    total, _ = integrate.quad(lambda v: model.velocity_dist(v * speed, None) * speed, 0, 800)
    nucleon = ((1 / mass + 1 / oracle.PROTON) / (1 / mass + 1 / 0.931494)) ** 2
    np.testing.assert_allclose(found, expected * nucleon / total, rtol=3e-3)


@pytest.mark.slow
def test_gradients_match_central_differences():
    detector = ehi.detector_from_dict(ARGON)

    @jax.jit
    @jax.value_and_grad
    def events(p):
        wimp, halo = ehi.Wimp(p[0], p[1]), ehi.StandardHalo(v0=p[2])
        # The cut at v_max is a jump, which moves through the recoil energies with the mass.
        return expected_events(detector, wimp, lambda v: halo.eta(v, wimp, 1e-41), v_max=p[3])

    for p in np.array([[9, 0, 220, 550.0], [60, 40, 240, 900], [3, -100, 220, 600]]):
        expected = [(events(p + h)[0] - events(p - h)[0]) / 2e-3 for h in 1e-3 * np.eye(4)]
        np.testing.assert_allclose(events(p)[1], expected, rtol=1e-3, atol=1e-7 * events(p)[0])


def test_a_new_function_or_mass_compiles_nothing():
    def interaction(recoil, v, nuclei, wimp):
        return recoil / v**2

    detector = ehi.detector_from_dict(ARGON | {"target": "Ar-40"})
    with compilations() as first:
        one = expected_events(detector, ehi.Wimp(900, 0, interaction), lambda v: 1e-30)
    with compilations() as later:
        two = expected_events(detector, ehi.Wimp(500, 0, interaction), lambda v: 2e-30 + 0 * v)
    assert first
    assert not later
    np.testing.assert_allclose(two, 2 * one)  # both reach the whole window


@pytest.mark.parametrize(
    ("eta", "options", "message"),
    [
        (lambda v: np.where(v > 500, np.nan, 1.0), {}, "finite and non-negative, not nan"),
        (lambda v: 500 - v, {}, "finite and non-negative, not -"),
        (lambda v: v[:3], {}, "one number for each speed"),
        (HALO, {}, "a halo needs a cross section"),
        (np.exp2, {"cross_section": 1e-40}, "remove cross_section"),
        (3.0, {}, "or a function of the speed"),
        (np.exp2, {"edges": [9, 7]}, "rising order"),
        (np.exp2, {"v_max": 0}, "v_max must be finite and positive"),
        (np.exp2, {"edges": np.arange(6000)}, "limit of 5,000"),
    ],
)
def test_refusals(eta, options, message):
    with pytest.raises(ehi.InputError, match=message):
        expected_events(ehi.detector_from_dict(ARGON), ehi.Wimp(9), eta, **options)
