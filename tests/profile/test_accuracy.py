"""Every result counts every part of its error, and only what falls short is computed again."""

import jax
import numpy as np
import pytest
from support import HALO, WIMP, approx, cdms, compilations, likelihood, small_detector

import ehijax as ehi
from ehijax.core.pytree import altered
from ehijax.likelihood.focus import crowded
from ehijax.likelihood.model import effort_of
from ehijax.profile import refined
from ehijax.profile.accuracy import UNKNOWN, Accuracy
from ehijax.profile.halo_sets.any_halo import AnyHalo
from ehijax.profile.leaf import Leaf
from ehijax.profile.toy_table import ToyTable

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
    def refit(*arguments, refit=ToyTable.refit):
        found = refit(*arguments)
        return found._replace(gap=found.gap + 0.5)

    monkeypatch.setattr(ToyTable, "refit", refit)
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
    def optimum(*arguments, optimum=AnyHalo.optimum):
        found = optimum(*arguments)
        return found._replace(accuracy=found.accuracy._replace(**{part: 0.5}))

    monkeypatch.setattr(AnyHalo, "optimum", optimum)
    monkeypatch.setattr(refined, "_better", lambda *_: None)
    found = call(likelihood())
    assert np.min(getattr(found.accuracy, part)) == 0.5
    assert "Not certified" in repr(found)


def test_only_the_edges_that_fall_short_are_computed_again(monkeypatch):
    asked, lik = [], likelihood()

    def edges(leaf, quantity, lanes, edges=Leaf.edges):
        asked.append((leaf.effort.nodes, len(lanes.entry)))
        found = edges(leaf, quantity, lanes)
        is_coarse = (quantity.entries[lanes.entry] == 500) & (leaf.effort.nodes == lik.nodes)
        return found._replace(accuracy=found.accuracy._replace(table=is_coarse * 0.1))

    v = np.linspace(450, 550, 5)
    right = ehi.confidence_band(lik, v, 1.0)
    monkeypatch.setattr(Leaf, "edges", edges)
    found = ehi.confidence_band(lik, v, 1.0)
    assert asked == [(lik.nodes, 10), (lik.nodes, 2), (4 * lik.nodes, 2)]  # crowded, and then more
    assert found.certified
    assert found.upper == approx(right.upper, rel=1e-3)


@pytest.mark.slow
def test_a_few_edges_get_crowded_nodes_which_are_as_good_as_more_and_compile_nothing():
    nulls = [ehi.load_detector(x) for x in ("supercdms-2014", "lux-2013-zero")]

    def band(nodes):
        lik = ehi.Likelihood(cdms(), ehi.Wimp(7.2, 0, ehi.SpinIndependent(-0.7)), nodes=nodes)
        return ehi.confidence_band(lik, np.linspace(300, 900, 60), against=nulls)

    coarse = band(likelihood().nodes)
    assert (short := coarse.table_error > 3e-4).any()
    with compilations() as compiled:
        found = band(None)
    assert not compiled
    assert found.table_error.max() < 3e-4
    assert found.upper[short] == approx(band(4000).upper[short], rel=1e-4)


def test_crowded_nodes_keep_their_number_the_ends_and_each_kink():
    v = np.sort([*np.linspace(1.0, 1000.0, 300), 400.0, 400.0 + 1e-9, 1000.0, 1000.0])
    found = crowded(v, np.array([700.0, 701.0, 900.0]))
    assert len(found) == len(v)
    assert {1.0, 400.0, 400.0 + 1e-9, 1000.0} <= set(found)
    assert np.diff(found[abs(found - 700) < 8]).max() < 0.26 * (v[1] - v[0])
    assert np.diff(found).max() < 2.01 * (v[1] - v[0])


def test_slots_stop_doubling_where_the_gap_does_not_fall(monkeypatch):
    slots = []

    def edges(leaf, quantity, lanes, edges=Leaf.edges):
        slots.append(leaf.effort.slots)
        found = edges(altered(leaf, effort=effort), quantity, lanes)
        return found._replace(accuracy=found.accuracy._replace(gap=found.accuracy.gap + 0.1))

    effort = effort_of(lik := ehi.Likelihood(cdms(), WIMP, slots=4))
    monkeypatch.setattr(Leaf, "edges", edges)
    assert not ehi.confidence_band(lik, [500.0], 1.0).certified
    assert slots == [4, 8]


def test_a_band_holds_the_error_of_the_fits_behind_its_closing_speed(monkeypatch):
    def edges(leaf, quantity, lanes, edges=Leaf.edges):
        found = edges(leaf, quantity, lanes)
        return found._replace(accuracy=found.accuracy._replace(table=0.1 * (lanes.level > 100)))

    monkeypatch.setattr(Leaf, "edges", edges)
    monkeypatch.setattr(refined, "_better", lambda *_: None)
    band = ehi.confidence_band(likelihood(), [450.0, 500.0, 700.0], 1.0)
    assert (band.table_error > 0.01).tolist() == [[False, True, False]]
    assert not band.certified


@pytest.mark.slow
def test_an_expected_limit_holds_the_error_of_its_toys_table(monkeypatch):
    def edges(*arguments, edges=ToyTable.edges):
        found = edges(*arguments)
        return found._replace(error=found.error + 0.5)

    monkeypatch.setattr(ToyTable, "edges", edges)
    found = ehi.expected_limit(cdms(), WIMP, [600.0], method="likelihood-ratio", toys=220)
    assert found.table_error >= 0.5
    assert not found.certified


def test_limits_that_give_only_bounds_silence_the_warning_of_the_gap_alone():
    with pytest.warns(ehi.AccuracyWarning) as caught:
        Accuracy(gap=0.5, table=0.5).warn(has_only_bounds=True)
    assert ["more nodes" in str(x.message) for x in caught] == [True]


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.filterwarnings("error::ehijax.errors.AccuracyWarning")
def test_a_familys_expected_limit_that_is_only_a_bound_is_not_certified_and_says_why():
    family, heavy = ehi.HaloFamily(HALO, deviation=0.5), ehi.Wimp(20.0)
    found = ehi.expected_limit(cdms(), heavy, halo=family, method="optimum-interval", toys=220)
    assert found.gap > 1e-4
    assert not found.certified
    assert "may leave these too weak" in repr(found)


def test_under_jit_compressed_events_are_not_certified():
    events = np.random.default_rng(0).uniform(5, 25, 600)
    detector = small_detector(events=events, background={"spectrum": [[5, 30], [25, 30]]})
    fit = jax.jit(lambda wimp: ehi.best_fit(ehi.Likelihood(detector, wimp)))(WIMP)
    assert fit.compression_error == np.inf
    assert not fit.certified
