"""The multistart descent as a `Solver`, for a scan to use in place of the exchange method."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import first_order
from ehijax.core.pytree import Pytree, constant, static
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import UNMONITORED, Monitor
from ehijax.solvers.batches import Minima, TableOptimum, Unlimited
from ehijax.solvers.certificate import certify
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.edges import Edges
from ehijax.solvers.pins import PinKind
from ehijax.solvers.search import multistart


class Descent(Pytree):
    """Pinned minima by descent, each the best of several starts. Its `best` is certified."""

    columns: ColumnSet
    best: TableOptimum
    settings: multistart.Settings = static()

    def edges(
        self,
        lowest: Scalar,
        pins: PinKind,
        level: Float[Values, " pins"],
        upper: Bool[Values, " pins"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Edges:
        """An edge needs the slope of a certified minimum, so these are the exchange method's."""
        return Unlimited(self.columns, self.best).edges(lowest, pins, level, upper, monitor, label)

    def minima(
        self,
        pins: PinKind,
        values: Float[Values, " values"],
        monitor: Monitor = UNMONITORED,
        label: str = "",
    ) -> Minima:
        shape = self.settings.starts, len(pins), len(values)
        start, speed, height = np.indices(shape).reshape(3, -1)
        items = to_host(pins).take(speed), namespace(values).asarray(values)[height], start
        columns, rows = self.columns.problem.columns.response.shape
        batch = Batch(64 * (columns + 8 * self.settings.steps * rows), 64, at_most=4096)
        options: dict[str, Any] = {"monitor": monitor, "label": label, "settings": self.settings}
        found = run_blocks(_descend_pinned, self.columns, items, batch, **options)
        xp = namespace(found)
        best = xp.argmin(xp.nan_to_num(found.value.reshape(shape), nan=np.inf), axis=0)[None]
        return Minima(*(xp.take_along_axis(x.reshape(shape), best, axis=0)[0] for x in found))

    def descended(self) -> tuple[Values, Values, Scalar]:
        """Without a pin: the best start's columns, the events from each, and a lower bound on L."""
        return to_host(_descend(self.columns, np.arange(self.settings.starts), self.settings))


@program(static=("settings",))
def _descend(
    columns: ColumnSet, starts: Values, settings: multistart.Settings
) -> tuple[Array, Array, Array]:
    columns = constant(columns)
    found = multistart.solve(columns.problem, None, settings, starts)
    bound = found.objective(columns.problem) - certify(columns, None, found).gap
    return found.held.column[:, 0], (found.weight * found.held.cost)[:, 0], bound[0]


@program(static=("settings",))
def _descend_pinned(
    columns: ColumnSet, block: tuple[PinKind, Array, Array], settings: multistart.Settings
) -> Minima:
    def one(item: tuple[PinKind, Array, Array]) -> Minima:
        kind, height, start = jax.tree.map(lambda x: x[None], item)
        pin = columns.pin(kind, height)
        found = multistart.solve(columns.problem, pin, settings, start)
        fixed, fixed_pin = constant((columns, pin))
        certificate = certify(fixed, fixed_pin, found)
        value = columns.minimum(pin, columns.fill(pin, found.solution), certificate.slope)
        return Minima(first_order(value[0]), certificate.gap[0], fixed.error(fixed_pin, found)[0])

    return jax.vmap(one)(block)
