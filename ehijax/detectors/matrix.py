"""A response that is given as a table, with the resolution and all efficiencies in it."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Values
from ehijax.core.pytree import is_traced
from ehijax.detectors.curve import require_length
from ehijax.detectors.data import checked_edges
from ehijax.detectors.resolution import Resolution
from ehijax.errors import InputError

#: Chances that were rounded may add up to this.
_CERTAIN = 1.005


class Matrix(Resolution):
    """The chance of each bin, or the density at each event, against true energy.

    Attributes:
        energies: [keV], joined by straight lines. A repeated one is a jump, and beyond them is 0.
        edges: of the stretch of the observable that each column stands for. Bins of several
            dimensions, and events, are just numbered.
        total: the chance of being counted at all. It says that the columns are events.
    """

    kind: ClassVar[str] = "matrix"
    is_matrix: ClassVar[bool] = True

    energies: Float[Values, " knots"]
    chances: Float[Values, "knots columns"]
    edges: Float[Values, " columns+1"]
    total: Float[Values, " knots"] | None = None

    def __post_init__(self) -> None:
        self._set(
            energies=checks.axis("the matrix's energies", self.energies),
            chances=checks.numbers("the matrix", self.chances),
            edges=checked_edges("bin edges", self.edges),
        )
        if self.chances.ndim != 2:
            raise InputError("a matrix needs a line for each energy, with a column for each bin")
        require_length("the matrix", self.chances, len(self.energies), "energies")
        require_length("each line of the matrix", self.chances.T, len(self.edges) - 1, "bins")
        require_length("the total efficiency", self.total, len(self.energies), "energies")
        if is_traced(self):
            return
        if len(np.unique(self.energies)) < 2 or np.any(np.diff(self.energies) < 0):
            raise InputError("the matrix needs two or more energies, in rising order")
        require_chances(self.energies, self.efficiency)
        if not self.efficiency.any():
            raise InputError("the matrix is zero everywhere; give the chance of each bin")

    @property
    def efficiency(self) -> Float[Values, " knots"]:
        """The chance of being counted in any bin."""
        return self.chances.sum(axis=1) if self.total is None else self.total

    def settings(self) -> dict[str, Any]:
        """The section [response] of a detector file."""
        keys = {"energies": self.energies, "matrix": self.chances, "edges": self.edges}
        return keys if self.total is None else keys | {"total": np.c_[self.energies, self.total]}


def require_chances(energies: Float[Values, " knots"], sums: Float[Values, " knots"]) -> None:
    """Refuse lines whose chances have `sums` above 1."""
    if (most := sums.max()) > _CERTAIN:
        raise InputError(
            f"the chances at {energies[sums.argmax()]:g} keV add up to {most:.4g}; give each as a"
            " fraction of all recoils, not per keV or in percent, and under a header of words"
        )
