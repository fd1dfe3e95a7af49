"""The verbs that compute a result from detectors and a WIMP."""

import contextlib
import dataclasses
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ehijax.cli import grids, output, physics
from ehijax.core import checks
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.band import Band, confidence_band
from ehijax.inference.comparison import compare
from ehijax.inference.compatibility import compatibility
from ehijax.inference.crosses import Crosses, crosses
from ehijax.inference.fit import best_fit
from ehijax.inference.limits import cross_section_limit, limit_method, upper_limit
from ehijax.inference.parameter_fit import fit_parameters
from ehijax.inference.parameters import cross_section_map, parameter_map
from ehijax.inference.scan import profile_scan
from ehijax.io.detectors.loader import load_detector
from ehijax.io.results.results import CrossSectionLimits, HaloCurve, Limits, Record
from ehijax.likelihood.model import Likelihood
from ehijax.physics.interactions import Wimp

#: Parameters whose points are spaced evenly in the logarithm.
_SCALES = "mass", "mediator_mass", "cross_section"


class Job(NamedTuple):
    """What the command line asks for."""

    args: Namespace
    detectors: tuple[Detector, ...]
    against: tuple[Detector, ...]
    wimp: Wimp
    monitor: dict[str, Any]  #: `progress` and `checkpoint`, for long work

    def likelihood(self) -> Likelihood:
        """The joint likelihood of the detectors."""
        return Likelihood(self.detectors, self.wimp, v_min=self.args.v_min, v_max=self.args.v_max)


def run(args: Namespace) -> None:
    """Compute the verb's result, save it, print it and draw it."""
    detectors, wimp = physics.detectors_of(args), physics.wimp_of(args)
    against = tuple(map(load_detector, getattr(args, "against", ())))
    files = output.reserve(args, detectors + against, wimp)
    monitor = {"progress": sys.stderr.isatty(), "checkpoint": files and files.chunks}
    record = _VERBS[args.verb](Job(args, detectors, against, wimp, monitor))
    output.deliver(args, record, files)


def _fit(job: Job) -> Record:
    return Record(best_fit(job.likelihood(), method=job.args.method))


def _band(job: Job) -> Record:
    return Record(curve=_curve(job), result=_confidence_band(job))


def _scan(job: Job) -> Record:
    args, likelihood = job.args, job.likelihood()
    v, eta = grids.speeds(args, likelihood), grids.heights(args, best_fit(likelihood))
    return Record(profile_scan(likelihood, v, eta, method=args.method, **job.monitor))


def _limit(job: Job) -> Record:
    args, detectors, wimp = job.args, job.detectors, job.wimp
    methods = tuple(limit_method(detector, args.method) for detector in detectors)

    def each(limit: Callable[..., Any], *inputs: Any, **options: Any) -> np.ndarray:
        return np.stack(
            [limit(d, *inputs, args.cl, method=args.method, **options) for d in detectors]
        )

    if not args.standard_halo:
        v = grids.seen_speeds(args, lambda v: np.isfinite(each(upper_limit, wimp, v)).any(axis=0))
        return Record(Limits(detectors, wimp, methods, args.cl, v, each(upper_limit, wimp, v)))
    halo = physics.halo_of(args)
    masses = grids.spaced(args.masses or [args.mass] * 2, args.points, geometric=True)
    end = min(args.v_max, halo.v_escape + halo.v_earth)
    wimps = (dataclasses.replace(wimp, mass=mass) for mass in masses)
    limits = np.transpose([each(cross_section_limit, one, halo, v_max=end) for one in wimps])
    return Record(CrossSectionLimits(detectors, wimp, halo, methods, args.cl, masses, limits))


def _compare(job: Job) -> Record:
    args, curve = job.args, _curve(job)
    checks.confidence_level(args.limit_cl)
    for detector in job.against:  # refused now, and not after the band
        limit_method(detector, args.method)
    result = compare(_confidence_band(job), job.against, cl=args.limit_cl, method=args.method)
    found = []
    for detector in job.detectors if (args.out or args.json) and not args.no_crosses else ():
        with contextlib.suppress(InputError):  # it has no bins, or they give no honest cross
            found.append(crosses(detector, job.wimp, v_max=args.v_max))
    return Record(result, tuple(found), curve)


def _crosses(job: Job) -> Record:
    keys = "edges", "cl", "element", "subtract_background", "v_max"
    found = crosses(job.detectors[0], job.wimp, **{key: getattr(job.args, key) for key in keys})
    return Record(found, curve=_curve(job, found.modulation) or _matching_curve(job, found))


def _map(job: Job) -> Record:
    args, likelihood = job.args, job.likelihood()
    if args.fit:
        return Record(fit_parameters(likelihood, args.vary, progress=job.monitor["progress"]))
    axes = {
        name: grids.spaced(ends, args.points, geometric=name in _SCALES)
        for name, ends in args.vary.items()
    }
    if args.standard_halo:
        grid = axes["mass"], axes["cross_section"]
        return Record(cross_section_map(likelihood, physics.halo_of(args), *grid, **job.monitor))
    return Record(parameter_map(likelihood, axes, **job.monitor))


def _compatibility(job: Job) -> Record:
    if len(job.detectors) < 2:
        raise InputError("a compatibility test needs two or more detectors; add another")
    options = {"toys": job.args.toys, "seed": job.args.seed}
    return Record(compatibility(job.likelihood(), **options, **job.monitor))


def _confidence_band(job: Job) -> Band:
    args, likelihood = job.args, job.likelihood()
    return confidence_band(
        likelihood,
        grids.speeds(args, likelihood),
        args.delta_l,
        cl=args.cl,
        calibrate=args.calibrate,
        seed=args.seed,
        **job.monitor | ({} if args.calibrate else {"checkpoint": None}),
    )


def _curve(job: Job, modulation: bool = False) -> HaloCurve | None:
    if (cross_section := job.args.cross_section) is None:
        return None
    halo = physics.halo_of(job.args)
    return physics.halo_curve(halo, job.wimp, cross_section, modulation=modulation)


def _matching_curve(job: Job, found: Crosses) -> HaloCurve | None:
    """The standard halo with a round cross section that makes it as high as the crosses."""
    halo = physics.halo_of(job.args)
    unit = physics.halo_curve(halo, job.wimp, 1.0, modulation=found.modulation)
    height, wanted = np.abs(np.interp(found.v, unit.v, unit.eta)).max(), np.abs(found.eta).max()
    if not (height and wanted):
        return None
    cross_section = float(f"{wanted / height:.0e}")
    return HaloCurve(halo, cross_section, unit.v, cross_section * unit.eta)


_VERBS: dict[str, Callable[[Job], Record]] = {
    "fit": _fit,
    "band": _band,
    "scan": _scan,
    "limit": _limit,
    "compare": _compare,
    "crosses": _crosses,
    "map": _map,
    "compatibility": _compatibility,
}
