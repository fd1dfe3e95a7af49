"""Toy data sets drawn for one problem (a parametric bootstrap), and solved side by side.

A row without events adds nothing beyond the costs, so each data set keeps only its other rows,
padded to a size class. A few compiled programs then serve any numbers of events.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import to_host
from ehijax.core.sizes import padded, size_class
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.solvers import exchange
from ehijax.solvers.active_set import fill, initial, move_to, slots_for
from ehijax.solvers.pin import Quantity, pin_on
from ehijax.solvers.problem import Columns, Members, Problem, Rows

_TOLERANCE = 5e-5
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
    """Points at which to pin, and the one for each data set."""

    quantities: Quantity
    values: Float[Values, " points"]
    point: Int[np.ndarray, " sets"]


class Minima(NamedTuple):
    """For each data set: its minimum up to a constant, ΔL at its pin, and the larger gap."""

    free: Float[Values, " sets"]
    delta_l: Float[Values, " sets"]
    gap: Float[Values, " sets"]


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


def minima(problem: Problem, draws: Draws, pins: Pins | None = None, room: int = 1) -> Minima:
    """The fits to each of the `draws`, in active sets of `room` times the usual size."""
    table, nuisances = to_host(problem.columns), int(problem.nuisances)
    live = (draws.events > 0) | draws.quadratic
    needed = (live * np.arange(1, live.shape[1] + 1)).max(axis=1, initial=0)
    width = np.array(list(map(size_class, range(needed.max() + 1))))[needed]
    # A row's responses lie together in this table, so that taking them is a plain copy.
    by_row = padded(np.ascontiguousarray(table.response.T), max(len(problem.rows.events), _ROWS))
    shared, found = (
        (table._replace(response=by_row), nuisances, problem.family),
        Minima(*np.zeros((3, len(live)))),
    )
    for rows in np.unique(width).tolist():
        chosen = np.flatnonzero(width == rows)
        chosen = chosen[np.argsort(needed[chosen], kind="stable")]  # alike sets finish together
        items = _packed(draws, pins, chosen, rows, problem.rows.quadratic is not None)
        numbers, slots = rows * len(table.cost), slots_for(rows, nuisances) * room
        batch = Batch(32 * numbers, 32 if numbers < 8000 else 16, at_most=8192)
        part = run_blocks(_solve_block, shared, items, batch, slots=slots)
        for whole, values in zip(found, part, strict=True):
            whole[chosen] = values
    return found


Packed = tuple[Int[Values, "sets width"], Rows, tuple[Quantity, Float[Values, " sets"]] | None]


def _packed(
    draws: Draws, pins: Pins | None, chosen: np.ndarray, width: int, gaussian: bool
) -> Packed:
    row, events, offset, quadratic = (padded(x[chosen, :width], width, axis=1) for x in draws)
    rows = Rows(events, offset, quadratic if gaussian else None)
    if pins is None:
        return row, rows, None
    point, given = pins.point[chosen], pins.quantities
    if isinstance(given, Columns):
        own = given.response[point[:, None], row]
        steps = Columns(given.position[point], given.cost[point], own)
        return row, rows, (steps, pins.values[point])
    return row, rows, (jax.tree.map(lambda x: x[point], given), pins.values[point])


@program(static=("slots",))
def _solve_block(
    shared: tuple[Columns, Array, Members | None], block: Packed, slots: int
) -> Minima:
    (table, nuisances, family), (row, rows, pinned) = shared, block
    response = jnp.asarray(table.response)[row].transpose(2, 1, 0)
    rows = jax.tree.map(jnp.transpose, rows)
    problem = Problem(rows, table._replace(response=response), 0.0, nuisances, family=family)
    start = fill(problem, None, initial(problem, slots))
    best, certificate = exchange.solve(problem, None, start, _TOLERANCE)
    free = best.objective(problem)
    if pinned is None:
        return Minima(free, jnp.zeros_like(free), certificate.gap)
    quantity, value = pinned
    pin = pin_on(problem, quantity, jnp.asarray(value))
    start = move_to(problem, pin, fill(problem, pin, best.solution))
    found, second = exchange.solve(problem, pin, start, _TOLERANCE)
    rise = jnp.maximum(found.objective(problem) - free, 0.0)
    return Minima(free, rise, jnp.maximum(certificate.gap, second.gap))
