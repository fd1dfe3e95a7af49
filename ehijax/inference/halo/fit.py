"""The halo function that fits the data best."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import no_derivative, safe_divide
from ehijax.core.pytree import altered, constant, is_traced, static
from ehijax.inference.energy_scale import ScaleProfile, scale_profile
from ehijax.inference.halo.halo_charts import firm_heights, halo_chart, sampled, step_layers
from ehijax.inference.halo.shell_charts import shell_charts
from ehijax.likelihood import fitted
from ehijax.likelihood.model import Likelihood, setup_of, wimp_of, with_detectors
from ehijax.likelihood.table import Candidates, carried
from ehijax.likelihood.terms import background_units
from ehijax.physics.halos import Halo
from ehijax.physics.weighted_halos import weighted_sum
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.answers import Optimum
from ehijax.profile.envelope import differentiated_minimum, is_only_differentiated
from ehijax.profile.halo_sets.multistart import Multistart, multistart_settings
from ehijax.profile.options import profile_of
from ehijax.profile.refusals import require_combinable
from ehijax.profile.scales import at_scales
from ehijax.profile.significance import SignalTest, signal_test
from ehijax.profile.toys import MAX_TOYS, checked_seed
from ehijax.response.basis import BOUNDARIES
from ehijax.response.jumps import Jumps
from ehijax.response.references import References
from ehijax.results.certified import Certified, warn_unless_certified
from ehijax.results.charts import AMPLITUDE, Chart, Curve, Rule
from ehijax.results.describe import describe_inputs, halo_name
from ehijax.results.fields import column, errors, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.result import Search
from ehijax.results.summary import Summary
from ehijax.runtime.runs import Monitor
from ehijax.solvers import sensitivity

#: The distance over which the response is differenced, as a share of a step's speed.
_NUDGE = 3e-5


class Fit(Certified, kind="fit"):
    """The best fit, eq. 4.3: η̃c² is `eta[a]` from `v[a − 1]` to `v[a]`, and zero beyond.

    On the basis `GalacticShells`, each entry of `v` is a shell's speed in the Galaxy, `weights` are
    the shells' and `eta[a]` is what those from `a` on give at v = 0. `eta_at` and `modulation_at`
    give the halo function.

    Under `jit`, `vmap` or `grad`, and in what `vmap` returns, the steps are padded to a fixed
    number with steps of height zero at `v_max`. `neg2_log_l` and `eta_at` have derivatives. Those
    of `v` and `eta` are NaN, since steps come and go.

    Attributes:
        method: "exchange", "multistart", or "limited" for the best halo that some limits allow.
        neg2_log_l: the minimum of −2 ln L.
        accuracy: every part of its error, and the gap of any toys.
        background_scale: the profiled background normalisations, in the order of the detectors.
            Where there is no background model, it is the background in each bin, in the unit of
            that bin's value.
        signal_test: no signal against toys, if `best_fit` was asked for any.
        chi_squared: for each detector with bins; for counts, 2 Σ [γ − n + n ln(n/γ)].
        energy_scale: its profile, if it is a nuisance parameter. The steps are those at its `best`
            value, and `neg2_log_l` holds the penalty.
        cross_section: with a family of halos, σ_ref [cm²]. The halo is then many small steps.
        mixture: for mixtures of halos that move, the part of that cross section in each reference.

    >>> fit = ehi.best_fit(ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0)))
    >>> fit.v.round(), fit.signal_events.round(1), fit.certified
    (array([507., 580.]), array([1.2, 1.7]), True)
    """

    method: str = static()
    _search: Search | None = static()
    likelihood: Likelihood
    neg2_log_l: Scalar = stored(infinite=True)
    accuracy: Accuracy = errors()
    background_scale: Float[Values, " backgrounds"] = stored(empty=True)
    _v: Float[Values, " slots"] = column("km/s", empty=True)
    _eta: Float[Values, " slots"] = column("1/day", empty=True)
    _signal_events: Float[Values, " slots"] = column(empty=True)
    _boundary: Float[Values, " slots"] = column(along="steps", empty=True)
    _dual: Float[Values, " rows"] = stored(key="q_weights", infinite=True, empty=True)
    signal_test: SignalTest | None = static(default=None)
    energy_scale: ScaleProfile | None = None
    cross_section: Scalar | None = stored("cm^2", default=None, implied=True)
    chi_squared: Float[Values, " binned"] | None = stored(default=None, implied=True, infinite=True)
    mixture: Float[Values, " references"] | None = stored("cm^2", default=None, implied=True)

    @property
    def significance(self) -> float | None:
        """Of a signal from any halo, in standard deviations; None without toys.

        It is NaN if no toy is as signal-like as the data: see `significance_bound`.
        """
        return self.signal_test and self.signal_test.significance

    @property
    def significance_bound(self) -> float | None:
        """What the significance exceeds, at 95% CL, if the toys cannot measure it; else NaN."""
        return self.signal_test and self.signal_test.significance_bound

    @property
    def v(self) -> Float[Values, " steps"]:
        """The speed at which each step ends [km/s]."""
        return self._steps(self._v)

    @property
    def eta(self) -> Float[Values, " steps"]:
        """The height of each step [1/day]."""
        return self._steps(self._eta)

    @property
    def weights(self) -> Float[Values, " steps"]:
        """The drop at the end of each step [1/day], or each shell's ρσc²/m [km/s/day]."""
        return self._steps(self.likelihood.basis.weights(*to_host((self._v, self._eta))))

    @property
    def signal_events(self) -> Float[Values, " steps"]:
        """The expected events from the drop at the end of each step."""
        return self._steps(self._signal_events)

    @property
    def boundary(self) -> tuple[str, ...]:
        """For each step: "" inside, or "v_min", "v_max", "threshold", "tail" or "cut".

        A shell has "rest" and "v_escape" in place of the first two.
        """
        return tuple(list(BOUNDARIES)[code] for code in self._steps(self._boundary).astype(int))

    def eta_at(self, v: Float[ValuesLike, "*speeds"]) -> Float[Array, "*speeds"]:
        """The best-fit η̃c² at speeds `v` of any shape: a halo function for `simulate`.

        For halos that move it gives the year's mean. Passed as it is, it keeps their time.
        """
        return self._halo(v, "average")

    def as_steps(self) -> Jumps | None:
        """The ends and the drops of `eta_at`, which rates take exactly. None for shells."""
        return None if self.likelihood.basis.modulates else Jumps(*candidates_of(self))

    def in_time(self) -> Halo | None:
        """The halo of `eta_at` through the year, for 1 cm² per GeV. None if it has no time."""
        if self.mixture is None or self.likelihood.family is None:
            basis = self.likelihood.basis
            return basis.in_time(*candidates_of(self)) if basis.modulates else None
        weights = to_host(self.mixture / self.likelihood.wimp.mass)
        return weighted_sum(self.likelihood.family.references(), weights)

    def modulation_at(self, v: Float[ValuesLike, "*speeds"]) -> Float[Array, "*speeds"]:
        """For shells, the amplitude η̃¹c² of its annual modulation, which peaks on 2 June."""
        return self._halo(v, self.likelihood.basis.checked_quantity("modulation"))

    def q(self, v: Float[ValuesLike, " speeds"]) -> Float[Array, " speeds"]:
        """q(v) = 2ξ(v) − 2 Σ_a H_a(v)/γ_a [day], eq. 3.31: never negative, and 0 at each step."""
        steps = fitted.FittedSteps(constant(self._v), self._eta, self._background)
        return jax.device_put(
            fitted.q_at(at_best_scale(self), steps, self._dual, checks.axis("v", v))
        )

    def _table(self) -> Summary:
        """The steps as a table, with notes on any that sit on a boundary."""
        notes = boundary_notes(self, np.ones(len(self.v), bool))
        if not len(self.v):
            notes.append("The best fit has no signal.")
        if self.chi_squared is not None:
            for detector, value in zip(
                fitted.binned(self.likelihood), self.chi_squared, strict=False
            ):
                kind = "chi^2" if detector.data.observed()[1] is not None else "Poisson chi^2"
                notes.append(
                    f"{detector.name}: {kind} = {value:.1f} for {len(detector.data)} bins."
                )
        if self.mixture is not None and len(self.mixture) > 1 and self.cross_section:
            shares = enumerate(np.asarray(self.mixture / self.cross_section), 1)
            parts = ", ".join(f"{100 * x:.3g}% of reference {n}" for n, x in shares if x > 1e-9)
            notes.append(f"The best mixture has {parts}.")
        if self.signal_test is not None:
            notes += self.signal_test.notes()
        what = "Best allowed fit" if self.method == "limited" else "Best fit"
        title = f"{what} to {describe_inputs(self.likelihood)}"
        columns = self.likelihood.basis.table(self.v, self.weights)
        columns |= {"signal events": self.signal_events}
        if self.cross_section is not None:
            columns = {"cross section [cm^2]": [self.cross_section]}
            columns |= {"signal events": [self.signal_events.sum()]}
        return Summary(
            f"{title}: -2 ln L = {self.neg2_log_l:.4f}, gap {self.gap:.1g}", columns, tuple(notes)
        )

    def _caveats(self) -> tuple[str, ...]:
        notes = list(super()._caveats())
        # Whatever is measured from a best fit that needs the fastest shell depends on v_escape too.
        if self.likelihood.basis.modulates and self.method != "limited":
            notes += boundary_notes(self, np.array(self.boundary, str) == "v_escape")
        return tuple(notes)

    def _charts(self) -> Iterator[Chart]:
        """The halo function. For shells, also the fitted amplitudes and the shells themselves."""
        lik, heights = self.likelihood, firm_heights(self.eta, self.boundary)
        name = best_name(self, halo_name(lik) if lik.basis.modulates else "fit")
        key = Curve(np.zeros(0), np.zeros(0), name if len(self.v) else f"{name}: no signal", "fit")
        if lik.family is not None and not lik.basis.modulates and len(self.v):
            # Each small step stands for the speeds round it.
            curve = Curve(
                np.append(0.0, self.v),
                np.append(self.eta[0], self.eta - self.weights / 2),
                name,
                "fit",
            )
            frame = self.eta[0] * np.array([1e-5, 10])
            yield halo_chart(lik, np.array([0, 1.1 * self.v[-1]]), frame, [curve])._replace(
                frame="fill"
            )
            return
        if not lik.basis.modulates:
            v = np.array([lik.v_min, min(lik.v_max, 1.5 * max(self.v, default=lik.v_max))])
            layers = key, *step_layers(lik.v_min, self.v, self.eta, self.boundary)
            yield halo_chart(lik, v, np.outer(heights, [1 / 30, 30]), layers)._replace(frame="fill")
            return
        v, zero = np.array([0, 1.03 * lik.basis.fastest(lik.v_max)]), Rule("y", 0.0, role="zero")
        mean = Curve(*sampled(lik, self.eta_at), name, "fit") if len(self.v) else key
        wave = Curve(*sampled(lik, self.modulation_at), key.label, "fit")
        chart = halo_chart(lik, v, np.outer(heights, [1 / 300, 10]), [mean])._replace(frame="fill")
        yield chart._replace(amplitude=chart._replace(y=AMPLITUDE, layers=(wave, zero)))
        yield from shell_charts(at_best_scale(self), self.v, self.weights, self.boundary, name)

    def _axes(self) -> AxisSizes:
        return {"rows": fitted.saved_rows(self.likelihood, len(self._dual))}

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        """A file has the true steps alone. One of height zero pads them, as in any fit."""
        v, eta, places = fields["_v"], fields["_eta"], fields["_boundary"]
        if np.any(eta <= 0) or np.any(np.diff(eta) > 0) or np.any(np.diff(v) < 0):
            raise ValueError("the best fit does not fall with speed")
        if not set(places) <= set(BOUNDARIES):
            raise ValueError("boundary has an unknown entry")
        fields["_v"] = np.append(v, fields["likelihood"].v_max)
        fields["_boundary"] = [list(BOUNDARIES).index(place) for place in places]
        for name in ("_eta", "_signal_events", "_boundary"):
            fields[name] = np.append(fields[name], 0.0)
        return super()._restored(**fields)

    @property
    def _background(self) -> Float[Values, " backgrounds"]:
        """The weights of the table's background columns."""
        return self.background_scale / background_units(self.likelihood.detectors)

    def _steps(self, padded: Float[Values, " slots"]) -> Float[Values, " steps"]:
        if is_traced(padded, self._eta, self.neg2_log_l):
            return no_derivative(padded, self.neg2_log_l)
        values = np.asarray(padded)
        return values[np.asarray(self._eta) > 0] if values.ndim == 1 else values

    def _halo(self, v: Float[ValuesLike, "*speeds"], quantity: str) -> Float[Array, "*speeds"]:
        (positions, weights), speeds = candidates_of(self), checks.numbers("v", v)
        each = self.likelihood.basis.halo(namespace(speeds).asarray(speeds), positions, quantity)
        return jax.device_put(each @ weights)

    def _moving(self, weights: Float[Values, " slots"]) -> tuple[Values, Values]:
        """The positions and `weights` with derivatives: q(v) stays zero, and flat, at each."""
        setup, nudge = setup_of(self.likelihood), _NUDGE * constant(self._v)
        v = carried(setup, wimp_of(self.likelihood), self._v)
        speeds = v[None] + nudge[None] * sensitivity.STENCIL[:, None]
        near = Candidates(setup, wimp_of(self.likelihood)).columns(speeds.ravel())
        # A step in the tail can move; one on any other boundary cannot.
        fixed = (self._boundary > 0) & (self._boundary != list(BOUNDARIES).index("tail"))
        weights, shifts = sensitivity.moving_weights(
            setup.background, self._background, near, weights, fixed
        )
        return v + nudge * shifts, weights


