"""Plots in the plane of speed and halo function."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ehijax.core.arrays import Values, ValuesLike
from ehijax.core.pytree import to_numpy
from ehijax.inference.halo.band import Band
from ehijax.inference.halo.comparison import Comparison
from ehijax.inference.halo.crosses import Crosses
from ehijax.inference.halo.fit import Fit
from ehijax.inference.halo.scan import Scan
from ehijax.plot import layers, style, titles
from ehijax.profile.levels import PAPER_LEVELS
from ehijax.response.basis import BOUNDARY_LABELS
from ehijax.results.charts import AMPLITUDE, ETA, SPEED, Contours, Curve, Markers, Ranges
from ehijax.results.describe import level_names

#: Points of a halo function that has no steps.
_CURVE_POINTS = 801


def fit(result: Fit, ax: Axes | None = None) -> Axes:
    """The best-fit halo function. A step on a boundary is dotted, and marked at its corner.

    If its corner is outside the frame, the mark sits at the frame's nearest point. For shells it
    is the yearly average, or on the axis of a modulation its amplitude. `draw` adds their panels.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.plot.fit(ehi.best_fit(lik)).get_legend_handles_labels()[1]
    ['best fit']
    """
    style.require(result, Fit, "best_fit")
    result = to_numpy(result)
    lik, v, eta = result.likelihood, result.v, result.eta
    line: dict[str, Any] = {"color": style.DARK, "linewidth": 1.8, "zorder": 4}
    if lik.basis.modulates:
        return style.legend(_smooth_fit(result, ax, f"best {lik.basis.halo_name}", **line))
    ax = _plane(ax, titles.title_of(lik))
    heights = _firm_heights(result)
    if ax.get_autoscalex_on():
        ax.set_xlim(lik.v_min, min(lik.v_max, 1.5 * max(v, default=lik.v_max)))
    if ax.get_autoscaley_on() and len(heights):
        ax.set_ylim(heights.min() / 30, heights.max() * 30)

    ax.plot([], [], label="best fit" if len(v) else "best fit: no signal", **line)
    starts, below = np.append(lik.v_min, v[:-1]), np.append(eta[1:], style.FLOOR)
    for step, kind in enumerate(result.boundary):
        corner = [starts[step], v[step], v[step]], [eta[step], eta[step], below[step]]
        ax.plot(*corner, linestyle=":" if kind else "-", **line)
        if kind and v[step] <= max(ax.get_xlim()):
            x, y = max(v[step], min(ax.get_xlim())), min(eta[step], max(ax.get_ylim()))
            marker = "<" if x > v[step] else "^" if y < eta[step] else "o"
            label = f"step {BOUNDARY_LABELS[kind]}" if kind not in result.boundary[:step] else None
            ax.plot(x, y, marker, markerfacecolor="white", clip_on=False, label=label, **line)
    return style.legend(ax)


def band(result: Band, ax: Axes | None = None) -> Axes:
    """A confidence band with its best fit. Where an edge is open, the shade leaves the frame.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ax = ehi.plot.band(ehi.confidence_band(lik, np.linspace(200, 1000, 81)))
    >>> [float(v) for v in ax.get_xlim()]
    [200.0, 1000.0]
    """
    style.require(result, Band, "confidence_band")
    result = to_numpy(result)
    signed = result.quantity == "modulation"
    ax = _plane(ax, titles.title_of(result.fit.likelihood), signed)
    _widen(ax, result.v, _amplitude_range(result) if signed else _band_range(result))
    sources = [rf"$\Delta L$ = {level:.3g}" for level in result.delta_l]
    if result.toys:
        calibrated = f"{result.toys} toys"
        if not result.calibrated.all():  # in older files
            calibrated += f" at {result.calibrated.sum()} of {len(result.v)} speeds"
        sources = [calibrated] * len(sources)
    names, levels = level_names(result), np.argsort(result.delta_l)
    labels = [f"{names[level]} CL ({sources[level]})" for level in levels]
    v, lower, upper = (result.v, result.lower, result.upper) if signed else _outline(result)
    layers.ranges(ax, Ranges(v, lower[levels], upper[levels], labels))
    return fit(result.fit, ax)


def scan(result: Scan, ax: Axes | None = None) -> Axes:
    """A map of ΔL with the best fit, and contours at the paper's 1.0 and 2.7.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> grid = np.linspace(200, 1000, 81), np.geomspace(1e-27, 1e-23, 9)
    >>> ehi.plot.scan(ehi.profile_scan(lik, *grid)).get_yscale()
    'log'
    """
    style.require(result, Scan, "profile_scan")
    result = to_numpy(result)
    ax = _plane(ax, titles.title_of(result.fit.likelihood), result.quantity == "modulation")
    levels = dict.fromkeys(PAPER_LEVELS, "")
    layers.contours(ax, Contours(result.v, result.eta, result.delta_l, levels))
    _widen(ax, result.v, result.eta)
    return fit(result.fit, ax)


def limit(
    v: ValuesLike, eta: ValuesLike, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """The values `eta` of an `upper_limit` at the speeds `v`. `label` is taken as plain text.

    >>> ax = ehi.plot.limit([300, 500, 700], [np.inf, 1e-25, 1e-26], label="mine")
    >>> ax.get_legend_handles_labels()[1]
    ['mine']
    """
    ax = _plane(ax)
    layers.curve(ax, Curve(np.asarray(v), np.asarray(eta), titles.literal(label or ""), limit=True))
    return style.legend(ax)


def halo(
    v: ValuesLike, eta: ValuesLike, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """The values `eta` of a halo function at the speeds `v`. `label` may hold mathematics.

    Over modulation crosses it keeps their linear axis, for `StandardHalo.eta_modulation`.

    >>> v = np.linspace(200, 1000, 81)
    >>> ehi.plot.halo(v, ehi.StandardHalo().eta(v, ehi.Wimp(9.0), 1e-41)).get_yscale()
    'log'
    """
    ax = _plane(ax, signed=(linear := _is_signed(ax)))
    eta = np.asarray(eta, float)
    if not linear and ax.get_autoscaley_on() and eta.max() > 0:
        ax.set_ylim(eta.max() / 1e5, eta.max() * 10)
    dashes = ("--", "-.", ":")[len(style.members(ax, "halo")) % 3]
    style.curve(ax, v, eta, "halo", label=label, color=style.GREY, linestyle=dashes)
    return style.legend(ax)


def crosses(result: Crosses, ax: Axes | None = None) -> Axes:
    """Crosses. Those of a modulation may be negative, and so have a linear axis.

    >>> silicon, wimp = ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0)
    >>> ehi.plot.crosses(ehi.crosses(silicon, wimp)).get_legend_handles_labels()[1]
    ['CDMS-II-Si, binned (68% CL)']
    """
    style.require(result, Crosses, "crosses")
    found = to_numpy(result)
    title = titles.wimp_title(found.wimp)
    ax = _plane(ax, title, found.modulation)
    framed = not ax.get_autoscaley_on()
    label = f"{titles.literal(found.name)}, binned ({100 * found.cl:.3g}% CL)"
    bars = (found.v_low, found.v_high), (found.lower, found.upper)
    layers.markers(ax, Markers(found.v, found.eta, label, *bars))
    if not framed:
        margin = (found.v_high.max() - found.v_low.min()) / 4
        ax.set_xlim(max(found.v_low.min() - margin, 0), found.v_high.max() + margin)
        if found.modulation:
            ax.axhline(0, color="black", linewidth=0.5)
            ax.set_ylim(min(found.lower.min(), 0) * 1.4, max(found.upper.max(), 0) * 1.4)
        elif len(ends := _closed(np.append(found.lower, found.upper))):
            ax.set_ylim(ends.min() / 10, ends.max() * 10)
    return style.legend(ax)


def comparison(result: Comparison, ax: Axes | None = None) -> Axes:
    """The verdict and the best allowed halo, with the band and the limits on single steps.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> band = ehi.confidence_band(lik, np.linspace(200, 1000, 81))
    >>> ax = ehi.plot.comparison(ehi.compare(band, lik.detectors))
    >>> ax.get_legend_handles_labels()[1][-2]
    'CDMS-II-Si, 90% CL'
    """
    style.require(result, Comparison, "compare")
    result = to_numpy(result)
    ax = _plane(ax, titles.title_of(result.band.fit.likelihood))
    if len(limits := _closed(result.limits)) and len(ends := _band_range(result.band)):
        low = np.clip(limits.min() / 3, ends[0] / 100, ends[0])
        if result.halo is not None and len(result.halo.eta):
            low = np.clip(result.halo.eta.min() / 3, ends[0] / 100, low)
        _widen(ax, result.band.v, np.array([low, ends[1] * 10]))
    band(result.band, ax)
    for detector, eta in zip(result.against, result.limits, strict=True):
        limit(result.band.v, eta, ax, label=f"{detector.name}, {100 * result.cl:.3g}% CL")
    if result.halo is not None and result.delta_l is not None:
        label = rf"best allowed halo ($\Delta L$ = {result.delta_l:.2f})"
        line: dict[str, Any] = {"color": "black", "lw": 1.8, "ls": "--", "zorder": 5}
        if (lik := result.halo.likelihood).basis.modulates:
            _smooth_fit(result.halo, ax, label, **line)
        else:
            x, y = np.append(lik.v_min, result.halo.v), np.append(result.halo.eta, style.FLOOR)
            ax.plot(x, y, drawstyle="steps-post", label=label, **line)
        ax.set_title(f"{ax.get_title()}\n{result.verdict.partition(':')[0]}", fontsize="medium")
    return style.legend(ax)


def _outline(result: Band) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The speeds and edges, with more points where a lower edge falls linearly to zero."""
    order = np.argsort(result.v)
    v, lower, upper = (np.asarray(x)[..., order] for x in (result.v, result.lower, result.upper))
    ends = () if result.v_zero is None else enumerate(result.v_zero)
    falls = {k: (v[lower[k] > 0][-1], end) for k, end in ends if lower[k].any() and end < np.inf}
    extra = [end - (end - start) * np.geomspace(1e-4, 1, 24) for start, end in falls.values()]
    fine = np.unique(np.concatenate([v, *extra]))

    def resampled(edges: np.ndarray) -> np.ndarray:
        logs = np.log(np.clip(edges, style.FLOOR, style.CEILING))
        found = np.exp([np.interp(fine, v, row) for row in logs])
        found[:, np.searchsorted(fine, v)] = edges
        closed = np.array([np.interp(fine, v, row) for row in style.is_closed(edges)]) == 1
        endless = np.array([np.interp(fine, v, row) for row in np.isinf(edges)]) > 0
        return np.where(closed, found, np.where(endless, np.inf, 0.0))

    low, high = resampled(lower), resampled(upper)
    for level, (start, end) in falls.items():
        falling = (start < fine) & (fine < end)
        low[level, falling] = lower[level, v == start][0] * (end - fine[falling]) / (end - start)
    return fine, low, high


