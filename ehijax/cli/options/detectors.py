"""The detectors whose data are analysed."""

import dataclasses
from argparse import Namespace

import numpy as np

from ehijax.cli.options.files import add_data
from ehijax.cli.parsing import Parser, add_flag, add_number, add_range, refuse
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError
from ehijax.io.detectors.loader import load_detector

#: The value of --energy-scale without a number.
_STATED = True


def add_options(parser: Parser) -> None:
    """One or more detectors, --events, --energy-scale and --window."""
    parser.add_argument(
        "detectors", nargs="+", metavar="DETECTOR", help="a catalogue name or a detector file"
    )
    parser.add_argument("--events", metavar="FILE", help="a table to replace the detector's events")
    help = "profile the energy scale, with this relative error or each one's own; 0 switches it off"
    add_number(parser, "--energy-scale", "SHARE", help, nargs="?", const=_STATED)
    add_range(parser, "--window", "take only the events or bins within this range", positive=False)
    add_data(parser)
    add_flag(parser, "--nominal-shapes", "fix yields and other shapes: faster, but too strong")
    parser.rule(_check_events)


def loaded(source: str, args: Namespace, events: str | None = None) -> Detector:
    """One detector, by the options that hold for all of them."""
    found = load_detector(source, events=events, data=args.data)
    return found.at_shapes() if args.nominal_shapes else found


def detectors_of(args: Namespace) -> tuple[Detector, ...]:
    """The detectors that are named first."""
    found = tuple(loaded(source, args, args.events) for source in args.detectors)
    direct = tuple(x for x in found if not isinstance(x, Telescope))
    changed = dict(zip(direct or found, _changed(direct or found, args), strict=True))
    return tuple(changed.get(x, x) for x in found)


def _changed(found: tuple[Detector, ...], args: Namespace) -> tuple[Detector, ...]:
    if args.window:
        found = tuple(_within(detector, *args.window) for detector in found)
    if args.energy_scale is None:
        return found
    if args.energy_scale is not _STATED:
        return tuple(detector.with_energy_scale(args.energy_scale) for detector in found)
    if not any(detector.energy_scale for detector in found):
        raise InputError("no detector states an error on its scale; give one: --energy-scale 0.05")
    return tuple(d.with_energy_scale() if d.energy_scale else d for d in found)


def _within(detector: Detector, low: float, high: float) -> Detector:
    """The window can only shrink: a detector says nothing of what lies beyond its own."""
    low, high = max(low, float(detector.window[0])), min(high, float(detector.window[1]))
    if low >= high:
        raise InputError(f"--window misses that of {detector.name}; give it in {detector.unit}")
    return dataclasses.replace(detector, window=np.array([low, high]))


def _check_events(args: Namespace) -> None:
    if len(args.detectors) > 1:
        reason = "is for one detector; with several, name the table in that detector's file"
        refuse(args, ["events"], reason)
