"""The nuclei of one element, and their simple form factors."""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import Pytree, static
from ehijax.errors import InputError
from ehijax.physics.constants import GEV_PER_KEV, HBAR_C
from ehijax.physics.kinematics import momentum_transfer
from ehijax.physics.nuclei.spins import SpinData
from ehijax.physics.nuclei.tables import NuclearTable

_SKIN = 0.9  # fm; Helm's s
_FIRST_ROOT = 4.4934  # of j₁


class Trust(NamedTuple):
    """The couplings for which a simple form factor serves, alike for each isotope.

    They are angles [rad] in the plane of c_p and c_n, to either side of equal couplings.
    """

    below: Float[Values, "*isotopes"]
    above: Float[Values, "*isotopes"]


class Nuclei(Pytree):
    """The isotopes of one element, as arrays with one entry each.

    An interaction receives them shaped to broadcast against its recoil energies and speeds.

    Attributes:
        z, a: charge and mass numbers.
        mass: atomic mass [GeV].
        fraction: share of the whole target's mass.
        spin_data_or_zero: `spin_data`, with zeros for the `missing` isotopes.
        names: such as "Xe-131".
        missing: the isotopes that have a spin but no data on it.
        tables: the nuclear responses that the detector file gives.
        trust: for "helm" and "gaussian", where they serve in this detector. None is everywhere.

    >>> ehi.load_detector("cdms-ii-si").elements[0].nuclei.names
    ('Si-28', 'Si-29', 'Si-30')
    """

    #: Whether the `names` are known, and so the shell models.
    is_named: ClassVar[bool] = True
    #: Whether an isotope that lacks some data gives no signal, in place of being refused.
    is_lenient: ClassVar[bool] = False

    z: Float[Values, "*isotopes"]
    a: Float[Values, "*isotopes"]
    mass: Float[Values, "*isotopes"]
    fraction: Float[Values, "*isotopes"]
    spin_data_or_zero: SpinData
    names: tuple[str, ...] = static()
    missing: tuple[str, ...] = static()
    tables: tuple[NuclearTable, ...] = static(default=())
    trust: dict[str, Trust | None] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def spin_data(self) -> SpinData:
        """Spins and magnetic moments. Refused where one is not known, rather than taken as 0."""
        if self.missing and not self.is_lenient:
            raise InputError(
                f"this interaction needs the spin and magnetic moment of {', '.join(self.missing)},"
                f' which ehijax does not hold; give them under [nuclides."{self.missing[0]}"] in'
                " the detector file"
            )
        return self.spin_data_or_zero

    def known_spins(self) -> dict[str, SpinData]:
        """The data of each isotope that has a spin and is not `missing`."""
        rows = zip(self.names, np.transpose(self.spin_data_or_zero), strict=True)
        return {name: SpinData(*row) for name, row in rows if row[0] > 0}

    def coherent(
        self, proton: Scalar, neutron: Scalar, recoil: Float[Values, "..."]
    ) -> Float[Values, "..."]:
        """4πM/(2J + 1) for these couplings, by Helm's form factor."""
        return (proton * self.z + neutron * (self.a - self.z)) ** 2 * self.helm(recoil)

    def axial(
        self, proton: Scalar, neutron: Scalar, recoil: Float[Values, "..."]
    ) -> Float[Values, "..."]:
        """4π(Σ′ + Σ″)/(2J + 1) for these couplings, by the Gaussian. `missing` spins count as 0."""
        spin, of_protons, of_neutrons, _ = self.spin_data_or_zero
        coupling = proton * of_protons + neutron * of_neutrons
        return 4 * safe_divide(spin + 1, spin) * coupling**2 * self.gaussian(recoil)

    def helm(self, recoil: Float[Values, "..."]) -> Float[Values, "..."]:
        """The squared Helm form factor at a recoil energy [keV].

        F = 3 j₁(qr)/(qr) · exp(−q²s²/2) with r² = c² + 7π²a²/3 − 5s², c = 1.23 A^⅓ − 0.6 fm,
        a = 0.52 fm and s = 0.9 fm (Lewin and Smith, Astropart. Phys. 6 (1996) 87).
        """
        xp, q = namespace(self, recoil), momentum_transfer(recoil, self.mass) / HBAR_C
        x = q * self._helm_radius()
        wide = xp.maximum(x, 0.01)
        sphere = 3 * (xp.sin(wide) - wide * xp.cos(wide)) / wide**3
        return xp.where(x < 0.01, 1 - x**2 / 10, sphere) ** 2 * xp.exp(-((q * _SKIN) ** 2))

    def helm_zero(self) -> Float[Values, "*isotopes"]:
        """The lowest recoil energy [keV] at which the Helm form factor vanishes; inf if none."""
        with np.errstate(divide="ignore"):
            return (_FIRST_ROOT * HBAR_C / self._helm_radius()) ** 2 / (2 * GEV_PER_KEV * self.mass)

    def gaussian(self, recoil: Float[Values, "..."]) -> Float[Values, "..."]:
        """The squared Gaussian form factor of the spin, at a recoil energy [keV].

        F² = exp(−q²R²/4) with R = 0.92 A^⅓ + 2.68 − 0.78 √((A^⅓ − 3.8)² + 0.2) fm, as in CoddsDM
        (github.com/Andreea-G/Codds_DarkMatter).
        """
        xp, q = namespace(self, recoil), momentum_transfer(recoil, self.mass) / HBAR_C
        size = xp.cbrt(self.a)
        radius = 0.92 * size + 2.68 - 0.78 * xp.sqrt((size - 3.8) ** 2 + 0.2)
        return xp.exp(-((q * radius) ** 2) / 4)

    def _helm_radius(self) -> Float[Values, "*isotopes"]:
        xp = namespace(self.a)
        c, a = 1.23 * xp.cbrt(self.a) - 0.6, 0.52
        return xp.sqrt(xp.maximum(c**2 + 7 / 3 * (np.pi * a) ** 2 - 5 * _SKIN**2, 0.0))
