"""The levels of an interval: ΔL, and the confidence level that χ² gives it."""

import math
import statistics
from typing import Any

import numpy as np
from jax.scipy.special import erf, ndtri
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values, ValuesLike
from ehijax.core.pytree import is_traced
from ehijax.errors import InputError

#: The ΔL of the 68% and 90% bands in arXiv:1507.03902.
PAPER_LEVELS = (1.0, 2.7)

LEVEL_RANGE = 1e-3, 1e3
_MAX_LEVELS = 100


def checked_levels(
    delta_l: ValuesLike | None, cl: ValuesLike | None
) -> tuple[Float[Values, " levels"], Float[Values, " levels"]]:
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
    low, high = LEVEL_RANGE
    if not is_traced(delta_l) and not low <= delta_l.min() <= delta_l.max() <= high:
        raise InputError(f"delta_l must be from {low:g} to {high:g}, not {delta_l}")
    if cl is None:
        cl = (erf if is_traced(delta_l) else np.vectorize(math.erf))((delta_l / 2) ** 0.5)
    return delta_l, cl


def level_names(result: Any) -> list[str]:
    """Each level of a `result` with `cl` and `delta_l` as a percentage, such as "68%"."""
    cl = np.asarray(result.cl)
    for digits in range(5):
        names = [f"{level:.{digits}%}" for level in cl]
        if len(set(names)) == len(cl) and not any(name.startswith("100") for name in names):
            return names
    return [f"Delta L {level:.10g}" for level in result.delta_l]


def level_headers(result: Any) -> list[str]:
    """`level_names`, or numbers if two of them are the same."""
    names = level_names(result)
    return names if len(set(names)) == len(names) else [f"level {n}" for n in range(len(names))]
