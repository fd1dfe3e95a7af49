"""What the chart of a map over the particle's parameters is made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ehijax.core.arrays import Values
from ehijax.inference.particle.ranges import is_geometric
from ehijax.physics.interactions import Wimp
from ehijax.results.charts import (
    Axis,
    Chart,
    Contours,
    Curve,
    Layer,
    Markers,
    Math,
    Rule,
    Shades,
    Survivors,
    level_label,
    symbol,
)

#: For a given halo and two parameters: the ΔL that hold 68% and 90% of their χ².
TWO_PARAMETERS = 2.279, 4.605


def map_chart(
    axes: Mapping[str, Values],
    delta_l: Values,
    mark: Any,
    levels: Sequence[float],
    critical: Mapping[str, Values] | None = None,
) -> Chart:
    """ΔL over the first one or two `axes`, with any third profiled out, under a `mark`.

    The `critical` ΔL of toys, at each point and under its name, takes the place of the `levels`.
    """
    x, *y = (Axis(name, is_geometric(np.asarray(values))) for name, values in axes.items())
    across, *up = axes.values()
    if not y:
        lines: list[Layer] = [Rule("y", x, level_label(x)) for x in levels]
        if critical:
            lines = [Curve(across, level, name, "halo") for name, level in critical.items()]
        top = max([10, *(1.5 * level.max() for level in (critical or {}).values())])
        layers: list[Layer] = [Curve(across, np.minimum(delta_l, 1e3)), *lines, mark]
        return Chart(x, Axis(r"$\Delta L$", limits=(-0.2, top)), layers)
    lowest = delta_l.min(axis=tuple(range(2, len(axes))))
    named: Any = critical or {level_label(level): level for level in levels}
    return Chart(x, y[0], [Contours(across, up[0], lowest, named), mark])


def speed_chart(beside: Chart, axes: Sequence[Values], speed: Values) -> Chart:
    """The `speed` that the data need, on the axes of the chart `beside` it."""
    label, shown = "speed needed [km/s]", np.where((speed > 0) & (speed < np.inf), speed, np.nan)
    if len(axes) == 1:
        return beside._replace(y=Axis(label), layers=[Curve(axes[0], shown)])
    return beside._replace(layers=[Shades(axes[0], axes[1], shown, label)])


def best_mark(best: Mapping[str, float | None], wimp: Wimp) -> Markers:
    """The `best` point, or else a note of the parameters in which the profile is flat."""
    if flat := " and ".join(symbol(name, wimp) for name, value in best.items() if value is None):
        note = Math(f"flat in {flat}: no best value")
        return Markers(np.zeros(0), np.zeros(0), note, role="note")
    x, y, *_ = np.array([*best.values(), 0.0])[:, None]
    return Markers(x, y, "best fit", role="best")


def survivors_chart(
    axes: Mapping[str, Values], delta_l: Values, poor: Values, levels: Sequence[float]
) -> Chart:
    """The verdicts. A WIMP that is `poor` cannot give the signal, and that is no survival."""
    across, *up = axes.values()
    fits, label = poor <= 0, "does not fit, even without limits" if np.any(poor > 0) else ""
    chart = map_chart(axes, np.where(fits, delta_l, np.nan), None, levels)
    if up:
        return chart._replace(layers=[Survivors(across, up[0], delta_l, levels, poor)])
    top = Markers(across[~fits], 9.7 + 0 * across[~fits], label, role="poor")
    return chart._replace(layers=[*chart.layers[:-1], Markers(across[fits], delta_l[fits]), top])
