"""Splitting the lines of a text table into cells, and telling numbers from words."""

import csv
import re
from collections.abc import Iterator

from ehijax.tables.units import ENERGY_UNIT

#: Stands for any run of spaces and tabs.
SPACES = " "
#: The separator of a table with one column: no line holds it.
NO_SEPARATOR = "\n"

NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+))(?:(?:[ed]|\*\^)(?P<power>[-+]?\d{1,4}))?"
    rf"\s*(?P<unit>%|{ENERGY_UNIT})?",
    re.IGNORECASE | re.ASCII,
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_ZONE = r"(?: ?(?-i:Z|UTC|[A-Z]{2,3}T))?(?: ?[-+][01]\d:?[034][05]|(?<! )[-+]\d\d?)?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? "
#: What is meant as a time of day, and as a date with or without one.
CLOCK = re.compile(_CLOCK + _ZONE, re.IGNORECASE | re.ASCII)
DATE = re.compile(
    rf"{_WEEKDAY}{_MONTH} +\d\d? {CLOCK.pattern} \d{{4}}|(?:{_WEEKDAY})?"
    rf"(?:\d{{1,4}}[-/. ]{{1,2}}(?:of )?{_MONTH}[-/., ]{{1,2}}\d{{1,4}}"
    rf"|\d\d?[snrt][tdh] (?:of )?{_MONTH},? \d{{4}}|{_MONTH} \d\d?(?:[snrt][tdh])?,? \d{{4}}"
    r"|\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2})"
    rf"(?:(?:T|,? ){CLOCK.pattern})?",
    re.IGNORECASE | re.ASCII,
)
_MOST_DATE_CELLS = 7
#: What programs write where they have no number.
NOT_A_NUMBER = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|null|none|\*+|#n/a|#[a-z/0]+[!?]", re.IGNORECASE
)
#: What stands for a value that was not measured.
MISSING = re.compile(r"-{1,3}|\.\.\.|…|nan|#?n/?a|null|none", re.IGNORECASE)

#: A damaged number, which the name of an atom's shell, such as 5p or 5_1, is not.
_MISTYPED = re.compile(r"[-+~≈<>(\[.,]*\s?(\d|[Ol]\.\d)(?!.*[^\W\d]{3})(?!(_\d|[spdf])$)")
_ONLY_NUMBERS = re.compile(r"[-+.\deE\s]*")
_BRACKETS = r"\[[^]]*]|\((?:[^()]|\([^()]*\))*\)"
_WORD = re.compile(
    rf'(?:"[^"]*"|(?:{_BRACKETS}|\S)+)'
    rf"(?:\s+(?:{_BRACKETS}|(?:(?:in|/)\s+)?(?:%|{ENERGY_UNIT})(?!\S)))*",
    re.IGNORECASE,
)


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes, padding, or empty cells at its end."""
    if separator == SPACES and _ONLY_NUMBERS.fullmatch(line):
        return line.split()
    if separator == SPACES and not re.sub(_BRACKETS, "", line).strip():  # a row of units
        return re.findall(_BRACKETS, line)
    if separator == SPACES:
        cells = _WORD.findall(line)  # a unit stays with the word or number before it
    elif separator != NO_SEPARATOR and '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def date_width(cells: list[str]) -> int:
    """How many of the first `cells` spell one date, which spaces have parted; 0 if none do."""
    widths = range(min(len(cells), _MOST_DATE_CELLS), 0, -1)
    return next((n for n in widths if DATE.fullmatch(" ".join(cells[:n]))), 0)


def groupings(row: list[str], separator: str) -> Iterator[list[int]]:
    """The cells at which the names of a header may stand: all, or one for each date and time."""
    yield list(range(len(row)))
    if separator != SPACES or _ONLY_NUMBERS.fullmatch(" ".join(row).replace("-", "/")):
        return
    starts, clocks, column = [], [], 0
    while column < len(row):
        starts.append(column)
        end = column + max(date_width(row[column : column + _MOST_DATE_CELLS]), 1)
        clocks += [c for c in range(column + 1, end) if CLOCK.fullmatch(row[c])][:1]
        column = end
    yield from (x for x in (sorted(starts + clocks), starts) if len(x) < len(row))


def is_value(cell: str) -> bool:
    """Whether a cell is meant as a number or a date, even if it is not a usable one."""
    return bool(_worth(cell) > 0 or NOT_A_NUMBER.fullmatch(cell) or _MISTYPED.match(cell))


def _worth(cell: str) -> int:
    """How many numbers a cell keeps whole, or −1 for a broken one."""
    if NUMBER.fullmatch(cell):
        return 1
    return 3 if DATE.fullmatch(cell) else -bool(re.search(r"\d", cell))


def is_word(cell: str) -> bool:
    """Whether a cell is text, and neither a damaged number nor a mark for a missing one."""
    is_number = NOT_A_NUMBER.fullmatch(cell) or re.fullmatch(r"\W*\d[\W\deE]*", cell)
    return bool(re.search(r"\w", cell) and not is_number)


def find_separator(lines: list[str]) -> str:
    """The separator that leaves the most numbers and dates whole and the fewest broken."""
    numeric = [line for line in lines if re.match(r"""[\s"';,|]*[-+.]?\d""", line)]
    if lines and not re.search(r"(?<![\w^[(-])\d", "\n".join(lines)):  # a header alone
        return next((mark for mark in ";\t|," if mark in lines[-1]), NO_SEPARATOR)
    sample = (numeric or lines)[-200:]

    def score(separator: str) -> int:
        cells = (cell for line in sample for cell in split(line, separator))
        return sum(map(_worth, cells))

    return max((NO_SEPARATOR, ";", "\t", "|", ",", SPACES), key=score)
