"""The minimum for many WIMPs, each with a table of its own."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, tracing
from ehijax.core.numerics import first_order
from ehijax.core.pytree import altered, static
from ehijax.likelihood.model import setup_of, wimp_of, with_wimp
from ehijax.likelihood.setup import Setup
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import with_parameters
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve, at_index
from ehijax.profile.base import Index, Question
from ehijax.profile.halo_sets.base import HaloSet
from ehijax.profile.leaf import Leaf
from ehijax.profile.nulls import Null, limited_on, null_features, null_signals
from ehijax.profile.quantities import CrossSection
from ehijax.runtime.blocks import each_of, run_blocks, run_on_host
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import UNMONITORED
from ehijax.solvers import exchange
from ehijax.solvers.batches import Minima
from ehijax.solvers.cuts import limited_optimum

#: The WIMPs that make one task, if their tables are built on the host.
_WIMPS = 8


class OverWimps(Question):
    """A row for each of the `points`, which name parameters of the WIMP.

    Attributes:
        cross_section: at each point, if it is known.
        limited: for each column, whether any null experiments' limits hold in it.
    """

    points: dict[str, Float[Values, " points"]]
    cross_section: Float[Values, " points"] | None = None
    limited: tuple[bool, ...] = static(default=(True,))

    @property
    def shape(self) -> tuple[int, int]:
        return len(jax.tree.leaves(self)[0]), len(self.limited)

    @property
    def is_limited(self) -> Bool[np.ndarray, " columns"]:
        return np.array(self.limited)

    def take(self, rows: Index, columns: Index) -> Self:
        return altered(at_index(self, rows), limited=tuple(self.is_limited[columns].tolist()))

    def unpinned(self) -> Question | None:
        return OverWimps(self.points) if self.points else None

    def ask(self, leaf: Leaf) -> Curve:
        if self.cross_section is None and (leaf.halos.holds_each_candidate or tracing()):
            found = self._in_one_program(leaf)
        else:
            found = self._one_by_one(leaf)
        return Curve(found.value, Accuracy(found.gap, found.error))

    def _in_one_program(self, leaf: Leaf) -> Minima:
        likelihood, nulls = leaf.layout.likelihood, leaf.layout.nulls
        setup = setup_of(likelihood)
        shared, batch = (leaf.halos, setup, wimp_of(likelihood), nulls), point_bytes(setup, nulls)
        options = {"monitor": leaf.monitor_for(self), "label": "map", "slots": leaf.slots}
        found = run_blocks(_profile, shared, self.points, Batch(batch, 1, 1024), **options)  # type: ignore[arg-type]
        return at_index(found, (slice(None), np.where(self.limited, 0, -1)))

    def _one_by_one(self, leaf: Leaf) -> Minima:
        """Each WIMP gets a table on the host, which serves all of its cross sections."""
        rows, which = self.shape[0], np.arange(self.shape[0])
        if not tracing():
            each = np.column_stack([np.zeros(rows), *self.points.values()])
            which = np.unique(each, axis=0, return_inverse=True)[1].ravel()
        groups = [np.flatnonzero(which == index) for index in range(which.max() + 1)]

        def task(chosen: slice) -> list[Values]:
            parts = [self.take(x, slice(None))._for_one_wimp(leaf) for x in groups[chosen]]
            return list(jax.tree.map(lambda *x: namespace(x).concatenate(x), *parts))

        if tracing():
            found = task(slice(None))
        else:
            inputs = leaf.inputs, self
            found = list(run_on_host(task, inputs, len(groups), _WIMPS, leaf.monitor, "map"))
        return _possible(Minima(*at_index(found, np.argsort(np.concatenate(groups)))))

    def _for_one_wimp(self, leaf: Leaf) -> Minima:
        likelihood = with_wimp(leaf.likelihood, at_index(self.points, 0))
        leaf = dataclasses.replace(leaf, likelihood=likelihood, monitor=UNMONITORED)

        def column(limited: bool) -> Minima:
            if self.cross_section is None:
                return Minima(*(np.full(self.shape[0], x) for x in leaf.solver(limited).best[1:]))
            found = leaf.pinned(CrossSection(), self.cross_section, limited)
            return Minima(found.value[0], found.accuracy.gap[0], found.accuracy.table[0])

        return jax.tree.map(lambda *x: namespace(x).stack(x, axis=1), *map(column, self.limited))


def minimum(
    halos: HaloSet, setup: Setup, wimp: Wimp, slots: int, nulls: tuple[Null, ...] = ()
) -> Minima:
    """Within a program: the minimum under any `nulls`, and then the one without them."""
    table = halos.table(setup, wimp, null_features(nulls))
    columns, start = table.columns, jax.lax.stop_gradient(table.columns).start(slots)
    best, certificate = exchange.solve(columns, None, columns.fill(None, start), 1e-7)
    refined = columns.refine(None, columns.fill(None, best.solution), 1e-7)
    found = Minima(refined.value, certificate.gap, refined.error)
    if nulls:
        limited = limited_on(table, nulls, null_signals(halos, table, nulls))
        found = Minima(*map(jnp.append, limited_optimum(limited, slots)[1:4], found))
    value = jnp.where(jnp.isfinite(best.objective(table.problem)), found.value, jnp.inf)
    return _possible(found._replace(value=first_order(value)))


def point_bytes(setup: Setup, nulls: tuple[Null, ...]) -> int:
    """The memory for one point: a few copies of its table, and the largest tile's work."""
    kernels = setup.kernel, *(null.kernel for null in nulls)
    rows = len(setup.unit) + sum(len(null.constraint.cap) for null in nulls)
    nuclides = [len(part.nuclei.mass) for kernel in kernels for part in kernel]
    sharp = any(x.scales.smearing is None for x in setup.features)
    nodes = 2 * setup.nodes + sum(nuclides) * rows * sharp
    return 8 * nodes * (8 * rows + 2048 * max(nuclides, default=1))


def _possible(found: Minima) -> Minima:
    """Where no halo can produce the data, the minimum is exactly inf."""
    xp = namespace(found)
    is_finite = xp.isfinite(found.value)
    errors = (xp.where(is_finite, x, 0.0) for x in found[1:])
    return Minima(xp.where(is_finite, found.value, np.inf), *errors)


@program(static=("slots",))
def _profile(
    shared: tuple[HaloSet, Setup, Wimp, tuple[Null, ...]], points: dict[str, Array], slots: int
) -> Minima:
    halos, setup, wimp, nulls = shared
    return each_of(lambda x: minimum(halos, setup, with_parameters(wimp, x), slots, nulls), points)
