"""Shape parameters, such as the light yield: they move a response, and not just its height."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.pytree import Pytree, static
from ehijax.errors import InputError

_MAX_POINTS = 1001


class Shape(NamedTuple):
    """A parameter t in standard deviations, which adds t² to −2 ln L.

    Attributes:
        values: of t, at which any templates are given. Between them they are linear.
        element, uncertainty: the element whose quenching is multiplied by 1 + uncertainty × t.
        profile, shared, points: as for the energy scale.
    """

    name: str
    values: tuple[float, ...] = (-3.0, 0.0, 3.0)
    element: str | None = None
    uncertainty: float | None = None
    profile: bool = True
    shared: str | None = None
    points: int | None = None

    @property
    def reach(self) -> float:
        """How far t is followed to either side."""
        return min(-self.values[0], self.values[-1])

    def checked(self) -> "Shape":
        """This shape in plain numbers, refused unless it can be searched."""
        values = tuple(map(float, self.values))
        if len(values) < 2 or np.any(np.diff(values) <= 0) or not values[0] < 0 < values[-1]:
            raise InputError(
                f"the values of the shape {self.name} are standard deviations; let them rise from"
                " below 0 to above it"
            )
        if (self.element is None) != (self.uncertainty is None):
            raise InputError(f"the shape {self.name} needs both an element and its uncertainty")
        if self.uncertainty is not None and not 0 < self.uncertainty * self.reach < 1:
            raise InputError(
                f"the quenching of {self.element} must stay positive within {self.reach:g} standard"
                " deviations; give its uncertainty as a share, such as 0.1"
            )
        if self.points is not None and not checks.count("points", self.points, 3, _MAX_POINTS) % 2:
            raise InputError(f"the grid of {self.name} must hold 0; give an odd number of points")
        return self._replace(values=values)


class Template(Pytree):
    """The response matrix, or the bins of the named `background`, on the grid of some `shapes`."""

    background: str | None = static()
    shapes: tuple[str, ...] = static()
    values: Float[Values, "*grid"]

    def at(self, shapes: tuple[Shape, ...], values: Mapping[str, Scalar]) -> Values:
        """The array at these `values` of the detector's `shapes`."""
        found, knots = self.values, {x.name: np.array(x.values) for x in shapes}
        for name in self.shapes:
            xp, own = namespace(found, values[name]), knots[name]
            place = xp.interp(values[name], own, np.arange(len(own), dtype=float))
            below = xp.minimum(xp.asarray(place).astype(int), len(own) - 2)
            low, high = (xp.asarray(found)[below + k] for k in (0, 1))
            found = low * (below + 1 - place) + high * (place - below)
        return found
