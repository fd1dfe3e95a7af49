"""Expected events and spectra for any halo function."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace
from ehijax.detectors.data import checked_edges
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.physics.halos import V_ORBIT, Halo, HaloFunction, StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import thawed
from ehijax.physics.seasons import Days
from ehijax.response.arguments import frozen_for
from ehijax.response.halo import halo_rates, step_signal
from ehijax.response.moving import MovingHalo, daily_signals
from ehijax.response.sampling import GivenHalo, scaled_halo

MAX_POINTS = 5000
#: A halo that moves may need cells of speed for each energy, so it takes so many at a time.
_AT_ONCE = 256


def expected_events(
    detector: Detector,
    wimp: Wimp,
    eta: Halo | HaloFunction,
    *,
    edges: Float[ValuesLike, " bins+1"] | None = None,
    v_max: Scalar | None = None,
    cross_section: Scalar | None = None,
) -> Float[Array, "*bins"]:
    """Signal events in the whole exposure: one number for the window, or one for each bin.

    Args:
        eta: a halo, with its `cross_section` [cm²]; or η̃c² [1/day] as a function of an array of
            speeds [km/s]. A detector of modulation amplitudes gives those, and for it a function
            stands for η̃¹c² and may be negative.
        edges: of bins in the observable. Nothing is counted outside the window.
        v_max: [km/s]; cuts `eta` there. By default it is followed to its end.

    >>> wimp, halo = ehi.Wimp(9.0), ehi.StandardHalo()
    >>> silicon = ehi.load_detector("cdms-ii-si")
    >>> print(f"{ehi.expected_events(silicon, wimp, halo, cross_section=1e-41):.3f}")
    2.047
    """
    wimp = frozen_for(wimp, detector)
    bins = detector.window if edges is None else _within(detector, checked_edges("edges", edges))
    halo, factor = _halo_for(detector, wimp, eta, cross_section, v_max)
    counts = factor * halo_rates(detector, wimp, np.zeros(0), bins, halo).counts
    return jax.device_put(counts[0] if edges is None else counts)


def expected_spectrum(
    detector: Detector,
    wimp: Wimp,
    eta: Halo | HaloFunction,
    x: Float[ValuesLike, " points"],
    *,
    v_max: Scalar | None = None,
    cross_section: Scalar | None = None,
) -> Float[Array, " points"]:
    """Signal events per unit of the observable at each `x`, in the whole exposure.

    Resolution and efficiencies are included, and the result is zero outside the window. The other
    arguments are as for `expected_events`.

    >>> wimp, halo = ehi.Wimp(9.0), ehi.StandardHalo()
    >>> silicon = ehi.load_detector("cdms-ii-si")
    >>> spectrum = ehi.expected_spectrum(silicon, wimp, halo, [5, 8], cross_section=1e-41)
    >>> np.asarray(spectrum).round(3)
    array([0.   , 0.444])
    """
    wimp = frozen_for(wimp, detector)
    wanted = checks.axis("x", x)
    points = _within(detector, wanted)
    halo, factor = _halo_for(detector, wimp, eta, cross_section, v_max)
    size = _AT_ONCE if isinstance(halo, MovingHalo) else len(points)
    parts = [
        halo_rates(detector, wimp, points[start : start + size], detector.window, halo).density
        for start in range(0, len(points), size)
    ]
    xp = namespace(parts, factor)
    return jax.device_put(xp.where(points == wanted, factor * xp.concatenate(parts), 0.0))


def daily_events(
    detector: Detector,
    wimp: Wimp,
    eta: Halo | HaloFunction,
    cross_section: Scalar | None,
    edges: Float[Values, " bins+1"],
    days: Days,
    v_max: Scalar | None = None,
) -> Float[Values, "days bins"]:
    """`expected_events` in each bin, if all of the exposure were on each of the `days`."""
    wimp = frozen_for(wimp, detector)
    halo, factor = scaled_halo(eta, cross_section, wimp, v_max)
    if isinstance(halo, MovingHalo):
        return factor * daily_signals(step_signal(detector, wimp, np.zeros(0), edges), halo, days)
    counts = halo_rates(detector, wimp, np.zeros(0), edges, halo).counts
    return factor * counts * np.ones((len(days), 1))


def _halo_for(
    detector: Detector,
    wimp: Wimp,
    eta: Halo | HaloFunction,
    sigma: Scalar | None,
    v_max: Scalar | None,
) -> tuple[GivenHalo, Scalar]:
    if not detector.is_modulation:
        return scaled_halo(eta, sigma, thawed(wimp), v_max)
    if isinstance(eta, Halo) and not (eta.moves or isinstance(eta, StandardHalo)):
        raise InputError(f"{eta.noun} does not tell the modulation; give a GalacticHalo")
    return scaled_halo(eta, sigma, thawed(wimp), v_max, V_ORBIT, "any")


def _within(detector: Detector, x: Float[Values, " points"]) -> Float[Values, " points"]:
    if len(x) > MAX_POINTS:
        raise InputError(
            f"{len(x):,} energies are more than the limit of {MAX_POINTS:,}; ask for them in parts"
        )
    xp = namespace(x, detector.window)
    return xp.clip(x, *xp.asarray(detector.window))
