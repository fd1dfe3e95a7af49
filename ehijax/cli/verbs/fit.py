"""The verb `fit`."""

from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import files, steps
from ehijax.cli.parsing import Parser, add_number, add_seed, whole
from ehijax.inference.halo.fit import best_fit
from ehijax.io.results.results import Record

HELP = "the halo function that fits best"


def add_options(parser: Parser) -> None:
    """The likelihood, the solver, the toys and the figure's panels."""
    with analysis.options(parser):
        steps.add_options(parser)
        steps.add_method(parser)
        help = "test for a signal of any halo with N background-only toys"
        add_number(parser, "--toys", "N", help, type=whole(0, 10**6), default=0)
        add_seed(parser)
        files.add_response(parser)


def run(args: Namespace) -> None:
    """Find the best fit."""
    analysis.run(args, _fit)


def _fit(job: Job) -> Record:
    args = job.args
    toys = {"toys": args.toys, "seed": args.seed, "progress": job.progress}
    return Record(best_fit(steps.likelihood_of(job), method=args.method, **toys))
