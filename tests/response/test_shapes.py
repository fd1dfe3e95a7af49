"""Programs depend on size classes alone, and padding or tiles change no number."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from support import approx, cdms, compilations, small_detector, wimp

import ehijax as ehi
from ehijax.core.sizes import size_class
from ehijax.detectors.curve import Curve
from ehijax.detectors.resolution import Gaussian
from ehijax.likelihood.model import table_of
from ehijax.profile.toys import toy_setup
from ehijax.response.arguments import frozen_for
from ehijax.response.steps import step_rates

HALO = ehi.StandardHalo()


def eta(v):
    return HALO.eta(v, wimp(), 3e-41)


def everything(detector, speeds):
    v = np.linspace(300, 900, speeds)
    lik = ehi.Likelihood(detector, wimp())
    lik.xi(v), lik.h(v), lik.matrices(v), lik(v, np.full(speeds, -58.0)), lik.for_halo(eta)
    ehi.upper_limit(detector, wimp(), v), ehi.upper_limit(detector, wimp(), v, method="cls")
    ehi.cross_section_limit(detector, wimp(), HALO), ehi.expected_events(detector, wimp(), eta)
    ehi.expected_spectrum(detector, wimp(), eta, np.linspace(7, 20, speeds))
    ehi.crosses(detector, wimp()), ehi.simulate(detector, wimp(), eta, seed=1)
    return jax.tree.map(np.shape, table_of(lik).problem)


def with_efficiency(points):
    x = np.linspace(7, 100, points)
    element = dataclasses.replace(
        cdms().elements[0],
        observed_efficiency=Curve(x, 0.1 + x / 250),
        true_efficiency=Curve(x - 7, 1 - x / 500),
    )
    return dataclasses.replace(cdms(), elements=(element,))


def test_names_events_curves_and_speeds_compile_nothing():
    shapes = everything(cdms(), 5)
    words = {"name": "other", "citation": "x", "caveats": ("y",), "notes": ("z",), "unit": "keVnr"}
    variants = [dataclasses.replace(cdms(), **words), with_efficiency(3), with_efficiency(40)]
    variants += [cdms().with_events(np.linspace(8, 12, count)) for count in (1, 4, 8)]
    with compilations() as compiled:
        for speeds, detector in zip((1, 7, 33, 64, 65, 150), variants, strict=True):
            assert everything(detector, speeds) == shapes
    assert compiled == []


def test_some_thirty_events_fall_in_three_classes():
    ehi.simulate(cdms(), wimp(), eta, seed=1)
    for count in (15, 16):  # the last that fits the tall tile, and the first of the wide one
        ehi.Likelihood(cdms().with_events([9] * count), wimp())
    with compilations() as compiled:
        detectors = (cdms().with_events(np.linspace(8, 30, count)) for count in range(15, 51, 5))
        tables = [table_of(ehi.Likelihood(detector, wimp())) for detector in detectors]
    assert compiled == []
    assert len({table.problem.columns.response.shape for table in tables}) == 3


def test_size_classes():
    assert sorted({size_class(n) for n in range(300)}) == [8, 16, 32, 64, 96, 128, 192, 256, 384]
    assert all(n <= size_class(n) < 2 * max(n, 5) for n in range(5000))


def test_padding_is_inert_and_comes_last():
    uncertain = {"total": 1, "at_events": [0.1, 0.2], "uncertainty": 0.3}
    first = small_detector("first", events=[6.0, 9.0], background=uncertain)
    table = table_of(ehi.Likelihood([first, small_detector("second", count=4)], wimp(15)))
    rows, columns, _, nuisances, *_ = table.problem
    assert (table.real_rows, nuisances) == (4, 2)
    assert list(table.owner) == [0, 0, 0, 1] + [-1] * 12
    assert list(rows.events[:4]) == [1, 1, 0, 4]
    assert not np.any([rows.events[4:], rows.offset[4:], rows.quadratic[4:]])
    assert not columns.response[:, 4:].any()
    assert list(columns.position[:2]) == [-1, -1]
    assert np.all(np.diff(columns.position) >= 0)
    assert (len(columns.cost) % 64, columns.position[-1]) == (0, 1000)


@pytest.mark.slow
def test_the_gradient_by_the_energy_of_each_event():
    background = {"spectrum": [[0, 0.3], [30, 0.0]], "at_events": [0.24, 0.21, 0.17]}
    efficiency = {"observed": [[5, 0.2], [25, 0.8]]}
    base = small_detector(events=[6.0, 9.0, 13.0], background=background, efficiency=efficiency)

    def value(events):
        lik = ehi.Likelihood(dataclasses.replace(base, events=events), wimp(12))
        return lik([450.0, 600.0], np.log([1e-25, 4e-26]))

    found, slope = jax.jit(jax.value_and_grad(value))(base.events)
    assert found == approx(value(base.events), abs=1e-6)
    expected = [(value(base.events + h) - value(base.events - h)) / 2e-3 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(slope, expected, rtol=1e-4)


def test_long_noisy_curves_are_integrated_point_by_point():
    """A flat recoil spectrum, against a plain sum over a fine grid."""
    rng = np.random.default_rng(0)
    x, energy = np.linspace(5, 25, 2001), np.linspace(0, 32, 2001)
    observed, true = (Curve(knots, rng.uniform(0.2, 0.8, 2001)) for knots in (x, energy))
    base = small_detector(events=np.linspace(5, 25, 40))
    element = dataclasses.replace(
        base.elements[0], observed_efficiency=observed, true_efficiency=true
    )
    detector = dataclasses.replace(base, elements=(element,))
    flat = ehi.Wimp(20, 0, lambda recoil, v, nuclei, wimp: 0 * recoil + (299792.458 / v) ** 2)
    mass, tops = element.nuclei.mass[0], np.array([4.0, 11.203, 30.0])
    v = 299792.458 * np.sqrt(1e-6 * mass * tops / 2) * (1 / 20 + 1 / mass)
    found = step_rates(detector, frozen_for(flat, detector), detector.events, detector.window, v)

    def middles(low, high, count):
        return low + (np.arange(count) + 0.5) * (high - low) / count

    nuclei = 100 / (mass * 1.78266192e-27)
    for top, density, (count,) in zip(tops, *found, strict=True):
        recoil, seen = middles(0, top, 100_000), middles(5, 25, 20_000)
        # Each hundred neighbours act as one, at their centre of weight.
        weight = np.interp(recoil, true.x, true.y).reshape(-1, 100) * top / len(recoil)
        centre = (weight * recoil.reshape(-1, 100)).sum(axis=1) / weight.sum(axis=1)
        smooth = np.linspace(5, 25, 1561)  # every fortieth point is an event
        smeared = nuclei * stats.norm.pdf(smooth[:, None], centre, 0.8) @ weight.sum(axis=1)
        expected = smeared[::40] * np.interp(detector.events, x, observed.y)
        np.testing.assert_allclose(density, expected, rtol=3e-4, atol=1e-6 * expected.max())
        total = np.interp(seen, smooth, smeared) @ np.interp(seen, x, observed.y) / 1000
        assert count == approx(total, rel=3e-4)


@pytest.mark.parametrize("key", ["true", "observed"])
def test_an_element_that_is_never_counted_adds_nothing(key):
    def minimum(**keys):
        detector = small_detector(events=[6.0, 9.0], background={"total": 0}, **keys)
        return ehi.best_fit(ehi.Likelihood(detector, wimp(15))).neg2_log_l

    blind = {"Ge-74": {"efficiency": {key: 0}}}
    mixed = minimum(target={"Si-28": 0.5, "Ge-74": 0.5}, elements=blind, exposure_kg_day=200)
    assert mixed == approx(minimum(), abs=1e-5)


def test_toys_take_the_nodes_that_were_asked_for():
    usual, fine = (toy_setup(ehi.Likelihood(cdms(), wimp(), nodes=n), 360) for n in (None, 900))
    assert usual.nodes < 900 == fine.nodes


def test_toys_without_a_spectrum_are_shown_one_that_works():
    with pytest.raises(ehi.InputError, match=r"spectrum = \[\[5, 0.1\], \[25, 0.1\]\]"):
        ehi.simulate(small_detector(events=[], background={"total": 2}), wimp(), eta, seed=0)
    mended = small_detector(events=[], background={"total": 2, "spectrum": [[5, 0.1], [25, 0.1]]})
    assert mended.data.background_in(mended.window) == approx([2])


@pytest.mark.slow
def test_a_traced_resolution_that_outgrows_its_cells_gives_nan_not_a_wrong_number():
    base = small_detector(events=np.linspace(6, 24, 12))

    def counts(factor):
        detector = dataclasses.replace(base, resolution=Gaussian(sigma=0.8 * factor))
        return step_rates(detector, wimp(15), base.events, base.window, np.array([600.0])).density

    traced = jax.jit(counts)
    np.testing.assert_allclose(traced(0.5), counts(0.5), rtol=1e-5, atol=1e-9 * counts(0.5).max())
    assert np.isnan(traced(0.05)).any()


@pytest.mark.slow
def test_a_gap_limit_has_the_gradient_by_the_events_that_bound_the_gap():
    base = small_detector(events=[8.0, 11.0], resolution={"kind": "perfect"})

    def limit(events):
        return 1e26 * ehi.upper_limit(dataclasses.replace(base, events=events), wimp(30), 900)[0]

    expected = [(limit(base.events + h) - limit(base.events - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert expected[1] > 0
    np.testing.assert_allclose(jax.jit(jax.grad(limit))(base.events), expected, 1e-4, 1e-9)
