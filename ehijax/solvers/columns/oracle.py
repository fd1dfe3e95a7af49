"""The best member of a family of mixtures, which is too large to list.

A linear form is highest for the member that fills its room in order of falling value: one sort. A
ratio of two forms takes a few of those, by Dinkelbach's iteration.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.numerics import safe_divide
from ehijax.solvers import lanes
from ehijax.solvers.certificate import TINY

_MOST_ROUNDS = 50

#: A linear form: the value of a unit share at each column, for each reference.
PerShare = Float[Array, "references columns lanes"]


class Member(NamedTuple):
    """The label of a mixture. A background has its whole share on its column, and no reference."""

    share: Float[Array, "n columns lanes"]
    reference: Float[Array, "n references lanes"]  #: 1 for its own, and 0 for the others


class Members(NamedTuple):
    """A family of mixtures of a table's columns.

    A member is a *reference*'s `density`, times a share of 1 spread over the columns: its `least`,
    its `spare` share within its `room`, and the `substructure` anywhere.
    """

    least: Float[Values, "references columns"]
    room: Float[Values, "references columns"] | None
    spare: Float[Values, " references"]
    substructure: Scalar
    density: Float[Values, " references"]
    unit: Float[Values, " columns"]  #: the weight of the whole share at unit density; 0 if no part
    typical: Float[Values, "references columns"]  #: shares that leave out no column needlessly

    def per_share(self, x: Float[Values, "columns #lanes"]) -> PerShare:
        """The form of what a unit weight on each column gives."""
        return jnp.asarray(self.density[:, None, None] * self.unit[None, :, None] * x[None])

    def highest(self, value: PerShare) -> PerShare:
        """For each reference, the shares with the highest `value`."""
        value = jnp.where(self.unit[None, :, None] > 0, lax.stop_gradient(value), -jnp.inf)
        peak = lax.broadcasted_iota(int, value.shape, 1) == jnp.argmax(value, axis=1, keepdims=True)
        share = jnp.asarray(self.least[..., None] + self.substructure * peak)
        if self.room is None:
            return share
        filled = jax.vmap(jax.vmap(_filled, (1, None, None), 1))
        return share + filled(value, jnp.asarray(self.room), jnp.asarray(self.spare))

    def best(self, value: PerShare) -> Member:
        """The member with the highest `value`."""
        share = self.highest(value)
        own = lanes.at(jnp.argmax(jnp.sum(share * value, axis=1), axis=0), len(share)) * 1.0
        return Member(jnp.sum(share * own[:, None], axis=0)[None], own[None])

    def best_ratio(self, top: PerShare, bottom: PerShare) -> Member:
        """The member with the largest positive `top` over `bottom`, or else with the largest `top`.

        No member may have a negative `bottom`.
        """
        top, bottom = jnp.broadcast_arrays(top, bottom)

        def improve(state: Any) -> Any:
            ratio, member, _, rounds = state
            better = self.best(top - jnp.maximum(ratio, 0.0) * bottom)
            share = better.share * better.reference.swapaxes(0, 1)
            above, below = (jnp.sum(share * x, axis=(0, 1)) for x in (top, bottom))
            found = above / (jnp.maximum(below, 0.0) + TINY)
            rises = found > ratio + 1e-9 * jnp.abs(ratio)
            going = jnp.any(rises & (found > 0))
            return *lanes.choose(rises, (found, better), (ratio, member)), going, rounds + 1

        references, columns, width = top.shape
        none = Member(jnp.zeros((1, columns, width)), jnp.zeros((1, references, width)))
        start = jnp.full(width, -1e300), none, jnp.array(True), 0
        return lax.while_loop(lambda x: x[2] & (x[3] < _MOST_ROUNDS), improve, start)[1]


def _filled(value: Float[Array, " columns"], room: Array, spare: Array) -> Array:
    """The `spare` share, put into the `room` with the highest `value`. Ties fill evenly.

    Only the sorted values are compared. XLA may compute `value` twice and round it differently, so
    that a tie with it would hold in one place and not in another.
    """
    ordered, order = lax.sort((-value, jnp.arange(len(value), dtype=jnp.int32)), num_keys=1)
    sizes = lax.stop_gradient(room)[order]
    last = ordered[jnp.minimum(jnp.sum(jnp.cumsum(sizes) < spare), len(room) - 1)]
    rank = (ordered > last) * 1.0 - (ordered < last)
    rank = jnp.zeros_like(rank).at[order].set(rank, unique_indices=True, mode="promise_in_bounds")
    full, tied = room * (rank < 0), room * (rank == 0)
    part = safe_divide(spare - full.sum(), tied.sum())
    # The clip only guards against rounding, so the derivative passes it.
    return full + tied * (part + lax.stop_gradient(jnp.clip(part, 0.0, 1.0) - part))
