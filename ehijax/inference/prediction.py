"""The events that another detector must expect, as a result."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import static
from ehijax.detectors.model import Detector
from ehijax.inference.charts import Axis, Chart, Markers, Ranges, Rule, across_bins
from ehijax.inference.describe import describe_inputs
from ehijax.inference.exclusion import is_inexact
from ehijax.inference.fields import column, derived, stored
from ehijax.inference.levels import level_headers, level_names
from ehijax.inference.result import AxisSizes, Certified
from ehijax.inference.scale_grid import ScaleProfile
from ehijax.inference.summary import Summary
from ehijax.likelihood.fitted import compression_note
from ehijax.likelihood.model import Likelihood
from ehijax.physics.parameters import declared, labelled

#: What an upper edge can rest on, other than the data. A file holds the place in this list.
CAUSES = {
    "": "",
    "unseen": "is inf{where}: {other} sees speeds that the data do not. Only a null experiment"
    " that sees them can close it",
    "unseen tail": "is inf{where}, but only through speeds that {other} sees in the far tail of"
    " its resolution{remedy}",
    "unmodulated": "is inf{where}: the amplitudes do not bound the unmodulated signal",
    "tail": "is this high{where} only through speeds that the data see in the far tail of their"
    " resolution{remedy}",
    "v_min": "comes from the slowest WIMPs allowed{where}, and depends on v_min",
    "v_max": "comes from the fastest WIMPs allowed{where}, and depends on v_max",
    "v_escape": "comes from the fastest shell{where}, and depends on v_escape",
}

#: An entry is the whole window, one bin, or one value of a parameter.
Edge = Float[Values, "levels entries"]


class Prediction(Certified, kind="prediction"):
    """The range of signal events in a detector, over all halos within ΔL of the best fit.

    Attributes:
        detector: the one whose events are predicted.
        delta_l, cl: each level's ΔL and its confidence level, as χ² with one degree of freedom
            relates them.
        gap, table_error, edge_error: as for a `Band`, with a row for each level. Where a limit
            stops an edge before ΔL does, the first two are shares of that edge.
        edges: of the bins, if there are any.
        name, values: the parameter that is varied, if one is.
        against, limit_cl, method: the null experiments, if only the halos that they allow count.
        least_delta_l: then, the ΔL of the best of those halos, as in the verdict of `compare`.
        energy_scale: its profile, if it is a nuisance parameter; of many WIMPs, the coarsest.

    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> found = ehi.predict_events(lik, ehi.load_detector("supercdms-2014"))
    >>> found.upper.tolist(), found.boundary.tolist()
    ([inf, inf], ['unseen', 'unseen'])
    """

    likelihood: Likelihood
    detector: Detector
    delta_l: Float[Values, " levels"]
    cl: Float[Values, " levels"]
    name: str | None = static()
    values: Float[Values, " entries"] | None = column()
    edges: Float[Values, " edges"] | None
    _least: Edge = column(key="lower", infinite=True)
    _most: Edge = column(key="upper", infinite=True)
    _cause: Int[Values, "levels entries"] = column()
    gap: Edge = column(infinite=True)
    table_error: Edge = column(infinite=True)
    edge_error: Edge = column(infinite=True)
    compression_error: Scalar | None = stored(infinite=True)
    against: tuple[Detector, ...] | None
    limit_cl: Scalar | None
    method: str | None = static()
    least_delta_l: Float[Values, " entries"] | None = column()
    energy_scale: ScaleProfile | None = None

    @property
    def lower(self) -> Float[Values, "levels *entries"]:
        """The fewest events, with an axis for any bins or parameter. NaN if no halo is allowed."""
        return self._shaped(self._least)

    @property
    def upper(self) -> Float[Values, "levels *entries"]:
        """The most events: inf where the detector sees speeds that the data do not."""
        return self._shaped(self._most)

    @property
    def allowed(self) -> Bool[Values, "levels *entries"]:
        """Whether any halo within the level escapes the null experiments."""
        return self.lower >= 0

    @property
    def boundary(self) -> np.ndarray:
        """What each upper edge rests on: "" for the data, or else another key of `CAUSES`."""
        return np.array(list(CAUSES))[self._shaped(np.asarray(self._cause))]

    @property
    @derived(key="causes")
    def _names_of_causes(self) -> list[str]:
        return list(CAUSES)

    def _shaped(self, x: Any) -> Any:
        return x[..., 0] if self.edges is None and self.name is None else x

    def _table(self) -> Summary:
        """A row for each level, or else for each bin or value."""
        names = level_names(self)
        columns: dict[str, Any] = {"level": names, "lower": self.lower, "upper": self.upper}
        if self.name is not None or self.edges is not None:
            header = labelled(self.name, self.likelihood.wimp) if self.name else "bin"
            columns = {header: self._entries() if self.values is None else self.values}
            for name, lower, upper in zip(names, self.lower, self.upper, strict=True):
                columns |= {f"{name} lower": lower, f"{name} upper": upper}
        inputs = describe_inputs(self.likelihood, tuple(self._varied()))
        halo = self.likelihood.basis.halo_name
        title = f"Signal events in {self.detector.name} for any {halo} that fits {inputs}"
        if self.against and self.limit_cl is not None:
            others = ", ".join(detector.name for detector in self.against)
            title += f" and that the {100 * self.limit_cl:.4g}% CL limits of {others} allow"
        return Summary(title, columns, tuple(self._notes(names)))

    def _notes(self, names: list[str]) -> Iterator[str]:
        levels = ", ".join(f"{level:.4g}" for level in self.delta_l)
        whose = "each WIMP's own best fit" if self.name else "the best fit"
        yield (
            f"Delta L = {levels} from {whose}{' without the limits' * bool(self.against)}; with few"
            " events the levels are approximate. These are mean numbers, without background."
        )
        if self.edges is not None:
            yield "Each bin's edges come from halos of their own, so they do not add up."
        if (empty := np.isnan(self._least)).any():
            least = np.min(np.asarray(self.least_delta_l)[empty.any(axis=0)])
            where = self._where(empty[empty.any(axis=1)][-1], bins=False)
            halo = self.likelihood.basis.halo_name
            yield (
                f"nan: no {halo} at {np.array(names)[empty.any(axis=1)][-1]} or below escapes the"
                f" limits{where}, so nothing is predicted there. The best allowed {halo} has"
                f" Delta L = {least:.2f}{' or more' * bool(self.name)}."
            )
        cure = "" if self.likelihood.basis.modulates else "; a higher v_min leaves them out"
        for code, text in enumerate(CAUSES.values()):
            if text and (chosen := (np.asarray(self._cause) == code).any(axis=0)).any():
                words = text.format(
                    where=self._where(chosen), other=self.detector.name, remedy=cure
                )
                yield f"The upper edge {words}."
        if is_inexact(self.against or (), self.method) and not self.certified:
            yield 'The optimum interval may leave a range too wide; method="maximum-gap" is exact.'

    def _entries(self) -> list[str]:
        if self.edges is None:
            return [f"{x:.4g}" for x in np.asarray(self.values)]
        return [f"{a:g} to {b:g} {self.detector.unit}" for a, b in itertools.pairwise(self.edges)]

    def _where(self, chosen: Bool[np.ndarray, " entries"], bins: bool = True) -> str:
        """The `chosen` entries in words, unless they are all."""
        if chosen.all() or not (bins or self.name):
            return ""
        runs = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
        if self.edges is not None:
            spans = (f"{self.edges[a]:g} to {self.edges[b]:g}" for a, b in runs)
            return f" from {' and '.join(spans)} {self.detector.unit}"
        entries = self._entries()
        spans = (" to ".join(dict.fromkeys([entries[a], entries[b - 1]])) for a, b in runs)
        return f" for {self.name} = {', '.join(spans)}"

    def _caveats(self) -> tuple[str, ...]:
        error = self.compression_error
        return () if error is None else (compression_note(float(error)),)

    def _varied(self) -> Mapping[str, Values]:
        return {} if self.name is None or self.values is None else {self.name: self.values}

    def _charts(self) -> list[Chart]:
        """The ranges against the parameter, or across each bin or the window."""
        order, wimp = np.argsort(self.delta_l), self.likelihood.wimp
        lower, upper = np.asarray(self._least)[order], np.asarray(self._most)[order]
        if self.name is not None:
            x, axis = np.asarray(self.values), Axis(self.name, declared(self.name, wimp).log)
        else:
            edges = np.asarray(self.detector.window if self.edges is None else self.edges)
            x, lower, upper = map(np.asarray, across_bins(edges, lower, upper))
            axis = Axis(f"observed [{self.detector.unit}]")
        closed = np.append(lower, upper)
        closed = np.append(closed[(closed > 0) & (closed < np.inf)], 1.0)
        # Far below one event a number means nothing, and far above the rest it is as good as open.
        low = max(closed.min(), min(closed[:-1].max(initial=1.0), 1.0) * 1e-3)
        frame = low / 3, min(closed.max(), 1e6 * np.median(closed), 1e10) * 10
        labels = [level_names(self)[level] for level in order]
        layers: list[Any] = [Ranges(x, lower, upper, labels), Rule("y", 1.0, "one event")]
        # A logarithmic axis shows neither of these as a range.
        halo = self.likelihood.basis.halo_name
        blanks = {f"no {halo} is allowed": np.isnan(upper[-1]), "no events": upper[-1] == 0}
        for label, blank in blanks.items():
            if blank.any():
                layers.append(Markers(x[blank], np.full(blank.sum(), 1.5 * frame[0]), label))
        y = Axis("signal events", log=True, limits=frame)
        return [Chart(axis, y, layers, f"{self.detector.name}, any {halo}", wimp)]

    def _axes(self) -> AxisSizes:
        entries = 1 if self.edges is None else len(self.edges) - 1
        along = entries if self.values is None else len(self.values)
        return {"levels": level_headers(self), "entries": along}

    @classmethod
    def _restored(cls, **fields: Any) -> Self:
        if not np.isin(fields["_cause"], range(len(CAUSES))).all():
            raise ValueError("cause has an unknown entry")
        if (fields["name"] is None) != (fields["values"] is None):
            raise ValueError("name and values do not go together")
        return cls(**fields)
