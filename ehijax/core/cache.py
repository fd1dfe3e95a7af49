"""The user's own cache of what is slow to make: compiled programs and simulated tables.

Loading a program runs it, so nothing is read that anyone else could have written. A cache that
does not work costs time, and says nothing.
"""

import contextlib
import functools
import hashlib
import os
import stat
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ehijax
from ehijax.core.files import replacing

#: Beyond this size, the entries that were used longest ago are removed.
MAX_BYTES = 500_000_000

_CHECKSUM_BYTES = 32

_folder: Path | None = None


def use_folder(folder: Path | None) -> bool:
    """Keep entries in `folder` from now on, or with None nowhere. Returns whether it can serve."""
    global _folder
    _folder = None
    if folder is not None:
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _folder = folder if is_private(folder.stat()) else None
    return _folder is not None


def is_on() -> bool:
    """Whether entries are kept."""
    return _folder is not None


def load(label: str, key: bytes) -> bytes | None:
    """What this very source code of ehijax stored under `key`, if it is there and sound."""
    if (path := _path(label, key)) is None:
        return None
    with contextlib.suppress(OSError, zlib.error):
        # The file is judged once it is open, so that it cannot be exchanged in between.
        with open(path, "rb", opener=_open_at_once) as stream:
            status = os.fstat(stream.fileno())
            if not (stat.S_ISREG(status.st_mode) and is_private(status)):
                return None
            checksum, packed = stream.read(_CHECKSUM_BYTES), stream.read()
        if checksum == _checksum(path, packed):
            with contextlib.suppress(OSError):
                os.utime(path)
            return zlib.decompress(packed)
    return None


def store(label: str, key: bytes, data: bytes) -> None:
    """Keep `data` for later runs. The `label` starts the file's name."""
    if (path := _path(label, key)) is None or _source_stamps() != _SOURCE_AT_IMPORT:
        return
    packed = zlib.compress(data, 1)
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, exist_ok=True)  # the user may have just deleted it
        with replacing(path, mode=0o600, durable=False) as stream:
            stream.write(_checksum(path, packed) + packed)
    trim()


def trim() -> None:
    """Bring the folder down to `MAX_BYTES`, JAX's own entries in it included."""
    if _folder is None:
        return
    total = 0
    for path, status in sorted(_files(_folder), key=lambda file: -file[1].st_mtime):
        total += status.st_size
        if total > MAX_BYTES:
            with contextlib.suppress(OSError):
                Path(path).unlink()


@functools.cache
def source_digest() -> bytes | None:
    """A digest of ehijax's files, or None if the code that runs may not be what they hold."""
    digest = hashlib.sha256()
    try:
        for path in _SOURCE_AT_IMPORT:
            digest.update(hashlib.sha256(Path(path).read_bytes()).digest())
    except OSError:
        return None
    return digest.digest() if _SOURCE_AT_IMPORT and _source_stamps() == _SOURCE_AT_IMPORT else None


def _path(label: str, key: bytes) -> Path | None:
    if _folder is None or (source := source_digest()) is None:
        return None
    return _folder / f"{label}-{hashlib.sha256(source + np.__version__.encode() + key).hexdigest()}"


def _checksum(path: Path, data: bytes) -> bytes:
    """It covers the name too, so that an entry cannot stand in for another."""
    return hashlib.sha256(path.name.encode() + data).digest()


def is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows guards a user's folders by other means
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _open_at_once(path: str, flags: int) -> int:
    """Neither follow a link nor wait on a pipe."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0))


def _files(folder: str | Path) -> Iterator[tuple[str, os.stat_result]]:
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):  # another process may have removed it
                if not entry.is_dir(follow_symlinks=False):
                    yield entry.path, entry.stat()
                elif entry.name != "__pycache__":
                    yield from _files(entry.path)


def _source_stamps() -> dict[str, tuple[int, int]]:
    files = sorted(_files(Path(ehijax.__file__).parent))
    return {path: (status.st_size, status.st_mtime_ns) for path, status in files}


_SOURCE_AT_IMPORT = _source_stamps()
