"""What all plots share: colours, labels, axes and legends."""

import dataclasses
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter

from ehijax.core.arrays import ValuesLike
from ehijax.errors import InputError
from ehijax.likelihood.model import Likelihood
from ehijax.physics.fields import Choice, Parameter, kinds_of, spelling
from ehijax.physics.interactions import Interaction, Wimp
from ehijax.physics.parameters import declared, parameters_of, without

SIZE = 6.4, 4.6
SIGNAL, DARK, BLUE, GREY = "#D55E00", "#6B1D00", "#0072B2", "#666666"
#: Stand for 0 and inf on a logarithmic axis, so that an open edge leaves any frame.
FLOOR, CEILING = 1e-150, 1e150
SPEED = r"$v_\mathrm{min}$ [km/s]"
SYMBOLS = {
    name: (declared(name).label, declared(name).unit.replace("^2", "$^2$"))
    for name in ("mass", "delta", "fn_fp", "an_ap", "mediator_mass", "cross_section")
}

_COLOURS = BLUE, "#009E73", "#CC79A7", "#56B4E9", "#000000", "#E69F00"
_DASHES = "-", (0, (6, 1.5)), (0, (6, 1.5, 1, 1.5)), (0, (3, 1)), (0, (1, 1))
_HIGHEST_DELTA_L = 10.0
_SHADED_POINTS = 160


def axis(ax: Axes | None, x: str, y: str, title: str = "") -> Axes:
    """`ax` or a new axis, with the labels and the title that it does not have yet."""
    if ax is None:
        from matplotlib import pyplot  # it picks a back end, which the command has no need of

        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)
    if not ax.get_title():
        ax.set_title(title, fontsize="medium", wrap=True)
    ax.tick_params(which="both", direction="in", top=True, right=True)
    ax.minorticks_on()
    if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useMathText(True)
    return ax


def legend(ax: Axes) -> Axes:
    """`ax`, with a legend of all that has a label: inside it, or if that is crowded, below."""
    if is_crowded(ax):
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13), "ncols": 3}
        ax.legend(fontsize="small", frameon=False, columnspacing=1, **below)
    elif ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", edgecolor="none", framealpha=0.85, loc="best")
    return ax


def is_crowded(ax: Axes) -> bool:
    """Whether a legend inside `ax` would hide too much."""
    return len(ax.get_legend_handles_labels()[0]) > 8


def curve(ax: Axes, x: ValuesLike, y: ValuesLike, family: str, **style: Any) -> None:
    """A curve in the next colour and dashes of its `family`, leaving the frame where it is inf."""
    x, y = (np.asarray(values, float).ravel() for values in (x, y))
    if len(x) != len(y):
        raise InputError(f"a curve has {len(y)} values for {len(x)} points; give one for each")
    count = len(members(ax, family))
    usual = {
        "color": _COLOURS[count % len(_COLOURS)],
        "linestyle": _DASHES[count % len(_DASHES)],
        "linewidth": 1.5,
        "marker": "o" if len(x) == 1 else "",
        "gid": f"{family}-{count}",
    }
    order = np.argsort(x)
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
        lows = [np.nanmin(y) for y in values if 0 < np.nanmin(y) < CEILING]
        return (min(lows) / 5, max(lows) * 1e4) if lows else None

    lines = members(ax, family)
    if (ax.get_autoscaley_on() or ax.get_ylim() == frame(lines[:-1])) and (ends := frame(lines)):
        ax.set_ylim(ends)
        ax.margins(x=0)


