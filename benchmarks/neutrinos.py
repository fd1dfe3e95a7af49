"""What ten backgrounds of neutrinos cost a band: `python -m benchmarks.neutrinos`."""

import time

import numpy as np

import ehijax as ehi

SPEEDS, HALO = np.linspace(150.0, 750.0, 40), ehi.StandardHalo()
PLAN = {"format": 1, "name": "xenon", "target": "Xe", "window": [2, 50], "events": []}
PLAN |= {"exposure_kg_day": 20 * 365_250, "resolution": {"kind": "gaussian", "variance": [0, 0.09]}}


def pair(cross_section: float, **how: object) -> list[ehi.Detector]:
    """One set of data, with one fitted background in the shape of all neutrinos, and with ten."""
    plan = ehi.detector_from_dict(PLAN | {"neutrinos": True})
    seen = ehi.simulate(plan, ehi.Wimp(50.0), HALO, cross_section=cross_section, **how)
    edges = np.geomspace(2, 50, 33)
    density = plan.data.background_in(edges) / np.diff(edges)
    x = np.concatenate([edges[:1], np.sqrt(edges[1:] * edges[:-1]), edges[-1:]])
    one = {"spectrum": np.column_stack([x, np.pad(density, 1, "edge")]), "uncertainty": 0.04}
    keys = {"events": seen.events}
    if seen.asimov:
        one = {"per_bin": seen.data.background_in(), "uncertainty": 0.04}
        bins = {"kind": "poisson", "edges": seen.bins.edges, "values": seen.bins.values}
        keys = {"events": None, "bins": bins, "asimov": True}
    return [ehi.detector_from_dict(PLAN | keys | {"background": one}), seen]


def seconds(detectors: list[ehi.Detector]) -> np.ndarray:
    """The median CPU seconds of a likelihood and its band. They take turns after compiling."""

    def timed(detector: ehi.Detector, mass: float) -> float:
        start = time.process_time()
        ehi.confidence_band(ehi.Likelihood(detector, ehi.Wimp(mass)), SPEEDS)
        return time.process_time() - start

    times = [[timed(x, mass) for x in detectors] for mass in (50.0, 49.9, 50.1, 50.2)]
    return np.median(times[1:], axis=0)


def main() -> None:
    """Print the table."""
    print("| data | one background | ten | ratio |\n|---|---|---|---|")
    drawn = [pair(x, seed=1) for x in (1e-49, 3e-47, 1e-45, 1e-44)]
    for detectors in (*drawn, pair(3e-47, asimov=True)):
        name = "Asimov" if detectors[1].asimov else f"{len(detectors[1].events):,} events"
        one, ten = seconds(detectors)
        print(f"| {name} | {one:.2f} s | {ten:.2f} s | {ten / one:.1f} |")


if __name__ == "__main__":
    main()
