"""What the chart of a map over the particle's parameters is made of."""

from collections.abc import Mapping, Sequence

import numpy as np

from ehijax.core.arrays import Values
from ehijax.physics.interactions import Wimp
from ehijax.profile.levels import PAPER_LEVELS
from ehijax.results.charts import Axis, Chart, Contours, Curve, Layer, Markers, Math, Rule, symbol

#: The ΔL that holds 68% and 90% of a χ² with two degrees of freedom.
_REGIONS = {2.279: "68% CL", 4.605: "90% CL"}


def map_chart(axes: Mapping[str, Values], delta_l: Values, mark: Markers, verdicts: bool) -> Chart:
    """ΔL over the first one or two `axes`, with any third profiled out, under a `mark`.

    `verdicts` have the paper's levels, in place of the regions of Wilks' theorem.
    """
    x, *y = (Axis(name, _is_geometric(values)) for name, values in axes.items())
    across, *up = axes.values()
    if not y:
        rules = [Rule("y", level, Math(rf"$\Delta L$ = {level:g}")) for level in PAPER_LEVELS]
        layers: list[Layer] = [Curve(across, np.minimum(delta_l, 1e3)), *rules, mark]
        return Chart(x, Axis(r"$\Delta L$", limits=(-0.2, 10)), layers)
    levels = dict.fromkeys(PAPER_LEVELS, "") if verdicts else _REGIONS
    lowest = delta_l.min(axis=tuple(range(2, len(axes))))
    return Chart(x, y[0], [Contours(across, up[0], lowest, levels), mark])


def best_mark(best: Mapping[str, float | None], wimp: Wimp) -> Markers:
    """The `best` point, or else a note of the parameters in which the profile is flat."""
    if flat := " and ".join(symbol(name, wimp) for name, value in best.items() if value is None):
        note = Math(f"flat in {flat}: no best value")
        return Markers(np.zeros(0), np.zeros(0), note, role="note")
    x, y, *_ = np.array([*best.values(), 0.0])[:, None]
    return Markers(x, y, "best fit", role="best")


def poor_marks(axes: Sequence[Values], poor: Values) -> Markers:
    """A WIMP that cannot give the signal escapes every limit, and that is no survival."""
    x, *y = (axis[index] for axis, index in zip(axes, np.nonzero(poor), strict=True))
    label = "fits badly even without the limits" if len(x) else ""
    return Markers(x, y[0] if y else 0 * x, label, role="poor")


def _is_geometric(axis: Values) -> bool:
    """Whether the values are spaced more evenly in their logarithm."""
    if len(axis) < 3 or axis.min() <= 0:
        return False
    middle, low, high = np.median(axis), axis.min(), axis.max()
    return bool(abs(middle - np.sqrt(low * high)) < abs(middle - (low + high) / 2))
