"""The verb `band`."""

from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import bands, basis, halo, nulls
from ehijax.cli.parsing import Parser
from ehijax.io.results.results import Record

HELP = "the best fit and its confidence bands"


def add_options(parser: Parser) -> None:
    """Those of any band, and any null experiments."""
    with analysis.options(parser):
        bands.add_options(parser)
        basis.add_quantity(parser, "faster")
        nulls.add_options(parser, "count only the halos that these experiments allow")


def run(args: Namespace) -> None:
    """Find the bands."""
    analysis.run(args, _band, others=nulls.detectors_of(args))


def _band(job: Job) -> Record:
    args = job.args
    limits = nulls.keywords(args, job.others)
    if args.quantity == "faster":
        return Record(bands.band_of(job, "faster", cross_section=args.cross_section, **limits))
    # A bad halo is refused before the long work.
    curve = halo.curve_of(args, job.wimp, modulation=args.quantity == "modulation")
    band = bands.band_of(job, args.quantity, **limits)
    crosses = bands.crosses_over(job, band) if basis.has_shells(args) else ()
    return Record(band, tuple(crosses), curve)
