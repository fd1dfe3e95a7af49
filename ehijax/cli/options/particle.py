"""The WIMP. Its options are made from what it and the interactions declare."""

import argparse
from argparse import Namespace
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ehijax.cli.parsing import Parser, add_number, flag_of, given, number, one_of
from ehijax.errors import InputError, unknown
from ehijax.physics.fields import (
    Choice,
    Couplings,
    Inner,
    Parameter,
    defaults_of,
    kinds_of,
    spelling,
)
from ehijax.physics.interactions import Interaction, Wimp, built_in
from ehijax.physics.parameters import parameters_of

_USUAL = Wimp(1.0).interaction.declaration.word


def add_options(parser: Parser) -> None:
    """--mass, --delta, --interaction, and an option for each field of an interaction."""
    group = parser.add_argument_group("the WIMP")
    for name, parameter in parameters_of(Wimp).items():
        add_parameter(group, name, parameter, defaults_of(Wimp).get(name))
    meanings = "; ".join(f"{word}: {x.declaration.sigma_ref}" for word, x in _by_word().items())
    help = f"default: {_USUAL}. The cross section sigma_ref is for {meanings}".replace("%", "%%")
    group.add_argument("--interaction", **one_of(*_by_word()), default=_USUAL, help=help)
    for name, owners in _options().items():
        kinds, users = [kinds_of(owner)[name] for owner in owners], f", for {_users(name)}"
        if isinstance(kind := kinds[0], Parameter):
            add_parameter(group, name, kind, defaults_of(owners[0]).get(name), users)
        elif isinstance(kind, Choice):
            among = (spelling(x).lower() for k in kinds if isinstance(k, Choice) for x in k.among)
            group.add_argument(
                flag_of(name), **one_of(*dict.fromkeys(among)), help=kind.help + users
            )
    for wrapper in _switches():
        group.add_argument(
            flag_of(wrapper.declaration.name), action="store_true", help=wrapper.declaration.switch
        )
    help = "for electrons or --migdal: a name or a path for each element, such as Xe=essig"
    group.add_argument(
        "--table", type=_table, nargs="+", action="extend", metavar="ELEMENT=TABLE", help=help
    )
    if couplings := _couplings():
        help = f"any of {', '.join(couplings)}; the others are 0"
        many: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME=VALUE"}
        group.add_argument("--coupling", type=_coupling, **many, help=help)


def add_parameter(group: Any, name: str, kind: Parameter, default: Any, more: str = "") -> None:
    """The option for a declared number. It is None unless given, so the class's default holds."""
    usual = "" if default is None else f" (default: {default:g})"
    metavar = kind.unit.upper().replace("^", "") or "X"
    add_number(group, flag_of(name), metavar, f"{kind.help}{more}{usual}".replace("%", "%%"))


def parameter_names() -> list[str]:
    """The name of each number that the WIMP or any interaction has."""
    owners: list[type] = [Wimp, *built_in().values()]
    return list(dict.fromkeys(name for owner in owners for name in parameters_of(owner)))


def wimp_of(args: Namespace, ranges: Mapping[str, Sequence[float]] | None = None) -> Wimp:
    """The WIMP. A parameter that has only a range takes the end that is easiest to detect."""
    values: dict[str, Any] = {}
    for path, (low, high) in (ranges or {}).items():
        values[path.rpartition(".")[2]] = low if path == "delta" else high or low
    values |= given(args, [*parameters_of(Wimp), *_options()]) | _given_couplings(args)
    if "mass" not in values:
        raise InputError("the WIMP's mass is missing; give it in GeV, such as --mass 9")
    chosen = _by_word()[args.interaction]
    for name in values:
        if name not in parameters_of(Wimp) and name not in _takes(chosen):
            option = f"coupling {name}" if name in _couplings() else flag_of(name)
            raise InputError(
                f"the interaction {args.interaction} has no {option}; remove it, or use"
                f" --interaction {_users(name)}"
            )
    values["tables"] = dict(getattr(args, "table", None) or ())
    interaction = _built(chosen, values)
    if (own := [x for x in _couplings() if x in _names(chosen)]) and not values.keys() & own:
        raise InputError(
            f"the interaction {args.interaction} has no coupling yet; give one or more, such as"
            f" --coupling {own[0]}=1"
        )
    for wrapper in _wrappers(chosen):
        if values.keys() & _names(wrapper):
            interaction = _built(wrapper, values, interaction)
    for wrapper in (x for x in _switches() if getattr(args, x.declaration.name, False)):
        interaction = _built(wrapper, values, interaction)
    if values["tables"] and "tables" not in vars(interaction):
        raise InputError("--table is for --interaction electron or --migdal; add one, or remove it")
    return _built(Wimp, values, interaction)


