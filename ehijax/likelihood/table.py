"""The likelihood tabulated at the speeds where steps are tried."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ehijax.core.pytree import Leaf
from ehijax.detectors.model import Detector
from ehijax.likelihood import terms
from ehijax.physics.interactions import Wimp
from ehijax.response.nodes import Onsets, onsets, place_nodes
from ehijax.solvers.problem import Columns, Problem


class Table(NamedTuple):
    """What the solvers work on, and where the signal sets in."""

    problem: Problem
    onsets: Onsets


def tabulate(
    detectors: tuple[Detector, ...], wimp: Wimp, speeds: tuple[Leaf, Leaf], nodes: int
) -> Table:
    """The problem on about `nodes` speeds within `speeds`."""
    v, (empty, starts) = _lay_out(detectors, wimp, speeds, nodes)
    return Table(_append(empty, step_columns(detectors, wimp, v)), starts)


@jax.jit
def step_columns(detectors: tuple[Detector, ...], wimp: Wimp, v: Leaf) -> Columns:
    """The exact column of a step at each speed."""
    return terms.as_columns(detectors, terms.step_signals(detectors, wimp, v), v)


def default_nodes(detectors: tuple[Detector, ...]) -> int:
    """Enough nodes for a table error near 1e-4: more for more places where a step can sit."""
    features = sum(len(_landmarks(d)) * len(d.elements) for d in detectors)
    return 256 if features <= 4 else 512


@functools.partial(jax.jit, static_argnames="nodes")
def _lay_out(
    detectors: tuple[Detector, ...], wimp: Wimp, speeds: tuple[Leaf, Leaf], nodes: int
) -> tuple[Array, Table]:
    starts = onsets(detectors, wimp)
    marks = tuple(map(_landmarks, detectors))
    v = place_nodes(detectors, wimp, marks, starts.visible, speeds, nodes)
    return v, Table(terms.without_signal(detectors), starts)


@jax.jit
def _append(problem: Problem, columns: Columns) -> Problem:
    return problem._replace(columns=problem.columns.join(columns))


def _landmarks(detector: Detector) -> Leaf:
    detector = terms.as_analysed(detector)
    if detector.bins is not None:
        return detector.bins.edges
    return np.zeros(0) if detector.events is None else detector.events
