"""What a profile answers with. Each record holds its `Accuracy`."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.likelihood.model import Likelihood
from ehijax.profile.accuracy import Accuracy

T = TypeVar("T")


class Parameter(NamedTuple):
    """A nuisance parameter in which the problem is not convex, with a Gaussian constraint.

    Attributes:
        reach, points: its first grid has so many points, within so many standard deviations.
        quenching: for a shape that moves one, the change in its factor for one deviation.
    """

    name: str
    centre: float
    width: float
    reach: float
    points: int
    quenching: float = 0.0

    def grid(self) -> Float[np.ndarray, " points"]:
        """The values that are tried first."""
        return self.centre + self.width * self.reach * np.linspace(-1, 1, self.points)


class Searched(NamedTuple):
    """How the search over some `Parameter`s went, for the answer with the lowest −2 ln L.

    Attributes:
        delta_l: on their first grid, above the minimum.
        at_end: how many answers have their optimum at the end of a parameter's reach.
    """

    parameters: tuple[Parameter, ...]
    delta_l: Float[np.ndarray, "*grid"]
    best: Float[np.ndarray, " parameters"]
    error: float
    at_end: int


class Halos(NamedTuple):
    """Halo functions, each with the nuisance parameters that go with it. Weights may be zero."""

    position: Float[Values, "*halos members"]
    weight: Float[Values, "*halos members"]
    background: Float[Values, "*halos backgrounds"]
    #: For each `Parameter`, its distance from the centre in standard deviations.
    outer: dict[str, Float[np.ndarray, "*halos"]] | None = None


class Optimum(NamedTuple):
    """The minimum of −2 ln L.

    Attributes:
        likelihood: with the nodes and slots that it took, and any outer parameters fixed.
        binds: for each null experiment, whether it holds the halo back.
    """

    value: Scalar
    accuracy: Accuracy
    halo: Halos
    likelihood: Likelihood
    #: For each member of the halo, its signal events and its index in `BOUNDARIES`.
    events: Float[Values, " members"] | None = None
    boundary: Float[Values, " members"] | None = None
    dual: Float[Values, " rows"] | None = None
    binds: tuple[bool, ...] = ()
    searched: Searched | None = None
    cross_section: Scalar | None = None  #: of a halo from a family


class Curve(NamedTuple):
    """Minima on a grid, as −2 ln L or as ΔL.

    Attributes:
        more: whatever else belongs to each.
        outer: as for `Halos`.
    """

    value: Float[Values, "rows columns"]
    accuracy: Accuracy
    more: Any = None
    searched: Searched | None = None
    outer: dict[str, Float[np.ndarray, "rows columns"]] | None = None


class Lanes(NamedTuple):
    """The edges that are wanted: of which entry of a quantity, at which ΔL, and on which side."""

    entry: Int[np.ndarray, " lanes"]
    level: Float[Values, " lanes"]
    upper: Bool[np.ndarray, " lanes"]


class Range(NamedTuple):
    """Edges of a quantity's range.

    Attributes:
        edge: ±inf or 0 where ΔL never reaches the level, and NaN where no halo is within it.
        slope: |dL/dvalue| there, and 0 at an open edge.
        value, rise, halo: the hypothesis at the edge, or as far out as an open one was followed:
            the value of the quantity, its ΔL, and the best halo with that value.
        cause: what the edge rests on: a place in `CAUSES` if it is upper, and else in `LINES`.
        level, spread: the ΔL that was used, and with toys the edge's standard deviation.
    """

    edge: Float[Values, "*edges"]
    slope: Float[Values, "*edges"]
    value: Float[Values, "*edges"]
    rise: Float[Values, "*edges"]
    halo: Halos
    cause: Int[Values, "*edges"]
    accuracy: Accuracy
    level: Any = None
    spread: Float[np.ndarray, "*edges"] | None = None

    @classmethod
    def empty(cls, count: int) -> "Range":
        """So many edges of ranges that hold no halo."""
        zeros, halo = np.zeros(count), Halos(*np.zeros((3, count, 0)))
        return cls(
            zeros + np.nan, zeros, zeros, zeros, halo, zeros.astype(int), Accuracy(zeros, zeros)
        )

    def emptied(self, is_empty: Bool[Values, "*edges"]) -> "Range":
        """These edges, but `empty` ones wherever no halo is within the level."""
        xp = namespace(self, is_empty)

        def cleared(x: Any) -> Any:
            return xp.where(is_empty, 0, x) if np.ndim(x) else x

        own = {x: getattr(self, x) for x in ("slope", "value", "rise", "cause", "accuracy")}
        edge = xp.where(is_empty, np.nan, self.edge)
        return self._replace(edge=edge, **jax.tree.map(cleared, own))


def at_index(answers: T, index: Any) -> T:
    """The `answers` at `index`. A single number stands for all of them, and stays."""
    return jax.tree.map(lambda x: x[index] if np.ndim(x) else x, answers)


def reshaped(answers: T, shape: Sequence[int]) -> T:
    """A list of `answers` on a grid of this `shape`."""
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]) if np.ndim(x) else x, answers)


def updated(answers: T, shape: Sequence[int], index: Any, better: T) -> T:
    """The `answers` of this `shape`, with `better` ones at `index`. A halo may gain members."""

    def merge(old: Any, new: Any) -> Any:
        if not np.ndim(old) and not np.ndim(new):
            return np.maximum(old, new)
        own = [np.shape(x)[len(shape) :] for x in (old, new) if np.ndim(x)]
        whole = np.zeros((*shape, *np.max(own, axis=0).astype(int)), np.result_type(old, new))

        def first(x: Any) -> tuple[slice, ...]:
            return tuple(map(slice, np.shape(x)[len(shape) :]))

        everywhere: Any = ..., *first(old)
        whole[everywhere] = old
        whole[index] = 0
        whole[*index, *first(new)] = new
        return whole

    return jax.tree.map(merge, answers, better)
