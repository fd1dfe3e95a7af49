"""The limits of several detectors as one result, with their inputs."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.notes import General
from ehijax.detectors.model import Detector
from ehijax.inference.energy_scale import scale_note
from ehijax.inference.limits.ratio import Rule
from ehijax.physics.interactions import Wimp
from ehijax.profile.limit_methods import ANNIHILATIONS, RATIOS
from ehijax.profile.scales import scale_parameters
from ehijax.results.charts import ETA, SPEED, Chart, Curve
from ehijax.results.describe import describe_wimp
from ehijax.results.fields import column, derived, stored
from ehijax.results.keys import AxisSizes
from ehijax.results.references import Use, of_limits
from ehijax.results.result import Result
from ehijax.results.summary import Summary, distinct


class DetectorCurves(Result):
    """A curve for each detector."""

    detectors: tuple[Detector, ...]
    wimp: Wimp

    @property
    @derived()
    def _names(self) -> list[str]:
        return [detector.name for detector in self.detectors]

    def _axes(self) -> AxisSizes:
        return {"detectors": self._names}

    def _papers(self) -> Iterator[Use]:
        return of_limits(vars(self)["methods"])

    def _curves(self, x: Values, limits: Values) -> list[Curve]:
        pairs = zip(limits, distinct(self._names), strict=True)
        return [Curve(x, limit, name, "limit", name) for limit, name in pairs]

    def _method_notes(self, methods: tuple[str, ...], cl: Scalar) -> tuple[str, ...]:
        words = ("its own limit" if x == ANNIHILATIONS else x for x in methods)
        used = ", ".join(map("{} by {}".format, self._names, words))
        notes = [f"{used}."]
        if np.isinf(vars(self)["limits"]).any():
            notes[0] += " inf is where a detector is blind."
        notes += (General(Rule(cl, method).note()) for method in RATIOS if method in methods)
        scales = (x for detector in self.detectors for x in scale_parameters([detector]))
        notes += (scale_note(x.name, x.width, x.grid()) for x in scales)
        return tuple(notes)


class Limits(DetectorCurves, kind="limits"):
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
            {"v [km/s]": self.v} | dict(zip(distinct(self._names), self.limits, strict=True)),
            self._method_notes(self.methods, self.cl),
        )

    def _charts(self) -> list[Chart]:
        curves, title = self._curves(self.v, self.limits), f"{100 * self.cl:.4g}% CL limits"
        return [Chart(SPEED, ETA, curves, title, self.wimp)]
