"""Steps that slide on the table's spline, against exact columns and against a fine table."""

import functools

import jax
import numpy as np
import pytest
from support import approx, compilations, small_detector, wimp

import ehijax as ehi
from ehijax.core.pytree import altered
from ehijax.likelihood import compression
from ehijax.likelihood.model import setup_of, table_of, with_setup
from ehijax.solvers.columns.spline import Spline, smooth_runs
from ehijax.solvers.places import position_at
from ehijax.solvers.problem import Columns

V = np.array([420.0, 520.0, 640.0])


@functools.cache
def many(count=120, sigma=0.4):
    events = np.sort(5 + np.random.default_rng(count).exponential(3.0, count) % 20)
    background = {"total": 4.0, "spectrum": [[5, 0.2], [25, 0.2]]}
    resolution = {"kind": "gaussian", "sigma": sigma}
    return small_detector(events=events.tolist(), background=background, resolution=resolution)


def on_nodes(lik):
    return with_setup(lik, altered(setup_of(lik), slides=False))


def test_the_spline_has_the_values_and_derivatives_of_a_function_with_a_kink():
    x = np.sort(np.append(np.linspace(1, 3, 60) ** 1.2, [2.0, 2 + 1e-8]))
    exact = np.vectorize(lambda x: np.exp(x) + abs(x - 2))
    table = Columns(x, exact(x), exact(x)[:, None])
    place = np.linspace(0.3, len(x) - 1.2, 41)
    place = place[np.diff(x)[place.astype(int)] > 1e-6][:, None]
    spline = Spline.at(table, smooth_runs(table), place)
    value, slope, bend = (spline.of_each(w, table.cost[:, None]) for w in spline.weights())
    at = position_at(x, place)
    assert value == approx(exact(at), rel=1e-8)
    assert slope / spline.spacing == approx(np.exp(at) + np.sign(at - 2), rel=1e-6)
    assert bend / spline.spacing**2 == approx(np.exp(at), rel=1e-4)


@pytest.mark.parametrize(
    "particle", [(12.0,), pytest.param((40.0, 25.0), marks=pytest.mark.slow), (5.0, -30.0)]
)
def test_a_band_agrees_with_that_on_a_fine_table(particle):
    lik = ehi.Likelihood(many(), wimp(*particle))
    fine = on_nodes(ehi.Likelihood(many(), wimp(*particle), nodes=8000))
    assert setup_of(lik).slides
    found, wanted = ehi.confidence_band(lik, V), ehi.confidence_band(fine, V)
    assert found.certified
    assert found.fit.neg2_log_l == approx(wanted.fit.neg2_log_l, abs=1e-4)
    assert lik(found.fit.v, np.log(found.fit.eta)) == approx(found.fit.neg2_log_l, abs=1e-8)
    assert found.lower == approx(wanted.lower, rel=1e-3)
    assert found.upper == approx(wanted.upper, rel=1e-3)


@pytest.mark.slow
def test_a_scan_and_a_prediction_agree_with_those_on_a_fine_table():
    lik = ehi.Likelihood(many(), wimp(12.0))
    fine = on_nodes(ehi.Likelihood(many(), wimp(12.0), nodes=8000))
    heights = ehi.best_fit(lik).eta_at(520.0) * np.geomspace(1e-3, 30, 9)
    found, wanted = (ehi.profile_scan(x, V, heights) for x in (lik, fine))
    assert found.certified
    assert found.delta_l == approx(wanted.delta_l, abs=3e-4, rel=1e-4)
    other = small_detector("other", target="Ge-74", window=[6.0, 12.0], count=0)
    found, wanted = (ehi.predict_events(x, other, edges=[6, 8, 12]) for x in (lik, fine))
    assert found.certified
    assert found.lower == approx(wanted.lower, rel=1e-3)
    assert found.upper == approx(wanted.upper, rel=1e-3)


