"""Each kind of data as rows of the convex problem, and each background as offsets or columns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.detectors.data import Data
from ehijax.detectors.model import Detector


class Term(NamedTuple):
    """One detector's part of the problem, without any signal.

    Its rows are its data, and then any constraint on the normalisation of its background.
    """

    events: Float[Values, " rows"]
    offset: Float[Values, " rows"]
    quadratic: Bool[np.ndarray, " rows"]
    unit: Float[Values, " rows"]  #: what one signal event adds to γ
    constant: Scalar
    nuisance_cost: Float[Values, " nuisances"]
    nuisance_response: Float[Values, "nuisances rows"]


def term_of(data: Data) -> Term:
    """The rows of `data`. `solvers.problem` explains the form that a Gaussian one takes."""
    model, (events, errors) = data.background, data.observed()
    xp, size = namespace(model, events, errors, data.energies, data.edges), len(data)
    offset, unit, constant = xp.zeros(size), xp.ones(size), data.log_factorials()
    quadratic = np.full(size, errors is not None)
    if errors is not None:  # γ is the residual in standard deviations
        events, offset, unit = np.zeros(size), -events / errors, 1 / errors
        constant = offset.sum()
    if model is None:  # each row gets whatever background suits it best
        return Term(events, offset, quadratic, unit, constant, np.ones(size), np.eye(size))

    expected = data.background_at_data() * unit
    total = model.scale * model.total if data.unbinned else expected.sum()
    if data.modulated:
        # An amplitude has either sign, so it cannot be a cost. With γ the residual plus 1, the
        # row's γ²/2 − γ is already χ²/2 − 1/2.
        offset, constant, total = offset + 1, size / 2, 0.0
    if not model.profiled:
        no_columns = np.zeros(0), np.zeros((0, size))
        return Term(events, offset + expected, quadratic, unit, constant + total, *no_columns)
    if model.uncertainty is not None:  # one more row holds the normalisation near 1
        precision = 1 / model.uncertainty
        events, offset = xp.append(events, 0.0), xp.append(offset, -precision)
        quadratic, unit = np.append(quadratic, True), xp.append(unit, 0.0)
        expected, total = xp.append(expected, precision), total + precision
        constant = constant - precision
    return Term(events, offset, quadratic, unit, constant, xp.reshape(total, 1), expected[None])


def dimensions(detectors: tuple[Detector, ...]) -> tuple[int, int]:
    """The number of rows before any compression, and of background normalisations."""
    rows = nuisances = 0
    for detector in detectors:
        data = detector.data.for_likelihood()
        size, model = len(data), data.background
        rows += size + (model is not None and model.uncertainty is not None)
        nuisances += size if model is None else model.profiled
    return rows, nuisances


def background_units(detectors: tuple[Detector, ...]) -> Float[Values, " nuisances"]:
    """What each background column's unit weight stands for: 1, or the error of a Gaussian bin."""
    units = [
        x.bins.errors
        if x.background is None and x.bins is not None and x.bins.kind == "gaussian"
        else np.ones(dimensions((x,))[1])
        for x in detectors
    ]
    return namespace(units).concatenate(units)
