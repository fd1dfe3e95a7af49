"""The pointwise confidence band round the best fit."""

import os
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Values, ValuesLike
from ehijax.core.host import namespace, tracing
from ehijax.core.pytree import altered, static
from ehijax.detectors.energy_scale import require_fixed_scale
from ehijax.inference.accuracy import until_certified, warn_unless_certified
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column, stored
from ehijax.inference.fit import Fit, Solved, best_fit, solved
from ehijax.inference.levels import checked_levels, level_headers, level_names
from ehijax.inference.over_scales import has_free_scale, joined_band
from ehijax.inference.result import AxisSizes, Certified
from ehijax.inference.summary import Summary
from ehijax.inference.toys import checked_seed, checked_toys, require_concrete
from ehijax.likelihood.model import Likelihood, pin_speeds
from ehijax.runtime.runs import Monitor
from ehijax.solvers.sweeps import pinned_edges

#: With fewer signal events than this, a band from χ² says that its levels are approximate.
_FEW_EVENTS = 50
#: The speed at which a lower edge reaches zero is bracketed to this width [km/s], in such parts.
_BRACKET, _PARTS = 0.5, 31
#: Asking for an edge at so high a ΔL gives the ΔL of no halo function above the speed.
_UNREACHABLE = 1e6
_SIDES = np.array([False, True])[:, None, None]

Edge = Float[Values, "levels speeds"]


class Band(Certified, kind="band", plot="band"):
    """For each speed, the range of η̃c² that some halo function within ΔL of the best fit reaches.

    Attributes:
        v: the speeds [km/s].
        delta_l, cl: each level's ΔL and its confidence level, as χ² with one degree of freedom
            relates them.
        lower, upper: the edges [1/day]; 0 and inf where they are open.
        v_zero: for each level, the speed from which the lower edge is zero [km/s]. It is the lowest
            of `v` if the edge is zero at all of them, inf if at none, and None under `jit`.
        critical, critical_lower: the ΔL at the upper and the lower edges, which toys replace. An
            edge that is open at any ΔL needs no toys, and keeps `delta_l`.
        calibrated: for each speed, whether the edges come from toys.
        lower_error, upper_error: the edges' standard deviations from the finite number of toys.
        gap: how far, at most, the fit pinned at either edge is from its minimum on the table.
        table_error: an estimate of what a finer table would change in its ΔL.
        edge_error: the same for either edge, relative to it. With shells, relative to its distance
            from the best fit, if that is larger.
        quantity: "average" for η̃c², or "modulation" for its amplitude η̃¹c². The edges of that may
            be negative; they are ±inf where open, and `v_zero` is None.
        toys, seed: of the calibration; 0 toys without one.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.confidence_band(lik, np.linspace(400, 700, 4)).v_zero.round()
    array([566., 558.])
    """

    fit: Fit
    v: Float[Values, " speeds"] = column("km/s")
    delta_l: Float[Values, " levels"]
    cl: Float[Values, " levels"]
    lower: Edge = column("1/day", infinite=True)
    upper: Edge = column("1/day", infinite=True)
    critical: Edge = column()
    gap: Edge = column(infinite=True)
    calibrated: Bool[Values, " speeds"] = column()
    toys: int = static()
    seed: int = static()
    table_error: Edge | None = column(default=None, infinite=True)
    edge_error: Edge | None = column(default=None, infinite=True)
    v_zero: Float[Values, " levels"] | None = stored("km/s", default=None, infinite=True)
    critical_lower: Edge | None = column(default=None)
    lower_error: Edge | None = column("1/day", default=None)
    upper_error: Edge | None = column("1/day", default=None)
    quantity: str = stored(default="average", static=True, implied=True)

    def _table(self) -> Summary:
        """The edges at each speed."""
        columns, names = {"v [km/s]": self.v}, level_names(self)
        for level, name in enumerate(names):
            for side in ("lower", "upper"):
                columns[f"{name} {side}"] = getattr(self, side)[level]
                if (error := getattr(self, f"{side}_error")) is not None:
                    columns[f"{name} {side} +-"] = error[level]
        what, least = ("eta", 0) if self.quantity == "average" else ("the amplitude eta^1", "-inf")
        notes = [f"{self._source()}. {least} and inf are open edges."]
        ends = () if self.v_zero is None else zip(names, self.v_zero, strict=True)
        if closing := [f"{v:.1f} km/s at {name}" for name, v in ends if self.v.min() < v < np.inf]:
            how = ", with the toys' Delta L interpolated between the speeds" * bool(self.toys)
            notes.append(f"The lower edge is zero from {' and '.join(closing)}{how}.")
        title = f"Band on {what} [1/day] for {describe_inputs(self.fit.likelihood)}"
        return Summary(title, columns, tuple(notes))

    def _source(self) -> str:
        """Where the critical values come from."""
        plain = "Delta L = " + ", ".join(f"{level:.4g}" for level in self.delta_l)
        if not self.toys:
            return plain
        if self.lower_error is not None:
            return f"Delta L from {self.toys} toys at each point tested; +- is their own error"
        return (
            f"Delta L from {self.toys} toys of the smoothed best fit at {np.sum(self.calibrated)}"
            f" of {len(self.v)} speeds, and elsewhere {plain}. Such toys can undercover:"
            " run it again"
        )

    def _caveats(self) -> tuple[str, ...]:
        if self.toys or np.sum(self.fit.signal_events) >= _FEW_EVENTS:
            return ()
        return (
            "With so few signal events the levels are approximate; calibrate=1000 sets them by"
            " toys.",
        )

    def _axes(self) -> AxisSizes:
        return {"levels": level_headers(self)}


