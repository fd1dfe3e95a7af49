"""The devices that work runs on, and how much of it they take at a time."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from ehijax.runtime.gpus import shorten_plugin_errors

shorten_plugin_errors()

#: The most that one batch may take on a CPU, where every core holds a batch of its own.
_CPU_BYTES = 1 << 28
#: An accelerator holds two batches at once, their inputs, and more than the callers' estimates.
_ACCELERATOR_SHARE = 8
#: Assumed of an accelerator that does not report its memory.
_UNKNOWN_MEMORY = 1 << 32
#: As many items as a large GPU has threads. A wider batch would only add padding.
_WIDEST = 1 << 16
#: Fewer items than this are not worth a second accelerator.
_NARROWEST = 256

_mimicked = jax.make_user_context(None)


def mimic_accelerator(memory: int) -> contextlib.AbstractContextManager[None]:
    """A context in which the CPU gets the batches of an accelerator with `memory` bytes."""
    return _mimicked(memory)


def default_device() -> Any:
    """The device to which new computations go."""
    chosen = jax.default_device.value
    return _local_devices(chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def working_devices() -> list[Any]:
    """This process's devices of the default kind, the default device first."""
    first = default_device()
    return [first, *(device for device in _local_devices(first.platform) if device != first)]


def accelerator_memory() -> int | None:
    """The bytes that each accelerator has, or None if work goes to the CPU."""
    return _mimicked.value or _memory(default_device())


def on_cpu() -> bool:
    """Whether batches are to suit a CPU."""
    return accelerator_memory() is None


class Batch(NamedTuple):
    """How many items to work on at once, which each machine settles for its own device.

    Attributes:
        item_bytes: the working memory that one item needs.
        cpu: the size that is fastest on a CPU. It is lowered only if the items are huge.
        at_most: the widest batch that is of use on an accelerator. Short of that, it gets the
            largest power of two that its memory allows. Several accelerators share that width.

    >>> from ehijax.runtime.devices import Batch, mimic_accelerator
    >>> with mimic_accelerator(16 << 30):
    ...     Batch(1_000_000, cpu=8).size()
    2048
    """

    item_bytes: int
    cpu: int
    at_most: int = _WIDEST

    @classmethod
    def of(cls, size: int) -> "Batch":
        """A batch of one `size`, a power of two, on every device."""
        return cls(1, size, size)

    def size(self) -> int:
        """The number of items on this machine."""
        memory = accelerator_memory()
        usable = _CPU_BYTES if memory is None else memory // _ACCELERATOR_SHARE
        room = usable // max(self.item_bytes, 1)
        if memory is None and self.cpu <= room:
            return max(self.cpu, 1)
        widest = self.at_most
        if memory is not None:
            widest = max(widest // len(working_devices()), min(widest, _NARROWEST))
        return 1 << max(int(min(room, widest)).bit_length() - 1, 0)


def thread_settings(device: Any) -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A context that sends another thread's work to `device`, with this thread's settings."""
    chosen = jax.default_device.value if device == default_device() else device
    memory = _mimicked.value

    @contextlib.contextmanager
    def entered() -> Iterator[None]:
        with jax.enable_x64(True), jax.default_device(chosen), _mimicked(memory):
            yield

    return entered


@functools.cache
def _local_devices(platform: str | None) -> list[Any]:
    return jax.local_devices(backend=platform)


@functools.cache
def _memory(device: Any) -> int | None:
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
