"""Each catalogue entry's limit, against a separate calculation and the published one."""

import dataclasses
import functools
import tomllib

import numpy as np
import pytest
from scipy import stats

import ehijax as ehi
from benchmarks.electrons import PUBLISHED as ELECTRONS
from benchmarks.published_limits import LZ_UNIT, PAPER, PUBLISHED, RECENT, limits
from benchmarks.sun import PUBLISHED as TELESCOPES
from ehijax.core.pytree import altered
from ehijax.io.detectors.catalogue import catalogue_names, catalogue_text
from ehijax.io.detectors.document import to_document

# Limits [cm²] by mass [GeV], from the same inputs by programs that share no code with ehijax.
# These have two digits, and are stated to be good to 10%; the next ones to 2%.
ROUGH = {
    "cdms-ii-si": {7.21: 2.0e-40, 10: 4.6e-41, 50.1: 1.1e-42},
    "paper-supercdms-2014": {8: 9.7e-43},
    "paper-cdmslite-2013": {3.008: 7.9e-40, 4.026: 1.2e-40, 6.054: 5.5e-41, 9.936: 5.3e-41},
    # The cross sections for one expected event, times the 2.303 that an empty window allows.
    "paper-lux-2013-zero": {10: 2.303 * 4.4e-45, 33: 2.303 * 1.7e-46, 100: 2.303 * 2.5e-46},
    "xenon100-2012": {8: 2.5e-42, 10: 3.1e-43, 20: 8.3e-45, 55: 2.5e-45},
}
PRECISE = {
    "xenon1t-2018": {10: 2.87e-45, 30: 9.15e-47, 100: 9.44e-47, 1000: 7.53e-46},
    "pandax-4t-2021": {9.757: 1.51e-45, 39.87: 8.90e-47, 99.54: 1.17e-46, 392.7: 3.80e-46},
    "pico-60-2019": {5.248: 8.05e-43, 10: 1.51e-43, 25.12: 8.79e-44, 100: 1.51e-43},
    "darkside-50-2018": {100: 1.14e-44, 1000: 3.78e-44, 10000: 3.44e-43},
}
# These come from ehijax itself, with trial files that were written apart from the entries. So they
# guard the entries' figures, and not the code.
RECORDED = {
    "lz-2022": {11: 2.96e-46, 36: 2.86e-47, 110: 5.11e-47, 1008: 4.25e-46},
    "lz-2024": {9: 2.43e-46, 16: 1.65e-47, 40: 6.03e-48, 129: 1.32e-47, 1008: 9.67e-47},
}
EXPECTED = ROUGH | PRECISE | RECORDED
#: The masses [GeV] at which an entry is over 15% stronger than published, and its ratio there.
STRONGER = {
    "cdms-ii-si": {19.055: 0.845},
    "cdmslite-2013": {2.183: 0.554},
    "lux-2013-zero": {252.3: 0.825, 5013: 0.841},
    "xenon100-2012": {6.22: 0.535},
    "pico-60-2019": {2.754: 0.429, 3.311: 0.773},
    "deap-3600-2019": {27.99: 0.829},
}
LZ_2026, SIDEBAND = ("lz-2026", "lz-2026-low"), "lz-2026-sideband"


def test_every_entry_with_a_limit_is_compared():
    names = {
        name for name in catalogue_names(whole=True) if not ehi.load_detector(name).is_modulation
    }
    names -= {case.entry for case in ELECTRONS} | set(TELESCOPES)
    assert names - {*LZ_2026, SIDEBAND} == set(PUBLISHED | PAPER)


def ratios(detector, name, expected, method=None):
    """The limits of `detector` over the `expected` ones, for the halo of the entry `name`."""
    case = (PUBLISHED | PAPER)[name]._replace(limits=expected)
    return np.array(limits(detector, case, method)) / list(expected.values())


@pytest.mark.parametrize("name", EXPECTED)
def test_entry_matches_a_separate_calculation(name):
    found = ratios(ehi.load_detector(name), name, EXPECTED[name])
    np.testing.assert_allclose(found, 1, rtol=0.1 if name in ROUGH else 0.02)


@pytest.mark.parametrize("name", PUBLISHED)
def test_entry_is_no_stronger_than_published_unless_it_says_so(name):
    detector, published = ehi.load_detector(name), PUBLISHED[name].limits
    found = dict(zip(published, ratios(detector, name, published), strict=True))
    stronger = {mass: ratio for mass, ratio in found.items() if round(ratio, 3) < 0.85}
    assert stronger == pytest.approx(STRONGER.get(name, {}), abs=0.005)
    assert any("stronger than the published" in x for x in detector.caveats) == bool(stronger)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("one", [3.2e-44, 5.3e-46, 6.9e-46]),
        ("three", [3.8e-44, 1.0e-45, 1.1e-45]),
        ("five", [3.8e-44, 1.0e-45, 1.1e-45]),
        ("many", [3.9e-44, 2.6e-45, 4.3e-45]),
    ],
)
def test_the_events_of_lux_with_the_papers_acceptance_match_a_separate_calculation(
    events, expected
):
    name = f"lux-2013-{events}"
    detector = ehi.load_detector("paper-lux-2013-zero").with_events(ehi.load_detector(name).events)
    found = ratios(detector, name, dict(zip((10, 33, 100), expected, strict=True)))
    np.testing.assert_allclose(found, 1, rtol=0.1)


