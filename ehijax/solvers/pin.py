"""The pin: one linear condition on the weights, a·w = value, in each lane.

The paper's η̃(v*) = η̃* (eq. 4.13) is the pin whose a is 0 below v* and 1 above. The events in
another detector, or a modulation amplitude, are pins with other a, of either sign.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import Pytree
from ehijax.solvers import lanes, oracle
from ehijax.solvers.problem import NUISANCE, Columns, Members, Problem
from ehijax.solvers.spline import Spline, place_of


class Formula(Pytree, abc.ABC):
    """Coefficients that are known at any position. The first axis of each leaf is the lanes."""

    @abc.abstractmethod
    def __call__(self, position: Float[Array, "n #lanes"]) -> Float[Array, "n lanes"]:
        """a at positive positions."""

    @abc.abstractmethod
    def kinks(self) -> Float[Array, "kinks lanes"]:
        """Where a is not smooth, but changes as the distance to a power between 1 and 2."""


class Shares(NamedTuple):
    """Coefficients of the shares in a member of a family, whatever its density."""

    coefficients: Float[Values, "lanes columns"]


class Target(NamedTuple):
    """The value of a pin, and what the solver derives from it."""

    value: Float[Array, " lanes"]
    sign: Float[Array, " lanes"]
    #: The unavoidable cost for each unit of the value. The certificate subtracts it, as its
    #: rounding error would dominate where the value is far too high.
    floor: Float[Array, " lanes"]
    #: After the floor is subtracted, the cheapest column costs nothing. Adding room·a keeps the
    #: certificate from dividing by that. It is about 1/value, but leaves every scale positive.
    room: Float[Array, " lanes"]


class Pin(NamedTuple):
    """The condition a·w = value on one table, as `pin_on` makes it."""

    coefficients: Float[Array, "columns lanes"]
    #: For the paper's pin, the column at v*, with the lanes last. η̃ may drop just below v* or just
    #: above, so it follows the table's columns twice: first with a = 0, and then with a = 1.
    jump: Columns | None
    #: The least cost of raising a·w by one, and of lowering it; inf where no column can.
    prices: Float[Array, "2 lanes"]
    #: For both directions, a column that moves a·w that way.
    movers: Int[Array, "2 lanes"]
    target: Target
    formula: Formula | None = None
    #: For a pin on `Shares`, the density at which its `coefficients` hold.
    density: Float[Values, ""] | None = None

    def form(self, members: Members) -> oracle.Form:
        """a, as the oracle takes it."""
        found = oracle.form_of(members, self.coefficients)
        return (
            found if self.density is None else found * self.density / members.density[:, None, None]
        )

    def of_members(self, members: Members, weights: Float[Array, "n columns lanes"]) -> Array:
        """a of the members that have these `weights` on the columns."""
        a = jnp.sum(weights * self.coefficients[None], axis=1)
        if self.density is None:
            return a
        return safe_divide(
            a * self.density, jnp.einsum("ncl,c->nl", weights, safe_divide(1.0, members.unit))
        )

    def at(self, value: Float[Array, " lanes"]) -> "Pin":
        """This pin with another value, which may be tiny but not zero."""
        return self._replace(target=_target(self.prices, value))

    def price(self, upwards: Bool[Array, " lanes"]) -> Float[Array, " lanes"]:
        """Of the two `prices`, that of moving a·w `upwards`, or else downwards."""
        return jnp.where(upwards, self.prices[0], self.prices[1])


#: What is pinned in each lane: the sum of the weights beyond the position of a column, or the
#: product with any coefficients that vary smoothly along the table, or that a formula gives.
Quantity = Columns | Float[Values, "lanes columns"] | Formula | Shares


def pin_on(
    problem: Problem, quantity: Quantity, value: Float[Array, " lanes"] | float = 1.0
) -> Pin:
    """The pin that holds `quantity` at `value`."""
    if problem.family is not None:
        return _on_family(problem.columns, problem.family, quantity, value)
    cost = lax.stop_gradient(problem.columns.cost)[:, None]
    formula = quantity if isinstance(quantity, Formula) else None
    if formula is not None:
        position = jnp.asarray(problem.columns.position)[:, None]
        own = position != NUISANCE
        quantity = jnp.where(own, formula(jnp.where(own, position, 1.0)), 0.0).T
    if isinstance(quantity, Columns):
        a = jnp.greater(problem.columns.position[:, None], quantity.position[None]) * 1.0
        jump = _on_spline(problem, quantity._replace(response=quantity.response.T))
        price = jnp.minimum(jnp.where(a > 0, cost, jnp.inf).min(axis=0), jump.cost)
        prices = jnp.stack([lax.stop_gradient(price), jnp.full_like(price, jnp.inf)])
        movers = jnp.full(prices.shape, len(cost) + 1)
    else:
        a, jump = jnp.asarray(quantity).T, None
        both = lax.stop_gradient(jnp.stack([a, -a]))
        each = jnp.where(both > 0, cost / both, jnp.inf)
        prices, movers = each.min(axis=1), each.argmin(axis=1)
    return Pin(a, jump, prices, movers, _target(prices, value * jnp.ones(a.shape[1])), formula)


def _on_family(table: Columns, members: Members, quantity: Any, value: Array | float) -> Pin:
    density = None
    if isinstance(quantity, Shares):
        density = members.density[0]
        quantity = safe_divide(quantity.coefficients, density * members.unit[None])
    pin = Pin(jnp.asarray(quantity).T, None, None, None, None, None, density)  # type: ignore[arg-type]
    a, cost = pin.form(members), oracle.form_of(members, table.cost[:, None])
    movers = lax.map(
        lambda sign: oracle.best_ratio(members, sign * a, cost)[0], jnp.array([1.0, -1.0])
    )
    moved = pin.of_members(members, movers) * jnp.array([[1.0], [-1.0]])
    prices = jnp.where(moved > 0, jnp.einsum("ncl,c->nl", movers, table.cost) / moved, jnp.inf)
    return pin._replace(prices=prices, movers=movers).at(value * jnp.ones(a.shape[-1]))


def _on_spline(problem: Problem, jump: Columns) -> Columns:
    """The pin's own column as the table's spline has it, so that a step can slide off smoothly."""
    if problem.runs is None:
        return jump
    position = problem.columns.position
    spline = Spline.at(problem, place := place_of(position, jump.position)[None])
    cost, response = spline.values(spline.weights()[0], problem)
    inside = ((place > spline.run[0]) & (place < spline.run[1]))[0]
    return lanes.choose(inside, Columns(jump.position, cost[0], response[0]), jump)


def _target(prices: Array, value: Array) -> Target:
    sign = jnp.where(value < 0, -1.0, 1.0)
    room = jnp.minimum(1 / jnp.abs(lax.stop_gradient(value)), (prices[0] + prices[1]) / 2)
    return Target(value, sign, jnp.where(value < 0, -prices[1], prices[0]), sign * room)
