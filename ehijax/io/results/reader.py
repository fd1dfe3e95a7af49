"""Any result from the keys of its file, checked against the declaration of its class."""

import math
from typing import Any, TypeVar, get_type_hints

from ehijax.io.results.inputs import read_input
from ehijax.io.results.migration.results import kind_for, upgraded
from ehijax.io.results.values import Section, damaged
from ehijax.results.keys import GRID, Form, Key, axes_of, keys_of
from ehijax.results.result import Result, restore

Kind = TypeVar("Kind", bound=Result)


def read_result(kind: type[Kind], own: Section, inputs: Section) -> Kind:
    """A result of this `kind`, from its `own` keys and its `inputs`."""
    kind = kind_for(kind, own.table)
    fields: dict[str, Any] = {}
    lacks = []
    for key in keys_of(kind):
        entry, section = key.entry, inputs if key.form is Form.INPUT else own
        if entry.derived:
            continue
        if entry.role == "option":
            section = inputs.section("options") if inputs.has("options") else Section({}, "options")
        if entry.added and entry.key not in section.table:
            lacks += [] if entry.implied else [entry.key]
        elif key.optional and not section.has(entry.key):
            fields[entry.name] = None
        elif key.form is Form.RESULT:
            inner = inputs if key.shares_inputs else inputs.section(entry.key)
            fields[entry.name] = read_result(key.type, own.section(entry.key), inner)
        else:
            fields[entry.name] = _value(key, section, fields)
    try:
        result = upgraded(restore(kind, fields, lacks), own.table)
    except ValueError as error:
        raise damaged(str(error)) from None
    for axis, size in axes_of(result).items():
        own.require_axis(axis, size if isinstance(size, int) else len(size))
    return result


def _value(key: Key, section: Section, earlier: dict[str, Any]) -> Any:
    entry = key.entry
    match key.form:
        case Form.ARRAY:
            axes = section.grid if key.axes == (GRID,) else key.axes
            array = section.array(entry.key, *axes, infinite=entry.infinite, empty=entry.empty)
            dtypes = getattr(key.type, "dtypes", ())
            if "bool" in dtypes:
                return array.astype(bool)
            return array.astype(int) if "int64" in dtypes and "float64" not in dtypes else array
        case Form.GRID_AXES:
            return section.grid_axes(entry.key, earlier[entry.names])
        case Form.TEXTS:
            return section.texts(entry.key, entry.along or entry.key, empty=entry.empty)
        case Form.RECORD:
            return _record(key.type, section.section(entry.key))
        case Form.INPUT:
            return read_input(key.type, section, entry.key)
    return section.get(entry.key, key.type)


def _record(kind: Any, section: Section) -> Any:
    def value(name: str, annotation: Any) -> Any:
        if annotation in (str, int, bool):
            return section.get(name, annotation)
        number = float(section.array(name, infinite=True))
        return math.nan if math.isnan(number) else number  # tuples are equal only with the same NaN

    older = kind._field_defaults.keys() - section.table.keys()  # what an older file lacks
    return kind(**{x: value(x, hint) for x, hint in get_type_hints(kind).items() if x not in older})
