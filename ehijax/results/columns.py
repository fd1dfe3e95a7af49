"""The values of a result under their keys, and the table that its columns make."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ehijax.errors import InputError
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import labelled
from ehijax.results.keys import Form, Key, Keyed, axes_of, parts, present
from ehijax.results.summary import distinct

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True)
class Column:
    """An array that a table shows. To JSON it is an array like any other.

    Attributes:
        axis: set if the values run along this axis of a grid, which has a row for each point.
        words: what the table shows for each of the values 0, 1, 2 and so on, if they are codes.
    """

    header: str
    values: Any
    axis: int | None = None
    words: tuple[str, ...] = ()

    def cells(self, grid: tuple[int, ...]) -> np.ndarray:
        """One for each point of the `grid`."""
        values = np.asarray(self.values)
        values = np.array(self.words)[values] if self.words else values
        return (values if self.axis is None else values[np.indices(grid)[self.axis]]).ravel()


def grid_of(columns: Sequence[Column]) -> tuple[int, ...]:
    """The shape of the grid over which the rows of some `columns` run."""
    return np.shape(next(column.values for column in columns if column.axis is None))


def values_of(result: Keyed, has_table: bool = True) -> dict[str, Any]:
    """The result's own keys, with a `Column` for each that its table shows, if it `has_table`."""
    own = [
        (key, value)
        for key, value in present(result)
        if key.form is not Form.INPUT and key.entry.role != "option"
    ]
    columns = [key for key, value in own if key.entry.role == "column" and value is not None]
    grid = max((_row_axes(result, key) for key in columns), key=len, default=())
    return {key.entry.key: _value(result, key, x, grid if has_table else None) for key, x in own}


def data_frame(result: Keyed) -> "pandas.DataFrame":
    """The table of a `result`."""
    try:
        import pandas
    except ModuleNotFoundError:
        raise InputError('to_pandas needs pandas; pip install "ehijax[pandas]"') from None
    columns = list(_columns(values_of(result)))
    return pandas.DataFrame({x.header: x.cells(grid_of(columns)) for x in columns})


def _columns(value: Any) -> Iterator[Column]:
    if isinstance(value, Column):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _columns(item)


def _value(result: Keyed, key: Key, value: Any, grid: tuple[str, ...] | None) -> Any:
    entry = key.entry
    if value is None:
        return None
    if key.form is Form.RESULT:
        return values_of(value, grid is not None and entry.role == "column")
    wimp = next(iter(parts(result, Wimp)), None) if entry.names else None
    if key.form is Form.GRID_AXES:
        names = getattr(result, entry.names)
        headers = distinct([labelled(name, wimp) for name in names])
        axes = value if grid is None else map(Column, headers, value, range(len(names)))
        return dict(zip(names, axes, strict=True))
    if entry.role != "column" or grid is None:
        return value
    unit = f" [{entry.unit}]" if entry.unit else ""
    own = _row_axes(result, key)
    place = grid.index(own[0]) if len(own) < len(grid) else None
    if entry.names:
        return Column(labelled(getattr(result, entry.names), wimp), value, place)
    if (labels := _labels(result, key)) is None:
        return Column(entry.key + unit, value, place, entry.words)
    rows = zip(distinct(labels), value, strict=True)
    return [Column(f"{entry.key} {label}{unit}", row, place, entry.words) for label, row in rows]


def _labels(result: Keyed, key: Key) -> Sequence[str] | None:
    """The names along the first of several axes, each of which gets its own column."""
    labels = axes_of(result).get(key.axes[0]) if len(key.axes) > 1 else None
    return None if isinstance(labels, int) else labels


def _row_axes(result: Keyed, key: Key) -> tuple[str, ...]:
    """The axes of a column that run down the table."""
    if key.form is Form.TEXTS:
        return (key.entry.along,)
    return key.axes if _labels(result, key) is None else key.axes[1:]
