"""What an edge rests on, other than the data."""

from jaxtyping import Int

from ehijax.core.arrays import Values
from ehijax.core.host import namespace
from ehijax.core.pytree import constant
from ehijax.profile.answers import Lanes, Range
from ehijax.profile.halo_sets.base import indices_of
from ehijax.profile.layout import Layout
from ehijax.profile.quantities import CAUSES, LINES, Quantity
from ehijax.solvers.active_set import Solution

#: An edge rests on the members of its halo that give this share of the signal in the data.
_CARRYING = 0.1


def causes_of(
    layout: Layout, quantity: Quantity, lanes: Lanes, found: Range, solution: Solution
) -> Int[Values, " lanes"]:
    """For an upper edge a place in `CAUSES`, and for a lower one a place in `LINES`."""
    xp = namespace(layout.table, solution, found)
    if not layout.halos.holds_each_candidate:  # only a whole halo that is unseen leaves it open
        return (lanes.upper & xp.isinf(found.edge)) * CAUSES.index("unseen")
    table, halo = constant((layout.table, found.halo))
    column = indices_of(layout.table, solution)
    events = halo.weight * xp.append(table.problem.columns.cost, 0.0).take(column, mode="clip")
    carries = events > _CARRYING * events.sum(axis=1, keepdims=True)
    places = table.setup.basis.boundaries(halo.position.ravel(), table.onsets, table.setup.speeds)
    place = xp.select(list(places.values()), list(range(len(places))), -1).reshape(events.shape)
    lines = {
        LINES.index(name): xp.any(carries & (place == index), axis=1)
        for index, name in enumerate(places)
        if name in LINES
    }
    lower = xp.select(list(lines.values()), list(lines), 0)
    return xp.where(lanes.upper, quantity.causes(layout, lanes, found, column), lower)
