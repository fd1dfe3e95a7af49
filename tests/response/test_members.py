"""A new process and a new response each plug in from outside, and give their closed forms."""

import dataclasses

import numpy as np
import pytest

import ehijax as ehi
from ehijax.detectors.kernels.base import Response
from ehijax.detectors.kernels.dispatch import response_for
from ehijax.detectors.kernels.pieces import SAMPLES, Interpolant, Tile
from ehijax.detectors.resolution import Perfect
from ehijax.response.dispatch import process_for
from ehijax.response.halo import halo_rates
from ehijax.response.process import Process
from ehijax.response.sampling import sample_halo
from ehijax.response.steps import step_rates

NO_POINTS, SPEEDS = np.zeros(0), np.array([50.0, 300.0, 800.0])
IDEAL = {
    "format": 1,
    "name": "ideal",
    "target": "F",  # one nuclide
    "exposure_kg_day": 2,
    "window": [1, 20],
    "events": [],
    "resolution": {"kind": "perfect"},
    "efficiency": {"observed": 1.0},
}


class Flat(ehi.SpinIndependent):
    """The interaction that selects a `Box`."""


class Box(Process):
    """A step that ends at v gives dR/dE = v up to E = v/100."""

    def spectrum(self, energy, v):
        return v + 0 * energy

    def minimum_speed(self, energy):
        return 100 * energy

    def energy_range(self, v):
        return 0 * v, v / 100

    def easiest_energy(self):
        return np.zeros(1)

    def threshold_squared(self):
        return np.zeros(1)

    def above_threshold(self, energy):
        return 100 * energy, 100 + 0 * energy


class Matrix(Perfect):
    """The resolution that selects a `Migration`."""


class Migration(Response):
    """The chance of each of two bins, for true energies from 0 to 2 and from 2 to 5 keV."""

    def pieces(self, points, edges):
        chance = np.array([[0.5, 0.1], [0.2, 0.7]])
        kernel = Interpolant.through(np.log([chance] * len(SAMPLES)), np.zeros(2, bool))
        cells = np.array([0.0, 2.0, 5.0])
        stacked = Interpolant(*(x[None] for x in kernel))
        return [Tile(cells[None], np.ones((1, 2, 2)), stacked, np.array([[0, 1]]))]

    def scales(self, marks, multiplicity):
        raise NotImplementedError("only fits need this")

    def counted(self):
        return np.array([0.0, 5.0])


process_for.register(Flat, lambda _, wimp, nuclei: Box(wimp, nuclei))
response_for.register(Matrix, lambda *_: Migration())
WIMP = ehi.Wimp(10.0, interaction=Flat())


def test_a_new_process_gives_the_rates_of_steps_and_of_halos():
    detector = ehi.detector_from_dict(IDEAL)
    found = step_rates(detector, WIMP, np.array([4.0]), detector.window, SPEEDS)
    assert found.counts[:, 0] == pytest.approx(2 * SPEEDS * np.maximum(SPEEDS / 100 - 1, 0))
    assert found.density[:, 0] == pytest.approx([0, 0, 1600])

    # This halo is an even mixture of the steps up to 600 km/s.
    halo = sample_halo(lambda v: 1 - v / 600, 600.0)
    found = halo_rates(detector, WIMP, NO_POINTS, detector.window, halo)
    exact = 2 * ((600**3 - 100**3) / 300 - (600**2 - 100**2) / 2) / 600
    assert found.counts == pytest.approx([exact])


def test_a_new_response_gives_the_rates_of_steps():
    detector = dataclasses.replace(ehi.detector_from_dict(IDEAL), resolution=Matrix())
    found = step_rates(detector, WIMP, NO_POINTS, np.array([1.0, 5.0, 20.0]), SPEEDS)
    widths = np.array([[0.5, 0], [2, 1], [2, 3]])  # of the two cells, below E = v/100
    assert found.counts == pytest.approx(2 * SPEEDS[:, None] * widths @ [[0.5, 0.1], [0.2, 0.7]])
