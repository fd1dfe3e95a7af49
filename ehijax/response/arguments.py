"""Checks on the arguments of any rate."""

import warnings
from typing import TypeVar

import numpy as np

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import copied, is_traced
from ehijax.detectors.model import Detector
from ehijax.errors import InputError, InputWarning
from ehijax.physics.constants import LIGHT_SPEED
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import code_of, frozen, thawed

Speeds = TypeVar("Speeds", bound=Values | Scalar)


def taken(wimp: Wimp, *detectors: Detector, lasting: bool = False) -> Wimp:
    """`wimp` frozen for the `detectors`, if it has their nuclear data. A poor model warns."""
    for detector in detectors:
        if not isinstance(detector, Detector):
            raise InputError(f"give one detector, from load_detector, not {detector!r:.40}")
    if not isinstance(wimp, Wimp):
        raise InputError(f"wimp must be a Wimp, such as Wimp(mass=9.0), not {wimp!r:.40}")
    elements, plain = [x.nuclei for d in detectors for x in d.elements], copied(thawed(wimp))
    for nuclei in elements:
        plain.interaction.require_data(nuclei)
    for note in (note for detector in detectors for note in form_factor_notes(detector, plain)):
        warnings.warn(note, InputWarning, stacklevel=3)
    return frozen(wimp if code_of(wimp) else plain, elements, lasting)


def form_factor_notes(detector: Detector, wimp: Wimp) -> tuple[str, ...]:
    """A note if `detector` needs a shell-model response, and `wimp` has a simple form factor."""
    if not detector.needs_shell_model:
        return ()
    if (model := wimp.interaction.conventions().nuclear_model) not in ("helm", "gaussian"):
        return ()
    return (
        f"{detector.name} needs a shell-model response: the {model.capitalize()} form factor can"
        ' be wrong severalfold at its energies; use nuclear_model="gcn" with an interaction that'
        " has it.",
    )


def non_relativistic(name: str, v: Speeds) -> Speeds:
    """The speeds `v`, refused from a tenth of c upwards."""
    if not is_traced(v) and np.max(v) >= LIGHT_SPEED / 10:
        raise InputError(f"{name} must be far below c, not {np.max(v):g}; give it in km/s")
    return v
