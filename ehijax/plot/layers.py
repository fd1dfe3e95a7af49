"""Drawing each layer that `ehijax.results.charts` describes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from ehijax.core.arrays import ValuesLike
from ehijax.plot import style
from ehijax.plot.style import literal
from ehijax.results.charts import (
    Bars,
    Contours,
    Curve,
    Markers,
    Ranges,
    Rule,
    Shades,
    Staircase,
    Survivors,
    closed,
    level_label,
)

#: The colour and the line style that a layer is to have, as far as they are given.
Given = dict[str, Any]

_EXPECTED = "#5FC46B", "#F5E663"
_VERDICTS = style.BLUE, "#9ED0F0", "#F3C5A0", "#BBBBBB"
_HIGHEST_DELTA_L = 10.0
_SHADED_POINTS = 160
#: The opacity of a shade through which others must show.
_VEIL = 0.18


def curve(ax: Axes, layer: Curve, pen: Given) -> None:
    """A line in the look of its role, or else in the next colour and dashes."""
    family, look = layer.role or "curve", {"zorder": 3} | style.ROLES.get(layer.role, {})
    if family == "halo":
        look["linestyle"] = _next_dashes(ax, family)
    if family == "reference":
        look["color"] = _last_limit_colour(ax)
        look["linestyle"] = "--" if pen.get("linestyle") in (":", "dotted") else look["linestyle"]
    elif layer.owner:
        owned = [x for x in style.members(ax, family) if vars(x).get("owner") == layer.owner]
        look |= {"color": owned[0].get_color()} if owned else {}
    look |= _colour(pen) if family in ("reference", "boundary", "median") else pen
    if family == "fit" and "color" in pen:  # several must show
        look["linewidth"] = 1.6
    y, label = layer.y, literal(layer.label)
    if family in ("limit", "reference", "joint") and np.isposinf(y).all():
        y, label = np.nan * y, f"{label}, no limit" if label else ""
    style.curve(ax, layer.x, y, family, label=label, **look)
    vars(ax.lines[-1])["owner"] = layer.owner
    if family == "limit" and ax.get_yscale() == "log":
        style.frame_limits(ax, family)


def steps(ax: Axes, layer: Staircase, pen: Given) -> None:
    """A step function, which falls to zero at its end. Its dashes tell it from a best fit."""
    x, y = np.append(layer.start, layer.x), _drawable(ax, np.append(layer.y, 0.0))
    look = style.ROLES["allowed"] | {"linestyle": _next_dashes(ax, "steps"), "marker": ""} | pen
    style.curve(ax, x, y, "steps", drawstyle="steps-post", label=literal(layer.label), **look)


def ranges(ax: Axes, layer: Ranges, pen: Given) -> None:
    """Nested ranges, each lighter than the one inside it."""
    order, count = np.argsort(layer.x), len(layer.lower)
    x, usual = np.asarray(layer.x)[order], _last_limit_colour(ax) if layer.follows else style.SIGNAL
    colour, is_brazil = pen.get("color", usual), layer.expected and "color" not in pen
    for rank, strength in enumerate(np.linspace(0.5, 0.2, count)):
        edges = np.array([layer.lower[rank], layer.upper[rank]])[:, order]
        shade = tuple(1 - strength * (1 - np.array(to_rgb(colour))))
        if layer.follows or "color" in pen:  # several may overlap
            shade = (*to_rgb(colour), _VEIL if count == 1 else 0.6 * strength)
        ax.fill_between(
            x,
            *_drawable(ax, edges),
            color=_EXPECTED[min(rank, 1)] if is_brazil else shade,
            linewidth=0 if len(x) > 1 else 6,
            zorder=0.42 if "color" in pen else 0.4 - 0.1 * rank / count,
            label=literal(layer.labels[rank]) if layer.labels else None,
        )
        for edge in () if layer.expected else edges:
            shown = np.isin(edge, closed(edge, ax.get_yscale() == "log"))
            ax.plot(
                x,
                np.where(shown, edge, np.nan),
                **{"color": colour, "linewidth": 0.5, "zorder": 0.45} | pen,
            )


def markers(ax: Axes, layer: Markers, pen: Given) -> None:
    """Points with their error bars, in the next shape, or bare in the look of their role."""
    if layer.role:
        _bare_markers(ax, layer, pen)
        return

    def lengths(centre: ValuesLike, ends: Any) -> np.ndarray | None:
        return None if ends is None else np.abs(np.asarray(ends) - np.asarray(centre))

    y_range = None if layer.y_range is None else _drawable(ax, np.array(layer.y_range))
    ax.errorbar(
        layer.x,
        layer.y,
        xerr=lengths(layer.x, layer.x_range),
        yerr=lengths(layer.y, y_range),
        fmt="osD^v"[len(ax.containers) % 5],
        color=pen.get("color", "black"),
        markersize=3,
        elinewidth=0.9,
        zorder=5,
        label=literal(layer.label),
    )


def bars(ax: Axes, layer: Bars, pen: Given) -> None:
    """A histogram."""
    look: Given = {"color": style.SKY} | pen | ({"alpha": 0.5} if pen else {})
    ax.stairs(layer.heights, layer.edges, fill=True, label=literal(layer.label), **look)


def rule(ax: Axes, layer: Rule, pen: Given) -> None:
    """A line across the axis, in the look of its role, or else grey and in the next dashes."""
    rules = style.members(ax, "rule")
    if layer.label and any(x.get_label() == literal(layer.label) for x in rules):
        return  # a level that an earlier result has drawn
    count = len(rules)
    usual = {"color": style.GREY, "ls": ("--", ":", "-.")[count % 3], "gid": f"rule-{count}"}
    line = ax.axvline if layer.on == "x" else ax.axhline
    line(
        layer.value,
        label=literal(layer.label),
        **style.ROLES.get(layer.role, usual) | (pen if layer.role == "fit" else {}),
    )


def contours(ax: Axes, layer: Contours, pen: Given) -> None:
    """A contour at each level that ΔL crosses, over its shading or else filled in one colour."""
    across, up = np.argsort(layer.x), np.argsort(layer.y)
    x, y = np.asarray(layer.x)[across], np.asarray(layer.y)[up]
    shown = np.minimum(layer.delta_l, 10 * _HIGHEST_DELTA_L)[np.ix_(across, up)].T
    if "color" in pen:
        ax.update_datalim([(x[0], y[0]), (x[-1], y[-1])])
        ax.autoscale_view()
        ax.fill([], [], color=(*to_rgb(pen["color"]), 2 * _VEIL), label=literal(layer.label))
    else:
        _shade(ax, x, y, shown)
        ax.fill([], [], color=style.SKY, label=literal(layer.label))
    for number, (name, level) in enumerate(layer.levels.items()):
        dashes = pen.get("linestyle", ("-", "--", ":")[number % 3])
        excess = shown - np.broadcast_to(level, layer.delta_l.shape)[np.ix_(across, up)].T
        if min(shown.shape) < 2 or not excess.min() < 0:
            continue
        colour = pen.get("color", "black")
        if "color" in pen:
            ax.contourf(x, y, excess, [excess.min(), 0], colors=[colour], alpha=_VEIL)
        if excess.max() > 0:
            ax.contour(x, y, excess, [0], colors=[colour], linewidths=0.9, linestyles=[dashes])
            if "linestyle" not in pen and literal(name) not in ax.get_legend_handles_labels()[1]:
                ax.plot([], [], dashes, color="black", linewidth=0.9, label=literal(name))


def _shade(ax: Axes, x: np.ndarray, y: np.ndarray, shown: np.ndarray) -> None:
    # Smooth shading is slow, so it takes a sample of a large grid. The contours take all of it.
    i, j = (np.linspace(0, n - 1, min(n, _SHADED_POINTS)).round().astype(int) for n in shown.shape)
    colours: dict[str, Any] = {"cmap": "Blues_r", "vmin": -7, "vmax": _HIGHEST_DELTA_L}
    mesh = ax.pcolormesh(x[j], y[i], shown[np.ix_(i, j)], shading="gouraud", **colours)
    mesh.set(rasterized=True, zorder=0)
    bar = ax.figure.colorbar(mesh, ax=ax, label=r"$\Delta L$", pad=0.02, fraction=0.05)
    bar.ax.set_ylim(0, _HIGHEST_DELTA_L)


def survivors(ax: Axes, layer: Survivors, pen: Given) -> None:
    """Each verdict in its own colour, and over them in grey the WIMPs that do not fit."""
    if "color" in pen:  # the survivors alone
        levels: Any = {level_label(x): x for x in layer.levels}
        rise = np.where(layer.poor > 0, np.inf, layer.delta_l)
        contours(ax, Contours(layer.x, layer.y, rise, levels, layer.label or "survives"), pen)
        return
    across, up = np.argsort(layer.x), np.argsort(layer.y)
    x, y = np.asarray(layer.x)[across], np.asarray(layer.y)[up]
    rise, poor = (np.minimum(z, 50)[np.ix_(across, up)].T for z in (layer.delta_l, layer.poor))
    names = [
        *(rf"survives, $\Delta L \leq$ {z:g}" for z in layer.levels),
        "excluded",
        "does not fit",
    ]
    if min(rise.shape) > 1:
        ax.contourf(x, y, rise, [-1, *layer.levels, 51], colors=_VERDICTS[:-1])
        ax.contourf(x, y, poor, [0, 51], colors=_VERDICTS[-1:])
    else:
        kinds = np.where(poor > 0, -1, np.searchsorted(layer.levels, rise)).ravel()
        ax.scatter(
            np.tile(x, len(y)), np.repeat(y, len(x)), c=np.array(_VERDICTS)[kinds], marker="s"
        )
    names[0] = ", ".join(filter(None, [literal(layer.label), names[0]]))
    for name, colour in zip(names, _VERDICTS, strict=True):
        ax.fill([], [], color=colour, label=name)


def shades(ax: Axes, layer: Shades, pen: Given) -> None:
    """Filled contours with a colour bar."""
    across, up = np.argsort(layer.x), np.argsort(layer.y)
    shown = np.ma.masked_invalid(np.asarray(layer.values)[np.ix_(across, up)].T)
    if min(shown.shape) > 1 and shown.count():
        filled = ax.contourf(layer.x[across], layer.y[up], shown, cmap="YlOrBr")
        ax.figure.colorbar(filled, ax=ax, label=layer.label, pad=0.02, fraction=0.05)


def _bare_markers(ax: Axes, layer: Markers, pen: Given) -> None:
    """A step's "corner" that is left of the frame or above it becomes an arrowhead at the edge."""
    x, y, look = layer.x, layer.y, style.ROLES[layer.role] | _colour(pen)
    if layer.role == "corner":
        x, y = np.maximum(x, min(ax.get_xlim())), np.minimum(y, max(ax.get_ylim()))
        if x > max(ax.get_xlim()):
            return
        look["marker"] = "<" if x > layer.x else "^" if y < layer.y else "o"
    ax.plot(x, y, linestyle="", label=literal(layer.label), **look)


def _colour(pen: Given) -> Given:
    """For what is told from the main lines by its own dashes."""
    return {name: x for name, x in pen.items() if name == "color"}


def _last_limit_colour(ax: Axes) -> Any:
    return style.members(ax, "limit")[-1].get_color()


def _next_dashes(ax: Axes, family: str) -> str:
    return ("--", "-.", ":")[len(style.members(ax, family)) % 3]


def _drawable(ax: Axes, values: np.ndarray) -> np.ndarray:
    """`values` with each open end far outside any frame."""
    lowest = style.FLOOR if ax.get_yscale() == "log" else -style.CEILING
    return np.clip(values, lowest, style.CEILING)
