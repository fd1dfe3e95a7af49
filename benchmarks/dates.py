"""What dates and live time cost: `python -m benchmarks.dates`."""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np

import ehijax as ehi
from benchmarks import workloads

Work = Callable[[ehi.Detector, ehi.Wimp], object]

_SPEEDS = np.linspace(400.0, 780.0, 100)


def _given(halo: object) -> Work:
    return lambda x, wimp: ehi.cross_section_interval(ehi.Likelihood(x, wimp), halo).upper


def _shells(detector: ehi.Detector, wimp: ehi.Wimp) -> object:
    lik = ehi.Likelihood(detector, wimp, basis=ehi.GalacticShells())
    return ehi.confidence_band(lik, _SPEEDS).upper


#: The work without dates, and with them.
CASES = {
    "an interval for one halo": (_given(ehi.StandardHalo()), _given(ehi.GalacticHalo())),
    "a band on shells": (_shells, _shells),
}


def seconds(plain: Work, dated: Work, events: int, repeats: int = 5) -> np.ndarray:
    """The median CPU seconds of each for a new mass. They take turns, and the first compiles."""
    detector = workloads.dated_xenon(events)
    cases = (plain, dataclasses.replace(detector, live=None, dates=None)), (dated, detector)

    def timed(work: Work, data: ehi.Detector, mass: float) -> float:
        start = time.process_time()
        jax.block_until_ready(work(data, ehi.Wimp(mass)))
        return time.process_time() - start

    times = [[timed(*x, mass) for x in cases] for mass in np.linspace(1000, 1100, repeats + 1)]
    return np.median(times[1:], axis=0)


def main() -> None:
    """Print the times and their ratios."""
    print("| work | events | without dates | with them | ratio |\n|---|---|---|---|---|")
    for name, works in CASES.items():
        for events in (3, 30, 300):
            plain, dated = 1e3 * seconds(*works, events)
            row = f"{name} | {events:,} | {plain:.0f} ms | {dated:.0f} ms | {dated / plain:.1f}"
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
