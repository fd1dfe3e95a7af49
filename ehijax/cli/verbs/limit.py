"""The verb `limit`."""

from argparse import Namespace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import halo, speeds
from ehijax.cli.options.basis import shells_of
from ehijax.cli.parsing import (
    Parser,
    add_flag,
    add_number,
    add_range,
    add_seed,
    given,
    one_of,
    refuse,
    whole,
)
from ehijax.detectors.model import LIMIT_METHODS
from ehijax.errors import InputError
from ehijax.inference.limits.cross_section_curves import limit_curves
from ehijax.inference.limits.curves import Limits
from ehijax.inference.limits.expected import expected_limit
from ehijax.inference.limits.upper import upper_limit
from ehijax.io.results.results import Record
from ehijax.profile.limit_methods import limit_method
from ehijax.response.steps import step_rates

HELP = "upper limits on the halo function or the cross section"


def add_options(parser: Parser) -> None:
    """The statistics, and either speeds or a standard halo and masses."""
    with analysis.options(parser):
        add_number(parser, "--cl", "P", "the confidence level", default=0.9)
        parser.add_argument("--method", **one_of(*LIMIT_METHODS), help="default: each one's own")
        add_flag(parser, "--standard-halo", "limit the cross section for it, and not eta")
        add_range(parser, "--masses", "[GeV] with --standard-halo, in place of --mass")
        add_flag(parser, "--expected", "add the limit expected without a signal, with its bands")
        add_number(parser, "--toys", "N", "for --expected (default: 1000)", type=whole(1, 10**6))
        add_seed(parser)
        parser.rule(_check_expected)
        halo.add_v_max(parser)
        speeds.add_options(parser)
        halo.add_options(parser)
        halo.add_family(parser)
        add_flag(parser, "--isotropic", "the family's halos are isotropic in the Galaxy's frame")
        parser.rule(_check_axis)
        parser.needs("--seed", lambda x: x.expected, "without --expected")
        parser.needs("--points", lambda x: x.masses or not x.standard_halo, "for one mass")


def run(args: Namespace) -> None:
    """Find each detector's limit."""
    compute = _on_cross_section if args.standard_halo else _on_eta
    analysis.run(args, compute, ranges={"mass": args.masses} if args.masses else None)


def _check_axis(args: Namespace) -> None:
    if args.masses:
        refuse(args, ["mass"], "is replaced by --masses; keep one")
    if halo.has_family(args):
        args.standard_halo = True
    else:
        refuse(args, ["isotropic"], "is for a family; add --deviation or --substructure")
    if args.standard_halo:
        refuse(args, ["speeds"], "is not used with --standard-halo; remove it")
    else:
        refuse(args, ["masses"], "gives limits on the cross section; add --standard-halo")


def _check_expected(args: Namespace) -> None:
    if not args.expected:
        refuse(args, ["toys"], "is for the expected limit; add --expected")
    elif len(args.detectors) > 1:
        raise InputError("--expected is for one detector; run it for each")


def _expected(job: Job, **where: Any) -> Record:
    args = job.args
    options = where | given(args, ["cl", "method", "toys", "seed"])
    return Record(expected_limit(job.detectors[0], job.wimp, progress=job.progress, **options))


def _methods(job: Job) -> tuple[str, ...]:
    return tuple(limit_method(detector, job.args.method) for detector in job.detectors)


def _on_eta(job: Job) -> Record:
    args, methods = job.args, _methods(job)

    def limits(v: Float[np.ndarray, " speeds"]) -> Float[np.ndarray, "detectors speeds"]:
        return np.stack(
            [upper_limit(d, job.wimp, v, args.cl, method=args.method) for d in job.detectors]
        )

    def is_seen(v: Float[np.ndarray, " speeds"]) -> Bool[np.ndarray, " speeds"]:
        rates = (step_rates(d, job.wimp, np.zeros(0), d.data.edges, v) for d in job.detectors)
        return np.hstack([x.counts for x in rates]).sum(axis=1) > 0

    v = speeds.asked(args) if args.speeds else speeds.seen(args, is_seen)
    if args.expected:
        return _expected(job, v=v)
    return Record(Limits(job.detectors, job.wimp, methods, args.cl, v, limits(v)))


def _on_cross_section(job: Job) -> Record:
    args, is_family = job.args, halo.has_family(job.args)
    masses = speeds.spaced(args.masses or [args.mass] * 2, args.points, log=True)
    halos: Any = halo.family_of(args) if is_family else halo.halo_of(args)
    options: dict[str, Any] = {"method": args.method, "v_max": args.v_max}
    if args.isotropic:
        options["basis"] = shells_of(args)
    if args.expected:
        return _expected(job, halo=halos, mass=masses, **options)

    options |= {"axes": {"mass": masses}, "progress": job.progress, "checkpoint": job.checkpoint}
    return Record(limit_curves(job.detectors, job.wimp, halos, args.cl, **options))
