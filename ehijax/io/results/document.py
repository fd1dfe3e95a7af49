"""A whole result file as a dictionary: the envelope round the keys of its kind."""

import importlib
import pkgutil
from typing import Any

import ehijax.inference
from ehijax.core.pytree import to_numpy
from ehijax.errors import InputError
from ehijax.inference.halo.crosses import Crosses
from ehijax.io.results.inputs import read_input, write_input
from ehijax.io.results.migration.documents import upgrade_inputs
from ehijax.io.results.reader import read_result
from ehijax.io.results.results import HaloCurve, Record
from ehijax.io.results.values import Section, damaged, strict
from ehijax.io.results.writer import write_inputs, write_units
from ehijax.physics.halos import Halo
from ehijax.results.columns import values_of
from ehijax.results.result import is_single, kind_of, kinds

FORMAT = 1


def write_document(record: Record) -> dict[str, Any]:
    """The content of a file, with arrays and columns still in it."""
    result = record.result
    if not kind_of(result):
        raise InputError(
            f"a {type(result).__name__} is no result; save what a function such as best_fit or"
            " confidence_band returns"
        )
    if not is_single(result):
        raise InputError("a traced or batched result cannot be saved; save each one, outside jit")
    result = to_numpy(result)
    summary = result.summary()
    document = {
        "format": FORMAT,
        "ehijax_version": ehijax.__version__,
        "kind": kind_of(result),
        "title": summary.title,
        "notes": summary.notes,
        "conventions": summary.conventions and summary.conventions._asdict(),
        "references": result.references,
        "units": write_units(result),
        **values_of(result),
        "inputs": write_inputs(result),
    }
    if record.command is not None:
        document["command"] = dict(record.command)
    if record.crosses:
        document["crosses"] = [
            strict(values_of(each) | {"inputs": write_inputs(each)}) for each in record.crosses
        ]
    if (curve := record.curve) is not None:
        document["standard_halo"] = {
            **write_input("halo", curve.halo),
            "cross_section": curve.cross_section,
            "v": curve.v,
            "eta": curve.eta,
        }
    return document


def require_readable(document: Any) -> None:
    """Refuse a `document` of another program, or of a format that is yet to come."""
    if not isinstance(document, dict) or "ehijax_version" not in document:
        raise foreign()
    version = Section(document).get("format", int)
    if version > FORMAT:
        raise InputError(f"format {version} is newer than this ehijax can read; upgrade ehijax")
    if version < 1:
        raise damaged(f"there is no format {version}")


def read_document(document: Any) -> Record:
    """The record in a parsed file."""
    require_readable(document)
    upgrade_inputs(document)
    top = Section(document)
    name = top.get("kind", str)
    for module in pkgutil.walk_packages(ehijax.inference.__path__, "ehijax.inference."):
        importlib.import_module(module.name)  # each defines its own kinds
    if (kind := kinds().get(name)) is None:
        raise InputError(f"results of kind {name!r:.40} are not known here; upgrade ehijax")
    crosses = top.sections("crosses") if top.has("crosses") else []
    return Record(
        read_result(kind, top, top.section("inputs")),
        tuple(read_result(Crosses, each, each.section("inputs")) for each in crosses),
        _read_curve(top.section("standard_halo")) if top.has("standard_halo") else None,
        top.section("command").table if top.has("command") else None,
    )


def foreign() -> InputError:
    """The error for a file that ehijax did not write."""
    return InputError("not an ehijax result file; give a .json or .csv file that ehijax wrote")


def _read_curve(curve: Section) -> HaloCurve:
    v, eta = curve.array("v", "speeds"), curve.array("eta", "speeds")
    return HaloCurve(read_input(Halo, curve, "halo"), curve.array("cross_section"), v, eta)
