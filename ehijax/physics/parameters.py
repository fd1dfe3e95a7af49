"""Addressing the numbers in a WIMP by name, for maps and fits.

A parameter's path runs through fields, tuples, lists and dicts: "interaction.first.mediator_mass"
or "interaction.terms.0.fn_fp". Its name is that path, or any tail of it that no other has.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import altered, is_static
from ehijax.errors import InputError, unknown
from ehijax.physics.fields import Couplings, Kind, Parameter, kinds_of
from ehijax.physics.interactions import Interaction, Wimp, built_in
from ehijax.physics.interactions.frozen import FrozenWimp

#: Not a field of the WIMP, but an axis of a map for a given halo.
CROSS_SECTION = Parameter(unit="cm^2", label=r"$\sigma_\mathrm{ref}$", log=True)


class Address(NamedTuple):
    """Where a number is in a WIMP.

    Attributes:
        keys: the field names, indices and dict keys that lead to it.
        path: those keys joined by dots; a coupling has its own name, as in "interaction.O4p".
        kind: its declaration, if it has one.
    """

    keys: tuple[Hashable, ...]
    path: str
    kind: Parameter | None

    def has_tail(self, name: str) -> bool:
        """Whether `name` is this path or its end."""
        spellings = self.path, ".".join(map(str, self.keys))
        return any(f".{path}".endswith(f".{name}") for path in spellings)


def addresses(wimp: Wimp) -> list[Address]:
    """Every parameter of `wimp`, in the order of its fields."""
    return list(_walk(wimp, (), None))


def address_of(wimp: Wimp, name: str) -> Address:
    """The one parameter that `name` stands for. An unknown or ambiguous name is refused."""
    known = addresses(wimp)
    found = _matches(known, name)
    if not found:
        short = [_shortest(known, address) for address in known]
        raise unknown(
            "parameter", str(name), [x.path for x in known] if "." in str(name) else short
        )
    if len(found) > 1:
        paths = ", ".join(address.path for address in found)
        raise InputError(f"the parameter {name!r} is ambiguous; choose from {paths}")
    return found[0]


def with_parameters(wimp: Wimp, values: Mapping[str, Scalar | Values]) -> Wimp:
    """`wimp` with new `values`, which may be traced, for the parameters that are named.

    >>> from ehijax.physics.parameters import with_parameters
    >>> wimp = ehi.Wimp(9.0, interaction=ehi.FiniteMediator(0.1))
    >>> with_parameters(wimp, {"contact.fn_fp": -0.7}).interaction
    FiniteMediator(mediator_mass=0.1, contact=SpinIndependent(fn_fp=-0.7))
    """
    names: dict[tuple[Hashable, ...], str] = {}
    for name in values:
        if (first := names.setdefault(address_of(wimp, name).keys, name)) != name:
            raise InputError(f"{first!r} and {name!r} are the same parameter; keep one")
    if isinstance(wimp, FrozenWimp) and wimp.excited is None and ("excited",) in names:
        raise InputError("your own interaction was read for one state; give the WIMP excited=0.0")
    changes = {keys: values[name] for keys, name in names.items()}
    return _replaced(wimp, changes, dataclasses.replace)


def extremes(wimp: Wimp, axes: Mapping[str, Values]) -> Iterator[Wimp]:
    """The WIMPs that stand for a grid: each parameter at both its ends, and where nearest to 0.

    A name that `wimp` lacks is passed over, as a result file holds no user's interaction.
    """
    ranges = {name: np.asarray(x) for name, x in axes.items()}
    picks = {name: np.unique([x.min(), x.max(), x[abs(x).argmin()]]) for name, x in ranges.items()}
    return (found for _, found in on_grid(wimp, picks))


def on_grid(wimp: Wimp, axes: Mapping[str, Values]) -> list[tuple[dict[str, Any], Wimp]]:
    """Each point of a grid with its WIMP, unchecked. A name that `wimp` lacks is passed over."""
    known = addresses(wimp)
    names = {x.keys: name for name in axes for x in _matches(known, name)}
    return [
        (
            dict(zip(names.values(), values, strict=True)),
            _replaced(wimp, dict(zip(names, values, strict=True)), altered),
        )
        for values in itertools.product(*(axes[name] for name in names.values()))
    ]


def without(wimp: Wimp, varied: Iterable[str]) -> Wimp:
    """`wimp` with None for the `varied` parameters, which descriptions and titles leave out."""
    known = addresses(wimp)
    blanks = {address.keys: None for name in varied for address in _matches(known, name)}
    return _replaced(wimp, blanks, altered)


def declared(name: str, wimp: Wimp | None = None) -> Parameter:
    """The unit, label and scale of the parameter `name`.

    A result file does not hold the declarations of a user's interaction. So a name that `wimp`
    does not declare is taken to mean what it does in the built-in interactions, if anything.
    """
    for address in _matches(addresses(wimp), name) if wimp is not None else ():
        if address.kind:
            return address.kind
    usual = {"cross_section": CROSS_SECTION}
    if name == "cross_section" and wimp is not None and isinstance(wimp.interaction, Interaction):
        return dataclasses.replace(CROSS_SECTION, label=f"${wimp.interaction.symbol()}$")
    for owner in (*built_in().values(), Wimp):
        usual |= parameters_of(owner)
    return usual.get(name.rpartition(".")[2], Parameter())


def labelled(name: str, wimp: Wimp | None = None) -> str:
    """A parameter's name with its unit, such as "mass [GeV]"."""
    unit = declared(name, wimp).unit
    return f"{name} [{unit}]" if unit else name


