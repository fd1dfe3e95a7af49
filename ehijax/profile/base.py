"""The one question, and the three ways in which a verb asks it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.profile.answers import Curve, Halos, Lanes, Optimum, Range, reshaped
from ehijax.profile.levels import Levels
from ehijax.profile.quantities import Quantity
from ehijax.profile.toys import Toys
from ehijax.solvers.ensemble import Minima

#: Given a leaf, and the indices of some rows and of some columns of a grid, the minima there.
Question = Callable[[Any, Any, Any], Curve]


class Hypotheses(NamedTuple):
    """For each toy, the entry of a `quantity` that is pinned and its value, by way of a `point`."""

    quantity: Quantity
    entry: Int[np.ndarray, " points"]
    value: Float[Values, " points"]
    point: Int[np.ndarray, " toys"]


class Profile(abc.ABC):
    """−2 ln L, minimised over a convex set of halos and over all nuisance parameters.

    ΔL is always measured from the minimum without any null experiments' limits.
    """

    def delta_l(self, quantity: Quantity, values: Float[Values, " values"]) -> Curve:
        """ΔL with each entry of the `quantity` held at each of the `values` (eq. 4.14)."""
        best = self.minimum(limited=False)

        def pinned(leaf: Any, rows: Any, columns: Any) -> Curve:
            return leaf.pinned(quantity.take(rows), values[columns])

        found = self.lowest(pinned, (len(quantity), len(values)))
        rise = namespace(found.value, best.value).maximum(found.value - best.value, 0.0)
        return Curve(rise, found.accuracy.joined(best.accuracy))

    def interval(self, quantity: Quantity, levels: Levels) -> Range:
        """The lower and the upper edges (eq. 4.12), of shape (2, levels, entries)."""
        return self.at_levels(quantity, levels.delta_l[:, None] * np.ones((2, 1, len(quantity))))

    def at_levels(self, quantity: Quantity, level: Float[Values, "2 *levels entries"]) -> Range:
        """The lower and the upper edges, each at a `level` of its own."""
        side, *_, entry = np.indices(level.shape).reshape(level.ndim, -1)
        found = self.edges(quantity, Lanes(entry, level.ravel(), side == 1))
        return reshaped(found, level.shape)._replace(level=level)

    @abc.abstractmethod
    def minimum(self, limited: bool = True) -> Optimum:
        """The best halo. Unless it is `limited`, any null experiments are left out."""

    @abc.abstractmethod
    def lowest(self, question: Question, shape: tuple[int, int], attained: bool = False) -> Curve:
        """The minima of a `question`, on a grid of this `shape`.

        Unless they must be `attained`, they may be interpolated between values of outer parameters.
        """

    @abc.abstractmethod
    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        """The edge in each of the `lanes`."""

    @property
    @abc.abstractmethod
    def leaf(self) -> Any:
        """The leaf for the nominal detectors. All leaves have its rows, and its backgrounds."""

    @abc.abstractmethod
    def expected(self, halos: Halos) -> Float[np.ndarray, "halos rows"]:
        """What each row of a toy expects, if one of the `halos` is the truth."""

    @abc.abstractmethod
    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> Minima:
        """The minimum of each of the `toys`, and the ΔL of its hypothesis."""
