"""What a leaf needs to know of a set of halos."""

import abc
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.numerics import first_order, safe_divide, with_derivative_of
from ehijax.core.pytree import Pytree, constant, is_traced
from ehijax.errors import InputError
from ehijax.likelihood import fitted
from ehijax.likelihood.model import Likelihood, setup_of, wimp_of
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Table
from ehijax.physics.interactions import Wimp
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Halos, Lanes, Optimum
from ehijax.response.basis import BOUNDARIES, Basis
from ehijax.response.nodes import Features
from ehijax.solvers import ensemble
from ehijax.solvers.active_set import Solution
from ehijax.solvers.batches import Solver, TableOptimum, Unlimited, table_optimum
from ehijax.solvers.ensemble import Draws, Pins, SetEdges
from ehijax.solvers.line import backgrounds_at
from ehijax.solvers.pins import PinKind, ProductPin
from ehijax.solvers.places import position_at
from ehijax.solvers.problem import Columns, expectation, objective


class HaloSet(Pytree, abc.ABC):
    """A convex set of halos, each a sum of the candidates of a table.

    A new one needs only `table` and `pins_at`. Limits, toys, energy scales and maps then follow.
    """

    #: Whether each candidate alone is a halo of the set, so that an edge can rest on a single one.
    holds_each_candidate: ClassVar[bool] = False
    #: The parts of an `Effort` that can make its answers more accurate.
    improves_with: ClassVar[tuple[str, ...]] = "nodes", "slots", "halvings"
    #: The nodes of its toys, which need only the distribution of ΔL, and not each value.
    toy_nodes: ClassVar[int] = 360

    @abc.abstractmethod
    def table(self, setup: Setup, wimp: Wimp, more: tuple[Features, ...]) -> Table:
        """The table whose `columns` are this set, with nodes for any `more` features."""

    @abc.abstractmethod
    def pins_at(self, table: Table, v: Float[Values, " speeds"], harmonic: str) -> PinKind:
        """What pins this `harmonic` of the halo function at each speed."""

    def has_time(self, basis: Basis) -> bool:
        """Whether its halos change through the year, so that their toys need dates."""
        return basis.modulates

    def rows_for(self, likelihood: Likelihood) -> Likelihood:
        """`likelihood`, with the rows that this set is fitted to."""
        return likelihood

    def table_for(self, likelihood: Likelihood, more: tuple[Features, ...]) -> Table:
        """The `table` of a `likelihood`."""
        return self.table(setup_of(likelihood), wimp_of(likelihood), more)

    def solver(self, table: Table, slots: int) -> Solver:
        """The solver for all its halos."""
        return Unlimited(table.columns, table_optimum(table.columns, slots))

    def optimum(self, likelihood: Likelihood, table: Table, solver: Solver) -> Optimum:
        """The best halo of that `solver`."""
        best = solver.best
        if tracing():  # the solver's own value has no derivatives
            active = table.columns.fill(None, best.solution)
            best = best._replace(value=table.columns.minimum(None, active, jnp.zeros(1))[0])
        return self.on_nodes(likelihood, table, best)

    def on_nodes(self, likelihood: Likelihood, table: Table, best: TableOptimum) -> Optimum:
        """The halo of the `best` weights, with its members left on the table's nodes."""
        index, weight = (x[:, 0] for x in constant(table.columns).on_table(best.solution))
        xp, position = namespace(index, weight), constant(table.problem.columns.position)
        background = (np.arange(table.backgrounds)[:, None] == index[None]) @ weight
        weight = weight * (index >= table.backgrounds)
        if tracing():  # unused members follow the others, as padding
            v = xp.where(weight > 0, xp.asarray(position)[index], position[-1])
            v, weight = xp.sort(v), xp.asarray(weight)[xp.argsort(v)]
        else:
            v, member = np.unique(position[index[weight > 0]], return_inverse=True)
            v = np.append(v, position[-1])
            weight = np.bincount(member, weight[weight > 0], len(v))
        bound = constant(best.value - best.gap)
        found = optimum_at(likelihood, table, Halos(v, weight, background), bound, best.error)
        if is_traced(best.value):  # it knows of any limits, and of how the set itself moves
            return found._replace(value=first_order(with_derivative_of(found.value, best.value)))
        return found

    def halos_of(self, table: Table, solution: Solution, pins: PinKind) -> Halos:
        """The halos of a `solution` with these `pins`. Its lanes come first."""
        last, own = len(table.problem.columns.cost) - 1, constant(pins.own)
        index, weight = (x.T for x in constant(table.columns).places(_transposed(solution)))
        xp, is_signal = namespace(table, index, own), index >= table.backgrounds
        position = position_at(constant(table.problem.columns.position), xp.minimum(index, last))
        if own is not None:
            position = xp.where(index > last, own.position[:, None], position)
        is_background = index[..., None] == np.arange(table.backgrounds)[None, None]
        return Halos(position, is_signal * weight, (is_background * weight[..., None]).sum(axis=1))

    def toy_edges(
        self, table: Table, draws: Draws, pins: Pins, lanes: Lanes, room: int
    ) -> SetEdges:
        """The edge of each data set's pin, in active sets of `room` times the usual size."""
        return ensemble.edges(table.columns, draws, pins, lanes.level, lanes.upper, room)

    def counted(self, table: Table, signal: Float[Values, "columns intervals"]) -> Values:
        """The part of a null experiment's `signal` that counts against these halos."""
        return signal

    def as_truths(self, table: Table, halos: Halos) -> Halos:
        """`halos`, with all that is needed to draw toys from them."""
        return halos

    def other_truths(
        self, table: Table, pins: PinKind, values: Values, halos: Halos
    ) -> list[Halos]:
        """Other halos with these `values` of the `pins`, whose toys may be more lenient."""
        return []

    def without_signal(self, table: Table, solver: Solver) -> Scalar:
        """The minimum of the backgrounds alone."""
        return background_fit(table.setup)[1]


