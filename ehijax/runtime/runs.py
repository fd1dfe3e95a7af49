"""A long run as tasks: who computes them, a progress bar, and a checkpoint."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ehijax.errors import InputWarning
from ehijax.runtime import executors, processes
from ehijax.runtime.checkpoints import Checkpoint, Results, fingerprint
from ehijax.runtime.executors import Finished, Runner, Tasks, Work

#: A run that is over sooner [s] shows no progress bar.
_QUIET = 1.0

_inputs_agree = False


class Monitor(NamedTuple):
    """Whether to show progress, and the folder in which to keep finished work."""

    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None


UNMONITORED = Monitor()


def trust_inputs() -> None:
    """Say that all processes started from the same inputs, and so differ at most by rounding."""
    global _inputs_agree
    _inputs_agree = True


def run_tasks(
    work: Work, tasks: Tasks, here: Runner, monitor: Monitor, label: str, inputs: Any
) -> Any:
    """The results of `work` for all `tasks`, joined along their first axis.

    Args:
        here: runs tasks on this machine.
        label: names the progress bar and the checkpoint. Only a run with a label goes to an
            executor, or is shared among processes, each of which must then call for it.
        inputs: all that the results depend on.
    """
    run = executors.on_executor if label and executors.has_executor() else here
    is_shared = bool(label) and run is here and processes.has_peers() and _all_have(label, inputs)
    monitor = monitor if processes.is_leader() else UNMONITORED
    results: Results = {}
    structure = checkpoint = None

    def arrays(finished: Finished) -> Iterator[tuple[int, list[np.ndarray]]]:
        nonlocal structure
        for task, found in finished:
            if type(found) is not list:  # another process sends the bare arrays
                found, structure = jax.tree.flatten(found)
            yield task, found

    with contextlib.ExitStack() as stack:
        if monitor.checkpoint:
            checkpoint = Checkpoint(Path(monitor.checkpoint), f"{label}-{fingerprint(inputs)}")
            stack.callback(checkpoint.write)
            if sample := checkpoint.sample():
                checkpoint.verify(dict(arrays(run(work, {task: tasks[task] for task in sample}))))
            results |= checkpoint.saved
        pending = {task: items for task, items in tasks.items() if task not in results}
        show = stack.enter_context(_progress_bar(monitor.progress, label, len(tasks)))
        if is_shared:
            finished = processes.shared_out(run, work, pending, dict(results))
        else:
            finished = run(work, pending)
        stack.callback(finished.close)  # type: ignore[attr-defined]
        for task, found in arrays(finished):
            results[task] = found
            show(len(results))
            if checkpoint:
                checkpoint.add(task, found)
    if structure is None:  # the other processes took every task
        structure = jax.tree.structure(next(here(work, {0: tasks[0]}))[1])
    parts = zip(*(results[task] for task in tasks), strict=True)
    return jax.tree.unflatten(structure, [np.concatenate(x) for x in parts])


def _all_have(label: str, inputs: Any) -> bool:
    if others := processes.dissenters(fingerprint(label, inputs, values=not _inputs_agree)):
        warnings.warn(
            f"process {others[0]} has other inputs than process 0, so each works alone; give all"
            " the same files, options, versions and kind of device",
            InputWarning,
            stacklevel=2,
        )
    return not others


@contextlib.contextmanager
def _progress_bar(wanted: bool, label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A function that shows how many tasks are done."""
    bar, start = None, time.monotonic()

    def show(done: int) -> None:
        nonlocal bar
        if wanted and bar is None and time.monotonic() - start >= _QUIET:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, desc=label, leave=False, unit="block")
        if bar is not None:
            bar.update(done - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
