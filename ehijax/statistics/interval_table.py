"""The seeded simulation behind the optimum interval (arXiv:physics/0203002).

For each n, take the largest share of the signal in an interval that holds at most n events.
Cₙ(μ) is the chance of a smaller share if μ events are expected, and μ is excluded when the largest
Cₙ exceeds its own `cl` quantile C̄(μ). That amounts to a critical share for each n and μ.
"""

import functools
import io
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ehijax.runtime import cache

TRIALS = 20_000

_MU_RATIO = 1.04
# Every n up to 40, then steps of 10%. The simulation tries the same ones, so coverage holds.
_ORDERS = np.concatenate([np.arange(40), np.round(40 * 1.1 ** np.arange(48)).astype(int)])
#: Positions are kept to 1/100 of the mean spacing of events, as departures from even spacing. Then
#: 16 bits reach beyond 6σ for the longest interval, and rounding is far below the sampling error.
_TICKS = 100


class IntervalTable(NamedTuple):
    """What excludes each of some expected numbers of events."""

    mu: Float[np.ndarray, " mu"]
    orders: Int[np.ndarray, " orders"]  #: the values of n
    shares: Float[np.ndarray, "orders mu"]  #: critical shares; 1 or more where none is enough


@functools.lru_cache(maxsize=64)
def critical_table(cl: float, events: int) -> IntervalTable:
    """The table that reaches the limit of any experiment with up to so many `events`."""
    key = repr((cl, events)).encode()
    if (saved := cache.load("optimum_interval", key)) is not None:
        return IntervalTable(**np.load(io.BytesIO(saved)))
    table, stream = simulate(cl, events), io.BytesIO()
    np.savez(stream, **table._asdict())
    cache.store("optimum_interval", key, stream.getvalue())
    return table


def simulate(cl: float, events: int, seed: int = 0) -> IntervalTable:
    """A new `critical_table`."""
    most = _ORDERS[np.searchsorted(_ORDERS, events)]
    lowest, highest = -math.log1p(-cl), _MU_RATIO * (most + 4 * math.sqrt(most) + 8)
    mu = lowest * _MU_RATIO ** np.arange(math.ceil(math.log(highest / lowest, _MU_RATIO)))
    orders = _ORDERS[mu[-1] >= _ORDERS]
    shares = np.ones((len(orders), len(mu)))
    for row, trials in enumerate(largest_shares(mu, orders, np.random.default_rng(seed))):
        _, shares[: len(trials), row] = critical_shares(trials, cl)
    # A limit must exclude every larger μ too.
    shares = np.maximum.accumulate(shares[:, ::-1], axis=1)[:, ::-1]
    # Continue each curve above 1, so that interpolation finds the μ at which it leaves 1.
    for curve in shares:
        if 0 < (row := int(np.sum(curve >= 1))) < len(mu) - 1:
            curve[:row] = max(1.0, 2 * curve[row] - curve[row + 1])
    return IntervalTable(mu, orders, shares)


def largest_shares(
    mu: Float[np.ndarray, " mu"], orders: Int[np.ndarray, " orders"], rng: np.random.Generator
) -> Iterator[Float[np.ndarray, "_ trials"]]:
    """For each μ in rising order, the largest share for each order up to μ, in each trial.

    N random events cut the signal in the proportions of N + 1 exponential spacings. So a trial is
    one list of spacings, of which a larger μ uses more: the table is smooth in μ, and each interval
    is measured just once. The trials get the Poisson distribution's quantiles for N, in order.
    """
    fewer = [_trials_with_fewer(x) for x in mu]
    # For each μ under way, the state of each trial at the moment that it had its N events.
    ended: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    first = 0
    for events, (longest, total) in enumerate(_longest_intervals(orders, len(fewer[-1]) - 1, rng)):
        for row in range(first, len(mu)):
            if not (ending := slice(*fewer[row][events : events + 2])).stop:
                break
            if row not in ended:
                ended[row] = np.empty_like(longest[orders <= mu[row]]), np.empty_like(total)
            lengths, totals = ended[row]
            lengths[:, ending], totals[ending] = longest[: len(lengths), ending], total[ending]
        while first < len(mu) and len(fewer[first]) == events + 2:
            lengths, totals = ended.pop(first)
            shares = lengths.astype(np.float32)
            for share, n in zip(shares, orders.tolist(), strict=False):
                share += _TICKS * (n + 1)
                share /= totals
                share[: fewer[first][n + 1]] = 1  # up to n events: one interval holds them all
            yield shares
            first += 1


def _longest_intervals(
    orders: Int[np.ndarray, " orders"], steps: int, rng: np.random.Generator
) -> Iterator[tuple[Int[np.ndarray, "orders trials"], Float[np.ndarray, " trials"]]]:
    """For 0, 1, 2… events: the longest run of n + 1 spacings, less its mean, and the sum of all."""
    departure = np.zeros((steps + 1, TRIALS), np.int16)
    longest = np.full((len(orders), TRIALS), np.iinfo(np.int16).min, np.int16)
    position, scratch = np.zeros(TRIALS, np.float32), np.empty(TRIALS, np.int16)
    for events in range(steps):
        position += _TICKS * (rng.standard_exponential(TRIALS, np.float32) - 1)
        ticks = np.rint(position)
        departure[events + 1] = newest = ticks.astype(np.int32).astype(np.int16)
        for best, n in zip(longest, orders[orders <= events].tolist(), strict=False):
            np.maximum(best, np.subtract(newest, departure[events - n], out=scratch), out=best)
        yield longest, np.maximum(ticks + _TICKS * (events + 1), 1)


def critical_shares(
    trials: Float[np.ndarray, "orders trials"], cl: float
) -> tuple[float, Float[np.ndarray, " orders"]]:
    """C̄ and its shares: the lowest quantile that at most 1 − `cl` of trials exceed for any n."""
    covered = math.ceil(cl * TRIALS)
    low, high = covered - 1, TRIALS - 1
    ranked = np.partition(trials, low, axis=1)
    ranked[:, low:].sort(axis=1)
    while low < high:
        rank = (low + high) // 2
        beyond = np.any(trials > ranked[:, rank, None], axis=0)
        if np.count_nonzero(beyond) <= TRIALS - covered:
            high = rank
        else:  # only these trials can exceed a higher quantile
            low, trials = rank + 1, trials.compress(beyond, axis=1)
    return low / TRIALS, ranked[:, low]


def _trials_with_fewer(mu: float) -> list[int]:
    """How many trials have fewer than 0, 1, 2… events, until that is all of them."""
    n = np.arange(1, math.ceil(mu + 8 * math.sqrt(mu) + 10))
    chance = np.exp(np.append(0.0, np.cumsum(np.log(mu / n))) - mu)
    counts = np.rint(TRIALS * np.append(0.0, np.cumsum(chance))).astype(int)
    return counts[: np.searchsorted(counts, TRIALS) + 1].tolist()
