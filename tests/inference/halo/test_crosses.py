"""Crosses: the authors' values, what they average, and when they are refused."""

import dataclasses
import tomllib

import jax
import numpy as np
import pytest
from scipy import stats

import ehijax as ehi
from ehijax.inference.halo.crosses import crosses
from ehijax.io.detectors.catalogue import catalogue_text
from tests import oracle

SILICON = ehi.load_detector("cdms-ii-si")
DAMA = ehi.load_detector("dama-libra-2kev")
WIDE = [2, 4, 6, 20]


def test_cdms_matches_the_authors_program():
    """CoddsDM (github.com/Andreea-G/Codds_DarkMatter) at 9 GeV."""
    found = crosses(SILICON, ehi.Wimp(9))
    assert (found.name, found.modulation) == ("CDMS-II-Si", False)
    np.testing.assert_allclose(found.eta, [9.03e-26, 6.47e-26, 5.76e-26], rtol=0.01)
    np.testing.assert_allclose(found.v, [470, 519, 565], rtol=0.01)
    np.testing.assert_allclose(found.lower / found.eta, stats.gamma.ppf(0.16, 1))
    np.testing.assert_allclose(found.upper / found.eta, stats.gamma.ppf(0.84, 2))


@pytest.mark.parametrize(("mass", "delta"), [(9, 0), (3.5, -50), (1.3, -200)])
def test_each_bar_holds_nine_tenths_of_the_response(mass, delta):
    spec = tomllib.loads(catalogue_text("cdms-ii-si")) | {"events": []}
    found = crosses(SILICON, ehi.Wimp(mass, delta))
    for i in range(3):
        speeds = [found.v_low[i], found.v_high[i], 1000]
        window = {"window": found.edges[i : i + 2]}
        xi, _ = oracle.response(spec | window, {"mass": mass, "delta": delta}, speeds)
        assert (xi[1] - xi[0]) / xi[2] == pytest.approx(0.9, abs=1e-3)
        assert found.eta[i] * xi[2] == pytest.approx(1, rel=1e-4)
        assert found.v_low[i] <= found.v[i] <= found.v_high[i]


def test_an_empty_bin_and_a_subtracted_background():
    edges = [7, 8, 10, 12.3]
    plain = crosses(SILICON, ehi.Wimp(9), edges=edges)
    assert (plain.lower[0], plain.eta[0]) == (0, 0)
    assert plain.eta[2] > 0  # the last edge belongs to the last bin
    net = crosses(SILICON, ehi.Wimp(9), edges=edges, subtract_background=True)
    background = 2.3 * (0.0208345 + 0.0217355) / 2
    assert net.eta[2] / plain.eta[2] == pytest.approx(1 - background)


def test_bins_out_of_reach_are_left_out():
    assert crosses(SILICON, ehi.Wimp(9), v_max=530).edges.tolist() == [7, 9, 11]


def test_modulation_amplitudes_on_sodium():
    found = crosses(DAMA, ehi.Wimp(12), edges=WIDE, element="Na")
    assert found.modulation
    spec = tomllib.loads(catalogue_text("dama-libra-2kev"))
    # With no light from iodine, the oracle sees sodium alone.
    spec |= {"events": [], "window": [2, 4], "exposure_kg_day": 1}
    spec["elements"]["I"]["efficiency"] = {"true": 0}
    (xi,), _ = oracle.response(spec, {"mass": 12, "delta": 0}, [1000])
    amplitude = 0.5 * np.sum(spec["bins"]["values"][:4])
    error = 0.5 * np.linalg.norm(spec["bins"]["errors"][:4])
    expected = stats.norm.ppf([0.16, 0.5, 0.84], amplitude, error) / xi
    np.testing.assert_allclose([found.lower[0], found.eta[0], found.upper[0]], expected, rtol=1e-3)


def test_elements_share_a_cross_only_where_their_speeds_agree():
    for mass in (9, 20):
        with pytest.raises(ehi.InputError, match=r'Na near \d+ and I near .*element="Na"'):
            crosses(DAMA, ehi.Wimp(mass), edges=WIDE)
    both, iodine = (crosses(DAMA, ehi.Wimp(300), edges=WIDE, element=e) for e in (None, "I"))
    assert 0.9 < both.eta[0] / iodine.eta[0] < 1


def test_a_response_that_never_ends_is_refused():
    ideal = ehi.detector_from_dict(
        {"format": 1, "name": "ideal", "target": "F", "exposure_kg_day": 1, "window": [5, 9]}
        | {"events": [6], "resolution": {"kind": "perfect"}}
    )
    with pytest.raises(ehi.InputError, match="does not fall as 1/v²"):
        crosses(ideal, ehi.Wimp(9, 0, ehi.MagneticDipole()), edges=[5, 9])


@pytest.mark.parametrize(
    ("detector", "mass", "options", "message"),
    [
        (SILICON, 2, {}, "no bin of CDMS-II-Si responds"),
        (SILICON, 9, {"edges": [5, 9]}, "outside the window"),
        (SILICON, 9, {"element": "Ge"}, "unknown element of the target"),
        (SILICON, 9, {"cl": 68}, "cl must be a fraction"),
        (dataclasses.replace(SILICON, cross_edges=None), 9, {}, "no default bins"),
        (DAMA, 9, {"edges": [2, 3.2]}, "3.2 keVee is not a bin edge"),
        (DAMA, 9, {"subtract_background": True}, "no exactly known background"),
        (ehi.load_detector("xenon1t-2018"), 9, {}, "no energies to bin"),
    ],
)
def test_refusals(detector, mass, options, message):
    with pytest.raises(ehi.InputError, match=message):
        crosses(detector, ehi.Wimp(mass), **options)


def test_tracing_is_refused():
    with pytest.raises(ehi.InputError, match="outside of jit"):
        jax.jit(crosses)(SILICON, ehi.Wimp(9))
