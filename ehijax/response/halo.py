"""Expected events from any halo function."""

import jax
import jax.numpy as jnp
from jax import Array

from ehijax.core.batching import batch_size, map_blocks
from ehijax.core.numerics import gauss_legendre, lerp
from ehijax.core.pytree import Leaf
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Perfect
from ehijax.physics import kinematics
from ehijax.physics.halos import HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.response.grid import cell_edges
from ehijax.response.integrand import ORDER, Rates, acceptance, line_factors, split_rates, strength

_HALO_SUBDIVISIONS = 4
_SPEED_ORDER = 24


def halo_rates(
    detector: Detector, wimp: Wimp, points: Leaf, edges: Leaf, eta: HaloFunction, v_max: Leaf
) -> Rates:
    """Rates at `points` and between `edges` for the halo function `eta`, cut off at `v_max`."""
    total = sum(
        _halo(detector, element, wimp, points, edges, eta, v_max) for element in detector.elements
    )
    return split_rates(detector, total, points)


def _halo(
    detector: Detector,
    element: Element,
    wimp: Wimp,
    points: Array,
    edges: Array,
    eta: HaloFunction,
    v_max: Array,
) -> Array:
    def spectrum(recoil: Array) -> Array:
        """By parts: η(v_min) g(v_min) + ∫ dv η ∂g/∂v, where g is the strength."""
        mass = element.nuclei.mass[:, None]
        lowest = kinematics.minimum_speed(recoil[None], wimp.mass, mass, wimp.delta)
        start = jnp.minimum(lowest, v_max)
        v, weight = gauss_legendre(start, jnp.broadcast_to(v_max, start.shape), _SPEED_ORDER)
        v, weight = v.swapaxes(0, 1), weight.swapaxes(0, 1)
        _, slope = jax.jvp(
            lambda u: strength(element, wimp, recoil[None, None], u), (v,), (jnp.ones_like(v),)
        )
        values = eta(start) * strength(element, wimp, recoil[None], start)
        values += jnp.sum(weight * eta(v) * slope, axis=1)
        return jnp.sum(jnp.where(lowest < v_max, values, 0.0), axis=0)

    # A light WIMP reaches only the first few cells, so these are finer than a step needs.
    cells = cell_edges(detector, element, jnp.concatenate([points, edges]))
    cells = lerp(cells, jnp.arange((len(cells) - 1) * _HALO_SUBDIVISIONS + 1) / _HALO_SUBDIVISIONS)

    def block_total(block: Array) -> Array:
        energy, weight = gauss_legendre(block[:, 0], block[:, 1], ORDER)
        rows = acceptance(detector, element, points, edges, energy.ravel())
        values = weight * spectrum(energy.ravel()).reshape(energy.shape)
        return jnp.einsum("pc,pcr->cr", values, rows.reshape(*energy.shape, -1))

    size = batch_size((len(points) + len(edges) + 64) // 8)
    total = map_blocks(block_total, jnp.stack([cells[:-1], cells[1:]], axis=1), size).sum(axis=0)
    if isinstance(detector.resolution, Perfect):
        recoil, factor = line_factors(element, points)
        total = jnp.concatenate([spectrum(recoil) * factor, total])
    return total
