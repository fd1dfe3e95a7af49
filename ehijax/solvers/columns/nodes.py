"""The table's own columns, each labelled by its index. Between them, a stencil refines a fit."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.runtime.devices import Batch
from ehijax.solvers import lanes
from ehijax.solvers.active_set import ActiveSet, Held, Solution
from ehijax.solvers.certificate import TINY, Duals, Offer
from ehijax.solvers.columns import refinement
from ehijax.solvers.columns.base import ColumnSet, Minimum
from ehijax.solvers.columns.stencil import at_nodes, coefficients_at
from ehijax.solvers.pins import Pin, PinKind, pin_kind

Index = Int[Array, "n lanes"]


class Nodes(ColumnSet):
    """Every column of the table, and any that the pin brings."""

    def hold(self, column: Index) -> Held:
        return at_nodes(self.problem.columns, column)

    def pinned(self, kind: PinKind, a: Float[Array, "columns lanes"], held: Held) -> Held:
        held = held._replace(coefficient=coefficients_at(a, held.column))
        return kind.put_own(held, held.column - len(a))

    def cheapest(self, kind: PinKind, a: Float[Array, "columns lanes"]) -> tuple[Array, Index]:
        return kind.cheapest(jnp.asarray(self.problem.columns.cost)[:, None], a)

    def price(self, duals: Duals) -> Offer:
        """One pass over q(v)."""
        table, pin = self.problem.columns, duals.pin
        gain, a = duals.gain(table), 0.0 if pin is None else pin.coefficients
        excess, index = lanes.peak(duals.excess(table.cost[:, None], gain, a))
        if self.problem.regulariser is not None:
            # Columns that only modulate have almost no cost, so gain over cost would always choose
            # them. Rank by gain over response instead.
            pinned, room = duals.pinned(a), 0.0 if pin is None else pin.aim.room * a
            size = self.problem.column_sizes()[:, None] + jnp.abs(pinned) + jnp.abs(room) + TINY
            _, index = lanes.peak((gain - table.cost[:, None] - pinned) / size)
        own, beyond = pin_kind(pin).best_own(duals.dual, duals.excess)
        index = jnp.where(own > excess, len(table.cost) + beyond, index)
        return Offer(jnp.maximum(own, excess), self.held(pin, index[None]), self.noise(pin))

    def start(self, slots: int) -> Solution:
        """Each background, and the last column."""
        cost = self.problem.columns.cost
        slot, weight = self.first_weights(slots, cost[-1])
        index = namespace(self).where(slot < self.problem.nuisances, slot, len(cost) - 1)
        return Solution(index, weight)

    def on_table(self, solution: Solution) -> tuple[Int[Values, "n lanes"], Values]:
        return solution.column, solution.weight

    def is_signal(self, column: Index) -> Bool[Values, "slots lanes"]:
        return column >= self.problem.nuisances

    def error(self, pin: Pin | None, optimum: ActiveSet) -> Float[Array, " lanes"]:
        return lanes.total(refinement.dips(self.problem, pin, optimum))

    def refine(self, pin: Pin | None, optimum: ActiveSet, tolerance: Array | float) -> Minimum:
        return refinement.refine(self.problem, pin, optimum, tolerance)

    def batch(self, slots: int) -> Batch:
        """On a CPU, as many lanes as its cache holds."""
        columns, rows = self.problem.columns.response.shape[:2]
        numbers = 4 * columns + 16 * slots * (rows + slots)
        # Many rows vectorise well by themselves, and a single lane never waits for a slower one.
        cpu = 64 if numbers < 6000 else 32 if numbers < 16_000 else 16
        return Batch(16 * numbers, 1 if rows > lanes.FEW_ROWS else cpu, at_most=4096)

    def least_effect(self, pin: Pin, upwards: Array, effect: Float[Values, "columns 1"]) -> Array:
        towards = jnp.where(upwards, pin.coefficients, -pin.coefficients)
        return jnp.where(towards > 0, effect / towards, jnp.inf).min(axis=0)
