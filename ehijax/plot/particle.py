"""Plots over the particle's parameters."""

import numpy as np
from matplotlib.axes import Axes

from ehijax.core.arrays import ValuesLike
from ehijax.core.pytree import to_numpy
from ehijax.inference.particle.parameter_fit import ParameterFit
from ehijax.inference.particle.parameter_map import ParameterMap, explains_signal
from ehijax.plot import layers, style, titles
from ehijax.profile.levels import PAPER_LEVELS
from ehijax.results.charts import Contours, Curve, Rule

#: The ΔL that holds 68% and 90% of a χ² with two degrees of freedom.
_REGIONS = {2.279: "68% CL", 4.605: "90% CL"}


def parameter_map(result: ParameterMap | ParameterFit, ax: Axes | None = None) -> Axes:
    """ΔL along one parameter, or over two with the 68% and 90% regions of Wilks' theorem.

    Of a `ParameterFit` it shows the survey, with any third parameter profiled out. The best point
    is marked unless the profile is flat. With null experiments it shows each WIMP's verdict, at the
    paper's levels.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.plot.parameter_map(ehi.parameter_map(lik, {"mass": [5, 7, 9]})).get_xlabel()
    '$m$ [GeV]'
    """
    found = to_numpy(result.survey if isinstance(result, ParameterFit) else result)
    style.require(found, ParameterMap, "parameter_map, cross_section_map or fit_parameters")
    names, axes, wimp = found.names[:2], found.axes[:2], found.likelihood.wimp
    delta_l = found.delta_l.min(axis=tuple(range(2, len(found.names))))
    halo = f"any {found.likelihood.basis.halo_name}" if found.halo is None else "standard halo"
    title = f"{titles.title_of(found.likelihood, found.names)}, {halo}"
    if found.against:
        title += "\nallowed by " + titles.literal(", ".join(d.name for d in found.against))
    labels = [*(titles.axis_label(name, wimp) for name in names), r"$\Delta L$"]
    ax = style.axis(ax, labels[0], labels[1], title)
    for scale, ticks, axis in zip(("xscale", "yscale"), (ax.xaxis, ax.yaxis), axes, strict=False):
        if _is_geometric(axis):
            ax.set(**{scale: "log"})
            style.plain_ticks(ticks, axis)
    best = [result.best[name] for name in names]
    if len(names) == 1:
        style.curve(ax, axes[0], np.minimum(delta_l, 1e3), "profile")
        for level in PAPER_LEVELS:
            layers.rule(ax, Rule("y", level, rf"$\Delta L$ = {level:g}"))
        ax.set_ylim(-0.2, 10)
        ax.margins(x=0)
        best.append(0.0)
    else:
        levels = dict.fromkeys(PAPER_LEVELS, "") if found.against else _REGIONS
        layers.contours(ax, Contours(axes[0], axes[1], delta_l, levels))
    if found.against:
        _mark_poor_fits(found, ax)
    elif flat := " and ".join(titles.symbol(name, wimp) for name in result.flat):
        ax.plot([], [], " ", label=f"flat in {flat}: no best value")
    else:
        ax.plot(*np.array(best), "*", color=style.SIGNAL, markersize=10, label="best fit")
    return style.legend(ax)


def cross_section_limit(
    mass: ValuesLike, cross_section: ValuesLike, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """The values of `cross_section_limit` [cm²] at each `mass`. `label` is taken as plain text.

    >>> ehi.plot.cross_section_limit([6, 10, 30], [1e-40, 1e-42, 1e-43]).get_xlabel()
    '$m$ [GeV]'
    """
    ax = style.axis(ax, titles.axis_label("mass"), titles.axis_label("cross_section"))
    mass, cross_section = np.asarray(mass), np.asarray(cross_section)
    if (ax.get_xscale(), ax.get_yscale()) != ("log", "log"):
        ax.set(xscale="log", yscale="log")
        style.plain_ticks(ax.xaxis, mass)
    layers.curve(ax, Curve(mass, cross_section, titles.literal(label or ""), limit=True))
    return style.legend(ax)


def _mark_poor_fits(found: ParameterMap, ax: Axes) -> None:
    """A WIMP that cannot give the signal escapes every limit, and that is no survival."""
    if (poor := ~explains_signal(found)).any():
        x, *y = (axis[index] for axis, index in zip(found.axes, np.nonzero(poor), strict=True))
        label = "fits badly even without the limits"
        ax.plot(x, y[0] if y else 0 * x, "x", color=style.GREY, markersize=3, label=label)


def _is_geometric(axis: np.ndarray) -> bool:
    """Whether the values are spaced more evenly in their logarithm."""
    if len(axis) < 3 or axis.min() <= 0:
        return False
    middle, low, high = np.median(axis), axis.min(), axis.max()
    return abs(middle - np.sqrt(low * high)) < abs(middle - (low + high) / 2)