def _smooth_fit(result: Fit, ax: Axes | None, label: str, **line: Any) -> Axes:
    """The halo function of shells: its amplitude on an axis for that, and else its average."""
    lik, signed = result.likelihood, _is_signed(ax)
    ax, heights = _plane(ax, titles.title_of(lik), signed), _firm_heights(result)
    if ax.get_autoscalex_on():
        ax.set_xlim(0, 1.03 * lik.basis.fastest(lik.v_max))
    if ax.get_autoscaley_on() and len(heights) and not signed:
        ax.set_ylim(heights.min() / 300, heights.max() * 10)
    v = np.linspace(max(min(ax.get_xlim()), 0), max(ax.get_xlim()), _CURVE_POINTS)
    y = result.modulation_at(v) if signed else np.maximum(result.eta_at(v), style.FLOOR)
    ax.plot(v, y, label=label if len(result.v) else f"{label}: no signal", **line)
    if signed:
        ax.axhline(0, color="black", linewidth=0.5)
    return ax


def _is_signed(ax: Axes | None) -> bool:
    return ax is not None and ax.get_ylabel() == AMPLITUDE.label


def _plane(ax: Axes | None, title: str = "", signed: bool = False) -> Axes:
    """An axis for the halo function, or a linear one for its amplitude, which is `signed`."""
    ax = style.axis(ax, SPEED.label, (AMPLITUDE if signed else ETA).label, title)
    if not signed and ax.get_yscale() != "log":
        ax.set_yscale("log")
    return ax


