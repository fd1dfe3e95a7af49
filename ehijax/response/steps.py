"""Expected events from a step in the halo function."""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.numerics import gauss_legendre, locate
from ehijax.core.sizes import padded
from ehijax.detectors.model import Detector
from ehijax.physics import kinematics
from ehijax.physics.interactions import Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.response.integrand import ORDER, SAMPLES, Lines, Piece, Tile, along, strength, total
from ehijax.response.kernel import Edges, Kernel, Points, Rates, kernel_of, traced_sum
from ehijax.runtime.blocks import map_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program

#: Speeds in one call on a CPU, whose cache then holds the work.
BLOCK = 64
_WIDEST_BLOCK = 1024
#: Calls that are started before the first is read, so that the device never waits for the host.
_AHEAD = 64

Speeds = Float[Values, " speeds"]


def step_rates(detector: Detector, wimp: Wimp, points: Points, edges: Edges, v: Speeds) -> Rates:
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
    kernel, particle, v = to_host((kernel, (wimp.mass, wimp.delta), np.asarray(v, float)))
    found = np.zeros((len(v), rows + 1))  # the last takes the padding
    started: collections.deque[Any] = collections.deque()

    def collect(until: int) -> None:
        while len(started) > until:
            speeds, row, exposure, rates = started.popleft()
            found[speeds[:, None], row] += exposure * np.asarray(rates)[: len(speeds)]

    for part in kernel:
        for piece in part.each():
            size = _block_size(part.nuclei, piece)
            slowest = slowest_speed(part.nuclei, *particle, *piece.energies())
            fast = np.flatnonzero(v >= slowest * (1 - 1e-9))
            for start in range(0, len(fast), size):
                speeds = fast[start : start + size]
                rates = _step(part.nuclei, wimp, piece, padded(v[speeds], size, "edge"))
                started.append((speeds, piece.row, part.exposure, rates))
                collect(_AHEAD)
    collect(0)
    return found[:, :-1]


def slowest_speed(nuclei: Nuclei, mass: Scalar, delta: Scalar, low: Scalar, high: Scalar) -> Scalar:
    """The lowest speed at which any nuclide recoils with an energy from `low` to `high`."""
    easiest = kinematics.easiest_recoil(mass, nuclei.mass, delta)
    easiest = namespace(easiest, low, high).clip(easiest, low, high)
    return kinematics.minimum_speed(easiest, mass, nuclei.mass, delta).min()


@functools.partial(jax.jit, static_argnames="rows")
def _traced_rows(kernel: Kernel, rows: int, wimp: Wimp, v: Speeds) -> Float[Values, "speeds rows"]:
    def rates(nuclei: Nuclei, piece: Piece) -> Values:
        # A gradient computes each block again, which is faster than storing them all.
        block = jax.checkpoint(functools.partial(_step, nuclei, wimp, piece))
        return map_blocks(block, v, _block_size(nuclei, piece))

    return traced_sum(kernel, rows, rates, v.shape)


def _block_size(nuclei: Nuclei, piece: Piece) -> int:
    """One speed needs a number for each Gauss point, and many for each row in its part cells."""
    numbers = len(nuclei.mass) * (ORDER * len(piece[0]) + 4 * len(SAMPLES) * len(piece.row))
    return Batch(8 * numbers, BLOCK, at_most=_WIDEST_BLOCK).size()


@program
def _step(nuclei: Nuclei, wimp: Wimp, piece: Piece, v: Array) -> Float[Array, "speeds rows"]:
    """One piece's rates per kg day."""
    if isinstance(piece, Lines):
        recoil, speed = jnp.asarray(piece.recoil)[None, None], v[None, :, None]
        needed = kinematics.minimum_speed(recoil, wimp.mass, nuclei.mass[:, None, None], wimp.delta)
        lines = jnp.where(speed >= needed, strength(nuclei, wimp, recoil, speed), 0.0)
        return lines.sum(axis=0) * piece.factor[None]

    # Each nuclide's range from E⁻ to E⁺ (eq. 2.4) is a part cell, whole cells, and a part cell.
    cells = jnp.asarray(piece.cells)
    ends = jnp.stack(kinematics.recoil_range(v[None], wimp.mass, nuclei.mass[:, None], wimp.delta))
    low, high = ends = jnp.clip(ends, cells[0], cells[-1])
    cell = jnp.clip(locate(cells, ends) - 1, 0, len(cells) - 2)
    start = jnp.minimum(cells[cell[0] + 1], high)
    stop = jnp.maximum(cells[cell[1]], start)

    lows, highs = jnp.stack([low, stop], axis=1), jnp.stack([start, high], axis=1)
    energy = gauss_legendre(lows, highs, ORDER)[0].swapaxes(0, 1)
    values = strength(nuclei, wimp, energy, v[None, None, None]).swapaxes(0, 1)
    parts = piece.integrate(values, cell.swapaxes(0, 1), lows, highs)
    return total(total(parts)) + _whole_cells(nuclei, wimp, piece, v, start, stop)


def _whole_cells(
    nuclei: Nuclei,
    wimp: Wimp,
    tile: Tile,
    v: Float[Array, " speeds"],
    start: Float[Array, "nuclides speeds"],
    stop: Float[Array, "nuclides speeds"],
) -> Float[Array, "speeds rows"]:
    cells = jnp.asarray(tile.cells)
    energy, weight = gauss_legendre(cells[:-1], cells[1:], ORDER)
    weight *= along(tile.efficiency, SAMPLES[1:-1, None])
    kernel = (weight[..., None] * tile.kernel(SAMPLES[1:-1, None])).reshape(energy.size, -1)
    # With speeds innermost and the few nuclides unrolled, this is one vectorised loop.
    grid = energy.reshape(1, -1, 1)
    inside = (grid > start[:, None]) & (grid < stop[:, None])
    values = jnp.where(inside, strength(nuclei, wimp, grid, v[None, None]), 0.0)
    return jnp.einsum("ev,er->vr", total(values), kernel)
