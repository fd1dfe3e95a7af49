"""The numbers of one column, in ehijax's units."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.tables.prose import mention
from ehijax.tables.quantities import ENERGY, Dimension, Stated
from ehijax.tables.tables import Row, TextTable
from ehijax.tables.units import Unit, UnitError, parse_unit

#: How far a traced curve may stray below zero, relative to its peak, or an efficiency above 1.
_TRACING_NOISE = 0.02


class Wanted(NamedTuple):
    """A column to read. `unit` and `column` are the user's choices, under keys with `prefix`.

    Attributes:
        takes_options: whether the user could have given options with the file's name.
    """

    name: str
    quantity: Dimension
    unit: str | None = None
    prefix: str = ""
    takes_options: bool = True
    column: str | int | None = None

    def option(self, option: str) -> str:
        """The end of a remedy that offers an option."""
        return f", or write {{ file = ..., {self.prefix}{option} }}" if self.takes_options else ""

    def unit_remedy(self, example: str | None = None) -> str:
        """How to state the unit."""
        example = example or self.quantity.usual or self.quantity.label
        header = f"state the unit in the header, like '{self.name} [{example}]'"
        return header + self.option(f'unit = "{example}"')


#: Whatever number a column holds.
NUMBER = Wanted("value", Dimension("number"))


class Column(NamedTuple):
    """Values in keV, kg and day.

    Attributes:
        unit: the one they were given in; None if none was stated.
        origin: the column and its unit, in words.
        is_logarithm: whether the table gave their logarithms.
    """

    values: Float[np.ndarray, " rows"]
    unit: Unit | None
    origin: str
    is_logarithm: bool = False

    def in_unit_of(self, other: "Column") -> "Column":
        """This column, which states no unit, taken to have that of another."""
        unit = other.unit or Unit()
        scaled = (
            self.values * unit.factor * 10.0 ** max(unit.power, 0) / 10.0 ** max(-unit.power, 0)
        )
        origin = self.origin.partition(" (no unit")[0]
        return self._replace(values=scaled, unit=other.unit, origin=origin)

    @property
    def is_converted(self) -> bool:
        """Whether the table gave other numbers than `values`."""
        return self.unit is not None and (self.unit.power, self.unit.factor) != (0, 1.0)


def read_column(table: TextTable, column: int, wanted: Wanted) -> Column:
    """A column, converted from the unit on which the options, header, cells and comments agree."""
    numbers = [table.number(row, column) for row in table.rows]
    stated, source = _stated(table, column, wanted, [unit for *_, unit in numbers])
    if stated.unit is None and (usual := wanted.quantity.usual):
        stated, source = stated._replace(unit=parse_unit(usual)), f" (no unit: taken as {usual})"
    unit, logarithm = stated.unit or Unit(), stated.logarithm
    # Shifting the exponent rounds once, so that 8200 eV is the very same float as 8.2 keV.
    power = 0 if logarithm else unit.power
    values = np.array([float(f"{digits}e{shift + power}") for digits, shift, _ in numbers])
    with np.errstate(over="ignore"):
        if logarithm:
            values = (10.0 if logarithm == "log10" else math.e) ** values * 10.0**unit.power
        values = values * unit.factor
    _refuse(table, column, wanted, ~np.isfinite(values), "is infinite; correct or remove the row")
    name = table.header.cells[column]
    origin = f"column {column + 1}" + (f" '{name}'" if name else "") + source
    if stated.unit is None:
        origin += f" (no unit: taken as {wanted.quantity.label})"
    return Column(values, stated.unit, origin, bool(logarithm))


def read_columns(
    table: TextTable, columns: list[int], wanted: Wanted
) -> Float[np.ndarray, "rows columns"]:
    """Several columns that hold the same quantity."""
    return np.column_stack([read_column(table, column, wanted).values for column in columns])


def read_array(path: Path, name: str, values: np.ndarray, wanted: Wanted) -> Column:
    """The `values` of a file that is no text, converted as a column of this `name` would be."""
    (unit, logarithm), _ = _stated(TextTable(path, "", Row(0, [name]), [], ""), 0, wanted, [])
    if logarithm:
        values = (10.0 if logarithm == "log10" else math.e) ** values
    if unit is None and wanted.quantity.usual:
        unit = parse_unit(wanted.quantity.usual)
    found = Column(values, unit, name)
    return found.in_unit_of(found) if found.is_converted else found


def in_range(
    table: TextTable, column: int, wanted: Wanted, found: Column, *, traced: bool = False
) -> Column:
    """`found`, refused if negative or a fraction above 1. If `traced`, slight excess is clipped."""
    values, noise = found.values, _TRACING_NOISE * traced
    top = 1.0 if wanted.quantity.kind == "fraction" else math.inf
    below = noise * values.max(initial=0.0) / (4 if wanted.quantity.kind == "energy" else 1)
    _refuse(table, column, wanted, values < -below, "is negative; correct or remove the row")
    excess = "100%; correct it" if found.is_converted else f"1; {wanted.unit_remedy('%')}"
    _refuse(table, column, wanted, values > top + noise, f"is above {excess}")
    clipped = np.clip(values, 0.0, top)
    if count := np.count_nonzero(clipped != values):
        origin = f"{found.origin}, {count} clipped as tracing noise"
        return found._replace(values=clipped, origin=origin)
    return found


def _refuse(table: TextTable, column: int, wanted: Wanted, is_bad: np.ndarray, fault: str) -> None:
    if is_bad.any():
        row = table.rows[np.argmax(is_bad)]
        raise table.error(row.line, f"the {wanted.name} {row.cell(column)} {fault}")


class _Claim(NamedTuple):
    text: str
    line: int
    unit: Unit


def _stated(
    table: TextTable, column: int, wanted: Wanted, suffixes: list[str]
) -> tuple[Stated, str]:
    """The unit, and where it came from unless that is the header."""
    quantity, name, top = wanted.quantity, table.header.cells[column], table.header.line
    claims: list[_Claim] = []
    logarithm = ""
    lines = {suffix: row.line for suffix, row in zip(suffixes, table.rows, strict=True)}
    texts = [(wanted.unit, top, True), (name, top, False)]
    for text, line, whole in [*texts, *((text, line, True) for text, line in lines.items())]:
        try:
            stated = quantity.stated_in(text, whole=whole) if text else Stated(None)
        except UnitError as reason:
            if wanted.unit and not whole:  # an option stands in for a header that is not understood
                continue
            raise table.error(
                line,
                f"for the {wanted.name}, '{text}' does not convert to {quantity.label}, as"
                f" {reason}; {wanted.unit_remedy()}",
            ) from None
        logarithm = logarithm or stated.logarithm
        if text and stated.unit:
            claims.append(_Claim(text, line, stated.unit))
    if "" in lines and len(lines) > 1 and not any(claim.line == top for claim in claims):
        raise table.error(lines[""], f"for the {wanted.name}, no unit here; {wanted.unit_remedy()}")
    # A bare "events" leaves open what they are counted per.
    firm = [claim for claim in claims if quantity.kind != "density" or claim.unit != Unit()]
    for claim in firm[1:]:
        if not claim.unit.equals(firm[0].unit):
            raise table.error(
                claim.line, f"'{claim.text}' contradicts the unit '{firm[0].text}'; keep one"
            )
    if not (firm or wanted.unit or logarithm) and (found := mention(table.notes, column, quantity)):
        said, unit = found
        if unit is None:
            is_unit = said == "%" or ENERGY.fullmatch(said)
            remedy = wanted.unit_remedy(said if is_unit and quantity.kind != "density" else None)
            raise table.error(
                top, f"the {wanted.name} has no unit, but a note says {said}; {remedy}"
            )
        return Stated(unit), f" in {said}, as a comment says"
    if not claims:
        return Stated(None, logarithm), ""
    text, _, unit = (firm or claims)[0]
    return Stated(unit, logarithm), "" if text == name else f" in {text}"
