"""How a result declares its fields, so that its files follow from the class alone.

The annotation says what a field is: an array with named axes, text, a whole number, a truth value,
a `NamedTuple` of those, another result, or an input (a `Likelihood`, `Wimp`, `StandardHalo`, one
`Detector` or a tuple of them). Any of these may be `| None`. Axes of one name have one length.

The functions here add what an annotation cannot say. Files of every release must load, so a key is
never renamed or removed, and a field that is added later needs a `default`, which older files get.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypedDict, TypeVar, Unpack, get_type_hints

from jaxtyping import Float

from ehijax.core.arrays import Values

Getter = TypeVar("Getter", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """What `stored`, `column` and `option` take.

    Attributes:
        key: its name in a file; by default the field's, less any leading underscore.
        infinite: whether it may hold inf, as an open edge does.
        empty: whether its axes may have length zero.
        along: for a tuple of texts, the name of its axis.
        names: for the tuple of a map's axes, the field that names the parameter along each. Other
            arrays have these axes as "*grid". For one array, the field that names its parameter.
        words: for an array of codes, what a table shows for each.
        implied: whether a file without it means its default, so that an older one lacks nothing.
        static: whether it is no array, as for `ehijax.core.pytree.static`.
    """

    key: str
    infinite: bool
    empty: bool
    along: str
    names: str
    words: tuple[str, ...]
    implied: bool
    static: bool


class Entry(NamedTuple):
    """One key of a result's file. For the attributes not listed, see `Options`.

    Attributes:
        name: of the field or property.
        source: the attribute whose value is written. Of a private field `_x` it is the property
            `x`, if there is one.
        type: the annotation of that attribute.
        unit: "" if it has none.
        role: "stored", "column" or "option", after the function that declared it.
        derived: whether it is a property, which is written but never read.
        added: whether older files lack it.
    """

    name: str
    source: str
    type: Any
    key: str
    unit: str = ""
    role: str = "stored"
    derived: bool = False
    added: bool = False
    infinite: bool = False
    empty: bool = False
    along: str = ""
    names: str = ""
    implied: bool = False
    words: tuple[str, ...] = ()


def stored(unit: str = "", *, default: Any = dataclasses.MISSING, **more: Unpack[Options]) -> Any:
    """A field with a `unit`, or with any of the `Options`. One with neither needs no call."""
    return _field("stored", unit, default, more)


def column(unit: str = "", *, default: Any = dataclasses.MISSING, **more: Unpack[Options]) -> Any:
    """A field that a CSV file and `to_pandas` show. Of a nested result, they show the columns.

    The table has a row for each point of the columns' axes. A first axis whose entries have names
    (see `Result`) gives a column for each name instead.
    """
    return _field("column", unit, default, more)


def option(unit: str = "", *, default: Any = dataclasses.MISSING, **more: Unpack[Options]) -> Any:
    """An argument of the analysis, which a file keeps among its inputs."""
    return _field("option", unit, default, more)


def errors(axes: str = "", *, columns: bool = False, edges: bool = False) -> Any:
    """The field `accuracy` of a `Certified` result. In a file each of its parts has its own key.

    Args:
        axes: those of the answers.
        columns: whether the table of a CSV file shows the parts.
        edges: whether the answers are edges, which have an `edge_error`.
    """
    each, role = Float[Values, axes] | None, "column" if columns else "stored"
    keys = "gap", "table_error", *["edge_error"] * edges, "outer_error"
    flags: dict[str, Any] = {"added": True, "implied": True, "infinite": True}
    parts = [Entry(key, key, each, key, role=role, **flags) for key in keys]
    key = "compression_error"
    parts.append(Entry(key, "accuracy.compression_in_file", Float[Values, ""] | None, key, **flags))
    parts[0] = parts[0]._replace(type=Float[Values, axes], added=False)
    return dataclasses.field(metadata={"parts": parts})


def derived(unit: str = "", *, key: str = "", column_after: str = "") -> Callable[[Getter], Getter]:
    """Have files show a property. Put it under `@property`.

    Args:
        column_after: make it a column of the table, next to this field.
    """

    def mark(getter: Getter) -> Getter:
        vars(getter)["derived"] = unit, key, column_after
        return getter

    return mark


def entries(kind: type) -> list[Entry]:
    """The keys of a `kind` of result: first what is derived, as that is what a reader looks for."""
    found = list(_fields(kind))
    members = {name: x for base in reversed(kind.__mro__) for name, x in vars(base).items()}
    for name, member in reversed(members.items()):
        if isinstance(member, property) and (mark := getattr(member.fget, "derived", None)):
            unit, key, after = mark
            place = [entry.name for entry in found].index(after) + 1 if after else 0
            key, role = key or name.lstrip("_"), "column" if after else "stored"
            found.insert(place, Entry(name, name, _returned(member), key, unit, role, derived=True))
    return found


def _field(role: str, unit: str, default: Any, options: Options) -> Any:
    static = options.pop("static", False)
    declared = {"role": role, "unit": unit, **options}
    return dataclasses.field(default=default, metadata={"static": static, "declared": declared})


def _fields(kind: type) -> Iterator[Entry]:
    annotations = get_type_hints(kind)
    for field in dataclasses.fields(kind):
        if field.metadata.get("unwritten"):
            continue
        if parts := field.metadata.get("parts"):
            yield from parts
            continue
        public = field.name.lstrip("_")
        source, annotation = field.name, annotations[field.name]
        if isinstance(view := getattr(kind, public, None), property):
            source, annotation = public, _returned(view)
        declared = {"key": public, **field.metadata.get("declared", {})}
        added = field.default is not dataclasses.MISSING
        yield Entry(field.name, source, annotation, added=added, **declared)


def _returned(member: property) -> Any:
    return get_type_hints(member.fget).get("return", Any)
