"""What the columns of a table mean: which to take, and in what unit.

Where a table leaves either open, the error names the choice to make.
"""

import dataclasses
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ehijax.errors import InputError, unknown
from ehijax.io.detectors.schema import TableFile
from ehijax.io.tables.tables import Table, read_tables
from ehijax.io.tables.units import ENERGY_UNIT, Quantity


def _words(options: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{options})(?![a-z])", re.IGNORECASE)


_ENERGY = _words(rf"e|er|enr|eee|\w*energ\w*|\w*recoil|c?s1|x|{ENERGY_UNIT}")
_EFFICIENCY = _words(r"eff\w*|acceptance|eps\w*|ε|survival|fraction|percent|%")
_MEAN = _words(r"mean\w*|observ\w*|detected|measured|visible|k?ev_?ee|c?s1|pe|phe|phd|nu")
_BACKGROUND = _words(r"background\w*|bkgd?|bg|bck|density")
# Columns that come with the wanted ones: bin ends, uncertainties and labels.
_BESIDE = _words(r"low|high|stat|sys|err\w*|unc\w*|sigma|id|index|number|run|time\w*|date|unnamed")
_WEIGHT = _words(r"counts?|weights?|multiplicity|entries|^events$")
_YIELD = _words(r"yield|quench\w*|q|qf|l_?eff|ly|(?:pe|phe|phd|ee) ?(?:/|per) ?kev\w*")


class _Wanted(NamedTuple):
    """A column to find. `column` and `unit` are the user's choices, under keys with `prefix`."""

    name: str
    pattern: re.Pattern[str]
    quantity: Quantity
    column: str | int | None = None
    unit: str | None = None
    prefix: str = ""


