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
from ehijax.detectors.kernels.base import BinEdges, Points, Response, Scales
from ehijax.detectors.kernels.pieces import Interpolant, Piece, Tile
from ehijax.detectors.kernels.smearing import LOWEST_ENERGY
from ehijax.detectors.matrix import Matrix
from ehijax.errors import InputError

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

        parts = [self._densities(points), self._chances(edges)]
        count = sum(part.shape[1] for part in parts)
        width = _NARROW if count <= _NARROW else _WIDE
        rows = padded(np.arange(count), count + -count % width, -1).reshape(-1, width)
        below = xp.clip(locate(knots, middle) - 1, 0, len(knots) - 2)
        start, span = xp.asarray(knots)[below], xp.diff(knots)[below]
        centre, rise = self.efficiency.line(middle)
        ends = xp.maximum(xp.stack([centre - rise * size / 2, centre + rise * size / 2]), 0.0)

        def lines(chosen: slice) -> Float[Values, "2 cells rows"]:
            """The kernel in the middle of some cells, and its rise over each."""
            first, last = (xp.hstack([x[below[chosen] + k] for x in parts]) for k in (0, 1))
            slope = safe_divide(last - first, span[chosen, None])
            value = first + slope * (middle - start)[chosen, None]
            return padded(xp.stack([value, slope * size[chosen, None]]), rows.size, axis=2)

        tiles = [
            Tile(
                cells[i : i + _HEIGHT + 1],
                ends[:, i : i + _HEIGHT],
                Interpolant(own.copy(), np.zeros(own.shape[1:], bool)),
                row,
            )
            for i in range(0, len(middle), _HEIGHT)
            for row, own in zip(
                rows, xp.split(lines(slice(i, i + _HEIGHT)), len(rows), 2), strict=True
            )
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
        return xp.asarray(self.matrix.chances)[:, column] / xp.diff(edges)[column][None]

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
            if np.array_equal(own, edges):
                return chances
        # The first and the last sum take the bins that lie outside the edges.
        interval, sums = locate(edges, middle), xp.zeros((len(edges) + 1, len(chances)))
        if xp is np:
            np.add.at(sums, interval, chances.T)
        else:
            sums = sums.at[interval].add(chances.T)
        return sums[1:-1].T
