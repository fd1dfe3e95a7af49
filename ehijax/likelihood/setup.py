"""Detectors as numbers alone: all of a likelihood that does not depend on the WIMP.

A setup has no names, and its arrays are padded to size classes. So a program that is compiled for
one serves every other of its class.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host
from ehijax.core.pytree import Pytree, static
from ehijax.core.sizes import padded, size_class
from ehijax.detectors.calendar import Calendar
from ehijax.detectors.data import Data
from ehijax.detectors.model import Detector
from ehijax.likelihood.terms import Term, factors_of, terms_of
from ehijax.physics.interactions import Wimp
from ehijax.response.basis import Basis, StepSignal
from ehijax.response.kernel import Kernel, Part, kernel_of
from ehijax.response.nodes import Features, features_of
from ehijax.solvers.lanes import FEW_ROWS
from ehijax.solvers.problem import NUISANCE, Columns, Problem, Rows


class Setup(Pytree):
    """The rows of all detectors in turn, and after them inert ones that fill the size class.

    Attributes:
        kernel: gives the signal in each row, and after them the `totals` of unbinned data.
        unit: what one signal event adds to each row's γ.
        binned: the rows whose signal is a number of events, and so part of a column's cost.
        modulated: those of them whose datum is an amplitude instead; None if there is none.
        background: the problem whose only columns are the background normalisations.
        owner: the index of each row's detector, and −1 for the padding.
        speeds: the lowest and highest speed of a step [km/s].
        nodes: about how many speeds the table has.
        slides: whether the steps move between them, on a spline.
        calendar: when each of those is taken; None for a year of even live time without dates.
        totals: one, unless the unbinned data differ in their live time.
    """

    kernel: Kernel
    unit: Float[Values, " rows"]
    binned: Bool[Values, " rows"]
    modulated: Bool[Values, " rows"] | None
    background: Problem
    owner: Int[Values, " rows"]
    features: tuple[Features, ...]
    speeds: tuple[Scalar, Scalar]
    nodes: int = static()
    basis: Basis
    slides: bool = static(default=False)
    calendar: Calendar | None = None
    totals: int = static(default=1)

    def steps(self, wimp: Wimp) -> StepSignal:
        """The signal of a step in all rows of the `kernel`."""
        rows = len(self.unit) + self.totals
        return StepSignal(self.kernel, self.features, wimp, rows, self.calendar)

    @property
    def real_rows(self) -> int:
        """How many rows come before the padding. A program that is passed a setup cannot know."""
        return int(np.sum(np.asarray(self.owner) >= 0))

    @property
    def baseline(self) -> Float[Values, " rows"]:
        """Each row without signal and fitted backgrounds: its events, or a Gaussian's residual."""
        offset = self.background.rows.offset
        return offset if self.modulated is None else offset - self.modulated


def set_up(
    detectors: Sequence[Detector],
    data: Sequence[Data],
    speeds: tuple[Scalar, Scalar],
    nodes: int,
    basis: Basis,
) -> Setup:
    """The setup of `detectors`, each with its `data` as the likelihood takes them."""
    terms, factors = terms_of(data), factors_of(data)
    xp, sizes = namespace(terms), [len(term.events) for term in terms]
    rows = size_class(sum(sizes) + padding_rows(data))
    starts = [0, *itertools.accumulate(sizes)]

    def stacked(parts: Any, fill: float = 0) -> Any:
        parts = list(parts)
        return padded(namespace(parts).concatenate(parts), rows, fill)

    lives = list(dict.fromkeys(own.live for own in data if own.unbinned)) or [None]
    kernel, places = list[Part](), []
    for detector, own, start in zip(detectors, data, starts, strict=False):
        total = [rows + lives.index(own.live)] if own.unbinned else []
        places.append(np.append(start + np.arange(len(own)), np.array(total, int)))
        own_rows = places[-1][: len(own.energies) + len(own.edges) - 1]  # later seasons copy these
        kernel += [x.moved(own_rows) for x in kernel_of(detector, own.energies, own.edges)]
    joint = Term(*zip(*terms, strict=True))
    quadratic = stacked(joint.quadratic)
    cost = xp.concatenate(joint.nuisance_cost)
    response = [
        xp.pad(block, ((0, 0), (start, rows - start - size)))
        for block, start, size in zip(joint.nuisance_response, starts, sizes, strict=False)
    ]
    columns, whole = np.concatenate(factors).astype(int), xp.concatenate(response)
    if len(cost) > len(distinct := np.unique(columns)):
        merging = 1.0 * (distinct[:, None] == columns)
        cost, whole = merging @ cost, merging @ whole
    modelled = [set(x) for x, own in zip(factors, data, strict=True) if own.background]
    overlapping = sorted(set().union(*modelled)) if any(len(x) > 1 for x in modelled) else None
    background = Problem(
        Rows(stacked(joint.events), stacked(joint.offset), quadratic if quadratic.any() else None),
        Columns(xp.full(len(cost), NUISANCE), cost, whole),
        xp.asarray(sum(term.constant for term in terms), float),
        np.array(len(cost)),
        overlapping=None if overlapping is None else np.array(overlapping),
    )
    modulated = stacked(np.full(size, own.modulated) for size, own in zip(sizes, data, strict=True))
    return Setup(
        tuple(kernel),
        stacked(joint.unit),
        stacked(np.full(size, not own.unbinned) for size, own in zip(sizes, data, strict=True)),
        modulated if modulated.any() else None,
        background,
        stacked((np.full(size, index) for index, size in enumerate(sizes)), -1),
        tuple(itertools.chain(*map(features_of, detectors, data))),
        to_host(speeds),
        nodes,
        to_host(basis),
        calendar=_calendar(data, places, rows + len(lives)),
        totals=len(lives),
    )


def _calendar(data: Sequence[Data], places: list[np.ndarray], rows: int) -> Calendar | None:
    if not any(found := [own.calendar() for own in data]):
        return None
    parts = [x or Calendar.even(len(place)) for x, place in zip(found, places, strict=True)]
    return Calendar.joined(parts, places, rows)


def padding_rows(data: Sequence[Data]) -> int:
    """Room for a whole class of events, so that a few more never change the rows' class."""
    return sum(max(size_class(0) - len(own), 0) for own in data if own.unbinned)


def default_nodes(detectors: Sequence[Detector], data: Sequence[Data], basis: Basis) -> int:
    """More nodes for more places where a step can sit, unless many rows make them costly.

    Each number leaves room for the kinks of a dozen nuclides within a whole number of blocks.
    """
    if any(is_table := [d.resolution.is_matrix for d in detectors]):
        return 488 if all(is_table) else 1000
    marks = [size_class(len(own.landmarks)) if len(own.landmarks) else 0 for own in data]
    features = sum(count * len(d.elements) for count, d in zip(marks, detectors, strict=True))
    nuclides = max(sum(len(element.nuclei.mass) for element in d.elements) for d in detectors)
    if sum(marks) > 2048 or can_slide(detectors, data, basis):  # a spline needs few
        return 488
    if features <= 8 and basis.modulates:  # shells smooth the kinks of all nuclides
        return 248
    if features <= 8:
        return 488 if nuclides <= 3 else 1000
    return 1000 if nuclides <= 5 else 1960


def can_slide(detectors: Sequence[Detector], data: Sequence[Data], basis: Basis) -> bool:
    """Whether it pays to move steps between the nodes, as it does for many smooth rows."""
    is_rough = any(d.resolution.sharp or d.resolution.is_matrix for d in detectors)
    return not (basis.modulates or is_rough) and sum(map(len, data)) + padding_rows(data) > FEW_ROWS