def _closed(values: Values) -> np.ndarray:
    values = np.asarray(values)
    return values[style.is_closed(values)]


def _firm_heights(result: Fit) -> np.ndarray:
    """The heights that a frame should show: those that the data fix, if there are any."""
    firm = np.isin(result.boundary, ("", "v_max", "v_escape", "rest"))
    return np.asarray(result.eta)[firm if firm.any() else slice(-1, None)]


def _band_range(result: Band) -> np.ndarray:
    """From under the lowest upper edge to well above the fit, and not up the threshold's wall."""
    upper, heights = _closed(result.upper), _firm_heights(result.fit)
    if not len(heights):
        heights = np.array([upper.min() * 30]) if len(upper) else _closed(result.lower)
    if not len(heights):
        return heights
    top = max(heights.max(), upper.min() if len(upper) else 0)
    return np.array([min(upper.min(initial=np.inf) / 3, heights.min() / 30), top * 100])


def _amplitude_range(result: Band) -> np.ndarray:
    """Round zero, the best fit and the typical edges, and not up the threshold's wall."""
    edges = np.abs(np.append(result.lower, result.upper))
    best = np.abs(result.fit.modulation_at(result.v)).max()
    typical = np.median(closed) if len(closed := _closed(edges)) else 0.0
    if not (reach := 2.5 * max(best, min(typical, 3 * best or np.inf))):
        return np.zeros(0)
    low, high = np.clip([np.min(result.lower), np.max(result.upper)], -reach, reach)
    return np.array([min(low, 0.0) - 0.05 * reach, max(high, 0.0) + 0.05 * reach])


def _widen(ax: Axes, v: Values, eta: Values) -> None:
    """Frame `v` and `eta`, and whatever was framed before."""
    v, eta = np.asarray(v), np.asarray(eta)
    if not ax.get_autoscalex_on():
        v = np.append(v, ax.get_xlim())
    if not ax.get_autoscaley_on():
        eta = np.append(eta, ax.get_ylim())
    ax.set_xlim((v.min(), v.max()) if np.ptp(v) else (v[0] - 50, v[0] + 50))
    if len(eta):
        ax.set_ylim((eta.min(), eta.max()) if np.ptp(eta) else (eta[0] / 10, eta[0] * 10))
