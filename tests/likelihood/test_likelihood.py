import dataclasses
import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import SPEEDS, approx, cdms, likelihood, small_detector, wimp

import ehijax as ehi

V, LOG_ETA = np.array([500.0, 600.0]), np.log([1e-25, 4e-26])


def test_the_likelihood_is_the_papers_sum_over_its_matrices():
    lik = likelihood()
    n, m = lik.matrices(V)
    assert (n.shape, m.shape) == ((2,), (2, 3))
    np.testing.assert_allclose(np.cumsum(n), lik.xi(V))
    np.testing.assert_allclose(np.cumsum(m, axis=0), lik.h(V).T)
    eta = np.exp(LOG_ETA)
    expected = 2 * 0.7 + 2 * eta @ n - 2 * np.log(eta @ m + cdms().background.at_events).sum()
    assert lik(V, LOG_ETA) == approx(expected, rel=1e-12)


@pytest.mark.slow
def test_jit_grad_hessian_and_vmap():
    lik, x = likelihood(), np.r_[V, LOG_ETA]

    def f(x):
        return lik(x[:2], x[2:])

    shifts = np.diag([1e-2, 1e-2, 1e-4, 1e-4])
    values, grads = jax.jit(jax.vmap(jax.value_and_grad(f)))(np.r_[x + shifts, x - shifts, [x]])
    assert values[-1] == approx(f(x))
    width = 2 * shifts.diagonal()
    np.testing.assert_allclose(grads[-1], (values[:4] - values[4:8]) / width, rtol=1e-4)
    hessian = jax.jit(jax.hessian(f))(x)
    np.testing.assert_allclose(hessian, (grads[:4] - grads[4:8]) / width[:, None], 1e-3, 1e-9)


def test_a_step_halo_function_gives_the_same_likelihood():
    fit = ehi.best_fit(likelihood())
    assert fit.likelihood.for_halo(fit.eta_at) == approx(fit.neg2_log_l, abs=0.002)


EDGES = [5.0, 8.0, 12.0, 25.0]


@functools.cache
def joint():
    """Every kind of data, and every kind of background."""
    events = {"total": 2.0, "at_events": [0.1, 0.2, 0.05], "uncertainty": 0.3}
    rates = {"kind": "gaussian", "edges": EDGES, "values": [0.02, -0.004, 0.002]}
    detectors = [
        small_detector("events", events=[6.0, 9.0, 14.0], background=events),
        small_detector(
            "counts",
            bins={"kind": "poisson", "edges": EDGES, "values": [6, 0, 4]},
            background={"per_bin": [0.5, 1.0, 2.0], "uncertainty": "free"},
        ),
        small_detector(
            "rates",
            bins=rates | {"errors": [0.01, 0.005, 0.001]},
            background={"per_bin": [0.001, 0.001, 0.001]},
        ),
        small_detector("unknown", events=[7.0, 20.0]),
    ]
    return ehi.Likelihood(detectors, wimp(15))


@pytest.mark.slow
def test_the_joint_likelihood_is_the_sum_of_its_textbook_parts():
    lik = joint()
    n, m = (np.exp(LOG_ETA + 1) @ np.asarray(x) for x in lik.matrices(V))
    signal = m[3:6].sum()  # the detectors differ only in their data
    assert n == approx(4 * signal, rel=1e-4)

    def lowest(f):
        return optimize.minimize_scalar(f, bounds=(0, 9), options={"xatol": 1e-9}).fun

    def unbinned(s):
        extended = signal + 2 * s - np.log(m[:3] + s * np.array([0.1, 0.2, 0.05])).sum()
        return 2 * extended + ((s - 1) / 0.3) ** 2

    def counts(s):
        return -2 * stats.poisson.logpmf([6, 0, 4], m[3:6] + s * np.array([0.5, 1, 2])).sum()

    chi2 = np.sum(((m[6:9] + 0.001 - [0.02, -0.004, 0.002]) / [0.01, 0.005, 0.001]) ** 2)
    unknown = -2 * stats.poisson.logpmf(2, max(signal, 2))
    expected = lowest(unbinned) + lowest(counts) + chi2 + unknown
    assert lik(V, LOG_ETA + 1) == approx(expected, abs=1e-4)


