"""The jumps of a halo function, taken out of it as steps, whose rates are known exactly."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.physics.halos import HaloFunction

#: A jump changes η `_SUDDEN` times more than the cells nearby do, and by at least `_LEAST` of η.
_SUDDEN, _LEAST = 10.0, 1e-5
#: Only so many of the largest jumps are taken out. The others leave the rest nearly smooth.
_MOST = 512


class Jumps(NamedTuple):
    """Steps that end at `v` [km/s], where η̃c² falls by `drop` [1/day]."""

    v: Float[Values, " jumps"]
    drop: Float[Values, " jumps"]


def split_jumps(
    eta: HaloFunction,
    v: Float[np.ndarray, " samples"],
    values: Float[np.ndarray, " samples"],
    signed: bool,
) -> tuple[Float[np.ndarray, " samples"], Jumps | None]:
    """The `values` of `eta` at the speeds `v` without their jumps, and those, if there are any.

    A function that rises stays whole unless it is `signed`: its parts would cancel, and rounding
    could leave a negative rate.
    """
    fall = values[:-1] - values[1:]
    # The floor keeps the last digits of a tail that underflows from counting.
    least = np.maximum(_LEAST * np.abs(values[:-1]), 1e-290)
    cells = _sudden(np.abs(fall), least)
    if not len(cells) or (not signed and np.any(fall < -least)):
        return values, None

    # The area under η within each cell tells where its step ends. The estimate errs upwards, as
    # a step fitted with perfect resolution only just reaches its event, and must not lose it.
    width, count = v[cells + 1] - v[cells], len(v) // len(cells)
    closer = v[cells, None] + width[:, None] * np.arange(count) / count
    found = np.asarray(eta(np.resize(closer, v.shape)))[: closer.size].reshape(closer.shape)
    share = (found.mean(axis=1) - values[cells + 1]) / fall[cells]
    jumps = Jumps(v[cells] + width * np.clip(share, 0.0, 1.0), fall[cells])
    fall[cells] = 0.0
    rest = np.cumsum(np.append(fall, values[-1])[::-1])[::-1]
    return rest if signed else np.maximum(rest, 0.0), jumps


def _sudden(
    change: Float[np.ndarray, " cells"], least: Float[np.ndarray, " cells"]
) -> Int[np.ndarray, " jumps"]:
    """The cells with a jump. Neighbours at two distances are tried, as one may hold a jump too."""
    wide = np.pad(change, 5, mode="reflect")
    nearby = np.minimum(np.maximum(wide[3:-7], wide[7:-3]), np.maximum(wide[:-10], wide[10:]))
    cells = np.flatnonzero(change > np.maximum(_SUDDEN * nearby, least))
    return cells[np.argsort(change[cells])[-_MOST:]]
