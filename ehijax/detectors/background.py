"""What a detector expects to see without dark matter."""

from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import Pytree, static
from ehijax.detectors.curve import Curve, checked_curve
from ehijax.errors import InputError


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

    def __post_init__(self) -> None:
        for name in ("total", "scale"):
            self._set(**{name: checks.scalar(f"background {name}", getattr(self, name))})
        for name in ("at_events", "per_bin"):
            if (column := getattr(self, name)) is not None:
                self._set(**{name: checks.numbers(f"background {name}", column).reshape(-1)})
        if self.spectrum is not None:
            self._set(spectrum=checked_curve("the background spectrum", self.spectrum))
        if self.uncertainty is not None:
            if self.free:
                raise InputError("a background is either free or has an uncertainty; keep one")
            width = checks.scalar("background uncertainty", self.uncertainty, "positive")
            self._set(uncertainty=width)

    @property
    def profiled(self) -> bool:
        """Whether the normalisation is fitted, rather than known."""
        return self.free or self.uncertainty is not None
