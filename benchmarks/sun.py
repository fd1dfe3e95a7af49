"""Capture in the Sun, beside IceCube's limits and beside a band: `python -m benchmarks.sun`."""

import time
from collections.abc import Callable

import jax
import numpy as np

import ehijax as ehi
from ehijax.response.capture import Capture

#: The halo for which the catalogue's rates were derived. It has no escape speed to speak of.
HALO = ehi.StandardHalo(v0=220.0, v_earth=220.0, v_escape=2000.0)

#: IceCube's 90% limits [cm²] at some masses [GeV]: spin-dependent on protons, and spin-independent.
#: They are second-hand: Figs. 7 and 8 of arXiv:1612.05949, traced by github.com/jamesunwin/ADROIT.
PUBLISHED = {
    "icecube-2016-bb": {
        35: (1.42e-38, 7.35e-41),
        100: (4.11e-39, 9.23e-42),
        1000: (3.13e-39, 2.42e-42),
        10000: (6.38e-38, 4.19e-41),
    },
    "icecube-2016-ww": {
        100: (1.19e-40, 2.66e-43),
        1000: (8.23e-41, 6.39e-44),
        10000: (7.21e-39, 4.69e-42),
    },
    "icecube-2016-tautau": {
        20: (7.47e-40, 6.25e-42),
        100: (3.64e-41, 8.10e-44),
        1000: (2.50e-41, 1.94e-44),
        10000: (1.69e-39, 1.10e-42),
    },
}


def ratios(name: str) -> np.ndarray:
    """Our limits over IceCube's: a row for each mass, with the spin-dependent one first."""
    telescope, kinds = ehi.load_detector(name), (ehi.SpinDependent(0.0), ehi.SpinIndependent())
    ours = [
        [ehi.cross_section_limit(telescope, ehi.Wimp(mass, 0.0, x), HALO) for x in kinds]
        for mass in PUBLISHED[name]
    ]
    return np.array(ours) / list(PUBLISHED[name].values())


def seconds(*works: Callable[[ehi.Wimp], object]) -> np.ndarray:
    """The median CPU seconds of each for a new mass. They take turns, and the first compiles."""

    def timed(work: Callable[[ehi.Wimp], object], mass: float) -> float:
        start = time.process_time()
        jax.block_until_ready(work(ehi.Wimp(mass)))
        return time.process_time() - start

    times = [[timed(x, mass) for x in works] for mass in np.geomspace(25, 2500, 10)]
    return np.median(times[1:], axis=0)


def main() -> None:
    """Print both tables."""
    print("| entry | mass [GeV] | spin-dependent | spin-independent |\n|---|---|---|---|")
    for name, masses in PUBLISHED.items():
        cells = (", ".join(f"{x:.2f}" for x in column) for column in ratios(name).T)
        print(f"| `{name}` | {', '.join(map(str, masses))} | {' | '.join(cells)} |")

    silicon, sun = ehi.load_detector("cdms-ii-si"), ehi.load_detector("icecube-2016-tautau")
    v, any_halo = np.linspace(10, 1000, 100), ehi.HaloFamily(rho=0.3)

    def band(wimp: ehi.Wimp, **against: object) -> object:
        return ehi.confidence_band(ehi.Likelihood(silicon, wimp), v, **against).upper

    def limit(name: str) -> Callable[[ehi.Wimp], object]:
        both = ehi.load_detector(name), sun
        return lambda wimp: ehi.cross_section_limit(both, wimp, any_halo, v_max=1000.0)

    works = {
        "a plain band": band,
        "the Sun's row": Capture,
        "`capture_rate`": lambda x: ehi.capture_rate(x, HALO, cross_section=1e-44),
        "that band against a telescope": lambda x: band(x, against=sun),
        "the limit for any halo, with a count": limit("xenon1t-2018"),
        "the same with the gaps of `lz-2024`": limit("lz-2024"),
    }
    found = seconds(*works.values())
    print("\n| work for a new mass | CPU time | plain bands |\n|---|---|---|")
    for name, own in zip(works, found, strict=True):
        print(f"| {name} | {1e3 * own:.0f} ms | {own / found[0]:.2g} |")


if __name__ == "__main__":
    main()
