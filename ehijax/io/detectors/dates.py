"""The dates of events, and the spans of live time, from the tables that hold them."""

import numpy as np

from ehijax.detectors.calendar import Dates, Live
from ehijax.errors import InputError
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.schema import Document, TableFile
from ehijax.tables import names
from ehijax.tables.columns import Columns
from ehijax.tables.quantities import words
from ehijax.tables.timestamps import DURATION, date_columns, moments_in

_DATE = words(r"dates?|datetime|timestamp|utc|mjd|unix\w*")
_TIME = words(r"time|day|when|t")
_STATUS = words(r"status|state|good|flag|quality|weight|fraction")
_END = words(r"end|stop|to|until")


def read_live(document: Document, reader: Reader) -> Live | None:
    """The spans that a document lists, or those in the two columns of dates of its file."""
    if not isinstance(source := document.live, TableFile):
        return None if source is None else Live.of(source)
    with reader.account.about("live"):
        source.require_only("block", "where")
        columns = reader.columns(source)
        if len(found := date_columns(columns)) != 2:
            raise columns.error("give two columns of dates: the start and the end of each span")
        rest = [c for c in range(len(columns.names)) if c not in (*found, *columns.labels)]
        if others := columns.matching(DURATION, rest) + columns.matching(_STATUS, rest):
            reader.account.doubt(
                f"is spread evenly over its spans, whatever {columns.listing(others)} says"
            )
        found.sort(key=lambda column: bool(_END.search(columns.names[column])))
        spans = list(zip(*(moments_in(columns, c) for c in found), strict=True))
        for row, span in zip(columns.table.rows, spans, strict=True):
            if None in span:
                raise columns.table.error(
                    row.line, "a span lacks an end; add it, or remove the row"
                )
    return Live.of(spans)


def read_dates(
    source: list[str] | TableFile | None,
    events: Columns | None,
    listed: np.ndarray | None,
    has_live: bool,
    reader: Reader,
) -> Dates | None:
    """One for each of the `listed` events: given, in a file, or in the table of the `events`."""
    if isinstance(source, list):
        return Dates.of(source)
    with reader.account.about("dates"):
        if source is not None and (events is None or _is_file(source, events, reader)):
            source.require_only("column", "block", "where")
            _require_order(columns := reader.columns(source), listed)
            return _in_table(columns, source.column, is_needed=True)
        if events is None:
            return None
        if source is not None:
            return _in_table(events, source.file, is_needed=True)
        try:
            found = _in_table(events, None, is_needed=False)
        except InputError as error:
            if has_live:
                raise
            # A detector that gives no times itself may have any other columns.
            reader.account.doubt(f"are left out: {error}")
            return None
        times = events.matching(_TIME, list(range(len(events.names))))
        if found is None and times and has_live and events.table.rows:
            reader.account.doubt(f"are left out, as there are none in {events.listing(times)}")
    return found


def _is_file(source: TableFile, events: Columns, reader: Reader) -> bool:
    """Whether it names a file, and not a column of the `events`."""
    if events.called(source.file):
        return False
    return bool(reader.path(source).suffix) or reader.path(source).is_file()


def _require_order(columns: Columns, listed: np.ndarray | None) -> None:
    """Refuse a table of dates whose own energies, in any unit, are not in the order `listed`."""
    rows = columns.table.rows
    for column in columns.matching(names.ENERGY, columns.numeric)[:1]:
        if listed is None or len(listed) != len(rows):
            return
        own = np.array([float("{}e{}".format(*columns.table.number(x, column)[:2])) for x in rows])
        if np.any(np.diff(own[np.lexsort((own, listed))]) < 0):
            raise columns.error(
                "its energies are in another order than the events; put both in one order, or give"
                " this file as the events"
            )


def _in_table(columns: Columns, chosen: str | int | None, is_needed: bool) -> Dates | None:
    found = date_columns(columns) if chosen is None else [columns.chosen(chosen)]
    found = found or columns.matching(_DATE, list(range(len(columns.names))))
    if not (found or is_needed):
        return None
    if len(found) != 1:
        which = columns.listing(found) if found else "no column"
        raise columns.error(f"the dates could be in {which}; keep one column of them, or name it")
    name = columns.names[found[0]]
    if name and not (is_needed or _DATE.search(name) or _TIME.search(name)):
        columns.account.doubt(f"are taken from {columns.listing(found)}; if that is right, name it")
    columns.account.fact(f"{columns.table.path.name}, {columns.listing(found)}")
    return Dates(moments_in(columns, found[0]))