def name_parts(args: Namespace) -> list[str]:
    """The WIMP in a file's name, such as m9, fnfp-0.7."""
    numbers = given(args, [*parameters_of(Wimp), *parameters_of(_by_word()[args.interaction])])
    labels = ("m" if name == "mass" else name.replace("_", "") for name in numbers)
    parts = list(map("{}{:g}".format, labels, numbers.values()))
    parts += [args.interaction] * (args.interaction != _USUAL)
    return parts + [
        x.declaration.name for x in _switches() if getattr(args, x.declaration.name, False)
    ]


def _built(owner: type, values: Mapping[str, Any], inside: Interaction | None = None) -> Any:
    """An instance of `owner` with those of the `values` that are its own."""
    fields: dict[str, Any] = {}
    for name, kind in kinds_of(owner).items():
        if isinstance(kind, Couplings):
            fields[name] = {key: values[x] for key, x in kind.names().items() if x in values}
        elif isinstance(kind, Inner) and inside is not None:
            fields[name] = inside
        elif name in values:
            fields[name] = values[name]
        elif name not in defaults_of(owner):
            raise InputError(f"this interaction has no default for {flag_of(name)}; give it")
    return owner(**fields)


def _by_word() -> dict[str, type[Interaction]]:
    """The interactions that --interaction can name, with the usual one first."""
    named = {x.declaration.word: x for x in built_in().values() if x.declaration.word}
    return {_USUAL: named[_USUAL]} | named


def _wrappers(interaction: type[Interaction]) -> list[type[Interaction]]:
    """Those that can be put round `interaction`, such as a mediator."""
    wordless = [x for x in built_in().values() if not (x.declaration.word or x.declaration.switch)]
    return wordless if interaction.declaration.is_contact else []


def _switches() -> list[type[Interaction]]:
    """Those that an option of their own puts round any other."""
    return [x for x in built_in().values() if x.declaration.switch]


def _table(word: str) -> tuple[str, str]:
    element, equals, source = word.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{word!r} names no element; write it like Xe={word}")
    return element, source


def _names(owner: type[Interaction]) -> Collection[str]:
    """The names of its numbers and choices."""
    choices = (name for name, kind in kinds_of(owner).items() if isinstance(kind, Choice))
    return [*parameters_of(owner), *choices]


def _takes(interaction: type[Interaction]) -> set[str]:
    return {name for owner in (interaction, *_wrappers(interaction)) for name in _names(owner)}


def _users(name: str) -> str:
    return " or ".join(word for word, owner in _by_word().items() if name in _takes(owner))


def _options() -> dict[str, list[type[Interaction]]]:
    """Each field that is an option, with the interactions that share it."""
    found: dict[str, list[type[Interaction]]] = {}
    for owner in dict.fromkeys([*_by_word().values(), *built_in().values()]):
        for name, kind in kinds_of(owner).items():
            if isinstance(kind, Parameter | Choice):
                found.setdefault(name, []).append(owner)
    return found


def _couplings() -> list[str]:
    """The names that --coupling takes: the numbers that have no option of their own."""
    own = {*parameters_of(Wimp), *_options()}
    return [name for name in parameter_names() if name not in own]


def _coupling(word: str) -> tuple[str, float]:
    name, equals, value = word.partition("=")
    known = {x.lower(): x for x in _couplings()}
    if not equals:
        example = known.get(name.lower(), next(iter(known.values())))
        raise argparse.ArgumentTypeError(f"{word!r} has no value; write it like {example}=1")
    if name.lower() not in known:
        raise argparse.ArgumentTypeError(str(unknown("coupling", name, known.values())))
    return known[name.lower()], number(value)


def _given_couplings(args: Namespace) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, value in getattr(args, "coupling", None) or ():
        if name in values:
            raise InputError(f"--coupling {name} is given twice; keep one")
        values[name] = value
    return values
