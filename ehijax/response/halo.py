"""Expected events from any halo function."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ehijax.core import checks
from ehijax.core.batching import batch_size, map_blocks
from ehijax.core.numerics import gauss_legendre, lerp, locate, root
from ehijax.core.pytree import Leaf, Pytree
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Perfect
from ehijax.errors import InputError
from ehijax.physics import kinematics
from ehijax.physics.halos import HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import non_relativistic
from ehijax.response.grid import cell_edges
from ehijax.response.integrand import (
    ORDER,
    Rates,
    acceptance,
    line_factors,
    strength,
    whole_exposure,
)

#: Stretches into which the speeds that matter are cut; one jump of η is found in each.
_STRETCHES = 16
_SPEED_ORDER = 2
# Fractions of v_max at which η is sampled. The first stands for 0, where a formula may be 0/0.
_SAMPLES = np.maximum(np.linspace(0.0, 1.0, 2**16 + 1), 1e-7)


class SampledHalo(Pytree):
    """A halo function as even samples up to `v_max`, so that a new one compiles nothing."""

    values: Leaf
    v_max: Leaf

    def __call__(self, v: Array) -> Array:
        return lerp(self.values, v * ((len(self.values) - 1) / self.v_max))


def sample_halo(eta: HaloFunction, v_max: Leaf, sign: checks.Sign = "non-negative") -> SampledHalo:
    """`eta`, called once with an array of speeds, and refused unless finite and of this `sign`."""
    if not callable(eta):
        raise InputError(
            "eta must be a function of the speed, such as lambda v: halo.eta(v, wimp, 1e-41), not"
            f" {eta!r:.60}"
        )
    v_max = non_relativistic("v_max", checks.scalar("v_max", v_max, "positive"))
    values = checks.numbers("eta(v)", eta(v_max * _SAMPLES), sign)
    if values.shape not in ((), _SAMPLES.shape):
        raise InputError(f"eta(v) must give one number for each speed, not shape {values.shape}")
    return SampledHalo(values * np.ones_like(_SAMPLES), v_max)


def halo_rates(
    detector: Detector, wimp: Wimp, points: Leaf, edges: Leaf, eta: HaloFunction, v_max: Leaf
) -> Rates:
    """Rates at `points` and between `edges` for the halo function `eta`, cut off at `v_max`.

    Not compiled here, since `eta` may be a closure: call it under `jax.jit`.
    """
    each = (_halo(detector, e, wimp, points, edges, eta, v_max) for e in detector.elements)
    return whole_exposure(detector, each)


def _halo(
    detector: Detector,
    element: Element,
    wimp: Wimp,
    points: Array,
    edges: Array,
    eta: HaloFunction,
    v_max: Array,
) -> Rates:
    mass = element.nuclei.mass[:, None]
    cells = cell_edges(detector, element, jnp.concatenate([points, edges]))
    low, high = cells[0], cells[-1]
    easiest = jnp.clip(kinematics.easiest_recoil(wimp.mass, mass, wimp.delta), low, high)
    slowest = jnp.min(kinematics.minimum_speed(easiest, wimp.mass, mass, wimp.delta))
    speeds = _breaks(eta, lax.stop_gradient(jnp.minimum(slowest, v_max)), v_max)

    # Cells also end where each nuclide's v_min passes a break, however little of the detector's
    # range the WIMP reaches. These edges move with the WIMP, which differentiates any jump of η.
    ends = kinematics.recoil_range(speeds[None], wimp.mass, mass, wimp.delta)
    inner = jnp.clip(jnp.concatenate([easiest, *ends], axis=1), low, high)
    cells = jnp.sort(jnp.concatenate([cells, inner.ravel()]))

    nodes, weights = (x.ravel() for x in gauss_legendre(speeds[:-1], speeds[1:], _SPEED_ORDER))
    weights *= eta(nodes)

    def spectrum(recoil: Array) -> Array:
        """By parts: η(v_min) g(v_min) + ∫ dv η ∂g/∂v, where g is the strength."""

        def slope(v: Array) -> Array:
            along = functools.partial(strength, element, wimp, recoil[None, None])
            return jax.jvp(along, (v,), (jnp.ones_like(v),))[1]

        lowest = kinematics.minimum_speed(recoil[None], wimp.mass, mass, wimp.delta)
        start = jnp.minimum(lowest, speeds[-1])
        values = eta(start) * strength(element, wimp, recoil[None], start)
        # Up to the next break each recoil has speeds of its own; beyond it, all share them.
        stop = speeds[jnp.minimum(locate(speeds, start), len(speeds) - 1)]
        v, weight = (x.swapaxes(0, 1) for x in gauss_legendre(start, stop, _SPEED_ORDER))
        values += jnp.sum(weight * eta(v) * slope(v), axis=1)
        v, weight = nodes[None, :, None], weights[None, :, None]
        values += jnp.sum(jnp.where(v > stop[:, None], weight * slope(v), 0.0), axis=1)
        return jnp.sum(jnp.where(lowest < speeds[-1], values, 0.0), axis=0)

    def block_total(block: Array) -> Rates:
        energy, weight = gauss_legendre(block[:, 0], block[:, 1], ORDER)
        rows = acceptance(detector, element, points, edges, energy.ravel())
        values = weight * spectrum(energy.ravel()).reshape(energy.shape)
        return jax.tree.map(
            lambda k: jnp.einsum("pc,pcr->cr", values, k.reshape(*energy.shape, k.shape[1])), rows
        )

    size = batch_size(len(points) + len(edges) + len(mass) * _STRETCHES)
    total = map_blocks(block_total, jnp.stack([cells[:-1], cells[1:]], axis=1), size)
    total = jax.tree.map(lambda x: x.sum(axis=0), total)
    if isinstance(detector.resolution, Perfect):
        recoil, factor = line_factors(element, points)
        return total._replace(density=spectrum(recoil) * factor)
    return total


def _breaks(eta: HaloFunction, low: Array, v_max: Array) -> Array:
    """Rising speeds above `low` between which η is smooth. The last is where the halo ends."""
    scan = jnp.linspace(low, v_max, 8 * _STRETCHES + 1)
    alive = jnp.max(jnp.where(eta(scan) != 0, scan, low))
    dead = jnp.minimum(alive + scan[1] - scan[0], v_max)
    end = jnp.where(alive < v_max, _change(lambda v: eta(v) != 0, alive, dead), v_max)
    # In each stretch, where η has made half of its change: on a jump if there is one.
    knots = jnp.linspace(low, alive, _STRETCHES + 1)
    first, last = eta(knots[:-1]), eta(knots[1:])
    halves = _change(lambda v: abs(eta(v) - first) < abs(eta(v) - last), knots[:-1], knots[1:])
    return jnp.append(halves, end)


def _change(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a condition that holds at `low` stops holding, as a constant."""
    return lax.stop_gradient(root(lambda v: jnp.where(holds(v), -1.0, 1.0), low, high, steps=32))
