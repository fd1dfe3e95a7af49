"""Where detectors come from: a catalogue name, a file, or a dictionary."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.io.detectors import columns, schema
from ehijax.io.detectors.assembly import assemble, blaming, with_densities
from ehijax.io.detectors.catalogue import catalogue_text
from ehijax.io.tables.text import read_text


def load_detector(
    source: str | os.PathLike[str], *, events: str | os.PathLike[str] | None = None
) -> Detector:
    """A detector from the catalogue or from a file.

    Args:
        source: a catalogue name such as "cdms-ii-si", or the path of a detector file.
        events: the path of a table whose events replace the detector's data. The background
            densities at the old events are dropped; the table may have a column of new ones.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a detector is a catalogue name or a path, not {source!r:.60}")
    path = Path(source)
    text = catalogue_text(path.name) if _is_name(path) else read_text(path)
    with blaming(path):
        detector = assemble(schema.validate(_parse(text)), path.parent)
    if events is None:
        return detector
    reader = columns.Reader(Path(), detector.unit, takes_options=False)
    table = schema.TableFile(file=os.fspath(events))
    energies, densities = reader.events(table, detector.window)
    with blaming(table.file):
        return with_densities(detector.with_events(energies), densities)


def detector_from_dict(document: Mapping[str, Any]) -> Detector:
    """A detector from a dictionary with the keys of a detector file.

    Arrays may stand for lists. Any tables that it names lie relative to the working directory.
    """
    return assemble(schema.validate(document), Path())


def _is_name(path: Path) -> bool:
    """Whether `path` is meant as a catalogue name. A folder of results may have the same one."""
    is_file = os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises for overlong names)
    return len(path.parts) == 1 and not path.suffix and not is_file


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'not valid TOML: {error}; write text in "straight quotes", numbers with a decimal'
            " point, paths with /, and each key once"
        ) from None
