"""The active set: the few columns in use and their weights, in a fixed number of *slots*.

By Carathéodory's theorem an optimum needs at most one column for each row and one for the pin (the
paper's section 3). The set does not grow and shrink, as compiled code needs fixed shapes.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ehijax.solvers import lanes
from ehijax.solvers.problem import Problem, Rows

#: What tells a column from the others of its set, which alone knows what it means. It is a pytree
#: whose leaves have the slots first and the lanes last.
Label = Any


class Solution(NamedTuple):
    """Each slot's column and its weight. A free slot has weight 0."""

    column: Label
    weight: Float[Array, "slots lanes"]


class Held(NamedTuple):
    """Columns with their numbers, so that no iteration has to look them up again."""

    column: Label
    cost: Float[Array, "n lanes"]
    response: Float[Array, "n rows lanes"]
    coefficient: Float[Array, "n lanes"]  #: a, in the pin's a·w

    def equals(self, other: "Held") -> Bool[Array, "n lanes"]:
        """Which of these columns are the single `other` one."""
        same = jax.tree.leaves(jax.tree.map(jnp.equal, self.column, other.column))
        return functools.reduce(jnp.logical_and, (x.all(range(1, x.ndim - 1)) for x in same))


class ActiveSet(NamedTuple):
    """The columns in use, and their weights."""

    held: Held
    weight: Float[Array, "slots lanes"]

    @property
    def solution(self) -> Solution:
        return Solution(self.held.column, self.weight)

    @property
    def pinned(self) -> Float[Array, " lanes"]:
        """a·w."""
        return lanes.total(self.weight * self.held.coefficient)

    def expectation(self, rows: Rows) -> Float[Array, "rows lanes"]:
        """γ of each row."""
        return lanes.combine(self.weight, self.held.response) + rows.in_lanes().offset

    def objective(self, problem: Problem) -> Float[Array, " lanes"]:
        """L of eq. 3.5."""
        loss = problem.rows.in_lanes().loss(self.expectation(problem.rows))
        return 2 * (lanes.total(self.weight * self.held.cost) + problem.constant + loss)


def slots_for(rows: int, nuisances: int) -> int:
    """Enough slots for nearly any problem of this size class."""
    # An optimum uses at most rows + 1, and typically ∛rows. One more takes the entering column.
    return min(rows + 2, 4 * math.ceil((nuisances + 14 + rows ** (1 / 3)) / 4))
