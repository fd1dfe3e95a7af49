"""The error bars of a column, as standard deviations."""

import collections
import dataclasses
import re
import statistics

import numpy as np

from ehijax.tables import names
from ehijax.tables.columns import Columns, Edges
from ehijax.tables.notation import plain_text
from ehijax.tables.quantities import PERCENT, Dimension
from ehijax.tables.values import Column, Wanted, in_range, read_column

#: Errors that differ from their mean by more than this share are hardly Gaussian.
_UNEQUAL = 0.2
#: A sentence about error bars, and a confidence level in it.
_BARS = re.compile(r"(?i)error|uncertaint|interval|\bbars?\b")
_LEVEL = re.compile(
    rf"(?i)(?:{names.OTHER_LEVEL.pattern})"
    r"(?:(?<!%)| ?(?:[\w-]+ )?\(?(?:c\.? ?[li]\b|confidence|credib|interval|coverage|level))"
    r"|([2-9]|two|three) (standard dev|sigma)"
)
#: The same in the name of an error, and the name of its square.
_NAMED_LEVEL = re.compile(rf"(?i){names.OTHER_LEVEL.pattern}|(?<![\d.])9\d(?!\d)")
_SQUARE = re.compile(r"(?i)\^2|(sigma|σ)2")


def read_errors(
    columns: Columns, wanted: Wanted, values: Column, among: list[int], cl: float | None
) -> list[Column]:
    """The independent errors of `values`, from the columns `among`.

    Args:
        cl: their confidence level, if the user gave it.
    """
    if values.is_logarithm:
        raise columns.error("the errors of logarithms are not read; give the rates themselves")
    if squares := columns.matching(_SQUARE, among):
        raise columns.error(f"{columns.listing(squares)} is a variance; give its root")
    named = columns.matching(_NAMED_LEVEL, among)
    said = columns.listing(named) if named else _described_level(columns)
    percents = re.findall(r"(?<![\d.])(9\d)(?!\d)", " ".join(columns.named(named)))
    if said and (cl is None or any(abs(int(x) - 100 * cl) >= 1 for x in percents)):
        raise columns.error(
            f"{said} is not one standard deviation; give the errors' level, such as error_cl = 0.9,"
            " or 0.68 if it is"
        )
    sigmas = 1.0 if cl is None or round(cl, 2) == 0.68 else _sigmas(cl)
    columns.account.fact(f"errors from {columns.listing(among)}")
    if len(parts := _components(columns, among)) > 1:
        columns.account.fact("they are added in quadrature")
    found = [_one_error(columns, wanted, values, x) for x in parts]
    scales = (sigmas if part[0] in (named or among) else 1.0 for part in parts)
    return [x._replace(values=x.values / scale) for x, scale in zip(found, scales, strict=True)]


def own_errors(columns: Columns, wanted: Wanted, y: int, axis: Edges) -> list[int]:
    """The errors of the column `y`: a total, or statistical and systematic ones, or the only."""
    among = _candidates(columns, y, axis)
    stat, sys, sums = (
        set(columns.matching(x, among)) for x in (names.STATISTICAL, names.SYSTEMATIC, names.TOTAL)
    )
    if whole := (stat & sys) | (sums - stat - sys):
        among = sorted(whole)
    elif sums & sys:  # the sum of the systematic errors stands for each of them
        among = [c for c in among if c not in sys - sums]
    parts = _components(columns, among)
    if len(parts) != 1 and (whole or not among or not set(among) <= stat | sys):
        if len(among) != 2 or not _are_opposite(columns, among):
            columns.only(wanted, among)
        return among[:1]
    for (side,) in (x for x in parts if len(x) == 1 and columns.matching(names.SIDE, x)):
        if not re.search("[-+]", columns.names[side]):
            columns.account.doubt(f"take {columns.listing([side])} for both sides; give the other")
    return among


def _sigmas(cl: float) -> float:
    return statistics.NormalDist().inv_cdf((1 + cl) / 2)


