"""The verb `simulate`."""

import functools
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import ehijax
from ehijax.cli import output
from ehijax.cli.options import detectors, files, halo, particle, running
from ehijax.cli.parsing import Parser, add_flag, add_number, add_seed, whole
from ehijax.core.files import replacing
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.simulation import simulate
from ehijax.io.detectors.document import to_document
from ehijax.physics.halos import Halo
from ehijax.printing import printable
from ehijax.results.describe import conventions_of

HELP = "draw experiments from a given halo"


def add_options(parser: Parser) -> None:
    """The detectors, the WIMP, the halo and the toys."""
    detectors.add_options(parser)
    particle.add_options(parser)
    add_number(parser, "--cross-section", "CM2", "of the signal; 0 for none", required=True)
    add_number(parser, "--toys", "N", "experiments to draw", type=whole(1, 10**4), default=1)
    add_seed(parser)
    add_flag(parser, "--asimov", "write the expected data in place of random ones")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the files")
    add_flag(parser, "--json", "print one JSON object in place of the table")
    halo.add_options(parser, always=True)
    running.add_options(parser)


def run(args: Namespace) -> None:
    """Write a detector file for each simulated experiment, with any events in a table beside it."""
    if args.asimov and (args.toys > 1 or args.seed):
        raise InputError("Asimov data are not random; remove --seed and --toys, or --asimov")
    how = "as expected" if args.asimov else f"with seed {args.seed}"
    wimp, given = particle.wimp_of(args), halo.halo_of(args)
    loaded = detectors.detectors_of(args)
    names = output.reserve(args, loaded, wimp)
    assert names is not None  # --out is required
    origin = (
        f"The data are simulated by ehijax {ehijax.__version__} {how}:"
        f" {wimp.description()}, {args.cross_section:g} cm^2, and "
        + " and ".join(map(_described, given.parts))
        + f". {conventions_of([wimp], loaded).text()}"
    )
    paths = []
    for index, detector in enumerate(loaded):
        if detector.is_modulation:
            halo.modulated(given)
        # No two detectors, in runs with any seeds, share their random numbers.
        seed = (args.seed * len(loaded) + index) % 2**63
        draw = functools.partial(simulate, detector, wimp, given, cross_section=args.cross_section)
        toys: Any = [draw(asimov=True)] if args.asimov else draw(seed=seed, size=args.toys)
        for number, toy in enumerate(toys, 1):
            own = f"_{index + 1}" * (len(loaded) > 1) + f"_{number}" * (args.toys > 1)
            paths += _write(toy, origin, names._replace(stem=names.stem + own))
    if args.json:
        print(json.dumps({"files": list(map(str, paths)), "notes": [origin]}))
    else:
        print(printable(origin))
    files.announce(args, paths)


def _described(part: Halo) -> str:
    numbers = {
        key: ", ".join(f"{y:g}" for y in np.ravel(x))
        for key, x in vars(part).items()
        if np.size(x) <= 3
    }
    return f"{part.noun} with " + ", ".join(
        f"{key} = ({x})" if "," in x else f"{key} = {x}" for key, x in numbers.items()
    )


def _write(toy: Detector, origin: str, names: output.Names) -> list[Path]:
    document = to_document(toy) | {"name": f"{toy.name} (simulated)"}
    document["caveats"] = [origin, *toy.caveats]
    texts = {}
    if len(toy.data.energies):
        columns = [[f"energy [{toy.unit}]", *map(repr, document["events"])]]
        if dates := document.pop("dates", None):
            columns.append(["date", *dates])
            document["dates"] = "date"
        texts[names.path("csv")] = "\n".join(map(",".join, zip(*columns, strict=True)))
        document["events"] = names.path("csv").name
    texts[names.path("toml")] = "\n".join(f"{key} = {_toml(x)}" for key, x in document.items())
    for path, text in texts.items():
        with replacing(path) as stream:
            stream.write(f"{text}\n".encode())
    return list(texts)


def _toml(value: Any) -> str:
    """A value in TOML, whose numbers, strings and lists are JSON's."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(x)}" for key, x in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