def joint_by_cvxpy(pin=None):
    lik = joint()
    v = np.r_[np.arange(200.0, 1001.0), pin[0] if pin else 600]
    h = np.asarray(lik.h(v)) * 1e-25
    right = np.r_[v[:-1] >= v[-1], False]
    unit = np.maximum(h[9], 1e-9) + (right if pin else 0)
    w, s = cp.Variable(len(v), nonneg=True), cp.Variable(3, nonneg=True)
    m = (h / unit) @ w
    bins = m[3:6] + s[1] * np.array([0.5, 1, 2])
    half = (
        (m[9] + 2 * s[0] - cp.sum(cp.log(m[:3] + s[0] * np.array([0.1, 0.2, 0.05]))))
        + cp.square((s[0] - 1) / 0.3) / 2
        + (cp.sum(bins) - 6 * cp.log(bins[0]) - 4 * cp.log(bins[2]))
        + cp.sum_squares((m[6:9] + 0.001 - [0.02, -0.004, 0.002]) / [0.01, 0.005, 0.001]) / 2
        + (m[9] + s[2] - 2 * cp.log(m[9] + s[2]))
    )
    pinned = [(right / unit) @ w == pin[1] / 1e-25] if pin else []
    value = cp.Problem(cp.Minimize(half), pinned).solve(solver=cp.CLARABEL)
    return 2 * (value + special.gammaln([7, 5, 3]).sum()), s.value


@pytest.mark.slow
def test_the_joint_fit_scan_and_band_match_cvxpy():
    lowest, scales = joint_by_cvxpy()
    band = ehi.confidence_band(joint(), [250.0, 500.0])
    assert band.certified
    assert band.fit.neg2_log_l == approx(lowest, abs=0.002)
    np.testing.assert_allclose(band.fit.background_scale, scales, atol=0.01)
    assert "unknown has no background model" in repr(band)
    edges = np.array([band.lower[0, 0], band.upper[1, 1]])
    rises = [joint_by_cvxpy(pin)[0] - lowest for pin in zip(band.v, edges, strict=True)]
    np.testing.assert_allclose(rises, [1.0, 2.7], atol=0.002)
    scan = ehi.profile_scan(joint(), band.v, edges)
    np.testing.assert_allclose(np.diagonal(scan.delta_l), [1.0, 2.7], atol=1e-4)
    assert ehi.best_fit(joint(), method="multistart").neg2_log_l == approx(lowest, abs=0.002)


