"""The jumps of a halo function, taken out of it as steps, whose rates are known exactly."""

import math
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.physics.halos import Halo, HaloFunction

#: A jump changes η `_SUDDEN` times more than the cells nearby do, and by at least `_LEAST` of η.
_SUDDEN, _LEAST = 10.0, 1e-5
#: Only so many of the largest jumps are taken out. The others leave the rest nearly smooth.
_MOST = 512
#: A cell that is narrowed so many times holds no other floating-point number.
_NARROWING = 1e14


class Jumps(NamedTuple):
    """Steps that end at `v` [km/s], where η̃c² falls by `drop` [1/day]."""

    v: Float[Values, " jumps"]
    drop: Float[Values, " jumps"]


@runtime_checkable
class Stepped(Protocol):
    """The owner of a halo function, such as a fit."""

    eta_at: HaloFunction

    def as_steps(self) -> Jumps | None:
        """That function as steps, unless it is smooth."""

    def in_time(self) -> Halo | None:
        """The halo that moves, for 1 cm² per GeV, if that function is only its mean."""


def moving_halo_of(eta: HaloFunction) -> Halo | None:
    """The halo whose mean over the year is `eta`, if it knows one."""
    return None if (owner := _owner_of(eta)) is None else owner.in_time()


def steps_of(eta: HaloFunction) -> Jumps | None:
    """All of `eta` as steps, with their derivatives, if it knows them."""
    return None if (owner := _owner_of(eta)) is None else owner.as_steps()


def _owner_of(eta: HaloFunction) -> Stepped | None:
    owner = getattr(eta, "__self__", None)
    return owner if isinstance(owner, Stepped) and eta == owner.eta_at else None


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

    # Each jump is located to the last digit. A step on a cut of the efficiency may lie only one
    # part in 10⁸ above it, and its events are in proportion to that distance.
    low, high, count = v[cells], v[cells + 1], len(v) // len(cells)
    for _ in range(math.ceil(math.log(_NARROWING, count - 1))):
        closer = np.linspace(low, high, count, axis=1)
        found = np.asarray(eta(np.resize(closer, v.shape)))[: closer.size].reshape(closer.shape)
        steepest = np.abs(np.diff(found)).argmax(axis=1)[:, None]
        low, high = np.take_along_axis(closer, steepest + np.arange(2), axis=1).T
    jumps = Jumps(low, fall[cells])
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
