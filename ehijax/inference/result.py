"""What all results share: a short table of themselves, and whether they are certified."""

import dataclasses
import html
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ehijax.core.pytree import Pytree, is_traced
from ehijax.likelihood.model import Likelihood
from ehijax.physics.interactions import Wimp
from ehijax.solvers.certificate import CERTIFIED

_SHOWN_ROWS = 17


class Summary(NamedTuple):
    """A title, columns of equal length whose names carry their units, and notes."""

    title: str
    columns: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    thin: bool = True  #: whether a sample of the rows is enough to show

    def text(self) -> str:
        """The table in plain text."""
        rows, notes = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([self.title, *(lines if len(rows) > 1 else []), *notes])

    def html(self) -> str:
        """The same for a notebook."""
        (head, *body), notes = self._cells()

        def tagged(tag: str, texts: Any) -> str:
            # A notebook would read text between two dollar signs as mathematics.
            safe = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
            return "".join(f"<{tag}>{text}</{tag}>" for text in safe)

        rows = "".join(f"<tr>{tagged('td', row)}</tr>" for row in body)
        table = f"<table><tr>{tagged('th', head)}</tr>{rows}</table>" if body else ""
        return tagged("b", [self.title]) + table + tagged("p", notes)

    def _cells(self) -> tuple[list[list[str]], tuple[str, ...]]:
        columns = [x if isinstance(x, list) else np.asarray(x) for x in self.columns.values()]
        total = len(columns[0]) if columns else 0
        shown = range(0, total, math.ceil(total / _SHOWN_ROWS) if self.thin and total else 1)
        rows = [[_cell(column[row]) for column in columns] for row in shown]
        thinned = (f"({len(shown)} of {total} rows)",) if len(shown) < total else ()
        return [list(self.columns), *rows], thinned + self.notes


class Search(NamedTuple):
    """How optax was run, for the record."""

    optimizer: str  #: "default", or "user" for one whose code no file can hold
    starts: int
    iterations: int

    @classmethod
    def of(cls, optimizer: Any, starts: int, iterations: int) -> "Search":
        """The record of a run with `optimizer`, which is None for the default."""
        return cls("default" if optimizer is None else "user", starts, iterations)


class Result(Pytree):
    """A result, which prints as a short table."""

    def summary(self) -> Summary:
        """The result as a title, a table and notes."""
        raise NotImplementedError

    def _is_single(self) -> bool:
        """Whether this is one concrete result: not traced, not stacked by `vmap`."""
        wimps = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Wimp))
        stacked = any(isinstance(node, Wimp) and np.ndim(node.mass) for node in wimps)
        return not (stacked or is_traced(self))

    def __repr__(self) -> str:
        return self.summary().text() if self._is_single() else f"{type(self).__name__}(batched)"

    def _repr_html_(self) -> str | None:
        return self.summary().html() if self._is_single() else None


class Certified(Result):
    """A result with a `gap`: an upper bound on its error in −2 ln L, on the table."""

    @property
    def certified(self) -> Any:
        """Whether every `gap` is at most 1e-4."""
        gap = vars(self)["gap"]
        return (
            (gap <= CERTIFIED).all()
            if is_traced(gap)
            else bool(np.max(np.asarray(gap)) <= CERTIFIED)
        )


def uncertified(result: Certified) -> tuple[str, ...]:
    """A note if `result` is not certified."""
    if result.certified:
        return ()
    gap = np.asarray(vars(result)["gap"])
    share = f" at {np.sum(~(gap <= CERTIFIED))} of {gap.size} points" if gap.ndim else ""
    return (f"Not certified{share}: -2 ln L may be up to {gap.max():.2g} above its minimum.",)


def describe_wimp(wimp: Wimp, varied: tuple[str, ...] = ()) -> str:
    """The WIMP in a few words, such as "m = 9 GeV, SpinIndependent(fn_fp=1)", less the `varied`."""

    def named(node: Any) -> str:
        if not dataclasses.is_dataclass(node):
            return getattr(node, "__name__", None) or _cell(node)
        names = [field.name for field in dataclasses.fields(node) if field.name not in varied]
        fields = ", ".join(f"{name}={named(getattr(node, name))}" for name in names)
        return type(node).__name__.lstrip("_") + (f"({fields})" if fields else "")

    mass = "" if "mass" in varied else f"m = {wimp.mass:g} GeV, "
    delta = "" if "delta" in varied or not wimp.delta else f"delta = {wimp.delta:g} keV, "
    return mass + delta + named(wimp.interaction)


def describe_inputs(
    likelihood: Likelihood, varied: tuple[str, ...] = ()
) -> tuple[str, tuple[str, ...]]:
    """The detectors and the WIMP in one line, and notes on how their data are treated."""
    notes = tuple(
        f"{detector.name} has no background model: its events are treated conservatively, as an"
        " upper bound on the signal."
        for detector in likelihood.detectors
        if detector.background is None and (detector.events is None or len(detector.events))
    )
    notes += tuple(note for detector in likelihood.detectors for note in detector.notes)
    names = " + ".join(detector.name for detector in likelihood.detectors)
    return f"{names} ({describe_wimp(likelihood.wimp, varied)})", notes


def _cell(value: Any) -> str:
    number = np.ndim(value) == 0 and np.asarray(value).dtype.kind == "f"
    return f"{value:.4g}" if number else str(value)
