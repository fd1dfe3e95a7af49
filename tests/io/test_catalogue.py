"""The catalogue's entries hold the figures of their sources."""

import re
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.sun import PUBLISHED as TELESCOPES
from ehijax.errors import InputError
from ehijax.io.detectors.catalogue import catalogue_names, catalogue_text
from ehijax.io.detectors.loader import load_detector

# Exposure [kg day]; events, count or bins; background total; default limit.
ENTRIES = {
    "cdms-ii-si": (140.2, 3, 0.7, "maximum-gap"),
    "cdmslite-2013": (6.3, 162, None, "maximum-gap"),
    "cosine-100-2024": (143295, 39, None, None),
    "dama-libra-1kev": (485450, 14, None, None),
    "dama-libra-2021": (1044615, 39, None, None),
    "dama-libra-2kev": (485450, 36, None, None),
    "darkside-50-2018": (19646, 0, 0.09, "poisson"),
    "deap-3600-2019": (758000, 0, None, "poisson"),
    "lux-2013-five": (10091, 5, None, "maximum-gap"),
    "lux-2013-many": (10091, 24, None, "maximum-gap"),
    "lux-2013-one": (10091, 1, None, "maximum-gap"),
    "lux-2013-three": (10091, 3, None, "maximum-gap"),
    "lux-2013-zero": (10091, 0, None, "maximum-gap"),
    "lz-2022": (165000, 4, None, "maximum-gap"),
    "lz-2024": (770000, 9, None, "maximum-gap"),
    "lz-2026": (1036200, 1, 0.034, None),
    "lz-2026-low": (1036200, 2, 8.4, "cls"),
    "lz-2026-sideband": (1036200, 0, 0.6, "cls"),
    "pandax-4t-2021": (115000, 6, 9.8, "cls"),
    "paper-cdmslite-2013": (6.3, 162, None, "maximum-gap"),
    "paper-lux-2013-zero": (10091, 0, None, "maximum-gap"),
    "paper-supercdms-2014": (577, 11, None, "maximum-gap"),
    "pico-60-2019": (2571, 3, None, "poisson"),
    "supercdms-2014": (577, 11, None, "maximum-gap"),
    "xenon100-2012": (7635, 2, None, "maximum-gap"),
    "xenon1t-2018": (119187, 2, 1.62, "cls"),
    "sensei-2020": (0.0091, 3, None, None),
    "xenon10-s2": (15, 7, None, None),
    "xenon100-s2": (10957.5, 10, None, None),
    "xenon1t-s2": (356770, 1, None, None),
    "xenon1t-s2-energy": (356770, 10, None, None),
}


def test_names():
    assert catalogue_names(whole=True) == sorted([*ENTRIES, *TELESCOPES])
    assert load_detector("CDMS-II-Si").name == "CDMS-II-Si"
    with pytest.raises(InputError, match="did you mean 'supercdms-2014'"):
        load_detector("supercdms")


@pytest.mark.parametrize("name", ENTRIES)
def test_entry(name):
    detector = load_detector(name)
    data = detector.bins.values if detector.bins else detector.events
    size = detector.count if data is None else len(data)
    total = detector.background and detector.background.total
    assert (detector.exposure, size, total, detector.limit_method) == ENTRIES[name]
    assert "arXiv:" in detector.citation
    assert detector.caveats
    assert re.search("github.com/|arXiv:", catalogue_text(name).partition("format = 1")[0])
    assert not any(element.nuclei.missing for element in detector.elements)


@pytest.mark.parametrize("family", ["lux-2013", "dama-libra", "cdmslite-2013", "supercdms-2014"])
def test_selections_of_one_exposure_share_a_dataset(family):
    assert {load_detector(name).dataset for name in ENTRIES if family in name} == {family}


def test_only_the_disjoint_selections_of_lz_can_be_combined():
    shared = {name for name in ENTRIES if load_detector(name).dataset == "lz-low-energy"}
    assert shared == {"lz-2022", "lz-2024", "lz-2026-low"}


def test_the_entries_of_lz_2026_have_one_energy_scale():
    scales = {load_detector(name).energy_scale for name in ENTRIES if "lz-2026" in name}
    assert [scale.shared for scale in scales] == ["LZ 2026"]


def test_the_lux_entries_differ_only_in_their_events():
    def response(name):
        text = catalogue_text(name)
        return text[text.index("dataset") : text.index("events = ")], text[text.index("mean = ") :]

    assert len({response(name) for name in ENTRIES if name.startswith("lux")}) == 1


@pytest.mark.parametrize("name", ["cdms-ii-si", "lz-2026"])
def test_the_stand_in_spectrum_agrees_with_what_is_known(name):
    detector = load_detector(name)
    x, y = detector.background.spectrum.x, detector.background.spectrum.y
    assert np.interp(detector.events, x, y) == pytest.approx(detector.background.at_events)
    assert np.trapezoid(y, x) == pytest.approx(detector.background.total, rel=2e-3)
    assert any("stand-in" in caveat for caveat in detector.caveats)


@pytest.mark.parametrize(
    ("name", "ends"), [("cdmslite-2013", [0.842]), ("paper-cdmslite-2013", [0.751, 22.0])]
)
def test_the_cdmslite_window_in_recoil_energy(name, ends):
    detector = load_detector(name)
    mean = detector.elements[0].mean
    assert np.interp(detector.window, mean.y, mean.x)[: len(ends)] == pytest.approx(ends, rel=5e-3)


@pytest.mark.parametrize("name", ["cdmslite-2013", "lux-2013-zero", "supercdms-2014"])
def test_the_papers_entry_has_the_same_data_and_says_that_it_is_too_strong(name):
    right, papers = load_detector(name), load_detector(f"paper-{name}")
    np.testing.assert_array_equal([*right.window, *right.events], [*papers.window, *papers.events])
    assert not right.notes
    assert "stronger than the published limit" in papers.notes[0]
    assert f"{name} corrects them" in papers.notes[0]


def test_a_results_folder_does_not_hide_an_entry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lz-2022").mkdir()
    assert load_detector("lz-2022").name == "LZ 2022"


def test_listing_does_not_import_jax():
    code = "import sys, ehijax.io.detectors.catalogue; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
