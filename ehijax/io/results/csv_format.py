"""A result file as CSV: a comment row for each key, then a table of the columns.

A comment row is `# key` and the key's value as JSON, in which each `Column` is replaced by a
reference to its header. No cell begins with text from the user, so none is taken for a formula.
"""

import csv
import dataclasses
import io
import json
import math
import re
import urllib.parse
from collections.abc import Iterable
from typing import Any

import numpy as np

from ehijax.errors import InputError
from ehijax.io.results.document import foreign, require_readable
from ehijax.io.results.values import damaged, strict
from ehijax.printing import CONTROL
from ehijax.results.columns import Column, grid_of

#: A spreadsheet's cell holds 32,767 characters. A longer value goes on in further rows.
_CELL = 30_000
_MORE = "..."
_SEPARATORS = ",;\t|"
_COMMENT = re.compile(rf'[ "]*# *(\w+)[ "]*[{_SEPARATORS}] *(.*)')
_ENVELOPE = {"format", "ehijax_version"}
#: The column of a fit that holds words, though no file marks it as text.
_BOUNDARY = "boundary"


def write_csv(document: dict[str, Any]) -> str:
    """The text of the file."""
    columns: list[Column] = []

    def referring(value: Any) -> Any:
        if isinstance(value, Column):
            columns.append(dataclasses.replace(value, header=_header(value.header)))
            return _reference(columns[-1])
        if isinstance(value, dict):
            return {key: referring(item) for key, item in value.items()}
        return list(map(referring, value)) if isinstance(value, list) else strict(value)

    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    for key, value in referring(document).items():
        # Some spreadsheets split at semicolons, even within quotes.
        text = json.dumps(value, allow_nan=False).replace(";", r"\u003b")
        for start in range(0, len(text), _CELL):
            writer.writerow([f"# {key}", (_MORE if start else "") + text[start : start + _CELL]])
    if columns:
        grid = grid_of(columns)
        writer.writerow(column.header for column in columns)
        writer.writerows(zip(*(_cells(column, grid) for column in columns), strict=True))
    return stream.getvalue()


def read_csv(text: str) -> Any:
    """The document in `text`, also after a spreadsheet has saved it in its own way."""
    lines = re.split(r"\r\n?|\n", text)
    first = next((i for i, line in enumerate(lines) if _COMMENT.match(line)), len(lines))
    comments = _comments(lines[first:])
    if "ehijax_version" not in comments:
        raise foreign()
    require_readable({key: json.loads(comments[key]) for key in comments.keys() & _ENVELOPE})
    if lines[-1].strip():
        raise InputError("its last row may be cut short; if it is whole, add a line end after it")
    table = _table(lines[first:]) if any('"in_column"' in x for x in comments.values()) else {}
    grid: dict[int, int] = {}

    def note_axis(node: dict[str, Any]) -> Any:
        if "in_column" in node and "axis" in node:
            grid[node["axis"]] = node["shape"][0]
        return node

    def resolve(node: dict[str, Any]) -> Any:
        return _values(node, table, grid) if "in_column" in node else node

    try:
        for value in comments.values():
            json.loads(value, object_hook=note_axis)
        return {key: json.loads(value, object_hook=resolve) for key, value in comments.items()}
    except (KeyError, IndexError, TypeError):
        raise damaged("a comment row does not suit the table") from None


def _reference(column: Column) -> dict[str, Any]:
    """What stands in a comment row for an array that is in the table."""
    reference = {"in_column": column.header, "shape": np.shape(column.values)}
    if column.axis is not None:
        reference["axis"] = column.axis
    if _is_text(column) and column.header != _BOUNDARY:
        reference["text"] = True
    if column.words:
        reference["words"] = column.words
    return reference


def _is_text(column: Column) -> bool:
    return isinstance(column.values, tuple)


def _comments(lines: list[str]) -> dict[str, str]:
    """The JSON text of each key. Some programs keep it a quoted cell, and others unquote it."""
    parts: dict[str, list[str]] = {}
    for match in filter(None, map(_COMMENT.match, lines)):
        if value := match[2].rstrip(_SEPARATORS + " "):
            parts.setdefault(match[1].lower(), []).append(value)

    def joined(pieces: Iterable[str]) -> str:
        return "".join(piece.removeprefix(_MORE) for piece in pieces)

    def unquoted(cell: str) -> str:
        return cell[1:-1].replace('""', '"') if cell.startswith('"') else cell

    comments = {}
    for key, pieces in parts.items():
        try:
            json.loads(text := joined(map(unquoted, pieces)))
        except ValueError:
            text = joined(pieces)
        comments[key] = text
    return comments


def _table(lines: list[str]) -> dict[str, list[str]]:
    """The cells under each header."""
    lines = [x for x in lines if x.strip(_SEPARATORS + ' "') and not re.match(r'[ "]*#', x)]
    separator = next((mark for mark in _SEPARATORS if lines and mark in lines[0]), "|")
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise damaged(str(error)) from None
    if not rows or any(len(row) < len(rows[0]) or any(row[len(rows[0]) :]) for row in rows):
        raise damaged("its table is missing, or has a row of the wrong length")
    return {_spelling(header): cells for header, *cells in zip(*rows, strict=False)}


def _one_cell(header: str) -> str:
    return " ".join(re.sub("[,;|#]", " ", header).split())


def _spelling(header: str) -> str:
    return _one_cell(header).casefold()


def _header(text: str) -> str:
    return _escaped(_one_cell(text), "")


def _escaped(text: str, marks: str = '%,;|#"') -> str:
    """`text` with %XX for whatever a spreadsheet would split at, trim, or take for a formula."""

    def code(match: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in match[0].encode(errors="replace"))

    return re.sub(rf'^[=+\-@ "]|[{marks}{CONTROL}]', code, text)


def _cells(column: Column, grid: tuple[int, ...]) -> list[Any]:
    values = column.cells(grid)
    if _is_text(column):
        return list(map(_escaped, values.tolist()))
    return (values.astype(int) if values.dtype == bool else values).tolist()


def _values(reference: dict[str, Any], table: dict[str, Any], grid: dict[int, int]) -> Any:
    header = str(reference["in_column"])
    if (cells := table.get(_spelling(header))) is None:
        raise damaged(f"the column {header!r:.60} is missing")
    axis = reference.get("axis")
    shape = reference["shape"] if axis is None else [grid[i] for i in range(len(grid))]
    if len(cells) != math.prod(shape):
        raise damaged(f"its table has {len(cells)} rows in place of {math.prod(shape)}")
    if reference.get("text"):
        return list(map(urllib.parse.unquote, cells))
    if header == _BOUNDARY:
        return [cell.strip().lower() for cell in cells]
    if words := reference.get("words"):
        if not {*(cells := [cell.strip().lower() for cell in cells])} <= {*words}:
            raise damaged(f"the column {header!r:.60} holds an unknown word")
        cells = [str(words.index(cell)) for cell in cells]
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells]).reshape(shape)
    except ValueError:
        raise damaged(f"the column {header!r:.60} holds something other than numbers") from None
    if axis is None:
        return values
    along = np.moveaxis(values, axis, 0).reshape(shape[axis], -1)
    if np.any(along != along[:, :1]):
        raise damaged("the rows of its table are out of order")
    return along[:, 0]
