"""The wrapper for a band that holds the whole true curve, at all speeds at once.

The pointwise band at a level c does so exactly if M, the largest ΔL of any true point, is at most
c. So c is a quantile of M among toys. It depends on the true halo, and one sharp step has been the
worst of those tried. Toys are therefore drawn from the best fit and from such a step, and the
larger quantile counts. That this covers is measured, and not proven.
"""

import math

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.profile.answers import Halos, at_index
from ehijax.profile.base import Hypotheses
from ehijax.profile.neyman import Calibrated
from ehijax.profile.nominal import drawn
from ehijax.profile.quantities import HaloAt, Quantity
from ehijax.runtime.blocks import run_toys
from ehijax.solvers.pins import ZERO

#: A halo function without steps is pinned at so many speeds.
_SPEEDS = 24
#: So many pins of toys are solved together.
_PINS = 16384


class Simultaneous(Calibrated):
    """A profile whose intervals on the halo function all have one level, which toys set."""

    def _critical(
        self, quantity: Quantity, delta_l: np.ndarray, alpha: np.ndarray
    ) -> tuple[np.ndarray, float]:
        found = [self._largest_rises(truth, quantity.harmonic) for truth in self._truths()]
        rank = np.clip(np.ceil((1 - alpha) * (self._count + 1) - 1e-9), 1, self._count).astype(int)
        level = np.max([np.sort(rises)[rank - 1] for rises, _ in found], axis=0)
        level = np.maximum(level, delta_l[None])[:, None, :, None]
        return level * np.ones((2, 1, len(quantity))), max(gap.max() for _, gap in found)

    def _truths(self) -> list[Halos]:
        """The best fit, and one step at its highest speed with about the most events it allows."""
        best = self.minimum()
        assert best.events is not None
        used, events = best.halo.weight > 0, float(best.events.sum())
        fit = best.halo._replace(position=best.halo.position[used], weight=best.halo.weight[used])
        fastest = fit.position[-1:] if used.any() else best.halo.position[-1:]
        each = best.events[used][-1] / fit.weight[-1] if used.any() else self._events_at(fastest)
        weight = np.full(1, (events + 2 * math.sqrt(events) + 2) / each)
        return [fit] * bool(used.any()) + [fit._replace(position=fastest, weight=weight)]

    def _events_at(self, position: Float[Values, " 1"]) -> float:
        candidates = self.leaf.layout.table.candidates
        return float(candidates.events(position, candidates.columns(position).cost)[0])

    def _largest_rises(self, truth: Halos, harmonic: str) -> tuple[np.ndarray, ...]:
        """M for each toy of the `truth`, and its largest gap."""
        (gamma,) = self.expected(jax.tree.map(lambda x: x[None], truth))
        v, value = self._corners(truth, harmonic)
        quantity = HaloAt(v, harmonic)

        def fitted(size: int, rng: np.random.Generator) -> list[np.ndarray]:
            toys = drawn(self, gamma, truth.outer, size, rng)
            toy, point = np.indices((size, len(v))).reshape(2, -1)
            pins = Hypotheses(quantity, np.arange(len(v)), value, point)
            found = self.refit(at_index(toys, toy), pins)
            return [np.reshape(x, (size, -1)).max(axis=1) for x in (found.delta_l, found.gap)]

        inputs, size = (self.inputs, gamma.sum(), v, value), max(_PINS // len(v), 1)
        return run_toys(fitted, inputs, self._count, self._seed, self._monitor, "calibration", size)

    def _corners(self, truth: Halos, harmonic: str) -> tuple[np.ndarray, Values]:
        """The points of the `truth` that leave a band first. Both edges fall, so steps need few."""
        basis, slowest = self.leaf.likelihood.basis, float(self.leaf.likelihood.v_min)
        if basis.modulates:
            v = np.linspace(0, basis.reach(truth.position[-1]), _SPEEDS + 1)[:_SPEEDS]
            value = basis.halo(v, truth.position, harmonic) @ truth.weight
            return v[value != 0], value[value != 0]
        heights = basis.heights(truth.position, truth.weight)
        v = np.concatenate([[slowest], truth.position, truth.position])
        return v, np.concatenate([heights, [ZERO], heights])
