"""Upper limits on the halo function and on the cross section."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, ValuesLike
from ehijax.core.host import namespace, tracing
from ehijax.core.pytree import is_traced
from ehijax.detectors.data import Edges
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError, InputWarning
from ehijax.inference.capture import require_uncut
from ehijax.inference.limits.base import Blind, Limit, Lowest
from ehijax.inference.limits.family_limits import FamilyLimit, has_strongest, table_detector
from ehijax.inference.limits.intervals import IntervalLimit, Signal
from ehijax.inference.limits.ratio import RatioLimit, Rule
from ehijax.inference.limits.solar import SolarLimit
from ehijax.likelihood.model import (
    Likelihood,
    highest_speed,
    unchecked,
    with_defaults,
    with_family,
)
from ehijax.likelihood.validation import check_basis
from ehijax.physics.halo_family import HaloFamily, has_many_members, only_member
from ehijax.physics.halos import Halo, HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.profile.halo_sets.one_halo import OneHalo
from ehijax.profile.limit_methods import RATIOS, limit_method
from ehijax.profile.nulls import require_own_level
from ehijax.profile.quantities import CrossSection, HaloAt
from ehijax.profile.refusals import require_combinable
from ehijax.response.arguments import checked_v_max, frozen_for, non_relativistic
from ehijax.response.basis import Basis
from ehijax.response.halo import halo_rates
from ehijax.response.sampling import USUAL_V_MAX, GivenHalo, unit_halo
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
    detector: Detector | Sequence[Detector],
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
        detector: one, or several of which each must allow the cross section by its own limit. A
            neutrino telescope keeps its own level. In a family they can exclude together what
            none does alone: the Sun sees the slow WIMPs that a direct search misses.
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
    if strongest:
        return strongest_limit(detector, wimp, halo, cl, method, v_max, basis).value()
    limit = on_cross_section(detector, wimp, halo, cl, method, v_max, basis)
    found = limit.value()
    if v_max is None and basis is None and not tracing() and limit.rests_on_top:
        warnings.warn(
            f"the limit rests on WIMPs at v_max = {highest_speed(halo):g} km/s, and faster ones"
            " would weaken it; name the v_max that you assume",
            InputWarning,
            stacklevel=2,
        )
    return found


def strongest_limit(
    detector: Detector | Sequence[Detector], wimp: Wimp, halo: Any, cl: Scalar, *options: Any
) -> Limit:
    """The limit for a family's most favourable member, with the `options` of `on_cross_section`."""
    (method, _, basis), detectors = options, checked_detectors(detector)
    if not isinstance(halo, HaloFamily):
        raise InputError(_FOR_A_FAMILY)
    if not (basis or has_many_members(halo)):
        return on_cross_section(detectors, wimp, halo, cl, *options)
    for each in (x for x in detectors if not has_strongest(x, method)):
        if isinstance(each, Telescope):
            raise InputError(f"{each.name} has no strongest limit in a family; leave it out")
        raise InputError(
            f"the strongest limit by {limit_method(each, method)} is no convex problem; use"
            ' method="poisson" or "cls"'
        )
    limits: list[Any] = [on_cross_section(x, wimp, halo, cl, *options) for x in detectors]
    return Lowest([limit.strongest() for limit in limits])


def checked_detectors(given: Detector | Sequence[Detector]) -> tuple[Detector, ...]:
    """One detector or several, as a tuple."""
    detectors = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not detectors or not all(isinstance(x, Detector) for x in detectors):
        raise InputError(f"give one detector or a list, each from load_detector, not {given!r:.40}")
    return detectors


def on_eta(detector: Detector, wimp: Wimp, v: Any, cl: Scalar, method: str | None) -> Limit:
    """The `upper_limit`, before it is computed."""
    wimp, _ = frozen_for(wimp, detector), detector.data  # refused for a telescope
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
    detector: Detector | Sequence[Detector],
    wimp: Wimp,
    halo: Halo | HaloFamily | HaloFunction,
    cl: Scalar,
    method: str | None,
    v_max: Scalar | None,
    basis: Basis | None,
) -> Limit:
    """The `cross_section_limit`, before it is computed."""
    detectors = checked_detectors(detector)
    wimp, cl = frozen_for(wimp, *detectors), _level(cl)
    methods = [limit_method(x, method) for x in detectors]
    if all(isinstance(x, Telescope) for x in detectors):
        require_own_level(cl, method)
    given: Any = halo if basis else only_member(halo)
    if isinstance(given, HaloFamily):
        check_basis(basis := StepBasis() if basis is None else basis)
        _, top = basis.speeds(0.0, checked_v_max(highest_speed(given) if v_max is None else v_max))
        first = table_detector(detectors)
        bare = unchecked(
            [first], frozen_for(wimp, first), v_max is not None, v_max=top, basis=basis
        )
        likelihood = with_family(with_defaults(bare), given)
        has_ratio = not set(methods).isdisjoint(RATIOS)
        require_combinable(likelihood, several_limits=len(detectors) > 1, ratio=has_ratio)
        if has_ratio:
            return RatioLimit(likelihood, CrossSection(), Rule(cl, methods[0]))
        return FamilyLimit(likelihood, detectors, cl, method)
    if basis is not None:
        raise InputError(_FOR_A_FAMILY)
    sampled = unit_halo(given, wimp, v_max)
    if any(isinstance(x, Telescope) for x in detectors):
        require_uncut(given, v_max)
    limits = [
        SolarLimit(x, wimp, sampled)
        if isinstance(x, Telescope)
        else _for_one_halo(x, wimp, sampled, cl, own)
        for x, own in zip(detectors, methods, strict=True)
    ]
    return limits[0] if len(limits) == 1 else Lowest(limits)


def _for_one_halo(
    detector: Detector, wimp: Wimp, sampled: GivenHalo, cl: Scalar, method: str
) -> Limit:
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
