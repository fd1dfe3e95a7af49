"""The best member of a family of mixtures, which is too large to list.

A linear form is highest for the member that fills its room in order of falling value. A ratio of
two forms takes a few of those, by Dinkelbach's iteration.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.numerics import either, safe_divide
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
        return share + _filled(value, jnp.asarray(self.room), jnp.asarray(self.spare))

    def best(self, value: PerShare) -> Member:
        """The member with the highest `value`."""
        share = self.highest(value)
        own = lanes.at(jnp.argmax(jnp.sum(share * value, axis=1), axis=0), len(share)) * 1.0
        return Member(jnp.sum(share * own[:, None], axis=0)[None], own[None])

    def best_ratio(
        self, top: PerShare, bottom: PerShare, slack: float = 0.0
    ) -> tuple[Member, Float[Array, " lanes"]]:
        """The member with the largest positive `top` over `bottom`, or else with the largest `top`.

        No member may have a negative `bottom`. The second result is a factor by which the largest
        ratio may exceed that member's. It is proven, and at most 1 + `slack`.
        """
        top, bottom = jnp.broadcast_arrays(top, bottom)
        least = self._at_least(bottom) if slack else 0.0

        def improve(state: Any) -> Any:
            ratio, member, _, rounds = state
            better = self.best(top - (known := jnp.maximum(ratio, 0.0)) * bottom)
            share = better.share * better.reference.swapaxes(0, 1)
            above, below = (jnp.sum(share * x, axis=(0, 1)) for x in (top, bottom))
            found = above / (jnp.maximum(below, 0.0) + TINY)
            rises = found > ratio + 1e-9 * jnp.abs(ratio)
            # No ratio exceeds the known one by more than this surplus over the least bottom.
            bound = jnp.where(least > 0, known + (above - known * below) / least, jnp.inf)
            factor = jnp.where(rises & (found > 0), bound / found, 1.0)
            return *lanes.choose(rises, (found, better), (ratio, member)), factor, rounds + 1

        def is_open(state: Any) -> Array:
            return jnp.any(state[2] > 1 + slack) & (state[3] < _MOST_ROUNDS)

        references, columns, width = top.shape
        none = Member(jnp.zeros((1, columns, width)), jnp.zeros((1, references, width)))
        start = jnp.full(width, -1e300), none, jnp.full(width, jnp.inf, float), 0
        _, member, factor, _ = lax.while_loop(is_open, improve, start)
        return member, jnp.clip(factor, 1.0, 1 + slack)

    def _at_least(self, value: PerShare) -> Float[Array, " lanes"]:
        """A lower bound on every member's `value`."""
        lowest = jnp.min(jnp.where(self.unit[None, :, None] > 0, value, jnp.inf), axis=1)
        movable = (self.spare + self.substructure)[:, None]
        return jnp.min(_weighed(jnp.asarray(self.least), value) + movable * lowest, axis=0)


def _filled(
    value: PerShare, room: Float[Array, "references columns"], spare: Float[Array, " references"]
) -> PerShare:
    """The `spare` share, put into the `room` with the highest `value`. Ties fill evenly."""
    rank = _ranks(*lax.stop_gradient((value, room, spare)))
    full, tied = (room[..., None] * x for x in (rank > 0, rank == 0))
    left = spare[:, None] - _weighed(room, rank > 0)
    part = safe_divide(left, _weighed(room, rank == 0))[:, None]
    # The clip only guards against rounding, so the derivative passes it.
    return full + tied * (part + lax.stop_gradient(jnp.clip(part, 0.0, 1.0) - part))


def _ranks(value: PerShare, room: Array, spare: Array) -> PerShare:
    """1 for each column that the `spare` share fills, 0 where it ends, and −1 for the rest.

    This is quickselect, with the mean of the values in a bracket as the pivot: several times faster
    than XLA's sort. Values are compared only inside the loop. Outside it XLA may compute them again
    and round them differently, so that a tie would hold in one place and not in another.
    """

    def narrow(state: Any) -> Any:
        bracket, pivot, *_ = state  # each end has a value, and the room above that
        new = pivot, _weighed(room, value > pivot[:, None])
        fits = new[1] <= spare[:, None]
        (low, most), (high, least) = bracket = either(fits, (bracket[0], new), (new, bracket[1]))
        rank = 1.0 * (value > high[:, None]) - (value <= low[:, None])
        mean = safe_divide(_weighed(room, jnp.where(rank == 0, value, 0.0)), most - least)
        mean = jnp.clip(mean, low, high)
        return bracket, mean, rank, jnp.any(abs(mean - pivot) > 0)

    zeros = jnp.zeros_like(value[:, 0])
    bracket = (zeros - jnp.inf, zeros + room.sum(axis=1)[:, None]), (zeros + jnp.inf, zeros)
    start = bracket, zeros + jnp.inf, jnp.zeros_like(value), jnp.array(True)
    return lax.while_loop(lambda state: state[3], narrow, start)[2]


def _weighed(room: Array, x: Array) -> Float[Array, "references lanes"]:
    return jnp.stack([own @ each for own, each in zip(room, x.astype(float), strict=True)])
