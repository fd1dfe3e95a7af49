"""Whether several experiments can share one halo function."""

import os

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import static
from ehijax.detectors.neutrinos import with_own_fluxes
from ehijax.errors import InputError
from ehijax.inference.halo.fit import Fit, fit_of
from ehijax.likelihood.model import Likelihood, remade, require_likelihood, with_detectors
from ehijax.likelihood.validation import require_independent
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.joint import refit_apart
from ehijax.profile.nominal import drawn
from ehijax.profile.options import profile_of
from ehijax.profile.refusals import require_combinable
from ehijax.profile.toys import MAX_TOYS, checked_seed, p_value
from ehijax.results.certified import Certified, warn_unless_certified
from ehijax.results.charts import Axis, Bars, Chart, Math, Rule, closed, detector_names
from ehijax.results.describe import describe_inputs
from ehijax.results.fields import column, errors
from ehijax.results.keys import AxisSizes
from ehijax.results.summary import Summary
from ehijax.runtime.blocks import run_toys
from ehijax.runtime.runs import Monitor


class Compatibility(Certified, kind="compatibility"):
    """The joint minimum against the sum of the separate minima (arXiv:1409.5446).

    Attributes:
        fit: the joint best fit, from which the toys are drawn.
        separate: each detector's own minimum of −2 ln L.
        statistic: the joint minimum less their sum.
        toy_statistics: the same for each toy.
        p_value: (1 + toys with at least that statistic) / (1 + toys).
        p_error: its Monte Carlo standard deviation.
        accuracy: the worst of the joint and the separate minima, and the gap of the toys.

    >>> detectors = [ehi.load_detector(name) for name in ("cdms-ii-si", "supercdms-2014")]
    >>> found = ehi.compatibility(ehi.Likelihood(detectors, ehi.Wimp(9.0)), toys=200)
    >>> print(found.separate.round(1), found.p_value < 0.1)
    [10.8  4.3] True
    """

    fit: Fit
    separate: Float[Values, " detectors"]
    statistic: Scalar
    p_value: Scalar
    p_error: Scalar
    toy_statistics: Float[Values, " toys"] = column(infinite=True)
    accuracy: Accuracy = errors()
    seed: int = static()

    def _table(self) -> Summary:
        """The minima and the p-value."""
        title = describe_inputs(self.fit.likelihood)
        toys = len(self.toy_statistics)
        verdict = f"p = {self.p_value:.2g} +- {self.p_error:.1g} from {toys} toys."
        if self.p_value * (toys + 1) < 1.5:
            verdict = f"No toy of {toys} is as far apart, so p is below about {3 / toys:.1g}."
        names = [detector.name for detector in self.fit.likelihood.detectors]
        return Summary(
            f"Compatibility of {title}",
            {"fit": [*names, "joint"], "-2 ln L": np.append(self.separate, self.fit.neg2_log_l)},
            (f"Joint minus separate: {self.statistic:.3f}. {verdict}",),
        )

    def _charts(self) -> list[Chart]:
        """The statistic in the toys, and as observed."""
        toys, seen, lik = self.toy_statistics, float(self.statistic), self.fit.likelihood
        top = 1.1 * max(closed(toys).max(initial=1.0), seen)
        counts, edges = np.histogram(toys, 40, (0, top))
        p = rf"$p$ = {self.p_value:.2g} $\pm$ {self.p_error:.1g}"
        if self.p_value * (len(toys) + 1) < 1.5:
            p = "beyond every toy"
        observed = Rule("x", seen, Math(f"observed: {p}"), "fit")
        layers = Bars(edges, counts, f"{len(toys):,} toys"), observed
        x = Axis(r"joint minimum of $-2\ln L$ less the separate minima", limits=(-0.01 * top, top))
        y = Axis("toys", log=True, limits=(0.5, 1.25 * counts.max(initial=1)))
        return [Chart(x, y, layers, detector_names(lik), lik.wimp, frame="widen")]

    def _papers(self) -> list[tuple[str, str]]:
        return [("arXiv:1409.5446", "the test of compatibility")]

    def _axes(self) -> AxisSizes:
        return {"detectors": len(self.fit.likelihood.detectors)}


def compatibility(
    likelihood: Likelihood,
    *,
    toys: int = 1000,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Compatibility:
    """Test whether the detectors of `likelihood` agree on a halo function, with a p-value.

    `progress` and `checkpoint` are as for `profile_scan`.

    >>> detectors = [ehi.load_detector(name) for name in ("cdms-ii-si", "supercdms-2014")]
    >>> found = ehi.compatibility(ehi.Likelihood(detectors, ehi.Wimp(9.0)), toys=200)
    >>> print(f"{found.statistic:.1f}")
    6.5
    """
    count, seed = checks.count("toys", toys, 1, MAX_TOYS), checked_seed(seed)
    require_likelihood(likelihood)
    require_combinable(likelihood, toys=count)
    if len(likelihood.detectors) < 2:
        raise InputError("a compatibility test needs two or more detectors; add another")
    apart = list(map(with_own_fluxes, likelihood.detectors))
    if any(x is not y for x, y in zip(apart, likelihood.detectors, strict=True)):
        likelihood = remade(likelihood, detectors=apart)
    require_independent([[detector] for detector in likelihood.detectors])
    joint = profile_of(likelihood)
    alone = [profile_of(with_detectors(likelihood, [d])) for d in likelihood.detectors]
    best, separate = joint.minimum(), [profile.minimum() for profile in alone]
    (gamma,) = joint.expected(jax.tree.map(lambda x: x[None], best.halo))

    def fit_toys(size: int, rng: np.random.Generator) -> tuple[Values, Values]:
        data = drawn(joint, gamma, best.halo.outer, size, rng)
        together, apart = joint.refit(data), refit_apart(joint, alone, data)
        excess = together.free - sum(x.free for x in apart)
        return np.maximum(excess, 0.0), np.max([x.gap for x in (together, *apart)], axis=0)

    monitor = Monitor(progress, checkpoint)
    simulated, gaps = run_toys(fit_toys, joint.inputs, count, seed, monitor, "compatibility")
    minima = np.array([x.value for x in separate])
    statistic = np.maximum(best.value - minima.sum(), 0.0)
    p = np.float64(p_value(simulated, statistic))
    accuracy = best.accuracy.joined(*(x.accuracy for x in separate), Accuracy(gaps.max()))
    found = minima, statistic, p, np.sqrt(p * (1 - p) / count), simulated, accuracy, seed
    return warn_unless_certified(Compatibility(fit_of(likelihood, best), *found))
