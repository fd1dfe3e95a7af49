"""Tables from the files of QEdark, QCDark, DarkELF and DarkART, told apart by their content."""

import dataclasses
import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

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
from ehijax.tables import hdf5
from ehijax.tables.account import Account
from ehijax.tables.columns import Columns
from ehijax.tables.quantities import Dimension
from ehijax.tables.text import read_text
from ehijax.tables.values import NUMBER, Wanted, read_column, read_columns

_MAX_ENERGIES, _MAX_NUMBERS = 5_000, 10_000_000
_IN_EV = Wanted("energy", Dimension("energy", "keV", usual="eV"), takes_options=False)
_BOHR = FINE_STRUCTURE * ELECTRON_MASS  # keV
_BOHR_RADIUS = 5.29177e-9  # cm
_SHELL_FILE = re.compile(r"([A-Z][a-z]?)_(\d[spd])_(\d)(?:_(Table|List))?\.(?i:txt)(\.gz)?")
#: What QEdark's numbers are divided by. The 4 is from a reading of its qedark_f2.f90.
_QEDARK = {1: "the form factor itself", 4: "a fresh run", 274: "its distributed files"}
_QEDARK_SHAPE = 500, 900
#: Tables obey the sum rule to within this factor.
_SUM_RULE = 1.6
#: The columns of a dielectric function, in DarkELF's order.
_EPSILON, _UNIT = r"[ _(]*(?:eps(?:ilon)?|ε|e)?[ _]?", r"(?:[ _/]+(?:in )?[km]?eV| ?[\[(].*)?"
_DIELECTRIC = [
    re.compile(name, re.IGNORECASE)
    for name in (
        rf"(e|w|ω|omega|energy){_UNIT}",
        rf"(q|k|momentum){_UNIT}",
        rf"re(al)?{_EPSILON}\)?|(?=[eε]){_EPSILON}(1|r|re|real|')",
        rf"im(ag|aginary)?{_EPSILON}\)?|(?=[eε]){_EPSILON}(2|i|im|imag|'')",
    )
]
_OTHER_UNIT = re.compile(
    r"(?i)(?:\bin |\[)(hartree|ry(dberg)?|a\.u\.|atomic units|[km]eV)(?![a-z])"
)


def read_table(path: Path, element: str, screened: bool) -> ElectronTable:
    """The table of `element` in a file, or in a folder with a file for each shell."""
    if path.is_dir() or _SHELL_FILE.fullmatch(path.name):
        return _darkart(sorted(path.iterdir()) if path.is_dir() else [path], element)
    if element not in CRYSTALS:
        raise InputError(
            f"an atom takes DarkART's files, named like {element}_3p_1.txt, or their folder"
        )
    if hdf5.is_hdf5(path):
        return _qcdark(path, element, screened)
    if (numbers := _listed(path, text := read_text(path))) is not None:
        return _qedark(path, numbers, element, screened)
    return _darkelf(path, text, element)


def read_migdal(path: Path, element: str, wanted: Iterable[str]) -> ElectronTable:
    """The chances of arXiv:1707.07258 for the `wanted` shells, in the layout of wimprates."""
    columns = Columns.of(path, read_text(path), Account())
    shells = {x: MIGDAL_SHELLS[element][x] for x in wanted}
    named = {
        re.sub(r"_[012]", lambda x: "spd"[int(x[0][1])], name): c
        for c, name in enumerate(columns.names)
    }
    for shell in (x for x in shells if x not in named):
        raise columns.error(
            f"there is no column {shell[0]}_{'spd'.index(shell[1])} for the shell {shell}; give the"
            f" table of {element}, in the layout of wimprates"
        )
    own = {*MIGDAL_SHELLS[element], *(("4s", "4p") if element == "Ge" else ())}
    for shell in (x for x in named if re.fullmatch(r"\d[spd]", x) and x not in own):
        raise columns.error(f"the shell {shell} is another element's; give the table of {element}")
    others = [c for name, c in named.items() if name not in own and c in columns.unindexed()]
    found = read_column(columns.table, columns.energy(_IN_EV, others), _IN_EV)
    if found.unit and found.unit.power != -3:
        raise columns.error("the chances are per eV; give the energy in eV too")
    values = _checked(read_columns(columns.table, [named[x] for x in shells], NUMBER), path)
    energy, values = _few(np.sort(found.values), path), values[np.argsort(found.values)].T
    ends = {name: (1e-3 * binding, energy[0], energy[-1]) for name, binding in shells.items()}
    remark = with_shells("for free atoms, as in arXiv:1707.07258", shells)
    return ElectronTable.of(remark, ends, energy, np.zeros(0), values * 1e9 / (2 * np.pi))


