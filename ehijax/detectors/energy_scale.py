"""A systematic error on a detector's energy scale."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from ehijax.core import checks
from ehijax.errors import InputError

if TYPE_CHECKING:
    from ehijax.detectors.model import Detector

_MAX_POINTS = 1001


class EnergyScale(NamedTuple):
    """At the scale s, a recoil of energy E is seen as the nominal detector sees one of s·E.

    So the mean observable and the efficiency against recoil energy move. What is given against the
    observable stays: the data, the window, the background, the resolution and that efficiency.

    Attributes:
        uncertainty: the standard deviation of s, whose nominal value is 1.
        profile: whether analyses profile s. If not, they take it as 1.
        shared: a name that detectors with one and the same scale have in common.
        reach: how many standard deviations the grid of s extends to either side.
        points: on that grid, an odd number. By default 25, or 13 if there are two scales.
    """

    uncertainty: float
    profile: bool = True
    shared: str | None = None
    reach: float = 3.0
    points: int | None = None

    def checked(self) -> "EnergyScale":
        """This scale in plain numbers, refused unless it gives a grid of positive factors."""
        width, reach = (
            float(checks.scalar(f"the energy scale's {name}", getattr(self, name), "positive"))
            for name in ("uncertainty", "reach")
        )
        if width * reach >= 1:
            raise InputError(
                f"an energy scale of 1 +- {width:g} reaches zero within {reach:g} standard"
                " deviations; give the uncertainty as a share, such as 0.05, or lower its reach"
            )
        if (points := self.points) is not None:
            points = checks.count("the energy scale's points", points, 3, _MAX_POINTS)
            if points % 2 == 0:
                raise InputError(
                    "the energy scale's grid must hold 1; give an odd number of points"
                )
        return EnergyScale(width, bool(self.profile), self.shared, reach, points)


def with_free_scale(detectors: Sequence["Detector"]) -> list["Detector"]:
    """Those of the `detectors` whose energy scale is to be profiled."""
    return [d for d in detectors if d.energy_scale is not None and d.energy_scale.profile]


def require_fixed_scale(detectors: Sequence["Detector"], what: str, other: str = "") -> None:
    """Refuse `detectors` whose energy scale is to be profiled, naming any `other` remedy."""
    for detector in with_free_scale(detectors):
        raise InputError(
            f"{what} cannot profile the energy scale of {detector.name}; {other}switch that off,"
            " by profile = false under [energy_scale], with_energy_scale(0) or --energy-scale 0"
        )
