"""The halo function that fits the data best."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import first_order, no_derivative, safe_divide
from ehijax.core.pytree import constant, is_traced, static
from ehijax.errors import InputError
from ehijax.inference.accuracy import until_certified, warn_unless_certified
from ehijax.inference.charts import Chart
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column, stored
from ehijax.inference.methods import multistart_settings
from ehijax.inference.over_scales import at_best_scale, has_free_scale, lowest_fit
from ehijax.inference.result import AxisSizes, Certified, Search
from ehijax.inference.scale_grid import ScaleProfile
from ehijax.inference.shell_charts import shell_charts
from ehijax.inference.significance import SignalTest
from ehijax.inference.summary import Summary
from ehijax.inference.toys import MAX_TOYS
from ehijax.likelihood import fitted
from ehijax.likelihood.model import Likelihood, setup_of, table_of, wimp_of
from ehijax.likelihood.table import Response, Table
from ehijax.response.basis import BOUNDARIES
from ehijax.runtime.programs import program
from ehijax.runtime.runs import Monitor
from ehijax.solvers import multistart, sensitivity
from ehijax.solvers.certificate import certify
from ehijax.solvers.polish import merged, nudged, polished
from ehijax.solvers.problem import Problem, expectation, objective
from ehijax.solvers.slots import Solution
from ehijax.solvers.sweeps import table_optimum

#: The distance over which the response is differenced, as a share of a step's speed.
_NUDGE = 3e-5


class Fit(Certified, kind="fit", plot="fit"):
    """The best fit, eq. 4.3: η̃c² is `eta[a]` from `v[a − 1]` to `v[a]`, and zero beyond.

    On the basis `GalacticShells`, each entry of `v` is a shell's speed in the Galaxy, `weights` are
    the shells' and `eta[a]` is what those from `a` on give at v = 0. `eta_at` and `modulation_at`
    give the halo function.

    Under `jit`, `vmap` or `grad`, and in what `vmap` returns, the steps are padded to a fixed
    number with steps of height zero at `v_max`. `neg2_log_l` and `eta_at` have derivatives. Those
    of `v` and `eta` are NaN, since steps come and go.

    Attributes:
        method: "exchange", "multistart", or "limited" for the best halo that some limits allow.
        neg2_log_l: the minimum of −2 ln L.
        gap: how far, at most, that is above the global minimum on the table.
        table_error: an estimate of what a finer table would change in it.
        compression_error: the same for finer cells, if events were compressed; else None.
            Under `jit`, `vmap` or `grad` it is not estimated, and is inf.
        background_scale: the profiled background normalisations, in the order of the detectors.
            Where there is no background model, it is the background in each bin.
        signal_test: no signal against toys, if `best_fit` was asked for any.
        energy_scale: its profile, if it is a nuisance parameter. The steps are those at its `best`
            value, and `neg2_log_l` holds the penalty.

    >>> fit = ehi.best_fit(ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0)))
    >>> fit.v.round(), fit.signal_events.round(1), fit.certified
    (array([507., 580.]), array([1.2, 1.7]), True)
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
    table_error: Scalar | None = stored(default=None, infinite=True)
    compression_error: Scalar | None = stored(default=None, infinite=True)
    signal_test: SignalTest | None = static(default=None)
    energy_scale: ScaleProfile | None = None

    @property
    def significance(self) -> float | None:
        """Of a signal from any halo, in standard deviations; None without toys."""
        return self.signal_test and self.signal_test.significance

    @property
    def v(self) -> Float[Values, " steps"]:
        """The speed at which each step ends [km/s]."""
        return self._steps(self._v)

    @property
    def eta(self) -> Float[Values, " steps"]:
        """The height of each step [1/day]."""
        return self._steps(self._eta)

    @property
    def weights(self) -> Float[Values, " steps"]:
        """The drop at the end of each step [1/day], or each shell's ρσc²/m [km/s/day]."""
        return self._steps(self.likelihood.basis.weights(*to_host((self._v, self._eta))))

    @property
    def signal_events(self) -> Float[Values, " steps"]:
        """The expected events from the drop at the end of each step."""
        return self._steps(self._signal_events)

    @property
    def boundary(self) -> tuple[str, ...]:
        """For each step: "" in the interior, or "v_min", "v_max", "threshold" or "tail".

        A shell has "rest" and "v_escape" in place of the first two.
        """
        return tuple(list(BOUNDARIES)[code] for code in self._steps(self._boundary).astype(int))

    def eta_at(self, v: Float[ValuesLike, "*speeds"]) -> Float[Array, "*speeds"]:
        """The best-fit η̃c² at speeds `v` of any shape: a halo function for `simulate`."""
        return self._halo(v, "average")

    def modulation_at(self, v: Float[ValuesLike, "*speeds"]) -> Float[Array, "*speeds"]:
        """For shells, the amplitude η̃¹c² of its annual modulation, which peaks on 2 June."""
        return self._halo(v, self.likelihood.basis.checked_quantity("modulation"))

    def q(self, v: Float[ValuesLike, " speeds"]) -> Float[Array, " speeds"]:
        """q(v) = 2ξ(v) − 2 Σ_a H_a(v)/γ_a [day], eq. 3.31: never negative, and 0 at each step."""
        steps = fitted.FittedSteps(constant(self._v), self._eta, self.background_scale)
        return jax.device_put(
            fitted.q_at(at_best_scale(self), steps, self._pull, checks.axis("v", v))
        )

    def _table(self) -> Summary:
        """The steps as a table, with notes on any that sit on a boundary."""
        notes = boundary_notes(self, np.ones(len(self.v), bool))
        if not len(self.v):
            notes.append("The best fit has no signal.")
        if self.signal_test is not None:
            notes += self.signal_test.notes()
        what = "Best allowed fit" if self.method == "limited" else "Best fit"
        title = f"{what} to {describe_inputs(self.likelihood)}"
        return Summary(
            f"{title}: -2 ln L = {self.neg2_log_l:.4f}, gap {self.gap:.1g}",
            self.likelihood.basis.table(self.v, self.weights)
            | {"signal events": self.signal_events},
            tuple(notes),
        )

    def _caveats(self) -> tuple[str, ...]:
        error = self.compression_error
        notes = [] if error is None else [fitted.compression_note(float(error))]
        # Whatever is measured from a best fit that needs the fastest shell depends on v_escape too.
        if self.likelihood.basis.modulates and self.method != "limited":
            notes += boundary_notes(self, np.array(self.boundary, str) == "v_escape")
        return tuple(notes)

    def _charts(self) -> Sequence[Chart]:
        if not self.likelihood.basis.modulates:
            return ()
        return shell_charts(at_best_scale(self), self.v, self.weights, self.boundary)

    def _axes(self) -> AxisSizes:
        return {"rows": fitted.saved_rows(self.likelihood, len(self._pull))}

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

    def _steps(self, padded: Float[Values, " slots"]) -> Float[Values, " steps"]:
        if is_traced(padded, self._eta, self.neg2_log_l):
            return no_derivative(padded, self.neg2_log_l)
        values = np.asarray(padded)
        return values[np.asarray(self._eta) > 0] if values.ndim == 1 else values

    def _halo(self, v: Float[ValuesLike, "*speeds"], quantity: str) -> Float[Array, "*speeds"]:
        (positions, weights), speeds = candidates_of(self), checks.numbers("v", v)
        each = self.likelihood.basis.halo(namespace(speeds).asarray(speeds), positions, quantity)
        return jax.device_put(each @ weights)

    def _moving(self, weights: Float[Values, " slots"]) -> tuple[Values, Values]:
        """The positions and `weights` with derivatives: q(v) stays zero, and flat, at each."""
        setup, nudge = setup_of(self.likelihood), _NUDGE * constant(self._v)
        speeds = self._v[None] + nudge[None] * sensitivity.STENCIL[:, None]
        near = Response(setup, wimp_of(self.likelihood)).columns(speeds.ravel())
        # A step in the tail can move; one on any other boundary cannot.
        fixed = (self._boundary > 0) & (self._boundary != list(BOUNDARIES).index("tail"))
        weights, shifts = sensitivity.moving_weights(
            setup.background, self.background_scale, near, weights, fixed
        )
        return self._v + nudge * shifts, weights


