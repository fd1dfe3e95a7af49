"""The limits of several detectors as one result, with their inputs."""

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.notes import General
from ehijax.detectors.model import Detector
from ehijax.inference.energy_scale import scale_note
from ehijax.inference.limits.ratio import Rule
from ehijax.physics.halo_family import HaloFamily
from ehijax.physics.halos import Halo
from ehijax.physics.interactions import Wimp
from ehijax.profile.limit_methods import RATIOS
from ehijax.profile.scales import scale_parameters
from ehijax.results.charts import ETA, SPEED, Axis, Chart, Curve, Layer, Ranges
from ehijax.results.describe import cut_note, describe_halo, describe_wimp
from ehijax.results.fields import column, derived, option, stored
from ehijax.results.result import AxisSizes, Result
from ehijax.results.summary import Summary


class _Curves(Result):
    """A curve for each detector."""

    detectors: tuple[Detector, ...]
    wimp: Wimp

    @property
    @derived()
    def _names(self) -> list[str]:
        return [detector.name for detector in self.detectors]

    def _axes(self) -> AxisSizes:
        return {"detectors": self._names}

    def _curves(self, x: Values, limits: Values) -> list[Curve]:
        pairs = zip(limits, self._names, strict=True)
        return [Curve(x, limit, name, "limit") for limit, name in pairs]

    def _method_notes(self, methods: tuple[str, ...], cl: Scalar) -> tuple[str, ...]:
        used = ", ".join(map("{} by {}".format, self._names, methods))
        notes = [
            f"{used}."
            + " inf is where a detector is blind." * bool(np.isinf(vars(self)["limits"]).any())
        ]
        notes += (General(Rule(cl, method).note()) for method in RATIOS if method in methods)
        scales = (x for detector in self.detectors for x in scale_parameters([detector]))
        notes += (scale_note(x.name, x.width, x.grid()) for x in scales)
        return tuple(notes)


class Limits(_Curves, kind="limits"):
    """Each detector's `upper_limit` on η̃c².

    Attributes:
        methods: the one used for each detector.
        limits: inf where a detector is blind.
    """

    methods: tuple[str, ...] = stored(along="detectors", static=True)
    cl: Scalar
    v: Float[Values, " speeds"] = column("km/s")
    limits: Float[Values, "detectors speeds"] = column("1/day", infinite=True)

    def _table(self) -> Summary:
        return Summary(
            f"{100 * self.cl:.4g}% CL limits on eta [1/day] ({describe_wimp(self.wimp)})",
            {"v [km/s]": self.v} | dict(zip(self._names, self.limits, strict=True)),
            self._method_notes(self.methods, self.cl),
        )

    def _charts(self) -> list[Chart]:
        curves, title = self._curves(self.v, self.limits), f"{100 * self.cl:.4g}% CL limits"
        return [Chart(SPEED, ETA, curves, title, self.wimp)]


class CrossSectionLimits(_Curves, kind="cross-section-limits"):
    """Each detector's `cross_section_limit` for a halo, or the weakest for a family.

    Attributes:
        mass: the masses that stand in for that of `wimp`.
        limits: inf where a detector is blind.
        v_max: the speed above which the halo is left out, if one was given.
        strongest: for a family, the other extreme; NaN where the method has none.
        basis: "shells" if the family's halos are isotropic.
    """

    halo: Halo | HaloFamily
    methods: tuple[str, ...] = stored(along="detectors", static=True)
    cl: Scalar
    mass: Float[Values, " masses"] = column("GeV")
    limits: Float[Values, "detectors masses"] = column("cm^2", infinite=True)
    v_max: Scalar | None = option("km/s", default=None)
    strongest: Float[Values, "detectors masses"] | None = column(
        "cm^2", infinite=True, default=None, implied=True
    )
    basis: str = stored(default="steps", static=True, implied=True)

    def _varied(self) -> dict[str, Values]:
        return {"mass": self.mass}

    def _table(self) -> Summary:
        columns = {"mass [GeV]": self.mass} | dict(zip(self._names, self.limits, strict=True))
        notes = self._method_notes(self.methods, self.cl)
        if isinstance(self.halo, Halo):
            notes += cut_note(self.halo, self.v_max)
        if self.strongest is not None:
            pairs = zip(self._names, self.strongest, strict=True)
            columns |= {f"{name}, strongest": x for name, x in pairs if not np.isnan(x).all()}
            notes += ("Only the weakest limit, the first, holds for the whole family.",)
            notes += ("Gaps and ratios give no strongest.",) * bool(np.isnan(self.strongest).any())
        title = f"{100 * self.cl:.4g}% CL limits on the cross section [cm^2] for {self._halos()}"
        return Summary(f"{title} ({describe_wimp(self.wimp, varied=('mass',))})", columns, notes)

    def _halos(self) -> str:
        return describe_halo(self.halo) + ", isotropic in the Galaxy" * (self.basis == "shells")

    def _charts(self) -> list[Chart]:
        x, y = Axis("mass", log=True), Axis("cross_section", log=True)
        layers: list[Layer] = list(self._curves(self.mass, self.limits))
        if self.strongest is not None:
            for index, (low, high) in enumerate(zip(self.strongest, self.limits, strict=True)):
                label = "" if index or np.isnan(low).all() else "stronger, for other halos"
                layers += [
                    Ranges(self.mass, low[None], high[None], [label]),
                    Curve(self.mass, low, role="extreme"),
                ]
        return [Chart(x, y, layers, f"{100 * self.cl:.4g}% CL limits", self.wimp, self._halos())]
