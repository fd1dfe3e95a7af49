"""The likelihood tabulated at the speeds where candidates are tried."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, on_host
from ehijax.core.numerics import with_derivative_of
from ehijax.core.pytree import Pytree, constant, is_traced, static
from ehijax.core.sizes import padded
from ehijax.errors import InputError
from ehijax.likelihood.setup import Setup
from ehijax.physics.interactions import Wimp
from ehijax.response.basis import Signals, SolarSignal, Source, StepSignal
from ehijax.response.capture import Capture
from ehijax.response.halo import halo_signals
from ehijax.response.nodes import SLOWEST_NODE, Features, Onsets, of_recoils, onsets, place_nodes
from ehijax.response.sampling import GivenHalo
from ehijax.response.steps import BLOCK, Speeds
from ehijax.solvers.columns.base import ColumnSet
from ehijax.solvers.columns.nodes import Nodes
from ehijax.solvers.columns.sliding import Sliding
from ehijax.solvers.places import place_of, position_at
from ehijax.solvers.problem import REGULARISER, Columns, Problem

#: A step that gives fewer events than this per unit of η gives none.
_INVISIBLE = 1e-100


class Candidates(Pytree):
    """The source of a table's columns: the candidates of the setup's basis, at any positions."""

    setup: Setup
    wimp: Wimp
    source: Source

    def __init__(self, setup: Setup, wimp: Wimp) -> None:
        self._set(setup=setup, wimp=wimp)
        source = self.source_for(setup.steps(wimp))
        self._set(source=source if setup.totals == 1 else _WithOneTotal(source, len(setup.unit)))

    def source_for(self, steps: StepSignal) -> Source:
        """The signal of the same candidates in the rows of any `steps`, as of another detector."""
        return self.setup.basis.source(steps, self.setup.speeds, self.setup.nodes)

    def in_sun(self, factors: Float[Values, " rows"]) -> Source:
        """Their captures in the Sun in a day, times each of the `factors`."""
        return SolarSignal(self.setup.basis.in_sun(Capture(self.wimp)), factors)

    def columns(self, v: Speeds) -> Columns:
        """The exact column of each candidate: in NumPy, unless under a transformation."""
        return _as_columns(*_roles(self.setup), self.source(v), v)[0]

    def events(self, v: Speeds, cost: Float[Values, " speeds"]) -> Float[Values, " speeds"]:
        """Each candidate's unmodulated events. Without Gaussian rows they are its `cost`."""
        if self.setup.background.rows.quadratic is None:
            return cost
        return self.source(v).average @ namespace(self.setup.binned).append(self.setup.binned, 1.0)


class _WithOneTotal(Pytree):
    source: Source
    rows: int = static()

    def __call__(self, v: Speeds) -> Signals:
        return _one_total(self.source(v), self.rows)


def _one_total(signals: Signals, rows: int) -> Signals:
    """`signals` with all that follows their `rows` added up."""

    def added(x: Values) -> Values:
        return namespace(x).hstack([x[:, :rows], x[:, rows:].sum(axis=1, keepdims=True)])

    return jax.tree.map(added, signals)


def halo_column(setup: Setup, wimp: Wimp, halo: GivenHalo) -> Columns:
    """One column for a whole `halo`."""
    signals = halo_signals(setup.steps(wimp), halo, setup.modulated is not None)
    if setup.modulated is not None and signals.modulation is None:
        raise InputError(
            "modulation amplitudes need a halo that is known in the Galaxy's frame, and a function"
            " or a table of speeds on Earth is not; give a StandardHalo or a GalacticHalo, or fit"
            " them by best_fit"
        )
    return _as_columns(*_roles(setup), _one_total(signals, len(setup.unit)), np.zeros(1))[0]


class Table(NamedTuple):
    """What the solvers work on, where the signal sets in, and the source of further columns.

    The problem's first columns are the background normalisations. Candidates follow in rising
    order, and the last is repeated up to a whole number of blocks.
    """

    columns: ColumnSet
    onsets: Onsets
    candidates: Candidates

    @property
    def problem(self) -> Problem:
        return self.columns.problem

    @property
    def setup(self) -> Setup:
        return self.candidates.setup

    @property
    def background(self) -> Problem:
        """The problem without any step. Derivatives through it spare a pass over the table."""
        return self.setup.background

    @property
    def backgrounds(self) -> int:
        """How many columns are background normalisations."""
        return len(self.background.columns.cost)

    @property
    def owner(self) -> Int[Values, " rows"]:
        """The index of each row's detector, and −1 for the inert rows at the end."""
        return self.candidates.setup.owner

    @property
    def real_rows(self) -> int:
        """How many rows are not inert: fewer than the data, if events were compressed."""
        return self.candidates.setup.real_rows


