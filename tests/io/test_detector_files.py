"""Detector format 1: what each key means, what is refused, and the way back to a document."""

import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest
from support import ROOT

from ehijax.detectors.background import Background
from ehijax.detectors.curve import HIGHEST_ENERGY, Curve
from ehijax.detectors.resolution import Gaussian, Perfect
from ehijax.errors import InputError
from ehijax.io.detectors.catalogue import catalogue_names
from ehijax.io.detectors.document import to_document
from ehijax.io.detectors.loader import detector_from_dict, load_detector

SAVED = ROOT / "tests/fixtures" / "format-1"
STOPS_SHORT = pytest.mark.filterwarnings("ignore::ehijax.errors.InputWarning")
COUNTING = {"format": 1, "name": "test", "target": "Ge", "exposure_kg_day": 10, "count": 2}
UNBINNED = COUNTING | {
    "count": None,
    "events": [5, 3],
    "window": [2, 12],
    "resolution": {"kind": "perfect"},
}


def points(curve):
    return np.transpose([curve.x, curve.y]).tolist()


def observed(table):
    detector = detector_from_dict(COUNTING | {"efficiency": {"observed": table}})
    return points(detector.elements[0].observed_efficiency)


def test_saved_file_with_events():
    detector = load_detector(SAVED / "events.toml")
    sodium, iodine, germanium = detector.elements
    assert (detector.name, detector.unit) == ("Détecteur à deux cibles", "keVee")
    assert (detector.dataset, detector.limit_method) == ("made-up", "optimum-interval")
    assert (detector.exposure, detector.cross_edges.tolist()) == (1250.5, [2, 5, 10])
    assert detector.events.tolist() == [7.25, 2.5, 12.3]
    assert detector.resolution.variance.tolist() == [0.01, 0.002, 0]
    assert [e.nuclei.fraction.sum() for e in detector.elements] == pytest.approx([0.2, 0.5, 0.3])
    assert points(sodium.mean) == [[0, 0], [10, 1.5], [50, 11.25], [100, 28]]
    assert [points(e.mean)[1] for e in (iodine, germanium)] == [[1, 0.09], [1, 0.25]]
    assert points(iodine.true_efficiency) == [[5, 0], [15, 0.9], [500, 0.9]]
    assert points(germanium.observed_efficiency) == [[2, 0.205], [4, 0.6], [20, 0.8]]
    assert germanium.nuclei.spin_data.neutron_spin.tolist() == [0.378]
    background = detector.background
    assert background.at_events.tolist() == [0.0625, 0.0783, 0.0457]
    assert (background.total, background.scale, background.uncertainty) == (0.9, 1.5, 0.2)


def test_saved_file_with_bins():
    detector = load_detector(SAVED / "bins.toml")
    assert (detector.unit, detector.window.tolist()) == ("PE", [2, 30])
    assert (detector.background.total, detector.background.free) == (4, True)
    highest = detector.resolution.highest
    assert highest - 8 * 0.4 * np.sqrt(highest) >= 30


