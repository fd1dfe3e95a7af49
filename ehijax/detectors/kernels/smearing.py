"""The response of a detector with a resolution and efficiencies (arXiv:1507.03902, eq. 2.5).

Its tiles have one of two shapes, whatever the number of events, bins or points in a curve. A tile
holds only the rows within reach of its cells, so time and memory grow in proportion to each.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import between, locate, safe_divide
from ehijax.core.pytree import constant, is_traced, is_users, static
from ehijax.core.sizes import padded, size_class
from ehijax.detectors.curve import HIGHEST_ENERGY, Curve, cover
from ehijax.detectors.kernels.base import TAIL_CUT, TAIL_START, BinEdges, Points, Response, Scales
from ehijax.detectors.kernels.pieces import SAMPLES, Interpolant, Lines, Piece, Tile
from ehijax.detectors.resolution import LOG_ZERO, Resolution, logarithm

#: Recoils below this [keV] are dropped, as long-range cross sections diverge at zero.
LOWEST_ENERGY = 1e-4

_GEOMETRIC_CELLS = 96
#: The width of a cell near a feature of the observable, in standard deviations.
_SPACING = 0.75
#: Under tracing the number of cells is fixed. If they turn out wider than this, the result is NaN.
_WIDEST_SPACING = 3.5
#: Results for more points than this are too large to keep.
_REMEMBERED_POINTS = 4096
#: The cells and rows of a tile: for a detector with that few rows, and for any other. XLA
#: vectorises no loop over fewer than 16 rows.
_TALL, _WIDE = (384, 16), (128, 32)
#: A line costs far less than a row of a tile, so with many events a piece holds this many.
_MANY_LINES = 256
#: A cell is narrow if its means span at most this many standard deviations.
_NARROW = 4.0
#: If the true efficiency has more knots, K is computed on coarser cells and interpolated.
_FEW_KNOTS = 128
#: With perfect resolution every mark adds nodes, so more marks than this are not padded.
_FEW_MARKS = 256
#: Shares of the window, on a logarithmic scale, at which the standard deviation is tabulated.
_SIGMA_POINTS = np.linspace(0.0, 1.0, 32)

T = TypeVar("T")


class Smearing(Response):
    """How a detector sees the recoils of one element: ε and G_T of eq. 2.5, and the window."""

    mean: Curve
    true_efficiency: Curve
    observed_efficiency: Curve
    resolution: Resolution
    window: Float[Values, " 2"]
    span: int = static()

    def pieces(self, points: Points, edges: BinEdges) -> list[Piece]:
        return _prepared(_pieces, self, points, edges)

    def scales(self, marks: Points, multiplicity: Points) -> Scales:
        return _prepared(_scales, self, marks, multiplicity)

    def counted(self) -> Float[Values, " 2"]:
        return _prepared(_counted, self)

    def recoil_energy(self, observable: Float[Values, "*points"]) -> Float[Values, "*points"]:
        """The recoil energy [keV] whose mean is `observable`, and at least `LOWEST_ENERGY`."""
        return namespace(self, observable).maximum(self.mean.inverse(observable), LOWEST_ENERGY)

    def accepted_window(self) -> tuple[Scalar, Scalar]:
        """The part of the window in which the observed efficiency is not zero."""
        xp, (low, high) = namespace(self), self.observed_efficiency.support()
        low = xp.minimum(xp.maximum(self.window[0], low), self.window[1])
        return low, xp.maximum(xp.minimum(self.window[1], high), low)

    def visible_ranges(self, *tails: float) -> Float[Values, "2 tails"]:
        """The lowest and highest recoil [keV] within each of `tails` deviations of being counted.

        If none can be counted, both lie at `HIGHEST_ENERGY`, out of any WIMP's reach.
        """
        xp, (low, high) = namespace(self), self.accepted_window()
        means = self.resolution.means_reaching(low, high, np.array(tails))
        first, last = self.true_efficiency.support()
        first, last = xp.maximum(first, LOWEST_ENERGY), xp.minimum(last, HIGHEST_ENERGY)
        energies = xp.clip(self.mean.inverse(means), first, last)
        return xp.where((high > low) & (last > first), energies, HIGHEST_ENERGY)


def _prepared(build: Callable[..., T], response: Smearing, *arrays: Values) -> T:
    """`build(response, *arrays)`. On known numbers it runs in NumPy, and its results are cached."""
    arguments = response, *arrays
    may_change = is_users(type(response.resolution))  # a cache could not see edits to its code
    if is_traced(arguments):
        if may_change:
            return build(*jax.tree.map(jnp.asarray, arguments))
        return _jitted(build)(*arguments)
    if may_change or sum(map(len, arrays)) > _REMEMBERED_POINTS:
        return build(*to_host(arguments))
    leaves, structure = jax.tree.flatten(arguments)
    numbers = (np.asarray(leaf, float) for leaf in leaves)
    return _remembered(build, structure, tuple((x.shape, x.tobytes()) for x in numbers))


@functools.cache
def _jitted(build: Callable[..., T]) -> Callable[..., T]:
    return jax.jit(build)


@functools.lru_cache(maxsize=32)
def _remembered(
    build: Callable[..., Any], structure: Any, leaves: tuple[tuple[tuple[int, ...], bytes], ...]
) -> Any:
    return build(*structure.unflatten(np.frombuffer(data).reshape(shape) for shape, data in leaves))


def _counted(response: Smearing) -> Float[Values, " 2"]:
    return response.visible_ranges(0.0)[:, 0]


def _cells(
    response: Smearing, landmarks: Float[Values, " marks"], knots: Float[Values, " knots"]
) -> Float[Values, " cells+1"]:
    """Rising edges [keV] of cells in which the chance of being counted is smooth.

    They fall on the `knots` [keV] and on those of the mean. They are under a standard deviation
    apart round the `landmarks` of the observable and the efficiency's knots, and else geometric.
    """
    xp = namespace(response, landmarks)
    low, high = response.visible_ranges(TAIL_CUT)[:, 0]
    marks = xp.concatenate([landmarks, response.window, response.observed_efficiency.x])
    if not response.resolution.sharp:
        marks, enough = _smeared(response, marks)
        low = xp.where(enough & response.resolution.serves(response.window), low, np.nan)
    # The integral does not depend on where a smooth integrand is split, so these need no gradient.
    smooth = constant(low * (high / low) ** (np.arange(1, _GEOMETRIC_CELLS) / _GEOMETRIC_CELLS))
    inner = xp.concatenate([smooth, response.mean.inverse(marks), response.mean.x, knots])
    return between(low, high, inner)


def _smeared(response: Smearing, marks: Float[Values, " marks"]) -> tuple[Values, Any]:
    """Means evenly spaced in standard deviations round the `marks`, and whether they suffice."""
    xp = namespace(response, marks)
    response, marks = constant((response, marks))
    marks = xp.clip(marks, *response.window)
    sigma = response.resolution.width(marks)
    deviations = cover(marks - TAIL_CUT * sigma, marks + TAIL_CUT * sigma, 1 / sigma)
    total = deviations.y[-1]
    if xp is np:
        even = np.arange(0, float(total) + _SPACING, _SPACING)
        return np.interp(even, deviations.y, deviations.x), True
    cells = min(response.span, 2 * int(TAIL_CUT) * len(marks))
    means = xp.interp(xp.linspace(0, total, cells + 1), deviations.y, deviations.x)
    return means, total < _WIDEST_SPACING * cells


def _pieces(response: Smearing, points: Points, edges: BinEdges) -> list[Piece]:
    """The stacks of pieces of one element."""
    xp, knots = namespace(response, points, edges), response.true_efficiency.x
    known, few = xp is np, len(knots) <= _FEW_KNOTS
    marks = edges if response.resolution.sharp else xp.append(points, edges)
    coarse = _cells(response, marks, knots if few else knots[:0])
    if len(coarse) < 2:  # the element is never counted
        return []
    cells = coarse if few else between(coarse[0], coarse[-1], xp.append(coarse, knots))
    height, width = _TALL if len(points) + len(edges) - 1 <= _TALL[1] else _WIDE
    index, first_interval = np.arange(len(points)), len(points)
    stacks: list[Piece] = []
    if response.resolution.sharp:
        lines = width if len(points) <= _MANY_LINES else _MANY_LINES
        stacks = [_lines(response, points, lines if known else len(points))] if len(points) else []
        index = index[:0]
    if not known:  # which rows a cell reaches cannot be told, so one tile holds everything
        rows = np.append(index, first_interval + np.arange(len(edges) - 1))
        tile = _tile(response, cells, None if few else coarse, points[index], edges, rows)
        return [*stacks, jax.tree.map(lambda x: x[None], tile)]

    plan = []  # the cells and rows of each tile
    index = index[np.argsort(points[index], kind="stable")]
    ordered = points[index]
    for start in range(0, len(cells) - 1, height):
        own = cells[start : start + height + 1]
        below, above = response.resolution.reach(response.mean.line(own)[0])
        low, high = float(below.min()), float(above.max())
        near = index[np.searchsorted(ordered, low) : np.searchsorted(ordered, high, "right")]
        met = np.arange(np.searchsorted(edges[1:], low), np.searchsorted(edges[:-1], high, "right"))
        rows = np.append(near, first_interval + met)
        plan += [(own, rows[i : i + width]) for i in range(0, len(rows), width)]
    if not plan:
        return stacks

    stack = Tile(
        np.zeros((len(plan), height + 1)),
        np.zeros((len(plan), 2, height)),
        Interpolant(
            np.zeros((len(plan), len(SAMPLES), height, width)),
            np.zeros((len(plan), height, width), bool),
        ),
        np.full((len(plan), width), -1),
    )
    for number, (own, rows) in enumerate(plan):
        met = rows[rows >= first_interval] - first_interval
        bounds = edges[met[0] : met[-1] + 2] if len(met) else edges[:0]
        parents = coarse[locate(coarse, own[0]) - 1 : np.searchsorted(coarse, own[-1]) + 1]
        at = points[rows[rows < first_interval]]
        tile = _tile(response, own, None if few else parents, at, bounds, rows)
        stack.cells[number] = own[-1]  # the cells that are left over have no width
        for whole, part in zip(jax.tree.leaves(stack), jax.tree.leaves(tile), strict=True):
            whole[number][tuple(map(slice, part.shape))] = part
    return [*stacks, stack]


def _tile(
    response: Smearing,
    cells: Float[Values, " cells+1"],
    parents: Float[Values, " parents+1"] | None,
    points: Points,
    edges: BinEdges,
    rows: Int[np.ndarray, " rows"],
) -> Tile:
    """The tile on `cells`. If they divide larger `parents`, K is interpolated from those."""
    xp, true = namespace(response, cells), response.true_efficiency
    middle, half = (cells[1:] + cells[:-1]) / 2, xp.diff(cells) / 2
    value, slope = true.line(middle)
    ends = xp.stack([value - slope * half, value + slope * half])
    efficiency = xp.where(~true.covers(middle)[None] | (ends < 0), 0.0, ends)
    if parents is None:
        kernel = Interpolant.through(*_log_kernel(response, cells, points, edges))
        return Tile(cells, efficiency, kernel, rows)
    logs, narrow = _log_kernel(response, parents, points, edges)
    parent = xp.clip(locate(parents, middle) - 1, 0, len(parents) - 2)
    share = safe_divide(_samples(cells) - parents[parent][None], xp.diff(parents)[parent][None])
    divided = logarithm(Interpolant.through(logs, narrow).of(parent)(share))
    return Tile(cells, efficiency, Interpolant.through(divided, narrow[parent]), rows)


def _log_kernel(
    response: Smearing, cells: Float[Values, " cells+1"], points: Points, edges: BinEdges
) -> tuple[Float[Values, "samples cells rows"], Bool[Values, " cells"]]:
    """ln K at the samples of each cell, and whether the cell is narrow."""
    xp, resolution = namespace(response, cells), response.resolution
    means = response.mean.line(_samples(cells))[0]
    narrow = means[-1] - means[0] < _NARROW * resolution.width(means[0])
    rising, efficiency, rows = means.T.ravel(), response.observed_efficiency, []
    if len(points):
        density = resolution.log_density(rising, points) + logarithm(efficiency(points))[None]
        rows.append(xp.where(density < LOG_ZERO / 2, LOG_ZERO, density))
    if len(edges):
        rows.append(logarithm(resolution.accepted(rising, edges, efficiency)))
    logs = xp.concatenate(rows, axis=1).reshape(len(cells) - 1, len(SAMPLES), -1)
    return logs.swapaxes(0, 1), narrow


def _lines(response: Smearing, points: Points, width: int) -> Lines:
    recoil = response.recoil_energy(points)
    factor = response.true_efficiency(recoil) * response.observed_efficiency(points)
    factor = safe_divide(factor, response.mean.line(recoil)[1])
    length = len(points) + -len(points) % width
    return Lines(
        padded(recoil, length, "edge").reshape(-1, width),
        padded(factor, length).reshape(-1, width),
        padded(np.arange(len(points)), length, -1).reshape(-1, width),
    )


def _samples(cells: Float[Values, " cells+1"]) -> Float[Values, "samples cells"]:
    return cells[None, :-1] + SAMPLES[:, None] * (cells[1:] - cells[:-1])[None]


def _scales(response: Smearing, marks: Points, multiplicity: Points) -> Scales:
    xp = namespace(response, marks)
    window = xp.stack(response.accepted_window())
    ranges = response.visible_ranges(TAIL_CUT, TAIL_START)

    def smearing(recoil: Values) -> Values:
        mean, slope = response.mean.line(recoil)
        return safe_divide(response.resolution.width(mean), slope)

    low, high = response.recoil_energy(window)
    across = low * (high / low) ** _SIGMA_POINTS
    sigma = Curve(across, smearing(across))
    if not len(marks):  # the window's lower edge then stands for an event
        marks, multiplicity = window[:1], np.ones(1)
    exact = response.resolution.sharp and len(marks) > _FEW_MARKS
    length = len(marks) if exact else size_class(len(marks))
    recoil = padded(response.recoil_energy(marks), length, "edge")
    if response.resolution.sharp:
        return Scales(ranges, recoil, sigma, None)
    crowding = _crowding(marks, multiplicity, response.resolution.width(marks))
    weight = xp.where(ranges[1, 0] > ranges[0, 0], padded(crowding, length, "edge"), 0.0)
    return Scales(ranges, recoil, sigma, xp.stack([smearing(recoil), weight]))


def _crowding(marks: Points, multiplicity: Points, sigma: Points) -> Points:
    """More nodes where events crowd: a misplaced step costs in proportion to its events."""
    xp = namespace(marks, multiplicity, sigma)
    order = xp.argsort(marks)
    events = xp.asarray(multiplicity)[order]
    rank = xp.cumsum(events) - events / 2
    below, above = (xp.interp(marks + side * sigma, marks[order], rank) for side in (-2, 2))
    return xp.sqrt(1 + above - below)
