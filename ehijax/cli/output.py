"""Where a run's files go, and delivering its result so that no failure loses the numbers."""

import contextlib
import hashlib
import importlib
import json
import re
import shutil
import threading
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import ehijax
from ehijax.cli.options import files, particle, running
from ehijax.cli.remedies import keywords_as_flags
from ehijax.core.pytree import to_numpy
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.io.results.document import write_document
from ehijax.io.results.files import save_record, to_json
from ehijax.io.results.inputs import write_setup
from ehijax.io.results.results import Record
from ehijax.io.results.values import strict
from ehijax.physics.interactions import Wimp
from ehijax.results.result import kind_of
from ehijax.results.summary import Summary
from ehijax.runtime.checkpoints import rounded
from ehijax.tables.text import read_text


class Names(NamedTuple):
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


def reserve(args: Namespace, detectors: Iterable[Detector], wimp: Wimp) -> Names | None:
    """The run's files. Their name ends in a hash of all inputs, so no other run can have it."""
    if args.out is None:
        return None
    files.require_writable(args.out)
    setup = strict(rounded(write_setup(detectors, wimp)))
    halos = [read_text(Path(x)) for x in getattr(args, "halo", None) or ()]
    inputs = ehijax.__version__, setup, command_of(args), *halos
    digest = hashlib.sha256(json.dumps(strict(inputs), sort_keys=True).encode()).hexdigest()
    sources = "+".join(Path(source).stem for source in args.detectors)[:80]
    stem = "_".join([args.verb, sources, *particle.name_parts(args), digest[:8]])
    return Names(args.out, re.sub(r"[^\w.+-]", "_", stem, flags=re.ASCII))


def command_of(args: Namespace) -> dict[str, Any]:
    """The verb, and every option that can change its result."""
    manner = *files.OPTIONS, *running.OPTIONS
    return {key: value for key, value in vars(args).items() if key not in manner}


@contextlib.contextmanager
def loading_matplotlib(will_draw: bool) -> Iterator[None]:
    """Import the plots in another thread, while XLA compiles and runs the work of the block."""

    def load() -> None:
        with contextlib.suppress(Exception):  # it fails again, and is reported, when it is needed
            importlib.import_module("ehijax.plot.figures")

    if not will_draw:
        yield
        return
    thread = threading.Thread(target=load, name="ehijax-matplotlib")
    thread.start()
    try:
        yield
    finally:
        thread.join()


def deliver(args: Namespace, record: Record, names: Names | None) -> None:
    """Save, print, then draw. If the saving fails, the result is still printed."""
    record = record._replace(result=to_numpy(record.result), command=command_of(args))
    if names is None:
        _show(args, record, None)
        return
    saved: list[Path] = []
    try:
        for path in map(names.path, ("json", "csv")):
            save_record(record, path)
            saved.append(path)
    finally:
        _show(args, record, saved[0] if saved else None)
    shutil.rmtree(names.chunks, ignore_errors=True)
    try:
        from ehijax.plot import figures  # a run without --out never imports matplotlib

        figure = figures.figure_of(record, response=getattr(args, "response", False))
        plots = figures.save(figure, names.folder, names.stem, args.format)
    except Exception as error:
        raise InputError(
            f"the plot failed ({error}); the numbers are safe in {saved[0]}, and ehijax plot"
            " draws them"
        ) from None
    files.announce(args, saved + plots)


def _show(args: Namespace, record: Record, saved: Path | None) -> None:
    result = record.result
    if args.json:
        print(saved.read_text("utf-8") if saved else to_json(write_document(record)), end="")
    else:
        parts = [result, result.fit] if kind_of(result) == "band" else [result]
        print(_tables([part.summary() for part in parts], args))


def _tables(summaries: list[Summary], args: Namespace) -> str:
    """Each table, and then the notes of all, each once."""
    notes = dict.fromkeys(note for summary in summaries for note in summary.notes)
    worded = tuple(type(note)(keywords_as_flags(note, vars(args))) for note in notes)
    *first, last = (summary._replace(notes=()) for summary in summaries)
    return "\n\n".join([*(x.text() for x in first), last._replace(notes=worded).text(args.notes)])
