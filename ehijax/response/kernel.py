"""A detector as its programs see it: the kernel of eq. 2.5 in tiles, without names or lengths.

A tile has one of two shapes, whatever the number of events, bins or points in a curve. Only the
rows within reach of its cells are in it, so time and memory grow in proportion to each of these.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import locate, safe_divide
from ehijax.core.sizes import padded
from ehijax.detectors.model import Detector
from ehijax.detectors.resolution import LOG_ZERO, logarithm
from ehijax.physics.nuclei import Nuclei
from ehijax.response.grid import Channel, between, cell_edges, prepared
from ehijax.response.integrand import SAMPLES, Interpolant, Lines, Piece, Tile

#: The cells and rows of a tile: for a detector with that few rows, and for any other.
_TALL, _WIDE = (384, 10), (128, 32)
#: Lines cost far less than the rows of a tile, so a piece of many events holds this many.
_MANY_LINES = 256
#: A cell is narrow if its means span at most this many standard deviations.
_NARROW = 4.0
#: The knots of a longer true efficiency only divide cells whose kernel is already known.
_FEW_KNOTS = 128

Points = Float[Values, " points"]
Edges = Float[Values, " intervals+1"]


class Part(NamedTuple):
    """One element's pieces of one kind, stacked along a first axis."""

    nuclei: Nuclei
    exposure: Scalar
    pieces: Piece

    def each(self) -> list[Piece]:
        """The pieces, one by one."""
        leaves, structure = jax.tree.flatten(self.pieces)
        return [jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True)]

    def moved(self, rows: Int[np.ndarray, " rows"]) -> "Part":
        """This part with its row r put at `rows[r]`."""
        own = self.pieces.row
        row = namespace(own).asarray(np.append(rows, -1))[own]
        return self._replace(pieces=self.pieces._replace(row=row))


Kernel = tuple[Part, ...]


class Rates(NamedTuple):
    """Events per unit of the observable at some points, and events in some intervals."""

    density: Float[Values, "*speeds points"]
    counts: Float[Values, "*speeds intervals"]


def kernel_of(detector: Detector, points: Points, edges: Edges) -> Kernel:
    """The kernel with a row for the density at each of `points`, then one for each interval."""
    return tuple(
        Part(*to_host((element.nuclei, detector.exposure)), pieces)
        for element in detector.elements
        for pieces in prepared(_pieces, detector, element, points, edges)
    )


def traced_sum(
    kernel: Kernel, rows: int, rates: Callable[[Nuclei, Piece], Values], shape: tuple[int, ...]
) -> Float[Values, "*shape rows"]:
    """Under a transformation: the `rates` per kg day of all pieces, added up in their rows."""
    total = jnp.zeros((*shape, rows + 1))  # the last takes the padding
    for part in kernel:

        def add(total: Any, piece: Piece, part: Part = part) -> tuple[Any, None]:
            return total.at[..., piece.row].add(part.exposure * rates(part.nuclei, piece)), None

        if len(part.pieces.row) == 1:
            total, _ = add(total, part.each()[0])
        else:
            total, _ = lax.scan(jax.checkpoint(add), total, part.pieces)
    return total[..., :-1]


