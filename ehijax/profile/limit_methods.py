"""The methods by which a detector sets upper limits, and the data that each looks at."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.detectors.data import Data, Edges
from ehijax.detectors.model import LIMIT_METHODS, Detector, require_fixed_scale
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError, unknown
from ehijax.statistics.counting import gaussian_limit, poisson_limit
from ehijax.statistics.maximum_gap import maximum_gap_limit
from ehijax.statistics.optimum_interval import optimum_interval_limit

#: The method of a neutrino telescope, whatever the others have.
ANNIHILATIONS = "annihilations"
#: The methods that take the whole likelihood.
RATIOS = "likelihood-ratio", "two-sided"
#: The methods that look at the gaps between events. The others look at bins.
GAP_METHODS: dict[str, Callable[..., Values]] = {
    "maximum-gap": maximum_gap_limit,
    "optimum-interval": optimum_interval_limit,
}


def limit_method(detector: Detector, method: str | None = None) -> str:
    """The method that limits from `detector` use, refused if it does not suit the data."""
    if isinstance(detector, Telescope):
        return ANNIHILATIONS
    if detector.is_modulation:
        raise InputError(
            f"{detector.name} holds modulation amplitudes, which set no upper limit on the"
            " unmodulated halo function; test it against a signal by compatibility, with"
            " Likelihood(basis=GalacticShells()), or draw its crosses"
        )
    unbinned = detector.data.unbinned
    if method is None:
        method = detector.limit_method or ("maximum-gap" if unbinned else "poisson")
        if detector.resolution.is_matrix and not detector.limit_method:
            method = "two-sided" if detector.background else "poisson"
    if method not in LIMIT_METHODS:
        raise unknown("limit method", str(method), LIMIT_METHODS)
    if method in GAP_METHODS and not unbinned:
        raise InputError(
            f"the method {method!r} needs event energies, which {detector.name} does not list;"
            ' use "poisson" or "cls"'
        )
    if method not in RATIOS:
        detector.data.histogram()  # refused for data without counts
        other = 'use method="likelihood-ratio", or ' * (detector.background is not None)
        require_fixed_scale([detector], f"a limit by {method}", other)
    elif detector.background is None:
        raise InputError(
            f"the method {method!r} needs a background model, which {detector.name} lacks; give it"
            " a [background] (total = 0 for none), or use another method"
        )
    return method


def null_method(detector: Detector, method: str | None = None) -> str:
    """The method by which `detector` enters a verdict. A cap cannot follow a free scale."""
    if isinstance(detector, Telescope):
        return ANNIHILATIONS
    if (method or detector.limit_method) not in RATIOS and not detector.resolution.is_matrix:
        require_fixed_scale([detector], "a null experiment's limit", "use compatibility, or ")
    return limit_method(detector, method)


def by_likelihood(against: Sequence[Detector], method: str | None) -> tuple[Detector, ...]:
    """Those null experiments that enter by their likelihood. The others cap their signal."""
    return tuple(x for x in against if limit_method(x, method) in RATIOS)


def limit_edges(data: Data, method: str) -> Edges:
    """The edges of the intervals that `method` looks at: gaps between events, or else bins."""
    if method not in GAP_METHODS:
        return data.edges
    xp = namespace(data.edges, data.energies)
    return xp.sort(xp.concatenate([data.edges, data.energies]))


def allowed_in_bins(data: Data, cl: Scalar, method: str) -> Float[Values, " bins"]:
    """The limit on the signal events in each bin, by "poisson" or "cls"."""
    _, events, errors = data.histogram()
    background = data.known_background() if method == "cls" else np.zeros(len(events))
    # Any bin may exclude the signal, so each is held to a level at which all together cover.
    each = cl ** (1 / len(events))
    if errors is None:
        return poisson_limit(events, background, each)
    return gaussian_limit(events - background, errors, each)
