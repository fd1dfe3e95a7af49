"""Toy data sets drawn for one problem (a parametric bootstrap), and solved side by side.

A row without events adds nothing beyond the costs, so each data set keeps only its other rows,
padded to a size class. A few compiled programs then serve any numbers of events.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import to_host
from ehijax.core.sizes import padded, size_class
from ehijax.runtime.blocks import map_blocks, run_blocks
from ehijax.runtime.devices import Batch, on_cpu
from ehijax.runtime.programs import Program, program
from ehijax.solvers import exchange, lanes
from ehijax.solvers.active_set import ActiveSet, slots_for
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.edges import edges_from
from ehijax.solvers.pins import PinKind
from ehijax.solvers.problem import Problem, Rows

#: The gap to which a data set is fitted. Only the distribution of its ΔL matters.
_TOLERANCE = 5e-5
#: The same in a first pass, if it matters only whether its ΔL reaches some level.
_ROUGH = 0.3
#: The same where an edge is measured from that fit.
_EXACT = 1e-9
#: Tables with fewer rows are padded to this, so that most detectors share their programs.
_ROWS = 512


class Draws(NamedTuple):
    """Data sets, each as the rows of the problem that matter to it, and then inert ones."""

    row: Int[np.ndarray, "sets width"]
    events: Float[np.ndarray, "sets width"]
    offset: Float[np.ndarray, "sets width"]
    quadratic: Bool[np.ndarray, "sets width"]

    def only(self, rows: Bool[np.ndarray, " rows"]) -> "Draws":
        """These data sets for a problem that has only some neighbouring `rows`."""
        kept = rows[self.row]
        row = np.where(kept, self.row - rows.argmax(), 0)
        return Draws(row, self.events * kept, self.offset, self.quadratic & kept)


class Pins(NamedTuple):
    """Some pins, and the one for each data set."""

    kind: PinKind
    point: Int[np.ndarray, " sets"]


class SetFits(NamedTuple):
    """For each data set, up to a constant: its minimum, that at any pin, and the larger gap."""

    free: Float[Values, " sets"]
    pinned: Float[Values, " sets"]
    gap: Float[Values, " sets"]

    @property
    def delta_l(self) -> Float[np.ndarray, " sets"]:
        return np.maximum(self.pinned - self.free, 0.0)


class SetEdges(NamedTuple):
    """An edge for each data set. The fields are those of `Edges`."""

    edge: Float[Values, " sets"]
    slope: Float[Values, " sets"]
    gap: Float[Values, " sets"]
    error: Float[Values, " sets"]


def draw(rows: Rows, gamma: Float[Values, " rows"], size: int, rng: np.random.Generator) -> Draws:
    """`size` data sets whose true expectations are `gamma`. Every row must be a bin.

    With few events, the same random numbers give nearly the same data for nearly the same `gamma`.
    """
    offset, gamma = np.asarray(rows.offset), np.asarray(gamma)
    quadratic = np.zeros(len(gamma), bool) if rows.quadratic is None else np.asarray(rows.quadratic)
    gaussian, mean = np.flatnonzero(quadratic), np.where(quadratic, 0.0, np.maximum(gamma, 0.0))
    noise = rng.standard_normal((size, len(gaussian))) - gamma[gaussian]
    cumulative = np.cumsum(mean)
    if (total := cumulative[-1]) < np.count_nonzero(mean) / 8:
        # A Poisson process of unit rate along the cumulative expectation: one row for each event.
        arrivals = rng.standard_exponential((math.ceil(total + 8 * math.sqrt(total) + 12), size))
        times = np.cumsum(arrivals, axis=0).T
        events = times < total
        row = np.zeros(times.shape, int)
        row[events] = np.searchsorted(cumulative, times[events], side="right")
    else:
        counts = rng.poisson(mean, (size, len(mean)))
        row = np.argsort(counts == 0, axis=1, kind="stable")
        events = np.take_along_axis(counts, row, axis=1)
    width = int(np.count_nonzero(events, axis=1).max())
    row = np.hstack([np.broadcast_to(gaussian, noise.shape), row[:, :width]])
    events = np.hstack([np.zeros(noise.shape), events[:, :width]])
    width += len(gaussian)
    marks = np.broadcast_to(np.arange(width) < len(gaussian), (size, width))
    return Draws(row, events, offset[row] + padded(noise, width, axis=1), marks)


def joined(parts: list[Draws]) -> Draws:
    """The data sets of all `parts`."""
    width = max(part.row.shape[1] for part in parts)
    return jax.tree.map(lambda *x: np.vstack([padded(y, width, axis=1) for y in x]), *parts)


def minima(
    columns: ColumnSet, draws: Draws, pinned: tuple[Pins, Values] | None = None, room: int = 1
) -> SetFits:
    """The fits to each of the `draws`, in active sets of `room` times the usual size.

    Args:
        pinned: a pin for each data set, and its value there.
    """
    pins, values = pinned or (None, None)
    return _by_width(
        _fits, columns, draws, pins, (values, np.full(len(draws.row), _TOLERANCE)), room
    )


def sides(
    columns: ColumnSet, draws: Draws, pinned: tuple[Pins, Values], level: Values, room: int = 1
) -> SetFits:
    """The `minima`, only as exact as it takes to tell whether each ΔL reaches its `level`.

    Most rough fits prove that by their gap, which then counts as zero. The others are repeated.
    """
    pins, values = pinned
    found = _by_width(_fits, columns, draws, pins, (values, np.full(len(level), _ROUGH)), room)
    again = np.flatnonzero(~(abs(found.delta_l - level) > found.gap))
    found.gap[:] = 0.0
    if len(again):
        own = pins._replace(point=pins.point[again]), values[again]
        exact = minima(columns, jax.tree.map(lambda x: x[again], draws), own, room)
        for whole, part in zip(found, exact, strict=True):
            whole[again] = part
    return found


def edges(
    columns: ColumnSet, draws: Draws, pins: Pins, level: Values, upper: Values, room: int = 1
) -> SetEdges:
    """The `upper` or lower edge of each data set's pin, at a `level` above its own minimum."""
    return _by_width(_set_edges, columns, draws, pins, (level, upper), room)


