"""A function for each kind of plot. It draws the first chart of a result, or one of arrays."""

from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes

from ehijax.core.arrays import ValuesLike
from ehijax.inference.halo.band import Band
from ehijax.inference.halo.comparison import Comparison
from ehijax.inference.halo.compatibility import Compatibility
from ehijax.inference.halo.crosses import Crosses
from ehijax.inference.halo.fit import Fit
from ehijax.inference.halo.scan import Scan
from ehijax.inference.particle.map_result import ParameterMap
from ehijax.inference.particle.parameter_fit import ParameterFit
from ehijax.physics.interactions import Wimp
from ehijax.plot import style
from ehijax.plot.charts import charts_to_draw, paint
from ehijax.plot.look import Look, Pen
from ehijax.results.charts import AMPLITUDE, ETA, SPEED, Axis, Chart, Curve, Math, Ranges


def fit(result: Fit, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """The best-fit halo function. A step on a boundary is dotted, and marked at its corner.

    If its corner is outside the frame, the mark sits at the frame's nearest point. For shells it
    is the yearly average, or on the axis of a modulation its amplitude. `draw` adds their panels.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.plot.fit(ehi.best_fit(lik)).get_legend_handles_labels()[1]
    ['best fit']
    """
    return _first(result, Fit, "best_fit", ax, look)


def band(result: Band, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """A confidence band with its best fit. Where an edge is open, the shade leaves the frame.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ax = ehi.plot.band(ehi.confidence_band(lik, np.linspace(200, 1000, 81)))
    >>> [float(v) for v in ax.get_xlim()]
    [200.0, 1000.0]
    """
    return _first(result, Band, "confidence_band", ax, look)


def scan(result: Scan, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """A map of ΔL with the best fit, and contours at the paper's 1.0 and 2.7.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> grid = np.linspace(200, 1000, 81), np.geomspace(1e-27, 1e-23, 9)
    >>> ehi.plot.scan(ehi.profile_scan(lik, *grid)).get_yscale()
    'log'
    """
    return _first(result, Scan, "profile_scan", ax, look)


def crosses(result: Crosses, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """Crosses. Those of a modulation may be negative, and so have a linear axis.

    >>> silicon, wimp = ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0)
    >>> ehi.plot.crosses(ehi.crosses(silicon, wimp)).get_legend_handles_labels()[1]
    ['CDMS-II-Si, binned (68% CL)']
    """
    return _first(result, Crosses, "crosses", ax, look)


def comparison(result: Comparison, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """The verdict and the best allowed halo, with the band and the limits on single steps.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> band = ehi.confidence_band(lik, np.linspace(200, 1000, 81))
    >>> ax = ehi.plot.comparison(ehi.compare(band, lik.detectors))
    >>> ax.get_legend_handles_labels()[1][-2]
    'CDMS-II-Si, 90% CL'
    """
    return _first(result, Comparison, "compare", ax, look)


def compatibility(result: Compatibility, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """The test statistic in the toys, and its observed value.

    >>> pair = [ehi.load_detector(name) for name in ("cdms-ii-si", "supercdms-2014")]
    >>> test = ehi.compatibility(ehi.Likelihood(pair, ehi.Wimp(9.0)), toys=100)
    >>> ehi.plot.compatibility(test).get_legend_handles_labels()[1][0]
    '100 toys'
    """
    return _first(result, Compatibility, "compatibility", ax, look)


def parameter_map(
    result: ParameterMap | ParameterFit, ax: Axes | None = None, **look: Unpack[Look]
) -> Axes:
    """ΔL along one parameter, or over two. Only with toys are its contours confidence regions.

    Of a `ParameterFit` it shows the survey, with any third parameter profiled out. The best point
    is marked unless the profile is flat. With null experiments it shows each WIMP's verdict, at the
    paper's levels.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.plot.parameter_map(ehi.parameter_map(lik, {"mass": [5, 7, 9]})).get_xlabel()
    '$m$ [GeV]'
    """
    source = "parameter_map, cross_section_map or fit_parameters"
    return _first(result, ParameterMap | ParameterFit, source, ax, look)


def limit(
    v: ValuesLike,
    eta: ValuesLike,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    **pen: Unpack[Pen],
) -> Axes:
    """The values `eta` of an `upper_limit` at the speeds `v`. `label` is taken as plain text.

    >>> ax = ehi.plot.limit([300, 500, 700], [np.inf, 1e-25, 1e-26], label="mine")
    >>> ax.get_legend_handles_labels()[1]
    ['mine']
    """
    curve = Curve(np.asarray(v), np.asarray(eta), label or "", "limit")
    return paint(Chart(SPEED, ETA, [curve]), ax, **pen)


def halo(
    v: ValuesLike,
    eta: ValuesLike,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    **pen: Unpack[Pen],
) -> Axes:
    """The values `eta` of a halo function at the speeds `v`. `label` may hold mathematics.

    Over modulation crosses it keeps their linear axis, for `StandardHalo.eta_modulation`.

    >>> v = np.linspace(200, 1000, 81)
    >>> ehi.plot.halo(v, ehi.StandardHalo().eta(v, ehi.Wimp(9.0), 1e-41)).get_yscale()
    'log'
    """
    curve = Curve(np.asarray(v), np.asarray(eta, float), Math(label or ""), "halo")
    y = ETA._replace(limits=(top / 1e5, top * 10)) if (top := float(curve.y.max())) > 0 else ETA
    return paint(Chart(SPEED, y, [curve], amplitude=Chart(SPEED, AMPLITUDE, [curve])), ax, **pen)


def cross_section_limit(
    mass: ValuesLike,
    cross_section: ValuesLike,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    strongest: ValuesLike | None = None,
    wimp: Wimp | None = None,
    **pen: Unpack[Pen],
) -> Axes:
    """The values of `cross_section_limit` [cm²] at each `mass`. `label` is taken as plain text.

    With a family's `strongest` limit too, the range between the two is shaded. With the `wimp`,
    the axis names its cross section, and the title its interaction.

    >>> ehi.plot.cross_section_limit([6, 10, 30], [1e-40, 1e-42, 1e-43]).get_xlabel()
    '$m$ [GeV]'
    """
    x, y = np.asarray(mass), np.asarray(cross_section)
    label = label or ""
    layers: list[Any] = [Curve(x, y, label, "limit")]
    if strongest is not None:
        low = np.asarray(strongest)
        layers.append(
            Ranges(x, low[None], y[None], [label and f"{label}, other halos"], follows=True)
        )
    axes = Axis("mass", log=True), Axis("cross_section", log=True)
    return paint(Chart(*axes, layers, wimp=wimp), ax, **pen)


def _first(result: Any, kind: Any, source: str, ax: Axes | None, look: Look) -> Axes:
    style.require(result, kind, source)
    return paint(next(charts_to_draw(result)), ax, **look)
