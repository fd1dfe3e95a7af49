"""Matrices, templates and likelihood curves, each from one table, HDF5 file or JSON file."""

import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.core import hdf5
from ehijax.errors import InputError, unknown
from ehijax.io.detectors import names
from ehijax.io.detectors.axis import in_order, read_axis
from ehijax.io.detectors.columns import Columns, Edges
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.schema import TableFile
from ehijax.io.detectors.values import Wanted, read_column
from ehijax.io.tables.quantities import Dimension
from ehijax.io.tables.text import read_text
from ehijax.io.tables.units import Unit, UnitError

#: Where a template of the XENON collaboration keeps its histogram.
_TEMPLATE = "templates/template"
_ENERGY = re.compile(r"(true[ _]|recoil[ _])?(e|e_?r|energy)([ _]*[\[(]?[km]?ev\w*[])]?)?", re.I)
_PER_BIN = Dimension("density", "keV")


class Lines(NamedTuple):
    """A line of `values` for each of `x`, which repeats at a jump; and any edges of the columns."""

    x: Float[np.ndarray, " lines"]
    values: Float[np.ndarray, "lines columns"]
    edges: Float[np.ndarray, " columns+1"] | None = None


def read_matrix(source: TableFile, reader: Reader) -> Lines:
    """A response, with a line for each true energy [keV]."""
    if hdf5.is_hdf5(path := reader.path(source)):
        if source.unit or source.x_unit:
            raise InputError("HDF5 holds keV and fractions; remove unit and x_unit")
        with hdf5.opened(path) as file:
            x = hdf5.dataset(file, str(source.x_column or "energies"))
            values = hdf5.dataset(file, str(source.column or "matrix"))
        if values.ndim < 2 or x.shape not in ((len(values),), (len(values) + 1,)):
            raise InputError(
                f"{path}: energies of shape {x.shape} do not suit a matrix of {values.shape}; let"
                " its first axis run over them, or over the cells between them"
            )
        values = values.reshape(len(values), -1)
        return Lines(x, values) if len(x) == len(values) else in_cells(x[:-1], x[1:], values)
    if path.suffix.lower() == ".json":
        x, y, values = _binwise(path)
        return in_cells(x[:-1], x[1:], values)._replace(edges=y)
    return _matrix_in(reader.columns(source), source)


def _matrix_in(columns: Columns, source: TableFile) -> Lines:
    numbers = _unindexed(columns)
    if len(numbers) < 2 or not columns.table.rows:
        raise columns.error(
            "there is no matrix; give lines of an energy and the chance of each bin"
        )
    energies = [x for x in numbers if _ENERGY.fullmatch(columns.names[x])]
    first, *rest = dict.fromkeys(energies + numbers if len(energies) == 1 else numbers)
    ends = [
        columns.matching(x, [c])
        for x, c in zip((names.LOW, names.HIGH), [first, *rest], strict=False)
    ]
    is_cells = len(rest) > 1 and all(ends)
    axis = Edges(first, rest.pop(0)) if is_cells else Edges(centre=first)
    x = read_axis(
        columns, axis, Wanted("energy", Dimension("energy", "keV"), source.x_unit, "x_"), False
    )
    values = _numbers(columns, rest, Wanted("chance", Dimension("fraction"), source.unit))
    if x.values.ndim == 2:
        cells, order = in_order(columns.table, x.values)
        if np.any(cells[1:, 0] > cells[:-1, 1]):
            raise columns.error("there is a gap between two cells; give cells that meet")
        return in_cells(cells[:, 0], cells[:, 1], values[order])
    if np.all(np.diff(x.values) >= 0):
        return Lines(x.values, values)
    if len(np.unique(x.values)) < len(x.values):
        raise columns.error("the energies are unsorted and repeat; give one matrix, in order")
    order = np.argsort(x.values)
    return Lines(x.values[order], values[order])


def read_curves(source: TableFile, reader: Reader) -> Lines:
    """−2 ln L of each bin, with a line for each number of signal events."""
    if (path := reader.path(source)).suffix.lower() == ".json":
        edges, signal, values = _binwise(path)
        return Lines(np.round((signal[1:] + signal[:-1]) / 2, 12), values.T, edges)
    columns = reader.columns(source)
    values = _numbers(columns, _unindexed(columns))
    values = values[np.argsort(values[:, 0], kind="stable")]
    return Lines(values[:, 0], values[:, 1:])


