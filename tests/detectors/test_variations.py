"""`dataclasses.replace` on a detector gives what its file would, or says what it cannot know."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate
from support import approx, cdms, small_detector, wimp

import ehijax as ehi
from ehijax.detectors.curve import Curve
from ehijax.detectors.data import Bins
from ehijax.detectors.resolution import Gaussian, Photoelectrons

SLOPE = [[0.0, 0.3], [30.0, 0.0]]  # 0.3 − x/100 events per keV
EDGES = [5.0, 10.0, 25.0]


def sloping(**keys):
    return small_detector(**{"events": [6.0, 9.0], "background": {"spectrum": SLOPE}} | keys)


def bare():
    return small_detector(events=[6.0, 9.0], background={"total": 1, "at_events": [0.1, 0.2]})


def test_the_sum_over_photoelectrons_follows_the_window():
    def scintillator(top):
        resolution = {"kind": "photoelectrons", "sigma": 0.4}
        return small_detector(
            count=0, window=[3, top], mean=[[1, 2], [9, 18]], resolution=resolution
        )

    narrow, wide = scintillator(10), scintillator(90)
    widened = dataclasses.replace(narrow, window=[3, 90])
    assert widened.resolution.highest == wide.resolution.highest > 90 > narrow.resolution.highest
    limits = [ehi.upper_limit(each, wimp(100), 900) for each in (widened, wide, narrow)]
    assert limits[0] == approx(limits[1], rel=1e-12, abs=0)
    assert limits[2] > 2 * limits[1]
    short = dataclasses.replace(wide, resolution=Photoelectrons(0.4, 5))
    assert short.resolution.highest == wide.resolution.highest


def test_the_span_follows_the_window_and_the_resolution():
    detector = sloping()
    sharper = dataclasses.replace(detector, resolution=Gaussian(sigma=0.008), span=0)
    assert sharper.span >= 20 / 0.008 > detector.span
    assert dataclasses.replace(sharper, window=[5, 10]).span < sharper.span


def test_the_background_total_follows_the_window():
    narrowed = dataclasses.replace(sloping(), window=[5.5, 12])
    assert narrowed.background.total == approx(integrate.quad(lambda x: 0.3 - x / 100, 5.5, 12)[0])
    assert not narrowed.notes
    restated = dataclasses.replace(sloping().background, total=1.25)
    assert (
        dataclasses.replace(sloping(), window=[5, 12], background=restated).background.total == 1.25
    )
    doubled = dataclasses.replace(sloping().background, scale=2)
    both = dataclasses.replace(sloping(), window=[5.5, 12], background=doubled)
    assert both.background.total == approx(narrowed.background.total)


def test_the_total_has_the_gradient_of_its_integral():
    def total(top):
        return dataclasses.replace(sloping(), window=[5.0, top]).background.total

    assert jax.jit(jax.grad(total))(12.0) == approx(0.3 - 0.12)


def test_a_fit_in_a_narrowed_window_saves_and_loads(tmp_path):
    narrowed = dataclasses.replace(cdms(), window=[7, 20])
    fit = ehi.best_fit(ehi.Likelihood(narrowed, wimp()))
    ehi.save_result(fit, tmp_path / "fit.json")
    loaded = ehi.load_result(tmp_path / "fit.json")
    assert loaded.likelihood.detectors[0].background.total == narrowed.background.total
    # A 9 GeV WIMP gives little above 20 keV, so the fit changes by the background that is gone.
    whole = ehi.best_fit(ehi.Likelihood(cdms(), wimp()))
    gone = 0.7 - narrowed.background.total
    assert whole.neg2_log_l - fit.neg2_log_l == approx(2 * gone, abs=1e-4)
    assert gone > 0.4


def test_densities_follow_their_events():
    assert list(dataclasses.replace(bare(), events=[9.0, 6.0]).background.at_events) == [0.2, 0.1]
    assert list(dataclasses.replace(bare(), events=[9.0]).background.at_events) == [0.2]
    measured = sloping(background={"spectrum": SLOPE, "at_events": [0.25, 0.22]})
    moved = dataclasses.replace(measured, events=[6.0, 20.0])
    np.testing.assert_allclose(moved.data.background_at_data(), [0.25, 0.1])
    others = dataclasses.replace(measured, events=[10.0, 15.0, 20.0])
    np.testing.assert_allclose(others.data.background_at_data(), [0.2, 0.15, 0.1])


def test_bins_take_their_background_from_the_spectrum_and_rates_follow_the_exposure():
    counts = {"kind": "poisson", "edges": EDGES, "values": [2, 1]}
    binned = small_detector(bins=counts, background={"spectrum": SLOPE, "per_bin": [1.125, 1.875]})
    shifted = dataclasses.replace(binned, bins=Bins("poisson", [5, 15, 25], [2, 1]))
    np.testing.assert_allclose(shifted.data.background_in(), [2.0, 1.0])

    rates = {"kind": "gaussian", "edges": EDGES, "values": [0.1, 0.1], "errors": [0.1, 0.1]}
    flat = small_detector(bins=rates, background={"per_bin": [0.01, 0.01]})
    longer = dataclasses.replace(flat, exposure=300)
    assert longer.background.total == approx(0.01 * 300 * 20)
    assert not longer.notes


def _other_bins():
    counts = {"kind": "poisson", "edges": EDGES, "values": [2, 1]}
    binned = small_detector(bins=counts, background={"per_bin": [1, 2]})
    return dataclasses.replace(binned, bins=Bins("poisson", [5, 15, 25], [2, 1]))


def _other_spectrum():
    background = dataclasses.replace(sloping().background, spectrum=Curve([0, 30], [1, 1]))
    return dataclasses.replace(sloping(), background=background)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: dataclasses.replace(bare(), window=[5, 12]), "given for another window"),
        (lambda: dataclasses.replace(bare(), events=[7.0, 9.0]), "given for other events"),
        (
            lambda: dataclasses.replace(cdms(), window=[7, 150]),
            "spectrum ends inside the new window",
        ),
        (_other_bins, "given for other bins"),
        (_other_spectrum, "adds up to 20,"),
        (lambda: dataclasses.replace(small_detector(count=2), window=[5, 12]), "the count of"),
    ],
)
def test_what_cannot_be_known_is_refused(change, message):
    with pytest.raises(ehi.InputError, match=message):
        change()


def test_a_note_goes_once_the_background_is_given_anew():
    longer = dataclasses.replace(bare(), exposure=200)
    assert longer.background.total == 1
    assert "another exposure" in longer.notes[0]
    scaled = dataclasses.replace(longer.background, scale=2)
    assert not dataclasses.replace(longer, background=scaled).notes
    assert not dataclasses.replace(bare(), exposure=200, background=scaled).notes


def test_notes_on_the_events_go_with_them(tmp_path):
    (table := tmp_path / "events.csv").write_text("1\n6\n9\n")
    detector = sloping(events={"file": str(table), "outside": "drop"}, notes=["Preliminary."])
    assert "dropped: 1 of 3" in detector.notes[1]
    toy = ehi.simulate(detector, wimp(), lambda v: 0 * v, seed=1)
    assert toy.notes == detector.with_events([7.0]).notes == ("Preliminary.",)


def test_default_nodes_and_slots_follow_the_detectors():
    many = sloping(events=np.linspace(6, 20, 20))

    def sizes(mass):  # traced, so that no table is made
        def varied(**options):
            given = ehi.Likelihood(sloping(), ehi.Wimp(mass), **options)
            return dataclasses.replace(given, detectors=many)

        old, new = (ehi.Likelihood(each, ehi.Wimp(mass)) for each in (sloping(), many))
        assert varied().nodes == new.nodes != old.nodes
        assert varied().slots == new.slots != old.slots
        chosen = varied(nodes=100, slots=31)
        assert (chosen.nodes, chosen.slots) == (100, 31)
        assert dataclasses.replace(old, nodes=64).nodes == 64

    jax.eval_shape(sizes, 9.0)


@pytest.mark.parametrize(
    "change", [{"background": 0.4}, {"elements": "Ge"}, {"bins": [1, 2], "events": None}]
)
def test_a_part_of_another_type_is_refused(change):
    with pytest.raises(ehi.InputError, match=f"{next(iter(change))} takes"):
        dataclasses.replace(sloping(), **change)


def test_one_sentence_is_one_note():
    assert dataclasses.replace(sloping(), notes="Preliminary.").notes == ("Preliminary.",)
