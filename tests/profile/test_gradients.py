"""Derivatives of fitted results, against central differences of the ordinary calls."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, cdms, likelihood, small_detector, wimp

import ehijax as ehi

NAMES = "mass", "delta", "fn_fp", "exposure", "resolution", "background"
V, ETA = np.array([200.0, 470.0, 540.0, 700.0]), np.array([0.3, 8.0])


def results(x, unit):
    mass, delta, fn_fp, exposure, resolution, background = x
    detector = dataclasses.replace(
        cdms(),
        exposure=cdms().exposure * exposure,
        resolution=jax.tree.map(lambda c: c * resolution, cdms().resolution),
        background=dataclasses.replace(cdms().background, scale=background),
    )
    lik = ehi.Likelihood(detector, wimp(mass, delta, fn_fp))
    band, scan = ehi.confidence_band(lik, V), ehi.profile_scan(lik, V, ETA * unit)
    edges = jnp.concatenate([band.lower.ravel(), band.upper.ravel()])
    edges = jnp.where(jnp.isfinite(edges), edges, 0.0) / unit
    return jnp.concatenate([band.fit.neg2_log_l[None], scan.delta_l.ravel(), edges])


JACOBIAN = jax.jit(jax.jacrev(results))


@pytest.mark.parametrize(
    ("particle", "unit"),
    [
        ((9, 0, 1), 4e-26),
        ((3.5, -50, -0.8), 3e-24),
        ((30, 20, 0.5), 5e-26),
        ((1.3, -200, 1), 2e-26),
    ],
)
@pytest.mark.slow
def test_fit_scan_and_band(particle, unit):
    x = np.array([*particle, 1, 1, 1], float)
    steps, jacobian = np.diag(3e-4 * np.maximum(abs(x), 1)), np.asarray(JACOBIAN(x, unit))
    for name, step, found in zip(NAMES, steps, jacobian.T, strict=True):
        above, below = np.asarray(results(x + step, unit)), np.asarray(results(x - step, unit))
        change = 2 * step.sum() * found
        assert np.abs(change).max() > 1e-5, f"{name} changes nothing"
        np.testing.assert_allclose(change, above - below, rtol=0.01, atol=3e-6, err_msg=name)


@pytest.mark.parametrize("jitted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_gradient_by_a_coupling(jitted):
    def value(coupling):
        model = ehi.Operators(proton={1: 1.0, 11: coupling}, neutron={1: 1.0})
        return ehi.best_fit(ehi.Likelihood(cdms(), ehi.Wimp(9.0, 0.0, model))).neg2_log_l

    slope = jax.jit(jax.grad(value)) if jitted else jax.grad(value)
    difference = (value(153.0) - value(147.0)) / 6
    assert abs(difference) > 1e-4
    assert slope(150.0) == approx(difference, rel=0.01)


@pytest.mark.slow
def test_an_uncompiled_gradient_follows_steps_on_a_threshold():
    def value(x):
        lik = ehi.Likelihood(cdms().with_events([8.2, 9.5, 12.3, 17.0]), wimp(*x))
        fit = ehi.best_fit(lik)
        return jnp.stack([fit.neg2_log_l, jnp.log(fit.eta_at(300.0))])

    x, h = np.array([30.0, 20.0, 0.5]), np.array([0.1, 0.05, 0.01])
    differences = np.transpose([(value(x + d) - value(x - d)) / 2 for d in np.diag(h)])
    np.testing.assert_allclose(jax.jacrev(value)(x) * h, differences, rtol=0.02, atol=3e-5)


def two_targets(mass):
    background = {"total": 1.0, "at_events": [0.05, 0.05], "uncertainty": 0.2}
    light = small_detector("light", events=[7.0, 11.0], background=background)
    heavy = small_detector("heavy", target="Ge-74", count=4, background={"total": 0.5})
    return ehi.best_fit(ehi.Likelihood([light, heavy], wimp(mass)))


@pytest.mark.slow
def test_a_joint_fit_under_vmap_and_grad():
    def value(mass):
        fit = two_targets(mass)
        return fit.neg2_log_l, fit

    masses = np.array([11.98, 12.0, 12.02])
    (values, fits), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(masses)
    assert slopes[1] == approx((values[2] - values[0]) / 0.04, rel=0.01)
    assert fits.certified
    assert fits.v.shape == fits.eta.shape == (3, fits.likelihood.slots)
    assert repr(fits) == "Fit(batched)"


@pytest.mark.parametrize("particle", [(9, 0, 1), (3.5, -50, -0.8), (1.3, -200, -0.8)])
@pytest.mark.slow
def test_the_best_fits_height_has_its_true_derivative(particle):
    x, h = np.array(particle, float), np.array([1e-2 * particle[0], 0.3, 3e-3])
    # On the default table the height wavers by 1e-4 as its steps pass the nodes.
    differences = [(height_at(x + d, 8000) - height_at(x - d, 8000)) / 2 for d in np.diag(h)]
    found = HEIGHT_SLOPE(x) * h
    assert abs(differences[0]) > 3e-4
    np.testing.assert_allclose(found, differences, rtol=0.02, atol=3e-5)


def height_at(x, nodes=None):
    return jnp.log(ehi.best_fit(ehi.Likelihood(cdms(), wimp(*x), nodes=nodes)).eta_at(550.0))


HEIGHT_SLOPE = jax.jit(jax.grad(height_at))


@pytest.mark.slow
def test_derivatives_that_the_envelope_theorem_does_not_give_are_never_silently_wrong():
    def height(mass):
        return ehi.best_fit(likelihood(mass)).eta[0]

    assert np.isnan(jax.jit(jax.grad(height))(9.0))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda m: ehi.best_fit(likelihood(m)).neg2_log_l), 9.0)


@pytest.mark.parametrize("method", ["exchange", "multistart"])
@pytest.mark.slow
def test_fit_scan_and_band_lower_for_cuda_without_leaving_the_device(method):
    def work(lik):
        fit = ehi.best_fit(lik, method=method)
        scan = ehi.profile_scan(lik, V, ETA * 1e-26, method=method)
        return fit.neg2_log_l, scan.delta_l, ehi.confidence_band(lik, V).upper

    exported = jax.export.export(jax.jit(work), platforms=["cuda"])(likelihood())
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call (?!@mhlo\.)", exported.mlir_module())  # mhlo is portable
