"""The halo function that fits the data best."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import to_host
from ehijax.core.numerics import first_order, lerp, no_derivative, safe_divide
from ehijax.core.pytree import Leaf, constant, is_traced, static
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column, stored
from ehijax.inference.methods import (
    multistart_settings,
    search_of,
    table_optimum,
    with_enough_slots,
)
from ehijax.inference.result import AxisSizes, Certified, Search
from ehijax.inference.summary import Summary
from ehijax.likelihood.fitted import FittedSteps, q_at, saved_rows
from ehijax.likelihood.model import Likelihood, table_of
from ehijax.likelihood.table import Table
from ehijax.response.grid import TAIL_CUT
from ehijax.response.nodes import SLOWEST_NODE, Onsets
from ehijax.solvers import exchange, multistart
from ehijax.solvers.problem import NUISANCE, Columns, Problem, expectation, minimum, objective
from ehijax.solvers.refinement import trial_shifts

#: Where a step can sit other than in the interior, and what that means.
BOUNDARIES = {
    "": "",
    "v_min": "is on the boundary, at the lowest speed allowed; its number of events is meaningful,"
    " but its height depends on v_min",
    "v_max": "is on the boundary, at v_max; the data would prefer a faster one",
    "threshold": "is on the boundary, at a nuclide's endothermic threshold; its number of events"
    " is meaningful, but its height is not",
    "tail": f"reaches the window only through the resolution's tail, which is cut at {TAIL_CUT:g}"
    " standard deviations; its height, and the fit, depend on that tail",
}

#: The polish tries about this many speeds in all.
_TRIALS = 128


class Fit(Certified, kind="fit", plot="fit"):
    """The best fit. η̃c² is `eta[a]` between `v[a − 1]` and `v[a]`, and zero beyond the last step.

    Under `jit`, `vmap` or `grad`, and in what `vmap` returns, the steps are padded to a fixed
    number with steps of height zero at `v_max`. Only `neg2_log_l` has derivatives; those of the
    steps are NaN.

    Attributes:
        neg2_log_l: the minimum of −2 ln L.
        gap: how far, at most, that is above the global minimum on the table.
        background_scale: the profiled background normalisations, in the order of the detectors.
            Where there is no background model, it is the background in each bin.
    """

    method: str = static()
    _search: Search | None = static()
    likelihood: Likelihood
    neg2_log_l: Scalar = stored(infinite=True)
    gap: Scalar = stored(infinite=True)
    background_scale: Float[Values, " backgrounds"] = stored(empty=True)
    _v: Float[Values, " slots"] = column("km/s", empty=True)
    _eta: Float[Values, " slots"] = column("1/day", empty=True)
    _signal_events: Float[Values, " slots"] = column(empty=True)
    _boundary: Float[Values, " slots"] = column(along="steps", empty=True)
    _pull: Float[Values, " rows"] = stored(key="q_weights", infinite=True, empty=True)

    @property
    def v(self) -> Float[Values, " steps"]:
        """The speed at which each step ends [km/s]."""
        return self._steps(self._v)

    @property
    def eta(self) -> Float[Values, " steps"]:
        """The height of each step [1/day]."""
        return self._steps(self._eta)

    @property
    def signal_events(self) -> Float[Values, " steps"]:
        """The expected events from the drop at the end of each step."""
        return self._steps(self._signal_events)

    @property
    def boundary(self) -> tuple[str, ...]:
        """For each step: "" in the interior, or "v_min", "v_max", "threshold" or "tail"."""
        return tuple(list(BOUNDARIES)[code] for code in self._steps(self._boundary).astype(int))

    def eta_at(self, v: Leaf) -> Array:
        """The best-fit η̃c² at speeds `v` of any shape: a halo function for `simulate`."""
        return _eta_at(self._v, self._eta, checks.numbers("v", v))

    def q(self, v: Leaf) -> Array:
        """q(v) = 2ξ(v) − 2 Σ_a H_a(v)/γ_a [day]: never negative, and zero at each step."""
        steps = FittedSteps(self._v, self._eta, self.background_scale)
        return jax.device_put(q_at(self.likelihood, steps, self._pull, checks.axis("v", v)))

    def _table(self) -> Summary:
        """The steps as a table, with notes on any that sit on a boundary."""
        notes = [
            f"The step at {v:.5g} km/s {BOUNDARIES[kind]}."
            for v, kind in zip(self.v, self.boundary, strict=True)
            if kind
        ]
        if not len(self.v):
            notes.append("The best fit has no signal.")
        title = describe_inputs(self.likelihood)
        return Summary(
            f"Best fit to {title}: -2 ln L = {self.neg2_log_l:.4f}, gap {self.gap:.1g}",
            {"v [km/s]": self.v, "eta [1/day]": self.eta, "signal events": self.signal_events},
            tuple(notes),
        )

    def _axes(self) -> AxisSizes:
        return {"rows": saved_rows(self.likelihood, len(self._pull))}

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        """A file has the true steps alone. One of height zero pads them, as in any fit."""
        v, eta, places = fields["_v"], fields["_eta"], fields["_boundary"]
        if np.any(eta <= 0) or np.any(np.diff(eta) > 0) or np.any(np.diff(v) < 0):
            raise ValueError("the best fit does not fall with speed")
        if not set(places) <= set(BOUNDARIES):
            raise ValueError("boundary has an unknown entry")
        fields["_v"] = np.append(v, fields["likelihood"].v_max)
        fields["_boundary"] = [list(BOUNDARIES).index(place) for place in places]
        for name in ("_eta", "_signal_events", "_boundary"):
            fields[name] = np.append(fields[name], 0.0)
        return cls(**fields)

    def _steps(self, padded: Leaf) -> Leaf:
        if is_traced(padded, self._eta, self.neg2_log_l):
            return no_derivative(padded, self.neg2_log_l)
        values = np.asarray(padded)
        return values[np.asarray(self._eta) > 0] if values.ndim == 1 else values


def best_fit(
    likelihood: Likelihood,
    *,
    method: str = "exchange",
    optimizer: Any = None,
    starts: int | None = None,
    iterations: int | None = None,
) -> Fit:
    """The non-increasing halo function with the lowest −2 ln L.

    Args:
        method: "exchange" solves the convex form to a certified optimum. "multistart" fits the
            positions and log-heights of as many steps as there are events, up to 16.
        optimizer: for "multistart", any optax optimizer. The default is Adam.
        starts, iterations: for "multistart", the starts (8) and the updates in each of its three
            rounds (300).
    """
    options = method, optimizer, starts, iterations
    if settings := multistart_settings(likelihood, *options, defaults=(8, 300)):
        table = table_of(likelihood)
        sharp = any(d.resolution.sharp for d in likelihood.detectors)
        steps = _descend(table.problem, settings, sharp)
        return _finish(likelihood, table, steps, method, search_of(settings))
    return with_enough_slots(likelihood, lambda lik: polished_fit(lik, table_of(lik)))


def polished_fit(likelihood: Likelihood, table: Table) -> Fit:
    """The optimum on the table, refined on finer nodes round each of its steps."""
    coarse = table_optimum(table.problem, likelihood.slots)
    place, v = _surroundings(table.problem, coarse.column)
    fine = constant(table.response).columns(constant(v))
    steps = _polish(table.problem, fine, place, coarse)
    return _finish(likelihood, table, steps, "exchange", None)


class _Steps(NamedTuple):
    """Steps in rising order. Their speeds keep their place among the nodes as these move."""

    v: Array
    events: Array
    background: Array  #: a weight for every column; only those of the nuisances are kept
    bound: Array  #: L is nowhere on the table below this


@jax.jit
def _surroundings(problem: Problem, index: Array) -> tuple[Array, Array]:
    speed = problem.columns.position
    place = (index[:, None] + trial_shifts(_TRIALS // len(index))[None]).ravel()
    place = jnp.clip(place, jnp.sum(speed == NUISANCE), len(speed) - 1)
    return place, lerp(speed, place)


@jax.jit
def _polish(problem: Problem, fine: Columns, place: Array, start: exchange.Solution) -> _Steps:
    finer = lax.stop_gradient(problem._replace(columns=problem.columns.join(fine)))
    solution, certificate = exchange.solve(finer, None, start, 1e-9)
    place = jnp.concatenate([jnp.arange(len(problem.columns.cost)), place])[solution.column]
    events = solution.weight * finer.columns.cost[solution.column]
    bound = minimum(finer, None, solution) - certificate.gap
    reach = 1.01 * trial_shifts(_TRIALS // len(events))[0]
    return _merge(problem, place, events, bound, reach=reach, least=1e-7)


@functools.partial(jax.jit, static_argnames=("settings", "sharp"))
def _descend(problem: Problem, settings: multistart.Settings, sharp: bool) -> _Steps:
    solution, certificate = multistart.solve(problem, None, settings)
    fixed = lax.stop_gradient(problem)
    events = solution.weight * fixed.columns.cost[solution.column]
    bound = minimum(fixed, None, solution) - certificate.gap
    # With perfect resolution the response jumps between nodes, so steps stay on them.
    reach = 0.0 if sharp else 1.0
    return _merge(problem, solution.column * 1.0, events, bound, reach=reach, least=1e-4)


def _merge(
    problem: Problem, place: Array, events: Array, bound: Array, *, reach: float, least: float
) -> _Steps:
    """One step for each run of weights within `reach` nodes, if it gives `least` events."""
    table = problem.columns
    index = place.astype(int)
    weight = safe_divide(events, lax.stop_gradient(table.cost[index]))
    background = jnp.zeros_like(table.cost).at[index].add(weight)
    events = jnp.where(table.position[index] == NUISANCE, 0.0, events)
    last = len(table.position) - 1.0
    place, events = lax.sort((jnp.where(events > 0, place, last + 2), events), num_keys=1)
    run = jnp.cumsum(jnp.diff(place, prepend=place[0]) > reach)
    member = run[None] == jnp.arange(len(run))[:, None]
    total = member @ events
    first = jnp.min(jnp.where(member, place[None], last + 2), axis=1)
    centre = first + safe_divide(member * (place[None] - first[:, None]) @ events, total)
    kept = total > least
    centre, total = lax.sort((jnp.where(kept, centre, last + 2), kept * total), num_keys=1)
    return _Steps(lerp(table.position, jnp.minimum(centre, last)), total, background, bound)


def _finish(
    likelihood: Likelihood, table: Table, steps: _Steps, method: str, search: Search | None
) -> Fit:
    columns = table.response.columns(steps.v)
    speeds = likelihood.v_min, likelihood.v_max
    *fields, pull = _evaluate(table.background, table.onsets, columns, steps, speeds)
    return Fit(method, search, likelihood, *fields, to_host(pull)[: table.real_rows])


@jax.jit
def _evaluate(
    problem: Problem,
    onsets: Onsets,
    columns: Columns,
    steps: _Steps,
    speeds: tuple[Leaf, Leaf],
) -> tuple[Array, ...]:
    """The fields of a `Fit`, from the exact response at its steps."""
    drops = lax.stop_gradient(safe_divide(steps.events, columns.cost))
    scale = steps.background[: len(problem.columns.cost)]
    held = problem.columns.join(columns)
    weight = jnp.concatenate([scale, drops])
    value = objective(problem, held, weight)
    pull, _ = problem.rows.derivatives(expectation(problem.rows, held, weight))

    v, near = steps.v, 1 + 1e-6
    on_threshold = (v[:, None] >= onsets.threshold[None]) & (
        v[:, None] < onsets.threshold[None] * near
    )
    places = [
        v < jnp.maximum(speeds[0], SLOWEST_NODE) * near,
        v * near > speeds[1],
        on_threshold.any(axis=1),
        v * near < onsets.core.min(),
    ]
    boundary = jnp.select(places, [1.0, 2.0, 3.0, 4.0], 0.0)
    gap = jnp.where(jnp.isinf(value), 0.0, jnp.maximum(value - steps.bound, 0.0))
    rest = gap, scale, v, jnp.cumsum(drops[::-1])[::-1], steps.events, boundary, pull
    return first_order(value), *lax.stop_gradient(rest)


@jax.jit
def _eta_at(steps: Array, heights: Array, v: Array) -> Array:
    return jnp.append(heights, 0.0)[jnp.searchsorted(steps, v, method="compare_all")]
