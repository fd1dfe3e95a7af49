"""Galactic shells: one shell, their sums, and fits of amplitudes with or without other data."""

import dataclasses
import functools
import json

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import optimize, stats
from support import approx, cdms, small_detector

import ehijax as ehi
from ehijax.cli import main
from ehijax.detectors.data import Bins
from ehijax.io.results.results import Record
from ehijax.physics.shells import shell_function
from ehijax.plot.figures import figure_of

#: As far as the reference values' grid of shells reaches.
SHELLS = ehi.GalacticShells(v_escape=543.0)
GRID = np.append(0.1, np.arange(1.0, 543.1, 0.5))
SPEEDS = np.linspace(0.0, 800.0, 17)


@functools.cache
def bins_of(name="dama-libra-2021", low=2.0, sodium=False):
    """A catalogue entry's amplitudes from `low` to 8 keVee, and perhaps its sodium alone.

    The reference values have Helm's form factor.
    """
    whole = ehi.load_detector(name)
    own, (i, j) = whole.bins, np.searchsorted(whole.bins.edges, [low, 8.0])
    bins = Bins("modulation", own.edges[i : j + 1], own.values[i:j], own.errors[i:j])
    elements = whole.elements[: 1 if sodium else 2]
    return dataclasses.replace(whole, bins=bins, elements=elements, keeps_helm=True)


@functools.cache
def dama(mass=10.0, sodium=False):
    return ehi.Likelihood(bins_of(sodium=sodium), ehi.Wimp(mass), basis=SHELLS)


@functools.cache
def joint():
    return ehi.Likelihood([cdms(), bins_of()], ehi.Wimp(9.0), basis=SHELLS)


def over_the_year(v, u, phases=4000):
    """g⁰ and g¹ from the definition of g, by the midpoint rule."""
    cosine = np.cos((np.arange(phases) + 0.5) * np.pi / phases)
    v, u, s = np.asarray(v)[..., None], np.asarray(u)[..., None], 232 + 14.6 * cosine
    g = np.maximum(0, u + s - np.maximum(v, abs(u - s))) / (2 * u * s)
    return g.mean(axis=-1), 2 * (g * cosine).mean(axis=-1)


def peer(lik, u=GRID, pin=None, value=None, cap=None):
    """−2 ln L by Clarabel on the shells `u`, of CDMS-II-Si or nothing and then of amplitudes."""
    *unbinned, last = lik.detectors
    events, amplitudes = np.split(np.asarray(lik.h(u)), [-len(last.data)])
    amplitudes, data = amplitudes / last.bins.errors[:, None], last.bins.values / last.bins.errors
    xi = sum(np.asarray(ehi.Likelihood(d, lik.wimp, basis=SHELLS).xi(u)) for d in unbinned)
    scale = xi + np.linalg.norm(amplitudes, axis=0) + (0 if pin is None else abs(pin / value))
    w = cp.Variable(len(u), nonneg=True)  # in units that make each shell matter about as much
    goal, limits = cp.sum_squares(amplitudes / scale @ w - data), []
    for model in (detector.background for detector in unbinned):
        logs = cp.sum(cp.log(events / scale @ w + model.at_events))
        goal += 2 * (model.total + xi / scale @ w - logs)
    if pin is not None:
        limits.append(pin / value / scale @ w == 1)
    if cap is not None:
        limits.append(cap / scale @ w <= 1)
    return cp.Problem(cp.Minimize(goal), limits).solve(cp.CLARABEL, max_step_fraction=0.8)


@pytest.mark.parametrize(
    ("u", "v", "average", "amplitude"),
    [
        (100, 50, 4.31891e-3, -2.72063e-4),
        (100, 200, 2.84055e-3, 1.36031e-4),
        (100, 332, 9.54580e-5, 1.49366e-4),
        (232, 10, 4.20686e-3, -1.28541e-4),
        (300, 50, 3.33333e-3, 0.0),
        (300, 200, 2.38648e-3, -4.53438e-5),
        (300, 400, 9.46849e-4, 4.53438e-5),
        (300, 520, 8.56094e-5, 9.48561e-5),
        (300, 545, 1.08173e-6, 2.11566e-6),
        (500, 600, 5.68109e-4, 2.72063e-5),
    ],
)
def test_one_shell_has_the_reference_values(u, v, average, amplitude):
    assert shell_function(v, u, 232.0, 14.6) == approx((average, amplitude), rel=5e-6, abs=0)