class Normalised(HaloSet):
    """A set whose members each have a density, so that a weight is a cross section."""

    @abc.abstractmethod
    def faster(self, table: Table, v: Float[Values, " pins"], plus: Values) -> PinKind:
        """What pins σ times the share of the density above each speed, `plus` so much of σ."""

    @abc.abstractmethod
    def brightest(
        self, table: Table, signal: Float[Values, "forms columns"]
    ) -> Float[Values, "forms columns"]:
        """For each row of `signal`, the weights of the member with most of it, for 1 cm²."""

    def pinned_by(self, table: Table, pins: ProductPin, member: Values) -> Values:
        """The value that the weights of one `member` give each of the `pins`."""
        return pins.coefficients @ member

    def other_truths(
        self, table: Table, pins: PinKind, values: Values, halos: Halos
    ) -> list[Halos]:
        """The member that predicts most events, scaled to have each value."""
        assert isinstance(pins, ProductPin)
        (member,) = self.brightest(table, table.problem.column_sizes()[None])
        factor = np.maximum(safe_divide(values, self.pinned_by(table, pins, member)), 0.0)
        weight = factor[:, None] * member
        position = np.broadcast_to(table.problem.columns.position, weight.shape)
        # Where no multiple of that member has the value, the halo stays as it is.
        kept = halos.weight * ~weight.any(axis=1, keepdims=True)
        position, weight = np.hstack([halos.position, position]), np.hstack([kept, weight])
        return [halos._replace(position=position, weight=weight)]


@functools.singledispatch
def halo_set(family: object, speeds: Float[Values, " speeds"]) -> HaloSet:
    """The set for a likelihood's `family`, to be pinned at these `speeds`. Each kind registers."""
    raise InputError(f"no set of halos is registered for a {type(family).__name__}")


def indices_of(table: Table, solution: Solution) -> Int[Values, "lanes n"]:
    """The columns of a `solution` whose lanes come first, as indices into the `table`."""
    index, _ = constant(table.columns).on_table(_transposed(solution))
    return index.T


def _transposed(solution: Solution) -> Solution:
    return jax.tree.map(lambda x: x.T, solution)


def background_fit(setup: Setup) -> tuple[Float[Values, " backgrounds"], Scalar]:
    """The normalisations of the backgrounds without any signal, and −2 ln L."""
    nothing = Columns(np.zeros(1), np.zeros(1), np.zeros((1, len(setup.unit))))
    return to_host(backgrounds_at(setup.background, nothing, 0.0))


def optimum_at(
    likelihood: Likelihood,
    table: Table,
    halo: Halos,
    bound: Scalar,
    error: Scalar,
    in_events: bool = False,
) -> Optimum:
    """A `halo` as the answer, with −2 ln L from the exact column of each member.

    Args:
        bound: −2 ln L is nowhere on the table below this.
        error: the table's.
        in_events: whether the halo's weights are given as the signal events of its members.
    """
    (v, weight, background, _), setup, empty = halo, table.setup, table.background
    columns = table.candidates.columns(v)
    xp, cost = namespace(columns, background), constant(columns.cost)
    weight = safe_divide(weight, cost) if in_events else weight
    held, weights = empty.columns.join(columns), xp.concatenate([background, weight])
    with np.errstate(divide="ignore", invalid="ignore"):  # an impossible event gives inf
        value = objective(empty, held, weights)
        dual, _ = empty.rows.derivatives(constant(expectation(empty.rows, held, weights)))
        gap, error = (
            xp.where(xp.isinf(value), 0.0, x)[()] for x in (constant(value) - bound, error)
        )
    steps = fitted.FittedSteps(v, setup.basis.heights(v, weight), background)
    places = constant(setup.basis).boundaries(*constant((v, table.onsets, setup.speeds)))
    codes = [float(list(BOUNDARIES).index(name)) for name in places]
    return Optimum(
        first_order(value),
        Accuracy(xp.maximum(gap, 0.0), error, fitted.compression_error(likelihood, steps)),
        Halos(v, weight, background),
        likelihood,
        events=weight * constant(table.candidates.events(v, cost)),
        boundary=namespace(places).select(list(places.values()), codes, 0.0),
        dual=dual[: table.real_rows],
    )
