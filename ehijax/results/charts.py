"""A figure in plain data, so that a result can describe its own without importing matplotlib.

A result's `_charts` returns a `Chart` for each panel, which `ehijax.plot.draw` renders. Labels of
axes may hold mathematics between dollar signs. Those of layers are plain text, as they often hold a
detector's name.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.pytree import Pytree
from ehijax.physics.interactions import Wimp

Points: TypeAlias = Float[Values, " points"]


class Axis(NamedTuple):
    """One axis of a chart.

    Attributes:
        label: with its unit. Or the name of a parameter of the WIMP, which stands for its symbol.
        limits: by default they suit the layers.
    """

    label: str
    log: bool = False
    limits: tuple[float, float] | None = None


SPEED = Axis(r"$v_\mathrm{min}$ [km/s]")
ETA = Axis(r"$\tilde\eta\,c^2$ [day$^{-1}$]", log=True)
AMPLITUDE = Axis(r"$\tilde\eta^1 c^2$ [day$^{-1}$]")


class Curve(NamedTuple):
    """A line. If it is an upper `limit`, the frame shows its lowest decades, not its wall.

    Attributes:
        color: by default the next in turn.
    """

    x: Points
    y: Points
    label: str = ""
    limit: bool = False
    color: str = ""


class Staircase(NamedTuple):
    """A function that is `y[a]` from `x[a − 1]` up to `x[a]`, and zero beyond the last step."""

    x: Points
    y: Points
    label: str = ""
    start: float = 0.0


class Ranges(NamedTuple):
    """Shaded ranges, the narrowest first. Where an edge is open, the shade leaves the frame.

    Attributes:
        expected: whether they are the spread of an expected limit, and so green and yellow.
    """

    x: Points
    lower: Float[Values, "levels points"]
    upper: Float[Values, "levels points"]
    labels: Sequence[str] = ()
    expected: bool = False


class Markers(NamedTuple):
    """Points, with error bars from the first to the second end of each range that is given."""

    x: Points
    y: Points
    label: str = ""
    x_range: tuple[Points, Points] | None = None
    y_range: tuple[Points, Points] | None = None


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


class Contours(NamedTuple):
    """A shaded map of ΔL, with a named contour at each of the `levels`."""

    x: Float[Values, " across"]
    y: Float[Values, " up"]
    delta_l: Float[Values, "across up"]
    levels: Mapping[float, str]


#: A result with a figure of one panel, such as a band or a fit, can be a layer too.
Layer: TypeAlias = Curve | Staircase | Ranges | Markers | Bars | Rule | Contours | Pytree


def across_bins(edges: Float[Values, " bins+1"], *values: Float[Values, "*n bins"]) -> list[Points]:
    """Points that draw each of the `values` flat across its bin: their x, and then each one's y."""
    # Each bin keeps its own ends, a hair apart from its neighbours', so that sorting keeps them.
    x = np.ravel([edges[:-1], np.nextafter(edges[1:], 0)], order="F")
    return [x, *(np.repeat(y, 2, axis=-1) for y in values)]


class Chart(NamedTuple):
    """One panel.

    Attributes:
        layers: drawn in this order.
        title: plain text. The `wimp` follows it, less its parameters that are on an axis.
    """

    x: Axis
    y: Axis
    layers: Sequence[Layer]
    title: str = ""
    wimp: Wimp | None = None
