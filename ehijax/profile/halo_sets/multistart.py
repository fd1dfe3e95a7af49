"""Any steps, with their positions and log-heights fitted by optax as in arXiv:1507.03902."""

import math
from typing import Any, ClassVar

import numpy as np

from ehijax.core import checks
from ehijax.core.host import namespace
from ehijax.core.pytree import constant, static
from ehijax.core.sizes import size_class
from ehijax.errors import InputError, unknown
from ehijax.likelihood import terms
from ehijax.likelihood.model import Likelihood, require_likelihood
from ehijax.likelihood.table import Table
from ehijax.profile.answers import Halos, Optimum
from ehijax.profile.halo_sets.any_halo import AnyHaloOnNodes
from ehijax.profile.halo_sets.base import optimum_at
from ehijax.solvers.batches import Solver, table_optimum
from ehijax.solvers.polish import merged, nudged
from ehijax.solvers.search.descent import checked_optimizer
from ehijax.solvers.search.multistart import Settings
from ehijax.solvers.search.solver import Descent

METHODS = ("exchange", "multistart")

_MAX_STEPS = 16


def multistart_settings(
    likelihood: Likelihood,
    method: str,
    optimizer: Any,
    starts: int | None,
    iterations: int | None,
    defaults: tuple[int | None, int],
) -> Settings | None:
    """The settings of `method`, or None if it is "exchange", which has none."""
    require_likelihood(likelihood)
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if method == "exchange":
        if any(option is not None for option in (optimizer, starts, iterations)):
            raise InputError('optimizer, starts and iterations need method="multistart"')
        return None
    rows, nuisances = terms.dimensions(likelihood.detectors)
    if starts is None:
        starts = defaults[0] or math.ceil(np.clip(rows, 1, _MAX_STEPS) / 3)
    return Settings(
        steps=min(size_class(rows), _MAX_STEPS),
        nuisances=nuisances,
        starts=checks.count("starts", starts, 1, 1000),
        iterations=checks.count(
            "iterations", defaults[1] if iterations is None else iterations, 1, 1_000_000
        ),
        optimizer=checked_optimizer(optimizer),
    )


class Multistart(AnyHaloOnNodes):
    """Pinned fits by descent. The best fit is the exchange method's, unless this one `fits` too."""

    #: Neither more slots nor more nodes would help a descent.
    improves_with: ClassVar[tuple[str, ...]] = ("halvings",)

    settings: Settings = static()
    fits: bool = static()

    def solver(self, table: Table, slots: int) -> Descent:
        return Descent(table.columns, table_optimum(table.columns, slots), self.settings)

    def optimum(self, likelihood: Likelihood, table: Table, solver: Solver) -> Optimum:
        exact = super().optimum(likelihood, table, solver)
        if not self.fits:
            return exact
        assert isinstance(solver, Descent)
        index, events, bound = solver.descended()
        # With perfect resolution the response jumps between nodes, so steps stay on them.
        reach = 0.0 if any(d.resolution.sharp for d in likelihood.detectors) else 1.0
        steps = merged(table.problem, table.backgrounds, index * 1.0, events, reach, least=1e-4)
        if reach:
            nodes = table.problem.columns.position[table.backgrounds :]
            steps = nudged(table.background, nodes, steps, constant(table.candidates).columns)
        found = optimum_at(likelihood, table, Halos(*steps), bound, 0.0, in_events=True)
        # The exchange method's polish shows what lies between the nodes.
        missed = constant(found.value - found.accuracy.gap - exact.value)
        error = namespace(missed).fmax(missed, 0.0) + exact.accuracy.table
        return found._replace(accuracy=found.accuracy._replace(table=error))
