"""Simulated experiments."""

from typing import overload

import numpy as np

from ehijax.core import checks
from ehijax.core.arrays import Scalar
from ehijax.core.pytree import altered
from ehijax.detectors.calendar import Live
from ehijax.detectors.data import Bins, Data
from ehijax.detectors.model import Detector
from ehijax.detectors.variation import notes_for_other_events
from ehijax.errors import InputError
from ehijax.inference.spectra import daily_events, expected_events
from ehijax.physics.halos import Halo, HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.profile.limit_methods import RATIOS
from ehijax.profile.toys import MAX_TOYS, checked_seed, finely_binned, require_concrete
from ehijax.response.arguments import frozen_for

#: Fewer expected events in a bin lie in tails that the fits leave out, and so count as none.
_NEGLIGIBLE = 1e-12


@overload
def simulate(
    detector: Detector,
    wimp: Wimp,
    eta: Halo | HaloFunction,
    *,
    seed: int | None = ...,
    asimov: bool = ...,
    v_max: Scalar | None = ...,
    cross_section: Scalar | None = ...,
) -> Detector: ...
@overload
def simulate(
    detector: Detector,
    wimp: Wimp,
    eta: Halo | HaloFunction,
    *,
    seed: int,
    size: int,
    v_max: Scalar | None = ...,
    cross_section: Scalar | None = ...,
) -> list[Detector]: ...
def simulate(
    detector: Detector,
    wimp: Wimp,
    eta: Halo | HaloFunction,
    *,
    seed: int | None = None,
    size: int | None = None,
    v_max: Scalar | None = None,
    cross_section: Scalar | None = None,
    asimov: bool = False,
) -> Detector | list[Detector]:
    """`detector` with data drawn from a halo, as in `expected_events`, and its nominal background.

    The data are of the detector's own kind: a Poisson number of events, a count, or bins. With a
    `size`, the result is a list of that many independent experiments. Events get dates if the
    detector has `live` or `dates`.

    With `asimov`, and no `seed`, the data are the expected ones, whose best fit is the truth.
    Events then become fine bins.

    >>> wimp, halo = ehi.Wimp(9.0), ehi.StandardHalo()
    >>> silicon = ehi.load_detector("cdms-ii-si")
    >>> toy = ehi.simulate(silicon, wimp, halo, cross_section=3e-41, seed=1)
    >>> toy.events.round(1)
    array([ 7.2,  7.3,  9.7,  9.8, 10.2, 10.9, 33.1])
    """
    if asimov not in (True, False):
        raise InputError(f"asimov must be True or False, not {asimov!r:.40}")
    if asimov and (seed is not None or size is not None):
        raise InputError("Asimov data are not random; remove seed and size, or asimov")
    if not asimov and seed is None:
        raise InputError("give a seed for random data, or asimov=True for the expected ones")
    seed = checked_seed(0 if seed is None else seed)
    count = 1 if size is None else checks.count("size", size, 1, MAX_TOYS)
    require_concrete(detector, wimp, eta, cross_section, v_max)
    wimp = frozen_for(wimp, detector)
    if detector.data.for_likelihood().background is None:
        raise InputError(
            f"{detector.name} has no background model to draw from; give it a [background]"
            " (total = 0 for none)"
        )
    data, binned = detector.data, finely_binned(detector)
    signal = expected_events(
        detector, wimp, eta, edges=binned.edges, v_max=v_max, cross_section=cross_section
    )
    mean = np.asarray(signal) + binned.background_in()
    detector = altered(detector, notes=notes_for_other_events(detector), asimov=False)
    if asimov:
        return _expecting(detector, binned, mean)
    if mean.sum() > (checks.MAX_EVENTS / 1.05 if data.unbinned else 1e15):
        raise InputError(f"{mean.sum():.3g} events are too many to draw; lower eta or the exposure")
    rng = np.random.default_rng(seed)
    toys = [altered(detector, **data.drawn(binned.edges, mean, rng)) for _ in range(count)]
    if data.unbinned and (live := detector.live or _year_of(detector)):
        days, dating = live.cells[0], np.random.default_rng([seed, 1])
        rates = daily_events(detector, wimp, eta, cross_section, binned.edges, days, v_max)
        rates = np.asarray(rates) + binned.background_in()
        bins = (np.digitize(toy.data.energies, binned.edges[1:-1]) for toy in toys)
        toys = [
            altered(toy, dates=live.drawn(rates[:, own], dating))
            for toy, own in zip(toys, bins, strict=True)
        ]
    return toys[0] if size is None else toys


def _expecting(detector: Detector, binned: Data, mean: np.ndarray) -> Detector:
    """`detector`, whose data are the `mean` events in each of the bins of `binned`."""
    method = detector.limit_method
    if method is None or (detector.events is not None and method not in RATIOS):
        method = "two-sided" if detector.resolution.is_matrix else "likelihood-ratio"
    detector = altered(detector, asimov=True, limit_method=None if binned.modulated else method)
    if detector.count is not None:
        return altered(detector, count=mean[0])
    if binned.is_counted:
        mean = np.where(mean > _NEGLIGIBLE * min(mean.max(), 1.0), mean, 0.0)
    if detector.bins is not None:
        bins = altered(detector.bins, values=mean / binned.events_per_value)
        return altered(detector, bins=bins)
    background = detector.background and detector.background.each(
        lambda x: altered(x, at_events=None)
    )
    fields = {"bins": Bins("poisson", binned.edges, mean), "events": None, "dates": None}
    return altered(detector, **fields, background=background)


def _year_of(detector: Detector) -> Live | None:
    """The year of its first date, if it has any."""
    if not (detector.dates and any(detector.dates)):
        return None
    return Live.year_of(np.nanmin(detector.dates.days))