def candidates_of(fit: Fit) -> tuple[Float[Values, " slots"], Float[Values, " slots"]]:
    """The positions and weights of `fit`, with its padding, and with their derivatives."""
    positions, heights = to_host((fit._v, fit._eta))
    weights = fit.likelihood.basis.weights(positions, heights)
    if not is_traced(fit.likelihood, fit.neg2_log_l):
        return positions, weights
    # How it moves along limits or with the energy scale is not worked out, and the best halo of a
    # family need not be unique.
    if fit.method == "limited" or fit.energy_scale or fit.likelihood.family is not None:
        return positions, no_derivative(weights, fit.neg2_log_l)
    return fit._moving(weights)


def at_best_scale(fit: Fit) -> Likelihood:
    """The likelihood at the fixed energy scales to which the steps of `fit` belong."""
    return at_scales(fit.likelihood, best_scales(fit))


def best_scales(fit: Fit) -> dict[str, float]:
    """The value of each free energy scale in `fit`."""
    found = fit.energy_scale
    return {} if found is None else dict(zip(found.names, map(float, found.best), strict=True))


def best_name(fit: Fit, noun: str = "fit") -> str:
    """What a legend calls `fit`."""
    is_limited = fit.method == "limited"
    return f"best allowed {halo_name(fit.likelihood)}" if is_limited else f"best {noun}"


