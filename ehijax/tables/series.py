"""Several series in one table, and which rows are one curve."""

import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ehijax.errors import unknown
from ehijax.tables import names
from ehijax.tables.columns import Columns, Edges
from ehijax.tables.tables import TextTable


def rows_where(columns: Columns, where: Mapping[str, str | int]) -> TextTable:
    """The table with only the rows that have these labels in these columns."""
    rows = columns.table.rows
    for name, label in where.items():
        column = columns.chosen(name)
        columns.labels.append(column)
        labels = dict.fromkeys(row.cell(column) for row in rows)
        if not (rows := [x for x in rows if x.cell(column).lower() == str(label).lower()]):
            raise columns.error(str(unknown(name, str(label), labels)))
    return columns.table.with_rows(rows)


def require_one_series(
    columns: Columns,
    x: Float[np.ndarray, "rows *ends"],
    axis: Edges,
    y: int,
    takes_options: bool = True,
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
            option = f', or write {{ file = ..., where = {{ "{name}" = "{labels[-1]}" }} }}'
            raise columns.error(
                f"{columns.listing([column])} parts the rows into {len(groups)} series; keep one"
                + (option if takes_options else "")
            )
