"""The profile likelihood on a grid of pinned points (v*, η*)."""

import functools
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values
from ehijax.core.batching import batch_size, map_devices, on_cpu
from ehijax.core.numerics import first_order
from ehijax.core.pytree import Leaf, is_traced, static
from ehijax.errors import InputError
from ehijax.inference.chunks import Monitor, run_batch
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column
from ehijax.inference.fit import Fit, polished_fit
from ehijax.inference.methods import (
    multistart_settings,
    search_of,
    table_optimum,
    with_enough_slots,
)
from ehijax.inference.result import Certified, Search
from ehijax.inference.summary import Summary
from ehijax.likelihood.model import Likelihood, pin_speeds, table_of
from ehijax.solvers import exchange, multistart
from ehijax.solvers.problem import Columns, Problem, Solution, make_pin, minimum
from ehijax.solvers.refinement import refine, refined_minimum

_TOLERANCE = 1e-7
#: Neighbouring η* that are solved in turn, each starting from the last, on a CPU and elsewhere.
_CHAIN = {True: 50, False: 4}
#: Coarser than for a band, as a scan has far more points.
_PARTS = 16
_ETA_RANGE = 1e-80, 1e80


class Scan(Certified, kind="scan", plot="scan"):
    """ΔL on a grid.

    Attributes:
        v, eta: the axes [km/s] and [1/day].
        delta_l: of shape (len(v), len(eta)): how far the lowest −2 ln L of any halo function
            through that point lies above the best fit's.
        gap: how far, at most, each pinned fit is above its minimum on the table.
    """

    fit: Fit
    v: Float[Values, " speeds"] = column("km/s")
    eta: Float[Values, " heights"] = column("1/day")
    delta_l: Float[Values, "speeds heights"] = column(infinite=True)
    gap: Float[Values, "speeds heights"] = column(infinite=True)
    method: str = static()
    _search: Search | None = static()

    def _table(self) -> Summary:
        """The lowest ΔL at each speed."""
        title = describe_inputs(self.fit.likelihood)
        delta_l = np.asarray(self.delta_l)
        return Summary(
            f"Scan of {title}: {len(self.v)} x {len(self.eta)} points by {self.method}, largest gap"
            f" {np.max(self.gap):.1g}",
            {
                "v [km/s]": self.v,
                "best eta [1/day]": np.asarray(self.eta)[delta_l.argmin(axis=1)],
                "its delta_l": delta_l.min(axis=1),
            },
        )


def profile_scan(
    likelihood: Likelihood,
    v: Leaf,
    eta: Leaf,
    *,
    method: str = "exchange",
    optimizer: Any = None,
    starts: int | None = None,
    iterations: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Scan:
    """ΔL of the best halo function through each point of the grid `v` × `eta`.

    The grid is one compiled batch, shared among all devices and worked through in blocks, so that
    only the result grows with it. Both methods measure ΔL from the certified best fit.

    Args:
        method, optimizer: as for `best_fit`. "multistart" has one more step than there are events.
        starts, iterations: for "multistart", the starts for each place of the pin among the steps
            (1), and the updates in each of three rounds (100).
        progress: show a progress bar.
        checkpoint: a folder that keeps each finished chunk, from which the same call resumes.
    """
    options = method, optimizer, starts, iterations
    settings = multistart_settings(likelihood, *options, defaults=(1, 100))
    v, eta = pin_speeds(likelihood, v), checks.axis("eta", eta, "positive")
    if len(v) * len(eta) > checks.MAX_GRID:
        raise InputError(f"the grid has more than {checks.MAX_GRID:,} points; scan it in parts")
    if not is_traced(eta) and not _ETA_RANGE[0] <= eta.min() <= eta.max() <= _ETA_RANGE[1]:
        raise InputError("eta must be from 1e-80 to 1e80; give it in 1/day, such as 1e-26")

    def run(lik: Likelihood) -> Scan:
        table = table_of(lik)
        fit = polished_fit(lik, table)
        shared = table.problem, table_optimum(table.problem, lik.slots), fit.neg2_log_l, eta
        pins = table.response.columns(v)
        cost = len(eta) * (len(table.problem.rows.events) + 4) * (100 if settings else 1)
        rows, monitor = max(2, 1_000_000 // cost), Monitor(progress, checkpoint)
        delta_l, gap = run_batch(_scan, shared, pins, rows, monitor, "scan", settings=settings)
        return Scan(fit, v, eta, delta_l, gap, method, search_of(settings))

    return run(likelihood) if settings else with_enough_slots(likelihood, run)


@functools.partial(jax.jit, static_argnames="settings")
def _scan(
    shared: tuple[Problem, Solution, Array, Array],
    pins: Columns,
    settings: multistart.Settings | None,
) -> tuple[Array, Array]:
    problem, best, lowest, eta = shared
    chains = len(eta) if settings else math.ceil(len(eta) / _CHAIN[on_cpu()])
    order = jnp.argsort(eta)
    links = jnp.pad(eta[order], (0, -len(eta) % chains), mode="edge").reshape(chains, -1)

    def chain(shared: Any, lane: Array) -> tuple[Array, Array]:
        problem, best, pins, links = shared
        pin = make_pin(problem, pins.take(lane // chains), jnp.ones(()))

        def link(last: Solution, eta: Array) -> tuple[Solution, tuple[Array, Array]]:
            here = pin._replace(eta=eta)
            if settings:
                solution, certificate = multistart.solve(problem, here, settings)
                return last, (minimum(problem, here, solution), certificate.gap)
            start = exchange.move_to(problem, here, last)
            solution, certificate = exchange.solve(problem, here, start, _TOLERANCE)
            value = refined_minimum(
                problem, here, refine(problem, here, solution, _TOLERANCE, _PARTS)
            )
            return solution, (value, certificate.gap)

        return lax.scan(link, best, links[lane % chains])[1]

    work = len(problem.columns.cost) + len(best.weight) * len(problem.rows.events)
    lanes = jnp.arange(len(pins.cost) * chains)
    found = map_devices(chain, (problem, best, pins, links), lanes, batch_size(4 * work))
    value, gap = (x.reshape(len(pins.cost), -1)[:, jnp.argsort(order)] for x in found)
    return first_order(jnp.maximum(value - lowest, 0.0)), gap
