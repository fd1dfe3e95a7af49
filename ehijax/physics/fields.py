"""The kinds of field that a WIMP or an interaction can declare.

A declaration says all that the command, result files, maps and plots need to know of a field.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

from ehijax.core import checks
from ehijax.core.arrays import Scalar
from ehijax.core.pytree import static
from ehijax.errors import InputError, unknown


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A number, which can be fitted and mapped.

    Attributes:
        unit: in plain text, such as "cm^2".
        label: its symbol in plots, as matplotlib reads it.
        help: what the command says of it.
        log: whether it is a positive scale, which maps space evenly in the logarithm.
        optional: whether it may also be None or 0.
    """

    unit: str = ""
    label: str = ""
    help: str = ""
    log: bool = False
    optional: bool = False

    def checked(self, name: str, value: Any) -> Scalar | None:
        """`value` as one finite number."""
        if self.optional:
            return None if value is None else checks.scalar(name, value)
        return checks.scalar(name, value, "positive" if self.log else "any")


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of a few words or numbers. The first is the default.

    Attributes:
        unsaid: what a result file without this field means, if not the default.
    """

    among: tuple[str | float, ...]
    help: str = ""
    unsaid: str | None = None

    def checked(self, name: str, value: Any) -> str | float:
        """The choice that `value` is or spells."""
        for option in self.among:
            if str(value).lower() in (str(option).lower(), spelling(option).lower()):
                return option
        raise unknown(name, str(value), map(spelling, self.among))


@dataclasses.dataclass(frozen=True)
class Couplings:
    """A dict of numbers with known keys, each of which has a name in maps and in the command.

    Attributes:
        name, label: patterns in which a key takes the place of `{}`, such as "O{}p".
    """

    keys: tuple[Hashable, ...]
    name: str
    label: str = ""
    help: str = ""

    def names(self) -> dict[Hashable, str]:
        """The name of each key."""
        return {key: self.name.format(key) for key in self.keys}

    def entry(self, key: Hashable) -> Parameter:
        """The coupling under `key`, as a parameter of its own."""
        return Parameter(label=self.label.format(key), help=self.help)

    def checked(self, name: str, value: Any) -> dict[Hashable, Any]:
        """`value` with 0 for each key that it lacks, so that another coupling compiles nothing."""
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must be a dict such as {{{self.keys[0]!r}: 1.0}}")
        for key in value:
            if key not in self.keys:
                known = ", ".join(map(repr, self.keys))
                raise InputError(f"{name} has no coupling {key!r}; choose from {known}")
        names = self.names()
        given = {key: value.get(key, 0.0) for key in self.keys}
        return {
            k: x if callable(x) else checks.scalar(names[k], x, "any") for k, x in given.items()
        }


@dataclasses.dataclass(frozen=True)
class Inner:
    """An interaction inside a WIMP or inside another interaction."""


@dataclasses.dataclass(frozen=True)
class Tables:
    """For some elements, the name or the path of a table."""

    def checked(self, name: str, value: Any) -> tuple[tuple[str, Any], ...]:
        """`value` as pairs, in the order of the elements."""
        if not isinstance(value, Mapping | tuple | None):
            raise InputError(f'{name} must be a dict such as {{"Xe": "essig"}}')
        return tuple(
            sorted(
                ((str(k).capitalize(), x) for k, x in dict(value or ()).items()), key=lambda x: x[0]
            )
        )


Kind: TypeAlias = Parameter | Choice | Couplings | Inner | Tables


def parameter(*, default: Any = dataclasses.MISSING, kw_only: bool = False, **about: Any) -> Any:
    """A field that is a `Parameter`. The command takes `fn_fp` as `--fn-fp`."""
    return dataclasses.field(
        default=default, kw_only=kw_only, metadata={"kind": Parameter(**about)}
    )


def choice(*among: str | float, help: str = "", unsaid: str | None = None, **options: Any) -> Any:
    """A static field that is a `Choice`. The command takes `spin` as `--spin`."""
    return static(default=among[0], metadata={"kind": Choice(among, help, unsaid)}, **options)


def couplings(keys: Iterable[Hashable], *, name: str, label: str = "", help: str = "") -> Any:
    """A field of `Couplings`, all 0 by default. The command takes `--coupling NAME=VALUE ...`."""
    kind = Couplings(tuple(keys), name, label, help)
    return dataclasses.field(default_factory=dict, metadata={"kind": kind})


def inner(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that holds an interaction, or a plain function in its place."""
    return dataclasses.field(default=default, metadata={"kind": Inner()})


def tables() -> Any:
    """A static field of `Tables`. The command takes `--table ELEMENT=TABLE ...`."""
    return static(default=(), metadata={"kind": Tables()})


def kinds_of(owner: Any) -> dict[str, Kind]:
    """The declared fields of a dataclass, or of an instance of one."""
    fields = dataclasses.fields(owner)
    return {field.name: field.metadata["kind"] for field in fields if "kind" in field.metadata}


def defaults_of(owner: Any) -> dict[str, Any]:
    """The fields that have a plain default, and its value."""
    fields = dataclasses.fields(owner)
    return {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}


def spelling(option: str | float) -> str:
    """A choice as the command and messages write it."""
    return option if isinstance(option, str) else f"{option:g}"
