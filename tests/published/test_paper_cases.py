import dataclasses
import json
import tomllib

import jax
import numpy as np
import optax
import pytest
from support import ROOT, SPEEDS, approx, cdms, compilations, likelihood, wimp

import ehijax as ehi
from ehijax.likelihood.model import table_of
from ehijax.solvers import exchange
from ehijax.solvers.pins import StepPin

CASES = tomllib.loads((ROOT / "tests/fixtures/paper-cases.toml").read_text())["case"]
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
def minima_on_nodes(nodes, columns, eta):
    """What a gap refers to."""
    speed, height = np.indices((len(columns.cost), len(eta))).reshape(2, -1)
    pin = nodes.pin(StepPin(columns.take(speed)), eta[height])
    found, _ = exchange.solve(nodes, pin, pin.met_by(nodes.fill(pin, nodes.start(5))), 1e-7)
    return found.objective(nodes.problem).reshape(-1, len(eta))


@each_case
def test_multistart_scan_is_right_and_its_gap_bounds_its_error(case):
    lik, v, eta = likelihood(**case["wimp"]), SPEEDS[24::5], heights(case, 16)
    exact = np.asarray(ehi.profile_scan(lik, v, eta).delta_l)
    scan = ehi.profile_scan(lik, v, eta, method="multistart")
    error = np.asarray(scan.delta_l) - exact
    assert np.mean(np.abs(error[exact < 10]) < 0.01) >= 0.99
    table = table_of(lik)
    on_nodes = minima_on_nodes(table.columns, table.candidates.columns(v), eta)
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


def test_other_numbers_sizes_and_names_compile_nothing():
    def work(detector, particle, speeds, heights, levels):
        lik = ehi.Likelihood(detector, particle)
        lik([500, 600], [-57, -58])
        ehi.profile_scan(lik, speeds, np.geomspace(1e-28, 1e-23, heights))
        return ehi.confidence_band(lik, speeds, levels)

    work(cdms().with_events([8.2, 9.5, 12.3]), wimp(), SPEEDS, 100, (1.0, 2.7))
    with compilations() as names:
        for count in range(1, 9):
            detector = cdms().with_events(np.geomspace(8, 30, count))
            detector = dataclasses.replace(detector, name=f"run {count}")
            work(detector, wimp(20, -10, 0.5), SPEEDS[::count], 7 * count, np.arange(1, 1 + count))
    assert names == []
    with compilations() as names:
        jax.jit(lambda x: x + 1)(1.0)
    assert names


@pytest.mark.parametrize(
    "optimizer", [optax.lookahead(optax.adam(0.1), 5, 0.5), optax.contrib.sophia(0.1)]
)
def test_an_optimizer_that_needs_more_than_a_gradient_is_refused(optimizer):
    with pytest.raises(ehi.InputError, match=r"use one such as optax\.adam"):
        ehi.best_fit(likelihood(), method="multistart", optimizer=optimizer)


def test_a_lower_edge_reaches_zero_at_the_speed_that_the_band_gives():
    band = ehi.confidence_band(likelihood(), np.linspace(300, 900, 4))
    assert band.v_zero[1] < band.v_zero[0]
    for level, v in enumerate(band.v_zero):
        near = ehi.confidence_band(likelihood(), [v - 0.05, v + 0.05])
        assert (near.lower[level] > 0).tolist() == [True, False]
    assert ehi.confidence_band(likelihood(), [300, 400]).v_zero.tolist() == [np.inf] * 2
    assert ehi.confidence_band(likelihood(), [900, 800]).v_zero.tolist() == [800] * 2


def test_a_coarse_table_reports_its_error_and_is_not_certified():
    v, fine = SPEEDS[35:70], ehi.confidence_band(likelihood(), SPEEDS[35:70])
    with pytest.warns(ehi.AccuracyWarning, match="nodes="):
        coarse = ehi.confidence_band(ehi.Likelihood(cdms(), wimp(), nodes=16), v)
    assert coarse.gap.max() < 1e-4  # so it is the table that fails
    assert coarse.table_error.max() > 1e-3
    assert not coarse.certified
    assert "more nodes may change" in repr(coarse)
    actual = np.abs(coarse.upper / fine.upper - 1).max()
    assert actual / 5 < coarse.edge_error.max() < 20 * actual
    assert fine.table_error.max() < 1e-5
    with pytest.warns(ehi.AccuracyWarning, match="nodes="):  # where no dip shows on the nodes
        assert not ehi.confidence_band(coarse.fit.likelihood, [500.0]).certified
