"""The Earth's orbit, and the year on which every rate that moves with it is summed.

Time is in days from noon on 1 January 2000. The Galaxy's axes are X to its centre, Y along its
rotation and Z north.
"""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace

#: The Sun's velocity in the Galaxy [km/s] (arXiv:2105.00599).
V_SUN = 11.1, 250.2, 7.3
#: The sidereal year, and 2 June 2023, when the Earth was fastest.
YEAR, JUNE = 365.25636, 8553.04
#: A year has so many cells. Near a threshold a signal lasts for days, so sixteen are too few.
CELLS = 128
#: The middle of each cell, in the year from `JUNE`.
EVEN_YEAR = JUNE + YEAR * (np.arange(CELLS) + 0.5) / CELLS
#: The φ of shells, whose speed varies as cos φ: 32 days of half a year, which the other mirrors.
PHASES = (np.arange(32) + 0.5) * np.pi / 32

Days = Float[Values, " days"]

_EPOCH = datetime.datetime(2000, 1, 1, 12, tzinfo=datetime.UTC)
#: The ecliptic's two axes in the Galaxy in 2000, and their change in a century.
_AXES = np.array([[0.054876, -0.494109, 0.867666], [0.993821, 0.110992, 0.000352]])
_DRIFT = np.array([[-0.024232, -0.002689, 1.546e-6], [0.001316, -0.011851, 0.021267]])
_SPEED, _ECCENTRICITY = 29.79, 0.01671


def days_of(dates: Iterable[datetime.datetime | None]) -> Float[np.ndarray, " dates"]:
    """The time of each of the `dates`, and NaN for None."""
    return np.array([(x - _EPOCH).total_seconds() / 86400 if x else np.nan for x in dates], float)


def date_of(day: float) -> datetime.datetime:
    """The inverse of `days_of`, to the second."""
    return _EPOCH + datetime.timedelta(seconds=round(86400 * day))


def phase(days: Days) -> Days:
    """The angle from 2 June, from −π to π."""
    return 2 * np.pi * (((days - JUNE) / YEAR + 0.5) % 1 - 0.5)


def shared_among_phases(days: Days) -> Float[Values, "days phases"]:
    """Each of the `days`, shared between the two `PHASES` round it."""
    xp, count = namespace(days), len(PHASES)
    place = xp.clip(xp.abs(phase(days)) * count / np.pi - 0.5, 0, count - 1)
    return xp.maximum(1 - xp.abs(place[:, None] - np.arange(count)[None]), 0.0)


def amplitude_weights(phases: Days) -> Days:
    """What gives the amplitude of cos φ from the values at evenly spread `phases`."""
    return 2 * np.cos(phases) / len(phases)


def earth_velocity(days: Days) -> Float[Values, "days 3"]:
    """Round the Sun [km/s], to first order in the eccentricity (arXiv:1312.1355).

    >>> from ehijax.physics.seasons import earth_velocity
    >>> earth_velocity(np.array([8567.39073])).round(2)
    array([[  1.  ,  14.72, -25.34]])
    """
    xp, n = namespace(days), days[:, None]
    mean = xp.radians(280.460 + 0.9856474 * n)
    twice = 2 * mean - xp.radians(282.932 + 0.0000471 * n)
    x, y = (axis[None] + n / 36525 * drift[None] for axis, drift in zip(_AXES, _DRIFT, strict=True))
    sine, cosine = (f(mean) + _ECCENTRICITY * f(twice) for f in (xp.sin, xp.cos))
    return _SPEED * (cosine * y - sine * x)


def detector_speed(drift: Float[Values, " 3"], days: Days) -> Days:
    """In a frame in which the Sun has the velocity `drift`."""
    return speed_of(drift[None] + earth_velocity(days))


def speed_of(velocity: Float[Values, "*days 3"]) -> Any:
    """Its length, which is never quite zero."""
    return ((velocity**2).sum(axis=-1) + 1e-6) ** 0.5


def solar_speed(v_earth: Scalar, v_orbit: Scalar) -> Scalar:
    """The Sun's own, if the Earth's has this mean and swing. The orbit adds to the mean square."""
    squared = v_earth**2 + v_orbit**2 / 2 - _SPEED**2
    return namespace(squared).maximum(squared, 1.0) ** 0.5
