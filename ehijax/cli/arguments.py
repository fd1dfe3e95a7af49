"""The verbs and their options."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import ehijax
from ehijax.cli import rules
from ehijax.cli.parsing import Parser, number, one_of, whole
from ehijax.errors import InputError, unknown

#: The options that say how to run and where to write, and cannot change a result.
MANNER = "out", "json", "format", "device", "no_cache", "coordinator", "processes", "process_id"

_MAX_POINTS = 2000
_RANGE: dict[str, Any] = {"nargs": 2, "type": number, "metavar": ("LOW", "HIGH")}
_LIMIT_METHOD = one_of("maximum-gap", "optimum-interval", "poisson", "cls")


def _flag(group: Any, name: str, help: str) -> None:
    group.add_argument(name, action="store_true", help=help)


def _number(group: Any, name: str, metavar: str, help: str, **more: Any) -> None:
    more.setdefault("type", number)
    default = " (default: %(default)s)" if "default" in more else ""
    group.add_argument(name, metavar=metavar, help=help + default, **more)


def _setup(parser: Parser) -> None:
    parser.add_argument(
        "detectors", nargs="+", metavar="DETECTOR", help="a catalogue name or a detector file"
    )
    parser.add_argument("--events", metavar="FILE", help="a table to replace the detector's events")
    wimp = parser.add_argument_group("the WIMP")
    _number(wimp, "--mass", "GEV", "its mass; required unless it is varied")
    _number(wimp, "--delta", "KEV", "the mass splitting; negative is exothermic (default: 0)")
    wimp.add_argument(
        "--interaction", **one_of(*rules.INTERACTIONS), default="si", help="default: si"
    )
    _number(wimp, "--fn-fp", "R", "neutron over proton coupling, for si (default: 1)")
    _number(wimp, "--an-ap", "R", "the same for sd (default: 1)")
    _number(wimp, "--mediator-mass", "GEV", "for si or sd (default: a contact interaction)")


def _steps(parser: Parser) -> None:
    _number(parser, "--v-min", "KM/S", "the lowest speed of a step", default=0.0)
    _highest_speed(parser)


def _highest_speed(parser: Parser) -> None:
    _number(parser, "--v-max", "KM/S", "the highest speed in the halo", default=1000.0)


def _speeds(parser: Parser) -> None:
    parser.add_argument("--speeds", **_RANGE, help="[km/s] (default: to suit the WIMP and the fit)")
    _number(parser, "--points", "N", "points in the range", type=whole(1, _MAX_POINTS), default=81)


def _solver(parser: Parser) -> None:
    choice = one_of("exchange", "multistart")
    parser.add_argument("--method", **choice, default="exchange", help="default: exchange")


def _levels(parser: Parser) -> None:
    levels = parser.add_mutually_exclusive_group()
    _number(levels, "--delta-l", "X", "the bands' levels of Delta L (default: 1 2.7)", nargs="+")
    _number(levels, "--cl", "P", "or their confidence levels, such as 0.68 0.9", nargs="+")


def _seed(parser: Parser) -> None:
    _number(parser, "--seed", "N", "of the random numbers", type=whole(0, 2**63 - 1), default=0)


def _calibration(parser: Parser) -> None:
    help = "take the critical Delta L from N toys"
    _number(parser, "--calibrate", "N", help, type=whole(0, 10**6), default=0)
    _seed(parser)


def _halo(parser: Parser) -> None:
    halo = parser.add_argument_group("the standard halo")
    _number(halo, "--v0", "KM/S", "the most probable speed (default: 220)")
    _number(halo, "--v-earth", "KM/S", "the Earth's speed (default: 232)")
    _number(halo, "--v-escape", "KM/S", "the escape speed (default: 544)")
    _number(halo, "--rho", "GEV/CM3", "the local density (default: 0.3)")


def _halo_curve(parser: Parser) -> None:
    _number(parser, "--cross-section", "CM2", "draw the standard halo with this cross section")
    _halo(parser)


def _response(parser: Parser) -> None:
    _flag(parser, "--response", "draw H_a, xi and q(v) beside a best fit")


def _scan(parser: Parser) -> None:
    parser.add_argument("--eta", **_RANGE, help="[1/day] (default: to suit the best fit)")
    _number(parser, "--eta-points", "N", "points in it", type=whole(1, _MAX_POINTS), default=100)


def _limit(parser: Parser) -> None:
    _number(parser, "--cl", "P", "the confidence level", default=0.9)
    parser.add_argument("--method", **_LIMIT_METHOD, help="default: each detector's own")
    _flag(parser, "--standard-halo", "limit the cross section for a standard halo, and not eta")
    parser.add_argument("--masses", **_RANGE, help="[GeV] with --standard-halo, in place of --mass")


def _compare(parser: Parser) -> None:
    help = "the experiments whose limits are laid over the band"
    parser.add_argument("--against", nargs="+", required=True, metavar="DETECTOR", help=help)
    _number(parser, "--limit-cl", "P", "the limits' confidence level", default=0.9)
    parser.add_argument("--method", **_LIMIT_METHOD, help="of the limits (default: each one's own)")
    _flag(parser, "--no-crosses", "leave out the binned crosses")


def _crosses(parser: Parser) -> None:
    _number(parser, "--edges", "X", "of the bins (default: the detector's)", nargs="+")
    _number(parser, "--cl", "P", "the confidence level", default=0.68)
    parser.add_argument("--element", help="ascribe all events to this element, such as Na")
    _flag(parser, "--subtract-background", "subtract the expected background")


def _map(parser: Parser) -> None:
    parser.add_argument(
        "--vary",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", "LOW", "HIGH"),
        help="mass, delta, fn-fp, an-ap or mediator-mass and its range; give it once or twice",
    )
    _number(parser, "--points", "N", "along each, without --fit", type=whole(2, 1000), default=41)
    mode = parser.add_mutually_exclusive_group()
    _flag(mode, "--fit", "fit up to three parameters with optax, from a coarse map")
    _flag(mode, "--standard-halo", "map mass and cross-section for a standard halo")


def _toys(parser: Parser) -> None:
    _number(parser, "--toys", "N", "simulated experiments", type=whole(1, 10**6), default=1000)


def _simulate(parser: Parser) -> None:
    _number(parser, "--cross-section", "CM2", "of the signal; 0 for none", required=True)
    _number(parser, "--toys", "N", "experiments to draw", type=whole(1, 10**4), default=1)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the files")
    _json(parser)


def _detectors(parser: Parser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="a catalogue name or a file")
    form = parser.add_mutually_exclusive_group()
    _flag(form, "--template", "print the catalogue's file for NAME, to edit as your own")
    _json(form)


def _plot(parser: Parser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="results, JSON or CSV")
    _output(parser, "write the plot here (default: beside FILE)")


def _paper(parser: Parser) -> None:
    _output(parser, "write the figures here", required=True)


def _json(group: Any) -> None:
    _flag(group, "--json", "print one JSON object in place of the table")


def _output(
    parser: Parser, help: str = "write JSON, CSV and a plot here", required: bool = False
) -> None:
    output = parser.add_argument_group("output")
    output.add_argument("--out", type=Path, metavar="DIR", help=help, required=required)
    formats = one_of("png", "pdf", "svg")
    output.add_argument("--format", **formats, nargs="+", help="of plots (default: png)")
    _json(output)


def _runtime(parser: Parser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--device", **one_of("cpu", "gpu"), help="default: a GPU if there is one")
    _flag(group, "--no-cache", "neither read nor write compiled programs")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    _number(group, "--processes", "N", "how many share the work", type=whole(1, 10**5))
    _number(group, "--process-id", "I", "which this is, from 0", type=whole(0, 10**5))


class Verb(NamedTuple):
    """A verb's line of help, its module in this package, and what adds its options."""

    help: str
    module: str
    options: tuple[Callable[[Parser], None], ...]


