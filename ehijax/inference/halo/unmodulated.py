"""The unmodulated signal that lies under an annual modulation (arXiv:1703.08942)."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import static
from ehijax.detectors.data import checked_edges
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.halo.fit import (
    Fit,
    at_best_scale,
    best_name,
    best_scales,
    boundary_notes,
    candidates_of,
    fit_of,
)
from ehijax.likelihood.model import Likelihood, require_likelihood, seen_by, setup_of, wimp_of
from ehijax.likelihood.table import Candidates
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.levels import checked_levels
from ehijax.profile.nulls import against_of
from ehijax.profile.options import profile_of, toys_for, with_toys
from ehijax.profile.quantities import Fraction, Signal
from ehijax.profile.refusals import require_combinable
from ehijax.profile.scales import rescaled
from ehijax.profile.target import Target
from ehijax.results.certified import Certified, warn_unless_certified
from ehijax.results.charts import Axis, Chart, Curve, Ranges, Rule, across_bins, level_ranges
from ehijax.results.describe import describe_inputs, level_headers, level_names, level_note
from ehijax.results.fields import column, errors, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.limited import limit_fields, limit_notes, limits_in_title
from ehijax.results.summary import Summary
from ehijax.runtime.runs import Monitor

_MAX_BINS = 200

Edge = Float[Values, "levels bins"]


class UnmodulatedSignal(Certified, kind="unmodulated"):
    """The yearly mean signal S⁰ in each bin, and the modulated fraction S¹/S⁰, for any shells.

    Attributes:
        detector, edges, unit: whose signal it is, and the bins in its observable.
        delta_l, cl: each level's ΔL and its confidence level, as for a `Band`.
        rate: S⁰ of the best fit, per kg, day and unit of the observable.
        lower, upper: its range at each level; `upper` is inf where nothing bounds it.
        fraction, fraction_lower, fraction_upper: the same for S¹/S⁰, which is negative where the
            signal peaks in December. It is 0 without any signal.
        accuracy: of each level in each bin, the worst of its four ends.
        against, limit_cl, method, least_delta_l: as for a `Band`.
        toys, seed, lower_error, upper_error: likewise.

    >>> dama, shells = ehi.load_detector("dama-libra-2021"), ehi.GalacticShells()
    >>> found = ehi.unmodulated_signal(ehi.Likelihood(dama, ehi.Wimp(50.0), basis=shells), [2, 6])
    >>> found.lower.shape, found.certified
    ((2, 1), True)
    """

    fit: Fit
    detector: Detector
    unit: str = static()
    edges: Float[Values, " edges"]
    delta_l: Float[Values, " levels"]
    cl: Float[Values, " levels"]
    rate: Float[Values, " bins"] = column("1/(kg day unit)")
    lower: Edge = column("1/(kg day unit)", infinite=True)
    upper: Edge = column("1/(kg day unit)", infinite=True)
    fraction: Float[Values, " bins"] = column()
    fraction_lower: Edge = column(infinite=True)
    fraction_upper: Edge = column(infinite=True)
    accuracy: Accuracy = errors("levels bins", edges=True)
    against: tuple[Detector, ...] | None = stored(default=None, implied=True)
    limit_cl: Scalar | None = stored(default=None, implied=True)
    method: str | None = stored(default=None, static=True, implied=True)
    least_delta_l: Scalar | None = stored(default=None, implied=True)
    toys: int = stored(default=0, static=True, implied=True)
    seed: int = stored(default=0, static=True, implied=True)
    lower_error: Edge | None = column("1/(kg day unit)", default=None, implied=True)
    upper_error: Edge | None = column("1/(kg day unit)", default=None, implied=True)

    @property
    def covers(self) -> bool:
        """Whether `cl` is a confidence level, which only toys make it."""
        return bool(self.toys)

    def _table(self) -> Summary:
        """A row for each bin and level."""
        bins = [f"{low:g} to {high:g}" for low, high in itertools.pairwise(self.edges)]
        names, rows = level_names(self), np.shape(self.lower)
        values = {"S0": self.rate, "lower": self.lower, "upper": self.upper}
        values |= {"S1/S0": self.fraction, "from": self.fraction_lower, "to": self.fraction_upper}
        columns = {
            f"bin [{self.unit}]": [name for name in bins for _ in names],
            "level": names * len(bins),
            **{name: np.broadcast_to(x, rows).T.ravel() for name, x in values.items()},
        }
        notes = [f"S0 is per kg, day and {self.unit}.", level_note(self)]
        if np.isinf(self.upper).any():
            notes.append("inf: the amplitudes do not bound S0 there; add a measured total rate.")
        if not np.all(self.lower):
            notes.append("Where S0 may vanish, the fraction's range is that of single shells.")
        notes += boundary_notes(self.fit, np.ones(len(self.fit.v), bool))
        notes += limit_notes(self, self.lower, "isotropic halo")
        title = f"Unmodulated signal in {self.detector.name}"
        title += f" for any isotropic halo that fits {describe_inputs(self.fit.likelihood)}"
        return Summary(title + limits_in_title(self), columns, tuple(notes), thin=False)

    def _charts(self) -> Sequence[Chart]:
        """S⁰ and the fraction, across each bin."""
        wimp, label = self.fit.likelihood.wimp, best_name(self.fit)
        name, x = self.detector.name, Axis(f"observed [{self.unit}]")

        def layers(best: Values, lower: Values, upper: Values) -> list[Ranges | Curve]:
            energy, best, lower, upper = across_bins(self.edges, best, lower, upper)
            return [level_ranges(self, energy, lower, upper), Curve(energy, best, label)]

        rates = layers(self.rate, self.lower, self.upper)
        top = np.max(self.upper, where=np.isfinite(self.upper), initial=float(self.rate.max()))
        low = max(np.nanmin(self.lower, initial=float(self.rate.min())), top * 1e-4)
        frame = (low / 3, top * 3) if top else None
        shares = layers(self.fraction, self.fraction_lower, self.fraction_upper)
        return [
            Chart(x, Axis(f"$S^0$ [1/(kg day {self.unit})]", bool(top), frame), rates, name, wimp),
            Chart(x, Axis("$S^1/S^0$"), [*shares, Rule("y", 0.0)], "Any isotropic halo", wimp),
        ]

    def _axes(self) -> AxisSizes:
        return {"levels": level_headers(self), "bins": len(self.edges) - 1}


def unmodulated_signal(
    likelihood: Likelihood,
    edges: Float[ValuesLike, " bins+1"] | None = None,
    delta_l: Float[ValuesLike, " levels"] | None = None,
    *,
    cl: Float[ValuesLike, " levels"] | None = None,
    detector: Detector | None = None,
    against: Detector | Sequence[Detector] | None = None,
    limit_cl: Scalar = 0.9,
    method: str | None = None,
    calibrate: int | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> UnmodulatedSignal:
    """The range of the unmodulated signal and of the modulated fraction, on `GalacticShells`.

    Args:
        edges: of bins in the observable; by default the detector's own bins, or else its window.
        delta_l, cl: levels of ΔL, or confidence levels from toys, as for `predict_events`.
        detector: whose signal is meant; by default the likelihood's first one with amplitudes, or
            else its first.
        against, limit_cl, method: null experiments, as for `confidence_band`.
        calibrate, seed, progress, checkpoint: likewise.

    >>> dama, shells = ehi.load_detector("dama-libra-2021"), ehi.GalacticShells()
    >>> lik = ehi.Likelihood(dama, ehi.Wimp(50.0), basis=shells)
    >>> found = ehi.unmodulated_signal(lik, [2, 6], delta_l=2.7)
    >>> print(f"{found.lower[0, 0]:.1f} to {found.upper[0, 0]:.1f}")
    1.0 to 4.0
    """
    require_likelihood(likelihood)
    likelihood.basis.checked_quantity("modulation")
    if detector is None:
        detector = max(likelihood.detectors, key=lambda each: each.is_modulation)
    likelihood, levels = seen_by(likelihood, detector), checked_levels(delta_l, cl)
    target = Target(detector, _checked_bins(detector, edges))
    limits = against_of(against, limit_cl, method)
    monitor = Monitor(progress, checkpoint)
    calibrate = toys_for(likelihood, calibrate, levels, cl is not None and not limits)
    require_combinable(likelihood, limits, toys=calibrate)
    profile = profile_of(likelihood, against=limits, target=target, monitor=monitor)
    profile = with_toys(profile, calibrate, seed, levels, monitor)
    bins = np.arange(len(target.edges) - 1)
    rates, fractions = (
        profile.interval(x, levels) for x in (Signal(bins, as_rate=True), Fraction(bins))
    )
    fit = fit_of(likelihood, profile.minimum(), "limited" if limits else "exchange")
    fitted, (positions, weights) = at_best_scale(fit), candidates_of(fit)
    seen = target._replace(detector=rescaled(detector, best_scales(fit)))
    signals: Any = seen.source(Candidates(setup_of(fitted), wimp_of(fitted)))(positions)
    rate, amplitude = (weights @ x / target.exposures() for x in signals)
    found = UnmodulatedSignal(
        fit=fit,
        detector=detector,
        unit=detector.unit,
        edges=target.edges,
        **levels._asdict(),
        rate=rate,
        lower=rates.edge[0],
        upper=rates.edge[1],
        fraction=safe_divide(amplitude, rate),
        fraction_lower=fractions.edge[0],
        fraction_upper=fractions.edge[1],
        accuracy=rates.accuracy.joined(fractions.accuracy).worst(axis=0),
        toys=int(calibrate),
        seed=int(seed),
        lower_error=None if rates.spread is None else rates.spread[0],
        upper_error=None if rates.spread is None else rates.spread[1],
        least_delta_l=profile.least_delta_l() if limits else None,
        **limit_fields(limits),
    )
    return warn_unless_certified(found)


def _checked_bins(detector: Detector, edges: ValuesLike | None) -> Float[Values, " bins+1"]:
    bins = checked_edges("edges", detector.data.edges if edges is None else edges)
    if len(bins) - 1 > _MAX_BINS:
        raise InputError(f"{len(bins) - 1} bins are more than {_MAX_BINS}; give fewer edges")
    detector.require_in_window("the edge", bins)
    return bins
