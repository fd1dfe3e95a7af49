"""Toys for the WIMP's parameters: the p-value of each point of a map.

A free halo can fit each detector's noise. At some wrong mass the two fitted halos agree by chance,
so that mass fits too well, and the true one has a larger ΔL than χ² says. To test a WIMP, toys are
drawn from its own best halo, smoothed, and each is fitted with every *rival* WIMP of the grid. All
toys share one table for each rival.

On a fine grid the rivals are a regular part of it, for the data as for the toys. Only those among
them where a contour can lie get toys. Every other point takes the toys of its neighbours.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.numerics import safe_divide
from ehijax.errors import InputError
from ehijax.likelihood.model import Likelihood, setup_of, wimp_of, with_wimp
from ehijax.likelihood.table import Candidates
from ehijax.profile.answers import Halos, Optimum, at_index
from ehijax.profile.base import Hypotheses, Profile
from ehijax.profile.nominal import drawn
from ehijax.profile.nulls import Against
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import CrossSection
from ehijax.profile.questions import halo_at
from ehijax.profile.toys import TIE, Toys, p_value
from ehijax.profile.wimps import OverWimps
from ehijax.runtime.blocks import run_on_host
from ehijax.runtime.runs import Monitor
from ehijax.solvers.ensemble import SetFits

#: The data's ΔL up to which a WIMP gets toys, and up to which a toy could prefer it.
_CONTOURS, _RIVALS = 16.0, 40.0
_MOST_RIVALS, _NEIGHBOURS = 48, 3
#: The toys of each WIMP that make one task, and the most fits in all.
_BATCH, _MOST_FITS = 512, 200_000_000
#: The places among which a step is shared, as fractions of the range that it is spread over.
_SPREAD = (np.arange(16) + 0.5) / 16


class Tested(NamedTuple):
    """For each point: its p-value, the ΔL at which that is 1 − cl, and whether it had own toys."""

    p_value: Float[np.ndarray, "*grid"]
    critical: Float[np.ndarray, "levels *grid"]
    calibrated: Bool[np.ndarray, "*grid"]
    gap: float  #: the largest of any toy


class Truth(NamedTuple):
    """What each row of a toy expects, and the true outer parameters."""

    gamma: Float[np.ndarray, " rows"]
    outer: Any


class Rival(NamedTuple):
    """A point of a map: a WIMP, any known cross section, and any null experiments' likelihoods."""

    likelihood: Likelihood
    cross_section: Any = None
    against: Against | None = None

    def profile(self) -> Profile:
        return profile_of(self.likelihood, against=self.against)

    def truths(self) -> list[Truth]:
        """Its best halo. With a known cross section, also any whose toys may be more lenient."""
        profile = self.profile()
        if (sigma := self.cross_section) is None:
            smooth = _smoothed(profile.minimum(), profile.leaf.likelihood)
            halos = [jax.tree.map(lambda x: x[None], smooth)]
        else:
            halos = [halo_at(profile, CrossSection(), sigma)]
            halos += CrossSection().other_truths(profile.leaf.layout, halos[0], np.full(1, sigma))
        return [Truth(profile.expected(x)[0], at_index(x.outer, 0)) for x in halos]

    def refit(self, profile: Profile, toys: Toys) -> SetFits:
        """The fits to some `toys`, whose `pinned` minimum is what a map shows."""
        if self.cross_section is None:
            return profile.refit(toys)
        point, sigma = np.zeros(len(toys.draws.row), int), np.full(1, self.cross_section)
        return profile.refit(toys, Hypotheses(CrossSection(), point[:1], sigma, point))


