"""From options to detectors, a WIMP and a halo."""

from argparse import Namespace
from typing import Any

import numpy as np

from ehijax.cli.rules import HALO_OPTIONS
from ehijax.detectors.model import Detector
from ehijax.io.detectors.loader import load_detector
from ehijax.io.results.results import HaloCurve
from ehijax.physics import interactions
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import Wimp

_INTERACTIONS = {x.declaration.word: x for x in interactions.built_in().values()}
_CURVE_POINTS = 201


def detectors_of(args: Namespace) -> tuple[Detector, ...]:
    """The detectors that are named first."""
    return tuple(load_detector(source, events=args.events) for source in args.detectors)


def wimp_of(args: Namespace) -> Wimp:
    """The WIMP. A varied parameter without a value takes the end of its range that shows best."""
    ranges = getattr(args, "vary", None) or {"mass": getattr(args, "masses", None) or [None]}
    values = {name: ends[0 if name == "delta" else -1] for name, ends in ranges.items()}
    values |= _given(args, "mass", "delta", "fn_fp", "an_ap", "mediator_mass")
    couplings = {name: values[name] for name in ("fn_fp", "an_ap") if name in values}
    interaction = _INTERACTIONS[args.interaction](**couplings)
    if "mediator_mass" in values:
        interaction = _INTERACTIONS[None](values["mediator_mass"], interaction)
    return Wimp(values["mass"], values.get("delta", 0.0), interaction)


def halo_of(args: Namespace) -> StandardHalo:
    """The standard halo."""
    return StandardHalo(**_given(args, *HALO_OPTIONS))


def halo_curve(
    halo: StandardHalo, wimp: Wimp, cross_section: float, *, modulation: bool = False
) -> HaloCurve:
    """The `halo`'s function, or its modulation, up to beyond its end."""
    v = np.linspace(0, 1.1 * (halo.v_escape + halo.v_earth), _CURVE_POINTS)
    eta = (halo.eta_modulation if modulation else halo.eta)(v, wimp, cross_section)
    return HaloCurve(halo, cross_section, v, np.asarray(eta))


def _given(args: Namespace, *keys: str) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key)) is not None}
