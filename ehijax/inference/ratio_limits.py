"""Upper limits by the likelihood ratio, which takes all of a detector's events or bins together.

The statistic is ΔL above the best fit whose signal is not negative, and zero for less signal than
that: q̃ of arXiv:1007.1727. It is one-sided, so its critical value is Φ⁻¹(cl)², or 1.642 at 90%.
"""

import math
import warnings

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, tracing
from ehijax.core.numerics import first_order
from ehijax.core.pytree import is_traced
from ehijax.detectors.data import Data
from ehijax.detectors.model import Detector
from ehijax.errors import AccuracyWarning, InputError
from ehijax.inference.band import confidence_band
from ehijax.inference.levels import checked_levels
from ehijax.inference.over_scales import joined_line
from ehijax.inference.scale_grid import ScaleProfile, grid_of
from ehijax.likelihood.model import Likelihood
from ehijax.likelihood.setup import Setup, set_up
from ehijax.likelihood.table import halo_column
from ehijax.physics.interactions import Wimp
from ehijax.response.basis import Steps
from ehijax.response.halo import USUAL_V_MAX, SampledHalo

RATIO = "likelihood-ratio"

#: Below this level the critical value is all but zero.
_LOWEST_CL = 0.52


def critical_value(cl: Scalar) -> Scalar:
    """The ΔL of a one-sided limit: that of a two-sided interval with the same tail."""
    if not is_traced(cl) and cl < _LOWEST_CL:
        raise InputError(f"a limit by the likelihood ratio needs cl from {_LOWEST_CL}; raise it")
    return checked_levels(None, 2 * cl - 1)[0][0]


def ratio_note(cl: Scalar) -> str:
    """What a result says of this method."""
    return (
        f"The likelihood ratio is one-sided, at Delta L = {critical_value(cl):.4g} above the best"
        " signal that is not negative. It is approximate for few events, and a deficit makes it"
        ' stronger than expected; method="cls" guards against both.'
    )


def likelihood_for(detector: Detector, wimp: Wimp, v: Float[Values, " speeds"]) -> Likelihood:
    """The likelihood whose steps reach the usual highest speed, and all of `v`."""
    return Likelihood(detector, wimp, v_max=namespace(v).maximum(v.max(), USUAL_V_MAX))


def on_eta(
    detector: Detector,
    wimp: Wimp,
    v: Float[Values, " speeds"],
    cl: Scalar,
    events: Float[Values, " speeds"],
) -> Float[Array, " speeds"]:
    """The upper edge of the band, given the `events` of a unit step at each speed.

    A single step would not do. Another halo through the same point can fit the data better than it,
    with further steps that explain the events.
    """
    level = critical_value(cl)
    if not is_traced(events) and not events.any():
        return jax.device_put(np.full(len(v), np.inf))
    band = confidence_band(likelihood_for(detector, wimp, v), v, level)
    limit = band.upper[0]
    _warn_if_cut_off(band.fit.energy_scale, level)
    _warn_if_insensitive(detector, limit, events, cl)
    return jax.device_put(limit)


def on_cross_section(
    detector: Detector, wimp: Wimp, halo: SampledHalo, cl: Scalar, events: Scalar
) -> Float[Array, ""]:
    """The largest factor on a `halo` that gives so many `events`."""
    level, grid = critical_value(cl), grid_of([detector])
    if not is_traced(events) and not events:
        return jax.device_put(np.inf)
    setups = [setup_for(member[0]) for member in grid.members]
    signals = [halo_column(setup, wimp, halo) for setup in setups]
    line, values = joined_line(grid, setups, signals, level)
    if tracing():
        return first_order(jax.device_put(line.upper))
    if not np.isfinite(line.lowest):
        raise InputError(
            f"neither this WIMP and halo nor the background of {detector.name} can produce all its"
            ' events; add a background there, or use method="maximum-gap"'
        )
    if grid.names:
        _warn_if_cut_off(grid.profile(values, "best fit"), level)
    _warn_if_insensitive(detector, line.upper, events, cl)
    return jax.device_put(line.upper)


def setup_for(detector: Detector, data: Data | None = None) -> Setup:
    """The rows of a detector's own or other `data`, for a given halo: no table is made of it."""
    return set_up(
        [detector], [detector.data if data is None else data], (0.0, USUAL_V_MAX), 0, Steps()
    )


def _warn_if_cut_off(profile: ScaleProfile | None, level: Scalar) -> None:
    """A limit is a bare number, so it warns of what a result would note."""
    if profile is not None and profile.end_delta_l < level:
        warnings.warn(
            "the limit is on the boundary, at the end of the energy scale's grid; a larger reach"
            " under [energy_scale] extends it",
            AccuracyWarning,
            stacklevel=4,
        )


def _warn_if_insensitive(
    detector: Detector, limit: Values, events: Values | Scalar, cl: Scalar
) -> None:
    """A signal of under −ln(1 − cl) events gives none too often for an exact test to exclude."""
    if tracing():
        return
    least, seen = -math.log1p(-cl), np.asarray(events) > 0
    if np.any(np.asarray(limit)[seen] * np.asarray(events)[seen] < least):
        warnings.warn(
            f"the likelihood ratio of {detector.name} excludes signals of under {least:.2g} events,"
            ' where chi-squared undercovers; use method="cls" or cross_section_interval with toys',
            AccuracyWarning,
            stacklevel=4,
        )
