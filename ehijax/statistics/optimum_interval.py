"""Yellin's optimum-interval method (arXiv:physics/0203002).

For each n, take the largest share of the signal in an interval that holds at most n events.
Cₙ(μ) is the chance of a smaller share if μ events are expected, and μ is excluded when the largest
Cₙ exceeds its own `cl` quantile C̄(μ). That amounts to a critical share for each n and μ, which a
seeded simulation tabulates.
"""

import bisect
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ehijax.core.numerics import largest, safe_divide
from ehijax.core.pytree import Leaf, is_traced
from ehijax.errors import InputError
from ehijax.statistics.maximum_gap import maximum_gap_limit

MAX_EVENTS = 2000
LOWEST_CL, HIGHEST_CL = 0.5, 0.99

_TRIALS = 20_000
_MU_RATIO = 1.04
# Every n up to 40, then steps of 10%. The simulation tries the same ones, so coverage holds.
_ORDERS = np.concatenate([np.arange(40), np.round(40 * 1.1 ** np.arange(48)).astype(int)])


class Table(NamedTuple):
    """What excludes each of some expected numbers of events."""

    mu: np.ndarray
    orders: np.ndarray  #: the values of n
    shares: np.ndarray  #: critical shares, (orders, mu); 1 or more where none is enough


def optimum_interval_limit(gaps: Leaf, cl: Leaf) -> Array:
    """The limit on the signal events in all `gaps`, whose last axis is proportional to them."""
    events = gaps.shape[-1] - 1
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
    order = _ORDERS[np.searchsorted(_ORDERS, max(events, 12))]
    return _limit(gaps, cl, simulate(float(cl), int(order)))


@jax.jit
def _limit(gaps: Array, cl: Array, table: Table) -> Array:
    below = jnp.cumsum(jnp.concatenate([jnp.zeros_like(gaps[..., :1]), gaps], axis=-1), axis=-1)
    below /= largest(below)[..., None]
    last = gaps.shape[-1]

    def widest(n: Array) -> Array:
        ends = jnp.minimum(jnp.arange(last) + n + 1, last)
        return jnp.argmax(below[..., ends] - below[..., :-1], axis=-1)

    def first_excluded(n: Leaf, start: Array, critical: Leaf) -> Array:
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


@functools.lru_cache(maxsize=64)
def simulate(cl: float, events: int, seed: int = 0) -> Table:
    """The table that reaches the limit of any experiment with up to so many `events`."""
    lowest, highest = -math.log1p(-cl), 1.1 * (events + 4 * math.sqrt(events) + 8)
    mu = lowest * _MU_RATIO ** np.arange(math.ceil(math.log(highest / lowest, _MU_RATIO)))
    orders = _ORDERS[mu[-1] >= _ORDERS]
    shares = np.ones((len(orders), len(mu)))
    for row, trials in enumerate(_largest_shares(mu, orders, np.random.default_rng(seed))):
        _, shares[: len(trials), row] = _critical(trials, cl)
    # A limit must exclude every larger μ too.
    shares = np.maximum.accumulate(shares[:, ::-1], axis=1)[:, ::-1]
    # Continue each curve above 1, so that interpolation finds the μ at which it leaves 1.
    for curve in shares:
        if 0 < (row := int(np.sum(curve >= 1))) < len(mu) - 1:
            curve[:row] = max(1.0, 2 * curve[row] - curve[row + 1])
    return Table(mu, orders, shares)


def _largest_shares(
    mu: np.ndarray, orders: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """For each μ, the largest shares (orders up to μ, trials) in simulated experiments.

    Each trial is one Poisson process of unit rate, watched for longer and longer. That keeps the
    table smooth in μ, and leaves only the intervals that end in the new stretch to be measured.
    """
    length = math.ceil(mu[-1] + 8 * math.sqrt(mu[-1]) + 10)
    times = np.zeros((length, _TRIALS), np.float32)
    for event in range(1, length):
        times[event] = times[event - 1] + rng.standard_exponential(_TRIALS, np.float32)
    largest = np.zeros((len(orders), _TRIALS), np.float32)
    seen = np.zeros(_TRIALS, int)
    for end in mu.astype(np.float32):
        before, first = seen, seen.min()
        seen = first + np.count_nonzero(times[first + 1 :] < end, axis=0)
        back = min(orders[-1], seen.max()) + 1
        rows = before + np.arange(1 - back, (seen - before).max() + 2)[:, None]
        recent = np.minimum(np.take_along_axis(times, rows.clip(0, length - 1), axis=0), end)
        for best, n in zip(largest, np.minimum(orders, back - 1), strict=True):
            np.maximum(best, (recent[back:] - recent[back - n - 1 : -n - 1]).max(axis=0), out=best)
        yield largest[orders <= end] / end


def _critical(trials: np.ndarray, cl: float) -> tuple[float, np.ndarray]:
    """C̄ and its shares: the lowest quantile that at most 1 − `cl` of trials exceed for any n."""
    ranked = np.sort(trials, axis=1)

    def covers(rank: int) -> bool:
        return bool(np.mean(np.all(trials <= ranked[:, rank, None], axis=0)) >= cl)

    rank = bisect.bisect_left(range(_TRIALS), True, lo=int(cl * _TRIALS) - 1, key=covers)
    return rank / _TRIALS, ranked[:, rank]
