"""The keys of a result: what the annotation of each field means for its file and its table."""

import dataclasses
import enum
import operator
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, Union, get_args, get_origin

import jax
import jaxtyping

from ehijax.core.pytree import Pytree
from ehijax.detectors.model import Detector
from ehijax.likelihood.model import Likelihood
from ehijax.physics.halos import Halo
from ehijax.physics.interactions import Wimp
from ehijax.results.fields import Entry, entries

#: Stands for all the axes of a map.
GRID = "*grid"
#: The types of a result's fields that its file keeps among the inputs.
INPUTS = (Likelihood, Wimp, Halo, Detector, tuple[Detector, ...])

#: For some of a result's axes, the length or else a name for each entry.
AxisSizes: TypeAlias = Mapping[str, int | Sequence[str]]


class Keyed(Pytree):
    """A result, as far as its keys go."""

    #: The keys that its file lacked, being older than they are.
    _lacking: tuple[str, ...] = dataclasses.field(
        default=(), kw_only=True, metadata={"static": True, "unwritten": True}
    )

    def _axes(self) -> AxisSizes:
        """The axes that the inputs fix, to check a file by, or whose entries head columns."""
        return {}

    def _units(self) -> Mapping[str, str]:
        """The units of those keys for which they depend on the inputs."""
        return {}


class Form(enum.Enum):
    """How a value is kept."""

    ARRAY = enum.auto()
    GRID_AXES = enum.auto()  #: an array for each parameter of a map
    TEXTS = enum.auto()
    PLAIN = enum.auto()  #: text, a whole number or a truth value
    RECORD = enum.auto()  #: a NamedTuple
    RESULT = enum.auto()
    INPUT = enum.auto()


class Key(NamedTuple):
    """An entry, with its annotation taken apart.

    Attributes:
        type: the annotation less any `| None`.
        axes: of an array.
        shares_inputs: whether it is a nested result whose inputs are also the outer one's. The
            inputs of any other are kept under its key.
    """

    entry: Entry
    form: Form
    type: Any
    optional: bool
    axes: tuple[str, ...]
    shares_inputs: bool


def keys_of(kind: type[Keyed]) -> list[Key]:
    """The keys of a `kind` of result."""
    keys, has_inputs = [], False
    for entry in entries(kind):
        union = get_origin(entry.type) in (Union, types.UnionType)
        choices = get_args(entry.type) if union else (entry.type,)
        first = next(choice for choice in choices if choice is not types.NoneType)
        form, axes = _form(entry, first), tuple(getattr(first, "dim_str", "").split())
        shares = form is Form.RESULT and not has_inputs
        has_inputs |= form is Form.RESULT or first in (Likelihood, Wimp)
        keys.append(Key(entry, form, first, types.NoneType in choices, axes, shares))
    return keys


def present(result: Keyed) -> Iterator[tuple[Key, Any]]:
    """The keys that it has, with their values. What an older file lacked stays out."""
    units = result._units()
    for key in keys_of(type(result)):
        entry, value = key.entry, operator.attrgetter(key.entry.source)(result)
        # A field that was added later is written even if None, to tell its file from an older one.
        unused = value is None and key.form in (Form.RECORD, Form.INPUT) and not entry.added
        if not unused and entry.key not in result._lacking:
            yield key._replace(entry=entry._replace(unit=units.get(entry.key, entry.unit))), value


def axes_of(result: Keyed) -> AxisSizes:
    """The axes whose length its inputs fix, or whose entries have names."""
    return result._axes()


def lacking(result: Keyed) -> tuple[str, ...]:
    """The keys that were not in the file from which it was loaded."""
    return result._lacking


def lacking_field(keys: Sequence[str]) -> dict[str, Any]:
    """The argument that makes a result one which lacks these `keys`."""
    return {"_lacking": tuple(keys)}


def parts(result: Keyed, kind: Any) -> list[Any]:
    """Everything of this `kind` in `result`, in its inputs and in the results nested in it."""
    found = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in found if isinstance(node, kind)]


def _form(entry: Entry, annotation: Any) -> Form:
    plain_class = isinstance(annotation, type)
    if annotation is float or (plain_class and issubclass(annotation, jaxtyping.AbstractArray)):
        return Form.ARRAY
    if entry.derived or annotation in (str, int, bool):
        return Form.PLAIN
    if entry.names:
        return Form.GRID_AXES
    if annotation == tuple[str, ...]:
        return Form.TEXTS
    if annotation in INPUTS:
        return Form.INPUT
    if plain_class and issubclass(annotation, Keyed):
        return Form.RESULT
    if hasattr(annotation, "_asdict"):
        return Form.RECORD
    raise TypeError(f"no file can hold the field {entry.name}; see ehijax.results.fields")
