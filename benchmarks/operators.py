"""What the effective operators cost: `python -m benchmarks.operators`."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import ehijax as ehi
from benchmarks import workloads
from benchmarks.timing import Target, in_own_process, once
from ehijax.physics.interactions.operators import OPERATORS


class NewMass(NamedTuple):
    """The median CPU seconds for one new mass."""

    spin_independent: float
    operators: float


def all_operators() -> ehi.Operators:
    """Every operator, on protons and on neutrons."""
    proton, neutron = np.random.default_rng(0).uniform(-1, 1, (2, len(OPERATORS)))
    return ehi.Operators(*(dict(zip(OPERATORS, c, strict=True)) for c in (proton, neutron)))


def xenon() -> ehi.Detector:
    """Natural xenon with five events, in a window that takes in both shell-model minima."""
    return ehi.detector_from_dict(
        {
            "format": 1,
            "name": "xenon",
            "target": "Xe",
            "exposure_kg_day": 1e4,
            "window": [5.0, 300.0],
            "resolution": {"kind": "gaussian", "variance": [0.0, 0.1]},
            "events": [8.0, 21.0, 47.0, 130.0, 248.0],
            "background": {"total": 1.0, "spectrum": [[5.0, 1 / 295], [300.0, 1 / 295]]},
        }
    )


def new_mass(work: Callable[[ehi.Likelihood], object] = ehi.best_fit, repeats: int = 15) -> NewMass:
    """The time to build the likelihood for another mass and do `work` on it, once compiled."""
    detector, models = xenon(), (ehi.SpinIndependent(), all_operators())

    def seconds(mass: float, model: ehi.Interaction) -> float:
        start = time.process_time()
        jax.block_until_ready(work(ehi.Likelihood(detector, ehi.Wimp(mass, interaction=model))))
        return time.process_time() - start

    # The two take turns, so that both meet the same load. The first mass compiles.
    times = [[seconds(mass, x) for x in models] for mass in np.linspace(100, 200, repeats + 1)]
    return NewMass(*map(float, np.median(times[1:], axis=0)))


def main() -> None:
    """Print both times and their ratio, for the table alone and with its fit."""
    for name, found in (("table", new_mass(lambda _: None)), ("table and fit", new_mass())):
        print(
            f"A new mass on xenon, {name}: {1e3 * found.spin_independent:.1f} ms spin-independent,"
            f" {1e3 * found.operators:.1f} ms with all operators;"
            f" ratio {found.operators / found.spin_independent:.2f}"
        )


if __name__ == "__main__":
    main()


def first_gradients() -> Iterator[Target]:
    """The first gradient through a fit on CaWO4, and the first fit, each in a new process."""
    for jitted, how in ((False, "grad"), (True, "jit and grad")):
        (fit, _), (gradient, memory) = (in_own_process(_first, x, jitted) for x in (False, True))
        name = f"the first gradient through a fit with operators on CaWO4, by {how}"
        unit, check = f"× the first fit{' under jit' * jitted}", f"process {memory:.2f} GB"
        yield Target(name, gradient, gradient / fit, unit, 3, False, check)


def _first(gradient: bool, jitted: bool) -> float:
    detector = workloads.ideal("CaWO4", (2.0, 40.0), 0.3).with_events([2.5, 4.0, 11.0])

    def fit(coupling: float) -> jax.Array:
        model = ehi.Operators(proton={1: 1.0, 11: coupling}, neutron={1: 1.0})
        return ehi.best_fit(ehi.Likelihood(detector, ehi.Wimp(20.0, 0.0, model))).neg2_log_l

    work = jax.grad(fit) if gradient else fit
    return once(lambda: (jax.jit(work) if jitted else work)(30.0))[1]
