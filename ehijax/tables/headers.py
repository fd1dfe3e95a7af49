"""The names of a table's columns, from the lines of text and the comments above its rows."""

import itertools
import re
from collections.abc import Iterator

from ehijax.tables import cells
from ehijax.tables.units import is_unit

_LABEL = re.compile(r"^\s*(columns?|fields|format)\s*[:=]\s*", re.IGNORECASE)
_SENTENCE = re.compile(r"\b(is|are|was|were|gives?|given|holds?)\b|[a-z]{3}\.\s*$", re.IGNORECASE)
#: Two words that name the whole table, and not its two columns.
_TITLE = re.compile(
    r"(background|efficiency|acceptance|cut|trigger|signal|total|expected|detection|selection)"
    r" (model|curve|spectrum|data|table|rate|efficiency|acceptance)|(total|expected) background",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"\s*(?:col(?:umn)?\.? ?(\d+)\s*[-:=.)]?|\(?(\d+)[:.)])\s+(.+)", re.I)


def splittings(text: str, separator: str) -> Iterator[list[str]]:
    """The ways to cut a header into names. It need not use the separator of the rows."""
    text = _LABEL.sub("", text).strip()
    if "|" in text and separator != cells.NO_SEPARATOR:
        yield cells.split(text.strip("|"), "|")
    yield cells.split(text, separator)
    if separator == cells.NO_SEPARATOR:
        return
    yield re.split(r"\s{2,}|\t", text)  # names of several words, set further apart
    for mark in ",;":
        yield [name.strip() for name in re.split(rf"{mark}(?![^\[(]*[])])", text)]
    yield re.split(r"(?<=[])])\s+(?=[^\W\d]|\$)", text)  # each name ends with its unit
    if all("_" in name for name in text.split()):
        yield text.split()


def joined(names: list[str], below: list[str]) -> list[str] | None:
    """One header from two rows, if the second holds units or WebPlotDigitizer's X and Y."""
    if len(below) > 2 and below == ["X", "Y"] * (len(below) // 2):
        names = [name for name in names[::2] for _ in "XY"]
    elif not all(map(is_unit, below)):
        return None
    else:  # brackets keep "1/keV" apart from the name
        below = ["" if unit == "-" else unit for unit in below]
        below = [f"[{unit}]" if "/" in unit and unit[0] not in "[(" else unit for unit in below]
    return [" ".join(pair).strip() for pair in itertools.zip_longest(names, below, fillvalue="")]


def in_comments(comments: dict[int, str], separator: str, width: int) -> dict[int, list[str]]:
    """The names in the `comments` above the rows, under each line that has a part in them."""
    texts = {line: text for line, text in comments.items() if re.search(r"[\w%]", text)}
    listed = {line: match for line, text in texts.items() if (match := _NUMBERED.fullmatch(text))}
    if [int(match[1] or match[2]) for match in listed.values()] == list(range(1, width + 1)):
        names = [match[3].strip() for match in listed.values()]
        return dict.fromkeys(listed, names)

    def fitting(line: int) -> list[str] | None:
        if _TITLE.fullmatch(texts[line].strip()):
            return None
        if _SENTENCE.search(texts[line]) and "|" not in texts[line] and "[" not in texts[line]:
            return None
        return next((n for n in splittings(texts[line], separator) if len(n) == width), None)

    lines = sorted(texts, reverse=True)
    last = fitting(lines[0]) if lines else None
    if last and lines[1:] and (first := fitting(lines[1])) and (both := joined(first, last)):
        return dict.fromkeys(lines[1::-1], both)
    # Further up, only a line with a unit in square brackets is surely a header.
    for line in lines if width > 1 else ():
        if re.search(r"\[[^]\d][^]]*]|\[1/", texts[line]) and (found := fitting(line)):
            return {line: found}
    return {lines[0]: last} if last else {}
