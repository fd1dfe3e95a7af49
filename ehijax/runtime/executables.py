"""Executables that the command saves, so that its later runs need not even trace.

JAX's own cache knows a program by its traced form, and tracing is a third of a later run. These
entries go by the program's name and ehijax's source instead. That is sound only in a process that
runs no other code, so the library never uses them.
"""

import contextlib
import functools
import importlib.metadata
import os
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from ehijax.runtime import cache
from ehijax.runtime.devices import default_device

_saving = False


def start_saving() -> None:
    """Save and load executables from now on. An executable from JAX's cache could not be saved."""
    global _saving
    _saving = True
    jax.config.update("jax_enable_compilation_cache", False)


def are_saved() -> bool:
    """Whether `start_saving` was called."""
    return _saving


def saved(jitted: Any, identity: Any) -> Callable[..., Any]:
    """`jitted`, a function of arrays, through the cache. The `identity` tells it from others."""
    lock = threading.Lock()

    @functools.cache
    def executable(shapes: tuple[jax.ShapeDtypeStruct, ...], device: Any) -> Compiled:
        key = repr((identity, shapes, _setting(device))).encode()
        if data := cache.load(jitted.__name__, key):
            with contextlib.suppress(Exception):  # whatever the cause, compiling mends it
                code, in_tree, out_tree = pickle.loads(data)
                return serialize_executable.deserialize_and_load(
                    code, in_tree, out_tree, device.client, [device]
                )
        lowered = jitted.lower(*shapes)
        compiled = lowered.compile()
        # A call to LAPACK crashes in a process that has not lowered one (JAX issue 28908).
        if "lapack_" not in lowered.as_text():
            with contextlib.suppress(Exception):  # not every back end can serialise
                data = pickle.dumps(serialize_executable.serialize(compiled))
                cache.store(jitted.__name__, key, data)
        return compiled

    def call(*arrays: Any) -> Any:
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
        with lock:  # the threads of one run all ask at once
            compiled = executable(shapes, default_device())
        return compiled(*arrays)

    return call


def _setting(device: Any) -> tuple[Any, ...]:
    """What an executable depends on besides ehijax: libraries, their options, and the hardware."""
    flags = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "XLA_FLAGS")))
    hardware = device.client.platform_version, device.device_kind, device.id
    return _versions(), flags, jax.config.values["jax_disable_most_optimizations"], hardware


@functools.cache
def _versions() -> tuple[str, ...]:
    return sys.version, *map(importlib.metadata.version, ("jax", "jaxlib", "optax"))
