"""The likelihood tabulated at the speeds where steps are tried."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ehijax.core.pytree import Leaf, is_traced
from ehijax.detectors.model import Detector
from ehijax.likelihood import terms
from ehijax.physics.interactions import Wimp
from ehijax.response.integrand import Rates
from ehijax.response.nodes import Onsets, onsets, place_nodes
from ehijax.response.steps import Quadrature, quadratures, step_rates
from ehijax.solvers.problem import Columns, Problem

#: Outside tracing, columns are computed this many at a time, so that one program serves the table,
#: the polish and any pins.
_BLOCK = 64
_MOST_BLOCKS = 32


class Response(NamedTuple):
    """Detectors and a WIMP, ready to give the exact column of a step at any speed."""

    detectors: tuple[Detector, ...]
    wimp: Wimp
    quadratures: tuple[tuple[Quadrature, ...], ...]

    def signals(self, v: Leaf) -> list[Rates]:
        """Each detector's rates for a unit step at each speed."""
        pairs = zip(map(terms.as_analysed, self.detectors), self.quadratures, strict=True)
        return [step_rates(d, self.wimp, *terms.sampling(d), v, ready) for d, ready in pairs]

    def columns(self, v: Leaf) -> Columns:
        """The column of a step at each speed."""
        if is_traced(self, v) or len(v) > _BLOCK * _MOST_BLOCKS:
            return _columns(self, v)
        blocks = np.pad(np.asarray(v), (0, -len(v) % _BLOCK), mode="edge").reshape(-1, _BLOCK)
        return _join([_columns(self, block) for block in blocks], len(v))


class Table(NamedTuple):
    """What the solvers work on, where the signal sets in, and the source of further columns."""

    problem: Problem
    onsets: Onsets
    response: Response
    #: The problem without any step. Derivatives through it spare a pass over the whole table.
    background: Problem


def prepare(detectors: tuple[Detector, ...], wimp: Wimp) -> Response:
    """The response of `detectors` to `wimp`."""
    return Response(detectors, wimp, _quadratures(detectors))


def tabulate(
    detectors: tuple[Detector, ...], wimp: Wimp, speeds: tuple[Leaf, Leaf], nodes: int
) -> Table:
    """The problem on about `nodes` speeds within `speeds`."""
    response = prepare(detectors, wimp)
    v, empty, starts = _lay_out(detectors, wimp, speeds, nodes)
    columns = response.columns(v)
    if len(empty.columns.cost):
        columns = _join([empty.columns, columns], len(empty.columns.cost) + len(v))
    return Table(empty._replace(columns=columns), starts, response, empty)


def default_nodes(detectors: tuple[Detector, ...]) -> int:
    """More nodes for more places where a step can sit, unless many events make them costly.

    Each number leaves room for the kinks of a dozen nuclides within a whole number of blocks.
    """
    features = sum(len(_landmarks(d)) * len(d.elements) for d in detectors)
    if not 4 < features <= 200:
        return 488
    nuclides = max(sum(len(element.nuclei.mass) for element in d.elements) for d in detectors)
    return 1000 if nuclides <= 5 else 1960


@functools.partial(jax.jit, static_argnames="nodes")
def _lay_out(
    detectors: tuple[Detector, ...], wimp: Wimp, speeds: tuple[Leaf, Leaf], nodes: int
) -> tuple[Array, Problem, Onsets]:
    starts = onsets(detectors, wimp)
    marks = tuple(map(_landmarks, detectors))
    v = place_nodes(detectors, wimp, marks, starts, speeds, nodes)
    return v, terms.without_signal(detectors), starts


@jax.jit
def _quadratures(detectors: tuple[Detector, ...]) -> tuple[tuple[Quadrature, ...], ...]:
    return tuple(quadratures(d, *terms.sampling(d)) for d in map(terms.as_analysed, detectors))


@jax.jit
def _columns(response: Response, v: Array) -> Columns:
    return terms.as_columns(response.detectors, response.signals(v), v)


@functools.partial(jax.jit, static_argnames="length")
def _join(parts: list[Columns], length: int) -> Columns:
    return jax.tree.map(lambda *x: jnp.concatenate(x)[:length], *parts)


def _landmarks(detector: Detector) -> Leaf:
    detector = terms.as_analysed(detector)
    if detector.bins is not None:
        return detector.bins.edges
    return np.zeros(0) if detector.events is None else detector.events
