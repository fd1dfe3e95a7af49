"""The convex form of the fit.

With a drop w_k ≥ 0 of the halo function at each tabulated speed,

    L/2 = constant + Σ_k w_k cost_k + Σ_r φ_r(γ_r),    γ_r = offset_r + Σ_k w_k response_kr.

An event or a Poisson bin is a row with φ = −events · ln γ. A Gaussian measurement is a row whose γ
is its pull, with φ = γ²/2 − γ: the missing γ is part of the costs, which keeps them all positive.
A pin adds the constraint that the drops to the right of v* add up to η*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ehijax.core.numerics import product
from ehijax.core.pytree import Leaf

#: The speed of a column that is a background normalisation, which puts it left of every pin.
NUISANCE = -1.0


class Rows(NamedTuple):
    """The data. `quadratic` marks the Gaussian rows, and is None if there are none."""

    events: Leaf
    offset: Leaf
    quadratic: Leaf | None

    def loss(self, gamma: Array) -> Array:
        """Σ φ(γ)."""
        terms = -self.events * jnp.log(self._positive(gamma))
        if self.quadratic is not None:
            terms = jnp.where(self.quadratic, gamma**2 / 2 - gamma, terms)
        return terms.sum()

    def derivatives(self, gamma: Array) -> tuple[Array, Array]:
        """−φ′ and φ″ of each row."""
        inverse = 1 / self._positive(gamma)
        pull, curvature = self.events * inverse, self.events * inverse**2
        if self.quadratic is None:
            return pull, curvature
        return jnp.where(self.quadratic, 1 - gamma, pull), jnp.where(self.quadratic, 1.0, curvature)

    def _positive(self, gamma: Array) -> Array:
        return jnp.where(self.events > 0, gamma, 1.0)


class Columns(NamedTuple):
    """Candidate steps: a speed, a cost and a row of responses for each."""

    position: Array
    cost: Array
    response: Array

    def take(self, index: Array | slice | int) -> "Columns":
        """The columns at `index`."""
        return jax.tree.map(lambda x: x[index], self)

    def join(self, other: "Columns") -> "Columns":
        """These columns followed by `other`."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, other)


class Problem(NamedTuple):
    """Background normalisations come first among the columns, then speeds in rising order."""

    rows: Rows
    columns: Columns
    constant: Array
    nuisances: Leaf = 0  #: how many of the columns are background normalisations


class Pin(NamedTuple):
    """η(v*+) ≤ η* ≤ η(v*−), so the column of v* is a candidate on both sides.

    Its two copies follow the problem's columns: the left one at index J, the right one at J + 1.
    """

    column: Columns
    eta: Array
    #: The lowest cost on the right. Every candidate pays η* times this, so it is set aside:
    #: otherwise it would swamp the certificate where η* is far too high.
    floor: Array


class Solution(NamedTuple):
    """A fixed number of slots, each a column's index and its weight. A free slot has weight 0."""

    column: Array
    weight: Array


def make_pin(problem: Problem, column: Columns, eta: Array) -> Pin:
    """The pin at the speed of a single `column`."""
    table = problem.columns
    floor = jnp.min(jnp.where(table.position > column.position, table.cost, column.cost))
    return Pin(column, eta, lax.stop_gradient(jnp.minimum(floor, column.cost)))


def occupants(problem: Problem, pin: Pin | None, index: Array) -> tuple[Columns, Array]:
    """The columns at `index`, and which of them lie right of the pin."""
    size = len(problem.columns.cost)
    table = problem.columns.take(jnp.minimum(index, size - 1))
    if pin is None:
        return table, jnp.zeros(index.shape, bool)
    pinned = index >= size
    columns = Columns(
        jnp.where(pinned, pin.column.position, table.position),
        jnp.where(pinned, pin.column.cost, table.cost),
        jnp.where(pinned[:, None], pin.column.response[None], table.response),
    )
    return columns, (index > size) | (columns.position > pin.column.position)


def expectation(rows: Rows, columns: Columns, weight: Array) -> Array:
    """γ of each row."""
    return rows.offset + product(weight, columns.response)


def objective(problem: Problem, columns: Columns, weight: Array) -> Array:
    """L = −2 ln L with `weight` on any `columns`."""
    loss = problem.rows.loss(expectation(problem.rows, columns, weight))
    return 2 * (problem.constant + jnp.sum(weight * columns.cost) + loss)


def minimum(problem: Problem, pin: Pin | None, solution: Solution) -> Array:
    """L at an optimal `solution`, with the derivatives of the minimum itself.

    By the envelope theorem they are the partial derivatives at fixed weights, except that the
    weights on the right follow η*.
    """
    index, weight = lax.stop_gradient(solution)
    columns, right = occupants(problem, pin, index)
    if pin is not None:
        weight = jnp.where(right, weight / lax.stop_gradient(pin.eta) * pin.eta, weight)
    return objective(problem, columns, weight)
