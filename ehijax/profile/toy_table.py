"""A leaf's halos on the fine bins of its toys."""

import functools
from typing import Self

import numpy as np
from jaxtyping import Float

from ehijax.core.host import to_host
from ehijax.core.pytree import altered
from ehijax.likelihood.model import effort_of, setup_of, with_setup
from ehijax.likelihood.setup import Setup
from ehijax.profile.answers import Halos, Lanes
from ehijax.profile.base import Hypotheses
from ehijax.profile.layout import Layout
from ehijax.profile.quantities import Quantity
from ehijax.profile.toys import Toys, toy_backgrounds, toy_setup
from ehijax.solvers import ensemble
from ehijax.solvers.ensemble import SetEdges, SetFits


class ToyTable:
    """The table that all toys of some data share. A toy's active set has `room` times the slots."""

    def __init__(self, layout: Layout, room: int = 1) -> None:
        self._layout, self._room = layout, room

    @classmethod
    def of(cls, data: Layout) -> Self:
        """That for the halos and the detectors of some `data`."""
        has_time = data.halos.has_time(data.likelihood.basis)
        setup = toy_setup(data.likelihood, data.halos.toy_nodes, has_time)
        likelihood = with_setup(data.likelihood, setup)
        return cls(Layout(likelihood, data.halos, target=data.target))

    @property
    def setup(self) -> Setup:
        return setup_of(self._layout.likelihood)

    @functools.cached_property
    def roomier(self) -> Self:
        """This table with twice the slots."""
        return type(self)(self._layout, 2 * self._room)

    @functools.cached_property
    def finer(self) -> Self | None:
        """This table with four times the nodes; None if those are not to change."""
        likelihood, halos = self._layout.likelihood, self._layout.halos
        if "nodes" in effort_of(likelihood).asked or "nodes" not in halos.improves_with:
            return None
        finer = with_setup(likelihood, altered(self.setup, nodes=4 * self.setup.nodes))
        return type(self)(Layout(finer, halos, target=self._layout.target), self._room)

    def expected(self, halos: Halos) -> Float[np.ndarray, "halos rows"]:
        """As for a `Profile`."""
        position, place = np.unique(halos.position * (halos.weight > 0), return_inverse=True)
        weight = np.zeros((len(halos.weight), len(position)))
        lane = np.arange(len(weight))[:, None]
        np.add.at(weight, (lane, place.reshape(halos.weight.shape)), halos.weight)
        signal = np.asarray(self._layout.table.candidates.columns(position).response)
        background = halos.background @ toy_backgrounds(self._layout.likelihood, self.setup)
        return self.setup.baseline + background + weight @ signal

    def refit(self, toys: Toys, hypotheses: Hypotheses | None = None) -> SetFits:
        """As for a `Profile`."""
        columns = self._layout.table.columns
        if hypotheses is None:
            return ensemble.minima(columns, toys.draws, None, self._room)
        quantity, entry, value, point, level = hypotheses
        pins, value = quantity.take(entry).held(self._layout, value)
        pinned = ensemble.Pins(pins, point), np.asarray(value)[point]
        if level is None:
            return ensemble.minima(columns, toys.draws, pinned, self._room)
        return ensemble.sides(columns, toys.draws, pinned, level[point], self._room)

    def refit_without_signal(self, toys: Toys) -> SetFits:
        """The minimum of the backgrounds alone for each of the `toys`."""
        columns, backgrounds = self._layout.table.columns, self._layout.table.backgrounds
        # Emptied columns keep the shapes, so that one program makes this fit and `refit`.
        table = columns.problem.columns
        own = np.arange(len(table.cost)) < backgrounds
        empty = table._replace(cost=table.cost * own, response=table.response * own[:, None])
        return ensemble.minima(columns.on(columns.problem._replace(columns=empty)), toys.draws)

    def edges(self, toys: Toys, quantity: Quantity, lanes: Lanes) -> SetEdges:
        """As `Profile.toy_edges`."""
        pins = ensemble.Pins(to_host(quantity.pins(self._layout)), lanes.entry)
        return self._layout.halos.toy_edges(self._layout.table, toys.draws, pins, lanes, self._room)
