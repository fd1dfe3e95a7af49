"""The public names."""

from ehijax.detectors.loader import detector_from_dict, load_detector
from ehijax.detectors.model import Detector
from ehijax.errors import AccuracyWarning, InputError
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import (
    Anapole,
    FiniteMediator,
    Interaction,
    MagneticDipole,
    Millicharge,
    SpinDependent,
    SpinIndependent,
    Wimp,
)

__all__ = [
    "AccuracyWarning",
    "Anapole",
    "Detector",
    "FiniteMediator",
    "InputError",
    "Interaction",
    "MagneticDipole",
    "Millicharge",
    "SpinDependent",
    "SpinIndependent",
    "StandardHalo",
    "Wimp",
    "detector_from_dict",
    "load_detector",
]
