"""Upper limits by the likelihood ratio, which takes all of a detector's events or bins together.

The statistic is ΔL above the best fit whose signal is not negative, and zero for less signal than
that: q̃ of arXiv:1007.1727. It is one-sided, so its critical value is Φ⁻¹(cl)², or 1.642 at 90%.
The large collaborations quote the upper end of a two-sided interval instead, at 2.706.

With few events these levels exclude too much. So a one-sided limit gains what a Poisson count of
the same shape would lack, and no limit is below the exact limit for no event.
"""

import dataclasses
import functools
import statistics
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, tracing
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import altered, is_traced
from ehijax.detectors.model import Detector
from ehijax.errors import AccuracyWarning, InputError
from ehijax.inference.energy_scale import scale_profile
from ehijax.inference.limits.base import Limit, ToyLimits
from ehijax.likelihood.model import Likelihood, with_detectors
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Lanes, at_index
from ehijax.profile.base import Profile
from ehijax.profile.halo_sets.base import HaloSet
from ehijax.profile.levels import checked_levels
from ehijax.profile.nominal import background_toys, fewest_events
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import HaloAt, Quantity
from ehijax.statistics.counting import least_limit
from ehijax.statistics.few_events import shortfall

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

    @property
    def levels(self) -> Float[Values, " levels"]:
        """The ΔL of the edges that `limit` needs."""
        return self.level * np.array([1.0] if self.method == "two-sided" else [1.0, 2.0])

    def limit(self, detector: Detector, edges: Float[Values, "levels *limits"], events: Any) -> Any:
        """The limit from the `edges` at its `levels`, given the signal `events` for a unit."""
        if not detector.data.is_counted:
            return edges[0]
        xp = namespace(edges, events, self.cl)
        limit = edges[0]
        if self.method != "two-sided":
            near, far = xp.where(xp.isfinite(edges), edges, 0.0) * events
            limit = limit + safe_divide(shortfall(far - near, self.level, self.cl), events)
        return xp.maximum(limit, safe_divide(least_limit(self.cl), events))

    def note(self) -> str:
        """What a result says of it."""
        if self.method == "two-sided":
            return (
                f"A two-sided limit is the upper end of the interval at Delta L = {self.level:.4g},"
                f" and at least {least_limit(self.cl):.2f} signal events."
            )
        return (
            f"The likelihood ratio is one-sided, at Delta L = {self.level:.4g} above the best"
            " signal that is not negative, and is corrected for few events."
        )


@dataclasses.dataclass(frozen=True)
class RatioLimit(Limit):
    """The upper edge of a `quantity` for the one detector of a `likelihood`.

    On η̃c² a single step would not do. Another halo through the same point can fit the data better
    than it, with further steps that explain the events.

    Attributes:
        events: the signal for a unit of the quantity; by default that of a family's dimmest halo.
        halos: the set to fit, if it is not the likelihood's own.
    """

    likelihood: Likelihood
    quantity: Quantity
    rule: Rule
    events: Any = None
    halos: HaloSet | None = None

    def observed(self) -> tuple[Values, Accuracy]:
        (detector,), profile = self.likelihood.detectors, self._profile
        if not tracing():
            _check_fit(profile, detector, self.rule)
        edges, accuracy = self._edges(profile, self.rule.levels)
        limit = self.rule.limit(detector, edges, self._events)
        if detector.power_constraint and (tracing() or _may_be_deficit(profile, self.quantity)):
            least, own = self._least
            limit, accuracy = namespace(limit, least).maximum(limit, least), accuracy.joined(own)
        return limit if isinstance(self.quantity, HaloAt) else limit[0], accuracy

    def toys(self) -> ToyLimits:
        (detector,), levels = self.likelihood.detectors, self.rule.levels

        def limits(size: int, rng: np.random.Generator) -> Sequence[np.ndarray]:
            toys = background_toys(self._profile, size, rng)
            data = np.column_stack(jax.tree.leaves(toys))
            _, first, which = np.unique(data, axis=0, return_index=True, return_inverse=True)
            shape = len(levels), len(first), len(self.quantity)
            level, toy, entry = np.indices(shape).reshape(3, -1)
            lanes = Lanes(entry, levels[level], entry >= 0)
            found = self._profile.toy_edges(at_index(toys, first[toy]), self.quantity, lanes)
            limit = self.rule.limit(detector, found.edge.reshape(shape), self._events)
            if detector.power_constraint:
                limit = np.maximum(limit, self._least[0])
            errors = (np.reshape(x, shape).max(axis=(0, 2)) for x in (found.gap, found.error))
            return [x[which.ravel()] for x in (limit, *errors)]

        return limits

    @functools.cached_property
    def _profile(self) -> Profile:
        return profile_of(self.likelihood, halos=self.halos)

    @functools.cached_property
    def _events(self) -> Any:
        return fewest_events(self._profile) if self.events is None else self.events

    @functools.cached_property
    def _least(self) -> tuple[Values, Accuracy]:
        """The limit for the deficit at which the power constraint sets in."""
        (detector,) = self.likelihood.detectors
        assert detector.power_constraint is not None
        asimov = with_detectors(self.likelihood, [_without_signal(detector)])
        # A deficit of so many standard deviations has this limit (arXiv:1007.1727, eq. 60).
        deficit = -statistics.NormalDist().inv_cdf(detector.power_constraint)
        level = ((self.rule.level + deficit**2) ** 0.5 - deficit) ** 2
        (least,), accuracy = self._edges(profile_of(asimov, halos=self.halos), level * np.ones(1))
        return least, accuracy

    def _edges(
        self, profile: Profile, levels: Float[Values, " levels"]
    ) -> tuple[Float[Values, "levels entries"], Accuracy]:
        level, entry = np.indices((len(levels), len(self.quantity))).reshape(2, -1)
        found = profile.edges(self.quantity, Lanes(entry, levels[level], entry >= 0))
        return found.edge.reshape(len(levels), -1), found.accuracy.worst()


def _check_fit(profile: Profile, detector: Detector, rule: Rule) -> None:
    best = profile.minimum()
    if not np.isfinite(best.value):
        raise InputError(
            f"neither this WIMP and halo nor the background of {detector.name} can produce all its"
            ' events; add a background there, or use method="maximum-gap"'
        )
    scale = scale_profile(best.searched, "best fit")
    if scale is not None and scale.end_delta_l < rule.level:
        warnings.warn(
            "the limit is on the boundary, at the end of the energy scale's range; a larger reach"
            " under [energy_scale], or more values under [shapes], extends it",
            AccuracyWarning,
            stacklevel=5,
        )


def _may_be_deficit(profile: Profile, quantity: Quantity) -> bool:
    """Whether the best fit has no WIMPs beyond one of the speeds. A cross section's is 0."""
    position, weight, *_ = profile.minimum().halo
    return not np.any((position >= quantity.entries.max()) & (weight > 0))


def _without_signal(detector: Detector) -> Detector:
    """`detector`, with just its nominal background in each bin: its Asimov data."""
    data = detector.data
    bins = altered(detector.bins, values=data.background_in() / data.events_per_value)
    return altered(detector, bins=bins, asimov=True)
