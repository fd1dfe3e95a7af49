"""Detectors, WIMPs, halos and likelihoods in a result file."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import pydantic

from ehijax.core import checks
from ehijax.core.pytree import altered, static
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.io.detectors import schema
from ehijax.io.detectors.document import to_document
from ehijax.io.detectors.loader import restore_detector
from ehijax.io.detectors.telescopes import is_telescope
from ehijax.io.results.migration.documents import EDITION
from ehijax.io.results.values import Section, damaged, strict
from ehijax.likelihood.model import Likelihood, effort_of, halo_cut, unchecked
from ehijax.physics.electrons.table import ElectronTable
from ehijax.physics.fields import Choice, Couplings, Inner, Kind, Parameter, Tables, kinds_of
from ehijax.physics.galactic_halo import GalacticHalo
from ehijax.physics.halo_family import Family, HaloFamily
from ehijax.physics.halos import Halo, HaloSum, StandardHalo
from ehijax.physics.interactions import Interaction, Wimp, built_in
from ehijax.physics.interactions.base import Declaration, Function, Grid, called
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.tabulated_halo import TabulatedHalo
from ehijax.response.basis import Basis
from ehijax.response.shells import GalacticShells
from ehijax.response.step_basis import StepBasis

T = TypeVar("T")

_TABLE = "source", "digest", "remark", "shells", "binding", "first", "last", "momenta"
_BASES = {f"{kind.noun}s": kind for kind in (StepBasis, GalacticShells)}


class UserInteraction(Interaction):
    """Stands for a user's own interaction, of which a file has the name and fields but no code."""

    name: str = static()
    fields: str = static()  #: as JSON

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        raise InputError(
            f"a result file holds no code, so the interaction {self.name} cannot be evaluated;"
            " build a new Likelihood with it"
        )

    def declared(self) -> Declaration:
        """The name that the file gives."""
        return Declaration(name=self.name, label=self.name)

    def settings(self) -> dict[str, Any]:
        """Nothing for a title: the file has neither units nor symbols for the fields."""
        return {}

    def description(self) -> str:
        """The name and the fields that the file gives."""
        return called(self.name, json.loads(self.fields))


def write_input(key: str, value: Any) -> dict[str, Any]:
    """The keys that record one input. All but a likelihood have just the one `key`."""
    match value:
        case None:
            return {key: None}
        case Likelihood():
            return _write_likelihood(value)
        case Wimp():
            return {key: _write_declared(value)}
        case Halo() | HaloFamily():
            return {key: _write_halo(value)}
        case Detector():
            return {key: [to_document(value)]}
    return {key: list(map(to_document, value))}


def read_input(kind: Any, inputs: Section, key: str) -> Any:
    """What `write_input` recorded of a `kind` in `INPUTS`. Nothing that it names is imported."""
    if kind is Likelihood:
        return _read_likelihood(inputs)
    if kind is Wimp:
        return _read_declared(kind, inputs.section(key))
    if kind is Halo:
        return _read_halo(inputs.section(key))
    detectors = _read_detectors(inputs, key)
    return detectors[0] if kind is Detector else detectors


def write_setup(detectors: Iterable[Detector], wimp: Wimp, **more: Any) -> dict[str, Any]:
    """The inputs that every result has, and `more`."""
    return {"detectors": list(map(to_document, detectors)), "wimp": _write_declared(wimp), **more}


def _read_detectors(inputs: Section, key: str) -> tuple[Detector, ...]:
    """One or more detectors, each complete in itself."""
    documents = [section.table for section in inputs.sections(key)]
    if not documents:
        raise damaged(f"inputs.{key} is empty")
    if any(not is_telescope(x) and _names_a_file(schema.validate(x)) for x in documents):
        raise damaged("one of its detectors refers to another file")
    return tuple(map(restore_detector, documents))


def _write_likelihood(likelihood: Likelihood) -> dict[str, Any]:
    options = {key: getattr(likelihood, key) for key in ("v_min", "v_max", "nodes", "slots")}
    if not likelihood.compress:
        options["compress"] = False
    options["cuts_halos"] = halo_cut(likelihood) is not None
    options["asked"] = list(effort_of(likelihood).asked)
    if (basis := likelihood.basis).modulates:
        options["basis"] = {"kind": f"{basis.noun}s"} | _write_declared(basis)
    if likelihood.family is not None:
        options["family"] = _write_halo(likelihood.family)
    return write_setup(likelihood.detectors, likelihood.wimp, options=options)


def _read_likelihood(inputs: Section) -> Likelihood:
    """The likelihood, without the table that its constructor would compile."""
    options = inputs.section("options")
    return unchecked(
        _read_detectors(inputs, "detectors"),
        _read_declared(Wimp, inputs.section("wimp")),
        basis=_read_basis(options.section("basis")) if options.has("basis") else StepBasis(),
        family=_read_halo(options.section("family")) if options.has("family") else None,
        compress=options.get("compress", bool) if options.has("compress") else True,
        cuts_halos=options.get("cuts_halos", bool),
        asked=tuple(
            x for x in ("nodes", "slots") if x in options.texts("asked", "asked", empty=True)
        ),
        **{key: checks.scalar(key, options.array(key)) for key in ("v_min", "v_max")},
        **{key: checks.count(key, options.get(key, int), 1, 16384) for key in ("nodes", "slots")},
    )


