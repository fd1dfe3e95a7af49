"""The grid on which energy scales are profiled, and what a result says of it."""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Values
from ehijax.core.host import tracing
from ehijax.core.pytree import altered, static
from ehijax.detectors.energy_scale import EnergyScale, require_fixed_scale, with_free_scale
from ehijax.detectors.model import Detector
from ehijax.errors import AccuracyWarning, InputError
from ehijax.inference.charts import Axis, Chart, Curve
from ehijax.inference.fields import column, derived
from ehijax.inference.result import Result
from ehijax.inference.summary import Summary

#: The default points along each scale, by their number. Every point costs a whole analysis.
_POINTS = {1: 25, 2: 13}
_LARGEST_GRID = 2601
#: A grid that may miss more than this in −2 ln L is too coarse.
_COARSE = 0.1


class ScaleProfile(Result, kind="energy-scale"):
    """−2 ln L against the energy scales, with all else profiled out.

    Attributes:
        of: what it is the profile of, in words.
        names, axes: the detector or group that has each scale, and the values tried.
        delta_l: above the lowest, with the Gaussian penalty. Of a map, it is at the best point.
        at_end: how many points of a map or a curve have their best scale at an end of the grid.
    """

    of: str = static()
    names: tuple[str, ...] = static()
    axes: tuple[Float[Values, " _"], ...] = column(names="names")
    uncertainty: Float[Values, " scales"]
    delta_l: Float[Values, "*grid"] = column(infinite=True)
    at_end: int = static()

    @property
    @derived()
    def best(self) -> Float[np.ndarray, " scales"]:
        """The best value of each scale on the grid."""
        return np.array([axis[i] for axis, i in zip(self.axes, self._place, strict=True)])

    @property
    @derived()
    def boundary(self) -> bool:
        """Whether a best scale is at an end of the grid, so that the true one may lie beyond."""
        return bool(_rim(np.shape(self.delta_l))[self._place])

    @property
    @derived()
    def grid_error(self) -> float:
        """An estimate of how far −2 ln L can dip between two points, from its curvature."""
        total, values = 0.0, np.asarray(self.delta_l)
        for axis, index in enumerate(self._place):
            along = np.moveaxis(values, axis, -1)[self._place[:axis] + self._place[axis + 1 :]]
            near = along[np.clip(index, 1, len(along) - 2) + np.array([-1, 0, 1])]
            total += abs(near @ [1, -2, 1]) / 8 if np.isfinite(near).all() else np.inf
        return float(total)

    @property
    def end_delta_l(self) -> float:
        """The lowest ΔL at an end of the grid. Ranges at any higher level may be cut off there."""
        return float(np.asarray(self.delta_l)[_rim(np.shape(self.delta_l))].min())

    @property
    def _place(self) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(np.argmin(self.delta_l), np.shape(self.delta_l))))

    def _alone(self) -> list[Float[np.ndarray, " _"]]:
        """The profile in each scale, with any other profiled out."""
        values = np.asarray(self.delta_l)
        return [np.moveaxis(values, i, 0).reshape(n, -1).min(1) for i, n in enumerate(values.shape)]

    def _table(self) -> Summary:
        columns = {"scale of": list(self.names), "uncertainty": self.uncertainty, "best": self.best}
        return Summary(f"Energy scale of the {self.of}", columns)

    def _caveats(self) -> tuple[str, ...]:
        notes = grid_notes(self)
        best = f"The {self.of} has the scale {' and '.join(f'{x:.3f}' for x in self.best)}"
        if self.boundary:
            best += f", on the boundary at the grid's end; {_FURTHER}."
        else:
            best += (
                f"; the grid ends at Delta L = {self.end_delta_l:.1f}, and cuts off higher levels."
            )
        best += f" Between points, -2 ln L may be lower by about {self.grid_error:.1g}"
        notes.append(best + (f"; {_FINER}." if self.grid_error > _COARSE else "."))
        if self.at_end > self.boundary:
            notes.append(f"At {self.at_end} points the best scale is on the boundary; {_FURTHER}.")
        return tuple(notes)

    def _charts(self) -> list[Chart]:
        curves = list(map(Curve, self.axes, self._alone(), self.names))
        return [Chart(Axis("energy scale"), Axis(r"$\Delta L$"), curves, f"The {self.of}")]


_FURTHER = "a larger reach under [energy_scale] extends the grid"
_FINER = "more points under [energy_scale] make the grid finer"


