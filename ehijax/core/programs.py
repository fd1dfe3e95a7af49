"""Compiled functions, with ehijax in charge of when and how they are compiled.

`jax.jit` compiles a function at its first call and makes the caller wait. A `program` does the same
work in stages, so that several can be compiled side by side, one trace serves every device, and
a later run can load the executable without tracing.
"""

import functools
import inspect
import secrets
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar, overload

import jax
import jax.extend.core
import numpy as np

from ehijax.core import cache, executables
from ehijax.core.cores import cores
from ehijax.core.devices import accelerator_memory, default_device
from ehijax.core.rehearsal import begin_rehearsal, rehearsing, side_by_side
from ehijax.errors import InputError

__all__ = ["Program", "program", "rehearsing", "side_by_side", "tracing"]

P = ParamSpec("P")
R = TypeVar("R")

#: Variants kept of each program. A loop that passes a new function each time makes no end of them.
_KEPT = 256
_SCALARS = {kind: ((), np.dtype(kind)) for kind in (bool, int, float, complex)}

# JAX 0.8 has this function only in its older place.
_home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
# ehijax loads on first use, which may be under `jit`. A new thread is under no transformation.
with ThreadPoolExecutor(1) as _fresh:
    _NOT_TRACING = _fresh.submit(_home.get_opaque_trace_state).result()


def tracing() -> bool:
    """Whether the caller runs under `jit`, `grad`, `vmap` or the like."""
    return _home.get_opaque_trace_state() != _NOT_TRACING


