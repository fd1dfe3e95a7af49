"""The limit that a detector expects without a signal, and how that limit scatters."""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.pytree import static
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.energy_scale import scale_note
from ehijax.inference.limits.ratio import Rule
from ehijax.inference.limits.upper import on_cross_section, on_eta
from ehijax.inference.varied import Varied
from ehijax.physics.halo_family import HaloFamily, has_many_members
from ehijax.physics.halos import Halo, HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import thawed
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.limit_methods import RATIOS, limit_method
from ehijax.profile.scales import scale_parameters
from ehijax.profile.toys import MAX_TOYS, checked_seed, checked_toys, require_concrete
from ehijax.response.arguments import frozen_for
from ehijax.response.basis import Basis
from ehijax.results.certified import Certified, warn_unless_certified
from ehijax.results.charts import ETA, SPEED, Axis, Chart, Curve, Layer, Ranges
from ehijax.results.describe import cut_note, describe_halo, describe_wimp, halo_label
from ehijax.results.fields import column, errors, option, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.references import Use, of_limits
from ehijax.results.summary import Summary
from ehijax.runtime.blocks import run_toys
from ehijax.runtime.runs import Monitor

#: The share of toys below the median, and below each edge of the 1σ and 2σ bands.
_QUANTILES = [statistics.NormalDist().cdf(z) for z in (0, -1, -2, 1, 2)]
_LEVELS = "1 sigma", "2 sigma"
_TOYS_PER_SEED = 250
_CUT_OFF = (
    "Each toy has its own measurement of that. The range cuts off those that lie far out, and so"
    " can narrow the outer band; a larger reach shows by how much."
)


class ExpectedLimit(Certified):
    """A detector's limit beside those of toys that have its nominal background and no signal.

    Attributes:
        v, mass: the speeds of a limit on η̃c², or else the masses of one on the cross section.
        observed, median: in 1/day or cm²; inf where the detector is blind.
        lower, upper: between these lie the central 68% and 95% of the toys' limits.
        accuracy: the worst of the fits to the data and to any toy, if the method has any.

    >>> silicon = ehi.load_detector("cdms-ii-si")
    >>> found = ehi.expected_limit(silicon, ehi.Wimp(9.0), [500, 600], method="poisson")
    >>> (found.observed / found.lower[0]).round(1)  # three events, where toys often have none
    array([2.9, 2.9])
    """

    detector: Detector
    wimp: Wimp
    method: str = static()
    cl: Scalar
    toys: int = static()
    seed: int = static()
    accuracy: Accuracy = errors()

    def _axes(self) -> AxisSizes:
        return {"levels": _LEVELS}

    def _summary(self, about: str, axis: dict[str, Values], *notes: str) -> Summary:
        found = vars(self)
        (low, lowest), (high, highest) = found["lower"], found["upper"]
        columns = {"observed": found["observed"], "-2 sigma": lowest, "-1 sigma": low}
        columns |= {"median": found["median"], "+1 sigma": high, "+2 sigma": highest}
        source = f"By {self.method}, with {self.toys} toys of the nominal background."
        method = [Rule(self.cl, self.method).note()] if self.method in RATIOS else []
        if scales := scale_parameters([self.detector]):
            method += [*(scale_note(x.name, x.width, x.grid()) for x in scales), _CUT_OFF]
        return Summary(
            f"{self._title()} on {about}",
            axis | columns,
            (f"{source} inf is where the detector is blind.", *method, *notes),
        )

    def _title(self) -> str:
        return f"{100 * self.cl:.4g}% CL limit of {self.detector.name}"

    def _papers(self) -> Iterator[Use]:
        return of_limits([self.method])

    def _chart(self, across: Axis, up: Axis, x: Values) -> list[Chart]:
        found, sigma = vars(self), "\N{GREEK SMALL LETTER SIGMA}"
        labels = [f"expected \N{PLUS-MINUS SIGN}{n}{sigma}" for n in (1, 2)]
        seen = "Asimov data" if self.detector.asimov else "observed"
        layers: list[Layer] = [
            Ranges(x, found["lower"], found["upper"], labels, expected=True),
            Curve(x, found["observed"], seen, "observed"),
            Curve(x, found["median"], "expected median", "median"),
        ]
        title = f"{self.detector.name}, {100 * self.cl:.4g}% CL"
        values = np.vstack([found[key] for key in ("observed", "lower", "upper")])
        if (closed := np.isfinite(values)).any():  # a limit's wall would dwarf its bands
            floors = values.min(axis=1)[closed.any(axis=1)]
            up = up._replace(
                limits=(floors.min() / 3, min(3 * values[closed].max(), 1e3 * floors.max()))
            )
        return [Chart(across, up, layers, title, self.wimp)]


class ExpectedEta(ExpectedLimit, kind="expected-limit"):
    """An `ExpectedLimit` on η̃c²."""

    v: Float[Values, " speeds"] = column("km/s")
    observed: Float[Values, " speeds"] = column("1/day", infinite=True)
    median: Float[Values, " speeds"] = column("1/day", infinite=True)
    lower: Float[Values, "levels speeds"] = column("1/day", infinite=True)
    upper: Float[Values, "levels speeds"] = column("1/day", infinite=True)

    def _has_table(self) -> bool:
        return self.method in RATIOS

    def _table(self) -> Summary:
        return self._summary(f"eta [1/day] ({describe_wimp(self.wimp)})", {"v [km/s]": self.v})

    def _charts(self) -> list[Chart]:
        return self._chart(SPEED, ETA, self.v)


