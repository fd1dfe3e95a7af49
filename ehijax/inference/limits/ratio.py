"""Upper limits by the likelihood ratio, which takes all of a detector's events or bins together.

The statistic is ΔL above the best fit whose signal is not negative, and zero for less signal than
that: q̃ of arXiv:1007.1727. It is one-sided, so its critical value is Φ⁻¹(cl)², or 1.642 at 90%.
The large collaborations quote the upper end of a two-sided interval instead, at 2.706.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, tracing
from ehijax.core.pytree import is_traced
from ehijax.detectors.model import Detector
from ehijax.errors import AccuracyWarning, InputError
from ehijax.inference.energy_scale import scale_profile
from ehijax.likelihood.model import Likelihood, unchecked
from ehijax.physics.interactions import Wimp
from ehijax.profile.answers import Lanes
from ehijax.profile.base import Profile
from ehijax.profile.levels import checked_levels
from ehijax.profile.one_halo import OneHalo
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import CrossSection, HaloAt, Quantity
from ehijax.response.halo import USUAL_V_MAX, SampledHalo

#: Below this level the critical value is all but zero.
_LOWEST_CL = 0.52


class Rule(NamedTuple):
    """The confidence level of a limit, and which of the two methods sets it."""

    cl: Scalar
    method: str

    @property
    def level(self) -> Scalar:
        """Its ΔL. For a one-sided limit it is that of a two-sided interval with the same tail."""
        if self.method == "two-sided":
            return checked_levels(None, self.cl)[0][0]
        if not is_traced(self.cl) and self.cl < _LOWEST_CL:
            raise InputError(
                f"a limit by the likelihood ratio needs cl from {_LOWEST_CL}; raise it"
            )
        return checked_levels(None, 2 * self.cl - 1)[0][0]

    def note(self) -> str:
        """What a result says of it."""
        if self.method == "two-sided":
            return (
                f"A two-sided limit is the upper end of the interval at Delta L = {self.level:.4g}."
                " It is approximate for few events, and a deficit makes it stronger than expected."
            )
        return (
            f"The likelihood ratio is one-sided, at Delta L = {self.level:.4g} above the best"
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
    rule: Rule,
    events: Float[Values, " speeds"],
) -> Float[Array, " speeds"]:
    """The upper edge of the band, given the `events` of a unit step at each speed.

    A single step would not do. Another halo through the same point can fit the data better than it,
    with further steps that explain the events.
    """
    _ = rule.level  # checked even if the detector is blind
    if not is_traced(events) and not events.any():
        return jax.device_put(np.full(len(v), np.inf))
    profile = profile_of(likelihood_for(detector, wimp, v))
    return _upper(profile, HaloAt(v), detector, rule, events)


def on_cross_section(
    detector: Detector, wimp: Wimp, halo: SampledHalo, rule: Rule, events: Scalar
) -> Float[Array, ""]:
    """The largest factor on a `halo` that gives so many `events`."""
    leaf = functools.partial(OneHalo, wimp=wimp, halo=halo, level=rule.level)
    if not is_traced(events) and not events:
        return jax.device_put(np.inf)
    profile = profile_of(unchecked([detector], wimp), leaf=leaf)
    if not tracing() and not np.isfinite(profile.minimum().value):
        raise InputError(
            f"neither this WIMP and halo nor the background of {detector.name} can produce all its"
            ' events; add a background there, or use method="maximum-gap"'
        )
    return _upper(profile, CrossSection(), detector, rule, events, ())


def on_family(profile: Profile, detector: Detector, rule: Rule) -> float:
    """The largest cross section for any halo of the family of a `profile`."""
    problem = profile.leaf.table.problem
    dimmest = profile.leaf.extreme(-problem.columns.cost[None]) @ problem.columns.cost
    return float(_upper(profile, CrossSection(), detector, rule, dimmest, ()))


def _upper(
    profile: Profile,
    quantity: Quantity,
    detector: Detector,
    rule: Rule,
    events: Any,
    shape: Any = -1,
) -> Array:
    """The upper edges. A limit is a bare number, so it warns of what a result would note."""
    entry, level = np.arange(len(quantity)), rule.level
    found = profile.edges(quantity, Lanes(entry, level * np.ones(len(entry)), entry >= 0))
    if tracing():
        return jax.device_put(found.edge.reshape(shape))
    found.accuracy.warn()
    doubts, scale = [], scale_profile(profile.minimum().searched, "best fit")
    if scale is not None and scale.end_delta_l < level:
        doubts.append(
            "the limit is on the boundary, at the end of the energy scale's range; a larger reach"
            " under [energy_scale], or more values under [shapes], extends it"
        )
    # A signal of under −ln(1 − cl) events gives none too often for an exact test to exclude it.
    least, events = -math.log1p(-rule.cl), np.ravel(events)
    model = detector.background
    has_cls = model is not None and not model.profiled and not detector.resolution.tabulated
    if np.any(found.edge[events > 0] * events[events > 0] < least):
        doubts.append(
            f"the likelihood ratio of {detector.name} excludes signals of under {least:.2g} events,"
            " where chi-squared undercovers; use "
            + 'method="cls" or ' * has_cls
            + "cross_section_interval with toys, if it has counts"
        )
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=4)
    return jax.device_put(found.edge.reshape(shape))
