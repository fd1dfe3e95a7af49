"""The inputs of the benchmarks."""

import dataclasses

import numpy as np

import ehijax as ehi
from benchmarks.peers import Tables

WIMP = ehi.Wimp(mass=9.0)


def grid(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Speeds and heights that cover the band of CDMS-II-Si at 9 GeV."""
    return np.linspace(300, 1000, size), np.geomspace(1e-28, 1e-23, size)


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


def scaled(factor: float) -> ehi.Detector:
    """CDMS-II-Si with `factor` times its exposure and background."""
    detector = ehi.load_detector("cdms-ii-si")
    background = dataclasses.replace(detector.background, scale=factor)
    return dataclasses.replace(detector, exposure=detector.exposure * factor, background=background)


def with_events(count: int) -> ehi.Detector:
    """CDMS-II-Si run until it has `count` events, four fifths of them from a standard halo."""
    detector, halo = scaled(count / 3.5), ehi.StandardHalo()
    per_cm2 = ehi.expected_events(detector, WIMP, lambda v: halo.eta(v, WIMP, 1.0))
    sigma = 0.8 * count / per_cm2
    toys = ehi.simulate(detector, WIMP, lambda v: halo.eta(v, WIMP, sigma), seed=count, size=20)
    pool = np.concatenate([toy.events for toy in toys])
    return detector.with_events(np.sort(np.random.default_rng(0).choice(pool, count, False)))
