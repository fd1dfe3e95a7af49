"""The verb `band`."""

from argparse import Namespace

from ehijax.cli import analysis
from ehijax.cli.options import bands, halo
from ehijax.cli.parsing import Parser
from ehijax.io.results.results import Record

HELP = "the best fit and its confidence bands"


def add_options(parser: Parser) -> None:
    """Those of any band."""
    with analysis.options(parser):
        bands.add_options(parser)


def run(args: Namespace) -> None:
    """Find the bands."""
    analysis.run(args, _band)


def _band(job: analysis.Job) -> Record:
    curve = halo.curve_of(job.args, job.wimp)  # a bad halo is refused before the long work
    return Record(bands.band_of(job), curve=curve)
