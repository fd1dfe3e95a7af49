"""Expected events from any halo function.

A halo function is a sum of steps, so its rate follows from the spectrum of a step, whatever the
process. Its jumps are taken as steps, and the smooth rest is integrated by parts.
"""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.numerics import between, gauss_legendre, lerp, locate
from ehijax.core.pytree import Pytree, constant, is_traced, static
from ehijax.detectors.model import Detector
from ehijax.errors import InputError, InputWarning
from ehijax.physics.halo_family import HaloFamily
from ehijax.physics.halos import Halo, HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import non_relativistic
from ehijax.response.detection import BinEdges, Points
from ehijax.response.dispatch import process_for
from ehijax.response.jumps import Jumps, split_jumps
from ehijax.response.kernel import Kernel, Rates, kernel_of, traced_sum
from ehijax.response.pieces import ORDER, Lines, Piece
from ehijax.response.process import Process
from ehijax.response.steps import step_rows
from ehijax.runtime.programs import program

#: Where a halo function ends unless the caller says otherwise [km/s].
USUAL_V_MAX = 1000.0

#: The integral over speed is split into so many stretches. The jumps of a traced η cannot be taken
#: out beforehand, so one is searched for in each.
_STRETCHES = 16
_SPEED_ORDER = 2
#: Where that is not possible, the halo is taken as so many steps.
_STAIRS = 512
# Fractions of v_max at which η is sampled. The first stands for 0, where a formula may be 0/0.
_SAMPLES = np.maximum(np.linspace(0.0, 1.0, 2**16 + 1), 1e-7)
#: The cut at `USUAL_V_MAX` matters if the speeds beyond it give this share of the events.
_LOST_SHARE = 1e-3
#: A halo function may rise by this share of its peak, as the noise of a table does.
_RISE = 0.01


