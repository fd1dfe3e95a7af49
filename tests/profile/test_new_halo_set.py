"""A new set of halos is this one file, and every option then serves it."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import approx, small_detector

import ehijax as ehi
from ehijax.likelihood.table import laid_out, table_on
from ehijax.physics.halo_family import Family
from ehijax.profile.halo_sets.base import HaloSet, halo_set
from ehijax.solvers.columns.mixtures import Mixtures
from ehijax.solvers.columns.oracle import Members
from ehijax.solvers.pins import ProductPin


class Ramps(Family):
    """Every sum of halo functions that fall in a straight line from rest to one of some `ends`."""

    ends: np.ndarray

    def description(self):
        return "sums of ramps"


class RampHalos(HaloSet):
    ends: np.ndarray
    speeds: np.ndarray

    def drops(self, position):
        """What each ramp, of height 1, puts on the nodes: the part of its fall nearest to each."""
        upper = np.append((position[1:] + position[:-1]) / 2, np.inf) * (position > 0)
        return np.diff(np.minimum(upper[None] / self.ends[:, None], 1.0), prepend=0.0)

    def table(self, setup, wimp, more):
        v, onsets = laid_out(setup, wimp, more)
        v = np.sort(np.concatenate([v, self.speeds - 1e-7, self.speeds + 1e-7]))
        table = table_on(setup, wimp, v, onsets)
        drops = self.drops(table.problem.columns.position)
        ones, is_node = np.ones(len(drops)), table.problem.columns.position > 0
        members = Members(drops, None, 0 * ones, np.zeros(()), ones, 1.0 * is_node, drops)
        return table._replace(columns=Mixtures(table.problem, members))

    def pins_at(self, table, v, harmonic):
        return ProductPin(1.0 * (table.problem.columns.position[None] > v[:, None]))


halo_set.register(Ramps, lambda family, speeds: RampHalos(family.ends, speeds))

WIMP, ENDS, V = ehi.Wimp(15.0), np.array([500.0, 800.0]), 420.0
BACKGROUND = {"spectrum": [[5, 0.03], [25, 0.03]]}
DATA = small_detector(events=[6.0, 7.0, 7.5, 9.0, 15.0], background=BACKGROUND)
NULL = small_detector("null", count=2, exposure_kg_day=200.0, background=BACKGROUND)
RAMPS = [lambda v, end=end: 1e-25 * np.maximum(1 - v / end, 0.0) for end in ENDS]


def upper_edge(level, cap=np.inf):
    """By SLSQP on the two heights, with the rates of each ramp as a given halo."""
    events, seen = ([float(ehi.expected_events(x, WIMP, f)) for f in RAMPS] for x in (DATA, NULL))
    lik, v = ehi.Likelihood(DATA, WIMP), np.arange(0.25, 800, 0.5)
    density = np.array([(f(v - 0.25) - f(v + 0.25)) @ np.asarray(lik.h(v)).T for f in RAMPS])

    def loss(w):
        return 2 * (w @ events - np.log(w @ density + 0.03).sum())

    options = {"bounds": [(0, None)] * 2, "method": "SLSQP", "tol": 1e-12}
    best, height = optimize.minimize(loss, [1, 1], **options), np.array([f(V) for f in RAMPS])
    rules = {
        "type": "ineq",
        "fun": lambda w: [best.fun + level - loss(w), min(cap, 1e9) - w @ seen],
    }
    edge = optimize.minimize(lambda w: -w @ height * 1e25, best.x / 2, constraints=rules, **options)
    return -edge.fun * 1e-25


def band(**options):
    lik = ehi.Likelihood(DATA, WIMP, family=Ramps(ENDS))
    found = ehi.confidence_band(lik, [V], 2.7, **options)
    assert found.certified
    assert "sums of ramps" in repr(found)
    return found


def test_it_has_a_band():
    assert band().upper[0, 0] == approx(upper_edge(2.7), rel=2e-3)


@pytest.mark.slow
def test_it_obeys_a_null_experiment():
    wanted = upper_edge(2.7, cap=stats.gamma.ppf(0.9, 3))
    assert band(against=NULL).upper[0, 0] == approx(wanted, rel=2e-3)
    assert wanted < 0.9 * upper_edge(2.7)


@pytest.mark.slow
def test_it_has_toys():
    found = band(calibrate=300)
    level = found.critical[0, 0]
    assert 0.01 < abs(level - 2.7) < 1.5
    assert found.upper[0, 0] == approx(upper_edge(level), rel=2e-3)
