"""A figure in plain data, so that a result can describe its own without importing matplotlib.

A result's `_charts` returns a `Chart` for each panel, which `ehijax.plot.draw` renders. Labels of
axes may hold mathematics between dollar signs. Those of layers are plain text, as they often hold a
detector's name, unless they are `Math`. A layer's `role`, such as "fit", picks its look from
`ehijax.plot.style.ROLES`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import Pytree
from ehijax.likelihood.model import Likelihood
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import declared
from ehijax.results.describe import level_names

Points: TypeAlias = Float[Values, " points"]


class Math(str):
    """A layer's label with mathematics between dollar signs."""


class Axis(NamedTuple):
    """One axis of a chart.

    Attributes:
        label: with its unit. Or the name of a parameter of the WIMP, which stands for its symbol.
        limits: by default they suit the layers.
    """

    label: str
    log: bool = False
    limits: tuple[Scalar, Scalar] | None = None


SPEED = Axis(r"$v_\mathrm{min}$ [km/s]")
ETA = Axis(r"$\tilde\eta\,c^2$ [day$^{-1}$]", log=True)
AMPLITUDE = Axis(r"$\tilde\eta^1 c^2$ [day$^{-1}$]")


class Curve(NamedTuple):
    """A line. Of a "limit", the frame shows the lowest decades, not its wall.

    On one axis, the limits of one `owner` have one colour.
    """

    x: Points
    y: Points
    label: str = ""
    role: str = ""
    owner: str = ""


class Staircase(NamedTuple):
    """A function that is `y[a]` from `x[a − 1]` up to `x[a]`, and zero beyond the last step."""

    x: Points
    y: Points
    label: str = ""
    start: Scalar = 0.0


class Ranges(NamedTuple):
    """Shaded ranges, the narrowest first. Where an edge is open, the shade leaves the frame.

    Attributes:
        expected: whether they are the spread of an expected limit, and so green and yellow.
        follows: whether they belong to the last limit that was drawn, and so take its colour.
    """

    x: Points
    lower: Float[Values, "levels points"]
    upper: Float[Values, "levels points"]
    labels: Sequence[str] = ()
    expected: bool = False
    follows: bool = False


class Markers(NamedTuple):
    """Points, with error bars from the first to the second end of each range that is given."""

    x: Points
    y: Points
    label: str = ""
    x_range: tuple[Points, Points] | None = None
    y_range: tuple[Points, Points] | None = None
    role: str = ""


class Bars(NamedTuple):
    """A histogram."""

    edges: Float[Values, " edges"]
    heights: Float[Values, " bins"]
    label: str = ""


class Rule(NamedTuple):
    """A line across the chart, at a value on the axis `on`."""

    on: Literal["x", "y"]
    value: float
    label: str = ""
    role: str = ""


class Contours(NamedTuple):
    """A shaded map of ΔL, with a contour for each of the `levels`, which may vary across it."""

    x: Float[Values, " across"]
    y: Float[Values, " up"]
    delta_l: Float[Values, "across up"]
    levels: Mapping[str, float | Float[Values, "across up"]]
    label: str = ""


class Survivors(NamedTuple):
    """A map of verdicts: allowed within each of the `levels`, excluded, or a `poor` fit anyway."""

    x: Float[Values, " across"]
    y: Float[Values, " up"]
    delta_l: Float[Values, "across up"]
    levels: Sequence[float]
    poor: Float[Values, "across up"]  #: positive where the WIMP does not fit even without limits
    label: str = ""


class Shades(NamedTuple):
    """A shaded map of any other quantity, in which NaN stays blank."""

    x: Float[Values, " across"]
    y: Float[Values, " up"]
    values: Float[Values, "across up"]
    label: str


Map: TypeAlias = Contours | Survivors | Shades
#: A result, such as a band or a fit, can be a layer too. It stands for its first panel.
Layer: TypeAlias = Curve | Staircase | Ranges | Markers | Bars | Rule | Map | Pytree


class Chart(NamedTuple):
    """One panel.

    Attributes:
        layers: drawn in this order.
        title: plain text. The `wimp` follows it, less its parameters that are on an axis.
        remark: plain text after the `wimp`. What does not fit one short line is left out.
        frame: on an axis that is in use, its limits "fill" in those not yet set, or "widen" them.
            With "keep" they count only if no heights are framed yet.
        amplitude: what is drawn in its place on an axis that shows `AMPLITUDE`.
        lines: how many the title may take. It takes two if need be to name a mediator.
    """

    x: Axis
    y: Axis
    layers: Sequence[Layer]
    title: str = ""
    wimp: Wimp | None = None
    remark: str = ""
    frame: Literal["fill", "widen", "keep"] = "fill"
    amplitude: "Chart | None" = None
    lines: int = 1


def across_bins(edges: Float[Values, " bins+1"], *values: Float[Values, "*n bins"]) -> list[Points]:
    """Points that draw each of the `values` flat across its bin: their x, and then each one's y."""
    # Each bin keeps its own ends, a hair apart from its neighbours', so that sorting keeps them.
    x = np.ravel([edges[:-1], np.nextafter(edges[1:], 0)], order="F")
    return [x, *(np.repeat(y, 2, axis=-1) for y in values)]


def level_ranges(
    result: Any, x: Points, lower: Values, upper: Values, labels: Sequence[str] = ()
) -> Ranges:
    """A range for each level of a `result`, by default under its name. NaN edges allow no halo."""
    order, labels = np.argsort(result.delta_l), labels or level_labels(result)
    ends = np.where(np.isnan(lower).all(axis=1), ": no halo is allowed", "")
    return Ranges(x, lower[order], upper[order], [Math(labels[k] + ends[k]) for k in order])


def level_labels(result: Any) -> Sequence[str]:
    """What a legend calls each level of a `result`: its confidence, if it has one."""
    return level_names(result) if result.covers else list(map(level_label, result.delta_l))


def level_label(level: float) -> Math:
    """What a legend calls a level of ΔL."""
    return Math(rf"$\Delta L$ = {level:.3g}")


def closed(values: Values, log: bool = True) -> Float[np.ndarray, " closed"]:
    """The `values` that have a place on the axis. The others are open edges."""
    values = np.asarray(values)
    return values[np.isfinite(values) & (values > 0 if log else True)]


def detector_names(likelihood: Likelihood) -> str:
    """The title of a chart that rests on this `likelihood`."""
    return " + ".join(detector.name for detector in likelihood.detectors)


def symbol(name: str, wimp: Wimp | None = None) -> str:
    """The symbol of a parameter, after the rest of its name if that is a path."""
    label = declared(name, wimp).label
    return f"{name.rpartition('.')[0]} {label}".lstrip() if label else name
