"""The verb `compatibility`."""

from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import steps
from ehijax.cli.parsing import Parser, add_number, add_seed, whole
from ehijax.errors import InputError
from ehijax.inference.halo.compatibility import compatibility
from ehijax.io.results.results import Record

HELP = "whether experiments can share a halo"


def add_options(parser: Parser) -> None:
    """The likelihood and the toys."""
    with analysis.options(parser):
        steps.add_options(parser)
        toys = whole(1, 10**6)
        add_number(parser, "--toys", "N", "simulated experiments", type=toys, default=1000)
        add_seed(parser)
        parser.rule(_check_several)


def run(args: Namespace) -> None:
    """Test the joint fit against the separate ones."""
    analysis.run(args, _compatibility)


def _check_several(args: Namespace) -> None:
    if len(args.detectors) < 2:
        raise InputError("a compatibility test needs two or more detectors; add another")


def _compatibility(job: Job) -> Record:
    found = compatibility(
        steps.likelihood_of(job),
        toys=job.args.toys,
        seed=job.args.seed,
        progress=job.progress,
        checkpoint=job.checkpoint,
    )
    return Record(found)
