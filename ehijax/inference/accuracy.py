"""Making sure that an answer is certified, or says that it is not."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ehijax.core.arrays import Values
from ehijax.core.host import tracing
from ehijax.core.pytree import altered
from ehijax.detectors.energy_scale import require_fixed_scale
from ehijax.errors import AccuracyWarning
from ehijax.inference.result import Certified, table_share
from ehijax.likelihood.model import Likelihood, has_default_nodes, remade, setup_of
from ehijax.solvers.certificate import CERTIFIED

#: The table's error is an estimate, so a finer table is made at this share of what is allowed.
MARGIN = 0.3
#: What the table may change in an edge, relative to it.
_EDGE_ERROR = 1e-3

_MOST_SLOTS, _MOST_NODES = 64, 16384
#: The most numbers in a table that nobody asked for.
_LARGEST_TABLE = 20_000_000

Kind = TypeVar("Kind", bound=Certified)


def until_certified(
    likelihood: Likelihood, run: Callable[[Likelihood], Kind], extra_rows: int = 0
) -> Kind:
    """`run(likelihood)`, again with more slots or nodes for as long as they may help."""
    require_fixed_scale(likelihood.detectors, "this analysis")
    if tracing():
        return run(likelihood)
    tried: Likelihood | None = likelihood
    while tried is not None:
        result = run(tried)
        share = np.maximum(table_share(result), vars(result).get("edge_error", 0.0) / _EDGE_ERROR)
        tried = improved(likelihood, tried, vars(result)["gap"], share, extra_rows)
    return warn_unless_certified(result)


def improved(
    given: Likelihood, tried: Likelihood, gap: Values, share: Values, extra_rows: int = 0
) -> Likelihood | None:
    """What to try after `tried`, or None if nothing is needed or nothing would help.

    Args:
        given: the user's likelihood. A number of nodes that was asked for is never changed.
        share: the table's error, in units of what is allowed.
        extra_rows: constraints, which need slots as data do.
    """
    rows = len(setup_of(tried).unit)
    most = min(rows + extra_rows + 2, max(2 * given.slots, _MOST_SLOTS))
    if not np.all(gap <= CERTIFIED) and tried.slots < most:
        return altered(tried, slots=min(2 * tried.slots, most))
    nodes = min(4 * tried.nodes, _MOST_NODES, _LARGEST_TABLE // rows)
    if np.any(share > MARGIN) and nodes > 1.5 * tried.nodes and has_default_nodes(given):
        return remade(tried, nodes=nodes)
    return None


def warn_unless_certified(result: Kind) -> Kind:
    """`result`, after a warning if it is not certified."""
    if tracing() or result.certified:
        return result
    if np.all((gap := np.asarray(vars(result)["gap"])) <= CERTIFIED):
        cause = f"the table's error in -2 ln L is up to {np.max(vars(result)['table_error']):.2g}"
        remedy = f"Likelihood(nodes={_MOST_NODES})"
    else:
        cause = f"the gap is up to {gap.max():.2g}, above {CERTIFIED:g}"
        remedy = (
            f"Likelihood(slots={2 * _MOST_SLOTS}), or a v_min that keeps steps out of the tail,"
        )
    warnings.warn(
        f"{cause}, so the result is not certified; {remedy} may cure it",
        AccuracyWarning,
        stacklevel=4,
    )
    return result
