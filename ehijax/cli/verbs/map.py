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
    given,
    number,
    refuse,
    whole,
)
from ehijax.errors import InputError, unknown
from ehijax.inference.particle.cross_section_map import cross_section_map
from ehijax.inference.particle.parameter_fit import fit_parameters
from ehijax.inference.particle.parameter_map import parameter_map
from ehijax.io.results.results import Record
from ehijax.likelihood.model import with_family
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
        add_flag(mode, "--standard-halo", "for a standard halo, and not for any")
        nulls.add_options(parser, "map only the halos that these experiments allow")
        toys.add_options(parser, "give each point a p-value, from N toys for each WIMP tested")
        add_number(parser, "--cross-section", "CM2", "hold it fixed, for a given halo or a family")
        add_flag(parser, "--needed-speed", "also show the speed that the data need at each point")
        parser.needs("--points", lambda x: not x.fit, "with --fit")
        for name in particle.parameter_names():
            parser.needs(flag_of(name), partial(_is_fixed, name), "where it is varied")
        steps.add_options(parser)
        parser.rule(_read_ranges)
        parser.rule(_check_mode)


def run(args: Namespace) -> None:
    """Map or fit the parameters."""
    ranges = {name: ends for name, ends in args.vary.items() if name != "cross_section"}
    is_plain = args.standard_halo and not halo.has_family(args) and args.cross_section is None
    if is_plain and set(args.vary) == {"mass", "cross_section"} and not _other_options(args):
        refuse(args, ("nodes", "slots"), "is about steps, which a given halo lacks; remove it")
        analysis.run(args, _for_standard_halo, ranges=ranges)
    else:
        analysis.run(args, _profiled, ranges=ranges, others=nulls.detectors_of(args))


def _other_options(args: Namespace) -> bool:
    return bool(args.against or args.calibrate or args.needed_speed or args.fit)


def _is_fixed(name: str, args: Namespace) -> bool:
    return name not in (path.rpartition(".")[2] for path in args.vary)


def _dashed(name: str) -> str:
    return name.replace("_", "-")


def _read_ranges(args: Namespace) -> None:
    """Turn --vary into a range for each parameter, under the name that the library has for it."""
    names = (*particle.parameter_names(), "cross_section")
    known, ranges = {name.lower(): name for name in names}, {}
    for word, *ends in args.vary:
        *path, last = word.lower().replace("-", "_").split(".")
        if last not in known:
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
    if args.fit and (args.calibrate or given(args, ("against", "cross_section", "needed_speed"))):
        raise InputError(
            "--against, --calibrate, --cross-section and --needed-speed are for a map; remove --fit"
        )
    has_density = args.standard_halo or halo.has_family(args)
    if not has_density and (args.cross_section is not None or "cross_section" in args.vary):
        raise InputError(
            "a cross section needs a density; add --standard-halo, or --substructure 1"
        )
    if not 1 <= len(args.vary) <= (3 if args.fit else 2):
        raise InputError(
            "a map varies one or two parameters, and --fit up to three; give each like"
            " --vary mass 5 50"
        )


def _profiled(job: Job) -> Record:
    args = job.args
    lows = {name: low for name, (low, _) in args.vary.items() if name != "cross_section"}
    with_parameters(job.wimp, lows)  # checks paths
    likelihood = steps.likelihood_of(job)
    if args.standard_halo:
        likelihood = with_family(likelihood, halo.family_of(args))
    if args.fit:
        return Record(fit_parameters(likelihood, args.vary, progress=job.progress))
    axes = {
        name: speeds.spaced(ends, args.points, log=declared(name, job.wimp).log)
        for name, ends in args.vary.items()
    }
    limits = {"against": job.others or None, "cl": args.limit_cl, "method": args.method}
    limits |= {"calibrate": args.calibrate, "seed": args.seed}
    limits |= {"cross_section": args.cross_section, "needed_speed": args.needed_speed}
    return Record(
        parameter_map(likelihood, axes, progress=job.progress, checkpoint=job.checkpoint, **limits)
    )


def _for_standard_halo(job: Job) -> Record:
    args = job.args
    if not any(detector.is_modulation for detector in job.detectors):
        refuse(args, ["basis"], "serves a given halo only with modulation amplitudes; remove it")
    found = cross_section_map(
        steps.likelihood_of(job),
        halo.halo_of(args),
        speeds.spaced(args.vary["mass"], args.points, log=True),
        speeds.spaced(args.vary["cross_section"], args.points, log=True),
        progress=job.progress,
        checkpoint=job.checkpoint,
    )
    return Record(found)
