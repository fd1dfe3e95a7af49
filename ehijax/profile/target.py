"""The signal that a table's halos give in another detector."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import namespace, to_host
from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.likelihood.table import Candidates, Table
from ehijax.physics.constants import SECONDS_PER_DAY
from ehijax.response.basis import Signals, Source
from ehijax.response.halo import empty_bins, step_signal
from ehijax.response.nodes import FROM_REST, Features, features_of


class Target(NamedTuple):
    """A detector whose signal is asked about, in bins between `edges`. Its data play no part."""

    detector: Detector
    edges: Float[Values, " bins+1"]

    def features(self) -> tuple[Features, ...]:
        """Where the signal in any of the bins sets in."""
        return features_of(self.detector, empty_bins(self.detector, to_host(self.edges)))

    def source(self, candidates: Candidates) -> Source:
        """The signal events in each bin, for candidates at any positions."""
        edges = to_host(self.edges)
        return candidates.source_for(
            step_signal(self.detector, candidates.wimp, np.zeros(0), edges)
        )

    def exposures(self) -> Float[Values, " bins"]:
        """The events in each bin for a rate of one per kg, day and unit of the observable."""
        return self.detector.exposure * (self.edges[1:] - self.edges[:-1])


class SolarTarget(Target):
    """A telescope, whose one signal is the annihilations in the Sun in a second."""

    def features(self) -> tuple[Features, ...]:
        return (FROM_REST,)

    def source(self, candidates: Candidates) -> Source:
        return candidates.in_sun(np.full(1, 0.5 / SECONDS_PER_DAY))


def signal_in(detector: Detector, edges: Float[Values, " bins+1"] | None = None) -> Target:
    """The `detector`'s signal between these `edges`, or else all of it."""
    if isinstance(detector, Telescope):
        return SolarTarget(detector, np.arange(2.0))
    return Target(detector, detector.window if edges is None else edges)


def on_table(table: Table, source: Source) -> Signals:
    """The signals of each column of `table` in another detector. A background gives none."""
    backgrounds = table.backgrounds
    signals = source(table.problem.columns.position[backgrounds:])
    return jax.tree.map(lambda x: namespace(x).pad(x, ((backgrounds, 0), (0, 0))), signals)