def test_lux_has_the_efficiency_that_ddcalc_simulates_for_the_lower_half_of_the_band():
    energy = [4.571, 5.495, 7.586, 12.02, 19.05, 23.99]
    document = tomllib.loads(catalogue_text("lux-2013-one"))
    mean, true, observed = map(np.transpose, (document["mean"], *document["efficiency"].values()))
    s1, n = np.linspace(2, 30, 1401), np.arange(1, 80)[:, None]
    chances = stats.poisson.pmf(n.T, np.interp(energy, *mean)[:, None])
    density = chances @ stats.norm.pdf(s1, n, 0.37 * np.sqrt(n)) * np.interp(s1, *observed)
    found = np.trapezoid(density, s1) * np.interp(energy, *true)
    np.testing.assert_allclose(found, [0.537, 0.575, 0.505, 0.446, 0.403, 0.178], rtol=0.02)


def test_deap_has_the_light_of_a_recoil_one_standard_deviation_low():
    """The limits at its nominal light come from a trial file that was written apart."""
    low = 1 - np.hypot(0.4 / 6.1, np.hypot(0.01, 0.01) / 0.25)
    document = tomllib.loads(catalogue_text("deap-3600-2019"))
    nominal = ehi.detector_from_dict(document | {"mean": np.divide(document["mean"], [1, low])})
    expected = {29.68: 4.55e-44, 49.71: 6.66e-45, 99.26: 3.49e-45, 999.2: 1.44e-44}
    np.testing.assert_allclose(ratios(nominal, "deap-3600-2019", expected), 1, rtol=0.02)


def test_lz_2022_without_its_events_matches_a_separate_calculation():
    count = to_document(ehi.load_detector("lz-2022")) | {"count": 0, "limit_method": "poisson"}
    keys = {key: x for key, x in count.items() if key not in ("events", "resolution")}
    expected = {11: 2.92e-46, 36: 2.65e-47, 110: 3.78e-47, 1008: 2.91e-46}
    found = ratios(ehi.detector_from_dict(keys), "lz-2022", expected)
    np.testing.assert_allclose(found, 1, rtol=0.02)


def lz_entries():
    """Without the traces of Xe-124 and Xe-126, as in the reference; ehijax gives them Helm's."""

    def lighter(detector):
        (xenon,) = detector.elements
        fraction = np.where(np.asarray(xenon.nuclei.a) > 126, xenon.nuclei.fraction, 0.0)
        nuclei = altered(xenon.nuclei, fraction=fraction)
        return dataclasses.replace(detector, elements=(altered(xenon, nuclei=nuclei),))

    return [lighter(ehi.load_detector(name)) for name in LZ_2026]


def lz_wimp(delta):
    return ehi.Wimp(1000.0, delta, ehi.SpinIndependent(nuclear_model="gcn"))


# Computed apart from this code's nuclear responses, for LZ's unit coupling: the events in each
# entry, and the events per keV at 248 keV.
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("delta", "high", "low", "density"),
    [
        (0, 5.474e6, 8.088e8, 3436),
        (200, 2.943e5, 3.533e5, 230.6),
        (300, 1.212e4, 420.2, 16.61),
        (350, 156.4, 0.0254, 0.8156),
    ],
)
def test_the_rates_of_lz_2026(delta, high, low, density):
    wimp, detectors = lz_wimp(delta), lz_entries()
    eta = functools.partial(RECENT.eta, wimp=wimp, cross_section=LZ_UNIT)
    found = [ehi.expected_events(detector, wimp, eta) for detector in detectors]
    found.append(ehi.expected_spectrum(detectors[0], wimp, eta, [248.0])[0])
    np.testing.assert_allclose(found, [high, low, density], rtol=2e-3)


@pytest.mark.parametrize(
    ("delta", "v", "eta", "no_signal"),
    [(200, 589.9, 1.99e-30, 5.25), (300, 694.6, 3.77e-27, 10.87), (350, 757.2, 2.71e-27, 10.76)],
)
def test_the_best_fit_to_lz_2026_is_one_step(delta, v, eta, no_signal):
    lik = ehi.Likelihood(lz_entries(), lz_wimp(delta))
    fit = ehi.best_fit(lik)
    assert fit.v == pytest.approx([v], abs=0.3)
    assert fit.eta == pytest.approx([eta], rel=0.03, abs=0)
    assert float(lik([], [])) - fit.neg2_log_l == pytest.approx(no_signal, abs=0.02)


