"""Compiling executables quickly, and saving them so that a later run traces nothing."""

import contextlib
import functools
import importlib.metadata
import io
import os
import pickle
import platform
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from ehijax.core import cache

#: XLA's options for a CPU. Its older code generator, which jaxlib 0.12 no longer has, takes half
#: the time, but its code can be as much slower. The others cost these programs no speed.
_LIGHT: dict[str, Any] = {
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
#: Blocks already keep every core busy. Splitting their small operations further only adds waiting.
_LIGHT |= {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_QUICK = _LIGHT | {"xla_cpu_use_fusion_emitters": False}
#: The options that this jaxlib has refused.
_unknown: set[str] = set()

#: The packages whose code or numbers can end up in a program, and whose versions are in its key.
_LIBRARIES = "jax", "jaxlib", "numpy", "optax", "periodictable"
_KNOWN_CODE = {"ehijax", "builtins", "collections", "copyreg", "functools", *_LIBRARIES}


def build(lowered: Lowered, device: Any, quick: bool) -> Compiled:
    """Compile for `device`. Unlike one in XLA_FLAGS, an option unknown to XLA cannot abort here."""
    wanted: dict[str, Any] = {} if device.platform != "cpu" else _QUICK if quick else _LIGHT
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: x for name, x in wanted.items() if name not in flags and name not in _unknown}
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := {name for name in options if name in str(error)}):
            raise
    _unknown.update(refused)
    return build(lowered, device, quick)


def lasting_key(function: Callable[..., Any], signature: Any) -> bytes | None:
    """Bytes that name this computation in any run of the same source code.

    None if it holds a user's class or function, whose code could change under the same name.
    """
    plain = isinstance(function, types.FunctionType) and not hasattr(function, "__wrapped__")
    if not plain or "<" in function.__qualname__ or not function.__module__.startswith("ehijax."):
        return None
    stream = io.BytesIO()
    pickler = _KnownCodeOnly(stream)
    pickler.fast = True  # or the bytes would depend on which equal values are one object
    try:
        pickler.dump((function.__module__, function.__qualname__, signature, _versions()))
    except Exception:  # pickling runs the objects' own code, which may raise anything
        return None
    return stream.getvalue()


def saver(name: str, key: bytes, device: Any) -> Callable[[Compiled], None]:
    """A function that keeps an executable made with the present settings."""
    key += _setting(device)

    def save(compiled: Compiled) -> None:
        with contextlib.suppress(Exception):  # not every back end and program can be saved
            cache.store(name, key, pickle.dumps(serialize_executable.serialize(compiled)))

    return save


def load(name: str, key: bytes, device: Any) -> Compiled | None:
    """The saved executable, if there is one that loads."""
    if (data := cache.load(name, key + _setting(device))) is None:
        return None
    if b"lapack_" in data:
        _prepare_lapack()
    try:
        code, in_tree, out_tree = pickle.loads(data)
        return serialize_executable.deserialize_and_load(
            code, in_tree, out_tree, device.client, [device]
        )
    except Exception:  # whatever the cause, compiling mends it
        return None


class _KnownCodeOnly(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        named = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        module = (value if named else type(value)).__module__
        if module.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(module)
        return NotImplemented


def _setting(device: Any) -> bytes:
    """What an executable depends on besides the computation: hardware, flags and JAX's options."""
    options = sorted(
        (name, str(value))
        for name, value in jax.config.values.items()
        if not {"cache", "log", "logging", "platforms"} & set(name.split("_"))
    )
    hardware = _processor(), device.client.platform_version, device.device_kind, device.id
    return repr((hardware, os.environ.get("XLA_FLAGS", ""), options)).encode()


@functools.cache
def _versions() -> tuple[str, ...]:
    return platform.python_version(), *map(importlib.metadata.version, _LIBRARIES)


@functools.cache
def _processor() -> str:
    """Hosts that share a home folder may differ in the instructions that they have."""
    try:
        with Path("/proc/cpuinfo").open() as stream:
            first = stream.read(1 << 14).partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    lasting = [x for x in first if x.startswith(("model", "flags", "Features", "CPU part"))]
    return f"{platform.machine()} {lasting or platform.node()}"


@functools.cache
def _prepare_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a loaded program never does."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
