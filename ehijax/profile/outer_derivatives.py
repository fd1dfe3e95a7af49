"""Derivatives of answers that are optimised over outer parameters, under a plain `grad`.

The search needs known numbers, so it runs outside the transformation. By the envelope theorem, the
derivative of each answer is then that of the convex problem at its own best parameters. So each
answer must be attained there, and not interpolated.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ehijax.core.host import namespace, untransformed
from ehijax.core.numerics import first_order, no_derivative, with_derivative_of
from ehijax.core.pytree import is_traced
from ehijax.profile.answers import Curve, Lanes, Optimum, Range, at_index
from ehijax.profile.base import Profile, Question, Wrapper
from ehijax.profile.leaf import Leaf
from ehijax.profile.outer import Outer
from ehijax.profile.quantities import Quantity

#: Gives a pytree's values, and refuses one whose values are not known.
Known = Callable[[Any], Any]


class OuterDerivatives(Wrapper):
    """The answers of `inner`, with the derivatives of the traced profiles that `build` gives."""

    inner: Outer

    def __init__(
        self, inner: Outer, build: Callable[[dict[str, float]], Profile], known: Known
    ) -> None:
        super().__init__(inner)
        self._known = known
        self._traced = functools.cache(lambda distance: build(inner.values_at(distance)))

    @property
    def leaf(self) -> Leaf:
        return self._traced((0.0,) * len(self.inner.names)).leaf

    def minimum(self, limited: bool = True) -> Optimum:
        with untransformed():
            best = self.inner.minimum(limited)
        value = _following(best.value, self._at(best.halo.outer)[0].minimum(limited).value)
        if best.cross_section is None or not is_traced(value):
            return best._replace(value=value)
        # It would also move with the best parameters, whose own derivatives are not known.
        return best._replace(value=value, cross_section=no_derivative(best.cross_section, value))

    def lowest(self, question: Question, attained: bool = False) -> Curve:
        known = self._known(question)
        with untransformed():
            found = self.inner.lowest(known, attained=True)

        def moving(row: int, column: int) -> Any:
            if not np.isfinite(found.value[row, column]):
                return 0.0
            profile, _ = self._at(at_index(found.outer, (row, column)))
            return profile.lowest(question.take(np.array([row]), np.array([column]))).value[0, 0]

        sources = [moving(*cell) for cell in np.ndindex(question.shape)]
        return found._replace(value=_following(found.value, sources))

    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        known, lowest = self._known((quantity, lanes)), self.minimum(limited=False).value
        with untransformed():
            found = self.inner.edges(known[0], known[1], attained=True)

        # One lane at a time, so that one program serves however the lanes share their parameters.
        def moving(lane: int) -> Any:
            if not found.slope[lane] > 0:
                return 0.0
            profile, penalty = self._at(at_index(found.halo.outer, lane))
            rise = profile.minimum(limited=False).value + penalty - lowest
            return profile.edges_above(rise, quantity, at_index(lanes, np.array([lane]))).edge[0]

        sources = list(map(moving, range(len(lanes.entry))))
        return found._replace(edge=_following(found.edge, sources))

    def _at(self, outer: Mapping[str, Any] | None) -> tuple[Profile, float]:
        """The traced profile at so many standard deviations from each centre, and their penalty."""
        assert outer is not None
        distance = tuple(float(outer[name]) for name in self.inner.names)
        return self._traced(distance), float(np.sum(np.square(distance)))


def _following(value: Any, sources: Any) -> Any:
    if not is_traced(sources):
        return value
    source = namespace(sources).asarray(sources).reshape(np.shape(value))
    return first_order(with_derivative_of(np.asarray(value, float), source))
