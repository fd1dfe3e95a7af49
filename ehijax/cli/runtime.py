"""Devices, processes and the compile cache: all that must be set before JAX starts a back end."""

import argparse
import contextlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ehijax.cli.compiler import prefer_quick_compiles
from ehijax.errors import InputError

_LOOPBACK = "127.0.0.1"
_CACHE_TROUBLE = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
)


def start(args: argparse.Namespace) -> None:
    """Configure JAX as the options say. What the user's environment sets is left as it is."""
    prefer_quick_compiles()
    _use_every_core()
    if args.verb == "paper":  # dozens of programs, each of which runs for milliseconds
        jax.config.update("jax_disable_most_optimizations", True)
    if args.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _keep_programs()
    if args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if args.coordinator:
        _join(args.coordinator, args.processes, args.process_id)
    if args.device == "gpu":
        try:
            jax.devices("gpu")
        except RuntimeError:
            raise InputError(
                'JAX finds no GPU; install it for one with pip install "ehijax[cuda]" and check'
                " the driver, or use --device cpu"
            ) from None


def _use_every_core() -> None:
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # a program that calls `main` has started JAX
            jax.config.update("jax_num_cpu_devices", cores or 1)


def _keep_programs() -> None:
    """Cache every compiled program. A cache that does not work costs time, and says nothing."""
    own = None
    if not jax.config.values["jax_compilation_cache_dir"]:
        own = platformdirs.user_cache_path("ehijax", appauthor=False)
        try:
            own.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(own))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def show_others(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (trouble := _CACHE_TROUBLE.match(str(message))):
            show(message, *where, **more)
        elif own and trouble[1] == "reading":
            _forget(own, trouble[2])

    warnings.showwarning = show_others


def _forget(cache: Path, program: str) -> None:
    """JAX never replaces an entry, so one that a kill cut short would be compiled for ever."""
    with contextlib.suppress(OSError):
        for entry in cache.iterdir():
            if entry.name.startswith(f"{program}-"):
                entry.unlink()


def _join(coordinator: str, processes: int, process_id: int) -> None:
    host, _, port = coordinator.rpartition(":")
    local = f"{_LOOPBACK}:{port}" if host in (_LOOPBACK, "localhost") else None
    # That service would swallow the scheduler's SIGTERM, and checkpoints make it needless.
    if "jax_enable_preemption_service" in jax.config.values:  # JAX 0.8 has no such switch
        jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            local or coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=local,
        )
    except RuntimeError as error:
        raise InputError(
            f"cannot join the other processes at {coordinator} ({error!s:.100}); check that the"
            " port is free and that process 0 runs on that host"
        ) from None
    if local:
        _exchange_on_loopback()
    _mute_native_output()


def _mute_native_output() -> None:
    """The CPU collectives report each connection on standard output, which would spoil --json."""
    encoding = sys.stdout.encoding
    if sys.stdout is sys.__stdout__:
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=encoding, errors="backslashreplace")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _exchange_on_loopback() -> None:
    """Keep a run on one host off the network. JAX has no public setting for this address."""
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    def client() -> Any:
        peers: Any = distributed.global_state.client
        return xla_bridge.make_cpu_client(_jax.make_gloo_tcp_collectives(peers, hostname=_LOOPBACK))

    xla_bridge.register_backend_factory("cpu", client, priority=0, fail_quietly=False)