def _by_width(
    solve: Program[..., Any],
    columns: ColumnSet,
    draws: Draws,
    pins: Pins | None,
    more: Any,
    room: int,
) -> Any:
    """What `solve` gives for each data set, with its pin and its entries of `more`."""
    columns, live = to_host(columns), (draws.events > 0) | draws.quadratic
    (rows, table, _, nuisances, *_), found = columns.problem, []
    needed = (live * np.arange(1, live.shape[1] + 1)).max(axis=1, initial=0)
    width = np.array(list(map(size_class, range(needed.max() + 1))))[needed]
    # A row's responses lie together in this table, so that taking them is a plain copy.
    by_row = padded(np.ascontiguousarray(table.response.T), max(len(rows.events), _ROWS))
    empty = Rows(np.zeros(0), np.zeros(0), None)
    problem = Problem(empty, table._replace(response=by_row), 0.0, nuisances)
    order = np.argsort(needed, kind="stable")  # alike sets finish together
    for size in np.unique(width).tolist():
        chosen = order[width[order] == size]
        row, events, offset, quadratic = (padded(x[chosen, :size], size, axis=1) for x in draws)
        own = Rows(events, offset, None if rows.quadratic is None else quadratic)
        kind = pins and pins.kind.in_rows(pins.point[chosen], row)
        items = row, own, kind, jax.tree.map(lambda x, chosen=chosen: x[chosen], more)
        numbers, slots = size * len(table.cost), slots_for(size, int(nuisances)) * room
        # On a CPU, a call takes several blocks in turn, each of which fits in its cache.
        batch = Batch(32 * numbers, 128 if size <= lanes.FEW_ROWS else 16, at_most=8192)
        found.append(run_blocks(solve, columns.on(problem), items, batch, slots=slots))
    return jax.tree.map(lambda *x: np.concatenate(x)[np.argsort(order)], *found)


def _fitted(
    by_row: ColumnSet, row: Array, rows: Rows, slots: int, tolerance: Array | float
) -> tuple[ColumnSet, ActiveSet, Array]:
    """The columns for a block of data sets, their best fits, and the gaps of those."""
    table = by_row.problem.columns
    table = table._replace(response=jnp.asarray(table.response)[row])
    rows = jax.tree.map(jnp.transpose, rows)
    columns = by_row.on(by_row.problem._replace(rows=rows, columns=table))
    start = columns.fill(None, columns.start(slots))
    best, certificate = exchange.solve(columns, None, start, tolerance)
    return columns, best, certificate.gap


@program(static=("slots",))
def _fits(by_row: ColumnSet, block: Any, slots: int) -> SetFits:
    return map_blocks(lambda x: _fits_of(by_row, x, slots), block, _lanes(block[0]))


@program(static=("slots",))
def _set_edges(by_row: ColumnSet, block: Any, slots: int) -> SetEdges:
    return map_blocks(lambda x: _edges_of(by_row, x, slots), block, _lanes(block[0]))


def _lanes(row: Int[Array, "sets rows"]) -> int:
    """Many rows vectorise well by themselves, and a single lane never waits for a slower one."""
    if not on_cpu():
        return len(row)
    return 16 if row.shape[1] <= lanes.FEW_ROWS else 1


def _fits_of(
    by_row: ColumnSet, block: tuple[Array, Rows, PinKind | None, Any], slots: int
) -> SetFits:
    row, rows, kind, (value, tolerance) = block
    columns, best, gap = _fitted(by_row, row, rows, slots, tolerance)
    free = best.objective(columns.problem)
    if kind is None:
        return SetFits(free, free, gap)
    pin = columns.pin(kind, value)
    start = pin.met_by(columns.fill(pin, best.solution))
    found, second = exchange.solve(columns, pin, start, tolerance)
    return SetFits(free, found.objective(columns.problem), jnp.maximum(gap, second.gap))


def _edges_of(by_row: ColumnSet, block: tuple[Array, Rows, PinKind, Any], slots: int) -> SetEdges:
    row, rows, kind, (level, upper) = block
    columns, best, gap = _fitted(by_row, row, rows, slots, _EXACT)
    lowest = columns.refine(None, best, _EXACT)
    found = edges_from(columns, columns.pin(kind), best.solution, lowest.value, level, upper)
    gap, error = jnp.maximum(gap, found.gap), jnp.maximum(lowest.error, found.error)
    return SetEdges(found.edge, found.slope, gap, error)
