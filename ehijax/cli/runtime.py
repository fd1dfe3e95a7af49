"""Devices, cores, the cache and a cluster: all that the command sets up round its work."""

import argparse
import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import Executor

import jax

from ehijax.errors import InputError
from ehijax.runtime import cache, executables
from ehijax.runtime.settings import configure

_CONNECT_SECONDS = 10


@contextlib.contextmanager
def started(args: argparse.Namespace, alone: bool) -> Iterator[None]:
    """Configure ehijax and JAX as the options say. The command may be `alone` in its process."""
    with contextlib.ExitStack() as stack:
        if args.device == "cpu":
            jax.config.update("jax_platforms", "cpu")
        if args.device == "gpu":
            _require_gpu()
        executor = stack.enter_context(_cluster(args.scheduler)) if args.scheduler else None
        configure(not args.no_cache, args.cores, executor)
        stack.callback(configure, not args.no_cache)
        if args.verb == "paper":  # dozens of programs, each of which runs for milliseconds
            jax.config.update("jax_disable_most_optimizations", True)
        if args.no_cache:
            jax.config.update("jax_enable_compilation_cache", False)
        if alone and cache.is_on() and cache.can_load_programs():
            executables.start_saving()
        yield


def _require_gpu() -> None:
    try:
        jax.devices("gpu")
    except RuntimeError:
        raise InputError(
            'JAX finds no GPU; install it for one with pip install "ehijax[cuda]" and check the'
            " driver, or use --device cpu"
        ) from None


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask; pip install "ehijax[cluster]"') from None
    for name in ("distributed", "distributed.client", "tornado"):  # a failure gets one line here
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {address}; give the address that it prints, such as"
            " tcp://node01:8786"
        ) from None
    with client:
        yield client.get_executor()
