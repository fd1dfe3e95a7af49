"""The verb `interval`."""

from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import halo, speeds, toys
from ehijax.cli.options.basis import shells_of
from ehijax.cli.parsing import Parser, add_number, add_range, is_given, refuse, whole
from ehijax.inference.particle.interval import cross_section_interval
from ehijax.io.results.results import Record
from ehijax.likelihood.model import Likelihood

HELP = "the interval on the cross section and the significance, for a halo or a family"

#: Each option that gives a range, and the parameter that it varies.
_RANGES = {"masses": "mass", "deltas": "delta"}


def add_options(parser: Parser) -> None:
    """The statistics, a range of masses or of δ, and the halo."""
    with analysis.options(parser):
        add_number(parser, "--cl", "P", "the confidence level", default=0.9)
        toys.add_options(parser, "take the edges and the significance from N toys")
        add_range(parser, "--masses", "[GeV] in place of --mass")
        add_range(parser, "--deltas", "[keV] in place of --delta", positive=False)
        points = whole(1, speeds.MAX_POINTS)
        add_number(parser, "--points", "N", "in the range", type=points, default=41)
        parser.rule(_check_ranges)
        parser.needs("--points", _ranges, "without --masses or --deltas")
        parser.set_defaults(standard_halo=True)
        halo.add_v_max(parser)
        halo.add_options(parser)
        halo.add_family(parser)


def run(args: Namespace) -> None:
    """Find the interval."""
    analysis.run(args, _interval, ranges=_ranges(args))


def _ranges(args: Namespace) -> dict[str, list[float]]:
    return {name: getattr(args, key) for key, name in _RANGES.items() if is_given(args, key)}


def _check_ranges(args: Namespace) -> None:
    if args.masses:
        refuse(args, ["deltas"], "and --masses are two ranges; keep one")
    for key, name in _RANGES.items():
        if is_given(args, key):
            refuse(args, [name], f"is replaced by --{key}; keep one")


def _interval(job: Job) -> Record:
    args = job.args
    axes = {
        name: speeds.spaced(ends, args.points, log=name == "mass")
        for name, ends in _ranges(args).items()
    }
    has_amplitudes = any(detector.is_modulation for detector in job.detectors)
    basis = shells_of(args) if has_amplitudes else None
    likelihood = Likelihood(job.detectors, job.wimp, v_max=args.v_max, basis=basis)
    options = {"axes": axes or None, "seed": args.seed, "progress": job.progress}
    standard = halo.family_of(args) if halo.has_family(args) else halo.halo_of(args)
    return Record(cross_section_interval(likelihood, standard, args.cl, args.calibrate, **options))
