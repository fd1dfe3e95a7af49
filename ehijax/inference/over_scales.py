"""Any analysis with the energy scale profiled out: run at each point of a grid, and combined.

At a fixed scale the problem is convex, and has a certificate. In the scale it is not. Each function
here takes the analysis at a fixed scale, so none of them knows how that is done. A rescaled
detector has the shapes of the original, so that another scale compiles nothing.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import to_host
from ehijax.core.pytree import altered
from ehijax.detectors.energy_scale import with_free_scale
from ehijax.detectors.model import Detector
from ehijax.errors import AccuracyWarning, InputError
from ehijax.inference.levels import LEVEL_RANGE
from ehijax.inference.scale_grid import Grid, grid_of
from ehijax.likelihood.fitted import COMPRESSED
from ehijax.likelihood.model import Likelihood
from ehijax.likelihood.setup import Setup
from ehijax.solvers.line import Line, line_of
from ehijax.solvers.problem import Columns

if TYPE_CHECKING:
    from ehijax.inference.band import Band
    from ehijax.inference.fit import Fit
    from ehijax.inference.prediction import Prediction

Kind = TypeVar("Kind")
Extra = TypeVar("Extra")

_ERRORS = "gap", "table_error", "edge_error"


def has_free_scale(likelihood: Likelihood) -> bool:
    """Whether any energy scale of `likelihood` is to be profiled."""
    return bool(with_free_scale(likelihood.detectors))


def at_fixed_scale(likelihood: Likelihood, member: tuple[Detector, ...]) -> Likelihood:
    """`likelihood` for one `member` of its grid, even if at that scale it cannot fit the data."""
    if not has_free_scale(likelihood):
        return likelihood
    bare = jax.tree.map(lambda leaf: leaf, likelihood)  # without the table that it has kept
    return altered(bare, detectors=member)


def at_best_scale(fit: "Fit") -> Likelihood:
    """The likelihood at the fixed scale to which the steps of `fit` belong."""
    if fit.energy_scale is None:
        return fit.likelihood
    members = grid_of(fit.likelihood.detectors).members
    return at_fixed_scale(fit.likelihood, members[np.argmin(fit.energy_scale.delta_l)])


class _Fits(NamedTuple):
    """The best fit over the grid, and each member's own minimum above it."""

    fit: "Fit"
    grid: Grid
    rise: Float[np.ndarray, " members"]
    extra: Any


def lowest_fit(
    likelihood: Likelihood, run: Callable[[Likelihood], tuple["Fit", Extra]]
) -> tuple["Fit", Extra]:
    """The best of the fits that `run` gives, with what comes with it."""
    found = _fits(likelihood, run)
    return found.fit, found.extra


def joined_band(
    likelihood: Likelihood,
    fit: Callable[[Likelihood], "Fit"],
    levels: Float[Values, " levels"],
    run: Callable[[Likelihood, Float[Values, " levels"]], "Band"],
) -> "Band":
    """The union over the grid of the bands that `run` gives for some levels of ΔL."""
    ranges = _ranges(likelihood, fit, levels, run)
    fields = {name: ranges.stacked(name).max(axis=0) for name in ("upper", *_ERRORS)}
    least = ("lower",) if ranges.found[0].v_zero is None else ("lower", "v_zero")
    fields |= {name: ranges.stacked(name).min(axis=0) for name in least}
    return altered(ranges.found[0], fit=ranges.fit, **fields)


def joined_prediction(
    likelihood: Likelihood,
    fit: Callable[[Likelihood], "Fit"],
    levels: Float[Values, " levels"],
    run: Callable[[Likelihood, Float[Values, " levels"]], "Prediction"],
    limited: bool,
) -> "Prediction":
    """The same for predictions. If they are `limited`, a scale may allow no halo, and has NaN."""
    ranges = _ranges(likelihood, fit, levels, run, everywhere=limited)
    most, causes = ranges.stacked("_most"), ranges.stacked("_cause")
    highest = np.where(np.isnan(most), -np.inf, most).argmax(axis=0)[None]
    fields = {name: ranges.stacked(name).max(axis=0) for name in _ERRORS}
    fields |= {"_least": np.fmin.reduce(ranges.stacked("_least")), "_most": np.fmax.reduce(most)}
    fields["_cause"] = np.take_along_axis(causes, highest, axis=0)[0]
    if limited:
        fields["least_delta_l"] = _stacked(ranges.found, "least_delta_l", ranges.rise).min(axis=0)
    scale = ranges.fit.energy_scale
    return altered(ranges.found[0], likelihood=likelihood, energy_scale=scale, **fields)


def lowest_scan(
    likelihood: Likelihood, fit: Callable[[Likelihood], "Fit"], run: Callable[[Likelihood], Kind]
) -> Kind:
    """The scan that `run` gives, with the lowest ΔL of any scale at each point."""
    best, grid, rise, _ = _fits(likelihood, lambda lik: (fit(lik), None))
    possible = np.flatnonzero(np.isfinite(rise))
    with _quietly():
        found = [run(at_fixed_scale(likelihood, grid.members[i])) for i in possible]
    return altered(found[0], fit=best, **_lowest(found, "delta_l", rise[possible])[1])


