"""What the annotation of a result's field means for its file."""

import enum
import types
from typing import Any, NamedTuple, Union, get_args, get_origin

import jaxtyping

from ehijax.io.results.inputs import INPUTS
from ehijax.likelihood.model import Likelihood
from ehijax.physics.interactions import Wimp
from ehijax.results.fields import Entry, entries
from ehijax.results.result import Result

#: Stands for all the axes of a map.
GRID = "*grid"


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


def keys_of(kind: type[Result]) -> list[Key]:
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
    if plain_class and issubclass(annotation, Result):
        return Form.RESULT
    if hasattr(annotation, "_asdict"):
        return Form.RECORD
    raise TypeError(f"no file can hold the field {entry.name}; see ehijax.results.fields")
