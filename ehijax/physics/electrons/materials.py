"""What the tables need to know of their elements. Energies are in keV."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ehijax.errors import InputError
from ehijax.physics.constants import ELECTRON_MASS
from ehijax.physics.nuclei import isotopes, species


class Crystal(NamedTuple):
    """A semiconductor. The figures are second-hand, from QCDark, QEdark and DarkELF.

    Attributes:
        density: [g/cm³].
        static, thomas_fermi, plasma: ε(0), the screening momentum and the plasma frequency.
        qedark: the energy that QEdark takes out of its form factor.
    """

    density: float
    static: float
    thomas_fermi: float
    plasma: float
    qedark: float

    def screening(self, energy: np.ndarray, q: np.ndarray) -> np.ndarray:
        """1/ε² in the model of arXiv:2306.14944. Its pole is beyond any halo, and is left out."""
        inverse = 1 / (self.static - 1) + 1.563 * (q / self.thomas_fermi) ** 2
        inverse = inverse + (q**4 / (4 * ELECTRON_MASS**2) - energy[:, None] ** 2) / self.plasma**2
        is_reached = energy[:, None] < 0.01 * q
        return (inverse / np.where(is_reached, 1 + inverse, np.inf)) ** 2


CRYSTALS = {
    "Si": Crystal(2.33, 11.3, 4.13, 0.0166, 2.0e-3),
    "Ge": Crystal(5.323, 14.0, 3.99, 0.0152, 1.8e-3),
}

#: The binding [eV] of the shells that the Migdal effect ionises: those of arXiv:1707.07258, as
#: wimprates has them. The atoms of a noble liquid are nearly free, so they keep every shell.
#: Germanium lacks 4s and 4p, which make the bonds of its crystal and are no longer an atom's.
MIGDAL_SHELLS: dict[str, dict[str, float]] = {
    "Xe": {"1s": 35000, "2s": 5400, "2p": 4900, "3s": 1100, "3p": 930, "3d": 660}
    | {"4s": 200, "4p": 140, "4d": 61, "5s": 21, "5p": 9.8},
    "Ar": {"1s": 3200, "2s": 300, "2p": 240, "3s": 27, "3p": 13},
    "Ge": {"1s": 11000, "2s": 1400, "2p": 1200, "3s": 170, "3p": 120, "3d": 35},
}


def atomic_mass(element: str) -> float:
    """The mean mass [GeV] of a natural atom."""
    nuclei = isotopes(element, 1.0, {})
    return float(1 / np.sum(nuclei.fraction / nuclei.mass))


def require_own_name(path: Path, element: str) -> None:
    """Refuse a file that is named after other materials, and not after the `element`."""
    named: dict[str, set[str | None]] = {}
    for word in re.finditer(r"[A-Za-z][A-Za-z\d]*", path.name):
        symbols = [species(x) for x in re.findall(r"[A-Z][a-z]*", word[0])]
        # Within a name, "V2" or "No" is no formula; and QEdark calls any result C.dat.
        leads = word.start() == 0 and path.name[word.end() :].startswith(("_", "-"))
        is_formula = leads or re.match(r"(?!(In|No|At|As)\d*$)\w*?[A-Z][a-z]", word[0])
        if (own := species(word[0].rstrip("0123456789"))) in ("Si", "Ge", "Xe", "Ar"):
            named[word[0]] = {own}
        elif is_formula and word[0][0].isupper() and all(symbols):
            named[word[0]] = set(symbols)
    if named and {element} not in named.values():
        raise InputError(
            f"{path.name} is named after another material, {next(iter(named))}; give the table of"
            f" {element}, or rename the file if it is that"
        )
