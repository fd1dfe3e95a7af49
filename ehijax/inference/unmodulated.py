"""The unmodulated signal that lies under an annual modulation (arXiv:1703.08942)."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values, ValuesLike
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import static
from ehijax.detectors.data import checked_edges
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.accuracy import until_certified
from ehijax.inference.charts import Axis, Chart, Curve, Ranges, Rule, across_bins
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column, stored
from ehijax.inference.fit import Fit, boundary_notes, candidates_of, solved
from ehijax.inference.levels import checked_levels, level_headers, level_names
from ehijax.inference.predicting import target_of
from ehijax.inference.result import AxisSizes, Certified
from ehijax.inference.summary import Summary
from ehijax.likelihood.model import Likelihood, require_likelihood, seen_by, wimp_of
from ehijax.likelihood.table import Response
from ehijax.solvers.ratios import ratio_edges
from ehijax.solvers.sweeps import pinned_edges

_MAX_BINS = 200
_SIDES = np.array([False, True])[:, None, None]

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
        gap, table_error: as for a `Band`; the largest among the four ends.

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
    lower: Edge = column("1/(kg day unit)")
    upper: Edge = column("1/(kg day unit)", infinite=True)
    fraction: Float[Values, " bins"] = column()
    fraction_lower: Edge = column()
    fraction_upper: Edge = column()
    gap: Edge = stored(infinite=True)
    table_error: Edge = stored(infinite=True)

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
        levels = ", ".join(f"{level:.4g}" for level in self.delta_l)
        notes = [f"S0 is per kg, day and {self.unit}. Delta L = {levels}."]
        if np.isinf(self.upper).any():
            notes.append("inf: the amplitudes do not bound S0 there; add a measured total rate.")
        if not np.all(self.lower):
            notes.append("Where S0 may vanish, the fraction's range is that of single shells.")
        notes += boundary_notes(self.fit, np.ones(len(self.fit.v), bool))
        title = f"Unmodulated signal in {self.detector.name}"
        title += f" for any isotropic halo that fits {describe_inputs(self.fit.likelihood)}"
        return Summary(title, columns, tuple(notes), thin=False)

    def _charts(self) -> Sequence[Chart]:
        """S⁰ and the fraction, across each bin."""
        order, wimp = np.argsort(self.delta_l), self.fit.likelihood.wimp
        labels = [level_names(self)[level] for level in order]
        name, x = self.detector.name, Axis(f"observed [{self.unit}]")

        def layers(best: Values, lower: Values, upper: Values) -> list[Ranges | Curve]:
            energy, best, lower, upper = across_bins(self.edges, best, lower[order], upper[order])
            return [Ranges(energy, lower, upper, labels), Curve(energy, best, "best fit")]

        rates = layers(self.rate, self.lower, self.upper)
        top = np.max(self.upper, where=np.isfinite(self.upper), initial=float(self.rate.max()))
        low = max(np.min(self.lower), top * 1e-4)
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
) -> UnmodulatedSignal:
    """The range of the unmodulated signal and of the modulated fraction, on `GalacticShells`.

    Args:
        edges: of bins in the observable; by default the detector's own bins, or else its window.
        delta_l, cl: the levels, as for `confidence_band`.
        detector: whose signal is meant; by default the likelihood's first one with amplitudes, or
            else its first.

    >>> dama, shells = ehi.load_detector("dama-libra-2021"), ehi.GalacticShells()
    >>> lik = ehi.Likelihood(dama, ehi.Wimp(50.0), basis=shells)
    >>> found = ehi.unmodulated_signal(lik, [2, 6], delta_l=2.7)
    >>> print(f"{found.lower[0, 0]:.1f} to {found.upper[0, 0]:.1f}")
    1.1 to 3.9
    """
    require_likelihood(likelihood)
    likelihood.basis.checked_quantity("modulation")
    if detector is None:
        detector = max(likelihood.detectors, key=lambda each: each.is_modulation)
    likelihood = seen_by(likelihood, detector)
    (levels, shares), bins = checked_levels(delta_l, cl), _checked_bins(detector, edges)
    target = target_of(detector, bins)
    size = detector.exposure * (bins[1:] - bins[:-1])

    def run(lik: Likelihood) -> UnmodulatedSignal:
        fit, table, best = solved(lik)
        source, own = (
            Response(table.response.setup, wimp_of(lik)).source_for(*target),
            len(table.background.columns.cost),
        )

        def harmonics(positions: Values) -> tuple[Values, Values]:
            average, modulation = source(positions)
            assert modulation is not None  # the basis was checked to have it
            return average, modulation

        signals = harmonics(table.problem.columns.position[own:])
        xp = namespace(signals, size)
        mean, swing = (xp.pad(x.T / size[:, None], ((0, 0), (own, 0))) for x in signals)
        level = levels[:, None] * np.ones((2, 1, len(size)))
        rates = pinned_edges(table.problem, best, fit.neg2_log_l, mean, level, _SIDES)
        ratios = ratio_edges(table.problem, best, fit.neg2_log_l, swing, mean, levels)
        positions, weights = candidates_of(fit)
        rate, amplitude = (weights @ x / size for x in harmonics(positions))
        gap, error = (
            xp.maximum(a, b).max(axis=0)
            for a, b in ((rates.gap, ratios.gap), (rates.error, ratios.error))
        )
        return UnmodulatedSignal(
            fit=fit,
            detector=detector,
            unit=detector.unit,
            edges=bins,
            delta_l=levels,
            cl=shares,
            rate=rate,
            lower=rates.edge[0],
            upper=rates.edge[1],
            fraction=safe_divide(amplitude, rate),
            fraction_lower=ratios.edge[0],
            fraction_upper=ratios.edge[1],
            gap=gap,
            table_error=error,
        )

    return until_certified(likelihood, run)


def _checked_bins(detector: Detector, edges: ValuesLike | None) -> Float[Values, " bins+1"]:
    bins = checked_edges("edges", detector.data.edges if edges is None else edges)
    if len(bins) - 1 > _MAX_BINS:
        raise InputError(f"{len(bins) - 1} bins are more than {_MAX_BINS}; give fewer edges")
    detector.require_in_window("the edge", bins)
    return bins
