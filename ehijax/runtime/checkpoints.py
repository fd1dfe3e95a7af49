"""The finished tasks of a long run, kept in a folder so that the same call can resume."""

import contextlib
import hashlib
import io
import re
import time
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ehijax
from ehijax.core.files import replacing
from ehijax.errors import InputWarning

#: Finished tasks are written together, this often [s]. It is the most that a kill can lose.
SAVE_EVERY = 5.0

#: The arrays that each task gave, by its number.
Results = dict[int, Sequence[np.ndarray]]

#: Of so many saved tasks one is computed again, but no more than so many in all.
_SAMPLE = 8
#: Inputs that agree in so many bits are the same. Processors were seen to differ in 12 of the 53.
_BITS = 26
_NUMBERS = np.ndarray, np.generic, jax.Array, float
_DAMAGE = OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile


def fingerprint(*inputs: Any) -> str:
    """A name for `inputs` that is the same in any process."""
    leaves, structure = jax.tree.flatten(inputs)
    digest = hashlib.sha256(ehijax.__version__.encode())
    for part in (structure, *leaves):
        if isinstance(part, _NUMBERS):
            array = np.asarray(part)
            digest.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
        else:
            digest.update(without_addresses(repr(part)).encode())
    return digest.hexdigest()[:32]


def rounded(inputs: Any) -> Any:
    """`inputs` without the last bits of their numbers, in which processors differ."""

    def of_leaf(leaf: Any) -> Any:
        if not isinstance(leaf, _NUMBERS) or np.asarray(leaf).dtype.kind != "f":
            return leaf
        mantissa, exponent = np.frexp(np.asarray(leaf, float))
        return np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS) + 0.0

    return jax.tree.map(of_leaf, inputs)


def without_addresses(text: str) -> str:
    """`text` less the places in memory with which functions and plain objects print."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def _packed(results: Results) -> bytes:
    """`results` as an archive of plain arrays."""
    stream = io.BytesIO()
    named: dict[str, Any] = {
        f"{task}.{i}": x for task, own in results.items() for i, x in enumerate(own)
    }
    np.savez(stream, **named)
    return stream.getvalue()


def _unpacked(archive: bytes) -> Results:
    """The inverse of `_packed`."""
    results: dict[int, list[np.ndarray]] = {}
    for name, array in np.load(io.BytesIO(archive)).items():
        results.setdefault(int(name.partition(".")[0]), []).append(array)
    return dict(results)


def _agree(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether two answers differ by no more than a solver's on another processor."""
    size = np.abs(old).max(initial=0.0, where=np.isfinite(old))
    return new.shape == old.shape and np.allclose(new, old, 1e-7, 1e-7 * min(size, 1.0), True)


class Checkpoint:
    """The files of one run, whose `name` holds the fingerprint of its inputs."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name
        self._unsaved: Results = {}
        self._saved_at = time.monotonic()
        self.saved: Results = {}
        for path in self._files():
            with contextlib.suppress(*_DAMAGE):  # its tasks are then computed again
                self.saved |= _unpacked(path.read_bytes())

    def sample(self) -> list[int]:
        """A few saved tasks, with the first and the last, to be computed again for `verify`."""
        numbers = sorted(self.saved)
        count = min(-(-len(numbers) // _SAMPLE), _SAMPLE)
        return [numbers[i] for i in np.linspace(0, len(numbers) - 1, count).astype(int)]

    def verify(self, again: Results) -> None:
        """Discard all that is saved, unless the tasks that were computed `again` agree with it.

        No fingerprint can see into a callback, or into a patched library. Only the first array is
        compared: that is the answer, and the others are its errors, which depend on rounding.
        """
        if all(_agree(arrays[0], self.saved[task][0]) for task, arrays in again.items()):
            return
        warnings.warn(
            f"the checkpoint in {self._folder} holds other numbers than the model gives now, so the"
            " run starts afresh",
            InputWarning,
            stacklevel=2,
        )
        self.saved = {}
        for path in self._files():
            with contextlib.suppress(OSError):
                path.unlink()

    def add(self, task: int, arrays: Sequence[np.ndarray]) -> None:
        """Keep the results of a task, and write them if it is time."""
        if task not in self.saved:
            self._unsaved[task] = arrays
        if time.monotonic() - self._saved_at >= SAVE_EVERY:
            self.write()

    def write(self) -> None:
        """Write all that was added and is not written yet. If that fails, the run goes on."""
        if not (results := self._unsaved):
            return
        try:
            with replacing(self._folder / f"{self._name}-{min(results)}.npz") as stream:
                stream.write(_packed(results))
        except OSError as error:
            warnings.warn(
                f"cannot write a checkpoint in {self._folder} ({error.strerror}), so the run goes"
                " on without; choose another folder, or make room",
                InputWarning,
                stacklevel=1,
            )
        else:
            self._unsaved = {}
        self._saved_at = time.monotonic()

    def _files(self) -> list[Path]:
        with contextlib.suppress(OSError, ValueError):  # it then cannot be written either
            return list(self._folder.glob(f"{self._name}-*.npz"))
        return []