def silent(**changes):
    return dataclasses.replace(cdms().background, **changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: likelihood(0.5), "cannot see a WIMP of 0.5 GeV"),
        (lambda: likelihood(9, 500), "cannot see"),
        (lambda: ehi.Likelihood("cdms-ii-si", wimp()), "load_detector"),
        (lambda: ehi.Likelihood([], wimp()), "load_detector"),
        (lambda: ehi.Likelihood(cdms(), 9.0), "must be a Wimp"),
        (lambda: ehi.Likelihood([cdms(), cdms()], wimp()), "given twice"),
        (lambda: ehi.Likelihood(cdms(), wimp(), v_max=100, v_min=200), "above v_min"),
        (
            lambda: ehi.Likelihood(ehi.load_detector("supercdms-2014"), wimp()),
            "no background model",
        ),
        (lambda: ehi.Likelihood(ehi.load_detector("dama-libra-2kev"), wimp()), "modulation"),
        (
            lambda: ehi.Likelihood(
                [cdms(), *map(ehi.load_detector, ["lux-2013-zero", "lux-2013-one"])], wimp()
            ),
            "one exposure",
        ),
        (
            lambda: ehi.Likelihood(
                dataclasses.replace(cdms(), background=silent(scale=0.0)), wimp(3.5)
            ),
            "can produce the event at 12.3 keV",
        ),
        (
            lambda: ehi.Likelihood(small_detector(events=[9.0], background={"total": 1}), wimp()),
            "no density at its events",
        ),
        (lambda: likelihood()([600, 500], LOG_ETA), "rising order"),
        (lambda: likelihood()(V, [-57.0]), "one height each"),
        (lambda: likelihood().xi([np.nan]), "finite"),
        (lambda: ehi.best_fit(cdms()), "must be a Likelihood"),
        (lambda: ehi.best_fit(likelihood(), method="multistrat"), "did you mean 'multistart'"),
        (lambda: ehi.best_fit(likelihood(), starts=3), "need method="),
        (lambda: ehi.best_fit(likelihood(), method="multistart", optimizer="adam"), "optax"),
        (lambda: ehi.profile_scan(likelihood(), [1200], [1e-26]), "outside the steps' range"),
        (lambda: ehi.profile_scan(likelihood(), [500], [-26]), "positive"),
        (lambda: ehi.profile_scan(likelihood(), np.ones(20000), np.ones(20000)), "in parts"),
        (lambda: ehi.confidence_band(likelihood(), SPEEDS, [1], cl=[0.9]), "not both"),
        (lambda: ehi.confidence_band(likelihood(), SPEEDS, cl=90), "such as 0.9"),
        (lambda: ehi.confidence_band(likelihood(), SPEEDS, calibrate=10), "at least 50"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ehi.InputError, match=message) as caught:
        call()
    assert "\n" not in str(caught.value)


def test_an_unbounded_likelihood_is_refused():
    events = np.linspace(5, 20, 25)
    ideal = small_detector(events=events, resolution={"kind": "perfect"}, background={"total": 0})
    with pytest.raises(ehi.InputError, match="event at 5 keV lies on the threshold"):
        ehi.Likelihood(ideal, wimp(20))


def test_the_engine_needs_no_implicit_promotion():
    with jax.numpy_rank_promotion("raise"):
        band = jax.eval_shape(
            lambda mass: ehi.confidence_band(likelihood(mass), jnp.array([500.0, 600.0])), 9.0
        )
    assert (band.upper.shape, band.upper.dtype) == ((2, 2), np.float64)


def test_a_joint_band_with_a_sharp_null_experiment_is_certified():
    detectors = [ehi.load_detector(name) for name in ("cdms-ii-si", "supercdms-2014")]
    lik = ehi.Likelihood(detectors, ehi.Wimp(9.0))
    assert ehi.confidence_band(lik, np.linspace(100, 1000, 37)).certified


def test_a_fit_to_bins_gives_their_chi_squared():
    """No signal can make up for a deficit, so the fit is the background."""
    edges, rates = [5, 10, 25], {"values": [0.0, 0.01], "errors": [0.01, 0.02]}
    given = [
        ({"kind": "poisson", "values": [0, 2]}, [1.0, 4.0]),
        ({"kind": "gaussian", **rates}, [0.02, 0.03]),
    ]
    detectors = [
        small_detector(x["kind"], bins=x | {"edges": edges}, background={"per_bin": y})
        for x, y in given
    ]
    fit = ehi.best_fit(ehi.Likelihood(detectors, ehi.Wimp(9.0)))
    np.testing.assert_allclose(fit.chi_squared, [6 + 4 * np.log(0.5), 5], rtol=1e-6)
    assert "gaussian: chi^2 = 5.0 for 2 bins." in repr(fit)


def test_too_many_bins_without_a_background_model_are_refused():
    bins = {"kind": "poisson", "edges": np.linspace(5, 25, 502), "values": np.ones(501)}
    with pytest.raises(ehi.InputError, match="limit is 500"):
        ehi.Likelihood(small_detector(bins=bins), ehi.Wimp(9.0))
