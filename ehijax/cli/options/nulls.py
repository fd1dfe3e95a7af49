"""Null experiments, and how their limits are set."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from ehijax.cli.options.detectors import loaded
from ehijax.cli.parsing import Parser, add_number, one_of, refuse
from ehijax.core import checks
from ehijax.detectors.model import LIMIT_METHODS, Detector
from ehijax.profile.limit_methods import null_method

_USUAL_CL = 0.9


def add_options(parser: Parser, help: str, *, required: bool = False) -> None:
    """--against, with the `help` of this verb, and the level and method of the limits."""
    parser.add_argument("--against", nargs="+", required=required, metavar="DETECTOR", help=help)
    add_number(parser, "--limit-cl", "P", "the limits' confidence level", default=_USUAL_CL)
    help = "of the limits (default: each one's own)"
    parser.add_argument("--method", **one_of(*LIMIT_METHODS), help=help)
    parser.rule(_check)


def detectors_of(args: Namespace) -> tuple[Detector, ...]:
    """The null experiments. What is wrong with a limit is refused here, before any long work."""
    checks.confidence_level(args.limit_cl)
    against = tuple(loaded(source, args) for source in args.against or ())
    for detector in against:
        null_method(detector, args.method)
    return against


def keywords(args: Namespace, against: Sequence[Detector]) -> dict[str, Any]:
    """The limits of the experiments `against`, as a band takes them."""
    return {"against": against or None, "limit_cl": args.limit_cl, "method": args.method}


def _check(args: Namespace) -> None:
    if not args.against:
        given = ("method", "limit_cl") if args.limit_cl != _USUAL_CL else ("method",)
        refuse(args, given, "is about the limits of null experiments; add --against, or remove it")
