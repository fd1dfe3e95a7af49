"""The integral that gives expected events in the whole exposure, and its factors.

A step of unit height that ends at speed v gives (arXiv:1507.03902, eqs. 2.9, 3.28 and 3.29)

    MT Σ_T (C_T/m_T) ∫ dE ε_T(E) K_T(E) · v² (dσ_T/dE) / σ_ref,    E from E⁻(v) to E⁺(v).

With K the density of the observable at an event this is MT·H(v), and with K the accepted
probability in the window it is ξ(v). Each such K is a row. The kernel ε·K does not depend on the
WIMP, so it is tabulated once, in pieces of a fixed shape that one program can serve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.numerics import gauss_legendre, safe_divide
from ehijax.detectors.resolution import LOG_ZERO
from ehijax.physics.constants import KG_PER_GEV, LIGHT_SPEED
from ehijax.physics.interactions import Wimp
from ehijax.physics.nuclei import Nuclei

#: Gauss points in each quadrature cell.
ORDER = 4
#: Where K is tabulated, as shares of a cell's width: just inside each end, and at the Gauss points.
SAMPLES = np.concatenate([[1e-8], (1 + np.polynomial.legendre.leggauss(ORDER)[0]) / 2, [1 - 1e-8]])

_SLOWEST = 1e-6  # km/s; keeps 1/v² finite
_OTHER_SAMPLES = np.array([np.delete(SAMPLES, j) for j in range(len(SAMPLES))])
_LAGRANGE_SCALE = 1 / np.prod(SAMPLES[:, None] - _OTHER_SAMPLES, axis=1)


class Tile(NamedTuple):
    """The kernel of some rows, on some neighbouring cells of recoil energy."""

    cells: Float[Values, " cells+1"]  #: their edges [keV]
    efficiency: Float[Values, "2 cells"]  #: ε_T at both ends of each; it is linear between them
    log_kernel: Float[Values, "samples cells rows"]
    narrow: Bool[Values, " cells"]  #: at most a few standard deviations wide
    row: Int[Values, " rows"]  #: where each row's rate belongs; −1 for padding

    def energies(self) -> tuple[Scalar, Scalar]:
        """The lowest and highest recoil energy [keV]."""
        return self.cells[0], self.cells[-1]

    def integrate(
        self,
        strength: Float[Array, "order *parts"],
        cell: Int[Array, "*parts"],
        low: Float[Array, "*parts"],
        high: Float[Array, "*parts"],
    ) -> Float[Array, "*parts rows"]:
        """∫ ε K · strength from `low` to `high` in each `cell`, given it at the Gauss points."""
        energy, weight = gauss_legendre(low, high, ORDER)
        start, width = self.cells[cell][None], jnp.diff(self.cells)[cell][None]
        share = jnp.clip(safe_divide(energy - start, width), 0.0, 1.0)
        weight *= strength * along(self.efficiency[:, cell], share)
        kernel = interpolate(self.log_kernel[:, cell], self.narrow[cell], share)
        return jnp.sum(weight[..., None] * kernel, axis=0)


class Lines(NamedTuple):
    """With perfect resolution, the density at an event comes from a single recoil energy."""

    recoil: Float[Values, " rows"]  #: [keV]
    factor: Float[Values, " rows"]  #: both efficiencies, and dE/dx
    row: Int[Values, " rows"]

    def energies(self) -> tuple[Scalar, Scalar]:
        """The lowest and highest recoil energy [keV]."""
        return self.recoil.min(), self.recoil.max()


Piece = Tile | Lines


def strength(
    nuclei: Nuclei, wimp: Wimp, recoil: Float[Array, "*#grid"], v: Float[Array, "*#grid"]
) -> Float[Array, "*grid"]:
    """(C_T/m_T) v² (dσ_T/dE)/σ_ref [1/(kg keV)], with nuclides along the first axis."""
    nuclei = jax.tree.map(lambda x: x.reshape(-1, *(1,) * (recoil.ndim - 1)), nuclei)
    v = jnp.maximum(v, _SLOWEST)
    per_kg = nuclei.fraction / (nuclei.mass * KG_PER_GEV)
    return per_kg * (v / LIGHT_SPEED) ** 2 * wimp.interaction(recoil, v, nuclei, wimp)


def along(ends: Float[Values, "2 *parts"], share: Float[Values, "points *parts"]) -> Any:
    """The straight line between two `ends`, at each `share` of the way."""
    return ends[:1] * (1 - share) + ends[1:] * share


def interpolate(
    log_kernel: Float[Values, "samples *parts rows"],
    narrow: Bool[Values, "*parts"],
    share: Float[Values, "points *parts"],
) -> Float[Values, "points *parts rows"]:
    """K at a `share` of the way through each cell, to about one part in a million.

    In a narrow cell ln K is nearly a parabola, however far out in a Gaussian tail, so a polynomial
    through it keeps K positive and H/ξ accurate. A wide cell is far from any event, edge or knot.
    There K is zero, or the efficiency at the mean, which is a straight line.
    """
    xp = namespace(log_kernel, share)
    curved = narrow[..., None] & (log_kernel.min(axis=0) > LOG_ZERO)
    logs = xp.where(curved[None], log_kernel, 0.0)
    distance = [share - sample for sample in SAMPLES]
    polynomial = 0.0
    for j, scale in enumerate(_LAGRANGE_SCALE):
        a, b, c, d, e = distance[:j] + distance[j + 1 :]
        polynomial += (scale * a * b * c * d * e)[..., None] * logs[j][None]
    straight = along(xp.exp(log_kernel[:: len(SAMPLES) - 1]), share[..., None])
    return xp.where(curved[None], xp.exp(polynomial), straight)
