"""The isotopes of each element, with their masses and natural abundances."""

from collections.abc import Iterable, Mapping

import numpy as np
import periodictable

from ehijax.errors import InputError, unknown
from ehijax.physics.constants import ATOMIC_MASS_UNIT
from ehijax.physics.nuclei.model import Nuclei
from ehijax.physics.nuclei.spins import SPIN_DATA, SpinData
from ehijax.physics.nuclei.tables import NuclearTable

ELEMENTS = {element.symbol: element for element in periodictable.elements if element.number}
#: An isotope that is rarer than this in nature, in percent of the atoms, is a trace.
_TRACE = 1.0


def isotopes(
    name: str, fraction: float, extra: Mapping[str, SpinData], tables: Iterable[NuclearTable] = ()
) -> Nuclei:
    """The natural isotopes of an element ("Ge"), or one isotope ("Ge-73").

    `fraction` is their share of the target's mass. `extra` adds to or overrides `SPIN_DATA`, and
    `tables` the built-in nuclear responses.

    >>> isotopes("Si", 1.0, {}).fraction.round(2)
    array([0.92, 0.05, 0.03])
    """
    symbol, _, number = name.partition("-")
    if symbol not in ELEMENTS:
        raise unknown("element", symbol, ELEMENTS)
    element = ELEMENTS[symbol]
    if number:
        chosen = {isotope: 1.0 for isotope in element if str(isotope.isotope) == number}
    else:
        chosen = {isotope: isotope.abundance for isotope in element if isotope.abundance > 0}
    if not chosen:
        raise InputError(f"{name} is no known or natural isotope; name one like Ge-73")
    names = tuple(f"{symbol}-{isotope.isotope}" for isotope in chosen)
    a = np.array([isotope.isotope for isotope in chosen], float)
    mass = np.array([isotope.mass for isotope in chosen]) * ATOMIC_MASS_UNIT
    share = mass * list(chosen.values())
    known = SPIN_DATA | dict(extra)
    return Nuclei(
        z=np.full_like(a, element.number),
        a=a,
        mass=mass,
        fraction=fraction * share / share.sum(),
        spin_data_or_zero=SpinData(*np.array([known.get(n, (0.0,) * 4) for n in names], float).T),
        names=names,
        missing=tuple(n for n in names if has_spin(n) and n not in known),
        tables=tuple(table for table in tables if table.nuclide in names),
    )


def nucleons(nuclide: str) -> tuple[int, int]:
    """The protons and the neutrons in a nuclide such as "Ge-73"."""
    symbol, _, number = nuclide.partition("-")
    return ELEMENTS[symbol].number, int(number) - ELEMENTS[symbol].number


def has_spin(nuclide: str) -> bool:
    """Whether it has an unpaired nucleon."""
    return any(count % 2 for count in nucleons(nuclide))


def is_trace(nuclide: str, among: Nuclei) -> bool:
    """Whether it may be left out, as a rare isotope that came with a natural element may."""
    symbol, _, number = nuclide.partition("-")
    is_rare = len(among.names) > 1 and ELEMENTS[symbol][int(number)].abundance < _TRACE
    return is_rare or among.is_lenient