@dataclasses.dataclass(frozen=True)
class Reader:
    """Reads the tables of one detector.

    Attributes:
        folder: where relative paths begin.
        unit: that of the detector's observable.
        takes_options: whether the user could have given options with the file's name.
    """

    folder: Path
    unit: str
    takes_options: bool = True

    def path(self, source: TableFile) -> Path:
        """Where a table lies. Its name may have been written on Windows."""
        return self.folder / source.file.replace("\\", "/")

    def events(
        self, source: TableFile, window: list[float], read_densities: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Event energies in the file's order, and the background densities if it has them."""
        if source.x_column is not None or source.x_unit is not None:
            raise InputError("events take column and unit, not x_column and x_unit; rename them")
        table = self._table(source)
        names, free = table.header.cells, _candidates(table)
        energy = _Wanted(
            "energy", _ENERGY, Quantity("energy", self.unit), source.column, source.unit
        )
        density = _Wanted("background", _BACKGROUND, Quantity("density", self.unit))
        backgrounds = [column for column in free if _BACKGROUND.search(names[column])]
        free = [column for column in free if column not in backgrounds]
        x = _named(table, energy, free)
        if x is None:
            x = self._only(table, energy, free if table.rows else [])
        for column in free:
            if column != x and source.column is None and _WEIGHT.search(names[column]):
                raise table.error(
                    table.header.line,
                    f"the column {names[column]!r} suggests a histogram; give one row for each"
                    " event and remove that column, or give [bins]",
                )
        energies, power = self._values(table, x, energy)
        for row, value in zip(table.rows, energies, strict=True):
            if not window[0] <= value <= window[1]:
                raise table.error(
                    row.line,
                    f"the event at {value:g} {self.unit} is outside the window from {window[0]:g}"
                    f" to {window[1]:g}; remove it, widen the window, or give the header a unit",
                )
        if not (backgrounds and read_densities):
            return energies, None
        if len(backgrounds) > 1:
            raise table.error(
                table.header.line, f"{_listing(table, backgrounds)} are all backgrounds; keep one"
            )
        plain = dataclasses.replace(self, takes_options=False)
        return energies, plain._values(table, backgrounds[0], density, power)[0]

    def curve(self, source: TableFile, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """The points of a "mean", a "spectrum", or a "true" or "observed" efficiency."""
        return self._pair(self._table(source), source, kind)

    def densities(self, source: TableFile, events: np.ndarray) -> np.ndarray:
        """The background at each event: matched by energy, or in order if the table has none."""
        table = self._table(source)
        free = _candidates(table)
        if len(free) == 1:
            wanted = self._wanted(source, "spectrum")[1]
            name = table.header.cells[free[0]]
            is_energy = _ENERGY.match(name) and not _BACKGROUND.search(name)
            column = _named(table, wanted, free)
            if column is None:
                column = self._only(table, wanted, [] if is_energy else free)
            return self._values(table, column, wanted)[0]
        energies, densities = self._pair(table, source, "spectrum")
        if len(energies) != len(events):
            raise InputError(
                f"{table.path}: {len(energies)} densities for {len(events)} events; give one for"
                " each, or give a curve as background.spectrum"
            )
        rows = np.argsort(energies, kind="stable")[np.argsort(np.argsort(events, kind="stable"))]
        for row, event in zip(rows, events, strict=True):
            if not math.isclose(energies[row], event, rel_tol=1e-6):
                raise table.error(
                    table.rows[row].line,
                    f"the density is at {energies[row]:g} {self.unit}, but its event at {event:g};"
                    " give the same energies in both",
                )
        return densities[rows]

    def _table(self, source: TableFile) -> Table:
        tables = read_tables(self.path(source))
        if source.block is None and len(tables) > 1:
            raise tables[1].error(
                tables[1].header.line,
                "text between the rows begins a second table here; keep one table"
                + self._option(f"block = 1 to {len(tables)}"),
            )
        if (block := source.block or 1) > len(tables):
            raise InputError(f"{tables[0].path}: no block {block}; choose from 1 to {len(tables)}")
        return tables[block - 1]

    def _wanted(self, source: TableFile, kind: str) -> tuple[_Wanted, _Wanted]:
        against = Quantity("energy", "keV" if kind in ("mean", "true") else self.unit)
        name, pattern, quantity = {
            "mean": ("mean", _MEAN, Quantity("energy", self.unit)),
            "spectrum": ("background", _BACKGROUND, Quantity("density", self.unit)),
        }.get(kind, ("efficiency", _EFFICIENCY, Quantity("fraction")))
        return (
            _Wanted("energy", _ENERGY, against, source.x_column, source.x_unit, "x_"),
            _Wanted(name, pattern, quantity, source.column, source.unit),
        )

    def _pair(self, table: Table, source: TableFile, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Energies and values. Two columns whose names say nothing are taken in that order."""
        energy, value = self._wanted(source, kind)
        free = _candidates(table)
        y = _named(table, value, free)
        x = _named(table, energy, [column for column in free if column != y])
        if x is None and y is None and len(free) == 2:
            x, y = free
        if x is None:
            x = self._only(table, energy, [column for column in free if column != y])
        if y is None or y == x:
            y = self._only(table, value, [column for column in free if column != x])
        if kind == "mean" and source.column is None and _YIELD.search(table.header.cells[y]):
            raise table.error(
                table.header.line,
                f"{table.header.cells[y]!r} is a yield; give the mean observable, which is the"
                " yield times the recoil energy",
            )
        energies, power = self._values(table, x, energy)
        return energies, self._values(table, y, value, power)[0]

    def _only(self, table: Table, wanted: _Wanted, columns: list[int]) -> int:
        if len(columns) == 1:
            return columns[0]
        found = f"could be any of {_listing(table, columns)}" if columns else "has no column"
        raise table.error(
            table.header.line,
            f"the {wanted.name} {found}; name exactly one column {wanted.name!r} in a header"
            + self._option(f"{wanted.prefix}column = its name or number"),
        )

    def _values(
        self, table: Table, column: int, wanted: _Wanted, energy_power: int = 0
    ) -> tuple[np.ndarray, int]:
        """A column in ehijax's units, and the power of ten that converted it."""
        numbers = [table.number(row, column) for row in table.rows]
        power = self._power(table, column, wanted, [unit for *_, unit in numbers], energy_power)
        # Shifting the exponent rounds once, so that 8200 eV is the very same float as 8.2 keV.
        values = np.array([float(f"{digits}e{shift + power}") for digits, shift, _ in numbers])
        for row, value in zip(table.rows, values, strict=True):
            fault = None
            if not 0 <= value < math.inf:
                fault = "is negative or infinite; correct or remove the row"
            elif wanted.quantity.kind == "fraction" and value > 1:
                remedy = "correct it" if power else self._unit_remedy(wanted, "%")
                fault = f"is above {'100%' if power else 1}; {remedy}"
            if fault:
                raise table.error(row.line, f"the {wanted.name} {row.cell(column)} {fault}")
        return values, power

    def _power(
        self, table: Table, column: int, wanted: _Wanted, suffixes: list[str], energy_power: int
    ) -> int:
        """The conversion on which the options, the header and the cells agree."""
        quantity, name, line = wanted.quantity, table.header.cells[column], table.header.line
        remedy = self._unit_remedy(wanted, quantity.label)
        stated = [(wanted.unit, line)] if wanted.unit else []
        # An option stands in for a header that is not understood, but may not contradict one.
        if quantity.power(name) is not None or (quantity.is_stated_in(name) and not stated):
            stated.append((name, line))
        lines = {suffix: row.line for suffix, row in zip(suffixes, table.rows, strict=True)}
        if stated or len(lines) == 1:
            lines.pop("", None)
        stated += lines.items()
        for text, line in stated:
            if (power := quantity.power(text)) is None:
                fault = f"{text!r} does not convert to {quantity.label}" if text else "no unit here"
                raise table.error(line, f"for the {wanted.name}, {fault}; {remedy}")
            if power != quantity.power(stated[0][0]):
                raise table.error(line, f"{text!r} contradicts the unit {stated[0][0]!r}; keep one")
        if stated:
            return quantity.power(stated[0][0]) or 0
        if other := quantity.other_unit_in(table.notes):
            raise table.error(
                line, f"the {wanted.name} has no unit, but a note says {other}; {remedy}"
            )
        if energy_power and quantity.kind != "fraction":
            raise table.error(
                line, f"the energies are not in keV, and the {wanted.name} has no unit; {remedy}"
            )
        return 0

    def _unit_remedy(self, wanted: _Wanted, example: str) -> str:
        header = f"state the unit in the header, like '{wanted.name} [{example}]'"
        return header + self._option(f'{wanted.prefix}unit = "{example}"')

    def _option(self, option: str) -> str:
        return f", or write {{ file = ..., {option} }}" if self.takes_options else ""


def _candidates(table: Table) -> list[int]:
    """The numeric columns, without those that only accompany others."""
    columns, names = table.numeric_columns(), table.header.cells
    if len(names) == 1:
        return columns
    # Under a header, a column without a name is a row index.
    main = [c for c in columns if not _BESIDE.search(names[c]) and (names[c] or not any(names))]
    energies = [column for column in columns if _ENERGY.search(names[column])]
    return main if set(main) & set(energies) else sorted(main + energies)


def _named(table: Table, wanted: _Wanted, free: list[int]) -> int | None:
    """The column that the user chose, or the only one of `free` with a fitting name."""
    names, line = table.header.cells, table.header.line
    if isinstance(wanted.column, int):
        if not 1 <= wanted.column <= len(names):
            raise table.error(line, f"no column {wanted.column}; choose from 1 to {len(names)}")
        return wanted.column - 1
    choice = (wanted.column or wanted.name).strip().lower()
    bare = [re.sub(r"\s*[\[(].*", "", name) for name in names]
    for spellings in (names, bare):
        if len(exact := [i for i, name in enumerate(spellings) if name.lower() == choice]) == 1:
            return exact[0]
    if wanted.column is not None:
        if exact or not any(names):
            raise table.error(line, f"no single column is named {choice!r}; give its number")
        raise table.error(line, str(unknown("column", wanted.column, names)))
    fitting = [column for column in free if wanted.pattern.search(names[column])]
    return fitting[0] if len(fitting) == 1 else None


def _listing(table: Table, columns: list[int]) -> str:
    names = [repr(table.header.cells[c] or c + 1) for c in columns]
    return "the columns " + ", ".join(names[:8] + ["..."] * (len(names) > 8))
