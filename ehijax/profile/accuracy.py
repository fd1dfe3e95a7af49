"""The numerical error of an answer, and what it takes to be certified."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import is_traced
from ehijax.errors import AccuracyWarning
from ehijax.solvers.certificate import CERTIFIED

#: What each estimated part of the error may be in −2 ln L, and `Accuracy.edge` in an edge.
ALLOWED = 1e-3
#: A part that nobody has estimated.
UNKNOWN = np.float64(np.inf)

#: For each part that `certified` reads: its name, what it means, and what may cure it.
_PARTS = {
    "gap": (
        "the gap",
        "-2 ln L may be up to {:.2g} above its minimum",
        "a v_min that keeps steps out of the tail",
    ),
    "table": (
        "the table's error",
        "more nodes may change -2 ln L by {:.2g}",
        "leaving out any nodes=..., or a v_min that keeps steps out of the tail,",
    ),
    "compression": (
        "the error of the compressed events",
        "finer cells for the compressed events may change -2 ln L by {:.2g}",
        "Likelihood(compress=False)",
    ),
    "outer": (
        "the error of the search over the energy scale",
        "another energy scale may change -2 ln L by {:.2g}",
        "more points under [energy_scale]",
    ),
}


class Accuracy(NamedTuple):
    """Every part of the error in −2 ln L. Each is one number, or has one for each answer.

    A part is 0 if it does not arise, and inf if it was not estimated.

    Attributes:
        gap: how far, at most, a fit is above its minimum on the table. This one is a proof.
        table: an estimate of what a table with more nodes would change.
        compression: the same for finer cells, if events were compressed.
        outer: the same for a finer search over the parameters that are not convex.
        edge: what the table's error changes in an edge, relative to it. The table is refined for
            it, but it is no part of the certificate: where ΔL is flat, no table can fix an edge.
    """

    gap: Any = 0.0
    table: Any = 0.0
    compression: Any = 0.0
    outer: Any = 0.0
    edge: Any = 0.0

    @property
    def compression_in_file(self) -> Any:
        """None if it does not arise. A file has the same word for inf, so that becomes NaN."""
        return np.nan if self.compression == UNKNOWN else self.compression or None

    def joined(self, *others: "Accuracy") -> "Accuracy":
        """That of an answer which rests on this one and on the `others`: the worst of each part."""
        parts = zip(self, *others, strict=True)
        return Accuracy(*(functools.reduce(namespace(x).maximum, x) for x in parts))

    def worst(self, axis: int | None = None) -> "Accuracy":
        """The worst along an `axis` of the answers, or of them all."""
        return Accuracy(*(x.max(axis=axis) if np.ndim(x) else x for x in self))

    def shares(self, delta_l: Any = 0.0) -> dict[str, Any]:
        """Each certified part in units of what is allowed. Above ΔL = 10, that grows with it."""
        own = to_host(self)
        xp = namespace(own, delta_l)
        allowed = ALLOWED * xp.clip(xp.nan_to_num(delta_l) / 10, 1.0, 1e100)
        return {x: getattr(own, x) / (CERTIFIED if x == "gap" else allowed) for x in _PARTS}

    def is_certified(self, delta_l: Any = 0.0) -> Any:
        """Whether every part of every answer is within what is allowed."""
        shares = self.shares(delta_l).values()
        xp = namespace(list(shares))
        found = xp.all(xp.stack([xp.all(xp.asarray(x <= 1)) for x in shares]))
        return found if is_traced(found) else bool(found)

    def shortfalls(self, delta_l: Any = 0.0) -> Iterator[tuple[str, str]]:
        """For each part that is too large, a note that says so and a remedy."""
        for part, share in self.shares(delta_l).items():
            if (failed := ~np.less_equal(share, 1)).any():
                name, claim, remedy = _PARTS[part]
                size = np.broadcast_to(getattr(self, part), failed.shape)[failed].max()
                where = "" if failed.all() else f" at {failed.sum()} of {failed.size} points"
                if part != "gap" and size == UNKNOWN:
                    claim = f"{name} was not estimated"
                yield f"Not certified{where}: {claim.format(size)}", remedy

    def warn(self, delta_l: Any = 0.0, has_only_bounds: bool = False) -> None:
        """Give an `AccuracyWarning` for each shortfall. Traced ones cannot be looked at.

        Nothing would close the gap of limits that give only bounds, so a note tells of that one.
        """
        own = self._replace(gap=0.0) if has_only_bounds else self
        for note, remedy in () if is_traced(self, delta_l) else own.shortfalls(delta_l):
            warnings.warn(f"n{note[1:]}; {remedy} may cure it", AccuracyWarning, stacklevel=4)
