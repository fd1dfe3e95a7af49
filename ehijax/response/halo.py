"""Expected events from any halo function.

A halo function is a sum of steps, so its rate follows from the spectrum of a step, whatever the
process. Its jumps are taken as steps, and the smooth rest is integrated by parts.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.numerics import between, gauss_legendre, locate
from ehijax.core.pytree import altered, constant, is_traced
from ehijax.detectors.calendar import Calendar
from ehijax.detectors.data import Binned, Bins, Data, Events
from ehijax.detectors.kernels.base import BinEdges, Points
from ehijax.detectors.kernels.pieces import ORDER, Lines, Piece, total
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.physics.interactions import Wimp
from ehijax.response.basis import Signals, StepSignal
from ehijax.response.dispatch import process_for
from ehijax.response.kernel import Kernel, Rates, kernel_of, traced_sum
from ehijax.response.moving import MovingHalo, moving_signals
from ehijax.response.nodes import features_of
from ehijax.response.process import Process
from ehijax.response.sampling import SAMPLES, TOP_SPEED, GivenHalo, SampledHalo
from ehijax.response.steps import step_rows
from ehijax.runtime.programs import program

#: The integral over speed is split into so many stretches. The jumps of a traced η cannot be taken
#: out beforehand, so one is searched for in each.
_STRETCHES = 16
_SPEED_ORDER = 2
#: Where that is not possible, the halo is taken as so many steps.
_STAIRS = 512
#: A halo function is refused if a tail that never ends gives this share of the rate.
_LOST_SHARE = 1e-3
_NO_BINS = Bins("poisson", np.arange(2.0), np.zeros(1))


def halo_rates(
    detector: Detector, wimp: Wimp, points: Points, edges: BinEdges, halo: GivenHalo
) -> Rates:
    """Rates at `points` and between `edges` (eq. 2.14); for a detector of amplitudes, those."""
    steps = step_signal(detector, wimp, points, edges, isinstance(halo, MovingHalo))
    average, amplitude = halo_signals(steps, halo, detector.is_modulation)
    (rates,) = average if amplitude is None else amplitude
    return Rates(rates[: len(points)], rates[len(points) :])


def step_signal(
    detector: Detector, wimp: Wimp, points: Points, edges: BinEdges, has_features: bool = True
) -> StepSignal:
    """That at `points` and between `edges`, over the detector's live time."""
    rows, data = len(points) + len(edges) - 1, empty_bins(detector, edges)
    if len(points):
        data = Events(detector.name, detector.unit, None, edges, points, np.ones(len(points)))
    features = features_of(detector, data) if has_features else ()
    calendar = Calendar.of(detector.live, rows)
    return StepSignal(kernel_of(detector, points, edges), features, wimp, rows, calendar)


def empty_bins(detector: Detector, edges: BinEdges) -> Data:
    """Data that only mark these `edges`, round which nodes gather."""
    bins = altered(_NO_BINS, edges=edges, values=np.zeros(len(edges) - 1))
    return Binned(detector.name, detector.unit, None, edges, bins, detector.exposure)


def halo_signals(steps: StepSignal, halo: GivenHalo, with_amplitude: bool) -> Signals:
    """The signal of a `halo` as that of one candidate, `with_amplitude` if that is known."""
    if isinstance(halo, MovingHalo):
        return moving_signals(
            steps, altered(halo, has_amplitude=with_amplitude and halo.has_amplitude)
        )

    def of(function: SampledHalo) -> Values:
        return halo_rows(steps.kernel, steps.rows, steps.wimp, function)[None]

    return Signals(of(halo), of(halo.amplitude) if with_amplitude and halo.amplitude else None)


def halo_rows(kernel: Kernel, rows: int, wimp: Wimp, halo: SampledHalo) -> Float[Values, " rows"]:
    """The rate in each of the `rows` of `kernel`."""
    jumps, smooth = halo.jumps, SampledHalo(halo.values, halo.v_max)
    rates = np.zeros(rows) if jumps is None else jumps.drop @ step_rows(kernel, rows, wimp, jumps.v)
    if is_traced(smooth.values) or np.any(smooth.values):
        processes = [process_for(wimp.interaction, wimp, part.nuclei) for part in kernel]
        if not all(process.by_parts for process in processes):
            rates = rates + _as_steps(kernel, rows, wimp, smooth, processes)
        elif tracing():
            rates = rates + _traced_rows(kernel, rows, wimp, smooth)
        else:
            rates = rates + _rows(to_host(kernel), rows, wimp, to_host(smooth))
    if halo.tail is None:
        return rates
    xp = namespace(halo.v_max, rates)
    ends = xp.array([halo.v_max, TOP_SPEED])
    cut, whole = step_rows(constant(kernel), rows, constant(wimp), ends).sum(axis=1)
    matters = abs(halo.tail) * (whole - cut) > _LOST_SHARE * xp.abs(constant(rates)).sum()
    if is_traced(matters):
        return rates * jnp.where(matters, np.nan, 1.0)
    if matters:
        raise InputError(
            f"the halo function keeps its last value beyond {halo.v_max:.0f} km/s, and those speeds"
            " matter to this WIMP; end it with 0, as by np.interp(..., right=0), or give v_max"
        )
    return rates


def _as_steps(
    kernel: Kernel, rows: int, wimp: Wimp, halo: SampledHalo, processes: list[Process]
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
    eta = xp.interp(ends / halo.v_max, SAMPLES, halo.values)
    steps = step_rows(kernel, rows, wimp, xp.append((ends[1:] + ends[:-1]) / 2, ends[-1]))
    return -xp.diff(eta, append=0.0) @ steps


def _rows(kernel: Kernel, rows: int, wimp: Wimp, halo: SampledHalo) -> Float[np.ndarray, " rows"]:
    on_device, started = jax.device_put(halo), []
    for part in kernel:
        process = process_for(wimp.interaction, wimp, part.nuclei)
        known = to_host(process)
        for piece in part.each():
            if known.slowest_speed(*piece.energies()) < halo.v_max:
                started.append((piece.row, part.exposure, _halo(process, piece, on_device)))
    found = np.zeros(rows + 1)  # padding has the row −1, and lands in the extra one
    for row, exposure, rates in started:
        found[row] += exposure * np.asarray(rates)
    return found[:-1]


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
    values += total((weight * eta(v) * slope(v)).swapaxes(0, 1))
    own = total(jnp.where(lowest < speeds[-1], values, 0.0))
    v, weight = (x.reshape(1, -1, 1) for x in gauss_legendre(speeds[:-1], speeds[1:], _SPEED_ORDER))
    return own + (weight * eta(v)).ravel() @ total(jnp.where(v > stop[:, None], slope(v), 0.0))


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
