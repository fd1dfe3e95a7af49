"""Result format 1: the keys of each kind of result. `docs/result-files.md` explains them.

Every file must open in every later release, so keys may be added but never renamed or removed.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ehijax.inference.band import Band, level_names
from ehijax.inference.comparison import Comparison
from ehijax.inference.compatibility import Compatibility
from ehijax.inference.crosses import Crosses
from ehijax.inference.fit import BOUNDARIES, Fit
from ehijax.inference.parameter_fit import ParameterFit
from ehijax.inference.parameters import ParameterMap, labelled
from ehijax.inference.result import Search
from ehijax.inference.scan import Scan
from ehijax.io.detectors.document import to_document
from ehijax.io.results import inputs as given
from ehijax.io.results.results import CrossSectionLimits, Limits
from ehijax.io.results.values import Column, Section, damaged, strict
from ehijax.likelihood import terms

Table = dict[str, Any]

#: The unit of each key that has one, wherever it stands.
UNITS = {
    **dict.fromkeys(("v", "v_low", "v_high", "v_min", "v_max"), "km/s"),
    **dict.fromkeys(("v0", "v_earth", "v_escape"), "km/s"),
    **dict.fromkeys(("eta", "lower", "upper", "limits"), "1/day"),
    **dict.fromkeys(("mass", "mediator_mass"), "GeV"),
    "delta": "keV",
    "rho": "GeV/cm^3",
    "cross_section": "cm^2",
}


class Kind(NamedTuple):
    """How one class of result is written and read."""

    result: type
    write: Callable[[Any], Table]
    read: Callable[[Section, Section], Any]  #: from its own keys and the inputs
    inputs: Callable[[Any], Table]
    units: dict[str, str] = UNITS


def _column(result: Any, key: str, axis: int | None = None) -> Column:
    return Column(f"{key} [{UNITS[key]}]" if key in UNITS else key, getattr(result, key), axis)


def _columns(result: Any, *keys: str) -> Table:
    return {key: _column(result, key) for key in keys}


def _rows(result: Any, key: str, labels: Iterable[str], unit: str | None = None) -> list[Column]:
    """A column for each row of an array."""
    suffix = f" [{unit or UNITS[key]}]" if key in UNITS else ""
    pairs = zip(labels, getattr(result, key), strict=True)
    return [Column(f"{key} {label}{suffix}", row) for label, row in pairs]


def _values(result: Any, *keys: str) -> Table:
    return {key: getattr(result, key) for key in keys}


def _write_search(search: Search | None) -> Table:
    return {} if search is None else {"search": search._asdict()}


def _read_search(own: Section) -> Search | None:
    if not own.has("search"):
        return None
    get = own.section("search").get
    return Search(get("optimizer", str), get("starts", int), get("iterations", int))


def _write_fit(fit: Fit) -> Table:
    return (
        _columns(fit, "v", "eta", "signal_events", "boundary")
        | _values(fit, "neg2_log_l", "gap", "certified", "method", "background_scale")
        | {"q_weights": fit._pull}
        | _write_search(fit._search)
    )


def _read_fit(own: Section, inputs: Section) -> Fit:
    likelihood = given.read_likelihood(inputs)
    rows, _ = terms.dimensions(likelihood.detectors)
    own.require_size("q_weights", "rows?", rows)
    v, eta, events = (own.array(key, "steps?") for key in ("v", "eta", "signal_events"))
    if np.any(eta <= 0) or np.any(np.diff(eta) > 0) or np.any(np.diff(v) < 0):
        raise damaged("the best fit does not fall with speed")
    codes = [list(BOUNDARIES).index(kind) for kind in own.texts("boundary", "steps?", BOUNDARIES)]
    return Fit(
        method=own.get("method", str),
        likelihood=likelihood,
        neg2_log_l=own.array("neg2_log_l", infinite=True),
        gap=own.array("gap", infinite=True),
        background_scale=own.array("background_scale", "backgrounds?"),
        _v=np.append(v, likelihood.v_max),
        _eta=np.append(eta, 0.0),
        _signal_events=np.append(events, 0.0),
        _boundary=np.append(codes, 0.0),
        _pull=own.array("q_weights", "rows?", infinite=True),
        _search=_read_search(own),
    )


def _with_fit(result: Any) -> Table:
    return {"fit": strict(_write_fit(result.fit))}


def _fit_inputs(result: Any) -> Table:
    return given.write_likelihood(result.fit.likelihood)


def _write_scan(scan: Scan) -> Table:
    axes = {"v": _column(scan, "v", 0), "eta": _column(scan, "eta", 1)}
    values = _values(scan, "certified", "method") | _write_search(scan._search)
    return axes | _columns(scan, "delta_l", "gap") | values | _with_fit(scan)


def _read_scan(own: Section, inputs: Section) -> Scan:
    return Scan(
        fit=_read_fit(own.section("fit"), inputs),
        v=own.array("v", "speeds"),
        eta=own.array("eta", "heights"),
        **{key: own.array(key, "speeds", "heights", infinite=True) for key in ("delta_l", "gap")},
        method=own.get("method", str),
        _search=_read_search(own),
    )


def _write_band(band: Band) -> Table:
    names = level_names(band)
    if len(set(names)) < len(names):
        names = [f"level {number}" for number in range(len(names))]
    return (
        _columns(band, "v")
        | _values(band, "delta_l", "cl")
        | {key: _rows(band, key, names) for key in ("lower", "upper", "critical", "gap")}
        | _columns(band, "calibrated")
        | _values(band, "certified", "toys", "seed")
        | _with_fit(band)
    )


def _read_band(own: Section, inputs: Section) -> Band:
    return Band(
        fit=_read_fit(own.section("fit"), inputs),
        v=own.array("v", "speeds"),
        **{key: own.array(key, "levels") for key in ("delta_l", "cl")},
        **{key: own.array(key, "levels", "speeds") for key in ("lower", "critical")},
        **{key: own.array(key, "levels", "speeds", infinite=True) for key in ("upper", "gap")},
        calibrated=own.array("calibrated", "speeds").astype(bool),
        toys=own.get("toys", int),
        seed=own.get("seed", int),
    )


def _write_comparison(comparison: Comparison) -> Table:
    names = [detector.name for detector in comparison.against]
    return _values(comparison, "verdict", "compatible") | {
        "cuts": [cut._asdict() for cut in comparison.cuts],
        "against": names,
        "band": _write_band(comparison.band),
        "limits": _rows(comparison, "limits", _distinct(names)),
        **_values(comparison, "cl", "method"),
    }


def _read_comparison(own: Section, inputs: Section) -> Comparison:
    band, against = _read_band(own.section("band"), inputs), given.read_detectors(inputs, "against")
    own.require_size("limits", "detectors", len(against))
    own.require_size("limits", "speeds", len(band.v))
    return Comparison(
        band=band,
        against=against,
        limits=own.array("limits", "detectors", "speeds", infinite=True),
        cl=own.array("cl"),
        method=own.get("method", str) if own.has("method") else None,
    )


def _comparison_inputs(comparison: Comparison) -> Table:
    return _fit_inputs(comparison.band) | {"against": list(map(to_document, comparison.against))}


def _write_compatibility(test: Compatibility) -> Table:
    values = _values(
        test, "statistic", "p_value", "p_error", "separate", "gap", "certified", "seed"
    )
    return values | _columns(test, "toy_statistics") | _with_fit(test)


def _read_compatibility(own: Section, inputs: Section) -> Compatibility:
    fit = _read_fit(own.section("fit"), inputs)
    own.require_size("separate", "detectors", len(fit.likelihood.detectors))
    return Compatibility(
        fit=fit,
        separate=own.array("separate", "detectors"),
        **{key: own.array(key) for key in ("statistic", "p_value", "p_error")},
        toy_statistics=own.array("toy_statistics", "toys", infinite=True),
        gap=own.array("gap", infinite=True),
        seed=own.get("seed", int),
    )


def _write_map(found: ParameterMap) -> Table:
    pairs = enumerate(zip(found.names, found.axes, strict=True))
    return (
        _values(found, "names", "best", "flat")
        | {"axes": {name: Column(labelled(name), axis, i) for i, (name, axis) in pairs}}
        | _columns(found, "neg2_log_l", "delta_l", "gap")
        | _values(found, "certified")
    )


def _read_map(own: Section, inputs: Section) -> ParameterMap:
    names = own.texts("names", "parameters")
    dimensions = [f"axis {number}" for number in range(len(names))]
    values = {key: own.array(key, *dimensions, infinite=True) for key in ("neg2_log_l", "gap")}
    axes = tuple(own.section("axes").array(name, name + " axis") for name in names)
    if values["gap"].shape != tuple(map(len, axes)) or not np.isfinite(values["neg2_log_l"].min()):
        raise damaged("neg2_log_l does not suit the axes")
    halo = given.read_halo(inputs) if inputs.has("halo") else None
    return ParameterMap(given.read_likelihood(inputs), names, axes, **values, halo=halo)


def _map_inputs(found: ParameterMap) -> Table:
    halo = {} if found.halo is None else {"halo": given.write_halo(found.halo)}
    return given.write_likelihood(found.likelihood) | halo


def _write_parameter_fit(found: ParameterFit) -> Table:
    return _values(found, "best", "flat", "neg2_log_l", "delta_l_at_bounds", "converged") | {
        "values": found._values,
        **_write_search(found._search),
        "survey": _write_map(found.survey),
        **_with_fit(found),
    }


def _read_parameter_fit(own: Section, inputs: Section) -> ParameterFit:
    survey = _read_map(own.section("survey"), inputs.section("survey"))
    own.require_size("values", "parameters", len(survey.names))
    own.require_size("delta_l_at_bounds", "bounds", 2)
    return ParameterFit(
        fit=_read_fit(own.section("fit"), inputs),
        survey=survey,
        delta_l_at_bounds=own.array("delta_l_at_bounds", "parameters", "bounds", infinite=True),
        _values=own.array("values", "parameters"),
        converged=own.get("converged", bool),
        _search=_read_search(own),
    )


def _parameter_fit_inputs(found: ParameterFit) -> Table:
    return _fit_inputs(found) | {"survey": _map_inputs(found.survey)}


_CROSS_KEYS = "v", "v_low", "v_high", "eta", "lower", "upper"


def _write_crosses(found: Crosses) -> Table:
    return _values(found, "name", "modulation", "cl", "edges") | _columns(found, *_CROSS_KEYS)


def _read_crosses(own: Section, inputs: Section) -> Crosses:
    bars = {key: own.array(key, "bins") for key in _CROSS_KEYS}
    own.require_size("edges", "edges", len(bars["v"]) + 1)
    options = inputs.section("options")
    return Crosses(
        name=own.get("name", str),
        modulation=own.get("modulation", bool),
        edges=own.array("edges", "edges"),
        cl=own.array("cl"),
        **bars,
        detector=given.read_detectors(inputs)[0],
        wimp=given.read_wimp(inputs),
        v_max=options.array("v_max"),
        element=options.get("element", str) if options.has("element") else None,
        subtract_background=options.get("subtract_background", bool),
    )


def _crosses_inputs(found: Crosses) -> Table:
    options = _values(found, "v_max", "element", "subtract_background")
    return given.write_setup([found.detector], found.wimp, options=options)


def _write_limits(found: Limits | CrossSectionLimits) -> Table:
    axis, unit = ("v", "1/day") if isinstance(found, Limits) else ("mass", "cm^2")
    names = [detector.name for detector in found.detectors]
    return _columns(found, axis) | {
        "names": names,
        "limits": _rows(found, "limits", _distinct(names), unit),
        **_values(found, "methods", "cl"),
    }


def _limit_fields(own: Section, inputs: Section, axis: str) -> Table:
    detectors = given.read_detectors(inputs)
    own.require_size("limits", "detectors", len(detectors))
    return {
        "detectors": detectors,
        "wimp": given.read_wimp(inputs),
        "methods": own.texts("methods", "detectors"),
        "cl": own.array("cl"),
        axis: own.array(axis, "points"),
        "limits": own.array("limits", "detectors", "points", infinite=True),
    }


def _read_cross_section_limits(own: Section, inputs: Section) -> CrossSectionLimits:
    return CrossSectionLimits(**_limit_fields(own, inputs, "mass"), halo=given.read_halo(inputs))


def _distinct(names: list[str]) -> list[str]:
    """`names` for headers, numbered if two are the same but for their case."""
    if len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


KINDS = {
    "fit": Kind(Fit, _write_fit, _read_fit, lambda fit: given.write_likelihood(fit.likelihood)),
    "scan": Kind(Scan, _write_scan, _read_scan, _fit_inputs),
    "band": Kind(Band, _write_band, _read_band, _fit_inputs),
    "comparison": Kind(Comparison, _write_comparison, _read_comparison, _comparison_inputs),
    "compatibility": Kind(Compatibility, _write_compatibility, _read_compatibility, _fit_inputs),
    "parameter-map": Kind(ParameterMap, _write_map, _read_map, _map_inputs),
    "parameter-fit": Kind(
        ParameterFit, _write_parameter_fit, _read_parameter_fit, _parameter_fit_inputs
    ),
    "crosses": Kind(Crosses, _write_crosses, _read_crosses, _crosses_inputs),
    "limits": Kind(
        Limits,
        _write_limits,
        lambda own, inputs: Limits(**_limit_fields(own, inputs, "v")),
        lambda found: given.write_setup(found.detectors, found.wimp),
    ),
    "cross-section-limits": Kind(
        CrossSectionLimits,
        _write_limits,
        _read_cross_section_limits,
        lambda found: given.write_setup(
            found.detectors, found.wimp, halo=given.write_halo(found.halo)
        ),
        UNITS | {"limits": "cm^2"},
    ),
}
