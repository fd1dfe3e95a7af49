"""What a profile knows of its nominal detectors, whatever the energy scales."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.pytree import constant, is_traced
from ehijax.likelihood.fitted import is_compressed
from ehijax.profile.base import Profile
from ehijax.profile.halo_sets.base import Normalised
from ehijax.profile.toys import Toys


def fewest_events(profile: Profile) -> Scalar:
    """The signal events for 1 cm² of the halo that gives fewest, if all data are counted."""
    layout = profile.leaf.layout
    cost = layout.table.problem.columns.cost
    return layout.normalised.brightest(layout.table, -cost[None])[0] @ cost


def most_events(profile: Profile) -> Float[Values, " intervals"]:
    """In each interval of the one null experiment, the most events of any halo for 1 cm²."""
    layout = profile.leaf.layout
    signal = layout.null_signals[0].T
    return (layout.normalised.brightest(layout.table, signal) * signal).sum(axis=1)


def has_compressed_events(profile: Profile) -> bool:
    """Whether any detector that is fitted has weighted rows in place of its events."""
    return is_compressed(profile.leaf.likelihood)


def without_signal(profile: Profile) -> Scalar:
    """−2 ln L of the backgrounds alone, which says nothing of any energy scale."""
    return profile.leaf.without_signal()


def is_unable(profile: Profile) -> Any:
    """Whether there are data, and a family of which no halo gives any signal where they lie."""
    layout = profile.leaf.layout
    if not isinstance(layout.halos, Normalised):
        return False
    table, fitted = constant((layout.table, profile.minimum(limited=False).events))
    if not is_traced(fitted) and np.any(fitted):
        return False
    rows, columns = table.problem.rows, table.problem.columns
    at_events = (columns.response @ rows.events)[None]
    most = constant(layout.halos).brightest(table, at_events)[0] @ at_events[0]
    xp = namespace(most, fitted)
    return xp.any(rows.events) & ~xp.any(fitted) & ~(most > 0)


def background_toys(profile: Profile, size: int, rng: np.random.Generator) -> Toys:
    """`size` toys without a signal, with all backgrounds and outer parameters at their centres."""
    setup = profile.leaf.toy_table.setup
    gamma = np.asarray(setup.background.rows.offset + setup.background.columns.response.sum(axis=0))
    outer = dict.fromkeys(profile.minimum(limited=False).halo.outer or (), 0.0)
    return drawn(profile, gamma, outer, size, rng)


def drawn(
    profile: Profile,
    gamma: Float[np.ndarray, " rows"],
    outer: Any,
    size: int,
    rng: np.random.Generator,
) -> Toys:
    """`size` toys, whose rows expect `gamma` and whose true outer parameters are `outer`."""
    return Toys.drawn(profile.leaf.toy_table.setup.background.rows, gamma, outer, size, rng)
