"""The inputs of a result in words: for its title, and for its notes."""

import dataclasses
from typing import Any

from ehijax.detectors.model import Detector
from ehijax.inference.summary import cell
from ehijax.likelihood.model import Likelihood
from ehijax.physics.interactions import Wimp

_UNITS = {"mass": "GeV", "delta": "keV", "mediator_mass": "GeV", "cross_section": "cm^2"}


def describe_wimp(wimp: Wimp, varied: tuple[str, ...] = ()) -> str:
    """The WIMP in a few words, such as "m = 9 GeV, SpinIndependent(fn_fp=1)", less the `varied`."""

    def named(node: Any) -> str:
        if not dataclasses.is_dataclass(node):
            return getattr(node, "__name__", None) or cell(node)
        names = [field.name for field in dataclasses.fields(node) if field.name not in varied]
        fields = ", ".join(f"{name}={named(getattr(node, name))}" for name in names)
        return type(node).__name__.lstrip("_") + (f"({fields})" if fields else "")

    mass = "" if "mass" in varied else f"m = {wimp.mass:g} GeV, "
    delta = "" if "delta" in varied or not wimp.delta else f"delta = {wimp.delta:g} keV, "
    return mass + delta + named(wimp.interaction)


def describe_inputs(likelihood: Likelihood, varied: tuple[str, ...] = ()) -> str:
    """The detectors and the WIMP in one line."""
    names = " + ".join(detector.name for detector in likelihood.detectors)
    return f"{names} ({describe_wimp(likelihood.wimp, varied)})"


def labelled(name: str, wimp: Wimp) -> str:
    """The name of a parameter of `wimp`, or "cross_section", with its unit."""
    return f"{name} [{_UNITS[name]}]" if name in _UNITS else name


def detector_notes(detector: Detector, wimp: Wimp) -> tuple[str, ...]:
    """What every result must say that uses this `detector` for this `wimp`."""
    return detector.notes


def likelihood_notes(likelihood: Likelihood) -> tuple[str, ...]:
    """What every result must say of how this `likelihood` treats the data."""
    return tuple(
        f"{detector.name} has no background model: its events are treated conservatively, as an"
        " upper bound on the signal."
        for detector in likelihood.detectors
        if detector.background is None and (detector.events is None or len(detector.events))
    )
