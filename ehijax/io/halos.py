"""A halo from a file."""

import os
import re
from pathlib import Path

import numpy as np

from ehijax.core.arrays import Scalar
from ehijax.errors import InputError
from ehijax.io.tables.notation import plain_text
from ehijax.io.tables.quantities import words
from ehijax.io.tables.tables import TextTable, read_tables
from ehijax.physics.constants import LIGHT_SPEED
from ehijax.physics.tabulated_halo import TabulatedHalo

_SPEED = re.compile(
    r"(?i)^\W*(log\w*\W*)?(\|?[vu]\|?|v_?min|speed|velocity)(?![a-z(])(?! ?(distr|pdf))"
)
_KINDS = {
    "f": re.compile(r"(?i)(?<![a-z])f(?![a-z])|pdf|distribution|probability"),
    "eta": re.compile(r"(?i)(?<![a-z])(eta|g|h)(?![a-z])|η|inverse speed|halo (integral|function)"),
}
_FRAMES = {
    "earth": words(r"earth|lab|laboratory|geocentric|detector"),
    "galactic": words(r"galactic|galactocentric|galaxy"),
}
#: In km/s.
_UNITS = {"km/s": 1.0, "m/s": 1e-3, "cm/s": 1e-5, "c": LIGHT_SPEED}
_UNIT = re.compile(
    r"(?<![a-z])([kc]?m)[ _]*(?:/ ?s|s ?\^? ?\(?-1|per[ _]s|s(?![a-z]))|[/\[(] ?(c) ?[])]?$"
)
_SCALED = re.compile(r"10 ?\^|\d ?e[-+]?\d|100|kpc|pc ?/|/ ?h|/ ?v")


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
    table, *others = read_tables(Path(path))
    if others:
        raise table.error(others[0].header.line, "a second table begins; give one halo in a file")
    names, numeric = list(map(plain_text, table.header.cells)), table.numeric_columns()
    if len(table.rows) < 3 or len(numeric) < 2:
        raise InputError(f"{path}: a halo needs three or more rows, each of a speed and a value")
    speeds = [
        i for i in numeric if _SPEED.search(names[i]) and not _KINDS["f"].search(names[i])
    ] or numeric[:1]
    v = np.array([_speeds(table, i, names[i]) for i in speeds[:2]])
    following = [i for i in numeric if i > speeds[0]][:1]
    if len(v) == 1 and len(numeric) > 2 and following:  # bins whose names do not say so
        upper = _values(table, following[0], "")
        if np.allclose(upper[:-1], _values(table, speeds[0], "")[1:]):
            speeds += following
            v = np.vstack([v, _speeds(table, following[0], names[speeds[0]])])
    chosen = _chosen(table, names, [i for i in numeric if i not in speeds], column)
    values = _values(table, chosen, names[chosen])
    kind = _stated(path, "kind", kind, _KINDS, names[chosen], table.notes)
    frame = _stated(
        path,
        "frame",
        frame,
        _FRAMES,
        " ".join(names),
        "\n".join(re.findall(r"(?im)^.*(?:frame|centric).*$", table.notes)),
    )
    if (
        len(v) > 1
        and np.ptp(width := v[1] - v[0]) > 1e-3 * width.max()
        and not _KINDS["f"].search(names[chosen])
    ):
        raise InputError(
            f"{path}: the bins differ in width; give the density per unit speed, as f(v)"
        )
    if len(v) > 1 and (kind == "eta" or not np.allclose(v[0, 1:], v[1, :-1], rtol=1e-3)):
        raise InputError(
            f"{path}: two columns of speeds must be the ends of adjoining bins of f(v); keep one"
        )
    try:
        return TabulatedHalo(v.mean(axis=0), values, rho, kind=kind, frame=frame, v_earth=v_earth)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _chosen(table: TextTable, names: list[str], rest: list[int], column: str | int | None) -> int:
    if column is not None:
        wanted = str(column).lower()
        found = [i for i in rest if wanted in (str(i + 1), table.header.cells[i].lower())]
    else:  # a row number, as pandas and R write one, is no halo
        found = [i for i in rest if names[i] or not np.all(np.diff(_values(table, i, "")) == 1)]
    if len(found) != 1:
        choices = ", ".join(table.header.cells[i] or str(i + 1) for i in rest)
        raise table.error(
            table.header.line, f"choose the halo's values by column=..., from {choices}"
        )
    return found[0]


def _values(table: TextTable, column: int, name: str) -> np.ndarray:
    numbers = [table.number(row, column) for row in table.rows]
    values = np.array([float(f"{digits}e{power}") for digits, power, _ in numbers])
    if match := re.search(r"(?i)(?<![a-z])(log_?10|lg|ln|log)(?![a-z])", name):
        if match[0].lower() == "log":
            raise table.error(
                table.header.line, f"the base in {name!r} is unclear; write log10 or ln"
            )
        return np.exp(values) if match[0].lower() == "ln" else 10**values
    return values


def _speeds(table: TextTable, column: int, name: str) -> np.ndarray:
    if _SCALED.search(name.lower()):
        raise table.error(
            table.header.line, f"the unit of {name!r} is not read; give speeds in km/s"
        )
    match = _UNIT.search(name.lower())
    unit = "km/s" if match is None else match[2] or f"{match[1]}/s"
    return _values(table, column, name) * _UNITS[unit]


def _stated(
    path: object, what: str, given: str | None, patterns: dict[str, re.Pattern[str]], *texts: str
) -> str:
    """What is `given`, or else what the first of the `texts` to speak of it clearly says."""
    if given is not None:
        return given
    for text in texts:
        if len(found := [word for word, x in patterns.items() if x.search(text)]) == 1:
            return found[0]
        if found:
            break
    ask = (
        "f(v) or the mean inverse speed"
        if what == "kind"
        else "in the Earth's or the Galaxy's frame"
    )
    choices = " or ".join(f'{what}="{word}"' for word in patterns)
    raise InputError(f"{path} does not say whether it is {ask}; give {choices}")
