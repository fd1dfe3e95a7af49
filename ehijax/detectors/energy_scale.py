"""A systematic error on a detector's energy scale."""

from typing import NamedTuple

from ehijax.core import checks
from ehijax.errors import InputError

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
