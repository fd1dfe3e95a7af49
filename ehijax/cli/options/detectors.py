"""The detectors whose data are analysed."""

from argparse import Namespace

from ehijax.cli.parsing import Parser, add_number, refuse
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.io.detectors.loader import load_detector

#: The value of --energy-scale without a number.
_STATED = True


def add_options(parser: Parser) -> None:
    """One or more detectors, --events and --energy-scale."""
    parser.add_argument(
        "detectors", nargs="+", metavar="DETECTOR", help="a catalogue name or a detector file"
    )
    parser.add_argument("--events", metavar="FILE", help="a table to replace the detector's events")
    help = "profile the energy scale, with this relative error or each one's own; 0 switches it off"
    add_number(parser, "--energy-scale", "SHARE", help, nargs="?", const=_STATED)
    parser.rule(_check_events)


def detectors_of(args: Namespace) -> tuple[Detector, ...]:
    """The detectors that are named first."""
    loaded = tuple(load_detector(source, events=args.events) for source in args.detectors)
    if args.energy_scale is None:
        return loaded
    if args.energy_scale is not _STATED:
        return tuple(detector.with_energy_scale(args.energy_scale) for detector in loaded)
    if not any(detector.energy_scale for detector in loaded):
        raise InputError("no detector states an error on its scale; give one: --energy-scale 0.05")
    return tuple(d.with_energy_scale() if d.energy_scale else d for d in loaded)


def _check_events(args: Namespace) -> None:
    if len(args.detectors) > 1:
        reason = "is for one detector; with several, name the table in that detector's file"
        refuse(args, ["events"], reason)
