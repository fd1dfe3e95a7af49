"""Roots of increasing functions, whose values are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehijax.core.roots import root

AT = np.random.default_rng(0).uniform(0.01, 9.9, 200)
SHAPES = {
    "line": lambda x, at: 0.3 * x - 0.3 * at,
    "steep": lambda x, at: jnp.exp(20 * (x - at)) - 1,
    "kink": lambda x, at: jnp.maximum(1e-3 * (x - at), 50 * (x - at)),
    "jump": lambda x, at: jnp.where(x < at, -1.0, 2.0),
    "flat beyond": lambda x, at: jnp.minimum(x - at, 0.0),
    "undefined at zero": lambda x, at: x * jnp.log(x / at) / x,
}


@pytest.mark.parametrize("name", SHAPES)
def test_each_element_gets_its_own_root(name):
    found = root(lambda x: SHAPES[name](x, AT), jnp.zeros(len(AT)), jnp.full(len(AT), 10.0))
    np.testing.assert_allclose(found, AT, rtol=1e-12)


def test_a_root_beyond_the_bracket_gives_the_nearer_end():
    found = root(lambda x: x - np.array([-1.0, 5.0, 1.0]), jnp.array([0.0, 0, 2]), jnp.full(3, 2.0))
    np.testing.assert_allclose(found, [0, 2, 2], atol=1e-12)


def test_a_smooth_function_takes_few_steps_and_has_the_implicit_derivative():
    calls = []

    def cube(x, y):
        jax.debug.callback(lambda: calls.append(1))
        return x**3 - y

    assert root(lambda x: cube(x, 2.0), jnp.zeros(()), 5.0) == pytest.approx(2 ** (1 / 3), 1e-13)
    assert len(calls) < 20
    slope = jax.grad(lambda y: root(lambda x: x**3 - y, jnp.zeros(()), 5.0))(8.0)
    assert slope == pytest.approx(1 / 12, 1e-12)
