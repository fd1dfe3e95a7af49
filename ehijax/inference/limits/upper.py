"""Upper limits on the halo function and on the cross section."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, ValuesLike
from ehijax.core.host import namespace
from ehijax.core.pytree import is_traced
from ehijax.detectors.data import Edges
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.limits.base import Blind, Limit
from ehijax.inference.limits.family_limits import FamilyLimit, has_strongest
from ehijax.inference.limits.intervals import IntervalLimit, Signal
from ehijax.inference.limits.ratio import RatioLimit, Rule
from ehijax.likelihood.model import (
    Likelihood,
    highest_speed,
    unchecked,
    with_defaults,
    with_family,
)
from ehijax.likelihood.validation import check_basis
from ehijax.physics.halo_family import Family, HaloFamily, has_many_members, only_member
from ehijax.physics.halos import Halo, HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.profile.halo_sets.one_halo import OneHalo
from ehijax.profile.limit_methods import RATIOS, limit_method
from ehijax.profile.quantities import CrossSection, HaloAt
from ehijax.response.arguments import checked_v_max, frozen_for, non_relativistic
from ehijax.response.basis import Basis
from ehijax.response.halo import halo_rates
from ehijax.response.sampling import USUAL_V_MAX, unit_halo
from ehijax.response.step_basis import StepBasis
from ehijax.response.steps import step_rates

_NO_POINTS = np.zeros(0)
_FOR_A_FAMILY = "basis and strongest are for a family; give HaloFamily(halo, ...)"


def upper_limit(
    detector: Detector,
    wimp: Wimp,
    v: Float[ValuesLike, " speeds"],
    cl: Scalar = 0.9,
    *,
    method: str | None = None,
) -> Float[Array, " speeds"]:
    """The limit on η̃c² [1/day] at each speed `v` [km/s]; inf where the detector is blind.

    No halo function through a point gives fewer events than the step that ends there, so the
    limit is the height at which that step is excluded. It may rise with `v`.

    Args:
        method: "maximum-gap" or "optimum-interval" for events; "poisson", which subtracts no
            background, or "cls", which does, for any data. The default is the detector's
            `limit_method`, or else the maximum gap for events and "poisson" for the rest.
            "likelihood-ratio" needs a background model, and takes all the data together. Its limit
            is not a step's, but the upper edge of the band at the one-sided ΔL.
            "two-sided" is the same at the band's own ΔL, and is the default for a response matrix.

    >>> limit = ehi.upper_limit(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0), [200, 600])
    >>> print(f"{limit[0]:.3g} {limit[1]:.3g}")
    inf 1.77e-25
    """
    return on_eta(detector, wimp, v, cl, method).value()


def cross_section_limit(
    detector: Detector,
    wimp: Wimp,
    halo: Halo | HaloFamily | HaloFunction,
    cl: Scalar = 0.9,
    *,
    method: str | None = None,
    v_max: Scalar | None = None,
    basis: Basis | None = None,
    strongest: bool = False,
) -> Float[Array, ""]:
    """The limit on the interaction's reference cross section [cm²]; inf if the detector is blind.

    Args:
        halo: a `StandardHalo` or `TabulatedHalo`, or a function of the speed that gives η̃c²
            [1/day] for this WIMP and a cross section of 1 cm². For a `HaloFamily` it is the weakest
            limit, which holds for every member.
        method: as for `upper_limit`.
        v_max: [km/s]; cuts the halo there. By default it is followed to its end, and a family's
            substructure to at least 1000.
        basis: with `GalacticShells()`, a family's halos are isotropic in the Galaxy's frame.
        strongest: the limit for the family's most favourable member instead, by counts or bins.

    >>> silicon = ehi.load_detector("cdms-ii-si")
    >>> print(f"{ehi.cross_section_limit(silicon, ehi.Wimp(9.0), ehi.StandardHalo()):.3g}")
    7.21e-41
    """
    limit = on_cross_section(detector, wimp, halo, cl, method, v_max, basis)
    if strongest and not isinstance(halo, Family):
        raise InputError(_FOR_A_FAMILY)
    if not strongest or not (basis or has_many_members(halo)):
        return limit.value()
    if not has_strongest(detector, method):
        raise InputError(
            f"the strongest limit by {limit_method(detector, method)} is no convex problem; use"
            ' method="poisson" or "cls"'
        )
    assert isinstance(limit, FamilyLimit)
    return limit.strongest().value()


def on_eta(detector: Detector, wimp: Wimp, v: Any, cl: Scalar, method: str | None) -> Limit:
    """The `upper_limit`, before it is computed."""
    wimp = frozen_for(wimp, detector)
    speeds = non_relativistic("v", checks.axis("v", v))

    def signal(edges: Edges) -> Signal:
        return _checked(step_rates(detector, wimp, _NO_POINTS, edges, speeds).counts)

    if (method := limit_method(detector, method)) not in RATIOS:
        return IntervalLimit(detector, signal, _level(cl), method)
    rule, events = Rule(_level(cl), method), signal(detector.data.edges).sum(axis=-1)
    _ = rule.level  # checked even if the detector is blind
    if not is_traced(events) and not events.any():
        return Blind(speeds.shape)
    v_max = namespace(speeds).maximum(speeds.max(), USUAL_V_MAX)
    return RatioLimit(Likelihood(detector, wimp, v_max=v_max), HaloAt(speeds), rule, events)


def on_cross_section(
    detector: Detector,
    wimp: Wimp,
    halo: Halo | HaloFamily | HaloFunction,
    cl: Scalar,
    method: str | None,
    v_max: Scalar | None,
    basis: Basis | None,
) -> Limit:
    """The `cross_section_limit`, before it is computed."""
    wimp, method, cl = frozen_for(wimp, detector), limit_method(detector, method), _level(cl)
    given: Any = halo if basis else only_member(halo)
    if isinstance(given, HaloFamily):
        check_basis(basis := StepBasis() if basis is None else basis)
        _, top = basis.speeds(0.0, checked_v_max(highest_speed(given) if v_max is None else v_max))
        bare = unchecked([detector], wimp, v_max is not None, v_max=top, basis=basis)
        likelihood = with_family(with_defaults(bare), given)
        if method in RATIOS:
            return RatioLimit(likelihood, CrossSection(), Rule(cl, method))
        return FamilyLimit(likelihood, detector, cl, method)
    if basis is not None:
        raise InputError(_FOR_A_FAMILY)
    sampled = unit_halo(given, wimp, v_max)

    def signal(edges: Edges) -> Signal:
        return _checked(halo_rates(detector, wimp, _NO_POINTS, edges, sampled).counts)

    if method not in RATIOS:
        return IntervalLimit(detector, signal, cl, method)
    rule, events = Rule(cl, method), signal(detector.data.edges).sum()
    halos = OneHalo(sampled, rule.level)
    if not is_traced(events) and not events:
        return Blind(())
    return RatioLimit(unchecked([detector], wimp), CrossSection(), rule, events, halos)


def _level(cl: Scalar) -> Scalar:
    return checks.scalar("cl", checks.confidence_level(cl))


def _checked(events: Signal) -> Signal:
    if not is_traced(events) and not np.all(np.isfinite(events) & (events >= 0)):
        raise InputError("the interaction gives a negative or undefined rate; correct its formula")
    return events
