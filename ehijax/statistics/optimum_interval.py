"""Yellin's optimum-interval method (arXiv:physics/0203002).

Of all intervals between events, it uses the one that excludes the most. A simulated table gives
the share of the signal that an interval with n events must hold to exclude μ events in all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import tracing
from ehijax.core.numerics import largest, safe_divide
from ehijax.core.pytree import is_traced
from ehijax.errors import InputError
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.statistics.interval_table import IntervalTable, critical_table
from ehijax.statistics.maximum_gap import maximum_gap_limit

MAX_EVENTS = 2000
LOWEST_CL, HIGHEST_CL = 0.5, 0.99

#: Events are counted up to the next power of two from here, and each has a table and a program.
_FEWEST = 16
_BLOCK = 32


def optimum_interval_limit(
    gaps: Float[Values, "*signals gaps"], cl: Scalar, events: int | None = None
) -> Float[Values, " *signals"]:
    """The limit on the signal events in all `gaps`, whose last axis is proportional to them.

    Args:
        events: how many there are, if the `gaps` end in padding of zero width.

    >>> from ehijax.statistics.optimum_interval import optimum_interval_limit
    >>> print(optimum_interval_limit(np.ones(4), 0.9).round(1))  # three evenly spread events
    7.7
    """
    events = gaps.shape[-1] - 1 if events is None else events
    table, size = table_for(cl, events), _size(events)
    shared, gaps = (float(cl), table), gaps[..., : events + 1]
    if tracing():
        return _limit(shared, gaps)
    padded = np.pad(np.asarray(gaps, float).reshape(-1, events + 1), ((0, 0), (0, size - events)))
    return run_blocks(_limit, shared, padded, Batch.of(_BLOCK)).reshape(gaps.shape[:-1])


def table_for(cl: Scalar, events: int) -> IntervalTable:
    """The simulated table that serves so many `events`."""
    if is_traced(cl) or not LOWEST_CL <= cl <= HIGHEST_CL:
        raise InputError(
            f"the optimum interval is simulated for a plain number cl from {LOWEST_CL} to"
            f' {HIGHEST_CL}; give one, or use method="maximum-gap"'
        )
    if events > MAX_EVENTS:
        raise InputError(
            f"the optimum interval is simulated for up to {MAX_EVENTS:,} events, not {events:,};"
            ' narrow the window, or use method="maximum-gap"'
        )
    return critical_table(float(cl), _size(events))


def _size(events: int) -> int:
    return 1 << (max(events, _FEWEST) - 1).bit_length()


@program
def _limit(
    shared: tuple[Scalar, IntervalTable], gaps: Float[Values, "*signals gaps"]
) -> Float[Array, " *signals"]:
    cl, table = shared
    below = jnp.cumsum(jnp.concatenate([jnp.zeros_like(gaps[..., :1]), gaps], axis=-1), axis=-1)
    below /= largest(below)[..., None]
    last = gaps.shape[-1]
    continued = jnp.concatenate([below, jnp.ones_like(gaps)], axis=-1)

    def widest(n: Array) -> Array:
        ends = lax.dynamic_slice_in_dim(continued, n + 1, last, axis=-1)
        return jnp.argmax(ends - below[..., :-1], axis=-1)

    def first_excluded(n: Values, start: Array, critical: Values) -> Array:
        ends = jnp.stack([start, jnp.minimum(start + n + 1, last)], axis=-1)
        share = jnp.minimum(jnp.diff(jnp.take_along_axis(below, ends, axis=-1))[..., 0], 1.0)
        row = jnp.clip(jnp.searchsorted(-critical, -share, side="right"), 1, len(critical) - 1)
        part = safe_divide(critical[row - 1] - share, critical[row - 1] - critical[row])
        mu = table.mu[row - 1] * (1 - part) + table.mu[row] * part
        return jnp.where(share > critical[-1], mu, jnp.inf)

    starts = lax.map(widest, table.orders)
    each = jax.vmap(first_excluded, out_axes=-1)(table.orders, starts, table.shares)
    simulated = -largest(-each)
    # Until one event in all would exclude μ, only empty intervals count, and the result is exact.
    exact = maximum_gap_limit(gaps, cl)
    return jnp.where((1 + exact) * jnp.exp(-exact) >= 1 - cl, exact, simulated)
