"""The solvers on random arrays, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehijax.solvers import exchange, lanes
from ehijax.solvers.batches import Unlimited, table_optimum
from ehijax.solvers.certificate import certify
from ehijax.solvers.columns.nodes import Nodes
from ehijax.solvers.columns.oracle import Members
from ehijax.solvers.pins import FormulaPin, ProductPin, StepPin
from ehijax.solvers.problem import NUISANCE, REGULARISER, Columns, Problem, Rows
from ehijax.solvers.search.descent import settle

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
    # Nodes in close pairs, as at kinks: nothing is refined, so CVXPY has the same problem.
    pair, odd = np.divmod(np.arange(61), 2)
    position = np.r_[NUISANCE, pair + 1e-6 * odd]
    table = Columns(position, np.r_[background.sum(), cost], np.r_[background, response])
    place = rng.integers(1, 61)
    kept = table.take(np.arange(62) != place)
    problem = Problem(Rows(events, offset, quadratic), kept, np.float64(0), 1)
    return Nodes(problem), StepPin(table.take(np.array([place])))


def wavy(seed, signed):
    """Coefficients for a pin that is no step: of either sign, or zero over a stretch."""
    rng = np.random.default_rng(seed)
    wave = np.sin(rng.uniform(5, 12) * np.linspace(0, 1, 60) + rng.uniform(0, 6))
    return ProductPin(np.r_[0.0, wave if signed else np.maximum(wave, 0)][None])


def by_cvxpy(nodes, quantity=None, value=None):
    rows, (position, cost, response), *_ = nodes.problem
    a = np.zeros(len(cost))
    if isinstance(quantity, StepPin):
        own = quantity.column
        a = np.r_[position > own.position, False, True]
        cost = np.r_[cost, own.cost, own.cost]
        response = np.vstack([response, own.response, own.response])
    elif quantity is not None:
        a = quantity.coefficients[0]
    scaled = cp.Variable(len(cost), nonneg=True)
    w = scaled / (cost + np.abs(a))
    gamma, goal = response.T @ w + rows.offset, cost @ w
    for row in range(ROWS):
        if rows.quadratic[row]:
            goal += cp.square(gamma[row]) / 2 - gamma[row]
        elif rows.events[row]:
            goal -= rows.events[row] * cp.log(gamma[row])
    pinned = [] if quantity is None else [a @ w == value]
    return 2 * cp.Problem(cp.Minimize(goal), pinned).solve(cp.CLARABEL)


@jax.jit
def pinned(nodes, best, quantity, value):
    pin = nodes.pin(quantity, value)
    found, certificate = exchange.solve(nodes, pin, pin.met_by(nodes.fill(pin, best)), 1e-7)
    lowest = found.objective(nodes.problem)
    return lowest[0], certificate.gap[0], certificate.slope[0], found.solution


@jax.jit
def value_and_gap(nodes, quantity, value, candidate):
    pin = nodes.pin(quantity, value)
    slots = pin.met_by(nodes.fill(pin, candidate))
    return slots.objective(nodes.problem)[0], certify(nodes, pin, slots).gap[0]


@pytest.mark.parametrize("kind", ["step", "positive", "signed"])
@pytest.mark.parametrize("seed", range(16))
def test_minima_match_cvxpy_and_no_candidate_escapes_its_certificate(seed, kind):
    problem, column = random_problem(seed)
    rng = np.random.default_rng(seed)
    quantity = column if kind == "step" else wavy(seed, kind == "signed")
    value = 10 ** rng.uniform(-2, 1) * (-1 if kind == "signed" and seed % 4 < 2 else 1)
    best = table_optimum(problem, SLOTS)
    lowest, gap, slope, found = pinned(problem, best.solution, quantity, value)
    expected = by_cvxpy(problem), by_cvxpy(problem, quantity, value)
    np.testing.assert_allclose((best.value, lowest), expected, atol=1e-5, rtol=1e-7)
    assert max(best.gap, gap) < 1e-6
    above, below = (float(pinned(problem, found, quantity, value * x)[0]) for x in (1.001, 0.999))
    assert float(slope) * value == pytest.approx((above - below) / 0.002, rel=2e-3, abs=2e-4)
    for spread in (1e-3, 0.1, 2.0):
        spoilt = found._replace(weight=found.weight * rng.lognormal(0, spread, (SLOTS, 1)))
        worse, gap = value_and_gap(problem, quantity, value, spoilt)
        assert worse - gap <= lowest + 1e-7 <= worse + 3e-7


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_pins_far_from_the_fit_are_certified(seed):
    problem, column = random_problem(seed)
    best = table_optimum(problem, SLOTS).solution
    for eta in (1e-30, 1e-9, 1e9, 1e30):
        assert pinned(problem, best, column, eta)[1] < 1e-6


@pytest.mark.parametrize("kind", ["step", "positive", "signed"])
@pytest.mark.parametrize("seed", range(8))
def test_edges_lie_at_their_level(seed, kind):
    problem, column = random_problem(seed)
    quantity = column if kind == "step" else wavy(seed, kind == "signed")
    best, sides = table_optimum(problem, SLOTS), np.array([False, True])
    found = Unlimited(problem, best).edges(
        best.value, quantity.take(0 * sides), np.full(2, 2.7), sides
    )
    assert found.gap.max() < 1e-4
    assert found.edge[0] < found.edge[1] < np.inf
    for edge, reported in zip(found.edge, found.rise, strict=True):
        rise = by_cvxpy(problem, quantity, float(edge)) - best.value
        assert rise == pytest.approx(reported, abs=1e-4)
        assert reported < 2.7 if edge == 0 else reported == 2.7


def test_the_packed_maximum_finds_the_largest_entry_over_any_range_of_sizes():
    rng = np.random.default_rng(0)
    x = rng.choice([-1, 1], (700, 50)) * 10 ** rng.uniform(-200, 200, (700, 50))
    x[:, 0] = -abs(x[:, 0])
    top, index = jax.jit(lanes.peak)(x)
    np.testing.assert_allclose(top, np.maximum(x.max(axis=0), 0), rtol=1e-10)
    np.testing.assert_array_equal(index[1:], x.argmax(axis=0)[1:])


def test_a_member_shares_its_spare_density_evenly_among_ties():
    room, unit = np.array([[0.1, 0.2, 0.3, 0.1, 0.5]]), np.ones(5)
    members = Members(0 * room, room, np.array([0.5]), np.zeros(()), np.ones(1), unit, room)
    share = members.highest(jnp.array([1.0, 3.0, 1.0, 2.0, -1.0]).reshape(1, 5, 1))
    np.testing.assert_allclose(share.ravel(), [0.05, 0.2, 0.15, 0.1, 0.0], atol=1e-15)


def random_members(rng, columns):
    shares = rng.random((2, columns)) ** 8
    shares /= shares.sum(axis=1, keepdims=True)
    numbers = np.full(2, 0.45), np.array(0.1), np.array([1.0, 1.3]), np.ones(columns)
    return Members(0.45 * shares, 0.9 * shares, *numbers, shares)


def test_the_best_member_is_that_of_a_sort_for_values_of_any_size_and_with_ties():
    rng = np.random.default_rng(0)
    members, value = random_members(rng, 200), rng.standard_normal((2, 200, 40))
    value[..., :10] *= np.geomspace(1e-30, 1, 200)[:, None]
    value[..., 10:20] = np.round(value[..., 10:20]) / 3
    share = np.asarray(members.highest(jnp.asarray(value)))
    np.testing.assert_allclose(share.sum(axis=1), 1, rtol=1e-12)
    for reference, lane in np.ndindex(2, 40):
        own = value[reference, :, lane]
        filled = np.minimum(np.cumsum(members.room[reference][np.argsort(-own)]), 0.45)
        best = np.diff(filled, prepend=0) @ np.sort(own)[::-1] + 0.1 * own.max()
        best += members.least[reference] @ own
        assert share[reference, :, lane] @ own == pytest.approx(best, rel=1e-10)


def test_the_factor_that_slack_leaves_covers_the_best_ratio():
    rng = np.random.default_rng(1)
    members = random_members(rng, 100)
    top, bottom = rng.standard_normal((2, 100, 30)), rng.random((2, 100, 30)) ** 3

    def ratio(slack):
        member, factor = members.best_ratio(top, bottom, slack)
        share = member.share * member.reference.swapaxes(0, 1)
        return (share * top).sum(axis=(0, 1)) / (share * bottom).sum(axis=(0, 1)), factor

    (exact, one), (rough, factor) = ratio(0.0), ratio(20.0)
    assert np.all(one == 1)
    assert np.any(rough < 0.99 * exact)
    assert np.all(rough * factor >= exact * (1 - 1e-9))


def smooth_problem(v, shift):
    """Sharp events on uneven nodes `v`, and the column of a pin."""
    v = jnp.append(v, 0.5)
    response = jax.nn.sigmoid((v[:, None] - np.array([0.3, 0.33, 0.6]) - shift) * 25)
    table = Columns(v, 0.1 * response.sum(axis=1) + v**2, response)
    rows = Rows(np.array([5.0, 3.0, 4.0]), np.full(3, 0.1), None)
    problem = Problem(rows, table.take(slice(-1)), np.float64(0))
    return Nodes(problem), StepPin(table.take(slice(-1, None)))


@pytest.mark.parametrize("eta", [None, 2.0, 20.0])
@pytest.mark.slow
def test_refining_nearly_removes_the_tables_error_from_the_value_and_the_slope(eta):
    def on_table(v, shift):
        nodes, column = smooth_problem(v, shift)
        pin = eta and nodes.pin(column, eta)
        start = nodes.fill(pin, nodes.start(5))
        found, certificate = exchange.solve(nodes, pin, pin.met_by(start) if eta else start, 1e-9)
        value = nodes.minimum(pin, nodes.fill(pin, found.solution), certificate.slope)
        return value[0], (nodes, pin, found)

    def minima(shift):
        value, (nodes, *solved) = on_table(np.linspace(0.1, 1, 200) ** 1.5, shift)
        refined = nodes.refine(*solved, 1e-9)
        values = jnp.stack([value, refined.value[0]])
        return values, (values, jnp.stack([nodes.error(*solved)[0], refined.error[0]]))

    exact = jax.jit(lambda shift: on_table(np.linspace(0.03, 1, 20_000), shift)[0])
    shifts, both = np.array([0.0, 0.003, 0.006]), jax.jit(jax.jacfwd(minima, has_aux=True))
    slopes, values, estimates = np.swapaxes([jax.tree.leaves(both(x)) for x in shifts], 0, 1)
    values -= np.array([[exact(x)] for x in shifts])
    slopes -= np.array([[(exact(x + 2e-3) - exact(x - 2e-3)) / 4e-3] for x in shifts])
    for errors in (values, slopes):
        on_nodes, refined = np.abs(errors).max(axis=0)
        assert refined < on_nodes / 5
    assert 0.5 < estimates[:, 0].max() / values[:, 0].max() < 5
    assert estimates[:, 1].max() < estimates[:, 0].max() / 5


class Ramp(FormulaPin):
    """Zero up to a kink, and then the power 3/2 of the distance, which no parabola follows."""

    start: np.ndarray

    def __call__(self, position):
        return jax.numpy.maximum(position - self.start[None], 0.0) ** 1.5

    def kinks(self):
        return self.start[None]


def test_a_formula_is_pinned_between_the_nodes_of_signed_columns_that_pay_only_a_toll():
    def columns(x):
        return Columns(x, np.full(len(x), REGULARISER), np.cos(x[:, None] * np.arange(1, 9) / 40))

    def least(x):
        w = cp.Variable(len(x), nonneg=True)
        goal = cp.Minimize(cp.sum_squares(w @ columns(x).response - data))
        return cp.Problem(goal, [np.maximum(x - 30.4, 0) ** 1.5 @ w == 0.05]).solve(cp.CLARABEL)

    nodes, data = np.arange(1.0, 65.0), 2 * columns(np.array([33.0])).response[0]
    rows = Rows(np.zeros(8), 1 - data, np.ones(8, bool))
    problem = Problem(rows, columns(nodes), np.float64(4), 0, np.full(64, REGULARISER))
    solver = Unlimited(Nodes(problem), table_optimum(Nodes(problem), 10))
    found = solver.minima(Ramp(np.array([30.4])), np.array([0.05, -1.0]))
    assert found.gap.max() < 1e-4
    assert found.value[0, 0] == pytest.approx(least(np.arange(1, 64, 0.01)), abs=1e-3)
    assert found.value[0, 0] < least(nodes) - 0.01
    assert found.value[0, 1] == np.inf


def test_a_descent_without_a_slope_has_not_converged():
    start, bounds = np.ones(1), np.array([[-2.0, 2.0]])
    assert settle(lambda x, _: (x @ x, 2 * x), start, bounds, 20).converged
    assert not settle(lambda x, _: (x @ x, np.nan * x), start, bounds, 20).converged
