"""Multistart gradient descent on the paper's own parameters: steps' positions and log-heights.

It departs from arXiv:1507.03902 by building order and bounds in, so that no penalty is needed. A
position is sin² of a parameter across its side of the pin, in units of the nodes. A drop is the
exponential of a parameter, and heights are sums of drops. Each start puts the pin at another place
among the steps. There are spare steps, so one start is mostly enough. To leave local minima, each
round moves the least useful step to the lowest q(v).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ehijax.core.arrays import Values
from ehijax.core.numerics import safe_divide
from ehijax.solvers.active_set import ActiveSet
from ehijax.solvers.certificate import certify
from ehijax.solvers.columns.nodes import Nodes
from ehijax.solvers.pins import Pin, pin_kind
from ehijax.solvers.problem import Problem
from ehijax.solvers.search.descent import descend

_ROUNDS = 3
#: The fractional parts of its multiples spread evenly.
_GOLDEN = (5**0.5 - 1) / 2
#: Radians per unit of a position parameter, so that L is about as curved in it as in a log-height.
_ANGLE = 0.12
#: Steps closer than this many nodes are partly redundant.
_REDUNDANT = 8.0


@dataclasses.dataclass(frozen=True)
class Settings:
    """So many `starts`, with `iterations` updates in each of three rounds."""

    steps: int
    nuisances: int
    starts: int = dataclasses.field(compare=False)  #: no program depends on it
    iterations: int
    optimizer: Any


class _Parameters(NamedTuple):
    position: Array
    log_size: Array  #: ln of a drop in its natural unit: events, or a share of η*
    log_background: Array


def solve(
    problem: Problem, pin: Pin | None, settings: Settings, start: Int[Values, " starts"]
) -> ActiveSet:
    """The best of the starts with these numbers, as weights on the two nodes round each step.

    A `pin` must be a step, in one lane. Not differentiable.
    """
    problem, pin = lax.stop_gradient((problem, pin))
    steps, start = settings.steps + (pin is not None), start[:, None]
    right = jnp.zeros((len(start), steps), bool)
    if (own := pin_kind(pin).own) is not None:
        # The first start shares the steps as the pin does the nodes; the others go on from there.
        below = jnp.mean(problem.columns.position <= own.position[0])
        first = jnp.clip(jnp.round(steps * below), 1, steps - 2) + 2 * start
        right = first % steps <= np.arange(steps)[None]
    # Within each side, the steps start spread out: one in each of equal shares of the nodes.
    rank = jnp.where(right, right.cumsum(axis=1), np.arange(1, steps + 1)[None])
    peers = jnp.where(right, right.sum(axis=1, keepdims=True), (~right).sum(axis=1, keepdims=True))
    share = (rank - 0.05 - 0.9 * (_GOLDEN * (start * steps + np.arange(steps)[None]) % 1)) / peers
    share = share.at[:, -1].power(0.5)
    size = jnp.log(jnp.maximum(problem.rows.events.sum(), 1.0) / steps)
    starts = _Parameters(
        _position(share), jnp.full(right.shape, size), jnp.zeros((len(right), settings.nuisances))
    )
    values, solutions = jax.vmap(_Search(problem, pin, settings).run)(starts, right)
    return jax.tree.map(lambda x: x[jnp.argmin(values)], solutions)


class _Search(NamedTuple):
    problem: Problem
    pin: Pin | None
    settings: Settings

    def run(self, start: _Parameters, right: Any) -> tuple[Array, ActiveSet]:
        """The lowest value that one start reaches in any round, and its solution."""

        def one_round(state: tuple[_Parameters, Array], _: None) -> tuple[Any, Any]:
            parameters, right = state
            loss = functools.partial(self.loss, right=right)
            optimizer, iterations = self.settings.optimizer, self.settings.iterations
            lowest, parameters = descend(loss, parameters, optimizer, iterations)
            found = lowest, self.solution(parameters, right)
            return self.reseed(parameters, right), found

        _, (values, solutions) = lax.scan(one_round, (start, right), length=_ROUNDS)
        values = jnp.nan_to_num(values, nan=jnp.inf, posinf=jnp.inf)
        return values.min(), jax.tree.map(lambda x: x[jnp.argmin(values)], solutions)

    def reseed(self, parameters: _Parameters, right: Array) -> tuple[_Parameters, Array]:
        """Move the least useful step to the column with the most negative reduced cost."""
        size = len(self.problem.columns.cost)
        wanted = certify(Nodes(self.problem), self.pin, self.solution(parameters, right)).best
        best, side = wanted.column[0, 0], wanted.coefficient[0, 0] > 0
        low, high = self.bounds(side)
        target = jnp.where(best < size, best, jnp.where(side, low, high))

        place, steps = self.place(parameters, right), jnp.arange(len(right))
        others = (steps[:, None] != steps[None]) & (right[:, None] == right[None])
        nearest = jnp.where(others, jnp.abs(place[:, None] - place[None]), _REDUNDANT).min(axis=1)
        use = parameters.log_size + 2 * jnp.log(jnp.minimum(nearest, _REDUNDANT) + 0.1)
        use = jnp.where(right & (right.sum() == 1), jnp.inf, use)  # the pin needs one
        moved = steps == jnp.argmin(use)
        share = jnp.clip(safe_divide(target - low, high - low), 1e-4, 1 - 1e-4)
        reseeded = parameters._replace(
            position=jnp.where(moved, _position(share), parameters.position),
            log_size=jnp.where(moved, parameters.log_size.max() - 2, parameters.log_size),
        )
        return reseeded, jnp.where(moved, side, right)

    def bounds(self, right: Array) -> tuple[Array, Array]:
        """The first and last node of each side, where the pin's column ends both."""
        position, first = self.problem.columns.position, self.settings.nuisances
        if (own := pin_kind(self.pin).own) is None:
            return jnp.full(right.shape, first), jnp.full(right.shape, len(position) - 1)
        split = jnp.sum(position <= own.position[0])
        return jnp.where(right, split - 1, first), jnp.where(right, len(position) - 1, split)

    def place(self, parameters: _Parameters, right: Array) -> Array:
        """Each step's fractional index among the nodes. `right` marks those above the pin."""
        low, high = self.bounds(right)
        return low + (high - low) * jnp.sin(_ANGLE * parameters.position) ** 2

    def solution(self, parameters: _Parameters, right: Array) -> ActiveSet:
        """Each step shared between its two nodes, with those above the pin scaled to meet it."""
        (low, high), place = self.bounds(right), self.place(parameters, right)
        below = jnp.clip(jnp.floor(place).astype(int), low, jnp.maximum(high - 1, low))
        index = jnp.concatenate([below, jnp.minimum(below + 1, high)])
        part, size = place - below, jnp.exp(parameters.log_size)
        amount = jnp.concatenate([size * (1 - part), size * part])
        right, low, high = (jnp.tile(x, 2) for x in (right, low, high))
        if self.pin is not None:
            own = len(self.problem.columns.cost) + right
            index = jnp.where(index == jnp.where(right, low, high), own, index)
        index = jnp.concatenate([jnp.arange(self.settings.nuisances), index])
        held = Nodes(self.problem).held(self.pin, index[:, None])
        cost = held.cost[self.settings.nuisances :, 0]
        if self.pin is None:
            weight = safe_divide(amount, cost)
        else:
            value, _, floor, room = (x[0] for x in self.pin.aim)
            weight = safe_divide(amount, jnp.where(right, cost - floor + room, cost))
            total = jnp.sum(jnp.where(right, weight, 0.0))
            weight = jnp.where(right, weight / total * value, weight)
        return ActiveSet(
            held, jnp.concatenate([jnp.exp(parameters.log_background), weight])[:, None]
        )

    def loss(self, parameters: _Parameters, right: Array) -> Array:
        """L, less the constant that the pin's floor adds, in which the rest could round away."""
        held, weight = self.solution(parameters, right)
        if self.pin is not None:
            held = held._replace(cost=held.cost - held.coefficient * self.pin.aim.floor)
        return ActiveSet(held, weight).objective(self.problem)[0]


def _position(share: Any) -> Array:
    return jnp.arcsin(jnp.sqrt(share)) / _ANGLE
