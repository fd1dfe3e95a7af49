"""Where detectors come from: a catalogue name, a file, or a dictionary."""

import dataclasses
import os
import re
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ehijax.detectors.model import Detector
from ehijax.errors import InputError, InputWarning, blaming
from ehijax.io.detectors import schema
from ehijax.io.detectors.assembly import assemble, with_other_events
from ehijax.io.detectors.catalogue import catalogue_text
from ehijax.io.detectors.telescopes import is_telescope, read_telescope
from ehijax.tables.account import Account
from ehijax.tables.text import read_text

Folders = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None
#: A key of too many parts, on which tomllib would spend the square of their number.
_DEEP_KEY = re.compile(
    r"""(?m)(?:^|[\[{,])(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.)"""
    f"{{{schema.MAX_DEPTH}}}"
)


def load_detector(
    source: str | os.PathLike[str],
    *,
    events: str | os.PathLike[str] | None = None,
    data: Folders = None,
) -> Detector:
    """A detector from the catalogue or from a file.

    What looks like a slip gives an `InputWarning`, and stays in the detector's `notes`.

    Args:
        source: a catalogue name such as "cdms-ii-si", or the path of a detector file.
        events: the path of a table whose events replace the detector's data. The background
            densities at the old events are dropped; the table may have a column of new ones.
        data: the folder of a collaboration's release, as it was downloaded; or several to look in.

    >>> ehi.load_detector("cdms-ii-si").events.tolist()
    [8.2, 9.5, 12.3]
    """
    detector, account = read_detector(source, events, data)
    _warn(detector, account)
    return detector


def detector_from_dict(document: Mapping[str, Any]) -> Detector:
    """A detector from a dictionary with the keys of a detector file.

    Arrays may stand for lists. Any tables that it names lie relative to the working directory.

    >>> keys = {"format": 1, "name": "A", "target": "LAr", "exposure_kg_day": 2e4, "count": 0}
    >>> ehi.detector_from_dict(keys).elements[0].name
    'Ar'
    """
    if is_telescope(document):
        return read_telescope(document)
    account = Account()
    detector = _with_notes(assemble(schema.validate(document), Path(), account), account)
    _warn(detector, account)
    return detector


def restore_detector(document: Mapping[str, Any]) -> Detector:
    """The detector that a result was computed with: nothing is thinned, doubted or warned of."""
    if is_telescope(document):
        return read_telescope(document)
    saved = schema.validate(document).model_copy(update={"verbatim": True})
    return assemble(saved, Path(), Account())


def read_detector(
    source: str | os.PathLike[str],
    events: str | os.PathLike[str] | None = None,
    data: Folders = None,
) -> tuple[Detector, Account]:
    """What `load_detector` gives, with an account of the reading in place of warnings."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a detector is a catalogue name or a path, not {source!r:.60}")
    path, account = Path(source), Account()
    text = catalogue_text(path.name) if _is_name(path) else read_text(path, megabytes=10)
    with blaming(path):
        if is_telescope(keys := _parse(text)):
            telescope = read_telescope(keys)
            return telescope if events is None else telescope.with_events([]), account
        document = schema.validate(keys)
        given = [data] if isinstance(data, str | os.PathLike) else data or []
        folders = tuple(Path(x, inner).expanduser() for x in given for inner in ("", path.stem))
        detector = assemble(document, path.parent, account, folders)
    if events is not None:
        detector = with_other_events(detector, document, os.fspath(events), account)
    return _with_notes(detector, account), account


def _with_notes(detector: Detector, account: Account) -> Detector:
    notes = *detector.notes, *(note.sentence(detector.name) for note in account.notes)
    return dataclasses.replace(detector, notes=tuple(dict.fromkeys(notes)))


def _warn(detector: Detector, account: Account) -> None:
    for note in account.notes:
        if note.is_doubt:
            warnings.warn(note.sentence(detector.name), InputWarning, stacklevel=3)


def _is_name(path: Path) -> bool:
    """Whether `path` is meant as a catalogue name. A folder of results may have the same one."""
    is_file = os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises for overlong names)
    return len(path.parts) == 1 and not path.suffix and not is_file


def _parse(text: str) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise schema.too_deep()
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise schema.too_deep() from None
    except ValueError as error:
        raise InputError(
            f'not valid TOML: {error}; write text in "straight quotes", numbers with a decimal'
            " point, paths with /, and each key once"
        ) from None
