"""A record of what a user's own resolution gave, by which a later change to its code shows.

A resolution runs in NumPy, so it need not be traceable, and cannot be frozen as an interaction is.
A likelihood keeps the response that it has computed, and refuses to add to it with other code.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ehijax.core.host import to_host
from ehijax.core.pytree import is_traced, is_users
from ehijax.detectors.curve import Curve
from ehijax.detectors.model import Detector
from ehijax.detectors.resolution import Resolution
from ehijax.runtime.closures import changed


@dataclasses.dataclass(frozen=True)
class Witness:
    """The `values` of a `resolution` across a `window`."""

    resolution: Resolution = dataclasses.field(compare=False)
    window: tuple[float, float]
    values: tuple[float, ...] = dataclasses.field(repr=False)

    def require_unchanged(self) -> None:
        """Refuse a resolution that now gives other values. Another machine may round otherwise."""
        if not np.allclose(_values(self.resolution, self.window), self.values, 1e-10, 1e-300):
            raise changed(f"the resolution {type(self.resolution).__name__}")


def witnesses(detectors: Iterable[Detector]) -> tuple[Witness, ...]:
    """One for each resolution that is the user's own, unless it is traced."""
    own = [to_host((d.resolution, d.window)) for d in detectors if is_users(type(d.resolution))]
    known = [(x, tuple(window.tolist())) for x, window in own if not is_traced(x, window)]
    return tuple(Witness(x, window, _values(x, window)) for x, window in known)


def _values(resolution: Resolution, window: tuple[float, float]) -> tuple[float, ...]:
    x, edges = np.geomspace(max(window[0], 1e-4 * window[1]), window[1], 64), np.array(window)
    parts = [resolution.width(x), resolution.accepted(x, edges, Curve(edges, np.ones(2)))]
    if not resolution.sharp:
        parts.append(resolution.log_density(x, x).max(axis=0))
    return tuple(np.nan_to_num(np.concatenate([np.ravel(part) for part in parts])).tolist())
