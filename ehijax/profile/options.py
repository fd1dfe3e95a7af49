"""A verb's options, put together as one profile."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ehijax.core import checks
from ehijax.core.arrays import Values
from ehijax.core.host import to_host, tracing
from ehijax.core.pytree import constant, is_traced
from ehijax.detectors.model import Detector, require_fixed_scale
from ehijax.errors import InputError
from ehijax.likelihood.model import Likelihood, effort_of, seen_by
from ehijax.profile.base import Profile
from ehijax.profile.halo_sets import family  # noqa: F401 (it registers itself)
from ehijax.profile.halo_sets.any_halo import AnyHalo, AnyHaloOnNodes
from ehijax.profile.halo_sets.base import HaloSet, halo_set
from ehijax.profile.halo_sets.mixtures import MovingMixtures
from ehijax.profile.joint import Joint
from ehijax.profile.leaf import Leaf
from ehijax.profile.levels import Levels
from ehijax.profile.neyman import COARSE, Bracketing, Calibrated
from ehijax.profile.nulls import Against
from ehijax.profile.outer import Outer
from ehijax.profile.outer_derivatives import OuterDerivatives
from ehijax.profile.refined import Refined
from ehijax.profile.scales import at_scales, rescaled, scale_parameters
from ehijax.profile.simultaneous import Simultaneous
from ehijax.profile.target import Target
from ehijax.profile.templates import BetweenTemplates
from ehijax.profile.toys import MAX_TOYS, checked_seed, checked_toys, finely_binned
from ehijax.response.references import References
from ehijax.runtime.runs import UNMONITORED, Monitor

#: By default so many toys lie beyond the highest level, and there are at least so many in all.
_TOYS_BEYOND, _FEWEST_TOYS = 20, 200


def profile_of(
    likelihood: Likelihood,
    *,
    against: Against | None = None,
    target: Target | None = None,
    halos: HaloSet | None = None,
    monitor: Monitor = UNMONITORED,
    speeds: Values | None = None,
) -> Profile:
    """The profile of `likelihood`, refined where needed and optimised over any energy scales.

    Args:
        against: only the halos that these experiments allow count.
        target: another detector, about whose signal a quantity may ask.
        halos: the set to fit, in place of the likelihood's family or of any halo.
        speeds: at which the halo function will be pinned. A family's table has nodes there.
    """
    others = (*(against.detectors if against else ()), *([target.detector] if target else ()))
    likelihood = seen_by(likelihood, *others) if others else likelihood
    if against and against.joint:
        build = functools.partial(
            profile_of, target=target, halos=halos, monitor=monitor, speeds=speeds
        )
        return Joint(likelihood, against, build)
    if against and likelihood.family is not None:
        against = against.at_density(likelihood.family.least_density)
    if halos is None and (given := likelihood.family) is not None:
        if given.moves and not likelihood.basis.modulates:
            halos = MovingMixtures(References(given.references()))
        else:
            halos = halo_set(given, np.zeros(0) if speeds is None else speeds)
    elif halos is None:
        halos = AnyHaloOnNodes() if against else AnyHalo()
    inputs, at = (likelihood, target, halos), functools.partial(_at_scales, against, monitor)
    scaled = (*likelihood.detectors, *([target.detector] if target else ()))
    if not (parameters := scale_parameters(scaled)):
        return at(*inputs, {})
    known = _known(scaled, inputs)
    between = BetweenTemplates.of(known[0], known[2])
    outer = Outer(parameters, functools.partial(at, *known, halos_at=between), known)
    if not tracing():
        return outer
    return OuterDerivatives(
        outer, functools.partial(at, *inputs), functools.partial(_known, scaled)
    )


def toys_for(likelihood: Likelihood, calibrate: int | None, levels: Levels, is_needed: bool) -> int:
    """A verb's `calibrate` as a number. Left unsaid, it is 0 unless χ² would not cover.

    Args:
        is_needed: whether a confidence level was named for a range that χ² is known to get wrong.
    """
    if calibrate is not None or not is_needed:
        return 0 if calibrate is None else calibrate
    remedy = "calibrate=0 gives levels of Delta L, which are no confidence levels"
    if tracing():
        raise InputError(f"this range needs toys, which jit, vmap and grad cannot draw; {remedy}")
    try:
        for detector in likelihood.detectors:
            finely_binned(detector)
    except InputError as error:
        raise InputError(f"{error}; or {remedy}") from None
    if (beyond := 1 - float(levels.cl.max())) * MAX_TOYS < _TOYS_BEYOND:
        raise InputError(f"this level needs over {MAX_TOYS:,} toys; {remedy}")
    return max(math.ceil(_TOYS_BEYOND / beyond - 1e-6), _FEWEST_TOYS)


def with_toys(
    profile: Profile,
    calibrate: int,
    seed: int,
    levels: Levels,
    monitor: Monitor,
    bracketing: Bracketing = COARSE,
    simultaneous: bool = False,
) -> Profile:
    """`profile`, with its levels set by `calibrate` toys unless that is 0."""
    if not (count := toy_count(calibrate, seed, levels)):
        if simultaneous:
            raise InputError("a simultaneous band takes its level from toys; remove calibrate=0")
        return profile
    kind = Simultaneous if simultaneous else Calibrated
    return kind(profile, count, int(seed), monitor, bracketing)


def toy_count(calibrate: int, seed: int, levels: Levels) -> int:
    """`calibrate` as a number of toys that is enough for the `levels`."""
    seed, count = checked_seed(seed), checked_toys("calibrate", calibrate, levels.cl.max())
    if seed and not count:
        checks.unused("seed", "without toys; add calibrate=1000, or remove it")
    return count


def _at_scales(
    against: Against | None,
    monitor: Monitor,
    likelihood: Likelihood,
    target: Target | None,
    halos: HaloSet,
    scales: Mapping[str, float],
    halos_at: BetweenTemplates | None = None,
) -> Profile:
    fixed, halos = at_scales(likelihood, scales), halos_at(scales) if halos_at else halos
    target = target and target._replace(detector=rescaled(target.detector, scales))
    return Refined(Leaf(fixed, halos, against, effort_of(fixed), target, monitor))


def _known(scaled: Sequence[Detector], inputs: Any) -> Any:
    """The values of some `inputs`. The search over scales branches on them, so it needs them."""
    if not is_traced(inputs):
        return inputs
    if is_traced(values := constant(inputs)):
        require_fixed_scale(scaled, "an analysis under jit or vmap", "use grad alone, or ")
    return to_host(values)
