"""How often the band holds the true halo: python -m benchmarks.coverage [--experiments N]."""

import argparse
from collections.abc import Callable

import numpy as np
from ehijax.inference.chunks import Monitor

import ehijax as ehi
from benchmarks import workloads
from benchmarks.workloads import WIMP
from ehijax.core.pytree import to_numpy
from ehijax.inference import calibration, toys
from ehijax.inference.methods import table_optimum
from ehijax.solvers import ensemble

SPEEDS = np.array([450.0, 500.0, 550.0, 600.0, 700.0])
DELTA_L, CL = np.array([1.0, 2.7]), np.array([0.6827, 0.9])


def standard(v: np.ndarray) -> np.ndarray:
    return np.asarray(ehi.StandardHalo().eta(v, WIMP, 1e-41))


def step(v: np.ndarray) -> np.ndarray:
    return 1e-26 * (v < 575)


HALOS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "standard": standard,
    "standard and a stream": lambda v: standard(v) + 3 * step(v),
    "one step": step,
}


def measure(
    halo: Callable[[np.ndarray], np.ndarray], signal: int, experiments: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The coverage of the plain and of the calibrated band, each of shape (levels, speeds)."""
    detector = workloads.scaled(signal / 3)
    problem, _, response, _ = toys.toy_table(ehi.Likelihood(detector, WIMP))
    pins, (rows, table, _) = response.columns(SPEEDS), to_numpy(problem)
    edges = response.detectors[0].bins.edges
    expected = np.asarray(ehi.expected_events(detector, WIMP, halo, edges=edges))
    factor = signal / expected.sum()
    # A band holds η = 0 where its lower edge is open, and so where it holds a negligible η.
    truth = ensemble.Pins(pins, np.maximum(factor * halo(SPEEDS), 1e-40))
    draws = ensemble.draw(
        rows, rows.offset + factor * expected, experiments, np.random.default_rng(1)
    )
    rises = ensemble.minima(problem, draws, truth, 0).delta_l

    def critical(seed: int) -> np.ndarray:
        own = problem._replace(rows=problem.rows._replace(events=draws.events[seed] * 1.0))
        column, drop = to_numpy(table_optimum(own, 24))
        column, events = column[drop > 0], (drop * table.cost[column])[drop > 0]
        weight = calibration.smoothed(problem, table.position[column], events, np.zeros(0))
        return calibration.quantiles(problem, pins, weight, CL, DELTA_L, count, seed, Monitor())[0]

    calibrated = np.array([critical(seed) for seed in range(experiments)])
    return tuple(np.mean(rises[:, None] <= c, axis=0) for c in (DELTA_L[:, None], calibrated))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=400)
    parser.add_argument("--toys", type=int, default=200, help="in each experiment's calibration")
    parser.add_argument("--signal", type=int, nargs="+", default=(3, 30), help="expected events")
    arguments = parser.parse_args()
    print(f"Coverage in percent at {', '.join(f'{v:g}' for v in SPEEDS)} km/s\n")
    print("| true halo | events | 68%, χ² | 68%, calibrated | 90%, χ² | 90%, calibrated |")
    print("|---|---|---|---|---|---|")
    for signal in arguments.signal:
        for name, halo in HALOS.items():
            found = np.stack(measure(halo, signal, arguments.experiments, arguments.toys), axis=1)
            cells = [" ".join(f"{100 * x:.0f}" for x in row) for row in found.reshape(4, -1)]
            print(f"| {name} | {signal} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
