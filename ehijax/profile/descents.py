"""Descents in the WIMP's parameters, with the halo profiled out at every update."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.pytree import Pytree, altered, static
from ehijax.likelihood.model import setup_of, wimp_of
from ehijax.likelihood.setup import Setup
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import with_parameters
from ehijax.profile import wimps
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve
from ehijax.profile.base import Index, Profile, Question
from ehijax.profile.halo_sets.base import HaloSet
from ehijax.profile.leaf import Leaf
from ehijax.runtime.blocks import each_of, run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.solvers.search.descent import descend, settle

#: The slope is taken across this share of a cell to either side.
_NUDGE = 2e-3

Places = Float[np.ndarray, "starts parameters"]


class Box(Pytree):
    """The parameters that are fitted. A *place* counts `cells` between the `ends` of each.

    Where both ends are positive, the cells are even in the logarithm.
    """

    ends: Float[Values, "2 parameters"]
    names: tuple[str, ...] = static()
    cells: int = static()

    def at(self, place: Float[Values, "*places parameters"]) -> dict[str, Values]:
        """The values of each parameter."""
        xp, share = namespace(self, place), place / self.cells
        low, high = (x.reshape((1,) * (share.ndim - 1) + x.shape) for x in self.ends)
        growth = xp.log(xp.where(low > 0, high, 1.0) / xp.where(low > 0, low, 1.0))
        values = xp.where(low > 0, low * xp.exp(share * growth), low + share * (high - low))
        return dict(zip(self.names, values.T, strict=True))


class Descents(Question):
    """A row for each start: where L-BFGS-B gets from its place, within its `ranges`.

    The answer's `more` is that place, and whether the descent has converged.
    """

    box: Box
    places: Places
    ranges: Float[np.ndarray, "starts parameters 2"]
    iterations: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), 1

    def take(self, rows: Index, columns: Index) -> Self:
        return altered(self, places=self.places[rows], ranges=self.ranges[rows])

    def ask(self, leaf: Leaf) -> Curve:
        loss = functools.partial(self._loss_and_slope, leaf)
        starts = zip(self.places, self.ranges, strict=True)
        found = [settle(loss, *start, self.iterations) for start in starts]
        value, *more = (np.array(x)[:, None] for x in zip(*found, strict=True))
        return Curve(value, Accuracy(), more)

    def _loss_and_slope(
        self, leaf: Leaf, place: np.ndarray, ranges: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """By central differences within the `ranges`. A map's program serves, so none compiles."""
        free = np.flatnonzero(ranges[:, 0] < ranges[:, 1])
        moves = _NUDGE * np.eye(len(place))[free]
        places = np.clip(np.vstack([place, place + moves, place - moves]), *ranges.T)
        loss = np.asarray(wimps.OverWimps(self.box.at(places)).ask(leaf).value[:, 0])
        # Beside a WIMP that cannot produce the data, only one side has a value.
        places = np.where(np.isfinite(loss)[:, None], places, place)
        loss = np.where(np.isfinite(loss), loss, loss[0])
        slope, (ahead, behind) = np.zeros(len(place)), np.split(np.arange(1, len(places)), 2)
        distance = (places[ahead] - places[behind]).sum(axis=1)
        with np.errstate(invalid="ignore"):
            slope[free] = (loss[ahead] - loss[behind]) / distance
        return loss[0], slope


def optimized(
    profile: Profile, box: Box, starts: tuple[Places, np.ndarray], optimizer: Any, iterations: int
) -> Places:
    """The best place that an optax `optimizer` meets from each start, at the nominal scales.

    Args:
        starts: the places, and for each the parameters that stay where they are.
    """
    leaf = profile.leaf
    setup = setup_of(leaf.layout.likelihood)
    shared, batch = (leaf.halos, setup, wimp_of(leaf.likelihood), box), wimps.point_bytes(setup, ())
    options: dict[str, Any] = {"slots": leaf.slots, "optimizer": optimizer}
    options["iterations"] = iterations
    return run_blocks(_optimize, shared, starts, Batch(4 * batch, 1, at_most=8), **options)


@program(static=("slots", "optimizer", "iterations"))
def _optimize(
    shared: tuple[HaloSet, Setup, Wimp, Box],
    starts: tuple[Float[Array, "starts parameters"], Bool[Array, "starts parameters"]],
    slots: int,
    optimizer: Any,
    iterations: int,
) -> Float[Array, "starts parameters"]:
    halos, setup, wimp, box = shared

    def one(start: Array, held: Array) -> Array:
        def allowed(place: Array) -> Array:
            return jnp.where(held, start, jnp.clip(place, 0, box.cells))

        def loss(place: Array) -> Array:
            own = with_parameters(wimp, box.at(place + lax.stop_gradient(allowed(place) - place)))
            return jnp.asarray(wimps.minimum(halos, setup, own, slots).value[0])

        return descend(loss, start, optimizer, iterations, project=allowed)[1]

    return each_of(lambda x: one(*x), starts)
