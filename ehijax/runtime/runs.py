"""A long run as tasks: who computes them, a progress bar, and a checkpoint."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ehijax.errors import InputError
from ehijax.runtime import executors
from ehijax.runtime.checkpoints import Checkpoint, Results, fingerprint, rounded
from ehijax.runtime.executors import Finished, Runner, Tasks, Work

#: A run that is over sooner [s] shows no progress bar.
_QUIET = 1.0


class Monitor(NamedTuple):
    """Whether to show progress, and the folder in which to keep finished work.

    Attributes:
        given: what the user gave, if a run's own inputs are tables that were computed from it. It
            then names the checkpoint, as such tables differ between processors.
    """

    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    given: Any = None


UNMONITORED = Monitor()


def run_tasks(
    work: Work, tasks: Tasks, here: Runner, monitor: Monitor, label: str, inputs: Any
) -> Any:
    """The results of `work` for all `tasks`, joined along their first axis.

    Args:
        here: runs tasks on this machine.
        label: names the progress bar and the checkpoint. Only a run with a label goes to an
            executor.
        inputs: all that the results depend on, without the tables that follow from it.
    """
    run = executors.on_executor if label and executors.has_executor() else here
    results: Results = {}
    structure: Any = None
    checkpoint = None

    def arrays(finished: Finished) -> Iterator[tuple[int, list[np.ndarray]]]:
        nonlocal structure
        for task, found in finished:
            leaves, structure = jax.tree.flatten(found)
            yield task, leaves

    with contextlib.ExitStack() as stack:
        stack.enter_context(_saying_what_is_kept(monitor))
        if monitor.checkpoint:
            name = f"{label}-{fingerprint(rounded(inputs))}"
            checkpoint = Checkpoint(Path(monitor.checkpoint), name)
            stack.callback(checkpoint.write)
            if sample := checkpoint.sample():
                checkpoint.verify(dict(arrays(run(work, {task: tasks[task] for task in sample}))))
            results |= checkpoint.saved
        pending = {task: items for task, items in tasks.items() if task not in results}
        show = stack.enter_context(_progress_bar(monitor.progress, label, len(tasks)))
        finished = run(work, pending)
        stack.callback(finished.close)  # type: ignore[attr-defined]
        for task, found in arrays(finished):
            results[task] = found
            show(len(results))
            if checkpoint:
                checkpoint.add(task, found)
    parts = zip(*(results[task] for task in tasks), strict=True)
    return jax.tree.unflatten(structure, [np.concatenate(x) for x in parts])


@contextlib.contextmanager
def _saying_what_is_kept(monitor: Monitor) -> Iterator[None]:
    try:
        yield
    except executors.ExecutorError as error:
        kept = "give checkpoint=... next time, to keep the finished blocks"
        if monitor.checkpoint:
            kept = f"the finished blocks are in {monitor.checkpoint}, and the same call resumes"
        raise InputError(f"{error}; {kept}") from None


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
