"""A given halo's signal at any values of shapes, such as yields, from that at their templates.

Templates are linear between their values, and the signal is linear in a response matrix. So a few
integrals serve every point of the search over the shapes.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Self

import jax
import numpy as np

from ehijax.core.pytree import altered
from ehijax.likelihood.model import Likelihood, setup_of, wimp_of
from ehijax.profile.halo_sets.base import HaloSet
from ehijax.profile.halo_sets.one_halo import OneHalo
from ehijax.profile.scales import at_scales, scale_parameters
from ehijax.solvers.problem import Columns


class BetweenTemplates:
    """The `halos`, with their signal in a `likelihood` at given values of its shapes."""

    def __init__(
        self, likelihood: Likelihood, halos: OneHalo, knots: dict[str, np.ndarray]
    ) -> None:
        self._likelihood, self._halos, self._knots = likelihood, halos, knots
        self._corners: dict[tuple[float, ...], Columns] = {}

    @classmethod
    def of(cls, likelihood: Likelihood, halos: HaloSet) -> Self | None:
        """None unless all that is free has templates. Data must be bins, which their toys share."""
        detectors = likelihood.detectors
        if not isinstance(halos, OneHalo) or any(x.data.unbinned for x in detectors):
            return None
        knots = {x.name: np.zeros(0) for x in scale_parameters(detectors)}
        for detector, shape in ((d, x) for d in detectors for x in d.shapes if x.profile):
            if shape.element is not None:
                return None
            name = detector.shape_name(shape)
            knots[name] = np.union1d(knots[name], shape.values)
        has_scale = any(x.energy_scale and x.energy_scale.profile for x in detectors)
        return None if has_scale else cls(likelihood, halos, knots)

    def __call__(self, values: Mapping[str, float]) -> OneHalo:
        sides = (_beside(knots, values.get(name, 0.0)) for name, knots in self._knots.items())
        corners, weights = zip(
            *(zip(*x, strict=True) for x in itertools.product(*sides)), strict=True
        )
        weight = np.array(list(map(math.prod, weights)))
        signal = jax.tree.map(lambda *x: np.tensordot(weight, x, 1), *map(self._at, corners))
        return altered(self._halos, signal=signal)

    def _at(self, corner: tuple[float, ...]) -> Columns:
        if corner not in self._corners:
            fixed = at_scales(self._likelihood, dict(zip(self._knots, corner, strict=True)))
            self._corners[corner] = self._halos.column(setup_of(fixed, exact=True), wimp_of(fixed))
        return self._corners[corner]


def _beside(knots: np.ndarray, value: float) -> Iterator[tuple[float, float]]:
    """The one or two `knots` round a `value`, each with its weight."""
    for knot, hat in zip(knots.tolist(), np.eye(len(knots)), strict=True):
        if weight := float(np.interp(value, knots, hat)):
            yield knot, weight
