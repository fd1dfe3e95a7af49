"""The kernel of the rate's integral, tabulated in pieces of a fixed shape.

A step of unit height that ends at speed v gives (arXiv:1507.03902, eqs. 2.9, 3.28 and 3.29)

    MT Σ_T ∫ dE ε_T(E) K_T(E) · spectrum_T(E, v),    E from E⁻(v) to E⁺(v).

With K the density of the observable at an event this is MT·H(v), and with K the accepted
probability in the window it is ξ(v). Each such K is a row. The spectrum and the range come from a
`Process`. The kernel ε·K does not depend on the WIMP, so it is tabulated once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.numerics import gauss_legendre, safe_divide
from ehijax.core.sizes import padded
from ehijax.detectors.resolution import LOG_ZERO

#: Gauss points in each quadrature cell.
ORDER = 4
#: Where K is tabulated, as shares of a cell's width: just inside each end, and at the Gauss points.
SAMPLES = np.concatenate([[1e-8], (1 + np.polynomial.legendre.leggauss(ORDER)[0]) / 2, [1 - 1e-8]])

#: From values at the samples to the coefficients of their polynomial in (share − ½).
_TO_COEFFICIENTS = np.linalg.inv(np.vander(SAMPLES - 0.5, increasing=True))


class Interpolant(NamedTuple):
    """K within each cell, to about one part in a million.

    In a narrow cell ln K is nearly a parabola, however far out in a Gaussian tail, so a polynomial
    through it keeps K positive and H/ξ accurate. A wide cell is far from any event, edge or knot.
    There K is zero, or the efficiency at the mean, which is a straight line.
    """

    coefficients: Float[Values, "samples *cells rows"]
    logarithmic: Bool[Values, "*cells rows"]

    @classmethod
    def through(
        cls, logs: Float[Values, "samples cells rows"], narrow: Bool[Values, " cells"]
    ) -> "Interpolant":
        """The interpolant through ln K at the `SAMPLES` of each cell."""
        xp = namespace(logs)
        logarithmic = narrow[:, None] & (logs.min(axis=0) > LOG_ZERO)
        first, last = xp.exp(logs[:: len(SAMPLES) - 1])
        line = padded(xp.stack([(first + last) / 2, last - first]), len(SAMPLES))
        curve = xp.tensordot(_TO_COEFFICIENTS, logs, 1)
        return cls(xp.where(logarithmic[None], curve, line), logarithmic)

    def of(self, cell: Int[Values, "*parts"]) -> "Interpolant":
        """The interpolant of each `cell`."""
        return Interpolant(self.coefficients[:, cell], self.logarithmic[cell])

    def __call__(
        self, share: Float[Values, "points *#cells"]
    ) -> Float[Values, "points *cells rows"]:
        xp, x = namespace(self, share), (share - 0.5)[..., None]
        value = self.coefficients[-1][None]
        for k in reversed(range(len(self.coefficients) - 1)):
            value = value * x + self.coefficients[k][None]
        logarithmic = self.logarithmic[None]
        # A straight line may be large enough to overflow the exponential, and so its derivative.
        curve = xp.exp(xp.where(logarithmic, value, 0.0))
        return xp.where(logarithmic, curve, xp.where(value < 0, 0.0, value))


class Tile(NamedTuple):
    """The kernel of some rows, on some neighbouring cells of true energy."""

    cells: Float[Values, " cells+1"]  #: their edges [keV]
    efficiency: Float[Values, "2 cells"]  #: ε_T at both ends of each; it is linear between them
    kernel: Interpolant
    row: Int[Values, " rows"]  #: where each row's rate belongs; −1 for padding

    def energies(self) -> tuple[Scalar, Scalar]:
        """The lowest and highest true energy [keV]."""
        return self.cells[0], self.cells[-1]

    def integrate(
        self,
        spectrum: Float[Array, "order *parts"],
        cell: Int[Array, "*parts"],
        low: Float[Array, "*parts"],
        high: Float[Array, "*parts"],
    ) -> Float[Array, "*parts rows"]:
        """∫ ε K · spectrum from `low` to `high` in each `cell`, given it at the Gauss points."""
        energy, weight = gauss_legendre(low, high, ORDER)
        start, width = self.cells[cell][None], jnp.diff(self.cells)[cell][None]
        share = jnp.clip(safe_divide(energy - start, width), 0.0, 1.0)
        weight *= spectrum * along(self.efficiency[:, cell], share)
        return total(weight[..., None] * self.kernel.of(cell)(share))


class Lines(NamedTuple):
    """With perfect resolution, the density at an event comes from a single true energy."""

    energy: Float[Values, " rows"]  #: [keV]
    factor: Float[Values, " rows"]  #: both efficiencies, and dE/dx
    row: Int[Values, " rows"]

    def energies(self) -> tuple[Scalar, Scalar]:
        """The lowest and highest true energy [keV]."""
        return self.energy.min(), self.energy.max()


Piece = Tile | Lines


def unstacked(stack: Piece) -> list[Piece]:
    """The pieces of a `stack`, one by one."""
    leaves, structure = jax.tree.flatten(stack)
    return [jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True)]


def along(ends: Float[Values, "2 *parts"], share: Float[Values, "points *parts"]) -> Any:
    """The straight line between two `ends`, at each `share` of the way."""
    return ends[:1] * (1 - share) + ends[1:] * share


def total(terms: Float[Array, "few *rest"]) -> Float[Array, "*rest"]:
    """The sum along a short first axis. XLA fuses it with its terms only if it is written out."""
    return functools.reduce(jnp.add, terms)
