"""Whether a null experiment can see a fitted halo at all."""

from ehijax.detectors.model import Detector
from ehijax.detectors.telescope import Telescope
from ehijax.likelihood.model import setup_of, wimp_of
from ehijax.likelihood.table import Candidates
from ehijax.profile.answers import Optimum
from ehijax.profile.target import signal_in

#: An experiment is blind to a halo that gives it fewer events than this.
_BLIND = 1e-3


def is_blind(detector: Detector, best: Optimum) -> bool:
    """Whether the `best` halo has WIMPs, and the `detector` next to no events from them."""
    candidates = Candidates(setup_of(best.likelihood), wimp_of(best.likelihood))
    position, weight, *_ = best.halo
    signal = signal_in(detector).source(candidates)(position).average
    if isinstance(detector, Telescope):  # its limit counts as one event
        signal = signal / detector.limit_at(candidates.wimp.mass)
    return bool(weight.any() and (weight @ signal).sum() < _BLIND)
