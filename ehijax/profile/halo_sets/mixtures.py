"""Mixtures of whole halos, of which some move. Each is one column, with its own dates."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import no_derivative
from ehijax.core.pytree import altered, is_traced
from ehijax.likelihood.model import Likelihood, setup_of, with_setup
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Table, laid_out, table_on
from ehijax.physics.interactions import Wimp
from ehijax.profile.answers import Optimum
from ehijax.profile.halo_sets.base import Normalised
from ehijax.response.basis import Basis
from ehijax.response.nodes import Features
from ehijax.response.references import References
from ehijax.solvers.active_set import ActiveSet
from ehijax.solvers.batches import TableOptimum
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.columns.nodes import Nodes
from ehijax.solvers.pins import Pin, PinKind, ProductPin


class MovingMixtures(Normalised):
    """Every mixture of the `references`."""

    improves_with: ClassVar[tuple[str, ...]] = "slots", "halvings"

    references: References

    def has_time(self, basis: Basis) -> bool:
        return True

    def rows_for(self, likelihood: Likelihood) -> Likelihood:
        setup = altered(setup_of(likelihood), basis=self.references)
        return altered(with_setup(likelihood, setup), basis=self.references)

    def table(self, setup: Setup, wimp: Wimp, more: tuple[Features, ...]) -> Table:
        setup = altered(setup, basis=to_host(self.references))
        table = table_on(setup, wimp, *laid_out(setup, wimp, ()))
        return table._replace(columns=_Apart(table.problem))

    def pins_at(self, table: Table, v: Float[Values, " speeds"], harmonic: str) -> PinKind:
        return _pin(table, self.references.halo(v, np.arange(1.0, len(self.references.halos) + 2)))

    def faster(self, table: Table, v: Float[Values, " pins"], plus: Values) -> PinKind:
        return _pin(table, _mass(table) * (self.references.share_above(v) + plus[:, None]))

    def brightest(self, table: Table, signal: Float[Values, "forms columns"]) -> Values:
        own, columns = signal[:, table.backgrounds :], np.arange(signal.shape[1])
        best = table.backgrounds + namespace(own).argmax(own, axis=1)
        return (columns[None] == best[:, None]) / _mass(table)

    def on_nodes(self, likelihood: Likelihood, table: Table, best: TableOptimum) -> Optimum:
        found = super().on_nodes(likelihood, table, best)
        sigma = _mass(table) * found.halo.weight.sum()
        if is_traced(found.value):  # the best mixture need not be unique
            sigma = no_derivative(sigma, found.value)
        return found._replace(cross_section=sigma)


class _Apart(Nodes):
    """Columns with nothing between them."""

    refine = ColumnSet.refine

    def error(self, pin: Pin | None, optimum: ActiveSet) -> Float[Array, " lanes"]:
        return jnp.zeros(optimum.weight.shape[-1])


def _mass(table: Table) -> Any:
    return to_host(table.candidates.wimp.mass)


def _pin(table: Table, each: Float[Values, "pins positions"]) -> ProductPin:
    """The pin with this coefficient for each position, the last of which fills the table."""
    columns = np.arange(len(table.problem.columns.cost)) - table.backgrounds
    return ProductPin(each[:, columns.clip(0, each.shape[1] - 1)] * (columns >= 0)[None])
