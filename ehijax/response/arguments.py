"""Checks on the arguments of any rate."""

from typing import TypeVar

import numpy as np

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import is_traced
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.physics.constants import LIGHT_SPEED
from ehijax.physics.interactions import Wimp

Speeds = TypeVar("Speeds", bound=Values | Scalar)


def check_pair(detector: Detector, wimp: Wimp) -> None:
    """Refuse anything but one detector and one WIMP, or a target that lacks the nuclear data."""
    if not isinstance(detector, Detector):
        raise InputError(f"give one detector, from load_detector, not {detector!r:.40}")
    if not isinstance(wimp, Wimp):
        raise InputError(f"wimp must be a Wimp, such as Wimp(mass=9.0), not {wimp!r:.40}")
    for element in detector.elements:
        wimp.interaction.require_data(element.nuclei)


def non_relativistic(name: str, v: Speeds) -> Speeds:
    """The speeds `v`, refused from a tenth of c upwards."""
    if not is_traced(v) and np.max(v) >= LIGHT_SPEED / 10:
        raise InputError(f"{name} must be far below c, not {np.max(v):g}; give it in km/s")
    return v