def parameters_of(owner: type) -> dict[str, Parameter]:
    """The numbers that a class declares, with each coupling under its own name."""
    found = {}
    for name, kind in kinds_of(owner).items():
        if isinstance(kind, Parameter):
            found[name] = kind
        elif isinstance(kind, Couplings):
            found |= {own: kind.entry(key) for key, own in kind.names().items()}
    return found


def _matches(known: list[Address], name: str) -> list[Address]:
    """A whole path wins, so that "mass" is the WIMP's even if its interaction has one too."""
    return [x for x in known if x.path == name] or [x for x in known if x.has_tail(name)]


def _shortest(known: list[Address], address: Address) -> str:
    parts = address.path.split(".")
    tails = (".".join(parts[start:]) for start in reversed(range(len(parts))))
    named = (tail for tail in tails if not tail[:1].isdigit())
    return next((tail for tail in named if _matches(known, tail) == [address]), address.path)


def _children(node: Any) -> dict[Any, Any] | None:
    """What a container holds, by field name, key or index; None for anything else."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        hidden = "code" if isinstance(node, FrozenWimp) else None
        fields = (
            field for field in dataclasses.fields(node) if field.init and field.name != hidden
        )
        return {field.name: getattr(node, field.name) for field in fields if not is_static(field)}
    if isinstance(node, dict):
        return node
    if isinstance(node, tuple | list):
        return dict(zip(getattr(node, "_fields", range(len(node))), node, strict=True))
    return None


def _walk(node: Any, keys: tuple[Hashable, ...], kind: Kind | None) -> Iterator[Address]:
    if isinstance(kind, Couplings):
        for key, name in kind.names().items():
            if not callable(node[key]):
                yield Address((*keys, key), ".".join(map(str, (*keys[:-1], name))), kind.entry(key))
    elif (children := _children(node)) is not None:
        kinds = kinds_of(node) if dataclasses.is_dataclass(node) else {}
        for key, child in children.items():
            yield from _walk(child, (*keys, key), kinds.get(key))
    else:
        yield Address(keys, ".".join(map(str, keys)), kind if isinstance(kind, Parameter) else None)


def _replaced(
    node: Any, changes: Mapping[tuple[Hashable, ...], Any], replace: Callable[..., Any]
) -> Any:
    """`node` with `changes` at their keys. Only what lies on the way to one is built anew."""
    if () in changes:
        return changes[()]
    children, new = _children(node) or {}, {}
    for key, child in children.items():
        if below := {keys[1:]: value for keys, value in changes.items() if keys[0] == key}:
            new[key] = _replaced(child, below, replace)
    if not new:
        return node
    if isinstance(node, dict):
        twin = copy.copy(node)
        twin.update(new)
        return twin
    if isinstance(node, tuple | list):
        items = (children | new).values()
        return type(node)(*items) if hasattr(node, "_fields") else type(node)(items)
    return replace(node, **new)