def boundary_notes(fit: Fit, chosen: Bool[np.ndarray, " steps"]) -> list[str]:
    """A note on each of the `chosen` steps that sits on a boundary."""
    steps, noun = zip(fit.v, fit.boundary, chosen, strict=True), fit.likelihood.basis.noun
    if fit.likelihood.basis.modulates:  # other results repeat it, and a verdict holds two fits
        noun = f"best {'allowed ' * (fit.method == 'limited')}fit's {noun}"
    return [f"The {noun} at {v:.5g} km/s {BOUNDARIES[x]}." for v, x, shown in steps if x and shown]


def best_fit(
    likelihood: Likelihood,
    *,
    method: str = "exchange",
    optimizer: Any = None,
    starts: int | None = None,
    iterations: int | None = None,
    toys: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """The non-increasing halo function with the lowest −2 ln L (arXiv:1507.03902, eq. 4.4).

    Args:
        method: "exchange" solves the convex form to a certified optimum. "multistart" fits the
            positions and log-heights of 8 steps, or of 16 for more than 8 events.
        optimizer: for "multistart", any optax optimizer. The default is Adam.
        starts, iterations: for "multistart", the starts (8) and the updates in each of its three
            rounds (300).
        toys, seed: background-only toys, each fitted with any halo, which give the `significance`.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> print(f"{ehi.best_fit(lik).neg2_log_l:.3f}")
    10.754
    """
    settings = multistart_settings(likelihood, method, optimizer, starts, iterations, (8, 300))
    toys, monitor = checks.count("toys", toys, 0, MAX_TOYS), Monitor(progress)
    if seed and not toys:
        checks.unused("seed", "without toys; add toys=1000, or remove it")
    require_combinable(likelihood, multistart=settings, toys=toys)
    if settings:
        profile = profile_of(likelihood, halos=Multistart(settings, fits=True))
        search = Search.of(settings.optimizer, settings.starts, settings.iterations)
        return altered(fit_of(likelihood, profile.minimum(), "multistart"), _search=search)
    if is_only_differentiated(likelihood):
        return fit_of(likelihood, differentiated_minimum(likelihood))
    profile = profile_of(likelihood)
    fit = fit_of(likelihood, profile.minimum())
    if toys:
        test = signal_test(profile, toys, checked_seed(seed), monitor)
        fit = altered(fit, signal_test=test, accuracy=fit.accuracy.joined(Accuracy(test.gap)))
    return warn_unless_certified(fit)


def fit_of(likelihood: Likelihood, best: Optimum, method: str = "exchange") -> Fit:
    """The `best` halo of `likelihood` as a result, whose own likelihood has the table it took."""
    v, weight, background, _ = best.halo
    assert best.events is not None
    assert best.boundary is not None
    assert best.dual is not None
    # A joint fit with null experiments has their backgrounds too, after the likelihood's own.
    used, units = best.likelihood, background_units(likelihood.detectors)
    background = background[: len(units)]
    if best.searched is not None:
        used = with_detectors(used, likelihood.detectors)
    chi_squared = fitted.chi_squared(best.likelihood, v, weight, background)
    events, boundary, mixture = best.events, best.boundary, None
    if isinstance(used.basis, References):  # a result shows whole halos as steps
        mixture = no_derivative(to_host(used.wimp.mass) * used.basis.each(v, weight), best.value)
        steps = used.basis.as_steps(v, weight)
        used = altered(with_detectors(used, used.detectors), basis=likelihood.basis)
        (v, weight), boundary = steps, np.zeros(len(steps[0]))
        each = constant(weight * to_host(used.xi(v)))  # over the year, and so only their shares
        events = each * safe_divide(events.sum(), each.sum())
    return Fit(
        method=method,
        _search=None,
        likelihood=used,
        neg2_log_l=best.value,
        accuracy=best.accuracy,
        background_scale=background * units,
        _v=v,
        _eta=to_host(likelihood.basis).heights(v, weight),
        _signal_events=events,
        _boundary=boundary,
        _dual=best.dual,
        cross_section=best.cross_section,
        chi_squared=chi_squared,
        mixture=mixture,
        energy_scale=scale_profile(
            best.searched, "best allowed fit" if method == "limited" else "best fit"
        ),
    )
