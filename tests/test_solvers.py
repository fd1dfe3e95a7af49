"""The solvers on random arrays, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehijax.solvers import exchange
from ehijax.solvers.certificate import certify
from ehijax.solvers.edges import find_edge
from ehijax.solvers.problem import NUISANCE, Columns, Problem, Rows, make_pin, minimum
from ehijax.solvers.refinement import refine, refined_minimum

ROWS, SLOTS = 9, 11


def random_problem(seed):
    """Events, bins, Gaussian rows and a free background, and one more column to pin."""
    rng = np.random.default_rng(seed)
    quadratic = rng.random(ROWS) < 0.3 * (seed % 2)
    events = np.where(quadratic, 0.0, rng.choice([0, 1, 1, 1, 7], ROWS))
    offset = np.where(quadratic, rng.normal(-2, 2, ROWS), rng.random(ROWS) * (seed % 3 > 0))
    v = np.linspace(0, 1, 61)
    response = 3 / (1 + np.exp((rng.random(ROWS) - v[:, None]) * 20))
    cost = response.sum(axis=1) / 4 + response @ quadratic + 3 * v**2
    background = rng.random((1, ROWS))
    table = Columns(np.r_[NUISANCE, v], np.r_[background.sum(), cost], np.r_[background, response])
    place = rng.integers(1, 61)
    kept = table.take(np.arange(62) != place)
    return Problem(Rows(events, offset, quadratic), kept, np.float64(0)), table.take(place)


def by_cvxpy(problem, column=None, eta=None):
    rows, (speed, cost, response), *_ = problem
    if column is not None:
        right = np.r_[speed > column.position, False, True]
        cost = np.r_[cost, column.cost, column.cost]
        response = np.vstack([response, column.response, column.response])
    scaled = cp.Variable(len(cost), nonneg=True)
    w = scaled / (cost + (0 if column is None else right))
    gamma, goal = response.T @ w + rows.offset, cost @ w
    for row in range(ROWS):
        if rows.quadratic[row]:
            goal += cp.square(gamma[row]) / 2 - gamma[row]
        elif rows.events[row]:
            goal -= rows.events[row] * cp.log(gamma[row])
    pinned = [] if column is None else [right @ w == eta]
    return 2 * cp.Problem(cp.Minimize(goal), pinned).solve(cp.CLARABEL)


@jax.jit
def free_and_pinned(problem, column, eta):
    best, free = exchange.solve(problem, None, exchange.initial(problem, SLOTS), 1e-7)
    pin = make_pin(problem, column, eta)
    found, pinned = exchange.solve(problem, pin, exchange.move_to(problem, pin, best), 1e-7)
    values = minimum(problem, None, best), minimum(problem, pin, found)
    return values, (free.gap, pinned.gap), best, found


@jax.jit
def value_and_gap(problem, column, eta, candidate):
    pin = make_pin(problem, column, eta)
    candidate = exchange.move_to(problem, pin, candidate)
    return minimum(problem, pin, candidate), certify(problem, pin, candidate).gap


@pytest.mark.parametrize("seed", range(24))
def test_minima_match_cvxpy_and_no_candidate_escapes_its_certificate(seed):
    problem, column = random_problem(seed)
    rng = np.random.default_rng(seed)
    eta = 10 ** rng.uniform(-2, 1)
    values, gaps, _, found = free_and_pinned(problem, column, eta)
    expected = by_cvxpy(problem), by_cvxpy(problem, column, eta)
    np.testing.assert_allclose(values, expected, atol=1e-5, rtol=1e-7)
    assert max(gaps) < 1e-6
    for spread in (1e-3, 0.1, 2.0):
        spoilt = found._replace(weight=found.weight * rng.lognormal(0, spread, SLOTS))
        value, gap = value_and_gap(problem, column, eta, spoilt)
        assert value - gap <= values[1] + 1e-7


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_pins_far_from_the_fit_are_certified(seed):
    problem, column = random_problem(seed)
    for eta in (1e-30, 1e-9, 1e9, 1e30):
        assert free_and_pinned(problem, column, eta)[1][1] < 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_edges_lie_at_their_level(seed):
    def paired(columns):  # as at kinks: nothing is refined, so CVXPY has the same problem
        pair, odd = np.divmod(np.round(columns.position * 60), 2)
        return columns._replace(
            position=np.where(columns.position < 0, NUISANCE, pair + 1e-6 * odd)
        )

    problem, column = random_problem(seed)
    problem, column = problem._replace(columns=paired(problem.columns)), paired(column)
    (lowest, _), _, best, _ = free_and_pinned(problem, column, 1.0)
    for upper in (False, True):
        edge, gap = jax.jit(find_edge)(problem, best, lowest, column, 2.7, upper)
        rise = by_cvxpy(problem, column, float(edge)) - lowest
        assert gap < 1e-4
        assert rise < 2.7 if edge == 0 else rise == pytest.approx(2.7, abs=1e-4)


def smooth_problem(v, shift):
    """Sharp events on uneven nodes `v`, and the column of a pin."""
    v = jnp.append(v, 0.5)
    response = jax.nn.sigmoid((v[:, None] - np.array([0.3, 0.33, 0.6]) - shift) * 25)
    table = Columns(v, 0.1 * response.sum(axis=1) + v**2, response)
    rows = Rows(np.array([5.0, 3.0, 4.0]), np.full(3, 0.1), None)
    return Problem(rows, table.take(slice(-1)), np.float64(0)), table.take(-1)


@pytest.mark.parametrize("eta", [None, 2.0, 20.0])
def test_refining_nearly_removes_the_tables_error_from_the_value_and_the_slope(eta):
    @jax.jit
    def minima(shift):
        problem, column = smooth_problem(np.linspace(0.1, 1, 200) ** 1.5, shift)
        pin, start = eta and make_pin(problem, column, eta), exchange.initial(problem, 5)
        start = exchange.move_to(problem, pin, start) if eta else start
        found, _ = exchange.solve(problem, pin, start, 1e-9)
        refined = refine(problem, pin, found, 1e-9)
        return jnp.stack([minimum(problem, pin, found), refined_minimum(problem, pin, refined)])

    def exact(shift):
        dense = smooth_problem(np.linspace(0.03, 1, 20_000), shift)
        return free_and_pinned(*dense, eta or 1.0)[0][eta is not None]

    shifts = np.array([0.0, 0.003, 0.006])
    values = np.array([minima(x) - exact(x) for x in shifts])
    slopes = [jax.jacfwd(minima)(x) - (exact(x + 2e-3) - exact(x - 2e-3)) / 4e-3 for x in shifts]
    for errors in (values, slopes):
        on_nodes, refined = np.abs(errors).max(axis=0)
        assert refined < on_nodes / 5
