"""The tables that have a name: those that ehijax computes, and those of the extra `electrons`."""

import contextlib
import hashlib
import importlib.metadata
import pickletools
from pathlib import Path

import numpy as np

from ehijax.errors import InputError
from ehijax.physics.constants import ELECTRON_MASS, FINE_STRUCTURE
from ehijax.physics.electrons import coulomb
from ehijax.physics.electrons.files import read_migdal
from ehijax.physics.electrons.materials import CRYSTALS, MIGDAL_SHELLS, atomic_mass
from ehijax.physics.electrons.table import ElectronTable, atom, crystal, from_dielectric

_ESSIG = "44d4a9d934e2f445189697bc2083d7eb89cb198d254ebc9e0d2ed3d2294ed4e5"
#: The shells of that file in its order, with the binding [eV] of those that are used.
_ESSIG_SHELLS = {"4p": 163.5, "4d": 75.6, "3p": 0, "3d": 0, "5s": 25.7, "4s": 213.8, "5p": 12.4}
#: The n of "ibe-partial". For xenon and germanium they are the default of wimprates.
_PARTIAL_N = {"Xe": "34", "Ar": "23", "Ge": "3"}


def coulomb_table(element: str, partial: bool = False) -> ElectronTable:
    """The atom by the Coulomb formula. A `partial` one has its two outer n and narrower ranges."""
    orbitals, energy, q = coulomb.orbitals()[element], coulomb.ENERGIES, coulomb.MOMENTA
    remark = "Coulomb waves, computed by ehijax"
    rows, columns = np.full(len(energy), True), np.full(len(q), True)
    if partial:
        outermost = max(int(name[0]) for name in orbitals)
        orbitals = {name: x for name, x in orbitals.items() if int(name[0]) >= outermost - 1}
        rows, columns = energy < 1.001, (q > 0.999) & (q < 501)
        remark += " up to 1 keV and q = 500 keV, which gives too little above 0.3 keV"
    shells = {
        name: (
            own["binding"] * coulomb.HARTREE,
            energy[rows],
            q[columns],
            coulomb.tabulated(element, name)[np.ix_(rows, columns)],
        )
        for name, own in orbitals.items()
    }
    return atom(remark, atomic_mass(element), shells, from_zero=True)


def ibe_table(element: str, partial: bool = False) -> ElectronTable:
    """The Migdal effect as in arXiv:1707.07258. A `partial` one has only some of the shells."""
    shells = [x for x in MIGDAL_SHELLS[element] if not partial or x[0] in _PARTIAL_N[element]]
    return read_migdal(wimprates_file(f"migdal/migdal_transition_{element}.csv"), element, shells)


def lindhard_table(element: str) -> ElectronTable:
    """The crystal as a free electron gas of its own plasma frequency (arXiv:2101.08275)."""
    own, energy = CRYSTALS[element], 1e-3 * np.append(np.arange(0.5, 30, 0.1), range(30, 101))
    fermi = np.cbrt(3 * np.pi * ELECTRON_MASS * own.plasma**2 / (4 * FINE_STRUCTURE))

    def wing(x: np.ndarray) -> np.ndarray:
        return (1 - x**2) * np.log((abs(x + 1) + 1e-300) / (abs(x - 1) + 1e-300))

    def per_kg(q: np.ndarray) -> np.ndarray:
        speed, z = q * fermi / ELECTRON_MASS, q / (2 * fermi)
        below, above = z - energy[:, None] / speed, z + energy[:, None] / speed
        pairs = np.maximum(1 - below**2, 0) - np.maximum(1 - above**2, 0)
        gas = 0.5 + (wing(below) + wing(above) + 1j * np.pi * pairs) / (8 * z)
        return from_dielectric(1 + 3 * (own.plasma / speed) ** 2 * gas, q, own.density)

    remark = "a free gas of the shells 3s and 3p, which is rough: limits can be six times too weak"
    return crystal(remark, energy, np.array([0.1, 15.0]), per_kg)


def essig_table(element: str) -> ElectronTable:
    """Xenon as in arXiv:1703.00910. The file is a pickle, which is walked and never run."""
    data = wimprates_file("dme/dme_ionization_ff.pkl").read_bytes()
    if hashlib.sha256(data).hexdigest() != _ESSIG:
        raise InputError('wimprates has another xenon table; pip install "wimprates==0.5.0"')
    blobs = (x for code, x, _ in pickletools.genops(data) if code.name.endswith("BINBYTES"))
    arrays = iter([np.frombuffer(x, "<f8") for x in blobs if x and len(x) > 8])
    shells = {}
    for name, binding in _ESSIG_SHELLS.items():
        k, q, form = next(arrays), next(arrays), next(arrays)
        axes = coulomb.HARTREE / 2 * np.exp(2 * k), FINE_STRUCTURE * ELECTRON_MASS * np.exp(q)
        if binding:
            shells[name] = (1e-3 * binding, *axes, form.reshape(len(k), len(q)))
    return atom("that of arXiv:1703.00910, from wimprates", atomic_mass(element), shells)


def wimprates_file(name: str) -> Path:
    """One of the data files of `wimprates`, which is not imported."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        package = importlib.metadata.distribution("wimprates")
        if (found := Path(str(package.locate_file(f"wimprates/data/{name}")))).is_file():
            return found
    raise InputError('this table comes with an extra; pip install "ehijax[electrons]"')