def _pieces(channel: Channel, points: Points, edges: Edges) -> list[Piece]:
    """The stacks of pieces of one element."""
    known = namespace(channel, points, edges) is np
    knots = channel.true_efficiency.x
    few = len(knots) <= _FEW_KNOTS
    marks = edges if channel.resolution.sharp else _joined(points, edges)
    coarse = cell_edges(channel, marks, knots if few else knots[:0])
    if len(coarse) < 2:  # the element is never counted
        return []
    cells = coarse if few else between(coarse[0], coarse[-1], _joined(coarse, knots))
    height, width = _TALL if len(points) + len(edges) - 1 <= _TALL[1] else _WIDE
    index, first_interval = np.arange(len(points)), len(points)
    stacks: list[Piece] = []
    if channel.resolution.sharp:
        lines = width if len(points) <= _MANY_LINES else _MANY_LINES
        stacks = [_lines(channel, points, lines if known else len(points))] if len(points) else []
        index = index[:0]
    if not known:  # which rows a cell reaches cannot be told, so one tile holds everything
        rows = np.append(index, first_interval + np.arange(len(edges) - 1))
        tile = _tile(channel, cells, None if few else coarse, points[index], edges, rows)
        return [*stacks, jax.tree.map(lambda x: x[None], tile)]

    plan = []
    index = index[np.argsort(points[index], kind="stable")]
    ordered = points[index]
    for start in range(0, len(cells) - 1, height):
        own = cells[start : start + height + 1]
        below, above = channel.resolution.reach(channel.mean.line(own)[0])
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
        tile = _tile(channel, own, None if few else parents, at, bounds, rows)
        stack.cells[number] = own[-1]  # the cells that are left over have no width
        for whole, part in zip(jax.tree.leaves(stack), jax.tree.leaves(tile), strict=True):
            whole[number][tuple(map(slice, part.shape))] = part
    return [*stacks, stack]


def _tile(
    channel: Channel,
    cells: Float[Values, " cells+1"],
    parents: Float[Values, " parents+1"] | None,
    points: Points,
    edges: Edges,
    rows: Int[np.ndarray, " rows"],
) -> Tile:
    """The tile on `cells`. If they divide larger `parents`, K is interpolated from those."""
    xp, true = namespace(channel, cells), channel.true_efficiency
    middle, half = (cells[1:] + cells[:-1]) / 2, xp.diff(cells) / 2
    value, slope = true.line(middle)
    ends = xp.stack([value - slope * half, value + slope * half])
    efficiency = xp.where(~true.covers(middle)[None] | (ends < 0), 0.0, ends)
    if parents is None:
        kernel = Interpolant.through(*_log_kernel(channel, cells, points, edges))
        return Tile(cells, efficiency, kernel, rows)
    logs, narrow = _log_kernel(channel, parents, points, edges)
    parent = xp.clip(locate(parents, middle) - 1, 0, len(parents) - 2)
    share = safe_divide(_samples(cells) - parents[parent][None], xp.diff(parents)[parent][None])
    divided = logarithm(Interpolant.through(logs, narrow).of(parent)(share))
    return Tile(cells, efficiency, Interpolant.through(divided, narrow[parent]), rows)


def _log_kernel(
    channel: Channel, cells: Float[Values, " cells+1"], points: Points, edges: Edges
) -> tuple[Float[Values, "samples cells rows"], Bool[Values, " cells"]]:
    """ln K at the samples of each cell, and whether the cell is narrow."""
    xp, resolution = namespace(channel, cells), channel.resolution
    means = channel.mean.line(_samples(cells))[0]
    narrow = means[-1] - means[0] < _NARROW * resolution.width(means[0])
    rising, efficiency, rows = means.T.ravel(), channel.observed_efficiency, []
    if len(points):
        density = resolution.log_density(rising, points) + logarithm(efficiency(points))[None]
        rows.append(xp.where(density < LOG_ZERO / 2, LOG_ZERO, density))
    if len(edges):
        rows.append(logarithm(resolution.accepted(rising, edges, efficiency)))
    logs = xp.concatenate(rows, axis=1).reshape(len(cells) - 1, len(SAMPLES), -1)
    return logs.swapaxes(0, 1), narrow


def _lines(channel: Channel, points: Points, width: int) -> Lines:
    recoil = channel.recoil_energy(points)
    factor = channel.true_efficiency(recoil) * channel.observed_efficiency(points)
    factor = safe_divide(factor, channel.mean.line(recoil)[1])
    length = len(points) + -len(points) % width
    return Lines(
        padded(recoil, length, "edge").reshape(-1, width),
        padded(factor, length).reshape(-1, width),
        padded(np.arange(len(points)), length, -1).reshape(-1, width),
    )


def _samples(cells: Float[Values, " cells+1"]) -> Float[Values, "samples cells"]:
    return cells[None, :-1] + SAMPLES[:, None] * (cells[1:] - cells[:-1])[None]


def _joined(a: Values, b: Values) -> Values:
    return namespace(a, b).concatenate([a, b])
