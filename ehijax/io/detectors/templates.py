"""One number for each bin of a matrix: from a template, a table, or a list of events."""

import itertools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ehijax.errors import InputError, unknown
from ehijax.io.detectors.labels import Axis, matched
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.schema import BinsFile, TableFile
from ehijax.tables import hdf5, names
from ehijax.tables.columns import Columns
from ehijax.tables.quantities import OPENING, Dimension
from ehijax.tables.tables import Row
from ehijax.tables.units import Unit
from ehijax.tables.values import NUMBER, Column, Wanted, read_array, read_column, read_columns

#: Where a template of the XENON collaboration keeps its histogram.
_TEMPLATE = "templates/template"
_PER_BIN = Dimension("density", "keV", usual="events")


def read_bins(source: TableFile, reader: Reader, run: str, exposure: float | None) -> np.ndarray:
    """A template, or a `row` or `column` of a table, for the bins of one `run`.

    With an `exposure` [kg day] they are events, which the unit may give per mass and time.
    """
    is_data = isinstance(source, BinsFile)
    wanted = reader.wanted("counts" if is_data else "value", _PER_BIN, source)
    if hdf5.is_hdf5(path := reader.path(source)):
        source.require_only("column", "unit")
        with hdf5.opened(path) as file:
            dataset = _template(file, source.column)
            is_matrix = exposure is None and not is_data
            said = hdf5.attribute("unit", dataset, *(() if is_matrix else (dataset.parent, file)))
            name = f"[{said}]" if said else " ".join(re.findall(r"_per_[^/]*$", dataset.name))
            found = read_array(path, name, hdf5.numbers(dataset), wanted)
            shape = found.values.shape
            axes = (is_matrix and reader.order.usual_axes(shape, run)) or _axes(file, shape)
        values = found.values.reshape([axis.size for axis in axes])
        values = reader.order.of_template(values, axes, path, run)
    else:
        source.require_only("row" if source.column is None else "column", "unit", "block", "where")
        columns = reader.columns(source)
        if source.row is not None:
            columns, wanted = _as_column(columns, source.row, wanted), wanted._replace(column=2)
        y = columns.of_bins(wanted, names.DATA if is_data else names.BACKGROUND)
        found, axes = _column(columns, y, wanted), reader.order.axes.get(run, (path, []))[1]
        _require_rising(columns, y, axes)
        values = reader.order.of_table(found.values, _labels(columns, y), path, run)
    if found.unit and (found.unit.energy or (found.unit.mass and exposure is None)):
        raise InputError(f"{path}: its unit is not that of one bin; give the whole of each bin")
    if values.min(initial=0.0) < 0:
        raise InputError(f"{path} holds a negative number; correct it")
    return values * exposure if found.unit and found.unit.mass and exposure else values


def read_counts(source: TableFile, reader: Reader, run: str) -> np.ndarray:
    """A table of events, counted on the axes of the `run`'s templates."""
    source.require_only("block", "where")
    template, axes = reader.order.axes.get(run, (Path(), []))
    if not (edges := [axis.edges for axis in axes if axis.edges is not None]):
        raise InputError("bins.events needs HDF5 templates, which have the axes; give values")
    columns = reader.columns(source)
    chosen, path = columns.unindexed(), columns.table.path
    chosen = [
        chosen[i] for i in matched(columns.named(chosen), [x.name for x in axes], path, template)
    ]
    if weights := {*columns.matching(names.WEIGHT, columns.numeric), *columns.called("n")} - {
        *chosen
    }:
        raise columns.error(f"{columns.listing([*weights])} suggests a histogram; give bins.file")
    if len(chosen) != len(axes):
        raise columns.error(f"{len(chosen)} observables for {len(axes)} axes; give one for each")
    events = read_columns(columns.table, chosen, NUMBER)
    counts = np.histogramdd(events, edges)[0].ravel()
    if lost := len(events) - int(counts.sum()):
        raise columns.error(
            f"{lost} events lie outside the bins; remove them, or check the columns"
        )
    return counts


