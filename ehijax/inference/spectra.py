"""Expected events and spectra for any halo function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ehijax.core import checks
from ehijax.core.pytree import Leaf
from ehijax.detectors.model import Detector, checked_edges
from ehijax.errors import InputError
from ehijax.physics.halos import HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import check_pair
from ehijax.response.halo import SampledHalo, halo_rates, sample_halo

MAX_POINTS = 5000

_compiled_rates = jax.jit(halo_rates)


def expected_events(
    detector: Detector,
    wimp: Wimp,
    eta: HaloFunction,
    *,
    edges: Leaf | None = None,
    v_max: Leaf = 1000.0,
) -> Array:
    """Signal events in the whole exposure: one number for the window, or one for each bin.

    Args:
        eta: η̃c² [1/day] as a function of an array of speeds [km/s], such as
            `lambda v: halo.eta(v, wimp, 1e-41)`. It may be negative only for a detector of
            modulation amplitudes, where it stands for η̃¹c².
        edges: of bins in the observable. Nothing is counted outside the window.
        v_max: [km/s]; `eta` is taken as zero above it.
    """
    check_pair(detector, wimp)
    bins = detector.window if edges is None else _within(detector, checked_edges("edges", edges))
    halo = _halo_for(detector, eta, v_max)
    counts = _compiled_rates(detector, wimp, np.zeros(0), bins, halo, halo.v_max).counts
    return counts[0] if edges is None else counts


def expected_spectrum(
    detector: Detector, wimp: Wimp, eta: HaloFunction, x: Leaf, *, v_max: Leaf = 1000.0
) -> Array:
    """Signal events per unit of the observable at each `x`, in the whole exposure.

    Resolution and efficiencies are included, and the result is zero outside the window. `eta` and
    `v_max` are as for `expected_events`.
    """
    check_pair(detector, wimp)
    x = checks.axis("x", x)
    points = _within(detector, x)
    halo = _halo_for(detector, eta, v_max)
    density = _compiled_rates(detector, wimp, points, detector.window, halo, halo.v_max).density
    return jnp.where(points == x, density, 0.0)


def _halo_for(detector: Detector, eta: HaloFunction, v_max: Leaf) -> SampledHalo:
    return sample_halo(eta, v_max, "any" if detector.is_modulation else "non-negative")


def _within(detector: Detector, x: Leaf) -> Leaf:
    if len(x) > MAX_POINTS:
        raise InputError(
            f"{len(x):,} energies are more than the limit of {MAX_POINTS:,}; ask for them in parts"
        )
    low, high = detector.window
    return jnp.clip(x, low, high)