@pytest.mark.slow
def test_derivatives_with_sliding_steps():
    def results(mass):
        band = ehi.confidence_band(ehi.Likelihood(many(), wimp(mass)), V[:1], 2.7)
        return jax.numpy.log(jax.numpy.append(band.lower, band.upper))

    difference = (results(12.003) - results(11.997)) / 0.006
    assert jax.jit(jax.jacfwd(results))(12.0) == approx(difference, rel=0.01)


@pytest.mark.parametrize(("count", "start"), [(12, 6), (90, 5)])
def test_a_step_on_a_cut_of_the_true_efficiency_can_leave_it(count, start):
    """Its height is all but free, so the lower edge below the cut rests on how far it can move."""
    events = np.sort(
        np.append([5.6, 5.7, 5.9], start + np.random.default_rng(12).exponential(3.0, count) % 19)
    )
    detector = small_detector(
        events=events.tolist(),
        resolution={"kind": "gaussian", "sigma": 0.3},
        efficiency={"true": [[6, 0], [6, 1], [1e5, 1]]},
        background={"total": 1.0, "spectrum": [[5, 0.05], [25, 0.05]]},
    )
    lik = ehi.Likelihood(detector, wimp(12.0))
    fit = ehi.best_fit(lik)
    v, eta = np.array(fit.v), np.array(fit.eta)
    for move in (1e-3, 0.1):
        moved = np.append(v[0] + move, v[1:])
        height = eta[1] + fit.signal_events[0] / lik.xi(moved[:1])[0]
        by_hand = lik(moved, np.log(np.append(height, eta[1:]))) - fit.neg2_log_l
        scan = ehi.profile_scan(lik, [100.0], [height])
        assert height < eta[0] / 10
        assert scan.certified
        assert scan.delta_l[0, 0] <= by_hand + 1e-3


@pytest.mark.slow
def test_more_nodes_never_make_a_fit_worse():
    """A fine table crowds round each isotope's threshold, and no polynomial may cross one."""
    events = np.round(np.random.default_rng(1).uniform(8, 49, 110), 1)
    keys = {"target": "Xe", "window": [3, 50], "resolution": {"kind": "gaussian", "sigma": 3.0}}
    xenon = small_detector(events=events, background={"spectrum": [[3, 0.02], [50, 0.02]]}, **keys)
    table = table_of(ehi.Likelihood(xenon, wimp(200.0, 80.0), nodes=2000))
    first, last = table.problem.columns.position[table.columns.runs][..., None]
    assert not np.any((first < table.onsets.threshold) & (table.onsets.threshold < last))
    usual, finer = (
        ehi.confidence_band(ehi.Likelihood(xenon, wimp(200.0, 80.0), nodes=x), [450.0, 520.0])
        for x in (None, 2000)
    )
    assert usual.certified
    assert finer.certified
    assert finer.fit.neg2_log_l == approx(usual.fit.neg2_log_l, abs=2e-4)
    assert finer.upper == approx(usual.upper, rel=2e-3)


def test_a_compression_that_is_too_coarse_is_refined(monkeypatch):
    monkeypatch.setattr(compression, "_TOLERANCE", 1.0)
    monkeypatch.setattr(compression, "_WIDTH", 12.0)
    lik = ehi.Likelihood(many(900), wimp(12.0))
    fit = ehi.best_fit(lik)
    assert setup_of(fit.likelihood).real_rows > setup_of(lik).real_rows
    assert fit.certified
    assert lik(fit.v, np.log(fit.eta)) == approx(fit.neg2_log_l, abs=3e-4)
    found = ehi.parameter_map(lik, {"mass": [12.0]})
    assert found.neg2_log_l[0] == approx(fit.neg2_log_l, abs=3e-4)


@pytest.mark.slow
def test_the_multistart_compiles_nothing_for_another_number_of_events():
    def descend(count):
        lik = ehi.Likelihood(many(count), wimp(12.0))
        return ehi.profile_scan(lik, V, [1e-25], method="multistart"), ehi.profile_scan(
            lik, V, [1e-25]
        )

    descend(1)
    with compilations() as names:
        for count in (3, 8):
            found, wanted = descend(count)
            assert found.delta_l == approx(wanted.delta_l, abs=0.01)
    assert not names
