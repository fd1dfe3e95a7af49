"""Capture in the Sun, against a separate program and against sums over layers."""

import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from support import HALO, approx

import ehijax as ehi
from ehijax.physics import sun
from ehijax.response.capture import Capture, captured_speeds

C, GALAXY = 299792.458, ehi.GalacticHalo()
#: From a separate NumPy program on the model's 2,000 layers, with Helm's form factor: the mass,
#: delta, f_n/f_p, captures per second for 1e-42 cm², and K at 20, 100, 200, 300 and 400 km/s.
REFERENCE = [
    (19.1, 0, 1, 3.5607e23, [7.6552e53, 7.6002e53, 7.4309e53, 7.1562e53, 6.7880e53]),
    (87.3, 0, -0.7, 1.9986e21, [3.2125e52, 2.9532e52, 2.1881e52, 1.5943e52, 1.2357e52]),
    (1400, 0, 1, 1.0503e21, [1.1988e54, 6.5810e53, 1.2938e53, 2.2217e51, 3.2289e49]),
    (532, 103, 1, 4.3224e21, [4.6253e53, 4.6752e53, 4.6731e53, 1.4953e53, 2.0927e52]),
    (1050, 302, -13.33, 7.1912e21, [1.4014e54, 1.4360e54, 1.5471e54, 2.2404e53, 2.2752e52]),
    (1120, 501, -13.33, 3.4118e19, [1.6153e51, 1.9359e51, 3.1878e51, 6.2916e51, 7.0289e51]),
    (431, -238, 1, 9.2478e21, [1.0500e54, 9.4566e53, 6.4077e53, 2.5417e53, 8.6016e52]),
]


def helm(mass, delta=0.0, fn_fp=1.0, **more):
    return ehi.Wimp(mass, delta, ehi.SpinIndependent(fn_fp, "helm"), **more)


@pytest.mark.parametrize(("mass", "delta", "fn_fp", "rate", "k"), REFERENCE)
def test_the_reference_values(mass, delta, fn_fp, rate, k):
    wimp, halo = helm(mass, delta, fn_fp), ehi.StandardHalo(227.0, 251.0, 526.0)
    assert ehi.capture_rate(wimp, halo, cross_section=1e-42) == approx(rate, rel=5e-3)
    steps = [ehi.capture_rate(wimp, lambda v, u=u: 1.0 * (v < u)) for u in (20, 100, 200, 300, 400)]
    assert 86400 * np.array(steps) == approx(k, rel=5e-3)


@pytest.mark.parametrize(
    ("delta", "by_helm", "by_shells"),
    [
        (0, 3.31e24, 3.28e24),
        (377, 9.09e22, 8.31e22),
        (500, 1.63e21, 1.03e21),
        (566, 2.2e19, 1.7e19),
    ],
)
def test_iron_and_nickel_take_the_shell_model(delta, by_helm, by_shells):
    def rate(model):
        wimp = ehi.Wimp(1080.0, delta, ehi.SpinIndependent(-1 / 0.075, model))
        return ehi.capture_rate(wimp, HALO, cross_section=4.18e-41)

    assert [rate("helm"), rate("auto")] == approx([by_helm, by_shells], rel=0.01)


def test_your_own_interaction_sees_every_nuclide():
    def on_hydrogen(recoil, v, nuclei, wimp):
        return ehi.SpinIndependent(1.0, "helm")(recoil, v, nuclei, wimp) * (nuclei.a == 1)

    wimps = (ehi.Wimp(mass, 0.0, on_hydrogen) for mass in (10.0, 100.0, 1000.0))
    found = [ehi.capture_rate(x, HALO, cross_section=1e-40) for x in wimps]
    assert found == approx([9.25e23, 2.31e22, 2.51e20], rel=5e-3)


def by_layers(wimp, u, jupiter=0.0):
    """K from the cross section at each layer's own speed, between that layer's own energies."""
    model = tomllib.loads(Path(sun.__file__).with_suffix(".toml").read_text())
    radius, enclosed, escape = np.array([[0, 0, model["escape_at_centre"]], *model["layers"]]).T
    nuclei = jax.tree.map(lambda x: x[:, None, None], sun.solar_nuclei())
    light = dict(zip(model["light"], np.transpose(model["fractions"]), strict=True))
    shapes = np.array([light.get(name, model["iron"]) for name in nuclei.names])
    layers = shapes * np.diff(enclosed) / (shapes @ np.diff(enclosed))[:, None]
    middle = ((radius[1:] ** 3 + radius[:-1] ** 3) / 2) ** (1 / 3)
    w = np.hypot(u, np.interp(middle, radius, escape))[None, :, None] / C
    mu = wimp.mass * nuclei.mass / (wimp.mass + nuclei.mass)
    after = np.sqrt(np.maximum(w**2 - 2e-6 * wimp.delta / mu, 0.0))
    low, high = (1e6 * mu**2 * (w + sign * after) ** 2 / (2 * nuclei.mass) for sign in (-1, 1))
    low = np.clip(1e6 * wimp.mass * (u**2 + jupiter**2) / C**2 / 2 - wimp.delta, low, high)
    energy = low * (high / low) ** ((np.arange(200) + 0.5) / 200)[None, None]
    slope = jax.jit(lambda *x: wimp.interaction(*x, wimp))(energy, C * w, nuclei)
    sigma = (np.asarray(slope) * energy * np.log(high / low)).mean(axis=2)
    number = 1.98841e30 / 1.78266192e-27 * nuclei.fraction[..., 0] * layers / nuclei.mass[..., 0]
    return np.sum(number * w[..., 0] ** 2 * sigma)


