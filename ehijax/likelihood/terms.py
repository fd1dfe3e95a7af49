"""Each kind of data as rows of the convex problem, and each background as offsets or columns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.scipy.special import gammaln

from ehijax.core.pytree import Leaf, altered
from ehijax.detectors.binning import background_events, nominal, own_bins
from ehijax.detectors.model import Background, Detector
from ehijax.errors import InputError
from ehijax.response.integrand import Rates
from ehijax.solvers.problem import NUISANCE, Columns, Problem, Rows

#: A step that gives fewer events than this per unit of η gives none.
_INVISIBLE = 1e-100


class _Term(NamedTuple):
    """One detector's part of the problem, without any step."""

    events: Leaf
    offset: Array
    quadratic: Array
    constant: Array
    nuisance_cost: Array
    nuisance_response: Array


def as_analysed(detector: Detector) -> Detector:
    """`detector`, with its events reduced to their number if its background is unknown.

    An arbitrary background could pile up on every event, so their energies say nothing.
    """
    if detector.background is None and detector.events is not None and len(detector.events):
        return altered(detector, events=None, count=np.float64(len(detector.events)))
    return detector


def sampling(detector: Detector) -> tuple[Leaf, Leaf]:
    """The points and the edges of the observable at which a detector's rates are needed."""
    points = np.zeros(0) if detector.events is None else detector.events
    return points, detector.window if detector.bins is None else detector.bins.edges


def measured(detector: Detector, rates: Rates) -> tuple[Array, Array]:
    """Total events, and the expected value of each datum in its own unit, along the last axis."""
    total = rates.counts.sum(axis=-1)
    if detector.events is not None:
        return total, rates.density
    if detector.bins is not None and detector.bins.errors is not None:
        size = detector.exposure * jnp.diff(detector.bins.edges)
        return total, rates.counts / jnp.broadcast_to(size, rates.counts.shape)
    return total, rates.counts


def as_columns(detectors: tuple[Detector, ...], signals: list[Rates], v: Array) -> Columns:
    """The columns whose signals in the `detectors` are `signals`."""
    cost, responses = jnp.zeros_like(v), []
    for detector, rates in zip(map(as_analysed, detectors), signals, strict=True):
        total, response = measured(detector, rates)
        if detector.bins is not None and detector.bins.errors is not None:
            response = response / detector.bins.errors[None]
            total = response.sum(axis=1)
        cost += total
        responses.append(jnp.pad(response, ((0, 0), (0, int(_is_constrained(detector))))))
    alive = cost > _INVISIBLE
    response = jnp.where(alive[:, None], jnp.concatenate(responses, axis=1), 0.0)
    return Columns(v, jnp.where(alive, cost, 0.0), response)


def without_signal(detectors: tuple[Detector, ...]) -> Problem:
    """The problem whose only columns are the background normalisations."""
    terms = [_term(as_analysed(detector)) for detector in detectors]
    count, offset, quadratic, constant, cost, response = zip(*terms, strict=True)
    marks = jnp.concatenate(quadratic) if any(map(_has_gaussian_rows, detectors)) else None
    costs = jnp.concatenate(cost)
    return Problem(
        Rows(jnp.concatenate(count), jnp.concatenate(offset), marks),
        Columns(jnp.full_like(costs, NUISANCE), costs, block_diag(*response)),
        sum(constant),
        jnp.full((), len(costs)),
    )


def row_count(detector: Detector) -> int:
    """The rows of an analysed detector: its data, then any constraint on its background."""
    points, edges = sampling(detector)
    return (len(edges) - 1 if detector.events is None else len(points)) + _is_constrained(detector)


def dimensions(detectors: tuple[Detector, ...]) -> tuple[int, int]:
    """The number of rows, and of background normalisations."""
    analysed = list(map(as_analysed, detectors))
    return sum(map(row_count, analysed)), sum(map(_nuisance_count, analysed))


def _nuisance_count(detector: Detector) -> int:
    if detector.background is None:
        return row_count(detector)
    return int(detector.background.free or _is_constrained(detector))


def _is_constrained(detector: Detector) -> bool:
    return detector.background is not None and detector.background.uncertainty is not None


def _has_gaussian_rows(detector: Detector) -> bool:
    bins = detector.bins
    return _is_constrained(detector) or (bins is not None and bins.errors is not None)


def _term(detector: Detector) -> _Term:
    model = detector.background
    data = own_bins(detector)
    gaussian = data.errors is not None
    if detector.events is not None:
        count, constant = jnp.ones(len(detector.events)), jnp.zeros(())
    else:
        count = jnp.zeros_like(data.events) if gaussian else jnp.asarray(data.events)
        constant = gammaln(count + 1).sum()
    offset, quadratic = jnp.zeros_like(count), jnp.full(count.shape, gaussian)
    if gaussian:
        offset = -data.events / data.errors
        constant += offset.sum()

    if model is None:  # each row gets whatever background suits it best
        return _Term(count, offset, quadratic, constant, jnp.ones_like(count), jnp.eye(len(count)))

    if detector.events is not None:
        expected = _background_at_events(detector, model, detector.events)
        total = model.scale * model.total
    else:
        expected = background_events(nominal(detector)) / (data.errors if gaussian else 1.0)
        total = expected.sum()

    if model.uncertainty is not None:  # one more row holds the normalisation near 1
        precision = 1 / model.uncertainty
        count, offset = jnp.append(count, 0.0), jnp.append(offset, -precision)
        quadratic, constant = jnp.append(quadratic, True), constant - precision
        expected, total = jnp.append(expected, precision), total + precision
    elif not model.free:
        fixed = jnp.zeros((0, len(count)))
        return _Term(count, offset + expected, quadratic, constant + total, jnp.zeros(0), fixed)
    return _Term(count, offset, quadratic, constant, total[None], expected[None])


def _background_at_events(detector: Detector, model: Background, events: Leaf) -> Array:
    if model.at_events is not None:
        return model.scale * model.at_events
    if model.spectrum is not None:
        return model.scale * model.spectrum(events)
    if len(events):
        raise InputError(
            f"the background of {detector.name} has no density at its events; give at_events or a"
            " spectrum under [background], or a background column beside the events"
        )
    return jnp.zeros(0)
