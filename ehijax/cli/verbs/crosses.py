"""The verb `crosses`."""

from argparse import Namespace

import numpy as np

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import halo
from ehijax.cli.parsing import Parser, add_flag, add_number
from ehijax.errors import InputError
from ehijax.inference.halo.crosses import Crosses, crosses
from ehijax.io.results.results import HaloCurve, Record

HELP = "binned averages of the halo function or its modulation"


def add_options(parser: Parser) -> None:
    """The bins, and the standard halo that is drawn beside them."""
    parser.rule(_check_single)
    with analysis.options(parser):
        add_number(parser, "--edges", "X", "of the bins (default: the detector's)", nargs="+")
        add_number(parser, "--cl", "P", "the confidence level", default=0.68)
        parser.add_argument("--element", help="ascribe all events to this element, such as Na")
        add_flag(parser, "--subtract-background", "subtract the expected background")
        halo.add_v_max(parser)
        halo.add_curve(parser, always=True)


def run(args: Namespace) -> None:
    """Find the crosses."""
    analysis.run(args, _crosses)


def _check_single(args: Namespace) -> None:
    if len(args.detectors) > 1:
        raise InputError("crosses belong to one detector; run the command once for each")


def _crosses(job: Job) -> Record:
    keys = "edges", "cl", "element", "subtract_background", "v_max"
    found = crosses(job.detectors[0], job.wimp, **{key: getattr(job.args, key) for key in keys})
    curve = halo.curve_of(job.args, job.wimp, modulation=found.modulation)
    return Record(found, curve=curve or _matching_curve(job, found))


def _matching_curve(job: Job, found: Crosses) -> HaloCurve | None:
    """The standard halo with a round cross section that makes it as high as the crosses."""
    unit = halo.halo_curve(halo.halo_of(job.args), job.wimp, 1.0, modulation=found.modulation)
    height, wanted = np.abs(np.interp(found.v, unit.v, unit.eta)).max(), np.abs(found.eta).max()
    if not (height and wanted):
        return None
    cross_section = float(f"{wanted / height:.0e}")
    return HaloCurve(unit.halo, cross_section, unit.v, cross_section * unit.eta)
