"""A halo from a file."""

import os
import re
import warnings
from pathlib import Path

import numpy as np

from ehijax.core.arrays import Scalar
from ehijax.errors import InputError, InputWarning, blaming
from ehijax.physics.tabulated_halo import TabulatedHalo
from ehijax.tables import names, series
from ehijax.tables.account import Account
from ehijax.tables.axis import filled, in_order, read_axis
from ehijax.tables.columns import Columns, Edges
from ehijax.tables.quantities import Dimension, words
from ehijax.tables.text import read_text
from ehijax.tables.values import NUMBER, Wanted, read_column, read_columns

_SPEED = Wanted("speed", Dimension("speed", "km/s"), takes_options=False)
_VALUE = Wanted("halo", Dimension("inverse speed", "s/km"), takes_options=False)
_KINDS = {"f": names.DISTRIBUTION, "eta": names.INVERSE_SPEED}
#: Neither kind, though it is named after one or tabulated beside it.
_OTHER_KIND = re.compile(r"(?i)^h(?![a-z])|^v[ *×]*f|f ?(\(v\))? ?/ ?v|cumul|cdf")
_FRAMES = {
    "earth": words(r"earth|lab|laboratory|geocentric|detector"),
    "galactic": words(r"galactic|galactocentric|galaxy|halo(?=( rest)?[ -]frame)"),
}
#: A frame that a comment names, and that the table is not in.
_OTHER_FRAME = re.compile(r"(?i)\b(from|not in|for|(?<!ed )(in)?to) (the )?\S+( rest)?[ -]frame")
#: Values that are no density in the speed: those of whole bins, and a density in its logarithm.
_PER_BIN = re.compile(r"(?i)counts|weights?|fraction|probability(?!.d)|\) ?dv|^n$")
_PER_LOGARITHM = re.compile(r"(?i)/ ?d ?\(?(ln|log)")
#: A distribution in s/km whose area is further from 1 than this has lost or gained WIMPs.
_AREA = 0.05


def load_halo(
    path: str | os.PathLike[str],
    *,
    kind: str | None = None,
    frame: str | None = None,
    rho: Scalar = 0.3,
    v_earth: Scalar | None = None,
    column: str | int | None = None,
) -> TabulatedHalo:
    """The `TabulatedHalo` in a CSV or text file, of speeds, or of bins in speed, and values.

    Args:
        kind, frame: as for `TabulatedHalo`. Each is needed unless the header states it, by such
            names as "f(v)" or "eta", and "Earth frame" or "Galactic frame".
        column: of the values, by its name or its number from 1, if there are several.

    >>> with open("halo.csv", "w") as file:
    ...     print("# Earth frame", "v [km/s],f(v)", "0,0", "300,1", "700,0", sep="\\n", file=file)
    >>> ehi.load_halo("halo.csv")
    TabulatedHalo(3 points up to 700 km/s, rho=0.3)
    """
    columns = Columns.of(Path(path), read_text(Path(path)), account := Account())
    axis = _speeds(columns)
    y = _values(columns, axis, column)
    kind, frame = kind or _kind(columns, y), _frame(columns, [*axis, y], frame)
    columns.table = table = filled(columns.table, axis, y, False, account)
    v, found = read_axis(columns, axis, _SPEED, False).values, read_column(table, y, _VALUE)
    series.require_one_series(columns, v, axis, y, takes_options=False)
    values, name = found.values, columns.names[y]
    widths, is_density = np.diff(v), bool(found.unit) or not _PER_BIN.search(name)
    if v.ndim == 2:
        ends, order = in_order(table, v)
        if kind == "eta" or np.any(ends[1:, 0] > ends[:-1, 1]):
            raise columns.error("these must be the ends of adjoining bins of f(v); keep one column")
        v, values = ends.mean(axis=1), values[order]
        is_named = names.DISTRIBUTION.search(name) or names.is_density(name)
        is_density = is_density and bool(found.unit or is_named)
    is_even = len(v) < 3 or np.ptp(widths) <= 0.01 * np.abs(widths).max()
    if _PER_LOGARITHM.search(name) or not (is_even or is_density):
        raise columns.error(
            f"{columns.listing([y])} may be per bin, of uneven widths, or per logarithm; give the"
            " density per unit of speed, as f(v)"
        )
    with blaming(path):
        halo = TabulatedHalo(v, values, rho, kind=kind, frame=frame, v_earth=v_earth)
    if found.unit and abs((area := _area(v, values)) - 1) > _AREA:
        account.doubt(
            f"has the area {area:.3g} in s/km, and is normalised to 1; if it has lost or gained"
            f" WIMPs, multiply rho by {area:.3g}"
        )
    for note in account.notes:
        warnings.warn(f"{path}: the halo {note.text}", InputWarning, stacklevel=2)
    return halo


