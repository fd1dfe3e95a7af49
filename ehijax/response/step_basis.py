"""Steps as a basis. Their sums are all halo functions that never rise."""

from collections.abc import Callable
from typing import ClassVar

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.physics.interactions import Wimp
from ehijax.response.basis import NEAR, Basis, Captures, Places, Range, Source, StepSignal
from ehijax.response.capture import Capture
from ehijax.response.nodes import SLOWEST_NODE, Features, Onsets, place_nodes
from ehijax.response.steps import Speeds
from ehijax.solvers.pins import PinKind, StepPin
from ehijax.solvers.problem import Columns

#: Within this factor of the first speed that is seen, a step's height is as good as arbitrary.
_NEAR_CUT = 1 + 1e-4


class StepBasis(Basis):
    """The steps of arXiv:1507.03902, eq. 4.3: η̃c² is 1/day up to a speed, and zero beyond."""

    noun: ClassVar[str] = "step"
    top: ClassVar[str] = "v_max"
    halo_name: ClassVar[str] = "halo"
    modulates: ClassVar[bool] = False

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
        return place_nodes(features, wimp, starts, speeds, count, graded)

    def source(self, steps: StepSignal, speeds: Range, nodes: int) -> Source:
        return steps

    def in_sun(self, capture: Capture) -> Captures:
        return capture

    def halo(self, v: Values, positions: Speeds, quantity: str = "average") -> Values:
        return 1.0 * (v[..., None] <= positions.reshape((1,) * v.ndim + (-1,)))

    def pins(self, v: Speeds, quantity: str, columns: Callable[[Speeds], Columns]) -> PinKind:
        """The halo function may drop at the pinned speed itself, so that step joins the table."""
        return StepPin(columns(v))

    def boundaries(self, positions: Speeds, starts: Onsets, speeds: Range) -> Places:
        v, threshold = positions, starts.threshold[None]
        return {
            "v_min": v < namespace(speeds).maximum(speeds[0], SLOWEST_NODE) * NEAR,
            "v_max": v * NEAR > speeds[1],
            "threshold": ((v[:, None] >= threshold) & (v[:, None] < threshold * NEAR)).any(axis=1),
            "tail": v * NEAR < starts.core.min(),
            "cut": v < starts.visible.min() * _NEAR_CUT,
        }
