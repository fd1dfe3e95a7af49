"""A band against other experiments' limits, and the verdict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import Leaf, is_traced, static
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.band import Band, level_names
from ehijax.inference.describe import describe_inputs
from ehijax.inference.fields import column, derived
from ehijax.inference.limits import upper_limit
from ehijax.inference.result import AxisSizes, Result
from ehijax.inference.summary import Summary


class Cut(NamedTuple):
    """A range of speeds [km/s] over which a limit lies below a band's lower edge."""

    detector: str
    level: int  #: an index into the band's levels
    v_low: float
    v_high: float


class Comparison(Result, kind="comparison", plot="comparison"):
    """Whether a non-increasing curve fits inside a band and under every limit.

    The lowest such curve is the band's lower edge, or with calibrated levels its running maximum
    from the right, so one exists unless a limit dips below that. Only the band's speeds are tested.

    Attributes:
        against: the other experiments.
        limits: of shape (len(against), len(band.v)) [1/day].
        cl, method: of the limits; a method of None is each detector's own.
    """

    band: Band = column()
    against: tuple[Detector, ...]
    limits: Float[Values, "against speeds"] = column("1/day", infinite=True)
    cl: Scalar
    method: str | None = static()

    @property
    @derived()
    def cuts(self) -> tuple[Cut, ...]:
        """Which experiment cuts which band over which speeds."""
        order = np.argsort(self.band.v)
        v, lower = np.asarray(self.band.v)[order], np.asarray(self.band.lower)[:, order]
        floors = np.maximum.accumulate(lower[:, ::-1], axis=1)[:, ::-1]
        return tuple(
            Cut(detector.name, level, *ends)
            for level, floor in enumerate(floors)
            for detector, limit in zip(self.against, np.asarray(self.limits), strict=True)
            for ends in _ranges_above(v, floor, limit[order])
        )

    @property
    @derived()
    def compatible(self) -> np.ndarray:
        """For each level of the band, whether no limit cuts it."""
        return ~np.isin(np.arange(len(self.band.delta_l)), [cut.level for cut in self.cuts])

    @property
    @derived()
    def verdict(self) -> str:
        """The verdict in one sentence."""
        names, fits = np.array(level_names(self.band)), self.compatible
        kept, cut = (" and ".join(names[which]) for which in (fits, ~fits))
        if fits.all():
            return f"Compatible at {kept}: a halo function fits in the band and under every limit."
        culprits = ", ".join(dict.fromkeys(cut.detector for cut in self.cuts))
        start = f"Compatible at {kept} but not at {cut}" if fits.any() else f"Incompatible at {cut}"
        return f"{start}: the band is cut by {culprits}."

    @property
    @derived(key="against")
    def _names(self) -> list[str]:
        return [detector.name for detector in self.against]

    def _axes(self) -> AxisSizes:
        return {"against": self._names, "speeds": len(self.band.v)}

    def _table(self) -> Summary:
        """The cuts, and the verdict."""
        title = describe_inputs(self.band.fit.likelihood)
        names, cuts, v = level_names(self.band), self.cuts, np.asarray(self.band.v)
        tested = f"Tested at {len(v)} speeds from {v.min():g} to {v.max():g} km/s"
        if any(cut.v_low <= v.min() or cut.v_high >= v.max() for cut in cuts):
            tested += "; a cut reaches an end of them"
        others = ", ".join(self._names)
        return Summary(
            f"{title} against the {100 * self.cl:.4g}% CL limits of {others}",
            {
                "band": [names[cut.level] for cut in cuts],
                "cut by": [cut.detector for cut in cuts],
                "from [km/s]": [cut.v_low for cut in cuts],
                "to [km/s]": [cut.v_high for cut in cuts],
            },
            (self.verdict, f"{tested}."),
            thin=False,
        )


def compare(
    band: Band, against: Detector | Sequence[Detector], *, cl: Leaf = 0.9, method: str | None = None
) -> Comparison:
    """Lay the `upper_limit` of each detector in `against` over the `band`, for its WIMP."""
    others = tuple(against) if isinstance(against, list | tuple) else (against,)
    if not isinstance(band, Band) or not others or not all(isinstance(d, Detector) for d in others):
        raise InputError("compare takes the result of confidence_band, then one or more detectors")
    if is_traced(band, others):
        raise InputError("a verdict cannot be traced; use upper_limit under jit, vmap or grad")
    cl, wimp = checks.scalar("cl", cl), band.fit.likelihood.wimp
    limits = np.stack(
        [upper_limit(detector, wimp, band.v, cl, method=method) for detector in others]
    )
    return Comparison(band, others, limits, cl, method)


def _ranges_above(v: np.ndarray, floor: np.ndarray, limit: np.ndarray) -> list[tuple[float, float]]:
    """Where `floor` exceeds `limit`, with the ends interpolated in the logarithms of both."""
    with np.errstate(divide="ignore"):
        excess = np.log(floor) - np.log(limit)

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(v):
            return float(v[inside])
        share = excess[inside] / (excess[inside] - excess[outside])
        return float(v[inside] + share * (v[outside] - v[inside]))

    changes = np.flatnonzero(np.diff(excess > 0, prepend=False, append=False)).reshape(-1, 2)
    return [(crossing(start, start - 1), crossing(stop - 1, stop)) for start, stop in changes]
