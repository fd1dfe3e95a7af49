"""The solver's compiled programs, run over any number of pins with warm starts.

A program takes a table, whatever detectors and WIMP made it, and one block of lanes. So it is
compiled once for each size class of table. Here the lanes are the first axis, as callers have them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.numerics import first_order
from ehijax.core.sizes import size_class
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch, on_cpu
from ehijax.runtime.programs import program
from ehijax.runtime.runs import UNMONITORED, Monitor
from ehijax.solvers import exchange, oracle
from ehijax.solvers.active_set import ActiveSet, Solution, fill, initial, move_to
from ehijax.solvers.certificate import CERTIFIED, Certificate
from ehijax.solvers.edges import Edges, edges_at, outset, search
from ehijax.solvers.lanes import FEW_ROWS
from ehijax.solvers.pin import Pin, Quantity, pin_on
from ehijax.solvers.problem import Columns, Members, Problem
from ehijax.solvers.refinement import refine, table_error

#: A pin's value must not be zero, so this stands for it.
ZERO = 1e-80

_TOLERANCE = 1e-7
#: The refinement's tolerance: looser than for a band, as a scan has far more points.
_REFINED = 1e-6
#: The most values that one lane solves in turn, each from the last: on a CPU, and elsewhere.
_LONGEST_CHAIN = {True: 32, False: 4}


class Optimum(NamedTuple):
    """The best weights on a table's own nodes, from which every other search starts."""

    solution: Solution
    value: Float[Values, ""]
    gap: Float[Values, ""]
    error: Float[Values, ""]  #: the table's


class Minima(NamedTuple):
    value: Float[Values, "pins values"]
    gap: Float[Values, "pins values"]
    error: Float[Values, "pins values"]  #: the table's


def table_optimum(problem: Problem, slots: int, start: Solution | None = None) -> Optimum:
    """The minimum without a pin. Not differentiable."""
    return to_host(_optimum(problem, start or initial(problem, slots)))


def pinned_edges(
    problem: Problem,
    best: Solution,
    lowest: Scalar,
    quantities: Quantity,
    level: Float[Values, "*levels pins"],
    upper: Bool[Values, "*levels pins"] | bool,
    monitor: Monitor = UNMONITORED,
    label: str = "",
) -> Edges:
    """The `upper` or lower edge of each of the `quantities`, the last axis of `level`."""
    xp, shape = namespace(level, upper), np.broadcast_shapes(np.shape(level), np.shape(upper))
    which = np.broadcast_to(np.arange(shape[-1]), shape).ravel()
    level, upper = (xp.broadcast_to(x, shape).ravel() for x in (level, upper))
    items = jax.tree.map(lambda x: x[which], to_host(quantities)), level, upper
    size = lanes_for(problem, len(best.weight))
    found = run_blocks(_edges, (problem, best, lowest), items, size, monitor=monitor, label=label)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), found)


def pinned_minima(
    problem: Problem,
    best: Solution,
    quantities: Quantity,
    values: Float[Values, " values"],
    monitor: Monitor = UNMONITORED,
    label: str = "",
) -> Minima:
    """The minimum with each of the `quantities` pinned at each value; inf if infeasible."""
    xp, pins = namespace(values), len(jax.tree.leaves(quantities)[0])
    batch, length = lanes_for(problem, len(best.weight)), _LONGEST_CHAIN[on_cpu()]
    size = batch.size()

    # A lane solves a *chain* of neighbouring values, each from the last. More chains for a pin fill
    # idle lanes, and fewer save cold starts.
    def cost(chains: int) -> int:  # a cold start costs about three more solves
        return math.ceil(pins * chains / size) * (math.ceil(len(values) / chains) + 3)

    fewest = math.ceil(len(values) / length)
    chains = min(range(fewest, min(len(values), fewest + size) + 1), key=cost)
    count = math.ceil(len(values) / chains)
    length = count if tracing() else length
    order = xp.argsort(values)
    place = np.arange(chains)[:, None] * count + np.minimum(np.arange(length), count - 1)[None]
    chain, which = np.indices((chains, pins)).reshape(2, -1)
    chained = xp.asarray(values)[order][np.minimum(place, len(values) - 1)]
    items = jax.tree.map(lambda x: x[which], to_host(quantities)), chained[chain]
    halving = len(problem.rows.events) == size_class(1) and problem.rows.quadratic is None
    shared, halving = (problem, best, count), halving and not tracing() and problem.family is None
    found = run_blocks(_minima, shared, items, batch, monitor=monitor, label=label, halving=halving)

    def by_value(x: Any) -> Any:
        x = x[:, :count].reshape(chains, pins, count).swapaxes(0, 1).reshape(pins, -1)
        return namespace(x, order).take(x, xp.argsort(order), axis=1)

    return jax.tree.map(by_value, found)


