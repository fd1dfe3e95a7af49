"""The default table against a far finer one: python -m benchmarks.table_error [--detectors N]."""

import argparse
import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

import ehijax as ehi
from benchmarks import workloads

SPEEDS = np.linspace(20, 1000, 30)
PAPER = (9, 0, 1), (9, 0, -0.7), (9, 0, -0.8), (3.5, -50, -0.8), (1.3, -200, -0.8)

Case = tuple[ehi.Detector, ehi.Wimp]


def random_cases(target: str, events: int, count: int) -> Iterator[Case]:
    """Events that crowd towards the threshold, and WIMPs of which half are endothermic."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        energies = np.sort(5 + 20 * rng.random(events) ** rng.choice([1, 2, 3]))
        density = rng.choice([0, 0.01, 0.2])
        detector = {
            "format": 1,
            "name": "random",
            "target": target,
            "exposure_kg_day": 100.0,
            "window": [5.0, 25.0],
            "events": energies,
            "background": {"total": 5 * density, "at_events": [density] * events},
            "resolution": {"kind": "gaussian", "sigma": rng.choice([0.2, 0.8, 2])},
        }
        wimp = ehi.Wimp(10 ** rng.uniform(0.7, 2.3), rng.choice([0, -100, -30, 20, 20, 60]))
        yield ehi.detector_from_dict(detector), wimp


def errors(case: Case, nodes: int) -> tuple[float, ...]:
    """The largest differences in the minimum, in ΔL where it is below 10, and in a band's edge.

    Then whether the default results are certified, and whether they took more nodes for that.
    """
    liks = [ehi.Likelihood(*case, nodes=n) for n in (None, nodes)]
    bands = [ehi.confidence_band(lik, SPEEDS) for lik in liks]
    edges, finer = (np.append(band.lower, band.upper) for band in bands)
    closed, upper = (finer > 0) & np.isfinite(finer), np.asarray(bands[1].upper)
    eta = np.median(upper[np.isfinite(upper)]) * np.geomspace(1e-4, 1e3, 40)
    scans = [ehi.profile_scan(lik, SPEEDS, eta) for lik in liks]
    usual, fine = (scan.delta_l for scan in scans)
    return (
        abs(bands[0].fit.neg2_log_l - bands[1].fit.neg2_log_l),
        np.abs(usual - fine)[fine < 10].max(initial=0),
        np.abs(edges[closed] / finer[closed] - 1).max(),
        bands[0].certified and scans[0].certified,
        max(x.fit.likelihood.nodes for x in (bands[0], scans[0])) > liks[0].nodes,
    )


def report(name: str, cases: Iterable[Case], nodes: int) -> None:
    found = []
    for case in cases:
        with contextlib.suppress(ehi.InputError):  # the WIMP cannot produce the events
            found.append(errors(case, nodes))
    minimum, delta_l, edge, certified, refined = np.transpose(found)
    cells = f"{minimum.max():.0e} | {np.median(delta_l):.0e} | {delta_l.max():.0e}"
    counts = f"{certified.sum():.0f} | {refined.sum():.0f}"
    print(f"| {name} | {len(found)} | {cells} | {edge.max():.3%} | {counts} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detectors", type=int, default=100, help="for each target")
    count = parser.parse_args().detectors
    print(
        "| data | cases | minimum | ΔL, median case | ΔL, worst | band edge | certified | refined |"
    )
    print("|---|---|---|---|---|---|---|---|")
    silicon = ehi.load_detector("cdms-ii-si")
    wimps = (ehi.Wimp(mass, delta, ehi.SpinIndependent(r)) for mass, delta, r in PAPER)
    report("CDMS-II-Si, the paper's WIMPs", ((silicon, wimp) for wimp in wimps), 6000)
    for target, events in (("Ge", 4), ("CaWO4", 12)):
        report(f"random, {target}, {events} events", random_cases(target, events, count), 6000)
    for events in (300, 3000):
        report(
            f"{events} simulated events", [(workloads.with_events(events), workloads.WIMP)], 6000
        )


if __name__ == "__main__":
    main()
