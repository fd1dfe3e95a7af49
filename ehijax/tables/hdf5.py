"""Arrays in an HDF5 file. h5py is optional, and only numbers are ever read."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ehijax.errors import InputError, blaming
from ehijax.tables.text import first_bytes, read_bytes

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAX_NUMBERS, _MAX_UNPACKED_MEGABYTES = 50_000_000, 300


def is_hdf5(path: Path) -> bool:
    """Whether a file begins as HDF5 does."""
    return first_bytes(path, len(_SIGNATURE)) == _SIGNATURE


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file, whose faults become an `InputError` that names it."""
    try:
        import h5py
    except ImportError:
        raise InputError(f'{path} is HDF5, which needs h5py; pip install "ehijax[hdf5]"') from None
    is_packed = path.suffix == ".gz"
    source = io.BytesIO(read_bytes(path, _MAX_UNPACKED_MEGABYTES)) if is_packed else path
    try:
        with blaming(path), h5py.File(source, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(f"{path}: damaged or of another layout ({error}); get it again") from None


def datasets(file: Any) -> list[str]:
    """The full names of all datasets."""
    names: list[str] = []
    file.visititems(lambda name, x: names.append(name) if hasattr(x, "dtype") else None)
    return names


def find(file: Any, name: str, remedy: str) -> Any:
    """The dataset of this `name`, with or without its groups."""
    if hasattr(found := file.get(name), "dtype"):
        return found
    if len(alike := [x for x in datasets(file) if x.endswith(f"/{name}")]) == 1:
        return file[alike[0]]
    raise InputError(f"it has no dataset {name!r}, but {', '.join(datasets(file)[:12])}; {remedy}")


def numbers(dataset: Any, kinds: str = "fiu", most: int = _MAX_NUMBERS) -> np.ndarray:
    """The finite numbers of a `dataset`."""
    if dataset.dtype.kind not in kinds or dataset.size > most:
        kind = "complex" if kinds == "c" else "real"
        raise InputError(f"{dataset.name} must have up to {most:,} {kind} numbers; correct it")
    if not np.isfinite(values := np.asarray(dataset[()], complex if "c" in kinds else float)).all():
        raise InputError(f"{dataset.name} holds a number that is not finite; correct it")
    return values


def attribute(word: str, *holders: Any) -> str:
    """The text of the first attribute of these datasets or groups that has `word` in its name."""
    each = (x.attrs[name] for x in holders for name in x.attrs if word in name.lower())
    found = next(iter(np.ravel(next(each, ""))), "")
    return found.decode("utf-8", "replace") if isinstance(found, bytes) else str(found)
