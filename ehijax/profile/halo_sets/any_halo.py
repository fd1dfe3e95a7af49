"""Any halo that is a sum of the basis's candidates."""

import math
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, tracing
from ehijax.core.pytree import altered, constant
from ehijax.core.sizes import padded
from ehijax.likelihood.model import (
    MOST_NODES,
    Likelihood,
    effort_of,
    setup_of,
    table_of,
    with_setup,
)
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Table, tabulate
from ehijax.physics.interactions import Wimp
from ehijax.profile.answers import Halos, Optimum
from ehijax.profile.halo_sets.base import HaloSet, optimum_at
from ehijax.response.nodes import Features
from ehijax.solvers.batches import Solver, TableOptimum, Unlimited, table_optimum
from ehijax.solvers.pins import PinKind
from ehijax.solvers.places import position_at
from ehijax.solvers.polish import merged, polished

_SPARE = 5


class AnyHalo(HaloSet):
    """Every sum of steps, or of shells. The members of a best fit may leave the table's nodes."""

    holds_each_candidate: ClassVar[bool] = True

    def table(self, setup: Setup, wimp: Wimp, more: tuple[Features, ...]) -> Table:
        return tabulate(setup, wimp, more)

    def table_for(self, likelihood: Likelihood, more: tuple[Features, ...]) -> Table:
        return super().table_for(likelihood, more) if more else table_of(likelihood)

    def pins_at(self, table: Table, v: Float[Values, " speeds"], harmonic: str) -> PinKind:
        return table.setup.basis.pins(v, harmonic, table.candidates.columns)

    def solver(self, table: Table, slots: int) -> Solver:
        """Sliding steps may fill their slots, so they get spare ones for those that a pin adds."""
        best = table_optimum(table.columns, slots)
        if table.setup.slides and not tracing():
            slots = max(slots, 8 * math.ceil((np.count_nonzero(best.solution.weight) + _SPARE) / 8))
            best = best._replace(solution=jax.tree.map(lambda x: padded(x, slots), best.solution))
        return Unlimited(table.columns, best)

    def optimum(self, likelihood: Likelihood, table: Table, solver: Solver) -> Optimum:
        if table.setup.slides:
            return _slid(likelihood, table, solver.best)
        coarse, exact = solver.best, constant(table.candidates).columns
        steps, fine = polished(table.problem, table.backgrounds, coarse, exact)
        xp = namespace(coarse)
        bound = xp.minimum(coarse.value - coarse.gap, fine.value - fine.gap)
        # Exact columns between the nodes check the estimate of the table's error. If they gain far
        # more than it foresaw, the nodes do not resolve the response, and nothing on them is sure.
        error = xp.fmax(fine.error, coarse.value - fine.value - 4 * coarse.error)
        return optimum_at(likelihood, table, Halos(*steps), bound, error, in_events=True)


class AnyHaloOnNodes(AnyHalo):
    """The same for a solver whose steps cannot slide. In place of a spline it has more nodes."""

    def rows_for(self, likelihood: Likelihood) -> Likelihood:
        if not (setup := setup_of(likelihood)).slides:
            return likelihood
        nodes = setup.nodes if "nodes" in effort_of(likelihood).asked else 2 * setup.nodes
        return with_setup(likelihood, altered(setup, slides=False, nodes=min(nodes, MOST_NODES)))


def _slid(likelihood: Likelihood, table: Table, best: TableOptimum) -> Optimum:
    """The steps where they have slid to. What exact columns change there is the spline's error."""
    place, weight = (x[:, 0] for x in best.solution)
    events = weight * position_at(constant(table.problem.columns.cost), place)
    steps = Halos(*merged(table.problem, table.backgrounds, place, events, 0.01))
    found = optimum_at(likelihood, table, steps, best.value - best.gap, best.error, in_events=True)
    xp, (gap, error, *_) = namespace(found, best), found.accuracy
    with np.errstate(invalid="ignore"):
        error = xp.fmax(error, abs(constant(found.value) - best.value))
    return found._replace(
        accuracy=found.accuracy._replace(gap=xp.minimum(gap, best.gap), table=error)
    )
