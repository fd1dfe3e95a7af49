"""Devices, the cache, a cluster or processes: all that the command sets up round its work."""

import argparse
import contextlib
import ipaddress
import logging
import socket
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import jax

import ehijax
from ehijax.cli.options import files, running
from ehijax.errors import InputError
from ehijax.runtime import cache, executables, processes, runs
from ehijax.runtime.settings import configure

#: Options that name detectors or files, which may lie elsewhere on each host.
_SOURCES = "detectors", "against", "target", "events"
_CONNECT_SECONDS = 10
#: How long the other processes wait for process 0 to write its files [s].
_LEAVE_SECONDS = 3600


@contextlib.contextmanager
def started(args: argparse.Namespace, alone: bool) -> Iterator[None]:
    """Configure ehijax and JAX as the options say. The command may be `alone` in its process."""
    with contextlib.ExitStack() as stack:
        cores = _cores_asked_for()
        if args.device == "cpu":
            jax.config.update("jax_platforms", "cpu")
        if args.coordinator and args.processes > 1:
            stack.enter_context(_among_processes(args))
        if args.device == "gpu":
            _require_gpu()
        executor = stack.enter_context(_cluster(args.scheduler)) if args.scheduler else None
        configure(not args.no_cache, cores, executor)
        stack.callback(configure, not args.no_cache, cores)
        if args.verb == "paper":  # dozens of programs, each of which runs for milliseconds
            jax.config.update("jax_disable_most_optimizations", True)
        if args.no_cache:
            jax.config.update("jax_enable_compilation_cache", False)
        if alone and cache.is_on() and cache.can_load_programs():
            executables.start_saving()
        yield


def require_same(what: str, inputs: Any) -> None:
    """Refuse processes that differ in these `inputs`."""
    if processes.has_peers() and (others := processes.dissenters(repr(inputs))):
        raise InputError(
            f"process {others[0]} has other {what} than process 0; give all the same, but for"
            " --process-id"
        )


def _require_gpu() -> None:
    try:
        jax.devices("gpu")
    except RuntimeError:
        raise InputError(
            'JAX finds no GPU; install it for one with pip install "ehijax[cuda]" and check the'
            " driver, or use --device cpu"
        ) from None


def _cores_asked_for() -> int | None:
    """JAX_NUM_CPU_DEVICES counts cores. As threads on one device, they share each executable."""
    if (devices := jax.config.values["jax_num_cpu_devices"]) < 1:
        return None
    with contextlib.suppress(RuntimeError):  # a program that calls `main` has started JAX
        jax.config.update("jax_num_cpu_devices", 1)
    return devices


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask; pip install "ehijax[cluster]"') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {address}; give the address that it prints, such as"
            " tcp://node01:8786"
        ) from None
    with client:
        yield client.get_executor()


@contextlib.contextmanager
def _among_processes(args: argparse.Namespace) -> Iterator[None]:
    host, _, port = args.coordinator.rpartition(":")
    host = "127.0.0.1" if host == "localhost" else host
    listening = _free_address(host.strip("[]"), int(port)) if args.process_id == 0 else None
    # Only the key-value store is used. Collectives would open more ports, and the preemption
    # service would swallow SIGTERM.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    logging.getLogger("jax._src.distributed").setLevel(logging.ERROR)
    try:
        jax.distributed.initialize(
            f"{host}:{port}",
            args.processes,
            args.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=listening,
            shutdown_timeout_seconds=_LEAVE_SECONDS,
        )
    except RuntimeError as error:
        raise InputError(f"cannot join the other processes ({error}); start all anew") from None
    try:
        own = {*_SOURCES, *files.OPTIONS, *running.OPTIONS}
        options = sorted((key, x) for key, x in vars(args).items() if key not in own)
        require_same("options or another version", (ehijax.__version__, options))
        runs.trust_inputs()
        yield
    except BaseException:
        processes.report_failure()
        raise


def _free_address(host: str, port: int) -> str:
    """Where process 0 listens. JAX would crash on a port that is taken, so it is tried first.

    An address is bound as given. A name may mean loopback here, and the network to other hosts.
    """
    try:
        six = ipaddress.ip_address(host).version == 6
    except ValueError:
        host, six = "", False
    try:
        socket.create_server(
            (host, port), family=socket.AF_INET6 if six else socket.AF_INET
        ).close()
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InputError(
            f"cannot listen on port {port} ({cause}); give --coordinator a free port on the host"
            " of process 0"
        ) from None
    return f"[{host or '::'}]:{port}" if six or not host else f"{host}:{port}"
