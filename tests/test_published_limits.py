"""Each catalogue entry's limit on the cross section, against a separate calculation."""

import dataclasses

import numpy as np
import pytest

import ehijax as ehi
from benchmarks.published_limits import PUBLISHED, limits
from ehijax.detectors.curve import Curve
from ehijax.detectors.model import Background
from ehijax.io.detectors.catalogue import catalogue_names

# At the masses of PUBLISHED [cm²], from the same inputs by programs that share no code with ehijax.
# These have two digits, and are stated to be good to 10%; the next ones to 2%.
ROUGH = {
    "cdms-ii-si": [2.0e-40, 4.6e-41, 1.1e-42],
    "supercdms-2014": [9.7e-43],
    "cdmslite-2013": [7.9e-40, 1.2e-40, 5.5e-41, 5.3e-41],
    # The cross sections for one expected event, times the 2.303 that an empty window allows.
    "lux-2013-zero": np.log(10) * np.array([4.4e-45, 1.7e-46, 2.5e-46]),
    "lux-2013-one": [3.2e-44, 5.3e-46, 6.9e-46],
    "lux-2013-three": [3.8e-44, 1.0e-45, 1.1e-45],
    "lux-2013-five": [3.8e-44, 1.0e-45, 1.1e-45],
    "lux-2013-many": [3.9e-44, 2.6e-45, 4.3e-45],
    "xenon100-2012": [2.5e-42, 3.1e-43, 8.3e-45, 2.5e-45],
}
PRECISE = {
    "xenon1t-2018": [2.87e-45, 9.15e-47, 9.44e-47, 7.53e-46],
    "lz-2022": [2.92e-46, 2.65e-47, 3.78e-47, 2.91e-46],
    "pandax-4t-2021": [1.51e-45, 8.90e-47, 1.17e-46, 3.80e-46],
    "pico-60-2019": [8.05e-43, 1.51e-43, 8.79e-44, 1.51e-43],
    "darkside-50-2018": [1.14e-44, 3.78e-44, 3.44e-43],
}


def in_a_shared_shape(name):
    """The same detector, padded with repeats so that its relatives need no compile of their own."""
    detector = ehi.load_detector(name)
    if name.startswith("lux"):
        events = np.pad(detector.events, (0, 24 - len(detector.events)), constant_values=30)
        return dataclasses.replace(detector, name="LUX", citation="", caveats=(), events=events)
    if detector.count is not None and detector.elements[0].name == "Xe":
        (xenon,) = detector.elements
        curve = xenon.true_efficiency
        padded = Curve(*(np.pad(x, (0, 40 - len(x)), "edge") for x in (curve.x, curve.y)))
        return ehi.Detector(
            "xenon",
            (dataclasses.replace(xenon, true_efficiency=padded),),
            detector.exposure,
            detector.window,
            detector.resolution,
            count=detector.count,
            background=detector.background or Background(0),
            limit_method=detector.limit_method,
        )
    return detector


def test_every_entry_with_a_limit_is_compared():
    names = {name for name in catalogue_names() if not ehi.load_detector(name).is_modulation}
    assert names == set(PUBLISHED) == set(ROUGH | PRECISE)


@pytest.mark.parametrize("name", PUBLISHED)
def test_entry_matches_a_separate_calculation(name):
    found = limits(in_a_shared_shape(name), PUBLISHED[name])
    np.testing.assert_allclose(found, (ROUGH | PRECISE)[name], rtol=0.1 if name in ROUGH else 0.02)


@pytest.mark.parametrize("name", ["cdms-ii-si", "supercdms-2014"])
def test_the_optimum_interval_gives_the_published_limit(name):
    case = PUBLISHED[name]
    found = limits(ehi.load_detector(name), case, "optimum-interval")
    np.testing.assert_allclose(found, list(case.limits.values()), rtol=0.05)
