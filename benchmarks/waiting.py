"""What a user waits for before any result: importing, compiling, and simulating tables."""

import dataclasses
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

import jax
import numpy as np

import ehijax as ehi
from benchmarks import workloads
from benchmarks.timing import Target, compilations, once
from benchmarks.workloads import WIMP

_LOAD = "import numpy as np, ehijax as ehi; d = ehi.load_detector('cdms-ii-si'); w = ehi.Wimp(9.0)"
_BAND = f"{_LOAD}; ehi.confidence_band(ehi.Likelihood(d, w), np.linspace(10, 1000, 100))"
_INTERVAL = f"""{_LOAD}
import time
from benchmarks.timing import peak_memory
ehi.configure()
d = d.with_events(np.linspace(7.1, 20, 2000))
ehi.upper_limit(d, w, [600.0])
start = time.perf_counter()
ehi.upper_limit(d, w, [600.0], method="optimum-interval")
print(time.perf_counter() - start, peak_memory())
"""


def first_calls(quick: bool) -> Iterator[Target]:
    """New processes, with a cache that starts empty."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        # Matplotlib's list of fonts is made once for each user, and the imports need it too.
        settings["MPLCONFIGDIR"] = f"{folder}/matplotlib"

        def run(cache: str, *arguments: str) -> tuple[str, float]:
            line, own = [sys.executable, *arguments], {"XDG_CACHE_HOME": f"{folder}/{cache}"}
            return once(lambda: subprocess.check_output(line, env=settings | own, text=True))

        def median(caches: str, *arguments: str) -> float:
            return float(np.median([run(cache, *arguments)[1] for cache in caches]))

        imports = median("xxxxx", "-c", "import jax, optax, matplotlib.pyplot")
        band = "-m", "ehijax", "band", "cdms-ii-si", "--mass", "9", "--out", f"{folder}/results"
        for name, seconds, bound in (
            ("the README's command, empty cache", median("a" if quick else "abc", *band), 4),
            ("the same again", median("aaa", *band), 1.75),
            ("a first band in the library", median("d" if quick else "def", "-c", _BAND), 4),
        ):
            check = f"the imports take {imports:.2f} s"
            yield Target(name, seconds, seconds / imports, "× the imports", bound, False, check)
        unsaved = "-c", "import sys; from ehijax.cli import main; main(sys.argv[1:])", *band[2:]
        run("h", *unsaved)
        seconds, name = median("hhh", *unsaved), "the command again, with JAX's cache alone"
        yield Target(name, seconds, seconds / imports, "× the imports", None, False)
        if quick:
            return
        (first, memory), (later, _) = (
            map(float, run("g", "-c", _INTERVAL)[0].split()) for _ in "12"
        )
        name, check = "the optimum interval's first call, 2,000 events", f"process {memory:.2f} GB"
        yield Target(name, first, first / imports, "× the imports", None, False, check)
        yield Target("the same in a later run", later, later / first, "× the first", 0.1, False)


def edits(quick: bool) -> Iterator[Target]:
    """Changes after a first run, and the programs that each compiles."""
    compiled = compilations()
    silicon = ehi.load_detector("cdms-ii-si")

    def work(detector: ehi.Detector, speeds: int = 100, levels: int = 2, more: int = 3) -> None:
        lik, v = ehi.Likelihood(detector, WIMP), np.linspace(10, 1000, speeds)
        ehi.confidence_band(lik, v, np.arange(1.0, levels + 1))
        ehi.profile_scan(lik, v, np.geomspace(1e-28, 1e-23, more))
        ehi.parameter_map(lik, {"mass": np.linspace(6, 12, more)})

    def shorter(points: int) -> ehi.Detector:
        (element,) = silicon.elements
        curve = jax.tree.map(
            lambda x: np.delete(x, range(1, 1 + points)), element.observed_efficiency
        )
        elements = (dataclasses.replace(element, observed_efficiency=curve),)
        return dataclasses.replace(silicon, elements=elements)

    def counted(name: str, changes: Callable[[], object]) -> Target:
        before = len(compiled)
        seconds = once(changes)[1]
        return Target(name, seconds, len(compiled) - before, "programs compiled", 0, False)

    work(silicon)
    yield counted(
        "other numbers of speeds, levels, heights and masses; another name",
        lambda: work(dataclasses.replace(silicon, name="another"), 50, 3, 5),
    )
    variations = [*(silicon.with_events(np.geomspace(8, 20, n)) for n in range(1, 9)), shorter(2)]
    yield counted("1 to 8 events, and a shorter curve", lambda: list(map(work, variations)))

    def descend(detector: ehi.Detector) -> None:
        lik = ehi.Likelihood(detector, WIMP)
        ehi.best_fit(lik, method="multistart")
        ehi.profile_scan(lik, [500.0], [1e-25], method="multistart")

    descend(silicon)
    yield counted("the same by multistart", lambda: list(map(descend, variations)))

    detector, halo = workloads.scaled(10), ehi.StandardHalo()
    sigma = 23 / ehi.expected_events(detector, WIMP, lambda v: halo.eta(v, WIMP, 1.0))
    count, v, compiling, seconds = 20 if quick else 200, np.linspace(400, 800, 20), 0, 0.0
    for toy in ehi.simulate(detector, WIMP, lambda v: halo.eta(v, WIMP, sigma), seed=0, size=count):
        before = len(compiled)
        seconds += once(lambda toy=toy: ehi.confidence_band(ehi.Likelihood(toy, WIMP), v))[1]
        compiling += len(compiled) > before
    name = f"{count} experiments of about 30 events, a band each"
    yield Target(name, seconds, compiling, "of them compile", 3, False)
