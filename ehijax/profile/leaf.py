"""The leaf: one set of halos, under any limits, at fixed energy scales. It calls the solvers."""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.pytree import constant
from ehijax.likelihood.model import Effort, Likelihood, with_effort
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve, Halos, Lanes, Optimum, Range
from ehijax.profile.base import Hypotheses, Profile, Question, where_reached
from ehijax.profile.causes import causes_of
from ehijax.profile.halo_sets.base import HaloSet
from ehijax.profile.layout import Layout
from ehijax.profile.nulls import Against, NullSignal, limited_on
from ehijax.profile.quantities import Fraction, Quantity
from ehijax.profile.target import Target
from ehijax.profile.toy_table import ToyTable
from ehijax.profile.toys import Toys
from ehijax.runtime.runs import UNMONITORED, Monitor
from ehijax.solvers.batches import Solver, TableOptimum, Unlimited
from ehijax.solvers.cuts import limited_optimum
from ehijax.solvers.ensemble import SetEdges, SetFits
from ehijax.solvers.limited import UnderLimits
from ehijax.solvers.problem import REGULARISER
from ehijax.solvers.ratios import ratio_edges

#: Between fewer nodes a whole step can hide, which no estimate round the others would show. A fit
#: on so few is compared with one on more.
_FEW_NODES = 244
#: Under limits, so many slots and cuts beyond the slots that the data need.
_ROOM = 8
#: A limit binds if it would not let the signal grow by this factor.
_BINDING = 1.001
#: A step with fewer events than this in all detectors together is left over from the iterations.
_NEGLIGIBLE = 3e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Leaf(Profile):
    """The `halos` that the `limits` allow, fitted to a `likelihood` with some `effort`.

    Attributes:
        limits: null experiments that each cap their signal.
        target: another detector, about whose signal a quantity may ask.
        focus: positions round which the table's nodes crowd, if any.
    """

    likelihood: Likelihood
    halos: HaloSet
    limits: Against | None
    effort: Effort
    target: Target | None = None
    monitor: Monitor = UNMONITORED
    focus: Float[np.ndarray, " positions"] | None = None

    @property
    def leaf(self) -> Self:
        return self

    @property
    def inputs(self) -> Any:
        limits = self.limits and self.limits.given
        return self.likelihood, self.halos, limits, self.effort, self.target

    def monitor_for(self, *asked: Any) -> Monitor:
        """Its monitor, for a run of blocks that answers what is `asked`."""
        return self.monitor._replace(given=(self.inputs, asked))

    @functools.cached_property
    def layout(self) -> Layout:
        """The table that this effort gives."""
        likelihood = self.halos.rows_for(with_effort(self.likelihood, self.effort))
        return Layout(
            likelihood,
            self.halos,
            self.limits.nulls if self.limits else (),
            self.target,
            self.focus,
        )

    @functools.cached_property
    def toy_table(self) -> ToyTable:
        """Toys need no more effort where the data do, so this is the same for any."""
        return ToyTable.of(Layout(self.likelihood, self.halos, target=self.target))

    @property
    def slots(self) -> int:
        """Those of a solve under its limits."""
        return self.effort.slots + (_ROOM if self.limits else 0)

    def with_effort(self, **changes: int) -> Self:
        """This leaf with other parts of its `effort`."""
        return dataclasses.replace(self, effort=self.effort._replace(**changes))  # type: ignore[arg-type]

    def focused_on(self, halos: Halos) -> Self:
        """This leaf with nodes that crowd round the members of `halos` and of its best fits."""
        each = halos, self.minimum().halo, self.minimum(limited=False).halo
        focus = np.concatenate([x.position[x.weight > 0] for x in each])
        return dataclasses.replace(self, focus=focus, monitor=UNMONITORED)

    def solver(self, limited: bool = True) -> Solver:
        """That for the allowed halos, or unless they are `limited` for all."""
        return self._under_limits if limited and self.limits else self._unlimited

    def minimum(self, limited: bool = True) -> Optimum:
        return self._best_allowed if limited and self.limits else self._best

    def lowest(self, question: Question, attained: bool = False) -> Curve:
        return question.ask(self)

    def pinned(
        self, quantity: Quantity, values: Float[Values, " values"], limited: bool = True
    ) -> Curve:
        """The minimum with each entry of the `quantity` at each of the `values`."""
        monitor = self.monitor_for(quantity, values)
        found = self.solver(limited).minima(quantity.pins(self.layout), values, monitor, "scan")
        return Curve(found.value, Accuracy(found.gap, found.error))

    def halos_at(self, quantity: Quantity, values: Float[Values, " entries"]) -> Halos:
        """Without the limits, the best halo with each entry of the `quantity` at its own value."""
        pins, values = quantity.held(self.layout, values)
        solution = Unlimited(self._unlimited.columns, self._unlimited.best).solutions(pins, values)
        return self.halos.halos_of(self.layout.table, solution, pins)

    def without_signal(self) -> Scalar:
        """The minimum of the backgrounds alone."""
        return self.halos.without_signal(self.layout.table, self._unlimited)

    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        accuracy = self._best.accuracy
        if not self.limits:
            found = self._edges(quantity, lanes)
            return found._replace(accuracy=found.accuracy.joined(accuracy))
        best = self._under_limits.best
        least = to_host(constant(best.value - self._best.value))
        found = where_reached(
            least - best.gap <= lanes.level, least + 1, lanes, lambda x: self._edges(quantity, x)
        )
        accuracy = found.accuracy.joined(accuracy, Accuracy(best.gap, best.error))
        return found._replace(accuracy=accuracy)

    def expected(self, halos: Halos) -> Float[np.ndarray, "halos rows"]:
        return self.toy_table.expected(self.halos.as_truths(self.layout.table, halos))

    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> SetFits:
        return self.toy_table.refit(toys, hypotheses)

    def toy_edges(self, toys: Toys, quantity: Quantity, lanes: Lanes) -> SetEdges:
        return self.toy_table.edges(toys, quantity, lanes)

    @functools.cached_property
    def _unlimited(self) -> Solver:
        return self.halos.solver(self.layout.table, self.effort.slots)

    @functools.cached_property
    def _under_limits(self) -> UnderLimits:
        layout = self.layout
        limited = limited_on(layout.table, layout.nulls, layout.null_signals)
        sources = tuple(NullSignal(null.source(layout.candidates)) for null in layout.nulls)
        return UnderLimits(limited, to_host(limited_optimum(limited, self.slots)), sources)

    @functools.cached_property
    def _best(self) -> Optimum:
        found = self.halos.optimum(self.layout.likelihood, self.layout.table, self._unlimited)
        if tracing() or not self.halos.holds_each_candidate or self.effort.nodes >= _FEW_NODES:
            return found
        finer = self.with_effort(nodes=2 * _FEW_NODES).minimum(limited=False)
        with np.errstate(invalid="ignore"):
            error = np.fmax(found.accuracy.table, found.value - found.accuracy.gap - finer.value)
        return found._replace(accuracy=found.accuracy._replace(table=error))

    @functools.cached_property
    def _best_allowed(self) -> Optimum:
        best, binds = self._under_limits.best, ()
        if not tracing():
            best, binds = self._last_word(best)
        found = self.halos.on_nodes(self.layout.likelihood, self.layout.table, best)
        return found._replace(binds=binds)

    def _last_word(self, best: TableOptimum) -> tuple[TableOptimum, Any]:
        """The `best` weights as each method itself allows them, and which limits bind.

        The solver knows the methods only as tables of curves.
        """
        assert self.limits is not None
        columns, signals = self.layout.table.columns, self.layout.null_signals
        (column, weight), problem = best.solution, columns.problem
        is_signal = columns.is_signal(column)
        if self.halos.holds_each_candidate:
            unmodulated = 0.0 if problem.regulariser is None else problem.regulariser / REGULARISER
            events = problem.columns.cost + unmodulated + sum(x.sum(axis=1) for x in signals)
            weight = weight * (~is_signal | (weight * events[column] > _NEGLIGIBLE))
        index, own = (x[:, 0] for x in columns.on_table(best.solution._replace(weight=weight)))
        room = self.limits.headroom([np.asarray(own @ x[index]) for x in signals])
        factor = min(room.min(), 1.0)
        solution = best.solution._replace(weight=weight * np.where(is_signal, factor, 1.0))
        return best._replace(solution=solution), tuple(bool(x) for x in room < _BINDING * factor)

    def _edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        if isinstance(quantity, Fraction):
            return self._ratio_edges(quantity, lanes)
        layout, (needed, place) = self.layout, np.unique(lanes.entry, return_inverse=True)
        pins = to_host(quantity.take(needed).pins(layout)).take(place)
        if (is_open := quantity.is_open(layout, lanes)) is not None:  # these need no search
            pins = jax.tree.map(
                lambda x: namespace(x, is_open).where(is_open[:, None], 0.0, x), pins
            )
        found = self.solver().edges(
            self._best.value,
            pins,
            lanes.level,
            lanes.upper,
            self.monitor_for(quantity, lanes),
            quantity.label,
        )
        edge = found.edge
        if is_open is not None:
            beyond = np.where(lanes.upper, np.inf, -np.inf)
            edge = namespace(edge, is_open).where(is_open, beyond, edge)
        halo = self.halos.halos_of(layout.table, found.solution, pins)
        accuracy = Accuracy(found.gap, found.error, edge=found.edge_error)
        edges = Range(edge, found.slope, found.value, found.rise, halo, 0 * place, accuracy)
        return edges._replace(cause=causes_of(layout, quantity, lanes, edges, found.solution))

    def _ratio_edges(self, quantity: Fraction, lanes: Lanes) -> Range:
        x, y = quantity.take(lanes.entry).parts(self.layout)
        highest = self._best.value + lanes.level
        edge, gap, error, slope = ratio_edges(self.solver(), x, y, highest, lanes.upper)
        found = Range.empty(len(lanes.entry))
        found = found._replace(edge=edge, slope=slope, accuracy=Accuracy(gap, error))
        if tracing() or self.limits or not np.any(closed := slope > 0):  # no toys can follow
            return found
        # An open edge needs no halo, and takes the ratio of a closed one.
        lane = np.where(closed, np.arange(len(edge)), closed.argmax())
        halo = self.halos_at(quantity.take(lanes.entry[lane]), edge[lane])
        return found._replace(value=edge, rise=closed * lanes.level, halo=halo)
