"""Expected events from a step in the halo function."""

import collections
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import broadcasting, to_host, tracing
from ehijax.core.numerics import gauss_legendre, locate
from ehijax.core.sizes import padded
from ehijax.detectors.kernels.base import BinEdges, Points
from ehijax.detectors.kernels.pieces import ORDER, SAMPLES, Lines, Piece, Tile, along, total
from ehijax.detectors.model import Detector
from ehijax.physics.interactions import Wimp
from ehijax.response.dispatch import process_for
from ehijax.response.kernel import Kernel, Rates, kernel_of, traced_sum
from ehijax.response.process import Process
from ehijax.runtime.blocks import map_blocks
from ehijax.runtime.devices import Batch, on_cpu
from ehijax.runtime.programs import program

#: Speeds in one block on a CPU: few enough that the arrays fit in its cache.
BLOCK = 64
#: The speeds that one call takes, and so the most in a block.
_WIDEST_BLOCK = 1024
#: Calls that are started before the first is read, so that the device never waits for the host.
_AHEAD = 16
#: On a CPU, cells are taken in runs of so many, and those that a block does not reach are skipped.
_RUN = 32

Speeds = Float[Values, " speeds"]


def step_rates(detector: Detector, wimp: Wimp, points: Points, edges: BinEdges, v: Speeds) -> Rates:
    """Rates at `points` and between `edges` for η̃c² = 1/day up to each speed `v`, one row each.

    >>> from ehijax.response.steps import step_rates
    >>> det, v = ehi.load_detector("cdms-ii-si"), np.array([600.0])
    >>> step_rates(det, ehi.Wimp(9.0), det.events, det.window, v).density.shape
    (1, 3)
    """
    kernel = kernel_of(detector, points, edges)
    rates = step_rows(kernel, len(points) + len(edges) - 1, wimp, v)
    return Rates(rates[:, : len(points)], rates[:, len(points) :])


def step_rows(kernel: Kernel, rows: int, wimp: Wimp, v: Speeds) -> Float[Values, "speeds rows"]:
    """The rate in each of the `rows` of `kernel` for a unit step at each speed."""
    if tracing():
        return _traced_rows(kernel, rows, wimp, v)
    kernel, v = to_host(kernel), np.asarray(v, float)
    found = np.zeros((len(v), rows + 1))  # padding has the row −1, and lands in the extra one
    started: collections.deque[Any] = collections.deque()

    def collect(until: int) -> None:
        while len(started) > until:
            speeds, row, exposure, rates = started.popleft()
            found[speeds[:, None], row] += exposure * np.asarray(rates)[: len(speeds)]

    for part in kernel:
        process = process_for(wimp.interaction, wimp, part.nuclei)
        known = to_host(process)
        process = known.prepared()
        for piece in part.each():
            fast = np.flatnonzero(v >= known.slowest_speed(*piece.energies()) * (1 - 1e-9))
            for start in range(0, len(fast), _WIDEST_BLOCK):
                speeds, size = fast[start : start + _WIDEST_BLOCK], _block_size(process, piece)
                blocks = padded(v[speeds], _WIDEST_BLOCK, "edge").reshape(-1, size)
                rates = _steps(process, piece, blocks, math.ceil(len(speeds) / size))
                started.append((speeds, piece.row, part.exposure, rates))
                collect(_AHEAD)
    collect(0)
    return found[:, :-1]


@functools.partial(jax.jit, static_argnames="rows")
def _traced_rows(kernel: Kernel, rows: int, wimp: Wimp, v: Speeds) -> Float[Values, "speeds rows"]:
    def rates(process: Process, piece: Piece) -> Values:
        # A gradient computes each block again, which is faster than storing them all.
        block = jax.checkpoint(functools.partial(_step, process, piece))
        return map_blocks(block, v, _block_size(process, piece))

    return traced_sum(kernel, rows, wimp, rates, len(v))


def _block_size(process: Process, piece: Piece) -> int:
    """The speeds in one block, from the memory that each needs for whole and for partial cells."""
    numbers = ORDER * len(piece[0]) + 4 * len(SAMPLES) * len(piece.row)
    return Batch(8 * len(process.nuclei.mass) * numbers, BLOCK, at_most=_WIDEST_BLOCK).size()


