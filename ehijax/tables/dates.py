"""Dates as people write them. All are in UTC, unless they give an offset from it."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np

from ehijax.errors import InputError

_YEARS = range(1950, 2200)
#: What a date leaves out is filled in from both of these, and so shows as a difference.
_FILLERS = datetime.datetime(2001, 1, 1), datetime.datetime(2004, 12, 28)
_REMEDY = 'write it like "2023-06-16" or "2023-06-16T21:22:39Z"'


def read_date(given: Any) -> datetime.datetime:
    """The moment that a text, a date or a NumPy date stands for. A day stands for its start.

    >>> from ehijax.tables.dates import read_date
    >>> print(read_date("16 June 2023, 11:22 pm +02:00"))
    2023-06-16 21:22:00+00:00
    """
    if not isinstance(given, str | datetime.date | np.datetime64):
        raise InputError(f"{given!r:.40} is no date; {_REMEDY}")
    text, found = str(given).strip(), None
    if re.search(r"[T ]\d\d[.,]\d\d(?![.\d])", text[8:]):  # Python would take a share of a second
        raise InputError(f"the time in {text!r:.40} needs a colon; {_REMEDY}")
    with contextlib.suppress(ValueError):
        found = datetime.datetime.fromisoformat(text)
    found = found or _spelled_out(text)
    if found.year not in _YEARS:
        raise InputError(f"the date {text!r:.40} is in the year {found.year}; {_REMEDY}")
    return found.astimezone(datetime.UTC) if found.tzinfo else found.replace(tzinfo=datetime.UTC)


def is_blank(date: Any) -> bool:
    """Whether it is one of the marks for a date that is not known."""
    return str(date).strip().lower() in ("", "-", "none", "nan", "nat", "n/a", "na", "<na>")


def written(date: datetime.datetime) -> str:
    """The text that `read_date` reads back exactly."""
    return date.isoformat().replace("+00:00", "Z").removesuffix("T00:00:00Z")


def _spelled_out(text: str) -> datetime.datetime:
    from dateutil import parser

    # dateutil reads "UTC+2" as POSIX does, which is two hours west.
    plain = re.sub(r"\b(UTC|GMT) ?(?=[-+])", "", text[:80])
    is_plain = re.match(r"\d{4}\D|\d\d?-[A-Za-z]{3}-\d\d", text)  # the second is a spreadsheet's
    orders = [(False, False)] if is_plain else [(False, False), (True, False), (False, True)]
    try:
        found = {
            parser.parse(plain, default=filler, dayfirst=day, yearfirst=year, tzinfos=_offset)
            for filler in _FILLERS
            for day, year in orders
        }
    except (ValueError, OverflowError) as error:
        reason = error if isinstance(error, InputError) else "it is not understood"
        raise InputError(f"{text!r:.40} is no date, as {reason}; {_REMEDY}") from None
    if len(found) > 1:
        first, *_, last = sorted(found)
        raise InputError(
            f"the date {text!r:.40} is ambiguous, as its day, month and year could give"
            f" {first:%d %B %Y} or {last:%d %B %Y}; {_REMEDY}"
        )
    return found.pop()


def _offset(name: str | None, seconds: int | None) -> int | None:
    if name and seconds is None:
        raise InputError(f"the zone {name} needs its offset from UTC")
    return seconds