def broadcasting(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, which broadcasts as NumPy does, also if the user has made JAX strict on ranks."""

    @functools.wraps(function)
    def allowed(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return allowed


class Signature(NamedTuple):
    """All that a compiled program depends on, besides its code and its device."""

    names: tuple[str, ...]
    tree: Any
    arrays: tuple[Any, ...]
    statics: tuple[Hashable, ...]
    accelerator_memory: int | None
    quick: bool


class Variant:
    """A program for one signature: traced once, and compiled for each device that runs it."""

    def __init__(
        self, function: Callable[..., Any], of_leaves: Callable[..., Any], signature: Signature
    ) -> None:
        self._function, self._of_leaves, self._signature = function, of_leaves, signature
        self._name = getattr(function, "__name__", "program").strip("<_>")
        self._executables: dict[Any, Future[jax.stages.Compiled]] = {}
        self._loaded: jax.stages.Compiled | None = None
        self._traced: jax.stages.Traced | None = None
        self._to_save = False

    def start(self, device: Any) -> Future[jax.stages.Compiled]:
        """The executable for `device`, which takes the arguments' leaves. It may be on its way."""
        if device not in self._executables:
            self._executables[device] = self._load(device) or self._compile(device)
        return self._executables[device]

    def executable(self, device: Any) -> jax.stages.Compiled:
        """Wait for the executable for `device`. A compile that fails is tried again next time."""
        future = self.start(device)
        if future.exception():
            self._executables.pop(device, None)
        return future.result()

    def zeros(self, length: int | None = None) -> Any:
        """Zeros in the shape of the results, or with another `length` of their first axis."""
        return jax.tree.map(
            lambda x: np.zeros(x.shape if length is None else (length, *x.shape[1:]), x.dtype),
            (self._loaded or self._trace()).out_info,
        )

    def fingerprint(self) -> bytes:
        """Bytes that tell apart the computations of one source code, also by a user's classes."""
        return self._key or self._trace().lower().as_text().encode()

    @functools.cached_property
    def _key(self) -> bytes | None:
        return executables.lasting_key(self._function, self._signature)

    def _trace(self) -> jax.stages.Traced:
        if self._traced is None:
            # JAX's own cache goes by the name too. An executable that came from there could not be
            # saved, so one that is to be saved gets a name that no other has had.
            self._to_save = cache.is_on() and self._key is not None
            self._of_leaves.__name__ = self._name + f"_{secrets.token_hex(6)}" * self._to_save
            shapes = (jax.ShapeDtypeStruct(*array) for array in self._signature.arrays)
            self._traced = jax.jit(self._of_leaves).trace(*shapes)
        return self._traced

    def _load(self, device: Any) -> Future[jax.stages.Compiled] | None:
        key = self._key if cache.is_on() else None
        if not key or (loaded := executables.load(self._name, key, device)) is None:
            return None
        self._loaded = loaded
        ready: Future[jax.stages.Compiled] = Future()
        ready.set_result(loaded)
        return ready

    def _compile(self, device: Any) -> Future[jax.stages.Compiled]:
        begin_rehearsal()
        traced = self._trace()
        with jax.default_device(device):
            lowered = traced.lower()
        # Some of JAX's options hold for one thread only, so they are read in this one.
        save = self._to_save and self._key and executables.saver(self._name, self._key, device)

        def finish() -> jax.stages.Compiled:
            compiled = executables.build(lowered, device, self._signature.quick)
            if save:
                save(compiled)
            return compiled

        return _compilers(cores()).submit(finish)


class Program(Generic[P, R]):
    """What `program` makes of a function."""

    def __init__(self, function: Callable[P, R], static: Sequence[str], quick: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._quick = function, quick
        self._parameters = inspect.signature(function)
        self._defaults = {name: self._parameters.parameters[name].default for name in static}
        self._jitted: Any = jax.jit(broadcasting(function), static_argnames=tuple(static))
        self._variants: dict[Signature, Variant] = {}
        self._lock = threading.Lock()
        self.lower = self._jitted.lower

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        variant, leaves = self.variant(*args, **kwargs)
        if variant is None:
            return self._jitted(*args, **kwargs)
        device = default_device()
        variant.start(device)
        if rehearsing():
            return jax.device_put(variant.zeros())
        return variant.executable(device)(*leaves)

    def variant(self, *args: Any, **kwargs: Any) -> tuple[Variant | None, list[Any]]:
        """The variant for these arguments, and their leaves; None if the call is for `jax.jit`."""
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError(
                "JAX's 64-bit floats were switched off, and responses span more than 32 bits can"
                ' hold; call jax.config.update("jax_enable_x64", True)'
            )
        if tracing() or _debugging():
            return None, []
        arguments = self._parameters.bind(*args, **kwargs).arguments
        statics = tuple(arguments.pop(name, default) for name, default in self._defaults.items())
        leaves, tree = jax.tree.flatten(tuple(arguments.values()))
        arrays = tuple(map(_shape_and_type, leaves))
        if None in arrays:
            return None, []
        signature = Signature(
            tuple(arguments), tree, arrays, statics, accelerator_memory(), self._quick
        )
        return self._variants.get(signature) or self._add(signature), leaves

    def clear_cache(self) -> None:
        """Forget all that was traced and compiled."""
        self._variants.clear()
        self._jitted.clear_cache()

    def _add(self, signature: Signature) -> Variant:
        statics = dict(zip(self._defaults, signature.statics, strict=True))

        def of_leaves(*leaves: Any) -> R:
            arguments = dict(zip(signature.names, signature.tree.unflatten(leaves), strict=True))
            call = inspect.BoundArguments(self._parameters, arguments | statics)
            return self._jitted(*call.args, **call.kwargs)

        with self._lock:
            if len(self._variants) >= _KEPT:
                del self._variants[next(iter(self._variants))]
            return self._variants.setdefault(
                signature, Variant(self._function, of_leaves, signature)
            )


@overload
def program(
    function: Callable[P, R], /, *, static: Sequence[str] = (), quick: bool = True
) -> Program[P, R]: ...
@overload
def program(
    *, static: Sequence[str] = (), quick: bool = True
) -> Callable[[Callable[P, R]], Program[P, R]]: ...
def program(function: Any = None, /, *, static: Sequence[str] = (), quick: bool = True) -> Any:
    """Use in place of `jax.jit`, with `static` for the names of the static arguments.

    Under a transformation it is `jax.jit`. Otherwise numbers of Python, NumPy and JAX all share
    one executable, as long as their shapes and types agree. A `quick` program is compiled in
    less time, and may run more slowly; one that runs for seconds should not be quick.

    >>> from ehijax.core.programs import program
    >>> print(program(lambda x, n: x**n, static=["n"])(3.0, 2))
    9.0
    """
    names = (static,) if isinstance(static, str) else static
    make = functools.partial(Program, static=names, quick=quick)
    return make if function is None else make(function)


def _debugging() -> bool:
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


def _shape_and_type(leaf: Any) -> tuple[tuple[int, ...], np.dtype] | None:
    """None for what only `jax.jit` can judge, such as an array that a user put on some device."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    if isinstance(leaf, jax.Array):
        free = not isinstance(leaf, jax.core.Tracer) and not leaf.committed
        return (leaf.shape, leaf.dtype) if free else None
    return _SCALARS.get(type(leaf))


@functools.cache
def _compilers(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "ehijax-compile")
