"""Drawing any result, by the plot that it names or the charts that it describes."""

import functools
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ehijax.core.pytree import to_numpy
from ehijax.errors import InputError
from ehijax.plot import layers, style, titles
from ehijax.results import charts
from ehijax.results.charts import Chart, Layer
from ehijax.results.result import Result, charts_of, is_single, plot_of

_LAYERS: dict[type, Callable[[Axes, Any], None]] = {
    charts.Curve: layers.curve,
    charts.Staircase: layers.steps,
    charts.Ranges: layers.ranges,
    charts.Markers: layers.markers,
    charts.Bars: layers.bars,
    charts.Rule: layers.rule,
    charts.Contours: layers.contours,
}


def draw(result: Any, ax: Axes | None = None) -> Axes:
    """Any result, in the plot that suits it.

    If its figure has several panels, `ax` gets the first. A new figure gets them all.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.plot.draw(ehi.best_fit(lik)).get_yscale()
    'log'
    """
    panels = painters(result)
    axes = style.new_axes(len(panels)) if ax is None else [ax]
    for paint, each in zip(panels, axes, strict=False):
        paint(each)
    return axes[0]


def painters(result: Any) -> Sequence[Callable[[Axes], Any]]:
    """For each panel of the result's figure, a function that draws it on an axis."""
    if not isinstance(result, Result):
        raise InputError(
            f"a {type(result).__name__} is no result; draw what a function such as best_fit returns"
        )
    if not is_single(result):
        raise InputError("a traced or batched result cannot be drawn; draw each one, outside jit")
    panels: list[Callable[[Axes], Any]] = []
    if name := plot_of(result):
        plot = getattr(importlib.import_module("ehijax.plot"), name)
        panels.append(functools.partial(plot, result))
    panels += [functools.partial(_chart, chart) for chart in charts_of(to_numpy(result))]
    if not panels:
        raise InputError(f"a {type(result).__name__} has no figure; print it instead")
    return panels


def _chart(chart: Chart, ax: Axes) -> None:
    x, y, wimp = chart.x, chart.y, chart.wimp
    about = "" if wimp is None else titles.wimp_title(wimp, (x.label, y.label))
    title = ": ".join(filter(None, [titles.literal(chart.title), about]))
    style.axis(ax, titles.axis_text(x.label, wimp), titles.axis_text(y.label, wimp), title)
    if x.log and ax.get_xscale() != "log":
        ax.set_xscale("log")
    if y.log and ax.get_yscale() != "log":
        ax.set_yscale("log")
    # An open edge is drawn far away, so the frame comes first, and from the closed values alone.
    heights = np.concatenate([[], *map(np.ravel, _framed_heights(chart.layers))])
    if ax.get_autoscaley_on() and (frame := y.limits or _frame(heights, y.log)):
        ax.set_ylim(frame)
    if ax.get_autoscalex_on() and x.limits:
        ax.set_xlim(x.limits)
    if not any(isinstance(layer, charts.Markers) for layer in chart.layers):
        ax.margins(x=0)
    for layer in chart.layers:
        if isinstance(layer, Result):
            painters(layer)[0](ax)
        else:
            _LAYERS[type(layer)](ax, _with_plain_labels(layer))
    if x.log:
        style.plain_ticks(ax.xaxis, np.array(ax.get_xlim()))
    style.legend(ax)


def _with_plain_labels(layer: Any) -> Any:
    if isinstance(layer, charts.Ranges):
        return layer._replace(labels=list(map(titles.literal, layer.labels)))
    if isinstance(layer, charts.Contours):
        return layer._replace(levels={x: titles.literal(name) for x, name in layer.levels.items()})
    return layer._replace(label=titles.literal(layer.label))


def _framed_heights(drawn: Sequence[Layer]) -> Iterator[Any]:
    """The values that the frame should show, unless the layers set it themselves."""
    if any(isinstance(layer, Result | charts.Contours) for layer in drawn):
        return
    only_limits = all(isinstance(layer, charts.Curve) and layer.limit for layer in drawn)
    for layer in () if only_limits else drawn:
        match layer:
            case charts.Curve(limit=True):
                yield np.min(layer.y)
            case charts.Curve() | charts.Staircase():
                yield layer.y
            case charts.Markers():
                yield from (layer.y, *(layer.y_range or ()))
            case charts.Ranges():
                yield from (layer.lower, layer.upper)
            case charts.Bars():
                yield from (0.0, layer.heights)
            case charts.Rule(on="y"):
                yield layer.value


def _frame(values: np.ndarray, log: bool) -> tuple[float, float] | None:
    """A little more than the range of the closed `values`, but at most their lowest ten decades."""
    if not len(values := values[style.is_closed(values, log)]):
        return None
    low, high = values.min(), values.max()
    if log:
        return low / 3, min(high * 3, low * 1e10)
    margin = 0.08 * (high - low or abs(high) or 1.0)
    return low - margin if low else 0.0, high + margin