def _listed(path: Path, text: str) -> Surface | None:
    """QEdark's list of numbers, which has no names and no units; None for any other text."""
    text = re.sub(r"\A\s*+(?:[^\d.+-].*+\s*+)*+(?:900\s+500\s+)?", "", text)
    size, first = (
        math.prod(_QEDARK_SHAPE),
        re.findall(r"[^\s,;|]+", text[:50_000].partition("\n")[0]),
    )
    if 1 < len(first) < _QEDARK_SHAPE[1] or len(words := text.split(maxsplit=size)) < 2:
        return None
    if len(words) != size:
        found = f"{len(words):,}" if len(words) < size else "more"
        raise InputError(
            f"{path} has {found} numbers, and QEdark's has {size:,}; give the original"
        )
    try:
        return np.array(words, float).reshape(_QEDARK_SHAPE)
    except ValueError as error:
        raise InputError(
            f"{path} is no list of numbers ({error!s:.80}); give the original"
        ) from None


def _darkelf(path: Path, text: str, element: str) -> ElectronTable:
    """Its first line is a citation, unless that names the columns. Some values are nan."""
    text = re.sub(r"\A\s*(?=[^\W\d])", "# ", re.sub(r"(?i)(?<![a-z])-?nan(?![a-z])", "0", text))
    columns = Columns.of(path, text, Account())
    table, numbers = dataclasses.replace(columns.table, notes=""), columns.unindexed()
    named = [[c for c in numbers if x.fullmatch(columns.names[c])] for x in _DIELECTRIC]
    if all(len(found) == 1 for found in named):
        numbers = [found for (found,) in named]
    elif len(numbers) != len(_DIELECTRIC):
        raise InputError(
            f"{path} has {len(table.rows):,} rows of {len(numbers)}; give the four columns of"
            " DarkELF, the list of QEdark, or the HDF5 of QCDark"
        )
    elif any(named) or _OTHER_UNIT.search(text[:2000]):
        raise columns.error(
            "the header or a comment is not understood; name the columns like energy [eV], q [eV],"
            " eps1 and eps2"
        )
    else:
        table = table.with_names([""] * len(columns.names))
    pairs = zip(numbers, (_IN_EV, _IN_EV._replace(name="momentum")), strict=False)
    axes = np.transpose([read_column(table, *pair).values for pair in pairs])
    energy, q, epsilon = _pivot(path, axes, read_columns(table, numbers[2:], NUMBER) @ [1, 1j])
    _require_plausible(path, _few(energy, path), q, epsilon, element)
    return _dielectric("DarkELF's", energy, q, epsilon, CRYSTALS[element].density)


def _require_plausible(path: Path, energy: Axis, q: Axis, epsilon: Surface, element: str) -> None:
    """Refuse a dielectric function whose axes or sum rule are a hundred times off."""
    rule = np.trapezoid(energy * epsilon.imag.T, energy).max() / _sum_rule(element)
    if not (0.01 < rule < 100 and max(energy[-1], 0.2) < q[-1] < 1e4):
        raise InputError(
            f"{path} ends at {1e3 * energy[-1]:g} eV and q = {q[-1]:g} keV, and gives {rule:.2g}"
            " times the sum rule; check the order and the units of its axes, and the sign of Im eps"
        )


def _sum_rule(element: str) -> float:
    """∫ E Im ε dE = πω²/2."""
    return np.pi / 2 * CRYSTALS[element].plasma ** 2


