"""Families of halos, against CVXPY and against values from a separate column generation."""

import cvxpy as cp
import numpy as np
import pytest
from support import HALO, WIMP, approx, cdms, likelihood, others, small_detector, wimp

import ehijax as ehi

DEVIATION, ANY = ehi.HaloFamily(HALO, 0.5), ehi.HaloFamily(rho=0.3)
FLUX = 299792.458**2 * 1e5 * 86400


def within(family, detectors=None, particle=WIMP):
    return ehi.Likelihood(detectors or cdms(), particle, family=family)


def cells(family, v):
    """Each cell's σ × density × share, in 1e-42 cm² GeV/cm³; then σ, and the constraints."""
    sigma, constraints, total = cp.Variable(len(family.halos), nonneg=True), [], 0
    for own, halo in zip(sigma, family.halos, strict=True):
        share = -np.diff(np.asarray(halo.eta(np.append(v - 0.5, v[-1] + 0.5), WIMP, 1.0))) * v
        share = (1 - family.substructure) * share / share.sum()
        change, free = cp.Variable(len(v)), cp.Variable(len(v), nonneg=True)
        constraints += [change <= family.deviation * own, change >= -min(family.deviation, 1) * own]
        constraints += [share @ change == 0, cp.sum(free) == family.substructure * own]
        total += halo.rho * (own * share + cp.multiply(share, change) + free)
    return total, cp.sum(sigma), constraints


def test_an_interval_and_a_limit_agree_with_cvxpy():
    v, speeds = np.arange(0.5, 1000), np.linspace(0, 820, 83)
    bump = ehi.TabulatedHalo(
        speeds, speeds**2 * np.exp(-((speeds / 330) ** 2)) * (820 - speeds), 0.45, frame="earth"
    )
    family = ehi.HaloFamily([HALO, bump], 0.3, 0.004)
    background = {"total": 1.0, "at_events": [0.05] * 4}
    lik = ehi.Likelihood(small_detector(events=[5.5, 7.0, 11.0, 17.0], background=background), WIMP)
    x, sigma, constraints = cells(family, v)
    step = 1e-42 * FLUX / WIMP.mass / v
    loss = 2 * (step * lik.xi(v)) @ x - 2 * cp.sum(cp.log((step * lik.h(v)) @ x + 0.05))

    def solved(goal, *more):
        return cp.Problem(goal, [*constraints, *more]).solve(
            solver=cp.CLARABEL, equilibrate_enable=False, max_step_fraction=0.8
        )

    level = loss <= solved(cp.Minimize(loss)) + 2.7055
    found = ehi.cross_section_interval(lik, family, calibrate=0)
    assert found.certified
    assert 1e42 * found.lower == approx(solved(cp.Minimize(sigma), level), rel=1e-3)
    assert 1e42 * found.upper == approx(solved(cp.Maximize(sigma), level), rel=1e-3)

    bins = {"kind": "poisson", "edges": [5, 8, 25], "values": [0, 0]}
    null = small_detector(bins=bins, background={"per_bin": [0.0, 0.0]})
    caps = (step * ehi.Likelihood(null, WIMP).h(v)) @ x <= -np.log(1 - 0.9**0.5)
    limit = ehi.cross_section_limit(null, WIMP, family)
    assert 1e42 * limit == approx(solved(cp.Maximize(sigma), caps), rel=1e-3)


@pytest.mark.parametrize(
    ("family", "lower", "upper", "worse"),
    [
        (ehi.HaloFamily(HALO), 3.920e-42, 3.243e-41, 1.76),
        (DEVIATION, 3.119e-42, 5.939e-41, 1.16),
        (ehi.HaloFamily(HALO, 0.5, 0.01), 2.987e-42, 5.859e-41, 1.01),
        (ehi.HaloFamily(HALO, 1.0), 3.428e-42, np.inf, 0.0),
        pytest.param(
            ehi.HaloFamily(HALO, 0, 0.01), 3.666e-42, 3.183e-41, 1.55, marks=pytest.mark.slow
        ),
        pytest.param(ANY, 5.331e-43, np.inf, 0.0, marks=pytest.mark.slow),
    ],
)
def test_intervals_of_cdms(family, lower, upper, worse, tmp_path):
    found = ehi.cross_section_interval(likelihood(), family, calibrate=0)
    np.testing.assert_allclose([found.lower, found.upper], [lower, upper], rtol=5e-3)
    assert found.delta_l == approx(worse, abs=0.01)
    assert found.boundary == ("unseen" if upper == np.inf else "")
    ehi.save_result(found, tmp_path / "interval.json")
    assert repr(ehi.load_result(tmp_path / "interval.json")) == repr(found)
    is_one_halo = not (family.deviation or family.substructure)
    assert ("90% CL" in repr(found)) == found.covers == is_one_halo


