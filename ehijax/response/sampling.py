"""A halo function as numbers: followed to its end, checked, and sampled evenly."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.numerics import lerp
from ehijax.core.pytree import Pytree, altered, constant, is_traced
from ehijax.errors import InputError
from ehijax.physics.constants import LIGHT_SPEED
from ehijax.physics.halo_family import HaloFamily
from ehijax.physics.halos import Halo, HaloFunction, StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import checked_v_max, non_relativistic
from ehijax.response.jumps import Jumps, moving_halo_of, split_jumps, steps_of
from ehijax.response.moving import MovingHalo

#: The highest speed of a fitted step, unless the caller says otherwise [km/s].
USUAL_V_MAX = 1000.0
#: The highest speed to which a halo function is followed [km/s].
TOP_SPEED = 0.0999 * LIGHT_SPEED
#: Fractions of v_max at which η is sampled. The first stands for 0, where a formula may be 0/0.
SAMPLES = np.maximum(np.linspace(0.0, 1.0, 2**16 + 1), 1e-7)

#: A tail that never reaches zero, such as a Gaussian's, ends at this share of the peak.
_NEGLIGIBLE = 1e-30
#: A halo function may rise by this share of its peak, as the noise of a table does.
_RISE = 0.01


class SampledHalo(Pytree):
    """A halo function as even samples up to `v_max`, so that a new one compiles nothing.

    Its `jumps`, if they are given, are steps to be added to the samples. A `tail` is a value that
    it keeps beyond `v_max`. It is refused where those speeds would matter. The `amplitude`
    is that of its annual modulation, if that is known and needed.
    """

    values: Float[Values, " samples"]
    v_max: Scalar
    jumps: Jumps | None = None
    tail: Scalar | None = None
    amplitude: "SampledHalo | None" = None

    def __call__(self, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
        return lerp(jnp.asarray(self.values), v * ((len(self.values) - 1) / self.v_max))


#: A halo whose signal is one column.
GivenHalo = SampledHalo | MovingHalo


def sample_halo(
    eta: HaloFunction, v_max: Scalar | None, sign: checks.Sign = "non-negative"
) -> SampledHalo:
    """`eta` up to `v_max`, or else to its end. It must be finite and of this `sign`.

    Unless it may have any sign it must not rise. Traced values that do are NaN.
    """
    if not callable(eta):
        raise InputError(
            "eta must be a halo with its cross_section, or a function of the speed such as"
            f" lambda v: 1e-25 * (v < 600), not {eta!r:.60}"
        )
    v_max = None if v_max is None else checked_v_max(v_max)
    if (steps := steps_of(eta)) is not None:
        v = steps.v if v_max is None else namespace(steps, v_max).minimum(steps.v, v_max)
        return SampledHalo(np.zeros_like(SAMPLES), constant(v).max(), steps._replace(v=v))
    end, tail = USUAL_V_MAX if v_max is None else v_max, None
    values = _values(eta, end, sign)
    if v_max is None and (is_traced(values) or values[-1]):
        v, whole = _followed(eta, values)
        end, tail = _end_of(v, constant(whole))
        # `eta` may be written in NumPy but for a traced factor, and so must get known speeds.
        values = jnp.interp(end * SAMPLES, v, whole) if is_traced(end) else _values(eta, end, sign)
    rises = sign != "any" and _rises(constant(values))
    if is_traced(values, end):
        return SampledHalo(namespace(values).where(rises, np.nan, values), end, tail=tail)
    if rises:
        raise InputError(
            "the halo function rises with speed, which none can; if it is a speed distribution"
            " f(v), give the integral of f(u)/u above v, as eta in 1/day"
        )
    rest, jumps = split_jumps(eta, float(end) * SAMPLES, np.asarray(values), sign == "any")
    return SampledHalo(rest, end, jumps, tail)


def unit_halo(
    halo: Halo | HaloFunction, wimp: Wimp, v_max: Scalar | None, v_orbit: Scalar | None = None
) -> GivenHalo:
    """The `halo` for a cross section of 1 cm², up to its own end or a lower `v_max`.

    Given the yearly swing `v_orbit` of the Earth's speed, a standard halo has its amplitude too.
    So has one that moves, by its own orbit.
    """
    if isinstance(halo, HaloFamily):
        raise InputError("this takes one halo, and no family; give one of its references")
    if not isinstance(halo, Halo):
        return sample_halo(halo, v_max)
    if halo.moves:
        non_relativistic("the halo's fastest speed", halo.fastest)
        cut = None if v_max is None else checked_v_max(v_max)
        return MovingHalo(halo, cut, has_amplitude=v_orbit is not None)
    end = halo_end(halo, v_max, v_orbit)
    average = sample_halo(functools.partial(halo.eta, wimp=wimp, cross_section=1.0), end)
    if v_orbit is None or not isinstance(halo, StandardHalo):
        return average
    wave = functools.partial(halo.eta_modulation, wimp=wimp, cross_section=1.0, v_orbit=v_orbit)
    return altered(average, amplitude=sample_halo(wave, end, "any"))


def scaled_halo(
    eta: Halo | HaloFunction,
    cross_section: Scalar | None,
    wimp: Wimp,
    v_max: Scalar | None,
    v_orbit: Scalar | None = None,
    sign: checks.Sign = "non-negative",
) -> tuple[GivenHalo, Scalar]:
    """A halo with its `cross_section`, or a function without one; and the factor on its signal."""
    if not isinstance(eta, Halo | HaloFamily):
        if cross_section is not None and callable(eta):
            raise InputError("a halo function holds its cross section; remove cross_section")
        if sign == "any" or (fitted := moving_halo_of(eta)) is None:
            return sample_halo(eta, v_max, sign), 1.0
        return unit_halo(fitted, wimp, v_max, v_orbit), to_host(wimp.mass)
    found = unit_halo(eta, wimp, v_max, v_orbit)
    if cross_section is None:
        raise InputError("a halo needs a cross section; add cross_section=1e-40, in cm^2")
    return found, checks.scalar("cross_section", cross_section)


def steps_at_sun(halo: GivenHalo, mass: Scalar) -> Jumps:
    """A `halo` of WIMPs of this `mass` as fine steps, far from the Sun and in its frame."""
    if isinstance(halo, MovingHalo):
        end = constant(halo_end(halo.halo, halo.v_max, None))
        halo = SampledHalo(halo.halo.at_sun(end * SAMPLES) / to_host(mass), end)
    halo = to_host(halo)
    xp, v = namespace(halo), halo.v_max * np.append((SAMPLES[1:] + SAMPLES[:-1]) / 2, 1.0)
    steps = Jumps(v, -xp.diff(halo.values, append=0.0 if halo.tail is None else halo.tail))
    return steps if halo.jumps is None else Jumps(*map(xp.append, steps, halo.jumps))


def halo_end(halo: Halo, v_max: Scalar | None, v_orbit: Scalar | None) -> Scalar:
    """The highest speed of a `halo` in any season that counts, or a lower `v_max`."""
    end = halo.fastest + (0.0 if v_orbit is None else v_orbit)
    return end if v_max is None else namespace(end, v_max).minimum(end, checked_v_max(v_max))


def _values(eta: HaloFunction, end: Scalar, sign: checks.Sign) -> Float[Values, " samples"]:
    values = checks.numbers("eta(v)", eta(end * SAMPLES), sign)
    if values.shape not in ((), SAMPLES.shape):
        raise InputError(f"eta(v) must give one number for each speed, not shape {values.shape}")
    return values * np.ones_like(SAMPLES)


def _rises(values: Float[Values, " samples"]) -> Bool[Values, ""]:
    lowest = lax.cummin(jnp.asarray(values)) if is_traced(values) else np.minimum.accumulate(values)
    return (values - lowest).max() > _RISE * values.max()


def _followed(eta: HaloFunction, usual: Float[Values, " samples"]) -> tuple[np.ndarray, Values]:
    """Speeds up to `TOP_SPEED`, and `eta` there, given its `usual` samples."""
    beyond = USUAL_V_MAX * (TOP_SPEED / USUAL_V_MAX) ** SAMPLES
    try:
        with np.errstate(all="ignore"):
            far = to_host(eta(beyond)) * np.ones_like(beyond)
    except ValueError:  # a table that refuses speeds beyond its own
        far = usual[-1] * np.ones_like(beyond)
    xp = namespace(usual, far)
    # A formula may be undefined beyond the halo's end.
    values = xp.concatenate([usual, xp.where(xp.isfinite(far), far, 0.0)])
    return np.append(USUAL_V_MAX * SAMPLES, beyond), values


def _end_of(v: np.ndarray, values: Values) -> tuple[Scalar, Scalar | None]:
    """A speed from which the `values` no longer change, and their last, unless it is zero."""
    xp = namespace(values)
    values = xp.where(abs(values) > _NEGLIGIBLE * xp.abs(values[: len(SAMPLES)]).max(), values, 0.0)
    end = xp.where(values[1:] != values[:-1], v[1:], 0.0).max()
    # A constant is followed far enough to tell whether its rate has converged.
    flat_from = xp.where(end > 0, end, TOP_SPEED / 2)
    end = xp.where(values[-1] != 0, flat_from, xp.maximum(end, USUAL_V_MAX))
    return end[()], values[-1] if is_traced(values) or values[-1] else None
