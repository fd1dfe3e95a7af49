"""Upper limits on the halo function and on the cross section."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ehijax.core import checks
from ehijax.core.numerics import largest, safe_divide
from ehijax.core.pytree import Leaf, is_traced
from ehijax.detectors.binning import background_events, own_bins
from ehijax.detectors.model import LIMIT_METHODS, Detector
from ehijax.errors import InputError, unknown
from ehijax.physics.halos import HaloFunction, StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import check_pair, non_relativistic
from ehijax.response.halo import SampledHalo, halo_rates, sample_halo
from ehijax.response.steps import step_rates
from ehijax.statistics.counting import gaussian_limit, poisson_limit
from ehijax.statistics.maximum_gap import maximum_gap_limit
from ehijax.statistics.optimum_interval import optimum_interval_limit

_GAP_METHODS: dict[str, Callable[[Leaf, Leaf], Array]] = {
    "maximum-gap": maximum_gap_limit,
    "optimum-interval": optimum_interval_limit,
}
#: Intervals whose signal is integrated together. Beyond it the cost is linear in their number.
_BLOCK = 512
_NO_POINTS = np.zeros(0)


def upper_limit(
    detector: Detector, wimp: Wimp, v: Leaf, cl: Leaf = 0.9, *, method: str | None = None
) -> Array:
    """The limit on η̃c² [1/day] at each speed `v` [km/s]; inf where the detector is blind.

    No halo function through a point gives fewer events than the step that ends there, so the
    limit is the height at which that step is excluded. It may rise with `v`.

    Args:
        method: "maximum-gap" or "optimum-interval" for events; "poisson", which subtracts no
            background, or "cls", which does, for any data. The default is the detector's
            `limit_method`, or else the maximum gap for events and "poisson" for the rest.
    """
    check_pair(detector, wimp)
    v = non_relativistic("v", checks.axis("v", v))
    return _limit(detector, lambda gaps: _step_signal(detector, wimp, v, gaps), cl, method)


def cross_section_limit(
    detector: Detector,
    wimp: Wimp,
    halo: StandardHalo | HaloFunction,
    cl: Leaf = 0.9,
    *,
    method: str | None = None,
    v_max: Leaf | None = None,
) -> Array:
    """The limit on the interaction's reference cross section [cm²]; inf if the detector is blind.

    Args:
        halo: a `StandardHalo`, or a function of the speed that gives η̃c² [1/day] for this WIMP
            and a cross section of 1 cm².
        method: as for `upper_limit`.
        v_max: [km/s]; the halo function is taken as zero above it. The default is the end of a
            `StandardHalo`, and 1000 for a function.
    """
    check_pair(detector, wimp)
    if isinstance(halo, StandardHalo):
        eta: HaloFunction = functools.partial(halo.eta, wimp=wimp, cross_section=1.0)
        end = halo.v_escape + halo.v_earth
    else:
        eta, end = halo, 1000.0
    sampled = sample_halo(eta, end if v_max is None else v_max)
    return _limit(detector, lambda gaps: _halo_signal(detector, wimp, sampled, gaps), cl, method)


def limit_method(detector: Detector, method: str | None = None) -> str:
    """The method that limits from `detector` use, refused if it does not suit the data."""
    if detector.is_modulation:
        raise InputError(
            f"{detector.name} holds modulation amplitudes, which set no upper limit on the"
            " unmodulated halo function; draw its crosses instead"
        )
    if method is None:
        method = detector.limit_method or ("poisson" if detector.events is None else "maximum-gap")
    if method not in LIMIT_METHODS:
        raise unknown("limit method", str(method), LIMIT_METHODS)
    if method in _GAP_METHODS and detector.events is None:
        raise InputError(
            f"the method {method!r} needs event energies, which {detector.name} does not list;"
            ' use "poisson" or "cls"'
        )
    return method


def _limit(
    detector: Detector, signal: Callable[[bool], Array], cl: Leaf, method: str | None
) -> Array:
    """The largest allowed factor on a signal, whose last axis runs over gaps or else over bins."""
    method = limit_method(detector, method)
    cl = checks.scalar("cl", checks.confidence_level(cl))
    if method in _GAP_METHODS:
        total, shares = _total_and_shares(signal(True))
        limit = _tightest(_GAP_METHODS[method](shares, cl)[..., None], total)
    else:
        limit = _tightest(_allowed_in_bins(detector, cl, method), signal(False))
    if not is_traced(limit) and not np.all(np.asarray(limit) > 0):
        raise InputError("the interaction gives a negative or undefined rate; correct its formula")
    return limit


def _allowed_in_bins(detector: Detector, cl: Leaf, method: str) -> Array:
    """The limit on the signal events in each bin."""
    _, events, errors = own_bins(detector)
    background = background_events(detector) if method == "cls" else np.zeros(len(events))
    # Any bin may exclude the signal, so each is held to a level at which all together cover.
    each = cl ** (1 / len(events))
    if errors is None:
        return poisson_limit(events, background, each)
    return gaussian_limit(events - background, errors, each)


@jax.jit
def _total_and_shares(signal: Array) -> tuple[Array, Array]:
    """Where there is no signal, the shares are placeholders that keep gradients finite."""
    total = jnp.sum(signal, axis=-1, keepdims=True)
    return total, jnp.where(total > 0, safe_divide(signal, total), 1.0)


@jax.jit
def _tightest(allowed: Array, signal: Array) -> Array:
    """The least of allowed / signal along the last axis, and inf where there is no signal."""
    worst = largest(signal / jnp.broadcast_to(allowed, signal.shape))
    return jnp.where(worst == 0, jnp.inf, 1 / jnp.where(worst == 0, 1.0, worst))


@functools.partial(jax.jit, static_argnames="gaps")
def _step_signal(detector: Detector, wimp: Wimp, v: Array, gaps: bool) -> Array:
    return _signal(detector, lambda x: step_rates(detector, wimp, _NO_POINTS, x, v).counts, gaps)


@functools.partial(jax.jit, static_argnames="gaps")
def _halo_signal(detector: Detector, wimp: Wimp, halo: SampledHalo, gaps: bool) -> Array:
    return _signal(
        detector, lambda x: halo_rates(detector, wimp, _NO_POINTS, x, halo, halo.v_max).counts, gaps
    )


def _signal(detector: Detector, counts: Callable[[Array], Array], gaps: bool) -> Array:
    """`counts` in the gaps between events, or else in the detector's bins."""
    edges = own_bins(detector).edges
    if gaps:
        edges = jnp.sort(jnp.concatenate([detector.window, jnp.asarray(detector.events)]))
    intervals = len(edges) - 1
    if intervals <= _BLOCK:
        return counts(edges)
    starts = _BLOCK * np.arange(math.ceil(intervals / _BLOCK))
    blocks = lax.map(counts, edges[np.minimum(starts[:, None] + np.arange(_BLOCK + 1), intervals)])
    return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)[..., :intervals]