@pytest.mark.slow
def test_intervals_of_lz():
    lz = [ehi.load_detector(name) for name in ("lz-2026", "lz-2026-low")]
    lik = ehi.Likelihood(lz, ehi.Wimp(1000.0, 300.0, ehi.SpinIndependent(nuclear_model="gcn")))
    found = ehi.cross_section_interval(
        lik, ehi.HaloFamily(HALO, 0.5, 0.01), calibrate=0, axes={"delta": [300, 350]}
    )
    np.testing.assert_allclose(found.lower, [2.909e-43, 1.514e-42], rtol=5e-3)
    np.testing.assert_allclose(found.upper, [4.038e-41, 4.722e-38], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "basis", "limits"),
    [
        (DEVIATION, None, [6.306e-47, 8.449e-47]),
        (ANY, None, [5.348e-47, np.inf]),
        (ANY, ehi.GalacticShells(), [6.532e-47, 8.854e-47]),
    ],
)
def test_the_strongest_and_the_weakest_limit(family, basis, limits):
    given = ehi.load_detector("xenon1t-2018"), ehi.Wimp(50.0), family
    found = [
        ehi.cross_section_limit(*given, method="cls", basis=basis, strongest=x)
        for x in (True, False)
    ]
    np.testing.assert_allclose(found, limits, rtol=5e-3)


def test_a_band_closes_below_threshold():
    band = ehi.confidence_band(within(DEVIATION), [200, 500], 2.706)
    wanted = [[1.617e-25, 1.589e-26], [4.631e-24, 1.893e-25]]
    np.testing.assert_allclose([band.lower[0], band.upper[0]], wanted, rtol=5e-3)
    assert band.fit.neg2_log_l == approx(ehi.best_fit(likelihood()).neg2_log_l + 1.16, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "share"), [(1e-41, 0.00556), (1e-42, 0.160), (1e-43, np.nan)])
def test_the_least_fast_share(sigma, share, tmp_path):
    band = ehi.confidence_band(within(ANY), [500], 2.706, quantity="faster", cross_section=sigma)
    np.testing.assert_allclose([band.lower[0, 0], band.least_share[0, 0]], [5.564e-44, share], 5e-3)
    assert ("they need 5.33 times the density" in repr(band)) == np.isnan(share)
    ehi.save_result(band, tmp_path / "band.json")
    assert repr(ehi.load_result(tmp_path / "band.json")) == repr(band)


@pytest.mark.slow
def test_a_family_of_one_gives_the_numbers_of_its_halo():
    lik, sigmas = within(ehi.HaloFamily(HALO)), np.array([3e-42, 1e-41, 1e-40])
    found = ehi.parameter_map(lik, {"cross_section": sigmas, "mass": [8.0, 12.0]})
    wanted = ehi.cross_section_map(likelihood(), HALO, [8.0, 12.0], sigmas).neg2_log_l.T
    assert found.neg2_log_l == approx(wanted, abs=1e-3, rel=1e-4)
    fixed = ehi.parameter_map(lik, {"delta": [0.0, 5.0], "mass": [12.0]}, cross_section=1e-41)
    assert fixed.neg2_log_l[0, 0] == approx(wanted[1, 1], abs=1e-3)
    other, interval = others()[0], ehi.cross_section_interval(likelihood(), HALO)
    events = ehi.expected_events(other, WIMP, lambda v: HALO.eta(v, WIMP, interval.upper))
    assert ehi.predict_events(lik, other, 2.7055).upper[0] == approx(events, rel=1e-3)


@pytest.mark.slow
def test_a_verdict_for_any_halo_of_a_density_is_that_for_any_halo():
    band = ehi.confidence_band(within(ANY, particle=wimp(9.0, 0.0, -0.7)), [500.0])
    found = ehi.compare(band, others())
    assert found.delta_l == approx(1.74, abs=0.01)
    assert "every halo of the family at Delta L 1" in found.verdict


@pytest.mark.slow
def test_an_interval_has_toys_by_default_and_those_of_the_brightest_member_widen_it():
    family = ehi.HaloFamily(HALO, 1.0)
    plain, found = (
        ehi.cross_section_interval(likelihood(), family, calibrate=x) for x in (0, None)
    )
    assert (found.certified, found.toys) == (True, 200)
    assert "90% CL" in repr(found)
    assert found.lower < plain.lower


def test_a_map_has_the_speed_at_which_a_band_closes():
    found = ehi.parameter_map(likelihood(), {"mass": [0.5, 9.0]}, needed_speed=True)
    closing = ehi.confidence_band(likelihood(), [500.0, 600.0], 2.7).v_zero[0]
    assert found.needed_speed == approx([0.0, float(closing)], abs=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ehi.HaloFamily(deviation=0.5), "needs a reference"),
        (lambda: ehi.HaloFamily(HALO, substructure=5), "from 0 to 1"),
        (lambda: ehi.HaloFamily(HALO, rho=0.4), "its own rho"),
        (lambda: ehi.Likelihood(cdms(), WIMP, family=DEVIATION, v_max=700), "would cut"),
        (lambda: ehi.Likelihood(cdms(), WIMP, family=DEVIATION, v_min=100), "remove v_min"),
        (lambda: ehi.cross_section_limit(cdms(), WIMP, DEVIATION, strongest=True), "no convex"),
        (lambda: ehi.confidence_band(likelihood(), [500], quantity="faster"), "needs a density"),
        (lambda: ehi.parameter_map(likelihood(), {"mass": [9]}, cross_section=1e-41), "a family"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ehi.InputError, match=message):
        call()
