"""Neutrinos from the Sun, supernovae and the atmosphere, and the nuclear recoils that they give.

    dσ/dE = G_F² m_T Q² F²(E) (1 − m_T E / 2E_ν²) / 4π,    Q = N − (1 − 4 sin²θ_W) Z.

So a source enters only by its flux weighted with that bracket, a function of u = m_T E / 2.
"""

import functools
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import locate
from ehijax.errors import unknown
from ehijax.physics import constants
from ehijax.physics.nuclei import Nuclei

_FERMI = 1.166_378_7e-5  # 1/GeV²
_SIN2_WEAK = 0.2387
#: Where spectra are tabulated [MeV].
_ENERGIES = np.geomspace(1e-3, 1e4, 16_000)


@functools.cache
def sources() -> dict[str, dict[str, Any]]:
    """Each source by its name, with its `flux` [1/(cm² s)] and that flux's relative `error`."""
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def source_named(name: str) -> str:
    """The `name` of a source as `sources` spells it, whatever its case."""
    known = {x.lower(): x for x in sources()}
    if str(name).lower() not in known:
        raise unknown("source of neutrinos", str(name), sources())
    return known[name.lower()]


def recoil_rates(
    names: Sequence[str], nuclei: Nuclei, recoil: Float[Values, " points"]
) -> Float[Values, "sources points"]:
    """The recoils of `nuclei` per keV, day and kg of the whole target, from the named sources."""
    xp, (knots, fluxes) = namespace(nuclei, recoil), _weighted_fluxes(tuple(names))
    own = jax.tree.map(lambda x: x[:, None], nuclei)
    u = own.mass * recoil[None] / 2  # GeV keV, which is MeV²
    below = xp.clip(locate(knots, u) - 1, 0, len(knots) - 2)
    low, high = (xp.asarray(knots)[below + k] for k in (0, 1))
    share = xp.minimum((u - low) / (high - low), 1.0)[None]
    first, last = (xp.asarray(fluxes)[:, below + k] for k in (0, 1))
    # The nuclei in a kg go as 1/m_T, which cancels that of the cross section.
    weight = own.fraction * own.coherent(4 * _SIN2_WEAK - 1, 1.0, recoil[None])
    units = constants.CM2_PER_INVERSE_GEV2 * constants.GEV_PER_KEV * constants.SECONDS_PER_DAY
    factor = _FERMI**2 / (4 * np.pi) * units / constants.KG_PER_GEV
    return factor * (weight[None] * (first + share * (last - first))).sum(axis=1)


@functools.cache
def _weighted_fluxes(names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Values of u [MeV²], and at each ∫ dE_ν (dΦ/dE_ν)(1 − u/E_ν²) over E_ν² > u."""
    lines = [x for source in sources().values() if "shares" in source for x in source["energies"]]
    energy = np.union1d(_ENERGIES, lines)
    u = np.append(0.0, energy[:-1] ** 2)
    flux = np.array([_fluxes_at(energy, **sources()[name]) for name in names])
    above, steep = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (flux, flux / energy**2))
    return u, np.maximum(above - u * steep, 0.0)


def _fluxes_at(energy: np.ndarray, flux: float, **source: Any) -> np.ndarray:
    """A source's `flux`, shared out among lines at each `energy`."""
    if "shares" in source:
        shares = (energy[:, None] == np.array(source["energies"])[None]) @ source["shares"]
    elif "endpoint" in source:
        shares = np.gradient(energy) * _beta_decay(energy, source["endpoint"], source["charge"])
    else:
        from_logs = np.log(source["energies"]), np.log(source["density"]), -np.inf, -np.inf
        shares = np.gradient(energy) * np.exp(np.interp(np.log(energy), *from_logs))
    return flux * shares / shares.sum()


def _beta_decay(energy: np.ndarray, endpoint: float, charge: int) -> np.ndarray:
    """The shape of the neutrinos' spectrum, with the Coulomb repulsion of the positron."""
    mass = constants.ELECTRON_MASS / 1e3
    positron = mass + np.maximum(endpoint - energy, 1e-12)
    barrier = 2 * np.pi * charge * constants.FINE_STRUCTURE / np.sqrt(1 - (mass / positron) ** 2)
    return (energy * positron) ** 2 * np.exp(-barrier) / -np.expm1(-barrier) * (energy < endpoint)
