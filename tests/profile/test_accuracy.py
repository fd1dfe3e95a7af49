"""Every result counts every part of its error, and only what falls short is computed again."""

import jax
import numpy as np
import pytest
from support import HALO, WIMP, approx, cdms, likelihood, small_detector

import ehijax as ehi
from ehijax.profile import refined
from ehijax.profile.accuracy import UNKNOWN, Accuracy
from ehijax.profile.leaf import Leaf
from ehijax.profile.tabulated import Tabulated

pytestmark = pytest.mark.filterwarnings("ignore::ehijax.errors.AccuracyWarning")


@pytest.mark.parametrize("part", ["gap", "table", "compression", "outer"])
@pytest.mark.parametrize("size", [2e-3, np.nan, UNKNOWN])
def test_any_part_that_is_large_or_unknown_fails(part, size):
    accuracy = Accuracy(np.zeros(3)).joined(Accuracy(**{part: np.array([0.0, size, 0.0])}))
    assert not accuracy.is_certified()
    ((note, _),) = accuracy.shortfalls()
    assert note.startswith("Not certified at 1 of 3 points")
    assert Accuracy(**{part: 5e-5}).is_certified()


def test_a_multistart_on_too_few_nodes_is_not_certified():
    worst = 0.0
    for mass in (7.0, 9.0, 12.0, 20.0, 50.0):
        fit = ehi.best_fit(ehi.Likelihood(cdms(), ehi.Wimp(mass), nodes=16), method="multistart")
        missed = fit.neg2_log_l - ehi.best_fit(likelihood(mass)).neg2_log_l
        assert missed < 1e-3 or not fit.certified
        worst = max(worst, missed)
    assert worst > 1e-3


@pytest.mark.slow
def test_compatibility_answers_for_its_separate_minima():
    detectors = [
        cdms(),
        small_detector(events=[6.0, 11.0], background={"spectrum": [[5, 0.01], [25, 0.01]]}),
    ]
    right = [float(ehi.best_fit(ehi.Likelihood(x, WIMP)).neg2_log_l) for x in detectors]
    outcomes = set()
    for nodes in (16, 24, None):
        found = ehi.compatibility(ehi.Likelihood(detectors, WIMP, nodes=nodes), toys=20)
        assert not found.certified or found.separate == approx(right, abs=1e-3)
        outcomes.add(found.certified)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    "call",
    [
        lambda lik: ehi.best_fit(lik, toys=100),
        lambda lik: ehi.confidence_band(lik, [500.0], cl=0.9, calibrate=100),
        lambda lik: ehi.cross_section_interval(lik, HALO, calibrate=100),
    ],
)
@pytest.mark.slow
def test_a_result_holds_the_gap_of_its_toys(call, monkeypatch):
    def refit(*arguments, refit=Leaf.refit):
        found = refit(*arguments)
        return found._replace(gap=found.gap + 0.5)

    monkeypatch.setattr(Leaf, "refit", refit)
    found = call(likelihood())
    assert np.min(found.gap) >= 0.5
    assert not found.certified


@pytest.mark.parametrize("part", ["gap", "table", "compression"])
@pytest.mark.parametrize(
    "call",
    [
        lambda lik: ehi.confidence_band(lik, [500.0]),
        lambda lik: ehi.profile_scan(lik, [500.0], [1e-25]),
        lambda lik: ehi.predict_events(lik, cdms()),
    ],
)
def test_a_result_holds_the_error_of_the_fit_from_which_it_is_measured(call, part, monkeypatch):
    def optimum_at(*arguments, optimum_at=Tabulated.optimum_at, **named):
        found = optimum_at(*arguments, **named)
        return found._replace(accuracy=found.accuracy._replace(**{part: 0.5}))

    monkeypatch.setattr(Tabulated, "optimum_at", optimum_at)
    monkeypatch.setattr(refined, "_better", lambda *_: None)
    found = call(likelihood())
    assert np.min(getattr(found.accuracy, part)) == 0.5
    assert "Not certified" in repr(found)


def test_only_the_edges_that_fall_short_are_computed_again(monkeypatch):
    asked, lik = [], likelihood()

    def edges(leaf, quantity, lanes, edges=Tabulated.edges):
        asked.append((leaf.tried.nodes, len(lanes.entry)))
        found = edges(leaf, quantity, lanes)
        is_coarse = (quantity.entries[lanes.entry] == 500) & (leaf.tried.nodes == lik.nodes)
        return found._replace(accuracy=found.accuracy._replace(table=is_coarse * 0.1))

    v = np.linspace(450, 550, 5)
    right = ehi.confidence_band(lik, v, 1.0)
    monkeypatch.setattr(Tabulated, "edges", edges)
    found = ehi.confidence_band(lik, v, 1.0)
    assert asked == [(lik.nodes, 10), (4 * lik.nodes, 2)]
    assert found.certified
    assert found.upper == approx(right.upper, rel=1e-3)


@pytest.mark.slow
def test_under_jit_compressed_events_are_not_certified():
    events = np.random.default_rng(0).uniform(5, 25, 600)
    detector = small_detector(events=events, background={"spectrum": [[5, 30], [25, 30]]})
    fit = jax.jit(lambda wimp: ehi.best_fit(ehi.Likelihood(detector, wimp)))(WIMP)
    assert fit.compression_error == np.inf
    assert not fit.certified
