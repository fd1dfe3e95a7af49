"""Running a program over many items, a block at a time, on every core, device and process.

All blocks have one size, so the number of items never compiles anything. Each is a call of its
own, and the next goes to whoever is free, so no device ever waits for another.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ehijax.core.cores import cores
from ehijax.core.devices import batch_size, on_cpu, working_devices
from ehijax.core.ledger import UNMONITORED, Ledger, Monitor, Tasks, fingerprint
from ehijax.core.processes import Team, current_team, is_leader
from ehijax.core.programs import Program, Variant, tracing
from ehijax.core.rehearsal import rehearsing, rule_out_rehearsal
from ehijax.core.sharing import share, share_restored

__all__ = ["Monitor", "batch_size", "map_blocks", "on_cpu", "run_blocks", "run_on_host", "run_toys"]

#: While one thread waits for its block, a second has the next one queued on the accelerator.
_THREADS_PER_ACCELERATOR = 2
_TOYS_PER_SEED = 2048


def run_blocks(
    function: Program[..., Any],
    shared: Any,
    items: Any,
    size: int,
    *,
    monitor: Monitor = UNMONITORED,
    label: str = "",
    **static: Any,
) -> Any:
    """`function(shared, block, **static)` for all `items`, in blocks of exactly `size`.

    Args:
        function: a `program` whose results all have the block's leading axis.
        shared: a pytree that every block needs whole.
        items: a pytree whose leaves have one leading axis. The last block is padded with copies.
        label: names the progress bar and the checkpoints. A run with a label is shared among
            processes, so each of them must call for it.

    Returns:
        The results for all items, as NumPy arrays. Under a transformation they are traced.

    >>> from ehijax.core.blocks import run_blocks
    >>> from ehijax.core.programs import program
    >>> run_blocks(program(lambda scale, x: scale * x), 2.0, np.arange(5.0), 2)
    array([0., 2., 4., 6., 8.])
    """
    total, variant = _length(items), None
    tree: Any
    if total and not tracing():
        columns, tree = jax.tree.flatten(jax.device_get(items))
        variant, _ = function.variant(shared, tree.unflatten(_block(columns, 0, size)), **static)
    if variant is None:
        return map_blocks(lambda block: function(shared, block, **static), items, size)

    blocks = math.ceil(total / size)
    devices = working_devices()[:blocks]
    for device in devices:
        variant.start(device)
    if rehearsing():
        return variant.zeros(total)
    threads = cores() if devices[0].platform == "cpu" else _THREADS_PER_ACCELERATOR * len(devices)
    threads = min(max(threads, len(devices)), blocks)
    inputs = [*jax.tree.leaves(shared), *columns]

    def work(tasks: Tasks, inputs: Sequence[Any]) -> None:
        common, columns = inputs[: -tree.num_leaves], inputs[-tree.num_leaves :]
        runners = [_runner(variant, device, common, columns, size) for device in devices]
        _work_through(tasks, [runners[i % len(runners)] for i in range(threads)])

    def identify() -> str:
        return fingerprint(np.frombuffer(variant.fingerprint(), np.uint8), inputs)

    with _ledger(total, size, monitor, label, identify) as ledger:
        if label and (team := _team()):
            task = fingerprint(np.frombuffer(variant.fingerprint(), np.uint8), total)
            results = share(team, ledger, task, inputs, work)
        else:
            work(ledger, inputs)
            results = ledger.results()
    return jax.tree.unflatten(variant.executable(devices[0]).out_tree, results)


def run_toys(
    function: Callable[[int, np.random.Generator], Sequence[Any]],
    inputs: Any,
    total: int,
    seed: int,
    monitor: Monitor,
    label: str,
) -> tuple[np.ndarray, ...]:
    """The host's `function(size, rng)` for `total` toys that `inputs` determine.

    Each block has a seed of its own, so that a resumed run draws the same toys.
    """

    def draw(toys: slice) -> Sequence[Any]:
        return function(toys.stop - toys.start, np.random.default_rng([seed, toys.start]))

    return run_on_host(draw, (inputs, seed), total, _TOYS_PER_SEED, monitor, label)


def run_on_host(
    function: Callable[[slice], Sequence[Any]],
    inputs: Any,
    total: int,
    size: int,
    monitor: Monitor,
    label: str,
) -> tuple[np.ndarray, ...]:
    """The host's `function` for each slice of `size` of the `total` items that `inputs` fix."""
    with _ledger(total, size, monitor, label, lambda: fingerprint(inputs, total, size)) as ledger:
        if team := _team():  # all take the same slices, and share the runs within `function`
            share_restored(team, ledger)
        while (block := ledger.take()) is not None:
            chosen = slice(block * size, min((block + 1) * size, total))
            arrays = [np.asarray(x) for x in function(chosen)]
            if rehearsing():
                return tuple(np.zeros((total, *x.shape[1:]), x.dtype) for x in arrays)
            ledger.give(block, arrays)
    return tuple(ledger.results())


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


def _ledger(
    total: int, size: int, monitor: Monitor, label: str, identify: Callable[[], str]
) -> Ledger:
    monitored = monitor != UNMONITORED and is_leader() and not rehearsing()
    return Ledger(total, size, monitor if monitored else UNMONITORED, label, identify)


def _team() -> Team | None:
    """The processes to share with. What is said to them cannot be taken back and said again.

    Only the main thread shares, as only its runs come in the same order in every process.
    """
    in_order = threading.current_thread() is threading.main_thread() and not rehearsing()
    team = current_team() if in_order else None
    if team is None or not team.channels:
        return None
    rule_out_rehearsal()
    return team


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _block(columns: Sequence[np.ndarray], block: int, size: int) -> list[np.ndarray]:
    start, stop = block * size, (block + 1) * size
    if stop <= len(columns[0]):
        return [x[start:stop] for x in columns]
    return [x.take(np.arange(start, stop), axis=0, mode="clip") for x in columns]


def _runner(
    variant: Variant, device: Any, common: Sequence[Any], columns: Sequence[np.ndarray], size: int
) -> Callable[[int], list[np.ndarray]]:
    """The function that computes a block on `device`, to which `common` is copied just once."""
    executable = variant.executable(device)
    if len(columns[0]) > size:
        common = jax.device_put(common, device)

    def run(block: int) -> list[np.ndarray]:
        results = executable(*common, *_block(columns, block, size))
        return [np.asarray(x) for x in jax.tree.leaves(results)]

    return run


@functools.cache
def _helpers(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "ehijax-block")


def _work_through(tasks: Tasks, workers: Sequence[Callable[[int], list[np.ndarray]]]) -> None:
    """Give each worker a thread, the first one this thread. XLA runs without Python's lock."""

    def work(run: Callable[[int], list[np.ndarray]]) -> None:
        try:
            with jax.enable_x64(True):  # the caller may have it on for its own thread only
                while (block := tasks.take()) is not None:
                    tasks.give(block, run(block))
        finally:
            tasks.abandon()

    pool = _helpers(max(cores(), _THREADS_PER_ACCELERATOR * len(working_devices())))
    others = [pool.submit(work, run) for run in workers[1:]]
    try:
        work(workers[0])
    finally:
        wait(others)
    for other in others:
        other.result()
