"""The record of a long run: its finished blocks, a progress bar, and checkpoints to resume from."""

import collections
import contextlib
import hashlib
import os
import threading
import time
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np

import ehijax
from ehijax.core.cache import source_digest
from ehijax.core.files import replacing
from ehijax.errors import InputError

#: Finished blocks are written together, this often [s]. It is the most that a kill can lose.
SAVE_EVERY = 5.0
#: A run that is over sooner [s] shows no progress bar.
_QUIET = 1.0
_DAMAGE = OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile


class Monitor(NamedTuple):
    """Whether to show progress, and the folder in which to keep finished blocks."""

    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None


UNMONITORED = Monitor()


def fingerprint(*inputs: Any) -> str:
    """A name for the computation that this code makes of the leaves of `inputs`."""
    digest = hashlib.sha256(source_digest() or ehijax.__version__.encode())
    for leaf in map(np.asarray, jax.tree.leaves(inputs)):
        digest.update(f"{leaf.shape}{leaf.dtype}".encode() + leaf.tobytes())
    return digest.hexdigest()[:32]


class Tasks(Protocol):
    """What a worker needs of a `Ledger`, which may be in another process."""

    def take(self) -> int | None: ...
    def give(self, block: int, arrays: Sequence[np.ndarray]) -> None: ...
    def abandon(self) -> None: ...


class Ledger:
    """Hands out the blocks of a run to any number of threads, and collects their results.

    Use it as a context: it starts from the checkpoints, and saves what is finished when it ends.

    Args:
        total, size: the number of items in the run, and in a block.
        identify: gives the run's `fingerprint`. Checkpoints bear it in their names, so that only
            the same computation resumes from them.
    """

    def __init__(
        self, total: int, size: int, monitor: Monitor, label: str, identify: Callable[[], str]
    ) -> None:
        self._total, self._size, self._monitor, self._label = total, size, monitor, label
        self._folder = Path(monitor.checkpoint) if monitor.checkpoint else None
        self._name = f"{label}-{identify()}" if self._folder else label
        self._finished: dict[int, Sequence[np.ndarray]] = {}
        self._unsaved: list[int] = []
        self._lock = threading.Lock()
        self._bar: Any = None
        self._waiting = collections.deque(range(-(-total // size)))

    def __enter__(self) -> Self:
        for path in self._folder.glob(f"{self._name}-*.npz") if self._folder else ():
            # A damaged file fails the checksum of its archive, and its blocks are computed again.
            with contextlib.suppress(*_DAMAGE), path.open("rb") as stream, np.load(stream) as saved:
                self.restore(list(saved.values()))
        self._started = self._saved = time.monotonic()
        return self

    def __exit__(self, *error: object) -> None:
        self.abandon()
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._save()

    def take(self) -> int | None:
        """The number of a block that nobody has taken yet, or None."""
        try:
            while (block := self._waiting.popleft()) in self._finished:
                pass
        except IndexError:
            return None
        return block

    def give(self, block: int, arrays: Sequence[np.ndarray]) -> None:
        """Record the results of a block."""
        with self._lock:
            self._finished[block] = arrays
            if self._folder:
                self._unsaved.append(block)
                if time.monotonic() - self._saved >= SAVE_EVERY:
                    self._save()
            if self._monitor.progress and time.monotonic() - self._started >= _QUIET:
                self._show_progress()

    def abandon(self) -> None:
        """Hand out no more blocks."""
        self._waiting.clear()

    def results(self) -> list[np.ndarray]:
        """Each result for all the items, once every block is finished."""
        return [x[: self._total] for x in self._joined(range(-(-self._total // self._size)))]

    def finished(self, blocks: Sequence[int] | None = None) -> list[np.ndarray]:
        """The numbers of these `blocks`, or of all that are finished, and then their results."""
        blocks = sorted(self._finished if blocks is None else blocks)
        return [np.array(blocks), *self._joined(blocks)]

    def restore(self, finished: Sequence[np.ndarray]) -> None:
        """Take over what another ledger of the same run has `finished`."""
        blocks, *arrays = finished
        for place, block in enumerate(blocks.tolist()):
            self._finished[block] = [x[place * self._size :][: self._size] for x in arrays]

    def _joined(self, blocks: Sequence[int]) -> list[np.ndarray]:
        return [np.concatenate(x) for x in zip(*(self._finished[i] for i in blocks), strict=True)]

    def _show_progress(self) -> None:
        done = min(len(self._finished) * self._size, self._total)
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                total=self._total, initial=done, desc=self._label, leave=False, unit=""
            )
        self._bar.update(done - self._bar.n)

    def _save(self) -> None:
        blocks, self._unsaved = sorted(self._unsaved), []
        if not (self._folder and blocks):
            return
        try:
            with replacing(self._folder / f"{self._name}-{blocks[0]}.npz") as stream:
                np.savez(stream, *self.finished(blocks))
        except OSError as error:
            raise InputError(
                f"cannot write a checkpoint in {self._folder} ({error.strerror}); choose another"
                " folder"
            ) from None
        self._saved = time.monotonic()
