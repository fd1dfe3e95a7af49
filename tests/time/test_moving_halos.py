"""The orbit, halos that move, and two states, against values from outside ehijax."""

import dataclasses

import jax
import numericalunits as nu
import numpy as np
import pytest
import wimprates
from scipy import integrate, optimize
from support import approx, small_detector

import ehijax as ehi
from ehijax.physics import seasons

GALAXY = ehi.GalacticHalo()
CLOUD = ehi.GalacticHalo(100.0, 200.0, 0.002, (66.5, -401.0, 366.0))
STREAM = ehi.GalacticHalo(16.8, 150.0, 0.01, (-290.0, -297.0, -58.7))
HIGGSINO, SIGMA = ehi.SpinIndependent(-1 / 0.075, nuclear_model="helm"), 4.18e-41
XENON = {
    "format": 1,
    "name": "xenon",
    "target": "Xe",
    "exposure_kg_day": 1e6,
    "window": [100, 320],
    "events": [219.0, 259.0],
    "dates": ["2031-05-17T08:00:00Z", "2031-07-03T20:30:00Z"],
    "live": [["2031-02-10", "2031-10-01"], ["2032-01-05", "2032-03-20"]],
    "resolution": {"kind": "gaussian", "variance": [0, 0, 0.005]},
    "efficiency": {"observed": 0.8},
    "background": {"total": 0.1, "at_events": [0.0004, 0.0002]},
    "keeps_helm": True,
}


def test_the_orbit_is_that_of_wimprates():
    days = np.linspace(0, 12_000, 50)
    theirs = [wimprates.earth_velocity(x, 238 * nu.km / nu.s) * nu.s / nu.km for x in days]
    ours = seasons.earth_velocity(days) + np.array([seasons.V_SUN])
    # Theirs is a circle that is phased at the equinox, and so is off by up to 3 e times the speed.
    np.testing.assert_allclose(ours, theirs, atol=3 * 0.0167 * 29.8)


def test_the_orbit_is_that_of_astropy():
    """The values are from the built-in ephemeris of astropy 8.0.3."""
    theirs = [
        [7.07, -14.114, 25.853],
        [29.593, 3.926, -1.067],
        [1.206, 14.737, -25.329],
        [-4.201, 14.127, -25.32],
    ]
    ours = seasons.earth_velocity(np.array([0.0, 4100.0, 8567.0, 11500.0]))
    np.testing.assert_allclose(ours, theirs, atol=0.03)


def test_the_speeds_of_2023():
    days = np.arange(8400.5, 8765.5, 0.05)
    speeds = GALAXY.speed(days)
    assert [speeds.min(), speeds.mean(), speeds.max()] == approx([237.19, 252.11, 266.20], abs=0.01)
    assert days[speeds.argmax()] == approx(seasons.JUNE, abs=0.05)
    assert GALAXY.speed(ehi.load_detector("lz-2026").dates.days) == approx(265.81, abs=0.005)


@pytest.mark.parametrize("halo", [GALAXY, CLOUD, ehi.GalacticHalo(0.5, 3.0, 0.01, (0, -300, 90))])
def test_eta_on_a_date_is_the_integral_of_its_speeds(halo):
    wimp, s = ehi.Wimp(50.0), halo.speed(np.array([8566.5]))[0]
    low, high = max(s - halo.v_escape, 0), s + halo.v_escape

    def f(v):
        ends = abs(v - s), min(v + s, halo.v_escape)
        return v * -np.diff(np.exp(-np.square(ends) / halo.v0**2))[0]

    total = integrate.quad(f, low, high)[0]
    scale = ehi.StandardHalo(1e-3, 1.0, 1e-2).eta(0.0, wimp, 1e-40)  # all WIMPs at 1 km/s
    for v in np.linspace(low, high, 6)[:-1]:
        expected = integrate.quad(lambda u: f(u) / u, v, high)[0] / total
        assert halo.eta(v, wimp, 1e-40, "2023-06-16") / halo.rho == approx(
            scale * expected / 0.3, rel=1e-5
        )


@pytest.mark.parametrize(
    ("wimp", "halo", "sigma", "events", "dated", "undated"),
    [  # from a separate NumPy program
        (ehi.Wimp(1070.0), GALAXY, 4.1e-45, 2.00083, 29.0556, 29.1289),
        (ehi.Wimp(921.0, 302.0), GALAXY, 1.9e-42, 2.02794, 25.1360, 25.9204),
        (ehi.Wimp(1140.0, 358.0), GALAXY, 1.3e-40, 2.02593, 19.5902, 21.7400),
        (ehi.Wimp(1230.0, 438.0), GALAXY + CLOUD, 1.3e-40, 2.00166, 20.7934, 22.6541),
        (ehi.Wimp(1120.0, 216.0), GALAXY + STREAM, 6.4e-44, 1.99000, 27.8003, 28.0287),
        (ehi.Wimp(990.0, 241.0, excited=3.38e-4), GALAXY, 2e-43, 2.04492, 27.2267, 27.6565),
    ],
)
def test_independent_counts_and_likelihoods(wimp, halo, sigma, events, dated, undated):
    xenon = ehi.detector_from_dict(XENON)
    assert ehi.expected_events(xenon, wimp, halo, cross_section=sigma) == approx(events, rel=1e-3)
    for data, expected in ((xenon, dated), (dataclasses.replace(xenon, dates=None), undated)):
        found = ehi.Likelihood(data, wimp).for_halo(halo, cross_section=sigma)
        assert found == approx(expected, abs=2e-3)