def lowest_map(likelihood: Likelihood, run: Callable[[Likelihood], Kind]) -> Kind:
    """The map that `run` gives, with the lowest −2 ln L of any scale at each point."""
    grid = grid_of(likelihood.detectors)
    found: dict[int, Kind] = {}
    with _quietly():
        for index in np.argsort(grid.penalty):
            # Once the nominal scale has passed, all that can be refused is a map that is all inf.
            with contextlib.suppress(*[InputError] * bool(found)):
                found[index] = run(at_fixed_scale(likelihood, grid.members[index]))
    maps, penalty = list(found.values()), grid.penalty[list(found)]
    values, fields = _lowest(maps, "neg2_log_l", penalty)
    if vars(maps[0])["free_neg2_log_l"] is not None:
        fields["free_neg2_log_l"] = _stacked(maps, "free_neg2_log_l", penalty).min(axis=0)
    everywhere = np.full((len(grid.members), *values.shape[1:]), np.inf)
    everywhere[list(found)] = values
    profile = grid.profile(everywhere, "best point")
    return altered(maps[0], likelihood=likelihood, energy_scale=profile, **fields)


def joined_line(
    grid: Grid, setups: Sequence[Setup], signals: Sequence[Columns], level: Scalar
) -> tuple[Line, Float[Values, " members"]]:
    """The intervals on each member's signal, joined; and each member's minimum of −2 ln L."""

    def solve(index: int, level: Scalar) -> Line:
        return to_host(line_of(setups[index].background, signals[index], level))

    if len(grid.members) == 1:
        line = solve(0, level)
        return line, line.lowest[None]
    lines = [solve(index, level) for index in range(len(grid.members))]
    values = _stacked(lines, "lowest", grid.penalty)
    best = lines[values.argmin()]._replace(lowest=values.min())
    if not np.isfinite(best.lowest):
        return best, values
    left = level - (values - best.lowest)
    lines = [solve(int(index), left[index]) for index in np.flatnonzero(left > 0)]
    lower, upper = min(x.lower for x in lines), max(x.upper for x in lines)
    return best._replace(lower=lower, upper=upper), values


class _Ranges(NamedTuple):
    """The best fit, and a result with ranges for some members of the grid, the best first."""

    fit: "Fit"
    found: list[Any]
    rise: Float[np.ndarray, " members"]
    reaches: Bool[np.ndarray, "members levels"]

    def stacked(self, name: str) -> np.ndarray:
        """A field of each result. At a level that it does not reach, the best stands in for it."""
        values = np.array([getattr(result, name) for result in self.found])
        return np.where(self.reaches.T, values.T, values[:1].T).T


def _ranges(
    likelihood: Likelihood,
    fit: Callable[[Likelihood], "Fit"],
    levels: Float[Values, " levels"],
    run: Callable[[Likelihood, Float[Values, " levels"]], Any],
    everywhere: bool = False,
) -> _Ranges:
    """`run` at each scale that reaches a level, with what its own best fit leaves of the levels."""
    best, grid, rise, _ = _fits(likelihood, lambda lik: (fit(lik), None))
    left = np.asarray(levels)[None] - rise[:, None]
    reaches = left >= LEVEL_RANGE[0]
    chosen = [i for i in np.argsort(rise) if reaches[i].any() or (everywhere and rise[i] < np.inf)]
    left = np.where(reaches, left, np.max(levels))  # a placeholder
    with _quietly():
        found = [run(at_fixed_scale(likelihood, grid.members[i]), left[i]) for i in chosen]
    return _Ranges(best, found, rise[chosen], reaches[chosen])


def _fits(likelihood: Likelihood, run: Callable[[Likelihood], tuple["Fit", Any]]) -> _Fits:
    grid, fits, extras = grid_of(likelihood.detectors), [], []
    with _quietly():
        for member in grid.members:
            fit, extra = run(at_fixed_scale(likelihood, member))
            fits.append(altered(fit, likelihood=likelihood))  # which lets the member's table go
            extras.append(extra)
    values, fields = _lowest(fits, "neg2_log_l", grid.penalty)
    best = fits[index := values.argmin()]
    profile = grid.profile(values, "best allowed fit" if best.method == "limited" else "best fit")
    fit = altered(best, energy_scale=profile, **fields)
    return _Fits(fit, grid, values - values[index], extras[index])


def _stacked(found: list[Any], name: str, offsets: Any) -> Float[np.ndarray, "members *points"]:
    values = np.array([to_host(getattr(result, name)) for result in found])
    return (values.T + offsets).T


def _lowest(
    found: list[Any], name: str, offsets: Float[np.ndarray, " members"]
) -> tuple[Float[np.ndarray, "members *points"], dict[str, Any]]:
    """The field `name` of each result plus its offset, and the fields of the lowest of these."""
    values, gaps = _stacked(found, name, offsets), _stacked(found, "gap", 0.0)
    lowest, possible = values.min(axis=0), np.isfinite(values)
    # Any member's true minimum may be lower by its own gap.
    bound = np.where(possible, values - np.where(possible, gaps, 0.0), np.inf).min(axis=0)
    gap = np.subtract(lowest, bound, out=np.zeros(np.shape(lowest)), where=possible.any(axis=0))
    fields = {name: lowest, "gap": gap[()]}
    if found[0].table_error is not None:
        errors = _stacked(found, "table_error", 0.0)
        fields["table_error"] = np.take_along_axis(errors, values.argmin(axis=0)[None], 0)[0]
    return values, fields


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A scale that does not count may be uncertified. The combined result says if one does.

    It would not repeat a warning about compression, so that is let through.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"(?!{COMPRESSED})", AccuracyWarning)
        yield
