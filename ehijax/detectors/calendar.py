"""When a detector was live, and when it saw each event."""

import datetime
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.errors import InputError, blaming
from ehijax.physics.seasons import CELLS, EVEN_YEAR, JUNE, YEAR, date_of, days_of
from ehijax.tables.dates import is_blank, read_date, written

_MAX_SPANS = 100_000
_CELL = YEAR / CELLS

PerCell = Float[np.ndarray, " cells"]


class Dates(tuple[datetime.datetime | None, ...]):
    """The moment of each event in UTC, or None where that is not known."""

    @classmethod
    def of(cls, given: Any) -> Self:
        """Those that are `given`, in any form."""
        if isinstance(given, cls):
            return given
        with blaming("dates"):
            return cls(None if is_blank(x) else read_date(x) for x in _listed(given))

    @functools.cached_property
    def days(self) -> Float[np.ndarray, " events"]:
        """The same as numbers, with NaN for None."""
        return days_of(self)


class Live(tuple[tuple[datetime.datetime, datetime.datetime], ...]):
    """The spans over which the live time is spread evenly, in order."""

    @classmethod
    def of(cls, given: Any) -> Self:
        """Those that are `given`, as pairs of dates in any form."""
        if isinstance(given, cls):
            return given
        with blaming("live"):
            pairs = list(map(_listed, _listed(given)))
            if not 0 < len(pairs) <= _MAX_SPANS or {len(x) for x in pairs} != {2}:
                raise InputError(
                    f'give 1 to {_MAX_SPANS:,} pairs of dates, like [["2023-03-27", "2024-04-01"]]'
                )
            spans = sorted((read_date(start), read_date(end)) for start, end in pairs)
            for start, end in (x for x in spans if x[0] >= x[1]):
                raise InputError(
                    f"{written(start)} to {written(end)} is no time; a span runs up to the start of"
                    " its last day, so let that be later"
                )
            for _, (start, _) in (x for x in itertools.pairwise(spans) if x[1][0] < x[0][1]):
                raise InputError(f"two spans overlap at {written(start)}; merge them")
        return cls(spans)

    @classmethod
    def year_of(cls, day: float) -> Self:
        """A whole year, from the 1 January before this `day`."""
        start = datetime.datetime(date_of(day).year, 1, 1, tzinfo=datetime.UTC)
        return cls([(start, start + datetime.timedelta(days=YEAR))])

    @functools.cached_property
    def ends(self) -> Float[np.ndarray, "spans 2"]:
        """The same as numbers."""
        return days_of(itertools.chain(*self)).reshape(-1, 2)

    @functools.cached_property
    def pieces(self) -> tuple[np.ndarray, np.ndarray, Int[np.ndarray, " pieces"]]:
        """The start, the length and the cell of the year of each piece that the cells cut off."""
        ends = self.ends.ravel()
        cuts = JUNE + _CELL * np.arange((ends[0] - JUNE) // _CELL, (ends[-1] - JUNE) / _CELL)
        knots = np.union1d(ends, cuts)
        middle = (knots[1:] + knots[:-1]) / 2
        inside = np.searchsorted(ends, middle) % 2 == 1
        cell = ((middle[inside] - JUNE) // _CELL).astype(int) % CELLS
        return knots[:-1][inside], np.diff(knots)[inside], cell

    @functools.cached_property
    def cells(self) -> tuple[PerCell, PerCell]:
        """For each cell of the year, the middle of its live time and its share of all."""
        start, length, cell = self.pieces
        middle = start + length / 2
        # The orbit repeats but for its precession, so all years are folded onto the middle one.
        year = np.round(np.average(middle - EVEN_YEAR[cell], weights=length) / YEAR)
        offset = (middle - EVEN_YEAR[cell] + YEAR / 2) % YEAR - YEAR / 2
        total = np.bincount(cell, length, CELLS)
        shift = np.bincount(cell, length * offset, CELLS) / np.where(total > 0, total, 1.0)
        return EVEN_YEAR + year * YEAR + shift, total / total.sum()

    def require_within(self, dates: Dates) -> None:
        """Refuse any of the `dates` that lies in no span."""
        starts, ends = self.ends.T
        span = np.searchsorted(starts, dates.days, side="right") - 1
        for day in dates.days[~np.isnan(dates.days) & ((span < 0) | (dates.days > ends[span]))]:
            raise InputError(
                f"the event of {written(date_of(day))} is outside the live time, whose spans each"
                " run up to the start of their last day; correct its date or live, or remove it"
            )

    def seasons(self, count: int) -> Float[np.ndarray, "seasons cells"]:
        """The shares of its `cells`, parted among up to `count` stretches of the year."""
        shares = self.cells[1]
        parts = np.array_split(used := np.flatnonzero(shares), min(count, len(used)))
        return np.array([shares * np.isin(np.arange(CELLS), part) for part in parts])

    def drawn(self, rates: Float[np.ndarray, "cells events"], rng: np.random.Generator) -> Dates:
        """A date for each event, given how its rate runs through the `cells`."""
        start, length, cell = self.pieces
        order = np.argsort(cell, kind="stable")
        chances = np.cumsum(rates * self.cells[1][:, None], axis=0)
        chosen = np.argmax(chances > rng.random(rates.shape[1]) * chances[-1], axis=0)
        # Within its cell, an event is anywhere in the live time.
        passed, before = np.cumsum(length[order]), np.append(0.0, np.cumsum(self.cells[1]))
        share = before[chosen] + rng.random(len(chosen)) * self.cells[1][chosen]
        piece = np.searchsorted(passed, share * passed[-1]).clip(max=len(order) - 1)
        days = (start + length)[order][piece] - (passed[piece] - share * passed[-1])
        span = np.searchsorted(self.ends[:, 0], start[order][piece], side="right") - 1
        return Dates(
            min(max(date_of(x), self[i][0]), self[i][1]) for x, i in zip(days, span, strict=True)
        )


#: The live time of a detector that gives none.
WHOLE_YEAR = Live.year_of(JUNE)


class Calendar(NamedTuple):
    """When each row of a signal is taken: over a season of live time, or on one date.

    Attributes:
        weights: for each season, the share of the exposure on each of the `days`.
        season: that of each row.
        dates: NaN for a row that is taken over its season; None if all are.
        copied: for each row, the one whose step signal it shares; None if each has its own.
    """

    days: Float[Values, " days"]
    weights: Float[Values, "seasons days"]
    season: Int[Values, " rows"]
    dates: Float[Values, " rows"] | None = None
    copied: Int[Values, " rows"] | None = None

    @classmethod
    def of(cls, live: Live | None, rows: int) -> "Calendar | None":
        """All `rows` over one `live` time. None stands for a year of even live time."""
        return cls(live.cells[0], live.cells[1][None], np.zeros(rows, int)) if live else None

    @classmethod
    def even(cls, rows: int) -> "Calendar":
        """What None stands for."""
        return cls(EVEN_YEAR, np.full((1, CELLS), 1 / CELLS), np.zeros(rows, int))

    @classmethod
    def joined(cls, parts: Sequence["Calendar"], places: Sequence[np.ndarray], rows: int) -> Self:
        """One for so many `rows`, with those of each of the `parts` at its own `places`."""
        distinct = list({x.days.tobytes(): x.days for x in parts}.values())
        weights, season, dates = list[np.ndarray](), np.zeros(rows, int), np.full(rows, np.nan)
        copied = np.arange(rows)
        for part, place in zip(parts, places, strict=True):
            copied[place] = place if part.copied is None else place[part.copied]
            season[place] = part.season + len(weights)
            dates[place] = np.nan if part.dates is None else part.dates
            is_own = [np.array_equal(days, part.days) for days in distinct]
            weights.extend(np.kron(is_own, part.weights))
        found = cls(np.concatenate(distinct), np.array(weights), season)
        return found._replace(
            dates=dates if any(x.dates is not None for x in parts) else None,
            copied=copied if any(x.copied is not None for x in parts) else None,
        )


def _listed(given: Any) -> list[Any]:
    if getattr(given, "ndim", 0) == 2:  # a DataFrame would give the names of its columns
        given = np.asarray(given)
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)
