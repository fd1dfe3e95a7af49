"""The factors of the integral that gives expected events in the whole exposure.

A step of unit height that ends at speed v gives (arXiv:1507.03902, section 2)

    MT Σ_T (C_T/m_T) ∫ dE ε_T(E) K_T(E) · v² (dσ_T/dE) / σ_ref,    E from E⁻(v) to E⁺(v).

With K the density of the observable at an event this is MT·H(v), and with K the accepted
probability in the window it is ξ(v). Every quadrature weight is positive and nothing is
interpolated, so both stay non-negative and their ratio stays sane in the far tails.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ehijax.core.numerics import safe_divide
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Perfect
from ehijax.physics.constants import KG_PER_GEV, LIGHT_SPEED
from ehijax.physics.interactions import Wimp
from ehijax.response.grid import recoil_energy

#: Gauss points in each quadrature cell.
ORDER = 4
_SLOWEST = 1e-6  # km/s; keeps 1/v² finite


class Rates(NamedTuple):
    """Events per unit of the observable at some points, and events in some intervals."""

    density: Array
    counts: Array


def whole_exposure(detector: Detector, elements: Iterable[Rates]) -> Rates:
    """The sum of the `elements`' rates per kg day, times the exposure."""
    return jax.tree.map(lambda *parts: detector.exposure * sum(parts), *elements)


def strength(element: Element, wimp: Wimp, recoil: Array, v: Array) -> Array:
    """(C_T/m_T) ε_T(E) v² (dσ_T/dE)/σ_ref [1/(kg keV)], with nuclides along the first axis."""
    nuclei = jax.tree.map(lambda x: x.reshape(-1, *(1,) * (recoil.ndim - 1)), element.nuclei)
    v = jnp.maximum(v, _SLOWEST)
    per_kg = nuclei.fraction / (nuclei.mass * KG_PER_GEV) * element.true_efficiency(recoil)
    return per_kg * (v / LIGHT_SPEED) ** 2 * wimp.interaction(recoil, v, nuclei, wimp)


def acceptance(
    detector: Detector, element: Element, points: Array, edges: Array, recoil: Array
) -> Rates:
    """K for each recoil energy: densities at `points`, unless they are lines, and intervals."""
    mean, _ = element.mean.line(recoil)
    efficiency = element.observed_efficiency
    accepted = detector.resolution.accepted(mean, edges, efficiency)
    if isinstance(detector.resolution, Perfect):
        return Rates(jnp.zeros((len(recoil), 0)), accepted)
    density = detector.resolution.density(mean, points) * efficiency(points)[None]
    return Rates(density, accepted)


def line_factors(element: Element, points: Array) -> tuple[Array, Array]:
    """With perfect resolution: each point's recoil energy, and ε(x) dE/dx there."""
    recoil = recoil_energy(element, points)
    return recoil, safe_divide(element.observed_efficiency(points), element.mean.line(recoil)[1])
