"""Each kind of data as rows of the convex problem, and each background as offsets or columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.detectors.data import Data
from ehijax.detectors.model import Detector


class Term(NamedTuple):
    """One detector's part of the problem, without any signal.

    Its rows are its data, and then any constraints on the normalisations of its backgrounds.
    """

    events: Float[Values, " rows"]
    offset: Float[Values, " rows"]
    quadratic: Bool[np.ndarray, " rows"]
    unit: Float[Values, " rows"]  #: what one signal event adds to γ
    constant: Scalar
    nuisance_cost: Float[Values, " nuisances"]
    nuisance_response: Float[Values, "nuisances rows"]


def terms_of(data: Sequence[Data]) -> list[Term]:
    """The rows of each detector. A shared normalisation is constrained where it first occurs."""
    return list(map(_term, data, _are_new(factors_of(data))))


def _term(data: Data, is_new: list[bool]) -> Term:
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
    if data.modulated:
        # An amplitude has either sign, so it cannot be a cost. With γ the residual plus 1, the
        # row's γ²/2 − γ is already χ²/2 − 1/2.
        offset, constant = offset + 1, size / 2

    cost, response, precision = list[Scalar](), [], []
    for events_of_part, own in zip(data.backgrounds_at_data(), model.components, strict=True):
        expected = events_of_part * unit
        total = own.scale * own.total if data.unbinned else expected.sum() * (not data.modulated)
        if own.profiled:
            is_held = is_new[len(cost)] and own.uncertainty is not None
            precision.append(1 / own.uncertainty if is_held else None)  # type: ignore[operator]
            cost.append(total)
            response.append(expected)
        else:
            offset, constant = offset + expected, constant + total
    # One more row for each holds a normalisation near 1.
    held = [index for index, x in enumerate(precision) if x is not None]
    tight = xp.asarray([precision[index] for index in held], float)
    rows = np.eye(len(cost))[:, held] * tight[None]
    return Term(
        xp.append(events, np.zeros(len(held))),
        xp.append(offset, -tight),
        np.append(quadratic, np.ones(len(held), bool)),
        xp.append(unit, np.zeros(len(held))),
        constant - tight.sum(),
        xp.asarray(cost, float) + rows.sum(axis=1),
        xp.hstack([xp.asarray(response, float).reshape(len(cost), size), rows]),
    )


def factors_of(data: Sequence[Data]) -> list[list[int]]:
    """For each detector, the column of each fitted part of its background. Shared ones have one."""
    columns: dict[object, int] = {}
    return [
        [columns.setdefault(name or (i, j), len(columns)) for j, name in enumerate(_shared(own))]
        for i, own in enumerate(data)
    ]


def _shared(data: Data) -> list[str | None]:
    if data.background is None:
        return [None] * len(data)
    return [part.shared for part in data.background.components if part.profiled]


def _are_new(factors: list[list[int]]) -> list[list[bool]]:
    first: dict[int, tuple[int, int]] = {}
    return [
        [first.setdefault(column, (i, j)) == (i, j) for j, column in enumerate(own)]
        for i, own in enumerate(factors)
    ]


def new_factors(detectors: Sequence[Detector]) -> list[int]:
    """How many normalisations each detector adds to those before it."""
    return list(map(sum, _are_new(factors_of([x.data.for_likelihood() for x in detectors]))))


def dimensions(detectors: tuple[Detector, ...]) -> tuple[int, int]:
    """The number of rows before any compression, and of background normalisations."""
    data = [detector.data.for_likelihood() for detector in detectors]
    held = {
        part.shared or (i, j)
        for i, own in enumerate(data)
        for j, part in enumerate(own.background.components if own.background else ())
        if part.uncertainty is not None
    }
    return sum(map(len, data)) + len(held), len(set().union(*factors_of(data)))


def background_units(detectors: tuple[Detector, ...]) -> Float[Values, " nuisances"]:
    """What each background column's unit weight stands for: 1, or the error of a Gaussian bin."""
    units = [
        x.bins.errors
        if x.background is None and x.bins is not None and x.bins.kind == "gaussian"
        else np.ones(count)
        for x, count in zip(detectors, new_factors(detectors), strict=True)
    ]
    return namespace(units).concatenate(units)
