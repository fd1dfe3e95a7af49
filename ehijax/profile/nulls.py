"""Null experiments as constraints on the halo function, each by its own method of setting limits.

A count or a bin caps its own signal. The maximum gap caps the signal between neighbouring events by
a concave function of the total, so with either the allowed halos form a convex set. The optimum
interval's functions need not be concave: there the solver gives two bounds, and not one value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import Pytree, is_traced
from ehijax.core.sizes import padded, size_class
from ehijax.detectors.calendar import Calendar
from ehijax.detectors.model import Detector
from ehijax.detectors.neutrinos import with_own_fluxes
from ehijax.detectors.telescope import Telescope, limit_at
from ehijax.errors import InputError
from ehijax.likelihood.table import Candidates, Table
from ehijax.physics.constants import SECONDS_PER_DAY, USUAL_DENSITY
from ehijax.physics.sun import fewest_hits
from ehijax.profile.halo_sets.base import HaloSet
from ehijax.profile.limit_methods import (
    GAP_METHODS,
    RATIOS,
    allowed_in_bins,
    by_likelihood,
    limit_edges,
    limit_method,
    null_method,
)
from ehijax.profile.target import on_table
from ehijax.response.basis import Source, StepSignal
from ehijax.response.kernel import Kernel, kernel_of
from ehijax.response.nodes import FROM_REST, Features, features_of
from ehijax.solvers.constraint import Constraint
from ehijax.solvers.cuts import Limited, Signals
from ehijax.statistics.critical_curves import critical_curves


class RecoilNull(NamedTuple):
    """A null experiment as numbers alone, which a program can take."""

    kernel: Kernel
    features: tuple[Features, ...]
    constraint: Constraint
    calendar: Calendar | None

    def source(self, candidates: Candidates) -> Source:
        """The signal in its intervals, for candidates at any positions."""
        rows = len(self.constraint.cap)
        steps = StepSignal(self.kernel, self.features, candidates.wimp, rows, self.calendar)
        return candidates.source_for(steps)


class SolarNull(NamedTuple):
    """A neutrino telescope likewise. Its signal is the annihilations, as a share of its `limit`.

    Attributes:
        rho: the local density [GeV/cm³]. Where so few WIMPs may hit the Sun that capturing all of
            them would stay within the limit, there is none.
    """

    limit: Float[Values, "*points"]
    constraint: Constraint
    rho: Scalar = USUAL_DENSITY
    kernel: Kernel = ()
    features: tuple[Features, ...] = (FROM_REST,)

    def source(self, candidates: Candidates) -> Source:
        """Its signal, for candidates at any positions."""
        mass = to_host(candidates.wimp.mass)
        captures = 2 * limit_at(self.limit, mass)
        xp, can_exclude = namespace(captures, self.rho), captures < fewest_hits(self.rho, mass)
        factor = can_exclude / (SECONDS_PER_DAY * xp.where(can_exclude, captures, 1.0))
        return candidates.in_sun(factor * (np.arange(len(self.constraint.cap)) == 0))


Null = RecoilNull | SolarNull


class NullSignal(Pytree):
    """The events in a null experiment's intervals, for candidates at any positions."""

    source: Source

    def __call__(self, v: Float[Values, " speeds"]) -> Float[Values, "speeds intervals"]:
        return self.source(v).average


class Against(NamedTuple):
    """Null experiments, with the level and the method of their limits; None is each one's own."""

    detectors: tuple[Detector, ...]
    cl: Scalar
    method: str | None
    nulls: tuple[Null, ...]  #: of those that are not `joint`

    @property
    def given(self) -> "Against":
        """Only what the user gave, which names a checkpoint."""
        return self._replace(nulls=())

    @property
    def joint(self) -> tuple[Detector, ...]:
        """Those that enter by their likelihood."""
        return by_likelihood(self.detectors, self.method)

    @property
    def capped(self) -> "Against | None":
        """The others, if there are any."""
        others = tuple(x for x in self.detectors if x not in self.joint)
        return self._replace(detectors=others) if others else None

    @property
    def is_inexact(self) -> bool:
        """Whether any of the limits gives only bounds."""
        return is_inexact(self.detectors, self.method)

    @property
    def has_telescope(self) -> bool:
        """Whether any of them looks at the Sun."""
        return any(isinstance(x, Telescope) for x in self.detectors)

    def at_density(self, rho: Scalar) -> "Against":
        """These limits for halos of which none has a lower local density."""
        nulls = (x._replace(rho=rho) if isinstance(x, SolarNull) else x for x in self.nulls)
        return self._replace(nulls=tuple(nulls))

    def headroom(self, signals: Sequence[Float[np.ndarray, " intervals"]]) -> np.ndarray:
        """The factor by which each experiment's own method would let its signal grow."""

        def factor(detector: Detector, null: Null, signal: np.ndarray) -> float:
            if not signal.any():
                return np.inf
            if (method := limit_method(detector, self.method)) not in GAP_METHODS:
                return float(1 / np.max(signal / null.constraint.cap))
            gaps = signal[: len(detector.data) + 1]
            return float(GAP_METHODS[method](gaps, self.cl) / gaps.sum())

        return np.array(list(map(factor, self.detectors, self.nulls, signals)))


