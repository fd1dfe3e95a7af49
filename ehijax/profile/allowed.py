"""The leaf for the halos that no null experiment excludes."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.numerics import first_order
from ehijax.core.pytree import constant
from ehijax.likelihood.model import Likelihood, on_nodes_only, wimp_of
from ehijax.profile import wimps
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve, Lanes, Optimum, Range
from ehijax.profile.nulls import Against, is_inexact, limited_on
from ehijax.profile.quantities import Quantity, Target
from ehijax.profile.tabulated import Tabulated
from ehijax.response.nodes import Features
from ehijax.runtime.runs import Monitor
from ehijax.solvers import pin
from ehijax.solvers.active_set import Solution
from ehijax.solvers.constraints import Limited, LimitedOptimum, limited_optimum
from ehijax.solvers.edges import Edges
from ehijax.solvers.limited import limited_edges, limited_minima
from ehijax.solvers.problem import REGULARISER, Columns

#: A limit binds if it would not let the signal grow by this factor.
_BINDING = 1.001
#: Slots and cuts, beyond the slots that the data need.
_ROOM = 8
#: A member with fewer events than this in all detectors together is left over from the iterations.
_NEGLIGIBLE = 3e-6


class Allowed(Tabulated):
    """Any halo that the limits of `against` allow."""

    def __init__(
        self, likelihood: Likelihood, target: Target | None, monitor: Monitor, against: Against
    ) -> None:
        super().__init__(likelihood, target, monitor)
        self.tried = on_nodes_only(likelihood)
        self._against, self._nulls = against, against.nulls
        self._constraints = sum(len(null.constraint.cap) for null in self._nulls)
        self._can_close_gaps = not is_inexact(against.detectors, against.method)

    @property
    def watching(self) -> tuple[Features, ...]:
        return (*super().watching, *(x for null in self._nulls for x in null.features))

    @functools.cached_property
    def null_signals(self) -> tuple[Values, ...]:  # type: ignore[override]
        return self._signals_of_nulls()

    def minimum(self, limited: bool = True) -> Optimum:
        return self._best_allowed if limited else super().minimum()

    def minima(self, points: Mapping[str, Values], monitor: Monitor) -> Curve:
        """The minimum for the WIMP at each of the `points`: under the limits, and without them."""
        wimp, slots = wimp_of(self.tried), self.tried.slots + _ROOM
        return wimps.minima(self.setup, wimp, points, slots, self._nulls, monitor)

    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        best = self._on_nodes
        least = constant(best.value - self._polished.value)
        xp, is_empty = namespace(least, lanes), least - best.gap > lanes.level
        if not tracing() and np.all(is_empty):
            found = Range.empty(len(lanes.entry))
            return found._replace(accuracy=self._whole(found.accuracy))
        # A level that no halo reaches is searched just above the best allowed one, and dropped.
        found = super().edges(
            quantity, lanes._replace(level=xp.where(is_empty, least + 1, lanes.level))
        )
        own = Accuracy(*(xp.where(is_empty, 0.0, x) if np.ndim(x) else x for x in found.accuracy))
        edge, cause = xp.where(is_empty, np.nan, found.edge), xp.where(is_empty, 0, found.cause)
        return found._replace(edge=edge, cause=cause, accuracy=self._whole(own))

    @property
    def _limited(self) -> Limited:
        constraints = tuple(null.constraint for null in self._nulls)
        return Limited(self.table.problem, constraints, self.null_signals)

    @functools.cached_property
    def _on_nodes(self) -> LimitedOptimum:
        return to_host(limited_optimum(self._limited, self.tried.slots + _ROOM))

    @functools.cached_property
    def _best_allowed(self) -> Optimum:
        problem, found = constant(self.table.problem), self._on_nodes
        solution: Any = found.solution
        index, weight = (x[:, 0] for x in solution)
        xp, backgrounds = namespace(index), np.arange(len(self.table.background.columns.cost))
        background = (backgrounds[:, None] == index[None]) @ weight
        weight, bound = weight * (index >= len(backgrounds)), constant(found.value - found.gap)
        if tracing():  # the value must be the solver's, whose derivative knows of the limits
            v = xp.where(weight > 0, xp.asarray(problem.columns.position)[index], self.tried.v_max)
            order = xp.argsort(v)
            best = self.optimum_at(v[order], background, bound, found.error, weight=weight[order])
            return best._replace(value=first_order(found.value))

        unmodulated = 0.0 if problem.regulariser is None else problem.regulariser / REGULARISER
        parts = (problem.columns.cost + unmodulated)[:, None], *self.null_signals
        weight *= weight * sum(x[index].sum(axis=1) for x in parts) > _NEGLIGIBLE
        factor, binds = self._last_word(index, weight)
        v, member = np.unique(problem.columns.position[index], return_inverse=True)
        weight = factor * np.bincount(member, weight)
        v, weight = np.append(v[weight > 0], self.tried.v_max), np.append(weight[weight > 0], 0.0)
        best = self.optimum_at(v, background, bound, found.error, weight=weight)
        return best._replace(binds=binds)

    def _last_word(self, index: Values, weight: Values) -> tuple[float, tuple[bool, ...]]:
        """The factor on these weights that each method itself allows, and which limits bind.

        The solver knows the methods only as tables of curves.
        """
        room = self._against.headroom([np.asarray(weight @ x[index]) for x in self.null_signals])
        factor = min(room.min(), 1.0)
        return factor, tuple(bool(x) for x in room < _BINDING * factor)

    def _signals_of_nulls(self) -> tuple[Values, ...]:
        return limited_on(self.table, self.table.candidates, self._nulls).signals

    def _other_features(self) -> tuple[Features, ...]:
        return (*(x for null in self._nulls for x in null.features), *super()._other_features())

    def _edges(self, pins: pin.Quantity, lanes: Lanes, label: str) -> Edges:
        signals = None
        if isinstance(pins, Columns):
            signals = tuple(
                x.source(self.table.candidates)(pins.position).average for x in self._nulls
            )
        start = self._limited, self._on_nodes, self._polished.value
        return limited_edges(*start, (pins, signals), lanes.level, lanes.upper, self.monitor, label)

    def _at_zero(self) -> tuple[Any, Any, Solution]:
        return _pinned_once, (self._limited, self._on_nodes), self._on_nodes.solution

    def _whole(self, accuracy: Accuracy) -> Accuracy:
        return super()._whole(accuracy).joined(Accuracy(self._on_nodes.gap, self._on_nodes.error))


def _pinned_once(shared: tuple[Limited, LimitedOptimum], pins: Values, value: float) -> Any:
    return limited_minima(*shared, pins, value)
