"""The wrapper for accuracy: it asks again, with more effort, for the answers that fall short."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool

from ehijax.core.host import tracing
from ehijax.likelihood import fitted
from ehijax.likelihood.model import MOST_NODES, setup_of, with_finer_cells
from ehijax.profile.accuracy import ALLOWED, Accuracy
from ehijax.profile.answers import Curve, Lanes, Optimum, Range, at_index, updated
from ehijax.profile.base import Hypotheses, Question, Wrapper
from ehijax.profile.leaf import Leaf
from ehijax.profile.quantities import Quantity
from ehijax.profile.toy_table import ToyTable
from ehijax.profile.toys import Toys
from ehijax.solvers.certificate import CERTIFIED
from ehijax.solvers.ensemble import SetEdges, SetFits

#: The table's error is an estimate, so a finer table is made at this share of what is allowed.
_MARGIN = 0.3
_MOST_SLOTS = 128
#: The most numbers in a table that nobody asked for.
_LARGEST_TABLE = 20_000_000
#: Once twice the slots leave more than this share of a gap, it has another cause.
_STALLED = 0.9
#: The most edges that get tables of their own, and how many of them share one.
_MOST_FOCUSED, _TOGETHER = 24, 3
#: How often a toy is solved again.
_TOY_RETRIES = 2

Answers = TypeVar("Answers")


class _Attempt(NamedTuple):
    """A leaf, and the worst gap with half its slots, if more slots are what it has gained."""

    leaf: Leaf
    gap_before: float = np.inf


class Refined(Wrapper):
    """A leaf that gets more slots where a gap stays, and finer nodes or cells where needed.

    Under a transformation no error can be looked at, and it is the leaf itself.
    """

    inner: Leaf

    def minimum(self, limited: bool = True) -> Optimum:
        """Every other answer rests on this one, so all start from the effort that it took."""
        attempt, found = _Attempt(self.inner), self.inner.minimum(limited)
        while not tracing() and (better := _better(attempt, found.accuracy)):
            attempt = better[0]
            self.inner, found = attempt.leaf, attempt.leaf.minimum(limited)
        return found

    def lowest(self, question: Question, attained: bool = False) -> Curve:
        attempt, found = _Attempt(self.inner), self.inner.lowest(question)
        while not tracing() and (better := _better(attempt, found.accuracy, _above_least(found))):
            attempt, short = better
            rows, columns = (np.flatnonzero(short.any(axis=axis)) for axis in (1, 0))
            again = attempt.leaf.lowest(question.take(rows, columns))
            found = updated(found, question.shape, np.ix_(rows, columns), again)
        return found

    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        self.minimum(limited=False)
        self.minimum()
        attempt, found = _Attempt(self.inner), self.inner.edges(quantity, lanes)
        if not tracing():
            found = self._focused(quantity, lanes, found)
        while not tracing() and (better := _better(attempt, found.accuracy)):
            attempt, index = better[0], np.nonzero(better[1])
            again = attempt.leaf.edges(quantity, at_index(lanes, index))
            found = updated(found, lanes.entry.shape, index, again)
        return found

    def _focused(self, quantity: Quantity, lanes: Lanes, found: Range) -> Range:
        """For a few edges, finer nodes crowd round their members. That compiles nothing."""
        leaf, short = self.inner, np.flatnonzero(_table_share(found.accuracy) > _MARGIN)
        can_focus = leaf.halos.holds_each_candidate and not setup_of(leaf.layout.likelihood).slides
        if not can_focus or "nodes" in leaf.effort.asked or len(short) > _MOST_FOCUSED:
            return found
        for index in (short[at : at + _TOGETHER] for at in range(0, len(short), _TOGETHER)):
            before = at_index(found, index)
            if not np.all(before.halo.weight.any(axis=1)):
                continue
            again = leaf.focused_on(before.halo).edges(quantity, at_index(lanes, index))
            is_good = (_table_share(again.accuracy) <= _MARGIN) & (again.accuracy.gap <= CERTIFIED)
            if len(good := np.flatnonzero(is_good)):
                found = updated(found, lanes.entry.shape, (index[good],), at_index(again, good))
        return found

    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> SetFits:
        def ask(table: ToyTable, index: Any) -> SetFits:
            own = hypotheses and hypotheses._replace(point=hypotheses.point[index])
            return table.refit(at_index(toys, index), own)

        return self._toys_again(ask, lambda found: Accuracy(found.gap))

    def toy_edges(self, toys: Toys, quantity: Quantity, lanes: Lanes) -> SetEdges:
        def ask(table: ToyTable, index: Any) -> SetEdges:
            return table.edges(at_index(toys, index), quantity, at_index(lanes, index))

        return self._toys_again(ask, lambda found: Accuracy(found.gap, found.error))

    def _toys_again(
        self, ask: Callable[[ToyTable, Any], Answers], accuracy_of: Callable[[Answers], Accuracy]
    ) -> Answers:
        table = self.inner.toy_table
        found = ask(table, slice(None))
        for _ in range(_TOY_RETRIES):
            accuracy = accuracy_of(found)
            is_open, is_coarse = ~(accuracy.gap <= CERTIFIED), accuracy.table > ALLOWED
            if (finer := table.finer if np.any(is_coarse) else None) is None and not is_open.any():
                break
            table = finer or table
            table, index = (
                table.roomier if is_open.any() else table,
                np.nonzero(is_open | is_coarse),
            )
            found = updated(found, is_open.shape, index, ask(table, index))
        return found


def _above_least(found: Curve) -> Any:
    with np.errstate(invalid="ignore"):
        return found.value - found.value.min()


def _table_share(accuracy: Accuracy, delta_l: Any = 0.0) -> Any:
    return np.maximum(accuracy.shares(delta_l)["table"], accuracy.edge / ALLOWED)


def _better(
    attempt: _Attempt, accuracy: Accuracy, delta_l: Any = 0.0
) -> tuple[_Attempt, Bool[np.ndarray, "*answers"]] | None:
    """What to try next and the answers that need it; None if none do, or nothing would help."""
    leaf, shares = attempt.leaf, accuracy.shares(delta_l)
    gap, short = np.max(accuracy.gap), ~np.less_equal(shares["gap"], 1)
    is_stalled = gap > _STALLED * attempt.gap_before
    if short.any() and not is_stalled and (more := _with_more_slots(leaf)):
        return _Attempt(more, gap), short
    stalled_at = attempt.gap_before if is_stalled else np.inf
    if _MARGIN < np.max(shares["compression"]) < np.inf and (more := _with_finer_cells(leaf)):
        return _Attempt(more, stalled_at), np.ones(np.shape(accuracy.gap), bool)
    short = _table_share(accuracy, delta_l) > _MARGIN
    if short.any() and (more := _with_more_nodes(leaf)):
        return _Attempt(more, stalled_at), short
    return None


def _with_more_slots(leaf: Leaf) -> Leaf | None:
    if "slots" not in leaf.halos.improves_with or (leaf.limits and leaf.limits.is_inexact):
        return None
    # Each constraint that binds needs a slot, as each row does.
    needed = _rows(leaf) + sum(len(null.constraint.cap) for null in leaf.layout.nulls) + 2
    most = min(needed, max(2 * leaf.likelihood.slots, _MOST_SLOTS))
    return (
        leaf.with_effort(slots=min(2 * leaf.effort.slots, most))
        if leaf.effort.slots < most
        else None
    )


def _with_more_nodes(leaf: Leaf) -> Leaf | None:
    if "nodes" not in leaf.halos.improves_with or "nodes" in leaf.effort.asked:
        return None
    # A spline's error falls so fast that doubling is enough, after the first time.
    slides = setup_of(leaf.layout.likelihood).slides
    factor = 2 if slides and leaf.effort.nodes > leaf.likelihood.nodes else 4
    nodes = min(factor * leaf.effort.nodes, MOST_NODES, _LARGEST_TABLE // _rows(leaf))
    return leaf.with_effort(nodes=nodes) if nodes > 1.5 * leaf.effort.nodes else None


def _with_finer_cells(leaf: Leaf) -> Leaf | None:
    likelihood = leaf.layout.likelihood
    if "halvings" not in leaf.halos.improves_with or not fitted.is_compressed(likelihood):
        return None
    if len(setup_of(with_finer_cells(likelihood)).unit) * leaf.effort.nodes > _LARGEST_TABLE:
        return None
    return leaf.with_effort(halvings=leaf.effort.halvings + 1)


def _rows(leaf: Leaf) -> int:
    return len(setup_of(leaf.layout.likelihood).unit)
