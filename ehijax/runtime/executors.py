"""Running tasks on a `concurrent.futures.Executor`: this machine's threads, or the user's own."""

import contextlib
import functools
import pickle
import queue
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    ThreadPoolExecutor,
    as_completed,
)
from contextvars import ContextVar
from typing import Any

import ehijax
from ehijax.errors import InputError
from ehijax.runtime import cache
from ehijax.runtime.cores import cores
from ehijax.runtime.devices import thread_settings, working_devices
from ehijax.runtime.gpus import share_memory

#: Turns the items of one task into their results.
Work = Callable[[Any], Any]
#: The items of each task, by its number.
Tasks = Mapping[int, Any]
#: The number and the results of each task, in the order in which they finish.
Finished = Iterator[tuple[int, Any]]
Runner = Callable[[Work, Tasks], Finished]

#: While one thread waits for its block, a second has the next one queued on the accelerator.
_THREADS_PER_ACCELERATOR = 2

_executor: Executor | None = None
_in_task = ContextVar("in_task", default=False)


class ExecutorError(InputError):
    """The user's executor failed, and not the work that it was given."""


def use_executor(executor: Executor | None) -> None:
    """Send long work to `executor` from now on, or with None keep it here."""
    global _executor
    _executor = executor


def has_executor() -> bool:
    """Whether long work goes to the user's executor. Work within a task stays where that runs."""
    return _executor is not None and not _in_task.get()


def in_turn(work: Work, tasks: Tasks) -> Finished:
    """Run the tasks one after another, in this thread."""
    for number, items in tasks.items():
        yield number, _as_task(work, items)


def on_threads(work: Work, tasks: Tasks) -> Finished:
    """Run the tasks on all cores, or on all accelerators. XLA runs without Python's lock."""
    devices = working_devices()
    threads = cores() if devices[0].platform == "cpu" else _THREADS_PER_ACCELERATOR * len(devices)
    if len(tasks) == 1 or threads == 1:
        return in_turn(work, tasks)
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for thread in range(threads):
        free.put(thread_settings(devices[thread % len(devices)]))

    def on_a_free_device(items: Any) -> Any:
        settings = free.get()
        try:
            with settings():
                return work(items)
        finally:
            free.put(settings)

    return _submitted(_threads(threads), tasks, on_a_free_device)


def on_executor(work: Work, tasks: Tasks) -> Finished:
    """Run the tasks on the user's executor. `work` holds all that they share."""
    import cloudpickle  # only a cluster needs it

    assert _executor is not None
    try:
        shared = cloudpickle.dumps(work)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"the work cannot be sent to the executor ({error}); keep files, locks and the like out"
            " of what your own functions and classes read"
        ) from None
    try:
        # Dask sends the result of a task once to each worker that needs it, and makes it again if
        # it is lost. Its executor has no public way to do that, nor to the client that has.
        if client := getattr(_executor, "_client", None):
            if client.status != "running":  # one that is closing would take tasks, and never answer
                raise CancelledError
            shared = client.submit(bytes, shared)
        call = _on_worker, ehijax.__version__, cache.is_on(), shared
        yield from _submitted(_executor, tasks, *call)
    except Exception as error:
        if (cause := _failure(error)) is None:
            raise
        raise ExecutorError(cause) from None


def _failure(error: Exception) -> str | None:
    """The cause and the remedy, if the `error` is the executor's own. Dask need not be there."""
    kind, text = type(error), str(error)
    if kind.__name__ == "KilledWorker" or isinstance(error, BrokenExecutor):
        return "workers died on one block of the work; give them more memory or time"
    if "No module named 'ehijax'" in text or "deserialization of the task graph" in text:
        return "the cluster cannot load the work; install ehijax for the scheduler and all workers"
    if "after shutdown" in text:
        return "the executor is closed; give configure an open one, or none"
    if isinstance(error, CancelledError) or kind.__module__.startswith("distributed."):
        return "the executor's scheduler was lost, or its client closed; start them again"
    return None


def _submitted(executor: Executor, tasks: Tasks, *call: Any) -> Finished:
    numbers = {executor.submit(*call, items): number for number, items in tasks.items()}
    try:
        for future in as_completed(numbers):
            if future.cancelled() or future.exception():  # what has finished comes first
                done = (x for x in numbers if x.done() and not (x.cancelled() or x.exception()))
                yield from [(numbers[x], x.result()) for x in done]
            yield numbers.pop(future), future.result()
    finally:
        for future in numbers:
            with contextlib.suppress(Exception):  # the cluster may be gone
                future.cancel()


def _on_worker(version: str, use_cache: bool, shared: bytes, items: Any) -> Any:
    if version != ehijax.__version__:
        raise InputError(
            f"a worker has ehijax {ehijax.__version__}, and this process {version}; install the"
            " same on both"
        )
    share_memory()
    if use_cache and not cache.is_on():
        cache.switch(True)
    return _as_task(_unpickled(shared), items)


def _as_task(work: Work, items: Any) -> Any:
    before = _in_task.set(True)
    try:
        return work(items)
    finally:
        _in_task.reset(before)


_unpickled = functools.lru_cache(maxsize=2)(pickle.loads)


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "ehijax")
