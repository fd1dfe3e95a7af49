"""The wrapper for toys: critical values of ΔL by the Neyman construction, in place of χ²'s.

A value of a quantity is tested with toys drawn from the best fit *with that value*: the profile
construction. It is in the interval if enough of them have a ΔL as large as the data's, which is the
ordering of Feldman and Cousins (arXiv:physics/9711021). So each edge is where the observed ΔL meets
that value's own critical ΔL.

On each side, values are tested where the observed ΔL is at some *trial levels*, until these bracket
the edge, and ln p is interpolated between them. All values share their random numbers, which keeps
the edges smooth.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Lanes, Range, at_index
from ehijax.profile.base import Hypotheses, Profile, Wrapper
from ehijax.profile.levels import Levels
from ehijax.profile.nominal import drawn
from ehijax.profile.quantities import Quantity
from ehijax.profile.toys import TIE, Toys, p_value
from ehijax.runtime.blocks import run_on_host
from ehijax.runtime.runs import Monitor

#: Toys that are drawn together, and that are solved together between two checkpoints.
_BATCH, _CHUNK = 2048, 32768
#: A value whose ΔL is this far above the least stands for the best one.
_BESIDE_BEST = 0.01


class Bracketing(NamedTuple):
    """How closely an edge is bracketed.

    Attributes:
        levels: the trial levels of ΔL.
        patience: they go on until p is below this share of 1 − cl, as it may come back above.
        resolution: the bracket is then halved down to this width in √ΔL.
    """

    levels: Float[np.ndarray, " trials"]
    patience: float
    resolution: float


#: For many edges. Over a whole set of halos, ln p is smooth even for few events.
COARSE = Bracketing(0.25 * 2.0 ** np.arange(9), 1.0, np.inf)
#: For one halo, where few events make p jump as the ordering changes.
FINE = Bracketing((0.25 * np.arange(1, 41)) ** 2, 1 / 3, 1 / 128)


class Points(NamedTuple):
    """Hypotheses to test: the truth under each, the value that it pins, and the data's ΔL."""

    gamma: Float[np.ndarray, "points rows"]
    outer: dict[str, Float[np.ndarray, " points"]] | None
    entry: Int[np.ndarray, " points"]
    value: Float[Values, " points"]
    delta_l: Float[Values, " points"]
    seed: Int[np.ndarray, " points"]


