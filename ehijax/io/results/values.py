"""The values in a result file: writing them as strict JSON, and checking them when read."""

from typing import Any

import numpy as np

from ehijax.errors import InputError
from ehijax.results.columns import Column


def strict(value: Any) -> Any:
    """`value` in JSON's types. Infinity becomes null; −inf and NaN, being errors, become text."""
    if isinstance(value, Column):
        return strict(value.values)
    if hasattr(value, "_asdict"):
        return strict(value._asdict())
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    array = np.asarray(value)
    if np.isfinite(array).all():
        return array.tolist()
    cells = array.astype(object)
    cells[np.isposinf(array)], cells[np.isneginf(array)] = None, "-inf"
    cells[np.isnan(array)] = "nan"
    return cells.tolist()


class Section:
    """One JSON object of a result file, whose values are checked as they are taken."""

    def __init__(self, table: Any, name: str = "") -> None:
        if not isinstance(table, dict):
            raise damaged(f"{name} is not a table of keys")
        self.table, self._name = table, name
        self.grid: tuple[str, ...] = ()  #: the axes of a map, once `grid_axes` has read them
        self._axes: dict[str, tuple[int, str]] = {}  #: each one's length, and who had it first

    def has(self, key: str) -> bool:
        """Whether `key` is there and not null."""
        return self.table.get(key) is not None

    def get(self, key: str, kind: type) -> Any:
        """A string, whole number, truth value or list."""
        if type(value := self._value(key)) is not kind:
            raise damaged(f"{self._path(key)} is not of type {kind.__name__}")
        return value

    def section(self, key: str) -> "Section":
        """An object."""
        return Section(self._value(key), self._path(key))

    def sections(self, key: str) -> list["Section"]:
        """A list of objects."""
        return [Section(item, self._path(key)) for item in self.get(key, list)]

    def texts(self, key: str, axis: str, *, empty: bool = False) -> tuple[str, ...]:
        """A list of strings."""
        texts = self.get(key, list)
        if not all(isinstance(text, str) for text in texts):
            raise damaged(f"{self._path(key)} holds something other than text")
        self._note_length(key, axis, len(texts), empty)
        return tuple(texts)

    def array(self, key: str, *axes: str, infinite: bool = False, empty: bool = False) -> Any:
        """Numbers, whose `axes` have one length throughout this section. The axis "2" has two."""
        cells = np.array(self._value(key), object)
        if empty and not cells.size and cells.ndim < len(axes):  # JSON's [] hides the later axes
            later = (self._axes.get(axis, (0, ""))[0] for axis in axes[cells.ndim :])
            cells = cells.reshape(*cells.shape, *later)
        if cells.ndim != len(axes):
            raise damaged(f"{self._path(key)} has the wrong shape")
        try:
            array = np.where(np.equal(cells, np.array(None)), np.inf, cells).astype(float)
        except (TypeError, ValueError, OverflowError):
            raise damaged(f"{self._path(key)} holds something other than numbers") from None
        if not (infinite or np.isfinite(array).all()):
            raise damaged(f"{self._path(key)} holds a number that is not finite")
        for axis, length in zip(axes, array.shape, strict=True):
            self._note_length(key, axis, length, empty)
        return array[()]

    def grid_axes(self, key: str, names: tuple[str, ...]) -> tuple[np.ndarray, ...]:
        """The values of each of a map's parameters, which become the axes in `grid`."""
        self.grid = tuple(f"{name} axis" for name in names)
        values = tuple(map(self.section(key).array, names, self.grid))
        for axis, along in zip(self.grid, values, strict=True):
            self._note_length(key, axis, len(along), empty=False)
        return values

    def require_axis(self, axis: str, length: int) -> None:
        """Refuse an `axis` that was read with another `length`."""
        found, key = self._axes.get(axis, (length, ""))
        if found != length:
            raise damaged(f"{self._path(key)} has the wrong length")

    def _note_length(self, key: str, axis: str, length: int, empty: bool) -> None:
        first, _ = self._axes.setdefault(axis, (int(axis) if axis.isdigit() else length, key))
        if length != first or not (length or empty):
            raise damaged(f"{self._path(key)} has the wrong length")

    def _value(self, key: str) -> Any:
        if key not in self.table:
            raise damaged(f"{self._path(key)} is missing")
        return self.table[key]

    def _path(self, key: str) -> str:
        return f"{self._name}.{key}" if self._name else key


def damaged(cause: str) -> InputError:
    """The error for a result file that is not as it was written."""
    return InputError(f"damaged result file: {cause}; use the original, or run the analysis again")
