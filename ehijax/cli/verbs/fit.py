"""The verb `fit`."""

from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.options import files, steps
from ehijax.cli.parsing import Parser
from ehijax.inference.fit import best_fit
from ehijax.io.results.results import Record

HELP = "the halo function that fits best"


def add_options(parser: Parser) -> None:
    """The likelihood, the solver and the figure's panels."""
    with analysis.options(parser):
        steps.add_options(parser)
        steps.add_method(parser)
        files.add_response(parser)


def run(args: Namespace) -> None:
    """Find the best fit."""
    analysis.run(args, _fit)


def _fit(job: analysis.Job) -> Record:
    return Record(best_fit(steps.likelihood_of(job), method=job.args.method))
