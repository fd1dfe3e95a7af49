"""Drawing any result, by the charts that it describes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes

from ehijax.core.pytree import to_numpy
from ehijax.errors import InputError
from ehijax.plot import layers, style, titles
from ehijax.plot.look import Look, beside_others, checked, drawn_before, family_of, named, pen
from ehijax.results import charts
from ehijax.results.charts import AMPLITUDE, Chart, Layer, closed
from ehijax.results.result import Result, charts_of, is_single

_LAYERS: dict[type, Callable[[Axes, Any, layers.Given], None]] = {
    charts.Curve: layers.curve,
    charts.Staircase: layers.steps,
    charts.Ranges: layers.ranges,
    charts.Markers: layers.markers,
    charts.Bars: layers.bars,
    charts.Rule: layers.rule,
    charts.Contours: layers.contours,
    charts.Survivors: layers.survivors,
    charts.Shades: layers.shades,
}


def draw(result: Any, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """Any result, in the plot that suits it.

    If its figure has several panels, `ax` gets the first. A new figure gets them all. Like
    every plot, it takes a `color`, a `label` and a `linestyle`.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.plot.draw(ehi.best_fit(lik)).get_yscale()
    'log'
    """
    if ax is not None:
        return paint(next(charts_to_draw(result)), ax, **look)
    panels, look = list(charts_to_draw(result)), checked(look)
    axes = style.new_axes(len(panels))
    for panel, own in zip(panels, axes, strict=True):
        paint(panel, own, **look)
    return axes[0]


def charts_to_draw(result: Any) -> Iterator[Chart]:
    """The panels of the result's figure. Each is worked out only when it is asked for."""
    if not isinstance(result, Result):
        raise InputError(
            f"a {type(result).__name__} is no result; draw what a function such as best_fit returns"
        )
    if not is_single(result):
        raise InputError("a traced or batched result cannot be drawn; draw each one, outside jit")
    panels = iter(charts_of(to_numpy(result)))
    if (first := next(panels, None)) is None:
        raise InputError(f"a {type(result).__name__} has no figure; print it instead")
    yield first
    yield from panels


def paint(chart: Chart, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """Draw a `chart` over whatever `ax` shows, or on a new axis."""
    look, chart = checked(look), _suited(chart, ax)
    title, family = titles.chart_title(chart), family_of(chart.layers)
    ax, name = _labelled(chart, ax, title), title
    is_overlaid = (
        drawn_before(family, ax) if family else chart.lines > 1 and style.members(ax, "limit")
    )
    if is_overlaid and (earlier := style.own_title(ax)) is not None:
        common, name = titles.shared(earlier, title)
        style.entitle(ax, common, is_final=True)
    if is_overlaid and family == "band":
        chart = chart._replace(frame="widen")
    _paint(chart, ax, beside_others(look, family, ax, name or title.replace("\n", ": ")))
    return style.legend(ax)


def _suited(chart: Chart, ax: Axes | None) -> Chart:
    is_amplitude = ax is not None and ax.get_ylabel() == AMPLITUDE.label
    return chart.amplitude or chart if is_amplitude else chart


def _paint(chart: Chart, ax: Axes, look: Look) -> None:
    _set_frame(chart, ax)  # first, since an open edge is drawn far away
    label = look.get("label")
    drawn: Any = [(x, None) for x in chart.layers] if label is None else named(chart.layers, label)
    # What is drawn over a whole result, as limits are over a band, keeps its own look.
    given = {} if chart.layers and isinstance(chart.layers[0], Result) else pen(look)
    for layer, own in drawn:
        if isinstance(layer, Result):
            inner = _suited(next(charts_to_draw(layer)), ax)
            _paint(inner, _labelled(inner, ax, titles.chart_title(inner)), look | {"label": own})
        else:
            _LAYERS[type(layer)](ax, layer, given)
    if chart.x.log:
        style.plain_ticks(ax.xaxis, np.array(ax.get_xlim()))
    if chart.y.log and any(isinstance(layer, charts.Map) for layer in chart.layers):
        style.plain_ticks(ax.yaxis, np.array(ax.get_ylim()))


def _labelled(chart: Chart, ax: Axes | None, title: str) -> Axes:
    x, y = (titles.axis_label(axis.label, chart.wimp) for axis in (chart.x, chart.y))
    is_cross_section = chart.y.label == "cross_section" and chart.wimp is not None
    if ax and is_cross_section and ax.get_ylabel().startswith(r"$\sigma_") and ax.get_ylabel() != y:
        ax.set_ylabel(titles.axis_label("cross_section"))  # two kinds share the axis
    return style.axis(ax, x, y, title)


def _set_frame(chart: Chart, ax: Axes) -> None:
    heights = np.concatenate([[], *map(np.ravel, _framed_heights(chart.layers))])
    y = chart.y._replace(limits=chart.y.limits or _frame(heights, chart.y.log))
    keeps = chart.frame == "keep" and not ax.get_autoscaley_on()
    for name, axis, shown, is_free in (
        ("x", chart.x, ax.xaxis, ax.get_autoscalex_on()),
        ("y", y, ax.yaxis, ax.get_autoscaley_on()),
    ):
        if axis.log and shown.get_scale() != "log":
            ax.set(**{f"{name}scale": "log"})
        if axis.limits and is_free and not keeps:
            ax.set(**{f"{name}lim": axis.limits})
        elif axis.limits and chart.frame == "widen":
            ends = [*axis.limits, *shown.get_view_interval()]
            ax.set(**{f"{name}lim": (min(ends), max(ends))})
    if not any(isinstance(layer, charts.Markers) and not layer.role for layer in chart.layers):
        ax.margins(x=0)


def _framed_heights(drawn: Sequence[Layer]) -> Iterator[Any]:
    """The values that the frame should show, unless the layers set it themselves."""
    if any(isinstance(layer, Result | charts.Map) for layer in drawn):
        return
    only_limits = all(isinstance(layer, charts.Curve) and layer.role == "limit" for layer in drawn)
    for layer in () if only_limits else drawn:
        match layer:
            case charts.Curve(role="limit"):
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
    if not len(values := closed(values, log)):
        return None
    low, high = values.min(), values.max()
    if log:
        return low / 3, min(high * 3, low * 1e10)
    margin = 0.08 * (high - low or abs(high) or 1.0)
    return low - margin if low else 0.0, high + margin
