"""A family of mixtures of the table's columns, which are the candidates in place of those."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import broadcasting, namespace, to_host
from ehijax.core.numerics import safe_divide
from ehijax.runtime.programs import program
from ehijax.solvers import lanes
from ehijax.solvers.active_set import ActiveSet, Held, Solution
from ehijax.solvers.certificate import Duals, Offer, duals_of
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.columns.oracle import Member, Members, PerShare
from ehijax.solvers.pins import Pin, PinKind, SharePin
from ehijax.solvers.places import is_regular
from ehijax.solvers.problem import NUISANCE

#: Pricing may overstate the excess by this share. That costs less than to find it exactly.
_SLACK = 2.0


class Mixtures(ColumnSet):
    """The `members`, and the backgrounds."""

    members: Members

    def weights(self, column: Member) -> Float[Values, "n columns lanes"]:
        """What a unit weight on each of these mixtures puts on the table's columns."""
        is_background = self.problem.columns.position == NUISANCE
        each = self._density(column)[:, None] * self.members.unit[None, :, None]
        return column.share * (each + is_background[None, :, None])

    def hold(self, column: Member) -> Held:
        (_, cost, response), weights = self.problem.columns, self.weights(column)
        cost = jnp.einsum("ncl,c->nl", weights, cost)
        indices = "ncl,lrc->nrl" if self.problem.columns.has_lanes else "ncl,cr->nrl"
        return Held(column, cost, jnp.einsum(indices, weights, response), 0 * cost)

    def coefficients(self, kind: PinKind) -> Float[Array, "columns lanes"]:
        """Those of a pin on shares hold at the first reference's density."""
        a = super().coefficients(kind)
        if not isinstance(kind, SharePin):
            return a
        return safe_divide(a, self.members.density[0] * self.members.unit[:, None])

    def pinned(self, kind: PinKind, a: Float[Array, "columns lanes"], held: Held) -> Held:
        each = jnp.sum(held.column.share * (self.members.unit[:, None] * a)[None], axis=1)
        density = jnp.einsum("nrl,r->nl", held.column.reference, self._pinned_density(kind))
        return held._replace(coefficient=each * density)

    def cheapest(self, kind: PinKind, a: Float[Array, "columns lanes"]) -> tuple[Array, Member]:
        form, signs = self._form(kind, a), jnp.array([1.0, -1.0])
        cost = self.members.per_share(self.problem.columns.cost[:, None])
        movers = lax.map(lambda sign: self.members.best_ratio(sign * form, cost)[0], signs)
        held = self.pinned(kind, a, self.hold(jax.tree.map(lambda x: x[:, 0], movers)))
        moved = held.coefficient * signs[:, None]
        return jnp.where(moved > 0, held.cost / moved, jnp.inf), held.column

    def price(self, duals: Duals) -> Offer:
        problem, members, pin = self.problem, self.members, duals.pin
        cost, gain = problem.columns.cost[:, None], duals.gain(problem.columns)
        a = 0.0 if pin is None else self._form(pin.kind, pin.coefficients)
        floor, room = (0.0, 0.0) if pin is None else (pin.aim.floor, pin.aim.room)
        fall = members.per_share(gain - cost) - duals.pinned(a)
        scales = [members.per_share(cost) + (room - floor) * a]
        if problem.regulariser is not None:  # the column that enters is ranked as in `Nodes`
            sizes = members.per_share(problem.column_sizes()[:, None])
            scales.append(sizes + jnp.abs(duals.pinned(a)) + jnp.abs(room * a))
        found, factors = zip(*(members.best_ratio(fall, x, _SLACK) for x in scales), strict=True)
        held = self.held(pin, found[0])
        (excess,) = duals.excess(
            held.cost, lanes.inner(held.response, duals.dual), held.coefficient
        )
        excess *= factors[0]
        is_background = problem.columns.position[:, None] == NUISANCE
        own, index = lanes.peak(jnp.where(is_background, duals.excess(cost, gain, 0.0), 0.0))
        background = Member(lanes.at(index, len(cost))[None] * 1.0, 0 * found[0].reference)
        best = self.held(pin, lanes.choose(own > excess, background, found[-1]))
        return Offer(jnp.maximum(own, excess), best, self.noise(pin))

    def start(self, slots: int) -> Solution:
        """Each background, and the typical member that reaches furthest."""
        members, xp = self.members, namespace(self)
        index, references = np.arange(len(members.unit)), np.arange(len(members.density))
        own = xp.argmax(xp.max(index[None] * (members.typical > 0), axis=1))
        share, density = xp.asarray(members.typical)[own], xp.asarray(members.density)[own]
        cost = density * (share * members.unit) @ self.problem.columns.cost
        slot, weight = self.first_weights(slots, cost)
        is_signal = (slot >= self.problem.nuisances)[:, None]
        share = xp.where(is_signal, share[None, :, None], index[None, :, None] == slot[:, None])
        return Solution(Member(share, is_signal * (references == own)[None, :, None] * 1.0), weight)

    def on_table(self, solution: Solution) -> tuple[Int[Values, "n lanes"], Values]:
        weight = (self.weights(solution.column) * solution.weight[:, None]).sum(axis=0)
        return np.indices(weight.shape)[0], weight

    def is_signal(self, column: Member) -> Bool[Values, "slots lanes"]:
        return column.reference.any(axis=1)

    def error(self, pin: Pin | None, optimum: ActiveSet) -> Float[Array, " lanes"]:
        """A mixture takes q as linear between nodes, which errs by a quarter of its sag in two."""
        table, (duals, _) = self.problem.columns, duals_of(self.problem, pin, optimum)
        q = table.cost[:, None] - duals.gain(table)
        if pin is not None:
            q += duals.pinned(pin.coefficients)
        spacing, weight = jnp.diff(table.position)[:, None], self.on_table(optimum.solution)[1]
        before, after = spacing[:-1], spacing[1:]
        sag = safe_divide(after * q[:-2] + before * q[2:], before + after) - q[1:-1]
        is_smooth = is_regular(
            jnp.minimum(before, after), before + after, table.position[:-2, None]
        )
        return jnp.abs(lanes.total(jnp.where(is_smooth, weight[1:-1] * sag, 0.0))) / 2

    def minimum(self, pin: Pin | None, optimum: ActiveSet, slope: Array) -> Float[Array, " lanes"]:
        """The family's own bounds may have derivatives too, which move its members."""
        fixed = lax.stop_gradient((self, pin, optimum, slope))
        return _with_moving_members(super().minimum(pin, optimum, slope), self.members, fixed)

    def ratio_range(
        self, x: Float[Values, "lanes columns"], y: Float[Values, "lanes columns"]
    ) -> Float[Values, "2 lanes"]:
        # Measured from the far end of the table's own range, each ratio is positive.
        ends = super().ratio_range(x, y)
        xp = namespace(ends)
        low, high = xp.where(xp.isfinite(ends), ends, 0.0)[..., None]
        weights = to_host(_highest_ratios(self, (high * y - x, x - low * y), y))
        sums = ((weights * z[None]).sum(axis=2).T for z in (x, y))
        return super().ratio_range(*sums)

    def reduced_costs(self, pin: Pin | None, optimum: ActiveSet, slope: Array) -> PerShare:
        """The paper's q for a unit share."""
        table, (duals, _) = self.problem.columns, duals_of(self.problem, pin, optimum)
        q = 2 * self.members.per_share(table.cost[:, None] - duals.gain(table))
        return q if pin is None else q - slope * self._form(pin.kind, pin.coefficients)

    def _density(self, column: Member) -> Float[Values, "n lanes"]:
        return (column.reference * self.members.density[None, :, None]).sum(axis=1)

    def _pinned_density(self, kind: PinKind) -> Float[Array, " references"]:
        density = jnp.asarray(self.members.density)
        return jnp.full_like(density, density[0]) if isinstance(kind, SharePin) else density

    def _form(self, kind: PinKind, a: Float[Array, "columns lanes"]) -> PerShare:
        return self.members._replace(density=self._pinned_density(kind)).per_share(a)


