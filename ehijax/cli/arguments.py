"""Finding the verb, and parsing its arguments."""

import argparse
import ast
import importlib
import importlib.util
import pkgutil
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import ehijax
from ehijax.cli import verbs
from ehijax.cli.parsing import Parser
from ehijax.errors import InputError, unknown


def verb_names() -> list[str]:
    """The names of the files in `verbs`."""
    return [module.name for module in pkgutil.iter_modules(verbs.__path__)]


def verb_module(name: str) -> ModuleType:
    """The module of a verb. Only the verb that runs is imported."""
    return importlib.import_module(f"{verbs.__name__}.{name}")


def parser_of(name: str) -> Parser:
    """The parser of a verb's arguments."""
    verb = verb_module(name)
    parser = Parser(prog=f"ehijax {name}", description=f"ehijax {name}: {verb.HELP}.")
    parser.set_defaults(verb=name)
    verb.add_options(parser)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace | None:
    """The verb and its arguments, or None if help or the version was asked for and printed."""
    names = verb_names()
    if not argv:
        raise InputError(f"no verb is given; choose from {', '.join(names)}, or see ehijax --help")
    name, *words = argv
    if name in ("-h", "--help", "help", "--version"):
        print(f"ehijax {ehijax.__version__}" if name == "--version" else _overview(names))
        return None
    if name not in names:
        raise unknown("verb", name, [*names, "--help", "--version"])
    parser = parser_of(name)
    if {"-h", "--help"} & set(words):
        parser.print_help()
        return None
    return parser.parse_all(words)


def _overview(names: list[str]) -> str:
    return "\n".join(
        [
            "usage: ehijax VERB DETECTOR... --mass M [--delta D] [--fn-fp R] [--out DIR] [--json]",
            "",
            "Halo-independent analysis of dark-matter direct detection (arXiv:1507.03902).",
            "Units: GeV, keV, km/s, cm^2, and 1/day for the halo function eta.",
            "",
            *(f"  {name:15}{_help_of(name)}" for name in names),
            "",
            "ehijax VERB --help lists a verb's options, and ehijax --version gives the version.",
            "Try: ehijax band cdms-ii-si --mass 9 --out results",
        ]
    )


def _help_of(name: str) -> str:
    """A verb's `HELP`, from its source: importing it would wait for JAX."""
    spec: Any = importlib.util.find_spec(f"{verbs.__name__}.{name}")
    for statement in ast.parse(spec.loader.get_source(spec.name) or "").body:
        match statement:
            case ast.Assign([ast.Name("HELP")], ast.Constant(str(text))):
                return text
    return verb_module(name).HELP
