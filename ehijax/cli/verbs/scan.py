"""The verb `scan`."""

import functools
import math
from argparse import Namespace

import numpy as np
from jaxtyping import Float

from ehijax.cli import analysis
from ehijax.cli.job import Job
from ehijax.cli.options import basis, speeds, steps
from ehijax.cli.parsing import Parser, add_number, add_range, check_range, whole
from ehijax.errors import InputError
from ehijax.inference.halo.fit import Fit, best_fit
from ehijax.inference.halo.scan import profile_scan
from ehijax.io.results.results import Record

HELP = "Delta L on a grid of speeds and heights"


def add_options(parser: Parser) -> None:
    """The likelihood, the grid and the solver."""
    with analysis.options(parser):
        steps.add_options(parser)
        speeds.add_options(parser)
        add_range(parser, "--eta", "[1/day] (default: to suit the best fit)", positive=False)
        basis.add_quantity(parser)
        parser.rule(_check_heights)
        points = whole(1, speeds.MAX_POINTS)
        add_number(parser, "--eta-points", "N", "points in it", type=points, default=100)
        steps.add_method(parser)


def run(args: Namespace) -> None:
    """Scan the grid."""
    analysis.run(args, _scan)


def _scan(job: Job) -> Record:
    args, likelihood = job.args, steps.likelihood_of(job)
    fit = functools.cache(lambda: best_fit(likelihood))  # only a default range needs it
    v = speeds.asked(args) if args.speeds else speeds.round_steps(args, fit())
    if args.quantity == "modulation":
        eta = speeds.spaced(args.eta or _amplitudes(v, fit()), args.eta_points)
    elif args.eta:
        eta = speeds.spaced(args.eta, args.eta_points, log=True)
    else:
        eta = _heights(args, fit())
    scan = profile_scan(
        likelihood,
        v,
        eta,
        method=args.method,
        quantity=args.quantity,
        progress=job.progress,
        checkpoint=job.checkpoint,
    )
    return Record(scan)


def _check_heights(args: Namespace) -> None:
    if args.eta and args.quantity == "average":
        check_range("--eta", *args.eta, positive=True)


def _amplitudes(v: Float[np.ndarray, " speeds"], fit: Fit) -> tuple[float, float]:
    """Both signs, well beyond the amplitudes of the best `fit`."""
    if not (top := 2.5 * float(np.abs(fit.modulation_at(v)).max())):
        raise InputError("the best fit has no modulation at these speeds; give --eta")
    return -top, top


def _heights(args: Namespace, fit: Fit) -> Float[np.ndarray, " heights"]:
    """The decades round the heights of the best `fit`."""
    firm = fit.eta[np.isin(fit.boundary, ("", "v_max", "v_escape", "rest"))]
    if not len(firm):  # the height that gives one event
        firm = 1 / np.asarray(fit.likelihood.xi(args.v_max))
    low, high = math.floor(np.log10(firm.min()) - 1.5), math.ceil(np.log10(firm.max()) + 1.5)
    return np.logspace(low, high, args.eta_points)
