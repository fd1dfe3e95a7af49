"""The verb `scan`."""

import functools
import math
from argparse import Namespace

import numpy as np
from jaxtyping import Float

from ehijax.cli import analysis
from ehijax.cli.options import speeds, steps
from ehijax.cli.parsing import Parser, add_number, add_range, whole
from ehijax.inference.fit import Fit, best_fit
from ehijax.inference.scan import profile_scan
from ehijax.io.results.results import Record

HELP = "Delta L on a grid of speeds and heights"


def add_options(parser: Parser) -> None:
    """The likelihood, the grid and the solver."""
    with analysis.options(parser):
        steps.add_options(parser)
        speeds.add_options(parser)
        add_range(parser, "--eta", "[1/day] (default: to suit the best fit)")
        points = whole(1, speeds.MAX_POINTS)
        add_number(parser, "--eta-points", "N", "points in it", type=points, default=100)
        steps.add_method(parser)


def run(args: Namespace) -> None:
    """Scan the grid."""
    analysis.run(args, _scan)


def _scan(job: analysis.Job) -> Record:
    args, likelihood = job.args, steps.likelihood_of(job)
    fit = functools.cache(lambda: best_fit(likelihood))  # only a default range needs it
    v = speeds.asked(args) if args.speeds else speeds.round_steps(args, fit())
    eta = speeds.spaced(args.eta, args.eta_points, log=True) if args.eta else _heights(args, fit())
    scan = profile_scan(
        likelihood, v, eta, method=args.method, progress=job.progress, checkpoint=job.checkpoint
    )
    return Record(scan)


def _heights(args: Namespace, fit: Fit) -> Float[np.ndarray, " heights"]:
    """The decades round the heights of the best `fit`."""
    firm = fit.eta[np.isin(fit.boundary, ("", "v_max"))]
    if not len(firm):  # the height that gives one event
        firm = 1 / np.asarray(fit.likelihood.xi(args.v_max))
    low, high = math.floor(np.log10(firm.min()) - 1.5), math.ceil(np.log10(firm.max()) + 1.5)
    return np.logspace(low, high, args.eta_points)
