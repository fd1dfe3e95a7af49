"""What a detector expects to see without dark matter."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import Pytree, altered, is_traced, static
from ehijax.detectors.curve import Curve, checked_curve
from ehijax.errors import InputError
from ehijax.physics.neutrinos import source_named

#: A spectrum of recoils, or the name of the source of neutrinos that gives it.
Recoils = Curve | str


class Background(Pytree):
    """The expected background in the whole exposure, after all efficiencies.

    Attributes:
        total: events in the window, the paper's N_BG (eq. 3.3).
        at_events: events per unit of the observable at each observed event, b_i (eq. 4.8).
        spectrum: the same as a curve; it serves where `at_events` or `per_bin` is missing.
        per_bin: in each bin, in the unit of the bins' values.
        scale: a factor on all of the above.
        uncertainty: relative standard deviation of the normalisation, which is then profiled out.
        free: whether the normalisation is profiled out with no constraint.
        parts: backgrounds with a `name` and a normalisation each, of which this is the sum. Then
            only its `scale` can be changed directly.
        shared: a name that backgrounds with one normalisation have in common, in any detectors.
        recoils: in place of the first four, a spectrum per keV, kg and day. It passes through the
            detector's response as a signal does, and the detector sets the `total`. Any `per_bin`
            is then the share of it that each bin takes.
        neutrinos: or likewise the name of a source of those.

    >>> print(ehi.load_detector("cdms-ii-si").background.total)
    0.7
    """

    total: Scalar
    at_events: Float[Values, " events"] | None = None
    spectrum: Curve | None = None
    per_bin: Float[Values, " bins"] | None = None
    scale: Scalar = 1.0
    uncertainty: Scalar | None = None
    free: bool = static(default=False)
    parts: tuple["Background", ...] = ()
    name: str = static(default="")
    shared: str | None = static(default=None)
    recoils: Curve | None = None
    neutrinos: str | None = static(default=None)

    def __post_init__(self) -> None:
        for name in ("total", "scale"):
            self._set(**{name: checks.scalar(f"background {name}", getattr(self, name))})
        for name in ("at_events", "per_bin"):
            if (column := getattr(self, name)) is not None:
                self._set(**{name: checks.numbers(f"background {name}", column).reshape(-1)})
        if self.spectrum is not None:
            self._set(spectrum=checked_curve("the background spectrum", self.spectrum))
        if self.recoils is not None:
            self._set(recoils=checked_curve("the background's recoils", self.recoils))
        if self.neutrinos is not None:
            self._set(neutrinos=source_named(self.neutrinos))
        given = self.recoils, self.neutrinos, self.spectrum, self.at_events
        if self.source is not None and sum(x is not None for x in given) > 1:
            raise InputError(
                "recoils or neutrinos give a whole background; remove its other tables"
            )
        if self.uncertainty is not None:
            if self.free:
                raise InputError("a background is either free or has an uncertainty; keep one")
            width = checks.scalar("background uncertainty", self.uncertainty, "positive")
            self._set(uncertainty=width)
        if self.shared is not None and not self.profiled:
            raise InputError(
                f"the shared background {self.shared!r} needs an uncertainty; give one"
            )
        if self.parts:
            self._set(parts=tuple(self.parts))
            own = *given, self.per_bin, self.uncertainty, self.shared
            total = _total(self.parts)
            differs = not is_traced(total, self.total) and not np.isclose(total, self.total)
            if differs or self.free or any(x is not None for x in own):
                raise InputError(
                    "this background is a sum; change its scale, or make Background.of(parts)"
                )

    @classmethod
    def of(cls, parts: Sequence["Background"]) -> "Background":
        """The sum of some `parts`."""
        return cls(_total(parts), parts=tuple(parts))

    @property
    def source(self) -> Recoils | None:
        """Its `recoils` or its `neutrinos`, if it is given by either."""
        return self.neutrinos or self.recoils

    @property
    def components(self) -> tuple["Background", ...]:
        """Its parts with its own scale on them, or else itself."""
        return tuple(altered(x, scale=x.scale * self.scale) for x in self.parts) or (self,)

    def each(self, change: Callable[["Background"], "Background"]) -> "Background":
        """This background with a `change` to each of its parts, or else to itself."""
        if not self.parts:
            return change(self)
        return altered(self, parts=(parts := tuple(map(change, self.parts))), total=_total(parts))

    @property
    def profiled(self) -> bool:
        """Whether the normalisation is fitted, rather than known."""
        return self.free or self.uncertainty is not None or any(x.profiled for x in self.parts)


def _total(parts: Sequence[Background]) -> Scalar:
    return sum(x.scale * x.total for x in parts)
