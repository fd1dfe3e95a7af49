"""From weights on a table's nodes to steps: one local grid refinement, then neighbours merged.

A step between two nodes shows as weight on both. A *place* is a fractional index of a node, so a
step follows the nodes as they move with the parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, tracing
from ehijax.core.numerics import safe_divide
from ehijax.core.pytree import constant
from ehijax.core.sizes import padded
from ehijax.solvers.active_set import Solution
from ehijax.solvers.batches import TableOptimum, table_optimum
from ehijax.solvers.columns.nodes import Nodes
from ehijax.solvers.places import position_at
from ehijax.solvers.problem import REGULARISER, Columns, Problem, expectation

#: The polish tries this many places on either side of each node in use, up to half a spacing away.
_TRIALS = 12


class Support(NamedTuple):
    """Steps in rising order. Unused slots follow, at the last node and without any cost."""

    position: Float[Values, " slots"]
    cost: Float[Values, " slots"]  #: weight times cost: the signal events of each
    background: Float[Values, " nuisances"]  #: the weights of the nuisance columns


def polished(
    problem: Problem, nuisances: int, coarse: TableOptimum, exact: Callable[[Values], Columns]
) -> tuple[Support, TableOptimum]:
    """The steps of the `coarse` optimum, and the finer optimum; `exact` gives any column."""
    table, (index, weight) = constant(problem.columns), (x[:, 0] for x in coarse.solution)
    xp, size, slots = namespace(table, weight), len(table.cost), len(index)
    trials = min(_TRIALS, ((size - nuisances) // slots - 1) // 2)
    if trials < 1:  # the table is too short to hold the trials
        return merged(problem, nuisances, index * 1.0, weight * table.cost[index], 1.01), coarse

    used = (weight > 0) & (index >= nuisances)
    shifts = np.arange(-trials, trials + 1) / (2 * trials)
    place = xp.where(used[:, None], index[:, None] + shifts[None], size).ravel()
    place = xp.sort(xp.clip(place, nuisances, size - 1))
    if not tracing():  # the unused slots all stand at the last node
        place = place[: max(int(used.sum()), 1) * len(shifts)]
    # With the shape of the table, the finer problem needs no program of its own.
    fine = table.take(slice(nuisances)).join(exact(position_at(table.position, place)))
    fine = jax.tree.map(lambda x: padded(x, size, "edge"), fine)
    place = padded(xp.concatenate([np.arange(nuisances), place]), size, "edge")
    start = xp.minimum(xp.searchsorted(place, index * 1.0), size - 1).astype(int)
    found = table_optimum(
        Nodes(problem._replace(columns=fine)), slots, Solution(start[:, None], weight[:, None])
    )
    index, weight = (x[:, 0] for x in found.solution)
    cost = weight * fine.cost[index]
    return merged(problem, nuisances, place[index], cost, 1.01 / (2 * trials)), found


def merged(
    problem: Problem,
    nuisances: int,
    place: Float[Values, " slots"],
    cost: Float[Values, " slots"],
    reach: float,
    least: float = 1e-7,
) -> Support:
    """One step for each run of slots within `reach` nodes, if its `cost` adds up to `least`."""
    table = problem.columns
    xp, last = namespace(table, place, cost), len(table.cost) - 1.0
    least *= 1.0 if problem.regulariser is None else REGULARISER
    background = (np.arange(nuisances)[:, None] == place[None]) @ cost
    background = safe_divide(background, constant(table.cost[:nuisances]))

    def in_order(kept: Values, place: Values, cost: Values) -> tuple[Values, Values]:
        place = xp.where(kept, place, last + 2)
        order = xp.argsort(place)
        return place[order], xp.where(kept, cost, 0.0)[order]

    place, cost = in_order((cost > 0) & (place >= nuisances), place, cost)
    position = constant(position_at(table.position, xp.minimum(place, last)))
    moved = (xp.diff(position, prepend=position[0]) > 0) | (place > last)  # nodes may coincide
    run = xp.cumsum(moved & (xp.diff(place, prepend=place[0]) > reach))
    member = run[None] == np.arange(len(run))[:, None]
    total = member @ cost
    first = xp.min(xp.where(member, place[None], last + 2), axis=1)
    centre = first + safe_divide(member * (place[None] - first[:, None]) @ cost, total)
    centre, total = in_order(total > least, centre, total)
    return Support(position_at(table.position, xp.minimum(centre, last)), total, background)


def nudged(
    background: Problem, nodes: Values, steps: Support, exact: Callable[[Values], Columns]
) -> Support:
    """`steps`, each moved by up to half a spacing to where it fits best at its present cost.

    A descent on the table interpolates linearly between the `nodes`, and so tends to end on one.
    """
    position, nodes, empty = constant((steps.position, nodes, background))
    xp, shifts = namespace(position, nodes, steps.cost), np.arange(-_TRIALS, _TRIALS + 1) / _TRIALS
    shifts = shifts[np.argsort(abs(shifts), kind="stable")]  # a tie leaves the step where it is
    above = xp.clip(xp.searchsorted(nodes, position, side="right"), 1, len(nodes) - 1)
    reach = (xp.asarray(nodes)[above] - xp.asarray(nodes)[above - 1]) / 2
    trials = xp.clip(position[None] + shifts[:, None] * reach[None], nodes[0], nodes[-1])
    _, cost, response = exact(trials.ravel())
    signal = safe_divide(response, cost[:, None]).reshape(*trials.shape, -1)
    signal = signal * steps.cost[None, :, None]
    gamma = expectation(empty.rows, empty.columns, steps.background) + signal[0].sum(axis=0)
    moved = gamma[:, None] + (signal - signal[:1]).reshape(-1, len(gamma)).T
    with np.errstate(divide="ignore", invalid="ignore"):
        loss = xp.nan_to_num(empty.rows.in_lanes().loss(moved), nan=np.inf).reshape(trials.shape)
    best = xp.argmin(xp.where(cost.reshape(trials.shape) > 0, loss, np.inf), axis=0)
    move = xp.take_along_axis(trials, best[None], axis=0)[0] - position
    return steps._replace(position=steps.position + move)
