"""Long runs in chunks: a progress bar, and checkpoints from which a run resumes."""

import hashlib
import io
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

import ehijax
from ehijax.core.blocks import Monitor
from ehijax.core.files import replacing
from ehijax.core.processes import is_leader
from ehijax.core.pytree import Leaf, is_traced, to_numpy
from ehijax.errors import InputError

_TOYS_PER_CHUNK = 2048

Arrays = tuple[Leaf, ...]


def run_batch(
    function: Any, shared: Any, items: Any, size: int, monitor: Monitor, label: str, **static: Any
) -> Arrays:
    """The jitted `function(shared, items, **static)`, on `size` items at a time if monitored."""
    if not (monitor.progress or monitor.checkpoint) or is_traced(shared, items):
        return function(shared, items, **static)
    items = to_numpy(items)
    total = len(jax.tree.leaves(items)[0])
    size = math.ceil(total / math.ceil(total / size))

    def chunk(start: int) -> Any:  # the last is padded, so that one program serves all
        index = np.minimum(np.arange(start, start + size), total - 1)
        return jax.tree.map(lambda x: x[index], items)

    # The program's text stands for what is no leaf, such as a user's optimizer or interaction.
    program = function.lower(shared, chunk(0), **static).as_text() if monitor.checkpoint else ""
    inputs = np.frombuffer(program.encode(), np.uint8), shared, items
    return _run(
        lambda start: function(shared, chunk(start), **static), inputs, total, size, monitor, label
    )


def run_toys(
    function: Callable[[int, np.random.Generator], Arrays],
    inputs: Any,
    total: int,
    seed: int,
    monitor: Monitor,
    label: str,
) -> Arrays:
    """`function(size, rng)` for `total` toys that `inputs` determine, seeded chunk by chunk."""

    def chunk(start: int) -> Arrays:
        return function(min(_TOYS_PER_CHUNK, total - start), np.random.default_rng([seed, start]))

    return _run(chunk, (inputs, seed, total), total, _TOYS_PER_CHUNK, monitor, label)


def _run(
    chunk: Callable[[int], Arrays], inputs: Any, total: int, size: int, monitor: Monitor, label: str
) -> Arrays:
    """A saved chunk is named by a hash of the `inputs`, so only the same computation reuses it."""
    name = f"{label}-{_fingerprint(inputs)}" if monitor.checkpoint else label
    leader = is_leader()
    parts = []
    hidden = not (monitor.progress and leader)
    with tqdm(total=total, desc=label, disable=hidden, delay=1, leave=False, unit="") as bar:
        for start in range(0, total, size):
            path = Path(monitor.checkpoint, f"{name}-{start}.npz") if monitor.checkpoint else None
            part = _restore(path) if path else None
            if part is None:
                part = tuple(map(np.asarray, chunk(start)))
                if path and leader:
                    _save(path, part)
            parts.append(part)
            bar.update(min(size, total - start))
    return tuple(np.concatenate(column)[:total] for column in zip(*parts, strict=True))


def _fingerprint(inputs: Any) -> str:
    digest = hashlib.sha256(ehijax.__version__.encode())
    for leaf in map(np.asarray, jax.tree.leaves(inputs)):
        digest.update(repr(leaf.shape).encode() + leaf.tobytes())
    return digest.hexdigest()[:32]


def _save(path: Path, arrays: Arrays) -> None:
    try:
        with replacing(path) as stream:
            np.savez(stream, *arrays)
    except OSError as error:
        raise InputError(
            f"cannot write a checkpoint in {path.parent} ({error.strerror}); choose another folder"
        ) from None


def _restore(path: Path) -> Arrays | None:
    """A saved chunk, or None if it is missing or damaged. The first process reads for all."""
    data = path.read_bytes() if jax.process_index() == 0 and path.is_file() else b""
    if jax.process_count() > 1 and (length := int(multihost_utils.broadcast_one_to_all(len(data)))):
        padded = np.frombuffer(data.ljust(length), np.uint8)
        data = multihost_utils.broadcast_one_to_all(padded).astype(np.uint8).tobytes()
    try:
        with np.load(io.BytesIO(data)) as saved:
            return tuple(saved.values())
    except (ValueError, EOFError, zipfile.BadZipFile):
        return None