def confidence_band(
    likelihood: Likelihood,
    v: Float[ValuesLike, " speeds"],
    delta_l: Float[ValuesLike, " levels"] | None = None,
    *,
    cl: Float[ValuesLike, " levels"] | None = None,
    calibrate: int = 0,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    quantity: str = "average",
) -> Band:
    """The pointwise confidence band at speeds `v` (arXiv:1507.03902, eqs. 4.12 to 4.14).

    Each edge is found as a root of ΔL, and not read off a grid.

    Args:
        delta_l: the levels; by default the paper's 1.0 and 2.7.
        cl: or confidence levels such as 0.9, turned into ΔL by Wilks' theorem.
        calibrate: a number of toys for each point tested, whose quantiles of ΔL then replace those
            of χ².
        progress, checkpoint: as for `profile_scan`.
        quantity: with shells, "modulation" gives the band on the amplitude η̃¹c².

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> band = ehi.confidence_band(lik, [500.0], delta_l=2.7)
    >>> print(f"{band.lower[0, 0]:.2g} to {band.upper[0, 0]:.2g}")
    2.5e-27 to 3.3e-25
    """
    speeds = pin_speeds(likelihood, v)
    quantity = likelihood.basis.checked_quantity(quantity)
    levels, shares = checked_levels(delta_l, cl)
    seed = checked_seed(seed)
    if toys := checked_toys("calibrate", calibrate, shares.max()):
        require_concrete(likelihood, speeds)
        require_fixed_scale(likelihood.detectors, "toys")
    if has_free_scale(likelihood):
        options: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint}

        def fixed(lik: Likelihood, own: Float[Values, " levels"]) -> Band:
            return confidence_band(lik, speeds, own, quantity=quantity, **options)

        band = joined_band(likelihood, best_fit, levels, fixed)
        return warn_unless_certified(altered(band, cl=shares))
    monitor, plain = Monitor(progress, checkpoint), levels[:, None] * np.ones((2, 1, len(speeds)))

    def at(critical: Float[Values, "2 levels speeds"], lik: Likelihood) -> Band:
        fit, table, best = found = solved(lik)
        needed, place = _distinct_speeds(lik, speeds)
        pins, level = table.pins(speeds[needed], quantity), critical[..., needed]
        edges = pinned_edges(
            table.problem, best, fit.neg2_log_l, pins, level, _SIDES, monitor, "band"
        )
        lower, upper = edges.edge[..., place]
        error = namespace(edges).maximum(edges.error, fit.table_error)
        gap, error, drift = (x.max(axis=0)[:, place] for x in (edges.gap, error, edges.drift))
        closing = None
        if quantity == "average" and not tracing():
            closing = _closing_speeds(found, speeds, lower, critical[0])
        return Band(
            fit=fit,
            v=speeds,
            delta_l=levels,
            cl=shares,
            lower=lower,
            upper=upper,
            critical=critical[1],
            gap=gap,
            calibrated=np.zeros(len(speeds), bool),
            toys=0,
            seed=seed,
            table_error=error,
            edge_error=drift,
            v_zero=closing,
            quantity=quantity,
        )

    band = until_certified(likelihood, lambda lik: at(plain, lik))
    if not toys:
        return band

    from ehijax.inference import calibration  # most runs do not need it

    fit, table, best = found = solved(band.fit.likelihood)
    pins = table.pins(speeds, quantity)
    critical, gap = calibration.calibrate(
        likelihood, found, speeds, quantity, shares, levels, toys, seed, monitor
    )
    ends = pinned_edges(table.problem, best, fit.neg2_log_l, pins, critical[::2], _SIDES).edge
    errors = np.abs(np.diff(np.where(np.isfinite(ends), ends, 0.0), axis=0))[0] / 2

    def calibrated(lik: Likelihood) -> Band:
        band = at(critical[1], lik)
        return altered(
            band,
            gap=np.maximum(band.gap, gap),
            calibrated=~band.calibrated,
            toys=toys,
            critical_lower=critical[1, 0],
            lower_error=errors[0],
            upper_error=errors[1],
        )

    return until_certified(band.fit.likelihood, calibrated)


