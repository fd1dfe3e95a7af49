"""`configure`: the cache and the cores."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from ehijax.core import cache as own_cache
from ehijax.core import checks
from ehijax.core.cores import use_cores
from ehijax.errors import InputError

_MAX_CORES = 4096
_CACHE_TROUBLE = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
)


def configure(cache: bool = True, cores: int | None = None) -> None:
    """Give this process the command's cache, so that later runs do not wait for the compiler.

    It may be called at any time, and again.

    Args:
        cache: keep compiled programs and simulated tables in your cache folder, which is
            `~/.cache/ehijax` on Linux, and load them from there.
        cores: how many cores share long work. The default is all that the process may use.

    >>> ehi.configure()
    """
    if not isinstance(cache, bool):
        raise InputError(
            f"cache must be True or False, not {cache!r}; XDG_CACHE_HOME moves its folder"
        )
    use_cores(None if cores is None else checks.count("cores", cores, 1, _MAX_CORES))
    folder = platformdirs.user_cache_path("ehijax", appauthor=False)
    usable = own_cache.use_folder(folder if cache else None)
    own_cache.trim()
    _direct_jax_cache(folder / "jax", usable)


def _direct_jax_cache(folder: Path, wanted: bool) -> None:
    """JAX's own cache serves what ehijax cannot save, such as programs with a user's code.

    It knows a program by its traced form, so it saves the compiling but not the tracing.
    """
    present = jax.config.values["jax_compilation_cache_dir"]
    if present not in (None, "", str(folder)) or wanted == bool(present):
        return
    if wanted:
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
        if not (folder.is_dir() and own_cache.is_private(folder.stat())):
            return
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _mend_in_silence(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder) if wanted else None)
    compilation_cache.reset_cache()  # JAX looks for its folder only once


def _mend_in_silence(folder: Path) -> None:
    """JAX never replaces an entry, so one that a kill cut short would be a warning for ever."""
    show = warnings.showwarning

    def show_others(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (trouble := _CACHE_TROUBLE.match(str(message))):
            show(message, *where, **more)
        elif trouble[1] == "reading":
            with contextlib.suppress(OSError):
                for entry in folder.iterdir():
                    if entry.name.startswith(f"{trouble[2]}-"):
                        entry.unlink()

    warnings.showwarning = show_others
