"""The one question, and the three ways in which a verb asks it."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import Pytree, constant, is_traced
from ehijax.profile.answers import Curve, Halos, Lanes, Optimum, Range, at_index, reshaped
from ehijax.profile.levels import Levels
from ehijax.profile.quantities import Quantity
from ehijax.profile.toys import Toys
from ehijax.solvers.ensemble import SetEdges, SetFits

if TYPE_CHECKING:
    from ehijax.profile.leaf import Leaf

#: A level of which less than this is left has no range.
LEAST_LEVEL = 1e-4

Index = Int[np.ndarray, " some"] | slice


class Question(Pytree, abc.ABC):
    """A grid of minima, any part of which the leaf can give. `questions.py` has the usual ones."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    @abc.abstractmethod
    def take(self, rows: Index, columns: Index) -> Self:
        """A part of the grid."""

    @abc.abstractmethod
    def ask(self, leaf: "Leaf") -> Curve:
        """The minima."""

    @property
    def is_limited(self) -> Bool[np.ndarray, " columns"]:
        """Which columns are under any null experiments' limits. They come before the others."""
        return np.ones(self.shape[1], bool)

    def unpinned(self) -> "Question | None":
        """One column with the minimum for each row's WIMP; None if all have the profile's own."""
        return None


class Hypotheses(NamedTuple):
    """For each toy, the entry of a `quantity` that is pinned and its value, by way of a `point`.

    Attributes:
        level: if given, a toy's fits need only show whether its ΔL reaches that of its point.
    """

    quantity: Quantity
    entry: Int[np.ndarray, " points"]
    value: Float[Values, " points"]
    point: Int[np.ndarray, " toys"]
    level: Float[Values, " points"] | None = None


class Profile(abc.ABC):
    """−2 ln L, minimised over a convex set of halos and over all nuisance parameters.

    ΔL is always measured from the minimum without any null experiments' limits.
    """

    def interval(self, quantity: Quantity, levels: Levels) -> Range:
        """The lower and the upper edges (eq. 4.12), of shape (2, levels, entries)."""
        return self.at_levels(quantity, levels.delta_l[:, None] * np.ones((2, 1, len(quantity))))

    def at_levels(self, quantity: Quantity, level: Float[Values, "2 *levels entries"]) -> Range:
        """The lower and the upper edges, each at a `level` of its own."""
        side, *_, entry = np.indices(level.shape).reshape(level.ndim, -1)
        found = self.edges(quantity, Lanes(entry, level.ravel(), side == 1))
        return reshaped(found, level.shape)._replace(level=level)

    def least_delta_l(self) -> Scalar:
        """The ΔL of the best halo that any null experiments allow."""
        rise = self.minimum().value - self.minimum(limited=False).value
        return namespace(rise).maximum(rise, 0.0)

    def edges_above(self, rise: Scalar, quantity: Quantity, lanes: Lanes) -> Range:
        """The `edges` for levels that are measured from `rise` below its own minimum."""
        left = lanes._replace(level=lanes.level - rise)
        is_reached = to_host(constant(left.level)) >= LEAST_LEVEL
        found = where_reached(is_reached, 1.0, left, lambda x: self.edges(quantity, x))
        found, xp = found._replace(rise=found.rise + constant(rise)), namespace(found, rise)
        level = constant(lanes.level)
        rise = xp.where(found.rise >= (1 - 1e-12) * level, level, found.rise)
        return found._replace(rise=rise).emptied(~is_reached)

    def toy_edges_above(
        self, rise: Values, toys: Toys, quantity: Quantity, lanes: Lanes
    ) -> SetEdges:
        """The same for `toy_edges`, with a `rise` for each toy."""
        found, left = SetEdges(*np.zeros((4, len(rise)))), lanes._replace(level=lanes.level - rise)
        found.edge[:] = np.nan
        if len(within := np.flatnonzero(left.level >= LEAST_LEVEL)):
            own = self.toy_edges(at_index(toys, within), quantity, at_index(left, within))
            for whole, part in zip(found, own, strict=True):
                whole[within] = part
        return found

    @abc.abstractmethod
    def minimum(self, limited: bool = True) -> Optimum:
        """The best halo. Unless it is `limited`, any null experiments are left out."""

    @abc.abstractmethod
    def lowest(self, question: Question, attained: bool = False) -> Curve:
        """The minima of a `question`.

        Unless they must be `attained`, they may be interpolated between values of outer parameters.
        """

    @abc.abstractmethod
    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        """The edge in each of the `lanes`."""

    @abc.abstractmethod
    def expected(self, halos: Halos) -> Float[np.ndarray, "halos rows"]:
        """What each row of a toy expects, if one of the `halos` is the truth."""

    @abc.abstractmethod
    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> SetFits:
        """For each toy, the free minimum, and that under its hypothesis and any nulls."""

    @abc.abstractmethod
    def toy_edges(self, toys: Toys, quantity: Quantity, lanes: Lanes) -> SetEdges:
        """The edge in each of the `lanes`, with the toy of the same index in place of the data."""

    @property
    @abc.abstractmethod
    def inputs(self) -> Any:
        """All that its answers depend on, as a pytree. It names a checkpoint."""

    @property
    @abc.abstractmethod
    def leaf(self) -> "Leaf":
        """The leaf for the nominal detectors, which is for this package alone."""


def where_reached(
    is_reached: Bool[Values, " lanes"], safe: Scalar, lanes: Lanes, edges: Callable[[Lanes], Range]
) -> Range:
    """The `edges` in the `lanes` whose level some halo has reached; the others are empty.

    If that is not known, all are searched, and those others at a `safe` level.
    """
    if is_traced(is_reached):
        found = edges(
            lanes._replace(level=namespace(is_reached).where(is_reached, lanes.level, safe))
        )
    elif not is_reached.any():
        return Range.empty(len(is_reached))
    else:
        found = edges(at_index(lanes, np.flatnonzero(is_reached)))
        found = at_index(found, np.maximum(np.cumsum(is_reached) - 1, 0))
    return found.emptied(~is_reached)


class Wrapper(Profile):
    """A profile that changes some answers of an `inner` one, and passes on the rest."""

    def __init__(self, inner: Profile) -> None:
        self.inner = inner

    def minimum(self, limited: bool = True) -> Optimum:
        return self.inner.minimum(limited)

    def lowest(self, question: Question, attained: bool = False) -> Curve:
        return self.inner.lowest(question, attained)

    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        return self.inner.edges(quantity, lanes)

    def expected(self, halos: Halos) -> Float[np.ndarray, "halos rows"]:
        return self.inner.expected(halos)

    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> SetFits:
        return self.inner.refit(toys, hypotheses)

    def toy_edges(self, toys: Toys, quantity: Quantity, lanes: Lanes) -> SetEdges:
        return self.inner.toy_edges(toys, quantity, lanes)

    @property
    def inputs(self) -> Any:
        return self.inner.inputs

    @property
    def leaf(self) -> "Leaf":
        return self.inner.leaf