def test_the_closed_form_is_the_average_over_the_year_with_finite_derivatives():
    v, u = np.random.default_rng(0).uniform(1, [[800], [550]], (2, 300))
    assert np.array(shell_function(v, u, 232.0, 14.6)) == approx(
        np.array(over_the_year(v, u)), abs=1e-9
    )
    kinks = np.array([53.4, 82.6, 517.4, 546.6, 300.0])
    slopes = jax.jit(jax.jacrev(lambda u: shell_function(300.0, u, 232.0, 14.6)))(kinks)
    assert np.isfinite(np.array(slopes)).all()


@pytest.mark.parametrize("interaction", [ehi.SpinIndependent(), ehi.MagneticDipole()])
def test_maxwellian_weights_give_the_standard_halo(interaction):
    wimp, halo, detector = ehi.Wimp(30.0, 0.0, interaction), ehi.StandardHalo(), bins_of()
    u = np.arange(0.5, 544)
    share = u**2 * np.exp(-((u / 220) ** 2))
    weights = share / share.sum() * 0.3 / 30 * 1e-41 * 299792.458**2 * 1e5 * 86400
    amplitude = functools.partial(halo.eta_modulation, wimp=wimp, cross_section=1e-41)
    wanted = np.asarray(amplitude(SPEEDS))
    found = shell_function(SPEEDS[:, None], u[None], 232.0, 14.6).modulation @ weights
    assert found == approx(wanted, abs=2e-4 * wanted.max())

    events = ehi.expected_events(detector, wimp, amplitude, edges=detector.bins.edges)
    rates = np.asarray(events) / detector.data.events_per_value
    rows = ehi.Likelihood(detector, wimp, basis=ehi.GalacticShells()).h(u)
    assert rows @ weights == approx(rates, abs=1e-4 * abs(rates).max())


@pytest.mark.parametrize("delta", [0.0, 20.0, -30.0])
@pytest.mark.parametrize("resolution", [{"kind": "gaussian", "sigma": 0.8}, {"kind": "perfect"}])
def test_a_shell_gives_the_events_of_its_halo_function(delta, resolution):
    detector = small_detector(resolution=resolution, count=3, background={"total": 1.0})
    wimp, u = ehi.Wimp(20.0, delta), np.array([380.0, 450.0, 530.0])
    wanted = [
        ehi.expected_events(
            detector, wimp, lambda v, x=x: shell_function(v, x, 232.0, 14.6).average
        )
        for x in u
    ]
    assert ehi.Likelihood(detector, wimp, basis=SHELLS).xi(u) == approx(
        np.array(wanted), rel=2e-4, abs=1e-6 * float(wanted[-1])
    )


@pytest.mark.parametrize("mass", [5.0, 10.0, 50.0, 200.0])
def test_amplitudes_alone_are_non_negative_least_squares(mass):
    bins, fit = bins_of().bins, ehi.best_fit(dama(mass))
    rows = np.asarray(dama(mass).h(GRID)) / bins.errors[:, None]
    _, residual = optimize.nnls(rows / np.abs(rows).max(), bins.values / bins.errors)
    assert fit.certified
    assert fit.neg2_log_l == approx(residual**2, abs=5e-4)
    assert dama(mass)(fit.v, np.log(fit.eta)) == approx(fit.neg2_log_l, abs=1e-8)
    assert fit.q(GRID).min() > -1e-3 * fit.q(GRID).max()  # shells are placed to 0.03 km/s


