"""The layout of a CSV or text table: its comments, title, header and rows.

Nothing that could be a row of data is ever passed over: it is read, or refused with its line.
"""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ehijax.errors import InputError
from ehijax.tables import cells, headers
from ehijax.tables.units import ENERGY_UNIT, is_unit

_MAX_LINES = 500_000
_MAX_LINE_LENGTH, _MAX_PLAIN_LENGTH = 10_000, 200_000
#: A line of numbers or short words. It is quick to split, and so may be longer.
_PLAIN = re.compile(r'(?:[\w."#+-]{1,99}+[,;\t| ]{0,99}+|[,;\t| ]{1,99}+(?=\S))*+')
_NUMBERS = re.compile(r"[ \t]*+[-+]?\d[-+.\deE,;\t ]*+")
_COMMENT = re.compile(r"""\s*"?(?:#+:?|%+|!|//)""")
_TRAILING_COMMENT = re.compile(r"\s+(?:#|//|!)\s.*|(?<=\d)\s*#.*")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2014“”", '---""')
_ONE_COMMA = re.compile(r"\s*[-+]?\d+(,\d+([ed][-+]?\d+)?)?\s*", re.IGNORECASE)
_LOOSE_NUMBER = re.compile(r"(?<![\w.^-])\d+([.,]\d+)?(?![\d/])")
#: The name of a first column, by which a line is a header whatever follows.
_AXIS = re.compile(r"(?i)(E[nr]{0,2}|[km]?eV|v|ne?|electrons|(\w+[ _])?energy)([^a-z].*)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """The text in a column, which is empty past the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


@dataclasses.dataclass(frozen=True)
class TextTable:
    """One block of rows.

    Attributes:
        header: the columns' names, which are empty if the file gives none.
        notes: the title and comments.
    """

    path: Path
    separator: str
    header: Row
    rows: list[Row]
    notes: str

    def error(self, line: int, message: str) -> InputError:
        """The error for a fault on a line of this table."""
        return _error(self.path, line, message)

    def with_rows(self, rows: list[Row]) -> "TextTable":
        """This table with some of its `rows`."""
        return dataclasses.replace(self, rows=rows)

    def with_names(self, names: list[str]) -> "TextTable":
        """This table under another header."""
        return dataclasses.replace(self, header=Row(self.header.line, names))

    def numeric_columns(self) -> list[int]:
        """The columns that hold numbers; all of them if there are no rows."""
        return [
            column
            for column in range(len(self.header.cells))
            if not self.rows or any(cells.NUMBER.fullmatch(row.cell(column)) for row in self.rows)
        ]

    def number(self, row: Row, column: int) -> tuple[str, int, str]:
        """The digits, with a decimal point, the exponent and any unit of the number in a cell."""
        cell = row.cell(column)
        if not (match := cells.NUMBER.fullmatch(cell)):
            found = f"holds {cell!r:.40}, which is not a finite number" if cell else "is empty"
            raise self.error(row.line, f"column {column + 1} {found}; correct or remove the row")
        if "," in cell and not self._has_decimal_commas:
            raise self.error(
                row.line,
                f"the comma in {cell!r} could mark decimals or thousands; write all numbers with a"
                " decimal point and no other mark",
            )
        return match["digits"].replace(",", "."), int(match["power"] or 0), match["unit"] or ""

    @functools.cached_property
    def _has_decimal_commas(self) -> bool:
        matches = (cells.NUMBER.fullmatch(cell) for row in self.rows for cell in row.cells)
        numbers = [match["digits"] for match in matches if match]
        if any("." in digits for digits in numbers):
            return False
        certain = ("," in digits and not _THOUSANDS.fullmatch(digits) for digits in numbers)
        return self.separator == ";" or any(certain)


def tables_in(path: Path, text: str) -> list[TextTable]:
    """The blocks in the `text` of a file. A line of text between rows begins a new one."""
    lines, comments = _lines(path, text.translate(_TYPOGRAPHY))
    separator = _separator(lines)
    rows = [Row(n, row) for n, line in lines.items() if (row := cells.split(line, separator))]
    key = _key_column(rows[-1000:])

    def is_data(row: Row) -> bool:
        if row.cell(key).strip("-"):
            return cells.is_value(row.cell(key))
        return any(map(cells.NUMBER.fullmatch, row.cells))

    tables: list[TextTable] = []
    above: list[Row] = []
    for data, group in itertools.groupby(rows, is_data):
        run = list(group)
        if data:
            tables.append(_table(path, separator, above, run, lines, comments))
        above = [] if data else run
    if tables and above:
        raise _error(
            path,
            above[0].line,
            f"{lines[above[0].line].strip()!r:.40} is not a row of numbers; correct it, remove it,"
            " or put # before it",
        )
    if tables:
        return tables
    if not above or _LOOSE_NUMBER.search(lines[above[-1].line]):
        raise InputError(f"{path}: no rows of numbers found; give a header, then one row a line")
    return [TextTable(path, separator, above[-1], [], "")]


def _error(path: Path, line: int, message: str) -> InputError:
    return InputError(f"{path}, line {line}: {message}" if line else message)


def _lines(path: Path, text: str) -> tuple[dict[int, str], dict[int, str]]:
    """The lines with content, and the comments, each by line number."""
    if text.count("\n") > _MAX_LINES:
        raise InputError(
            f"{path}: more than the limit of {_MAX_LINES:,} lines; bin or thin the rows"
        )
    if re.search(r'^(in)?dependent_variables:|\A\s*{\s*"', text, re.MULTILINE):
        raise InputError(f"{path}: YAML and JSON are not read; on HEPData, download the CSV")
    lines, comments = {}, {}
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _MAX_LINE_LENGTH:
            most = _MAX_PLAIN_LENGTH if _PLAIN.fullmatch(line) else _MAX_LINE_LENGTH
            if len(line) > most:
                raise _error(
                    path, number, f"over {most:,} characters; give one row a line, and short names"
                )
        if _NUMBERS.fullmatch(line):
            lines[number] = line
            continue
        mark = _COMMENT.match(line)
        if mark and not cells.NOT_A_NUMBER.fullmatch(re.split("[,;\t]", line.strip())[0]):
            comments[number] = line[mark.end() :]
        elif line.strip(" \t,;") and not re.fullmatch(r"\s*([-=_+| \t]{4,}|sep=.|```\w*)\s*", line):
            lines[number] = _TRAILING_COMMENT.sub("", line)
    return lines, comments


def _separator(lines: dict[int, str]) -> str:
    """The separator. Where rows like "8,2" could be one number or two, the header decides."""
    texts = list(lines.values())
    separator = cells.find_separator(texts)
    words = list(itertools.takewhile(lambda line: not _ONE_COMMA.fullmatch(line), texts))
    rest = texts[len(words) :]
    if separator != "," or not (words and rest) or not all(map(_ONE_COMMA.fullmatch, rest)):
        return separator
    if len(row := cells.split(words[-1], ",")) > 1 and all(map(is_unit, row)):
        return ","
    names = cells.split(re.sub(r"\(.*?\)|\[.*?]", "", words[-1]), ",")
    is_energy = [re.fullmatch(ENERGY_UNIT, name, re.IGNORECASE) for name in names]
    one_name = len(names) < 2 or (is_energy[1] and not is_energy[0])  # "Energy, keV"
    return cells.NO_SEPARATOR if one_name else ","


def _key_column(rows: list[Row]) -> int:
    """The column in which most rows have their first number."""
    firsts = (
        next((i for i, cell in enumerate(row.cells) if cells.NUMBER.fullmatch(cell)), None)
        for row in rows
    )
    counts = collections.Counter(first for first in firsts if first is not None)
    return max(sorted(counts), key=counts.__getitem__, default=0)


def _may_be_data(above: list[Row], first: Row) -> bool:
    """Whether the line above the rows could be a damaged one of them, such as "about 8.2"."""
    last, width = above[-1].cells, len(first.cells)
    if any(all(map(cells.DATE.fullmatch, pair)) for pair in zip(last, first.cells, strict=False)):
        return True
    if len(last) != width:
        return False
    if width > 2 and any(map(_AXIS.fullmatch, last[:2])):
        return False  # the bins of a matrix may be named by numbers
    if width > 1:
        return any(map(cells.NUMBER.fullmatch, last))
    # A title may hold a year or a run number, but is seldom the second line of text.
    return any(len(above) > 1 or match[1] for match in _LOOSE_NUMBER.finditer(last[0]))


def _table(
    path: Path,
    separator: str,
    above: list[Row],
    rows: list[Row],
    lines: dict[int, str],
    comments: dict[int, str],
) -> TextTable:
    """The table of `rows`, headed by the last line `above` them, or else by the last comment."""
    width = len(rows[0].cells)
    has_units = len(above) > 1 and headers.joined(above[-2].cells, above[-1].cells)
    if above and not has_units and _may_be_data(above, rows[0]):
        raise _error(
            path, above[-1].line, "neither a header nor a row of numbers; correct or remove it"
        )
    header, used = Row(rows[0].line, [""] * width), list[int]()
    for starts in cells.groupings(rows[0].cells, separator):
        if found := _header(separator, above, rows, lines, comments, len(starts)):
            header, used = found
            if len(starts) < width:
                places = dict(zip(starts, header.cells, strict=True))
                header = Row(header.line, [places.get(c, "") for c in range(width)])
            break
    named = any(header.cells) and separator != cells.SPACES
    for row in rows:
        if len(row.cells) > len(header.cells) or (len(row.cells) < width and not named):
            raise _error(
                path,
                row.line,
                f"{len(row.cells)} columns where line {header.line} has {len(header.cells)}; give"
                " every row the same columns, and numbers a decimal point",
            )
    prose = {row.line: lines[row.line] for row in above} | comments
    notes = "\n".join(text for line, text in prose.items() if line not in used)
    return TextTable(path, separator, header, rows, notes)


def _header(
    separator: str,
    above: list[Row],
    rows: list[Row],
    lines: dict[int, str],
    comments: dict[int, str],
    width: int,
) -> tuple[Row, list[int]] | None:
    """The names for so many columns of the `rows`, and the lines that hold them."""
    for names, source in _headers(separator, above, lines):
        # R and pandas print no name over the index.
        is_short = source and len(names) == width - 1 > 1 and _AXIS.fullmatch(names[0])
        if is_short and counts_rows(rows, 0):
            names = ["", *names]
        # The last columns of a header may be empty below it, unless spaces part them.
        if len(names) == width or (len(names) > width and source and separator != cells.SPACES):
            return Row(above[-1].line, names), source or [above[-1].line]
    earlier = {line: text for line, text in comments.items() if line < rows[0].line}
    found = headers.in_comments(earlier, separator, width)
    return (Row(*list(found.items())[-1]), list(found)) if found else None


def counts_rows(rows: list[Row], column: int) -> bool:
    """Whether a `column` only numbers the `rows`, from 0 or from 1."""
    found = [row.cell(column) for row in rows]
    return found in ([str(start + i) for i in range(len(rows))] for start in (0, 1))


def _headers(
    separator: str, above: list[Row], lines: dict[int, str]
) -> Iterator[tuple[list[str], list[int]]]:
    """The names that the text `above` may give, with their lines if it is split like the rows."""
    if len(above) > 1 and (names := headers.joined(above[-2].cells, above[-1].cells)):
        yield names, [row.line for row in above[-2:]]
    for row in above[-1:]:
        if not (separator == cells.SPACES and "|" in row.cells):
            yield row.cells, [row.line]
        others = headers.splittings(lines[row.line], separator)
        yield from ((names, []) for names in others if all(names))