def tested_wimps(
    likelihood: Likelihood,
    against: Against | None,
    points: OverWimps,
    delta_l: Float[np.ndarray, "*grid"],
    cl: Float[Values, " levels"],
    count: int,
    seed: int,
    monitor: Monitor,
) -> Tested:
    """The test of the WIMP at each of the `points`, which are a map's in flat order."""
    shape, rise = delta_l.shape, delta_l.ravel()
    rivals = rivals_among(delta_l)
    origin = rise[rivals].min()
    own = np.flatnonzero(rise[rivals] - origin <= _CONTOURS)
    each = (at_index(points, i) for i in rivals)
    wimps = [Rival(with_wimp(likelihood, x.points), x.cross_section, against) for x in each]
    truths = [wimps[i].truths() for i in own]
    flat, kinds = list(itertools.chain(*truths)), len(truths[0])
    toys, gap = toy_rises(wimps, flat, own.repeat(kinds), count, [seed] * len(flat), monitor)
    # The larger of two quantiles gives the larger of the two p-values.
    toys = np.sort(toys, axis=1).reshape(len(own), kinds, count).max(axis=1)

    place = np.indices(shape).reshape(len(shape), -1).T
    # A point is accepted at `cl` while at least so many toys are as far out as the data.
    needed = np.floor((1 - np.asarray(cl)) * (count + 1) + 1e-9).astype(int)
    p, critical = np.zeros(len(rise)), np.zeros((len(needed), len(rise)))
    size = max(4_000_000 // max(count, len(own)), 1)
    for part in (slice(at, at + size) for at in range(0, len(rise), size)):
        near = _weights(place[part], place[rivals[own]]) @ toys + origin
        p[part], critical[:, part] = p_value(near, rise[part]), near[:, count - needed].T + TIE
    calibrated = np.isin(np.arange(len(rise)), rivals[own]).reshape(shape)
    p = np.reshape(np.where(np.isfinite(rise), p, 0.0), tuple(shape))
    return Tested(p, critical.reshape(-1, *shape), calibrated, gap)


def rivals_among(delta_l: Float[np.ndarray, "*grid"]) -> Int[np.ndarray, " rivals"]:
    """The flat indices of every n-th point along each axis, among those that a toy could prefer."""
    near, place = delta_l.ravel() <= _RIVALS, np.indices(delta_l.shape).reshape(delta_l.ndim, -1)
    strides = np.ones((delta_l.ndim, 1), int)
    while len(found := np.flatnonzero(near & ~np.any(place % strides, axis=0))) > _MOST_RIVALS:
        strides[np.argmax([len(np.unique(x)) for x in place[:, found]])] += 1
    # A valley that is narrower than the strides could slip between them.
    if not len(found) or delta_l.ravel()[found].min() > _CONTOURS / 4:
        found = np.union1d(found, [delta_l.argmin()])
    return found


def _smoothed(best: Optimum, fitted: Likelihood) -> Halos:
    """The best halo with each step spread half way to its neighbours, keeping its `fitted` events.

    A fit has a few sharp steps even where the truth is smooth. Sharp steps measure the WIMP better,
    so their toys would have too small a ΔL. A step on a boundary stays as it is.
    """
    order = np.argsort(best.halo.position)
    used = order[best.halo.weight[order] > 0]
    if len(used) < 2 or best.likelihood.family is not None:
        return best.halo
    v, weight, boundary = (np.asarray(x)[used] for x in (*best.halo[:2], best.boundary))
    half = np.pad(np.diff(v) / 2, 1, mode="edge")
    top = best.likelihood.basis.positions(np.asarray(best.likelihood.v_max))
    low, high = np.clip([v - half[:-1], v + half[1:]], max(best.likelihood.v_min, v[0] / 2), top)
    spread = np.where(boundary > 0, v, low + (high - low) * _SPREAD[:, None])
    candidates = Candidates(setup_of(fitted), wimp_of(fitted))
    cost = candidates.columns(np.append(v, spread)).cost.reshape(-1, len(v))
    each = weight * safe_divide(cost[0], cost[1:].sum(axis=0))
    return best.halo._replace(position=spread.ravel(), weight=np.tile(each, len(_SPREAD)))


def toy_rises(
    rivals: Sequence[Rival],
    truths: Sequence[Truth],
    own: Int[np.ndarray, " truths"],
    count: int,
    seeds: Sequence[int],
    monitor: Monitor,
) -> tuple[Float[np.ndarray, "truths toys"], float]:
    """For toys of each of the `truths`, the ΔL of its `own` among the `rivals`, and their gap."""
    if (fits := len(rivals) * len(truths) * count) > _MOST_FITS:
        raise InputError(f"these toys need {fits:,} fits; use fewer toys, or a coarser grid")
    tasks = list(itertools.product(rivals, range(0, count, _BATCH)))

    def fitted(chosen: slice) -> tuple[np.ndarray, np.ndarray]:
        rival, start = tasks[chosen.start]
        profile, size = rival.profile(), min(_BATCH, count - start)
        parts = [
            drawn(profile, *truth, size, np.random.default_rng([seed, start]))
            for truth, seed in zip(truths, seeds, strict=True)
        ]
        _, value, gap = rival.refit(profile, Toys.joined(parts))
        possible = np.isfinite(value)  # a WIMP may be unable to produce a toy's events
        value = np.where(possible, value, np.inf).reshape(len(truths), size).T
        return value, np.max(gap, where=possible, initial=0.0, keepdims=True)

    given = [x._replace(against=x.against and x.against.given) for x in rivals]
    inputs = given, [x.gamma.sum() for x in truths], count, list(seeds)
    value, gap = run_on_host(fitted, inputs, len(tasks), 1, monitor, "calibration")
    value = value.reshape(len(rivals), count, len(truths))
    rises = value[own, :, np.arange(len(truths))] - value.min(axis=0).T
    return np.nan_to_num(rises, nan=0.0, posinf=math.exp(20)), float(gap.max())


def _weights(
    place: Int[np.ndarray, "points axes"], tested: Int[np.ndarray, "tested axes"]
) -> Float[np.ndarray, "points tested"]:
    """Shepard's weights of the nearest `tested` points, which fall to zero at the next one."""
    distance = np.linalg.norm(place[:, None] - tested[None], axis=2) + 1e-9
    beyond = np.sort(distance, axis=1)[:, min(_NEIGHBOURS + 1, len(tested) - 1), None] * 1.01
    weight = np.maximum(1 / distance - 1 / beyond, 0.0) ** 2
    return weight / weight.sum(axis=1, keepdims=True)
