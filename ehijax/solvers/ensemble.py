"""Many data sets drawn for one problem, and solved in padded batches.

A row without events adds nothing beyond the costs, so each data set keeps only its other rows,
padded to a power of two. A few compiled programs then serve any numbers of events.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ehijax.core.batching import batch_size, map_devices
from ehijax.core.pytree import Leaf, to_numpy
from ehijax.solvers import exchange
from ehijax.solvers.certificate import CERTIFIED
from ehijax.solvers.problem import Columns, Problem, Rows, Solution, make_pin, minimum

_TOLERANCE = 2e-5
_FEWEST_ROWS = 8
#: The most data sets in one call. A CPU takes fewer, so that little is lost to padding.
_BLOCK = 2048
_ATTEMPTS = 3


class Draws(NamedTuple):
    """The counts and offsets of the rows, with one data set along the first axis."""

    events: np.ndarray
    offset: np.ndarray


class Pins(NamedTuple):
    """Points at which each data set is pinned."""

    columns: Columns
    eta: Leaf


class Minima(NamedTuple):
    """For each data set: its minimum up to a constant, ΔL at each pin, and the largest gap."""

    free: Leaf
    delta_l: Leaf
    gap: Leaf


def draw(rows: Rows, gamma: Leaf, size: int, rng: np.random.Generator) -> Draws:
    """`size` data sets whose true expectations are `gamma`. Every row must be a bin."""
    rows, gamma = to_numpy((rows, gamma))
    if rows.quadratic is None:
        count = rng.poisson(gamma, (size, len(gamma)))
        return Draws(count, np.broadcast_to(rows.offset, count.shape))
    count = rng.poisson(np.where(rows.quadratic, 0.0, gamma), (size, len(gamma)))
    offset = np.tile(rows.offset, (size, 1))
    pulls = rng.standard_normal((size, rows.quadratic.sum()))
    offset[:, rows.quadratic] += pulls - gamma[rows.quadratic]
    return Draws(count, offset)


def minima(problem: Problem, draws: Draws, pins: Pins | None, nuisances: int) -> Minima:
    """The fits to each of the `draws`, which take the place of the problem's own rows."""
    marks = problem.rows.quadratic
    live = (draws.events > 0) | (False if marks is None else np.asarray(marks))
    width = 2 ** np.ceil(np.log2(np.maximum(live.sum(axis=1), _FEWEST_ROWS))).astype(int)
    total, size = len(live), min(batch_size(1024), _BLOCK)
    pinned = 0 if pins is None else len(pins.eta)
    found = Minima(np.zeros(total), np.zeros((total, pinned)), np.full(total, np.inf))
    for attempt in range(_ATTEMPTS):  # the few that run out of slots get twice as many
        pending = ~(found.gap <= CERTIFIED)
        for rows in np.unique(width[pending]).tolist():
            slots = (nuisances + min(rows, 12 + math.ceil(1.5 * rows ** (1 / 3)))) * 2**attempt
            chosen = np.flatnonzero(pending & (width == rows))
            blocks = np.split(chosen, range(size, len(chosen), size))
            # All blocks are started before the first is read, so packing overlaps with solving.
            results = [
                _solve_block(problem, pins, _pack(draws, live, marks, block, (size, rows)), slots)
                for block in blocks
            ]
            for block, result in zip(blocks, results, strict=True):
                for whole, part in zip(found, result, strict=True):
                    whole[block] = np.asarray(part)[: len(block)]
    return found


def _pack(
    draws: Draws, live: np.ndarray, marks: Leaf | None, block: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, Rows]:
    """The live rows of a `block` of data sets, and where they stand in the problem."""
    lane, row = np.nonzero(live[block])
    place = lane, np.arange(len(lane)) - np.searchsorted(lane, lane)

    def padded(values: np.ndarray) -> np.ndarray:
        full = np.zeros(shape, values.dtype)
        full[place] = values
        return full

    return padded(row), Rows(
        padded(draws.events[block[lane], row].astype(float)),
        padded(draws.offset[block[lane], row]),
        None if marks is None else padded(np.asarray(marks)[row]),
    )


@functools.partial(jax.jit, static_argnames="slots")
def _solve_block(
    problem: Problem, pins: Pins | None, packed: tuple[Array, Rows], slots: int
) -> Minima:
    def one(shared: Any, item: tuple[Array, Rows]) -> Minima:
        (table, pins), (index, rows) = shared, item
        # A row's responses lie together in `table`, so that taking them is a plain copy.
        own = Problem(rows, table._replace(response=table.response[index].T), jnp.zeros(()))
        best, certificate = exchange.solve(own, None, exchange.initial(own, slots), _TOLERANCE)
        free = minimum(own, None, best)
        if pins is None:
            return Minima(free, jnp.zeros(0), certificate.gap)

        def pinned(pin: Pins) -> tuple[Array, Array]:
            column = pin.columns._replace(response=pin.columns.response[index])
            return _pinned_minimum(own, best, column, pin.eta)

        values, gaps = lax.map(pinned, pins)
        return Minima(
            free, jnp.maximum(values - free, 0.0), jnp.maximum(gaps.max(), certificate.gap)
        )

    table = problem.columns._replace(response=problem.columns.response.T)
    size = batch_size(len(table.cost) * packed[0].shape[1], at_least=4)
    return map_devices(one, (table, pins), packed, size)


def _pinned_minimum(
    problem: Problem, best: Solution, column: Columns, eta: Array
) -> tuple[Array, Array]:
    pin = make_pin(problem, column, eta)
    start = exchange.move_to(problem, pin, best)
    solution, certificate = exchange.solve(problem, pin, start, _TOLERANCE)
    return minimum(problem, pin, solution), certificate.gap
