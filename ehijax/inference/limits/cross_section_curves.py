"""Limits on the cross section along a parameter of the WIMP."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.host import tracing
from ehijax.core.notes import General
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.errors import InputError
from ehijax.inference.limits.base import Limit
from ehijax.inference.limits.curves import DetectorCurves
from ehijax.inference.limits.family_limits import has_strongest
from ehijax.inference.limits.upper import checked_detectors, on_cross_section, strongest_limit
from ehijax.inference.varied import Varied
from ehijax.likelihood.model import highest_speed
from ehijax.physics.halo_family import HaloFamily, has_many_members
from ehijax.physics.halos import Halo, HaloFunction, StandardHalo
from ehijax.physics.interactions import Wimp
from ehijax.physics.interactions.frozen import thawed
from ehijax.physics.parameters import declared, labelled
from ehijax.profile.accuracy import Accuracy
from ehijax.profile.limit_methods import ANNIHILATIONS, by_likelihood, limit_method
from ehijax.profile.nulls import is_inexact, require_own_level
from ehijax.response.arguments import frozen_for
from ehijax.response.basis import Basis
from ehijax.response.sampling import unit_halo
from ehijax.results.charts import Axis, Chart, Curve, Layer, Ranges, closed
from ehijax.results.describe import cut_note, describe_halo, describe_wimp, halo_label
from ehijax.results.fields import column, option, stored
from ehijax.results.summary import Summary, distinct
from ehijax.runtime.blocks import run_on_host
from ehijax.runtime.runs import Monitor

_MOST_POINTS = 10_000
#: The WIMPs that make one task.
_WIMPS = 4

Points = Float[Values, " masses"]
Curves = Float[Values, "detectors masses"]


class CrossSectionLimits(DetectorCurves, kind="cross-section-limits"):
    """What `limit_curves` gives: each detector's limit for a halo, or the weakest for a family.

    Attributes:
        halo: None if it was a function.
        name: the parameter that has the `values`, in place of that of `wimp`.
        mass: the WIMP's at each of them.
        limits: inf where a detector is blind.
        v_max: the speed above which the halo is left out, if one was given.
        strongest: for a family, the other extreme; NaN where the method has none.
        reference: for a family, the limit for its first reference, or else for the standard halo.
        together: for a family and several detectors, the weakest limit that they give together.
        rests_on_v_max: where a weakest limit would be weaker still with faster WIMPs.
        basis: "shells" if the family's halos are isotropic.
    """

    halo: Halo | HaloFamily | None
    methods: tuple[str, ...] = stored(along="detectors", static=True)
    cl: Scalar
    mass: Points = column("GeV")
    limits: Curves = column("cm^2", infinite=True)
    v_max: Scalar | None = option("km/s", default=None)
    strongest: Curves | None = column("cm^2", infinite=True, default=None, implied=True)
    basis: str = stored(default="steps", static=True, implied=True)
    name: str = stored(default="mass", static=True, implied=True)
    _other: Points | None = column(key="values", names="name", default=None, implied=True)
    reference: Curves | None = column("cm^2", infinite=True, default=None, implied=True)
    together: Points | None = column("cm^2", infinite=True, default=None, implied=True)
    rests_on_v_max: Bool[Values, " masses"] | None = column(default=None, implied=True)
    _doubts: tuple[str, ...] = stored(default=(), static=True, empty=True, implied=True)

    @property
    def values(self) -> Points:
        """Those of the parameter `name`."""
        return self.mass if self._other is None else self._other

    def _varied(self) -> dict[str, Values]:
        return {self.name: self.values}

    def _has_table(self) -> bool:
        return has_many_members(self.halo) or self.basis == "shells"

    def _highest_speed(self) -> float:
        return float(highest_speed(self.halo) if self.v_max is None else self.v_max)

    def _shortfalls(self) -> tuple[str, ...]:
        return self._doubts

    def _table(self) -> Summary:
        columns = {labelled(self.name, self.wimp): self.values}
        if self.together is not None:
            columns["together, weakest"] = self.together
        kinds = {", weakest" if self._has_table() else "": self.limits}
        kinds |= {", reference": self.reference, ", strongest": self.strongest}  # type: ignore[dict-item]
        for index, name in enumerate(distinct(self._names)):
            own = {name + kind: x[index] for kind, x in kinds.items() if x is not None}
            columns |= {header: x for header, x in own.items() if not np.isnan(x).all()}
        title = f"{self._level()} on the cross section [cm^2] for {self._halos()}"
        wimp = describe_wimp(self.wimp, varied=(self.name,))
        return Summary(f"{title} ({wimp})", columns, tuple(self._notes()))

    def _notes(self) -> Iterator[str]:
        yield from self._method_notes(self.methods, self.cl)
        if isinstance(self.halo, Halo):
            yield from cut_note(self.halo, self.v_max)
        if not self._has_table():
            return
        yield "Only the weakest limit holds for the whole family."
        if self.reference is not None:
            yield f"The reference is {self._reference_name()}."
        if self.strongest is not None and np.isnan(self.strongest).any():
            yield General("Gaps, ratios and telescopes give no strongest limit.")
        if self.together is not None:
            yield "Together, each limit holds at its own level. That is no joint confidence level."
        elif self.reference is not None and len(self.detectors) > 1:
            yield 'A likelihood ratio gives no limit together with others; method="cls" does.'
        if self.rests_on_v_max is not None and np.any(self.rests_on_v_max):
            ends = np.asarray(self.values)[np.asarray(self.rests_on_v_max)]
            where = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (ends.min(), ends.max())))
            top = (
                "v_escape" if self.basis == "shells" else f"v_max = {self._highest_speed():g} km/s"
            )
            yield (
                f"For {self.name} = {where} a weakest limit rests on WIMPs at {top}, and faster"
                " ones would weaken it."
            )

    def _level(self) -> str:
        is_own = any(x == ANNIHILATIONS for x in self.methods) and self.cl != 0.9
        return f"{100 * self.cl:.4g}% CL limits" + (" (a telescope's at its own)" if is_own else "")

    def _halos(self) -> str:
        isotropic = ", isotropic in the Galaxy" if self.basis == "shells" else ""
        return describe_halo(self.halo) + isotropic

    def _reference_name(self) -> str:
        assert isinstance(self.halo, HaloFamily)
        return "the first halo" if len(self.halo.halos) > 1 else _reference_of(self.halo).noun

    def _charts(self) -> list[Chart]:
        x, is_family = np.asarray(self.values), self._has_table()
        layers = list(self._family_layers(x) if is_family else self._curves(x, self.limits))
        across = Axis(self.name, log=declared(self.name, self.wimp).log and x.min() > 0)
        up = Axis("cross_section", log=True)
        if is_family and (drawn := [closed(x.y) for x in layers if isinstance(x, Curve)]):
            floors = [y.min() for y in drawn if len(y)]
            up = up._replace(limits=(min(floors) / 5, max(floors) * 1e4) if floors else None)
        return [Chart(across, up, layers, self._level(), self.wimp, halo_label(self.halo), lines=2)]

    def _family_layers(self, x: Values) -> Iterator[Layer]:
        """Each detector in one colour. A weakest limit that is nowhere finite is left out."""
        for index, (name, weakest) in enumerate(
            zip(distinct(self._names), self.limits, strict=True)
        ):
            has_limit = np.isfinite(weakest).any()
            if has_limit or self.reference is None:
                yield Curve(x, weakest, f"{name}, weakest", "limit", name)
            if self.reference is not None:
                label = f"{name}, {self._reference_name().partition(' ')[2]}"
                role = "reference" if has_limit else "limit"
                yield Curve(x, self.reference[index], label, role, name)
            low = np.full(len(x), np.nan) if self.strongest is None else self.strongest[index]
            if has_limit and not np.isnan(low).all():
                yield Ranges(x, low[None], weakest[None], [f"{name}, other halos"], follows=True)
        if self.together is not None:
            is_any = isinstance(self.halo, HaloFamily) and self.halo.substructure == 1
            yield Curve(
                x, self.together, f"together, {'any halo' if is_any else 'weakest'}", "joint"
            )


def limit_curves(
    detectors: Detector | Sequence[Detector],
    wimp: Wimp,
    halo: Halo | HaloFamily | HaloFunction,
    cl: Scalar = 0.9,
    *,
    axes: Mapping[str, ValuesLike] | None = None,
    method: str | None = None,
    v_max: Scalar | None = None,
    basis: Basis | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> CrossSectionLimits:
    """Each detector's `cross_section_limit` along a parameter, as a result that saves and draws.

    For a family it has the weakest limit, the strongest, and that of the reference halo. With
    several detectors it also has the weakest that they give `together`.

    Args:
        axes: one parameter of the WIMP with its values, such as `{"mass": [10, 100, 1000]}`.
        cl, method, v_max, basis: as for `cross_section_limit`.
        progress, checkpoint: as for `profile_scan`.

    >>> silicon, halo = ehi.load_detector("cdms-ii-si"), ehi.StandardHalo()
    >>> curves = ehi.limit_curves([silicon], ehi.Wimp(9.0), halo, axes={"mass": [9, 20]})
    >>> print(f"{curves.limits[0, 0]:.3g}")
    7.21e-41
    """
    if tracing():
        raise InputError("limit_curves cannot be traced; use cross_section_limit there")
    group, cl = checked_detectors(detectors), checks.scalar("cl", checks.confidence_level(cl))
    wimp, methods = frozen_for(wimp, *group), tuple(limit_method(x, method) for x in group)
    varied = Varied.checked({"mass": wimp.mass} if axes is None else axes, "a curve", _MOST_POINTS)
    wimps, known = [x for _, x in varied.wimps(wimp, group)], isinstance(halo, Halo | HaloFamily)
    masses = np.array([x.mass for x in wimps], float)
    if not known and np.any(masses != wimp.mass):
        raise InputError("a halo function holds for one mass; vary it with a StandardHalo")

    if all(x == ANNIHILATIONS for x in methods):
        require_own_level(cl, method)
    asked = _Asked(group, halo, cl, method, v_max, basis)

    def task(chosen: slice) -> list[Values]:
        fields, accuracy = jax.tree.map(lambda *x: np.array(x), *map(asked.at, wimps[chosen]))
        return [*(fields[key] for key in asked.fields()), *accuracy]

    inputs = asked._replace(halo=halo if known else unit_halo(asked.halo, wimp, v_max)), wimps
    found = run_on_host(task, inputs, len(wimps), _WIMPS, Monitor(progress, checkpoint), "limits")
    own: dict[str, Any] = {key: x.T for key, x in zip(asked.fields(), found, strict=False)}
    accuracy = Accuracy(*found[len(own) :])
    accuracy.warn(has_only_bounds=is_inexact(group, method))
    (name,), (values,) = varied
    return CrossSectionLimits(
        group,
        thawed(wimp),
        halo if known else None,  # type: ignore[arg-type]
        methods,
        cl,
        masses,
        v_max=v_max,
        basis="shells" if basis is not None and basis.modulates else "steps",
        name=name,
        _other=None if name == "mass" else values,
        _doubts=tuple(f"{note}." for note, _ in accuracy.shortfalls()),
        **own,
    )


class _Asked(NamedTuple):
    """The arguments of `limit_curves` that hold for every WIMP."""

    detectors: tuple[Detector, ...]
    halo: Any
    cl: Scalar
    method: str | None
    v_max: Scalar | None
    basis: Basis | None

    def fields(self) -> list[str]:
        """Those of the result that arise."""
        if not has_many_members(self.halo) and self.basis is None:
            return ["limits"]
        combine = len(self.detectors) > 1 and not by_likelihood(self.detectors, self.method)
        return ["limits", "reference", "strongest", "rests_on_v_max", *["together"] * combine]

    def at(self, wimp: Wimp) -> tuple[dict[str, Values], Accuracy]:
        """Each of those for one `wimp`, and the worst accuracy of any."""
        accuracies = [Accuracy()]

        def value(limit: Limit) -> Values:
            found, accuracy = limit.observed()
            accuracies.append(accuracy)
            return np.asarray(found)

        weakest = [self._limit(on_cross_section, [x], wimp) for x in self.detectors]
        found: dict[str, Any] = {"limits": list(map(value, weakest))}
        if "together" in self.fields():
            weakest.append(self._limit(on_cross_section, self.detectors, wimp))
            found["together"] = value(weakest[-1])
        if "reference" in self.fields():
            usual = self._replace(halo=_reference_of(self.halo), basis=None)
            found["reference"] = [
                value(usual._limit(on_cross_section, [x], wimp)) for x in self.detectors
            ]
            found["strongest"] = [
                value(self._limit(strongest_limit, [x], wimp))
                if has_strongest(x, self.method)
                else np.nan
                for x in self.detectors
            ]
            found["rests_on_v_max"] = any(x.rests_on_top for x in weakest)
        return {key: np.array(x) for key, x in found.items()}, Accuracy().joined(*accuracies)

    def _limit(self, kind: Callable[..., Limit], chosen: Sequence[Detector], wimp: Wimp) -> Limit:
        is_own = all(isinstance(x, Telescope) for x in chosen)
        cl, method = (0.9, None) if is_own else (self.cl, self.method)
        return kind(chosen, wimp, self.halo, cl, method, self.v_max, self.basis)


def _reference_of(family: HaloFamily) -> Halo:
    return family.halos[0] if family.halos else StandardHalo(rho=family.least_density)
