"""Limits by gaps or bins for a family of halos. Only the weakest holds for all of them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import altered
from ehijax.detectors.model import Detector
from ehijax.inference.limits.base import Limit, ToyLimits
from ehijax.inference.limits.intervals import IntervalLimit, background_only
from ehijax.likelihood.model import Likelihood, with_defaults, with_detectors
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Lanes
from ehijax.profile.base import Profile
from ehijax.profile.limit_methods import GAP_METHODS, RATIOS, limit_method
from ehijax.profile.nominal import most_events
from ehijax.profile.nulls import against_of, is_inexact
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import CrossSection


def has_strongest(detector: Detector, method: str | None) -> bool:
    """Whether the method caps each of its signals, so that the strongest limit is a linear one."""
    method = limit_method(detector, method)
    return method not in RATIOS and not (method in GAP_METHODS and len(detector.data))


@dataclasses.dataclass(frozen=True)
class FamilyLimit(Limit):
    """The largest cross section that the `detector` allows for some halo of the family."""

    likelihood: Likelihood
    detector: Detector
    cl: Scalar
    method: str

    def observed(self) -> tuple[Values, Accuracy]:
        upper = Lanes(np.zeros(1, int), np.ones(1), np.ones(1, bool))
        found = self._profile().edges(CrossSection(), upper)
        return found.edge[0], found.accuracy.worst()

    @property
    def is_only_a_bound(self) -> bool:
        return is_inexact([self.detector], self.method)

    def strongest(self) -> Limit:
        """The limit for the member that fills some interval first."""
        events = most_events(self._profile())
        return IntervalLimit(self.detector, lambda x: events[: len(x) - 1], self.cl, self.method)

    def toys(self) -> ToyLimits:
        def limits(size: int, rng: np.random.Generator) -> Sequence[np.ndarray]:
            toys = background_only(self.detector, self.method, size, rng)
            data = [np.append(x.data.energies, x.data.histogram()[1]).tobytes() for x in toys]
            distinct = dict(zip(data, toys, strict=True)).items()
            found = {key: dataclasses.replace(self, detector=x).observed() for key, x in distinct}
            return list(np.array([(found[x][0], *found[x][1][:2]) for x in data]).T)

        return limits

    def _profile(self) -> Profile:
        """Zero exposure makes the likelihood flat, so that only the limit holds the halos back."""
        empty = {"events": None, "count": np.float64(0), "bins": None, "background": None}
        flat = with_detectors(self.likelihood, [altered(self.detector, exposure=0.0, **empty)])
        limits = against_of(self.detector, self.cl, self.method)
        return profile_of(with_defaults(flat), against=limits)
