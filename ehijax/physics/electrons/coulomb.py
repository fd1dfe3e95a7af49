"""Ionisation form factors of atoms, with a Coulomb wave for the freed electron (arXiv:1912.08204).

`python -m ehijax.physics.electrons.coulomb` makes the table that ehijax ships. In atomic units,

    f² = (8k/π) (2l + 1) Σ_l′ Σ_L (2l′ + 1)(2L + 1) (l l′ L; 0 0 0)² I²,
    I = ∫ r dr F_l′(−Z/k, kr) R_nl(r) j_L(qr),    Z = n √(2B).

The two states are not orthogonal, so j₀ − 1 stands for j₀ wherever that makes I² smaller.
"""

import functools
import math
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core.numerics import gauss_legendre
from ehijax.physics.constants import ELECTRON_MASS, FINE_STRUCTURE

FILE = Path(__file__).with_name("coulomb.npz")
#: Where the file has f²: the freed electron's energy and the momentum transfer [keV].
ENERGIES, MOMENTA = 1e-4 + (1 - 1e-4) * np.linspace(0, 1, 80) ** 3, np.geomspace(1.0, 500.0, 160)
#: The file holds ln f² in whole multiples of this.
RESOLUTION = 2e-3
HARTREE = FINE_STRUCTURE**2 * ELECTRON_MASS

_HIGHEST = 80  # l′
#: Radii are taken in panels of this width, out to so many decay lengths of the orbital.
_PANEL, _DECAYS = 0.04, 28


@functools.cache
def orbitals() -> dict[str, dict[str, Any]]:
    """For each element and shell, its binding energy and the terms of its radial function."""
    return tomllib.loads(Path(__file__).with_name("orbitals.toml").read_text(encoding="utf-8"))


def form_factor(
    element: str, shell: str, energy: Float[np.ndarray, " e"], q: Float[np.ndarray, " q"]
) -> Float[np.ndarray, "e q"]:
    """f² of a `shell` such as "5p", at each `energy` of the freed electron and each `q` [keV]."""
    orbital, own = orbitals()[element][shell], "spd".index(shell[1])
    k, q = np.sqrt(2 * energy / HARTREE), q / (FINE_STRUCTURE * ELECTRON_MASS)
    charge, terms = int(shell[0]) * math.sqrt(2 * orbital["binding"]), orbital["terms"]
    ends = np.arange(0, _DECAYS / min(z for _, z, _ in terms), _PANEL)
    r, weight = (np.ravel(x.T) for x in gauss_legendre(ends[:-1], ends[1:], 8))
    weight *= sum(
        c * (2 * z) ** (n + 0.5) / math.sqrt(math.factorial(2 * n)) * r**n * np.exp(-z * r)
        for n, z, c in terms
    )
    pairs = [(a, b) for a in range(_HIGHEST + 1) for b in range(abs(a - own), a + own + 1, 2)]
    integrals, overlap = np.zeros((len(pairs), len(k), len(q))), np.zeros((len(k), 1))
    start = _lowest_waves(charge, k, r)
    for part in np.array_split(np.arange(len(r)), len(r) // 200):
        waves = _waves(charge, k, r[part], start[..., part]) * weight[part]
        bessel = _bessel(q[:, None] * r[part], _HIGHEST + own)
        overlap += waves[own].sum(axis=1, keepdims=True)
        for index, (a, b) in enumerate(pairs):
            integrals[index] += waves[a] @ bessel[b].T
    squares, first = integrals**2, pairs.index((own, 0))
    squares[first] = np.minimum(squares[first], (integrals[first] - overlap) ** 2)
    factors = [(2 * a + 1) * (2 * b + 1) * _three_j_squared(own, a, b) for a, b in pairs]
    return 8 / np.pi * (2 * own + 1) * k[:, None] * np.tensordot(factors, squares, 1)


def _lowest_waves(charge: float, k: np.ndarray, r: np.ndarray) -> Float[np.ndarray, "2 k r"]:
    """F₀ and its derivative by kr, from the differential equation."""
    from scipy.integrate import solve_ivp

    def slope(x: float, y: np.ndarray) -> np.ndarray:
        return np.append(y[len(k) :], -(k**2 + 2 * charge / x) * y[: len(k)])

    tiny, gamow = 1e-7, 2 * np.pi * charge / k
    first = np.outer([tiny * (1 - charge * tiny), 1 - 2 * charge * tiny], np.ones(len(k)))
    found = solve_ivp(slope, (tiny, r[-1]), first.ravel(), "DOP853", r, rtol=1e-11, atol=1e-14).y
    scale = np.sqrt(gamow / -np.expm1(-gamow))
    return found.reshape(2, len(k), -1) * np.stack([k * scale, scale])[..., None]


def _waves(charge: float, k: np.ndarray, r: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """F_l′ for all l′, by downward recurrence of their ratios."""
    eta, rho = -charge / k[:, None], k[:, None] * r
    ratios, ratio = np.ones((_HIGHEST + 1, *rho.shape)), np.zeros_like(rho)
    for n in range(int(max(np.sqrt(rho**2 - 2 * eta * rho).max(), _HIGHEST)) + 30, 0, -1):
        both = (2 * n + 1) * (1 / rho + eta / (n * (n + 1)))
        ratio = np.hypot(1, eta / n) / (both - np.hypot(1, eta / (n + 1)) * ratio)
        ratios[min(n, _HIGHEST)] = ratio
    # F₀ alone would not fix their size where it passes zero.
    second = ((1 / rho + eta) * lowest[0] - lowest[1]) / np.hypot(1, eta)
    ratios[0] = (lowest[0] + second * ratio) / (1 + ratio**2)
    return np.cumprod(ratios, axis=0)


def _bessel(x: np.ndarray, highest: int) -> np.ndarray:
    """j_L(x) up to the `highest` L, likewise."""
    from scipy.special import spherical_jn

    above, top = spherical_jn(highest + 1, x), spherical_jn(highest, x)
    ratios, ratio = (
        np.ones((highest + 1, *x.shape)),
        above / np.where(abs(top) > 1e-200, top, np.inf),
    )
    for n in range(highest, 0, -1):
        ratios[n] = ratio = x / (2 * n + 1 - x * ratio)
    ratios[0] = np.sin(x) / x
    return np.cumprod(ratios, axis=0)


def _three_j_squared(*ls: int) -> float:
    half, f = sum(ls) // 2, math.factorial
    top = math.prod(f(2 * (half - x)) for x in ls) * f(half) ** 2
    return top / (f(2 * half + 1) * math.prod(f(half - x) for x in ls) ** 2)


if __name__ == "__main__":
    arrays: dict[str, Any] = {
        f"{element} {shell}": np.log(form_factor(element, shell, ENERGIES, MOMENTA))
        for element, shells in orbitals().items()
        for shell in shells
    }
    np.savez_compressed(
        FILE, **{k: np.round(x / RESOLUTION).astype("<i2") for k, x in arrays.items()}
    )