@pytest.mark.parametrize(
    ("mass", "sodium", "chi2", "shells", "rate", "fraction"),
    [
        (5.0, True, 60.9, [543], (0.094, 0.083, 0.105), (9.2, 9.2, 9.5)),
        (10.0, True, 10.4, [240, 383, 543], (0.137, 0.104, 0.176), (8.3, 6.5, 10.5)),
        (15.0, True, 10.1, [146, 252, 543], (0.32, 0.075, 0.78), (3.5, 1.4, 14.6)),
        (10.0, False, 10.5, [242, 384, 543], (0.137, 0.104, 0.175), (8.3, 6.5, 10.5)),
        (50.0, False, 10.4, [162, 272, 475, 543], (2.6, 0.22, 8.7), (0.4, 0.1, 5.1)),
    ],
)
def test_dama_has_the_reference_values(mass, sodium, chi2, shells, rate, fraction):
    """They are from an independent fit on shells 2 km/s apart, and are rounded."""
    found = ehi.unmodulated_signal(dama(mass, sodium), [2, 6], 2.7)
    assert found.certified
    assert found.fit.neg2_log_l == approx(chi2, abs=0.05)
    assert found.fit.v == approx(shells, abs=1)
    assert found.fit.boundary[-1] == "v_escape"
    assert [x.item() for x in (found.rate, found.lower, found.upper)] == approx(rate, rel=0.025)
    shares = found.fraction, found.fraction_lower, found.fraction_upper
    assert [100 * x.item() for x in shares] == approx(fraction, abs=0.05)


@pytest.mark.parametrize("lik", [dama, joint])
@pytest.mark.parametrize("quantity", ["average", "modulation"])
def test_a_general_solver_finds_the_level_at_each_edge(lik, quantity):
    band = ehi.confidence_band(lik(), SPEEDS, 2.7, quantity=quantity)
    lowest = band.fit.neg2_log_l
    assert band.certified
    assert lowest == approx(peer(lik()), abs=1e-3)
    edges = np.concatenate([band.lower[0], band.upper[0]])
    chosen = np.flatnonzero(np.isfinite(edges) & (edges != 0))[::4]
    assert set(np.sign(edges[chosen])) == ({1, -1} if quantity == "modulation" else {1})
    for v, edge in zip(np.tile(SPEEDS, 2)[chosen], edges[chosen], strict=True):
        kinks = np.abs(v + np.array([-246.6, -217.4, 217.4, 246.6]))[:, None]
        u = np.unique(np.clip(np.append(GRID, kinks + np.linspace(-1, 1, 41)), 0.1, 543))
        pin = over_the_year(v, u, 1000)[quantity == "modulation"]
        assert peer(lik(), u, pin, edge) - lowest == approx(2.7, abs=3e-3), v


