"""The profile likelihood on a grid of pinned points (v*, η*)."""

import os
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values, ValuesLike
from ehijax.core.host import namespace
from ehijax.core.numerics import first_order
from ehijax.core.pytree import constant, is_traced, static
from ehijax.errors import InputError
from ehijax.inference.accuracy import until_certified, warn_unless_certified
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column, stored
from ehijax.inference.fit import Fit, best_fit, solved
from ehijax.inference.methods import multistart_settings
from ehijax.inference.over_scales import has_free_scale, lowest_scan
from ehijax.inference.result import Certified, Search
from ehijax.inference.summary import Summary
from ehijax.likelihood.model import Likelihood, pin_speeds
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.runtime.runs import Monitor
from ehijax.solvers import multistart
from ehijax.solvers.certificate import certify
from ehijax.solvers.pin import pin_on
from ehijax.solvers.problem import Columns, Problem
from ehijax.solvers.slots import fill, minimum
from ehijax.solvers.sweeps import ZERO, Minima, pinned_minima

_ETA_RANGE = 1e-80, 1e80


class Scan(Certified, kind="scan", plot="scan"):
    """ΔL on a grid.

    Attributes:
        v, eta: the axes [km/s] and [1/day].
        delta_l: of shape (len(v), len(eta)): how far the lowest −2 ln L of any halo function
            through that point lies above the best fit's; inf if no shells pass through it.
        gap: how far, at most, each pinned fit is above its minimum on the table.
        table_error: an estimate of what a finer table would change in it; None for "multistart".
        quantity: what `eta` is: the "average" η̃c², or the amplitude of its "modulation".

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> scan = ehi.profile_scan(lik, [500.0], [1e-27, 1e-25, 1e-23])
    >>> scan.delta_l < 2.7, scan.certified
    (array([[False,  True, False]]), True)
    """

    fit: Fit
    v: Float[Values, " speeds"] = column("km/s")
    eta: Float[Values, " heights"] = column("1/day")
    delta_l: Float[Values, "speeds heights"] = column(infinite=True)
    gap: Float[Values, "speeds heights"] = column(infinite=True)
    method: str = static()
    _search: Search | None = static()
    table_error: Float[Values, "speeds heights"] | None = column(default=None, infinite=True)
    quantity: str = stored(default="average", static=True, implied=True)

    def _table(self) -> Summary:
        """The lowest ΔL at each speed."""
        title = describe_inputs(self.fit.likelihood)
        delta_l = np.asarray(self.delta_l)
        return Summary(
            f"Scan of {title}: {len(self.v)} x {len(self.eta)} points by {self.method}, largest gap"
            f" {np.max(self.gap):.1g}",
            {
                "v [km/s]": self.v,
                f"best eta{'^1' * (self.quantity == 'modulation')} [1/day]": np.asarray(self.eta)[
                    delta_l.argmin(axis=1)
                ],
                "its delta_l": delta_l.min(axis=1),
            },
        )

    def _height(self) -> Float[Values, "speeds heights"]:
        return self.delta_l


def profile_scan(
    likelihood: Likelihood,
    v: Float[ValuesLike, " speeds"],
    eta: Float[ValuesLike, " heights"],
    *,
    method: str = "exchange",
    optimizer: Any = None,
    starts: int | None = None,
    iterations: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    quantity: str = "average",
) -> Scan:
    """ΔL of the best halo function through each point of the grid `v` × `eta`.

    This is eq. 4.14 of arXiv:1507.03902. The grid is worked through in compiled blocks, which all
    cores and devices share. Both methods measure ΔL from the certified best fit.

    Args:
        method, optimizer: as for `best_fit`. "multistart" has one more step than there are events.
        starts, iterations: for "multistart", the starts for each place of the pin among the steps
            (1), and the updates in each of three rounds (100).
        progress: show a progress bar.
        checkpoint: a folder that keeps each finished chunk, from which the same call resumes.
        quantity: with shells, "modulation" pins the amplitude η̃¹c², which may have either sign.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.profile_scan(lik, [500.0, 600.0], [1e-26, 1e-25]).delta_l.round(2)
    array([[1.22, 0.01],
           [0.12, 2.53]])
    """
    options = method, optimizer, starts, iterations
    settings = multistart_settings(likelihood, *options, defaults=(1, 100))
    signed = likelihood.basis.checked_quantity(quantity) == "modulation"
    v, eta = pin_speeds(likelihood, v), checks.axis("eta", eta, "any" if signed else "positive")
    values = namespace(eta).where(eta == 0, ZERO, eta)
    if len(v) * len(eta) > checks.MAX_GRID:
        raise InputError(f"the grid has more than {checks.MAX_GRID:,} points; scan it in parts")
    if not is_traced(eta) and np.any(np.clip(abs(values), *_ETA_RANGE) != abs(values)):
        raise InputError("eta must be from 1e-80 to 1e80; give it in 1/day, such as 1e-26")

    monitor = Monitor(progress, checkpoint)

    def run(lik: Likelihood) -> Scan:
        fit, table, best = solved(lik)
        pins, search = table.pins(v, quantity), None
        if settings is None:
            found = pinned_minima(table.problem, best, pins, values, monitor, "scan")
            found = found._replace(error=namespace(found).maximum(found.error, fit.table_error))
        else:
            found = _multistart_minima(
                table.problem, table.response.columns(v), eta, settings, monitor
            )
            search = Search.of(settings.optimizer, settings.starts, settings.iterations)
        delta_l = namespace(found).maximum(found.value - fit.neg2_log_l, 0.0)
        return Scan(fit, v, eta, delta_l, found.gap, method, search, found.error, quantity)

    def fixed(lik: Likelihood) -> Scan:
        return run(lik) if settings else until_certified(lik, run)

    if not has_free_scale(likelihood):
        return fixed(likelihood)
    found = lowest_scan(likelihood, best_fit, fixed)
    return found if settings else warn_unless_certified(found)


def _multistart_minima(
    problem: Problem, pins: Columns, eta: Values, settings: multistart.Settings, monitor: Monitor
) -> Minima:
    speed, height = np.indices((len(pins.cost), len(eta))).reshape(2, -1)
    items = pins.take(speed), namespace(eta).asarray(eta)[height]
    columns, rows = problem.columns.response.shape
    runs = settings.starts * (settings.steps + 1)
    size = Batch(64 * runs * (columns + 8 * settings.steps * rows), 32, at_most=4096)
    found = run_blocks(
        _descend, problem, items, size, monitor=monitor, label="scan", settings=settings
    )
    value, gap = (x.reshape(-1, len(eta)) for x in found)
    return Minima(value, gap, None)


@program(static=("settings",))
def _descend(
    problem: Problem, block: tuple[Columns, Array], settings: multistart.Settings
) -> tuple[Array, Array]:
    def one(item: tuple[Columns, Array]) -> tuple[Array, Array]:
        pin = pin_on(problem, *jax.tree.map(lambda x: x[None], item))
        slots = multistart.solve(problem, pin, settings)
        found = certify(*constant((problem, pin)), slots)
        value = minimum(problem, pin, fill(problem, pin, slots.solution), found.slope)
        return first_order(value[0]), found.gap[0]

    return jax.vmap(one)(block)
