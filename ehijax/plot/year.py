"""A halo's rate through the year, with a detector's live time and the dates of its events."""

from typing import Unpack

import numpy as np
from matplotlib.axes import Axes

from ehijax.core.arrays import Scalar
from ehijax.detectors.model import Detector
from ehijax.inference.spectra import daily_events
from ehijax.physics import seasons
from ehijax.physics.halos import Halo
from ehijax.physics.interactions import Wimp
from ehijax.plot import style
from ehijax.plot.charts import paint
from ehijax.plot.look import Pen
from ehijax.results.charts import Axis, Chart, Curve

_NEW_YEAR = 8400.5  # 1 January 2023
_MONTHS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def year(
    detector: Detector,
    wimp: Wimp,
    halo: Halo,
    cross_section: Scalar,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    **pen: Unpack[Pen],
) -> Axes:
    """The signal in the window on each day of the year, and a line at the date of each event.

    Days on which the detector was never live are shaded.

    >>> lz, wimp = ehi.load_detector("lz-2026"), ehi.Wimp(1000.0, delta=350.0)
    >>> ehi.plot.year(lz, wimp, ehi.GalacticHalo(), 1e-40).get_legend_handles_labels()[1]
    ['a Galactic halo', 'the event']
    """
    x = np.arange(366.0)
    events = daily_events(detector, wimp, halo, cross_section, detector.window, _NEW_YEAR + x)
    rate = np.asarray(events)[:, 0] * (365_250 / float(detector.exposure))
    is_first = ax is None or not ax.lines
    across, up = Axis("time of the year", limits=(0, 365)), Axis("signal [events / (t yr)]")
    curve = Curve(x, rate, label or halo.noun)
    ax = paint(Chart(across, up, [curve], detector.name, wimp), ax, **pen)
    ax.set_ylim(0, 1.1 * max(np.max(line.get_ydata()) for line in ax.lines) or None)
    ax.set_xticks(_MONTHS, [""] * len(_MONTHS))
    ax.set_xticks((_MONTHS[1:] + _MONTHS[:-1]) / 2, list("JFMAMJJASOND"), minor=True)
    ax.tick_params("x", which="minor", length=0)
    if is_first:
        _mark_times(detector, x, ax)
    return style.legend(ax)


def _mark_times(detector: Detector, x: np.ndarray, ax: Axes) -> None:
    upright = ax.get_xaxis_transform()
    if detector.live is not None:
        cell = ((_NEW_YEAR + x - seasons.JUNE) / seasons.YEAR % 1 * seasons.CELLS).astype(int)
        if (is_off := detector.live.cells[1][cell] == 0).any():
            grey = {"color": "0.9", "linewidth": 0, "zorder": 0, "transform": upright}
            ax.fill_between(x, 0, 1, is_off, label="not live", **grey)  # type: ignore[arg-type]
    if detector.dates and len(days := detector.dates.days[~np.isnan(detector.dates.days)]):
        name = "the event" if len(days) == 1 else f"{len(days):,} events"
        height, days = 1.0 if len(days) <= 10 else 0.06, (days - _NEW_YEAR) % seasons.YEAR
        ax.vlines(days, 0, height, [style.SIGNAL], lw=1, transform=upright, label=name)
