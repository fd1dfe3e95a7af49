"""What a detector sees of backgrounds that are given as spectra of recoils."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import between, gauss_legendre, locate, safe_divide
from ehijax.detectors.background import Recoils
from ehijax.detectors.curve import Curve
from ehijax.detectors.kernels.base import BinEdges, Points
from ehijax.detectors.kernels.dispatch import response_for
from ehijax.detectors.kernels.pieces import ORDER, Lines, Piece, along, unstacked
from ehijax.physics.neutrinos import recoil_rates
from ehijax.physics.nuclei import Nuclei

if TYPE_CHECKING:
    from ehijax.detectors.model import Detector

Spectra = Callable[[Values], Float[Values, "spectra energies"]]


def folded(
    detector: "Detector", recoils: Sequence[Recoils], edges: BinEdges, at: Points | None
) -> Float[Values, "recoils rows"]:
    """For each of the `recoils`, the events between `edges`, or else the densities `at` points."""
    points = np.zeros(0) if at is None else at
    recoils, rows = to_host(recoils), len(points) + len(edges)
    given = [x.x for x in recoils if isinstance(x, Curve)]
    knots = namespace(given).concatenate([np.zeros(0), *given])
    xp = namespace(detector.elements, detector.resolution, detector.window, recoils, points, edges)
    total = xp.zeros((len(recoils), rows))  # padding has the row −1, and lands in the extra one
    for element in detector.elements:
        spectra = _spectra(recoils, to_host(element.nuclei))
        for stack in response_for(detector.resolution, detector, element).pieces(points, edges):
            for piece in unstacked(stack):
                rates = _rates(piece, spectra, knots)
                if xp is np:
                    total[:, piece.row] += rates
                else:
                    total = total.at[:, piece.row].add(rates)
    return to_host(detector.exposure) * total[:, : -1 if at is None else len(at)]


def _spectra(recoils: Sequence[Recoils], nuclei: Nuclei) -> Spectra:
    sources = [x for x in recoils if isinstance(x, str)]

    def at(energy: Values) -> Values:
        neutrinos = iter(recoil_rates(sources, nuclei, energy) if sources else ())
        found = [next(neutrinos) if isinstance(x, str) else x(energy) for x in recoils]
        return namespace(found).stack(found)

    return at


def _rates(piece: Piece, spectra: Spectra, knots: Values) -> Float[Values, "spectra rows"]:
    """The integral over one `piece`, whose cells are split at the `knots` of the `spectra`."""
    if isinstance(piece, Lines):
        return spectra(piece.energy) * piece.factor[None]
    xp, cells = namespace(piece, knots), piece.cells
    bounds = between(cells[0], cells[-1], xp.append(cells, knots)) if len(knots) else cells
    cell = xp.clip(locate(cells, (bounds[1:] + bounds[:-1]) / 2) - 1, 0, len(cells) - 2)
    energy, weight = gauss_legendre(bounds[:-1], bounds[1:], ORDER)
    share = xp.clip(safe_divide(energy - cells[cell][None], xp.diff(cells)[cell][None]), 0.0, 1.0)
    weight = weight * along(piece.efficiency[:, cell], share)
    kernel = piece.kernel.of(cell)(share).reshape(weight.size, -1)
    return (spectra(energy.ravel()) * weight.reshape(1, -1)) @ kernel
