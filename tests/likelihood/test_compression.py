"""Weighted rows in place of many events, against the sum over every event."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from support import approx, small_detector, wimp

import ehijax as ehi
from ehijax.likelihood import fitted
from ehijax.likelihood.compression import compressed
from ehijax.likelihood.fitted import FittedSteps, compression_error, is_compressed
from ehijax.likelihood.model import table_of
from ehijax.profile import accuracy, refined
from ehijax.profile.halo_sets import one_halo

RNG = np.random.default_rng(0)
EVENTS = np.concatenate([5 + RNG.exponential(1.5, 2400).clip(0, 19), RNG.uniform(5, 25, 600)])
FLAT = {"spectrum": [[5, 30], [25, 30]]}


def crowded(**keys):
    return small_detector(**{"events": EVENTS, "background": FLAT} | keys)


@functools.cache
def likelihood():
    efficiency = {"observed": [[5, 0.3], [7, 0.4], [7, 0.5], [25, 0.9]]}
    return ehi.Likelihood(crowded(efficiency=efficiency), wimp(10))


def on_table(table, v, eta):
    """−2 ln L of some steps, from the table's own rows."""
    rows, columns, drops = table.problem.rows, table.candidates.columns(v), -np.diff(eta, append=0)
    gamma = (rows.offset + drops @ columns.response)[: table.real_rows]
    logs = rows.events[: table.real_rows] @ np.log(gamma)
    return 2 * (table.problem.constant + drops @ columns.cost - logs)


def test_weighted_rows_give_the_full_sum_and_report_their_error():
    lik = likelihood()
    table = table_of(lik)
    assert is_compressed(lik)
    assert table.real_rows < 200
    assert f"3,000 rows compressed to {table.real_rows}" in repr(lik)
    assert table.problem.rows.events.sum() == approx(3000, rel=1e-12)
    assert lik.h([500.0]).shape == (3000, 1)
    rng = np.random.default_rng(1)
    for _ in range(4):
        v, eta = np.sort(rng.uniform(380, 700, 4)), np.sort(rng.uniform(0.1, 1, 4))[::-1]
        eta *= 2400 / (-np.diff(eta, append=0) @ np.asarray(lik.xi(v)))
        error = abs(on_table(table, v, eta) - float(lik(v, np.log(eta))))
        assert error < 3e-4
        reported = compression_error(lik, FittedSteps(v, eta, np.zeros(0)))
        assert reported == approx(error, rel=0.2, abs=2e-6)


def test_a_compressed_fit_saves_and_loads(tmp_path):
    fit = ehi.best_fit(likelihood())
    assert fit.neg2_log_l == approx(likelihood()(fit.v, np.log(fit.eta)), abs=3e-4)
    ehi.save_result(fit, tmp_path / "fit.json")
    v = np.linspace(400, 1000, 50)
    q = np.asarray(ehi.load_result(tmp_path / "fit.json").q(v))
    np.testing.assert_allclose(q, fit.q(v), rtol=1e-9)
    assert np.all(q > -1e-4 * np.asarray(likelihood().xi(v)))


@pytest.mark.parametrize("scale", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_error_that_finer_cells_cannot_cure_is_a_warning(monkeypatch, scale):
    (detector,) = likelihood().detectors
    varied = detector.with_energy_scale(0.002, points=5)
    monkeypatch.setattr(fitted, "compression_error", lambda *_: 2e-3)
    monkeypatch.setattr(refined, "_with_finer_cells", lambda _: None)
    with pytest.warns(ehi.AccuracyWarning, match="compress=False"):
        band = ehi.confidence_band(ehi.Likelihood(varied if scale else detector, wimp(10)), [900.0])
    assert not band.certified
    assert not band.fit.certified


@pytest.mark.slow
def test_traced_results_say_that_they_are_compressed():
    def errors(mass):
        lik = ehi.Likelihood(likelihood().detectors, wimp(mass))
        found = ehi.best_fit(lik), ehi.parameter_map(lik, {"delta": [0.0]})
        stated.extend(x.compression_error for x in found)

    stated = []
    jax.eval_shape(errors, 10.0)
    assert stated == [np.inf, np.inf]
    unknown = accuracy.Accuracy(compression=np.inf)
    assert not unknown.is_certified()
    assert "was not estimated" in next(unknown.shortfalls())[0]


def test_an_interval_from_toys_takes_every_event(monkeypatch):
    def stop(background, *_):
        raise LookupError(np.count_nonzero(background.rows.events))

    monkeypatch.setattr(one_halo, "line_of", stop)
    with pytest.raises(LookupError, match=r"^3000$"):
        ehi.cross_section_interval(likelihood(), ehi.StandardHalo(), calibrate=100)


def test_a_rule_keeps_the_moments_of_its_events():
    rounded = EVENTS.round(2)  # many then coincide
    data = compressed(crowded(events=rounded))
    assert data.weights.min() > 0
    for power in range(8):
        assert data.weights @ data.energies**power == approx(np.sum(rounded**power), rel=1e-11)


def test_smooth_densities_at_the_events_are_compressed_with_them():
    data = compressed(crowded(background={"total": 600, "at_events": 50 * np.exp(-EVENTS / 30)}))
    assert len(data) < 200
    np.testing.assert_allclose(data.background_at_data(), 50 * np.exp(-data.energies / 30), 1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {"resolution": {"kind": "perfect"}},
        {"background": {"total": 600, "at_events": RNG.uniform(20, 40, 3000)}},
        {"resolution": {"kind": "photoelectrons", "sigma": 0.15}, "mean": [[1, 1], [2, 2]]},
        {"events": EVENTS[:500]},
    ],
    ids=["perfect", "rough densities", "photoelectron peaks", "few"],
)
def test_events_stay_where_a_rule_is_not_safe(keys):
    detector = crowded(**keys)
    np.testing.assert_array_equal(compressed(detector).energies, detector.events)


def test_cells_shrink_where_the_efficiency_falls_to_zero():
    data = compressed(crowded(efficiency={"observed": [[5, 0], [25, 1]]}))
    assert data.weights @ np.log(data.energies - 5) == approx(np.log(EVENTS - 5).sum(), abs=2e-4)


def test_compression_can_be_switched_off():
    full = dataclasses.replace(likelihood(), compress=False)
    assert not is_compressed(full)
    assert table_of(full).real_rows == 3000
