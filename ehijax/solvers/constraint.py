"""One upper limit, as caps on linear signals that are concave functions of the total signal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.numerics import safe_divide
from ehijax.core.roots import root

#: Over less than this share of the total, a change of slope shows the table and not the curve.
_GRAIN = 0.005


class Tangents(NamedTuple):
    """A line that touches each curve from above, and how fast the curve bends away from it."""

    total: Float[Array, " orders"]  #: at which it touches
    slope: Float[Array, " orders"]
    intercept: Float[Array, " orders"]
    bend: Float[Array, " orders"]

    @property
    def scale(self) -> Float[Array, " orders"]:
        """What makes a violation relative. A line through zero allows everything, and gets 0."""
        cuts = self.intercept > 1e-9 * self.slope * self.total
        return jnp.where(cuts, safe_divide(1.0, self.intercept), 0.0)


class Constraint(NamedTuple):
    """Any *run* of `width` adjacent intervals may hold at most `cap` times `curve`(total)."""

    cap: Float[Values, " intervals"]
    width: Int[Values, " orders"]
    total: Float[Values, " points"]  #: rising from zero; no larger total is allowed
    curve: Float[Values, "orders points"]
    hull: Float[Values, "orders points"]  #: the least concave function that is nowhere below it

    def sums(self, signal: Float[Array, " intervals"]) -> Float[Array, "orders intervals"]:
        """The signal in the run that starts at each interval, in units of its `cap`."""
        if len(self.width) == 1:  # the first order's runs are single intervals
            return (signal / self.cap)[None]
        below = jnp.concatenate([jnp.zeros(1), jnp.cumsum(signal)])
        stop = jnp.minimum(jnp.arange(len(signal))[None] + self.width[:, None], len(signal))
        return (below[stop] - below[None, :-1]) / self.cap[None]

    def headroom(self, signal: Float[Array, " intervals"]) -> Float[Array, ""]:
        """The largest factor up to 2 by which `signal` may be multiplied."""
        total, fullest = signal.sum(), self.sums(signal).max(axis=1)

        def excess(factor: Array) -> Array:
            allowed = jax.vmap(lambda y: jnp.interp(factor * total, self.total, y))(self.curve)
            return jnp.max(factor * fullest - allowed * (1 + 1e-12) - 1e-14)

        return root(excess, jnp.zeros(()), self.total[-1] / jnp.maximum(total, self.total[-1] / 2))

    def loads(
        self, lines: Tangents, signal: Float[Array, " intervals"]
    ) -> Float[Array, "orders intervals"]:
        """The share by which each run exceeds its order's line; −1 if it is empty."""
        above = self.sums(signal) - (lines.slope * signal.sum())[:, None]
        return above * lines.scale[:, None] - 1

    def coefficients(
        self, lines: Tangents, run: Int[Array, " cuts"]
    ) -> Float[Array, "cuts intervals"]:
        """The c with which the load of each `run` is c·signal − 1. Runs have flat indices."""
        place, (order, first) = jnp.arange(len(self.cap)), jnp.divmod(run[:, None], len(self.cap))
        inside = (place >= first) & (place < first + jnp.asarray(self.width)[order])
        return (inside / jnp.asarray(self.cap)[first] - lines.slope[order]) * lines.scale[order]

    def followed(
        self, lines: Tangents, signal: Float[Array, " intervals"], is_held: Bool[Array, " orders"]
    ) -> tuple[Tangents, Float[Array, ""]]:
        """The `lines` moved towards the total of a `signal`, and its largest load on the hull.

        Where a curve `is_held`, the solver saw a parabola in its place. The new point is a proximal
        step from that parabola's slope at that total. On a smooth curve this is the secant method,
        and at a corner it finds the slope between those on either side.
        """
        knots, hull = jnp.asarray(self.total), jnp.asarray(self.hull)
        slopes, total = jnp.diff(hull) / jnp.diff(knots), jnp.minimum(signal.sum(), knots[-1])

        def reached(ends: Array) -> tuple[Array, Array]:
            lengths = jnp.clip(ends - knots[:-1], 0.0, jnp.diff(knots))
            return lengths.sum(axis=-1), hull[:, 0] + (slopes * lengths).sum(axis=1)

        seen = lines.slope - lines.bend * (total - lines.total)
        seen = jnp.clip(seen, slopes[:, -1], slopes[:, 0])
        pull = (lines.bend + hull[:, -1] / knots[-1] ** 2) * jnp.where(is_held, 1.0, 1e4)
        point, height = reached(total + (slopes - seen[:, None]) / pull[:, None])
        slope = jnp.clip(seen + pull * (point - total), slopes[:, -1], slopes[:, 0])
        grain = _GRAIN * (point + hull[:, -1])
        bend = (abs(slope - lines.slope) + grain * lines.bend) / (abs(point - lines.total) + grain)
        moved = Tangents(point, slope, height - slope * point, bend)
        return moved, jnp.max((self.sums(signal).max(axis=1) - reached(total)[1]) * moved.scale)

    def overreach(
        self, lines: Tangents, weight: Float[Array, " orders"], tilt: Array, centre: Array
    ) -> Float[Array, ""]:
        """The most that any allowed signal gives for Σ `weight` · load + `tilt` (total − `centre`).

        Without a tilt it is 0. Otherwise it is by how much a lower bound on L/2 may be too high.
        """
        below = self.hull - lines.intercept[:, None] - lines.slope[:, None] * self.total[None]
        return jnp.max((weight * lines.scale) @ below + tilt * (self.total - centre), initial=0.0)
