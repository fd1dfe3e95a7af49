"""What a result says of the energy scales over which it was optimised."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import altered, static
from ehijax.profile.answers import Parameter, Searched
from ehijax.results.charts import Axis, Chart, Curve
from ehijax.results.fields import column, derived, stored
from ehijax.results.result import Result
from ehijax.results.summary import Summary

_FURTHER = "a larger reach under [energy_scale], or more values under [shapes], extends the range"


class ScaleProfile(Result, kind="energy-scale"):
    """−2 ln L against the energy scales, with all else profiled out.

    Attributes:
        of: what it is the profile of, in words.
        names, axes: the detector or group that has each scale, and the grid that was tried first.
        delta_l: on that grid, with the Gaussian constraint. Of a map, it is at the best point.
        best: the best value of each scale, which may lie between the points. That of a shape is in
            standard deviations.
        grid_error: an estimate of what a finer search would change in −2 ln L there.
        at_end: how many points of a map or a curve have their best scale at an end of the range.
        quenching_error: for each shape that is a quenching, its relative error; 0 for the others.
    """

    of: str = static()
    names: tuple[str, ...] = static()
    axes: tuple[Float[Values, " _"], ...] = column(names="names")
    uncertainty: Float[Values, " scales"]
    delta_l: Float[Values, "*grid"] = column(infinite=True)
    best: Float[Values, " scales"]
    grid_error: Scalar = stored(infinite=True)
    at_end: int = static()
    quenching_error: Float[Values, " scales"] | None = stored(default=None, implied=True)

    @property
    def values(self) -> dict[str, float]:
        """The best of each by name: a factor on a scale or a quenching, or a template's sigmas."""
        pairs = zip(self.names, self.best, self._per_deviation(), strict=True)
        return {name: float(1 + error * x if error else x) for name, x, error in pairs}

    def _per_deviation(self) -> Values:
        return np.zeros(len(self.names)) if self.quenching_error is None else self.quenching_error

    def _in_words(self) -> Iterator[str]:
        rows = zip(self.values.items(), self.best, self.axes, self._per_deviation(), strict=True)
        for (name, value), best, grid, error in rows:
            if not _is_shape(grid):
                yield f"the scale {value:.3f}" + f" in {name}" * (len(self.names) > 1)
            elif error:
                yield f"{name} at {value:.3f} times its nominal value ({best:+.2f} sigma)"
            else:
                yield f"{name} at {best:+.2f} sigma"

    @property
    @derived()
    def boundary(self) -> bool:
        """Whether a best scale is at an end of its range, so that the true one may lie beyond."""
        pairs = zip(self.best, self.axes, strict=True)
        return any(np.isclose(x, np.asarray(axis)[[0, -1]], rtol=1e-12).any() for x, axis in pairs)

    @property
    def end_delta_l(self) -> float:
        """The lowest ΔL at an end of the grid. Ranges at any higher level may be cut off there."""
        return float(min(x[[0, -1]].min() for x in self._alone()))

    def _alone(self) -> list[Float[np.ndarray, " _"]]:
        """The profile in each scale, with any other profiled out."""
        values = np.asarray(self.delta_l)
        return [np.moveaxis(values, i, 0).reshape(n, -1).min(1) for i, n in enumerate(values.shape)]

    def _table(self) -> Summary:
        columns: dict[str, Any] = {
            "scale of": list(self.names),
            "uncertainty": self.uncertainty,
            "best": self.best,
        }
        if self.quenching_error is not None:
            columns["value"] = list(self.values.values())
        what = "Shapes and scales" if any(map(_is_shape, self.axes)) else "Energy scale"
        return Summary(f"{what} of the {self.of}", columns)

    def _caveats(self) -> tuple[str, ...]:
        notes = list(map(scale_note, self.names, self.uncertainty, self.axes))
        best = f"The {self.of} has {' and '.join(self._in_words())}"
        if self.boundary:
            notes.append(f"{best}, on the boundary; {_FURTHER}.")
        else:
            notes.append(
                f"{best}. Its range ends at Delta L = {self.end_delta_l:.1f} above that fit, and"
                " cuts off higher levels."
            )
        if self.at_end > self.boundary:
            notes.append(f"At {self.at_end} points the best scale is on the boundary; {_FURTHER}.")
        return tuple(notes)

    def _charts(self) -> list[Chart]:
        curves = list(map(Curve, self.axes, self._alone(), self.names))
        label = "shape, or energy scale" if any(map(_is_shape, self.axes)) else "energy scale"
        return [Chart(Axis(label), Axis(r"$\Delta L$"), curves, f"The {self.of}")]


def scale_profile(searched: Searched | None, of: str) -> ScaleProfile | None:
    """The search over the energy scales as a result, if there was one."""
    if searched is None:
        return None
    parameters, delta_l, best, error, at_end = searched
    names, axes = tuple(x.name for x in parameters), tuple(map(Parameter.grid, parameters))
    widths = np.array([x.width for x in parameters])
    errors = np.array([x.quenching for x in parameters])
    quenching = errors if errors.any() else None
    return ScaleProfile(of, names, axes, widths, delta_l, best, error, at_end, quenching)


def worst_profile(profiles: Sequence[ScaleProfile | None]) -> ScaleProfile | None:
    """Of the `profiles` of several WIMPs, the one that is most cut off, to speak for all."""
    if len(profiles) == 1 or not (known := [x for x in profiles if x is not None]):
        return profiles[0]
    worst = min(known, key=lambda profile: (not profile.boundary, profile.end_delta_l))
    return altered(worst, of="least constrained fit", at_end=sum(x.boundary for x in known))


def scale_note(name: str, width: float, grid: Values) -> str:
    """How one scale or shape is searched."""
    if _is_shape(grid):
        return f"{name} is profiled within {grid[-1]:g} standard deviations."
    return (
        f"The energy scale of {name}, 1 +- {width:.3g}, is profiled from {grid[0]:.3f} to"
        f" {grid[-1]:.3f}, by a search that starts from {len(grid)} points."
    )


def _is_shape(grid: Values) -> bool:
    return bool(grid[0] < 0)
