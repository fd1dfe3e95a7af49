"""Tables from the files of QEdark, QCDark, DarkELF and DarkART, told apart by their content."""

import gzip
import io
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ehijax.core import hdf5
from ehijax.errors import InputError
from ehijax.physics.constants import ELECTRON_MASS, FINE_STRUCTURE, KG_PER_GEV
from ehijax.physics.electrons import coulomb
from ehijax.physics.electrons.materials import CRYSTALS, MIGDAL_SHELLS, atomic_mass
from ehijax.physics.electrons.table import (
    Axis,
    ElectronTable,
    Surface,
    atom,
    bilinear,
    crystal,
    from_dielectric,
    with_shells,
)

_MAX_BYTES = 300_000_000
_BOHR = FINE_STRUCTURE * ELECTRON_MASS  # keV
_BOHR_RADIUS = 5.29177e-9  # cm
_SHELL_FILE = re.compile(r"([A-Z][a-z]?)_(\d[spd])_(\d)(?:_(Table|List))?\.txt(\.gz)?")
#: The form factors that QEdark's authors distribute are this many times those of a fresh run.
_QEDARK = 274


def read_table(path: Path, element: str, screened: bool) -> ElectronTable:
    """The table of `element` in a file, or in a folder with a file for each shell."""
    if (other := re.match(r"(Si|Ge|Xe|Ar)[_.]", path.name)) and other[1] != element:
        raise InputError(f"{path.name} is named after {other[1]}, not {element}; give its own")
    if path.is_dir() or _SHELL_FILE.fullmatch(path.name):
        return _darkart(sorted(path.iterdir()) if path.is_dir() else [path], element)
    if element not in CRYSTALS:
        raise InputError(
            f"an atom takes DarkART's files, named like {element}_3p_1.txt, or their folder"
        )
    if hdf5.is_hdf5(data := _bytes(path)):
        return _qcdark(path, data, element, screened)
    rows = _rows(path, data)
    if rows.shape == (450_000, 1):
        return _qedark(rows.reshape(500, 900), element, screened)
    if rows.shape[1] != 4:
        raise InputError(
            f"{path} has {len(rows):,} rows of {rows.shape[1]}; give the 450,000 numbers of QEdark,"
            " the four columns of DarkELF, or the HDF5 of QCDark"
        )
    energy, q, epsilon = _pivot(path, 1e-3 * rows[:, :2], np.nan_to_num(rows[:, 2:]) @ [1, 1j])
    return _dielectric("DarkELF's", energy, q, epsilon, CRYSTALS[element].density)


def read_migdal(path: Path, element: str, wanted: Iterable[str]) -> ElectronTable:
    """The chances of arXiv:1707.07258 for the `wanted` shells, in the layout of wimprates."""
    data, shells = _bytes(path), {x: MIGDAL_SHELLS[element][x] for x in wanted}
    header = data.decode("utf-8-sig", "replace").partition("\n")[0].strip().split(",")
    names = [*(f"{x[0]}_{'spd'.index(x[1])}" for x in shells), "E"]
    if missing := [x for x in names if x not in header]:
        raise InputError(f"{path} has no column {missing[0]}; give the layout of wimprates")
    rows = _rows(path, data.replace(b",", b" "))
    if rows.shape[1] != len(header) or not np.all(rows >= 0):
        raise InputError(f"{path} must have a number of 0 or more under each name; correct it")
    rows = rows[np.argsort(rows[:, header.index("E")])][:, list(map(header.index, names))]
    energy = 1e-3 * rows[:, -1]
    ends = {name: (1e-3 * binding, energy[0], energy[-1]) for name, binding in shells.items()}
    values = rows[:, :-1].T * 1e9 / (2 * np.pi)
    remark = with_shells("for free atoms, as in arXiv:1707.07258", shells)
    return ElectronTable.of(remark, ends, energy, np.zeros(0), values)


def _bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            is_packed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            data = (gzip.GzipFile(fileobj=stream) if is_packed else stream).read(_MAX_BYTES + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}); check the path") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of {_MAX_BYTES // 10**6} MB; thin it")
    return data


def _rows(path: Path, data: bytes) -> np.ndarray:
    """The numbers below any first lines of text, or QEdark's line with its size."""
    lines = data.decode("utf-8-sig", "replace").strip().splitlines()
    is_text = [
        bool(re.search(r"[b-df-mo-z/#_]|^\s*(900\s+500)?\s*$", x.lower())) for x in lines[:9]
    ]
    try:
        return np.loadtxt(lines[[*is_text, False].index(False) :] or ["?"], ndmin=2)
    except ValueError as error:
        raise InputError(
            f"{path} is no table of numbers ({error!s:.80}); give the original"
        ) from None


def _pivot(path: Path, axes: np.ndarray, values: np.ndarray) -> tuple[Axis, Axis, Surface]:
    (x, i), (y, j) = (np.unique(own, return_inverse=True) for own in axes.T)
    is_whole = len(np.unique(i * len(y) + j)) == len(values) == len(x) * len(y)
    if not is_whole or min(len(x), len(y)) < 2 or not np.isfinite(axes).all():
        raise InputError(f"{path} does not fill its grid of {len(x)} by {len(y)}; give it whole")
    return x, y, values[np.lexsort([j, i])].reshape(len(x), len(y))


