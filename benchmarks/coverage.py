"""How often each interval holds the truth: python -m benchmarks.coverage [--experiments N].

A calibrated band holds the truth if the toys of that point accept it. So its table tests just that
point in each experiment, which is far quicker than finding the edges. `--bands` finds them too.
"""

import argparse
import itertools
from collections.abc import Iterator

import jax
import numpy as np

import ehijax as ehi
from benchmarks import workloads
from benchmarks.intervals import CL, DELTA_L, KINDS, SHAPES, Halo, accepted, true_halo
from benchmarks.workloads import WIMP
from ehijax.core.sizes import padded, size_class
from ehijax.likelihood.model import table_of, with_setup
from ehijax.profile.halo_sets.base import HaloSet
from ehijax.profile.neyman import Calibrated, Points
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import HaloAt
from ehijax.profile.toys import finely_binned, toy_setup
from ehijax.runtime.programs import program
from ehijax.runtime.runs import Monitor
from ehijax.solvers import ensemble, exchange
from ehijax.solvers.active_set import Solution, slots_for
from ehijax.solvers.columns.nodes import Nodes
from ehijax.solvers.pins import StepPin
from ehijax.solvers.problem import Columns, Problem, Rows

SPEEDS = np.array([450.0, 500.0, 550.0, 600.0, 700.0, 800.0])
#: A band holds η = 0 where its lower edge is open, and so where it holds a negligible η.
NO_HALO = 1e-45
_LEVELS = "68%, χ² | 68%, calibrated | 90%, χ² | 90%, calibrated"


def germanium(signal: int) -> ehi.Detector:
    """Fifteen bins, with a falling background of 100 events that is known to 10%."""
    shape = np.exp(-np.arange(15) / 8)
    return ehi.detector_from_dict(
        {
            "format": 1,
            "name": "germanium",
            "target": "Ge",
            "exposure_kg_day": 100.0,
            "resolution": {"kind": "gaussian", "sigma": 0.2},
            "bins": {"kind": "poisson", "edges": np.linspace(2, 14, 16), "values": [0] * 15},
            "background": {"per_bin": 100 * shape / shape.sum(), "uncertainty": 0.1},
        }
    )


DETECTORS = {"CDMS-II-Si": lambda signal: workloads.scaled(signal / 3), "germanium": germanium}


@program(static=("slots",))
def _pinned_fit(problem: Problem, pins: Columns, eta: np.ndarray, slots: int) -> Solution:
    pin = (nodes := Nodes(problem)).pin(StepPin(pins), eta)
    start = pin.met_by(nodes.fill(pin, nodes.start(slots)))
    return exchange.solve(nodes, pin, start, 1e-5)[0].solution


def _hypotheses(
    problem: Problem, pins: Columns, eta: np.ndarray, draws: ensemble.Draws
) -> Iterator[np.ndarray]:
    """For each experiment, γ of every row under its best fit through each true point."""
    table = problem.columns
    for row, events, offset, quadratic in zip(*draws, strict=True):
        size = size_class(int(np.sum((events > 0) | quadratic)))
        row, events, offset, quadratic = (
            padded(x[:size], size) for x in (row, events, offset, quadratic)
        )
        own = problem._replace(
            rows=Rows(events, offset, quadratic),
            columns=table._replace(response=table.response[:, row]),
        )
        pinned = pins._replace(response=pins.response[:, row])
        index, weight = jax.device_get(_pinned_fit(own, pinned, eta, slots_for(size, 1)))
        on_table = table.response.take(index, axis=0, mode="clip")
        response = np.where(index[..., None] < len(table.cost), on_table, pins.response[None])
        yield problem.rows.offset + np.sum(weight[..., None] * response, axis=0)


