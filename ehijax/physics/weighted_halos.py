"""The halos that a fit with time finds: mixtures of whole halos, and sums of shells."""

from typing import ClassVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import is_traced
from ehijax.physics import seasons
from ehijax.physics.halos import Halo, HaloSum, OnDays
from ehijax.physics.interactions import Wimp
from ehijax.physics.seasons import Days


class _Fitted(Halo):
    """Its `weights` hold the cross section over the mass, so 1 cm² per GeV gives it as fitted."""

    noun: ClassVar[str] = "a fitted halo"

    weights: Float[Values, " members"]

    @property
    def moves(self) -> bool:
        return True

    def eta(
        self, v: Float[ValuesLike, "*speeds"], wimp: Wimp, cross_section: Scalar
    ) -> Float[Array, "*speeds"]:
        speeds = checks.numbers("v", v)
        mean = self.on_days(speeds.reshape(-1), seasons.EVEN_YEAR).mean(axis=0)
        return jax.device_put(cross_section / wimp.mass * mean.reshape(speeds.shape))


class Weighted(_Fitted):
    """One `halo` with one weight."""

    halo: Halo

    @property
    def fastest(self) -> Scalar:
        return self.halo.fastest

    def bulk(self) -> tuple[Scalar, Scalar]:
        return self.halo.bulk()

    def on_days(self, v: Float[Values, " speeds"], days: Days) -> OnDays:
        return self.weights[0] * self.halo.on_days(v, days)

    def at_sun(self, v: Float[Values, " speeds"]) -> Float[Values, " speeds"]:
        return self.weights[0] * self.halo.at_sun(v)


class ShellSum(_Fitted):
    """Shells of the speeds `u`, through which the detector moves at v_earth + v_orbit cos φ."""

    u: Float[Values, " members"]
    v_earth: Scalar
    v_orbit: Scalar

    @property
    def fastest(self) -> Scalar:
        return namespace(self).max(self.u * (self.weights > 0)) + self.v_earth + self.v_orbit

    def on_days(self, v: Float[Values, " speeds"], days: Days) -> OnDays:
        own = to_host(self)
        speeds = own.v_earth + own.v_orbit * np.cos(seasons.PHASES)
        return seasons.shared_among_phases(days) @ own._seen_at(speeds, v)

    def at_sun(self, v: Float[Values, " speeds"]) -> Float[Values, " speeds"]:
        own = to_host(self)
        return own._seen_at(seasons.solar_speed(own.v_earth, own.v_orbit) * np.ones(1), v)[0]

    def _seen_at(self, speeds: Days, v: Float[Values, " speeds"]) -> OnDays:
        xp, s, u = namespace(self, speeds, v), speeds[:, None, None], self.u[None, None]
        each = xp.maximum(u + s - xp.maximum(v[None, :, None], xp.abs(u - s)), 0.0) / (2 * u * s)
        return each @ self.weights


def weighted_sum(halos: tuple[Halo, ...], weights: Float[Values, " halos"]) -> HaloSum:
    """The parts of those `halos` that have a weight. If none has, those of the first."""
    used = [i for i, weight in enumerate(weights) if is_traced(weight) or weight] or [0]
    return HaloSum(tuple(Weighted(weights[i][None], x) for i in used for x in halos[i].parts))