def with_fourth_power(recoil, v, nuclei, wimp):
    return ehi.SpinIndependent(1.0, "helm")(recoil, v, nuclei, wimp) * (v / 1000) ** 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("interaction", "delta", "jupiter"),
    [
        (ehi.SpinDependent(-0.5), 0.0, 0.0),
        (ehi.Operators({5: 1.0, 8: 0.3}, {7: 2.0, 12: 1.0}), 0.0, 0.0),
        (ehi.Operators({3: 1.0, 1: 0.01}), 60.0, 0.0),
        (ehi.Anapole(), -40.0, 0.0),
        (ehi.FiniteMediator(0.05), 0.0, 0.0),
        (ehi.FiniteMediator(1e-7), 0.0, 18.5),
        (ehi.Millicharge(), 0.0, 18.5),
        (ehi.MagneticDipole(), 0.0, 18.5),
        (with_fourth_power, 20.0, 0.0),
    ],
    ids=lambda x: getattr(x, "__name__", repr(x)),
)
def test_every_interaction_against_a_sum_over_layers(interaction, delta, jupiter):
    wimp, speeds = ehi.Wimp(150.0, delta, interaction), [5.0, 150.0, 400.0]
    steps = [ehi.capture_rate(wimp, lambda v, u=u: 1.0 * (v < u)) for u in speeds]
    expected = [by_layers(wimp, u, jupiter) for u in speeds]
    assert 86400 * np.array(steps) / expected == approx(1.0, rel=0.01)


def test_a_halo_in_the_galaxy_has_the_suns_own_speed():
    stream = ehi.GalacticHalo(30.0, 90.0, 0.01, (0.0, 200.0, 0.0))
    same = [ehi.StandardHalo(238, np.linalg.norm(GALAXY.v_sun), 544, 0.3)]
    same.append(ehi.StandardHalo(30, np.linalg.norm([11.1, 50.2, 7.3]), 90, 0.01))
    expected = sum(ehi.capture_rate(helm(2000.0), x, cross_section=1e-44) for x in same)
    assert ehi.capture_rate(helm(2000.0), GALAXY + stream, cross_section=1e-44) == approx(expected)


def test_two_states_add():
    def rate(wimp):
        return ehi.capture_rate(wimp, HALO, cross_section=1e-44)

    expected = 0.9 * rate(helm(500.0, 300.0)) + 0.1 * rate(helm(500.0, -300.0))
    assert rate(helm(500.0, 300.0, excited=0.1)) == approx(expected)


def test_the_sun_captures_no_more_than_hit_it():
    assert ehi.capture_rate(helm(1080.0), HALO, cross_section=1e-30) == approx(7.4e26, rel=0.01)


def test_capture_ends_where_the_kinematics_say():
    for wimp in (helm(1080.0, 377.0), helm(1e6), helm(10.0, 120.0), helm(300.0, -200.0)):
        first, last = captured_speeds(wimp).min(), captured_speeds(wimp).max()
        shares = np.array([0.02, 0.5, 0.9]) * min(last - first, 3000)
        assert np.all(Capture(wimp)(first + shares) > 0)
        assert not Capture(wimp)(np.array([1.001 * last, *([0.99 * first] if first else [])])).any()
    assert ehi.capture_rate(helm(1000.0, 2000.0), HALO, cross_section=1e-40) == 0


@pytest.mark.slow
def test_the_gradient_is_that_of_finite_differences():
    def rate(x):
        halo = ehi.GalacticHalo(v0=x[3])
        return ehi.capture_rate(helm(*x[:3]), halo, cross_section=1e-44)

    x = np.array([700.0, 250.0, -3.0, 230.0])
    differences = [(rate(x + h) - rate(x - h)) / (2 * h.sum()) for h in np.diag(1e-4 * x)]
    assert jax.jit(jax.grad(rate))(x) / np.array(differences) == approx(1.0, rel=2e-3)


def test_contact_capture_of_very_heavy_wimps_falls_as_the_square_of_the_mass():
    halo, masses = ehi.StandardHalo(), np.array([1e7, 1e8])
    rates = [ehi.capture_rate(ehi.Wimp(x), halo, cross_section=1e-44) * x**2 for x in masses]
    assert rates[1] / rates[0] == pytest.approx(1, abs=0.01)


def test_a_halo_is_not_cut_for_the_sun():
    sun, wimp = ehi.load_detector("icecube-2016-ww"), ehi.Wimp(1000.0)
    with pytest.raises(ehi.InputError, match="overstate its capture"):
        ehi.capture_rate(wimp, ehi.StandardHalo(), cross_section=1e-44, v_max=200)
    with pytest.raises(ehi.InputError, match="overstate its capture"):
        ehi.cross_section_limit(sun, wimp, ehi.StandardHalo(), v_max=200)


def test_a_rate_that_is_negative_only_in_the_sun_is_refused():
    def falling(recoil, v, nuclei, wimp):
        return ehi.SpinIndependent()(recoil, v, nuclei, wimp) * (1 - recoil / 110)

    lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(100.0, interaction=falling))
    with pytest.raises(ehi.InputError, match="negative or undefined rate in the Sun"):
        ehi.predict_events(lik, ehi.load_detector("icecube-2016-ww"))
