"""The short table that a result prints."""

import html
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ehijax.core.notes import General
from ehijax.physics.interactions.base import Conventions
from ehijax.printing import printable

_SHOWN_ROWS = 9


class Summary(NamedTuple):
    """A title, columns of equal length whose names carry their units, and notes."""

    title: str
    columns: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    thin: bool = True  #: whether a sample of the rows is enough to show
    conventions: Conventions | None = None
    story: tuple[int, int] | None = None  #: the first and last row of that sample, if not the ends

    def text(self, notes: bool = False) -> str:
        """The table in plain text. With `notes` it has the general caveats too."""
        rows, shown = self._cells(notes)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*self._title(), *(lines if len(rows) > 1 else []), *shown])

    def html(self) -> str:
        """The same for a notebook."""
        (head, *body), notes = self._cells(False)

        def tagged(tag: str, texts: Any) -> str:
            # A notebook would read text between two dollar signs as mathematics.
            safe = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
            return "".join(f"<{tag}>{text}</{tag}>" for text in safe)

        rows = "".join(f"<tr>{tagged('td', row)}</tr>" for row in body)
        table = f"<table><tr>{tagged('th', head)}</tr>{rows}</table>" if body else ""
        return tagged("b", ["\n".join(self._title())]) + table + tagged("p", notes)

    def _title(self) -> list[str]:
        return list(map(printable, self.title.split("\n")))

    def _cells(self, general: bool) -> tuple[list[list[str]], tuple[str, ...]]:
        columns = [x if isinstance(x, list) else np.asarray(x) for x in self.columns.values()]
        total = len(columns[0]) if columns else 0
        shown: Any = range(total)
        if self.thin and total > 1.5 * _SHOWN_ROWS:
            first, last = self.story or (0, total - 1)
            shown = range(first, last + 1, math.ceil((last - first) / (_SHOWN_ROWS - 1)) or 1)
        rows = [[cell(column[row]) for column in columns] for row in shown]
        thinned = (f"({len(shown)} of {total} rows)",) if len(shown) < total else ()
        stated = (self.conventions.text(),) if self.conventions and general else ()
        notes = tuple(x for x in self.notes if general or not isinstance(x, General))
        head = list(map(printable, self.columns))
        return [head, *rows], thinned + tuple(map(printable, notes)) + stated


def distinct(names: Sequence[str]) -> Sequence[str]:
    """`names` for headers, numbered if two are the same but for their case and punctuation."""
    if len({re.sub(r"[\s,;|#]", "", name).casefold() for name in names}) == len(names):
        return names
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


def cell(value: Any) -> str:
    """A value as a table shows it: a number to four digits."""
    number = np.ndim(value) == 0 and np.asarray(value).dtype.kind == "f"
    return f"{value:.4g}" if number else printable(str(value))
