"""The verb `unmodulated`."""

from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import bands, nulls, steps, toys
from ehijax.cli.parsing import Parser, add_number
from ehijax.inference.halo.unmodulated import unmodulated_signal
from ehijax.io.results.results import Record

HELP = "the unmodulated signal and the modulated fraction, for any isotropic halo"


def add_options(parser: Parser) -> None:
    """The bins, the levels, any null experiments and the likelihood, whose basis is shells."""
    with analysis.options(parser):
        add_number(parser, "--edges", "X", "of the bins (default: the detector's)", nargs="+")
        bands.add_levels(parser)
        nulls.add_options(parser, "count only the halos that these experiments allow")
        toys.add_options(parser)
        steps.add_options(parser)
        parser.set_defaults(basis="shells")


def run(args: Namespace) -> None:
    """Find the ranges."""
    analysis.run(args, _ranges, others=nulls.detectors_of(args))


def _ranges(job: Job) -> Record:
    args, likelihood = job.args, steps.likelihood_of(job)
    limits = nulls.keywords(args, job.others) | toys.keywords(job)
    return Record(unmodulated_signal(likelihood, args.edges, args.delta_l, cl=args.cl, **limits))
