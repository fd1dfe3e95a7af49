"""Arrays in an HDF5 file. h5py is optional, and only numbers are ever read."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ehijax.errors import InputError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAX_NUMBERS = 50_000_000


def is_hdf5(path: Path | bytes) -> bool:
    """Whether a file, or its content, begins as HDF5 does."""
    if isinstance(path, bytes):
        return path.startswith(_SIGNATURE)
    with contextlib.suppress(OSError, ValueError), path.open("rb") as stream:
        return stream.read(len(_SIGNATURE)) == _SIGNATURE
    return False


@contextlib.contextmanager
def opened(path: Path, content: Any = None) -> Iterator[Any]:
    """The file, or a stream of its `content`, whose faults become an `InputError` that names it."""
    try:
        import h5py
    except ImportError:
        raise InputError(f'{path} is HDF5, which needs h5py; pip install "ehijax[hdf5]"') from None
    try:
        with h5py.File(content or path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(f"{path}: damaged or of another layout ({error}); get it again") from None


def dataset(file: Any, name: str, kinds: str = "fiu") -> np.ndarray:
    """The finite numbers of one dataset."""
    found = file.get(name)
    if not hasattr(found, "dtype") or found.dtype.kind not in kinds or found.size > _MAX_NUMBERS:
        raise InputError(
            f"{file.filename} has no dataset {name!r} of up to {_MAX_NUMBERS:,} numbers, but"
            f" {', '.join(list(file)[:8])}; correct the name or the file"
        )
    if not np.isfinite(values := found[()] * np.float64(1)).all():
        raise InputError(f"{file.filename}: {name} holds a number that is not finite; correct it")
    return values
