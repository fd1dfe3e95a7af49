"""Nearly all of the tests' time goes into compiling, so they ask XLA to optimise less."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

from ehijax.cli.compiler import prefer_quick_compiles

prefer_quick_compiles()
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"

# The tests keep out of the user's cache. A file in the place of its folder switches it off, so that
# no test depends on what another has saved; the tests of the cache choose folders of their own.
os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="ehijax-tests-")
Path(os.environ["XDG_CACHE_HOME"], "ehijax").touch()
atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
