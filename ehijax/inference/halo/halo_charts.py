"""What the charts of halo functions are made of: their frames, best fits and bands' outlines."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.likelihood.model import Likelihood
from ehijax.response.basis import BOUNDARY_LABELS
from ehijax.results import charts
from ehijax.results.charts import Chart, Curve, Layer, Markers, Points, closed

Edges = Float[Values, "levels points"]

#: Points of a halo function that has no steps.
_CURVE_POINTS = 2001


def halo_chart(
    lik: Likelihood, v: Values, eta: Values, layers: Sequence[Layer], signed: bool = False
) -> Chart:
    """A chart of η̃c², or of its amplitude if that is `signed`, framed round `v` and any `eta`."""
    low, high, y = v.min(), v.max(), charts.AMPLITUDE if signed else charts.ETA
    x = charts.SPEED._replace(limits=(low, high) if low < high else (low - 50, low + 50))
    if eta.size:
        low, high = eta.min(), eta.max()
        y = y._replace(limits=(low, high) if low < high else (low / 10, low * 10))
    return Chart(x, y, layers, charts.detector_names(lik), lik.wimp, frame="widen")


def step_layers(start: Scalar, v: Points, eta: Points, boundary: Sequence[str]) -> Iterator[Layer]:
    """Each step of a fit, from `start` on. One on a `boundary` is marked at its corner."""
    x, y = np.append(start, v), np.append(eta, 0.0)
    for a, kind in enumerate(boundary):
        yield Curve(x[[a, a + 1, a + 1]], y[[a, a, a + 1]], role="boundary" if kind else "fit")
        if kind:
            label = "" if kind in boundary[:a] else f"step {BOUNDARY_LABELS[kind]}"
            yield Markers(x[[a + 1]], y[[a]], label, role="corner")


def sampled(likelihood: Likelihood, halo: Callable[[Values], Values]) -> tuple[Points, Points]:
    """Speeds up to well beyond those of the fastest shell, and the values of `halo` at them."""
    v = np.linspace(0, 2.5 * likelihood.basis.fastest(likelihood.v_max), _CURVE_POINTS)
    return v, np.asarray(halo(v))


def firm_heights(eta: Points, boundary: Sequence[str]) -> np.ndarray:
    """The heights that a frame should show: those that the data fix, if there are any."""
    firm = np.isin(boundary, ("", "v_max", "v_escape", "rest"))
    return np.asarray(eta)[firm if firm.any() else slice(-1, None)]


def band_frame(heights: Values, lower: Edges, upper: Edges) -> np.ndarray:
    """From under the lowest upper edge to well above the fit, and not up the threshold's wall."""
    heights, lowest = np.asarray(heights), np.sort(closed(upper))[:1]
    if not len(heights):
        heights = lowest * 30 if len(lowest) else closed(lower)
    if not len(heights):
        return heights
    return np.array([min([*heights / 30, *lowest / 3]), max([*heights, *lowest]) * 100])


def amplitude_frame(best: Points, lower: Edges, upper: Edges) -> np.ndarray:
    """Round zero, the `best` fit and the typical edges, and not up the threshold's wall."""
    values, peak = np.vstack([lower, upper, best]), np.abs(best).max()
    typical = np.median(edges) if len(edges := closed(np.abs(values[:-1]))) else 0.0
    reach = 2.5 * max(peak, min(typical, 3 * peak or np.inf))
    low, high = np.clip([np.nanmin(values), np.nanmax(values)], -reach, reach)
    return np.array([min(low, 0.0) - 0.05 * reach, max(high, 0.0) + 0.05 * reach] if reach else [])


def outline(
    v: Points, lower: Edges, upper: Edges, v_zero: Values | None
) -> tuple[Points, Edges, Edges]:
    """A band's speeds and edges, with more points where a lower edge falls linearly to zero."""
    order = np.argsort(v)
    v, edges = np.asarray(v)[order], np.array([lower, upper])[..., order]
    ends, above = () if v_zero is None else enumerate(v_zero), edges[0] > 0
    falls = {k: (v[above[k]][-1], end) for k, end in ends if above[k].any() and end < np.inf}
    extra = [end - (end - start) * np.geomspace(1e-4, 1, 24) for start, end in falls.values()]
    fine = np.unique(np.concatenate([v, *extra]))
    with np.errstate(divide="ignore", invalid="ignore"):  # an open edge stays open up to the next
        found = np.exp([[np.interp(fine, v, row) for row in side] for side in np.log(edges)])
    found[..., np.searchsorted(fine, v)] = edges
    for k, (start, end) in falls.items():
        falling = (start < fine) & (fine < end)
        found[0, k, falling] = edges[0, k, v == start][0] * (end - fine[falling]) / (end - start)
    return fine, found[0], np.where(np.isnan(found[1]), np.inf, found[1])