class SampledHalo(Pytree):
    """A halo function as even samples up to `v_max`, so that a new one compiles nothing.

    Its `jumps`, if they are given, are steps to be added to the samples. A `doubt` is a warning
    to give if its fastest WIMPs matter.
    """

    values: Float[Values, " samples"]
    v_max: Scalar
    jumps: Jumps | None = None
    doubt: str = static(default="")

    def __call__(self, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
        return lerp(jnp.asarray(self.values), v * ((len(self.values) - 1) / self.v_max))


def sample_halo(
    eta: HaloFunction, v_max: Scalar, sign: checks.Sign = "non-negative"
) -> SampledHalo:
    """`eta`, called with an array of speeds, and refused unless finite and of this `sign`."""
    if not callable(eta):
        raise InputError(
            "eta must be a function of the speed, such as lambda v: halo.eta(v, wimp, 1e-41), not"
            f" {eta!r:.60}"
        )
    v_max = non_relativistic("v_max", checks.scalar("v_max", v_max, "positive"))
    values = checks.numbers("eta(v)", eta(v_max * _SAMPLES), sign)
    if values.shape not in ((), _SAMPLES.shape):
        raise InputError(f"eta(v) must give one number for each speed, not shape {values.shape}")
    values = values * np.ones_like(_SAMPLES)
    if is_traced(values, v_max):
        return SampledHalo(values, v_max)
    if sign != "any" and np.max(values - np.minimum.accumulate(values)) > _RISE * values.max():
        warnings.warn(
            "the halo function rises with speed, which none can; if it is a speed distribution"
            " f(v), give the integral of f(u)/u above v, as eta in 1/day",
            InputWarning,
            stacklevel=4,
        )
    rest, jumps = split_jumps(eta, float(v_max) * _SAMPLES, np.asarray(values), sign == "any")
    return SampledHalo(rest, v_max, jumps, _doubt(eta, np.abs(values), float(v_max)))


def _doubt(eta: HaloFunction, values: Float[np.ndarray, " samples"], v_max: float) -> str:
    """What may be wrong with the end of a halo function that has not reached zero."""
    before, last = values[-2:]
    if 0 < last < before and v_max == USUAL_V_MAX:
        return (
            f"the halo function goes on beyond v_max = {USUAL_V_MAX:g} km/s, where it is cut, and"
            " those speeds matter to this WIMP; raise v_max to the halo's end"
        )
    if 0 < last == before and last < values.max():
        with contextlib.suppress(Exception):  # a table may refuse speeds beyond its end
            if np.any(eta(np.full_like(_SAMPLES, 1.01 * v_max))):
                return (
                    "the halo function keeps its last value up to v_max, and those speeds matter to"
                    " this WIMP; end its table with 0, as by np.interp(..., right=0)"
                )
    return ""


def unit_halo(halo: Halo | HaloFunction, wimp: Wimp, v_max: Scalar | None) -> SampledHalo:
    """The `halo` for a cross section of 1 cm², up to its own end or a lower `v_max`."""
    if isinstance(halo, HaloFamily):
        raise InputError("this takes one halo, and no family; give one of its references")
    if not isinstance(halo, Halo):
        return sample_halo(halo, USUAL_V_MAX if v_max is None else v_max)
    end = halo.fastest
    if v_max is not None:
        v_max = non_relativistic("v_max", checks.scalar("v_max", v_max, "positive"))
        end = namespace(end, v_max).minimum(end, v_max)
    return sample_halo(functools.partial(halo.eta, wimp=wimp, cross_section=1.0), end)


def halo_rates(
    detector: Detector, wimp: Wimp, points: Points, edges: BinEdges, halo: SampledHalo
) -> Rates:
    """Rates at `points` and between `edges` for the `halo` function (eq. 2.14)."""
    kernel = kernel_of(detector, points, edges)
    rates = halo_rows(kernel, len(points) + len(edges) - 1, wimp, halo)
    return Rates(rates[: len(points)], rates[len(points) :])


def halo_rows(kernel: Kernel, rows: int, wimp: Wimp, halo: SampledHalo) -> Float[Values, " rows"]:
    """The rate in each of the `rows` of `kernel`, with a warning if the halo was cut short."""
    jumps, doubt, halo = halo.jumps, halo.doubt, SampledHalo(halo.values, halo.v_max)
    steps = 0.0 if jumps is None else jumps.drop @ step_rows(kernel, rows, wimp, jumps.v)
    processes = [process_for(wimp.interaction, wimp, part.nuclei) for part in kernel]
    if not all(process.by_parts for process in processes):
        return steps + _as_steps(kernel, rows, wimp, halo, processes, doubt)
    if tracing():
        return steps + _traced_rows(kernel, rows, wimp, halo)
    kernel, halo = to_host((kernel, halo))
    rates = steps + (_rows(kernel, rows, wimp, halo) if halo.values.any() else np.zeros(rows))
    if doubt:
        last = abs(halo.values[-1])
        # The WIMPs beyond the cut are counted as if they were at it, so this much is in doubt.
        beyond = _rows(kernel, rows, wimp, SampledHalo(np.full_like(_SAMPLES, last), halo.v_max))
        if beyond.sum() >= _LOST_SHARE * np.abs(rates).sum():
            warnings.warn(doubt, InputWarning, stacklevel=4)
    return rates


def _as_steps(
    kernel: Kernel, rows: int, wimp: Wimp, halo: SampledHalo, processes: list[Process], doubt: str
) -> Float[Values, " rows"]:
    """The rates of a staircase that follows the halo, from the lowest speed that is seen."""
    halo, processes, kernel = to_host((halo, processes, kernel))
    xp = jnp if tracing() else np
    onsets = (
        x.slowest_speed(*part.each()[0].energies())
        for x, part in zip(processes, kernel, strict=True)
    )
    low = constant(functools.reduce(xp.minimum, onsets, halo.v_max))
    ends = low + (halo.v_max - low) * np.linspace(0.0, 1.0, _STAIRS)
    eta = xp.interp(ends / halo.v_max, _SAMPLES, halo.values)
    steps = step_rows(kernel, rows, wimp, xp.append((ends[1:] + ends[:-1]) / 2, ends[-1]))
    rates = -xp.diff(eta, append=0.0) @ steps
    if (
        doubt
        and not tracing()
        and eta[-1] * steps[-1].sum() >= _LOST_SHARE * np.abs(rates).sum() > 0
    ):
        warnings.warn(doubt, InputWarning, stacklevel=5)
    return rates


def _rows(kernel: Kernel, rows: int, wimp: Wimp, halo: SampledHalo) -> Float[np.ndarray, " rows"]:
    on_device, started = jax.device_put(halo), []
    for part in kernel:
        process = process_for(wimp.interaction, wimp, part.nuclei)
        known = to_host(process)
        for piece in part.each():
            if known.slowest_speed(*piece.energies()) < halo.v_max:
                started.append((piece.row, part.exposure, _halo(process, piece, on_device)))
    total = np.zeros(rows + 1)  # padding has the row −1, and lands in the extra one
    for row, exposure, rates in started:
        total[row] += exposure * np.asarray(rates)
    return total[:-1]


@functools.partial(jax.jit, static_argnames="rows")
def _traced_rows(kernel: Kernel, rows: int, wimp: Wimp, halo: SampledHalo) -> Values:
    return traced_sum(kernel, rows, wimp, lambda process, piece: _halo(process, piece, halo))


@program
def _halo(process: Process, piece: Piece, eta: SampledHalo) -> Float[Array, " rows"]:
    """One piece's rates per kg day."""
    low, high = piece.energies()
    slowest = process.slowest_speed(low, high)
    speeds = _breaks(eta, lax.stop_gradient(jnp.minimum(slowest, eta.v_max)))
    if isinstance(piece, Lines):
        return _spectrum(process, eta, speeds, jnp.asarray(piece.energy)) * piece.factor

    # Cells are split where a nuclide's v_min passes a break, so that even a short range of energies
    # is resolved. The splits move with the WIMP, so the derivative includes any jump of η.
    ends = process.easiest_energy()[:, None], *process.energy_range(speeds[None])
    inner = jnp.concatenate(ends, axis=1).ravel()
    splits = jnp.asarray(between(low, high, jnp.concatenate([piece.cells[1:-1], inner])))
    lows, highs = splits[:-1], splits[1:]
    cell = jnp.clip(locate(piece.cells, (lows + highs) / 2) - 1, 0, len(piece.cells) - 2)
    energy, _ = gauss_legendre(lows, highs, ORDER)
    spectrum = _spectrum(process, eta, speeds, energy.ravel()).reshape(energy.shape)
    return piece.integrate(spectrum, cell, lows, highs).sum(axis=0)


def _spectrum(
    process: Process, eta: SampledHalo, speeds: Float[Array, " breaks"], energy: Array
) -> Float[Array, " energies"]:
    """dR/dE: eq. 2.13 by parts is η(v_min) g(v_min) + ∫ dv η ∂g/∂v, with g a step's spectrum."""

    def slope(v: Array) -> Array:
        at_speed = functools.partial(process.spectrum, energy[None, None])
        return jax.jvp(at_speed, (v,), (jnp.ones_like(v),))[1]

    lowest = process.minimum_speed(energy[None])
    start = jnp.minimum(lowest, speeds[-1])
    values = eta(start) * process.spectrum(energy[None], start)
    # Up to the next break each energy has its own Gauss points; beyond it, all share them.
    stop = speeds[jnp.minimum(locate(speeds, start), len(speeds) - 1)]
    v, weight = (x.swapaxes(0, 1) for x in gauss_legendre(start, stop, _SPEED_ORDER))
    values += jnp.sum(weight * eta(v) * slope(v), axis=1)
    v, weight = (x.reshape(1, -1, 1) for x in gauss_legendre(speeds[:-1], speeds[1:], _SPEED_ORDER))
    values += jnp.sum(jnp.where(v > stop[:, None], weight * eta(v) * slope(v), 0.0), axis=1)
    return jnp.sum(jnp.where(lowest < speeds[-1], values, 0.0), axis=0)


def _breaks(halo: SampledHalo, low: Float[Array, ""]) -> Float[Array, " breaks"]:
    """Rising speeds above `low` between which η is smooth. The last is where the halo ends."""
    eta = lax.stop_gradient(halo)
    scan = jnp.linspace(low, eta.v_max, 8 * _STRETCHES + 1)
    alive = jnp.max(jnp.where(eta(scan) != 0, scan, low))
    dead = jnp.minimum(alive + scan[1] - scan[0], eta.v_max)
    knots = jnp.append(jnp.linspace(low, alive, _STRETCHES + 1), dead)
    first, last = eta(knots[:-1]), eta(knots[1:])

    # One bisection finds where η has made half of its change in each stretch, which is on a jump
    # if there is one, and where it reaches zero after the last.
    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        below, width = state
        value = eta(below + width / 2)
        short = jnp.append((abs(value - first) < abs(value - last))[:-1], value[-1] != 0)
        return jnp.where(short, below + width / 2, below), width / 2

    below, width = lax.fori_loop(0, 32, halve, (knots[:-1], jnp.diff(knots)))
    found = below + width / 2
    return found.at[-1].set(jnp.where(alive < eta.v_max, found[-1], halo.v_max))
