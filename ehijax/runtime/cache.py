"""The user's cache folder: JAX's compiled programs, and ehijax's own entries beside them.

Loading a program runs it, so nothing is read that anyone else could have written. A cache that
does not work costs time, and says nothing.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import stat
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

import ehijax
from ehijax.core.files import replacing

#: Beyond this size, the entries that were used longest ago are removed.
MAX_BYTES = 500_000_000

_JAX_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")

_folder: Path | None = None
_source = b""


def switch(on: bool) -> None:
    """Use the cache from now on, if there is a folder for it, or else stop using it."""
    global _folder, _source
    for_jax = _folder and str(_for_jax(_folder))
    _folder = _private_folder() if on else None
    if _folder:
        _source = _source or _source_stamp()
        _trim(_folder)
    if jax.config.values["jax_compilation_cache_dir"] in (None, "", for_jax):  # or it is the user's
        _direct_jax(_for_jax(_folder) if _folder and can_load_programs() else None)


def is_on() -> bool:
    """Whether entries are kept."""
    return _folder is not None


def can_load_programs() -> bool:
    """On macOS, jaxlib before 0.10 is reported to overflow its stack as it loads a large one."""
    return not (sys.platform == "darwin" and jaxlib.__version__.startswith(("0.8.", "0.9.")))


def load(label: str, key: bytes) -> bytes | None:
    """What this installation of ehijax stored under `key`, if it is there and sound."""
    with contextlib.suppress(OSError, zlib.error):  # zlib's checksum shows any damage
        if (path := _path(label, key)) and _is_private(path.lstat()):
            return zlib.decompress(path.read_bytes())
    return None


def store(label: str, key: bytes, data: bytes) -> None:
    """Keep `data` for later runs. The `label` starts the file's name."""
    if path := _path(label, key):
        with contextlib.suppress(OSError), replacing(path, mode=0o600, durable=False) as stream:
            stream.write(zlib.compress(data, 1))


def _path(label: str, key: bytes) -> Path | None:
    return _folder and _folder / f"{label.strip('_')}-{hashlib.sha256(_source + key).hexdigest()}"


def _source_stamp() -> bytes:
    files = (x for x in Path(ehijax.__file__).parent.rglob("*") if x.suffix in (".py", ".toml"))
    stamps = sorted((str(x), (status := x.stat()).st_size, status.st_mtime_ns) for x in files)
    return repr((stamps, np.__version__, _processor())).encode()


@functools.cache
def _processor() -> str:
    """Hosts that share a home folder may differ in the instructions that they have."""
    first = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as stream:
        first = stream.read(1 << 14).partition("\n\n")[0]
    lines = [x for x in first.split("\n") if x.startswith(("model", "flags", "Features", "CPU p"))]
    return f"{platform.machine()} {lines or platform.node()}"


def _for_jax(folder: Path) -> Path:
    """XLA runs a program that was compiled for another processor, so each kind has its own."""
    return folder / f"jax-{hashlib.sha256(_processor().encode()).hexdigest()[:8]}"


def _private_folder() -> Path | None:
    with contextlib.suppress(OSError, RuntimeError):  # there may be no home folder at all
        folder = platformdirs.user_cache_path("ehijax", appauthor=False)
        if folder.is_absolute():
            for each in (folder, _for_jax(folder)):
                each.mkdir(mode=0o700, parents=True, exist_ok=True)
                if not _is_private(each.stat()):
                    return None
            return folder
    return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows guards a user's folders by other means
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path) -> None:
    """JAX's own limit would not count the other entries, and needs file locks, which NFS lacks."""
    with contextlib.suppress(OSError):  # another process may be at it too
        total, entries = 0, [(x.stat(), x) for x in folder.rglob("*") if x.is_file()]
        for status, path in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            if (total := total + status.st_size) > MAX_BYTES:
                path.unlink()


def _direct_jax(folder: Path | None) -> None:
    if (wanted := folder and str(folder)) == jax.config.values["jax_compilation_cache_dir"]:
        return
    if folder:
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _mend_in_silence(folder)
    jax.config.update("jax_compilation_cache_dir", wanted)
    compilation_cache.reset_cache()  # JAX looks for its folder only once


def _mend_in_silence(folder: Path) -> None:
    """JAX never replaces an entry, so one that a kill cut short would be a warning for ever."""
    show = warnings.showwarning

    def show_others(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (trouble := _JAX_TROUBLE.match(str(message))):
            show(message, *where, **more)
        elif trouble[1] == "reading":
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{trouble[2]}-*"):
                    entry.unlink()

    warnings.showwarning = show_others
