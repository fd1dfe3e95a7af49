"""Minima with a quantity held at some values."""

from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.pytree import altered
from ehijax.profile.answers import Curve, Halos, reshaped
from ehijax.profile.base import Index, Profile, Question
from ehijax.profile.leaf import Leaf
from ehijax.profile.quantities import Quantity


class Pinned(Question):
    """A row for each entry of the `quantity`, and a column for each of the `values`."""

    quantity: Quantity
    values: Float[Values, " values"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.quantity), len(self.values)

    def take(self, rows: Index, columns: Index) -> Self:
        return altered(self, quantity=self.quantity.take(rows), values=self.values[columns])

    def ask(self, leaf: Leaf) -> Curve:
        return leaf.pinned(self.quantity, self.values)


class _PinnedHalo(Pinned):
    """The same for one entry and one value, with its halo."""

    def ask(self, leaf: Leaf) -> Curve:
        halo = reshaped(leaf.halos_at(self.quantity, self.values), (1, 1))
        return super().ask(leaf)._replace(more=halo)


def delta_l(profile: Profile, quantity: Quantity, values: Float[Values, " values"]) -> Curve:
    """ΔL with each entry of the `quantity` held at each of the `values` (eq. 4.14)."""
    best = profile.minimum(limited=False)
    found = profile.lowest(Pinned(quantity, values))
    rise = namespace(found.value, best.value).maximum(found.value - best.value, 0.0)
    return Curve(rise, found.accuracy.joined(best.accuracy))


def halo_at(profile: Profile, quantity: Quantity, value: Scalar | Values) -> Halos:
    """As a list of one, the best halo with the one entry of the `quantity` at this `value`."""
    found = profile.lowest(_PinnedHalo(quantity, np.full(1, value)), attained=True)
    return jax.tree.map(lambda x: x[0], found.more._replace(outer=found.outer))
