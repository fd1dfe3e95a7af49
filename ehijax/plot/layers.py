"""Drawing each layer that `ehijax.results.charts` describes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from ehijax.core.arrays import ValuesLike
from ehijax.plot import style
from ehijax.results.charts import Bars, Contours, Curve, Markers, Ranges, Rule, Staircase

_EXPECTED = "#5FC46B", "#F5E663"
_HIGHEST_DELTA_L = 10.0
_SHADED_POINTS = 160


def curve(ax: Axes, layer: Curve) -> None:
    """A line in the next colour and dashes."""
    family = "limit" if layer.limit else "curve"
    own = {"color": layer.color} if layer.color else {}
    style.curve(ax, layer.x, layer.y, family, label=layer.label or None, zorder=3, **own)
    if layer.limit and ax.get_yscale() == "log":
        style.frame_limits(ax, family)


def steps(ax: Axes, layer: Staircase) -> None:
    """A step function, which falls to zero at its end. Its dashes tell it from a best fit."""
    x, y = np.append(layer.start, layer.x), np.append(layer.y, 0.0)
    count = len(style.members(ax, "steps"))
    line: dict[str, Any] = {"color": "black", "ls": ("--", "-.", ":")[count % 3], "zorder": 4}
    line |= {"gid": f"steps-{count}", "label": layer.label or None}
    ax.plot(x, _drawable(ax, y), drawstyle="steps-post", **line)


def ranges(ax: Axes, layer: Ranges) -> None:
    """Nested ranges, each lighter than the one inside it."""
    order, count = np.argsort(layer.x), len(layer.lower)
    x = np.asarray(layer.x)[order]
    for rank, strength in enumerate(np.linspace(0.5, 0.2, count)):
        edges = np.array([layer.lower[rank], layer.upper[rank]])[:, order]
        shade = tuple(1 - strength * (1 - np.array(to_rgb(style.SIGNAL))))
        ax.fill_between(
            x,
            *_drawable(ax, edges),
            color=_EXPECTED[min(rank, 1)] if layer.expected else shade,
            linewidth=0 if len(x) > 1 else 6,
            zorder=0.4 - 0.1 * rank / count,
            label=layer.labels[rank] if layer.labels else None,
        )
        for edge in () if layer.expected else edges:
            closed = np.where(style.is_closed(edge, ax.get_yscale() == "log"), edge, np.nan)
            ax.plot(x, closed, color=style.SIGNAL, linewidth=0.5, zorder=0.45)


def markers(ax: Axes, layer: Markers) -> None:
    """Points with their error bars, in the next shape."""

    def lengths(centre: ValuesLike, ends: Any) -> np.ndarray | None:
        return None if ends is None else np.abs(np.asarray(ends) - np.asarray(centre))

    y_range = None if layer.y_range is None else _drawable(ax, np.array(layer.y_range))
    ax.errorbar(
        layer.x,
        layer.y,
        xerr=lengths(layer.x, layer.x_range),
        yerr=lengths(layer.y, y_range),
        fmt="osD^v"[len(ax.containers) % 5],
        color="black",
        markersize=3,
        elinewidth=0.9,
        zorder=5,
        label=layer.label or None,
    )


def bars(ax: Axes, layer: Bars) -> None:
    """A histogram."""
    ax.stairs(layer.heights, layer.edges, fill=True, color=style.SKY, label=layer.label or None)


def rule(ax: Axes, layer: Rule) -> None:
    """A grey line across the axis, in the next dashes."""
    count = len(style.members(ax, "rule"))
    line = ax.axvline if layer.on == "x" else ax.axhline
    dashes = ("--", ":", "-.")[count % 3]
    line(layer.value, color=style.GREY, ls=dashes, gid=f"rule-{count}", label=layer.label or None)


def contours(ax: Axes, layer: Contours) -> None:
    """A map of ΔL with a colour bar, and a contour at each level that it crosses."""
    across, up = np.argsort(layer.x), np.argsort(layer.y)
    x, y = np.asarray(layer.x)[across], np.asarray(layer.y)[up]
    shown = np.minimum(layer.delta_l, 10 * _HIGHEST_DELTA_L)[np.ix_(across, up)].T
    # Smooth shading is slow, so it takes a sample of a large grid. The contours take all of it.
    i, j = (np.linspace(0, n - 1, min(n, _SHADED_POINTS)).round().astype(int) for n in shown.shape)
    colours: dict[str, Any] = {"cmap": "Blues_r", "vmin": -7, "vmax": _HIGHEST_DELTA_L}
    mesh = ax.pcolormesh(x[j], y[i], shown[np.ix_(i, j)], shading="gouraud", **colours)
    mesh.set(rasterized=True, zorder=0)
    bar = ax.figure.colorbar(mesh, ax=ax, label=r"$\Delta L$", pad=0.02, fraction=0.05)
    bar.ax.set_ylim(0, _HIGHEST_DELTA_L)
    for number, (level, name) in enumerate(layer.levels.items()):
        dashes = ("-", "--", ":")[number % 3]
        if min(shown.shape) > 1 and shown.min() < level < shown.max():
            ax.contour(x, y, shown, [level], colors="black", linewidths=0.9, linestyles=dashes)
            label = ", ".join(filter(None, [name, rf"$\Delta L$ = {level:.3g}"]))
            ax.plot([], [], dashes, color="black", linewidth=0.9, label=label)


def _drawable(ax: Axes, values: np.ndarray) -> np.ndarray:
    """`values` with each open end far outside any frame."""
    lowest = style.FLOOR if ax.get_yscale() == "log" else -style.CEILING
    return np.clip(values, lowest, style.CEILING)