class Calibrated(Wrapper):
    """A profile whose intervals take their levels from `count` toys at each value tested."""

    def __init__(
        self,
        inner: Profile,
        count: int,
        seed: int,
        monitor: Monitor,
        bracketing: Bracketing = COARSE,
    ) -> None:
        super().__init__(inner)
        self._count, self._seed = count, seed
        self._monitor, self._bracketing = monitor, bracketing

    def interval(self, quantity: Quantity, levels: Levels) -> Range:
        """An edge that is open at any level needs no toys, and keeps the level of χ²."""
        delta_l, cl = map(np.asarray, levels)
        spread = np.array([[0], [1], [-1]]) * np.sqrt(cl * (1 - cl) / self._count)
        alpha = np.clip(1 - cl + spread, 1e-9, 1 - 1e-9)
        critical, gap = self._critical(quantity, delta_l, alpha)
        found, *others = (self.at_levels(quantity, level) for level in critical)
        ends = np.nan_to_num([x.edge for x in others], posinf=0.0, neginf=0.0)
        accuracy = found.accuracy.joined(Accuracy(gap))
        spread = np.where(np.isnan(found.edge), 0.0, np.ptp(ends, axis=0) / 2)
        return found._replace(spread=spread, accuracy=accuracy)

    def tested(
        self, quantity: Quantity, entry: np.ndarray, found: Range
    ) -> tuple[np.ndarray, float]:
        """The p-value of the hypothesis at each edge `found`, and the toys' largest gap."""
        rest = found.halo.outer, entry, found.value, found.rise, np.full(len(entry), self._seed)
        truths = (
            found.halo,
            *quantity.take(entry).other_truths(self.leaf.layout, found.halo, found.value),
        )
        p, gaps = np.max(
            [self.p_values(quantity, Points(self.expected(x), *rest)) for x in truths], 0
        )
        return p, gaps.max()

    def p_values(self, quantity: Quantity, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The p-value of each point, and the largest gap among its toys."""
        count = self._count

        def refitted(points: Points, start: int) -> list[np.ndarray]:
            size, parts = min(_BATCH, count - start), []
            for own in (at_index(points, i) for i in range(len(points.value))):
                rng = np.random.default_rng([int(own.seed), start])
                parts.append(drawn(self, own.gamma, own.outer, size, rng))
            point = np.arange(len(parts)).repeat(size)
            asked = Hypotheses(quantity, points.entry, points.value, point, points.delta_l - TIE)
            found = self.refit(Toys.joined(parts), asked)
            return [np.reshape(x, (-1, size)) for x in (found.delta_l, found.gap)]

        def tested(chosen: slice) -> tuple[np.ndarray, np.ndarray]:
            own = at_index(points, chosen)
            found = [refitted(own, start) for start in range(0, count, _BATCH)]
            rises, gaps = (np.hstack(x) for x in zip(*found, strict=True))
            return p_value(rises, own.delta_l), gaps.max(axis=1)

        # The small numbers among these are mostly rounding, which differs between processors.
        marks = points._replace(gamma=points.gamma.sum(axis=1), delta_l=1 + points.delta_l)
        size, inputs = max(_CHUNK // count, 1), (self.inputs, quantity, marks, count)
        p, gaps = run_on_host(tested, inputs, len(points.value), size, self._monitor, "calibration")
        return p, gaps

    def _critical(
        self, quantity: Quantity, delta_l: np.ndarray, alpha: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The ΔL for each row of `alpha`, side, level and entry; and the toys' largest gap."""
        least = float(self.least_delta_l())
        searches, gap = self._searches(quantity, delta_l, alpha, least)
        found = np.array([x.critical(alpha) if x.tests else delta_l + 0 * alpha for x in searches])
        found, shape = found + least, (2, len(quantity), *alpha.shape)
        # Even the best allowed halo may be rejected. No halo is left if all its tests say so.
        best_p = [x.tests[min(x.tests)] for x in searches if x.tests]
        if least > TIE and best_p:
            found = np.where(max(best_p) <= alpha, 0.0, found)
        return found.reshape(shape).transpose(2, 0, 3, 1), gap

    def _searches(
        self, quantity: Quantity, delta_l: np.ndarray, alpha: np.ndarray, least: float
    ) -> tuple[list["_Search"], float]:
        """The finished search of each lower and then each upper edge, and the toys' largest gap.

        Their levels are measured from `least`, the ΔL of the best halo that the nulls allow.
        """
        floor = max(self._bracketing.patience * alpha[0].min(), 1.5 / (self._count + 1))
        steps = self._bracketing
        if least > TIE:  # the best allowed halo has no p of 1, and so is tested too
            steps = steps._replace(levels=np.append(_BESIDE_BEST, steps.levels))
        searches = [_Search(steps, delta_l, alpha, floor) for _ in range(2 * len(quantity))]
        gap = 0.0
        while wanted := [(i, level) for i, x in enumerate(searches) for level in x.next_levels()]:
            edge, level = map(np.array, zip(*wanted, strict=True))
            entry = edge % len(quantity)
            found = self.edges(quantity, Lanes(entry, least + level, edge >= len(quantity)))
            rises = np.where(found.rise == least + level, level, found.rise - least)
            # A ratio that has reached its most extreme halo has no hypothesis left to test.
            rises[(found.slope == 0) & np.isfinite(found.edge) & (found.edge != 0)] = 0.0
            reached = zip(edge, level, rises, found.edge, strict=True)
            new = np.flatnonzero([searches[i].is_new(*x) for i, *x in reached])
            if len(new):
                p, own_gap = self.tested(quantity, entry[new], at_index(found, new))
                gap = max(gap, own_gap)
                for i, rise, own in zip(edge[new], rises[new], p, strict=True):
                    searches[i].tests[rise] = own
        return searches, gap


class _Search:
    """The tests on one side of one entry. `alpha` is 1 − cl, and then that with the toys' error."""

    def __init__(
        self, bracketing: Bracketing, delta_l: np.ndarray, alpha: np.ndarray, floor: float
    ) -> None:
        self._bracketing, self._alpha, self._floor = bracketing, alpha, floor
        self._tried: set[float] = set()
        #: The ΔL at which the edge has gone as far as it can, if that was seen.
        self._end: float | None = None
        #: The p-value at each ΔL that was tested.
        self.tests: dict[float, float] = {}
        # It starts with the trial levels round those of χ².
        low = np.searchsorted(bracketing.levels, delta_l.min(), side="right") - 1
        high = np.searchsorted(bracketing.levels, delta_l.max())
        self._low, self._high = np.clip([low, high], 0, len(bracketing.levels) - 1).tolist()

    def next_levels(self) -> list[float]:
        """The levels of ΔL at which to test next."""
        levels = self._bracketing.levels
        if self.tests:
            while self._low and self.tests[min(self.tests)] <= self._alpha[0].max():
                self._low -= 1
                if levels[self._low] < min(self.tests):
                    break
            if self._end is None and self.tests[max(self.tests)] > self._floor:
                self._high = min(self._high + 1, len(levels) - 1)
        wanted = set(levels[self._low : self._high + 1].tolist()) - self._tried
        if not wanted and self.tests:
            inner, outer = (np.sqrt(x[0]) for x in self._brackets(self._alpha))
            wide = np.isfinite(outer) & (outer - inner > self._bracketing.resolution)
            wanted = set((((inner + outer) / 2)[wide] ** 2).tolist()) - self._tried
        self._tried |= wanted
        return sorted(wanted)

    def is_new(self, level: float, rise: float, edge: float) -> bool:
        """Whether the value that was reached for a `level`, whose ΔL is `rise`, is to be tested."""
        if rise == level:
            return True
        # Once an edge is open, all higher levels are the same hypothesis.
        is_first, self._end = self._end is None, rise
        return is_first and rise > (self._bracketing.levels[0] if np.isinf(edge) else TIE)

    def critical(self, alpha: np.ndarray) -> np.ndarray:
        """The observed ΔL at which p last falls to each `alpha`."""
        (inner, inner_p), (outer, outer_p) = self._brackets(alpha)
        spare = np.log(inner_p / alpha)
        with np.errstate(invalid="ignore"):
            between = inner + spare / np.log(inner_p / outer_p) * (outer - inner)
        # If the last test passes, the crossing is beyond it, where ln p falls as ΔL/2 rises.
        return np.where(np.isfinite(outer), between, np.maximum(1.05 * inner, inner + 2 * spare))

    def _brackets(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ΔL and p of the outermost test that passes each `alpha`, and of the next one."""
        # The best fit itself has p = 1.
        tests = np.array([(0.0, 1.0), *sorted(self.tests.items()), (np.inf, 1e-300)]).T
        last = np.where(tests[1] > alpha[..., None], np.arange(tests.shape[1]), 0).max(axis=-1)
        return tests[:, last], tests[:, last + 1]
