"""The levels of an interval: ΔL, and the confidence level that χ² gives it."""

import math
import statistics
from typing import NamedTuple

import numpy as np
from jax.scipy.special import erf, ndtri
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values, ValuesLike
from ehijax.core.pytree import is_traced
from ehijax.errors import InputError

#: The ΔL of the 68% and 90% bands in arXiv:1507.03902.
PAPER_LEVELS = (1.0, 2.7)

_LEVEL_RANGE = 1e-3, 1e3
_MAX_LEVELS = 100


class Levels(NamedTuple):
    """Levels of ΔL, and the confidence level of each for χ² with one degree of freedom."""

    delta_l: Float[Values, " levels"]
    cl: Float[Values, " levels"]


def checked_levels(delta_l: ValuesLike | None, cl: ValuesLike | None) -> Levels:
    """ΔL and the confidence level, from either."""
    if cl is not None:
        if delta_l is not None:
            raise InputError("give the levels by delta_l or by cl, not both")
        cl = checks.confidence_level(checks.axis("cl", cl, "positive"))
        quantile = ndtri if is_traced(cl) else np.vectorize(statistics.NormalDist().inv_cdf)
        delta_l = quantile((1 + cl) / 2) ** 2
    delta_l = checks.axis("delta_l", PAPER_LEVELS if delta_l is None else delta_l, "positive")
    if len(delta_l) > _MAX_LEVELS:
        raise InputError(f"a band has at most {_MAX_LEVELS} levels; use profile_scan for more")
    low, high = _LEVEL_RANGE
    if not is_traced(delta_l) and not low <= delta_l.min() <= delta_l.max() <= high:
        raise InputError(f"delta_l must be from {low:g} to {high:g}, not {delta_l}")
    if cl is None:
        cl = (erf if is_traced(delta_l) else np.vectorize(math.erf))((delta_l / 2) ** 0.5)
    return Levels(delta_l, cl)
