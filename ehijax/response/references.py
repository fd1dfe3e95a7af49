"""Whole halos as the candidates of a fit, so that each keeps its own course through the year."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.pytree import Pytree, constant
from ehijax.physics.halos import Halo, HaloSum
from ehijax.physics.interactions import Wimp
from ehijax.physics.seasons import EVEN_YEAR
from ehijax.response.basis import Basis, Captures, Places, Range, Signals, Source, StepSignal
from ehijax.response.capture import Capture
from ehijax.response.moving import MovingHalo, moving_signals
from ehijax.response.nodes import Features, Onsets
from ehijax.response.sampling import steps_at_sun
from ehijax.response.steps import Speeds
from ehijax.solvers.pins import PinKind
from ehijax.solvers.problem import Columns

#: A result shows a mixture as so many steps. Its shares by speed are summed on as many.
_STEPS = 1024


class References(Basis):
    """The position of a reference is its number from 1, and its weight is σ/m [cm²/GeV].

    One more position holds their mean, which gives a signal wherever any of them does.
    """

    noun: ClassVar[str] = "reference"
    top: ClassVar[str] = "v_max"
    halo_name: ClassVar[str] = "halo"
    modulates: ClassVar[bool] = False

    halos: tuple[Halo, ...]

    def speeds(self, v_min: Scalar, v_max: Scalar) -> Range:
        return v_min, v_max

    def nodes(
        self,
        features: tuple[Features, ...],
        wimp: Wimp,
        starts: Onsets,
        speeds: Range,
        count: int,
        graded: bool,
    ) -> Speeds:
        return np.arange(1.0, len(self.halos) + 2)

    def source(self, steps: StepSignal, speeds: Range, nodes: int) -> Source:
        each = [moving_signals(steps, MovingHalo(halo)).average[0] for halo in self.halos]
        return _Listed(steps.wimp.mass * _with_mean(each))

    def in_sun(self, capture: Capture) -> Captures:
        steps = (steps_at_sun(MovingHalo(halo), 1.0) for halo in self.halos)
        return _Captured(_with_mean([drop @ capture(v) for v, drop in steps]))

    def halo(self, v: Values, positions: Speeds, quantity: str = "average") -> Values:
        each = [x.on_days(v.reshape(-1), EVEN_YEAR).mean(axis=0) for x in self.halos]
        return _Listed(_with_mean(each))(positions).average.T.reshape(*v.shape, -1)

    def pins(self, v: Speeds, quantity: str, columns: Callable[[Speeds], Columns]) -> PinKind:
        raise NotImplementedError("its set of halos makes the pins")

    def boundaries(self, positions: Speeds, starts: Onsets, speeds: Range) -> Places:
        return {"": positions < 0}

    def as_steps(self, positions: Speeds, weights: Speeds) -> tuple[Speeds, Speeds]:
        """The year's mean of a sum of candidates, as the ends and the drops of steps."""
        v = self._grid()
        eta = self.halo((v[1:] + v[:-1]) / 2, positions) @ weights
        xp = namespace(eta)
        return xp.append(v[1:], v[-1]), xp.maximum(-xp.diff(xp.append(eta, np.zeros(2))), 0.0)

    def each(self, positions: Speeds, weights: Speeds) -> Float[Values, " references"]:
        """The weight of each reference in a sum of candidates."""
        return weights @ _Listed(_with_mean(list(np.eye(len(self.halos)))))(positions).average

    def share_above(self, v: Speeds) -> Float[Values, "speeds positions"]:
        """The share of each candidate's WIMPs that is faster than v: ∝ v η + ∫ η above v."""
        grid, xp = self._grid(), namespace(self, v)
        shares = []
        for halo in self.halos:
            eta = halo.on_days(xp.append(grid, v), EVEN_YEAR).mean(axis=0)
            cells = (eta[1 : len(grid)] + eta[: len(grid) - 1]) / 2 * grid[1]
            beyond = xp.append(xp.cumsum(cells[::-1])[::-1], 0.0)
            shares.append((v * eta[len(grid) :] + xp.interp(v, grid, beyond)) / beyond[0])
        return _with_mean(shares).T

    def _grid(self) -> Speeds:
        return constant(HaloSum(self.halos).fastest) * np.linspace(0.0, 1.0, _STEPS + 1)


class _Listed(Pytree):
    signals: Float[Values, "positions rows"]

    def __call__(self, positions: Speeds) -> Signals:
        xp = namespace(self, positions)
        index = xp.clip(xp.round(positions).astype(int) - 1, 0, len(self.signals) - 1)
        return Signals(xp.asarray(self.signals)[index], None)


class _Captured(Pytree):
    captures: Float[Values, " positions"]

    def __call__(self, positions: Speeds) -> Speeds:
        return _Listed(self.captures)(positions).average


def _with_mean(each: list[Values]) -> Values:
    return namespace(each).stack([*each, sum(each) / len(each)])
