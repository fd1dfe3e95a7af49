"""Nuclear recoils from a halo in which a share of the WIMPs is in the heavier state."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ehijax.core.host import namespace
from ehijax.core.pytree import altered
from ehijax.response.nuclear_recoil import NuclearRecoil
from ehijax.response.process import Grid, Process


class TwoStates(Process):
    """Each rate is (1 − f) r(δ) + f r(−δ). The first axis has every nuclide once for each state."""

    def spectrum(self, energy: Grid, v: Grid) -> Array:
        xp, share = namespace(self, energy, v), self.wimp.excited
        lighter, heavier = self._each(NuclearRecoil.spectrum, energy, v)
        return xp.concatenate([(1 - share) * lighter, share * heavier])

    def minimum_speed(self, energy: Grid) -> Array:
        return self._both(NuclearRecoil.minimum_speed, energy)

    def energy_range(self, v: Grid) -> tuple[Array, Array]:
        return self._both(NuclearRecoil.energy_range, v)

    def easiest_energy(self) -> Array:
        return self._both(NuclearRecoil.easiest_energy)

    def threshold_squared(self) -> Array:
        return self._both(NuclearRecoil.threshold_squared)

    def above_threshold(self, energy: Grid) -> tuple[Array, Array]:
        return self._both(NuclearRecoil.above_threshold, energy)

    def _each(self, method: Callable[..., Any], *grids: Grid) -> list[Any]:
        count = len(self.nuclei.mass)
        wimps = self.wimp, altered(self.wimp, delta=-self.wimp.delta)
        return [
            method(
                NuclearRecoil(wimp, self.nuclei),
                *(x if len(x) == 1 else x[state * count :][:count] for x in grids),
            )
            for state, wimp in enumerate(wimps)
        ]

    def _both(self, method: Callable[..., Any], *grids: Grid) -> Any:
        return jax.tree.map(lambda *x: namespace(x).concatenate(x), *self._each(method, *grids))
