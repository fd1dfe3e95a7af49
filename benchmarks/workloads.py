"""The inputs of the benchmarks."""

import dataclasses
from typing import Any

import numpy as np

import ehijax as ehi
from benchmarks.peers import Tables

WIMP, HEAVY = ehi.Wimp(mass=9.0), ehi.Wimp(mass=50.0)
FORECASTS = "CDMS-II-Si", "germanium, 0.15 keV", "xenon, 1.5 keV", "xenon and argon"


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


def ideal(target: str, window: tuple[float, float], sigma: float) -> ehi.Detector:
    """A tonne-year of `target`, with a constant resolution [keV] and one flat background event."""
    flat = [[x, 1 / (window[1] - window[0])] for x in window]
    keys = {"format": 1, "name": target, "target": target, "exposure_kg_day": 365_250.0}
    keys |= {"window": list(window), "events": [], "background": {"total": 1.0, "spectrum": flat}}
    return ehi.detector_from_dict(keys | {"resolution": {"kind": "gaussian", "sigma": sigma}})


def exposed(detector: ehi.Detector, wimp: ehi.Wimp, eta: Any, signal: float) -> ehi.Detector:
    """`detector` with the exposure in which the halo function `eta` gives this `signal`."""
    factor = signal / float(ehi.expected_events(detector, wimp, eta))
    return dataclasses.replace(detector, exposure=detector.exposure * factor)


def observed(detector: ehi.Detector, wimp: ehi.Wimp, count: int) -> ehi.Detector:
    """`detector` with exactly `count` events, its exposure scaled so that a standard halo fits."""

    def eta(v: np.ndarray) -> np.ndarray:
        return ehi.StandardHalo().eta(v, wimp, 1e-45)

    detector = exposed(detector, wimp, eta, count)
    pool = np.concatenate([x.events for x in ehi.simulate(detector, wimp, eta, seed=count, size=3)])
    return detector.with_events(np.sort(np.random.default_rng(0).choice(pool, count, False)))


def xenon_and_argon(each: int) -> list[ehi.Detector]:
    """Two targets, with so many events of a 50 GeV WIMP in `each`."""
    both = ideal("Xe", (5.0, 50.0), 1.5), ideal("Ar", (20.0, 100.0), 3.0)
    return [observed(detector, HEAVY, each) for detector in both]


def forecast(name: str, count: int) -> tuple[list[ehi.Detector], ehi.Wimp, np.ndarray]:
    """The detectors of one of the `FORECASTS` with `count` events in all, its WIMP and speeds."""
    wide = np.linspace(100, 800, 50)
    if name == "CDMS-II-Si":
        return [with_events(count)], WIMP, grid(50)[0]
    if name == "xenon and argon":
        return xenon_and_argon(count // 2), HEAVY, wide
    if name == "xenon, 1.5 keV":
        return [observed(ideal("Xe", (5.0, 50.0), 1.5), HEAVY, count)], HEAVY, wide
    light = ehi.Wimp(20.0)
    return [observed(ideal("Ge", (2.0, 40.0), 0.15), light, count)], light, wide
