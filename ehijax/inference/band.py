"""The pointwise confidence band round the best fit."""

import math
import os
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, ndtri
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Values
from ehijax.core.batching import batch_size, map_devices
from ehijax.core.numerics import first_order
from ehijax.core.pytree import Leaf, is_traced, static
from ehijax.errors import InputError
from ehijax.inference import calibration
from ehijax.inference.calibration import Calibration
from ehijax.inference.chunks import Monitor, run_batch
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column
from ehijax.inference.fit import Fit, polished_fit
from ehijax.inference.methods import table_optimum, with_enough_slots
from ehijax.inference.result import AxisSizes, Certified
from ehijax.inference.summary import Summary
from ehijax.inference.toys import MAX_TOYS, checked_seed, require_concrete
from ehijax.likelihood.model import Likelihood, pin_speeds, table_of
from ehijax.solvers.edges import find_edge
from ehijax.solvers.problem import Columns, Problem, Solution

#: The ΔL of the 68% and 90% bands in arXiv:1507.03902.
PAPER_LEVELS = (1.0, 2.7)

_LEVEL_RANGE = 1e-3, 1e3
_MAX_LEVELS = 100


class Band(Certified, kind="band", plot="band"):
    """For each speed, the range of η̃c² that some halo function within ΔL of the best fit reaches.

    Attributes:
        v: the speeds [km/s].
        delta_l, cl: each level's ΔL and its confidence level, as χ² with one degree of freedom
            relates them.
        lower, upper: of shape (levels, len(v)) [1/day]; 0 and inf where the edge is open.
        critical: of the same shape: the ΔL at the edges, which toys may have replaced.
        calibrated: for each speed, whether they have.
        gap: of the same shape as the edges: how far, at most, the fit pinned at either is from
            its minimum on the table.
        toys, seed: of the calibration; 0 toys without one.
    """

    fit: Fit
    v: Float[Values, " speeds"] = column("km/s")
    delta_l: Float[Values, " levels"]
    cl: Float[Values, " levels"]
    lower: Float[Values, "levels speeds"] = column("1/day")
    upper: Float[Values, "levels speeds"] = column("1/day", infinite=True)
    critical: Float[Values, "levels speeds"] = column()
    gap: Float[Values, "levels speeds"] = column(infinite=True)
    calibrated: Bool[Values, " speeds"] = column()
    toys: int = static()
    seed: int = static()

    def _table(self) -> Summary:
        """The edges at each speed."""
        columns = {"v [km/s]": self.v}
        for name, lower, upper in zip(level_names(self), self.lower, self.upper, strict=True):
            columns |= {f"{name} lower": lower, f"{name} upper": upper}
        title = describe_inputs(self.fit.likelihood)
        source = "Delta L = " + ", ".join(f"{level:.4g}" for level in self.delta_l)
        if self.toys:
            source = (
                f"Delta L from {self.toys} toys at {np.sum(self.calibrated)} of {len(self.v)}"
                f" speeds. At the others toys say too little, and {source}"
            )
        return Summary(
            f"Band on eta [1/day] for {title}",
            columns,
            (f"{source}. 0 and inf are open edges.",),
        )

    def _axes(self) -> AxisSizes:
        names = level_names(self)
        if len(set(names)) < len(names):
            names = [f"level {number}" for number in range(len(names))]
        return {"levels": names}


def level_names(band: Band) -> list[str]:
    """Each level as a percentage such as "68%", with as many digits as tell them apart."""
    cl = np.asarray(band.cl)
    for digits in range(5):
        names = [f"{level:.{digits}%}" for level in cl]
        if len(set(names)) == len(cl) and not any(name.startswith("100") for name in names):
            return names
    return [f"Delta L {level:.10g}" for level in band.delta_l]