def _analysis(help: str, *options: Callable[[Parser], None]) -> Verb:
    return Verb(help, "analyses", (_setup, *options, _output, _runtime))


_BAND = _steps, _speeds, _levels, _calibration, _halo_curve

VERBS = {
    "fit": _analysis("the halo function that fits best", _steps, _solver, _response),
    "band": _analysis("the best fit and its confidence bands", *_BAND),
    "scan": _analysis("Delta L on a grid of speeds and heights", _steps, _speeds, _scan, _solver),
    "limit": _analysis(
        "upper limits on the halo function or the cross section",
        *(_limit, _highest_speed, _speeds, _halo),
    ),
    "compare": _analysis("a band against others' limits, with a verdict", _compare, *_BAND),
    "crosses": _analysis(
        "binned averages of the halo function or its modulation",
        *(_crosses, _highest_speed, _halo_curve),
    ),
    "map": _analysis("-2 ln L over the particle's parameters", _map, _steps, _halo),
    "compatibility": _analysis("whether experiments can share a halo", _steps, _toys, _seed),
    "simulate": Verb(
        "draw experiments from a standard halo",
        "simulate",
        (_setup, _simulate, _seed, _halo, _runtime),
    ),
    "detectors": Verb("list the catalogue, or show one detector", "verbs.detectors", (_detectors,)),
    "plot": Verb("redraw result files", "replot", (_plot, _response)),
    "paper": Verb("redraw the figures of arXiv:1507.03902", "paper", (_levels, _paper, _runtime)),
}


def parse(argv: Sequence[str]) -> argparse.Namespace | None:
    """The verb and its arguments, or None if help or the version was asked for and printed."""
    if not argv:
        raise InputError(f"no verb is given; choose from {', '.join(VERBS)}, or see ehijax --help")
    name, *words = argv
    if name in ("-h", "--help", "help", "--version"):
        print(f"ehijax {ehijax.__version__}" if name == "--version" else _overview())
        return None
    if name not in VERBS:
        raise unknown("verb", name, [*VERBS, "--help", "--version"])
    parser = Parser(prog=f"ehijax {name}", description=f"ehijax {name}: {VERBS[name].help}.")
    for add in VERBS[name].options:
        add(parser)
    if {"-h", "--help"} & set(words):
        parser.print_help()
        return None
    args = parser.parse_all(words)
    args.verb = name
    rules.check(args)
    return args


def _overview() -> str:
    return "\n".join(
        [
            "usage: ehijax VERB DETECTOR... --mass M [--delta D] [--fn-fp R] [--out DIR] [--json]",
            "",
            "Halo-independent analysis of dark-matter direct detection (arXiv:1507.03902).",
            "Units: GeV, keV, km/s, cm^2, and 1/day for the halo function eta.",
            "",
            *(f"  {name:15}{verb.help}" for name, verb in VERBS.items()),
            "",
            "ehijax VERB --help lists a verb's options, and ehijax --version gives the version.",
            "Try: ehijax band cdms-ii-si --mass 9 --out results",
        ]
    )