def _distinct_speeds(likelihood: Likelihood, v: Float[Values, " speeds"]) -> tuple[Any, Any]:
    """The speeds to solve for, and the place of each among them.

    Beyond the reach of all candidates both edges are zero, so that one speed stands for the rest.
    """
    if tracing():
        return slice(None), slice(None)
    beyond = np.asarray(v) > likelihood.basis.fastest(likelihood.v_max)
    return np.unique(np.where(beyond, beyond.argmax(), np.arange(len(v))), return_inverse=True)


def _closing_speeds(
    found: Solved, v: Float[Values, " speeds"], lower: Edge, critical: Edge
) -> Float[np.ndarray, " levels"]:
    """Where each lower edge reaches zero: there, the ΔL of no halo above that speed is critical."""
    order, (fit, table, best) = np.argsort(v), found
    v, lower, critical = np.asarray(v)[order], lower[:, order], critical[:, order]
    last = np.where(lower > 0, np.arange(len(v)), -1).max(axis=1)
    closing = np.where(last < 0, v[0], np.inf)
    if not len(inside := np.flatnonzero((last >= 0) & (last < len(v) - 1))):
        return closing
    low, high, row = v[last[inside]], v[last[inside] + 1], np.arange(len(inside))
    while True:
        trials = np.linspace(low, high, _PARTS + 1, axis=1)
        pins, level = table.pins(trials.ravel()), np.full(trials.size, _UNREACHABLE)
        rise = pinned_edges(table.problem, best, fit.neg2_log_l, pins, level, False).rise
        limits = [np.interp(x, v, y) for x, y in zip(trials, critical[inside], strict=True)]
        excess = rise.reshape(trials.shape) - np.array(limits)
        cell = np.clip(np.sum(excess > 0, axis=1), 1, _PARTS)
        low, high = trials[row, cell - 1], trials[row, cell]
        if np.max(high - low) <= _BRACKET:
            before, after = excess[row, cell - 1], excess[row, cell]
            share = np.clip(before / np.maximum(before - after, 1e-300), 0.0, 1.0)
            closing[inside] = low + share * (high - low)
            return closing