def _write_halo(halo: Halo | Family) -> dict[str, Any]:
    if isinstance(halo, HaloFamily):
        own = {key: getattr(halo, key) for key in ("deviation", "substructure", "rho")}
        return {"kind": "family", "halos": list(map(_write_halo, halo.halos))} | own
    if isinstance(halo, HaloSum):
        return {"kind": "sum", "halos": list(map(_write_halo, halo.halos))}
    if isinstance(halo, GalacticHalo):
        return {"kind": "galactic"} | vars(halo)
    if isinstance(halo, Family):
        raise InputError(f"no file can hold a {type(halo).__name__}; save the result's arrays")
    return (
        {"kind": "table"} | vars(halo) if isinstance(halo, TabulatedHalo) else _write_declared(halo)
    )


def _read_halo(record: Section) -> Any:
    if not record.has("kind"):
        return _read_declared(StandardHalo, record)
    if (kind := record.get("kind", str)) == "table":
        v, f = (record.array(key, "points") for key in ("v", "f"))
        if np.any(np.diff(v) < 0) or f.min() < 0:
            raise damaged("its halo is no speed distribution")
        return altered(object.__new__(TabulatedHalo), v=v, f=f, rho=record.array("rho"))
    if kind == "galactic":
        vectors = (record.array(key, "axes") for key in ("velocity", "v_sun"))
        return GalacticHalo(*map(record.array, ("v0", "v_escape", "rho")), *vectors)
    if kind == "sum":
        return HaloSum(tuple(map(_read_halo, record.sections("halos"))))
    if kind != "family":
        raise InputError(f"the halo {kind!r:.40} is not known here; upgrade ehijax")
    halos, rho = (
        list(map(_read_halo, record.sections("halos"))),
        record.array("rho") if record.has("rho") else None,
    )
    return HaloFamily(halos, record.array("deviation"), record.array("substructure"), rho=rho)


def _read_basis(record: Section) -> Basis:
    if (kind := record.get("kind", str)) not in _BASES:
        raise InputError(f"the basis {kind!r:.40} is not known here; upgrade ehijax")
    return _read_declared(_BASES[kind], record)


def _write_interaction(interaction: Interaction) -> dict[str, Any]:
    name = interaction.declared().name
    couplings = (
        x for field in vars(interaction).values() if type(field) is dict for x in field.values()
    )
    if built_in().get(name) is type(interaction) and not any(map(callable, couplings)):
        return {"kind": name} | _write_declared(interaction)
    if isinstance(interaction, UserInteraction):
        return {"kind": "user", "name": name, "fields": json.loads(interaction.fields)}
    fields = {} if isinstance(interaction, Function) else _fields(interaction)
    return {"kind": "user", "name": name, "fields": fields}


def _read_interaction(record: Section) -> Interaction:
    if (kind := record.get("kind", str)) == "user":
        return UserInteraction(record.get("name", str), json.dumps(record.section("fields").table))
    if kind not in built_in():
        raise InputError(f"the interaction {kind!r:.40} is not known here; upgrade ehijax")
    return _read_declared(built_in()[kind], record)


def _write_declared(owner: Wimp | Halo | Interaction | Basis) -> dict[str, Any]:
    def written(kind: Kind, value: Any) -> Any:
        if isinstance(kind, Couplings):
            return {kind.names()[key]: number for key, number in value.items() if number}
        if isinstance(kind, Tables):
            return {element: {x: getattr(table, x) for x in _TABLE} for element, table in value}
        return _write_interaction(value) if isinstance(kind, Inner) else value

    kinds = kinds_of(owner)
    edition = EDITION if any(isinstance(kind, Tables) for kind in kinds.values()) else {}
    return {name: written(kind, getattr(owner, name)) for name, kind in kinds.items()} | edition


def _read_declared(owner: type[T], record: Section) -> T:
    values = {}
    for name, kind in kinds_of(owner).items():
        match kind:
            case Parameter() if record.has(name) or not kind.optional:
                values[name] = record.array(name)
            case Choice() if record.has(name) or kind.unsaid:
                values[name] = record.table[name] if record.has(name) else kind.unsaid
            case Couplings():
                given, keys = record.section(name), {x: key for key, x in kind.names().items()}
                values[name] = {keys.get(x, x): given.array(x) for x in given.table}
            case Tables():
                given = record.section(name)
                values[name] = {
                    x: own if isinstance(own, ElectronTable) else _read_table(given.section(x))
                    for x, own in given.table.items()
                }
            case Inner():
                values[name] = _read_interaction(record.section(name))
    return owner(**values)


def _read_table(record: Section) -> ElectronTable | str:
    """A table as the file describes it. Only one that ehijax computes comes with its numbers."""
    words = [record.get(key, str) for key in _TABLE[:3]]
    if words[0] in ("coulomb", "coulomb-partial", "lindhard"):
        return words[0]
    ends = (tuple(record.array(key, "shells").tolist()) for key in _TABLE[4:7])
    momenta = tuple(record.array("momenta", "ends", empty=True).tolist())
    return ElectronTable(*words, record.texts("shells", "shells"), *ends, momenta)  # type: ignore[call-arg]


def _fields(node: Any) -> dict[str, Any]:
    return {field.name: _field(getattr(node, field.name)) for field in dataclasses.fields(node)}


def _field(value: Any) -> Any:
    """A field of a user's interaction: its numbers or text, and of anything else its name."""
    if isinstance(value, Interaction):
        return _write_interaction(value)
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
    if isinstance(node, list):
        return any(isinstance(x, schema.TableFile) for x in node)
    return isinstance(node, dict) and any(map(_names_a_file, node.values()))
