"""Any result as the keys of its file, from the declaration of its class."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any

from ehijax.io.results.forms import Form, Key, keys_of
from ehijax.io.results.inputs import write_input
from ehijax.io.results.values import Column, strict
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import addresses, labelled
from ehijax.results.result import Result, axes_of, lacking, parts
from ehijax.results.summary import distinct

#: Format 1 lists these units in every file: those of the inputs, and of what may be drawn on top.
_SHARED_UNITS = {
    **dict.fromkeys(("v", "v_low", "v_high", "v_min", "v_max"), "km/s"),
    **dict.fromkeys(("v0", "v_earth", "v_escape"), "km/s"),
    **dict.fromkeys(("eta", "lower", "upper", "limits"), "1/day"),
    **dict.fromkeys(("mass", "mediator_mass"), "GeV"),
    "delta": "keV",
    "rho": "GeV/cm^3",
    "cross_section": "cm^2",
}


def write_keys(result: Result) -> dict[str, Any]:
    """The result's own keys, with a `Column` for each that a CSV file shows in its table."""
    own = [
        (key, value)
        for key, value in _present(result)
        if key.form is not Form.INPUT and key.entry.role != "option"
    ]
    columns = [key for key, value in own if key.entry.role == "column" and value is not None]
    grid = max((_row_axes(result, key) for key in columns), key=len, default=())
    return {key.entry.key: _written(result, key, value, grid) for key, value in own}


def write_inputs(result: Result) -> dict[str, Any]:
    """All that the result was computed from."""
    inputs: dict[str, Any] = {}
    options: dict[str, Any] = {}
    for key, value in _present(result):
        if key.form is Form.INPUT:
            inputs |= write_input(key.entry.key, value)
        elif key.form is Form.RESULT and value is not None:
            inner = write_inputs(value)
            inputs |= inner if key.shares_inputs else {key.entry.key: inner}
        elif key.entry.role == "option":
            options[key.entry.key] = value
    return inputs | ({"options": inputs.get("options", {}) | options} if options else {})


def write_units(result: Result) -> dict[str, str]:
    """The unit of each key that has one. Where two keys share a name, the outer one's counts."""

    def declared(outer: Result) -> dict[str, str]:
        inner: dict[str, str] = {}
        own = {}
        for key, value in _present(outer):
            if isinstance(value, Result):
                inner |= declared(value)
            else:
                own[key.entry.key] = key.entry.unit
        return inner | own

    of_wimps = {
        address.path.rpartition(".")[2]: address.kind.unit
        for wimp in parts(result, Wimp)
        for address in addresses(wimp)
        if address.kind
    }
    units = _SHARED_UNITS | of_wimps | declared(result)
    return {key: unit for key, unit in units.items() if unit}


def _present(result: Result) -> Iterator[tuple[Key, Any]]:
    """The keys to write, with their values. What an older file lacked stays out."""
    for key in keys_of(type(result)):
        value = operator.attrgetter(key.entry.source)(result)
        # A field that was added later is written even if None, to tell its file from an older one.
        unused = value is None and key.form in (Form.RECORD, Form.INPUT) and not key.entry.added
        if not unused and key.entry.key not in lacking(result):
            yield key, value


def _written(result: Result, key: Key, value: Any, grid: tuple[str, ...]) -> Any:
    entry = key.entry
    if value is None:
        return None
    if key.form is Form.RESULT:
        return write_keys(value) if entry.role == "column" else strict(write_keys(value))
    if key.form is Form.GRID_AXES:
        names, wimp = getattr(result, entry.names), next(iter(parts(result, Wimp)), None)
        headers = distinct([labelled(name, wimp) for name in names])
        return {name: Column(headers[i], value[i], i) for i, name in enumerate(names)}
    if entry.role != "column":
        return value
    unit = f" [{entry.unit}]" if entry.unit else ""
    axes = _row_axes(result, key)
    place = grid.index(axes[0]) if len(axes) < len(grid) else None
    if entry.names:
        wimp = next(iter(parts(result, Wimp)), None)
        return Column(labelled(getattr(result, entry.names), wimp), value, place)
    if (labels := _labels(result, key)) is None:
        return Column(entry.key + unit, value, place)
    rows = zip(distinct(labels), value, strict=True)
    return [Column(f"{entry.key} {label}{unit}", row, place) for label, row in rows]


def _labels(result: Result, key: Key) -> Sequence[str] | None:
    """The names along the first of several axes, each of which gets its own column."""
    labels = axes_of(result).get(key.axes[0]) if len(key.axes) > 1 else None
    return None if isinstance(labels, int) else labels


def _row_axes(result: Result, key: Key) -> tuple[str, ...]:
    """The axes of a column that run down the table."""
    if key.form is Form.TEXTS:
        return (key.entry.along,)
    return key.axes if _labels(result, key) is None else key.axes[1:]
