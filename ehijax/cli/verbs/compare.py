"""The verb `compare`."""

from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import bands, halo, nulls
from ehijax.cli.parsing import Parser
from ehijax.inference.halo.comparison import compare
from ehijax.io.results.results import Record

HELP = "whether any halo fits the signal and escapes null experiments"


def add_options(parser: Parser) -> None:
    """The other experiments and their limits, and the options of any band."""
    with analysis.options(parser):
        nulls.add_options(parser, "the null experiments", required=True)
        bands.add_options(parser)


def run(args: Namespace) -> None:
    """Find the band, the limits and the verdict."""
    analysis.run(args, _compare, others=nulls.detectors_of(args))


def _compare(job: Job) -> Record:
    args, curve = job.args, halo.curve_of(job.args, job.wimp)
    result = compare(bands.band_of(job), job.others, cl=args.limit_cl, method=args.method)
    return Record(result, tuple(bands.crosses_over(job, result.band)), curve)
