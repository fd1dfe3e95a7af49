"""Forecasts: a band against the number of events, and the mass from two targets."""

from collections.abc import Iterator

import numpy as np

import ehijax as ehi
from benchmarks import workloads
from benchmarks.timing import Target, in_own_process, once, timed

COUNTS = 300, 1000, 3000, 10_000, 30_000


def bands(quick: bool) -> Iterator[Target]:
    """For each forecast, the slowest of its bands over that for the fewest events."""
    for name in workloads.FORECASTS:
        counts = COUNTS[:3:2] if quick else COUNTS
        (seconds, certified), memory = in_own_process(_bands, name, counts)
        worst = int(np.argmax(seconds))
        check = f"slowest at {counts[worst]:,}; process {memory:.2f} GB"
        check += "" if certified else "; not certified"
        work = f"tables and band, {counts[0]} to {counts[-1]:,} events: {name}"
        ratio = seconds[worst] / seconds[0]
        yield Target(work, seconds[worst], ratio, "× that for 300", 5, False, check)


def _bands(name: str, counts: tuple[int, ...]) -> tuple[list[float], bool]:
    """The seconds for each of the `counts` once compiled, and whether all bands are certified."""
    runs = []
    for count in counts:
        detectors, wimp, v = workloads.forecast(name, count)
        runs.append(timed(lambda: ehi.confidence_band(ehi.Likelihood(detectors, wimp), v), 1))  # noqa: B023
    return [x.run for x in runs], all(x.result.certified for x in runs)


def masses(clarabel: float) -> Iterator[Target]:
    """Maps and fits for 30 events each in xenon and argon. A `clarabel` point takes so long."""
    lik = ehi.Likelihood(workloads.xenon_and_argon(30), workloads.HEAVY)
    axes = {"mass": np.geomspace(20, 200, 12), "fn_fp": np.linspace(-1, 1, 12)}
    found, seconds, _ = timed(lambda: ehi.parameter_map(lik, axes), 1)
    each, check = seconds / found.gap.size, f"largest gap {found.gap.max():.1g}"
    name = "a point of a map over mass and f_n/f_p, xenon and argon"
    yield Target(name, each, each / clarabel, "Clarabel points", 2, False, check)
    (mapped, _), (fitted, memory) = (
        in_own_process(_first, lik.detectors, x) for x in (False, True)
    )
    name, check = "a first fit of the mass, with compiling", f"process {memory:.2f} GB"
    yield Target(name, fitted, fitted / mapped, "× a first map of 41 masses", 1.5, False, check)


def calibrated_masses(clarabel: float, quick: bool) -> Target:
    """The p-values of a map of the mass, for 40 events each in xenon and argon."""
    lik = ehi.Likelihood(workloads.xenon_and_argon(40), workloads.HEAVY)
    masses = np.geomspace(15, 300, 7 if quick else 21)
    found, seconds = once(lambda: ehi.parameter_map(lik, {"mass": masses}, calibrate=200))
    name, check = (
        f"{len(masses)} masses with 200 toys, with compiling",
        f"largest gap {found.gap.max():.1g}",
    )
    return Target(name, seconds, seconds / clarabel, "Clarabel points", 10_000, False, check)


def _first(detectors: tuple[ehi.Detector, ...], fits: bool) -> float:
    def work() -> object:
        lik = ehi.Likelihood(detectors, workloads.HEAVY)
        if fits:
            return ehi.fit_parameters(lik, {"mass": (10, 500)})
        return ehi.parameter_map(lik, {"mass": np.geomspace(10, 500, 41)})

    return once(work)[1]
