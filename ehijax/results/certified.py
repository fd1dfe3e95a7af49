"""Results that come from the solvers, and so hold the `Accuracy` of their answers."""

import math
from typing import Any, Self, TypeVar

import numpy as np

from ehijax.core.pytree import altered, is_traced
from ehijax.profile.accuracy import UNKNOWN, Accuracy
from ehijax.profile.nulls import is_inexact
from ehijax.results.fields import derived
from ehijax.results.result import Result, has_table

Kind = TypeVar("Kind", bound="Certified")


class Certified(Result):
    """A result with the field `accuracy = errors(...)`, or with such a property."""

    @property
    def _accuracy(self) -> Accuracy:
        return self.accuracy  # type: ignore[attr-defined]

    @property
    @derived()
    def certified(self) -> Any:
        """Whether each `gap` is at most 1e-4, and each other part of its `accuracy` at most 1e-3.

        Where ΔL is above 10, those may be 1e-4 of it. A part that was not estimated fails.
        """
        return self._accuracy.is_certified(self._height())

    @property
    def gap(self) -> Any:
        """How far, at most, each fit behind an answer is above its minimum on the table."""
        return self._for_each_answer(self._accuracy.gap)

    @property
    def table_error(self) -> Any:
        """An estimate of what a finer table would change in −2 ln L; None if there is none."""
        return self._for_each_answer(self._accuracy.table, UNKNOWN if self._has_table() else 0.0)

    @property
    def edge_error(self) -> Any:
        """What that changes in an edge, relative to it; None for answers that are no edges.

        With shells it is relative to the edge's distance from the best fit, if that is larger.
        """
        return self._for_each_answer(self._accuracy.edge, absent=0.0)

    @property
    def outer_error(self) -> Any:
        """The same for a finer search over the energy scale; None if that is not free."""
        return self._for_each_answer(self._accuracy.outer, absent=0.0)

    @property
    def compression_error(self) -> Any:
        """The same for finer cells, at the best fit; None unless events were compressed.

        Under `jit`, `vmap` or `grad` it is not estimated, and is inf.
        """
        error = self._accuracy.compression
        return error if is_traced(error) or np.any(error) else None

    def _for_each_answer(self, part: Any, absent: float | None = None) -> Any:
        if not is_traced(part) and not np.ndim(part) and part == absent:
            return None
        shape = np.shape(self._accuracy.gap)
        return part if np.shape(part) == shape else part + np.zeros(shape)

    def _height(self) -> Any:
        """The ΔL of each answer, where that can be large."""
        return 0.0

    def _shortfalls(self) -> tuple[str, ...]:
        return tuple(f"{note}." for note, _ in self._accuracy.shortfalls(self._height()))

    def _caveats(self) -> tuple[str, ...]:
        if (error := self.compression_error) is None:
            return ()
        how = f"At the best fit, cells half as wide change -2 ln L by {error:.1g}"
        if error == UNKNOWN:
            how = "The error of that is estimated only outside jit, vmap and grad"
        return (f"The events are compressed to weighted rows. {how}.",)

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        """A file has each part as a key, which is empty if the part does not arise."""
        if "gap" not in fields:
            return cls(**fields)
        keys = "gap", "table_error", "compression_error", "outer_error", "edge_error"
        gap, table, compression, outer, edge = (fields.pop(key, None) for key in keys)
        found = cls(**fields, accuracy=Accuracy())  # type: ignore[call-arg]
        if table is None:
            table = UNKNOWN if has_table(found) else 0.0
        compression, outer, edge = (0.0 if x is None else x for x in (compression, outer, edge))
        compression = UNKNOWN if math.isnan(compression) else compression
        accuracy = Accuracy(gap, table, compression, outer, edge)
        return altered(found, accuracy=accuracy)


def warn_unless_certified(result: Kind, is_only_a_bound: bool = False) -> Kind:
    """`result`, after a warning for each part of its error that is too large."""
    has_only_bounds = is_inexact(getattr(result, "against", None), getattr(result, "method", None))
    result._accuracy.warn(result._height(), has_only_bounds or is_only_a_bound)
    return result
