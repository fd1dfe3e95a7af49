"""Nodes that crowd round a few positions, in a table that keeps its size and so its programs."""

import numpy as np
from jaxtyping import Float

from ehijax.core.sizes import padded
from ehijax.solvers.places import is_regular

#: So many cells on either side of a position are each split into so many.
_REACH, _PARTS = 4, 4


def crowded(
    v: Float[np.ndarray, " nodes"], focus: Float[np.ndarray, " positions"]
) -> Float[np.ndarray, " nodes"]:
    """The nodes `v`, with finer cells round each of the `focus`.

    Every second node makes room for those, from the farthest on, unless it lies beside a kink. If
    that is not enough, the outermost of the finer cells stay as they were.
    """
    nodes = np.unique(v)
    spacing, place = np.diff(nodes), np.interp(focus, nodes, np.arange(len(nodes)))
    beside = np.pad(spacing, 1, "edge")
    is_smooth = is_regular(spacing, np.maximum(beside[:-2], beside[2:]), nodes[:-1])
    distance = abs(np.arange(len(spacing))[:, None] + 0.5 - place[None]).min(axis=1)
    nearest = np.argsort(distance, kind="stable")

    is_spare = (np.convolve(~is_smooth, np.ones(5), "same") == 0) & (distance > _REACH + 2)
    spare = [cell for cell in nearest[::-1] if is_spare[cell] and cell % 2]
    room = len(v) - len(nodes)
    split = nearest[(is_smooth & (distance < _REACH))[nearest]]
    split = split[: (room + len(spare)) // (_PARTS - 1)]
    added = nodes[split, None] + spacing[split, None] * np.arange(1, _PARTS) / _PARTS
    kept = np.delete(nodes, spare[: max(added.size - room, 0)])
    return padded(np.union1d(kept, added), len(v), "edge")
