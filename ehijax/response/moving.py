"""The signal of a halo that changes through the year. `docs/time.md` has the method.

A halo function is a sum of steps, whose signal H does not depend on time. So H is tabulated once,
as a parabola in each cell of speed, and each row sums it with the drops of η at its own time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, on_host, tracing
from ehijax.core.numerics import gauss_legendre
from ehijax.core.pytree import Pytree, constant, static
from ehijax.detectors.calendar import Calendar
from ehijax.physics import seasons
from ehijax.physics.halos import Halo, HaloSum, moving_parts
from ehijax.physics.interactions import Wimp
from ehijax.physics.seasons import EVEN_YEAR, Days
from ehijax.response.basis import Signals, StepSignal
from ehijax.response.nodes import Features, onsets, place_nodes
from ehijax.response.steps import Speeds

#: The cells that follow the step signal, and those that are spread over each part of the halo.
_CELLS, _PER_PART = 96, 48
#: So many parts share their cells. Each is evaluated in all of them, so more would cost a square.
_PARTS = 4
#: The orbits of other years may be faster than that of `Halo.fastest` by less than this [km/s].
_MARGIN = 0.1
#: The table is made in blocks of about so many numbers.
_AT_ONCE = 1 << 22

#: A cell's Gauss points, as shares of its width.
_POINTS, _WEIGHTS = (x[:, 0] for x in gauss_legendre(np.zeros(1), np.ones(1), 3))
#: From the values at those points, the coefficients of the parabola through them.
PARABOLAS = np.linalg.inv(np.vander(_POINTS, increasing=True))
#: By parts, −∫ H dη over a cell is H η at its start, less that at its end, plus ∫ η dH. This gives
#: the weight of H at each Gauss point, from η at the start, the three points and the end.
_DROPS = np.vstack(
    [
        PARABOLAS[0],
        _WEIGHTS[:, None] * (PARABOLAS[1] + 2 * _POINTS[:, None] * PARABOLAS[2]),
        -PARABOLAS.sum(axis=0),
    ]
)


class MovingHalo(Pytree):
    """A `halo` that moves, for 1 cm² and up to any `v_max`; and whether its amplitude is needed."""

    halo: Halo
    v_max: Scalar | None = None
    has_amplitude: bool = static(default=False)


def moving_signals(steps: StepSignal, given: MovingHalo) -> Signals:
    """The signal in each row at its own time, as that of one candidate."""
    if given.has_amplitude:
        moving_parts(given.halo)
    calendar = steps.calendar or Calendar.even(steps.rows)
    wave = seasons.amplitude_weights(seasons.phase(EVEN_YEAR))
    average: Any = 0.0
    amplitude: Any = 0.0
    for cells, table in _blocks(steps, given):
        xp = namespace(cells, table, calendar)
        over_seasons = calendar.weights @ cells.drops(calendar.days)
        found = xp.einsum("rp,pr->r", xp.asarray(over_seasons)[calendar.season], table)
        if calendar.dates is not None:
            is_dated = ~xp.isnan(calendar.dates)
            drops = cells.drops(xp.where(is_dated, calendar.dates, seasons.JUNE))
            found = xp.where(is_dated, xp.einsum("rp,pr->r", drops, table), found)
        average += found
        if given.has_amplitude:
            amplitude += wave @ cells.drops(EVEN_YEAR) @ table
    return Signals(_positive(average)[None], amplitude[None] if given.has_amplitude else None)


def daily_signals(steps: StepSignal, given: MovingHalo, days: Days) -> Float[Values, "days rows"]:
    """The signal in each row, if all of the exposure were on each of the `days`."""
    return _positive(sum(cells.drops(days) @ table for cells, table in _blocks(steps, given)))


class _Cells(Pytree):
    """Neighbouring cells of speed. The `last` of all ends with a step that holds what is left."""

    halo: Halo
    mass: Scalar
    knots: Speeds
    last: bool = static()

    @property
    def points(self) -> Float[Values, "cells 3"]:
        return gauss_legendre(self.knots[:-1], self.knots[1:], len(_POINTS))[0].T

    @on_host
    def drops(self, days: Days) -> Float[Values, "days points"]:
        """The weight of the step signal at each of the `points`."""
        xp, count = namespace(self, days), len(self.knots)
        eta = self.halo.on_days(xp.append(self.knots, self.points), days) / self.mass
        ends = eta[:, 1:count] * (np.arange(1, count) < count - self.last)[None]
        inner = eta[:, count:].reshape(len(days), count - 1, -1)
        values = xp.concatenate([eta[:, : count - 1, None], inner, ends[..., None]], axis=2)
        return (values.reshape(-1, len(_DROPS)) @ _DROPS).reshape(len(days), -1)


def _blocks(steps: StepSignal, given: MovingHalo) -> Iterator[tuple[_Cells, Values]]:
    """The cells in turn, each with the step signal at its points."""
    parts = given.halo.parts
    for first in range(0, len(parts), _PARTS):
        halo = HaloSum(parts[first : first + _PARTS])
        knots = _knots(steps.features, steps.wimp, constant(MovingHalo(halo, given.v_max)))
        size = len(knots) if tracing() else max(_AT_ONCE // (len(_POINTS) * steps.rows), 16)
        for start in range(0, len(knots) - 1, size):
            is_last = start + size >= len(knots) - 1
            cells = _Cells(halo, steps.wimp.mass, knots[start : start + size + 1], is_last)
            yield cells, steps(cells.points.ravel()).average


@on_host
def _knots(features: tuple[Features, ...], wimp: Wimp, given: MovingHalo) -> Speeds:
    xp, end = namespace(features, wimp.mass, wimp.delta, given), given.halo.fastest + _MARGIN
    end = end if given.v_max is None else xp.minimum(end, given.v_max)
    own = place_nodes(features, wimp, onsets(features, wimp), (0.0, end), _CELLS)
    ranges = (xp.clip(xp.stack(part.bulk()), own[0], end) for part in given.halo.parts)
    knots = xp.concatenate([own, *(xp.linspace(*ends, _PER_PART) for ends in ranges)])
    if xp is not np:
        return xp.sort(knots)
    return np.unique(knots) if own[0] < end else np.full(2, end)


def _positive(signal: Any) -> Values:
    """Deep in the resolution's tail a parabola can dip below zero."""
    return namespace(signal).where(signal < 0, 0.0, signal)
