"""The search over outer parameters, on functions whose minima are known."""

import numpy as np
import pytest

from ehijax.solvers.search.lattice import FINEST, minimise

SHAPES = {
    "parabola": lambda x: 30 * x**2,
    "kink": lambda x: np.maximum(3 * x, -20 * x),
    "wall": lambda x: np.where(x < -1e-3, np.inf, 0.1 * np.abs(x)),
    "two hollows": lambda x: np.minimum(4 * x**2, 0.05 + (x - 3) ** 2),
}


def lowest(shape, centres, points, **options):
    """The minimum found for `shape` round each of the `centres`, in spacings of the grid."""
    best, calls = np.full(len(centres), np.inf), []

    def evaluate(point, some):
        calls.append(point)
        values = shape(np.array(point) / FINEST - centres[some]).sum(axis=1)
        np.minimum.at(best, some, values)
        return values, np.full(len(some), 1e-4)

    found = minimise(evaluate, len(centres), points, **options)
    return best - found.gain, found, calls


@pytest.mark.parametrize("interpolate", [True, False])
@pytest.mark.parametrize("name", SHAPES)
def test_each_function_gets_its_own_minimum(name, interpolate):
    centres = np.random.default_rng(0).uniform(0.2, 5.0, (50, 1))
    value, found, _ = lowest(SHAPES[name], centres, (9,), interpolate=interpolate)
    assert np.abs(value).max() < 1e-3
    assert np.all(found.error < 2e-3)


def test_a_valley_across_two_parameters():
    def valley(x):
        return np.column_stack([20 * (x[:, 0] - 0.7 * x[:, 1]) ** 2, np.cosh(x[:, 1]) - 1])

    centres = np.random.default_rng(1).uniform(1, 3, (10, 2))
    assert np.abs(lowest(valley, centres, (5, 5))[0]).max() < 3e-4


def test_a_minimum_beyond_the_grid_stays_at_its_end_and_a_parabola_needs_no_more_points():
    value, found, _ = lowest(SHAPES["parabola"], np.array([[-1.0]]), (9,))
    assert (value, found.point) == (30, 0)
    assert len(lowest(SHAPES["parabola"], np.array([[4.3]]), (9,))[2]) == 9
