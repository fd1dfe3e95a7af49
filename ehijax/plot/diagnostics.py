"""Plots of the detector's response, and of the proof that a fit is the best."""

from typing import Unpack

import numpy as np
from matplotlib.axes import Axes

from ehijax.core.arrays import ValuesLike
from ehijax.inference.halo.fit import Fit, at_best_scale
from ehijax.likelihood.model import Likelihood
from ehijax.plot import style, titles
from ehijax.plot.look import Look, checked, pen
from ehijax.results.charts import SPEED

#: With more curves than this, a legend would hide them.
_MOST_LABELS = 8
_MOST_CURVES = 200


def h(likelihood: Likelihood, v: ValuesLike, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """MT·H_a at the speeds `v`, for each event or bin; of over 200, for an even sample.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.plot.h(lik, np.linspace(200, 1000, 81)).get_legend_handles_labels()[1]
    ['8.2 keV', '9.5 keV', '12.3 keV']
    """
    style.require(likelihood, Likelihood, "Likelihood")
    rows = np.asarray(likelihood.h(v))
    analysed = [detector.data.for_likelihood() for detector in likelihood.detectors]
    units = {f"day/{data.unit}" if data.unbinned else "" for data in analysed}
    unit = f" [{units.pop()}]" if len(units) == 1 and "" not in units else ""
    ax = style.axis(ax, SPEED.label, f"$MT\\,H_a${unit}", titles.title_of(likelihood))
    look = checked(look)
    labels, lead = [], f"{look['label']}, " if "label" in look else ""
    for data in analysed:
        owner = f"{style.literal(data.name)}, " if len(analysed) > 1 else ""
        labels += [lead + owner + place for place in data.labels(digits=4)]
    for row in range(0, len(rows), len(rows) // (_MOST_CURVES + 1) + 1):
        label = labels[row] if len(rows) <= _MOST_LABELS else None if row else look.get("label")
        style.curve(ax, v, rows[row], "h", label=label, **pen(look))
    ax.margins(x=0)
    return style.legend(ax)


def xi(
    source: Likelihood | Fit, v: ValuesLike, ax: Axes | None = None, **look: Unpack[Look]
) -> Axes:
    """ξ at the speeds `v`. For a fit also Σ_a H_a/γ_a, which touches ξ from below at each step.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> len(ehi.plot.xi(lik, np.linspace(200, 1000, 81)).lines)
    1
    """
    likelihood = at_best_scale(source) if isinstance(source, Fit) else source
    style.require(likelihood, Likelihood, "Likelihood or best_fit")
    total = np.asarray(likelihood.xi(v))
    ax = style.axis(ax, SPEED.label, r"$\xi$ [day]", titles.title_of(likelihood))
    style.curve(ax, v, total, "xi", **{"color": style.SIGNAL, "label": r"$\xi$", **checked(look)})
    if isinstance(source, Fit):
        weighted = total - np.asarray(source.q(v)) / 2
        style.curve(ax, v, weighted, "xi", color=style.BLUE, label=r"$\sum_a H_a/\gamma_a$")
        _mark_steps(ax, source, v, weighted)
    ax.margins(x=0)
    return style.legend(ax)


def q(result: Fit, v: ValuesLike, ax: Axes | None = None, **look: Unpack[Look]) -> Axes:
    """q at the speeds `v`. The fit is the best if q is nowhere negative, and zero at each step.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.plot.q(ehi.best_fit(lik), np.linspace(200, 1000, 81)).get_legend_handles_labels()[1]
    ['$q$', 'steps of the best fit']
    """
    style.require(result, Fit, "best_fit")
    values = np.asarray(result.q(v))
    ax = style.axis(ax, SPEED.label, "$q$ [day]", titles.title_of(result.likelihood))
    ax.axhline(0, **style.ROLES["zero"])
    style.curve(ax, v, values, "q", **{"label": "$q$", **checked(look)})
    _mark_steps(ax, result, v, values)
    ax.margins(x=0)
    return style.legend(ax)


def _mark_steps(ax: Axes, result: Fit, v: ValuesLike, values: np.ndarray) -> None:
    """Mark the steps, and frame the `values` round them, since they can grow far beyond."""
    v = np.asarray(v, float).ravel()
    steps = result.v[(result.v >= v.min()) & (result.v <= v.max())]
    for number, step in enumerate(steps):
        label = None if number else "steps of the best fit"
        ax.axvline(step, color=style.GREY, linewidth=0.8, linestyle=":", label=label)
    if len(steps) and len(near := values[v <= 1.1 * steps[-1]]) and (top := near.max()) > 0:
        ax.set_ylim(min(near.min(), -0.05 * top), 1.8 * top)
