"""A scattering process: which energies a WIMP of each speed deposits, and at what rate."""

import abc
from typing import ClassVar, Self

from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.pytree import Pytree
from ehijax.physics.interactions import Wimp
from ehijax.physics.nuclei import Nuclei

#: True energies [keV] or speeds [km/s]. The first axis is for the nuclides, and may have length 1.
Grid = Float[Values, "#nuclides *#grid"]


class Process(Pytree, abc.ABC):
    """How one WIMP scatters in one element. All but `spectrum` must use NumPy on known numbers."""

    #: Whether the slope of a step's spectrum with speed is smooth, so that a halo can go by parts.
    by_parts: ClassVar[bool] = True

    wimp: Wimp
    nuclei: Nuclei

    def prepared(self) -> Self:
        """This process with any work done that all speeds share. `spectrum` may need it."""
        return self

    def notes(self, counted: Float[Values, " 2"], v: float) -> tuple[str, ...]:
        """What a result must say, for speeds up to `v` and the true energies `counted`."""
        return ()

    @abc.abstractmethod
    def spectrum(self, energy: Grid, v: Grid) -> Array:
        """dR/dE [1/(kg day keV)] for a unit step that ends at `v`.

        It is used only within the `energy_range`, but must be finite everywhere.
        """

    @abc.abstractmethod
    def minimum_speed(self, energy: Grid) -> Array:
        """The lowest speed that can deposit `energy`."""

    @abc.abstractmethod
    def energy_range(self, v: Grid) -> tuple[Array, Array]:
        """The lowest and highest energy that the speed `v` can deposit; equal if it can none."""

    @abc.abstractmethod
    def easiest_energy(self) -> Float[Array, " nuclides"]:
        """The energy with the lowest `minimum_speed`."""

    @abc.abstractmethod
    def threshold_squared(self) -> Float[Array, " nuclides"]:
        """v_δ², where v_δ is the lowest speed that can scatter at all."""

    @abc.abstractmethod
    def above_threshold(self, energy: Grid) -> tuple[Array, Array]:
        """y = √(v² − v_δ²) at the `minimum_speed`, and |dy/dE|. Rates are smooth in y at v_δ."""

    def slowest_speed(self, low: Scalar, high: Scalar) -> Scalar:
        """The lowest speed at which any nuclide takes an energy from `low` to `high`."""
        easiest = self.easiest_energy()
        return self.minimum_speed(namespace(easiest, low, high).clip(easiest, low, high)).min()
