"""The solver's compiled programs, run over any number of pins with warm starts.

A program takes a table, whatever detectors and WIMP made it, and one block of lanes. So it is
compiled once for each size class of table. Here the lanes are the first axis, as callers have them.
"""

import itertools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.numerics import first_order
from ehijax.core.pytree import constant
from ehijax.core.sizes import size_class
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch, on_cpu
from ehijax.runtime.programs import program
from ehijax.runtime.runs import UNMONITORED, Monitor
from ehijax.solvers import exchange
from ehijax.solvers.active_set import ActiveSet, Solution
from ehijax.solvers.certificate import CERTIFIED, Certificate
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.edges import Edges, edges_from
from ehijax.solvers.pins import ZERO, Pin, PinKind
from ehijax.solvers.problem import Columns

_TOLERANCE = 1e-7
#: The refinement's tolerance: looser than for a band, as a scan has far more points.
_REFINED = 1e-6
#: The most values that one lane solves in turn, each from the last: on a CPU, and elsewhere.
_LONGEST_CHAIN = {True: 32, False: 4}


class TableOptimum(NamedTuple):
    """The best weights on a table's own nodes, from which every other search starts."""

    solution: Solution
    value: Scalar
    gap: Scalar
    error: Scalar  #: the table's


class Minima(NamedTuple):
    """Minima of L, each with its gap and the table's error."""

    value: Float[Values, "pins values"]
    gap: Float[Values, "pins values"]
    error: Float[Values, "pins values"]


