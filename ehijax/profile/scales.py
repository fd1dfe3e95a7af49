"""The free energy scales and shapes of some detectors, and those detectors at fixed values."""

from collections.abc import Mapping, Sequence

import numpy as np

from ehijax.detectors.energy_scale import EnergyScale
from ehijax.detectors.model import Detector, shaped, with_free_scale
from ehijax.detectors.shapes import Shape
from ehijax.errors import InputError
from ehijax.likelihood.model import Likelihood, detectors_of, with_detectors
from ehijax.profile.answers import Parameter

#: The default points along each energy scale and each shape, by the number of both.
_POINTS, _SHAPE_POINTS = {1: 25, 2: 13, 3: 7}, {1: 7, 2: 3, 3: 3}
_LARGEST_GRID = 2601
_SHARED_SETTINGS = "profile", "reach", "points"


def scale_parameters(detectors: Sequence[Detector]) -> list[Parameter]:
    """Each independent energy scale and shape that is free, by its detector or its group."""
    scales: dict[str, EnergyScale] = {}
    for detector in detectors:
        if (own := detector.energy_scale) and scales.setdefault(_group(detector), own) != own:
            raise InputError(
                f"{detector.name} shares the energy scale {_group(detector)!r}, but not its"
                " settings; switch it on for all who share it, with one uncertainty and grid"
            )
    free = {name: scale for name, scale in scales.items() if scale.profile}
    shapes: dict[str, Shape] = {}
    for detector, shape in ((d, x) for d in detectors for x in d.shapes):
        first = shapes.setdefault(name := detector.shape_name(shape), shape)
        if any(getattr(first, x) != getattr(shape, x) for x in _SHARED_SETTINGS):
            raise InputError(
                f"{detector.name} shares {name!r}, but not its settings; give the same"
            )
        if first.uncertainty != shape.uncertainty:  # one deviation is then no one factor
            shapes[name] = first._replace(uncertainty=None)
    shapes = {name: shape for name, shape in shapes.items() if shape.profile}
    if (count := len(free) + len(shapes)) > (most := 3 if shapes else 2):
        raise InputError(
            f"{count} independent energy scales{' and shapes' * bool(shapes)} are more than the"
            f" {most} that a grid can take; switch some off, or give those that are one scale the"
            " same name in shared"
        )
    found = [
        Parameter(name, 1.0, x.uncertainty, x.reach, x.points or _POINTS[count])
        for name, x in free.items()
    ] + [
        Parameter(name, 0.0, 1.0, x.reach, x.points or _SHAPE_POINTS[count], x.uncertainty or 0.0)
        for name, x in shapes.items()
    ]
    if np.prod([x.points for x in found]) > _LARGEST_GRID:
        raise InputError(f"the energy scales' grid has over {_LARGEST_GRID} points; use fewer")
    return found


def at_scales(likelihood: Likelihood, scales: Mapping[str, float]) -> Likelihood:
    """`likelihood` at fixed energy `scales`, even if at those it cannot fit the data."""
    if not with_free_scale(likelihood.detectors):
        return likelihood
    return with_detectors(likelihood, [rescaled(x, scales) for x in detectors_of(likelihood)])


def rescaled(detector: Detector, scales: Mapping[str, float]) -> Detector:
    """`detector` at its own of the `scales`, which hold the shapes too. The default is nominal."""
    if detector.shapes:
        values = {x.name: scales.get(detector.shape_name(x), 0.0) for x in detector.shapes}
        detector = shaped(detector, values)
    if not with_free_scale([detector]):
        return detector
    return detector.rescaled(scales.get(_group(detector), 1.0))


def _group(detector: Detector) -> str:
    return (detector.energy_scale and detector.energy_scale.shared) or detector.name
