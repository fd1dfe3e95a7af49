"""Importing matplotlib, whatever `MPLBACKEND` says.

Jupyter hands its own back end down to every process that it starts. In an environment that lacks
that back end, matplotlib fails when it is imported, or else at the first figure.
"""

import contextlib
import importlib
import importlib.util
import os
import sys

_VARIABLE = "MPLBACKEND"


def import_matplotlib() -> None:
    """Import it with the back end that the environment asks for, if that one is installed."""
    if "matplotlib" in sys.modules or not (wanted := os.environ.get(_VARIABLE)):
        return
    del os.environ[_VARIABLE]
    try:
        matplotlib = importlib.import_module("matplotlib")
    finally:
        os.environ[_VARIABLE] = wanted
    module = wanted.removeprefix("module://")
    with contextlib.suppress(ImportError, ValueError):  # matplotlib then chooses one itself
        # Looking for a submodule would import Jupyter's package too early for it to show figures.
        if module == wanted or importlib.util.find_spec(module.partition(".")[0]):
            matplotlib.rcParams["backend"] = wanted


import_matplotlib()
