"""The quantities that a verb may ask about. Each has entries, such as speeds or bins."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import Pytree, altered, constant, static
from ehijax.profile.answers import Halos, Lanes, Range
from ehijax.profile.layout import Layout
from ehijax.response.basis import Places, Signals
from ehijax.response.nodes import Features, of_recoils, onsets
from ehijax.solvers.pins import PinKind, ProductPin
from ehijax.solvers.problem import REGULARISER
from ehijax.solvers.ratios import NO_AMOUNT

#: What an upper edge of a signal can rest on, other than the data. A file holds the place here.
CAUSES = "", "unseen", "unseen tail", "unmodulated", "tail", "v_min", "v_max", "v_escape"
#: The same for any lower edge: the boundaries at which a step gives a line of recoils.
LINES = "", "threshold", "cut"

#: The data do not see a speed at which they are this much less sensitive than the target, each
#: against its own best speed. Only the far tail of a resolution gives so small a ratio.
_BLIND = 1e-9
#: At this share of the largest, an amplitude is an error of interpolation, and of either sign.
_NOISE = 1e-15


class Quantity(Pytree, abc.ABC):
    """Something that is linear in the halo function, on any `Layout`."""

    #: Names the progress bar and the checkpoints of its edges.
    label: ClassVar[str] = "edges"

    entries: Values
    #: The "average" over the year, which is never negative, or the amplitude of its "modulation".
    harmonic: str = static(default="average")

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def is_signed(self) -> bool:
        """Whether it can be negative."""
        return self.harmonic == "modulation"

    def take(self, index: Any) -> Self:
        """This quantity with the entries at `index`."""
        return altered(self, entries=self.entries[index])

    @abc.abstractmethod
    def pins(self, layout: Layout) -> PinKind:
        """What holds each entry at a value."""

    def held(self, layout: Layout, values: Float[Values, " entries"]) -> tuple[PinKind, Values]:
        """The pins, and their values, that hold each entry at its own of the `values`."""
        return self.pins(layout), values

    def is_open(self, layout: Layout, lanes: Lanes) -> Bool[Values, " lanes"] | None:
        """The edges that are infinite for a reason which the solver cannot see, if any can be."""
        return None

    def causes(
        self, layout: Layout, lanes: Lanes, found: Range, column: Values
    ) -> Int[Values, " lanes"]:
        """What each edge rests on, given the `column` of each member of its halo."""
        return found.cause

    def other_truths(self, layout: Layout, halos: Halos, values: Values) -> list[Halos]:
        """Besides the best `halos`, others with these `values` whose toys may be more lenient."""
        if layout.halos.holds_each_candidate:
            return []
        return layout.halos.other_truths(layout.table, self.pins(layout), values, halos)


class HaloAt(Quantity):
    """The halo function at some speeds."""

    label: ClassVar[str] = "band"

    def pins(self, layout: Layout) -> PinKind:
        return layout.halos.pins_at(layout.table, self.entries, self.harmonic)


class CrossSection(Quantity):
    """The factor on one given halo, or on those of a family."""

    entries: Values = dataclasses.field(default_factory=lambda: np.zeros(1))

    def pins(self, layout: Layout) -> PinKind:
        return layout.normalised.faster(layout.table, np.zeros(len(self)), np.zeros(len(self)))


class Faster(Quantity):
    """σ × (the share of a family's halo that is faster than v, + μ). Each entry is v and μ."""

    label: ClassVar[str] = "band"

    @property
    def is_signed(self) -> bool:
        return bool(np.any(self.entries[:, 1] < 0))

    def pins(self, layout: Layout) -> PinKind:
        return layout.normalised.faster(layout.table, *self.entries.T)


class Signal(Quantity):
    """The signal in some bins of the layout's target: its events, or else its rate.

    It is ξ of eq. 3.28 for that detector, or with the "modulation" the amplitude of that.
    """

    as_rate: bool = static(default=False)

    def pins(self, layout: Layout) -> ProductPin:
        assert layout.target is not None
        events = self._events(layout.signals)
        amounts = events / layout.target.exposures()[None] if self.as_rate else events
        return ProductPin(amounts.T[self.entries])

    def is_open(self, layout: Layout, lanes: Lanes) -> Bool[Values, " lanes"] | None:
        """In a set of mixtures an unseen speed may yet be bounded, so the solver must decide."""
        if not layout.halos.holds_each_candidate:
            return None
        unseen = self._unseen(layout, lanes)
        return namespace(unseen).any(unseen, axis=1)

    def other_truths(self, layout: Layout, halos: Halos, values: Values) -> list[Halos]:
        """For the mean signal of any shells, the one that gives most of it, scaled to give all.

        Noise adds shells to a fit. Toys of those have too small a ΔL if the truth is one shell.
        """
        is_any_shells = layout.halos.holds_each_candidate and layout.likelihood.basis.modulates
        if self.is_signed or not is_any_shells:
            return super().other_truths(layout, halos, values)
        assert layout.target is not None
        position, lane = np.where(halos.weight > 0, halos.position, 1.0), np.arange(len(values))
        each = layout.target.source(layout.candidates)(position.ravel()).average
        part = halos.weight * each.reshape(*position.shape, -1)[lane, :, self.entries]
        is_main = np.arange(part.shape[1]) == part.argmax(axis=1)[:, None]
        factor = safe_divide(part.sum(axis=1, keepdims=True), is_main * part)
        return [halos._replace(weight=halos.weight * factor)]

    def causes(
        self, layout: Layout, lanes: Lanes, found: Range, column: Values
    ) -> Int[Values, " lanes"]:
        """A place in `CAUSES`, by the member of the halo that gives most of the signal."""
        assert layout.target is not None
        table, found, unseen = constant(layout.table), constant(found), self._unseen(layout, lanes)
        setup, wimp = table.candidates.setup, table.candidates.wimp
        v = table.problem.columns.position
        xp = namespace(table, found)
        signal = xp.abs(constant(self.pins(layout).coefficients))[lanes.entry]
        share = found.halo.weight * xp.take_along_axis(xp.asarray(signal), column, axis=1)
        main = xp.take_along_axis(column, xp.argmax(share, axis=1)[:, None], axis=1)[:, 0]

        def boundaries(features: tuple[Features, ...]) -> Places:
            return setup.basis.boundaries(v, onsets(constant(features), wimp), setup.speeds)

        seen, own = boundaries(layout.watching), of_recoils(layout.target.features())
        causes = {
            "unseen": xp.any(unseen & ~boundaries(own)["tail"][None] if own else unseen, axis=1),
            "unseen tail": xp.any(unseen, axis=1),
            "unmodulated": xp.isinf(found.edge),
        }
        for name in CAUSES[4:]:
            if name in seen:
                causes[name] = xp.asarray(seen[name])[main] & (xp.abs(found.edge) > 0)
        return xp.select(list(causes.values()), list(map(CAUSES.index, causes)), 0)

    def _events(self, signals: Signals) -> Float[Values, "columns bins"]:
        if self.harmonic == "average":
            return signals.average
        amplitude: Any = signals.modulation
        return amplitude * (abs(amplitude) > _NOISE * abs(amplitude).max(axis=0, keepdims=True))

    def _unseen(self, layout: Layout, lanes: Lanes) -> Bool[Values, "lanes columns"]:
        """The columns that move an edge outwards, but give nothing in the data or in any limit."""
        problem, others, events = constant(
            (layout.table.problem, layout.null_signals, layout.signals)
        )
        xp, cost = namespace(problem, others, events), problem.columns.cost
        if problem.regulariser is not None:  # amplitudes see a signal that costs next to nothing
            cost = cost + problem.regulariser / REGULARISER
        is_signal = np.arange(len(cost)) >= problem.nuisances
        totals = [xp.where(is_signal, cost, 0.0), *(signal.sum(axis=1) for signal in others)]
        seen = xp.stack([safe_divide(total, total.max()) for total in totals]).sum(axis=0)
        outwards = self._events(events).T[self.entries[lanes.entry]]
        outwards = outwards * np.where(lanes.upper, 1.0, -1.0)[:, None]
        return seen[None] < _BLIND * safe_divide(outwards, events.average.sum(axis=1).max())


class Fraction(Quantity):
    """The amplitude over the average, in some bins of the target: a ratio of two signals."""

    harmonic: str = static(default="modulation")

    def parts(self, layout: Layout) -> tuple[Values, Values]:
        """x and y of the ratio x/y, with a row for each entry."""
        average, amplitude = layout.signals
        assert amplitude is not None
        return amplitude.T[self.entries], average.T[self.entries]

    def pins(self, layout: Layout) -> PinKind:
        raise TypeError("the pin of a ratio depends on its value; use `held`")

    def held(self, layout: Layout, values: Float[Values, " entries"]) -> tuple[PinKind, Values]:
        """The ratio x/y is f where x − f y is zero."""
        x, y = self.parts(layout)
        unit = safe_divide(y, layout.table.problem.column_sizes()[None]).max(axis=1, keepdims=True)
        pins = ProductPin(safe_divide(x - values[:, None] * y, unit))
        return pins, np.full(len(self), NO_AMOUNT)

    def other_truths(self, layout: Layout, halos: Halos, values: Values) -> list[Halos]:
        """None, as no factor on a halo changes a ratio."""
        return []
