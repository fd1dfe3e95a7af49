"""The Sun as a target: its nuclides, and how much of each lies below each depth.

Depth is measured by the escape speed, as that is all that a WIMP's kinematics know of it.
"""

import functools
import tomllib
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.physics.constants import CM_PER_KM, LIGHT_SPEED
from ehijax.physics.nuclei import Nuclei, SpinData, isotopes
from ehijax.physics.nuclei.model import Trust

MASS = 1.98841e30  # kg
RADIUS = 6.957e10  # cm
#: The escape speed at the surface [km/s].
ESCAPE_AT_SURFACE = 617.7
#: A WIMP that leaves the Sun's well this much short of escaping turns at Jupiter's orbit [km/s].
JUPITER = 18.5
#: Lighter WIMPs evaporate from the Sun before they annihilate [GeV].
EVAPORATION = 4.0
#: Of heavier WIMPs it captures only speeds that are finer than a halo is sampled [GeV].
HEAVIEST = 1e10

#: The default nuclear model is the shell model for these. Their recoils reach the first zero of
#: Helm's form factor, and they give most of the capture of an inelastic WIMP.
SHELL_MODELS = "Fe-56", "Ni-58"

#: The spins are those of the shell-model tables at q = 0, and for Al-27 of arXiv:1304.7684. The
#: magnetic moments are second-hand, from Stone, IAEA report INDC(NDS)-0658.
_SPINS = {
    "H-1": SpinData(1 / 2, 0.5, 0.0, 2.79285),
    "He-3": SpinData(1 / 2, 0.0, 0.5, -2.12750),
    "N-14": SpinData(1, -0.230, -0.230, 0.40376),
    "Al-27": SpinData(5 / 2, 0.326, 0.038, 3.64151),
}
_DEPTHS = 257


class SolarNuclei(Nuclei):
    """All nuclides of the Sun at once. Their `fraction` is that of its whole mass."""

    is_lenient: ClassVar[bool] = True


class Interior(NamedTuple):
    """For each nuclide, the part that lies where the escape speed is above some v.

    The depths are even in s = √(`centre` − v²), which near the centre is in proportion to the
    radius. They run from the centre to the surface.

    Attributes:
        centre: the square of the escape speed there [(km/s)²].
        mass: the cube root of that part's mass, over the nuclide's mean fraction [kg^⅓].
        mean, spread: of the squared escape speed within that part [(km/s)²].
    """

    centre: Scalar
    mass: Float[Values, "nuclides depths"]
    mean: Float[Values, "nuclides depths"]
    spread: Float[Values, "nuclides depths"]


@functools.cache
def solar_nuclei() -> SolarNuclei:
    """The nuclides from hydrogen to nickel.

    >>> from ehijax.physics.sun import solar_nuclei
    >>> solar_nuclei().names[:2], solar_nuclei().fraction[:2].round(2)
    (('H-1', 'He-4'), array([0.69, 0.3 ]))
    """
    parts = [part for part, _ in _species()]
    names = tuple(name for part in parts for name in part.names)
    z, a, mass, fraction, spins = jax.tree.map(
        lambda *x: np.concatenate(x),
        *((x.z, x.a, x.mass, x.fraction, x.spin_data_or_zero) for x in parts),
    )
    helm, nowhere = np.pi * ~np.isin(names, SHELL_MODELS), np.zeros(len(names))
    return SolarNuclei(
        z,
        a,
        mass,
        fraction,
        spins,
        names=names,
        missing=tuple(name for part in parts for name in part.missing),
        trust={"helm": Trust(helm, helm), "gaussian": Trust(nowhere, nowhere)},
    )


@functools.cache
def interior() -> Interior:
    """That of the `solar_nuclei`."""
    _, enclosed, escape = np.transpose(_file()["layers"])
    centre = _file()["escape_at_centre"] ** 2
    ends = np.sqrt(centre - escape**2)
    s = np.linspace(0.0, np.sqrt(centre - ESCAPE_AT_SURFACE**2), _DEPTHS)
    # The mean density falls about as a Gaussian of the radius.
    mass = s**3 * np.exp(np.interp(s**2, ends**2, np.log(enclosed / ends**3)))
    mass = np.maximum.accumulate(np.minimum(mass, 1.0))

    def below(part: Nuclei, fractions: np.ndarray) -> np.ndarray:
        layers = np.diff(enclosed, prepend=0.0) * fractions / part.fraction.sum()
        own = np.interp(mass, np.append(0.0, enclosed), np.append(0.0, np.cumsum(layers)))
        return np.tile(own, (len(part.names), 1))

    masses = np.vstack([below(*x) for x in _species()])
    middle = ((s[1:] + s[:-1]) / 2) ** 2
    first, second = (
        np.pad(np.cumsum(np.diff(masses) * middle**n, axis=1) / masses[:, 1:], ((0, 0), (1, 0)))
        for n in (1, 2)
    )
    spread = np.sqrt(np.maximum(second - first**2, 0.0))
    return Interior(np.float64(centre), np.cbrt(MASS * masses), centre - first, spread)


def geometric(u: Values) -> Values:
    """In place of the captures of a unit step that ends at `u`: all that hit the Sun, for 1 cm²."""
    return np.pi * RADIUS**2 * (u**2 + ESCAPE_AT_SURFACE**2) / LIGHT_SPEED**2


def fewest_hits(rho: Scalar, mass: Scalar) -> Scalar:
    """The WIMPs that hit the Sun in a second, in the halo of this density for which fewest do."""
    return rho / mass * np.pi * RADIUS**2 * 2 * ESCAPE_AT_SURFACE * CM_PER_KM


def _species() -> list[tuple[Nuclei, Float[np.ndarray, " layers"]]]:
    """Each nuclide or element of the model, with its mass fraction in each layer."""
    model = _file()
    layers = np.diff(np.transpose(model["layers"])[1], prepend=0.0)
    each = dict(zip(model["light"], np.transpose(model["fractions"]), strict=True))
    each |= {name: ratio * np.array(model["iron"]) for name, ratio in model["heavy"].items()}
    return [(isotopes(name, layers @ x, _SPINS), x) for name, x in each.items()]


@functools.cache
def _file() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
