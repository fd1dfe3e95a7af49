"""The likelihood tabulated at the speeds where steps are tried."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, on_host
from ehijax.core.sizes import padded
from ehijax.likelihood.setup import Setup
from ehijax.physics.interactions import Wimp
from ehijax.response.halo import SampledHalo, halo_rows
from ehijax.response.nodes import Onsets, onsets, place_nodes
from ehijax.response.steps import BLOCK, Speeds, step_rows
from ehijax.solvers.problem import Columns, Problem

#: A step that gives fewer events than this per unit of η gives none.
_INVISIBLE = 1e-100


class Response(NamedTuple):
    """The source of a table's columns. Nothing else knows that they stand for steps."""

    setup: Setup
    wimp: Wimp

    def signals(self, v: Speeds) -> Float[Values, "speeds rows+1"]:
        """The signal of a unit step at each speed, as the setup's kernel orders it."""
        return step_rows(self.setup.kernel, len(self.setup.unit) + 1, self.wimp, v)

    def columns(self, v: Speeds) -> Columns:
        """The exact column of a step at each speed: in NumPy, unless under a transformation."""
        return _as_columns(self.setup.unit, self.setup.binned, self.signals(v), v)

    def halo_column(self, halo: SampledHalo) -> Columns:
        """One column for a whole `halo` function."""
        signal = halo_rows(self.setup.kernel, len(self.setup.unit) + 1, self.wimp, halo)
        return _as_columns(self.setup.unit, self.setup.binned, signal[None], np.zeros(1))


class Table(NamedTuple):
    """What the solvers work on, where the signal sets in, and the source of further columns.

    The problem's first columns are the background normalisations. Steps follow in rising order,
    and the last is repeated up to a whole number of blocks.
    """

    problem: Problem
    onsets: Onsets
    response: Response
    #: The problem without any step. Derivatives through it spare a pass over the whole table.
    background: Problem

    @property
    def owner(self) -> Int[Values, " rows"]:
        """The index of each row's detector, and −1 for the inert rows at the end."""
        return self.response.setup.owner

    @property
    def real_rows(self) -> int:
        """How many rows are not inert: fewer than the data, if events were compressed."""
        return self.response.setup.real_rows


def tabulate(setup: Setup, wimp: Wimp, more: Speeds | None = None) -> Table:
    """The table for `wimp`, with any `more` nodes. Any argument may be traced."""
    response = Response(setup, wimp)
    v, starts = _lay_out(setup, wimp, more)
    columns = response.columns(v)
    if len(setup.background.columns.cost):
        columns = _joined(setup.background.columns, columns)
    return Table(setup.background._replace(columns=columns), starts, response, setup.background)


@on_host
def _lay_out(setup: Setup, wimp: Wimp, more: Speeds | None) -> tuple[Speeds, Onsets]:
    starts = onsets(setup.features, wimp)
    v = place_nodes(setup.features, wimp, starts, setup.speeds, setup.nodes)
    if more is not None:
        v = namespace(v, more).sort(namespace(v, more).concatenate([v, more]))
    columns = len(setup.background.columns.cost) + len(v)
    return padded(v, len(v) + -columns % BLOCK, "edge"), starts


@on_host
def _as_columns(unit: Values, binned: Values, signals: Values, v: Speeds) -> Columns:
    xp = namespace(signals)
    cost = signals @ xp.append(xp.where(binned, unit, 0.0), 1.0)
    # NaN counts as visible, so that it is refused or shown rather than taken for no signal.
    visible = ~(abs(cost) <= _INVISIBLE)
    response = signals[:, :-1] * unit[None]
    response *= visible[:, None]  # in place, as the table may be large
    return Columns(xp.asarray(v, float), cost * visible, response)


@on_host
def _joined(first: Columns, second: Columns) -> Columns:
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), first, second)
