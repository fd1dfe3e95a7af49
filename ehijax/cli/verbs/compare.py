"""The verb `compare`."""

import contextlib
from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.options import bands, halo
from ehijax.cli.parsing import Parser, add_flag, add_number, one_of
from ehijax.core import checks
from ehijax.detectors.model import LIMIT_METHODS
from ehijax.errors import InputError
from ehijax.inference.comparison import compare
from ehijax.inference.crosses import crosses
from ehijax.inference.limits import limit_method
from ehijax.io.detectors.loader import load_detector
from ehijax.io.results.results import Record

HELP = "a band against others' limits, with a verdict"


def add_options(parser: Parser) -> None:
    """The other experiments and their limits, and the options of any band."""
    with analysis.options(parser):
        help = "the experiments whose limits are laid over the band"
        parser.add_argument("--against", nargs="+", required=True, metavar="DETECTOR", help=help)
        add_number(parser, "--limit-cl", "P", "the limits' confidence level", default=0.9)
        help = "of the limits (default: each one's own)"
        parser.add_argument("--method", **one_of(*LIMIT_METHODS), help=help)
        add_flag(parser, "--no-crosses", "leave out the binned crosses")
        bands.add_options(parser)


def run(args: Namespace) -> None:
    """Find the band and the limits. What is wrong with a limit is refused before the band."""
    checks.confidence_level(args.limit_cl)
    against = tuple(map(load_detector, args.against))
    for detector in against:
        limit_method(detector, args.method)
    analysis.run(args, _compare, others=against)


def _compare(job: analysis.Job) -> Record:
    args, curve = job.args, halo.curve_of(job.args, job.wimp)
    result = compare(bands.band_of(job), job.others, cl=args.limit_cl, method=args.method)
    found = []
    for detector in job.detectors if (args.out or args.json) and not args.no_crosses else ():
        with contextlib.suppress(InputError):  # it has no bins, or they give no honest cross
            found.append(crosses(detector, job.wimp, v_max=args.v_max))
    return Record(result, tuple(found), curve)