@pytest.mark.filterwarnings("error::ehijax.errors.InputWarning")
@pytest.mark.parametrize(
    "source", [*catalogue_names(whole=True), *sorted(SAVED.glob("*.toml"))], ids=str
)
def test_a_document_rebuilds_its_detector(source):
    detector = load_detector(source)
    rebuilt = detector_from_dict(json.loads(json.dumps(to_document(detector), allow_nan=False)))
    assert jax.tree.structure(rebuilt) == jax.tree.structure(detector)
    for new, old in zip(jax.tree.leaves(rebuilt), jax.tree.leaves(detector), strict=True):
        assert isinstance(old, np.ndarray | np.float64)
        assert old.dtype == np.float64
        np.testing.assert_allclose(new, old, rtol=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    folder = shutil.copytree(SAVED, tmp_path / "copy")
    text = (SAVED / "events.toml").read_text("utf-8")
    for word in ("format", "resolution", "gaussian", "Na", "keVee", "optimum-interval", "column"):
        text = text.replace(word, word.upper())
    (folder / "events.toml").write_text(text, encoding, newline="\r\n")
    expected = to_document(load_detector(SAVED / "events.toml"))
    assert to_document(load_detector(folder / "events.toml")) == expected


def test_defaults_of_a_counting_experiment():
    detector = detector_from_dict(COUNTING)
    (element,) = detector.elements
    assert detector.window.tolist() == [0, HIGHEST_ENERGY]
    assert isinstance(detector.resolution, Perfect)
    assert detector.background is None
    assert points(element.mean) == [[0, 0], [1, 1]]
    assert points(element.true_efficiency) == [[0, 1], [HIGHEST_ENERGY, 1]]


def test_arrays_serve_as_lists():
    detector = detector_from_dict(UNBINNED | {"events": np.array([5, 3]), "window": (2, 12)})
    assert detector.events.tolist() == [5, 3]


def test_a_zero_total_is_zero_everywhere():
    detector = detector_from_dict(UNBINNED | {"background": {"total": 0}})
    assert detector.background.at_events.tolist() == [0, 0]
    assert not detector.with_events([4.0]).background.spectrum.y.any()


@STOPS_SHORT
def test_the_total_follows_from_a_spectrum_or_from_rates():
    spectrum = {"spectrum": [[0, 0.1], [7, 0.1], [7, 0.2], [10, 0.2]]}
    assert detector_from_dict(UNBINNED | {"background": spectrum}).background.total == (
        pytest.approx(5 * 0.1 + 3 * 0.2)
    )
    bins = {"kind": "gaussian", "edges": [2, 4, 12], "values": [1, -1], "errors": [1, 1]}
    binned = UNBINNED | {"events": None, "bins": bins, "background": {"per_bin": [0.5, 0.25]}}
    assert detector_from_dict(binned).background.total == 10 * (2 * 0.5 + 8 * 0.25)


@STOPS_SHORT
def test_a_common_and_an_own_efficiency_multiply():
    common, own = [[1, 0], [6, 1], [6, 0.5], [20, 0.7]], [[0, 0], [9, 0.4], [9, 0.8], [15, 1]]
    document = {"efficiency": {"true": common}, "elements": {"Ge": {"efficiency": {"true": own}}}}
    curve = detector_from_dict(COUNTING | document).elements[0].true_efficiency
    x = np.linspace(1.001, 14.999, 5000)
    exact = np.interp(x, *np.transpose(common)) * np.interp(x, *np.transpose(own))
    np.testing.assert_allclose(np.interp(x, curve.x, curve.y), exact, rtol=1e-4, atol=1e-5)
    assert curve.x[[0, -1]].tolist() == [1, 15]
    assert curve.x[1:][np.diff(curve.x) == 0].tolist() == [6, 9]


@STOPS_SHORT
def test_jumps_keep_their_direction():
    step = [[1, 0.1], [2, 0.2], [2, 0.4], [3, 0.5], [4, 0.5], [4, 0.3], [5, 0.2]]
    assert observed(step[::-1]) == observed(step[3:] + step[:3]) == step
    saw = [[1, 0.1], [2, 0.9], [2, 0.2], [3, 0.5]]
    assert observed(saw) == saw
    with pytest.raises(InputError, match="jump at 2 is unclear"):
        observed(saw[::-1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": None}, "format = 1"),
        ({"format": 2, "novelty": 1}, "upgrade ehijax"),
        ({"exposure": 1}, "did you mean 'exposure_kg_day'"),
        ({"Name": "again"}, "given twice"),
        ({"exposure_kg_day": "10"}, "exposure_kg_day must be a number"),
        ({"exposure_kg_day": -1}, "greater than 0"),
        ({"events": [3, float("nan")]}, "events, entry 2 must be a finite number"),
        ({"events": [30]}, "outside the window"),
        ({"count": 1}, "exactly one"),
        ({"window": None}, "window is missing"),
        ({"window": [2]}, "pair of numbers"),
        ({"resolution": None}, "[resolution] is missing"),
        ({"resolution": {"kind": "gausian"}}, "did you mean 'gaussian'"),
        ({"resolution": {"kind": "perfect", "sigma": 1}}, "no width"),
        ({"resolution": {"kind": "perfect", "events": []}}, "above the first [section]"),
        ({"resolution": {"kind": "photoelectrons", "sigma": 0.4}}, "no light yield"),
        ({"target": "granite"}, "not a chemical formula"),
        ({"target": {"Ge": 0.5}}, "add up to 0.5"),
        ({"elements": {"Si": {}}}, "choose from Ge"),
        ({"efficiency": {"observed": 50}}, "efficiency.observed: 50 is above 1"),
        ({"efficiency": {"obseved": 1}}, "did you mean 'observed'"),
        ({"efficiency": {"true": [[1, 0, 2]]}}, "efficiency.true, entry 1 must be a pair"),
        ({"quenching": 30}, "as a fraction"),
        ({"quenching": 0.3, "mean": [[0, 0], [1, 1]]}, "keep one"),
        ({"mean": [[1, 1], [2, 1]]}, "does not at 2 keV"),
        ({"background": {}}, "total is missing"),
        ({"background": {"total": 1, "at_events": [0.1]}}, "1 entries for 2 events"),
        ({"background": {"total": 0, "at_events": [0.1, 0]}}, "total = 0"),
        ({"background": {"total": 1.03, "spectrum": [[2, 0.1], [12, 0.1]]}}, "adds up to 1 "),
        ({"background": {"total": 1, "uncertainty": "20%"}}, "'free'"),
        ({"limit_method": "max gap"}, "did you mean 'maximum-gap'"),
    ],
)
def test_refusals_are_one_line_with_the_cause(change, words):
    with pytest.raises(InputError) as caught:
        detector_from_dict(UNBINNED | change)
    assert words in str(caught.value)
    assert "\n" not in str(caught.value)


def test_errors_name_the_file(tmp_path):
    path = tmp_path / "mine.toml"
    with pytest.raises(InputError, match=r"mine\.toml: cannot be read"):
        load_detector(path)
    path.write_text("format = 1\nexposure_kg_day = 140,2\n")
    with pytest.raises(InputError, match=r"mine\.toml: .*line 2.*decimal point"):
        load_detector(path)
    path.write_text('format = 1\nname = "x"\nexposure_kg_day = 1\n')
    with pytest.raises(InputError, match=r"mine\.toml: target is missing"):
        load_detector(path)


def varied(**fields):
    return dataclasses.replace(load_detector("cdms-ii-si"), **fields)


def varied_element(**fields):
    return dataclasses.replace(load_detector("cdms-ii-si").elements[0], **fields)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: varied(exposure=np.nan), "exposure must be finite and positive"),
        (lambda: varied(events=[8, -1, 9]), "event energies must be finite and non-negative"),
        (lambda: varied(window=[7, np.inf]), "the window must be finite"),
        (lambda: varied(window=[7, 1e300]), "the window ends above"),
        (lambda: varied(elements=()), "needs a target"),
        (lambda: varied(resolution=0.3), "resolution must be Gaussian"),
        (lambda: varied(resolution=Gaussian(sigma=1e300)), "wider than the window"),
        (lambda: varied(resolution=Gaussian(sigma=1e-300)), "too narrow"),
        (lambda: varied_element(true_efficiency=Curve([0, 9], [1, np.nan])), "must be finite"),
        (lambda: varied_element(true_efficiency=Curve([9, 0], [1, 1])), "sorted by energy"),
        (lambda: varied_element(observed_efficiency=Curve([0, 9], [1, 50])), "is above 1"),
        (lambda: varied_element(mean=Curve([0, 9], [1, 1])), "must rise strictly"),
        (lambda: Background(1, spectrum=Curve([0, 9], [1, -1])), "non-negative, not -1"),
    ],
)
def test_variations_made_in_python_are_checked(build, message):
    with pytest.raises(InputError, match=message):
        build()