def _few(energy: Axis, path: Path) -> Axis:
    if not 1 < len(energy) <= _MAX_ENERGIES:
        raise InputError(f"{path} has {len(energy):,} energies; give 2 to {_MAX_ENERGIES:,}")
    return energy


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
    shells, known, unknown = {}, coulomb.orbitals().get(element, {}), []
    for path in paths:
        if not (name := _SHELL_FILE.fullmatch(path.name)) or (name[1], name[3]) != (element, "1"):
            continue
        if name[2] not in known:
            unknown.append(name[2])
            continue
        columns = Columns.of(path, text := read_text(path), Account())
        said = re.search(r"W_(\d)\S* for (\w+?)_(\d[spd])", text[:200])
        if said and said.group(2, 3, 1) != name.group(1, 2, 3):
            raise InputError(f"{path} says that it holds {said[0]}; give it its own name")
        rows = read_columns(columns.table, columns.unindexed(), NUMBER)
        ends = re.findall(r"(?:\[(\w+)\] in )?\[([-+.\de]+), ?([-+.\de]+)\] \(log", text[:2000])
        if name[4] == "List" and rows.shape[1] > 2:
            in_kev = _IN_EV._replace(quantity=Dimension("energy", "keV"))
            axes = read_columns(columns.table, columns.unindexed()[:2], in_kev)
            k, q, form = _pivot(path, axes, rows[:, 2])
        elif len(ends) == 2 and min(rows.shape) > 1 and {x[0] for x in ends} <= {"", "keV"}:
            pairs = zip(ends, rows.shape, strict=True)
            k, q = (np.geomspace(float(low), float(high), n) for (_, low, high), n in pairs)
            form = rows
        else:
            raise InputError(f"{path} lacks the lines that give its axes in keV; give the original")
        binding = known[name[2]]["binding"] * coulomb.HARTREE
        shells[name[2]] = binding, k**2 / (2 * ELECTRON_MASS), q, _checked(form, path)
    if not shells:
        raise InputError(
            f"no file is named like {element}_3p_1.txt, for one of the shells {', '.join(known)};"
            " give DarkART's first response"
        )
    left = f", without {', '.join(unknown)}, whose binding is not known" if unknown else ""
    return atom(f"DarkART's{left}", atomic_mass(element), shells)


def _qedark(path: Path, numbers: Surface, element: str, screened: bool) -> ElectronTable:
    index, own = np.arange(1.0, 901), CRYSTALS[element]
    energy, q, cell = (
        1e-4 * index[:500],
        0.02 * _BOHR * index,
        2 * atomic_mass(element) * KG_PER_GEV,
    )
    form = _checked(numbers, path) * index * own.qedark / 1e-4
    # The file does not say how it is normalised, but the sum rule does.
    unit = from_dielectric(np.array([[1j]]), q, own.density)
    rule = np.median((1e-4 * energy @ (form / cell / unit))[20:60]) / _sum_rule(element)
    for factor, origin in _QEDARK.items():
        if factor / _SUM_RULE < rule < factor * _SUM_RULE:
            remark = f"QEdark's, normalised as {origin}"
            return _form_factor(remark, energy, q, form / cell / factor, element, screened)
    raise InputError(
        f"{path} gives {rule:.3g} times the sum rule of {element}, and QEdark's files give 1, 4 or"
        " 274 times; give the original, in steps of 0.1 eV and 0.02 alpha m_e"
    )


def _qcdark(path: Path, element: str, screened: bool) -> ElectronTable:
    with hdf5.opened(path) as file:

        def array(name: str, kinds: str = "fiu") -> np.ndarray:
            found = hdf5.find(file, name, "give a file of QCDark or QCDark2")
            return hdf5.numbers(found, kinds, _MAX_NUMBERS)

        if is_second := "epsilon" in file:
            values, about = array("epsilon", "c").T, dict(file.attrs)
            energy, q, cell = 1e-3 * array("E"), _BOHR * array("q"), 1e-9 * float(about["M_cell"])
            density = 1e3 * KG_PER_GEV * cell / (float(about["V_cell"]) * _BOHR_RADIUS**3)
        else:
            values, about = _checked(array("results/f2").T, "f2"), file["results"].attrs
            steps, cell = (1e-3 * about["dE"], _BOHR * about["dq"]), 1e-9 * float(about["mCell"])
            energy, q = (
                (np.arange(n) + 0.5) * x for n, x in zip(values.shape, steps, strict=False)
            )
    if values.shape != (*_few(energy, path).shape, *q.shape):
        raise InputError(f"{path}: its numbers do not suit q and E; give the original")
    if not np.isclose(cell / atomic_mass(element), (2, 8), rtol=0.05).any():
        raise InputError(
            f"the cell of {path.name} has the mass of another material; give the table of {element}"
        )
    if is_second:
        _require_plausible(path, energy, q, values, element)
        return _dielectric("QCDark2's", energy, q, values, density)
    return _form_factor("QCDark's", energy, q, values / (cell * KG_PER_GEV), element, screened)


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
