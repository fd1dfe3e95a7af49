"""Many functions of the same few parameters, each minimised on one lattice, without derivatives.

A new point is costly, and a further function at a known point is cheap. So all functions are first
evaluated on one grid. From each of its hollows that might hold the minimum, a pattern search goes
on (Torczon, SIAM J. Optim. 7 (1997) 1): it moves to the best neighbour, or else halves its step.
Neighbouring searches meet the same points. Unlike the plain method, a search also ends once a
parabola describes the points round it, which for a smooth function spares most of the halvings.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

#: The lattice has so many points to each spacing of the grid.
FINEST = 1 << 14

Point = tuple[int, ...]
#: At a point, for the functions with these indices: their values, and the error that each may keep.
#: inf is an impossible point, and −inf a function that needs no search.
Evaluate = Callable[[Point, Int[np.ndarray, " some"]], tuple[np.ndarray, np.ndarray]]


class Lowest(NamedTuple):
    """Each function's minimum.

    Attributes:
        point: the best that was evaluated.
        gain: how much lower its parabola gets, beside that point.
        error: an estimate of the error that is left after this gain.
    """

    point: Int[np.ndarray, "functions parameters"]
    gain: Float[np.ndarray, " functions"]
    error: Float[np.ndarray, " functions"]
    on_grid: Float[np.ndarray, "*grid functions"]


def minimise(
    evaluate: Evaluate,
    count: int,
    shape: Sequence[int],
    *,
    interpolate: bool = True,
    spare: Point | None = None,
) -> Lowest:
    """The minima of `count` functions within a grid of this `shape`.

    Args:
        interpolate: if false, there is no gain, and the search goes on until none is needed.
        spare: where to start a function that is inf on the whole grid.
    """
    known, end = _Known(evaluate, count, len(shape)), (np.array(shape) - 1) * FINEST
    grid = np.indices(shape).reshape(len(shape), -1).T * FINEST
    on_grid = np.array([known.at(tuple(x), np.arange(count))[0] for x in grid.tolist()])
    place, function = np.nonzero(_hollows(on_grid.reshape(*shape, count)).reshape(-1, count))
    centre, step = grid[place], np.full(len(place), FINEST)
    if spare is not None:
        centre[lost := np.isposinf(on_grid[place, function])] = spare
        step[lost] //= 2

    offsets, live = _stencil(len(shape)), np.arange(len(place))
    value, gain, error = np.zeros((3, len(place)))
    while len(live):
        value[live], allowed = known.each(centre[live], function[live])
        live, allowed = (
            x[np.isfinite(value[live]) & np.isfinite(allowed)] for x in (live, allowed)
        )
        points = centre[live, None] + step[live, None, None] * offsets
        inside = np.all((points >= 0) & (points <= end), axis=2)
        rise = np.full(inside.shape, np.inf)
        rise[inside] = known.each(points[inside], function[live][np.nonzero(inside)[0]])[0]
        rise -= value[live, None]
        near = rise[:, : 3 ** len(shape) - 1]  # a longer move might leave this hollow for another
        moves = near.min(axis=1) < 0
        gain[live], error[live], leap = _left_to_gain(offsets, rise)
        if not interpolate:
            gain[live], error[live] = 0.0, np.minimum(error[live] + gain[live], _steepest(near))
        centre[live[moves]] = points[moves, near[moves].argmin(axis=1)]
        halves = ~moves & (error[live] > allowed) & (step[live] > 1)
        if count == 1:  # no other search shares its points, so it may leap
            leap *= (halves & (step[live] >= 16))[:, None]
            centre[live] += np.round(leap * step[live, None]).astype(int)
            step[live[leap.any(axis=1)]] //= 8
        step[live[halves]] //= 2
        live = live[moves | halves]

    gain, error = (np.where(np.isfinite(value), x, 0.0) for x in (gain, error))
    order = np.lexsort([value, function])
    best = order[np.searchsorted(function[order], np.arange(count))]
    # Another hollow may end lower by its parabola, though its best point is higher.
    lowest = np.full(count, np.inf)
    np.minimum.at(lowest, function, value - gain)
    with np.errstate(invalid="ignore"):
        gain = np.maximum(np.nan_to_num(known.least - lowest), 0.0)
    point = np.where(np.isfinite(known.least)[:, None], known.best, centre[best])
    return Lowest(point, gain, error[best], on_grid.reshape(*shape, count))


class _Known:
    """The values so far, so that none is evaluated twice, with each function's least."""

    def __init__(self, evaluate: Evaluate, count: int, parameters: int) -> None:
        self._evaluate = evaluate
        self.least, self.best = np.full(count, np.inf), np.zeros((count, parameters), int)
        self._at: dict[Point, tuple[np.ndarray, np.ndarray]] = {}

    def at(self, point: Point, functions: np.ndarray) -> Float[np.ndarray, "2 functions"]:
        have, values = self._at.get(point, (np.zeros(0, int), np.zeros((2, 0))))
        if len(new := np.setdiff1d(functions, have)):
            order = np.argsort(have := np.append(have, new))
            found = np.array(self._evaluate(point, new))
            is_lower = found[0] < self.least[new]
            self.least[new[is_lower]], self.best[new[is_lower]] = found[0, is_lower], point
            have, values = have[order], np.hstack([values, found])[:, order]
            self._at[point] = have, values
        return values[:, np.searchsorted(have, functions)]

    def each(self, points: np.ndarray, functions: np.ndarray) -> Float[np.ndarray, "2 functions"]:
        values = np.zeros((2, len(points)))
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        for index, point in enumerate(distinct.tolist()):
            own = which.ravel() == index
            values[:, own] = self.at(tuple(point), functions[own])
        return values


