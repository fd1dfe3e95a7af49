"""Isotropic shells in the Galaxy's frame as a basis. `docs/modulation.md` has the method.

A shell of speed u, seen at speed s, is an even mixture of the steps from |u − s| to u + s. So with
X the integral of any step signal over speed, the shell's signal is

    [X(u + s) − X(|u − s|)] / (2us),

whatever the interaction, and its harmonics are sums over the days of the year.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, on_host, to_host, tracing
from ehijax.core.notes import General
from ehijax.core.numerics import gauss_legendre, locate, safe_divide
from ehijax.core.pytree import Pytree, constant, is_traced
from ehijax.detectors.calendar import Calendar
from ehijax.errors import InputError
from ehijax.physics import seasons
from ehijax.physics.fields import parameter
from ehijax.physics.galactic_halo import checked_velocity
from ehijax.physics.halos import Halo
from ehijax.physics.interactions import Wimp
from ehijax.physics.shells import shell_function
from ehijax.physics.weighted_halos import ShellSum
from ehijax.response.arguments import non_relativistic
from ehijax.response.basis import NEAR, Basis, Captures, Places, Range, Signals, Source, StepSignal
from ehijax.response.capture import Capture
from ehijax.response.moving import PARABOLAS
from ehijax.response.nodes import Features, Onsets, onsets, place_nodes
from ehijax.response.sampling import USUAL_V_MAX
from ehijax.response.steps import Speeds
from ehijax.runtime.blocks import map_blocks
from ehijax.solvers.pins import FormulaPin, PinKind
from ehijax.solvers.problem import Columns

#: The shell that stands for WIMPs at rest in the Galaxy [km/s].
_SLOWEST = 0.1
#: Nodes among the shells that no detector sees. They matter only by making an edge infinite.
_UNSEEN = 24
#: A fit cannot interpolate at the ends of the visible range, so the spacing halves so often there.
_HALVINGS = 5
#: The share of the nodes that follows the rise of the first signal.
_FIRST_SHARE = 0.25
#: A shell that gets less far than this above an endothermic threshold is on it [km/s].
_AT_THRESHOLD = 1.0

_COSINES = np.cos(seasons.PHASES)
#: What gives the mean and the amplitude from the values at those phases.
_HARMONICS = np.stack(
    [np.full(len(_COSINES), 1 / len(_COSINES)), seasons.amplitude_weights(seasons.PHASES)]
)
#: An event's day counts for at most so many times its share of the live time, as one day in a year.
_SHARPEST = 365.0
#: In each cell of speed, the step signal is the parabola through three Gauss points. This turns
#: their values into its integral's coefficients of t, t² and t³, where t runs from 0 to 1.
_INTEGRATED = PARABOLAS / np.arange(1, 4)[:, None]
#: The fewest and the most cells. In between there is one for every three nodes.
_CELLS = 120, 2048
#: So many coefficients are looked up at a time, to fit in a CPU's cache.
_AT_ONCE = 1 << 17


class GalacticShells(Basis):
    """A basis for halos that are steady and isotropic in the Galaxy's frame (arXiv:1707.07019).

    Such a halo is a sum of shells, each of one speed. It ties the annual modulation to the average
    rate, so that a `Likelihood` with this `basis` takes amplitudes, events, counts and bins
    together. The detector's speed in the Galaxy is v_earth + v_orbit cos ω(t − t₀), with t₀ on
    2 June. Each detector's live time and dates are used.

    Args:
        v_sun: the Sun's velocity, as for a `GalacticHalo`. It replaces `v_earth` and `v_orbit` by
            the mean speed that it gives, and the rise to the highest.

    Attributes:
        v_earth, v_orbit: [km/s].
        v_escape: the speed of the fastest shell [km/s].

    >>> dama = ehi.load_detector("dama-libra-2021")
    >>> fit = ehi.best_fit(ehi.Likelihood(dama, ehi.Wimp(50.0), basis=ehi.GalacticShells()))
    >>> print(f"{fit.neg2_log_l:.0f}")
    69
    """

    noun: ClassVar[str] = "shell"
    top: ClassVar[str] = "v_escape"
    halo_name: ClassVar[str] = "isotropic halo"
    modulates: ClassVar[bool] = True

    v_earth: Scalar = parameter(default=232.0, unit="km/s", help="the Earth's mean speed")
    v_orbit: Scalar = parameter(default=14.6, unit="km/s", help="the yearly swing of that speed")
    v_escape: Scalar = parameter(default=544.0, unit="km/s", help="the escape speed")
    v_sun: dataclasses.InitVar[Any] = None

    def __post_init__(self, v_sun: Any) -> None:
        if v_sun is not None:
            if (self.v_earth, self.v_orbit) != (GalacticShells.v_earth, GalacticShells.v_orbit):
                raise InputError("v_sun gives v_earth and v_orbit; remove those, or it")
            days = np.append(seasons.JUNE, seasons.EVEN_YEAR)
            speeds = seasons.detector_speed(checked_velocity("v_sun", v_sun), days)
            self._set(v_earth=speeds[1:].mean(), v_orbit=speeds[0] - speeds[1:].mean())
        self._set(**{name: checks.scalar(name, x, "positive") for name, x in vars(self).items()})
        if is_traced(self):
            return
        non_relativistic("v_escape + v_earth", self.v_escape + self.v_earth)
        if self.v_orbit >= self.v_earth or self.v_escape <= 10 * _SLOWEST:
            raise InputError(
                "shells need a v_orbit below v_earth and a v_escape above 1; give each in km/s"
            )

    @property
    def _june(self) -> Scalar:
        """The detector's highest speed."""
        return self.v_earth + self.v_orbit

    def speeds(self, v_min: Scalar, v_max: Scalar) -> Range:
        end = self.v_escape + self._june
        if not is_traced(v_min, v_max, end) and (v_min > 0 or v_max < min(end, USUAL_V_MAX)):
            raise InputError(
                f"shells reach every speed from 0 to {end:g} km/s, which v_min and v_max cannot"
                " cut; remove them, and change v_escape instead"
            )
        return v_min, namespace(v_max, end).maximum(v_max, end)

    def nodes(
        self,
        features: tuple[Features, ...],
        wimp: Wimp,
        starts: Onsets,
        speeds: Range,
        count: int,
        graded: bool,
    ) -> Speeds:
        """Nearly even, as a shell smooths each feature of the response over hundreds of km/s.

        They have no derivative with respect to the WIMP, since the kinks of the pins have none.
        """
        starts = constant(starts)
        xp, top, unseen = namespace(self, starts), self.v_escape, min(_UNSEEN, count // 4)
        earliest = xp.argmin(starts.visible)
        first = self.positions(starts.visible[earliest] * (1 - 1e-12))
        risen = self.positions(starts.risen[earliest] + self.v_orbit)
        # The extra share shrinks to zero if the signal has risen before the first visible shell.
        extra = _FIRST_SHARE * safe_divide(risen - first, risen - first + self.v_orbit)
        knee = extra + (1 - extra) * safe_divide(risen - first, top - first)
        even = np.linspace(0.0, 1.0, count - unseen - 2 * _HALVINGS)
        ends = even[1] * 0.5 ** np.arange(1, _HALVINGS + 1)
        share = np.sort(np.concatenate([even, ends, 1 - ends]))
        seen = xp.interp(share, xp.stack([0.0, knee, 1.0]), xp.stack([first, risen, top]))
        return xp.concatenate([_SLOWEST + (first - _SLOWEST) * np.arange(unseen) / unseen, seen])

    def reach(self, positions: Speeds) -> Speeds:
        return positions + self._june

    def positions(self, v: Speeds) -> Speeds:
        return namespace(self, v).clip(v - self._june, _SLOWEST, self.v_escape)

    def source(self, steps: StepSignal, speeds: Range, nodes: int) -> Source:
        end = self.v_escape + self._june
        count = np.zeros(np.clip(nodes // 3, *_CELLS))
        knots, points = _cells(steps.features, steps.wimp, end, count)
        times = steps.calendar and _shares_of_phases(steps.calendar)
        return _Integral(self, knots, _cubics(knots, steps(points).average), times)

    def in_sun(self, capture: Capture) -> Captures:
        speed = seasons.solar_speed(*to_host((self.v_earth, self.v_orbit)))
        return _InSun(speed, *capture.integral())

    def halo(self, v: Values, positions: Speeds, quantity: str = "average") -> Values:
        v, u, orbit = to_host((v[..., None], positions, (self.v_earth, self.v_orbit)))
        return getattr(shell_function(v, u.reshape((1,) * (v.ndim - 1) + (-1,)), *orbit), quantity)

    def in_time(self, positions: Speeds, weights: Speeds) -> Halo:
        return ShellSum(weights, positions, self.v_earth, self.v_orbit)

    def pins(self, v: Speeds, quantity: str, columns: Callable[[Speeds], Columns]) -> PinKind:
        xp, own = namespace(self, v), to_host(self)
        each = (xp.full(v.shape, x) for x in (own.v_earth, own.v_orbit, quantity == "modulation"))
        return _HaloAt(v, *each)

    def boundaries(self, positions: Speeds, starts: Onsets, speeds: Range) -> Places:
        reach = self.reach(positions)
        above = reach[:, None] - starts.threshold[None]
        return {
            "v_escape": positions * NEAR > self.v_escape,
            "rest": positions < _SLOWEST * NEAR,
            "threshold": namespace(above).any((above >= 0) & (above < _AT_THRESHOLD), axis=1),
            "tail": reach < starts.core.min(),
        }

    def table(self, positions: Speeds, weights: Speeds) -> dict[str, Any]:
        return {
            "shell [km/s]": positions,
            "weight [km/s/day]": weights,
            "share of the density": weights / weights.sum(),
        }

    def notes(self) -> tuple[str, ...]:
        return (
            "The halo is assumed isotropic in the Galaxy's frame, so without streams or discs.",
            General(
                f"Its shells go up to {self.v_escape:g} km/s, and are seen at {self.v_earth:g} +-"
                f" {self.v_orbit:g} km/s over the year."
            ),
        )


class _HaloAt(FormulaPin):
    """g⁰ or g¹ at the speed `v`, as a function of the shell's speed."""

    v: Float[Values, " lanes"]
    v_earth: Float[Values, " lanes"]
    v_orbit: Float[Values, " lanes"]
    modulation: Bool[Values, " lanes"]

    def __call__(self, position: Float[Array, "n #lanes"]) -> Float[Array, "n lanes"]:
        g = shell_function(self.v[None], position, self.v_earth[None], self.v_orbit[None])
        return jnp.where(self.modulation[None], g.modulation, g.average)

    def kinks(self) -> Float[Array, "kinks lanes"]:
        """Where |u − v| or u + v passes the detector's speed in June or in December."""
        s = jnp.stack([self.v_earth + self.v_orbit, self.v_earth - self.v_orbit])
        return jnp.concatenate([jnp.abs(s - self.v[None]), s + self.v[None]])


class _InSun(Pytree):
    """The captures of any shell, from the Sun's `speed` and the integral of K `above` each `v`."""

    speed: Scalar
    v: Speeds
    above: Speeds

    def __call__(self, u: Speeds) -> Speeds:
        xp, s = namespace(self, u), self.speed
        low, high = (xp.interp(x, self.v, self.above) for x in (abs(u - s), u + s))
        return safe_divide(low - high, 2 * u * s)


class _Integral(Pytree):
    """X as a cubic in each cell of speed, and from it the signal of any shell.

    Attributes:
        times: the share of each row that is taken at each phase; None if all are even.
    """

    shells: GalacticShells
    knots: Float[Values, " cells+1"]
    cubics: Float[Values, "cells 4 rows"]
    times: Float[Values, "phases rows"] | None

    def __call__(self, u: Speeds) -> Signals:
        size = max(_AT_ONCE // (2 * len(_COSINES) * self.cubics[0].size), 1)
        if tracing():
            both = map_blocks(self._harmonics, u, size)
        else:
            own, u = to_host(self), np.asarray(u, float)
            both = np.vstack([own._harmonics(u[i : i + size]) for i in range(0, len(u), size)])
        # Deep in the resolution's tail a parabola can dip below zero.
        xp = namespace(both)
        average = xp.maximum(both[:, 0], 0.0)
        modulation = xp.clip(both[:, 1], -2 * average, 2 * average)
        return Signals(average if self.times is None else xp.maximum(both[:, 2], 0.0), modulation)

    def _harmonics(self, u: Speeds) -> Float[Values, "shells kinds rows"]:
        """The mean and the amplitude over an even year, and then the signal at any `times`."""
        xp, u = namespace(self, u), u[:, None]
        knots, cubics = xp.asarray(self.knots), xp.asarray(self.cubics)
        s = self.shells.v_earth + self.shells.v_orbit * _COSINES[None]
        ends = xp.clip(xp.concatenate([u + s, xp.abs(u - s)], axis=1), knots[0], knots[-1])
        cell = xp.minimum(locate(knots, ends) - 1, len(knots) - 2)
        t = safe_divide(ends - knots[cell], knots[cell + 1] - knots[cell])
        powers = xp.stack([xp.ones_like(t), t, t * t, t * t * t], axis=2).reshape(len(u), 1, -1)
        day = _HARMONICS / (2 * s)
        days = xp.repeat(xp.concatenate([day, -day], axis=1), 4, axis=1)
        gathered = xp.take(cubics, cell, axis=0).reshape(len(u), days.shape[1], -1)
        found = (days[None] * powers) @ gathered
        if self.times is not None:
            shares = len(_COSINES) * xp.repeat(xp.concatenate([self.times] * 2), 4, axis=0)
            found = xp.hstack([found, (days[None, :1] * powers) @ (gathered * shares[None])])
        return found * safe_divide(1.0, u)[:, None]


@on_host
def _shares_of_phases(calendar: Calendar) -> Float[Values, "phases rows"]:
    """Each day is shared between the two phases round it.

    A shell might pass a threshold on an event's day alone, and so give it a signal at no cost. The
    event is therefore taken on the same phases as the live time, which bounds the likelihood.
    """
    xp, hats = namespace(calendar), seasons.shared_among_phases
    live = xp.asarray(calendar.weights @ hats(calendar.days))[calendar.season]
    if calendar.dates is None:
        return live.T
    own = xp.minimum(hats(xp.nan_to_num(calendar.dates)), _SHARPEST * live)
    own = safe_divide(own, own.sum(axis=1, keepdims=True))
    return xp.where(xp.isnan(calendar.dates)[:, None], live, own).T


@on_host
def _cells(
    features: tuple[Features, ...], wimp: Wimp, end: Scalar, count: Float[Values, " cells"]
) -> tuple[Speeds, Speeds]:
    """About `len(count)` cells that end on the step signal's kinks, and their Gauss points."""
    knots = place_nodes(features, wimp, onsets(features, wimp), (0.0, end), len(count))
    if namespace(knots) is np:
        knots = np.append(np.unique(knots), end)
    return knots, gauss_legendre(knots[:-1], knots[1:], len(PARABOLAS))[0].T.ravel()


@on_host
def _cubics(knots: Speeds, signal: Float[Values, "points rows"]) -> Float[Values, "cells 4 rows"]:
    xp = namespace(knots, signal)
    values = signal.reshape(len(knots) - 1, len(PARABOLAS), -1) * xp.diff(knots)[:, None, None]
    powers = _INTEGRATED[None] @ values
    whole = powers.sum(axis=1, keepdims=True)
    below = xp.concatenate([0 * whole[:1], xp.cumsum(whole[:-1], axis=0)])
    return xp.concatenate([below, powers], axis=1)