def pinned_solutions(
    problem: Problem, best: Solution, quantities: Quantity, values: Float[Values, " pins"]
) -> Solution:
    """The best weights on the nodes, with each of the `quantities` at its own value."""
    batch = lanes_for(problem, len(best.weight))
    return run_blocks(_solutions, (problem, best), (quantities, values), batch)


def highest_members(
    problem: Problem, signal: Float[Values, "forms columns"]
) -> Float[np.ndarray, "forms columns"]:
    """The member of the problem's family that has the most of each `signal`."""
    return run_blocks(_highest, problem.family, signal, Batch(256 * signal.shape[1], 8, 4096))


def lanes_for(problem: Problem, slots: int) -> Batch:
    """How many lanes to solve at once. On a CPU, as many as its cache holds."""
    columns, rows = problem.columns.response.shape[:2]
    numbers = 4 * columns + 16 * slots * (rows + slots)
    if problem.family is not None:  # sorting does not vectorise over the lanes
        return Batch(
            16 * numbers + 64 * columns * (slots + 4 * len(problem.family.density)), 1, 4096
        )
    # Many rows vectorise well by themselves, and a single lane never waits for a slower one.
    cpu = 1 if rows > FEW_ROWS else 64 if numbers < 6000 else 32 if numbers < 16_000 else 16
    return Batch(16 * numbers, cpu, at_most=4096)


@program
def _optimum(problem: Problem, start: Solution) -> Optimum:
    problem = lax.stop_gradient(problem)
    active, certificate = exchange.solve(problem, None, fill(problem, None, start), 1e-9)
    found = active.objective(problem), certificate.gap, table_error(problem, None, active)
    return Optimum(active.solution, *(x[0] for x in found))


@program
def _highest(members: Members, signal: Array) -> Array:
    top = oracle.form_of(members, signal.T)
    return oracle.best_ratio(members, top, jnp.ones_like(top))[0].T


@program
def _solutions(shared: tuple[Problem, Solution], block: tuple[Quantity, Array]) -> Solution:
    (problem, best), pin = shared, pin_on(shared[0], *block)
    start = move_to(problem, pin, fill(problem, pin, best))
    return jax.tree.map(jnp.transpose, exchange.solve(problem, pin, start, CERTIFIED)[0].solution)


@program
def _edges(shared: tuple[Problem, Solution, Array], block: tuple[Quantity, Array, Array]) -> Edges:
    (problem, best, lowest), (quantity, level, upper) = shared, block
    pin = pin_on(problem, quantity)
    start = lax.stop_gradient(fill(problem, pin, best))
    origin, first = start.objective(problem), outset(pin, start, level, upper)
    reached = search(problem, pin, start.pinned, origin, level, upper, first)
    found = edges_at(problem, pin, start, reached, lowest, level, upper)
    return jax.tree.map(jnp.transpose, found._replace(edge=first_order(found.edge)))


