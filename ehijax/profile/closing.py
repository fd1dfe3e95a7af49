"""The speed up to which the data need WIMPs: where the lower edge of a band reaches zero."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Lanes, at_index, reshaped
from ehijax.profile.base import Profile
from ehijax.profile.quantities import HaloAt

#: The speed is bracketed to this width [km/s], in so many parts at a time.
_BRACKET, _PARTS = 0.5, 31
#: Asking for an edge at so high a ΔL gives the ΔL of no halo function above the speed.
_UNREACHABLE = 1e6

Speeds = Float[np.ndarray, " levels"]


def closing_speeds(
    profile: Profile, low: Speeds, high: Speeds, critical: Callable[[np.ndarray], np.ndarray]
) -> tuple[Speeds, Accuracy]:
    """Between `low` and `high`, the speeds at which no faster WIMP has the `critical` ΔL.

    The accuracy of each is the worse of the two fits that bracket it.
    """
    row = np.arange(len(low))
    while True:
        trials = np.linspace(low, high, _PARTS + 1, axis=1)
        lanes = Lanes(
            np.arange(trials.size), np.full(trials.size, _UNREACHABLE), trials.ravel() < 0
        )
        found = reshaped(profile.edges(HaloAt(trials.ravel()), lanes), trials.shape)
        excess = found.rise - critical(trials)
        cell = np.clip(np.sum(excess > 0, axis=1), 1, _PARTS)
        low, high = trials[row, cell - 1], trials[row, cell]
        if np.max(high - low) <= _BRACKET:
            before, after = excess[row, cell - 1], excess[row, cell]
            share = np.clip(before / np.maximum(before - after, 1e-300), 0.0, 1.0)
            accuracy = at_index(found.accuracy, (row, np.array([cell - 1, cell]))).worst(axis=0)
            return low + share * (high - low), accuracy._replace(edge=0.0)
