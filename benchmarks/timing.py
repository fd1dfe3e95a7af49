"""Clocks, memory gauges, and what they measure."""

import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timed(NamedTuple):
    result: Any
    run: float  #: the median seconds of the repeats
    compile: float  #: what the first call took beyond that


class Target(NamedTuple):
    """A row of the table: a ratio within the run, and the bound that it should keep."""

    work: str
    seconds: float
    ratio: float
    unit: str
    bound: float | None
    at_least: bool
    check: str = ""

    @property
    def met(self) -> bool:
        if self.bound is None:
            return True
        return bool(self.ratio >= self.bound if self.at_least else self.ratio <= self.bound)


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `work`, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def timed(work: Callable[[], Any], repeats: int = 7) -> Timed:
    """`work` once to compile it, then `repeats` times."""
    result, first = once(work)
    run = float(np.median([once(work)[1] for _ in range(repeats)]))
    return Timed(result, run, max(first - run, 0.0))


def compilations() -> list[str]:
    """A list that gains an entry for each program that is compiled from now on."""
    compiled: list[str] = []

    def listen(event: str, _: float, **details: Any) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return compiled


def in_own_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of `work` in a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, arguments).result()


def peak_memory() -> float:
    """That of this process, in GB."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, getrusage would report the parent's peak if that is higher.
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return int(kilobytes) * 1024 / 1e9


def _with_peak(work: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float]:
    return work(*arguments), peak_memory()
