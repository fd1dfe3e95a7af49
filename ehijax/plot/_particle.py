"""Plots over the particle's parameters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogFormatter

from ehijax.core.pytree import Leaf, to_numpy
from ehijax.inference.band import PAPER_LEVELS
from ehijax.inference.parameter_fit import ParameterFit
from ehijax.inference.parameters import ParameterMap
from ehijax.plot import _style as style

#: The ΔL that holds 68% and 90% of a χ² with two degrees of freedom.
_REGIONS = {2.279: "68% CL, ", 4.605: "90% CL, "}


def parameter_map(result: ParameterMap | ParameterFit, ax: Axes | None = None) -> Axes:
    """ΔL along one parameter, or over two with the 68% and 90% regions of Wilks' theorem.

    Of a `ParameterFit` it shows the survey, with any third parameter profiled out. The best point
    is marked unless the profile is flat.
    """
    found = to_numpy(result.survey if isinstance(result, ParameterFit) else result)
    style.require(found, ParameterMap, "parameter_map, cross_section_map or fit_parameters")
    names, orders = found.names[:2], [np.argsort(axis) for axis in found.axes[:2]]
    axes = [axis[order] for axis, order in zip(found.axes, orders, strict=False)]
    delta_l = found.delta_l.min(axis=tuple(range(2, len(found.names))))[np.ix_(*orders)]
    halo = "any halo" if found.halo is None else "standard halo"
    title = f"{style.title_of(found.likelihood, found.names)}, {halo}"
    labels = [*map(_label, names), r"$\Delta L$"]
    ax = style.axis(ax, labels[0], labels[1], title)
    for scale, ticks, axis in zip(("xscale", "yscale"), (ax.xaxis, ax.yaxis), axes, strict=False):
        if _is_geometric(axis):
            ax.set(**{scale: "log"})
            _plain_ticks(ticks, axis)
    best = [result.best[name] for name in names]
    if len(names) == 1:
        style.curve(ax, axes[0], np.minimum(delta_l, 1e3), "profile")
        for level, dashes in zip(PAPER_LEVELS, ("--", ":"), strict=True):
            ax.axhline(level, color=style.GREY, linestyle=dashes, label=rf"$\Delta L$ = {level:g}")
        ax.set_ylim(-0.2, 10)
        ax.margins(x=0)
        best.append(0.0)
    else:
        style.shade(ax, axes[0], axes[1], delta_l.T, _REGIONS)
    if flat := " and ".join(map(_symbol, result.flat)):
        ax.plot([], [], " ", label=f"flat in {flat}: no best value")
    else:
        ax.plot(*np.array(best), "*", color=style.SIGNAL, markersize=10, label="best fit")
    return style.legend(ax)


def cross_section_limit(
    mass: Leaf, cross_section: Leaf, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """The values of `cross_section_limit` [cm²] at each `mass`. `label` is taken as plain text."""
    ax = style.axis(ax, _label("mass"), _label("cross_section"))
    if (ax.get_xscale(), ax.get_yscale()) != ("log", "log"):
        ax.set(xscale="log", yscale="log")
        _plain_ticks(ax.xaxis, np.asarray(mass))
    style.curve(ax, mass, cross_section, "limit", label=label and style.literal(label))
    style.frame_limits(ax, "limit")
    return style.legend(ax)


def _symbol(name: str) -> str:
    return style.SYMBOLS[name][0] if name in style.SYMBOLS else style.literal(name)


def _label(name: str) -> str:
    unit = style.SYMBOLS.get(name, ("", ""))[1]
    return f"{_symbol(name)} [{unit}]" if unit else _symbol(name)


def _is_geometric(axis: np.ndarray) -> bool:
    """Whether the values are spaced more evenly in their logarithm."""
    if len(axis) < 3 or axis[0] <= 0:
        return False
    middle = np.median(axis)
    return abs(middle - np.sqrt(axis[0] * axis[-1])) < abs(middle - (axis[0] + axis[-1]) / 2)


def _plain_ticks(ticks: Axis, values: np.ndarray) -> None:
    """Write 6 and 20 on a logarithmic axis, rather than 6×10⁰ and 2×10¹."""
    if 1 <= values.min() <= values.max() <= 1e4:
        ticks.set_major_formatter(LogFormatter())
        ticks.set_minor_formatter(LogFormatter(minor_thresholds=(2, 1)))
