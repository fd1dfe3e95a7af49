"""The process in which a nucleus recoils as a whole (arXiv:1507.03902, section 2)."""

import jax
import jax.numpy as jnp
from jax import Array

from ehijax.core.host import namespace
from ehijax.physics import kinematics
from ehijax.physics.constants import KG_PER_GEV, LIGHT_SPEED
from ehijax.physics.interactions.frozen import cross_section
from ehijax.response.process import Grid, Process

_SLOWEST = 1e-6  # km/s; keeps 1/v² finite


class NuclearRecoil(Process):
    """Elastic or inelastic two-body scattering. The true energy is that of the recoil."""

    def spectrum(self, energy: Grid, v: Grid) -> Array:
        """(C_T/m_T) v² (dσ_T/dE)/σ_ref (eq. 2.9)."""
        nuclei = jax.tree.map(lambda x: x.reshape(-1, *(1,) * (energy.ndim - 1)), self.nuclei)
        v = jnp.maximum(v, _SLOWEST)
        per_kg = nuclei.fraction / (nuclei.mass * KG_PER_GEV)
        return per_kg * (v / LIGHT_SPEED) ** 2 * cross_section(self.wimp, energy, v, nuclei)

    def minimum_speed(self, energy: Grid) -> Array:
        return kinematics.minimum_speed(energy, self.wimp.mass, self._mass(energy), self.wimp.delta)

    def energy_range(self, v: Grid) -> tuple[Array, Array]:
        return kinematics.recoil_range(v, self.wimp.mass, self._mass(v), self.wimp.delta)

    def easiest_energy(self) -> Array:
        return kinematics.easiest_recoil(self.wimp.mass, self.nuclei.mass, self.wimp.delta)

    def threshold_squared(self) -> Array:
        mass, delta = self.wimp.mass, self.wimp.delta
        return kinematics.threshold_squared(mass, self.nuclei.mass, delta) * (delta > 0)

    def above_threshold(self, energy: Grid) -> tuple[Array, Array]:
        """y is the minimum speed of the exothermic process with the same |δ|."""
        masses, delta = (self.wimp.mass, self._mass(energy)), self.wimp.delta
        # `abs` would take another branch at δ = 0 than `threshold_squared`, and so another slope.
        size = namespace(delta).where(delta > 0, delta, -delta)
        y = kinematics.minimum_speed(energy, *masses, -size)
        return y, kinematics.minimum_speed(energy, *masses, size) / energy / 2

    def _mass(self, like: Grid) -> Grid:
        return self.nuclei.mass.reshape(-1, *(1,) * (like.ndim - 1))
