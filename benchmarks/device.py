"""A band, a scan, a map and toys, on the CPU and on a GPU. It needs no package beyond ehijax's."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import ehijax as ehi
from benchmarks import workloads
from benchmarks.samples import SPEEDS, silicon
from benchmarks.timing import in_own_process, once
from ehijax.runtime.devices import mimic_accelerator

#: The memory of the GPU whose batches the CPU runs, if there is none [bytes].
_MIMICKED = 4 << 30
#: How many times faster than the CPU a GPU should be, where that is asked.
_GOAL = 10

#: For each work: its call for a factor on the mass, and the numbers that are compared.
_WORK = {
    "a band of 60 speeds": (lambda x: ehi.confidence_band(silicon(x), SPEEDS), "upper"),
    "a 1000 × 1000 scan": (
        lambda x: ehi.profile_scan(silicon(x), *workloads.grid(1000)),
        "delta_l",
    ),
    "a 32 × 32 map": (
        lambda x: ehi.parameter_map(
            silicon(1.0), {"mass": x * np.geomspace(6, 30, 32), "delta": np.linspace(-20, 5, 32)}
        ),
        "neg2_log_l",
    ),
    "a band of 20 speeds, with 1000 toys": (
        lambda x: ehi.confidence_band(silicon(x), SPEEDS[::3], calibrate=1000),
        "upper",
    ),
}


class Measured(NamedTuple):
    first: float
    later: float
    is_certified: bool
    values: np.ndarray
    device_bytes: int | None


def table() -> Iterator[str]:
    """The lines of the table. Each row is a new process, and its times are by the wall clock."""
    kind, _ = in_own_process(_accelerator)
    if kind is None:
        yield "JAX finds no GPU. The CPU runs a GPU's batches instead, which tests them and"
        yield "says nothing of a GPU's speed."
        yield ""
    yield "| work | on | first | later | speed-up | certified | GB | largest difference |"
    yield "|---" * 8 + "|"
    for name in _WORK:
        (cpu, memory), (other, own) = (
            in_own_process(_measured, name, x) for x in ("cpu", "gpu" if kind else "mimic")
        )
        yield f"| {name} | CPU | {_times(cpu)} | | {cpu.is_certified} | {memory:.2f} | |"
        gain, held = cpu.later / other.later, f"{own:.2f}"
        goal = f" (goal {_GOAL})" if kind and ("scan" in name or "toys" in name) else ""
        if other.device_bytes is not None:
            held += f", and {other.device_bytes / 1e9:.2f} on it"
        cells = (
            kind or "CPU, as a GPU",
            _times(other),
            f"{gain:.2g}{goal}",
            other.is_certified,
            held,
        )
        difference = _difference(cpu.values, other.values, _WORK[name][1] == "upper")
        yield f"| | {' | '.join(map(str, cells))} | {difference} |"


def _accelerator() -> str | None:
    device = jax.devices()[0]
    return None if device.platform == "cpu" else f"{jax.device_count()} × {device.device_kind}"


def _measured(name: str, where: str) -> Measured:
    work, field = _WORK[name]
    if where == "cpu":
        jax.config.update("jax_platforms", "cpu")
    with mimic_accelerator(_MIMICKED) if where == "mimic" else contextlib.nullcontext():
        (_, first), (found, later) = once(lambda: work(1.0)), once(lambda: work(1.03))
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return Measured(first, later, found.certified, np.asarray(getattr(found, field)), peak)


def _times(found: Measured) -> str:
    return f"{found.first:.3g} s | {found.later:.3g} s"


def _difference(a: np.ndarray, b: np.ndarray, is_edge: bool) -> str:
    """Relative for an edge. For −2 ln L it is absolute, and relative above 1."""
    with np.errstate(invalid="ignore"):
        apart = np.where(a == b, 0.0, abs(a - b) / (abs(a) if is_edge else np.maximum(abs(a), 1.0)))
    return f"{apart.max():.1g} {'of an edge' if is_edge else 'in −2 ln L'}"
