"""The verb `paper`: every figure of arXiv:1507.03902, from that paper's own inputs."""

import json
import sys
import tomllib
from argparse import Namespace
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ehijax import plot
from ehijax.cli import output
from ehijax.cli.options import bands, files, halo, running
from ehijax.cli.parsing import Parser
from ehijax.inference.halo.band import confidence_band
from ehijax.inference.halo.comparison import compare, pointwise_test
from ehijax.inference.halo.crosses import crosses
from ehijax.inference.halo.fit import Fit, best_fit
from ehijax.io.detectors.catalogue import catalogue_text
from ehijax.io.detectors.loader import detector_from_dict, load_detector
from ehijax.io.results.files import save_record
from ehijax.io.results.results import Record
from ehijax.likelihood.model import Likelihood
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.spin_independent import SpinIndependent
from ehijax.plot import figures
from ehijax.plot.figures import Figure

HELP = "redraw the figures of arXiv:1507.03902"


class _Case(NamedTuple):
    """One of the paper's WIMPs, with the numbers of its figures."""

    mass: float
    delta: float
    fn_fp: float
    cross_section: float  #: of its standard-halo line
    band_figure: str
    q_figure: str | None


_CASES = (
    _Case(9.0, 0.0, 1.0, 1e-41, "3-left", "5"),
    _Case(9.0, 0.0, -0.7, 1e-40, "3-right", None),
    _Case(9.0, 0.0, -0.8, 1e-39, "4", None),
    _Case(3.5, -50.0, -0.8, 1e-40, "6-left", "7"),
    _Case(1.3, -200.0, -0.8, 1e-41, "6-right", "8"),
)
_SIGNAL = "cdms-ii-si"
#: The entries named for the paper have its own inputs, where the catalogue's differ.
_LIMITS = "paper-cdmslite-2013", "paper-supercdms-2014", "paper-lux-2013-zero", "xenon100-2012"
_BAND_SPEEDS = np.linspace(200, 1000, 81)
_CURVE_SPEEDS = np.linspace(0, 1000, 512)
_FIGURES = 10


def add_options(parser: Parser) -> None:
    """The levels of the bands, and where the figures go."""
    bands.add_levels(parser)
    files.add_options(parser, "write the figures here", required=True)
    running.add_options(parser)


def run(args: Namespace) -> None:
    """Write the figures, and the numbers of those that show a band."""
    files.require_writable(args.out)
    # Figures at other levels must not replace the usual ones.
    levels = "".join(f"_{key}{x:g}" for key in ("delta_l", "cl") for x in vars(args)[key] or ())
    paths, verdicts, pointwise = [], {}, {}
    hidden = not sys.stderr.isatty()
    for name, figure, record in tqdm(_figures(args), "figures", _FIGURES, False, disable=hidden):
        names = output.Names(args.out, f"figure-{name}{levels if record else ''}")
        if record:
            verdicts[names.stem] = record.result.verdict
            pointwise[names.stem] = pointwise_test(record.result)
            for path in map(names.path, ("json", "csv")):
                save_record(record, path)
        paths += figures.save(figure, *names, args.format)
    lines = "\n".join(f"{name}: {verdicts[name]}\n  {pointwise[name]}" for name in verdicts)
    listing = {"files": sorted(map(str, paths)), "verdicts": verdicts, "pointwise": pointwise}
    print(json.dumps(listing) if args.json else lines)
    files.announce(args, sorted(paths))


def _figures(args: Namespace) -> Iterator[tuple[str, Figure, Record | None]]:
    silicon = load_detector(_SIGNAL)
    others = [*map(load_detector, _LIMITS), silicon]
    wimps = [
        Wimp(case.mass, case.delta, SpinIndependent(case.fn_fp, nuclear_model="helm"))
        for case in _CASES
    ]
    for case, wimp in zip(_CASES, wimps, strict=True):
        likelihood = Likelihood(silicon, wimp)
        band = confidence_band(likelihood, _BAND_SPEEDS, args.delta_l, cl=args.cl)
        if case is _CASES[0]:
            yield "1", _response(likelihood), None
        if case.q_figure:
            yield case.q_figure, _optimality(band.fit), None
        curve = halo.halo_curve(StandardHalo(), wimp, case.cross_section)
        record = Record(compare(band, others), (crosses(silicon, wimp),), curve)
        yield case.band_figure, figures.figure_of(record), record
    yield "2", _response(_mixture(wimps[0])), None


def _mixture(wimp: Wimp) -> Fit:
    """The fit for the paper's fictitious detector, with equal masses of Si and Ge."""
    changes = {"name": "Si + Ge", "target": {"Si": 0.5, "Ge": 0.5}}
    detector = detector_from_dict(tomllib.loads(catalogue_text(_SIGNAL)) | changes)
    return best_fit(Likelihood(detector, wimp))


def _response(source: Likelihood | Fit) -> Figure:
    figure, (left, right) = figures.panels(1, 2)
    plot.h(source.likelihood if isinstance(source, Fit) else source, _CURVE_SPEEDS, left)
    plot.xi(source, _CURVE_SPEEDS, right)
    return figure


def _optimality(fit: Fit) -> Figure:
    figure, (left, right) = figures.panels(1, 2)
    plot.xi(fit, _CURVE_SPEEDS, left)
    plot.q(fit, _CURVE_SPEEDS, right)
    return figure
