"""Target nuclei: isotopes, spin data and form factors."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import periodictable
from jax import Array

from ehijax.core.pytree import Leaf, Pytree, static
from ehijax.errors import InputError, unknown
from ehijax.physics.constants import ATOMIC_MASS_UNIT, HBAR_C
from ehijax.physics.kinematics import momentum_transfer


class SpinData(NamedTuple):
    """Ground-state spin J, ⟨S_p⟩, ⟨S_n⟩, and the magnetic moment in nuclear magnetons."""

    spin: float
    proton_spin: float
    neutron_spin: float
    magnetic_moment: float


#: Spins from Klos, Menéndez, Gazit and Schwenk, arXiv:1304.7684, and for C-13 from
#: data/Nuclear_Data.txt in github.com/temken/obscura; magnetic moments from Stone, IAEA report
#: INDC(NDS)-0658. Nuclides with even Z and even N have no spin and need no entry.
SPIN_DATA = {
    "C-13": SpinData(1 / 2, -0.009, -0.172, 0.70241),
    "F-19": SpinData(1 / 2, 0.478, -0.002, 2.62887),
    "Na-23": SpinData(3 / 2, 0.224, 0.024, 2.21752),
    "Si-29": SpinData(1 / 2, 0.016, 0.156, -0.55529),
    "Ge-73": SpinData(9 / 2, 0.031, 0.439, -0.87947),
    "I-127": SpinData(5 / 2, 0.342, 0.031, 2.81328),
    "Xe-129": SpinData(1 / 2, 0.010, 0.329, -0.77798),
    "Xe-131": SpinData(3 / 2, -0.009, -0.272, 0.6915),
}

# Letter case is part of a formula, but "SI" and "CSI" are never meant as compounds of sulfur.
_USUAL_TARGETS = {
    formula.lower(): formula
    for formula in ("Ar", "C3F8", "CF3I", "CaWO4", "CsI", "Ge", "He", "NaI", "Ne", "Si", "Xe")
}


class Nuclei(Pytree):
    """The isotopes of one element, as arrays with one entry each.

    An interaction receives them shaped to broadcast against its recoil energies and speeds.

    Attributes:
        z, a: charge and mass numbers.
        mass: atomic mass [GeV].
        fraction: share of the whole target's mass.
        names: such as "Xe-131".
        missing: the isotopes that have a spin but no data on it.
    """

    z: Leaf
    a: Leaf
    mass: Leaf
    fraction: Leaf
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

    def helm(self, recoil: Leaf) -> Array:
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


def target_fractions(target: str | Mapping[str, float]) -> dict[str, float]:
    """Mass fraction of each element or isotope, from a formula such as "CaWO4" or as given."""
    if not isinstance(target, str):
        if abs((total := sum(target.values())) - 1) > 0.01:
            raise InputError(f"the target's mass fractions add up to {total:g}; make them add to 1")
        return {name: share / total for name, share in target.items() if share > 0}
    if re.fullmatch(r"[A-Za-z]{1,2}-\d+", target):
        return {target.capitalize(): 1.0}
    try:
        formula = _USUAL_TARGETS.get(target.strip().lower(), target)
        atoms = periodictable.formula(formula).mass_fraction
    except Exception:  # the parser raises several unrelated types
        atoms = {}
    if not atoms:
        raise InputError(
            f"the target {target!r} is not a chemical formula; write it like Xe, NaI or CaWO4"
        )
    return {_name(atom): share for atom, share in atoms.items()}


def isotopes(name: str, fraction: float, extra: Mapping[str, SpinData]) -> Nuclei:
    """The natural isotopes of an element ("Ge"), or one isotope ("Ge-73").

    `fraction` is their share of the target's mass, and `extra` adds to or overrides `SPIN_DATA`.
    """
    symbol, _, number = name.partition("-")
    elements = {element.symbol: element for element in periodictable.elements if element.number}
    if symbol not in elements:
        raise unknown("element", symbol, elements)
    element = elements[symbol]
    if number:
        chosen = {isotope: 1.0 for isotope in element if str(isotope.isotope) == number}
    else:
        chosen = {isotope: isotope.abundance for isotope in element if isotope.abundance > 0}
    if not chosen:
        raise InputError(f"{name} is no known or natural isotope; name one like Ge-73")
    names = tuple(_name(isotope) for isotope in chosen)
    a = np.array([isotope.isotope for isotope in chosen], float)
    mass = np.array([isotope.mass for isotope in chosen]) * ATOMIC_MASS_UNIT
    share = mass * list(chosen.values())
    known = SPIN_DATA | dict(extra)
    has_spin = (a % 2 == 1) | (element.number % 2 == 1)
    return Nuclei(
        z=np.full_like(a, element.number),
        a=a,
        mass=mass,
        fraction=fraction * share / share.sum(),
        _spin_data=SpinData(*np.array([known.get(n, (0.0,) * 4) for n in names], float).T),
        names=names,
        missing=tuple(n for n, odd in zip(names, has_spin, strict=True) if odd and n not in known),
    )


def _name(atom: periodictable.core.Element | periodictable.core.Isotope) -> str:
    if isinstance(atom, periodictable.core.Isotope):
        return f"{atom.element.symbol}-{atom.isotope}"
    return atom.symbol