def table_one(halo, model):
    """δ for one event of a Higgsino in all of LZ's window, and then the events in the sideband."""
    names = "lz-2026-low", "lz-2026", "lz-2026-sideband"
    *window, sideband = (dataclasses.replace(ehi.load_detector(x), live=None) for x in names)
    interaction = dataclasses.replace(HIGGSINO, nuclear_model=model)

    def events(detector, delta):
        wimp = ehi.Wimp(1100.0, delta, interaction)
        return float(ehi.expected_events(detector, wimp, halo, cross_section=SIGMA))

    delta = optimize.brentq(lambda x: sum(events(d, x) for d in window) - 1, 350, 520, xtol=0.05)
    return delta, events(sideband, delta)


def with_cloud(share=0.006, speed=570.0, cosine=-0.71):
    """The paper gives no azimuth, so that follows from its top speed in June, of 982 km/s."""
    sun = np.array(seasons.V_SUN) / np.linalg.norm(seasons.V_SUN)
    axes = np.linalg.qr(np.c_[sun, np.eye(3)[:, :2]])[0][:, 1:]

    def cloud(angle):
        across = np.sqrt(1 - cosine**2) * axes @ [np.cos(angle), np.sin(angle)]
        return ehi.GalacticHalo(100.0, 200.0, 0.3 * share, speed * (cosine * sun + across))

    def excess(angle):
        return abs(200 + cloud(angle).speed(np.array([seasons.JUNE]))[0] - 982)

    best = min(np.radians(np.arange(360)), key=excess)
    return ehi.GalacticHalo(rho=0.3 * (1 - share)) + cloud(best)


@pytest.mark.parametrize(
    ("halo", "delta", "sideband"),
    [(GALAXY, 377, 4.9), (ehi.GalacticHalo(v_escape=610.0), 423, 8.8), (with_cloud(), 492, 10.1)],
)
def test_table_one_of_arxiv_2609_04175(halo, delta, sideband):
    found = table_one(halo, "helm")
    assert found[0] == approx(delta, abs=2)
    assert found[1] == approx(sideband, rel=0.1)


def test_one_day_of_live_time_is_a_standard_halo_at_that_speed():
    detector = small_detector(events=[], live=[["2023-06-15T12:00", "2023-06-16T12:00"]])
    wimp, fixed = ehi.Wimp(7.0), ehi.StandardHalo(238.0, GALAXY.speed(np.array([8566.5]))[0])
    ours, theirs = (
        ehi.expected_spectrum(detector, wimp, x, [5.5, 7.0, 9.0], cross_section=1e-40)
        for x in (GALAXY, fixed)
    )
    assert ours == approx(theirs, rel=3e-4)


def test_shells_and_a_halo_have_one_amplitude():
    shells, wimp = ehi.GalacticShells(v_sun=GALAXY.v_sun), ehi.Wimp(10.0)
    v, u = np.array([100.0, 400.0, 600.0, 740.0]), np.linspace(0.25, 543.75, 1088)
    weight = u**2 * np.exp(-((u / 238) ** 2))
    ratio = (shells.halo(v, u, "modulation") @ weight) / (shells.halo(v, u) @ weight)
    assert GALAXY.eta_modulation(v, wimp, 1.0) / GALAXY.eta(v, wimp, 1.0) == approx(ratio, rel=0.03)


def test_two_states_are_the_sum_of_both_splittings():
    def events(delta, excited=None):
        wimp = ehi.Wimp(40.0, delta, excited=excited)
        return ehi.expected_events(
            small_detector(events=[]), wimp, ehi.StandardHalo(), cross_section=1e-40
        )

    assert events(30.0, 0.25) == approx(0.75 * events(30.0) + 0.25 * events(-30.0), rel=1e-6)


@pytest.mark.slow
def test_gradients_in_a_halo_and_the_excited_share():
    xenon = ehi.detector_from_dict(XENON)

    @jax.jit
    def value(x):
        halo = ehi.GalacticHalo(x[0], x[1]) + ehi.GalacticHalo(
            100.0, 200.0, x[2], (66.5, x[3], 366)
        )
        wimp = ehi.Wimp(1100.0, 350.0, excited=x[4])
        return ehi.Likelihood(xenon, wimp).for_halo(halo, cross_section=1e-41)

    x = np.array([238.0, 544.0, 1e-4, -401.0, 1e-5])
    slopes = [(value(x + step) - value(x - step)) / 2 for step in np.diag(1e-4 * x)]
    assert 1e-4 * x * jax.grad(value)(x) == approx(np.array(slopes), rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ehi.GalacticHalo(velocity=(1, 2)), "three numbers"),
        (lambda: ehi.Wimp(9.0, 10.0, excited=1.5), "a share from 0 to 1"),
        (lambda: ehi.Wimp(9.0, -10.0, excited=0.5), "give it as positive"),
        (lambda: ehi.GalacticShells(v_earth=240.0, v_sun=seasons.V_SUN), "remove those"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ehi.InputError, match=message):
        make()
