"""A given halo: the set with one member, of which only the cross section is free."""

from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import first_order
from ehijax.core.sizes import padded, size_class
from ehijax.likelihood.model import Likelihood, setup_of, with_setup
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Candidates, Table, halo_column
from ehijax.physics.interactions import Wimp
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Halos, Lanes, Optimum
from ehijax.profile.halo_sets.base import Normalised
from ehijax.response.basis import Basis
from ehijax.response.moving import MovingHalo
from ehijax.response.nodes import Features, Onsets
from ehijax.response.sampling import GivenHalo
from ehijax.response.steps import Speeds
from ehijax.solvers.batches import Solver
from ehijax.solvers.columns.nodes import Nodes
from ehijax.solvers.ensemble import Draws, Pins, SetEdges
from ehijax.solvers.line import AlongLine, backgrounds_at, line_of, set_edges
from ehijax.solvers.pins import PinKind, ProductPin
from ehijax.solvers.problem import Columns


class OneHalo(Normalised):
    """Any multiple of a `halo`. Its answers are roots on every event, and exact to rounding.

    One solve gives the minimum and both edges, so the minimum is taken with those at a `level`.

    Attributes:
        signal: the halo's `column`, if that is already known.
    """

    improves_with: ClassVar[tuple[str, ...]] = ()

    halo: GivenHalo
    level: Scalar
    signal: Columns | None = None

    def has_time(self, basis: Basis) -> bool:
        return isinstance(self.halo, MovingHalo)

    def column(self, setup: Setup, wimp: Wimp) -> Columns:
        """The signal of 1 cm²."""
        return self.signal or to_host(halo_column(setup, wimp, self.halo))

    def rows_for(self, likelihood: Likelihood) -> Likelihood:
        return with_setup(likelihood, setup_of(likelihood, exact=True))

    def table(self, setup: Setup, wimp: Wimp, more: tuple[Features, ...]) -> Table:
        only = _OnlyCandidate(setup, wimp, self.column(setup, wimp))
        columns = setup.background.columns.join(only.source)
        columns = jax.tree.map(lambda x: padded(x, size_class(len(x)), "edge"), columns)
        problem = setup.background._replace(columns=columns)
        return Table(Nodes(problem), Onsets(*np.zeros((4, 0))), only)

    def pins_at(self, table: Table, v: Float[Values, " speeds"], harmonic: str) -> PinKind:
        raise NotImplementedError("a given halo has no band")

    def faster(self, table: Table, v: Float[Values, " pins"], plus: Values) -> PinKind:
        """Only the whole cross section is ever asked for."""
        is_signal = np.arange(len(table.problem.columns.cost)) >= table.backgrounds
        return ProductPin(np.tile(is_signal * 1.0, (len(v), 1)))

    def brightest(self, table: Table, signal: Float[Values, "forms columns"]) -> Values:
        return 1.0 * (np.indices(signal.shape)[1] == table.backgrounds)

    def other_truths(
        self, table: Table, pins: PinKind, values: Values, halos: Halos
    ) -> list[Halos]:
        return []

    def solver(self, table: Table, slots: int) -> AlongLine:
        background, signal = table.background, _column(table)
        line = to_host(line_of(background, signal, self.level))
        return AlongLine(table.columns, background, signal, self.level, line)

    def optimum(self, likelihood: Likelihood, table: Table, solver: Solver) -> Optimum:
        sigma = first_order(solver.best.solution.weight[0, 0])
        halo = Halos(np.zeros(1), sigma[None], np.zeros(0))
        return Optimum(solver.best.value, Accuracy(), halo, likelihood, cross_section=sigma)

    def toy_edges(
        self, table: Table, draws: Draws, pins: Pins, lanes: Lanes, room: int
    ) -> SetEdges:
        return set_edges(table.background, _column(table), draws, lanes.level, lanes.upper)

    def as_truths(self, table: Table, halos: Halos) -> Halos:
        """Only toys need the backgrounds at an edge, so they are fitted here."""
        sigmas = halos.weight.sum(axis=1)
        scales = [backgrounds_at(table.background, _column(table), x)[0] for x in sigmas]
        return halos._replace(background=np.array(scales))

    def without_signal(self, table: Table, solver: Solver) -> Any:
        assert isinstance(solver, AlongLine)
        return solver.line.null


class _OnlyCandidate(Candidates):
    """The halo's column, whatever the position."""

    source: Columns  # type: ignore[assignment]

    def columns(self, v: Speeds) -> Columns:
        return jax.tree.map(lambda x: namespace(x).repeat(x, len(v), axis=0), self.source)


def _column(table: Table) -> Columns:
    return table.candidates.columns(np.zeros(1))
