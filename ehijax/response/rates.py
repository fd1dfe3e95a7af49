"""Expected events in the whole exposure, from a step in the halo function or from any halo.

A step of unit height that ends at speed v gives (arXiv:1507.03902, section 2)

    MT Σ_T (C_T/m_T) ∫ dE ε_T(E) K_T(E) · v² (dσ_T/dE) / σ_ref,    E from E⁻(v) to E⁺(v).

With K the density of the observable at an event this is MT·H(v), and with K the accepted
probability in the window it is ξ(v). Every quadrature weight is positive and nothing is
interpolated, so both stay non-negative and their ratio stays sane in the far tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ehijax.core.batching import batch_size, map_blocks
from ehijax.core.numerics import gauss_legendre, lerp, locate, safe_divide
from ehijax.core.pytree import Leaf
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Perfect
from ehijax.physics import kinematics
from ehijax.physics.constants import KG_PER_GEV, LIGHT_SPEED
from ehijax.physics.halos import HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.response.grid import cell_edges, recoil_energy

_ORDER = 4
_HALO_SUBDIVISIONS = 4
_SPEED_ORDER = 24
_SLOWEST = 1e-6  # km/s; keeps 1/v² finite


class Rates(NamedTuple):
    """Events per unit of the observable at some points, and events in some intervals."""

    density: Array
    counts: Array


@jax.jit
def step_rates(detector: Detector, wimp: Wimp, points: Leaf, edges: Leaf, v: Leaf) -> Rates:
    """Rates at `points` and between `edges` for η̃c² = 1/day up to each speed `v`, one row each."""
    total = sum(_step(detector, element, wimp, points, edges, v) for element in detector.elements)
    return _split(detector, total, points)


def halo_rates(
    detector: Detector, wimp: Wimp, points: Leaf, edges: Leaf, eta: HaloFunction, v_max: Leaf
) -> Rates:
    """Rates at `points` and between `edges` for the halo function `eta`, cut off at `v_max`."""
    total = sum(
        _halo(detector, element, wimp, points, edges, eta, v_max) for element in detector.elements
    )
    return _split(detector, total, points)


def _split(detector: Detector, per_exposure: Leaf, points: Leaf) -> Rates:
    total = detector.exposure * per_exposure
    return Rates(total[..., : len(points)], total[..., len(points) :])


def _step(
    detector: Detector, element: Element, wimp: Wimp, points: Array, edges: Array, v: Array
) -> Array:
    cells = cell_edges(detector, element, jnp.concatenate([points, edges]))
    energy, weight = (x.ravel() for x in gauss_legendre(cells[:-1], cells[1:], _ORDER))
    mass = element.nuclei.mass[:, None]
    kernel = _kernel(detector, element, points, edges, energy)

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
        values = _strength(element, wimp, grid, speed[None]) * weight[None, None]
        return sum(jnp.where((grid > first) & (grid < last), values, 0.0))  # type: ignore[return-value]

    def part_cells(block: tuple[Array, Array, Array]) -> Array:
        speed, lows, highs = block
        at, weights = (x.transpose(2, 1, 0, 3) for x in gauss_legendre(lows, highs, _ORDER))
        values = weights * _strength(element, wimp, at, speed[None, :, None, None])
        rows = _kernel(detector, element, points, edges, at.swapaxes(0, 1).ravel())
        values = values.swapaxes(0, 1).reshape(len(speed), -1)
        return jnp.einsum("vp,vpr->vr", values, rows.reshape(*values.shape, -1))

    ends = jnp.stack([low.T, stop.T], axis=-1), jnp.stack([start.T, high.T], axis=-1)
    work = 2 * _ORDER * len(mass) * (kernel.shape[1] + len(element.observed_efficiency.x))
    total = map_blocks(whole_cells, (v, start.T, stop.T), batch_size(len(energy) // 8)) @ kernel
    total += map_blocks(part_cells, (v, *ends), batch_size(work // 8))
    if isinstance(detector.resolution, Perfect):
        recoil, factor = _lines(element, points)
        needed = kinematics.minimum_speed(recoil[None], wimp.mass, mass, wimp.delta)
        values = _strength(element, wimp, recoil[None, None], v[None, :, None])
        lines = sum(jnp.where(v[None, :, None] >= needed[:, None], values, 0.0)) * factor[None]
        total = jnp.concatenate([lines, total], axis=1)
    return total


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
            lambda u: _strength(element, wimp, recoil[None, None], u), (v,), (jnp.ones_like(v),)
        )
        values = eta(start) * _strength(element, wimp, recoil[None], start)
        values += jnp.sum(weight * eta(v) * slope, axis=1)
        return jnp.sum(jnp.where(lowest < v_max, values, 0.0), axis=0)

    # A light WIMP reaches only the first few cells, so these are finer than a step needs.
    cells = cell_edges(detector, element, jnp.concatenate([points, edges]))
    cells = lerp(cells, jnp.arange((len(cells) - 1) * _HALO_SUBDIVISIONS + 1) / _HALO_SUBDIVISIONS)

    def block_total(block: Array) -> Array:
        energy, weight = gauss_legendre(block[:, 0], block[:, 1], _ORDER)
        rows = _kernel(detector, element, points, edges, energy.ravel())
        values = weight * spectrum(energy.ravel()).reshape(energy.shape)
        return jnp.einsum("pc,pcr->cr", values, rows.reshape(*energy.shape, -1))

    size = batch_size((len(points) + len(edges) + 64) // 8)
    total = map_blocks(block_total, jnp.stack([cells[:-1], cells[1:]], axis=1), size).sum(axis=0)
    if isinstance(detector.resolution, Perfect):
        recoil, factor = _lines(element, points)
        total = jnp.concatenate([spectrum(recoil) * factor, total])
    return total


def _strength(element: Element, wimp: Wimp, recoil: Array, v: Array) -> Array:
    """(C_T/m_T) ε_T(E) v² (dσ_T/dE)/σ_ref [1/(kg keV)], with nuclides along the first axis."""
    nuclei = jax.tree.map(lambda x: x.reshape(-1, *(1,) * (recoil.ndim - 1)), element.nuclei)
    v = jnp.maximum(v, _SLOWEST)
    per_kg = nuclei.fraction / (nuclei.mass * KG_PER_GEV) * element.true_efficiency(recoil)
    return per_kg * (v / LIGHT_SPEED) ** 2 * wimp.interaction(recoil, v, nuclei, wimp)


def _kernel(
    detector: Detector, element: Element, points: Array, edges: Array, recoil: Array
) -> Array:
    """K for each recoil energy: densities at `points`, unless they are lines, then intervals."""
    mean, _ = element.mean.line(recoil)
    efficiency = element.observed_efficiency
    accepted = detector.resolution.accepted(mean, edges, efficiency)
    if isinstance(detector.resolution, Perfect):
        return accepted
    density = detector.resolution.density(mean, points) * efficiency(points)[None]
    return jnp.concatenate([density, accepted], axis=1)


def _lines(element: Element, points: Array) -> tuple[Array, Array]:
    """With perfect resolution: each point's recoil energy, and ε(x) dE/dx there."""
    recoil = recoil_energy(element, points)
    return recoil, safe_divide(element.observed_efficiency(points), element.mean.line(recoil)[1])
