"""The verb `compare`."""

import contextlib
from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.options import bands, halo, nulls
from ehijax.cli.parsing import Parser, add_flag
from ehijax.errors import InputError
from ehijax.inference.comparison import compare
from ehijax.inference.crosses import crosses
from ehijax.io.results.results import Record

HELP = "whether any halo fits the signal and escapes null experiments"


def add_options(parser: Parser) -> None:
    """The other experiments and their limits, and the options of any band."""
    with analysis.options(parser):
        nulls.add_options(parser, "the null experiments", required=True)
        add_flag(parser, "--no-crosses", "leave out the binned crosses")
        bands.add_options(parser)


def run(args: Namespace) -> None:
    """Find the band, the limits and the verdict."""
    analysis.run(args, _compare, others=nulls.detectors_of(args))


def _compare(job: analysis.Job) -> Record:
    args, curve = job.args, halo.curve_of(job.args, job.wimp)
    result = compare(bands.band_of(job), job.others, cl=args.limit_cl, method=args.method)
    found = []
    for detector in job.detectors if (args.out or args.json) and not args.no_crosses else ():
        with contextlib.suppress(InputError):  # it has no bins, or they give no honest cross
            found.append(crosses(detector, job.wimp, v_max=args.v_max))
    return Record(result, tuple(found), curve)
