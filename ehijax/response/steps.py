"""Expected events from a step in the halo function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ehijax.core.batching import batch_size, map_blocks
from ehijax.core.numerics import gauss_legendre, locate
from ehijax.core.pytree import Leaf
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Perfect
from ehijax.physics import kinematics
from ehijax.physics.interactions import Wimp
from ehijax.response.grid import cell_edges
from ehijax.response.integrand import ORDER, Rates, acceptance, line_factors, split_rates, strength


class Quadrature(NamedTuple):
    """The part of an element's integral that is the same for every WIMP and speed."""

    cells: Array
    kernel: Array  #: `acceptance` at the Gauss points of the cells


def quadratures(detector: Detector, points: Leaf, edges: Leaf) -> tuple[Quadrature, ...]:
    """The quadrature of each element, for rates at `points` and between `edges`."""

    def of(element: Element) -> Quadrature:
        cells = cell_edges(detector, element, jnp.concatenate([points, edges]))
        energy, _ = gauss_legendre(cells[:-1], cells[1:], ORDER)
        return Quadrature(cells, acceptance(detector, element, points, edges, energy.ravel()))

    return tuple(map(of, detector.elements))


@jax.jit
def step_rates(
    detector: Detector,
    wimp: Wimp,
    points: Leaf,
    edges: Leaf,
    v: Leaf,
    ready: tuple[Quadrature, ...] | None = None,
) -> Rates:
    """Rates at `points` and between `edges` for η̃c² = 1/day up to each speed `v`, one row each.

    `ready` holds their `quadratures`, where several calls can share them.
    """
    pairs = zip(detector.elements, ready or quadratures(detector, points, edges), strict=True)
    total = sum(_step(detector, element, own, wimp, points, edges, v) for element, own in pairs)
    return split_rates(detector, total, points)


def _step(
    detector: Detector,
    element: Element,
    quadrature: Quadrature,
    wimp: Wimp,
    points: Array,
    edges: Array,
    v: Array,
) -> Array:
    cells, kernel = quadrature
    energy, weight = (x.ravel() for x in gauss_legendre(cells[:-1], cells[1:], ORDER))
    mass = element.nuclei.mass[:, None]

    # Each nuclide's range [low, high] is whole cells from `start` to `stop`, and two part cells.
    low, high = (
        jnp.clip(end, cells[0], cells[-1])
        for end in kinematics.recoil_range(v[None], wimp.mass, mass, wimp.delta)
    )
    above_low, above_high = locate(cells, jnp.stack([low, high]))
    start = jnp.minimum(cells[jnp.minimum(above_low, len(cells) - 1)], high)
    stop = jnp.maximum(cells[above_high - 1], start)

    def whole_cells(block: tuple[Array, Array, Array]) -> Array:
        speed, first, last = (x.T[..., None] for x in block)
        grid = energy[None, None]
        values = strength(element, wimp, grid, speed[None]) * weight[None, None]
        return sum(jnp.where((grid > first) & (grid < last), values, 0.0))  # type: ignore[return-value]

    def part_cells(block: tuple[Array, Array, Array]) -> Array:
        speed, lows, highs = block
        at, weights = (x.transpose(2, 1, 0, 3) for x in gauss_legendre(lows, highs, ORDER))
        values = weights * strength(element, wimp, at, speed[None, :, None, None])
        rows = acceptance(detector, element, points, edges, at.swapaxes(0, 1).ravel())
        values = values.swapaxes(0, 1).reshape(len(speed), -1)
        return jnp.einsum("vp,vpr->vr", values, rows.reshape(*values.shape, -1))

    ends = jnp.stack([low.T, stop.T], axis=-1), jnp.stack([start.T, high.T], axis=-1)
    work = 2 * ORDER * len(mass) * (kernel.shape[1] + len(element.observed_efficiency.x))
    total = map_blocks(whole_cells, (v, start.T, stop.T), batch_size(len(energy) // 8)) @ kernel
    total += map_blocks(part_cells, (v, *ends), batch_size(work // 8))
    if isinstance(detector.resolution, Perfect):
        recoil, factor = line_factors(element, points)
        needed = kinematics.minimum_speed(recoil[None], wimp.mass, mass, wimp.delta)
        values = strength(element, wimp, recoil[None, None], v[None, :, None])
        lines = sum(jnp.where(v[None, :, None] >= needed[:, None], values, 0.0)) * factor[None]
        total = jnp.concatenate([lines, total], axis=1)
    return total
