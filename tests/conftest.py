"""Nearly all of the tests' time goes into compiling, so they ask XLA to optimise less."""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from ehijax.runtime.gpus import share_memory
from ehijax.runtime.programs import has_older_code_generator

share_memory()

# As flags, these reach the tests' own `jit` and `grad` too. XLA aborts on a flag that it lacks.
flags = ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
if has_older_code_generator():
    flags.insert(0, "--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(flags)

# The tests keep out of the user's cache. A file in the place of its folder switches it off, so that
# no test depends on what another has saved; the tests of the cache choose folders of their own.
os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="ehijax-tests-")
Path(os.environ["XDG_CACHE_HOME"], "ehijax").touch()
atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)


@pytest.fixture(autouse=True)
def _free_programs():
    """Each compiled program maps memory, and XLA crashes at Linux's limit of 65,530 maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
