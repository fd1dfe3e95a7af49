"""XENONnT against the CDMS-II-Si signal: python -m benchmarks.releases FOLDER [--out DIR].

It prints the verdict on each WIMP of arXiv:1507.03902, and draws the manual's figure.
"""

import argparse
from pathlib import Path

import numpy as np

import ehijax as ehi
from benchmarks import workloads
from benchmarks.timing import Target, timed

#: Mass [GeV], δ [keV] and f_n/f_p.
WIMPS = (9, 0, 1), (9, 0, -0.7), (9, 0, -0.8), (3.5, -50, -0.8), (1.3, -200, -0.8)


def yields() -> Target:
    """A limit at a new mass with two yields profiled, on an invented release of 81 bins."""
    free, masses = workloads.release(2, 1), iter(np.linspace(6, 7, 50))
    plain, profiled = (
        timed(lambda x=x: ehi.cross_section_limit(x, ehi.Wimp(next(masses)), ehi.StandardHalo()), 1)
        for x in (free.at_shapes(), free)
    )
    name = "a limit with two yields profiled"
    return Target(name, profiled.run, profiled.run / plain.run, "× one without", 30, False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="+", help="of the two releases of XENONnT")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the figure")
    arguments = parser.parse_args()
    silicon = ehi.load_detector("cdms-ii-si")
    nulls = [
        ehi.load_detector(x, data=arguments.folder) for x in ("xenonnt-s2only", "xenonnt-cevns")
    ]
    print("| mass [GeV] | δ [keV] | f_n/f_p | S2-only | CEvNS |\n|---|---|---|---|---|")
    for mass, delta, ratio in WIMPS:
        lik = ehi.Likelihood(silicon, ehi.Wimp(mass, delta, ehi.SpinIndependent(ratio, "helm")))
        band = ehi.confidence_band(lik, [500.0])
        cells = " | ".join(f"{ehi.compare(band, x).delta_l:.1f}" for x in nulls)
        print(f"| {mass:g} | {delta:g} | {ratio:g} | {cells} |", flush=True)
        if ratio == -0.7:
            arguments.out.mkdir(parents=True, exist_ok=True)
            found = ehi.compare(ehi.confidence_band(lik, np.linspace(300, 800, 41)), nulls[0])
            ehi.plot.draw(found).figure.savefig(arguments.out / "xenonnt.png", dpi=200)


if __name__ == "__main__":
    main()
