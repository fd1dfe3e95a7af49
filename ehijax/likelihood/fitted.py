"""What the likelihood says about the steps of a fit: q(v), and the error of compressed events."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.sizes import padded
from ehijax.detectors.model import Detector
from ehijax.likelihood.compression import FEW_EVENTS
from ehijax.likelihood.model import Likelihood, setup_of, wimp_of, with_finer_cells
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Candidates
from ehijax.likelihood.terms import dimensions
from ehijax.physics.interactions import Wimp
from ehijax.response.steps import Speeds
from ehijax.runtime.programs import program
from ehijax.solvers.problem import Rows


class FittedSteps(NamedTuple):
    """A fit's halo function and backgrounds. Steps of height zero may pad the end."""

    v: Float[Values, " steps"]
    eta: Float[Values, " steps"]
    background_scale: Float[Values, " nuisances"]


def q_at(
    likelihood: Likelihood, steps: FittedSteps, dual: Float[Values, " rows"], v: Speeds
) -> Speeds:
    """q(v) of eq. 3.31, where `dual` holds 1/γ or its like for each real row of the fit.

    The dual on compressed rows is worked out again, so that a saved fit never depends on how its
    events were compressed.
    """
    exact = len(dual) == dimensions(likelihood.detectors)[0]
    setup = setup_of(likelihood, exact=exact)
    if not exact:
        dual = _dual(setup.background.rows, _expected(setup, wimp_of(likelihood), steps)[1])
    columns = Candidates(setup, wimp_of(likelihood)).columns(v)
    return 2 * (columns.cost - columns.response @ padded(to_host(dual), len(setup.unit)))


def binned(likelihood: Likelihood) -> list[Detector]:
    """Its detectors that have counts or rates in bins."""
    return [x for x in likelihood.detectors if x.bins is not None and x.bins.kind != "curves"]


def chi_squared(
    likelihood: Likelihood, v: Speeds, weight: Values, background: Values
) -> Float[np.ndarray, " binned"] | None:
    """That of each of the `binned` detectors, for these candidates. None under a transformation."""
    if not (wanted := binned(likelihood)) or tracing():
        return None
    setup = setup_of(likelihood)
    rows, own, *_ = setup.background
    signal = Candidates(setup, wimp_of(likelihood)).columns(np.asarray(v))
    gamma = np.asarray(rows.offset + background @ own.response + weight @ signal.response)

    def of(detector: Detector) -> float:
        data, (n, errors) = detector.data, detector.data.observed()
        mean = gamma[setup.owner == likelihood.detectors.index(detector)][: len(data)]
        if errors is not None:
            return float(np.sum((mean - data.modulated) ** 2))
        return float(
            2 * np.sum(mean - n + n * np.log(np.maximum(n, 1e-300) / np.maximum(mean, 1e-300)))
        )

    return np.array(list(map(of, wanted)))


def saved_rows(likelihood: Likelihood, found: int) -> int:
    """How many rows a saved fit must have, given that `found` were: fewer only if compressed."""
    rows, _ = dimensions(likelihood.detectors)
    return min(found, rows) if rows > FEW_EVENTS else rows


def is_compressed(likelihood: Likelihood) -> bool:
    """Whether the table has weighted rows in place of some events."""
    rows, _ = dimensions(likelihood.detectors)
    return rows > FEW_EVENTS and setup_of(likelihood).real_rows < rows


def compression_error(likelihood: Likelihood, steps: FittedSteps) -> float:
    """How far −2 ln L of the `steps` is from that with the full sum over events; 0 if it is that.

    The full sum is taken with every cell halved. That leaves under a hundredth of the error, and
    costs at most twice the rows, however many events there are. Under a transformation it is not
    estimated, and is inf.
    """
    if not is_compressed(likelihood):
        return 0.0
    if tracing():  # the finer cells would double what has to be compiled
        return np.inf
    usual, finer = setup_of(likelihood), setup_of(with_finer_cells(likelihood))

    def half(setup: Setup) -> float:
        cost, gamma = _expected(setup, wimp_of(likelihood), steps)
        events = setup.background.rows.events
        logs = np.log(np.where(events > 0, np.maximum(gamma, 1e-300), 1.0))
        return float(cost - events @ logs)

    return max(2 * abs(half(usual) - half(finer)), np.finfo(float).eps)


def _expected(setup: Setup, wimp: Wimp, steps: FittedSteps) -> tuple[Values, Values]:
    """The summed cost of the `steps`, and γ in each row."""
    v, eta, scale = to_host(steps)
    drops = setup.basis.weights(v, eta)
    signal, (rows, background, *_) = Candidates(setup, wimp).columns(v), setup.background
    gamma = rows.offset + scale @ background.response + drops @ signal.response
    return scale @ background.cost + drops @ signal.cost, gamma


@program
def _dual(rows: Rows, gamma: Float[Values, " rows"]) -> Float[Values, " rows"]:
    return rows.derivatives(namespace(gamma).asarray(gamma))[0]
