"""Sharing tasks among the processes of `jax.distributed`, which all run the same program.

They meet in JAX's key-value store. Whoever first writes the key of a task computes it, and posts
the result for all. JAX's public collectives do not serve, as they abort if one process is late.
"""

import contextlib
import functools
import itertools
import threading
import warnings
from typing import Any

import jax

from ehijax.errors import InputError
from ehijax.runtime.checkpoints import Results, packed, unpacked
from ehijax.runtime.executors import Finished, Runner, Tasks, Work, in_task

_POLL_MS = 1000
_FAILED = "ehijax/failed"

_meetings = itertools.count()


def is_leader() -> bool:
    """Whether this is the process that prints and writes."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def has_peers() -> bool:
    """Whether work is shared. Only the main thread's runs come in one order in every process."""
    in_order = threading.current_thread() is threading.main_thread() and not in_task()
    return in_order and jax.distributed.is_initialized() and _store() is not None


def dissenters(value: str) -> list[int]:
    """Wait for all processes, and return those whose `value` is not the leader's."""
    meeting, rank = next(_meetings), jax.process_index()
    _store().key_value_set_bytes(f"ehijax/meeting/{meeting}/{rank}", value.encode())
    values = [_awaited(f"ehijax/meeting/{meeting}/{i}") for i in range(jax.process_count())]
    return [i for i, theirs in enumerate(values) if theirs != values[0]]


def report_failure() -> None:
    """Tell the other processes not to wait for this one."""
    if has_peers():
        _post_first(_FAILED, str(jax.process_index()).encode())


def shared_out(run: Runner, work: Work, tasks: Tasks, known: Results) -> Finished:
    """`run` the tasks that no other process takes first, and fetch the arrays of the rest.

    All processes must have just met. The leader posts what is `known` from its checkpoint.
    """
    folder = f"ehijax/run/{next(_meetings)}"
    if is_leader():
        _store().key_value_delete("ehijax/run/")  # all have finished with the last
        for task, arrays in known.items():
            _post_first(f"{folder}/taken/{task}", b"0")
            _post_first(f"{folder}/done/{task}", packed({task: arrays}))
        _post_first(f"{folder}/open", b"0")
    _awaited(f"{folder}/open")

    def unless_taken(task: int) -> Any:
        _require_no_failure()
        if not _post_first(f"{folder}/taken/{task}", b"0"):
            return None
        found = work(tasks[task])
        _post_first(f"{folder}/done/{task}", packed({task: jax.tree.leaves(found)}))
        return found

    elsewhere: list[int] = []
    for task, found in run(unless_taken, {task: task for task in tasks}):
        if found is None:
            elsewhere.append(task)
            continue
        yield task, found
        for other in list(elsewhere):  # so that the leader's checkpoint keeps up with the others
            if archive := _posted(f"{folder}/done/{other}"):
                elsewhere.remove(other)
                yield from unpacked(archive).items()
    for other in elsewhere:
        yield from unpacked(_awaited(f"{folder}/done/{other}")).items()


def _post_first(key: str, value: bytes) -> bool:
    """Post `value`, and say whether nobody had posted under that key before."""
    try:
        _store().key_value_set_bytes(key, value)
    except jax.errors.JaxRuntimeError as error:
        if "ALREADY_EXISTS" not in str(error):
            raise
        return False
    return True


def _posted(key: str) -> bytes | None:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return _store().key_value_try_get_bytes(key)
    return None


def _awaited(key: str) -> bytes:
    """There is no deadline: JAX itself ends all processes once one has died."""
    while True:
        try:
            return _store().blocking_key_value_get_bytes(key, _POLL_MS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise InputError("lost process 0; see its output, and start all again") from None
        _require_no_failure()


def _require_no_failure() -> None:
    if rank := _posted(_FAILED):
        raise InputError(
            f"process {rank.decode()} has stopped; see its output, and start all again"
        )


@functools.cache
def _store() -> Any:
    if jax.process_count() == 1:
        return None
    try:
        from jax._src.distributed import global_state  # the store has no public name

        return global_state.client
    except (ImportError, AttributeError):
        warnings.warn(
            f"ehijax cannot share work through jax.distributed in JAX {jax.__version__}, so every"
            " process does all of it; use a Dask cluster",
            stacklevel=2,
        )
        return None
