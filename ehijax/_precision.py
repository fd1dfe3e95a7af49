"""Switching JAX to 64-bit floats without importing it.

The environment variable JAX_ENABLE_X64 would do that too, but also in every child process.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def use_64_bits() -> None:
    """Switch now if JAX is imported, or else as soon as it is."""
    if "jax" in sys.modules:
        _switch(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _OnImport())


def _switch(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _OnImport:
    """An import hook that lets Python find and load JAX as usual, switches it, and is gone."""

    _searching = False
    _loader: Any

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        if name != "jax" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            self._loader, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, jax: Any) -> None:
        jax.__loader__ = jax.__spec__.loader = self._loader
        self._loader.exec_module(jax)
        _switch(jax)
        sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self]
