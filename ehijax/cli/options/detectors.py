"""The detectors whose data are analysed."""

from argparse import Namespace

from ehijax.cli.parsing import Parser, refuse
from ehijax.detectors.model import Detector
from ehijax.io.detectors.loader import load_detector


def add_options(parser: Parser) -> None:
    """One or more detectors, and --events."""
    parser.add_argument(
        "detectors", nargs="+", metavar="DETECTOR", help="a catalogue name or a detector file"
    )
    parser.add_argument("--events", metavar="FILE", help="a table to replace the detector's events")
    parser.rule(_check_events)


def detectors_of(args: Namespace) -> tuple[Detector, ...]:
    """The detectors that are named first."""
    return tuple(load_detector(source, events=args.events) for source in args.detectors)


def _check_events(args: Namespace) -> None:
    if len(args.detectors) > 1:
        reason = "is for one detector; with several, name the table in that detector's file"
        refuse(args, ["events"], reason)
