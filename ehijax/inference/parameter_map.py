"""A map over the particle's parameters, as a result."""

from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.pytree import static
from ehijax.detectors.model import Detector
from ehijax.inference.describe import cut_note, describe_inputs
from ehijax.inference.fields import column, derived, stored
from ehijax.inference.levels import PAPER_LEVELS
from ehijax.inference.result import Certified
from ehijax.inference.scale_grid import ScaleProfile
from ehijax.inference.summary import Summary
from ehijax.likelihood.fitted import compression_note
from ehijax.likelihood.model import Likelihood
from ehijax.physics.halos import StandardHalo
from ehijax.physics.parameters import labelled

#: A parameter is measured only if its profile rises by this much towards both ends of its range.
RISE = 1.0


class ParameterMap(Certified, kind="parameter-map", plot="parameter_map"):
    """−2 ln L on a grid of one or two parameters.

    Attributes:
        names, axes: the parameters, and their values.
        neg2_log_l: with one dimension for each; inf where nothing can produce an event.
        halo: the standard halo of a `cross_section_map`, and None if the halo is profiled out.
        gap, table_error, compression_error: as for a `Fit`; the last is taken at the best point.
        against, cl, method: the null experiments, if `neg2_log_l` is over the halos they allow.
        free_neg2_log_l: then, the minimum over all halos.
        energy_scale: its profile at the best point, if it is a nuisance parameter.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.parameter_map(lik, {"mass": [7, 9, 12]}).best  # one element cannot measure the mass
    {'mass': None}
    """

    likelihood: Likelihood
    names: tuple[str, ...] = static()
    axes: tuple[Float[Values, " _"], ...] = column(names="names")
    neg2_log_l: Float[Values, "*grid"] = column(infinite=True)
    gap: Float[Values, "*grid"] = column(infinite=True)
    halo: StandardHalo | None
    table_error: Float[Values, "*grid"] | None = column(default=None, infinite=True)
    compression_error: Scalar | None = stored(default=None, infinite=True)
    against: tuple[Detector, ...] | None = None
    cl: Scalar | None = None
    method: str | None = static(default=None)
    free_neg2_log_l: Float[Values, "*grid"] | None = column(default=None, infinite=True)
    energy_scale: ScaleProfile | None = None

    @property
    @derived(column_after="neg2_log_l")
    def delta_l(self) -> Float[Values, "*grid"]:
        """`neg2_log_l` less its lowest value. With `against`, the `delta_l` of each verdict."""
        if self.free_neg2_log_l is None:
            return self._height()
        xp, possible = namespace(self.neg2_log_l), self.free_neg2_log_l < np.inf
        rise = self.neg2_log_l - xp.where(possible, self.free_neg2_log_l, 0.0)
        return xp.maximum(rise, 0.0)

    @property
    @derived()
    def flat(self) -> tuple[str, ...]:
        """The parameters that are not measured: ΔL stays below 1 up to an end of their range."""
        return tuple(
            name
            for name, axis, (low, high) in zip(self.names, self.axes, self._ranges(), strict=True)
            if low == np.min(axis) or high == np.max(axis)
        )

    @property
    @derived()
    def best(self) -> dict[str, float | None]:
        """The best grid point, with None for each parameter that is `flat`."""
        point = np.unravel_index(np.argmin(self.neg2_log_l), np.shape(self.neg2_log_l))
        return {
            name: None if name in self.flat else float(axis[index])
            for name, axis, index in zip(self.names, self.axes, point, strict=True)
        }

    def _varied(self) -> dict[str, Values]:
        return dict(zip(self.names, self.axes, strict=True))

    def _table(self) -> Summary:
        """The best point, and the range in which each parameter's profile is below 1."""
        title = describe_inputs(self.likelihood, varied=self.names)
        low, high = np.transpose(self._ranges())
        halo = f"any {self.likelihood.basis.halo_name}" if self.halo is None else "a standard halo"
        notes = *self._survival(), *map(flat_note, self.flat)
        if self.halo is not None:
            notes += cut_note(self.halo, self.likelihood.v_max)
        if self.against and self.cl is not None:
            names = ", ".join(detector.name for detector in self.against)
            halo += f" that the {100 * self.cl:.4g}% CL limits of {names} allow"
        return Summary(
            f"Map of {title} for {halo}: lowest -2 ln L = {np.min(self.neg2_log_l):.4f}",
            {
                "parameter": [labelled(name, self.likelihood.wimp) for name in self.names],
                "best on the grid": ["flat" if x is None else x for x in self.best.values()],
                "Delta L < 1 from": low,
                "to": high,
            },
            notes,
        )

    def _survival(self) -> tuple[str, ...]:
        """How many WIMPs the null experiments leave."""
        if self.free_neg2_log_l is None:
            return ()
        level, fits = PAPER_LEVELS[-1], explains_signal(self)
        allowed = np.asarray(self.delta_l) <= level
        undecided = ~allowed & (np.asarray(self.delta_l) - np.asarray(self.gap) <= level)
        note = (
            f"For {np.sum(allowed & fits)} of {fits.size} WIMPs, some halo within Delta L ="
            f" {level:g} of that WIMP's best fit escapes every limit."
        )
        if (undecided & fits).any():
            note += f" For {np.sum(undecided & fits)} more, the bounds do not decide."
        if not fits.all():
            note += (
                f" {np.sum(~fits)} fit the data badly even without the limits, and do not count."
            )
        return (note,)

    def _height(self) -> Float[Values, "*grid"]:
        return self.neg2_log_l - self.neg2_log_l.min()

    def _caveats(self) -> tuple[str, ...]:
        error = self.compression_error
        return () if error is None else (compression_note(float(error)),)

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        if not np.isfinite(fields["neg2_log_l"].min()):
            raise ValueError("neg2_log_l has no lowest value")
        return cls(**fields)

    def _ranges(self) -> list[tuple[float, float]]:
        near = np.nonzero(np.asarray(self._height()) < RISE)
        values = [np.asarray(axis)[index] for axis, index in zip(self.axes, near, strict=True)]
        return [(x.min(), x.max()) for x in values]


def explains_signal(found: ParameterMap) -> Bool[np.ndarray, "*grid"]:
    """In a map with limits: where the WIMP, without them, fits nearly as well as the best one."""
    free = np.asarray(found.free_neg2_log_l)
    return free - free.min() <= PAPER_LEVELS[-1]


def flat_note(name: str) -> str:
    """What to say in place of a best value."""
    return (
        f"The profile is flat in {name}: Delta L stays below {RISE:g} up to an end of the range,"
        " so there is no best value."
    )