class ExpectedCrossSection(ExpectedLimit, kind="expected-cross-section-limit"):
    """An `ExpectedLimit` on the cross section.

    Attributes:
        halo: None if it was a function. For a family, each limit is the weakest of any member.
        basis: "shells" if the family's halos are isotropic.
    """

    halo: Halo | HaloFamily | None
    v_max: Scalar | None = option("km/s")
    mass: Float[Values, " masses"] = column("GeV")
    observed: Float[Values, " masses"] = column("cm^2", infinite=True)
    median: Float[Values, " masses"] = column("cm^2", infinite=True)
    lower: Float[Values, "levels masses"] = column("cm^2", infinite=True)
    upper: Float[Values, "levels masses"] = column("cm^2", infinite=True)
    basis: str = stored(default="steps", static=True, implied=True)

    def _has_table(self) -> bool:
        return has_many_members(self.halo) or self.basis == "shells"

    def _varied(self) -> dict[str, Values]:
        return {"mass": self.mass}

    def _table(self) -> Summary:
        about = f"the cross section [cm^2] for {describe_halo(self.halo)}"
        if self.basis == "shells":
            about += ", isotropic in the Galaxy"
        about += f" ({describe_wimp(self.wimp, ('mass',))})"
        notes = cut_note(self.halo, self.v_max) if isinstance(self.halo, Halo) else ()
        if self.method == "optimum-interval" and not self.certified:
            notes += ('The optimum interval may leave these too weak; "maximum-gap" is exact.',)
        return self._summary(about, {"mass [GeV]": self.mass}, *notes)

    def _charts(self) -> list[Chart]:
        (chart,) = self._chart(Axis("mass", log=True), Axis("cross_section", log=True), self.mass)
        return [chart._replace(remark=halo_label(self.halo), lines=2)]


def expected_limit(
    detector: Detector,
    wimp: Wimp,
    v: Float[ValuesLike, " speeds"] | None = None,
    cl: Scalar = 0.9,
    *,
    halo: Halo | HaloFamily | HaloFunction | None = None,
    mass: Float[ValuesLike, " masses"] | None = None,
    v_max: Scalar | None = None,
    method: str | None = None,
    toys: int = 1000,
    seed: int = 0,
    progress: bool = False,
    basis: Basis | None = None,
) -> ExpectedLimit:
    """The median limit without a signal and its 1σ and 2σ bands, beside the observed limit.

    Args:
        v: the speeds of an `upper_limit` on η̃c².
        halo, v_max, basis: or else those of a `cross_section_limit`.
        mass: for that, masses in place of the WIMP's own.
        method: as for `upper_limit`. Whichever it is, the toys need a background model.

    >>> silicon, halo = ehi.load_detector("cdms-ii-si"), ehi.StandardHalo()
    >>> found = ehi.expected_limit(silicon, ehi.Wimp(9.0), halo=halo)
    >>> print(f"{found.median[0]:.2g}, observed {found.observed[0]:.2g}")
    1.1e-41, observed 7.2e-41
    """
    require_concrete(detector, wimp, v, cl, halo, mass, v_max)
    wimp, of_halo = frozen_for(wimp, detector), (mass, v_max, basis)
    if (v is None) == (halo is None) or (halo is None and any(x is not None for x in of_halo)):
        raise InputError("give either speeds v, or a halo with any mass, v_max and basis")
    detector.data.background_in()  # refused without a model
    method, cl = limit_method(detector, method), checks.scalar("cl", cl)
    count = checked_toys("toys", checks.count("toys", toys, 1, MAX_TOYS), max(_QUANTILES))
    seed = checked_seed(seed)
    own: dict[str, Any]
    if halo is None:
        own, limits = {"v": checks.axis("v", v)}, [on_eta(detector, wimp, v, cl, method)]
    else:
        known = halo if isinstance(halo, Halo | HaloFamily) else None
        if mass is not None and known is None:
            raise InputError("a halo function holds for one mass; vary it with a StandardHalo")
        masses = checks.axis("mass", wimp.mass if mass is None else mass, "positive")
        own = {"halo": known, "v_max": v_max, "mass": masses}
        own["basis"] = "shells" if basis is not None and basis.modulates else "steps"
        limits = [
            on_cross_section(detector, x, halo, cl, method, v_max, basis)
            for _, x in Varied(("mass",), (masses,)).wimps(wimp, [detector])
        ]
    observed, accuracies = zip(*(limit.observed() for limit in limits), strict=True)
    own["observed"] = np.hstack(observed)
    toys_of = own["observed"], count, seed, Monitor(progress), "expected limit", _TOYS_PER_SEED
    found, gaps, tables = run_toys(limits[0].toys_of(limits), *toys_of)
    bands = np.quantile(found, _QUANTILES, axis=0, method="inverted_cdf")
    own |= {"median": bands[0], "lower": bands[1:3], "upper": bands[3:]}
    accuracy = Accuracy(gaps.max(), tables.max()).joined(*accuracies)._replace(edge=0.0)
    kind: type[ExpectedLimit] = ExpectedEta if halo is None else ExpectedCrossSection
    return warn_unless_certified(
        kind(detector, thawed(wimp), method, cl, count, seed, accuracy, **own),
        limits[0].is_only_a_bound,
    )
