"""The verb `detectors`. Listing the catalogue and printing a template do not import JAX."""

import json
import textwrap
import tomllib
from argparse import Namespace
from typing import Any

from ehijax.cli.parsing import Parser, add_flag
from ehijax.errors import InputError
from ehijax.io.detectors.catalogue import catalogue_names, catalogue_text

HELP = "list the catalogue, or show one detector"


def add_options(parser: Parser) -> None:
    """The detector, and the form in which to show it."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="a catalogue name or a file")
    form = parser.add_mutually_exclusive_group()
    add_flag(form, "--template", "print the catalogue's file for NAME, to edit as your own")
    add_flag(form, "--json", "print one JSON object in place of the table")
    parser.rule(_check_template)


def _check_template(args: Namespace) -> None:
    if args.template and args.name is None:
        raise InputError("--template needs a name, such as: ehijax detectors cdms-ii-si --template")


def run(args: Namespace) -> None:
    """List the catalogue, show one detector, or print its file."""
    if args.template:
        print(catalogue_text(args.name), end="")
    elif args.name is not None:
        from ehijax.io.detectors.document import to_document
        from ehijax.io.detectors.loader import load_detector

        document = to_document(load_detector(args.name))
        print(json.dumps(document) if args.json else _description(document))
    else:
        entries = {name: tomllib.loads(catalogue_text(name)) for name in catalogue_names()}
        print(json.dumps(entries) if args.json else _listing(entries))


def _listing(entries: dict[str, dict[str, Any]]) -> str:
    rows = [("name", "target", "data", "citation")]
    rows += [(name, _target(d), _data(d), d["citation"]) for name, d in entries.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, "", "ehijax detectors NAME shows one with its caveats."])


def _description(document: dict[str, Any]) -> str:
    (low, high), background = document["window"], document.get("background")
    facts = {
        "citation": document["citation"] or "none given",
        "target": _target(document),
        "exposure": f"{document['exposure_kg_day']:g} kg day",
        "window": f"{low:g} to {high:g} {document['unit']}",
        "resolution": document["resolution"]["kind"],
        "data": _data(document),
        "background": f"{background['total'] * background['scale']:g}" if background else "unknown",
    }
    lines = [document["name"], *(f"  {key:12}{value}" for key, value in facts.items())]
    if document["caveats"]:
        indents: dict[str, Any] = {"initial_indent": "  - ", "subsequent_indent": "    "}
        lines += ["Caveats:", *(textwrap.fill(x, 100, **indents) for x in document["caveats"])]
    return "\n".join(lines)


def _target(document: dict[str, Any]) -> str:
    if isinstance(target := document["target"], str):
        return target
    return ", ".join(f"{name} ({share:.1%} by mass)" for name, share in target.items())


def _data(document: dict[str, Any]) -> str:
    if "bins" in document:
        return f"{len(document['bins']['values'])} {document['bins']['kind']} bins"
    if "count" in document:
        return f"count of {document['count']:g}"
    return f"{len(document['events'])} event{'s' * (len(document['events']) != 1)}"
