"""The leaf that fits positions and log-heights of steps by optax, as arXiv:1507.03902 does."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import first_order
from ehijax.core.pytree import constant
from ehijax.core.sizes import size_class
from ehijax.errors import InputError, unknown
from ehijax.likelihood import terms
from ehijax.likelihood.model import Likelihood, on_nodes_only, require_likelihood
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve, Optimum
from ehijax.profile.quantities import Quantity
from ehijax.profile.tabulated import Tabulated
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import Monitor
from ehijax.solvers import multistart
from ehijax.solvers.active_set import fill, minimum
from ehijax.solvers.certificate import certify
from ehijax.solvers.descent import checked_optimizer
from ehijax.solvers.pin import pin_on
from ehijax.solvers.polish import merged, nudged
from ehijax.solvers.problem import Columns, Problem
from ehijax.solvers.refinement import table_error

METHODS = ("exchange", "multistart")

_MAX_STEPS = 16


def multistart_settings(
    likelihood: Likelihood,
    method: str,
    optimizer: Any,
    starts: int | None,
    iterations: int | None,
    defaults: tuple[int | None, int],
) -> multistart.Settings | None:
    """The settings of `method`, or None if it is "exchange", which has none."""
    require_likelihood(likelihood)
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if method == "exchange":
        if any(option is not None for option in (optimizer, starts, iterations)):
            raise InputError('optimizer, starts and iterations need method="multistart"')
        return None
    if likelihood.basis.modulates:
        raise InputError('method="multistart" fits the steps of the paper; for shells remove it')
    if likelihood.family is not None:
        raise InputError('method="multistart" fits any halo; with a family remove it')
    rows, nuisances = terms.dimensions(likelihood.detectors)
    if starts is None:
        starts = defaults[0] or math.ceil(np.clip(rows, 1, _MAX_STEPS) / 3)
    return multistart.Settings(
        steps=min(size_class(rows), _MAX_STEPS),
        nuisances=nuisances,
        starts=checks.count("starts", starts, 1, 1000),
        iterations=checks.count(
            "iterations", defaults[1] if iterations is None else iterations, 1, 1_000_000
        ),
        optimizer=checked_optimizer(optimizer),
    )


class Multistart(Tabulated):
    """Pinned fits by descent. The best fit is the exchange method's, unless this one `fits` too.

    Neither more slots nor more nodes would help a descent, so it has its table as it is.
    """

    with_more_slots = with_more_nodes = None

    def __init__(
        self, likelihood: Likelihood, settings: multistart.Settings, monitor: Monitor, fits: bool
    ) -> None:
        super().__init__(likelihood, None, monitor)
        self._settings, self._fits, self.tried = settings, fits, on_nodes_only(likelihood)

    def minimum(self, limited: bool = True) -> Optimum:
        return self._descended if self._fits else super().minimum()

    def pinned(self, quantity: Quantity, values: Float[Values, " values"]) -> Curve:
        problem, settings, pins = self.table.problem, self._settings, quantity.pins(self)
        assert isinstance(pins, Columns)
        shape = settings.starts, len(quantity), len(values)
        start, speed, height = np.indices(shape).reshape(3, -1)
        items = pins.take(speed), namespace(values).asarray(values)[height], start
        columns, rows = problem.columns.response.shape
        batch = Batch(64 * (columns + 8 * settings.steps * rows), 64, at_most=4096)
        options: dict[str, Any] = {"monitor": self.monitor, "label": "scan", "settings": settings}
        found = run_blocks(_descend_pinned, problem, items, batch, **options)
        xp = namespace(found)
        best = xp.argmin(xp.nan_to_num(found[0].reshape(shape), nan=np.inf), axis=0)[None]
        value, gap, error = (xp.take_along_axis(x.reshape(shape), best, axis=0)[0] for x in found)
        return Curve(value, Accuracy(gap, error))

    @functools.cached_property
    def _descended(self) -> Optimum:
        table, backgrounds = self.table, self._settings.nuisances
        starts = np.arange(self._settings.starts)
        index, events, bound = to_host(_descend(table.problem, starts, self._settings))
        # With perfect resolution the response jumps between nodes, so steps stay on them.
        reach = 0.0 if any(d.resolution.sharp for d in self.likelihood.detectors) else 1.0
        steps = merged(table.problem, backgrounds, index * 1.0, events, reach, least=1e-4)
        if reach:
            nodes = table.problem.columns.position[backgrounds:]
            steps = nudged(table.background, nodes, steps, constant(table.candidates).columns)
        found = self.optimum_at(steps.position, steps.background, bound, 0.0, events=steps.cost)
        # The exchange method's polish shows what lies between the nodes.
        exact = super().minimum()
        missed = constant(found.value - found.accuracy.gap - exact.value)
        error = namespace(missed).fmax(missed, 0.0) + exact.accuracy.table
        return found._replace(accuracy=found.accuracy._replace(table=error))


@program(static=("settings",))
def _descend(
    problem: Problem, starts: Values, settings: multistart.Settings
) -> tuple[Array, Array, Array]:
    """The columns of the best start, the events from each, and the certificate's lower bound."""
    problem = constant(problem)
    found = multistart.solve(problem, None, settings, starts)
    bound = found.objective(problem) - certify(problem, None, found).gap
    return found.held.column[:, 0], (found.weight * found.held.cost)[:, 0], bound[0]


@program(static=("settings",))
def _descend_pinned(
    problem: Problem, block: tuple[Columns, Array, Array], settings: multistart.Settings
) -> tuple[Array, Array, Array]:
    def one(item: tuple[Columns, Array, Array]) -> tuple[Array, Array, Array]:
        quantity, height, start = jax.tree.map(lambda x: x[None], item)
        pin = pin_on(problem, quantity, height)
        found, fixed = multistart.solve(problem, pin, settings, start), constant((problem, pin))
        certificate = certify(*fixed, found)
        value = minimum(problem, pin, fill(problem, pin, found.solution), certificate.slope)
        return first_order(value[0]), certificate.gap[0], table_error(*fixed, found)[0]

    return jax.vmap(one)(block)