@program(static=("halving",))
def _minima(
    shared: tuple[Problem, Solution, Int[Array, ""]], block: tuple[Quantity, Array], halving: bool
) -> Minima:
    """With `halving`, data that fill only half of the rows are solved at that size.

    The work grows with the cube of the size, so padding would dominate it for three events.
    """
    (problem, best, count), (quantity, values) = shared, block
    if not halving:
        return _row_of_minima(problem, best, count, quantity, values)
    half = len(problem.rows.events) // 2

    def halved(problem: Problem, best: Solution, count: Array, quantity: Any, values: Array) -> Any:
        def first_rows(columns: Columns) -> Columns:
            return columns._replace(response=columns.response[:, :half])

        rows = jax.tree.map(lambda x: x[:half], problem.rows)
        problem = problem._replace(rows=rows, columns=first_rows(problem.columns))
        heaviest = jnp.argsort(-best.weight[:, 0])[: half + 2]
        best = jax.tree.map(lambda x: x[heaviest], best)
        quantity = first_rows(quantity) if isinstance(quantity, Columns) else quantity
        return _row_of_minima(problem, best, count, quantity, values)

    inert = jnp.all(problem.rows.events[half:] == 0) & (jnp.sum(best.weight > 0) <= half + 1)
    return lax.cond(inert, halved, _row_of_minima, problem, best, count, quantity, values)


def _row_of_minima(
    problem: Problem, best: Solution, count: Array, quantity: Quantity, values: Array
) -> Minima:
    pin, values = pin_on(problem, quantity), values.T
    if pin.jump is None:  # where no column has the sign of a value, zero is solved in its place
        signed = jnp.isfinite(jnp.where(values < 0, pin.prices[1:], pin.prices[:1]))
        impossible = ~signed & (jnp.abs(values) > ZERO)
        values = jnp.where(signed, values, -jnp.sign(values) * ZERO)
    solutions, gaps = _walk(problem, pin, best, values, count)

    def refined(value: Array, solution: Solution) -> tuple[Array, Array]:
        here = pin.at(value)
        found = refine(problem, here, fill(problem, here, solution), _REFINED)
        return found.value, found.error

    def turn(item: tuple[Array, Array, Solution]) -> tuple[Array, Array]:
        return lax.cond(item[0] < count, refined, lambda value, _: (value, value), *item[1:])

    value, error = lax.map(turn, (jnp.arange(len(values)), values, solutions))
    if pin.jump is None:
        idle = jnp.isinf(pin.prices).all(axis=0)[None]  # its coefficients are all zero
        free = fill(problem, None, best).objective(problem)[None]
        value = jnp.where(impossible, jnp.inf, jnp.where(idle, free, value))
        gaps, error = (jnp.where(impossible | idle, 0.0, x) for x in (gaps, error))
    return Minima(first_order(value.T), gaps.T, lax.stop_gradient(error.T))


def _walk(
    problem: Problem, pin: Pin, best: Solution, values: Float[Array, "chain lanes"], count: Array
) -> tuple[Solution, Float[Array, "chain lanes"]]:
    """The optimum on the table, and its gap, at each of the first `count` values of each lane."""
    values, lane = lax.stop_gradient(values), jnp.arange(values.shape[1])

    def route(
        task: exchange.Next, solved: Array, active: ActiveSet, certificate: Certificate
    ) -> exchange.Next:
        turn, record = task.memory
        column = active.held.column.reshape(-1, len(lane))
        now = jnp.concatenate([column, active.weight, certificate.gap[None]]).T
        record = record.at[turn, lane].set(now, mode="drop", unique_indices=True)
        turn += solved
        value = values[jnp.minimum(turn, count - 1), lane]
        return exchange.Next((turn, record), value, task.tolerance, turn >= count)

    size = math.prod(best.column.shape[:-1])
    memory = jnp.zeros_like(lane), jnp.zeros((*values.shape, size + len(best.weight) + 1))
    task = exchange.Next(memory, values[0], jnp.full(lane.shape, _TOLERANCE), lane < 0)
    _, record = exchange.follow(problem, pin, fill(problem, pin, best), task, route)[2].memory
    record = record.swapaxes(1, 2)
    column = record[:, :size].reshape(len(record), *best.column.shape[:-1], -1)
    return Solution(column.astype(best.column.dtype), record[:, size:-1]), record[:, -1]
