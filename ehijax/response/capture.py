"""Capture in the Sun, as one more signal of a step. `docs/sun.md` has the method.

A WIMP of speed u far away has w² = u² + v_esc² inside. It is captured by any recoil E above
m u²/2 − δ, and can give that recoil wherever w exceeds v_min(E). So a unit step up to u gives

    K(u) = Σ_T ∫ dE × the mass of T that lies deep enough for E × the step's spectrum there.

K is tabulated once for a WIMP, from where capture begins to where it ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import broadcasting, namespace, to_host
from ehijax.core.numerics import gauss_legendre, lerp, safe_divide, safe_sqrt
from ehijax.core.pytree import Pytree, altered, constant
from ehijax.physics import kinematics, sun
from ehijax.physics.constants import GEV_PER_KEV, LIGHT_SPEED
from ehijax.physics.interactions import Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.sun import Interior
from ehijax.response.nuclear_recoil import NuclearRecoil
from ehijax.response.steps import Speeds
from ehijax.runtime.blocks import map_blocks
from ehijax.runtime.programs import program

#: The speeds at which K is computed, so many at a time, and the Gauss points in energy for each.
_KNOTS, _BLOCK, _ORDER = 256, 16, 24
#: The knots are even in u/(u + this), as capture may end at 10 km/s, or never [km/s].
_SCALE = 300.0
_FASTEST = LIGHT_SPEED / 10
#: Form factors hardly change below this recoil, so a spectrum that does has a light mediator [keV].
_SOFT = 0.02
#: At most this share of that change is a form factor's after all.
_OF_FORM_FACTOR = 0.01


class _Curve(NamedTuple):
    """K for one state of the WIMP.

    Attributes:
        ends: the first and the last knot, as u/(u + `_SCALE`).
        root: √K at each knot. It goes to zero nearly in a straight line.
        captures: whether each nuclide has any part in it.
    """

    ends: Float[Values, " 2"]
    root: Float[Values, " knots"]
    captures: Bool[Values, " nuclides"]

    def __call__(self, u: Values) -> Values:
        xp, (first, last) = namespace(self, u), self.ends
        place = (_KNOTS - 1) * safe_divide(u / (u + _SCALE) - first, last - first)
        cell = xp.clip(xp.floor(place).astype(int), 0, _KNOTS - 2)
        root, t = xp.pad(self.root, 1, "reflect", reflect_type="odd"), place - cell
        a, b, c, d = (root[cell + k] for k in range(4))  # the Catmull–Rom spline through them
        cubic = b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2
        return xp.where((place < 0) | (place > _KNOTS - 1) | (cubic < 0), 0.0, cubic) ** 2


class Capture(Pytree):
    """K(u): the captures in a day for η̃c² = 1/day up to each speed u, far from the Sun."""

    states: tuple[_Curve, ...]
    shares: tuple[Scalar, ...]

    def __init__(self, wimp: Wimp) -> None:
        nuclei, interior = sun.solar_nuclei(), sun.interior()
        states = tuple(to_host(_curve(x, nuclei, interior)) for x, _ in _states(wimp))
        self._set(states=states, shares=to_host(tuple(x for _, x in _states(wimp))))

    def __call__(self, u: Float[Values, "*speeds"]) -> Float[Values, "*speeds"]:
        found = (x * state(u) for state, x in zip(self.states, self.shares, strict=True))
        return sum(found)  # type: ignore[return-value]

    def integral(self) -> tuple[Speeds, Speeds]:
        """Rising speeds, and ∫ K du from each of them to the end of capture."""
        xp, even = namespace(self), np.linspace(0.0, 1.0, 16 * _KNOTS)
        end = xp.stack([constant(state.ends[1]) for state in self.states]).max()
        u = _speeds(end * even)
        cells = self((u[1:] + u[:-1]) / 2) * xp.diff(u)
        return u, xp.append(xp.cumsum(cells[::-1])[::-1], 0.0)


def captured_speeds(
    wimp: Wimp, among: Bool[np.ndarray, " nuclides"] | bool = True
) -> Float[np.ndarray, "ranges 2"]:
    """The ranges of speeds that the kinematics let the Sun capture, on the nuclides `among`."""
    nuclei, centre = sun.solar_nuclei(), sun.interior().centre
    each = [np.stack(_reach(x, nuclei, centre), 1) for x, share in _states(to_host(wimp)) if share]
    return np.vstack([x[among & (x[:, 1] > x[:, 0])] for x in each])


def _states(wimp: Wimp) -> list[tuple[Wimp, Scalar]]:
    if wimp.excited is None:
        return [(wimp, 1.0)]
    return [(wimp, 1 - wimp.excited), (altered(wimp, delta=-wimp.delta), wimp.excited)]


def _speeds(mapped: Values) -> Values:
    return _SCALE * mapped / (1 - mapped)


def _reach(wimp: Wimp, nuclei: Nuclei, centre: Scalar | Values) -> tuple[Speeds, Speeds]:
    """The speeds between which each nuclide can capture, which it does best at the `centre`.

    The fastest WIMP leaves a head-on collision at just the escape speed.
    """
    xp, total = namespace(wimp.mass, wimp.delta, nuclei), wimp.mass + nuclei.mass
    threshold = kinematics.threshold_squared(wimp.mass, nuclei.mass, wimp.delta)
    mismatch = (wimp.mass - nuclei.mass) / total
    room = centre - mismatch * threshold
    w = (wimp.mass * centre**0.5 + nuclei.mass * safe_sqrt(room)) / total
    last = safe_sqrt((w / xp.maximum(abs(mismatch), 1e-9)) ** 2 - centre) * (room > 0)
    return safe_sqrt(threshold - centre), xp.minimum(last, _FASTEST)


@program
def _curve(wimp: Wimp, nuclei: Nuclei, interior: Interior) -> _Curve:
    first, last = _reach(lax.stop_gradient(wimp), nuclei, interior.centre)
    end = jnp.where(last > first, last, 0.0).max()
    ends = jnp.stack([jnp.where(last > first, first, end).min(), end])
    ends /= ends + _SCALE
    reach = _long_range(wimp, nuclei)

    @jax.checkpoint
    def at(u: Float[Array, " speeds"]) -> Float[Array, "speeds nuclides"]:
        return _captures(NuclearRecoil(wimp, nuclei), interior, reach, u).T

    each = map_blocks(at, _speeds(jnp.linspace(ends[0], ends[1], _KNOTS)), _BLOCK) * (end > 0)
    total = each.sum(axis=1)
    # A rate that is negative or undefined must show.
    return _Curve(ends, jnp.where(total >= 0, safe_sqrt(total), np.nan), (each > 0).any(axis=0))


def _long_range(wimp: Wimp, nuclei: Nuclei) -> Float[Array, " nuclides"]:
    """1 where the softest recoils dominate, as for a massless mediator, and 0 for contact."""
    elastic = NuclearRecoil(altered(wimp, delta=0 * wimp.delta), nuclei)
    energy = jnp.minimum(_kinetic(wimp, sun.JUPITER**2), _SOFT) * np.array([[1.0, 1e-3]])
    soft, softer = elastic.spectrum(energy, jnp.full((1, 1), 1000.0)).T
    fall = safe_divide(softer - soft, softer)
    return jnp.maximum(fall - _OF_FORM_FACTOR, 0.0) / (1 - _OF_FORM_FACTOR)


@broadcasting
def _captures(
    process: NuclearRecoil,
    interior: Interior,
    reach: Float[Array, " nuclides"],
    u: Float[Array, " speeds"],
) -> Float[Array, "nuclides speeds"]:
    """A force of long `reach` would capture without bound, so there only short orbits count."""
    wimp, reach = process.wimp, reach[:, None]
    lowest, highest = process.energy_range(jnp.sqrt(u**2 + interior.centre)[None])
    binding = _kinetic(wimp, u**2 + reach * sun.JUPITER**2) - wimp.delta
    lowest = jnp.minimum(jnp.maximum(lowest, binding), highest)

    # The points are even in the logarithm of the energy, but for the softest of a contact force.
    offset = 1e-12 + (1 - reach) * jnp.minimum(1e-2 * highest, 10.0)
    log, weight = (
        jnp.moveaxis(x, 0, -1)
        for x in gauss_legendre(jnp.log(lowest + offset), jnp.log(highest + offset), _ORDER)
    )
    shifted = jnp.exp(log)
    energy = jnp.maximum(shifted - offset[..., None], 1e-15)

    far = u[:, None] ** 2
    depth = safe_sqrt(interior.centre + far - process.minimum_speed(energy) ** 2)
    depth = jnp.minimum(depth / jnp.sqrt(interior.centre - sun.ESCAPE_AT_SURFACE**2), 1.0)
    root, mean, spread = (
        jax.vmap(lerp)(x, depth * (x.shape[1] - 1)) for x in map(jnp.asarray, interior[1:])
    )
    # Two speeds stand for all that deep. That is exact if v² dσ/dE is at most quadratic in v².
    inside = jnp.sqrt(far + jnp.stack([mean - spread, mean + spread], axis=1))
    spectrum = process.spectrum(energy[:, None], inside).mean(axis=1)
    return jnp.sum(weight * shifted * root**3 * spectrum, axis=-1)


def _kinetic(wimp: Wimp, speed_squared: Values | Scalar) -> Array:
    """m v²/2 [keV]."""
    return jnp.asarray(wimp.mass / GEV_PER_KEV * speed_squared / LIGHT_SPEED**2 / 2)
