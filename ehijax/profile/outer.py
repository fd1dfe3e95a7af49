"""The wrapper for a few parameters in which the problem is not convex, such as energy scales.

At fixed values the problem is convex, and has its certificate. Each answer is optimised over them
on its own, with their Gaussian constraints. Another value compiles nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.numerics import safe_divide
from ehijax.likelihood.model import setup_of
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import (
    Curve,
    Halos,
    Lanes,
    Optimum,
    Parameter,
    Range,
    Searched,
    at_index,
    reshaped,
    updated,
)
from ehijax.profile.base import Hypotheses, Profile, Question
from ehijax.profile.leaf import Leaf
from ehijax.profile.quantities import Quantity
from ehijax.profile.toys import Toys
from ehijax.solvers.ensemble import SetEdges, SetFits
from ehijax.solvers.search.lattice import FINEST, Lowest, Point, minimise

#: What the search may leave in −2 ln L: for the best fit, for any other answer, and for a toy.
_BEST, _ANSWER, _TOY = 1e-5, 1e-4, 2e-2
#: Toys start from a grid with so many points along each parameter.
_TOY_POINTS = 7
#: The memory for the profiles that are kept, each with its table.
_KEPT_BYTES = 4e8


class Outer(Profile):
    """The profile that `build` gives for fixed values of the `parameters`, optimised over those.

    Args:
        varied: the inputs that hold the parameters, as they are before any is fixed.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        build: Callable[[dict[str, float]], Profile],
        varied: Any,
    ) -> None:
        self._parameters, self._build, self._varied = tuple(parameters), build, varied
        self.names = [x.name for x in parameters]
        self._shape = tuple(x.points for x in parameters)
        self._toy_shape = tuple(min(n, _TOY_POINTS) for n in self._shape)
        self._minima: dict[bool, tuple[Optimum, Point]] = {}

    @functools.cached_property
    def leaf(self) -> Leaf:
        return self._fixed((0.0,) * len(self.names)).leaf

    @property
    def inputs(self) -> Any:
        return self._parameters, self._varied, self.leaf.inputs

    def values_at(self, distance: Sequence[float]) -> dict[str, float]:
        """The parameters at so many standard deviations from their centres."""
        pairs = zip(self._parameters, distance, strict=True)
        return {x.name: x.centre + x.width * z for x, z in pairs}

    def minimum(self, limited: bool = True) -> Optimum:
        limited = limited and self.leaf.limits is not None
        if limited not in self._minima:

            def evaluate(point: Point, _: np.ndarray) -> Any:
                found = self._minimum_at(point, limited)
                return [_or_inf(found.value)], [_BEST + _noise(found.accuracy)]

            lowest = minimise(evaluate, 1, self._shape, interpolate=False)
            found = self._minimum_at(point := tuple(lowest.point[0].tolist()), limited)
            outer = dict(zip(self.names, np.array(self._distance(point)), strict=True))
            found = found._replace(
                accuracy=found.accuracy._replace(outer=lowest.error[0]),
                halo=found.halo._replace(outer=outer),
                searched=self._searched(lowest, np.array([found.value])),
            )
            self._minima[limited] = found, point
        return self._minima[limited][0]

    def lowest(self, question: Question, attained: bool = False) -> Curve:
        shape = question.shape

        def ask(point: Point, some: np.ndarray) -> tuple[Curve, Any, Any]:
            (rows, i), (columns, j) = (
                np.unique(x, return_inverse=True) for x in divmod(some, shape[1])
            )
            distance = self._distance(point)
            found = at_index(self._fixed(distance).lowest(question.take(rows, columns)), (i, j))
            found = found._replace(value=_or_inf(found.value) + _penalty(distance))
            return found, found.value, _ANSWER + _noise(found.accuracy)

        found, lowest = self._best(ask, shape[0] * shape[1], interpolate=not attained)
        value, first = found.value - lowest.gain, slice(None, None, shape[1])
        accuracy = found.accuracy._replace(outer=lowest.error)
        found = found._replace(value=value, accuracy=accuracy, outer=self._outer(lowest))
        lowest = jax.tree.map(lambda x: x[..., first], lowest._replace(point=lowest.point.T))
        searched = self._searched(lowest._replace(point=lowest.point.T), value[first])
        return reshaped(found, shape)._replace(searched=searched)

    def edges(self, quantity: Quantity, lanes: Lanes, attained: bool = False) -> Range:
        """Unless they must be `attained`, they may lie between the points that were tried."""
        best, outwards = self.minimum(limited=False), np.where(lanes.upper, 1.0, -1.0)
        is_signed = quantity.is_signed
        can_vanish = ~lanes.upper & (not is_signed)

        def ask(point: Point, some: np.ndarray) -> tuple[Range, Any, Any]:
            own = at_index(lanes, some)
            rise = _or_inf(self._minimum_at(point, False).value) - best.value
            found = self._fixed(self._distance(point)).edges_above(rise, quantity, own)
            # A lower edge that has reached zero stays there, and what is lowered is its ΔL.
            at_zero = (found.edge == 0) & can_vanish[some]
            score = np.where(at_zero, found.rise - own.level, -outwards[some] * found.edge)
            with np.errstate(divide="ignore"):
                allowed = (_ANSWER + _noise(found.accuracy)) / _steepness(found, at_zero)
            return found, _or_inf(score), allowed

        self.minimum()
        spare = self._minima[self.leaf.limits is not None][1]
        options: dict[str, Any] = {"spare": spare, "interpolate": not attained}
        found, lowest = self._best(ask, len(outwards), **options)
        at_zero, edge = (found.edge == 0) & can_vanish, found.edge + outwards * lowest.gain
        outer = np.maximum(lowest.error * _steepness(found, at_zero), best.accuracy.outer)
        return found._replace(
            edge=edge if is_signed else np.maximum(edge, 0.0),
            rise=np.where(found.slope > 0, lanes.level, found.rise - at_zero * lowest.gain),
            halo=found.halo._replace(outer=self._outer(lowest)),
            accuracy=found.accuracy.joined(best.accuracy)._replace(outer=outer),
        )

    def expected(self, halos: Halos) -> Float[np.ndarray, "halos rows"]:
        assert halos.outer is not None
        distance = np.column_stack([halos.outer[name] for name in self.names])
        distinct, which = np.unique(distance, axis=0, return_inverse=True)
        gamma = np.zeros((len(distance), len(self.leaf.toy_table.setup.unit)))
        for index, point in enumerate(distinct.tolist()):
            own = which.ravel() == index
            gamma[own] = self._fixed(tuple(point)).expected(at_index(halos, own))
        return gamma

    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> SetFits:
        measured = self._measured(toys)
        count, gap = len(measured), np.zeros(len(measured))

        def evaluate(point: Point, some: np.ndarray) -> Any:
            """The first `count` functions are the free fits, and any others the pinned ones."""
            own, place = np.unique(some % count, return_inverse=True)
            distance = self._distance(point, self._toy_shape)
            pinned = (
                hypotheses._replace(point=hypotheses.point[own], level=None)
                if hypotheses and some.max() >= count
                else None
            )
            found = self._fixed(distance).refit(at_index(toys, own), pinned)
            value = np.where(some < count, found.free[place], found.pinned[place])
            gap[own] = np.maximum(gap[own], np.where(np.isfinite(found.free), found.gap, 0.0))
            value = _or_inf(value) + _penalty(distance - measured[some % count])
            np.minimum.at(values, some, value)
            return value, np.full(len(some), _TOY)

        values = np.full(count * (2 if hypotheses else 1), np.inf)
        values -= minimise(evaluate, len(values), self._toy_shape).gain
        return SetFits(values[:count], values[-count:], gap)

    def toy_edges(self, toys: Toys, quantity: Quantity, lanes: Lanes) -> SetEdges:
        best, outwards = self.refit(toys), np.where(lanes.upper, 1.0, -1.0)

        def ask(point: Point, some: np.ndarray) -> tuple[SetEdges, Any, Any]:
            distance, own = self._distance(point, self._toy_shape), at_index(toys, some)
            fixed, penalty = self._fixed(distance), _penalty(distance - self._measured(own))
            rise = _or_inf(fixed.refit(own).free) + penalty - best.free[some]
            found = fixed.toy_edges_above(rise, own, quantity, at_index(lanes, some))
            with np.errstate(divide="ignore"):
                return found, _or_inf(-outwards[some] * found.edge), _TOY / found.slope

        found, lowest = self._best(ask, len(outwards), self._toy_shape)
        edge, gap = found.edge + outwards * lowest.gain, np.maximum(found.gap, best.gap)
        return found._replace(edge=edge, gap=gap)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_fixed", "leaf")}

    def _best(
        self, ask: Callable[..., Any], count: int, shape: Sequence[int] = (), **options: Any
    ) -> tuple[Any, Lowest]:
        """`minimise` for an `ask` that gives answers too, and each answer at its best point."""
        best, scores = None, np.full(count, np.inf)

        def evaluate(point: Point, some: np.ndarray) -> Any:
            nonlocal best
            found, score, allowed = ask(point, some)
            if best is None:  # the first point is asked for all
                best = found
            elif len(lower := np.flatnonzero(score < scores[some])):
                best = updated(best, (count,), (some[lower],), at_index(found, lower))
            scores[some] = np.minimum(scores[some], score)
            return score, allowed * np.ones(len(some))

        lowest = minimise(evaluate, count, shape or self._shape, **options)
        return best, lowest

    def _distance(self, point: Sequence[int], shape: Sequence[int] = ()) -> tuple[float, ...]:
        """How many standard deviations a `point` of the lattice is from each centre."""
        triples = zip(point, shape or self._shape, self._parameters, strict=True)
        return tuple(
            x.reach * (2 * at - (n - 1) * FINEST) / ((n - 1) * FINEST) for at, n, x in triples
        )

    def _outer(self, lowest: Lowest) -> dict[str, np.ndarray]:
        distance = np.array([self._distance(point) for point in lowest.point.tolist()])
        return dict(zip(self.names, distance.T, strict=True))

    def _measured(self, toys: Toys) -> Float[np.ndarray, "toys parameters"]:
        return np.column_stack([toys.measured[name] for name in self.names])

    @functools.cached_property
    def _fixed(self) -> Callable[[tuple[float, ...]], Profile]:
        """The profile at some distance from the centres."""
        setup = setup_of(self._build({}).leaf.likelihood)
        size = 8 * (len(setup.unit) + 16) * (4 * setup.nodes + 4000)
        return functools.lru_cache(int(_KEPT_BYTES / size) + 1)(
            lambda x: self._build(self.values_at(x))
        )

    def _minimum_at(self, point: Point, limited: bool) -> Optimum:
        found = self._fixed(distance := self._distance(point)).minimum(limited)
        return found._replace(value=found.value + _penalty(distance))

    def _searched(self, lowest: Lowest, values: Float[np.ndarray, " answers"]) -> Searched:
        ends = (lowest.point == 0) | (lowest.point == (np.array(self._shape) - 1) * FINEST)
        index, at_end = values.argmin(), np.sum(ends.any(axis=1) & np.isfinite(values))
        best = np.array(list(self.values_at(self._distance(lowest.point[index])).values()))
        with np.errstate(invalid="ignore"):
            delta_l = lowest.on_grid[..., index] - values[index]
        return Searched(self._parameters, delta_l, best, float(lowest.error[index]), int(at_end))


def _penalty(distance: Any) -> Any:
    return np.sum(np.square(distance), axis=-1)


def _steepness(found: Range, at_zero: Any) -> Any:
    """What turns an error in each score into one in −2 ln L.

    A ratio may end at its most extreme halo, below the level. Its error is then relative.
    """
    slope = np.where(found.slope > 0, found.slope, safe_divide(1.0, np.abs(found.edge)))
    return np.where(at_zero, 1.0, slope)


def _noise(accuracy: Accuracy) -> Any:
    """What an answer at fixed parameters may be off by. No search can do better."""
    return np.nan_to_num(np.minimum(accuracy.gap + accuracy.table, 0.1))


def _or_inf(value: Any) -> Any:
    return np.where(np.isnan(value), np.inf, value)
