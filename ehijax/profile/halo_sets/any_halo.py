"""Any halo that is a sum of the basis's candidates."""

from typing import ClassVar

from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.pytree import constant
from ehijax.likelihood.model import Likelihood, table_of
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Table, tabulate
from ehijax.physics.interactions import Wimp
from ehijax.profile.answers import Halos, Optimum
from ehijax.profile.halo_sets.base import HaloSet, optimum_at
from ehijax.response.nodes import Features
from ehijax.solvers.batches import Solver
from ehijax.solvers.pins import PinKind
from ehijax.solvers.polish import polished


class AnyHalo(HaloSet):
    """Every sum of steps, or of shells. The members of a best fit may leave the table's nodes."""

    holds_each_candidate: ClassVar[bool] = True

    def table(self, setup: Setup, wimp: Wimp, more: tuple[Features, ...]) -> Table:
        return tabulate(setup, wimp, more)

    def table_for(self, likelihood: Likelihood, more: tuple[Features, ...]) -> Table:
        return super().table_for(likelihood, more) if more else table_of(likelihood)

    def pins_at(self, table: Table, v: Float[Values, " speeds"], harmonic: str) -> PinKind:
        return table.setup.basis.pins(v, harmonic, table.candidates.columns)

    def optimum(self, likelihood: Likelihood, table: Table, solver: Solver) -> Optimum:
        coarse, exact = solver.best, constant(table.candidates).columns
        steps, fine = polished(table.problem, table.backgrounds, coarse, exact)
        xp = namespace(coarse)
        bound = xp.minimum(coarse.value - coarse.gap, fine.value - fine.gap)
        # Exact columns between the nodes check the estimate of the table's error. If they gain far
        # more than it foresaw, the nodes do not resolve the response, and nothing on them is sure.
        error = xp.fmax(fine.error, coarse.value - fine.value - 4 * coarse.error)
        return optimum_at(likelihood, table, Halos(*steps), bound, error, in_events=True)
