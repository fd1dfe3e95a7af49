"""Whole figures, and their files. No window is opened and no back end is chosen."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as Figure

from ehijax.core.files import replacing
from ehijax.errors import InputError
from ehijax.inference.halo.fit import Fit, at_best_scale
from ehijax.io.results.results import HaloCurve, Record
from ehijax.plot import diagnostics, kinds, style
from ehijax.plot.charts import charts_to_draw, draw, paint
from ehijax.plot.layout import finish
from ehijax.results.keys import parts
from ehijax.results.result import Result

_DPI = 250


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `save` sets its margins."""
    figure = Figure(style.figure_size(rows, columns), dpi=_DPI)
    figure.set_layout_engine("none")  # whatever the user's matplotlibrc says
    FigureCanvasAgg(figure)  # so that text which is measured for the margins is not measured again
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def figure_of(record: Record, *, response: bool = False) -> Figure:
    """The result and what goes over it. With `response`, its best fit beside H_a, ξ and q."""
    if response:
        return _response(record.result)
    charts = list(charts_to_draw(record.result))
    figure, axes = panels(*style.grid_for(len(charts)))
    for chart, ax in zip(charts, axes, strict=False):
        paint(chart, ax)
    for spare in axes[len(charts) :]:
        spare.remove()
    for crosses in record.crosses:
        draw(crosses, axes[0])
    if record.curve is not None:
        _halo(record.curve, axes[0])
    return figure


def save(figure: Figure, folder: Path, stem: str, formats: Sequence[str] | None) -> list[Path]:
    """Write `figure` in each format, by default as PNG."""
    finish(figure)
    paths = [folder / f"{stem}.{suffix}" for suffix in dict.fromkeys(formats or ["png"])]
    for path in paths:
        with replacing(path) as stream:
            figure.savefig(stream, format=path.suffix[1:], dpi=_DPI)
    return paths


def _response(result: Result) -> Figure:
    if not (fits := parts(result, Fit)):
        raise InputError("--response needs a result that has a best fit; remove it")
    fit, (figure, axes) = fits[0], panels(2, 2)
    v = np.linspace(*draw(fit, axes[0]).get_xlim(), 512)
    diagnostics.h(at_best_scale(fit), v, axes[1])
    diagnostics.xi(fit, v, axes[2])
    diagnostics.q(fit, v, axes[3])
    return figure


def _halo(curve: HaloCurve, ax: Axes) -> None:
    digits, exponent = f"{curve.cross_section:.2e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}\times"
    label = rf"{curve.halo.noun[2:]}, ${factor}10^{{{int(exponent)}}}$ cm$^2$"
    kinds.halo(curve.v, curve.eta, ax, label=label)
