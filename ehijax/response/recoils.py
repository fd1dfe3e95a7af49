"""What a detector sees of a recoil spectrum that is given, such as that of solar neutrinos."""

import numpy as np
from jaxtyping import Float

from ehijax.core.numerics import gauss_legendre
from ehijax.detectors.model import Detector
from ehijax.response.detection import BinEdges, Points
from ehijax.response.kernel import kernel_of
from ehijax.response.pieces import ORDER, SAMPLES, Lines, along


def flat_rates(detector: Detector, points: Points, edges: BinEdges) -> Float[np.ndarray, " rows"]:
    """Densities at `points`, then events between `edges`, for one recoil per keV, kg and day.

    Any other spectrum is a factor on the true efficiency, whose knots the integral respects.
    """
    total, inner = np.zeros(len(points) + len(edges)), SAMPLES[1:-1, None]
    for part in kernel_of(detector, points, edges):
        for piece in part.each():
            if isinstance(piece, Lines):
                rates = piece.factor
            else:
                _, weight = gauss_legendre(piece.cells[:-1], piece.cells[1:], ORDER)
                rates = np.tensordot(weight * along(piece.efficiency, inner), piece.kernel(inner))
            total[piece.row] += part.exposure * rates
    return total[:-1]  # padding has the row −1
