"""The least share of the density that is faster than v, for a known cross section σ.

That has two conditions, and the engine one pin. With S = σ × the share, let E(μ) be the lower edge
of S + μσ. Each μ gives the bound S ≥ E(μ) − μσ, and since the halos within a level form a convex
set, the best of these is exact. It is concave in μ, and found by a golden-section search.
"""

import numpy as np
from jaxtyping import Float

from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Lanes
from ehijax.profile.base import Profile
from ehijax.profile.quantities import Faster

#: The search is in asinh(μ / `_SMALL`), from μ = −1 up to `_LARGE`.
_SMALL, _LARGE, _ROUNDS = 1e-3, 1e4, 20
_GOLDEN = (5**0.5 - 1) / 2


def least_shares(
    profile: Profile,
    v: Float[np.ndarray, " lanes"],
    level: Float[np.ndarray, " lanes"],
    cross_section: float,
) -> tuple[Float[np.ndarray, " lanes"], Accuracy]:
    """The least share above each speed, among the halos within each `level`."""
    lanes = Lanes(np.arange(len(v)), level, np.zeros(len(v), bool))
    best, errors = np.zeros(len(v)), []

    def bound(x: np.ndarray) -> np.ndarray:
        mu = _SMALL * np.sinh(x)
        found = profile.edges(Faster(np.column_stack([v, mu])), lanes)
        share = np.nan_to_num(found.edge / cross_section - mu, nan=-np.inf)
        errors.append([np.where(share > best, part, 0.0) for part in found.accuracy])
        np.maximum(best, share, out=best)
        return share

    bound(np.zeros(len(v)))  # there is a kink, and mostly the maximum
    low, high = (np.full(len(v), np.arcsinh(x / _SMALL)) for x in (-0.999, _LARGE))
    inner = low + _GOLDEN * (high - low)
    value = bound(inner)
    for _ in range(_ROUNDS):
        other = low + high - inner
        found = bound(other)
        better = found > value
        loser, inner = np.where(better, inner, other), np.where(better, other, inner)
        low, high = np.where(loser < inner, loser, low), np.where(loser < inner, high, loser)
        value = np.maximum(value, found)
    return np.minimum(best, 1.0), Accuracy(*np.max(errors, axis=0))
