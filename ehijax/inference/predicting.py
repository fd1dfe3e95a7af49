"""The events that another detector must expect, whatever the halo.

They are linear in the halo function, as η̃(v*) is. So their range is found as a band's edges are
(arXiv:1507.03902, eq. 4.12), with the other detector's ξ (3.28) as the pin's coefficients.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import altered, constant
from ehijax.detectors.data import Binned, Bins, checked_edges
from ehijax.detectors.energy_scale import require_fixed_scale
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference import exclusion
from ehijax.inference.accuracy import until_certified, warn_unless_certified
from ehijax.inference.fit import best_fit, solved
from ehijax.inference.levels import checked_levels
from ehijax.inference.over_scales import has_free_scale, joined_prediction
from ehijax.inference.prediction import CAUSES, Edge, Prediction
from ehijax.inference.scale_grid import coarsest
from ehijax.likelihood.model import (
    Likelihood,
    remade,
    require_likelihood,
    seen_by,
    setup_of,
    wimp_of,
)
from ehijax.likelihood.table import Table
from ehijax.physics.parameters import with_parameters
from ehijax.response.arguments import taken
from ehijax.response.kernel import Kernel, kernel_of
from ehijax.response.nodes import Features, features_of, onsets
from ehijax.solvers.ceilings import Limited, limited_optimum
from ehijax.solvers.edges import Edges
from ehijax.solvers.limited_edges import limited_edges
from ehijax.solvers.problem import TOLL
from ehijax.solvers.sweeps import pinned_edges

#: The data do not see a speed at which they are this much less sensitive than the other detector,
#: each against its own best speed. Only the far tail of a resolution gives so small a ratio.
_BLIND = 1e-9
_MAX_BINS, _MAX_VALUES = 1000, 1000
#: The fields of a prediction that have a value for each entry.
_PER_ENTRY = ("_least", "_most", "_cause", "gap", "table_error", "edge_error", "least_delta_l")


class Target(NamedTuple):
    """The detector whose events are predicted, as numbers alone."""

    kernel: Kernel
    features: tuple[Features, ...]
    bins: int


def predict_events(
    likelihood: Likelihood,
    detector: Detector,
    delta_l: Float[ValuesLike, " levels"] | None = None,
    *,
    edges: Float[ValuesLike, " bins+1"] | None = None,
    per_bin: bool = False,
    axes: Mapping[str, ValuesLike] | None = None,
    against: Detector | Sequence[Detector] | None = None,
    cl: Scalar = 0.9,
    method: str | None = None,
) -> Prediction:
    """The fewest and the most signal events in `detector`, over all halos that fit the data.

    Only the detector's response and exposure are used, and not its own data or background.

    Args:
        delta_l: the levels; by default the paper's 1.0 and 2.7.
        edges: of bins in the detector's observable, for a range in each.
        per_bin: or take the detector's own bins.
        axes: or the values of one parameter, such as `{"delta": [200, 250, 300]}`, for a range at
            each. Every WIMP is measured from its own best fit.
        against, cl, method: null experiments, as for `compare`. Only the halos that none of them
            excludes then count. ΔL is still measured from the best of all halos.

    >>> wimp = ehi.Wimp(9.0, interaction=ehi.SpinIndependent(fn_fp=-0.7))
    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), wimp)
    >>> ehi.predict_events(lik, ehi.load_detector("supercdms-2014")).lower.round(1)
    array([7.5, 4.4])
    """
    require_likelihood(likelihood)
    likelihood = seen_by(likelihood, detector)
    require_fixed_scale([detector], "the target of a prediction")
    levels, shares = checked_levels(delta_l, None)
    bins = _checked_bins(detector, edges, per_bin)
    if against is None and method is not None:
        raise InputError("method is that of the limits; add against, or remove it")
    others = None if against is None else exclusion.null_detectors(against)
    likelihood = seen_by(likelihood, *others or ())
    nulls = exclusion.nulls_of(others, cl, method) if others else ()
    target = target_of(detector, detector.window if bins is None else bins)
    common: dict[str, Any] = {"detector": detector, "delta_l": levels, "cl": shares, "edges": bins}
    limit_cl = checks.scalar("cl", cl) if others else None
    common |= {"against": others, "limit_cl": limit_cl, "method": method}

    def at(lik: Likelihood, levels: Float[Values, " levels"]) -> Prediction:
        return Prediction(**common, name=None, values=None, **_ranges(lik, target, levels, nulls))

    def fixed(lik: Likelihood, own: Float[Values, " levels"]) -> Prediction:
        return until_certified(lik, lambda lik: at(lik, own), exclusion.extra_rows(nulls))

    def certified(lik: Likelihood) -> Prediction:
        if not has_free_scale(lik):
            return fixed(lik, levels)
        return warn_unless_certified(joined_prediction(lik, best_fit, levels, fixed, bool(nulls)))

    if axes is None:
        return certified(likelihood)
    name, values = _checked_axis(axes, bins)
    wimps = [with_parameters(wimp_of(likelihood), {name: value}) for value in values]
    for other, wimp in itertools.product((detector, *(others or ())), wimps):
        taken(wimp, other)
    found = [certified(remade(likelihood, wimp=wimp)) for wimp in wimps]
    return altered(_joined(found), likelihood=likelihood, name=name, values=values)


def _ranges(
    likelihood: Likelihood,
    target: Target,
    levels: Float[Values, " levels"],
    nulls: tuple[exclusion.Null, ...],
) -> dict[str, Any]:
    """The fields of a prediction that are computed."""
    setup, wimp = setup_of(likelihood), wimp_of(likelihood)
    table, limited = exclusion.limited_table(setup, wimp, nulls, target.features)
    events = exclusion.signals_on(table, *target).T
    fit, _, best = solved(likelihood, table)
    lowest, level = fit.neg2_log_l, levels[:, None] * np.ones((1, target.bins))
    gap, error, least = fit.gap, fit.table_error, None
    xp = namespace(events, lowest, level)
    empty: Any = np.zeros(level.shape, bool)

    # The lower edges, then the upper. One that is open loses its coefficients, and so its search.
    unseen = _unseen(constant(limited), constant(events))
    is_open = xp.any(unseen, axis=1)
    pins = xp.concatenate([events, xp.where(is_open[:, None], 0.0, events)])
    upper, both = np.repeat([False, True], target.bins), xp.tile(level, (1, 2))
    if nulls:
        allowed = to_host(limited_optimum(limited, exclusion.slots_under(likelihood)))
        gap, error = xp.maximum(gap, allowed.gap), xp.maximum(error, allowed.error)
        rise = allowed.value - lowest
        least = xp.maximum(rise, 0.0) * np.ones(target.bins)
        empty = constant(rise - allowed.gap) > level
        # The levels that no halo reaches are searched just above the best allowed, and dropped.
        both = xp.where(xp.tile(empty, (1, 2)), constant(rise) + 1, both)
        found = limited_edges(limited, allowed, lowest, pins, both, upper)
    else:
        found = pinned_edges(table.problem, best, lowest, pins, both, upper)

    def worst(x: Any, floor: Any = 0.0) -> Edge:
        return xp.maximum(xp.where(empty, 0.0, x.reshape(len(level), 2, -1).max(axis=1)), floor)

    lower, highest = found.edge[:, : target.bins], found.edge[:, target.bins :]
    watching = tuple(part for null in nulls for part in null.features) + setup.features
    cause = _causes(*constant((table, watching, target.features, events, found)), unseen)
    return {
        "likelihood": likelihood,
        "_least": xp.where(empty, np.nan, lower),
        "_most": xp.where(empty, np.nan, xp.where(is_open[None], np.inf, highest)),
        "_cause": xp.where(empty, 0, cause),
        "gap": worst(found.gap, gap),
        "table_error": worst(found.error, error),
        "edge_error": worst(found.drift),
        "compression_error": fit.compression_error,
        "least_delta_l": least,
    }


def _unseen(
    limited: Limited, events: Float[Values, "bins columns"]
) -> Bool[Values, "bins columns"]:
    """The columns that give `events`, but nothing in the data or in any null experiment."""
    xp, cost = namespace(limited, events), limited.problem.columns.cost
    if limited.problem.toll is not None:  # amplitudes see a signal that costs them next to nothing
        cost = cost + limited.problem.toll / TOLL
    is_signal = np.arange(len(cost)) >= limited.problem.nuisances
    totals = [xp.where(is_signal, cost, 0.0), *(signal.sum(axis=1) for signal in limited.signals)]
    seen = xp.stack([safe_divide(total, total.max()) for total in totals]).sum(axis=0)
    return seen[None] < _BLIND * safe_divide(events, events.sum(axis=0).max())


def _causes(
    table: Table,
    watching: tuple[Features, ...],
    target: tuple[Features, ...],
    events: Float[Values, "bins columns"],
    found: Edges,
    unseen: Bool[Values, "bins columns"],
) -> Int[Values, "levels bins"]:
    """For each upper edge, its place in `CAUSES`: by what gives most of its events."""
    setup, wimp, v = table.response.setup, table.response.wimp, table.problem.columns.position
    xp, bins = namespace(table, events, found), len(events)
    column, weight, edge = (x[:, bins:] for x in (*found.solution, found.edge))
    share = weight * xp.asarray(events)[np.arange(bins)[None, :, None], column]
    main = xp.take_along_axis(column, xp.argmax(share, axis=-1)[..., None], axis=-1)[..., 0]
    seen, own = (
        setup.basis.boundaries(v, onsets(features, wimp), setup.speeds)
        for features in (watching, target)
    )
    causes = {
        "unseen": xp.any(unseen & ~own["tail"][None], axis=1)[None],
        "unseen tail": xp.any(unseen, axis=1)[None],
        "unmodulated": xp.isinf(edge),
    }
    for name in ("tail", "v_min", "v_max", "v_escape"):
        if name in seen:
            causes[name] = xp.asarray(seen[name])[main] & (edge > 0)
    chosen = [xp.broadcast_to(cause, edge.shape) for cause in causes.values()]
    return xp.select(chosen, [list(CAUSES).index(name) for name in causes], 0)


def target_of(detector: Detector, edges: Float[Values, " bins+1"]) -> Target:
    """`detector` in bins between `edges`, with features where the signal in any of them sets in."""
    edges = to_host(edges)
    bins = Bins("poisson", edges, np.zeros(len(edges) - 1))
    data = Binned(detector.name, detector.unit, None, edges, bins, detector.exposure)
    return Target(kernel_of(detector, np.zeros(0), edges), features_of(detector, data), len(data))


def _checked_bins(
    detector: Detector, edges: ValuesLike | None, per_bin: bool
) -> Float[Values, " bins+1"] | None:
    if detector.is_modulation:
        raise InputError(
            f"{detector.name} holds modulation amplitudes, and no exposure for a number of events;"
            " predict for a detector with events, a count or bins"
        )
    if per_bin:
        if edges is not None:
            raise InputError("give the bins by edges or by per_bin, not both")
        edges = detector.cross_edges if detector.bins is None else detector.bins.edges
        if edges is None:
            raise InputError(f"{detector.name} has no bins of its own; give edges")
    if edges is None:
        return None
    bins = checked_edges("edges", edges)
    if len(bins) - 1 > _MAX_BINS:
        raise InputError(f"a prediction has at most {_MAX_BINS:,} bins; ask for them in parts")
    detector.require_in_window("the bin edge", bins)
    return bins


def _checked_axis(axes: Mapping[str, ValuesLike], bins: Values | None) -> tuple[str, Values]:
    if not isinstance(axes, Mapping) or len(axes) != 1:
        raise InputError('a prediction varies one parameter, such as {"delta": [200, 250, 300]}')
    if bins is not None:
        raise InputError("a prediction has bins or a varied parameter, not both; remove one")
    ((name, given),) = axes.items()
    if len(values := checks.axis(name, given, "any")) > _MAX_VALUES:
        raise InputError(f"{name} has more than {_MAX_VALUES:,} values; use a coarser grid")
    return name, values


def _joined(points: Sequence[Prediction]) -> Prediction:
    """One prediction with the entries of all the `points`."""
    fields = {name: [vars(point)[name] for point in points] for name in _PER_ENTRY}
    joined = {
        name: namespace(parts).concatenate(parts, axis=-1)
        for name, parts in fields.items()
        if parts[0] is not None
    }
    joined["energy_scale"] = coarsest([point.energy_scale for point in points])
    errors: list[Any] = [point.compression_error for point in points]
    error = None if errors[0] is None else namespace(errors).stack(errors).max()
    return altered(points[0], **joined, compression_error=error)