def _hollows(values: Float[np.ndarray, "*grid functions"]) -> np.ndarray:
    """Each function's best point, and any other local minimum that could dip below it."""
    from scipy import ndimage  # slow to import, and most runs do not need it

    flat, axes = values.reshape(-1, values.shape[-1]), values.ndim - 1
    low = ndimage.minimum_filter(values, (*[3] * axes, 1), mode="nearest")
    high = ndimage.maximum_filter(values, (*[5] * axes, 1), mode="nearest")
    with np.errstate(invalid="ignore"):
        found = (values == low) & (values - (high - values) / 2 < flat.min(axis=0))
    found.reshape(flat.shape)[flat.argmin(axis=0), np.arange(flat.shape[1])] = True
    return found


def _stencil(parameters: int) -> Int[np.ndarray, "points parameters"]:
    """All neighbours of a point, and the second one along each axis."""
    near = np.array([x for x in itertools.product((-1, 0, 1), repeat=parameters) if any(x)])
    return np.vstack([near, 2 * near[np.abs(near).sum(axis=1) == 1]])


def _steepest(rise: Float[np.ndarray, "searches neighbours"]) -> Float[np.ndarray, " searches"]:
    """A convex function falls on one side of a point by no more than it rises on the other."""
    most = np.where(np.isfinite(rise), rise, -np.inf).max(axis=1)
    return np.where(most < 0, np.inf, most)


def _left_to_gain(
    offsets: Int[np.ndarray, "points parameters"],
    rise: Float[np.ndarray, "searches points"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gain, the error and the parabola's move, given the `rise` at these `offsets`."""
    is_near, size = np.abs(offsets).max(axis=1) == 1, offsets.shape[1]
    gain, error = np.zeros(len(rise)), _steepest(rise[:, is_near])
    moves = np.zeros((len(rise), size))
    if not len(smooth := np.flatnonzero(np.isfinite(rise).all(axis=1))):
        return gain, error, moves
    terms = np.hstack(
        [offsets, (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2]
    )
    fit = rise[smooth][:, is_near] @ np.linalg.pinv(terms[is_near]).T
    slope, curvature = fit[:, :size], fit[:, size:].reshape(-1, size, size)
    move = -(np.linalg.pinv(curvature) @ slope[..., None])[..., 0]
    # At a kink the parabola misses the outer points by about four times what it misses the minimum.
    misfit = np.abs(fit @ terms.T - rise[smooth]).max(axis=1) / 4
    holds = (np.linalg.eigvalsh(curvature)[:, 0] > 0) & (np.abs(move).max(axis=1) <= 1)
    holds &= misfit < error[smooth]
    gain[smooth[holds]], error[smooth[holds]] = (
        -(slope * move).sum(axis=1)[holds] / 2,
        misfit[holds],
    )
    moves[smooth[holds]] = move[holds]
    return gain, error, moves
