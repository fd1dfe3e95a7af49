"""A halo that is known in the Galaxy, and so changes on Earth through the year."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, to_host
from ehijax.errors import InputError
from ehijax.physics import seasons
from ehijax.physics.halos import Halo, OnDays, flux, maxwellian
from ehijax.physics.interactions import Wimp
from ehijax.physics.seasons import EVEN_YEAR, Days
from ehijax.tables.dates import read_date

#: Beyond so many times v0, a Maxwellian has too few WIMPs to need nodes of its own.
_REACH = 5.0
_EVERY_SIX_HOURS = seasons.JUNE + np.arange(0.0, seasons.YEAR, 0.25)


class GalacticHalo(Halo):
    """A Maxwellian exp(−u²/v0²) about any velocity in the Galaxy, seen from the orbiting Earth.

    It goes wherever a `StandardHalo` does, and there uses each detector's live time and dates.
    Halos add, so a stream or the Large Magellanic Cloud is a second one.

    Attributes:
        v0, v_escape: its width, and where it is cut, from its own centre [km/s].
        rho: its local density [GeV/cm³].
        velocity, v_sun: of its centre, and of the Sun [km/s]. The axes point to the Galaxy's
            centre, along its rotation, and north.

    >>> halo, wimp = ehi.GalacticHalo(), ehi.Wimp(1000.0)
    >>> june, mean = (halo.eta(780.0, wimp, 1e-40, date=x) for x in ("2023-06-16", None))
    >>> print(f"{june / mean:.1f}")
    2.5
    """

    noun: ClassVar[str] = "a Galactic halo"

    v0: Scalar = 238.0
    v_escape: Scalar = 544.0
    rho: Scalar = 0.3
    velocity: Float[Any, " 3"] = (0.0, 0.0, 0.0)
    v_sun: Float[Any, " 3"] = seasons.V_SUN

    def __post_init__(self) -> None:
        for name in ("v0", "v_escape", "rho"):
            self._set(**{name: checks.scalar(name, getattr(self, name), "positive")})
        self._set(velocity=checked_velocity("velocity", self.velocity))
        self._set(v_sun=checked_velocity("v_sun", self.v_sun))

    @property
    def moves(self) -> bool:
        return True

    @property
    def fastest(self) -> Scalar:
        """The highest speed on Earth, on any day [km/s]."""
        return self.speed(_EVERY_SIX_HOURS).max() + to_host(self.v_escape)

    def speed(self, days: Days) -> Days:
        """That of the detector, from the halo's centre [km/s]."""
        own = to_host(self)
        return seasons.detector_speed(own.v_sun - own.velocity, days)

    def eta(
        self, v: Float[ValuesLike, "*speeds"], wimp: Wimp, cross_section: Scalar, date: Any = None
    ) -> Float[Array, "*speeds"]:
        """η̃c² [1/day] on a `date`, such as "2023-06-16"; without one, the year's mean."""
        days = EVEN_YEAR if date is None else seasons.days_of([read_date(date)])
        return self._summed(v, wimp, cross_section, days, lambda x: x.mean(axis=0))

    def eta_modulation(
        self, v: Float[ValuesLike, "*speeds"], wimp: Wimp, cross_section: Scalar
    ) -> Float[Array, "*speeds"]:
        """η̃¹c² [1/day]: the amplitude of cos ω(t − t₀) in `eta`, with t₀ on 2 June."""
        weights = seasons.amplitude_weights(seasons.phase(EVEN_YEAR))
        return self._summed(v, wimp, cross_section, EVEN_YEAR, lambda x: weights @ x)

    def on_days(self, v: Float[Values, " speeds"], days: Days) -> OnDays:
        own = to_host(self)
        found = maxwellian(v[None], own.speed(days)[:, None], own.v0, own.v_escape)
        return flux(own.rho, 1.0) * found

    def at_sun(self, v: Float[Values, " speeds"]) -> Float[Values, " speeds"]:
        own = to_host(self)
        speed = seasons.speed_of(own.v_sun - own.velocity)
        return flux(own.rho, 1.0) * maxwellian(v, speed, own.v0, own.v_escape)

    def bulk(self) -> tuple[Scalar, Scalar]:
        own, speeds = to_host(self), self.speed(EVEN_YEAR)
        reach = namespace(own).minimum(own.v_escape, _REACH * own.v0)
        return speeds.min() - reach, speeds.max() + reach

    def _summed(
        self, v: ValuesLike, wimp: Wimp, sigma: Scalar, days: Days, total: Callable[[OnDays], Any]
    ) -> Array:
        speeds, sigma = checks.numbers("v", v), checks.scalar("cross_section", sigma)
        found = total(self.on_days(speeds.reshape(-1), days)).reshape(speeds.shape)
        return jax.device_put(sigma / to_host(wimp.mass) * found)


def checked_velocity(name: str, given: Any) -> Float[Values, " 3"]:
    """`given` as three numbers."""
    if (found := checks.numbers(name, given, "any")).shape != (3,):
        raise InputError(f"{name} must be three numbers in km/s, such as (11.1, 250.2, 7.3)")
    return found
