"""The rate at which the Sun captures WIMPs."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core.arrays import Scalar
from ehijax.core.host import namespace
from ehijax.core.pytree import is_traced
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError
from ehijax.physics import sun
from ehijax.physics.constants import SECONDS_PER_DAY
from ehijax.physics.halos import Halo, HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import thawed
from ehijax.response.arguments import frozen_for
from ehijax.response.capture import Capture
from ehijax.response.sampling import GivenHalo, scaled_halo, steps_at_sun

_THE_SUN = Telescope("the Sun", annihilation_limit=1e20)  # type: ignore[arg-type, call-arg]


def capture_rate(
    wimp: Wimp,
    eta: Halo | HaloFunction,
    *,
    cross_section: Scalar | None = None,
    v_max: Scalar | None = None,
) -> Float[Array, ""]:
    """The WIMPs that the Sun captures in a second. In equilibrium half as many pairs annihilate.

    One scattering is counted. A nuclide that lacks the data for this interaction is left out.

    Args:
        eta: a halo, with its `cross_section` [cm²]; or η̃c² [1/day] as a function of the speed far
            from the Sun. A halo's rate stops where the Sun captures every WIMP that hits it. That
            of a function cannot, as it does not tell the density.
        v_max: [km/s]; cuts a function there. By default it is followed to its end.

    >>> rate = ehi.capture_rate(ehi.Wimp(100.0), ehi.StandardHalo(), cross_section=1e-44)
    >>> print(f"{rate:.2g}")
    8.2e+20
    """
    wimp = frozen_for(wimp, _THE_SUN)
    halo, factor = scaled_halo(eta, cross_section, thawed(wimp), v_max)
    require_uncut(eta, v_max)
    captured, hitting = rates_in_sun(wimp, halo)
    if not isinstance(eta, Halo):
        return jax.device_put(factor * captured)
    return jax.device_put(namespace(captured, factor).minimum(factor * captured, hitting))


def require_uncut(halo: object, v_max: Scalar | None) -> None:
    """Refuse a `v_max` within a `halo`. It slows the fastest WIMPs, so the Sun would get more."""
    if not isinstance(halo, Halo) or v_max is None or is_traced(halo, v_max):
        return
    if v_max < (end := float(halo.fastest)):
        raise InputError(
            "v_max would cut the halo, and so overstate its capture in the Sun; remove it, or raise"
            f" it to {np.ceil(end):g} km/s"
        )


def rates_in_sun(wimp: Wimp, halo: GivenHalo) -> tuple[Scalar, Scalar]:
    """In a second and for a `halo` of 1 cm²: the WIMPs that are captured, and all that hit."""
    u, drop = steps_at_sun(halo, wimp.mass)
    captured, hitting = (drop @ x / SECONDS_PER_DAY for x in (Capture(wimp)(u), sun.geometric(u)))
    if not is_traced(captured) and not abs(captured) < float("inf"):
        raise InputError("the interaction gives a negative or undefined rate; correct its formula")
    return namespace(captured).where(captured < 0, 0.0, captured)[()], hitting
