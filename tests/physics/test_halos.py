"""The standard halo against direct integration and wimprates."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import ehijax as ehi
from tests.oracle import C

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # wimprates announces its default halo
    import numericalunits as nu
    import wimprates

WIMP, SIGMA = ehi.Wimp(9.0), 1e-41
GAUSS = np.polynomial.legendre.leggauss(40)


def scale(rho):
    """η̃c² [1/day] over the mean inverse speed [s/km]."""
    return rho * SIGMA / 9.0 * (1e5 * C) ** 2 / 1e5 * 86400


def mean_inverse_speed(v, v0, v_earth, v_escape):
    """Integrates over speed in the Galaxy's frame, and over the directions that exceed `v`."""
    points, weights = GAUSS
    cuts = np.sort(np.minimum([0, abs(v - v_earth), v_earth, v + v_earth, v_escape], v_escape))
    half = np.diff(cuts)[:, None] / 2
    w = cuts[:-1, None] + half * (points + 1)
    density = half * weights * w * np.exp(-((w / v0) ** 2))
    # u² = w² + v_E² + 2 w v_E cos θ, so d cos θ / u = du / (w v_E).
    reach = np.maximum(w + v_earth - np.maximum(abs(w - v_earth), v), 0)
    return np.sum(density * reach) / (2 * v_earth * np.sum(density * w))


@pytest.mark.parametrize("halo", [(220, 232, 544, 0.3), (300, 100, 400, 0.5), (150, 400, 300, 1)])
def test_eta_matches_direct_integration(halo):
    v = np.linspace(0, 900, 61)
    expected = scale(halo[3]) * np.array([mean_inverse_speed(x, *halo[:3]) for x in v])
    np.testing.assert_allclose(ehi.StandardHalo(*halo).eta(v, WIMP, SIGMA), expected, rtol=1e-9)


def test_modulation_is_the_first_harmonic_of_the_year():
    v = np.r_[0:760:40, 765:795:5].astype(float)
    phase = (np.arange(400) + 0.5) * np.pi / 400
    year = [[mean_inverse_speed(x, 220, 232 + 14.6 * c, 544) for c in np.cos(phase)] for x in v]
    expected = scale(0.3) * 2 * np.mean(year * np.cos(phase), axis=1)
    found = ehi.StandardHalo().eta_modulation(v, WIMP, SIGMA)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_small_orbit_gives_the_slope_in_the_earths_speed():
    v = np.array([100.0, 400.0, 700.0])
    ends = np.array([[mean_inverse_speed(x, 220, u, 544) for x in v] for u in (231.9, 232.1)])
    found = ehi.StandardHalo().eta_modulation(v, WIMP, SIGMA, v_orbit=0.1)
    np.testing.assert_allclose(found, scale(0.3) * (ends[1] - ends[0]) / 2, rtol=1e-5)


def wimprates_eta(v, day):
    """From its speed distribution on a day of 2000, with its own motion of the Earth.

    Version 0.5 multiplies by the truncation's norm where it should divide, so that its distribution
    adds up to 0.987. It is normalised here.
    """
    unit = nu.km / nu.s
    halo = wimprates.StandardHaloModel(v_0=220 * unit, v_esc=544 * unit)
    earth = wimprates.v_earth(day, 220 * unit) / unit

    def moment(power, low):
        u = np.linspace(low, 544 + earth, 2001)
        return integrate.simpson(halo.velocity_dist(u * unit, day) * u**power, x=u)

    return scale(0.3) * moment(-1, v) / moment(0, 1e-3), earth


def test_eta_matches_wimprates():
    for v in (10.0, 250.0, 500.0, 740.0):
        expected, earth = wimprates_eta(v, 60.0)
        found = ehi.StandardHalo(v_earth=earth).eta(v, WIMP, SIGMA)
        assert found / expected == pytest.approx(1, rel=1e-6)


def test_modulation_matches_the_orbit_of_wimprates():
    """The default amplitude and phase are rounded, and a real orbit has higher harmonics."""
    days = np.arange(24) * 365.25 / 24
    cosine = np.cos(2 * np.pi * (days - wimprates.j2000_from_ymd(2000, 6, 2)) / 365.25)
    for v in (50.0, 350.0, 500.0, 700.0):
        year, earth = np.transpose([wimprates_eta(v, day) for day in days])
        found = ehi.StandardHalo(v_earth=earth.mean()).eta_modulation(v, WIMP, SIGMA)
        assert found / (2 * np.mean(year * cosine)) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("method", ["eta", "eta_modulation"])
def test_gradients_match_finite_differences(method):
    @jax.jit
    def value(x):
        return getattr(ehi.StandardHalo(*x[:4]), method)(x[4], ehi.Wimp(x[5]), SIGMA * x[6])

    x = np.array([220.0, 232, 544, 0.3, 500, 9, 1])
    expected = [(value(x + h) - value(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)]
    assert np.all(expected)
    slope = jax.jit(jax.grad(value))
    np.testing.assert_allclose(slope(x), expected, rtol=1e-6)
    for v in (0.0, 312.0, 776.0, 900.0):
        assert np.isfinite(slope(jnp.asarray(x).at[4].set(v))).all()
