"""Several series in one table: which rows are one curve, and which errors are whose."""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ehijax.errors import unknown
from ehijax.io.detectors import names
from ehijax.io.detectors.columns import Columns, Edges
from ehijax.io.tables.tables import TextTable


def rows_where(columns: Columns, where: Mapping[str, str | int]) -> TextTable:
    """The table with only the rows that have these labels in these columns."""
    rows = columns.table.rows
    for name, label in where.items():
        column = columns.chosen(name)
        labels = dict.fromkeys(row.cell(column) for row in rows)
        if not (rows := [x for x in rows if x.cell(column).lower() == str(label).lower()]):
            raise columns.error(str(unknown(name, str(label), labels)))
    return dataclasses.replace(columns.table, rows=rows)


def require_one_series(
    columns: Columns, x: Float[np.ndarray, "rows *ends"], axis: Edges, y: int
) -> None:
    """Refuse a table in which a column's labels part the rows into series that overlap in `x`."""
    x = x if x.ndim == 1 else x[:, 0]
    for column, name in enumerate(columns.names):
        labels = np.array([row.cell(column) for row in columns.table.rows])
        if column in (y, *axis) or names.ERROR.search(name) or not all(labels):
            continue
        groups = [x[labels == label] for label in set(labels)] if len(set(labels)) < 50 else []
        if len(groups) < 2 or min(map(len, groups)) < 2:
            continue
        is_stacked = len(list(itertools.groupby(labels))) == len(groups)
        is_repeated = 2 * len(np.unique(x)) <= len(x) + 1
        starts, ends = np.array(sorted((own.min(), own.max()) for own in groups)).T
        is_label = is_stacked or is_repeated or column not in columns.numeric
        if is_label and (np.any(starts[1:] < ends[:-1]) or names.TARGET.fullmatch(name)):
            raise columns.error(
                f"{columns.listing([column])} parts the rows into {len(groups)} series; keep one,"
                f' or write {{ file = ..., where = {{ "{name}" = "{labels[-1]}" }} }}'
            )


def own_errors(columns: Columns, y: int, axis: Edges) -> list[int]:
    """The errors of the column `y`: those named after it, or else the nameless ones after it."""
    errors = columns.matching(names.ERROR, columns.numeric)
    values = [c for c in columns.numeric if c not in errors]
    words = {c: names.series(columns.names[c]) for c in columns.numeric}

    def named_after(error: int) -> list[int]:
        own = words[error]
        return (
            [c for c in values if own and words[c] == own]
            or [c for c in values if own and words[c] > own]
            or [c for c in values if words[c] and words[c] < own]
        )

    def owner(error: int) -> int | None:
        among = named_after(error) or values
        return among[0] if len(among) == 1 else max((c for c in among if c < error), default=None)

    if own := [c for c in errors if owner(c) == y]:
        is_named = [c for c in own if words[c] and words[c] == words[y]]
        return [c for c in own if c in is_named or not words[c]] if is_named else own
    # A single nameless error may stand anywhere, if the table has no other measured series.
    others = [c for c in values if c != y and c not in axis and columns.names[c]]
    if len(errors) != 1 or named_after(errors[0]):
        return []
    if owner(errors[0]) not in others:
        return errors
    if len(columns.matching(names.EXPECTED, others)) < len(others):
        return []
    columns.account.doubt(
        f"take {columns.listing(errors)} as the errors of {columns.listing([y])}, though it follows"
        " another; if that is right, name it as error_column"
    )
    return errors
