"""Choosing a solver, and making sure that its answer is certified or says that it is not."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ehijax.core import checks
from ehijax.core.pytree import altered, is_traced
from ehijax.errors import AccuracyWarning, InputError, unknown
from ehijax.inference.result import Search
from ehijax.likelihood import terms
from ehijax.likelihood.model import Likelihood, require_likelihood
from ehijax.solvers import exchange, multistart
from ehijax.solvers.certificate import CERTIFIED
from ehijax.solvers.problem import Problem, Solution

METHODS = ("exchange", "multistart")

_MOST_SLOTS = 64
_MAX_STEPS = 16

Result = TypeVar("Result")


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


def search_of(settings: multistart.Settings | None) -> Search | None:
    """What a result keeps of its `settings`."""
    if settings is None:
        return None
    return Search.of(settings.optimizer, settings.starts, settings.iterations)


def checked_optimizer(optimizer: Any) -> Any:
    """`optimizer`, if it is None or one of optax's."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("optimizer must be an optax optimizer, such as optax.adam(0.1)")
    return optimizer


@functools.partial(jax.jit, static_argnames="slots")
def table_optimum(problem: Problem, slots: int) -> Solution:
    """The best steps on the table's own nodes, from which every other search starts."""
    return exchange.solve(problem, None, exchange.initial(problem, slots), 1e-8)[0]


def with_enough_slots(likelihood: Likelihood, run: Callable[[Likelihood], Result]) -> Result:
    """`run(likelihood)`, again with more slots while that may be why it is not certified."""
    rows, _ = terms.dimensions(likelihood.detectors)
    most = min(rows + 2, max(2 * likelihood.slots, _MOST_SLOTS))
    while True:
        result: Any = run(likelihood)
        if is_traced(result) or result.certified:
            return result
        if likelihood.slots >= most:
            remedy = ", and Likelihood(slots=...) may cure it" if most < rows + 2 else ""
            warnings.warn(
                f"the gap is up to {np.max(result.gap):.2g}, above {CERTIFIED:g}, so the result is"
                f" not certified; .gap shows where{remedy}",
                AccuracyWarning,
                stacklevel=3,
            )
            return result
        likelihood = altered(likelihood, slots=min(2 * likelihood.slots, most))
