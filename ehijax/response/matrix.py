"""The response of a detector that gives it as a matrix against true energy."""

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import between, locate, safe_divide
from ehijax.core.pytree import constant, is_traced
from ehijax.core.sizes import padded
from ehijax.detectors.curve import Curve
from ehijax.detectors.matrix import Matrix
from ehijax.errors import InputError
from ehijax.response.detection import BinEdges, Points, Response, Scales
from ehijax.response.pieces import Interpolant, Piece, Tile
from ehijax.response.smearing import LOWEST_ENERGY

#: The cells of a tile, and its rows if there are few or many.
_HEIGHT, _NARROW, _WIDE = 128, 32, 128
#: Cells are at least this fine, whatever the matrix has, to follow the spectrum.
_GEOMETRIC = np.arange(1, 64) / 64
#: Nodes gather at so many energies, as they would for a resolution of this share.
_MARKS, _WIDTH = np.linspace(0.0, 1.0, 16), 0.15


class MatrixResponse(Response):
    """A `matrix`, times any further `efficiency` against true energy."""

    matrix: Matrix
    efficiency: Curve

    def pieces(self, points: Points, edges: BinEdges) -> list[Piece]:
        xp, knots, (low, high) = (
            namespace(self, points, edges),
            self.matrix.energies,
            self.counted(),
        )
        smooth = constant(low * (high / low) ** _GEOMETRIC)
        cells = between(low, high, xp.concatenate([smooth, knots, self.efficiency.x]))
        cells = padded(cells, len(cells) + (1 - len(cells)) % _HEIGHT, "edge")
        middle, size = (cells[1:] + cells[:-1]) / 2, xp.diff(cells)

        kernel = xp.concatenate([self._densities(points), self._chances(edges)], axis=1)
        count, width = kernel.shape[1], _NARROW if kernel.shape[1] <= _NARROW else _WIDE
        rows = padded(np.arange(count), count + -count % width, -1).reshape(-1, width)
        kernel = padded(kernel, rows.size, axis=1)
        below = xp.clip(locate(knots, middle) - 1, 0, len(knots) - 2)
        slope = safe_divide(xp.diff(kernel, axis=0), xp.diff(knots)[:, None])[below]
        value = kernel[below] + slope * (middle - xp.asarray(knots)[below])[:, None]
        lines = xp.stack([value, slope * size[:, None]])
        centre, rise = self.efficiency.line(middle)
        ends = xp.maximum(xp.stack([centre - rise * size / 2, centre + rise * size / 2]), 0.0)
        tiles = [
            Tile(
                cells[i : i + _HEIGHT + 1],
                ends[:, i : i + _HEIGHT],
                Interpolant(own, np.zeros(own.shape[1:], bool)),
                row,
            )
            for i in range(0, len(middle), _HEIGHT)
            for j, row in enumerate(rows)
            for own in [lines[:, i : i + _HEIGHT, j * width : (j + 1) * width]]
            if xp is not np or own.any()
        ]
        return [jax.tree.map(lambda *x: xp.stack(x), *tiles)] if tiles else []

    def scales(self, marks: Points, multiplicity: Points) -> Scales:
        xp, ends = namespace(self), self.counted()
        low = xp.maximum(ends[0], 1e-3 * ends[1])
        energy = low * (ends[1] / low) ** _MARKS
        smearing = xp.stack([_WIDTH * energy, xp.ones(len(energy))])
        return Scales(xp.stack([ends, ends], axis=1), energy, Curve(energy, smearing[0]), smearing)

    def counted(self) -> Float[Values, " 2"]:
        xp, own = namespace(self), Curve(self.matrix.energies, self.matrix.efficiency).support()
        first, last = self.efficiency.support()
        low = xp.maximum(xp.maximum(own[0], first), LOWEST_ENERGY)
        return xp.stack([low, xp.maximum(xp.minimum(own[1], last), low)])

    def _densities(self, points: Points) -> Float[Values, "knots points"]:
        xp, edges = namespace(self, points), self.matrix.edges
        column = xp.clip(locate(edges, points) - 1, 0, len(edges) - 2)
        return (xp.asarray(self.matrix.chances) / xp.diff(edges)[None])[:, column]

    def _chances(self, edges: BinEdges) -> Float[Values, "knots intervals"]:
        xp, own, chances = namespace(self, edges), self.matrix.edges, self.matrix.chances
        if self.matrix.total is not None:
            own, chances = own[:: len(own) - 1], self.matrix.total[:, None]
        middle = (own[:-1] + own[1:]) / 2
        if not is_traced(own, edges):
            nearest = own[np.searchsorted(middle, edges)]
            if not np.isclose(edges, nearest).all():
                raise InputError(
                    "a response matrix cannot split its bins, nor give the gaps between events;"
                    ' choose among its edges, and for a limit use method="two-sided" or "poisson"'
                )
        # The first and the last sum take the bins that lie outside the edges.
        interval, sums = locate(edges, middle), xp.zeros((len(edges) + 1, len(chances)))
        if xp is np:
            np.add.at(sums, interval, chances.T)
        else:
            sums = sums.at[interval].add(chances.T)
        return sums[1:-1].T
