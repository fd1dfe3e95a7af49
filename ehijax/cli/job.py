"""The inputs of an analysis, once the command line has been read."""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from ehijax.detectors.model import Detector
from ehijax.physics.interactions import Wimp


class Job(NamedTuple):
    """What the command line asks for.

    Attributes:
        others: detectors that are no part of the likelihood, such as those of --against.
        progress, checkpoint: for long work, as the library takes them.
    """

    args: Namespace
    detectors: tuple[Detector, ...]
    others: tuple[Detector, ...]
    wimp: Wimp
    progress: bool
    checkpoint: Path | None