def confidence_band(
    likelihood: Likelihood,
    v: Leaf,
    delta_l: Leaf | None = None,
    *,
    cl: Leaf | None = None,
    calibrate: int = 0,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Band:
    """The pointwise confidence band at speeds `v`, with each edge found as a root of ΔL.

    Args:
        delta_l: the levels; by default the paper's 1.0 and 2.7.
        cl: or confidence levels such as 0.9, turned into ΔL by Wilks' theorem.
        calibrate: a number of toys, whose quantiles of ΔL then replace those of χ².
        progress, checkpoint: as for `profile_scan`.
    """
    v = pin_speeds(likelihood, v)
    delta_l, cl = _levels(delta_l, cl)
    toys, seed = checks.count("calibrate", calibrate, 0, MAX_TOYS), checked_seed(seed)
    if toys:
        require_concrete(likelihood, v, cl)
        if toys * (1 - cl.max()) < 5:
            raise InputError(
                f"{toys} toys cannot give a {cl.max():.2%} quantile; use at least"
                f" {math.ceil(5 / (1 - cl.max()))}"
            )
    monitor = Monitor(progress, checkpoint)

    def run(lik: Likelihood) -> Band:
        table = table_of(lik)
        fit = polished_fit(lik, table)
        found = Calibration(delta_l[:, None] * np.ones((1, len(v))), np.zeros(len(v), bool), 0.0)
        if toys:
            found = calibration.calibrate(fit, v, cl, delta_l, toys, seed, monitor)
        shared = table.problem, table_optimum(table.problem, lik.slots), fit.neg2_log_l
        items = table.response.columns(v), found.critical.T
        size = max(2, 50_000 // (len(delta_l) * (len(table.problem.rows.events) + 4)))
        lower, upper, gap = _transposed(run_batch(_edges, shared, items, size, monitor, "band"))
        gap = np.maximum(gap, found.gap) if toys else gap
        critical, calibrated = found[:2]
        return Band(fit, v, delta_l, cl, lower, upper, critical, gap, calibrated, toys, seed)

    return with_enough_slots(likelihood, run)


def _levels(delta_l: Leaf | None, cl: Leaf | None) -> tuple[Leaf, Leaf]:
    """ΔL and the confidence level, from either."""
    if cl is not None:
        if delta_l is not None:
            raise InputError("give the levels by delta_l or by cl, not both")
        cl = checks.confidence_level(checks.axis("cl", cl, "positive"))
        quantile = ndtri if is_traced(cl) else np.vectorize(statistics.NormalDist().inv_cdf)
        delta_l = quantile((1 + cl) / 2) ** 2
    delta_l = checks.axis("delta_l", PAPER_LEVELS if delta_l is None else delta_l, "positive")
    if len(delta_l) > _MAX_LEVELS:
        raise InputError(f"a band has at most {_MAX_LEVELS} levels; use profile_scan for more")
    low, high = _LEVEL_RANGE
    if not is_traced(delta_l) and not low <= delta_l.min() <= delta_l.max() <= high:
        raise InputError(f"delta_l must be from {low:g} to {high:g}, not {delta_l}")
    if cl is None:
        cl = (erf if is_traced(delta_l) else np.vectorize(math.erf))((delta_l / 2) ** 0.5)
    return delta_l, cl


@jax.jit
def _transposed(arrays: tuple[Leaf, ...]) -> list[Array]:
    return [x.T for x in arrays]


@jax.jit
def _edges(
    shared: tuple[Problem, Solution, Array], items: tuple[Columns, Array]
) -> tuple[Array, ...]:
    """Lower edges, upper edges and gaps, for a row of critical ΔL at each pin."""
    (problem, best, lowest), (pins, critical) = shared, items

    def edge(shared: Any, lane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        problem, best, lowest, pins = shared
        return find_edge(problem, best, lowest, pins.take(lane[0]), lane[1], lane[2])

    upper, speed, _ = np.indices((2, *critical.shape)).reshape(3, -1)
    lanes = speed, jnp.tile(critical.ravel(), 2), upper == 1
    work = len(problem.columns.cost) + len(best.weight) * len(problem.rows.events)
    found = map_devices(edge, (problem, best, lowest, pins), lanes, batch_size(4 * work))
    edges, gap = (x.reshape(2, *critical.shape) for x in found)
    return first_order(edges[0]), first_order(edges[1]), gap.max(axis=0)
