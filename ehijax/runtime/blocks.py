"""Running a program over many items, in blocks of one size, so that their number compiles nothing.

A few neighbouring blocks make a task, which goes to whichever core, device or worker is free.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ehijax.core.host import tracing
from ehijax.core.sizes import padded
from ehijax.runtime import executors
from ehijax.runtime.devices import Batch, default_device
from ehijax.runtime.programs import Program
from ehijax.runtime.runs import UNMONITORED, Monitor, run_tasks

#: Once a run has so many tasks, each takes more blocks, up to so many. A task costs a cluster
#: milliseconds, and is what the death of a worker loses.
_TASKS, _MOST_BLOCKS = 128, 32
_TOYS_PER_SEED = 2048


def run_blocks(
    function: Program[..., Any],
    shared: Any,
    items: Any,
    batch: Batch,
    *,
    monitor: Monitor = UNMONITORED,
    label: str = "",
    **static: Any,
) -> Any:
    """`function(shared, block, **static)` for all `items`, a `batch` at a time.

    Args:
        function: a `program` whose results all have the block's leading axis.
        shared: a pytree that every block needs whole.
        items: a pytree whose leaves have one leading axis. The last block is padded with copies.
        label: as for `run_tasks`.

    Returns:
        The results for all items, as NumPy arrays. Under a transformation they are traced.

    >>> from ehijax.runtime.blocks import Batch, run_blocks
    >>> from ehijax.runtime.programs import program
    >>> run_blocks(program(lambda scale, x: scale * x), 2.0, np.arange(5.0), Batch.of(2))
    array([0., 2., 4., 6., 8.])
    """
    if tracing() or not (total := _length(items)):
        return map_blocks(lambda block: function(shared, block, **static), items, batch.size())
    size = batch.size()
    if label and executors.has_executor():  # its workers may have GPUs, though this host has none
        ((_, size),) = executors.on_executor(Batch.size, {0: batch})
    length = size * min(max(total // (size * _TASKS), 1), _MOST_BLOCKS)
    items = jax.device_get(items)
    starts = range(0, total, length)
    tasks = {task: _taken(items, slice(at, at + length)) for task, at in enumerate(starts)}
    work = _Blocks(function, shared, batch, static, reused=total > size)
    given = (shared, items) if monitor.given is None else monitor.given
    inputs = function.__qualname__, given, total, size, length, static
    return run_tasks(work, tasks, executors.on_threads, monitor, label, inputs)


def run_toys(
    function: Callable[[int, np.random.Generator], Sequence[Any]],
    inputs: Any,
    total: int,
    seed: int,
    monitor: Monitor,
    label: str,
    size: int = _TOYS_PER_SEED,
) -> tuple[np.ndarray, ...]:
    """The host's `function(count, rng)` for `total` toys that `inputs` determine.

    Every `size` toys have a seed of their own, so that any worker draws the same ones.
    """

    def draw(toys: slice) -> Sequence[Any]:
        return function(toys.stop - toys.start, np.random.default_rng([seed, toys.start]))

    return run_on_host(draw, (inputs, seed), total, size, monitor, label)


def run_on_host(
    function: Callable[[slice], Sequence[Any]],
    inputs: Any,
    total: int,
    size: int,
    monitor: Monitor,
    label: str,
) -> tuple[np.ndarray, ...]:
    """The host's `function` for each slice of `size` of the `total` items that `inputs` fix."""

    def work(chosen: slice) -> tuple[np.ndarray, ...]:
        return tuple(map(np.asarray, function(chosen)))

    tasks = {i: slice(at, min(at + size, total)) for i, at in enumerate(range(0, total, size))}
    return run_tasks(work, tasks, executors.in_turn, monitor, label, (inputs, total, size))


def map_blocks(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """Within a program: apply a batched `function` to `items` in equal blocks of at most `size`.

    The last block is padded with copies, so `function` is traced once. (`lax.map` with a batch
    size traces it again for the remainder, which doubles the compile time.)
    """
    total = _length(items)
    blocks = math.ceil(total / size)
    if blocks <= 1:
        return function(items)

    def split(x: Any) -> Any:
        if extra := -total % blocks:
            x = jnp.concatenate([x, jnp.repeat(x[-1:], extra, axis=0)])
        return x.reshape(blocks, len(x) // blocks, *x.shape[1:])

    results = lax.map(function, jax.tree.map(split, items))
    return jax.tree.map(lambda x: x.reshape(blocks * x.shape[1], *x.shape[2:])[:total], results)


def each_of(function: Callable[[Any], Any], block: Any) -> Any:
    """`jax.vmap(function)(block)`. A single item is not batched, so that its branches stay lazy."""
    if _length(block) > 1:
        return jax.vmap(function)(block)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], block)))


class _Blocks:
    """The work of one task. Inputs that are `reused` are copied to each device just once."""

    def __init__(
        self, function: Any, shared: Any, batch: Batch, static: dict[str, Any], reused: bool
    ) -> None:
        self._function, self._batch = functools.partial(function, **static), batch
        self._shared, self._reused = shared, reused
        self._on_device: dict[Any, Any] = {}

    def __call__(self, items: Any) -> Any:
        shared, total, size = self._shared, _length(items), self._batch.size()
        if self._reused:
            if (device := default_device()) not in self._on_device:
                self._on_device[device] = jax.device_put(jax.tree.map(np.asarray, shared))
            shared = self._on_device[device]
        items = jax.tree.map(lambda x: padded(x, total + -total % size, "edge"), items)
        blocks = (_taken(items, slice(at, at + size)) for at in range(0, total, size))
        found = [jax.tree.map(np.asarray, self._function(shared, block)) for block in blocks]
        return jax.tree.map(lambda *x: np.concatenate(x)[:total], *found)


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _taken(items: Any, chosen: slice) -> Any:
    return jax.tree.map(lambda x: x[chosen], items)
