"""The likelihood over mass and cross section, for a standard halo."""

import os

from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import ValuesLike
from ehijax.errors import InputError
from ehijax.inference.particle.map_result import ParameterMap
from ehijax.inference.particle.parameter_map import map_of, require_few
from ehijax.likelihood.model import Likelihood, holding, require_whole_halo
from ehijax.physics.halos import Halo
from ehijax.profile.given_halo import OverCrossSections
from ehijax.profile.options import profile_of
from ehijax.results.certified import warn_unless_certified
from ehijax.runtime.runs import Monitor


def cross_section_map(
    likelihood: Likelihood,
    halo: Halo,
    mass: Float[ValuesLike, " masses"],
    cross_section: Float[ValuesLike, " cross_sections"],
    *,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ParameterMap:
    """−2 ln L for a standard `halo`, on a grid of masses [GeV] and cross sections [cm²].

    As in `Likelihood.for_halo`, the halo is cut only at a `v_max` that was asked for. Modulation
    amplitudes are fitted with those of the halo, for the `v_orbit` of the likelihood's shells.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.cross_section_map(lik, ehi.StandardHalo(), [9], [1e-42, 1e-41]).neg2_log_l.round(1)
    array([[19.9, 12.8]])
    """
    require_whole_halo(likelihood)
    if not isinstance(halo, Halo):
        raise InputError(
            "halo must be a StandardHalo or a TabulatedHalo; for any other use Likelihood.for_halo"
        )
    if likelihood.family is not None:
        raise InputError('for a family use parameter_map, with an axis "cross_section"')
    masses = checks.axis("mass", mass, "positive")
    factors = checks.axis("cross_section", cross_section, "positive")
    require_few(len(masses) * len(factors))
    likelihood = holding(likelihood, halo)
    profile = profile_of(likelihood, monitor=Monitor(progress, checkpoint))
    found = profile.lowest(OverCrossSections.of(likelihood, halo, masses, factors))
    axes = {"mass": masses, "cross_section": factors}
    return warn_unless_certified(map_of(likelihood, axes, found, halo))
