"""Limits as results with their inputs, and what a figure shows beside a result."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ehijax.core.pytree import Leaf, Pytree, static
from ehijax.detectors.model import Detector
from ehijax.inference.crosses import Crosses
from ehijax.inference.result import Result, Summary, describe_wimp
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import Wimp


class Limits(Result):
    """Each detector's `upper_limit` on η̃c².

    Attributes:
        methods: the one used for each detector.
        limits: of shape (len(detectors), len(v)) [1/day]; inf where a detector is blind.
    """

    detectors: tuple[Detector, ...]
    wimp: Wimp
    methods: tuple[str, ...] = static()
    cl: Leaf
    v: Leaf
    limits: Leaf

    def summary(self) -> Summary:
        """The limits at each speed."""
        title = f"{100 * self.cl:.4g}% CL limits on eta [1/day] ({describe_wimp(self.wimp)})"
        return _summary(self, title, {"v [km/s]": self.v})


class CrossSectionLimits(Result):
    """Each detector's `cross_section_limit` for a standard halo.

    Attributes:
        mass: the masses that stand in for that of `wimp` [GeV].
        limits: of shape (len(detectors), len(mass)) [cm²]; inf where a detector is blind.
    """

    detectors: tuple[Detector, ...]
    wimp: Wimp
    halo: StandardHalo
    methods: tuple[str, ...] = static()
    cl: Leaf
    mass: Leaf
    limits: Leaf

    def summary(self) -> Summary:
        """The limits at each mass."""
        wimp = describe_wimp(self.wimp, varied=("mass",))
        title = f"{100 * self.cl:.4g}% CL limits on the cross section [cm^2] for a standard halo"
        return _summary(self, f"{title} ({wimp})", {"mass [GeV]": self.mass})


class HaloCurve(Pytree):
    """A standard halo's η̃c², or beside modulation crosses its η̃¹c², at the speeds `v`."""

    halo: StandardHalo
    cross_section: Leaf
    v: Leaf
    eta: Leaf


class Record(NamedTuple):
    """All that a result file holds."""

    result: Any
    crosses: tuple[Crosses, ...] = ()  #: drawn over the result
    curve: HaloCurve | None = None  #: likewise
    command: Mapping[str, Any] | None = None  #: the verb and options that made it


def _summary(result: Limits | CrossSectionLimits, title: str, axis: dict[str, Leaf]) -> Summary:
    names = [detector.name for detector in result.detectors]
    methods = ", ".join(map("{} by {}".format, names, result.methods))
    columns = axis | dict(zip(names, result.limits, strict=True))
    return Summary(title, columns, (f"{methods}. inf is where a detector is blind.",))
