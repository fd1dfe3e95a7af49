"""The energies of a table's rows: points, or the two ends of bins."""

import re

import numpy as np
from jaxtyping import Float

from ehijax.tables import cells, names
from ehijax.tables.account import Account
from ehijax.tables.columns import Columns, Edges
from ehijax.tables.tables import TextTable
from ehijax.tables.values import Column, Wanted, in_range, read_column

#: Neighbouring bins meet if their ends differ by less than this share of a width.
_ROUNDED_EDGE = 0.01


def filled(
    table: TextTable, axis: Edges, y: int, is_continued: bool, account: Account
) -> TextTable:
    """The table without the rows that have no value: dashes, or the end of a shorter set.

    A curve that `is_continued` past its ends is drawn across those rows too.
    """
    x = next(column for column in axis if column is not None)
    given = [i for i, row in enumerate(table.rows) if cells.NUMBER.fullmatch(row.cell(y))]
    rows, holes = [], []
    for i, row in enumerate(table.rows):
        is_within = bool(given) and given[0] < i < given[-1]
        if not (row.cell(x) or row.cell(y)):
            continue
        # Beside other curves, an empty cell at either end only means that this one is shorter.
        is_spare = not row.cell(y) and not is_within and any(row.cells[x + 1 :])
        if not (given and (is_spare or cells.MISSING.fullmatch(row.cell(y)))):
            rows.append(row)
        elif (is_within or is_continued) and axis.low is None and axis.width is None:
            holes.append(row.line)
    if holes:
        account.doubt(
            f"has no value on line {holes[0]} of {table.path.name}, and is drawn straight"
            " across each such row; give the value or remove the row"
        )
    return table.with_rows(rows)


def read_energies(columns: Columns, column: int, wanted: Wanted, is_quenched: bool) -> Column:
    """A column of energies, refused if its name puts them on another scale."""
    unit, scale = wanted.quantity.unit, names.scale(columns.names[column])
    # With quenching, a plain "keV" may be on either scale.
    own = "ee" if unit == "keVee" else scale if unit == "keV" and is_quenched else "nr"
    if scale and scale != own and unit.startswith("keV") and not wanted.unit:
        raise columns.error(
            f"{columns.listing([column])} is in keV{scale}, which does not convert to {unit};"
            " give the detector its unit and quenching" + wanted.option(f'unit = "{unit}"')
        )
    return read_column(columns.table, column, wanted)


def read_axis(columns: Columns, axis: Edges, wanted: Wanted, is_quenched: bool) -> Column:
    """The energies of the rows, or the two ends of each if they are bins."""
    table = columns.table
    read = {c: read_energies(columns, c, wanted, is_quenched) for c in axis if c is not None}
    stated = next((found for found in read.values() if found.unit), None)
    for column, found in read.items():
        if stated and found.unit is None:  # the ends of a bin share the unit of its centre
            found = found.in_unit_of(stated)
        read[column] = in_range(table, column, wanted, found, traced=len(read) == 1)
    low, high, centre, width = (None if c is None else read[c].values for c in axis)
    first = stated or next(iter(read.values()))
    if len(read) == 1:
        return next(iter(read.values()))
    if width is not None:
        if any(found.is_logarithm for found in read.values()):
            raise columns.error(
                "a width does not fix the ends of logarithmic bins; give columns 'low' and 'high'"
            )
        low = centre - width / 2 if low is None and centre is not None else low
        high = low + width
    ends = np.c_[low, high]
    origin = " and ".join(
        found.origin for c, found in read.items() if c != axis.centre or width is not None
    )
    is_points = np.array_equal(ends[:, 0], ends[:, 1])  # HEPData repeats a point as its ends
    return Column(ends[:, 0] if is_points else ends, first.unit, origin)


def between_centres(columns: Columns, axis: Edges, x: Column) -> Column:
    """The ends of bins of which `x` holds the centres. Those fix them only if evenly spaced."""
    centres, name = np.sort(x.values), columns.names[axis.centre or 0]
    width = np.ptp(centres) / max(len(centres) - 1, 1)
    even = centres[:1] + width * np.arange(len(centres))
    is_even = len(centres) > 1 and np.all(np.abs(centres - even) < 2 * _ROUNDED_EDGE * width)
    if not is_even or x.is_logarithm or even[0] < width * (0.5 - _ROUNDED_EDGE):
        raise columns.error(
            "the bins have no ends, and these energies are no evenly spaced centres; name two"
            " columns like 'low [keV],high [keV]'"
        )
    if not re.search(r"(?i)cent|mid", name):
        columns.account.doubt(
            f"take the energies in {columns.table.path.name} as the bins' centres; if that is"
            " right, name the column 'bin centre'"
        )
    edges = np.append(even - width / 2, even[-1] + width / 2).clip(0).round(12)
    rank = np.argsort(np.argsort(x.values))
    return Column(np.c_[edges[rank], edges[rank + 1]], x.unit, f"half-way between {x.origin}")


def in_order(
    table: TextTable, ends: Float[np.ndarray, "bins 2"]
) -> tuple[Float[np.ndarray, "bins 2"], np.ndarray]:
    """Bins by rising energy, with ends that meet but for rounding made equal, and their rows."""
    order = np.argsort(ends[:, 0], kind="stable")
    ends = ends[order]
    widths = ends[:, 1] - ends[:, 0]
    gaps = ends[1:, 0] - ends[:-1, 1]
    meet = np.abs(gaps) <= _ROUNDED_EDGE * np.minimum(widths[1:], widths[:-1])
    if (is_bad := (widths <= 0) | np.append(False, (gaps < 0) & ~meet)).any():
        line = table.rows[order[np.argmax(is_bad)]].line
        raise table.error(
            line,
            "this bin has no width, or overlaps another; correct its ends, or if these are"
            " centres, say so in a header",
        )
    ends[:-1, 1] = np.where(meet, ends[1:, 0], ends[:-1, 1])
    return ends, order
