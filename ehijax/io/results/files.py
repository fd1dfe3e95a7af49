"""Saving results as JSON or CSV, and loading them back."""

import json
import os
from pathlib import Path
from typing import Any

from ehijax.core.files import replacing
from ehijax.errors import InputError, blaming
from ehijax.io.results.csv_format import read_csv, write_csv
from ehijax.io.results.document import foreign, read_document, write_document
from ehijax.io.results.results import Record
from ehijax.io.results.values import damaged, strict
from ehijax.tables.text import decoded, read_bytes

MAX_MEGABYTES = 500


def save_result(result: Any, path: str | os.PathLike[str]) -> None:
    """Write `result` and all its inputs to `path`, as JSON or CSV by its suffix.

    The file appears whole or not at all, and replaces any that is there.

    >>> import pathlib, tempfile
    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ehi.save_result(ehi.best_fit(lik), path := pathlib.Path(folder, "fit.csv"))
    ...     print(path.read_text().splitlines()[-3])
    v [km/s],eta [1/day],signal_events,boundary
    """
    save_record(Record(result), Path(path))


def load_result(path: str | os.PathLike[str]) -> Any:
    """The result in a file that `save_result` or the command wrote. Nothing is compiled.

    >>> import pathlib, tempfile
    >>> lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ehi.save_result(ehi.best_fit(lik), path := pathlib.Path(folder, "fit.json"))
    ...     print(ehi.load_result(path).v.round(-1))
    [510. 580.]
    """
    return load_record(Path(path)).result


def save_record(record: Record, path: Path) -> None:
    """`save_result`, with what is drawn beside the result."""
    if (write := {".json": to_json, ".csv": write_csv}.get(path.suffix.lower())) is None:
        raise InputError(f"{path}: unknown format; end the name in .json or .csv")
    data = write(write_document(record)).encode()
    with replacing(path) as stream:
        stream.write(data)


def load_record(path: Path) -> Record:
    """`load_result`, with what is drawn beside the result."""
    text = decoded(read_bytes(path, MAX_MEGABYTES))
    with blaming(path):
        try:
            if not text.lstrip().startswith("{"):
                return read_document(read_csv(text))
            if '"ehijax_version"' not in text:
                raise foreign()
            return read_document(json.loads(text))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise damaged(f"not valid JSON ({error})") from None


def to_json(document: dict[str, Any]) -> str:
    """Strict JSON, with a line for each top-level key."""
    lines = (
        f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in strict(document).items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"
