"""A detector as it was read: its efficiencies, its background and its data."""

import contextlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ehijax.detectors.curve import HIGHEST_ENERGY, Curve
from ehijax.detectors.data import Bins
from ehijax.detectors.matrix import Matrix
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError
from ehijax.io.detectors.coverage import Window, window_of
from ehijax.plot import style
from ehijax.plot.figures import Figure, panels
from ehijax.plot.style import literal

#: Fewer events than this are shown one by one, and not as a histogram too.
_MANY_EVENTS = 30
#: A window whose ends differ by more than this factor gets a logarithmic axis.
_WIDE = 50
_DASHES = "-", "--", "-.", ":"


def overview(detector: Detector) -> Figure:
    """The efficiencies against recoil energy and the observable, and the background and data."""
    if isinstance(detector, Telescope):
        return _annihilations(detector)
    figure, (true, observed, data) = panels(1, 3)
    window, elements = window_of(detector), detector.elements
    observable = f"observable [{detector.unit}]"
    if isinstance(matrix := detector.resolution, Matrix):
        style.axis(true, "recoil energy [keV]", "chance of any bin", literal(detector.name))
        true.plot(matrix.energies, matrix.efficiency)
        style.axis(observed, observable, "recoil energy [keV]", "response")
        cells = (matrix.chances[1:] + matrix.chances[:-1]) / 2
        observed.pcolormesh(matrix.edges, matrix.energies, cells, cmap="Blues", rasterized=True)
        _data(data, detector, observable)
        return figure
    style.axis(true, "recoil energy [keV]", "efficiency.true", literal(detector.name))
    recoil = window.in_recoil_energy([element.mean for element in elements], detector.resolution)
    _efficiencies(true, {e.name: e.true_efficiency for e in elements}, recoil)
    style.axis(observed, observable, "efficiency.observed")
    _efficiencies(observed, {e.name: e.observed_efficiency for e in elements}, window)
    _data(data, detector, observable)
    data.set(xscale=observed.get_xscale(), xlim=observed.get_xlim())
    _shade_outside(data, window)
    return figure


def _annihilations(telescope: Telescope) -> Figure:
    figure, (ax,) = panels()
    table = np.asarray(telescope.annihilation_limit)
    masses = table[:, 0] if table.ndim else np.array([10.0, 1e4])
    style.axis(ax, "$m$ [GeV]", "most annihilations [1/s]", literal(telescope.name))
    ax.loglog(masses, list(map(telescope.limit_at, masses)), marker="o")
    return figure


def _efficiencies(ax: Axes, curves: dict[str, Curve], window: Window) -> None:
    sharing: dict[bytes, list[str]] = {}
    for name, curve in curves.items():
        sharing.setdefault(np.array([curve.x, curve.y]).tobytes(), []).append(name)
    for i, names in enumerate(sharing.values()):
        ax.plot(*_outline(curves[names[0]]), _DASHES[i % len(_DASHES)], label=", ".join(names))
    high = window.high
    if high >= HIGHEST_ENERGY:
        knots = np.concatenate([curve.x for curve in curves.values()])
        high = knots.max(initial=0.0, where=knots < HIGHEST_ENERGY) or 100.0
    if 0 < _WIDE * window.low < high:
        ax.set(xscale="log", xlim=(window.low / 1.5, high * 1.5))
    else:
        ax.set_xlim(0, 1.1 * high)
    ax.set_ylim(0, 1.05)
    _shade_outside(ax, window)
    style.legend(ax)


def _outline(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """A curve with its drops to zero, in pieces short enough to bend on a logarithmic axis."""
    x, y = np.pad(curve.x, 1, "edge"), np.pad(curve.y, 1)
    index = np.linspace(0, len(x) - 1, (len(x) - 1) * max(1, 500 // len(x)) + 1)
    return np.interp(index, range(len(x)), x), np.interp(index, range(len(x)), y)


def _shade_outside(ax: Axes, window: Window) -> None:
    left, right = ax.get_xlim()
    for start, end in ((left, window.low), (window.high, right)):
        if start < end:
            ax.axvspan(start, end, color=style.GREY, alpha=0.15, linewidth=0)


def _data(ax: Axes, detector: Detector, observable: str) -> None:
    bins, background, (low, high, unit, _) = detector.bins, detector.background, window_of(detector)
    data = detector.data
    events = data.energies
    is_rate = bins is not None and bins.kind != "poisson"
    per = detector.exposure if is_rate else 1.0
    total = "unknown" if background is None else f"{background.scale * background.total:.4g}"
    label = f"events / ({unit} kg day)" if is_rate else f"events / {unit}"
    style.axis(ax, observable, label, f"background: {total}")
    if detector.count is not None:
        words = f"a count of {detector.count:g}, without energies"
        ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", color=style.SIGNAL)
    if bins is not None and bins.kind == "curves":
        ax.set_title("likelihood curves, without counts")
        return
    if background is not None and (background.parts or background.source):
        edges = np.linspace(low, high, 200) if bins is None else np.asarray(bins.edges)
        with contextlib.suppress(InputError):  # a part may have no spectrum
            heights = data.background_in(edges) / np.diff(edges) / per
            ax.stairs(heights, edges, label="all backgrounds", color=style.BLUE)
    elif background is not None and background.total > 0:
        scale = float(background.scale)
        blue: dict[str, Any] = {"color": style.BLUE}
        if background.spectrum is not None:
            x, y = _outline(background.spectrum)
            ax.plot(x, scale * y / per, label="background", **blue)
        if background.at_events is not None and data.unbinned:
            densities = scale * background.at_events
            ax.plot(events, densities, "o", ms=3, label="background at events", **blue)
        if background.per_bin is not None and bins is not None:
            heights = scale * background.per_bin / _widths(bins)
            ax.stairs(heights, bins.edges, linestyle="--", label="background in bins", **blue)
    if bins is not None:
        centres, widths = (bins.edges[1:] + bins.edges[:-1]) / 2, _widths(bins)
        errors = np.sqrt(bins.values) if bins.errors is None else bins.errors
        bars = errors / widths, np.diff(bins.edges) / 2
        ax.errorbar(centres, bins.values / widths, *bars, "o", color=style.SIGNAL, label="data")
    if data.unbinned:
        rug: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "color": style.SIGNAL,
            "linewidth": 0.8,
        }
        ax.vlines(events, 0, 0.05, label=f"events: {len(events):,}", rasterized=True, **rug)
        if len(events) >= _MANY_EVENTS:
            is_wide = 0 < _WIDE * low < high
            edges = (np.geomspace if is_wide else np.linspace)(low, high, _MANY_EVENTS + 1)
            ax.stairs(np.histogram(events, edges)[0] / np.diff(edges), edges, color=style.SIGNAL)
            ax.set_yscale("log" if is_wide else "linear")
    if not is_rate and ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0)
    style.legend(ax)


def _widths(bins: Bins) -> np.ndarray | float:
    """What turns the bins' values into densities."""
    return np.diff(bins.edges) if bins.kind == "poisson" else 1.0
