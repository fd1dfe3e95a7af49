"""A basis of halos: all sums of some candidates, such as the paper's steps, with weights ≥ 0.

A candidate is named by one speed, its *position*.
"""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import Pytree, static
from ehijax.detectors.calendar import Calendar
from ehijax.detectors.kernels.base import TAIL_CUT
from ehijax.errors import InputError, unknown
from ehijax.physics.halos import Halo
from ehijax.physics.interactions import Wimp
from ehijax.response.capture import Capture
from ehijax.response.kernel import Kernel
from ehijax.response.nodes import Features, Onsets
from ehijax.response.steps import Speeds, step_rows
from ehijax.solvers.pins import PinKind
from ehijax.solvers.problem import Columns

#: The yearly average η̃⁰ of the halo function, and the amplitude η̃¹ of its modulation.
QUANTITIES = ("average", "modulation")

#: Where a candidate can sit other than in the interior, and what that means.
BOUNDARIES = {
    "": "",
    "v_min": "is on the boundary, at the lowest speed allowed; its number of events is meaningful,"
    " but its height depends on v_min",
    "v_max": "is on the boundary, at v_max; the data would prefer a faster one",
    "threshold": "is on the boundary, at a nuclide's endothermic threshold; its number of events"
    " is meaningful, but its height is not",
    "tail": f"reaches the window only through the resolution's tail, which is cut at {TAIL_CUT:g}"
    " standard deviations; its height, and the fit, depend on that tail",
    "v_escape": "is on the boundary, at v_escape; the data would prefer a faster one",
    "rest": "is on the boundary, at rest in the Galaxy",
    "cut": "is on the boundary, at the lowest recoil that is counted; its number of events is"
    " meaningful, but its height is not",
}

#: The same in a figure's legend, after the candidate's name.
BOUNDARY_LABELS = {
    "v_min": "at the lowest speed allowed",
    "v_max": "at the highest speed allowed",
    "threshold": "on an endothermic threshold",
    "tail": "in the resolution's tail",
    "v_escape": "at the highest speed allowed",
    "rest": "at rest in the Galaxy",
    "cut": "on a cut of the efficiency",
}

#: A position within this factor of a boundary is on it.
NEAR = 1 + 1e-6

USE_SHELLS = "use Likelihood(basis=GalacticShells())"

Range = tuple[Scalar, Scalar]
Places = Mapping[str, Bool[Values, " candidates"]]


class Signals(NamedTuple):
    """The signal of each candidate: its yearly average, and its amplitude if the basis has one."""

    average: Float[Values, "candidates rows"]
    modulation: Float[Values, "candidates rows"] | None


class StepSignal(Pytree):
    """The signal of a unit step in each of some `rows`, and the `features` at which it changes.

    A step has no time. The rows' `calendar` is for the halos that are made of steps and have one.
    """

    kernel: Kernel
    features: tuple[Features, ...]
    wimp: Wimp
    rows: int = static()
    calendar: Calendar | None = None

    def __call__(self, v: Speeds) -> Signals:
        found = step_rows(self.kernel, self.rows, self.wimp, v)
        if self.calendar is None or self.calendar.copied is None:
            return Signals(found, None)
        return Signals(found[:, self.calendar.copied], None)


#: The signals at any positions. It must be a pytree, as programs take it as an argument.
Source = Callable[[Speeds], Signals]
Captures = Callable[[Speeds], Speeds]


class SolarSignal(Pytree):
    """The `Source` whose rows are the `captures`, times a factor for each."""

    captures: Captures
    factors: Float[Values, " rows"]

    def __call__(self, v: Speeds) -> Signals:
        return Signals(self.captures(to_host(v))[:, None] * self.factors[None], None)


class Basis(Pytree, abc.ABC):
    """A family of halo functions, each of unit weight, whose sums the likelihood is fitted by."""

    #: What a candidate is called. In the plural, it names the basis in files and in the command.
    noun: ClassVar[str]
    #: The argument that sets the highest position.
    top: ClassVar[str]
    #: What a result calls a halo that is made of them, after "any" or "every".
    halo_name: ClassVar[str]
    #: Whether it ties the annual modulation to the average.
    modulates: ClassVar[bool]

    @abc.abstractmethod
    def speeds(self, v_min: Scalar, v_max: Scalar) -> Range:
        """The range of speeds on Earth [km/s], given the one that was asked for."""

    @abc.abstractmethod
    def nodes(
        self,
        features: tuple[Features, ...],
        wimp: Wimp,
        starts: Onsets,
        speeds: Range,
        count: int,
        graded: bool,
    ) -> Speeds:
        """About `count` positions to try, in rising order; `graded` ones if a spline joins them."""

    def reach(self, positions: Speeds) -> Speeds:
        """The speed on Earth of each candidate's fastest WIMPs."""
        return positions

    def positions(self, v: Speeds) -> Speeds:
        """The candidates whose `reach` is nearest to the speeds `v`."""
        return v

    def fastest(self, v_max: Scalar) -> float:
        """The `reach` of the last candidate below a `v_max` that is not traced."""
        return float(self.reach(self.positions(np.asarray(v_max))))

    @abc.abstractmethod
    def source(self, steps: StepSignal, speeds: Range, nodes: int) -> Source:
        """The candidates' signal from that of `steps`, accurate enough for so many `nodes`."""

    @abc.abstractmethod
    def in_sun(self, capture: Capture) -> Captures:
        """The WIMPs of each candidate that the Sun captures in a day, from those of a step."""

    @abc.abstractmethod
    def halo(
        self, v: Float[Values, "*speeds"], positions: Speeds, quantity: str = "average"
    ) -> Float[Values, "*speeds candidates"]:
        """The `quantity` of each candidate at the speeds `v`."""

    @abc.abstractmethod
    def pins(self, v: Speeds, quantity: str, columns: Callable[[Speeds], Columns]) -> PinKind:
        """The pin on `quantity` at each speed. `columns` gives the exact column at any position."""

    @abc.abstractmethod
    def boundaries(self, positions: Speeds, starts: Onsets, speeds: Range) -> Places:
        """Which candidates sit on each of the `BOUNDARIES`. The first that applies counts."""

    def table(self, positions: Speeds, weights: Speeds) -> dict[str, Any]:
        """The columns with which a fit prints its candidates."""
        return {"v [km/s]": positions, "eta [1/day]": self.heights(positions, weights)}

    def in_time(self, positions: Speeds, weights: Speeds) -> Halo | None:
        """These candidates as one halo that moves, if they do."""
        return None

    def notes(self) -> tuple[str, ...]:
        """What every result on this basis must say."""
        return ()

    def heights(self, positions: Speeds, weights: Speeds) -> Speeds:
        """η̃c² at v = 0 from each candidate and all that follow it [1/day]."""
        parts = weights * self.halo(np.zeros(()), positions)
        return namespace(parts).cumsum(parts[::-1])[::-1]

    def weights(self, positions: Speeds, heights: Speeds) -> Speeds:
        """The inverse of `heights`."""
        drops = -namespace(heights).diff(heights, append=0.0)
        return drops / self.halo(np.zeros(()), positions).reshape(positions.shape)

    def checked_quantity(self, quantity: str) -> str:
        """`quantity`, if this basis has it."""
        if quantity not in QUANTITIES:
            raise unknown("quantity", str(quantity), QUANTITIES)
        if quantity == "modulation" and not self.modulates:
            raise InputError(f"{self.noun}s say nothing about the modulation; {USE_SHELLS}")
        return quantity
