"""The kernel of eq. 2.5 for a whole detector: the pieces of all its elements."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.detectors.kernels.base import BinEdges, Points
from ehijax.detectors.kernels.dispatch import response_for
from ehijax.detectors.kernels.pieces import Piece, unstacked
from ehijax.detectors.model import Detector
from ehijax.physics.interactions import Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.response.dispatch import process_for, target_of
from ehijax.response.process import Process


class Part(NamedTuple):
    """One element's pieces of one kind, stacked along a first axis."""

    nuclei: Nuclei
    exposure: Scalar
    pieces: Piece

    def each(self) -> list[Piece]:
        """The pieces, one by one."""
        return unstacked(self.pieces)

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


def kernel_of(detector: Detector, points: Points, edges: BinEdges) -> Kernel:
    """The kernel with a row for the density at each of `points`, then one for each interval."""
    return tuple(
        Part(target_of(element), to_host(detector.exposure), pieces)
        for element in detector.elements
        for pieces in response_for(detector.resolution, detector, element).pieces(points, edges)
    )


def traced_sum(
    kernel: Kernel, rows: int, wimp: Wimp, rates: Callable[[Process, Piece], Values], *shape: int
) -> Float[Values, "*shape rows"]:
    """Under a transformation: the `rates` per kg day of all pieces, added up in their rows."""
    total = jnp.zeros((*shape, rows + 1))  # padding has the row −1, and lands in the extra one
    for part in kernel:
        process = process_for(wimp.interaction, wimp, part.nuclei).prepared()

        def add(
            total: Any, piece: Piece, part: Part = part, process: Process = process
        ) -> tuple[Any, None]:
            found = rates(process, piece)
            return total.at[..., piece.row].add(part.exposure * found), None

        if len(part.pieces.row) == 1:
            total, _ = add(total, part.each()[0])
        else:
            total, _ = lax.scan(jax.checkpoint(add), total, part.pieces)
    return total[..., :-1]
