"""The verb `detectors`. Listing the catalogue and printing a template do not import JAX."""

import json
import textwrap
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from ehijax.cli.options import files
from ehijax.cli.parsing import Parser, add_flag, refuse
from ehijax.errors import InputError
from ehijax.io.detectors.catalogue import catalogue_names, catalogue_text
from ehijax.printing import printable

HELP = "list the catalogue, or show how one detector is understood"


def add_options(parser: Parser) -> None:
    """The detector, and the form in which to show it."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="a catalogue name or a file")
    parser.add_argument("--events", metavar="FILE", help="a table to replace the detector's events")
    files.add_data(parser)
    add_flag(parser, "--template", "print the catalogue's file for NAME, to edit as your own")
    files.add_options(parser, "draw the efficiencies, background and events here")
    parser.rule(_check)


def run(args: Namespace) -> None:
    """List the catalogue, show one detector, or print its file."""
    if args.template:
        print(catalogue_text(args.name), end="")
    elif args.name is not None:
        _show(args)
    else:
        entries = {name: tomllib.loads(catalogue_text(name)) for name in catalogue_names()}
        print(json.dumps(entries) if args.json else _listing(entries))


def _check(args: Namespace) -> None:
    if args.template and args.name is None:
        raise InputError("--template needs a name, such as: ehijax detectors cdms-ii-si --template")
    if args.template:
        refuse(args, ("json", "out", "events"), "does not go with --template; remove one of them")
    if args.name is None:
        refuse(args, ("out", "events"), "is for one detector; give its name or file")


def _show(args: Namespace) -> None:
    from ehijax.io.detectors.document import to_document
    from ehijax.io.detectors.loader import read_detector

    if args.out is not None:
        files.require_writable(args.out)
    detector, account = read_detector(args.name, args.events, args.data)
    document = to_document(detector)
    if not args.json and detector.background:  # a file does not hold the total of recoils
        sections = document.get("backgrounds", {}).values() or [document["background"]]
        for section, part in zip(sections, detector.background.components, strict=True):
            section["total"] = float(part.total)
    print(json.dumps(document) if args.json else _description(document, account.facts))
    if args.out is not None:
        from ehijax.plot.detector import overview
        from ehijax.plot.figures import save

        files.announce(args, save(overview(detector), args.out, Path(args.name).stem, args.format))


def _listing(entries: dict[str, dict[str, Any]]) -> str:
    rows = [("name", "target", "data", "citation")]
    rows += [(name, _target(d), _data(d), d["citation"]) for name, d in entries.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, "", "ehijax detectors NAME shows one with its caveats."])


def _description(document: dict[str, Any], facts: dict[str, list[str]]) -> str:
    """The detector in a few lines, with the `facts` of how each of its keys was read."""
    rows = {"citation": [document["citation"] or "none given"], "target": [_target(document)]}
    rows |= _limit(document) if "annihilation_limit" in document else _recoils(document, facts)
    width = max(map(len, rows)) + 2
    lines = [printable(document["name"])]
    for key, texts in rows.items():
        lines += [_wrapped(f"  {'' if i else key:{width}}", text) for i, text in enumerate(texts)]
    for key in ("notes", "notes_if_alone", "caveats"):
        if texts := document.get(key, []):
            lines += [
                f"{key.capitalize().replace('_', ' ')}:",
                *(_wrapped("  - ", text) for text in texts),
            ]
    return "\n".join(lines)


def _limit(document: dict[str, Any]) -> dict[str, list[str]]:
    if not isinstance(limit := document["annihilation_limit"], list):
        return {"limit": [f"{limit:.3g} annihilations per second, for any mass"]}
    return {"limit": [f"{rate:.3g} annihilations per second at {m:g} GeV" for m, rate in limit]}


def _recoils(document: dict[str, Any], facts: dict[str, list[str]]) -> dict[str, list[str]]:
    low, high = document["window"]
    data = "bins" if "bins" in document else "count" if "count" in document else "events"
    return {
        "exposure": [f"{document['exposure_kg_day']:g} kg day"],
        "window": [f"{low:g} to {high:g} {document['unit']}"],
        "resolution": [_resolution(document.get("resolution", {"kind": "in the response matrix"}))],
        "data": [_data(document) + _extent(document), *facts.get(data, [])],
        **{key: lines for key, lines in facts.items() if key != data and "background" not in key},
        "live": _live(document.get("live", [])) + facts.get("live", []),
        "dates": _dates(sorted(filter(None, document.get("dates", [])))) + facts.get("dates", []),
        "background": [
            f"{name}: {_background(x)}" for name, x in document.get("backgrounds", {}).items()
        ]
        or [_background(document.get("background"))],
        "shapes": [", ".join(document["shapes"])] if "shapes" in document else [],
        **{key: lines for key, lines in facts.items() if "background" in key},
    }


def _wrapped(margin: str, text: str) -> str:
    return textwrap.fill(
        printable(text), 100, initial_indent=margin, subsequent_indent=" " * len(margin)
    )


def _live(spans: list[list[str]]) -> list[str]:
    if not spans:
        return []
    return [f"{spans[0][0]} to {spans[-1][1]}" + f", in {len(spans)} spans" * (len(spans) > 1)]


def _dates(known: list[str]) -> list[str]:
    return [f"{len(known)} from {known[0]} to {known[-1]}"] if len(known) > 1 else known


def _resolution(resolution: dict[str, Any]) -> str:
    words = [resolution["kind"]]
    for key in ("variance", "sigma"):
        terms = resolution.get(key, [])
        terms = list(terms) if isinstance(terms, list) else [terms]
        while terms and not terms[-1]:
            terms.pop()
        if terms:
            words.append(f"{key} = {terms if len(terms) > 1 else terms[0]}")
    return ", ".join(words)


def _background(background: dict[str, Any] | None) -> str:
    if background is None:
        return "unknown"
    text = f"{background['total'] * background['scale']:.5g} events in the window"
    if background["scale"] != 1:
        text += f", with the scale of {background['scale']:g}"
    if uncertainty := background.get("uncertainty"):
        text += ", free" if uncertainty == "free" else f", uncertain by {100 * uncertainty:g}%"
    if "shared" in background and "neutrinos" in background:
        return f"{text}, shared"
    return text + (f", shared as {background['shared']}" if "shared" in background else "")


def _target(document: dict[str, Any]) -> str:
    if isinstance(target := document["target"], str):
        return target
    return ", ".join(f"{name} ({share:.1%} by mass)" for name, share in target.items())


def _data(document: dict[str, Any]) -> str:
    if "annihilation_limit" in document:
        return "a limit"
    if "response" in document and "download" in document:
        return "a release"
    if "response" in document and "bins" not in document:
        return f"{len(document['response']['edges']) - 1} events"
    if "bins" in document:
        return f"{len(document['bins']['values'])} {document['bins']['kind']} bins"
    if "count" in document:
        return f"count of {document['count']:g}"
    return f"{len(document['events'])} event{'s' * (len(document['events']) != 1)}"


def _extent(document: dict[str, Any]) -> str:
    energies = document["bins"]["edges"] if "bins" in document else document.get("events", [])
    if len(energies) < 2:
        return "".join(f" at {energy:g} {document['unit']}" for energy in energies)
    return f" from {min(energies):g} to {max(energies):g} {document['unit']}"
