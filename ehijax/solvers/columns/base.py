"""What the solvers need to know of a set of columns."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import Pytree, altered
from ehijax.runtime.devices import Batch
from ehijax.solvers import lanes
from ehijax.solvers.active_set import ActiveSet, Held, Label, Solution
from ehijax.solvers.certificate import Duals, Offer, certify
from ehijax.solvers.exchange import OnWeights, Stepper
from ehijax.solvers.pins import Aim, Pin, PinKind
from ehijax.solvers.problem import REGULARISER, Problem

#: The relative rounding error of one reduced cost.
_LAST_DIGITS = 2e-15


class Minimum(NamedTuple):
    """The minimum in each lane, as well as a set of columns can give it."""

    value: Float[Array, " lanes"]  #: L, with the derivatives of the minimum
    slope: Float[Array, " lanes"]  #: dL/dvalue of the pin
    error: Float[Array, " lanes"]  #: an estimate of what a finer table would change in L


class ColumnSet(Pytree, abc.ABC):
    """The columns that a solution may use. Each is a sum of those in the table of the `problem`.

    A set may be too large to list, since a solver asks only for the column that would help most.
    """

    #: The most that one step of an edge's search may change the logarithm of its distance.
    longest_step: ClassVar[float] = 2.0

    problem: Problem

    @abc.abstractmethod
    def hold(self, column: Label) -> Held:
        """The numbers of these columns, with coefficients of zero."""

    @abc.abstractmethod
    def pinned(self, kind: PinKind, a: Float[Array, "columns lanes"], held: Held) -> Held:
        """`held`, with the coefficients of a pin whose a on the table is given."""

    @abc.abstractmethod
    def cheapest(self, kind: PinKind, a: Float[Array, "columns lanes"]) -> tuple[Array, Label]:
        """The `prices` of such a pin, and its two `movers`."""

    @abc.abstractmethod
    def price(self, duals: Duals) -> Offer:
        """The column with the largest excess."""

    @abc.abstractmethod
    def start(self, slots: int) -> Solution:
        """Weights that give every row some expectation. In NumPy, unless it is traced."""

    @abc.abstractmethod
    def on_table(self, solution: Solution) -> tuple[Int[Values, "n lanes"], Values]:
        """The `solution` as indices into the table, and their weights."""

    @abc.abstractmethod
    def is_signal(self, column: Label) -> Bool[Values, "slots lanes"]:
        """Which of these columns are no backgrounds."""

    @abc.abstractmethod
    def error(self, pin: Pin | None, optimum: ActiveSet) -> Float[Array, " lanes"]:
        """An estimate of how much lower than at this `optimum` a finer table would take L."""

    def places(self, solution: Solution) -> tuple[Float[Values, "n lanes"], Values]:
        """As `on_table`, but with fractional indices for any columns between the nodes."""
        return self.on_table(solution)

    def stepper(self, start: ActiveSet) -> Stepper:
        """What improves an active set of these columns."""
        return OnWeights()

    def refine(self, pin: Pin | None, optimum: ActiveSet, tolerance: Array | float) -> Minimum:
        """The minimum at an `optimum`. A set may improve on it between the table's nodes."""
        columns, fixed_pin, fixed = lax.stop_gradient((self, pin, optimum))
        slope = certify(columns, fixed_pin, fixed).slope
        return Minimum(self.minimum(pin, optimum, slope), slope, columns.error(fixed_pin, fixed))

    def minimum(self, pin: Pin | None, optimum: ActiveSet, slope: Array) -> Float[Array, " lanes"]:
        """L at an `optimum`, with the derivatives of the minimum itself; `slope` is dL/dvalue."""
        return lagrangian(self.problem, pin, optimum, slope)

    def batch(self, slots: int) -> Batch:
        """How many lanes to solve at once: on a CPU one, unless the pricing vectorises."""
        columns, rows = self.problem.columns.response.shape[:2]
        return Batch(256 * (columns * (1 + slots) + slots * (rows + slots)), 1, 4096)

    def least_effect(self, pin: Pin, upwards: Array, effect: Float[Values, "columns 1"]) -> Array:
        """About the least `effect` with which a column moves the pin by one that way."""
        mover = pin.mover(upwards)
        index, weight = self.on_table(Solution(mover.column, jnp.ones_like(mover.cost)))
        return lanes.total(weight * jnp.asarray(effect)[index, 0]) / jnp.abs(mover.coefficient[0])

    def ratio_range(
        self, x: Float[Values, "lanes columns"], y: Float[Values, "lanes columns"]
    ) -> Float[Values, "2 lanes"]:
        """The least and the largest x·w / y·w among its columns; ±inf if no y·w is positive."""
        xp, each = namespace(x, y), safe_divide(x, y)
        return xp.stack([xp.where(y > 0, s * each, -np.inf).max(axis=1) * s for s in (-1, 1)])

    def on(self, problem: Problem) -> Self:
        """This set for a `problem` with other rows."""
        return altered(self, problem=problem)

    def pin(self, kind: PinKind, value: Values | float = 1.0) -> Pin:
        """The pin that holds a `kind`, whose lanes come first, at `value`."""
        kind = jax.tree.map(jnp.transpose, kind)
        a = self.coefficients(kind)
        fixed, own, fixed_a = lax.stop_gradient((self, kind, a))
        prices, column = fixed.cheapest(own, fixed_a)
        movers = fixed.pinned(own, fixed_a, fixed.hold(column))
        return Pin(kind, a, prices, movers, Aim.at(prices, value))

    def coefficients(self, kind: PinKind) -> Float[Array, "columns lanes"]:
        """The a of a `kind` of pin, for a unit weight on each column of the table."""
        return kind.on_nodes(self.problem.columns.position)

    def held(self, pin: Pin | None, column: Label) -> Held:
        """These columns with all their numbers."""
        held = self.hold(column)
        return held if pin is None else self.pinned(pin.kind, pin.coefficients, held)

    def fill(self, pin: Pin | None, solution: Solution) -> ActiveSet:
        """The active set of `solution`. One with a single lane is copied to every lane of `pin`."""
        width = solution.weight.shape[-1] if pin is None else len(pin.aim.value)
        column, weight = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (*x.shape[:-1], width)), solution
        )
        return ActiveSet(self.held(pin, column), weight)

    def noise(self, pin: Pin | None) -> float:
        """The `Offer.noise` of a pricing that may divide by a cost which is only a regulariser."""
        is_tiny = pin is not None and self.problem.regulariser is not None
        return _LAST_DIGITS / REGULARISER if is_tiny else 0.0

    def first_weights(self, slots: int, cost: Values) -> tuple[Int[np.ndarray, "n lanes"], Any]:
        """For `start`: each slot's number, and its weight.

        The backgrounds come first. The next slot has a signal of this `cost`, for all the events.
        """
        problem = self.problem
        xp, events = namespace(self, cost), problem.rows.in_lanes().events.sum(axis=0)
        slot = np.indices((slots, len(events)))[0]
        used = xp.asarray(problem.columns.cost).take(slot, mode="clip") > 0
        signal = xp.where(slot == problem.nuisances, safe_divide(events, cost)[None], 0.0)
        return slot, xp.where(slot < problem.nuisances, used, signal)


def lagrangian(
    problem: Problem, pin: Pin | None, optimum: ActiveSet, slope: Float[Array, " lanes"]
) -> Float[Array, " lanes"]:
    """L at an `optimum`, with the Lagrangian's derivatives at fixed weights and multiplier.

    By the envelope theorem those are the derivatives of the minimum.
    """
    active = optimum._replace(weight=lax.stop_gradient(optimum.weight))
    if pin is None:
        return active.objective(problem)
    miss = pin.aim.value - active.pinned
    return active.objective(problem) + lax.stop_gradient(slope) * (miss - lax.stop_gradient(miss))
