"""The rules that tie options together."""

import argparse
import re
from typing import Any

from ehijax.cli.parsing import number
from ehijax.errors import InputError, unknown

#: For each interaction, the options that it uses.
INTERACTIONS = {
    "si": ("fn_fp", "mediator_mass"),
    "sd": ("an_ap", "mediator_mass"),
    "millicharge": (),
    "dipole": (),
    "anapole": (),
}
HALO_OPTIONS = "v0", "v_earth", "v_escape", "rho"

_COUPLINGS = "fn_fp", "an_ap", "mediator_mass"
_PROCESS_OPTIONS = "coordinator", "processes", "process_id"


def check(args: argparse.Namespace) -> None:
    """Refuse options that do not go together, and turn --vary into a range for each name."""
    given = {key: value for key, value in vars(args).items() if value is not None}
    for key in ("speeds", "eta", "masses"):
        if key in given:
            _check_range(_flag(key), *given[key], positive=key != "speeds")
    if args.verb == "map":
        args.vary = _ranges(args)
    if args.verb == "limit":
        _check_limit(given)
    if "detectors" in given:
        _check_setup(
            given, set(getattr(args, "vary", ())) | ({"mass"} if "masses" in given else set())
        )
    if args.verb != "crosses" and not ("cross_section" in given or given.get("standard_halo")):
        needed = "--standard-halo" if "standard_halo" in given else "--cross-section"
        _refuse(given, HALO_OPTIONS, f"describes the standard halo; add {needed}, or remove it")
    if args.verb != "plot" and "out" not in given:
        _refuse(given, ("format", "response"), "is about the plot; add --out DIR")
    if given.get("template") and "name" not in given:
        raise InputError("--template needs a name, such as: ehijax detectors cdms-ii-si --template")
    if any(key in given for key in _PROCESS_OPTIONS):
        _check_processes(given)


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _refuse(given: dict[str, Any], keys: Any, reason: str) -> None:
    for key in keys:
        if given.get(key, False) is not False:
            raise InputError(f"{_flag(key)} {reason}")


def _check_range(name: str, low: float, high: float, *, positive: bool) -> None:
    if low > high or (positive and low <= 0):
        raise InputError(
            f"{name} has the range {low:g} to {high:g}; give two {'positive ' * positive}numbers,"
            " the lower one first"
        )


def _ranges(args: argparse.Namespace) -> dict[str, tuple[float, float]]:
    known = ("mass", "cross_section") if args.standard_halo else ("mass", "delta", *_COUPLINGS)
    ranges = {}
    for word, *ends in args.vary:
        if (name := word.lower().replace("-", "_")) not in known:
            raise unknown("parameter to vary", word, (key.replace("_", "-") for key in known))
        if name in ranges:
            raise InputError(f"--vary {word} is given twice; keep one")
        try:
            low, high = ranges[name] = number(ends[0]), number(ends[1])
        except argparse.ArgumentTypeError as error:
            raise InputError(f"--vary {word}: {error}") from None
        _check_range(f"--vary {word}", low, high, positive=name.endswith(("mass", "section")))
    if args.standard_halo and len(ranges) < 2:
        raise InputError(
            "--standard-halo needs both ranges; add such as --vary mass 5 50"
            " --vary cross-section 1e-43 1e-39"
        )
    if not 1 <= len(ranges) <= (3 if args.fit else 2):
        raise InputError(
            "a map varies one or two parameters, and --fit up to three; give each like"
            " --vary mass 5 50"
        )
    return ranges


def _check_limit(given: dict[str, Any]) -> None:
    if given["standard_halo"]:
        _refuse(given, ["speeds"], "is not used with --standard-halo; remove it")
    else:
        _refuse(given, ["masses"], "gives limits on the cross section; add --standard-halo")


def _check_setup(given: dict[str, Any], varied: set[str]) -> None:
    if "mass" not in given and "mass" not in varied:
        raise InputError("the WIMP's mass is missing; give it in GeV, such as --mass 9")
    interaction = given["interaction"]
    for key in _COUPLINGS:
        if (key in given or key in varied) and key not in INTERACTIONS[interaction]:
            users = " or ".join(name for name, keys in INTERACTIONS.items() if key in keys)
            raise InputError(
                f"the interaction {interaction} has no {_flag(key)}; remove it, or use"
                f" --interaction {users}"
            )
    if len(given["detectors"]) > 1:
        reason = "is for one detector; with several, name the table in that detector's file"
        _refuse(given, ["events"], reason)
        if given["verb"] == "crosses":
            raise InputError("crosses belong to one detector; run the command once for each")


def _check_processes(given: dict[str, Any]) -> None:
    if not all(key in given for key in _PROCESS_OPTIONS):
        raise InputError("--coordinator, --processes and --process-id go together; give all three")
    port = re.fullmatch(r".+:(\d{1,5})", given["coordinator"])
    if not port or not 0 < int(port[1]) < 65536:
        raise InputError("--coordinator is not a host and a port; write it like node01:29500")
    if given["process_id"] >= given["processes"]:
        raise InputError(f"--process-id counts from 0; give one below {given['processes']}")