def coverage(detector: ehi.Detector, halo: Halo, experiments: int, count: int) -> np.ndarray:
    """That of the plain and the calibrated band, of shape (levels, 2, speeds)."""
    profile, quantity = profile_of(lik := ehi.Likelihood(detector, WIMP)), HaloAt(SPEEDS)
    table = table_of(with_setup(lik, toy_setup(lik, HaloSet.toy_nodes)))
    problem, pins = table.problem, table.candidates.columns(SPEEDS)
    eta = np.maximum(halo(SPEEDS), NO_HALO)
    signal = ehi.expected_events(detector, WIMP, halo, edges=finely_binned(detector).edges)
    gamma = problem.rows.offset + table.background.columns.response.sum(axis=0)
    gamma += padded(np.asarray(signal), len(gamma))
    draws = ensemble.draw(problem.rows, gamma, experiments, np.random.default_rng(1))
    which, speed = np.indices((experiments, len(SPEEDS))).reshape(2, -1)
    each = jax.tree.map(lambda x: x[which], draws)
    rise = ensemble.minima(
        table.columns, each, (ensemble.Pins(StepPin(pins), speed), eta[speed])
    ).delta_l

    gamma = np.concatenate(list(_hypotheses(problem, pins, eta, draws)))
    points = Points(gamma, None, speed, eta[speed], rise, which)
    p, tested = np.ones(len(rise)), rise > 1e-3  # no toy has a ΔL below zero
    points = jax.tree.map(lambda x: x[tested], points)
    p[tested], gap = Calibrated(profile, count, 0, Monitor()).p_values(quantity, points)
    assert gap.max() < 1e-3, gap.max()
    held = accepted(rise, p, count).reshape(experiments, -1, 2, 2)
    return held.mean(axis=0).transpose(1, 2, 0)


def band_coverage(detector: ehi.Detector, halo: Halo, experiments: int, count: int) -> np.ndarray:
    """The same from whole experiments with their events, and the edges of `confidence_band`."""
    truth, held = halo(SPEEDS), []
    for seed, data in enumerate(ehi.simulate(detector, WIMP, halo, seed=2, size=experiments)):
        lik = ehi.Likelihood(data, WIMP)
        plain = ehi.confidence_band(lik, SPEEDS, DELTA_L)
        bands = plain, ehi.confidence_band(lik, SPEEDS, cl=CL, calibrate=count, seed=seed)
        held.append(np.stack([(x.lower <= truth) & (truth <= x.upper) for x in bands], axis=1))
    return np.mean(held, axis=0)


def pointwise(arguments: argparse.Namespace) -> None:
    """Print the table of the pointwise band."""
    measure = band_coverage if arguments.bands else coverage
    experiments = arguments.experiments or (200 if arguments.bands else 600)
    toys = arguments.toys or (59 if arguments.bands else 39)
    print(f"Coverage in percent at {', '.join(f'{v:g}' for v in SPEEDS)} km/s\n")
    print(f"| detector | true halo | signal | {_LEVELS} |\n{'|---' * 7}|")
    for name, signal, shape in itertools.product(
        arguments.detectors, arguments.signal, arguments.halos
    ):
        detector = DETECTORS[name](signal)
        found = measure(detector, true_halo(shape, detector, signal), experiments, toys)
        cells = [" ".join(f"{100 * x:.0f}" for x in row) for row in found.reshape(4, -1)]
        print(f"| {name} | {shape} | {signal} | {' | '.join(cells)} |", flush=True)


def others(kinds: list[str], arguments: argparse.Namespace) -> None:
    """Print the table of the other `kinds` of interval."""
    print(f"\nCoverage in percent for the halos: {', '.join(arguments.halos)}\n")
    print(f"| interval | experiments | {_LEVELS} |\n{'|---' * 6}|")
    for measure, names, usual in map(KINDS.__getitem__, kinds):
        sizes = arguments.experiments or usual, arguments.toys or 59
        found = np.stack([np.mean(list(measure(x, *sizes)), axis=0) for x in arguments.halos], -1)
        for name, own in zip(names, found, strict=True):
            cells = (
                " ".join(f"{100 * x:.0f}" for x in row if x >= 0) for row in own.reshape(4, -1)
            )
            print(f"| {name} | {sizes[0]} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser, kinds = argparse.ArgumentParser(description=__doc__), ["band", *KINDS]
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--experiments", type=int, help="default: to suit each kind")
    parser.add_argument("--toys", type=int, help="at each point")
    parser.add_argument("--halos", nargs="+", choices=SHAPES, default=SHAPES)
    parser.add_argument("--signal", type=int, nargs="+", default=(3, 30), help="for the band")
    parser.add_argument("--detectors", nargs="+", choices=DETECTORS, default=list(DETECTORS))
    parser.add_argument("--bands", action="store_true", help="find each band's edges")
    arguments = parser.parse_args()
    if "band" in arguments.kinds:
        pointwise(arguments)
    if rest := [kind for kind in arguments.kinds if kind != "band"]:
        others(rest, arguments)


if __name__ == "__main__":
    main()