def _speeds(columns: Columns) -> Edges:
    table, numbers = columns.table, columns.unindexed()
    is_bare = len(numbers) > 2 and not any(columns.names)
    if is_bare and len(table.rows) > 1:
        top = read_columns(table.with_rows(table.rows[:20]), numbers, NUMBER)
        if np.all(np.diff(top[0]) > 0) and top[0, -1] > 10 > top[1:, 0].max():
            raise columns.error("the speeds fill the first row; transpose them into a column")
        if np.allclose(top[1:, 0], top[:-1, 1]):
            return Edges(*numbers[:2])
    if len(table.rows) < 3 or len(numbers) < 2:
        raise columns.error("a halo needs three or more rows, each of a speed and a value")
    return columns.axis(
        _SPEED, columns.matching(names.SPEED, numbers) or numbers[:1], numbers, None
    )


def _values(columns: Columns, axis: Edges, chosen: str | int | None) -> int:
    rest = [c for c in columns.unindexed() if c not in axis]
    rest = [c for c in rest if not names.SPEED.search(columns.names[c])]
    found = [c for c in rest if c in columns.candidates()] or rest
    if chosen is not None:
        found = [c for c in rest if c == columns.chosen(chosen)]
    if len(found) != 1:
        choices = ", ".join(columns.table.header.cells[c] or str(c + 1) for c in rest[:12])
        raise columns.error(f"choose the halo's values by column=..., from {choices or 'none'}")
    return found[0]


def _kind(columns: Columns, y: int) -> str:
    """What the name says, or else the comments. The numbers refuse a wrong `kind` themselves."""
    name = columns.names[y]
    if _OTHER_KIND.search(name) or not (kind := _stated(_KINDS, name, columns.table.notes)):
        raise InputError(
            f"{columns.table.path} does not say whether it is f(v) or the mean inverse speed; give"
            ' kind="f" or kind="eta"'
        )
    return kind


def _frame(columns: Columns, used: list[int | None], given: str | None) -> str:
    path, notes = columns.table.path, _OTHER_FRAME.sub("", columns.table.notes)
    header = " ".join(columns.names[c] for c in used if c is not None)
    stated = _stated(_FRAMES, header, "\n".join(re.findall(r"(?im)^.*(?:frame|centric).*$", notes)))
    if stated and given in _FRAMES and given != stated:
        raise InputError(
            f'{path} says that it is in the {stated.title()} frame; remove frame="{given}", or'
            " correct the file"
        )
    if (frame := given or stated) is None:
        raise InputError(
            f"{path} does not say whether it is in the Earth's or the Galaxy's frame; give"
            ' frame="earth" or frame="galactic"'
        )
    return frame


def _stated(patterns: dict[str, re.Pattern[str]], *texts: str) -> str | None:
    """What the first of the `texts` to speak of it says, if that is clear."""
    said = ([word for word, x in patterns.items() if x.search(text)] for text in texts)
    found = next(filter(None, said), [])
    return found[0] if len(found) == 1 else None


def _area(v: np.ndarray, values: np.ndarray) -> float:
    """The share of WIMPs, which is ∫ f dv and also ∫ η dv."""
    order = np.argsort(v)
    return float(np.trapezoid(values[order], v[order]) + v.min() * values[order[0]])
