"""The pin: one linear condition on the weights, a·w = value, in each lane.

The paper's η̃(v*) = η̃* (eq. 4.13) is the pin whose a is 0 below v* and 1 above. The events in
another detector, or a modulation amplitude, are pins with other a, of either sign. A `PinKind` says
what a is, and a set of columns makes a `Pin` of it.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import Pytree
from ehijax.solvers import lanes
from ehijax.solvers.active_set import ActiveSet, Held
from ehijax.solvers.problem import NUISANCE, Columns

#: A pin's value must not be zero, so this stands for it.
ZERO = 1e-80

Positions = Float[Array, "n lanes"]


class PinKind(Pytree, abc.ABC):
    """The a of each lane. Callers have the lanes first in each leaf, and a `Pin` has them last."""

    #: Whether a can be interpolated between the nodes, as the columns are.
    is_smooth: ClassVar[bool] = True
    #: Whether an edge may lie so near zero that its error is taken relative to its distance from
    #: the best fit.
    nears_zero: ClassVar[bool] = False

    def __len__(self) -> int:
        return len(jax.tree.leaves(self)[0])

    def take(self, index: Values) -> Self:
        """The lanes at `index`."""
        return jax.tree.map(lambda x: x[index], self)

    def in_rows(self, index: Int[Values, " sets"], row: Int[Values, "sets rows"]) -> Self:
        """The lanes at `index`, each for a data set that has only some of the rows."""
        return self.take(index)

    @abc.abstractmethod
    def on_nodes(self, position: Float[Values, " columns"]) -> Float[Array, "columns lanes"]:
        """a of the table's columns."""

    def between(self, position: Positions, interpolated: Positions) -> Positions:
        """a at any positions, given what interpolating it there gives."""
        return interpolated

    def cheapest(self, cost: Float[Array, "columns 1"], a: Array) -> tuple[Array, Array]:
        """The `Pin.prices` among the nodes, and the index of a mover in each direction."""
        both = jnp.stack([a, -a])
        each = jnp.where(both > 0, cost / both, jnp.inf)
        return each.min(axis=1), each.argmin(axis=1)

    # A kind may bring a column of its own, whose indices follow the table's. Most have none.

    @property
    def own(self) -> Columns | None:
        """That column in each lane."""
        return None

    def with_own(self, change: Callable[[Columns], Columns]) -> Self:
        """This kind, with a `change` to that column."""
        return self

    def put_own(self, held: Held, beyond: Int[Array, "n lanes"]) -> Held:
        """`held`, with that column wherever an index is so far `beyond` the table, or 0 or more."""
        return held

    def best_own(self, dual: Values, excess: Callable[..., Values]) -> tuple[Values | float, Array]:
        """The largest `excess`(cost, gain, a) of that column, and how far beyond it lies."""
        return 0.0, jnp.zeros((), int)

    def nearest_node(self, position: Array, index: Int[Array, "n lanes"]) -> Int[Array, "n lanes"]:
        """`index`, with the nearest node in place of that column."""
        return index

    def room_to_move(
        self, held: Held, nodes: int, centre: Positions, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """The part of `low` to `high` that each slot can reach, and where it is now.

        All are distances from the `centre`, which is its nearest of so many `nodes`.
        """
        return low, high, jnp.zeros_like(low)


class NoPin(PinKind):
    """The kind of a solve without a pin."""

    is_smooth: ClassVar[bool] = False

    def on_nodes(self, position: Float[Values, " columns"]) -> Float[Array, "columns lanes"]:
        return jnp.zeros((len(position), 1))


class ProductPin(PinKind):
    """The product of the weights with any `coefficients` that vary smoothly along the table."""

    coefficients: Float[Values, "lanes columns"]

    def on_nodes(self, position: Float[Values, " columns"]) -> Float[Array, "columns lanes"]:
        return jnp.asarray(self.coefficients)


class SharePin(ProductPin):
    """The same for the shares of a mixture, whatever its density."""


class FormulaPin(PinKind):
    """The same for coefficients that are known at any position, and may have kinks."""

    nears_zero: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, position: Float[Array, "n #lanes"]) -> Positions:
        """a at positive positions."""

    @abc.abstractmethod
    def kinks(self) -> Float[Array, "kinks lanes"]:
        """Where a is not smooth, but changes as the distance to a power between 1 and 2."""

    def on_nodes(self, position: Float[Values, " columns"]) -> Float[Array, "columns lanes"]:
        position = jnp.asarray(position)[:, None]
        return self._where(position != NUISANCE, position)

    def between(self, position: Positions, interpolated: Positions) -> Positions:
        return self._where(position > 0, position)

    def _where(self, is_signal: Array, position: Array) -> Positions:
        return jnp.where(is_signal, self(jnp.where(is_signal, position, 1.0)), 0.0)


