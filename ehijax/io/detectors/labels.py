"""Files that hold the same bins may list them in another order, which their labels tell."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ehijax.errors import InputError
from ehijax.tables.names import numbers_in
from ehijax.tables.notation import plain_text

#: A matrix may have thousands of templates, whose axes take longer to read than their numbers.
#: Once so many have had the very same, the rest need only have their shape.
_ENOUGH = 200


class Axis(NamedTuple):
    """One axis of a template: its number of bins, and its name and edges if the file has them."""

    size: int
    name: str = ""
    edges: np.ndarray | None = None


@dataclasses.dataclass
class BinOrder:
    """The labels in the first table and the first template of each run. The others follow them."""

    names: dict[str, tuple[Path, list[str]]] = dataclasses.field(default_factory=dict)
    axes: dict[str, tuple[Path, list[Axis]]] = dataclasses.field(default_factory=dict)
    agreed: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def usual_axes(self, shape: tuple[int, ...], run: str) -> list[Axis] | None:
        """The axes that a further template of the matrix may be taken to have, if any."""
        axes = self.axes[run][1] if self.agreed[run] >= _ENOUGH else []
        return axes if shape == tuple(axis.size for axis in axes) else None

    def of_table(self, values: np.ndarray, names: list[str], path: Path, run: str) -> np.ndarray:
        """`values`, whose last axis runs over bins of these `names`, in the order of the first.

        Bins that are numbered go by their numbers, however those are written.
        """
        if not all(names):
            return values
        own = numbers_in(names)
        in_order = [names[i] for i in np.argsort(own)] if own else names
        first, wanted = self.names.setdefault(run, (path, in_order))
        if own and len(own) == len(wanted) and set(names) != set(wanted):
            ranks = np.argsort(np.argsort(numbers_in(wanted) or range(len(own))))
            return values[..., np.argsort(own)[ranks]]
        return values[..., matched(names, wanted, path, first)]

    def of_template(self, values: np.ndarray, axes: list[Axis], path: Path, run: str) -> np.ndarray:
        """`values` with their last `axes` in the order of the first template's, and made one."""
        first, wanted = self.axes.setdefault(run, (path, axes))
        lead = values.ndim - len(axes)
        if len(axes) == len(wanted) and axes is not wanted:
            order = matched([x.name for x in axes], [x.name for x in wanted], path, first)
            self.agreed[run] = self.agreed[run] + 1 if order == sorted(order) else 0
            values = values.transpose(*range(lead), *(lead + i for i in order))
            for number, (i, other) in enumerate(zip(order, wanted, strict=True), 1):
                if not _are_alike(axes[i], other):
                    raise InputError(
                        f"axis {number} of {path} has other edges than that of {first.name}; give"
                        " all templates the same axes, in the same order"
                    )
        return values.reshape(*values.shape[:lead], -1)


def matched(own: Sequence[str], wanted: Sequence[str], path: Path, other: Path) -> list[int]:
    """The place of each `wanted` name among a file's `own`; if those differ, its own place."""
    places = list(range(len(own)))
    if own == wanted or len(own) < len(wanted):
        return places
    keys, others = ([_key(name) for name in names] for names in (own, wanted))
    place = {key: i for i, key in enumerate(keys) if key and keys.count(key) == 1}
    shared = {place[key]: i for i, key in enumerate(others) if key in place}
    if len(shared) == len(others):
        return list(shared)
    if len(own) > len(wanted) or list(shared) == list(shared.values()):
        return places
    raise InputError(
        f"{path} has the names {', '.join(own[:8])}, and {other.name} has some of them in another"
        f" order: {', '.join(wanted[:8])}; give both the same names"
    )


def _key(name: str) -> str:
    return re.sub(r"(?<=.)(\[\D*]|\(\D*\))|[\s_%]", "", plain_text(name)).casefold()


def _are_alike(a: Axis, b: Axis) -> bool:
    if a.size != b.size or a.edges is None or b.edges is None:
        return a.size == b.size
    return np.array_equal(a.edges, b.edges) or np.allclose(a.edges, b.edges, rtol=1e-3, atol=0)