class Grid(NamedTuple):
    """The scales to try. `members` and `penalty` run over all their combinations."""

    names: tuple[str, ...]
    axes: tuple[Float[np.ndarray, " _"], ...]
    uncertainty: Float[np.ndarray, " scales"]
    members: list[tuple[Detector, ...]]  #: the detectors at fixed scales
    penalty: Float[np.ndarray, " members"]  #: Σ ((s − 1) / uncertainty)²

    def profile(self, values: Float[Values, "members *points"], of: str) -> ScaleProfile:
        """The profile where the `values` of −2 ln L, which hold the penalty, are lowest."""
        shape, values = tuple(map(len, self.axes)), np.reshape(values, (len(values), -1))
        lowest = values.min(axis=0)
        at_end = np.sum(_rim(shape).ravel()[values.argmin(axis=0)] & np.isfinite(lowest))
        delta_l = (values[:, lowest.argmin()] - lowest.min()).reshape(shape)
        found = ScaleProfile(of, self.names, self.axes, self.uncertainty, delta_l, int(at_end))
        if found.grid_error > _COARSE:
            warnings.warn(
                f"between the points of the energy scale's grid, -2 ln L may be lower by about"
                f" {found.grid_error:.1g}; {_FINER}",
                AccuracyWarning,
                stacklevel=2,
            )
        return found


def grid_of(detectors: Sequence[Detector]) -> Grid:
    """The grid over the scales of `detectors`. If none is free, they are its only member."""
    if tracing():
        require_fixed_scale(detectors, "an analysis under jit, vmap or grad")
    scales = _free_scales(detectors)
    sizes = [scale.points or _POINTS[len(scales)] for scale in scales.values()]
    if np.prod(sizes) > _LARGEST_GRID:
        raise InputError(f"the energy scales' grid has over {_LARGEST_GRID} points; use fewer")
    widths = np.array([scale.uncertainty for scale in scales.values()])
    pulls = [np.linspace(-1, 1, n) * x.reach for n, x in zip(sizes, scales.values(), strict=True)]
    axes = tuple(1 + width * pull for width, pull in zip(widths, pulls, strict=True))

    def member(point: tuple[float, ...]) -> tuple[Detector, ...]:
        factors = dict(zip(scales, point, strict=True))
        return tuple(
            d.rescaled(factors[_group(d)]) if with_free_scale([d]) else d for d in detectors
        )

    penalty = np.array([np.sum(np.square(point)) for point in itertools.product(*pulls)])
    return Grid(tuple(scales), axes, widths, list(map(member, itertools.product(*axes))), penalty)


def grid_notes(grid: Grid | ScaleProfile) -> list[str]:
    """How coarse the `grid` is, and what a certificate on it covers."""
    notes = [
        f"The energy scale of {name}, 1 +- {width:.3g}, is profiled on {len(axis)} points from"
        f" {axis[0]:.3f} to {axis[-1]:.3f}, {axis[1] - axis[0]:.2g} apart."
        for name, width, axis in zip(grid.names, grid.uncertainty, grid.axes, strict=True)
    ]
    return [*notes, "A certificate covers the fit at each of these points, and no scale between."]


def coarsest(profiles: Sequence[ScaleProfile | None]) -> ScaleProfile | None:
    """Of the `profiles` of several WIMPs, the one that needs most care, to speak for all."""
    if not (known := [profile for profile in profiles if profile is not None]):
        return None
    worst = max(known, key=lambda profile: (profile.boundary, profile.grid_error))
    return altered(worst, of="least resolved fit", at_end=sum(x.boundary for x in known))


def _group(detector: Detector) -> str:
    return (detector.energy_scale and detector.energy_scale.shared) or detector.name


def _free_scales(detectors: Sequence[Detector]) -> dict[str, EnergyScale]:
    """Each independent scale, under the name of its detector or group."""
    scales: dict[str, EnergyScale] = {}
    for detector in detectors:
        if (own := detector.energy_scale) and scales.setdefault(_group(detector), own) != own:
            raise InputError(
                f"{detector.name} shares the energy scale {_group(detector)!r}, but not its"
                " settings; switch it on for all who share it, with one uncertainty and grid"
            )
    free = {name: scale for name, scale in scales.items() if scale.profile}
    if len(free) > max(_POINTS):
        raise InputError(
            f"{len(free)} independent energy scales are more than the {max(_POINTS)} that a grid"
            " can take; switch some off, or give those that are one scale the same name in shared"
        )
    return free


def _rim(shape: tuple[int, ...]) -> Bool[np.ndarray, "*grid"]:
    return np.pad(np.zeros(np.subtract(shape, 2), bool), 1, constant_values=True)
