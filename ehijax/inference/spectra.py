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
from ehijax.physics.halos import HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import frozen_for
from ehijax.response.halo import halo_rates
from ehijax.response.sampling import SampledHalo, sample_halo

MAX_POINTS = 5000


def expected_events(
    detector: Detector,
    wimp: Wimp,
    eta: HaloFunction,
    *,
    edges: Float[ValuesLike, " bins+1"] | None = None,
    v_max: Scalar | None = None,
) -> Float[Array, "*bins"]:
    """Signal events in the whole exposure: one number for the window, or one for each bin.

    Args:
        eta: η̃c² [1/day] as a function of an array of speeds [km/s], such as
            `lambda v: halo.eta(v, wimp, 1e-41)`. It may be negative only for a detector of
            modulation amplitudes, where it stands for η̃¹c².
        edges: of bins in the observable. Nothing is counted outside the window.
        v_max: [km/s]; cuts `eta` there. By default it is followed to its end.

    >>> wimp, halo = ehi.Wimp(9.0), ehi.StandardHalo()
    >>> silicon = ehi.load_detector("cdms-ii-si")
    >>> print(f"{ehi.expected_events(silicon, wimp, lambda v: halo.eta(v, wimp, 1e-41)):.3f}")
    2.047
    """
    wimp = frozen_for(wimp, detector)
    bins = detector.window if edges is None else _within(detector, checked_edges("edges", edges))
    counts = halo_rates(detector, wimp, np.zeros(0), bins, _halo_for(detector, eta, v_max)).counts
    return jax.device_put(counts[0] if edges is None else counts)


def expected_spectrum(
    detector: Detector,
    wimp: Wimp,
    eta: HaloFunction,
    x: Float[ValuesLike, " points"],
    *,
    v_max: Scalar | None = None,
) -> Float[Array, " points"]:
    """Signal events per unit of the observable at each `x`, in the whole exposure.

    Resolution and efficiencies are included, and the result is zero outside the window. `eta` and
    `v_max` are as for `expected_events`.

    >>> wimp, halo = ehi.Wimp(9.0), ehi.StandardHalo()
    >>> silicon = ehi.load_detector("cdms-ii-si")
    >>> spectrum = ehi.expected_spectrum(silicon, wimp, lambda v: halo.eta(v, wimp, 1e-41), [5, 8])
    >>> np.asarray(spectrum).round(3)
    array([0.   , 0.444])
    """
    wimp = frozen_for(wimp, detector)
    wanted = checks.axis("x", x)
    points, halo = _within(detector, wanted), _halo_for(detector, eta, v_max)
    density = halo_rates(detector, wimp, points, detector.window, halo).density
    return jax.device_put(namespace(density).where(points == wanted, density, 0.0))


def _halo_for(detector: Detector, eta: HaloFunction, v_max: Scalar | None) -> SampledHalo:
    return sample_halo(eta, v_max, "any" if detector.is_modulation else "non-negative")


def _within(detector: Detector, x: Float[Values, " points"]) -> Float[Values, " points"]:
    if len(x) > MAX_POINTS:
        raise InputError(
            f"{len(x):,} energies are more than the limit of {MAX_POINTS:,}; ask for them in parts"
        )
    xp = namespace(x, detector.window)
    return xp.clip(x, *xp.asarray(detector.window))
