"""A map of the likelihood over the particle's parameters, as a result."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.pytree import altered, static
from ehijax.detectors.model import Detector
from ehijax.inference.energy_scale import ScaleProfile
from ehijax.inference.particle.map_charts import (
    TWO_PARAMETERS,
    best_mark,
    map_chart,
    speed_chart,
    survivors_chart,
)
from ehijax.inference.particle.ranges import Stretch, stretches
from ehijax.likelihood.model import Likelihood
from ehijax.physics.halos import Halo
from ehijax.physics.parameters import labelled, without
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.levels import PAPER_LEVELS
from ehijax.results.certified import Certified
from ehijax.results.charts import Chart, closed, detector_names
from ehijax.results.describe import (
    cut_note,
    describe_inputs,
    describe_limits,
    halo_name,
    joint_note,
)
from ehijax.results.fields import column, derived, errors, stored
from ehijax.results.summary import Summary

#: A parameter is measured only if its profile rises by this much towards both ends of its range.
RISE = 1.0

UNCALIBRATED = (
    "Levels of Delta L are no confidence levels: with a free halo they can cover far too little;"
    " {how} sets regions by toys."
)

Grid = Float[Values, "*grid"]


class ParameterMap(Certified, kind="parameter-map"):
    """−2 ln L on a grid of one or two parameters.

    Attributes:
        names, axes: the parameters, and their values.
        neg2_log_l: with one dimension for each; inf where nothing can produce an event.
        halo: the standard halo of a `cross_section_map`, and None if the halo is profiled out.
        accuracy: of each point. The error of compressed events is taken at the best one.
        against, cl, method: the null experiments, if `neg2_log_l` is over the halos they allow.
        free_neg2_log_l: then, the minimum over all halos.
        energy_scale: its profile at the best point, if it is a nuisance parameter.
        toys, seed: of the calibration; 0 toys without one.
        p_value: then, of the WIMP at each point. The 90% region is where it is above 0.1.
        calibrated: where that is from the point's own toys, and not from its neighbours'.
        cross_section: σ_ref [cm²], if it is fixed.
        needed_speed: if asked for, the speed [km/s] that some WIMPs must exceed, within ΔL = 2.7 of
            each point's own best fit. It is 0 where the data need no signal, and NaN where the
            null experiments allow no such halo.
        blind: with `against`, where a WIMP survives only because none of those experiments can see
            its best fit. It is None under `jit`, `vmap` and `grad`.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> ehi.parameter_map(lik, {"mass": [7, 9, 12]}).best  # one element cannot measure the mass
    {'mass': None}
    """

    likelihood: Likelihood
    names: tuple[str, ...] = static()
    axes: tuple[Float[Values, " _"], ...] = column(names="names")
    neg2_log_l: Float[Values, "*grid"] = column(infinite=True)
    accuracy: Accuracy = errors("*grid", columns=True)
    halo: Halo | None
    against: tuple[Detector, ...] | None = None
    cl: Scalar | None = None
    method: str | None = static(default=None)
    free_neg2_log_l: Float[Values, "*grid"] | None = column(default=None, infinite=True)
    energy_scale: ScaleProfile | None = None
    toys: int = stored(default=0, static=True, implied=True)
    seed: int = stored(default=0, static=True, implied=True)
    p_value: Grid | None = column(default=None, implied=True)
    calibrated: Bool[Values, "*grid"] | None = column(default=None, implied=True)
    _critical_68: Grid | None = column(default=None, implied=True)
    _critical_90: Grid | None = column(default=None, implied=True)
    cross_section: Scalar | None = stored("cm^2", default=None, implied=True)
    needed_speed: Grid | None = column("km/s", default=None, implied=True, infinite=True)
    blind: Bool[Values, "*grid"] | None = column(default=None, implied=True)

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
        """The parameters that are not measured: their inner level reaches an end of the range."""
        return tuple(
            name
            for name, levels in self._stretches().items()
            if any(any(x.is_open) for x in next(iter(levels.values())))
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

    @property
    def ranges(self) -> dict[str, dict[str, list[tuple[float, float]]]]:
        """For each parameter and level, its separate intervals, with ends between the points.

        The levels are "Delta L 1" and "Delta L 2.7", or with toys "68% CL" and "90% CL". Of two
        parameters, each has the shadow of their region. An interval stops at the end of its axis.
        """
        return {
            name: {level: [x[:2] for x in own] for level, own in levels.items()}
            for name, levels in self._stretches().items()
        }

    def _varied(self) -> dict[str, Values]:
        return dict(zip(self.names, self.axes, strict=True))

    def _table(self) -> Summary:
        """The best point, and each parameter's intervals."""
        title = describe_inputs(self.likelihood, varied=self.names)
        found = self._stretches()
        ranges = {
            level: [", ".join(x.text() for x in own[level]) for own in found.values()]
            for level in self._levels()
        }
        halo = f"any {halo_name(self.likelihood)}" if self.halo is None else self.halo.noun
        notes = *self._survival(), *map(flat_note, self.flat), *self._range_notes(found)
        if self.halo is not None:
            notes += cut_note(self.halo, self.likelihood.v_max)
        else:
            notes += self._top_note()
        if self.cross_section is not None:
            halo += f" and a cross section of {self.cross_section:.3g} cm^2"
        if self.needed_speed is not None:
            needed = closed(
                self.needed_speed[np.asarray(self._height()) <= PAPER_LEVELS[-1]], False
            )
            low, high = (needed.min(), needed.max()) if len(needed) else (np.inf, np.inf)
            notes += (f"The points that fit need WIMPs faster than {low:.0f} to {high:.0f} km/s.",)
        if self.against and self.cl is not None:
            halo += f" that {describe_limits(self.against, self.cl, self.method)} allow"
        return Summary(
            f"Map of {title} for {halo}: lowest -2 ln L = {np.min(self.neg2_log_l):.4f}",
            {
                "parameter": [labelled(name, self.likelihood.wimp) for name in self.names],
                "best on the grid": ["flat" if x is None else x for x in self.best.values()],
                **ranges,
            },
            notes,
        )

    def _top_note(self) -> tuple[str, ...]:
        """A note if the WIMPs that need the most speed are excluded, as `v_max` may do that."""
        lik, height = self.likelihood, np.asarray(self._height())
        if lik.family is not None or lik.basis.modulates:
            return ()
        for axis, (name, values) in enumerate(zip(self.names, self.axes, strict=True)):
            end = {"mass": np.argmin, "delta": np.argmax}.get(name)
            if end and height.take(end(values), axis).min() > PAPER_LEVELS[0]:
                return (
                    f"No WIMP is faster than v_max = {lik.v_max:g} km/s. That, and not the data,"
                    " may be what excludes a small mass or a large delta; raise it to see.",
                )
        return ()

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
        if self.blind is not None and np.any(self.blind):
            note += (
                f" For {np.sum(self.blind)} of those the limits cannot see the fitted speeds at"
                " all, so they test nothing."
            )
        note = " ".join([note, *joint_note(self.against, self.method)])
        if (undecided & fits).any():
            note += f" For {np.sum(undecided & fits)} more, the bounds do not decide."
        if not fits.all():
            note += (
                f" {np.sum(~fits)} fit the data badly even without the limits, and do not count."
            )
        return note, "The ranges above are measured from the best point under the limits."

    def _charts(self) -> list[Chart]:
        """ΔL with the best point, or with null experiments each WIMP's verdict. Toys give both."""
        lik, axes, toys = self.likelihood, self._varied(), self._levels() if self.toys else None
        levels = TWO_PARAMETERS if self.halo is not None and len(axes) > 1 else PAPER_LEVELS
        charts = []
        if self.free_neg2_log_l is not None:
            poor = self.free_neg2_log_l - self.free_neg2_log_l.min() - levels[-1]
            charts.append(survivors_chart(axes, self.delta_l, poor, levels))
        if self.toys or not charts:
            mark = best_mark(self.best, lik.wimp)
            charts.insert(0, map_chart(axes, self._height(), mark, levels, toys))
        remark = f"any {halo_name(lik)}" if self.halo is None else self.halo.noun[2:]
        title, wimp = detector_names(lik), without(lik.wimp, self.names[2:])
        charts = [chart._replace(title=title, wimp=wimp, remark=remark) for chart in charts]
        if self.needed_speed is None:
            return charts
        return [*charts, speed_chart(charts[-1], self.axes, self.needed_speed)]

    def _height(self) -> Float[Values, "*grid"]:
        return self.neg2_log_l - self.neg2_log_l.min()

    def _has_table(self) -> bool:
        return self.halo is None

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        if not np.isfinite(fields["neg2_log_l"].min()):
            raise ValueError("neg2_log_l has no lowest value")
        return super()._restored(**fields)

    def _levels(self) -> dict[str, Any]:
        """The ΔL of each level by its name, the inner one first."""
        if self.toys:
            return {"68% CL": self._critical_68, "90% CL": self._critical_90}
        return {f"Delta L {level:g}": level for level in PAPER_LEVELS}

    def _stretches(self) -> dict[str, dict[str, list[Stretch]]]:
        height = np.asarray(self._height())
        shares = {name: height / np.asarray(level) for name, level in self._levels().items()}

        def along(index: int, share: np.ndarray) -> list[Stretch]:
            lowest = np.moveaxis(share, index, 0).reshape(share.shape[index], -1).min(axis=1)
            return stretches(np.asarray(self.axes[index]), lowest)

        return {
            name: {level: along(index, share) for level, share in shares.items()}
            for index, name in enumerate(self.names)
        }

    def _range_notes(self, found: dict[str, dict[str, list[Stretch]]]) -> Iterator[str]:
        for name, levels in found.items():
            if coarse := [x for x, own in levels.items() if not all(y.is_resolved for y in own)]:
                yield (
                    f"The grid is too coarse in {name} for the range at {' and '.join(coarse)},"
                    " whose ends are rough; use more points there."
                )
        if self.toys:
            tested = np.asarray(self.calibrated).sum()
            yield (
                f"The levels are from {self.toys} toys at each of {tested} WIMPs,"
                " and elsewhere from those of their neighbours."
                if tested < np.size(self.neg2_log_l)
                else f"The levels are from {self.toys} toys at each WIMP."
            )
            if (
                not self.against
                and self.cross_section is None
                and "cross_section" not in self.names
            ):
                yield "In tests on two targets, such a 90% region held the truth in 86% or more."
        elif self.halo is not None:
            yield "Levels of Delta L are no confidence levels; with few events they can cover less."
        elif not self.against and self.likelihood.family is None:
            yield UNCALIBRATED.format(how="calibrate=200")


def explains_signal(found: ParameterMap) -> Bool[np.ndarray, "*grid"]:
    """In a map with limits: where the WIMP, without them, fits nearly as well as the best one."""
    free = np.asarray(found.free_neg2_log_l)
    return free - free.min() <= PAPER_LEVELS[-1]


def flat_note(name: str) -> str:
    """What to say in place of a best value."""
    return (
        f"The profile is flat in {name}: its inner level reaches an end of the range, so there is"
        " no best value."
    )


def with_critical_values(found: ParameterMap, inner: Grid, outer: Grid) -> ParameterMap:
    """The map with each point's critical ΔL from toys, at 68% and at 90%."""
    return altered(found, _critical_68=inner, _critical_90=outer)
