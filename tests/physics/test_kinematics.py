"""Kinematics against the conservation of energy and momentum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehijax.physics import kinematics
from tests.oracle import C

CASES = [(9, 26, 0), (1e4, 122, 0), (100, 171, 120), (50, 15, 10), (1.3, 26, -200), (300, 68, -50)]


@pytest.mark.parametrize(("mass", "nucleus", "delta"), CASES)
def test_the_extreme_recoils_are_collinear_collisions(mass, nucleus, delta):
    # In the laboratory, p²/2m = (p − q)²/2m + q²/2m_T + δ.
    for v in (650.0, 1000.0):
        momenta = np.roots([1 / (2 * mass) + 1 / (2 * nucleus), -v / C, 1e-6 * delta])
        expected = np.sort(1e6 * momenta**2 / (2 * nucleus))
        found = np.array(kinematics.recoil_range(v, mass, nucleus, delta))
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-20)
        speeds = kinematics.minimum_speed(expected[expected > 0], mass, nucleus, delta)
        np.testing.assert_allclose(speeds, v, rtol=1e-10)


@pytest.mark.parametrize(("mass", "nucleus", "delta"), [case for case in CASES if case[2]])
def test_the_range_closes_on_the_easiest_recoil(mass, nucleus, delta):
    threshold = np.sqrt(max(kinematics.threshold_squared(mass, nucleus, delta), 0))
    easiest = kinematics.easiest_recoil(mass, nucleus, delta)
    closed = kinematics.recoil_range(threshold, mass, nucleus, delta)
    np.testing.assert_allclose(closed, easiest, rtol=1e-6)
    speeds = kinematics.minimum_speed(easiest * np.array([0.99, 1, 1.01]), mass, nucleus, delta)
    assert speeds[1] == pytest.approx(threshold, abs=1e-9)
    assert speeds[0] > speeds[1] < speeds[2]


def test_nothing_recoils_below_the_endothermic_threshold():
    low, high = kinematics.recoil_range(np.array([0.0, 100, 500]), 100, 171, 120)
    np.testing.assert_array_equal(low, high)


@pytest.mark.parametrize("delta", [0.0, 50.0, -50.0])
def test_gradients_are_finite_at_rest_and_at_threshold(delta):
    threshold = np.sqrt(max(kinematics.threshold_squared(50.0, 68.0, delta), 0))
    for v in (0.0, threshold):
        slopes = jax.jacrev(lambda x: kinematics.recoil_range(*x))(jnp.array([v, 50, 68, delta]))
        assert np.isfinite(slopes).all()
