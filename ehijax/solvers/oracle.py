"""The best member of a family of mixtures, which is too large to list.

A linear form is highest for the member that fills its room in order of falling value: one sort. A
ratio of two forms takes a few of those, by Dinkelbach's iteration.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.numerics import safe_divide
from ehijax.solvers import lanes
from ehijax.solvers.problem import Members

_MOST_ROUNDS, _TINY = 50, 1e-200

#: The value of a unit share at each column, for each reference.
Form = Float[Array, "references columns lanes"]


def form_of(members: Members, x: Float[Values, "columns #lanes"]) -> Form:
    """The form of what a unit weight on each column gives."""
    return jnp.asarray(members.density[:, None, None] * members.unit[None, :, None] * x[None])


def best_ratio(members: Members, top: Form, bottom: Form) -> Float[Array, "1 columns lanes"]:
    """The member with the largest positive `top` over `bottom`, or else with the largest `top`.

    No member may have a negative `bottom`.
    """
    top, bottom = jnp.broadcast_arrays(top, bottom)

    def best_at(ratio: Array) -> tuple[Array, Array]:
        value = top - ratio * bottom
        share = _highest(members, value)
        share *= lanes.at(jnp.argmax(jnp.sum(share * value, axis=1), axis=0), len(share))[:, None]
        above, below = (jnp.sum(share * x, axis=(0, 1)) for x in (top, bottom))
        member = jnp.sum(form_of(members, jnp.ones((top.shape[1], 1))) * share, axis=0)
        return above / (jnp.maximum(below, 0.0) + _TINY), member[None]

    def improve(state: Any) -> Any:
        ratio, member, _, rounds = state
        found, better = best_at(jnp.maximum(ratio, 0.0))
        rises = found > ratio + 1e-9 * jnp.abs(ratio)
        going = jnp.any(rises & (found > 0))
        return *lanes.choose(rises, (found, better), (ratio, member)), going, rounds + 1

    start = jnp.full(top.shape[-1], -1e300), jnp.zeros((1, *top.shape[1:])), jnp.array(True), 0
    return lax.while_loop(lambda x: x[2] & (x[3] < _MOST_ROUNDS), improve, start)[1]


def _highest(members: Members, value: Form) -> Form:
    """For each reference, the shares with the highest `value`."""
    value = jnp.where(members.unit[None, :, None] > 0, value, -jnp.inf)
    peak = lax.broadcasted_iota(int, value.shape, 1) == jnp.argmax(value, axis=1, keepdims=True)
    share = jnp.asarray(members.least[..., None] + members.substructure * peak)
    if members.room is None:
        return share
    filled = jax.vmap(jax.vmap(_filled, (1, None, None), 1))
    return share + filled(value, jnp.asarray(members.room), jnp.asarray(members.spare))


def _filled(value: Float[Array, " columns"], room: Array, spare: Array) -> Array:
    """The `spare` share, put into the `room` with the highest `value`. Ties fill evenly."""
    ordered, sizes = lax.sort((-value, room), num_keys=1)
    last = -ordered[jnp.minimum(jnp.sum(jnp.cumsum(sizes) < spare), len(room) - 1)]
    full, tied = room * (value > last), room * (value == last)
    return full + tied * jnp.clip(safe_divide(spare - full.sum(), tied.sum()), 0.0, 1.0)