def tabulate(setup: Setup, wimp: Wimp, more: tuple[Features, ...] = ()) -> Table:
    """The table for `wimp`, with further nodes for any `more` features. All may be traced."""
    return table_on(setup, wimp, *laid_out(setup, wimp, more))


def table_on(setup: Setup, wimp: Wimp, v: Speeds, starts: Onsets) -> Table:
    """The table with the nodes `v`."""
    candidates = Candidates(setup, wimp)
    columns, regulariser = _as_columns(*_roles(setup), candidates.source(v), v)
    if nuisances := len(setup.background.columns.cost):
        columns = _joined(setup.background.columns, columns)
        if regulariser is not None:
            regulariser = namespace(regulariser).pad(regulariser, (nuisances, 0))
    problem = setup.background._replace(columns=columns, regulariser=regulariser)
    return Table(Sliding.of(problem) if setup.slides else Nodes(problem), starts, candidates)


def carried(setup: Setup, wimp: Wimp, v: Speeds) -> Speeds:
    """The positions `v`, with the derivatives that the nodes round them have."""
    return moving_with(laid_out(setup, wimp, ())[0], v)


def moving_with(nodes: Speeds, v: Speeds) -> Speeds:
    """The same for any `nodes`."""
    if not is_traced(nodes):
        return v
    moved = position_at(nodes, place_of(*constant((nodes, v))))
    return with_derivative_of(constant(v), moved)


def _roles(setup: Setup) -> tuple[Values, Values, Values | None]:
    return setup.unit, setup.binned, setup.modulated


@on_host
def laid_out(setup: Setup, wimp: Wimp, more: tuple[Features, ...]) -> tuple[Speeds, Onsets]:
    """The nodes, and where the signal sets in."""
    starts = onsets(setup.features, wimp)
    v = setup.basis.nodes(setup.features, wimp, starts, setup.speeds, setup.nodes, setup.slides)
    xp, parts, first = namespace(v, starts), [v], starts.visible.min()
    if recoils := of_recoils(more):
        own = onsets(recoils, wimp)
        others = place_nodes(recoils, wimp, own, setup.speeds, setup.nodes // 2, setup.slides)
        parts.append(setup.basis.positions(others))
        first = xp.minimum(first, own.visible.min())
    if len(recoils) < len(more):
        parts.append(_from_rest(setup, first))
    v = xp.sort(xp.concatenate(parts)) if more else v
    columns = len(setup.background.columns.cost) + len(v)
    return padded(v, len(v) + -columns % BLOCK, "edge"), starts


def _from_rest(setup: Setup, first: Scalar) -> Speeds:
    """Nodes for the Sun. They crowd at low speeds, which alone are captured if the WIMP is heavy.

    One lies just below the `first` speed that any detector sees, and so in any gap between the two.
    """
    xp, (v_min, v_max) = namespace(setup.speeds, setup.basis, first), setup.speeds
    ends = xp.stack([xp.maximum(v_min, SLOWEST_NODE), v_max, first * (1 - 1e-9)])
    low, high, unseen = setup.basis.positions(xp.clip(ends, ends[0], ends[1]))
    return xp.append(low + (high - low) * np.linspace(0.0, 1.0, setup.nodes // 2 - 1) ** 2, unseen)


@on_host
def _as_columns(
    unit: Values, binned: Values, modulated: Values | None, signals: Signals, v: Speeds
) -> tuple[Columns, Float[Values, " speeds"] | None]:
    """The columns, and the regulariser: the cost of the mean signal in bins of amplitudes."""
    xp, regulariser = namespace(signals), None
    price, seen = xp.where(binned, unit, 0.0), signals.average[:, :-1]
    if modulated is not None and signals.modulation is not None:
        price = xp.where(modulated, REGULARISER * unit, price)
        regulariser = seen @ xp.where(modulated, price, 0.0)
        seen = xp.where(modulated[None], signals.modulation[:, :-1], seen)
    cost = signals.average @ xp.append(price, 1.0)
    # NaN counts as visible, so that it is refused or shown rather than taken for no signal.
    visible = ~(abs(cost) <= _INVISIBLE)
    response = seen * unit[None]
    response *= visible[:, None]  # in place, as the table may be large
    return Columns(xp.asarray(v, float), cost * visible, response), regulariser


_joined = on_host(Columns.join)
