"""Null experiments as constraints on the halo function, each by its own method of setting limits.

A count or a bin caps its own signal. The maximum gap caps the signal between neighbouring events by
a concave function of the total, so with either the allowed halos form a convex set. The optimum
interval's functions need not be concave: there the solver gives two bounds, and not one value.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, on_host
from ehijax.core.pytree import is_traced
from ehijax.core.sizes import padded, size_class
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.accuracy import improved
from ehijax.inference.fit import Fit, fit_of
from ehijax.inference.limits import (
    GAP_METHODS,
    allowed_in_bins,
    limit_edges,
    limit_method,
    null_method,
)
from ehijax.inference.over_scales import has_free_scale, lowest_fit
from ehijax.likelihood.model import Likelihood, setup_of, wimp_of
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Table, tabulate
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import taken
from ehijax.response.kernel import Kernel, kernel_of
from ehijax.response.nodes import Features, features_of, onsets, place_nodes
from ehijax.solvers.ceilings import Ceiling, Limited, limited_optimum
from ehijax.solvers.problem import TOLL
from ehijax.solvers.refinement import TABLE_CERTIFIED
from ehijax.statistics.critical_curves import critical_curves

#: The method whose allowed halos are not known to form a convex set.
INEXACT = "optimum-interval"

#: A limit binds if it would not let the signal grow by this factor.
_BINDING = 1.001
#: Slots and cuts, beyond the slots that the data need.
_ROOM = 8
#: A step with fewer events than this in all detectors together is left over from the iterations.
_CRUMB = 3e-6


class Null(NamedTuple):
    """A null experiment as numbers alone, which a program can take."""

    kernel: Kernel
    features: tuple[Features, ...]
    ceiling: Ceiling


class Allowed(NamedTuple):
    """The best halo that no limit excludes, and for each limit whether it binds."""

    fit: Fit
    binds: tuple[bool, ...]


def null_detectors(against: Detector | Sequence[Detector]) -> tuple[Detector, ...]:
    """`against` as one or more detectors."""
    others = tuple(against) if isinstance(against, list | tuple) else (against,)
    if not others or not all(isinstance(other, Detector) for other in others):
        raise InputError("against takes one or more detectors, each from load_detector")
    if is_traced(others):
        raise InputError("the detectors in against cannot be traced; use upper_limit for that")
    return others


def nulls_of(against: Sequence[Detector], cl: Scalar, method: str | None) -> tuple[Null, ...]:
    """The limits of the detectors at the level `cl`, by `method` or else each by its own."""
    level = float(checks.scalar("cl", checks.confidence_level(cl)))
    with jax.ensure_compile_time_eval():  # the limits are known, even if the WIMP is traced
        return tuple(_null(other, level, null_method(other, method)) for other in against)


def limited_table(
    setup: Setup, wimp: Wimp, nulls: tuple[Null, ...], more: tuple[Features, ...] = ()
) -> tuple[Table, Limited]:
    """The table with further nodes for the `nulls` and any `more` features, and its limits."""
    table = tabulate(setup, wimp, _nodes(setup, wimp, (*(null.features for null in nulls), more)))
    signals = (signals_on(table, x.kernel, x.features, len(x.ceiling.cap)) for x in nulls)
    return table, Limited(table.problem, tuple(null.ceiling for null in nulls), tuple(signals))


def signals_on(
    table: Table, kernel: Kernel, features: tuple[Features, ...], rows: int
) -> Float[Values, "columns rows"]:
    """The signal that each column of `table` gives in another detector. A background gives none."""
    nuisances = len(table.background.columns.cost)
    v = table.problem.columns.position[nuisances:]
    signal = table.response.rates(kernel, features, rows, v)
    return namespace(signal).pad(signal, ((nuisances, 0), (0, 0)))


def is_inexact(against: Sequence[Detector], method: str | None) -> bool:
    """Whether any of the limits gives only bounds."""
    return any(limit_method(detector, method) == INEXACT for detector in against)


def slots_under(likelihood: Likelihood) -> int:
    """The slots, and the cuts, for `likelihood` under limits."""
    return likelihood.slots + _ROOM


def extra_rows(nulls: tuple[Null, ...]) -> int:
    """How many constraints may bind at once; 0 if more slots cannot close the gap."""
    exact = all(len(null.ceiling.width) == 1 for null in nulls)
    return sum(len(null.ceiling.cap) for null in nulls) * exact


def best_allowed(
    likelihood: Likelihood, against: Sequence[Detector], cl: Scalar, method: str | None
) -> Allowed:
    """The halo function with the lowest −2 ln L that none of the detectors excludes."""
    if has_free_scale(likelihood):
        return Allowed(*lowest_fit(likelihood, lambda lik: best_allowed(lik, against, cl, method)))
    nulls, tried = nulls_of(against, cl, method), likelihood
    while True:
        table, limited = limited_table(setup_of(tried), taken(wimp_of(tried), *against), nulls)
        found = jax.device_get(limited_optimum(limited, slots_under(tried)))
        share = found.error / TABLE_CERTIFIED
        if (better := improved(likelihood, tried, found.gap, share, extra_rows(nulls))) is None:
            break
        tried = better

    # The solver knows each method as a table of curves. The last word is the method's own.
    index, weight = (x[:, 0] for x in found.solution)
    unmodulated = 0.0 if table.problem.toll is None else table.problem.toll / TOLL
    parts = [(table.problem.columns.cost + unmodulated)[:, None], *limited.signals]
    events = weight * sum(x[index].sum(axis=1) for x in parts)
    weight = np.where(events > _CRUMB, weight, 0.0)
    triples = zip(against, nulls, limited.signals, strict=True)
    room = np.array([_headroom(d, n, weight @ x[index], cl, method) for d, n, x in triples])
    factor, nuisances = min(room.min(), 1.0), len(table.background.columns.cost)
    background = (np.arange(nuisances)[:, None] == index[None]) @ weight
    v, step = np.unique(table.problem.columns.position[index], return_inverse=True)
    drops = factor * np.bincount(step, weight * (index >= nuisances))
    v, drops = np.append(v[drops > 0], tried.v_max), np.append(drops[drops > 0], 0.0)
    bound = found.value - found.gap
    fit = fit_of(tried, table, v, background, bound, found.error, "limited", drops=drops)
    return Allowed(fit, tuple(bool(x) for x in room < _BINDING * factor))


@on_host
def _nodes(setup: Setup, wimp: Wimp, features: tuple[tuple[Features, ...], ...]) -> Values:
    elements = tuple(itertools.chain(*features))
    return place_nodes(elements, wimp, onsets(elements, wimp), setup.speeds, setup.nodes // 2)


def _null(detector: Detector, cl: float, method: str) -> Null:
    data = detector.data
    edges = limit_edges(data, method)
    size = size_class(len(edges) - 1)
    if method in GAP_METHODS:
        width, total, curve, hull = critical_curves(method, cl, len(data))
        ceiling = Ceiling(np.ones(size), width, total, curve, hull)
    else:
        cap = np.asarray(allowed_in_bins(data, cl, method))
        flat = np.ones((1, 2))
        total = np.array([0.0, cap.sum()])
        ceiling = Ceiling(padded(cap, size, 1.0), np.ones(1, int), total, flat, flat)
    return Null(kernel_of(detector, np.zeros(0), edges), features_of(detector, data), ceiling)


def _headroom(
    detector: Detector, null: Null, signal: Float[np.ndarray, " n"], cl: Scalar, method: str | None
) -> float:
    """The factor by which the `signal` in the detector's intervals may grow."""
    method = limit_method(detector, method)
    if not signal.any():
        return np.inf
    if method not in GAP_METHODS:
        return float(1 / np.max(signal / null.ceiling.cap))
    gaps = signal[: len(detector.data) + 1]
    return float(GAP_METHODS[method](gaps, cl) / gaps.sum())
