"""Devices, processes and the cache: all that the command sets up before any work."""

import argparse
import contextlib

import jax

from ehijax.core import processes
from ehijax.core.settings import configure
from ehijax.errors import InputError

#: Options in which the processes of one job may differ.
_OWN = {"out", "json", "format", "device", "no_cache", "coordinator", "process_id"}


def start(args: argparse.Namespace) -> None:
    """Configure ehijax and JAX as the options say."""
    configure(cache=not args.no_cache, cores=_cores_asked_for())
    if args.verb == "paper":  # dozens of programs, each of which runs for milliseconds
        jax.config.update("jax_disable_most_optimizations", True)
    if args.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    if args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if args.device == "gpu":
        try:
            jax.devices("gpu")
        except RuntimeError:
            raise InputError(
                'JAX finds no GPU; install it for one with pip install "ehijax[cuda]" and check'
                " the driver, or use --device cpu"
            ) from None
    if args.coordinator:
        processes.join(args.coordinator, args.processes, args.process_id, _job(args))
    else:
        processes.leave()


def _cores_asked_for() -> int | None:
    """JAX_NUM_CPU_DEVICES counts cores. As threads on one device, they share each executable."""
    if (devices := jax.config.values["jax_num_cpu_devices"]) < 1:
        return None
    with contextlib.suppress(RuntimeError):  # a program that calls `main` has started JAX
        jax.config.update("jax_num_cpu_devices", 1)
    return devices


def _job(args: argparse.Namespace) -> str:
    """The verb and the numbers among its options. Files may lie elsewhere on each host."""
    numbers = {key: x for key, x in vars(args).items() if isinstance(x, int | float)}
    return repr((args.verb, sorted(item for item in numbers.items() if item[0] not in _OWN)))
