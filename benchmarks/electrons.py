"""Electron limits beside the published ones: python -m benchmarks.electrons [--data FOLDER]."""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import ehijax as ehi
from benchmarks.timing import Target, in_own_process, once, timed

USUAL, FAST = ehi.StandardHalo(), ehi.StandardHalo(v0=230, v_earth=240, v_escape=600)
RECOMMENDED = ehi.StandardHalo(v0=238, v_earth=250.2)


class Case(NamedTuple):
    """An entry's 90% limits [cm²] by mass [GeV], and what they are compared with."""

    entry: str
    table: str
    mediator: float | None
    halo: ehi.StandardHalo
    limits: dict[float, float]


#: Those of XENON1T's electrons and DAMIC-M are the collaborations' files; the rest are second-hand.
PUBLISHED = [
    Case(
        "xenon10-s2",
        "essig",
        None,
        USUAL,
        {0.01: 6.83e-37, 0.03162: 1.07e-37, 0.1: 1.3e-38, 1: 2.81e-38},
    ),
    Case(
        "xenon10-s2",
        "essig",
        0,
        USUAL,
        {0.01: 4.91e-35, 0.03162: 2.4e-35, 0.1: 4.6e-35, 1: 3.78e-34},
    ),
    Case(
        "xenon10-s2",
        "coulomb",
        None,
        USUAL,
        {0.01: 6.83e-37, 0.03162: 1.07e-37, 0.1: 1.3e-38, 1: 2.81e-38},
    ),
    Case("xenon100-s2", "essig", None, USUAL, {0.03162: 4.26e-37, 0.1: 1.36e-38, 1: 2.93e-38}),
    Case("xenon100-s2", "essig", 0, USUAL, {0.03162: 5.58e-33, 0.1: 1.68e-33, 1: 7e-33}),
    Case(
        "xenon1t-s2", "essig", None, USUAL, {0.1: 1.85e-40, 0.2: 1.16e-40, 1: 2.49e-40, 10: 2.1e-39}
    ),
    Case(
        "xenon1t-s2",
        "coulomb",
        None,
        USUAL,
        {0.1: 1.85e-40, 0.2: 1.16e-40, 1: 2.49e-40, 10: 2.1e-39},
    ),
    Case(
        "xenon1t-s2-energy",
        "ibe",
        None,
        USUAL,
        {0.15: 2.76e-36, 0.3: 1.83e-37, 0.5: 3.51e-38, 1: 1.45e-39},
    ),
    Case(
        "sensei-2020",
        "lindhard",
        None,
        FAST,
        {0.005: 1.54e-36, 0.01: 5.31e-37, 0.1: 1.58e-36, 1: 1.43e-35},
    ),
    Case(
        "sensei-2020",
        "lindhard",
        0,
        FAST,
        {0.005: 1.06e-35, 0.01: 6.56e-36, 0.1: 2.45e-35, 1: 2.19e-34},
    ),
    Case(
        "damic-m-2025",
        "lindhard",
        None,
        RECOMMENDED,
        {0.002: 4.53e-36, 0.009: 8.07e-39, 0.1389: 2.4e-38, 1: 1.59e-37},
    ),
    Case(
        "damic-m-2025",
        "lindhard",
        0,
        RECOMMENDED,
        {0.002: 8.18e-36, 0.009: 1.12e-37, 0.1389: 5.24e-37, 1: 3.56e-36},
    ),
]


def speed() -> Iterator[Target]:
    """A band for XENON100's ten bins of electrons, against one for XENON1T's single count."""
    (nuclear, electron) = (in_own_process(_band, x)[0] for x in (False, True))
    for index, work in enumerate(("a first band", "a new mass")):
        ratio, name = electron[index] / nuclear[index], f"{work} for electrons in xenon"
        yield Target(name, electron[index], ratio, "× a nuclear one", 2, False)


def _band(is_electronic: bool) -> tuple[float, float]:
    masses = iter(np.linspace(1, 1.2, 50))

    def band() -> ehi.Band:
        wimp, name = ehi.Wimp(20 * next(masses)), "xenon1t-2018"
        if is_electronic:
            wimp, name = ehi.Wimp(wimp.mass / 200, 0.0, ehi.ElectronScattering()), "xenon100-s2"
        lik = ehi.Likelihood(ehi.load_detector(name), wimp)
        return ehi.confidence_band(lik, np.linspace(200, 1000, 81))

    return once(band)[1], timed(band).run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of p100K.dat, without which DAMIC-M is left out")
    data = parser.parse_args().data
    print("| entry | table, mediator | mass [MeV] | published [cm²] | ehijax / published |")
    print("|---" * 5 + "|")
    for entry, table, mediator, halo, limits in PUBLISHED:
        if entry == "damic-m-2025" and not data:
            continue
        detector = ehi.load_detector(entry, data=data)
        tables = {detector.elements[0].name: table}
        own = ehi.Migdal() if table == "ibe" else ehi.ElectronScattering(mediator, tables)
        ours = {x: ehi.cross_section_limit(detector, ehi.Wimp(x, 0.0, own), halo) for x in limits}
        cells = [(f"{1e3 * x:.0f}", f"{y:.3g}", f"{ours[x] / y:.2f}") for x, y in limits.items()]
        kind = (
            "Migdal" if table == "ibe" else f"{table}, {'heavy' if mediator is None else 'light'}"
        )
        print(f"| `{entry}` | {kind} |", *(", ".join(x) + " |" for x in zip(*cells, strict=True)))


if __name__ == "__main__":
    main()
