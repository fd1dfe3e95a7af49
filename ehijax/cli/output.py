"""Where a run's files go, and delivering its result so that no failure loses the numbers."""

import hashlib
import json
import re
import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax

import ehijax
from ehijax.cli.arguments import MANNER
from ehijax.core.pytree import to_numpy
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.inference.band import Band
from ehijax.io.results.document import write_document
from ehijax.io.results.files import save_record, to_json
from ehijax.io.results.inputs import write_setup
from ehijax.io.results.results import Record
from ehijax.io.results.values import strict
from ehijax.physics.interactions import Wimp


class Files(NamedTuple):
    """The folder of a run's files, and the name that they share."""

    folder: Path
    stem: str

    def path(self, suffix: str) -> Path:
        """The file with this `suffix`."""
        return self.folder / f"{self.stem}.{suffix}"

    @property
    def chunks(self) -> Path:
        """The folder of its checkpoints."""
        return self.path("chunks")


def is_leader() -> bool:
    """Whether this is the process that prints and writes."""
    return jax.process_index() == 0


def require_writable(folder: Path) -> None:
    """Make `folder`, and find out before any long work whether it takes files."""
    try:
        if is_leader():
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot write in {folder} ({error.strerror}); choose another folder with --out"
        ) from None


def reserve(args: Namespace, detectors: Iterable[Detector], wimp: Wimp) -> Files | None:
    """The run's files. Their name ends in a hash of all inputs, so no other run can have it."""
    if args.out is None:
        return None
    require_writable(args.out)
    inputs = ehijax.__version__, write_setup(detectors, wimp), command_of(args)
    digest = hashlib.sha256(json.dumps(strict(inputs), sort_keys=True).encode()).hexdigest()
    words = [args.verb, "+".join(Path(source).stem for source in args.detectors)[:80]]
    for key, label in (("mass", "m"), ("delta", "delta"), ("fn_fp", "fnfp"), ("an_ap", "anap")):
        if (value := getattr(args, key)) is not None:
            words.append(f"{label}{value:g}")
    if args.interaction != "si":
        words.append(args.interaction)
    return Files(args.out, re.sub(r"[^\w.+-]", "_", "_".join([*words, digest[:8]]), flags=re.ASCII))


def command_of(args: Namespace) -> dict[str, Any]:
    """The verb, and every option that can change its result."""
    return {key: value for key, value in vars(args).items() if key not in (*MANNER, "response")}


def deliver(args: Namespace, record: Record, files: Files | None) -> None:
    """Save, print, then draw. If the saving fails, the result is still printed."""
    if not is_leader():
        return
    record = record._replace(result=to_numpy(record.result), command=command_of(args))
    if files is None:
        _show(args, record)
        return
    numbers = [files.path("json"), files.path("csv")]
    try:
        for path in numbers:
            save_record(record, path)
    finally:
        _show(args, record)
    shutil.rmtree(files.chunks, ignore_errors=True)
    try:
        from ehijax.cli import figures  # matplotlib is slow to import

        figure = figures.figure_of(record, response=getattr(args, "response", False))
        plots = figures.save(figure, files.folder, files.stem, args.format)
    except Exception as error:
        raise InputError(
            f"the plot failed ({error}); the numbers are safe in {numbers[0]}, and ehijax plot"
            " draws them"
        ) from None
    announce(args, numbers + plots)


def announce(args: Namespace, paths: list[Path]) -> None:
    """List the files that were written, unless the output is to be JSON alone."""
    if not args.json:
        print("", *(f"Wrote {path}" for path in paths), sep="\n")


def _show(args: Namespace, record: Record) -> None:
    if args.json:
        print(to_json(write_document(record)), end="")
        return
    result = record.result
    parts = [result.fit, result] if isinstance(result, Band) else [result]
    print(*(part.summary().text() for part in parts), sep="\n\n")