def shade(
    ax: Axes, x: np.ndarray, y: np.ndarray, delta_l: np.ndarray, contours: dict[float, str]
) -> None:
    """A map of ΔL, of shape (len(y), len(x)), with a colour bar and named `contours`."""
    shown = np.minimum(delta_l, 10 * _HIGHEST_DELTA_L)
    # Smooth shading is slow, so it takes a sample of a large grid. The contours take all of it.
    i, j = (np.linspace(0, n - 1, min(n, _SHADED_POINTS)).round().astype(int) for n in shown.shape)
    colours: dict[str, Any] = {"cmap": "Blues_r", "vmin": -7, "vmax": _HIGHEST_DELTA_L}
    mesh = ax.pcolormesh(x[j], y[i], shown[np.ix_(i, j)], shading="gouraud", **colours)
    mesh.set(rasterized=True, zorder=0)
    bar = ax.figure.colorbar(mesh, ax=ax, label=r"$\Delta L$", pad=0.02)
    bar.ax.set_ylim(0, _HIGHEST_DELTA_L)
    for (level, name), dashes in zip(contours.items(), ("-", "--"), strict=True):
        if min(shown.shape) > 1 and shown.min() < level < shown.max():
            ax.contour(x, y, shown, [level], colors="black", linewidths=0.9, linestyles=dashes)
            label = rf"{name}$\Delta L$ = {level:.3g}"
            ax.plot([], [], dashes, color="black", linewidth=0.9, label=label)


def literal(name: str) -> str:
    """`name` so that matplotlib neither reads it as mathematics nor hides it from a legend."""
    return ("\N{ZERO WIDTH SPACE}" if name.startswith("_") else "") + name.replace("$", r"\$")


def require(result: Any, kind: type, source: str) -> None:
    """Refuse a `result` of another `kind`."""
    if not isinstance(result, kind):
        raise InputError(f"this plot takes the result of {source}, not a {type(result).__name__}")


def title_of(likelihood: Likelihood, varied: tuple[str, ...] = ()) -> str:
    """The detectors and the WIMP."""
    names = " + ".join(literal(detector.name) for detector in likelihood.detectors)
    return f"{names}: {wimp_title(likelihood.wimp, varied)}"


def symbol(name: str, wimp: Wimp | None = None) -> str:
    """The symbol of a parameter, after the rest of its name if that is a path."""
    path = name.rpartition(".")[0]
    if not (label := declared(name, wimp).label):
        return literal(name)
    return f"{literal(path)} {label}" if path else label


def axis_label(name: str, wimp: Wimp | None = None) -> str:
    """The symbol of a parameter with its unit."""
    unit = _unit(declared(name, wimp))
    return f"{symbol(name, wimp)} [{unit}]" if unit else symbol(name, wimp)


def wimp_title(wimp: Wimp, varied: tuple[str, ...] = ()) -> str:
    """The WIMP's interaction and parameters, less the `varied` ones."""
    wimp = without(wimp, varied)
    own = {"mass": wimp.mass, "delta": wimp.delta or None, "interaction": wimp.interaction}
    return ", ".join(filter(None, _words(Wimp, own)))


def _words(owner: type, settings: dict[str, Any]) -> list[str]:
    """The numbers, choices and interactions among the `settings` of a dataclass."""
    found, kinds, parameters = [], kinds_of(owner), parameters_of(owner)
    for name, value in settings.items():
        if isinstance(kind := kinds.get(name), Choice):
            if value != kind.among[0]:
                found.append(literal(f"{name.replace('_', ' ')} {spelling(value)}"))
        elif _is_number(value):
            about = parameters.get(name) or declared(name)
            number = f"${float(value):.4g}$ {_unit(about)}".rstrip()
            found.append(f"{about.label or literal(name)} = {number}")
        else:
            for part in value if isinstance(value, tuple | list) else [value]:
                if isinstance(part, Interaction):
                    found += [literal(part.declared().label), *_words(type(part), part.settings())]
                elif dataclasses.is_dataclass(part) and not isinstance(part, type):
                    found += _words(type(part), vars(part))
    return found


def _is_number(value: Any) -> bool:
    return isinstance(value.item() if getattr(value, "shape", None) == () else value, int | float)


def _unit(parameter: Parameter) -> str:
    return re.sub(r"\^(-?\d+)", r"$^{\1}$", parameter.unit)
