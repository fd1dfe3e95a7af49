"""`jax.jit` with the compile options that suit ehijax, and a bound on what stays compiled."""

import functools
import inspect
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar, overload

import jax
import jaxlib
import numpy as np

from ehijax.core.host import broadcasting, tracing
from ehijax.errors import InputError
from ehijax.runtime import executables
from ehijax.runtime.devices import default_device

P = ParamSpec("P")
R = TypeVar("R")

#: The structures of arguments for which a program stays compiled. A loop that brings new code or a
#: new static value each time would otherwise fill the memory.
_KEPT = 24


class Structure(NamedTuple):
    """The arguments of a call, less their numbers."""

    names: tuple[str, ...]
    tree: Any
    static: tuple[tuple[str, Hashable], ...]


class Program(Generic[P, R]):
    """What `program` makes of a function."""

    __qualname__: str

    def __init__(self, function: Callable[P, R], static: Sequence[str]) -> None:
        functools.update_wrapper(self, function)
        self._function: Callable[..., R] = broadcasting(function)
        self._static = tuple(static)
        self._signature = inspect.signature(function)
        self._jitted = functools.lru_cache(_KEPT)(self._jit)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError(
                "JAX's 64-bit floats were switched off, and responses span more than 32 bits can"
                ' hold; call jax.config.update("jax_enable_x64", True)'
            )
        call = self._signature.bind(*args, **kwargs)
        call.apply_defaults()
        static = tuple((name, call.arguments.pop(name)) for name in self._static)
        leaves, tree = jax.tree.flatten(tuple(call.arguments.values()))
        structure = Structure(tuple(call.arguments), tree, static)
        if tracing():  # only the outermost `jit` can take compile options
            return self._jitted(structure, None)(*leaves)
        return self._jitted(structure, default_device().platform)(*map(_strongly_typed, leaves))

    def __reduce__(self) -> str:
        """Pickle it by its name, as a function is."""
        return self.__qualname__

    def _jit(self, structure: Structure, platform: str | None) -> Callable[..., R]:
        """A new function, so that JAX frees all that it has compiled for it once it is dropped."""

        def of_leaves(*leaves: Any) -> R:
            arguments = zip(structure.names, structure.tree.unflatten(leaves), strict=True)
            return self._function(**dict(arguments), **dict(structure.static))

        of_leaves.__name__ = self._function.__name__
        jitted = jax.jit(of_leaves, compiler_options=cpu_options() if platform == "cpu" else None)
        if platform is None or not executables.are_saved():
            return jitted
        return executables.saved(jitted, (self._function.__module__, structure))


@overload
def program(function: Callable[P, R], /, *, static: Sequence[str] = ()) -> Program[P, R]: ...
@overload
def program(*, static: Sequence[str] = ()) -> Callable[[Callable[P, R]], Program[P, R]]: ...
def program(function: Any = None, /, *, static: Sequence[str] = ()) -> Any:
    """Use in place of `jax.jit`, with `static` for the names of the static arguments.

    Numbers of Python, NumPy and JAX all share one executable, if their shapes and types agree.

    >>> from ehijax.runtime.programs import program
    >>> print(program(lambda x, n: x**n, static=["n"])(3.0, 2))
    9.0
    """
    make = functools.partial(Program, static=static)
    return make if function is None else make(function)


def cpu_options() -> dict[str, Any]:
    """XLA's options for a CPU, less those that XLA_FLAGS sets. They shorten compiling."""
    options = {
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        # Blocks already keep every core busy, so splitting single operations only adds waiting.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    if has_older_code_generator():
        options["xla_cpu_use_fusion_emitters"] = False
    return {name: x for name, x in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def has_older_code_generator() -> bool:
    """Whether this jaxlib is one that was seen to have it. It compiles in half the time."""
    return jaxlib.__version__.startswith(("0.8.", "0.9.", "0.10."))


def _strongly_typed(leaf: Any) -> Any:
    """JAX compiles anew for a weakly typed number, such as Python's."""
    is_weak = type(leaf) in (bool, int, float, complex) or getattr(leaf, "weak_type", False)
    return np.asarray(leaf) if is_weak else leaf
