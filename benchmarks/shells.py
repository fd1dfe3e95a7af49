"""What Galactic shells cost beside steps: `python -m benchmarks.shells`."""

import time
from typing import NamedTuple

import numpy as np

import ehijax as ehi
from benchmarks import workloads


class NewMass(NamedTuple):
    """The median CPU seconds for one new mass, and the largest gap of the shells."""

    steps: float  #: the table, the fit, and the band on η̃ at two levels
    shells: float  #: the same, and the band on the amplitude η̃¹ too
    gap: float


def new_mass(repeats: int = 11) -> NewMass:
    """Both bases on the same data and speeds, once compiled."""
    detector, (v, _), gaps = ehi.load_detector("cdms-ii-si"), workloads.grid(100), []

    def seconds(mass: float, basis: ehi.GalacticShells | None, *quantities: str) -> float:
        start = time.process_time()
        lik = ehi.Likelihood(detector, ehi.Wimp(mass), basis=basis)
        gaps.extend(ehi.confidence_band(lik, v, quantity=x).gap.max() for x in quantities)
        return time.process_time() - start

    # The two take turns, so that both meet the same load. The first mass compiles.
    cases = (None, "average"), (ehi.GalacticShells(), "average", "modulation")
    times = [[seconds(mass, *x) for x in cases] for mass in np.linspace(9, 9.2, repeats + 1)]
    steps, shells = np.median(times[1:], axis=0)
    return NewMass(float(steps), float(shells), float(max(gaps)))


def main() -> None:
    """Print both times and their ratio."""
    steps, shells, gap = new_mass()
    print(
        f"A new mass on CDMS-II-Si: {1e3 * steps:.0f} ms with steps, {1e3 * shells:.0f} ms with"
        f" shells and both bands; ratio {shells / steps:.2f}, largest gap {gap:.1g}"
    )


if __name__ == "__main__":
    main()
