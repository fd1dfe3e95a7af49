"""The minimum over all halos for many WIMPs. Each has its own table, made within one program."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from ehijax.core.arrays import Values
from ehijax.core.numerics import first_order
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import tabulate
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import with_parameters
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Curve
from ehijax.profile.nulls import Null, limited_on
from ehijax.runtime.blocks import each_of, run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import Monitor
from ehijax.solvers import exchange
from ehijax.solvers.active_set import fill, initial
from ehijax.solvers.constraints import limited_optimum
from ehijax.solvers.refinement import refine
from ehijax.solvers.sweeps import Minima


def minima(
    setup: Setup,
    wimp: Wimp,
    points: Mapping[str, Values],
    slots: int,
    nulls: tuple[Null, ...],
    monitor: Monitor,
) -> Curve:
    """A row for each of the `points`. With `nulls`, a second column leaves them out."""
    batch, shared = Batch(point_bytes(setup, nulls), 1, at_most=1024), (setup, wimp, nulls)
    found = run_blocks(_profile, shared, points, batch, monitor=monitor, label="map", slots=slots)
    return Curve(found.value, Accuracy(found.gap, found.error))


def minimum(setup: Setup, wimp: Wimp, slots: int, nulls: tuple[Null, ...] = ()) -> Minima:
    """Within a program: one row of the `minima`."""
    table = tabulate(setup, wimp, tuple(x for null in nulls for x in null.features))
    problem = table.problem
    start = fill(problem, None, initial(problem, slots))
    best, certificate = exchange.solve(problem, None, start, 1e-7)
    refined = refine(problem, None, best, 1e-7)
    found = Minima(refined.value, certificate.gap, refined.error)
    if nulls:
        allowed = limited_optimum(limited_on(table, table.candidates, nulls), slots)
        found = Minima(*map(jnp.append, (allowed.value, allowed.gap, allowed.error), found))
    possible = jnp.isfinite(best.objective(problem))
    value = jnp.where(possible, first_order(found.value), jnp.inf)
    return Minima(value, *(jnp.where(possible, x, 0.0) for x in found[1:]))


def point_bytes(setup: Setup, nulls: tuple[Null, ...]) -> int:
    """The memory for one point: a few copies of its table, and the largest tile's work."""
    kernels = setup.kernel, *(null.kernel for null in nulls)
    rows = len(setup.unit) + sum(len(null.constraint.cap) for null in nulls)
    nuclides = [len(part.nuclei.mass) for kernel in kernels for part in kernel]
    sharp = any(x.scales.smearing is None for x in setup.features)
    nodes = 2 * setup.nodes + sum(nuclides) * rows * sharp
    return 8 * nodes * (8 * rows + 2048 * max(nuclides, default=1))


@program(static=("slots",))
def _profile(
    shared: tuple[Setup, Wimp, tuple[Null, ...]], points: dict[str, Array], slots: int
) -> Minima:
    setup, wimp, nulls = shared
    return each_of(lambda x: minimum(setup, with_parameters(wimp, x), slots, nulls), points)
