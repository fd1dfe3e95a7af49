"""The moments in a table, whose day, time and zone may each stand in a column of their own."""

import datetime
import re

from ehijax.errors import InputError
from ehijax.tables.cells import CLOCK, SPACES, date_width
from ehijax.tables.columns import Columns
from ehijax.tables.dates import is_blank, read_date
from ehijax.tables.quantities import words
from ehijax.tables.tables import Row

#: The name of a length of time, which is written as a time of day is.
DURATION = words(r"durations?|live\w*|dead\w*|length|elapsed|drift\w*|exposure|duty")
_ZONE = words(r"tz|zone|timezone|utc.?offset")
_ZONE_IN_NAME = re.compile(r"(?<![A-Za-z])(?:(?:UTC|GMT)[-+][\d:]+|[A-Z]{1,3}[SDEM]T)(?![A-Za-z])")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})")
_SAMPLE = 100

Moments = list[datetime.datetime | None]


def date_columns(columns: Columns) -> list[int]:
    """Those in which a date begins."""
    rows, count = columns.table.rows[:_SAMPLE], len(columns.names)
    return [c for c in range(count) if any(_width(columns, row, c) for row in rows)]


def moments_in(columns: Columns, column: int) -> Moments:
    """The date in each row of a `column`, with any time of day and zone that belong to it."""
    rows, clock = columns.table.rows, _clock_of(columns, column)
    zones = columns.matching(_ZONE, list(range(len(columns.names))))
    named = _ZONE_IN_NAME.search(" ".join(columns.table.header.cells[c] for c in [column, *clock]))
    days = [" ".join(row.cells[column:][: _width(columns, row, column) or 1]) for row in rows]
    found: Moments = []
    for row, day in zip(rows, _in_one_order(columns, days), strict=True):
        half = [x for x in row.cells[max([column, *clock]) + 1 :][:1] if x.lower() in ("am", "pm")]
        text = " ".join([day, *map(row.cell, clock), *half]).strip()
        zone = row.cell(zones[0]) if zones else named[0] if named else ""
        zone *= not zone.isdecimal()  # that is a part of the detector
        has_zone = re.search(r":\d[\d.]*(?: ?[ap]m)? ?(?![ap]m)[-+A-Z]", text, re.IGNORECASE)
        try:
            whole = f"{text} {zone}" if zone and ":" in text and not has_zone else text
            found.append(None if is_blank(day) else read_date(whole))
        except InputError as error:
            raise columns.table.error(row.line, str(error)) from None
    return found


def _width(columns: Columns, row: Row, column: int) -> int:
    """Where spaces part the cells, a date runs on through columns that have no name."""
    end = column + 1
    while columns.table.separator == SPACES and end < len(row.cells) and not columns.names[end]:
        end += 1
    return date_width(row.cells[column:end])


def _clock_of(columns: Columns, column: int) -> list[int]:
    """Columns of dates without a time, and those of times, pair up in their order."""
    rows, dates = columns.table.rows[:_SAMPLE], date_columns(columns)
    spans = {c: range(c, c + max(_width(columns, row, c) for row in rows)) for c in dates}
    bare = [c for c in dates if not any(":" in row.cell(x) for row in rows for x in spans[c])]
    clocks = [
        c
        for c, name in enumerate(columns.names)
        if not (DURATION.search(name) or any(c in span for span in spans.values()))
        and any(CLOCK.fullmatch(row.cell(c)) for row in rows)
    ]
    if column not in bare or not clocks:
        return []
    if len(clocks) != len(bare):
        raise columns.error(
            f"it is unclear to which date the times in {columns.listing(clocks)} belong; write each"
            " date with its time, as in 2023-06-16T21:22"
        )
    return [clocks[bare.index(column)]]


def _in_one_order(columns: Columns, days: list[str]) -> list[str]:
    """The `days` with the year first, if some of them show whether day or month comes first."""
    matches = list(map(_DAY_AND_MONTH.match, days))
    orders = {part for x in matches if x for part in (1, 2) if int(x[part]) > 12}
    if len(orders) > 1:
        raise columns.error("some dates have the day first, and some the month; write all alike")
    for day in orders:
        return [
            f"{x[3]}-{x[3 - day]:0>2}-{x[day]:0>2}{text[x.end() :]}" if x else text
            for x, text in zip(matches, days, strict=True)
        ]
    return days
