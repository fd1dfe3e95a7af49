"""The inputs and the units of any result, as its file keeps them."""

from typing import Any

from ehijax.io.results.inputs import write_input
from ehijax.physics.interactions import Wimp
from ehijax.physics.parameters import addresses
from ehijax.results.keys import Form, parts, present
from ehijax.results.result import Result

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


def write_inputs(result: Result) -> dict[str, Any]:
    """All that the result was computed from."""
    inputs: dict[str, Any] = {}
    options: dict[str, Any] = {}
    for key, value in present(result):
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
        for key, value in present(outer):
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