class StepPin(PinKind):
    """The paper's pin: the sum of the weights beyond the position of its `column`.

    η̃ may drop just below v* or just above. So that column follows the table's twice: first with
    a = 0, and then with a = 1.
    """

    is_smooth: ClassVar[bool] = False

    column: Columns

    def in_rows(self, index: Int[Values, " sets"], row: Int[Values, "sets rows"]) -> Self:
        position, cost, response = self.column
        return type(self)(Columns(position[index], cost[index], response[index[:, None], row]))

    def on_nodes(self, position: Float[Values, " columns"]) -> Float[Array, "columns lanes"]:
        return jnp.greater(position[:, None], self.column.position[None]) * 1.0

    def between(self, position: Positions, interpolated: Positions) -> Positions:
        return (position > self.column.position) * 1.0

    def cheapest(self, cost: Float[Array, "columns 1"], a: Array) -> tuple[Array, Array]:
        price = jnp.minimum(jnp.where(a > 0, cost, jnp.inf).min(axis=0), self.column.cost)
        prices = jnp.stack([price, jnp.full_like(price, jnp.inf)])
        return prices, jnp.full(prices.shape, len(cost) + 1)

    @property
    def own(self) -> Columns:
        return self.column

    def with_own(self, change: Callable[[Columns], Columns]) -> Self:
        return type(self)(change(self.column))

    def put_own(self, held: Held, beyond: Int[Array, "n lanes"]) -> Held:
        cost, response = jnp.asarray(self.column.cost), jnp.asarray(self.column.response)
        own = held._replace(cost=cost, response=response[None], coefficient=beyond * 1.0)
        return lanes.choose(beyond >= 0, own, held)

    def best_own(self, dual: Values, excess: Callable[..., Values]) -> tuple[Values, Array]:
        gain = lanes.total(self.column.response * dual)
        below, above = (excess(self.column.cost, gain, a) for a in (0.0, 1.0))
        return jnp.maximum(below, above), jnp.greater(above, below).astype(int)

    def nearest_node(self, position: Array, index: Int[Array, "n lanes"]) -> Int[Array, "n lanes"]:
        above = jnp.searchsorted(position, own := self.column.position)
        nearest = jnp.minimum(
            above - (own - position[above - 1] < position[above] - own), len(position) - 1
        )
        return jnp.where(index < len(position), index, nearest)

    def room_to_move(
        self, held: Held, nodes: int, centre: Positions, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """A slot stays on its side of the step."""
        step, above = self.column.position - centre, held.coefficient > 0
        low = jnp.where(above, jnp.maximum(low, step), low)
        high = jnp.where(above, high, jnp.minimum(high, step))
        return low, high, jnp.zeros_like(low) + jnp.where(held.column >= nodes, step, 0.0)


class Aim(NamedTuple):
    """The value of a pin, and what the solver derives from it."""

    value: Float[Array, " lanes"]
    sign: Float[Array, " lanes"]
    #: The unavoidable cost for each unit of the value. The certificate subtracts it, as its
    #: rounding error would dominate where the value is far too high.
    floor: Float[Array, " lanes"]
    #: After the floor is subtracted, the cheapest column costs nothing. Adding room·a keeps the
    #: certificate from dividing by that. It is about 1/value, but leaves every scale positive.
    room: Float[Array, " lanes"]

    @classmethod
    def at(cls, prices: Float[Array, "2 lanes"], value: Values | float) -> "Aim":
        """That of a pin with these `prices`."""
        value = jnp.ones(prices.shape[1]) * value
        sign = jnp.where(value < 0, -1.0, 1.0)
        room = jnp.minimum(1 / jnp.abs(lax.stop_gradient(value)), (prices[0] + prices[1]) / 2)
        return cls(value, sign, jnp.where(value < 0, -prices[1], prices[0]), sign * room)


class Pin(NamedTuple):
    """The condition a·w = value on one set of columns."""

    kind: PinKind
    coefficients: Float[Array, "columns lanes"]
    #: The least cost of raising a·w by one, and of lowering it; inf where no column can.
    prices: Float[Array, "2 lanes"]
    #: For both directions, a column that moves a·w that way.
    movers: Held
    aim: Aim

    def at(self, value: Float[Array, " lanes"]) -> "Pin":
        """This pin with another value, which may be tiny but not zero."""
        return self._replace(aim=Aim.at(self.prices, value))

    def price(self, upwards: Bool[Array, " lanes"]) -> Float[Array, " lanes"]:
        """Of the two `prices`, that of moving a·w `upwards`, or else downwards."""
        return jnp.where(upwards, self.prices[0], self.prices[1])

    def mover(self, upwards: Bool[Array, " lanes"]) -> Held:
        """The same of the two `movers`."""
        up, down = (jax.tree.map(lambda x, k=k: x[k : k + 1], self.movers) for k in (0, 1))
        return lanes.choose(upwards, up, down)

    def met_by(self, active: ActiveSet) -> ActiveSet:
        """`active` rescaled to meet it, with a new column if none has an a of the value's sign."""
        held, weight = active
        part = weight * held.coefficient * self.aim.sign
        towards, against = lanes.total(jnp.maximum(part, 0.0)), lanes.total(jnp.minimum(part, 0.0))
        wanted = jnp.abs(self.aim.value) - against
        weight = jnp.where(part > 0, safe_divide(weight, towards) * wanted, weight)
        mover = self.mover(self.aim.sign > 0)
        lightest = (towards == 0) & lanes.lowest(weight)
        needed = safe_divide(wanted, jnp.abs(mover.coefficient))
        return lanes.choose(lightest, ActiveSet(mover, needed), ActiveSet(held, weight))


def pin_kind(pin: Pin | None) -> PinKind:
    """The kind of a `pin`, or of none."""
    return NoPin() if pin is None else pin.kind
