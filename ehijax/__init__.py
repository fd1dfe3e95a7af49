"""Halo-independent analysis of dark-matter direct detection (arXiv:1507.03902) in JAX.

Units: GeV for masses, keV for energies, km/s for speeds, kg day for exposures, cm² for cross
sections, and 1/day for the halo function `eta`, which is η̃c².

Importing this package switches JAX to 64-bit floats: responses span more than float32 can hold.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ehijax._precision import use_64_bits

__version__ = "0.3.0"

use_64_bits()
del use_64_bits

# The public names load on first use, so that `ehijax --help` never waits for JAX.
if TYPE_CHECKING:
    from ehijax import plot as plot
    from ehijax._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return importlib.import_module("ehijax.plot")
        # `from ehijax import submodule` asks here first, and must not load everything.
        if name not in {"cli", "errors"} and (name == "__all__" or name[0] != "_"):
            api = importlib.import_module("ehijax._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'ehijax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__", "plot"]
