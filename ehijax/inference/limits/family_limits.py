"""Limits by gaps or bins for a family of halos. Only the weakest holds for all of them."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import altered
from ehijax.detectors.curve import HIGHEST_ENERGY, Curve
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Perfect
from ehijax.detectors.telescope import Telescope
from ehijax.inference.limits.base import Limit, ToyLimits
from ehijax.inference.limits.intervals import IntervalLimit, background_only
from ehijax.likelihood.model import Likelihood, with_defaults, with_detectors
from ehijax.physics.nuclei import isotopes
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Lanes, Range
from ehijax.profile.base import Profile
from ehijax.profile.limit_methods import ANNIHILATIONS, GAP_METHODS, RATIOS, limit_method
from ehijax.profile.nominal import most_events
from ehijax.profile.nulls import against_of, is_inexact
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import CrossSection
from ehijax.response.basis import NEAR

#: A limit depends on the speed at which its halo has this share of the density.
_MATTERS = 1e-3


def has_strongest(detector: Detector, method: str | None) -> bool:
    """Whether the method caps each of its signals, so that the strongest limit is a linear one.

    A telescope has none: the slower a stream, the more of it is captured, without end.
    """
    method = limit_method(detector, method)
    has_gaps = method in GAP_METHODS and len(detector.data)
    return method not in (*RATIOS, ANNIHILATIONS) and not has_gaps


@dataclasses.dataclass(frozen=True)
class FamilyLimit(Limit):
    """The largest cross section that all `detectors` allow for some one halo of the family."""

    likelihood: Likelihood
    detectors: tuple[Detector, ...]
    cl: Scalar
    method: str | None

    def observed(self) -> tuple[Values, Accuracy]:
        return self._edge.edge[0], self._edge.accuracy.worst()

    @property
    def is_only_a_bound(self) -> bool:
        return is_inexact(self.detectors, self.method)

    @property
    def rests_on_top(self) -> bool:
        """Whether the halo that is hardest to exclude has WIMPs at the highest speed allowed."""
        lik, (position, weight, *_) = self.likelihood, self._edge.halo
        if not (getattr(lik.family, "substructure", 0) and np.isfinite(self._edge.edge[0])):
            return False
        density = weight if lik.basis.modulates else weight * position
        is_top = position * NEAR > lik.basis.positions(np.asarray(lik.v_max))
        return bool(density[is_top].sum() > _MATTERS * density.sum())

    def strongest(self) -> Limit:
        """The limit for the member that fills some interval first."""
        (detector,), events = self.detectors, most_events(self._profile())
        method = limit_method(detector, self.method)
        return IntervalLimit(detector, lambda x: events[: len(x) - 1], self.cl, method)

    def toys(self) -> ToyLimits:
        (detector,) = self.detectors

        def limits(size: int, rng: np.random.Generator) -> Sequence[np.ndarray]:
            toys = background_only(detector, limit_method(detector, self.method), size, rng)
            data = [np.append(x.data.energies, x.data.histogram()[1]).tobytes() for x in toys]
            distinct = dict(zip(data, toys, strict=True)).items()
            found = {
                key: dataclasses.replace(self, detectors=(x,)).observed() for key, x in distinct
            }
            return list(np.array([(found[x][0], *found[x][1][:2]) for x in data]).T)

        return limits

    @functools.cached_property
    def _edge(self) -> Range:
        upper = Lanes(np.zeros(1, int), np.ones(1), np.ones(1, bool))
        return self._profile().edges(CrossSection(), upper)

    def _profile(self) -> Profile:
        """Zero exposure makes the likelihood flat, so that only the limits hold the halos back."""
        empty = {"events": None, "count": np.float64(0), "bins": None, "background": None}
        first = altered(self.likelihood.detectors[0], exposure=0.0, **empty)
        limits = against_of(self.detectors, self.cl, self.method)
        return profile_of(with_defaults(with_detectors(self.likelihood, [first])), against=limits)


def table_detector(detectors: Sequence[Detector]) -> Detector:
    """The one whose recoils place the table's nodes. Telescopes alone get a count on helium."""
    if own := [x for x in detectors if not isinstance(x, Telescope)]:
        return own[0]
    ends = np.array([0.0, HIGHEST_ENERGY])
    whole = Curve(ends, np.ones(2))
    helium = Element("He-4", isotopes("He-4", 1.0, {}), Curve(ends, ends), whole, whole)
    return Detector("helium", (helium,), 1.0, ends, Perfect(), count=0.0)
