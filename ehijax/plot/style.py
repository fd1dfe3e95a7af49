"""What all plots share: colours, axes and legends."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, ScalarFormatter
from matplotlib.transforms import offset_copy

from ehijax.core.arrays import ValuesLike
from ehijax.errors import InputError
from ehijax.printing import printable
from ehijax.results.charts import Math

#: Of a panel [inch]. In one column of a paper, its text then comes out at 7 points.
SIZE = 4.8, 3.5
SIGNAL, DARK, BLUE, SKY, GREY = "#D55E00", "#A83800", "#0072B2", "#56B4E9", "#666666"
#: Stand for 0 and inf on a logarithmic axis, so that an open edge leaves any frame.
FLOOR, CEILING = 1e-150, 1e150

#: The look of each role that a chart can give a line or a point.
ROLES: dict[str, dict[str, Any]] = {
    "observed": {"color": "black", "linestyle": "-"},
    "median": {"color": "dimgray", "linestyle": (0, (6, 1.5))},
    "halo": {"color": GREY, "zorder": 2},
    "fit": {"color": DARK, "linestyle": "-", "linewidth": 2.8, "zorder": 4},
    "boundary": {"color": DARK, "linestyle": ":", "linewidth": 1.8, "zorder": 4},
    "corner": {"color": DARK, "markerfacecolor": "white", "clip_on": False, "zorder": 4},
    "allowed": {"color": "black", "linestyle": "--", "linewidth": 1.1, "zorder": 5},
    "zero": {"color": "black", "linestyle": "-", "linewidth": 0.5},
    "best": {"color": SIGNAL, "marker": "*", "markersize": 10, "zorder": 3},
    "poor": {"color": GREY, "marker": "x", "markersize": 3, "zorder": 3},
    "reference": {"linestyle": ":", "linewidth": 1.3},
    "joint": {"color": "black", "linestyle": "-", "linewidth": 2.2, "zorder": 4},
    "upper limit": {"color": "black", "marker": "v"},
    "note": {},
}

#: Lines that mark a level come last in a legend, as they serve every result on the axis.
_LEVEL = r"$\Delta L$ ="
_COLOURS = BLUE, "#009E73", "#CC79A7", SKY, "#000000", "#E69F00"
#: Of a second, third and further band, fit or map on one axis.
OVERLAID = "#009E73", "#CC79A7", BLUE, "#E69F00", "#000000"
_DASHES = "-", (0, (6, 1.5)), (0, (6, 1.5, 1, 1.5)), (0, (3, 1)), (0, (1, 1))


def literal(name: str) -> str:
    """`name` so that matplotlib neither reads it as mathematics nor hides it. `Math` is kept."""
    if isinstance(name, Math):
        return str(name)
    name = printable(name)
    return ("\N{ZERO WIDTH SPACE}" if name.startswith("_") else "") + name.replace("$", r"\$")


def figure_size(rows: int, columns: int) -> tuple[float, float]:
    """The width and height [inch] of a figure with so many panels, without its legends."""
    return columns * SIZE[0], rows * SIZE[1]


def grid_for(count: int) -> tuple[int, int]:
    """The rows and columns for so many panels: at most two abreast, as on a page."""
    return (count + 1) // 2, min(count, 2)


def new_axes(count: int) -> list[Axes]:
    """Axes in a new pyplot figure, which has room for their legends."""
    from matplotlib import pyplot  # it picks a back end, which the command has no need of

    (rows, columns), room = grid_for(count), np.array([1.1, 1.3])
    figure = pyplot.figure(figsize=tuple(room * figure_size(rows, columns)), layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def axis(ax: Axes | None, x: str, y: str, title: str = "") -> Axes:
    """`ax` or a new axis, with the labels and the title that it does not have yet."""
    if ax is None:
        (ax,) = new_axes(1)
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)
    if not ax.get_title() and not ax.title.get_label():
        entitle(ax, title)
    ax.tick_params(which="both", direction="in", top=True, right=True)
    ax.minorticks_on()
    if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useMathText(True)
    return ax


def entitle(ax: Axes, title: str, is_final: bool = False) -> None:
    """Give `ax` a `title`. One that `is_final` is not replaced, even if it is empty."""
    ax.set_title(title, fontsize="medium").set_label(title or " " * is_final)


def own_title(ax: Axes) -> str | None:
    """The title of `ax`, unless the user has set it."""
    return ax.get_title() if str(ax.title.get_label()).strip() == ax.get_title() else None


def legend(ax: Axes) -> Axes:
    """`ax`, with a legend of all that has a label. It is below, where it can hide nothing."""
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    if ordered := sorted(entries, key=lambda x: isinstance(x[0], Line2D) and _LEVEL in x[1][:12]):
        handles, labels = map(list, zip(*ordered, strict=True))
        below = offset_copy(ax.transAxes, ax.figure, y=-32, units="points")  # type: ignore[arg-type]
        place: dict[str, Any] = {"bbox_to_anchor": (0.45, 0), "bbox_transform": below}
        look: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1}
        ax.legend(
            handles, labels, loc="upper center", ncols=_legend_columns(labels), **place, **look
        )
    return ax


def legend_height(ax: Axes) -> float:
    """About the room [inch] that the legend of `ax` takes."""
    labels = ax.get_legend_handles_labels()[1]
    return 0.18 * -(-len(labels) // _legend_columns(labels)) + 0.1 if labels else 0.0


def _legend_columns(labels: list[str]) -> int:
    lengths = [len(re.sub(r"\\[a-zA-Z]+|[${}_^]", "", x)) for x in labels]
    first, second = lengths[: (len(labels) + 1) // 2], lengths[(len(labels) + 1) // 2 :]
    return 2 if max(first) + max(second, default=0) <= 62 else 1


def curve(ax: Axes, x: ValuesLike, y: ValuesLike, family: str, **style: Any) -> None:
    """A curve in the next colour and dashes of its `family`, leaving the frame where it is inf."""
    x, y = (np.asarray(values, float).ravel() for values in (x, y))
    if len(x) != len(y):
        raise InputError(f"a curve has {len(y)} values for {len(x)} points; give one for each")
    count = len(members(ax, family))
    usual: dict[str, Any] = {
        "color": _COLOURS[count % len(_COLOURS)],
        "linestyle": _DASHES[count % len(_DASHES)],
        "linewidth": 1.5,
        "marker": "o" if len(x) == 1 else "",
        "gid": f"{family}-{count}",
    }
    order = np.argsort(x, kind="stable")
    ax.plot(x[order], np.minimum(y, CEILING)[order], **usual | style)


def members(ax: Axes, family: str) -> list[Line2D]:
    """The curves of a `family` that are on the axis."""
    return [line for line in ax.lines if str(line.get_gid()).startswith(f"{family}-")]


def frame_limits(ax: Axes, family: str) -> None:
    """Show the lowest decades of a `family` of limits, unless something else has set the frame.

    Near a threshold a limit rises without bound, so its whole range would hide what matters.
    """

    def frame(lines: list[Line2D]) -> tuple[float, float] | None:
        values = [np.asarray(line.get_ydata(), float) for line in lines]
        lows = [x for y in values if 0 < (x := np.fmin.reduce(y)) < CEILING]
        return (min(lows) / 5, max(lows) * 1e4) if lows else None

    lines = members(ax, family)
    if (ax.get_autoscaley_on() or ax.get_ylim() == frame(lines[:-1])) and (ends := frame(lines)):
        ax.set_ylim(ends)
        ax.margins(x=0)


def plain_ticks(ticks: Axis, values: np.ndarray) -> None:
    """Write 6 and 20 on a logarithmic axis, rather than 6×10⁰ and 2×10¹."""
    if 1 <= values.min() <= values.max() <= 1e4:
        ticks.set_major_formatter(LogFormatter())
        ticks.set_minor_formatter(_MinorLabels(minor_thresholds=(2, 1)))


class _MinorLabels(LogFormatter):
    """Over one to two decades, label the twos and fives: 3000 and 4000 would run together."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if self.axis is not None and 1 < np.ptp(np.log10(self.axis.get_view_interval())) <= 2:
            return f"{x:g}" if f"{x:.0e}"[0] in "25" else ""
        return "" if f"{x:.0e}"[0] in "79" and self._is_crowded() else super().__call__(x, pos)

    def _is_crowded(self) -> bool:
        return self.axis is not None and np.ptp(np.log10(self.axis.get_view_interval())) > 0.5


def require(result: Any, kind: type, source: str) -> None:
    """Refuse a `result` of another `kind`."""
    if not isinstance(result, kind):
        raise InputError(f"this plot takes the result of {source}, not a {type(result).__name__}")
