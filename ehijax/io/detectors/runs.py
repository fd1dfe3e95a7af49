"""File names that stand for many files: one for each run, each value of a shape, or each energy.

All runs become one detector, whose bins are those of each run in turn.
"""

import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ehijax.errors import InputError, unknown
from ehijax.io.detectors.schema import Document, TableFile

_BRACES = re.compile(r"\{([^{}]*)\}")
_FIELD = re.compile(r"(\w+)(?::(\.\d)f)?")
_MAX_FILES = 100_000


class Run(NamedTuple):
    """One run, with its exposure [kg day]. That of a detector without runs has no name."""

    name: str
    exposure: float


def runs_of(document: Document) -> list[Run]:
    """The runs, in the file's order."""
    given = document.exposure_kg_day
    return (
        list(itertools.starmap(Run, given.items())) if isinstance(given, dict) else [Run("", given)]
    )


def for_run(given: Any, run: Run, runs: list[Run]) -> Any:
    """The `run`'s own entry, if `given` is a table of runs; None if it has none there."""
    if not isinstance(given, dict):
        return given
    for name in given.keys() - {x.name for x in runs}:
        raise unknown("run", name, [x.name for x in runs])
    return given.get(run.name)


def shapes_in(source: TableFile, document: Document) -> tuple[str, ...]:
    """The shapes whose values fill the name of a file."""
    named = {_field(text)[0] for text in _BRACES.findall(source.file)}
    return tuple(name for name in document.shapes if name in named)


def filled(source: TableFile, **values: Any) -> TableFile:
    """`source` with the braces of its name filled."""

    def text(braces: re.Match[str]) -> str:
        name, precision = _field(braces[1])
        if name not in values:
            raise unknown("name in braces", name, values)
        value = values[name]
        return (
            value
            if isinstance(value, str)
            else format(value, f"{precision}f" if precision else "g")
        )

    return source.model_copy(update={"file": _BRACES.sub(text, source.file)})


def on_grid(
    source: TableFile, document: Document, run: Run, read: Callable[..., np.ndarray], files: int = 1
) -> np.ndarray:
    """What `read` gives for one run, with a first axis for each shape in the name of `source`."""
    if len(runs_of(document)) > 1 and "{run}" not in source.file:
        raise InputError(f"{source.file} would serve for every run; put {{run}} in its name")
    names = shapes_in(source, document)
    axes = [document.shapes[name].values for name in names]
    if files * np.prod(grid := tuple(map(len, axes))) > _MAX_FILES:
        raise InputError(f"{source.file} stands for over {_MAX_FILES:,} files; use fewer values")
    points = (dict(zip(names, x, strict=True)) for x in itertools.product(*axes))
    found = [read(**point, run=run.name) for point in points]
    return alike(found, source).reshape(*grid, *found[0].shape)


def alike(arrays: list[np.ndarray], source: TableFile) -> np.ndarray:
    """The `arrays` of the files of one `source` stacked, refused unless they have one shape."""
    if len(shapes := {x.shape for x in arrays}) > 1:
        sizes = " and ".join(map(str, sorted(shapes)[:2]))
        raise InputError(
            f"the files {Path(source.file).name} differ in size, {sizes}; correct them"
        )
    return np.stack(arrays) if arrays[1:] else arrays[0][None]


def _field(text: str) -> tuple[str, str | None]:
    if not (match := _FIELD.fullmatch(text)):
        raise InputError(f"{{{text}}} is not allowed; give a name and any precision, as {{qy:.1f}}")
    return match[1], match[2]
