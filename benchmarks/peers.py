"""What a user could run instead of ehijax. Both get the response as a ready-made table."""

import contextlib
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

import ehijax as ehi


class Tables(NamedTuple):
    """ξ and MT·H at the speeds `v`, and the background at the events and in total."""

    v: np.ndarray
    xi: np.ndarray
    h: np.ndarray
    background: np.ndarray
    total: float

    def at(self, v: float) -> tuple[float, np.ndarray]:
        """ξ and H between the table's speeds."""
        return np.interp(v, self.v, self.xi), np.array([np.interp(v, self.v, x) for x in self.h])


def clarabel_fit(tables: Tables) -> float:
    """The minimum of −2 ln L by CVXPY and Clarabel, with rows and columns scaled."""
    seen = tables.xi > 0
    response = tables.h[:, seen] / tables.xi[seen]
    unit = np.maximum(response.max(axis=1) * len(response), tables.background)
    response /= unit[:, None]
    events = cp.Variable(seen.sum(), nonneg=True)
    cost = cp.sum(events)
    if len(unit):
        kept = sparse.csr_array(np.where(response > 1e-12 / max(len(unit), 1), response, 0.0))
        cost -= cp.sum(cp.log(kept @ events + tables.background / unit))
    # With thousands of events, Clarabel's default step of 0.99 stalls.
    value = _solve(cp.Problem(cp.Minimize(cost)), (0.9, 0.5))
    return 2 * (value + tables.total - np.log(unit).sum())


class ClarabelPinned:
    """The pinned minimum by CVXPY and Clarabel. The problem is built once, with parameters."""

    def __init__(self, tables: Tables) -> None:
        seen = tables.xi > 0
        self.tables = tables
        self.v, self.xi, self.h = tables.v[seen], tables.xi[seen], tables.h[:, seen]
        self.unit = np.maximum((self.h / self.xi).max(axis=1), tables.background)
        size = len(self.v) + 2  # v* is a candidate on both sides
        self.cost, self.pin = cp.Parameter(size), cp.Parameter(size)
        self.response = cp.Parameter((len(self.unit), size))
        x = cp.Variable(size, nonneg=True)
        gamma = self.response @ x + tables.background / self.unit
        goal = cp.Minimize(self.cost @ x - cp.sum(cp.log(gamma)))
        self.problem = cp.Problem(goal, [self.pin @ x == 1])

    def __call__(self, v: float, eta: float) -> float:
        """The lowest −2 ln L with η(v) = eta; NaN if the solver fails."""
        xi, h = self.tables.at(v)
        xi, h = np.r_[self.xi, xi, xi], np.c_[self.h, h, h]
        right = np.r_[self.v > v, False, True]
        scale = np.where(right, xi + 1 / eta, np.where(xi > 0, xi, 1.0))
        self.cost.value = np.where(right | (xi > 0), xi / scale, 1.0)
        self.pin.value = right / (eta * scale)
        self.response.value = h / scale / self.unit[:, None]
        return 2 * (_solve(self.problem) + self.tables.total - np.log(self.unit).sum())


def basin_hopping(tables: Tables, v: float, eta: float, hops: int = 10) -> float:
    """The pinned minimum as in arXiv:1507.03902: basin hopping over SLSQP.

    There is one step more than there are events, and each takes its turn to pass through the pin.
    Gradients are exact, and speeds are in units of 100 km/s.
    """
    steps = len(tables.h) + 1
    table = np.vstack([tables.xi, tables.h])
    knots, pin, top = tables.v / 100, v / 100, tables.v[-1] / 100
    slopes = np.diff(table) / np.diff(knots)

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        speeds, heights = x[:steps], eta * np.exp(x[steps:])
        cell = np.clip(np.searchsorted(knots, speeds) - 1, 0, len(knots) - 2)
        columns = table[:, cell] + slopes[:, cell] * (speeds - knots[cell])
        drops = heights - np.r_[heights[1:], 0.0]
        # SLSQP may try steps that are out of order, for which γ can be negative.
        gamma = np.maximum(columns[1:] @ drops + tables.background, 1e-12)
        dual = np.r_[1.0, -1 / gamma]
        by_height = np.diff(dual @ columns, prepend=0.0) * heights
        value = columns[0] @ drops + tables.total - np.log(gamma).sum()
        return 2 * value, 2 * np.r_[dual @ slopes[:, cell] * drops, by_height]

    rising, none = np.diff(np.eye(steps), axis=0), np.zeros((steps - 1, steps))
    order = optimize.LinearConstraint(np.block([[rising, none], [none, -rising]]), 0, np.inf)
    first = min(knots[np.argmax(tables.xi > 1e-3 * tables.xi[-1])], pin)
    best = np.inf
    for place in range(steps):
        after = steps - place
        low = np.r_[[knots[0]] * place, [pin] * after, [0.0] * (place + 1), [-30.0] * (after - 1)]
        high = np.r_[[pin] * place, [top] * after, [30.0] * place, [0.0] * after]
        speeds = np.r_[np.linspace(first, pin, place + 2)[1:-1], pin + 0.5 * np.arange(after)]
        found = optimize.basinhopping(
            cost,
            np.clip(np.r_[speeds, place - np.arange(steps)], low, high),
            niter=hops,
            rng=place,
            minimizer_kwargs={
                "method": "SLSQP",
                "jac": True,
                "bounds": optimize.Bounds(low, high),
                "constraints": order,
            },
        )
        if np.all(order.A @ found.x > -1e-6):
            best = min(best, found.fun)
    return best


def _solve(problem: cp.Problem, steps: tuple[float, ...] = (0.99, 0.8, 0.5)) -> float:
    """The minimum, trying shorter `steps` where Clarabel stalls; NaN if it always does."""
    for step in steps:
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # inaccurate answers are counted by the caller
            return problem.solve(solver=cp.CLARABEL, max_step_fraction=step)
    return np.nan


def tables(likelihood: ehi.Likelihood) -> Tables:
    """The response on a 1 km/s grid, for the peers."""
    (detector,) = likelihood.detectors
    v, model = np.arange(1.0, 1001.0), detector.background
    at_events = model.spectrum(detector.events) if model.at_events is None else model.at_events
    return Tables(
        v,
        np.asarray(likelihood.xi(v)),
        np.asarray(likelihood.h(v)),
        np.asarray(at_events * model.scale),
        model.total * model.scale,
    )