def higgsino(delta):
    return ehi.Wimp(1100.0, delta, ehi.SpinIndependent(-1 / 0.075, nuclear_model="helm"))


def yearly_mean(wimp, v_escape):
    """A Higgsino's halo function, averaged over the Earth's orbit of arXiv:1312.1355 in 2023."""
    days = 8400 + np.arange(48) * 365.25 / 48
    mean, perihelion = np.radians([280.460 + 0.9856474 * days, 282.932 + 0.0000471 * days])
    phase = np.exp(1j * mean) + 0.01671 * np.exp(1j * (2 * mean - perihelion))
    x, y = [0.049183, -0.494741, 0.867666], [0.994130, 0.108208, 0.005348]
    earth = 29.79 * (np.outer(phase.real, y) - np.outer(phase.imag, x))
    speeds = np.linalg.norm(earth + np.array([11.1, 250.2, 7.3]), axis=1)
    halos = [ehi.StandardHalo(238, speed, v_escape, rho=0.3) for speed in speeds]
    return lambda v: np.mean([halo.eta(v, wimp, 4.18e-41) for halo in halos], axis=0)


@pytest.mark.parametrize(("delta", "events"), [(300, 271), (350, 38.5), (370, 9.69), (377, 5.0)])
def test_the_sideband_of_lz_matches_a_separate_program(delta, events):
    """That program's values follow from masses of A u, which add up to 2.5% this near threshold."""
    sideband, wimp = ehi.load_detector(SIDEBAND), higgsino(delta)
    (xenon,) = sideband.elements
    nuclei = altered(xenon.nuclei, mass=0.931494 * np.asarray(xenon.nuclei.a))
    sideband = dataclasses.replace(sideband, elements=(altered(xenon, nuclei=nuclei),))
    found = ehi.expected_events(sideband, wimp, yearly_mean(wimp, 544))
    np.testing.assert_allclose(found, events, rtol=0.01)


@pytest.mark.parametrize(("delta", "v_escape", "events"), [(377, 544, 4.9), (423, 610, 8.8)])
def test_the_sideband_of_lz_matches_a_published_table(delta, v_escape, events):
    """Table I of arXiv:2609.04175. It rounds δ to 1 keV, and half of that is 5% in the events."""
    wimp = higgsino(delta)
    found = ehi.expected_events(ehi.load_detector(SIDEBAND), wimp, yearly_mean(wimp, v_escape))
    np.testing.assert_allclose(found, events, rtol=0.05)


def test_the_sideband_costs_a_halo_its_events_there_times_the_acceptance():
    wimp, window = higgsino(370), [ehi.load_detector(name) for name in LZ_2026]
    step = [850.0], [np.log(1e-28)]
    document = tomllib.loads(catalogue_text(SIDEBAND))
    events = ehi.expected_events(ehi.load_detector(SIDEBAND), wimp, lambda v: 1e-28 * (v <= 850))
    assert events > 1
    for acceptance in (1, 0.5):
        sideband = ehi.detector_from_dict(document | {"efficiency": {"observed": acceptance}})
        cost = ehi.Likelihood([*window, sideband], wimp)(*step) - ehi.Likelihood(window, wimp)(
            *step
        )
        np.testing.assert_allclose(cost, 2 * (acceptance * events + 0.6), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "masses", "within"),
    [
        ("cdms-ii-si", (7.21, 10, 19.055, 50.1, 100), 0.05),
        ("paper-supercdms-2014", (8,), 0.05),
        ("supercdms-2014", (4.839, 6.116, 8, 10.728, 39.81), 0.15),  # its energies are rounded
        ("cdmslite-2013", (3.008, 4.026, 6.054, 9.936, 20), 0.1),
    ],
)
def test_the_optimum_interval_gives_the_published_limit(name, masses, within):
    published = {mass: (PUBLISHED | PAPER)[name].limits[mass] for mass in masses}
    found = ratios(ehi.load_detector(name), name, published, "optimum-interval")
    np.testing.assert_allclose(found, 1, rtol=within)


@pytest.mark.parametrize("name", ["lz-2022", "lz-2024", "lz-2026-low"])
def test_a_threshold_within_the_efficiency_is_not_applied_twice(name):
    smeared = ehi.load_detector(name)
    sharp = ehi.detector_from_dict(to_document(smeared) | {"resolution": {"kind": "perfect"}})
    found = [ehi.expected_events(d, ehi.Wimp(5.0), lambda v: 1 + 0 * v) for d in (smeared, sharp)]
    np.testing.assert_allclose(*found, rtol=1e-3)
