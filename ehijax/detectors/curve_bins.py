"""Bins for which a collaboration gives −2 ln L against the signal, with backgrounds profiled out.

Each curve is fitted by λ(s) − λ(0) = 2s − 2 Σ_j n_j ln(1 + s/b_j) with n_j ≥ 0. That is convex, and
is what a bin's cost and a few weighted events give, so the solver needs no new kind of row.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.pytree import altered
from ehijax.detectors.background import Background
from ehijax.detectors.data import Binned, Bins, Data, Events, Histogram, checked_edges
from ehijax.errors import InputError

#: The b_j, for a curve that ends at three signal events.
_OFFSETS = np.geomspace(0.02, 200, 41)


class CurveBins(Bins):
    """The fitted curves. Each of the `terms` is a place within its bin, an n_j and a b_j."""

    terms: Float[Values, "terms 3"] = dataclasses.field(kw_only=True)

    def __post_init__(self) -> None:
        self._set(edges=checked_edges("bin edges", self.edges))
        self._set(terms=checks.numbers("the terms of curves", self.terms).reshape(-1, 3))

    def data(self, *common: Any, **options: Any) -> Data:
        return Curves(*common, **options)


@dataclasses.dataclass(frozen=True, eq=False)
class Curves(Binned):
    """Likelihood curves, which carry no counts."""

    bins: CurveBins

    @property
    def events_per_value(self) -> float:
        return 1.0

    def histogram(self) -> Histogram:
        raise InputError(
            f"{self.name} gives likelihood curves and no counts, so it has no toys, crosses or"
            ' counting limits; use it in fits and bands, or with method="two-sided"'
        )

    def for_likelihood(self) -> Data:
        xp, (place, events, offset) = namespace(self.bins), self.bins.terms.T
        density = offset / xp.diff(self.edges)[xp.searchsorted(self.edges, place) - 1]
        # This total makes −2 ln L zero without a signal.
        model = altered(Background(0.0, density), total=events @ xp.log(density))
        return Events(self.name, self.unit, model, self.edges[:: len(self)], place, events)


def fitted_curves(
    edges: Float[np.ndarray, " bins+1"],
    signal: Float[np.ndarray, " points"],
    curves: Float[np.ndarray, "points bins"],
    is_live: np.ndarray,
) -> tuple[CurveBins, Float[np.ndarray, " bins"]]:
    """The `curves` of −2 ln L at each `signal` from 0, and the largest misfit of each live one."""
    from scipy.optimize import nnls  # slow to import

    offsets = _OFFSETS if signal[-1] <= 10 else np.geomspace(0.02, 70 * signal[-1], 61)
    logs, misfit, terms = 2 * np.log1p(signal[:, None] / offsets), np.zeros(len(is_live)), []
    for index in np.flatnonzero(is_live):
        wanted = 2 * signal - curves[:, index] + curves[0, index]
        events, _ = nnls(logs, wanted, maxiter=10_000)
        misfit[index], place = np.abs(logs @ events - wanted).max(), edges[index : index + 2].mean()
        terms += [(place, n, b) for n, b in zip(events, offsets, strict=True) if n > 0]
    return CurveBins("curves", edges, np.zeros(len(is_live)), terms=np.array(terms)), misfit
