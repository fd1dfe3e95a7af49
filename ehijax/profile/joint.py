"""Null experiments that enter by their whole likelihood, and not by a cap on their signal.

Each adds how much worse a halo fits it than its own best halo does. So ΔL is the joint minimum less
the separate minima: the statistic of the compatibility test.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ehijax.likelihood.model import Likelihood, setup_of, wimp_of, with_defaults, with_detectors
from ehijax.likelihood.table import Candidates
from ehijax.likelihood.terms import dimensions
from ehijax.likelihood.validation import check_detectors, require_independent
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve, Halos, Lanes, Optimum, Range, taken, updated
from ehijax.profile.base import Profile, Question
from ehijax.profile.nulls import Against
from ehijax.profile.quantities import Quantity
from ehijax.solvers.certificate import CERTIFIED

#: A level that the joint fit leaves less of than this has no range.
_LEAST_LEVEL = 1e-4


def joint_likelihoods(likelihood: Likelihood, against: Against) -> list[Likelihood]:
    """That of the signal and the null experiments together, and then each of those alone."""
    together = (*likelihood.detectors, *against.joint)
    check_detectors(together, likelihood.basis)
    require_independent([likelihood.detectors, *([x] for x in against.joint)])
    groups = together, *((x,) for x in against.joint)
    return [with_defaults(with_detectors(likelihood, group)) for group in groups]


class Joint(Profile):
    """The profile of `likelihood` with the experiments `against`; `build` makes any other."""

    def __init__(
        self, likelihood: Likelihood, against: Against, build: Callable[..., Profile]
    ) -> None:
        together, *apart = joint_likelihoods(likelihood, against)
        self._likelihood, self._against, self._build = likelihood, against, build
        self._own, self._joint = build(likelihood), build(together, against=against.capped)
        self._apart = list(map(build, apart))

    @property
    def leaf(self) -> Any:
        return self._joint.leaf

    def minimum(self, limited: bool = True) -> Optimum:
        return self._best_allowed if limited else self._own.minimum()

    def lowest(self, question: Question, shape: tuple[int, int], attained: bool = False) -> Curve:
        found, (value, accuracy) = self._joint.lowest(question, shape, attained), self._separate
        return found._replace(value=found.value - value, accuracy=found.accuracy.joined(accuracy))

    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        (value, accuracy), own = self._separate, self._own.minimum()
        rise, found = (
            self._joint.minimum(False).value - value - own.value,
            Range.empty(len(lanes[0])),
        )
        if len(within := np.flatnonzero(lanes.level - rise >= _LEAST_LEVEL)):
            left = taken(lanes._replace(level=lanes.level - rise), within)
            edges = self._joint.edges(quantity, left)
            edges = edges._replace(rise=edges.rise + rise, halo=edges.halo._replace(outer=None))
            found = updated(found, lanes.level.shape, (within,), edges)
        return found._replace(accuracy=found.accuracy.joined(accuracy, own.accuracy))

    def expected(self, halos: Halos) -> Any:
        raise NotImplementedError("toys do not combine with null experiments")

    def refit(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("toys do not combine with null experiments")

    @functools.cached_property
    def _separate(self) -> tuple[Any, Accuracy]:
        found = [profile.minimum() for profile in self._apart]
        return sum(x.value for x in found), Accuracy().joined(*(x.accuracy for x in found))

    @functools.cached_property
    def _best_allowed(self) -> Optimum:
        """The joint fit, with the events, rows and backgrounds of the signal's detectors alone."""
        best, (value, accuracy) = self._joint.minimum(), self._separate
        detectors = best.likelihood.detectors[: len(self._likelihood.detectors)]
        own = with_detectors(best.likelihood, detectors)
        setup, (v, weight, background, _) = setup_of(own), best.halo
        candidates = Candidates(setup, wimp_of(own))
        assert best.dual is not None
        return best._replace(
            value=best.value - value,
            accuracy=best.accuracy.joined(accuracy),
            halo=best.halo._replace(background=background[: dimensions(own.detectors)[1]]),
            likelihood=own,
            events=weight * candidates.events(v, candidates.columns(v).cost),
            dual=best.dual[: setup.real_rows],
            binds=self._binding(iter(best.binds)),
        )

    def _binding(self, capped: Any) -> tuple[bool, ...]:
        """For each null experiment, whether it binds: by its cap, or in a fit with the signal."""

        def binds(detector: Any, alone: Profile) -> bool:
            pair = self._joint
            if len(self._apart) > 1:
                group = (*self._likelihood.detectors, detector)
                pair = self._build(with_defaults(with_detectors(self._likelihood, group)))
            rise = pair.minimum(False).value - alone.minimum().value - self._own.minimum().value
            return bool(rise > 10 * CERTIFIED)

        joint = dict(zip(self._against.joint, self._apart, strict=True))
        return tuple(
            binds(x, joint[x]) if x in joint else next(capped) for x in self._against.detectors
        )