def candidates_of(fit: Fit) -> tuple[Float[Values, " slots"], Float[Values, " slots"]]:
    """The positions and weights of `fit`, with its padding, and with their derivatives."""
    positions, heights = to_host((fit._v, fit._eta))
    weights = fit.likelihood.basis.weights(positions, heights)
    return fit._moving(weights) if is_traced(fit.likelihood) else (positions, weights)


def boundary_notes(fit: Fit, chosen: Bool[np.ndarray, " steps"]) -> list[str]:
    """A note on each of the `chosen` steps that sits on a boundary."""
    steps, noun = zip(fit.v, fit.boundary, chosen, strict=True), fit.likelihood.basis.noun
    if fit.likelihood.basis.modulates:  # other results repeat it, and a verdict holds two fits
        noun = f"best {'allowed ' * (fit.method == 'limited')}fit's {noun}"
    return [f"The {noun} at {v:.5g} km/s {BOUNDARIES[x]}." for v, x, shown in steps if x and shown]


class Solved(NamedTuple):
    """The best fit, with what further searches on its table start from."""

    fit: Fit
    table: Table
    best: Solution


def best_fit(
    likelihood: Likelihood,
    *,
    method: str = "exchange",
    optimizer: Any = None,
    starts: int | None = None,
    iterations: int | None = None,
    toys: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """The non-increasing halo function with the lowest −2 ln L (arXiv:1507.03902, eq. 4.4).

    Args:
        method: "exchange" solves the convex form to a certified optimum. "multistart" fits the
            positions and log-heights of as many steps as there are events, up to 16.
        optimizer: for "multistart", any optax optimizer. The default is Adam.
        starts, iterations: for "multistart", the starts (8) and the updates in each of its three
            rounds (300).
        toys, seed: background-only toys, each fitted with any halo, which give the `significance`.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> print(f"{ehi.best_fit(lik).neg2_log_l:.3f}")
    10.754
    """
    options = method, optimizer, starts, iterations
    settings = multistart_settings(likelihood, *options, defaults=(8, 300))

    def fixed(lik: Likelihood) -> Fit:
        if settings:
            return _multistart_fit(lik, settings)
        return until_certified(lik, lambda lik: solved(lik).fit)

    if checks.count("toys", toys, 0, MAX_TOYS):
        from ehijax.inference.neyman import tested_fit  # most runs do not need it

        if settings:
            raise InputError('toys are fitted by exchange; remove method="multistart"')
        return tested_fit(likelihood, fixed, int(toys), seed, Monitor(progress))
    if not has_free_scale(likelihood):
        return fixed(likelihood)
    fit, _ = lowest_fit(likelihood, lambda lik: (fixed(lik), None))
    return fit if settings else warn_unless_certified(fit)


def solved(likelihood: Likelihood, table: Table | None = None) -> Solved:
    """The optimum on its own or another `table`, and the fit that polishing it gives."""
    table = table or table_of(likelihood)
    coarse = table_optimum(table.problem, likelihood.slots)
    nuisances, exact = len(table.background.columns.cost), constant(table.response).columns
    steps, fine = polished(table.problem, nuisances, coarse, exact)
    bound = namespace(coarse).minimum(coarse.value - coarse.gap, fine.value - fine.gap)
    # Exact columns between the nodes check the estimate of the table's error. If they gain far
    # more than it foresaw, the nodes do not resolve the response, and no result from them is sure.
    error = namespace(coarse).fmax(fine.error, coarse.value - fine.value - 4 * coarse.error)
    arguments = steps.position, steps.background, bound, error, "exchange"
    return Solved(fit_of(likelihood, table, *arguments, events=steps.cost), table, coarse.solution)


def fit_of(
    likelihood: Likelihood,
    table: Table,
    v: Float[Values, " slots"],
    background: Float[Values, " nuisances"],
    bound: Scalar,
    error: Scalar | None,
    method: str,
    *,
    events: Float[Values, " slots"] | None = None,
    drops: Float[Values, " slots"] | None = None,
    search: Search | None = None,
) -> Fit:
    """A `Fit` from the exact response at steps `v`, given by their signal `events` or `drops`.

    Args:
        bound: −2 ln L is nowhere on the table below this.
        error: the table's.
    """
    columns, empty = table.response.columns(v), table.background
    xp, cost = namespace(columns, background), constant(columns.cost)
    if events is not None:
        drops = safe_divide(events, cost)
    assert drops is not None
    held, weight = empty.columns.join(columns), xp.concatenate([background, drops])
    with np.errstate(divide="ignore", invalid="ignore"):  # an impossible event gives inf
        value = objective(empty, held, weight)
        pull, _ = empty.rows.derivatives(constant(expectation(empty.rows, held, weight)))
        gap = xp.where(xp.isinf(value), 0.0, xp.maximum(constant(value) - bound, 0.0))[()]
    heights = table.response.setup.basis.heights(v, drops)
    steps = fitted.FittedSteps(v, heights, background)
    compression = fitted.stated_error(likelihood, steps)
    return Fit(
        method=method,
        _search=search,
        likelihood=likelihood,
        neg2_log_l=first_order(value),
        gap=gap,
        background_scale=background,
        _v=v,
        _eta=heights,
        _signal_events=drops * constant(table.response.events(v, cost)),
        _boundary=_boundaries(table, v),
        _pull=pull[: table.real_rows],
        table_error=error,
        compression_error=compression,
    )


def _boundaries(table: Table, v: Values) -> Float[Values, " slots"]:
    """For each step, its index in `BOUNDARIES`."""
    setup = table.response.setup
    basis, v, onsets, speeds = constant((setup.basis, v, table.onsets, setup.speeds))
    places = basis.boundaries(v, onsets, speeds)
    codes = [float(list(BOUNDARIES).index(name)) for name in places]
    return namespace(places).select(list(places.values()), codes, 0.0)


def _multistart_fit(likelihood: Likelihood, settings: multistart.Settings) -> Fit:
    table = table_of(likelihood)
    index, events, bound = to_host(_descend(table.problem, settings))
    # With perfect resolution the response jumps between nodes, so steps stay on them.
    reach = 0.0 if any(d.resolution.sharp for d in likelihood.detectors) else 1.0
    steps = merged(table.problem, settings.nuisances, index * 1.0, events, reach, least=1e-4)
    if reach:
        nodes = table.problem.columns.position[settings.nuisances :]
        steps = nudged(table.background, nodes, steps, constant(table.response).columns)
    search = Search.of(settings.optimizer, settings.starts, settings.iterations)
    arguments = steps.position, steps.background, bound, None, "multistart"
    return fit_of(likelihood, table, *arguments, events=steps.cost, search=search)


@program(static=("settings",))
def _descend(problem: Problem, settings: multistart.Settings) -> tuple[Array, Array, Array]:
    """The columns of the best start, the events from each, and the certificate's lower bound."""
    problem = constant(problem)
    slots = multistart.solve(problem, None, settings)
    bound = slots.objective(problem) - certify(problem, None, slots).gap
    return slots.held.column[:, 0], (slots.weight * slots.held.cost)[:, 0], bound[0]
