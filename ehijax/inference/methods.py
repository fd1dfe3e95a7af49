"""The choice between the two solvers, and the settings of the one that has any."""

from typing import Any

from ehijax.core import checks
from ehijax.errors import InputError, unknown
from ehijax.likelihood import terms
from ehijax.likelihood.model import Likelihood, require_likelihood
from ehijax.solvers import multistart
from ehijax.solvers.descent import checked_optimizer

METHODS = ("exchange", "multistart")

_MAX_STEPS = 16


def multistart_settings(
    likelihood: Likelihood,
    method: str,
    optimizer: Any,
    starts: int | None,
    iterations: int | None,
    *,
    defaults: tuple[int, int],
) -> multistart.Settings | None:
    """The settings of `method`, or None if it is "exchange", which has none."""
    require_likelihood(likelihood)
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if method == "exchange":
        if any(option is not None for option in (optimizer, starts, iterations)):
            raise InputError('optimizer, starts and iterations need method="multistart"')
        return None
    if likelihood.basis.modulates:
        raise InputError('method="multistart" fits the steps of the paper; for shells remove it')
    rows, nuisances = terms.dimensions(likelihood.detectors)
    return multistart.Settings(
        steps=min(max(rows, 1), _MAX_STEPS),
        nuisances=nuisances,
        starts=checks.count("starts", defaults[0] if starts is None else starts, 1, 1000),
        iterations=checks.count(
            "iterations", defaults[1] if iterations is None else iterations, 1, 1_000_000
        ),
        optimizer=checked_optimizer(optimizer),
    )
