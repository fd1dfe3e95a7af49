"""The verb `simulate`."""

import functools
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import ehijax
from ehijax.cli import output, physics
from ehijax.core.files import replacing
from ehijax.detectors.model import Detector
from ehijax.inference.result import describe_wimp
from ehijax.inference.toys import simulate
from ehijax.io.detectors.document import to_document


def run(args: Namespace) -> None:
    """Write a detector file for each simulated experiment, with any events in a table beside it."""
    detectors, wimp, halo = physics.detectors_of(args), physics.wimp_of(args), physics.halo_of(args)
    files = output.reserve(args, detectors, wimp)
    if files is None or not output.is_leader():
        return
    origin = (
        f"The data are simulated by ehijax {ehijax.__version__} with seed {args.seed}:"
        f" {describe_wimp(wimp)}, {args.cross_section:g} cm^2, and a standard halo with "
        + ", ".join(f"{key} = {value:g}" for key, value in vars(halo).items())
        + "."
    )
    paths = []
    for index, detector in enumerate(detectors):
        function = halo.eta_modulation if detector.is_modulation else halo.eta
        eta = functools.partial(function, wimp=wimp, cross_section=args.cross_section)
        # No two detectors, in runs with any seeds, share their random numbers.
        seed = (args.seed * len(detectors) + index) % 2**63
        end = halo.v_escape + halo.v_earth
        toys = simulate(detector, wimp, eta, seed=seed, size=args.toys, v_max=end)
        for number, toy in enumerate(toys, 1):
            own = f"_{index + 1}" * (len(detectors) > 1) + f"_{number}" * (args.toys > 1)
            paths += _write(toy, origin, files._replace(stem=files.stem + own))
    if args.json:
        print(json.dumps({"files": list(map(str, paths)), "notes": [origin]}))
    else:
        print(origin)
    output.announce(args, paths)


def _write(toy: Detector, origin: str, files: output.Files) -> list[Path]:
    document = to_document(toy) | {"name": f"{toy.name} (simulated)"}
    document["caveats"] = [origin, *toy.caveats]
    texts = {}
    if toy.events is not None and len(toy.events):
        lines = f"energy [{toy.unit}]", *map(repr, document["events"])
        texts[files.path("csv")] = "\n".join(lines)
        document["events"] = files.path("csv").name
    texts[files.path("toml")] = "\n".join(f"{key} = {_toml(x)}" for key, x in document.items())
    for path, text in texts.items():
        with replacing(path) as stream:
            stream.write(f"{text}\n".encode())
    return list(texts)


def _toml(value: Any) -> str:
    """A value in TOML, whose numbers, strings and lists are JSON's."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(x)}" for key, x in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)
