"""An upper limit that is yet to be computed: for the data, or for toys without a signal."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, tracing
from ehijax.core.numerics import largest
from ehijax.profile.accuracy import Accuracy

#: For so many toys and their random numbers: the limits, and each toy's gap and table's error.
ToyLimits = Callable[[int, np.random.Generator], Sequence[Float[np.ndarray, "toys *points"]]]


class Limit(abc.ABC):
    """One detector's limit by one method, for one WIMP: on η̃c² at some speeds, or on σ."""

    @abc.abstractmethod
    def observed(self) -> tuple[Float[Values, "*speeds"], Accuracy]:
        """The limit from the data, and the worst accuracy of any fit behind it."""

    @abc.abstractmethod
    def toys(self) -> ToyLimits:
        """The limits of toys that have the nominal background."""

    @property
    def is_only_a_bound(self) -> bool:
        """Whether it may be too weak by a gap that nothing would close."""
        return False

    @property
    def rests_on_top(self) -> bool:
        """Whether it would be weaker if a family could hold faster WIMPs."""
        return False

    def value(self) -> Float[Array, "*speeds"]:
        """The observed limit. It is a bare number, so it warns of what a result would note."""
        limit, accuracy = self.observed()
        if not tracing():
            accuracy.warn(has_only_bounds=self.is_only_a_bound)
        return jax.device_put(limit)

    @classmethod
    def toys_of(cls, limits: Sequence[Any]) -> ToyLimits:
        """The `toys` of several `limits` side by side. All see the same data."""
        each = [limit.toys() for limit in limits]

        def together(size: int, rng: np.random.Generator) -> Sequence[np.ndarray]:
            found, gap, error = zip(*(x(size, copy.deepcopy(rng)) for x in each), strict=True)
            return np.column_stack(found), np.max(gap, axis=0), np.max(error, axis=0)

        return together


@dataclasses.dataclass(frozen=True)
class Lowest(Limit):
    """The lowest of several `limits`, each of which holds by itself."""

    limits: Sequence[Limit]

    def observed(self) -> tuple[Values, Accuracy]:
        found, accuracies = zip(*(limit.observed() for limit in self.limits), strict=True)
        xp = namespace(found)
        return -largest(-xp.stack(found)), Accuracy().joined(*accuracies)

    def toys(self) -> ToyLimits:
        raise NotImplementedError("an expected limit is for one detector")


class Blind(Limit):
    """The limit of a detector that sees no signal: inf, in an array of this `shape`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def observed(self) -> tuple[Values, Accuracy]:
        return np.full(self._shape, np.inf), Accuracy()

    def toys(self) -> ToyLimits:
        return lambda size, _: (np.full((size, *self._shape), np.inf), *np.zeros((2, size)))
