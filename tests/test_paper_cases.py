import functools
import json
import tomllib
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from support import SPEEDS, approx, cdms, compilations, likelihood, wimp

import ehijax as ehi
from ehijax.likelihood.model import table_of
from ehijax.solvers import exchange
from ehijax.solvers.problem import make_pin, minimum

CASES = tomllib.loads((Path(__file__).parent / "fixtures/paper-cases.toml").read_text())["case"]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: str([*case["wimp"].values()]))


def heights(case, size):
    return np.geomspace(case["pinned_eta"][0] / 40, case["pinned_eta"][-1] * 50, size)


@each_case
def test_response(case):
    lik = likelihood(**case["wimp"])
    found, expected = np.vstack([lik.xi(case["v"]), lik.h(case["v"])]), [case["xi"], *case["h"]]
    found = np.where(found > 1e-3 * found.max(axis=1, keepdims=True), found, 0)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@each_case
@pytest.mark.parametrize("method", ["exchange", "multistart"])
def test_best_fit(case, method):
    fit = ehi.best_fit(likelihood(**case["wimp"]), method=method)
    assert fit.neg2_log_l == approx(case["neg2_log_l"], abs=0.002)
    np.testing.assert_allclose(fit.v, case["steps"], atol=1)
    np.testing.assert_allclose(fit.signal_events, case["signal_events"], atol=0.01)
    assert fit.likelihood(fit.v, np.log(fit.eta)) == approx(fit.neg2_log_l, abs=1e-9)


@each_case
def test_q_is_never_negative_and_zero_at_the_steps(case):
    fit = ehi.best_fit(likelihood(**case["wimp"]))
    v = np.append(SPEEDS, fit.v)
    q, xi = np.asarray(fit.q(v)), np.asarray(fit.likelihood.xi(v))
    assert fit.gap <= 1e-4
    assert np.all(q >= -1e-4 * xi)
    assert np.all(np.abs(q[-2:]) < 1e-4 * xi[-2:])


@each_case
def test_scan_matches_and_is_certified_on_a_full_grid(case):
    v = np.append(case["pinned_v"], SPEEDS[4:])
    eta = np.append(case["pinned_eta"], heights(case, 97))
    scan = ehi.profile_scan(likelihood(**case["wimp"]), v, eta)
    assert scan.gap.shape == (100, 100)
    assert scan.gap.max() <= 1e-4
    assert np.asarray(scan.delta_l)[:4, :3] == approx(
        np.array(case["delta_l"]), abs=0.002, rel=1e-3
    )


@each_case
def test_band(case):
    band = ehi.confidence_band(likelihood(**case["wimp"]), np.append(case["v"], SPEEDS[9:]))
    assert band.certified
    np.testing.assert_allclose(band.lower[:, :9], case["lower"], rtol=5e-3)
    np.testing.assert_allclose(band.upper[:, :9], case["upper"], rtol=5e-3)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, None))
@functools.partial(jax.vmap, in_axes=(None, None, 0))
def minima_on_nodes(problem, column, eta):
    """What a gap refers to."""
    pin = make_pin(problem, column, eta)
    start = exchange.move_to(problem, pin, exchange.initial(problem, 5))
    return minimum(problem, pin, exchange.solve(problem, pin, start, 1e-7)[0])


@each_case
def test_multistart_scan_is_right_and_its_gap_bounds_its_error(case):
    lik, v, eta = likelihood(**case["wimp"]), SPEEDS[24::5], heights(case, 16)
    exact = np.asarray(ehi.profile_scan(lik, v, eta).delta_l)
    scan = ehi.profile_scan(lik, v, eta, method="multistart")
    error = np.asarray(scan.delta_l) - exact
    assert np.mean(np.abs(error[exact < 10]) < 0.01) >= 0.99
    table = table_of(lik)
    on_nodes = minima_on_nodes(table.problem, table.response.columns(v), eta)
    assert np.all(scan.delta_l + scan.fit.neg2_log_l - on_nodes <= scan.gap + 1e-5)


def test_the_papers_own_steps():
    np.testing.assert_allclose(ehi.best_fit(likelihood()).v, [507, 580], atol=1)
    np.testing.assert_allclose(ehi.best_fit(likelihood(3.5, -50, -0.8)).v, [437, 678], atol=1)


def test_the_lightest_wimp_has_a_second_step_on_the_boundary():
    light = wimp(1.3, -200, -0.8)
    fit = ehi.best_fit(ehi.Likelihood(cdms(), light))
    assert fit.boundary == ("v_min", "")
    assert "on the boundary" in repr(fit)

    v = np.linspace(780, 810, 102)
    xi, h = np.asarray(fit.likelihood.xi(v)), np.asarray(fit.likelihood.h(v))
    events = np.linspace(2, 4, 400)[:, None, None]
    density = events * h / xi + cdms().background.at_events[:, None]
    one_step = 2 * (0.7 + events[:, 0] - np.log(density).sum(axis=1))
    assert one_step.min() - fit.neg2_log_l == approx(0.57, abs=0.01)

    limited = ehi.best_fit(ehi.Likelihood(cdms(), light, v_min=200))
    assert (limited.v[0], limited.boundary[0]) == (200, "v_min")
    assert limited.neg2_log_l > fit.neg2_log_l


def test_a_users_optimizer_is_used_and_a_poor_one_is_exposed(tmp_path):
    best = ehi.best_fit(likelihood()).neg2_log_l
    good = ehi.best_fit(likelihood(), method="multistart", optimizer=optax.lbfgs(), iterations=30)
    assert good.neg2_log_l == approx(best, abs=0.002)
    poor = ehi.best_fit(likelihood(), method="multistart", optimizer=optax.sgd(1e-6), starts=1)
    assert 0.05 < poor.neg2_log_l - best <= poor.gap
    assert not poor.certified
    assert "Not certified" in repr(poor)
    ehi.save_result(poor, tmp_path / "fit.csv")
    ehi.save_result(ehi.load_result(tmp_path / "fit.csv"), tmp_path / "fit.json")
    search = json.loads((tmp_path / "fit.json").read_text())["search"]
    assert search == {"optimizer": "user", "starts": 1, "iterations": 300}


def test_confidence_levels_become_chi_squared_quantiles():
    band = ehi.confidence_band(likelihood(), SPEEDS, cl=(0.6827, 0.9))
    np.testing.assert_allclose(band.delta_l, [1.0, 2.7055], atol=1e-4)
    np.testing.assert_allclose(band.upper, ehi.confidence_band(likelihood(), SPEEDS).upper, 5e-3)


def test_new_numbers_compile_nothing():
    def work(detector, particle):
        lik = ehi.Likelihood(detector, particle)
        lik([500, 600], [-57, -58])
        ehi.profile_scan(lik, SPEEDS, np.geomspace(1e-28, 1e-23, 100))
        return ehi.confidence_band(lik, SPEEDS)

    work(cdms().with_events([8.2, 9.5, 12.3]), wimp())
    with compilations() as names:
        work(cdms().with_events([8, 10, 30]), wimp(20, -10, 0.5))
    assert names == []
    with compilations() as names:
        likelihood().xi(np.arange(7.0))
    assert names