@pytest.mark.slow
def test_a_scan_of_the_amplitude_passes_through_zero_and_meets_the_band():
    band = ehi.confidence_band(dama(), [300.0], 2.7, quantity="modulation")
    heights = [band.lower.item(), 0.0, band.upper.item()]
    scan = ehi.profile_scan(dama(), [300.0], heights, quantity="modulation")
    assert scan.certified
    assert scan.delta_l[0, ::2] == approx([2.7, 2.7], abs=2e-3)
    assert (scan.delta_l[0, 1] < 2.7) == (heights[0] < 0 < heights[2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:not certified at 1 of 9")
def test_a_height_that_no_shell_has_is_impossible():
    """At rest the amplitude is never positive, near the end never negative, and beyond it zero."""
    lik = ehi.Likelihood(bins_of(), dama().wimp, basis=SHELLS, nodes=1024)  # and no finer table
    scan = ehi.profile_scan(lik, [0, 700, 800], [-1e-25, 0, 1e-26], quantity="modulation")
    assert scan.gap.max() < 1e-4
    assert np.isinf(scan.delta_l).tolist() == [[0, 0, 1], [1, 0, 0], [1, 0, 1]]
    assert scan.delta_l[2, 1] == approx(0, abs=1e-3)


@pytest.mark.parametrize(("mass", "delta"), [(9.0, 0.0), (30.0, 0.0), (3.5, -50.0), (40.0, 30.0)])
def test_shells_never_beat_steps_on_unmodulated_data(mass, delta):
    steps, shells = (
        ehi.best_fit(ehi.Likelihood(cdms(), ehi.Wimp(mass, delta), basis=basis))
        for basis in (None, SHELLS)
    )
    assert shells.neg2_log_l > steps.neg2_log_l - 1e-4
    assert steps.likelihood.for_halo(shells.eta_at) == approx(shells.neg2_log_l, abs=1e-3)


def test_a_total_rate_closes_what_amplitudes_leave_open():
    """At 300 GeV the fastest shells give a signal in every bin, and no modulation."""
    alone, rate = dama(300.0), bins_of().total_rate([2, 6], 1.0, 0.01)
    free = ehi.confidence_band(alone, [50.0], 2.7)
    assert free.upper.item() == np.inf
    assert free.certified
    bounded = ehi.Likelihood([bins_of(), rate], alone.wimp, basis=SHELLS)
    assert np.isfinite(ehi.confidence_band(bounded, [50.0], 2.7).upper).all()
    found = ehi.unmodulated_signal(bounded, [2, 6], 2.7)
    assert found.certified
    assert 1.0 < found.upper.item() < 1.0 + 0.01 * 5
    assert "upper bound" in str(found)


def test_the_verdict_is_that_of_a_general_solver():
    null = small_detector(count=20, exposure_kg_day=100.0)
    found = ehi.compare(ehi.confidence_band(dama(), SPEEDS), null)
    events = np.asarray(ehi.Likelihood(null, dama().wimp, basis=SHELLS).xi(GRID))
    allowed = stats.chi2.ppf(0.9, 2 * 21) / 2
    assert found.certified
    assert found.binding == ("small",)
    assert found.halo.neg2_log_l == approx(peer(dama(), cap=events / allowed), abs=3e-3)
    assert figure_of(Record(found)).axes[0].get_yscale() == "log"


@pytest.mark.slow
def test_a_prediction_for_the_same_target_is_the_unmodulated_signal():
    twin = bins_of().total_rate([2, 6], 1.0, 0.01)
    events = ehi.predict_events(dama(), twin, 2.7, edges=[2, 6])
    rates = ehi.unmodulated_signal(dama(), [2, 6], 2.7)
    assert events.certified
    assert events.upper == approx(4 * twin.exposure * rates.upper, rel=1e-3)
    assert events.lower == approx(4 * twin.exposure * rates.lower, rel=1e-3)


@pytest.mark.slow
def test_toys_of_amplitudes_follow_chi_squared():
    """One shell fits at 5 GeV, so that its weight is a linear parameter far from its bound."""
    plain = ehi.confidence_band(dama(5.0), [700.0], 1.0, quantity="modulation")
    toys = ehi.confidence_band(dama(5.0), [700.0], 1.0, quantity="modulation", calibrate=400)
    assert toys.certified
    assert toys.lower == approx(plain.lower, rel=0.03)
    assert toys.upper == approx(plain.upper, rel=0.1)


@pytest.mark.slow
def test_an_experiment_agrees_with_its_copy_and_not_with_its_opposite():
    def test(sign):
        bins = dataclasses.replace(bins_of().bins, values=sign * bins_of().bins.values)
        other = dataclasses.replace(bins_of(), name="other", dataset=None, bins=bins)
        return ehi.compatibility(
            ehi.Likelihood([bins_of(), other], dama().wimp, basis=SHELLS), toys=100
        )

    same, opposite = test(1), test(-1)
    assert same.certified
    assert same.separate == approx(np.full(2, ehi.best_fit(dama()).neg2_log_l), abs=1e-3)
    assert same.statistic == approx(0, abs=2e-3)
    # Like χ² in the five numbers that both fit: three weights, and two shells that can move.
    assert np.mean(same.toy_statistics) == approx(5, abs=1)
    assert opposite.p_value < 0.01


def test_simulated_amplitudes_scatter_round_the_fit():
    fit, bins = ehi.best_fit(dama()), bins_of().bins
    toys = ehi.simulate(bins_of(), dama().wimp, fit.modulation_at, seed=0, size=400)
    pulls = (
        np.array([toy.bins.values for toy in toys]) - dama().h(fit.v) @ fit.weights
    ) / bins.errors
    assert np.abs(pulls.mean(axis=0)).max() < 0.2
    assert pulls.std() == approx(1, abs=0.05)


@pytest.mark.slow
def test_a_map_has_the_fit_at_each_mass():
    found = ehi.parameter_map(dama(), {"mass": [5.0, 10.0, 50.0]})
    assert found.certified
    assert found.neg2_log_l == approx(
        [float(ehi.best_fit(dama(m)).neg2_log_l) for m in found.axes[0]], abs=1e-4
    )


@pytest.mark.slow
def test_gradients_are_those_of_finite_differences():
    def values(x, nodes=None):
        basis = ehi.GalacticShells(v_earth=x[1], v_escape=x[2])
        lik = ehi.Likelihood(bins_of(sodium=True), ehi.Wimp(x[0]), basis=basis, nodes=nodes)
        band = ehi.confidence_band(lik, [450.0], 2.7, quantity="modulation")
        found = ehi.unmodulated_signal(lik, [2, 6], 2.7)
        own = band.fit.modulation_at(450.0), band.upper[0, 0], found.fraction_upper[0, 0]
        return jax.numpy.stack([band.fit.neg2_log_l, *map(jax.numpy.log, own)])

    x, steps = np.array([9.0, 232.0, 543.0]), np.diag([0.02, 0.5, 1.0])
    # On the default table the values waver by 1e-4 as the shells pass the nodes.
    wanted = np.array([(values(x + h, 8000) - values(x - h, 8000)) / 2 for h in steps]).T
    found = jax.jit(jax.jacfwd(values))(x) @ steps
    assert found == approx(wanted, rel=0.02, abs=2e-5)


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_results_keep_their_basis_and_say_that_they_assume_isotropy(suffix, tmp_path):
    band = ehi.confidence_band(dama(300.0), SPEEDS, quantity="modulation")
    for result in (band.fit, band, ehi.unmodulated_signal(dama(300.0), [2, 4, 6])):
        ehi.save_result(result, path := tmp_path / f"result.{suffix}")
        loaded = ehi.load_result(path)
        assert str(loaded) == str(result)
        assert "assumed isotropic" in loaded.summary().text(notes=True)
    assert loaded.fit.modulation_at(SPEEDS) == approx(
        band.fit.modulation_at(SPEEDS), rel=1e-12, abs=0
    )
    assert [len(figure_of(Record(x)).axes) for x in (loaded.fit, band, loaded)] == [3, 1, 2]
    assert figure_of(Record(band)).axes[0].get_yscale() == "linear"


def test_the_command_passes_the_basis_on(capsys):
    words = "band dama-libra-1kev --mass 50 --basis shells --v-escape 500 --quantity modulation"
    assert not main(f"{words} --total-rate 2 6 1 0.01 --points 9 --no-crosses --json".split())
    document = json.loads(capsys.readouterr().out)
    assert document["inputs"]["options"]["basis"]["v_escape"] == 500
    assert len(document["inputs"]["detectors"]) == 2
    assert '"quantity": "modulation"' in json.dumps(document)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit dama-libra-2021", "use --basis shells"),
        ("fit cdms-ii-si --v-escape 500", "add --basis shells"),
        ("band cdms-ii-si --quantity modulation", "add --basis shells"),
        ("fit cdms-ii-si --basis shells --total-rate 8 9 1 1", "add a detector of them"),
        ("fit cdms-ii-si --basis shells --v-max 600", "change --v-escape"),
    ],
)
def test_the_command_names_its_remedy(words, message, capsys):
    assert main([*words.split(), "--mass", "9"])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ehi.Likelihood(bins_of(), ehi.Wimp(9.0)), r"basis=GalacticShells\(\)"),
        (lambda: ehi.Likelihood(cdms(), ehi.Wimp(9.0), basis="shells"), "basis must be"),
        (lambda: ehi.Likelihood(cdms(), ehi.Wimp(9.0), basis=SHELLS, v_min=5), "v_escape"),
        (lambda: ehi.Likelihood(cdms(), ehi.Wimp(1.0), basis=SHELLS), "cannot see.*v_escape"),
        (lambda: ehi.GalacticShells(v_orbit=300), "below v_earth"),
        (lambda: ehi.confidence_band(dama(), [1.0], quantity="amplitude"), "modulation"),
        (lambda: ehi.best_fit(dama(), method="multistart"), "steps of the paper"),
        (lambda: dama().for_halo(lambda v: 0 * v), "give a StandardHalo"),
        (lambda: ehi.unmodulated_signal(ehi.Likelihood(cdms(), ehi.Wimp(9.0))), "GalacticShells"),
        (lambda: ehi.unmodulated_signal(dama(), [0.1, 6]), "outside the window"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ehi.InputError, match=message):
        call()
