"""The wrapper for accuracy: it asks again, with more effort, for the answers that fall short."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from ehijax.core.host import tracing
from ehijax.profile.accuracy import ALLOWED, Accuracy
from ehijax.profile.answers import Curve, Halos, Lanes, Optimum, Range, taken, updated
from ehijax.profile.base import Hypotheses, Profile, Question
from ehijax.profile.leaf import Leaf
from ehijax.profile.quantities import Quantity
from ehijax.profile.toys import Toys
from ehijax.solvers.certificate import CERTIFIED
from ehijax.solvers.ensemble import Minima

#: The table's error is an estimate, so a finer table is made at this share of what is allowed.
_MARGIN = 0.3
#: The most by which a toy's active set is enlarged.
_MOST_ROOM = 4

Answers = TypeVar("Answers")
Effort = TypeVar("Effort")


class Refined(Profile):
    """A leaf that gets more slots where a gap stays, and finer nodes or cells where needed.

    Under a transformation no error can be looked at, and it is the leaf itself.
    """

    def __init__(self, leaf: Leaf) -> None:
        self._leaf = leaf

    @property
    def leaf(self) -> Leaf:
        return self._leaf

    def minimum(self, limited: bool = True) -> Optimum:
        """Every other answer rests on this one, so all start from the effort that it took."""
        found = self._leaf.minimum(limited)
        while not tracing() and (better := _better(self._leaf, found.accuracy)):
            self._leaf = better[0]
            found = self._leaf.minimum(limited)
        return found

    def lowest(self, question: Question, shape: tuple[int, int], attained: bool = False) -> Curve:
        def better(leaf: Leaf, found: Curve) -> tuple[Leaf, Any] | None:
            with np.errstate(invalid="ignore"):
                more = _better(leaf, found.accuracy, found.value - found.value.min())
            return more and (more[0], np.ix_(more[1].any(axis=1), more[1].any(axis=0)))

        def ask(leaf: Leaf, index: Any) -> Curve:
            return question(leaf, *map(np.ravel, index))

        return _repeated(self._leaf.lowest(question, shape), shape, self._leaf, better, ask)

    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        def better(leaf: Leaf, found: Range) -> tuple[Leaf, Any] | None:
            more = _better(leaf, found.accuracy)
            return more and (more[0], np.nonzero(more[1]))

        def ask(leaf: Leaf, index: Any) -> Range:
            return leaf.edges(quantity, taken(lanes, index))

        self.minimum(limited=False)
        self.minimum()
        return _repeated(
            self._leaf.edges(quantity, lanes), lanes.entry.shape, self._leaf, better, ask
        )

    def expected(self, halos: Halos) -> Float[np.ndarray, "halos rows"]:
        return self._leaf.expected(halos)

    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> Minima:
        def better(room: int, found: Minima) -> tuple[int, Any] | None:
            short = ~(found.gap <= CERTIFIED)
            return (2 * room, np.nonzero(short)) if short.any() and room < _MOST_ROOM else None

        def ask(room: int, index: Any) -> Minima:
            own = hypotheses and hypotheses._replace(point=hypotheses.point[index])
            return self._leaf.refit(taken(toys, index), own, room)

        found = self._leaf.refit(toys, hypotheses)
        return _repeated(found, found.gap.shape, 1, better, ask)


def _repeated(
    found: Answers,
    shape: tuple[int, ...],
    effort: Effort,
    better: Callable[[Effort, Answers], tuple[Effort, Any] | None],
    ask: Callable[[Effort, Any], Answers],
) -> Answers:
    """`found`, with answers asked again for as long as there is a `better` effort for some."""
    while not tracing() and (more := better(effort, found)):
        effort, index = more
        found = updated(found, shape, index, ask(effort, index))
    return found


def _better(leaf: Leaf, accuracy: Accuracy, delta_l: Any = 0.0) -> tuple[Leaf, np.ndarray] | None:
    """The leaf to try next and the answers that need it; None if none do, or nothing would help."""
    shares = accuracy.shares(delta_l)
    if (short := ~np.less_equal(shares["gap"], 1)).any() and leaf.with_more_slots:
        return leaf.with_more_slots, short
    if _MARGIN < np.max(shares["compression"]) < np.inf and leaf.with_finer_cells:
        return leaf.with_finer_cells, np.ones(np.shape(accuracy.gap), bool)
    short = np.maximum(shares["table"], accuracy.edge / ALLOWED) > _MARGIN
    return (leaf.with_more_nodes, short) if short.any() and leaf.with_more_nodes else None
