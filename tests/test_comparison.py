"""The conclusions of arXiv:1507.03902, and the verdict's logic."""

import functools

import numpy as np
import pytest
from support import SPEEDS, approx, cdms, likelihood, wimp

import ehijax as ehi

SUPERCDMS, LUX = "SuperCDMS 2014", "LUX 2013 (0 events)"


@functools.cache
def others():
    return [ehi.load_detector(name) for name in ("supercdms-2014", "lux-2013-zero")]


def compared(*particle, delta_l=None):
    return ehi.compare(ehi.confidence_band(likelihood(*particle), SPEEDS, delta_l), others())


def test_equal_couplings_are_incompatible():
    result = compared(9, 0, 1)
    assert result.compatible.tolist() == [False, False]
    assert result.verdict.startswith("Incompatible at 68% and 90%")
    narrow, wide = (cut[2:] for cut in result.cuts if cut.detector == SUPERCDMS)
    assert narrow == approx((420, 560), abs=10)  # the spacing of the speeds
    assert wide == approx((430, 490), abs=10)


def test_the_germanium_phobic_wimp_is_cut_by_lux():
    assert {cut[:2] for cut in compared(9, 0, -0.8).cuts} == {(LUX, 0), (LUX, 1)}


@pytest.mark.parametrize("particle", [(9, 0, -0.7), (3.5, -50, -0.8), (1.3, -200, -0.8)])
def test_the_other_three_are_compatible(particle):
    result = compared(*particle)
    assert result.compatible.all()
    assert result.verdict.startswith("Compatible at 68% and 90%")


def test_the_papers_remarks_fit_twice_its_delta_l():
    doubled = compared(9, 0, 1, delta_l=(2.7, 5.4))
    assert doubled.verdict.startswith("Compatible at 98% but not at 90%")
    closeness = np.asarray(doubled.band.lower[1]) / doubled.limits[0]
    assert (SPEEDS[closeness.argmax()], closeness.max()) == (450, approx(0.88, abs=0.01))
    ratio = (
        np.asarray(ehi.upper_limit(cdms(), wimp(), SPEEDS))[49:95] / doubled.band.upper[:, 49:95]
    )
    assert np.median(ratio[0]) > 1.8
    assert np.median(ratio[1]) == approx(1, abs=0.15)


def test_the_order_of_the_speeds_does_not_matter():
    backwards = ehi.compare(ehi.confidence_band(likelihood(), SPEEDS[::-1]), others())
    for found, expected in zip(backwards.cuts, compared(9, 0, 1).cuts, strict=True):
        assert found == approx(expected)
