"""−2 ln L of one given halo, on a grid of masses and cross sections."""

import functools
import math
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, tracing
from ehijax.core.pytree import altered
from ehijax.likelihood.model import (
    Likelihood,
    halo_cut,
    halo_likelihood,
    orbit_of,
    setup_of,
    wimp_of,
)
from ehijax.likelihood.setup import Setup
from ehijax.physics.halos import Halo, StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import numbers_of
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve
from ehijax.profile.base import Index, Question
from ehijax.profile.leaf import Leaf
from ehijax.response.moving import MovingHalo
from ehijax.response.sampling import SampledHalo, halo_end, sample_halo
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.closures import Closure
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program

#: Cross sections cost little beside a mass, so they go in rows of this length.
_ROW = 64


class OverCrossSections(Question):
    """A row for each of the `masses`, and a column for each of the `cross_sections`.

    Attributes:
        sampled: gives the `halo`'s η up to the speed `end`, and its amplitude for a `v_orbit`.
            A halo that moves needs none.
    """

    masses: Float[Values, " masses"]
    cross_sections: Float[Values, " cross_sections"]
    sampled: Closure | None
    halo: Halo
    end: Scalar
    v_orbit: Scalar | None

    @classmethod
    def of(cls, likelihood: Likelihood, halo: Halo, masses: Values, cross_sections: Values) -> Self:
        """That for the data of a `likelihood`."""
        if halo.moves:
            end = halo_end(halo, halo_cut(likelihood), 1.0)
            return cls(masses, cross_sections, None, halo, end, orbit_of(likelihood))
        kind: Any = type(halo)  # a subclass may have its own formulas
        v_orbit = orbit_of(likelihood) if isinstance(halo, StandardHalo) else None
        formulas = kind.eta, None if v_orbit is None else kind.eta_modulation
        end = halo_end(halo, halo_cut(likelihood), v_orbit)
        function = functools.partial(_sampled, *formulas)
        sampled = Closure.of("the halo", function, halo, likelihood.wimp, end, v_orbit)
        return cls(masses, cross_sections, sampled, halo, end, v_orbit)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.masses), len(self.cross_sections)

    def take(self, rows: Index, columns: Index) -> Self:
        return altered(self, masses=self.masses[rows], cross_sections=self.cross_sections[columns])

    def ask(self, leaf: Leaf) -> Curve:
        setup, (masses, count) = setup_of(leaf.likelihood, exact=True), self.shape
        width, factors = count if tracing() else _ROW, self.cross_sections
        place = np.minimum(np.arange(math.ceil(count / width) * width), count - 1)
        rows = namespace(factors).asarray(factors)[place.reshape(-1, width)]
        which, row = np.indices((masses, len(rows))).reshape(2, -1)
        nuclides = sum(len(part.nuclei.mass) for part in setup.kernel)
        batch = Batch((nuclides << 21) + 4096 * len(setup.unit), 1, at_most=256)
        shared = setup, wimp_of(leaf.likelihood), self.sampled, self.halo, self.end, self.v_orbit
        items = self.masses[which], rows[row]
        value = run_blocks(
            _standard, shared, items, batch, monitor=leaf.monitor_for(self), label="map"
        )
        return Curve(value.reshape(masses, -1)[:, :count], Accuracy(np.zeros(self.shape)))


def _sampled(eta: Any, wave: Any, halo: Halo, wimp: Wimp, end: Scalar, v_orbit: Any) -> Values:
    found = [sample_halo(lambda v: eta(halo, v, wimp, 1.0), end).values]
    if wave is not None:
        amplitude = sample_halo(lambda v: wave(halo, v, wimp, 1.0, v_orbit=v_orbit), end, "any")
        found.append(amplitude.values)
    return namespace(found).stack(found)


@program
def _standard(
    shared: tuple[Setup, Wimp, Closure | None, Halo, Array, Array | None],
    block: tuple[Array, Array],
) -> Array:
    setup, wimp, sampled, halo, end, v_orbit = shared

    def row(mass: Array, cross_sections: Array) -> Array:
        particle = altered(wimp, mass=mass)
        if sampled is None:
            moving = MovingHalo(halo, end, has_amplitude=v_orbit is not None)
            return halo_likelihood(setup, particle, moving, cross_sections)
        values = sampled(halo, numbers_of(particle), end, v_orbit)
        amplitude = None if v_orbit is None else SampledHalo(values[1], end)
        unit = SampledHalo(values[0], end, amplitude=amplitude)
        return halo_likelihood(setup, particle, unit, cross_sections)

    return jax.vmap(row)(*block)