def _checked(form: np.ndarray, name: object) -> np.ndarray:
    if not (np.isfinite(form).all() and form.min() >= 0 and form.any()):
        raise InputError(f"{name} has negative or undefined form factors, or none; correct it")
    return form


def _darkart(paths: list[Path], element: str) -> ElectronTable:
    shells, known = {}, coulomb.orbitals().get(element, {})
    for path in paths:
        if not (name := _SHELL_FILE.fullmatch(path.name)) or (name[1], name[3]) != (element, "1"):
            continue
        if name[2] not in known:
            raise InputError(f"the binding of {path.name} is not known; keep to {', '.join(known)}")
        rows = _rows(path, data := _bytes(path))
        ends = re.findall(rb"\[([-+.\de]+), ?([-+.\de]+)\] \(log steps\)", data[:2000])
        if name[4] == "List" and rows.shape[1] > 2:
            k, q, form = _pivot(path, rows[:, :2], rows[:, 2])
        elif len(ends) == 2 and min(rows.shape) > 1:
            k, q = (np.geomspace(*map(float, x), n) for x, n in zip(ends, rows.shape, strict=True))  # type: ignore[call-overload]
            form = rows
        else:
            raise InputError(f"{path} lacks the two lines that give its axes; give the original")
        binding = known[name[2]]["binding"] * coulomb.HARTREE
        shells[name[2]] = binding, k**2 / (2 * ELECTRON_MASS), q, _checked(form, path)
    if not shells:
        raise InputError(f"no file is named like {element}_3p_1.txt; give DarkART's first response")
    return atom("DarkART's", atomic_mass(element), shells)


def _qedark(numbers: Surface, element: str, screened: bool) -> ElectronTable:
    index, own = np.arange(1.0, 901), CRYSTALS[element]
    energy, q, cell = (
        1e-4 * index[:500],
        0.02 * _BOHR * index,
        2 * atomic_mass(element) * KG_PER_GEV,
    )
    form = _checked(numbers, "the table") * index * own.qedark / 1e-4
    # The file does not say how it is normalised, but ∫ E Im ε dE = πω²/2 does.
    unit = from_dielectric(np.array([[1j]]), q, own.density)
    rule = np.median((1e-4 * energy @ (form / cell / unit))[20:60]) / (np.pi / 2 * own.plasma**2)
    is_fresh = rule < np.sqrt(_QEDARK)
    remark = f"QEdark's, normalised as {'a fresh run' if is_fresh else 'its distributed files'}"
    return _form_factor(
        remark, energy, q, form / cell / (1 if is_fresh else _QEDARK), element, screened
    )


def _qcdark(path: Path, data: bytes, element: str, screened: bool) -> ElectronTable:
    with hdf5.opened(path, io.BytesIO(data)) as file:
        if "epsilon" in file:
            energy, q = 1e-3 * hdf5.dataset(file, "E"), _BOHR * hdf5.dataset(file, "q")
            epsilon = hdf5.dataset(file, "epsilon", "c").T
            if epsilon.shape != (*energy.shape, *q.shape):
                raise InputError(f"{path}: epsilon does not suit q and E; give the original")
            grams = 1e-6 * KG_PER_GEV * float(file.attrs["M_cell"])
            density = grams / (float(file.attrs["V_cell"]) * _BOHR_RADIUS**3)
            return _dielectric("QCDark2's", energy, q, epsilon, density)
        form, about = _checked(hdf5.dataset(file, "results/f2").T, path), file["results"].attrs
        steps, cell = (1e-3 * about["dE"], _BOHR * about["dq"]), 1e-9 * about["mCell"]
    if abs(cell / (2 * atomic_mass(element)) - 1) > 0.05:
        raise InputError(f"the cell of {path.name} has not the mass of {element}; give its own")
    energy, q = ((np.arange(n) + 0.5) * step for n, step in zip(form.shape, steps, strict=True))
    return _form_factor("QCDark's", energy, q, form / (cell * KG_PER_GEV), element, screened)


def _form_factor(
    remark: str, energy: Axis, q: Axis, per_kg: Surface, element: str, screened: bool
) -> ElectronTable:
    def at(momenta: Axis) -> Surface:
        found = bilinear(energy, q, per_kg, energy, momenta)
        return found * CRYSTALS[element].screening(energy, momenta) if screened else found

    remark = f"{remark}, {_bands(energy)}, {'screened' if screened else 'unscreened'}"
    return crystal(remark, energy, q, at, 4)


def _dielectric(
    owner: str, energy: Axis, q: Axis, epsilon: Surface, density: float
) -> ElectronTable:
    # The loss is not linear in ε, so the energies are made finer first.
    fine = np.interp(np.linspace(0, 1, 2 * len(energy) - 1), np.linspace(0, 1, len(energy)), energy)
    fine = fine if len(energy) < 600 else energy

    def at(momenta: Axis) -> Surface:
        return from_dielectric(bilinear(energy, q, epsilon, fine, momenta), momenta, density)

    return crystal(f"{owner} dielectric function, which is screened, {_bands(energy)}", fine, q, at)


def _bands(energy: Axis) -> str:
    """A crystal's file sums its shells, and does not say which they are."""
    return f"with the shells that the file sums up to {1e3 * energy[-1]:.0f} eV"
