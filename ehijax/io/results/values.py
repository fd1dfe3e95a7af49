"""The values in a result file: writing them as strict JSON, and checking them when read."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ehijax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Column:
    """An array that a CSV file shows in its table. To JSON it is an array like any other.

    Attributes:
        axis: set if the values run along this axis of a grid, which has a row for each point.
    """

    header: str
    values: Any
    axis: int | None = None


def strict(value: Any) -> Any:
    """`value` in JSON's types. Infinity becomes null; −inf and NaN, being errors, become text."""
    if isinstance(value, Column):
        return strict(value.values)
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
        self._sizes: dict[str, int] = {}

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

    def texts(
        self, key: str, dimension: str, among: Iterable[str] | None = None
    ) -> tuple[str, ...]:
        """A list of strings."""
        texts = self.get(key, list)
        if not all(isinstance(x, str) and (among is None or x in among) for x in texts):
            raise damaged(f"{self._path(key)} has an unknown entry")
        self.require_size(key, dimension, len(texts))
        return tuple(texts)

    def array(self, key: str, *dimensions: str, infinite: bool = False) -> Any:
        """Numbers, whose `dimensions` have one size throughout this section.

        Only a dimension whose name ends in "?" may be empty.
        """
        cells = np.array(self._value(key), object)
        if cells.ndim != len(dimensions):
            raise damaged(f"{self._path(key)} has the wrong shape")
        try:
            array = np.where(np.equal(cells, np.array(None)), np.inf, cells).astype(float)
        except (TypeError, ValueError, OverflowError):
            raise damaged(f"{self._path(key)} holds something other than numbers") from None
        if not (infinite or np.isfinite(array).all()):
            raise damaged(f"{self._path(key)} holds a number that is not finite")
        for dimension, size in zip(dimensions, array.shape, strict=True):
            self.require_size(key, dimension, size)
        return array[()]

    def require_size(self, key: str, dimension: str, size: int) -> None:
        """Refuse a `size` other than the first that this `dimension` was given."""
        if size != self._sizes.setdefault(dimension, size) or not (size or dimension[-1] == "?"):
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