@program
def _steps(
    process: Process, piece: Piece, v: Float[Array, "blocks size"], count: Array | int
) -> Float[Array, "speeds rows"]:
    """`_step` for the first `count` blocks."""

    def add(block: Array, rates: Array) -> Array:
        return rates.at[block].set(_step(process, piece, v[block]))

    return lax.collapse(lax.fori_loop(0, count, add, jnp.zeros((*v.shape, len(piece.row)))), 0, 2)


@broadcasting
def _step(process: Process, piece: Piece, v: Array) -> Float[Array, "speeds rows"]:
    """One piece's rates per kg day."""
    if isinstance(piece, Lines):
        energy, speed = jnp.asarray(piece.energy)[None, None], v[None, :, None]
        reached = speed >= process.minimum_speed(energy)
        lines = jnp.where(reached, process.spectrum(energy, speed), 0.0)
        return lines.sum(axis=0) * piece.factor[None]

    # Each nuclide's range from E⁻ to E⁺ (eq. 2.4) is whole cells between two partial ones.
    cells = jnp.asarray(piece.cells)
    low, high = ends = jnp.clip(jnp.stack(process.energy_range(v[None])), cells[0], cells[-1])
    cell = jnp.clip(locate(cells, ends) - 1, 0, len(cells) - 2)
    start = jnp.where(low > cells[0], jnp.minimum(cells[cell[0] + 1], high), low)
    stop = jnp.where(high < cells[-1], jnp.maximum(cells[cell[1]], start), high)

    def partial(rates: Array, cell: Array, low: Array, high: Array) -> Array:
        energy = gauss_legendre(low, high, ORDER)[0].swapaxes(0, 1)
        values = process.spectrum(energy, v[None, None]).swapaxes(0, 1)
        return rates + total(piece.integrate(values, cell, low, high))

    # These are most of the work, and mostly E⁻ lies below the tile, or E⁺ beyond it.
    def add(rates: Array, end: tuple[Array, ...]) -> tuple[Array, None]:
        inside = jnp.any((end[0] > cells[0]) & (end[0] < cells[-1]))
        return lax.cond(inside, partial, lambda rates, *_: rates, rates, *end[1:]), None

    parts = ends, cell, jnp.stack([low, stop]), jnp.stack([start, high])
    return lax.scan(add, _whole_cells(process, piece, v, start, stop), parts)[0]


def _whole_cells(
    process: Process,
    tile: Tile,
    v: Float[Array, " speeds"],
    start: Float[Array, "nuclides speeds"],
    stop: Float[Array, "nuclides speeds"],
) -> Float[Array, "speeds rows"]:
    cells = jnp.asarray(tile.cells)
    energy, weight = gauss_legendre(cells[:-1], cells[1:], ORDER)
    weight *= along(tile.efficiency, SAMPLES[1:-1, None])
    kernel = weight[..., None] * tile.kernel(SAMPLES[1:-1, None])

    def add(rates: Array, energy: Array, kernel: Array) -> Array:
        # With speeds innermost and the few nuclides unrolled, this is one vectorised loop.
        grid = energy.reshape(1, -1, 1)
        inside = (grid > start[:, None]) & (grid < stop[:, None])
        values = jnp.where(inside, process.spectrum(grid, v[None, None]), 0.0)
        return rates + kernel @ total(values)

    def add_if_reached(rates: Array, run: tuple[Array, ...]) -> tuple[Array, None]:
        is_missed = jnp.all(jnp.maximum(start, run[0]) >= jnp.minimum(stop, run[1]))  # not if NaN
        return lax.cond(is_missed, lambda rates, *_: rates, add, rates, *run[2:]), None

    length = _RUN if on_cpu() else len(cells) - 1
    whole = length * math.ceil((len(cells) - 1) / length)
    energy = padded(energy.T, whole, "edge").reshape(-1, length * ORDER)
    kernel = padded(kernel.swapaxes(0, 1), whole).reshape(*energy.shape, -1).swapaxes(1, 2)
    runs = energy[:, 0], energy[:, -1], energy, kernel
    return lax.scan(add_if_reached, jnp.zeros((len(tile.row), len(v))), runs)[0].T
