"""The halos of a `HaloFamily`. A member is a whole halo, and its weight a cross section."""

from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import no_derivative, safe_divide
from ehijax.core.pytree import constant, is_traced
from ehijax.likelihood.family_table import family_table, is_seen, share_above
from ehijax.likelihood.model import Likelihood
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Table
from ehijax.physics.halo_family import HaloFamily
from ehijax.physics.interactions import Wimp
from ehijax.profile.answers import Optimum
from ehijax.profile.halo_sets.base import HaloSet, Normalised, halo_set
from ehijax.response.nodes import Features
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.solvers.batches import TableOptimum
from ehijax.solvers.columns.mixtures import Mixtures
from ehijax.solvers.columns.oracle import Members
from ehijax.solvers.pins import PinKind, ProductPin, SharePin


class FamilyHalos(Normalised):
    """The members of a `family`, on a table with an edge of a cell at each of the `speeds`."""

    #: Its table has nearly as many even nodes besides.
    toy_nodes: ClassVar[int] = 296

    family: HaloFamily
    speeds: Float[Values, " speeds"]

    def table(self, setup: Setup, wimp: Wimp, more: tuple[Features, ...]) -> Table:
        return family_table(setup, wimp, self.family, more, self.speeds)

    def pins_at(self, table: Table, v: Float[Values, " speeds"], harmonic: str) -> PinKind:
        basis, position = table.setup.basis, table.problem.columns.position[table.backgrounds :]
        a = basis.halo(v, position, harmonic) if basis.modulates else share_above(position, v)
        return ProductPin(_after_backgrounds(table, a))

    def faster(self, table: Table, v: Float[Values, " pins"], plus: Values) -> PinKind:
        position = table.problem.columns.position[table.backgrounds :]
        return SharePin(_after_backgrounds(table, share_above(position, v) + plus[:, None]))

    def brightest(self, table: Table, signal: Float[Values, "forms columns"]) -> Values:
        return run_blocks(
            _brightest, _members(table), signal, Batch(256 * signal.shape[1], 8, 4096)
        )

    def on_nodes(self, likelihood: Likelihood, table: Table, best: TableOptimum) -> Optimum:
        found, (column, weight) = super().on_nodes(likelihood, table, best), best.solution
        sigma: Any = (weight * table.columns.is_signal(column)).sum()
        if is_traced(found.value):  # the best member of a family need not be unique
            sigma = no_derivative(sigma, found.value)
        return found._replace(boundary=np.zeros(len(found.halo.position)), cross_section=sigma)

    def counted(self, table: Table, signal: Float[Values, "columns intervals"]) -> Values:
        return signal * is_seen(*constant((_members(table), signal.sum(axis=1))))[:, None]

    def pinned_by(self, table: Table, pins: ProductPin, member: Values) -> Values:
        if not isinstance(pins, SharePin):
            return super().pinned_by(table, pins, member)
        density = safe_divide(member, _members(table).unit)
        return pins.coefficients @ (density / density.sum())


@halo_set.register
def _of_family(family: HaloFamily, speeds: Values) -> HaloSet:
    return FamilyHalos(family, speeds)


def _members(table: Table) -> Members:
    assert isinstance(table.columns, Mixtures)
    return table.columns.members


def _after_backgrounds(table: Table, a: Float[Values, "pins nodes"]) -> Values:
    return namespace(a).pad(a, ((0, 0), (table.backgrounds, 0)))


@program
def _brightest(members: Members, signal: Float[Array, "forms columns"]) -> Array:
    (share,), (reference,) = members.best(members.per_share(signal.T))
    return share.T * members.unit[None] * (members.density @ reference)[:, None]