def read_bins(source: TableFile, reader: Reader, exposure: float | None) -> np.ndarray:
    """One number for each bin: a template, or a `row` or `column` of a table.

    With an `exposure` [kg day] they are events, which the unit may give per mass and time.
    """
    path, unit = reader.path(source), None
    if hdf5.is_hdf5(path):
        with hdf5.opened(path) as file:
            values = hdf5.dataset(file, str(source.column or _TEMPLATE)).ravel()
    elif source.row is not None:
        values = _row(columns := reader.columns(source), source.row)
        if source.unit is None and any(re.search(r"[\[(/]", name) for name in columns.names):
            raise columns.error('the unit of a row is not read from the header; add unit = "..."')
    else:
        columns, wanted = reader.columns(source), Wanted("value", _PER_BIN, source.unit)
        among = _unindexed(columns) if source.column is None else [columns.chosen(source.column)]
        values, unit, *_ = read_column(columns.table, columns.only(wanted, among), wanted)
    if unit is None and source.unit is not None:
        unit = unit_of(source.unit)
        values = values * unit.factor * 10.0**unit.power
    if unit and (unit.energy or (unit.mass and exposure is None)):
        raise InputError(f"{path}: its unit is not that of one bin; give the whole of each bin")
    if values.min(initial=0.0) < 0:
        raise InputError(f"{path} holds a negative number; correct it")
    return values * exposure if unit and unit.mass and exposure else values


def unit_of(text: str) -> Unit:
    """The unit of a number of events, which may be per energy, and per mass and time."""
    try:
        return _PER_BIN.stated_in(text, whole=True).unit or Unit()
    except UnitError as error:
        raise InputError(f"the unit {text!r} is refused: {error}; correct it") from None


def read_counts(source: TableFile, template: Path, reader: Reader) -> np.ndarray:
    """A table of events, counted on the axes of a `template` in the order of its columns."""
    if not hdf5.is_hdf5(template):
        raise InputError("bins.events needs HDF5 templates, which have the axes; give values")
    with hdf5.opened(template) as file:
        edges = [hdf5.dataset(file, f"bins/{i}") for i in range(len(file["bins"]))]
    columns = reader.columns(source)
    if len(chosen := _unindexed(columns)) != len(edges):
        raise columns.error(f"{len(chosen)} observables for {len(edges)} axes; give one for each")
    events = _numbers(columns, chosen)
    counts = np.histogramdd(events, edges)[0].ravel()
    if lost := len(events) - int(counts.sum()):
        raise columns.error(f"{lost} events lie outside the bins; check the order of the columns")
    return counts


def in_cells(low: np.ndarray, high: np.ndarray, values: np.ndarray) -> Lines:
    """Lines whose `values` are constant within each cell."""
    return Lines(np.c_[low, high].ravel(), np.repeat(values, 2, axis=0))


def _binwise(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two axes and the array of XENON1T's JSON files (arXiv:2210.07231)."""
    text = read_text(path)
    try:
        keys = json.loads(text)
        values = np.array(keys["Z"]["Data"]["0"], float)
        axes = keys["Xedges"], keys["Yedges"]
        if values.shape != tuple(x["N"] - 1 for x in axes):
            raise ValueError("its axes do not suit its array")
        x, y = (np.linspace(own["low_edge"], own["high_edge"], own["N"]) for own in axes)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path}: not in the layout of XENON1T's release ({error!r:.60}); get it again, or"
            " give CSV or HDF5"
        ) from None
    return x, y, values


def _unindexed(columns: Columns) -> list[int]:
    """The columns of numbers, without the unnamed one in which pandas numbers the rows."""
    rows, named = columns.table.rows, any(columns.names)
    is_index = named and not columns.names[0] and all(x.cell(0).isdigit() for x in rows)
    if not (found := [x for x in columns.numeric if x or not is_index]):
        raise columns.error("there are no numbers; give a column of them")
    if skipped := set(range(found[0], len(columns.names))) - set(found):
        raise columns.error(f"{columns.listing(sorted(skipped))} holds no numbers; remove it")
    return found


def _numbers(columns: Columns, chosen: list[int], wanted: Wanted | None = None) -> np.ndarray:
    """The `chosen` columns. Their names are labels of bins, and say nothing of a unit but "%"."""
    table, cells = columns.table, []
    for row in table.rows:
        for digits, power, unit in (table.number(row, column) for column in chosen):
            if unit:
                raise table.error(row.line, f"{unit!r} follows a number; give plain numbers")
            cells.append(float(f"{digits}e{power}"))
    found = np.reshape(cells, (len(table.rows), len(chosen)))
    if wanted is None:
        return found
    if wanted.unit not in (None, "%", "fraction"):
        raise InputError('a matrix holds fractions, or unit = "%"; remove its unit')
    return found / [100 if wanted.unit == "%" or "%" in columns.names[c] else 1 for c in chosen]


def _row(columns: Columns, choice: str | int) -> np.ndarray:
    rows = columns.table.rows
    texts = set(range(len(columns.names))) - set(columns.numeric)
    labels = [row.cell(min(texts, default=0)).strip() for row in rows]
    found = (
        [choice - 1]
        if isinstance(choice, int)
        else [i for i, x in enumerate(labels) if x == choice]
    )
    if len(found) > 1:
        raise columns.error(f"{len(found)} rows are named {choice!r}; keep one")
    if not found or not 0 <= found[0] < len(rows):
        raise columns.error(str(unknown("row", str(choice), labels)))
    return _numbers(columns, _unindexed(columns))[found[0]]