def against_of(
    against: Detector | Sequence[Detector] | None, cl: Scalar, method: str | None
) -> Against | None:
    """A verb's arguments about null experiments, checked. None if there are none."""
    if against is None:
        if method is not None:
            raise InputError("method is that of the limits; add against, or remove it")
        if not is_traced(cl) and np.any(cl != 0.9):
            raise InputError(
                f"{cl} would be the level of null experiments' limits, and not of this result; add"
                " against, or remove it"
            )
        return None
    others = tuple(against) if isinstance(against, list | tuple) else (against,)
    if not others or not all(isinstance(other, Detector) for other in others):
        raise InputError("against takes one or more detectors, each from load_detector")
    if is_traced(others):
        raise InputError("the detectors in against cannot be traced; use upper_limit for that")
    level = checks.scalar("cl", checks.confidence_level(cl))
    if all(isinstance(x, Telescope) for x in others):
        require_own_level(level, method)
    methods = [(other, null_method(other, method)) for other in others]
    with jax.ensure_compile_time_eval():  # the limits are known, even if the WIMP is traced
        nulls = tuple(_null(x, float(level), own) for x, own in methods if own not in RATIOS)
    others = tuple(with_own_fluxes(x) if own in RATIOS else x for x, own in methods)
    return Against(others, level, method, nulls)


def require_own_level(cl: Scalar, method: str | None) -> None:
    """Refuse a level or a method where there are only telescopes, on which neither acts."""
    if method is not None or (not is_traced(cl) and cl != 0.9):
        raise InputError(
            "a telescope's limit has a level and a method of its own; remove those given, or change"
            " its annihilation_limit"
        )


def is_inexact(against: Sequence[Detector] | None, method: str | None) -> bool:
    """Whether any of the limits gives only bounds, so that a gap may stay whatever is done."""
    return any(limit_method(detector, method) == "optimum-interval" for detector in against or ())


def null_features(nulls: tuple[Null, ...]) -> tuple[Features, ...]:
    """Where the signal in any of them changes."""
    return tuple(x for null in nulls for x in null.features)


def null_signals(halos: HaloSet, table: Table, nulls: tuple[Null, ...]) -> Signals:
    """For each of the `nulls`, the events from each column of the `table` of these `halos`."""
    each = (on_table(table, null.source(table.candidates)).average for null in nulls)
    return tuple(halos.counted(table, signal) for signal in each)


def limited_on(table: Table, nulls: tuple[Null, ...], signals: Signals) -> Limited:
    """The problem of `table` under the limits of the `nulls`, which see these `signals`."""
    return Limited(table.columns, tuple(null.constraint for null in nulls), signals)


def _capping(cap: Float[np.ndarray, " intervals"]) -> Constraint:
    total, flat = np.array([0.0, cap.sum()]), np.ones((1, 2))
    return Constraint(padded(cap, size_class(len(cap)), 1.0), np.ones(1, int), total, flat, flat)


def _null(detector: Detector, cl: float, method: str) -> Null:
    if isinstance(detector, Telescope):
        return SolarNull(detector.annihilation_limit, _capping(np.ones(1)))
    data = detector.data
    edges = limit_edges(data, method)
    size = size_class(len(edges) - 1)
    if method in GAP_METHODS:
        constraint = Constraint(np.ones(size), *critical_curves(method, cl, len(data)))
    else:
        constraint = _capping(np.asarray(allowed_in_bins(data, cl, method)))
    kernel, calendar = kernel_of(detector, np.zeros(0), edges), Calendar.of(detector.live, size)
    return RecoilNull(kernel, features_of(detector, data), constraint, calendar)
