"""Splitting the lines of a text table into cells, and telling numbers from words."""

import csv
import re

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


def is_value(cell: str) -> bool:
    """Whether a cell is meant as a number, even if it is not a usable one."""
    return bool(NUMBER.fullmatch(cell) or NOT_A_NUMBER.fullmatch(cell) or _MISTYPED.match(cell))


def is_word(cell: str) -> bool:
    """Whether a cell is text, and neither a damaged number nor a mark for a missing one."""
    is_number = NOT_A_NUMBER.fullmatch(cell) or re.fullmatch(r"\W*\d[\W\deE]*", cell)
    return bool(re.search(r"\w", cell) and not is_number)


def find_separator(lines: list[str]) -> str:
    """The separator that leaves the most numbers whole and the fewest broken."""
    numeric = [line for line in lines if re.match(r"""[\s"';,|]*[-+.]?\d""", line)]
    if lines and not re.search(r"(?<![\w^[(-])\d", "\n".join(lines)):  # a header alone
        return next((mark for mark in ";\t|," if mark in lines[-1]), NO_SEPARATOR)
    sample = (numeric or lines)[-200:]

    def score(separator: str) -> int:
        cells = (cell for line in sample for cell in split(line, separator))
        return sum(1 if NUMBER.fullmatch(cell) else -bool(re.search(r"\d", cell)) for cell in cells)

    return max((NO_SEPARATOR, ";", "\t", "|", ",", SPACES), key=score)