@program
def _highest_ratios(
    columns: Mixtures, tops: tuple[Array, ...], bottom: Values
) -> Float[Array, "tops lanes columns"]:
    """For each of the `tops`, the weights of the member with the largest ratio to the `bottom`."""
    members = columns.members

    def highest(top: Array) -> Array:
        member, _ = members.best_ratio(members.per_share(top.T), members.per_share(bottom.T))
        return jnp.asarray(columns.weights(member))[0].T

    return lax.map(highest, jnp.stack(tops))


@jax.custom_jvp
def _with_moving_members(value: Array, members: Members, solved: Any) -> Array:
    """`value`, whose derivative gains what a change of the `members` does. Only that costs work."""
    return value


@_with_moving_members.defjvp
@broadcasting
def _moving_members(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Every member in use has the least q of its reference, so it moves as that minimum does."""
    value, members, (columns, pin, optimum, slope) = primals
    q = columns.reduced_costs(pin, optimum, slope)
    weight = jnp.sum(optimum.weight[:, None] * optimum.held.column.reference, axis=0)

    def total(members: Members) -> Array:
        return jnp.sum(weight[:, None] * q * members.highest(-q), axis=(0, 1))

    return value, tangents[0] + jax.jvp(total, (members,), (tangents[1],))[1]
