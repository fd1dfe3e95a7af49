"""Detectors, WIMPs, halos and likelihoods in a result file."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pydantic
from jax import Array

from ehijax.core import checks
from ehijax.core.pytree import altered, static
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.io.detectors import schema
from ehijax.io.detectors.document import to_document
from ehijax.io.detectors.loader import detector_from_dict
from ehijax.io.results.values import Section, damaged, strict
from ehijax.likelihood.model import Likelihood
from ehijax.physics import interactions
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import Interaction, Wimp
from ehijax.physics.nuclei import Nuclei

#: The built-in interactions by their names in a file, each with its numeric fields.
_INTERACTIONS: dict[str, tuple[type[Interaction], tuple[str, ...]]] = {
    "spin-independent": (interactions.SpinIndependent, ("fn_fp",)),
    "spin-dependent": (interactions.SpinDependent, ("an_ap",)),
    "finite-mediator": (interactions.FiniteMediator, ("mediator_mass",)),
    "millicharge": (interactions.Millicharge, ()),
    "magnetic-dipole": (interactions.MagneticDipole, ()),
    "anapole": (interactions.Anapole, ()),
}
_HALO_KEYS = "v0", "v_earth", "v_escape", "rho"


class UserInteraction(Interaction):
    """Stands for a user's own interaction, of which a file has the name and fields but no code."""

    name: str = static()
    fields: str = static()  #: as JSON

    def __call__(self, recoil: Array, v: Array, nuclei: Nuclei, wimp: Wimp) -> Array:
        raise InputError(
            f"a result file holds no code, so the interaction {self.name} cannot be evaluated;"
            " build a new Likelihood with it"
        )


def write_setup(detectors: Iterable[Detector], wimp: Wimp, **more: Any) -> dict[str, Any]:
    """The inputs that every result has, and `more`."""
    particle = {"mass": wimp.mass, "delta": wimp.delta, "interaction": _write(wimp.interaction)}
    return {"detectors": list(map(to_document, detectors)), "wimp": particle, **more}


def read_detectors(inputs: Section, key: str = "detectors") -> tuple[Detector, ...]:
    """One or more detectors, each complete in itself."""
    documents = [section.table for section in inputs.sections(key)]
    if not documents:
        raise damaged(f"inputs.{key} is empty")
    if any(_names_a_file(schema.validate(document)) for document in documents):
        raise damaged("one of its detectors refers to another file")
    return tuple(map(detector_from_dict, documents))


def read_wimp(inputs: Section) -> Wimp:
    """The WIMP. Nothing that the file names is imported."""
    wimp = inputs.section("wimp")
    return Wimp(wimp.array("mass"), wimp.array("delta"), _read(wimp.section("interaction")))


def write_likelihood(likelihood: Likelihood) -> dict[str, Any]:
    """The inputs of a result that comes from a likelihood."""
    options = {key: getattr(likelihood, key) for key in ("v_min", "v_max", "nodes", "slots")}
    return write_setup(likelihood.detectors, likelihood.wimp, options=options)


def read_likelihood(inputs: Section) -> Likelihood:
    """The likelihood, without the table that its constructor would compile."""
    options = inputs.section("options")
    return altered(
        object.__new__(Likelihood),
        detectors=read_detectors(inputs),
        wimp=read_wimp(inputs),
        **{key: checks.scalar(key, options.array(key)) for key in ("v_min", "v_max")},
        **{key: checks.count(key, options.get(key, int), 1, 16384) for key in ("nodes", "slots")},
    )


def write_halo(halo: StandardHalo) -> dict[str, Any]:
    """A standard halo's parameters."""
    return {key: getattr(halo, key) for key in _HALO_KEYS}


def read_halo(parent: Section) -> StandardHalo:
    """The standard halo under the key "halo"."""
    return StandardHalo(**{key: parent.section("halo").array(key) for key in _HALO_KEYS})


def _write(interaction: Any) -> dict[str, Any]:
    for kind, (known, keys) in _INTERACTIONS.items():
        if type(interaction) is known:
            record = {"kind": kind} | {key: getattr(interaction, key) for key in keys}
            if kind == "finite-mediator":
                record["contact"] = _write(vars(interaction)["contact"])
            return record
    if isinstance(interaction, UserInteraction):
        return {"kind": "user", "name": interaction.name, "fields": json.loads(interaction.fields)}
    if isinstance(interaction, interactions._Function):
        return {"kind": "user", "name": _field(interaction.function), "fields": {}}
    return {"kind": "user", "name": type(interaction).__name__, "fields": _fields(interaction)}


def _read(record: Section) -> Interaction:
    if (kind := record.get("kind", str)) == "user":
        return UserInteraction(record.get("name", str), json.dumps(record.section("fields").table))
    if kind not in _INTERACTIONS:
        raise InputError(f"the interaction {kind!r:.40} is not known here; upgrade ehijax")
    known, keys = _INTERACTIONS[kind]
    fields = {key: record.array(key) for key in keys}
    if kind == "finite-mediator":
        fields["contact"] = _read(record.section("contact"))
    return known(**fields)


def _fields(node: Any) -> dict[str, Any]:
    return {field.name: _field(getattr(node, field.name)) for field in dataclasses.fields(node)}


def _field(value: Any) -> Any:
    """A field of a user's interaction: its numbers or text, and of anything else its name."""
    if isinstance(value, Interaction):
        return _write(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _fields(value)
    if isinstance(value, dict):
        return {str(key): _field(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_field, value))
    if value is None or isinstance(value, str) or np.asarray(value).dtype.kind in "biuf":
        return strict(value)
    return (
        str(value) if np.iscomplexobj(value) else getattr(value, "__name__", type(value).__name__)
    )


def _names_a_file(node: Any) -> bool:
    if isinstance(node, pydantic.BaseModel):
        return isinstance(node, schema.TableFile) or _names_a_file(dict(node))
    return isinstance(node, dict) and any(map(_names_a_file, node.values()))