def _template(file: Any, chosen: str | int | None) -> Any:
    """The histogram that is `chosen`, or has the usual name, or is the only one."""
    if chosen is None:
        if hasattr(usual := file.get(_TEMPLATE), "dtype"):
            return usual
        others = [x for x in hdf5.datasets(file) if not re.match(r"(?i)bins/|.*edges", x)]
        chosen = others[0] if len(others) == 1 else None
    return hdf5.find(file, str(chosen or _TEMPLATE), "choose one by column")


def _axes(file: Any, shape: tuple[int, ...]) -> list[Axis]:
    """Those in bins/0 and onwards."""
    found = list(itertools.takewhile(bool, (file.get(f"bins/{i}") for i in itertools.count())))
    edges = list(map(hdf5.numbers, found))
    sizes = tuple(x.size - 1 for x in edges)
    if not found:
        return list(map(Axis, shape))
    if shape not in (sizes, (math.prod(sizes),)):
        raise InputError(f"its edges make {sizes} bins, and its template has {shape}; correct them")
    return list(map(Axis, sizes, (hdf5.attribute("name", x) for x in found), edges))


def _column(columns: Columns, y: int, wanted: Wanted) -> Column:
    found = read_column(columns.table, y, wanted)
    if found.unit == Unit() and not wanted.unit:
        if names.is_density(columns.names[y]):
            raise columns.error(f"{columns.listing([y])} is a density; give the whole of each bin")
        if columns.called("unit") or columns.called("units"):
            raise columns.error(f"a column of units is not read; {wanted.unit_remedy()}")
    return found


def _require_rising(columns: Columns, y: int, axes: list[Axis]) -> None:
    """Refuse rows whose coordinates show that they are not in the order of the bins."""
    order = [names.stem(axis.name) for axis in axes if axis.name]
    stems = {c: names.stem(columns.names[c]) for c in columns.unindexed() if c != y}
    found = [c for stem in order for c in stems if stems[c] == stem] or [
        c
        for c in stems
        if c < y and not names.LABEL.search(name := columns.names[c])
        if names.LOW.search(name) or names.is_centre(name)
    ]
    rows = read_columns(columns.table, found, NUMBER).tolist() if found else []
    if rows != sorted(rows):
        raise columns.error(
            f"list the bins in rising order of {columns.listing(found)}, with the last the fastest"
        )


def _labels(columns: Columns, y: int | None = None) -> list[str]:
    """The name of each row: its first text, or its number if that stands before the column `y`."""
    first, rows = columns.numeric[0], columns.table.rows
    is_index = first != y and (not columns.names[first] or columns.matching(names.LABEL, [first]))
    found = columns.texts() or ([first] if is_index or y is None else [])
    return [row.cell(found[0]) if found else "" for row in rows]


def _as_column(columns: Columns, choice: str | int, wanted: Wanted) -> Columns:
    """One row, as a table of each bin's name and value."""
    table, labels = columns.table, _labels(columns)
    bare = [re.sub(r"\s*[\[(].*", "", label).casefold() for label in labels]
    found = [choice - 1] if isinstance(choice, int) else []
    for spellings, name in ((labels, str(choice)), (bare, str(choice).casefold())):
        found = found or [i for i, x in enumerate(spellings) if x == name]
    if len(found) > 1:
        raise columns.error(f"{len(found)} rows are named {choice!r}; keep one")
    if not found or not 0 <= found[0] < len(labels):
        raise columns.error(str(unknown("row", str(choice), labels)))
    row, numbers = table.rows[found[0]], columns.unindexed()
    bins = sorted(set(range(numbers[0], len(columns.names))) - set(columns.texts()))
    if wanted.unit is None and columns.matching(re.compile(r"[\[(/]"), bins):
        raise columns.error('the unit of a row is not read from the header; add unit = "..."')
    bins = [c for c in bins if not names.TOTAL.fullmatch(columns.names[c])]
    said = [*table.header.cells[: numbers[0]], *row.cells[: numbers[0]]]
    name = " ".join(["value", *filter(OPENING.search, said)])
    rows = [Row(row.line, [table.header.cells[c], row.cell(c)]) for c in bins]
    return Columns(table.with_rows(rows).with_names(["name", name]), columns.account)
