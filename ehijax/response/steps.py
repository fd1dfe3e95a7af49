"""Expected events from a step in the halo function."""

import functools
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
from ehijax.response.integrand import (
    ORDER,
    Rates,
    acceptance,
    line_factors,
    strength,
    whole_exposure,
)


class Quadrature(NamedTuple):
    """The part of an element's integral that is the same for every WIMP and speed."""

    cells: Array
    kernel: Rates  #: `acceptance` at the Gauss points of the cells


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
    return whole_exposure(
        detector, (_step(detector, *pair, wimp, points, edges, v) for pair in pairs)
    )


def _step(
    detector: Detector,
    element: Element,
    quadrature: Quadrature,
    wimp: Wimp,
    points: Array,
    edges: Array,
    v: Array,
) -> Rates:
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

    # A gradient computes each block again, which is faster than storing them all.
    @jax.checkpoint
    def whole_cells(block: tuple[Array, Array, Array]) -> Rates:
        # With speeds innermost and the few nuclides unrolled, this is one vectorised loop.
        speed, first, last = block[0][None, None], block[1].T[:, None], block[2].T[:, None]
        grid = energy[None, :, None]
        values = strength(element, wimp, grid, speed) * weight[None, :, None]
        values = functools.reduce(jnp.add, jnp.where((grid > first) & (grid < last), values, 0.0))
        return jax.tree.map(lambda k: jnp.einsum("ev,er->vr", values, k), kernel)

    @jax.checkpoint
    def part_cells(block: tuple[Array, Array, Array]) -> Rates:
        speed, lows, highs = block
        at, weights = (x.transpose(2, 1, 0, 3) for x in gauss_legendre(lows, highs, ORDER))
        values = weights * strength(element, wimp, at, speed[None, :, None, None])
        rows = acceptance(detector, element, points, edges, at.swapaxes(0, 1).ravel())
        values = values.swapaxes(0, 1).reshape(len(speed), -1)
        return jax.tree.map(
            lambda k: jnp.einsum("vp,vpr->vr", values, k.reshape(*values.shape, k.shape[1])), rows
        )

    ends = jnp.stack([low.T, stop.T], axis=-1), jnp.stack([start.T, high.T], axis=-1)
    rows = len(points) + len(edges) + len(element.observed_efficiency.x)
    whole = map_blocks(whole_cells, (v, start.T, stop.T), batch_size(len(energy), at_least=64))
    parts = map_blocks(part_cells, (v, *ends), batch_size(2 * ORDER * len(mass) * rows))
    total = jax.tree.map(jnp.add, whole, parts)
    if isinstance(detector.resolution, Perfect):
        recoil, factor = line_factors(element, points)
        needed = kinematics.minimum_speed(recoil[None], wimp.mass, mass, wimp.delta)
        values = strength(element, wimp, recoil[None, None], v[None, :, None])
        lines = jnp.where(v[None, :, None] >= needed[:, None], values, 0.0).sum(axis=0)
        return total._replace(density=lines * factor[None])
    return total
