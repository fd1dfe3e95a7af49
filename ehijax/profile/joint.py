"""Null experiments that enter by their whole likelihood, and not by a cap on their signal.

Each adds how much worse a halo fits it than its own best halo does. So ΔL is the joint minimum less
the separate minima: the statistic of the compatibility test.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, tracing
from ehijax.core.pytree import constant
from ehijax.detectors.model import Detector
from ehijax.likelihood.model import Likelihood, setup_of, wimp_of, with_detectors
from ehijax.likelihood.table import Candidates
from ehijax.likelihood.validation import check_detectors, require_independent
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve, Lanes, Optimum, Range
from ehijax.profile.base import Hypotheses, Profile, Question, Wrapper
from ehijax.profile.nulls import Against
from ehijax.profile.quantities import Quantity
from ehijax.profile.toys import Toys
from ehijax.solvers.certificate import CERTIFIED
from ehijax.solvers.ensemble import SetEdges, SetFits


class Joint(Wrapper):
    """The profile of `likelihood` with the experiments `against`; `build` makes any other.

    Its `inner` profile is that of all of them together, and so are its halos' backgrounds.
    """

    def __init__(
        self, likelihood: Likelihood, against: Against, build: Callable[..., Profile]
    ) -> None:
        together = (*likelihood.detectors, *against.joint)
        check_detectors(together, likelihood.basis)
        require_independent([likelihood.detectors, *([x] for x in against.joint)])
        super().__init__(build(with_detectors(likelihood, together), against=against.capped))
        self._likelihood, self._against, self._build = likelihood, against, build
        self._own = build(likelihood)
        self._apart = [build(with_detectors(likelihood, [x])) for x in against.joint]

    @property
    def inputs(self) -> Any:
        return [x.inputs for x in (self.inner, self._own, *self._apart)]

    def minimum(self, limited: bool = True) -> Optimum:
        return self._best_allowed if limited else self._own.minimum()

    def lowest(self, question: Question, attained: bool = False) -> Curve:
        limited, free = (np.flatnonzero(question.is_limited == x) for x in (True, False))
        if not len(limited):
            return self._own.lowest(question, attained)
        found = self.inner.lowest(question.take(slice(None), limited), attained)
        unpinned = question.unpinned()
        apart = [x.lowest(unpinned) if unpinned else x.minimum() for x in self._apart]
        xp = namespace(found, [x.value for x in apart])
        with np.errstate(invalid="ignore"):
            value = found.value - sum(x.value for x in apart)
        accuracy = found.accuracy.joined(*(x.accuracy for x in apart))
        found = found._replace(value=xp.where(xp.isnan(value), np.inf, value), accuracy=accuracy)
        if not len(free):
            return found
        own = self._own.lowest(question.take(slice(None), free), attained)
        sides = [_in_full(x) for x in (found, own)]
        value, accuracy = jax.tree.map(_side_by_side, *sides)
        return Curve(value, accuracy, searched=own.searched)

    def edges(self, quantity: Quantity, lanes: Lanes) -> Range:
        (value, accuracy), own = self._separate, self._own.minimum()
        rise = self.inner.minimum(False).value - value - own.value
        found = self.inner.edges_above(rise, quantity, lanes)
        others = accuracy, own.accuracy, self.inner.minimum(False).accuracy
        return found._replace(accuracy=found.accuracy.joined(*others))

    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> SetFits:
        found = self.inner.refit(toys, hypotheses and hypotheses._replace(level=None))
        own, *apart = refit_apart(self.inner, [self._own, *self._apart], toys)
        gap = np.max([x.gap for x in (found, own, *apart)], axis=0)
        with np.errstate(invalid="ignore"):  # a WIMP may be unable to produce a toy's events
            return SetFits(own.free, found.pinned - sum(x.free for x in apart), gap)

    def toy_edges(self, toys: Toys, quantity: Quantity, lanes: Lanes) -> SetEdges:
        fits = self.refit(toys)
        found = self.inner.toy_edges_above(fits.delta_l, toys, quantity, lanes)
        return found._replace(gap=np.maximum(found.gap, fits.gap))

    @functools.cached_property
    def _separate(self) -> tuple[Any, Accuracy]:
        found = [profile.minimum() for profile in self._apart]
        return sum(x.value for x in found), Accuracy().joined(*(x.accuracy for x in found))

    @functools.cached_property
    def _best_allowed(self) -> Optimum:
        """The joint fit, with the events and the rows of the signal's detectors alone."""
        best, (value, accuracy) = self.inner.minimum(), self._separate
        detectors = best.likelihood.detectors[: len(self._likelihood.detectors)]
        own = with_detectors(best.likelihood, detectors)
        setup, (v, weight, *_) = setup_of(own), best.halo
        candidates = constant(Candidates(setup, wimp_of(own)))
        assert best.dual is not None
        return best._replace(
            value=best.value - value,
            accuracy=best.accuracy.joined(accuracy),
            likelihood=own,
            events=weight * candidates.events(v, candidates.columns(v).cost),
            dual=best.dual[: setup.real_rows],
            binds=() if tracing() else self._binding(iter(best.binds)),
        )

    def _binding(self, capped: Iterator[bool]) -> tuple[bool, ...]:
        """For each null experiment, whether it binds: by its cap, or in a fit with the signal."""

        def binds(detector: Detector, alone: Profile) -> bool:
            pair = self.inner
            if len(self._apart) > 1:
                group = (*self._likelihood.detectors, detector)
                pair = self._build(with_detectors(self._likelihood, group))
            rise = pair.minimum(False).value - alone.minimum().value - self._own.minimum().value
            return bool(rise > 10 * CERTIFIED)

        joint = dict(zip(self._against.joint, self._apart, strict=True))
        return tuple(
            binds(x, joint[x]) if x in joint else next(capped) for x in self._against.detectors
        )


def refit_apart(together: Profile, groups: Sequence[Profile], toys: Toys) -> list[SetFits]:
    """The fits of each of the `groups`, which share out the detectors in turn, to its own rows."""
    owner = together.leaf.toy_table.setup.owner
    ends = np.cumsum([0, *(len(x.leaf.likelihood.detectors) for x in groups)])
    return [
        profile.refit(toys._replace(draws=toys.draws.only((start <= owner) & (owner < stop))))
        for profile, start, stop in zip(groups, ends, ends[1:], strict=False)
    ]


def _in_full(found: Curve) -> tuple[Values, Accuracy]:
    """The values, and each part of the accuracy that arises for every one of them."""
    zeros = np.zeros(found.value.shape)
    gap, table, compression, outer, edge = found.accuracy
    return found.value, Accuracy(gap + zeros, table + zeros, compression, outer + zeros, edge)


def _side_by_side(*parts: Values) -> Values:
    xp = namespace(parts)
    return xp.hstack(parts) if np.ndim(parts[0]) else xp.maximum(*parts)
