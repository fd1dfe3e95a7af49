"""The halo function of WIMPs that all have one speed in the Galaxy, and any direction.

Seen from a detector that moves at speed s, such a shell of speed u has

    g(v) = max(0, u + s − max(v, |u − s|)) / (2us)     [s/km],

which is flat and then falls in a straight line. Over the year s = V + Δ cos φ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_sqrt

Grid = Float[Values, "*#grid"]
Speed = Grid | float


class Harmonics(NamedTuple):
    """Something that varies over the year as average + modulation · cos φ + ..."""

    average: Grid
    modulation: Grid


def shell_function(v: Grid, u: Grid, v_earth: Speed, v_orbit: Speed) -> Harmonics:
    """g⁰ and g¹ [s/km] at the speed `v`, for a shell of speed `u`, in closed form.

    >>> from ehijax.physics.shells import shell_function
    >>> print(*(f"{g:.3e}" for g in shell_function(200.0, 300.0, 232.0, 14.6)))
    2.386e-03 -4.534e-05
    """
    xp = namespace(v, u, v_earth, v_orbit)
    middle, slow = xp.abs(u - v), (u > v) / u
    # As s grows, g is 1/u or 0, then (1 + (u − v)/s)/2u from |u − v|, and 1/s from u + v.
    first, second = (_while_faster(s, v_earth, v_orbit) for s in (middle, u + v))
    fall, tilt = 1 / (2 * u), (u - v) / (2 * u)

    def harmonic(k: int) -> Grid:
        (plain, inverse), (last_plain, last_inverse) = first[k], second[k]
        falling = fall * (plain - last_plain) + tilt * (inverse - last_inverse)
        return slow * ((k == 0) - plain) + falling + last_inverse

    average = xp.maximum(harmonic(0), 0.0)
    return Harmonics(average, xp.clip(harmonic(1), -2 * average, 2 * average))


def _while_faster(s: Grid, mean: Speed, swing: Speed) -> tuple[tuple[Grid, Grid], ...]:
    """Both harmonics of 1 and of 1/s, counting only the days when the detector outruns `s`."""
    xp = namespace(s, mean, swing)
    # Half-angle tangents keep their digits, and their derivatives, at both ends of the year.
    rest, passed = safe_sqrt(mean + swing - s), safe_sqrt(s - mean + swing)
    fastest, slowest = (mean + swing) ** 0.5, (mean - swing) ** 0.5
    inside = (rest > 0) & (passed > 0)
    ratio = xp.where(inside, rest / xp.where(inside, passed, 1.0), 0.0)

    def share(tangent: Grid) -> Grid:
        return xp.where(passed > 0, 2 / np.pi * xp.arctan(tangent), 1.0)

    plain, inverse = share(ratio), share(ratio * slowest / fastest) / (fastest * slowest)
    cosine = 2 / np.pi * rest * passed / swing
    return (plain, inverse), (cosine, 2 * (plain - mean * inverse) / swing)