def _described_level(columns: Columns) -> str | None:
    """The words by which the description gives the errors another level."""
    sentences = map(plain_text, re.split(r"(?<=[a-z)])[.;]\s|\n", columns.table.notes))
    found = (_LEVEL.search(sentence) for sentence in sentences if _BARS.search(sentence))
    return next((f"the description's {x[0]!r}" for x in found if x), None)


def _components(columns: Columns, among: list[int]) -> list[list[int]]:
    """The columns `among`, with the upper and the lower side of one error together."""
    parts, seen = collections.defaultdict(list), collections.Counter[str]()
    for column in among:
        seen[name := columns.names[column]] += 1
        rest = names.SIDE.sub("", name)
        parts[rest.strip(" _"), rest == name, seen[name]].append(column)
    return list(parts.values())


def _are_opposite(columns: Columns, pair: list[int]) -> bool:
    first, second = ([row.cell(c).lstrip("+") for row in columns.table.rows] for c in pair)
    return all(f"-{a}" == b or a == f"-{b}" for a, b in zip(first, second, strict=True))


def _one_error(columns: Columns, wanted: Wanted, values: Column, sides: list[int]) -> Column:
    """The mean of the `sides`. Without a unit, they have that of the `values`."""
    table, found = dataclasses.replace(columns.table, notes=""), []
    for column in sides:
        is_marked = any(row.cell(column).endswith("%") for row in table.rows)
        if is_marked or any(x.search(columns.names[column]) for x in (names.RELATIVE, PERCENT)):
            share = wanted._replace(quantity=Dimension("fraction"))
            own = read_column(table, column, share)
            if own.unit is None:  # 10 could be meant as 10%
                in_range(table, column, share, own._replace(values=np.abs(own.values)))
            found.append(values._replace(values=own.values * values.values))
            columns.account.fact("each error is a share of its value")
        else:
            own = read_column(table, column, wanted)
            found.append(own if own.unit else own.in_unit_of(values))
    if len(found) > 2 or found[0].unit != found[-1].unit:
        columns.only(wanted, sides)
    low, high = np.sort([found[0].values, found[-1].values], axis=0)
    if np.all((low >= 0) & (low < values.values) & (values.values < high)):
        raise columns.error(f"{columns.listing(sides)} enclose the values; give their distances")
    sizes = np.abs([x.values for x in found])
    if (apart := np.abs(sizes[0] - (mean := sizes.mean(axis=0)))).any():
        say = columns.account.doubt if np.any(apart > _UNEQUAL * mean) else columns.account.note
        say("have unequal upper and lower errors, whose mean is taken")
    return found[0]._replace(values=mean)


def _candidates(columns: Columns, y: int, axis: Edges) -> list[int]:
    """The errors of the column `y`: those named after it, or else the nameless ones after it."""
    errors = columns.matching(names.ERROR, columns.numeric)
    values = [c for c in columns.numeric if c not in errors]
    words = {c: names.series(columns.names[c]) for c in columns.numeric}

    def named_after(error: int) -> list[int]:
        own = words[error]
        return (
            [c for c in values if own and words[c] == own]
            or [c for c in values if own and words[c] > own]
            or [c for c in values if words[c] and words[c] < own]
        )

    def owner(error: int) -> int | None:
        among = named_after(error) or values
        return among[0] if len(among) == 1 else max((c for c in among if c < error), default=None)

    if own := [c for c in errors if owner(c) == y]:
        if not any(words[c] and words[c] == words[y] for c in own):
            return own
        parts = columns.matching(names.COMPONENT, own)
        return [c for c in own if c in parts or words[c] in (words[y], set())]
    # Nameless errors may stand anywhere, if the table has no other measured series.
    others = [c for c in values if c != y and c not in axis and columns.names[c]]
    if not errors or any(map(named_after, errors)) or (others and len(errors) > 1):
        return []
    if owner(errors[0]) not in others:
        return errors
    if len(columns.matching(names.EXPECTED, others)) < len(others):
        return []
    columns.account.doubt(
        f"take {columns.listing(errors)} as the errors of {columns.listing([y])}, though it follows"
        " another; if that is right, name it as error_column"
    )
    return errors
