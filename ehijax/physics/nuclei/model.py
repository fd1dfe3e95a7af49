"""The nuclei of one element, and their Helm form factor."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.pytree import Pytree, static
from ehijax.errors import InputError
from ehijax.physics.constants import HBAR_C
from ehijax.physics.kinematics import momentum_transfer
from ehijax.physics.nuclei.spins import SpinData


class Nuclei(Pytree):
    """The isotopes of one element, as arrays with one entry each.

    An interaction receives them shaped to broadcast against its recoil energies and speeds.

    Attributes:
        z, a: charge and mass numbers.
        mass: atomic mass [GeV].
        fraction: share of the whole target's mass.
        names: such as "Xe-131".
        missing: the isotopes that have a spin but no data on it.

    >>> ehi.load_detector("cdms-ii-si").elements[0].nuclei.names
    ('Si-28', 'Si-29', 'Si-30')
    """

    z: Float[Values, "*isotopes"]
    a: Float[Values, "*isotopes"]
    mass: Float[Values, "*isotopes"]
    fraction: Float[Values, "*isotopes"]
    _spin_data: SpinData
    names: tuple[str, ...] = static()
    missing: tuple[str, ...] = static()

    @property
    def spin_data(self) -> SpinData:
        """Spins and magnetic moments. Refused where one is not known, rather than taken as 0."""
        if self.missing:
            raise InputError(
                f"this interaction needs the spin and magnetic moment of {', '.join(self.missing)},"
                f' which ehijax does not hold; give them under [nuclides."{self.missing[0]}"] in'
                " the detector file"
            )
        return self._spin_data

    def known_spins(self) -> dict[str, SpinData]:
        """The data of each isotope that has a spin and is not `missing`."""
        rows = zip(self.names, np.transpose(self._spin_data), strict=True)
        return {name: SpinData(*row) for name, row in rows if row[0] > 0}

    def helm(self, recoil: Float[Values, "..."]) -> Float[Array, "..."]:
        """The squared Helm form factor at a recoil energy [keV].

        F = 3 j₁(qr)/(qr) · exp(−q²s²/2) with r² = c² + 7π²a²/3 − 5s², c = 1.23 A^⅓ − 0.6 fm,
        a = 0.52 fm and s = 0.9 fm (Lewin and Smith, Astropart. Phys. 6 (1996) 87).
        """
        q = momentum_transfer(recoil, self.mass) / HBAR_C
        c, a, s = 1.23 * jnp.cbrt(self.a) - 0.6, 0.52, 0.9
        x = q * jnp.sqrt(jnp.maximum(c**2 + 7 / 3 * (np.pi * a) ** 2 - 5 * s**2, 0.0))
        wide = jnp.maximum(x, 0.01)
        sphere = 3 * (jnp.sin(wide) - wide * jnp.cos(wide)) / wide**3
        return jnp.where(x < 0.01, 1 - x**2 / 10, sphere) ** 2 * jnp.exp(-((q * s) ** 2))
