"""The measurements. Each yields rows whose ratios are taken within the run."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import ehijax as ehi
from benchmarks import (
    cluster,
    electrons,
    forecasts,
    operators,
    peers,
    releases,
    shells,
    waiting,
    workloads,
)
from benchmarks.timing import Target, in_own_process, once, timed
from benchmarks.workloads import WIMP
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import HaloAt
from ehijax.runtime.blocks import run_blocks
from ehijax.runtime.devices import Batch
from ehijax.runtime.programs import program
from ehijax.solvers import certificate

#: An answer is right if its −2 ln L is this close to the certified one.
RIGHT = 0.01


class Contender(NamedTuple):
    name: str
    points: int
    seconds_per_point: float
    compile_seconds: float
    right: float | None  #: the share of the common sample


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

        tables = peers.tables(lik)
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
            "100 × 100 scan", 1e4 * each, self.clarabel / each, "× Clarabel", 1500, True, check
        )
        ratio = each / self.contenders["one pass over q(v)"].seconds_per_point
        yield Target("the same", 1e4 * each, ratio, "× the pass over q(v)", 5, False)
        yield Target(
            "the same by multistart",
            1e4 * multistart.seconds_per_point,
            recipe.seconds_per_point / multistart.seconds_per_point,
            "× the recipe",
            100,
            True,
            f"{multistart.right:.1%} right, the recipe {recipe.right:.1%}",
        )
        slower = multistart.seconds_per_point / each
        yield Target(
            "the same", 1e4 * multistart.seconds_per_point, slower, "× exchange", 15, False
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

    def new_physics(self) -> Iterator[Target]:
        plain, seconds = operators.new_mass()
        name = "a new mass with all operators on xenon: tables and fit, in CPU time"
        yield Target(name, seconds, seconds / plain, "× spin-independent", 2, False)
        yield self._family()
        yield releases.yields()
        yield from electrons.speed()
        plain, seconds, gap = shells.new_mass()
        name, check = "a new mass with shells and both bands, in CPU time", f"largest gap {gap:.1g}"
        yield Target(name, seconds, seconds / plain, "× that with steps", 3, False, check)

    def _family(self) -> Target:
        v, family = workloads.grid(100)[0], ehi.HaloFamily(ehi.StandardHalo(), deviation=0.5)
        band = timed(lambda: ehi.confidence_band(ehi.Likelihood(self.detector, WIMP), v)).run
        found, seconds, _ = timed(
            lambda: ehi.cross_section_interval(
                ehi.Likelihood(self.detector, WIMP), family, calibrate=0
            )
        )
        name = "an interval on the cross section with a deviation, without toys"
        check = f"gap {found.gap:.1g}"
        return Target(name, seconds, seconds / band, "× a band", 5, False, check)

    def many_events(self) -> Iterator[Target]:
        v, few = workloads.grid(50)[0], workloads.with_events(300)
        fit, seconds, _ = timed(lambda: ehi.best_fit(ehi.Likelihood(few, WIMP)))
        theirs, peer = once(functools.partial(peers.clarabel_fit, peers.tables(fit.likelihood)))
        check = f"gap {fit.gap:.1g}, Clarabel's minimum {theirs - fit.neg2_log_l:+.1g}"
        name = "tables and fit of 300 events"
        yield Target(name, seconds, peer / seconds, "× Clarabel", 30, True, check)

        yield from forecasts.bands(self.quick)
        many = workloads.with_events(count := 3000 if self.quick else 30_000)
        found = ehi.confidence_band(ehi.Likelihood(many, WIMP), v[:21])

        def rises(compress: bool) -> np.ndarray:
            lik = ehi.Likelihood(many, WIMP, compress=compress)
            edges = [([v[i]], found.upper[:, i]) for i in (15, 20)]
            return np.array([ehi.profile_scan(lik, *x).delta_l for x in edges])

        exact, seconds = once(lambda: rises(False))
        error = np.abs(rises(True) - exact).max()
        yield Target(
            f"ΔL for {count:,} events, against the full sum", seconds, error, "at most", 1e-3, False
        )

    def long_curves(self) -> Iterator[Target]:
        (short, _), (long, memory) = (in_own_process(_fit_with_curves, n) for n in (100, 10_000))
        name, check = "a first fit with two curves of 10,000 points", f"process {memory:.2f} GB"
        yield Target(name, long, long / short, "× that with 100", 2, False, check)

    def toys(self) -> Iterator[Target]:
        v, count = np.linspace(200, 1000, 81), 100 if self.quick else 1000
        ehi.confidence_band(self.likelihood, v[::10], calibrate=100)
        band, seconds = once(lambda: ehi.confidence_band(self.likelihood, v, calibrate=count))
        name = f"the command's default band, calibrated by {count} toys"
        ratio, check = seconds / self.clarabel, f"largest gap {band.gap.max():.1g}"
        yield Target(name, seconds, ratio, "Clarabel points", 10 * count, False, check)
        yield forecasts.calibrated_masses(self.clarabel, self.quick)

    def maps(self) -> Iterator[Target]:
        nulls = [ehi.load_detector(name) for name in ("supercdms-2014", "lux-2013-zero")]
        size, joint = 7 if self.quick else 41, ehi.Likelihood([self.detector, *nulls], WIMP)
        axes = {"mass": np.geomspace(5, 30, size), "fn_fp": np.linspace(-1, -0.5, size)}
        plain = once(lambda: ehi.parameter_map(joint, axes))[1]
        found, seconds = once(lambda: ehi.parameter_map(self.likelihood, axes, against=nulls))
        name = f"a {size} × {size} map against two null experiments, with compiling"
        check = f"largest gap {found.gap.max():.1g}"
        yield Target(name, seconds, seconds / plain, "× their joint map", 10, False, check)
        yield from forecasts.masses(self.clarabel)

    def cluster(self) -> Iterator[Target]:
        return cluster.two_workers(self.quick)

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
        yield from operators.first_gradients()

    def first_calls(self) -> Iterator[Target]:
        return waiting.first_calls(self.quick)

    def edits(self) -> Iterator[Target]:
        return waiting.edits(self.quick)


def _one_pass(lik: ehi.Likelihood, v: np.ndarray, eta: np.ndarray) -> Callable[[], np.ndarray]:
    """The certificate of one candidate at each point: no certified answer can cost less."""
    leaf = profile_of(lik).leaf
    shared, pins = (
        (leaf.solver().columns, leaf.solver().best.solution, eta),
        HaloAt(v).pins(leaf.layout),
    )
    return lambda: run_blocks(_certificates, shared, pins, Batch(1, len(v) // 2))


@program
def _certificates(shared: Any, pins: Any) -> jax.Array:
    columns, best, eta = shared
    pin = columns.pin(pins)
    start = columns.fill(pin, best)

    def gaps(height: jax.Array) -> jax.Array:
        here = pin.at(height * pin.aim.value)
        return certificate.certify(columns, here, here.met_by(start)).gap

    return jax.lax.map(gaps, eta).T


def _large_scan(size: int) -> tuple[float, float]:
    lik = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), WIMP)
    scan, run, _ = timed(lambda: ehi.profile_scan(lik, *workloads.grid(size)), repeats=1)
    return run, float(scan.gap.max())


def _fit_with_curves(points: int) -> float:
    """Seconds from the numbers to a fit, in a process that has compiled nothing."""
    x = np.geomspace(1, 100, points)
    curve = np.column_stack([x, 0.8 / (1 + (3 / x) ** 4)])
    keys = {"format": 1, "name": "long", "target": "CaWO4", "exposure_kg_day": 100.0}
    keys |= {"window": [2, 40], "events": [2.5, 4.0, 11.0], "efficiency": {"true": curve}}
    keys |= {"resolution": {"kind": "gaussian", "sigma": 0.05}}
    keys |= {"background": {"total": 1.0, "at_events": [0.03] * 3}}
    keys["efficiency"]["observed"] = curve
    return once(lambda: ehi.best_fit(ehi.Likelihood(ehi.detector_from_dict(keys), WIMP)))[1]
