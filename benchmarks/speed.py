"""The measurements. Each yields rows whose ratios are taken within the run."""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from ehijax.core.batching import map_devices
from ehijax.inference.chunks import Monitor

import ehijax as ehi
from benchmarks import peers, workloads
from benchmarks.timing import in_own_process, once, timed
from benchmarks.workloads import WIMP
from ehijax.inference import calibration
from ehijax.inference.methods import table_optimum
from ehijax.likelihood.model import table_of
from ehijax.solvers import certificate, exchange, problem

#: An answer is right if its −2 ln L is this close to the certified one.
RIGHT = 0.01


class Contender(NamedTuple):
    name: str
    points: int
    seconds_per_point: float
    compile_seconds: float
    right: float | None  #: the share of the common sample


class Target(NamedTuple):
    work: str
    seconds: float
    ratio: float
    unit: str
    bound: float
    at_least: bool
    check: str = ""

    @property
    def met(self) -> bool:
        return bool(self.ratio >= self.bound if self.at_least else self.ratio <= self.bound)


class Run:
    """One run of the benchmark. The scan comes first, as the rest is measured against it."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.detector = ehi.load_detector("cdms-ii-si")
        self.likelihood = ehi.Likelihood(self.detector, WIMP)
        self.contenders = {row.name: row for row in self._contenders()}
        self.clarabel = self.contenders["CVXPY + Clarabel"].seconds_per_point

    def _contenders(self) -> Iterator[Contender]:
        lik, (v, eta) = self.likelihood, workloads.grid(100)
        exact = timed(lambda: ehi.profile_scan(lik, v, eta))
        truth = np.asarray(exact.result.delta_l + exact.result.fit.neg2_log_l)
        self.largest_gap = float(exact.result.gap.max())
        stride = 4 if self.quick else 1
        chosen = np.random.default_rng(0).choice(
            100 // stride * 100, 20 if self.quick else 200, False
        )
        sample = chosen // 100 * stride, chosen % 100

        def right(values: np.ndarray) -> float:
            return float(np.mean(np.abs(values - truth[sample]) < RIGHT))

        def peer(name: str, solve: Callable[[float, float], float]) -> Contender:
            _, first = once(lambda: solve(v[50], eta[50]))
            points = list(zip(v[sample[0]], eta[sample[1]], strict=True))
            values, seconds = once(lambda: [solve(*point) for point in points])
            each = seconds / len(points)
            return Contender(name, len(points), each, max(first - each, 0), right(np.array(values)))

        tables = workloads.tables(lik)
        yield peer("the paper's recipe", lambda *point: peers.basin_hopping(tables, *point))
        yield peer("CVXPY + Clarabel", peers.ClarabelPinned(tables))
        scan, run, first = timed(
            lambda: ehi.profile_scan(lik, v[::stride], eta, method="multistart"), repeats=1
        )
        values = np.repeat(scan.delta_l + scan.fit.neg2_log_l, stride, axis=0)[sample]
        yield Contender(
            "ehijax multistart", scan.gap.size, run / scan.gap.size, first, right(values)
        )
        # The certified answers are the yardstick, so theirs is the share that is certified.
        certified = float(np.mean(np.asarray(exact.result.gap)[sample] <= certificate.CERTIFIED))
        yield Contender(
            "ehijax exchange", truth.size, exact.run / truth.size, exact.compile, certified
        )
        floor = timed(_one_pass(lik, v, eta))
        yield Contender(
            "one pass over q(v)", truth.size, floor.run / truth.size, floor.compile, None
        )

    def scans(self) -> Iterator[Target]:
        recipe, multistart = (
            self.contenders[k] for k in ("the paper's recipe", "ehijax multistart")
        )
        each = self.contenders["ehijax exchange"].seconds_per_point
        check = f"largest gap {self.largest_gap:.1g}"
        yield Target(
            "100 × 100 scan", 1e4 * each, self.clarabel / each, "× Clarabel", 100, True, check
        )
        yield Target(
            "the same by multistart",
            1e4 * multistart.seconds_per_point,
            recipe.seconds_per_point / multistart.seconds_per_point,
            "× the recipe",
            100,
            True,
            f"{multistart.right:.1%} right, the recipe {recipe.right:.1%}",
        )
        size = 300 if self.quick else 1000
        (seconds, gap), memory = in_own_process(_large_scan, size)
        work, ratio = f"{size} × {size} scan", seconds / size**2 / each
        yield Target(
            work, seconds, ratio, "× the time per point", 1, False, f"largest gap {gap:.1g}"
        )
        yield Target("its process", seconds, memory, "GB", 2, False)

    def new_mass(self) -> Iterator[Target]:
        v, masses = workloads.grid(100)[0], itertools.count(9.0, 0.01)

        def work() -> ehi.Band:
            return ehi.confidence_band(ehi.Likelihood(self.detector, ehi.Wimp(next(masses))), v)

        band, run, _ = timed(work, repeats=21)
        check = f"largest gap {band.gap.max():.1g}"
        name = "a new mass: tables, fit, two bands"
        yield Target(name, run, run / self.clarabel, "Clarabel points", 10, False, check)

    def many_events(self) -> Iterator[Target]:
        last = None
        for count in (30, 300) if self.quick else (30, 300, 3000, 30000):
            detector = workloads.with_events(count)
            (seconds, alone, value, gap), memory = in_own_process(_large_fit, detector.events)
            name, check = f"fit of {count} events", f"gap {gap:.1g}"
            if count in (300, 3000):
                lik = ehi.Likelihood(detector, WIMP)
                tables = workloads.tables(lik)
                theirs, peer = once(lambda tables=tables: peers.clarabel_fit(tables))
                check += f", Clarabel's minimum {theirs - value:+.1g}"
                yield Target(name, alone, peer / alone, "× Clarabel", 30, True, check)
                yield Target("with its tables", seconds, peer / seconds, "× Clarabel", 30, True)
            if last is not None:
                unit = "× the time of a tenth"
                yield Target(
                    f"tables and {name}", seconds, seconds / last[0], unit, 15, False, check
                )
                unit = "× the memory of a tenth"
                yield Target(
                    "its process", seconds, memory / last[1], unit, 15, False, f"{memory:.2f} GB"
                )
            if count == 3000:
                v = workloads.grid(50)[0]
                band, run, _ = timed(lambda lik=lik, v=v: ehi.confidence_band(lik, v), repeats=1)
                check = f"largest gap {band.gap.max():.1g}"
                yield Target(
                    "its bands at 50 speeds", run, run / peer, "Clarabel fits", 1, False, check
                )
            last = seconds, memory

    def toys(self) -> Iterator[Target]:
        fit, count = ehi.best_fit(self.likelihood), 2000 if self.quick else 10_000
        levels = np.array([0.9]), np.array([2.7])
        found, run, _ = timed(
            lambda: calibration.calibrate(fit, np.array([500.0]), *levels, count, 0, Monitor()), 3
        )
        ratio, name = run / self.clarabel, f"{count:,} toys, each free and pinned"
        check = f"largest gap {found.gap:.1g}"
        yield Target(name, run, ratio, "Clarabel points", 300 * count / 10_000, False, check)

    def gradients(self) -> Iterator[Target]:
        v, eta = workloads.grid(20)
        limiting = ehi.load_detector("supercdms-2014")

        def likelihood(wimp: ehi.Wimp) -> ehi.Likelihood:
            return ehi.Likelihood(self.detector, wimp)

        works = {
            "best fit": lambda w: ehi.best_fit(likelihood(w)).neg2_log_l,
            "scan": lambda w: ehi.profile_scan(likelihood(w), v, eta).delta_l.sum(),
            "band": lambda w: ehi.confidence_band(likelihood(w), v[5:]).upper.sum(),
            "upper limit": lambda w: ehi.upper_limit(limiting, w, v[5:]).sum(),
        }
        for name, work in itertools.islice(works.items(), 1 if self.quick else None):
            value, gradient = (
                timed(lambda f=f: f(WIMP), 21).run for f in (jax.jit(work), jax.jit(jax.grad(work)))
            )
            yield Target(
                f"gradient of the {name}", gradient, gradient / value, "× its value", 4, False
            )

    def command(self) -> Iterator[Target]:
        with tempfile.TemporaryDirectory() as folder:
            settings = {k: x for k, x in os.environ.items() if not k.startswith("JAX_")}
            settings |= {"HOME": folder, "XDG_CACHE_HOME": folder}

            def seconds(*arguments: str) -> float:
                line = [sys.executable, *arguments]
                return once(
                    lambda: subprocess.run(line, env=settings, check=True, capture_output=True)
                )[1]

            imports = np.median(
                [seconds("-c", "import jax, optax, matplotlib.pyplot") for _ in range(5)]
            )
            band = ("-m", "ehijax", "band", "cdms-ii-si", "--mass", "9")
            first, later = seconds(*band), np.median([seconds(*band) for _ in range(3)])
        yield Target("the command, first run", first, first / imports, "× the imports", 8, False)
        yield Target("the command, later runs", later, later / imports, "× the imports", 3, False)


def _one_pass(lik: ehi.Likelihood, v: np.ndarray, eta: np.ndarray) -> Callable[[], jax.Array]:
    """The certificate of one candidate at each point: no certified answer can cost less."""
    table = table_of(lik)
    best = table_optimum(table.problem, lik.slots)

    def row(shared: tuple[problem.Problem, problem.Solution], column: problem.Columns) -> jax.Array:
        def point(height: jax.Array) -> jax.Array:
            pin = problem.make_pin(shared[0], column, height)
            return certificate.certify(
                shared[0], pin, exchange.move_to(shared[0], pin, shared[1])
            ).gap

        return jax.vmap(point)(eta)

    compiled = jax.jit(lambda shared, pins: map_devices(row, shared, pins, 1))
    pins = table.response.columns(v)
    return lambda: compiled((table.problem, best), pins)


def _large_scan(size: int) -> tuple[float, float]:
    lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), WIMP)
    scan, run, _ = timed(lambda: ehi.profile_scan(lik, *workloads.grid(size)), repeats=1)
    return run, float(scan.gap.max())


def _large_fit(events: np.ndarray) -> tuple[float, float, float, float]:
    """Seconds for tables and fit, and for the fit alone; its minimum and gap."""
    detector = workloads.scaled(len(events) / 3.5).with_events(events)
    fit, whole, _ = timed(lambda: ehi.best_fit(ehi.Likelihood(detector, WIMP)), repeats=3)
    alone = timed(lambda: ehi.best_fit(fit.likelihood), repeats=3).run
    return whole, alone, float(fit.neg2_log_l), float(fit.gap)
