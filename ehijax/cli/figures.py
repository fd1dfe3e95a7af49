"""The figure of each kind of result. No window is opened and no back end is chosen."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ehijax import plot
from ehijax.core.files import replacing
from ehijax.errors import InputError
from ehijax.inference.band import Band
from ehijax.inference.comparison import Comparison
from ehijax.inference.compatibility import Compatibility
from ehijax.inference.crosses import Crosses
from ehijax.inference.fit import Fit
from ehijax.inference.parameter_fit import ParameterFit
from ehijax.inference.parameters import ParameterMap
from ehijax.inference.scan import Scan
from ehijax.io.results.results import CrossSectionLimits, HaloCurve, Limits, Record
from ehijax.plot._style import SIZE, is_crowded, wimp_title

_DPI = 200


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    scale = 1.0 if rows * columns == 1 else 0.85
    size = scale * columns * SIZE[0], scale * rows * SIZE[1]
    figure = Figure(size, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def figure_of(record: Record, *, response: bool = False) -> Figure:
    """The result and what goes over it. With `response`, a best fit beside H_a, ξ and q."""
    if response:
        return _response(record.result)
    figure, (ax,) = panels()
    _PLOTS[type(record.result)](record.result, ax)
    for crosses in record.crosses:
        plot.crosses(crosses, ax)
    if record.curve is not None:
        _halo(record.curve, ax)
    if is_crowded(ax):  # the legend is below it
        figure.set_size_inches(1.1 * SIZE[0], 1.25 * SIZE[1])
    return figure


def save(figure: Figure, folder: Path, stem: str, formats: Sequence[str] | None) -> list[Path]:
    """Write `figure` in each format, by default as PNG."""
    paths = [folder / f"{stem}.{suffix}" for suffix in dict.fromkeys(formats or ["png"])]
    for path in paths:
        with replacing(path) as stream:
            figure.savefig(stream, format=path.suffix[1:], dpi=_DPI)
    return paths


def _response(result: Any) -> Figure:
    fit = getattr(getattr(result, "band", result), "fit", result)
    if not isinstance(fit, Fit):
        raise InputError("--response needs a result that has a best fit; remove it")
    figure, axes = panels(2, 2)
    v = np.linspace(*plot.fit(fit, axes[0]).get_xlim(), 512)
    plot.h(fit.likelihood, v, axes[1])
    plot.xi(fit, v, axes[2])
    plot.q(fit, v, axes[3])
    return figure


def _halo(curve: HaloCurve, ax: Axes) -> None:
    digits, exponent = f"{curve.cross_section:.2e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}\times"
    label = rf"standard halo, ${factor}10^{{{int(exponent)}}}$ cm$^2$"
    plot.halo(curve.v, curve.eta, ax, label=label)


def _limits(result: Limits | CrossSectionLimits, ax: Axes) -> None:
    on_eta = isinstance(result, Limits)
    about = (
        wimp_title(result.wimp)
        if on_eta
        else f"{wimp_title(result.wimp, ('mass',))}, standard halo"
    )
    ax.set_title(f"{100 * result.cl:.4g}% CL limits: {about}", fontsize="medium")
    for detector, values in zip(result.detectors, result.limits, strict=True):
        if isinstance(result, Limits):
            plot.limit(result.v, values, ax, label=detector.name)
        else:
            plot.cross_section_limit(result.mass, values, ax, label=detector.name)


_PLOTS: dict[type, Callable[[Any, Axes], Any]] = {
    Fit: plot.fit,
    Band: plot.band,
    Scan: plot.scan,
    Comparison: plot.comparison,
    Compatibility: plot.compatibility,
    Crosses: plot.crosses,
    ParameterMap: plot.parameter_map,
    ParameterFit: plot.parameter_map,
    Limits: _limits,
    CrossSectionLimits: _limits,
}
