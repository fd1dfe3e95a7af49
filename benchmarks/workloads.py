"""The inputs of the benchmarks."""

import dataclasses
from typing import Any

import numpy as np

import ehijax as ehi
from ehijax.detectors.shapes import Shape, Template

WIMP, HEAVY = ehi.Wimp(mass=9.0), ehi.Wimp(mass=50.0)
FORECASTS = "CDMS-II-Si", "germanium, 0.15 keV", "xenon, 1.5 keV", "xenon and argon"


def grid(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Speeds and heights that cover the band of CDMS-II-Si at 9 GeV."""
    return np.linspace(300, 1000, size), np.geomspace(1e-28, 1e-23, size)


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


def release(yields: int, runs: int) -> ehi.Detector:
    """An invented release with the shape of XENONnT's, whose data are not ours to ship.

    With one free yield each of the `runs` has 7 full bins, as in the S2-only search. With two it
    has 81 sparse ones, as in the search for CEvNS. Each run has backgrounds of its own.
    """
    energy, t = np.linspace(0.5, 5, 46), np.arange(-3.0, 4.0)
    seen = energy[:, None] * (1 + 0.1 * t[:, None, None])
    each = np.exp(-((seen - np.linspace(1, 5, 9 if yields == 2 else 7)) ** 2) / 2) / 9
    chances = np.einsum("aei,bej->abeij", each, each).reshape(7, 7, 46, 81) if yields == 2 else each
    bins, mean = chances.shape[-1], 1.0 if yields == 2 else 200.0
    shapes = {"flat": np.full(bins, 0.3), "steep": np.geomspace(1, 0.01, bins)}
    shapes["rising"] = np.linspace(0.0, 0.1, bins)
    backgrounds = {
        f"{name} {run}": {"per_bin": mean * np.kron(own, x), "uncertainty": 0.2}
        for run, own in enumerate(np.eye(runs))
        for name, x in shapes.items()
    }
    counts = np.random.default_rng(0).poisson(sum(x["per_bin"] for x in backgrounds.values()))
    chances = np.tile(chances / runs, runs)
    keys = {"format": 1, "name": "invented", "target": "Xe", "exposure_kg_day": 1e6}
    keys |= {"response": {"energies": energy, "matrix": chances[(3,) * yields]}}
    keys |= {"bins": {"kind": "poisson", "values": counts}, "backgrounds": backgrounds}
    names = ("charge", "light")[:yields]
    return dataclasses.replace(
        ehi.detector_from_dict(keys),
        shapes=tuple(Shape(name, tuple(t)) for name in names),
        templates=(Template(None, names, chances),),
    )


def cloud(rho: float) -> ehi.GalacticHalo:
    """A fast component like the Large Magellanic Cloud's, with this density [GeV/cm³]."""
    return ehi.GalacticHalo(100.0, 200.0, rho, velocity=(66.5, -401.0, 366.0))


def dated_xenon(events: int = 0) -> ehi.Detector:
    """Live from February to October, with a flat background and so many events spread evenly."""
    total, rng = max(0.3, events / 2), np.random.default_rng(0)
    keys = {"format": 1, "name": "xenon", "target": "Xe", "exposure_kg_day": 1e6}
    keys |= {"window": [100, 320], "resolution": {"kind": "gaussian", "variance": [0, 0, 0.005]}}
    keys |= {"background": {"spectrum": [[100, total / 220], [320, total / 220]], "total": total}}
    dates = np.datetime64("2031-02-10") + rng.integers(0, 233, events)
    keys |= {"events": np.linspace(300, 200, events), "live": [["2031-02-10", "2031-10-01"]]}
    return ehi.detector_from_dict(keys | {"dates": dates} if events else keys)