class Solver(Protocol):
    """A problem whose minimum is known, to be pinned. It is a pytree."""

    @property
    def columns(self) -> ColumnSet: ...

    @property
    def best(self) -> TableOptimum:
        """The minimum without a pin."""

    def edges(
        self,
        lowest: Scalar,
        pins: PinKind,
        level: Float[Values, " pins"],
        upper: Bool[Values, " pins"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Edges:
        """The `upper` or lower edge of each of the `pins`, where L is `level` above `lowest`."""

    def minima(
        self,
        pins: PinKind,
        values: Float[Values, " values"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Minima:
        """The minimum with each of the `pins` at each value; inf if infeasible."""


def table_optimum(columns: ColumnSet, slots: int, start: Solution | None = None) -> TableOptimum:
    """The minimum without a pin. Not differentiable."""
    columns = constant(columns)
    return to_host(_optimum(columns, start or columns.start(slots)))


class Unlimited(NamedTuple):
    """The `Solver` for any weights that are not negative."""

    columns: ColumnSet
    best: TableOptimum

    def edges(
        self,
        lowest: Scalar,
        pins: PinKind,
        level: Float[Values, " pins"],
        upper: Bool[Values, " pins"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Edges:
        shared, items = (self.columns, self.best.solution, lowest), (to_host(pins), level, upper)
        return run_blocks(_edges, shared, items, self._batch, monitor=monitor, label=label)

    def minima(
        self,
        pins: PinKind,
        values: Float[Values, " values"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Minima:
        xp, rows = namespace(values), self.columns.problem.rows
        batch, length = self._batch, _LONGEST_CHAIN[on_cpu()]
        size = batch.size()

        # A lane solves a *chain* of neighbouring values, each from the last. More chains for a pin
        # fill idle lanes, and fewer save cold starts.
        def cost(chains: int) -> int:  # a cold start costs about three more solves
            return math.ceil(len(pins) * chains / size) * (math.ceil(len(values) / chains) + 3)

        fewest = math.ceil(len(values) / length)
        chains = min(range(fewest, min(len(values), fewest + size) + 1), key=cost)
        count = math.ceil(len(values) / chains)
        length = count if tracing() else length
        order = xp.argsort(values)
        place = np.arange(chains)[:, None] * count + np.minimum(np.arange(length), count - 1)[None]
        chain, which = np.indices((chains, len(pins))).reshape(2, -1)
        chained = xp.asarray(values)[order][np.minimum(place, len(values) - 1)]
        items = to_host(pins).take(which), chained[chain]
        # With one lane at a time, the rows are not what takes the time.
        is_small = len(rows.events) == size_class(1) and rows.quadratic is None and size > 1
        options: Any = {"monitor": monitor, "label": label, "halving": is_small and not tracing()}
        shared = self.columns, self.best.solution, count
        found = run_blocks(_minima, shared, items, batch, **options)

        def by_value(x: Any) -> Any:
            x = x[:, :count].reshape(chains, len(pins), count).swapaxes(0, 1).reshape(len(pins), -1)
            return namespace(x, order).take(x, xp.argsort(order), axis=1)

        return jax.tree.map(by_value, found)

    def solutions(self, pins: PinKind, values: Float[Values, " pins"]) -> Solution:
        """The best weights on the nodes, with each of the `pins` at its own value."""
        shared = self.columns, self.best.solution
        return run_blocks(_solutions, shared, (pins, values), self._batch)

    @property
    def _batch(self) -> Batch:
        return self.columns.batch(len(self.best.solution.weight))


@program
def _optimum(columns: ColumnSet, start: Solution) -> TableOptimum:
    columns, start = lax.stop_gradient((columns, start))
    active, certificate = exchange.solve(columns, None, columns.fill(None, start), 1e-9)
    found = active.objective(columns.problem), certificate.gap, columns.error(None, active)
    return TableOptimum(active.solution, *(x[0] for x in found))


@program
def _solutions(shared: tuple[ColumnSet, Solution], block: tuple[PinKind, Array]) -> Solution:
    (columns, best), pin = shared, shared[0].pin(*block)
    found, _ = exchange.solve(columns, pin, pin.met_by(columns.fill(pin, best)), CERTIFIED)
    return jax.tree.map(jnp.transpose, found.solution)


@program
def _edges(shared: tuple[ColumnSet, Solution, Array], block: tuple[PinKind, Array, Array]) -> Edges:
    (columns, best, lowest), (kind, level, upper) = shared, block
    found = edges_from(columns, columns.pin(kind), best, lowest, level, upper)
    return jax.tree.map(jnp.transpose, found._replace(edge=first_order(found.edge)))


@program(static=("halving",))
def _minima(
    shared: tuple[ColumnSet, Solution, Int[Array, ""]], block: tuple[PinKind, Array], halving: bool
) -> Minima:
    """With `halving`, data that fill only half of the rows are solved at that size.

    The work grows with the cube of the size, so padding would dominate it for three events.
    """
    if not halving:
        return _row_of_minima(*shared, *block)
    problem, best = shared[0].problem, shared[1]
    half = len(problem.rows.events) // 2

    def halved(
        columns: ColumnSet, best: Solution, count: Array, kind: PinKind, values: Array
    ) -> Minima:
        def first_rows(table: Columns) -> Columns:
            return table._replace(response=table.response[:, :half])

        rows = jax.tree.map(lambda x: x[:half], problem.rows)
        columns = columns.on(problem._replace(rows=rows, columns=first_rows(problem.columns)))
        heaviest = jnp.argsort(-best.weight[:, 0])[: half + 2]
        best = jax.tree.map(lambda x: x[heaviest], best)
        return _row_of_minima(columns, best, count, kind.with_own(first_rows), values)

    inert = jnp.all(problem.rows.events[half:] == 0) & (jnp.sum(best.weight > 0) <= half + 1)
    return lax.cond(inert, halved, _row_of_minima, *shared, *block)


def _row_of_minima(
    columns: ColumnSet, best: Solution, count: Array, kind: PinKind, values: Array
) -> Minima:
    pin, values = columns.pin(kind), values.T
    # Where no column has the sign of a value, zero is solved in its place.
    signed = jnp.isfinite(jnp.where(values < 0, pin.prices[1:], pin.prices[:1]))
    impossible = ~signed & (jnp.abs(values) > ZERO)
    values = jnp.where(signed, values, -jnp.sign(values) * ZERO)
    solutions, gaps = _walk(columns, pin, best, values, count)

    def refined(value: Array, solution: Solution) -> tuple[Array, Array]:
        here = pin.at(value)
        found = columns.refine(here, columns.fill(here, solution), _REFINED)
        return found.value, found.error

    def turn(item: tuple[Array, Array, Solution]) -> tuple[Array, Array]:
        return lax.cond(item[0] < count, refined, lambda value, _: (value, value), *item[1:])

    value, error = lax.map(turn, (jnp.arange(len(values)), values, solutions))
    idle = jnp.isinf(pin.prices).all(axis=0)[None]  # its coefficients are all zero
    free = columns.minimum(None, columns.fill(None, best), jnp.zeros(1))[None]
    value = jnp.where(impossible, jnp.inf, jnp.where(idle, free, value))
    gaps, error = (jnp.where(impossible | idle, 0.0, x) for x in (gaps, error))
    return Minima(first_order(value.T), gaps.T, lax.stop_gradient(error.T))


def _walk(
    columns: ColumnSet, pin: Pin, best: Solution, values: Float[Array, "chain lanes"], count: Array
) -> tuple[Solution, Float[Array, "chain lanes"]]:
    """The optimum on the table, and its gap, at each of the first `count` values of each lane.

    Each is recorded as one row of numbers, since every further scatter slows the loop.
    """
    values, lane = lax.stop_gradient(values), jnp.arange(values.shape[1])
    start = columns.fill(pin, best)
    leaves, structure = jax.tree.flatten((start.solution, values[0]))
    ends = list(itertools.accumulate(x.size // len(lane) for x in leaves))

    def route(
        task: exchange.Next, solved: Array, active: ActiveSet, certificate: Certificate
    ) -> exchange.Next:
        turn, record = task.memory
        parts = jax.tree.leaves((active.solution, certificate.gap))
        now = jnp.concatenate([x.reshape(-1, len(lane)) for x in parts]).T
        record = record.at[turn, lane].set(now, mode="drop", unique_indices=True)
        turn += solved
        value = values[jnp.minimum(turn, count - 1), lane]
        return exchange.Next((turn, record), value, task.tolerance, turn >= count)

    memory = jnp.zeros_like(lane), jnp.zeros((*values.shape, ends[-1]))
    task = exchange.Next(memory, values[0], jnp.full(lane.shape, _TOLERANCE), lane < 0)
    _, record = exchange.follow(columns, pin, start, task, route)[2].memory
    parts = zip(jnp.split(record.swapaxes(1, 2), ends[:-1], axis=1), leaves, strict=True)
    arrays = [x.reshape(-1, *y.shape).astype(y.dtype) for x, y in parts]
    return jax.tree.unflatten(structure, arrays)
