"""The verb `map`."""

import argparse
from argparse import Namespace
from functools import partial

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import halo, nulls, particle, speeds, steps, toys
from ehijax.cli.parsing import (
    Parser,
    add_flag,
    add_number,
    check_range,
    flag_of,
    number,
    refuse,
    whole,
)
from ehijax.errors import InputError, unknown
from ehijax.inference.particle.cross_section_map import cross_section_map
from ehijax.inference.particle.parameter_fit import fit_parameters
from ehijax.inference.particle.parameter_map import parameter_map
from ehijax.io.results.results import Record
from ehijax.physics.parameters import declared, with_parameters

HELP = "-2 ln L over the particle's parameters"


def add_options(parser: Parser) -> None:
    """The parameters to vary, and whether the halo is any or the standard one."""
    with analysis.options(parser):
        names = ", ".join(map(_dashed, particle.parameter_names()))
        parser.add_argument(
            "--vary",
            nargs=3,
            action="append",
            default=[],
            metavar=("NAME", "LOW", "HIGH"),
            help=f"a parameter and its range, once or twice: {names}, or a dotted path to one",
        )
        help = "along each, without --fit"
        add_number(parser, "--points", "N", help, type=whole(2, 1000), default=41)
        mode = parser.add_mutually_exclusive_group()
        add_flag(mode, "--fit", "fit up to three parameters by descent, from a coarse map")
        add_flag(mode, "--standard-halo", "map mass and cross-section for a standard halo")
        nulls.add_options(parser, "map only the halos that these experiments allow")
        toys.add_options(parser, "give each point a p-value, from N toys for each WIMP tested")
        parser.rule(_read_ranges)
        parser.rule(_check_mode)
        parser.needs("--points", lambda x: not x.fit, "with --fit")
        for name in particle.parameter_names():
            parser.needs(flag_of(name), partial(_is_fixed, name), "where it is varied")
        steps.add_options(parser)
        halo.add_options(parser, needs="standard_halo")


def run(args: Namespace) -> None:
    """Map or fit the parameters."""
    if args.standard_halo:
        analysis.run(args, _for_standard_halo, ranges={"mass": args.vary["mass"]})
    else:
        analysis.run(args, _for_any_halo, ranges=args.vary, others=nulls.detectors_of(args))


def _is_fixed(name: str, args: Namespace) -> bool:
    return name not in (path.rpartition(".")[2] for path in args.vary)


def _dashed(name: str) -> str:
    return name.replace("_", "-")


def _read_ranges(args: Namespace) -> None:
    """Turn --vary into a range for each parameter, under the name that the library has for it."""
    names = ("mass", "cross_section") if args.standard_halo else particle.parameter_names()
    known, ranges = {name.lower(): name for name in names}, {}
    for word, *ends in args.vary:
        *path, last = word.lower().replace("-", "_").split(".")
        if last not in known or (path and args.standard_halo):
            raise unknown("parameter to vary", word, map(_dashed, names))
        if (name := ".".join([*path, known[last]])) in ranges:
            raise InputError(f"--vary {word} is given twice; keep one")
        try:
            ranges[name] = number(ends[0]), number(ends[1])
        except argparse.ArgumentTypeError as error:
            raise InputError(f"--vary {word}: {error}") from None
        check_range(f"--vary {word}", *ranges[name], positive=declared(name).log)
    args.vary = ranges


def _check_mode(args: Namespace) -> None:
    if args.fit or args.standard_halo:
        refuse(args, ("against",), "is for a map over any halo; remove --fit and --standard-halo")
        if args.calibrate:
            raise InputError(
                "--calibrate is for a map over any halo; remove --fit and --standard-halo"
            )
    if args.standard_halo:
        own = "nodes", "slots", "basis"
        refuse(args, own, "is about steps, which a standard halo lacks; remove it")
        if len(args.vary) < 2:
            raise InputError(
                "--standard-halo needs both ranges; add such as --vary mass 5 50"
                " --vary cross-section 1e-43 1e-39"
            )
    if not 1 <= len(args.vary) <= (3 if args.fit else 2):
        raise InputError(
            "a map varies one or two parameters, and --fit up to three; give each like"
            " --vary mass 5 50"
        )


def _for_any_halo(job: Job) -> Record:
    args = job.args
    with_parameters(job.wimp, {name: low for name, (low, _) in args.vary.items()})  # checks paths
    likelihood = steps.likelihood_of(job)
    if args.fit:
        return Record(fit_parameters(likelihood, args.vary, progress=job.progress))
    axes = {
        name: speeds.spaced(ends, args.points, log=declared(name, job.wimp).log)
        for name, ends in args.vary.items()
    }
    limits = {"against": job.others or None, "cl": args.limit_cl, "method": args.method}
    limits |= {"calibrate": args.calibrate, "seed": args.seed}
    return Record(
        parameter_map(likelihood, axes, progress=job.progress, checkpoint=job.checkpoint, **limits)
    )


def _for_standard_halo(job: Job) -> Record:
    args = job.args
    found = cross_section_map(
        steps.likelihood_of(job),
        halo.halo_of(args),
        speeds.spaced(args.vary["mass"], args.points, log=True),
        speeds.spaced(args.vary["cross_section"], args.points, log=True),
        progress=job.progress,
        checkpoint=job.checkpoint,
    )
    return Record(found)
