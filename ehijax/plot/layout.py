"""The last touches to a figure whose frames will not change, made so that it is drawn quickly.

Drawing is a good part of a short command. A figure that keeps one of matplotlib's layout engines is
drawn twice for each file and measured twice more, and most of the time for each goes to its ticks.
"""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN, TICKLEFT, TICKRIGHT, TICKUP
from matplotlib.ticker import Locator, NullLocator

from ehijax.plot import style


def finish(figure: Figure) -> None:
    """Set the margins, once, so that all labels fit."""
    merged, room = [], dict[int, float]()
    for ax in figure.axes:  # each row of panels grows by its tallest legend
        if (place := ax.get_subplotspec()) and ax.get_legend():
            row = place.get_topmost_subplotspec().rowspan.start
            room[row] = max(room.get(row, 0.0), style.legend_height(ax))
    figure.set_figheight(figure.get_figheight() + sum(room.values()))
    for ax in figure.axes:
        # Without a `y`, a title measures the tick labels whenever it is asked where it is.
        ax.set_title(ax.get_title(), y=1.0, fontsize=ax.title.get_fontsize())
        for axis in (ax.xaxis, ax.yaxis):
            if _has_bare_minor_ticks(axis):
                merged.append((ax, axis, axis.get_minor_locator()))
                axis.set_minor_locator(NullLocator())
    TightLayoutEngine(pad=0.5, w_pad=1.2, h_pad=1.2).execute(figure)
    for ticks in merged:  # only now, as their number depends on the length of the axis
        _mark_minor_ticks(*ticks)


def _has_bare_minor_ticks(axis: XAxis | YAxis) -> bool:
    """Whether they are those of `style.axis`, and have no labels."""
    labels = axis.get_minor_formatter().format_ticks(list(axis.get_minorticklocs()))
    inward = axis.get_tick_params(which="minor").get("direction") == "in"
    return inward and bool(labels) and not any(labels)


def _mark_minor_ticks(ax: Axes, axis: XAxis | YAxis, locator: Locator) -> None:
    """Draw the ticks as one row of marks on each side, in place of five artists for each."""
    places, (low, high) = np.asarray(locator()), sorted(axis.get_view_interval())
    places = places[(places >= low) & (places <= high)]
    across = axis is ax.xaxis
    name = "xtick" if across else "ytick"
    settings: Any = mpl.rcParams
    inward: Any = (TICKUP, TICKDOWN) if across else (TICKRIGHT, TICKLEFT)
    for side, marker in enumerate(inward):
        points = places, np.full(len(places), side)
        marks = Line2D(*(points if across else points[::-1]), marker=marker, linestyle="")
        marks.set(
            transform=ax.get_xaxis_transform() if across else ax.get_yaxis_transform(),
            color=settings[f"{name}.color"],
            markersize=settings[f"{name}.minor.size"],
            markeredgewidth=settings[f"{name}.minor.width"],
            zorder=axis.get_zorder(),
            in_layout=False,
        )
        ax.add_artist(marks)
