"""A neutrino telescope's limit on the cross section, for one halo."""

import dataclasses

import numpy as np

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.detectors.telescope import Telescope
from ehijax.inference.capture import rates_in_sun
from ehijax.inference.limits.base import Limit, ToyLimits
from ehijax.physics.interactions import Wimp
from ehijax.profile.accuracy import Accuracy
from ehijax.response.sampling import GivenHalo


@dataclasses.dataclass(frozen=True)
class SolarLimit(Limit):
    """The cross section at which the Sun captures twice the `telescope`'s limit, if any does."""

    telescope: Telescope
    wimp: Wimp
    halo: GivenHalo

    def observed(self) -> tuple[Values, Accuracy]:
        captured, hitting = rates_in_sun(self.wimp, self.halo)
        allowed = 2 * self.telescope.limit_at(self.wimp.mass)
        xp, is_open = namespace(captured, allowed), (captured == 0) | (allowed >= hitting)
        limit = xp.where(is_open, 1.0, allowed) / xp.where(is_open, 1.0, captured)
        return xp.where(is_open, np.inf, limit), Accuracy()

    def toys(self) -> ToyLimits:
        raise NotImplementedError("a telescope has no data to draw")
