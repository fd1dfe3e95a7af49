"""The manual's table of which option serves which verb, cell by cell, against CVXPY."""

import contextlib
import inspect
import itertools
import re

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats
from support import HALO, ROOT, approx, small_detector

import ehijax as ehi
from benchmarks.verbs import calls
from ehijax.cli.arguments import parse

#: A free halo can mimic another energy scale, unless a splitting centres the recoils somewhere.
WIMP = ehi.Wimp(15.0, delta=-25.0)
V, ETA, SIGMA, WIDTH = 250.0, 1e-26, 1e-43, 0.08
BACKGROUND = {"spectrum": [[5, 0.03], [25, 0.03]]}
DATA = small_detector(events=[11.0, 11.6, 12.2, 13.0], background=BACKGROUND)
NULL = small_detector("null", count=2, exposure_kg_day=120.0, background=BACKGROUND)
LIMIT = small_detector("null", count=0, exposure_kg_day=130.0)
OTHER = small_detector("other", window=[14.0, 25.0], count=0)
SHELLS, FAMILY = ehi.GalacticShells(), ehi.HaloFamily(HALO, deviation=0.5)
LEVEL = stats.chi2.ppf(0.9, 1)

#: For each verb, its call for a likelihood and further arguments, and one number of its result.
CALLS = {
    "best_fit": (ehi.best_fit, lambda x: x.neg2_log_l),
    "profile_scan": (lambda lik: ehi.profile_scan(lik, [V], [ETA]), lambda x: x.delta_l[0, 0]),
    "confidence_band": (
        lambda lik, **x: ehi.confidence_band(lik, [V], LEVEL, **x),
        lambda x: x.upper[0, 0],
    ),
    "compare": (
        lambda lik, against=LIMIT, **x: ehi.compare(ehi.confidence_band(lik, [V]), against, **x),
        lambda x: x.delta_l,
    ),
    "compatibility": (
        lambda lik, toys=100: ehi.compatibility(
            ehi.Likelihood([*lik.detectors, NULL], WIMP, basis=lik.basis, family=lik.family),
            toys=toys,
        ),
        lambda x: x.statistic,
    ),
    "predict_events": (
        lambda lik, **x: ehi.predict_events(lik, OTHER, LEVEL, **x),
        lambda x: x.upper[0],
    ),
    "unmodulated_signal": (
        lambda lik, **x: ehi.unmodulated_signal(lik, delta_l=LEVEL, detector=OTHER, **x),
        lambda x: x.upper[0, 0] * 100 * 11,
    ),
    "parameter_map": (
        lambda lik, **x: ehi.parameter_map(lik, {"mass": [5, 15]}, **x),
        lambda x: x.neg2_log_l[1],
    ),
    "fit_parameters": (
        lambda lik: ehi.fit_parameters(lik, {"mass": (12, 14)}),
        lambda x: x.neg2_log_l,
    ),
    "cross_section_map": (
        lambda lik: ehi.cross_section_map(lik, HALO, [15], [SIGMA]),
        lambda x: x.neg2_log_l[0, 0],
    ),
    "cross_section_interval": (
        lambda lik, calibrate=0: ehi.cross_section_interval(
            lik, lik.family or HALO, 0.9, calibrate, axes={"mass": [6.0]}
        ),
        lambda x: x.upper[0],
    ),
}
#: The arguments by which a verb may take an option.
ARGUMENTS = {
    "against": {"against": LIMIT},
    "joint": {"against": NULL, "method": "likelihood-ratio"},
    "toys": {"toys": 100, "calibrate": 100},
}
#: What a verb does whether it is asked or not.
ALWAYS = {"compare": {"against"}, "compatibility": {"joint"}, "unmodulated_signal": {"shells"}}


def cells():
    text = (ROOT / "docs/library.md").read_text().partition("## Which option serves which verb")[2]
    head, _, *rows = (
        x.split("|")[1:-1] for x in re.search(r"(^\|.*\n)+", text, re.M)[0].splitlines()
    )
    options = [re.sub(r"\]\(.*|[][`]", "", x).strip() for x in head[1:]]
    return [
        (row[0].strip(" `"), option, cell.strip())
        for row in rows
        for option, cell in zip(options, row[1:], strict=True)
    ]


def arguments(verb, option):
    own = inspect.signature(getattr(ehi, verb)).parameters
    return {name: x for name, x in ARGUMENTS.get(option, {}).items() if name in own}


def run(verb, *options):
    options = {*options, *ALWAYS.get(verb, ())}
    detector = DATA.with_energy_scale(WIDTH, points=5) if "energy scale" in options else DATA
    basis, family = (
        x if name in options else None for name, x in [("shells", SHELLS), ("family", FAMILY)]
    )
    named = {name: x for option in sorted(options) for name, x in arguments(verb, option).items()}
    return CALLS[verb][0](ehi.Likelihood(detector, WIMP, basis=basis, family=family), **named)


class Model:
    """The fit at one energy scale, written out for CVXPY. Each variable counts about one event."""

    def __init__(self, options, wimp, scale):
        basis = SHELLS if "shells" in options else None
        edges = np.arange(0.0, 545.0 if basis else 1001.0, 2.0)
        v = edges[1:] - 1.0
        smooth = (
            v**2 * np.exp(-((v / HALO.v0) ** 2)) if basis else -np.diff(HALO.eta(edges, wimp, 1))
        )
        if not basis:  # a step may end just below the pinned speed, or just above
            v, smooth = np.append(v, [V - 1e-6, V + 1e-6]), np.append(smooth, [0, 0])
        own, null, other = (
            ehi.Likelihood(x, wimp, basis=basis) for x in (DATA.rescaled(scale), NULL, OTHER)
        )
        xi, seen, events = (np.asarray(x.xi(v)) for x in (own, null, other))
        halo = SHELLS.halo(np.array(V), v, "average") if basis else v > V
        if options & {"family", "one halo"}:
            sigma, shape = cp.Variable(nonneg=True), smooth / (smooth @ xi)
            self.sigma, self.rules, w = sigma / (smooth @ xi), [], sigma * shape
            if "family" in options:  # each speed's share changes by up to half, and the sum stays
                change, density = cp.Variable(len(v)), shape * (1 if basis else v)
                self.rules = [cp.abs(change) <= sigma / 2, density / density.sum() @ change == 0]
                w += cp.multiply(shape, change)
        else:
            each = np.diag(1 / (xi + 1e-3 * xi.max()))[:, xi > 1e-3 * xi.max()]
            self.rules, w = [], each @ cp.Variable(each.shape[1], nonneg=True)
        xi, seen, self.events, self.eta = (x @ w for x in (xi, seen, events, 1.0 * halo))
        self.free = 2 * (0.6 + xi - cp.sum(cp.log(np.asarray(own.h(v)) @ w + 0.03)))
        self.loss, self.limits = self.free, []
        if "joint" in options:  # less the null's own minimum, where it expects its two events
            self.loss += 2 * (seen + 0.6 - 2 - 2 * cp.log((seen + 0.6) / 2))
        elif "against" in options:
            self.limits = [seen * 130 / 120 <= np.log(10)]

    def solve(self, goal, *rules):
        problem = cp.Problem(cp.Minimize(goal), [*self.rules, *rules])
        # So many alike columns can stall Clarabel, at one setting or another.
        for step, scaling in itertools.product((0.9, 0.7, 0.5), (True, False)):
            with contextlib.suppress(cp.SolverError):
                return problem.solve(
                    cp.CLARABEL,
                    max_step_fraction=step,
                    equilibrate_enable=scaling,
                    warm_start=False,
                )
        raise AssertionError("Clarabel has failed")


def over_scales(options, wimp, answer):
    """The lowest `answer` of a model and its penalty."""

    def at(z):
        return answer(Model(options, wimp, 1 + WIDTH * z), z**2)

    if "energy scale" not in options:
        return at(0.0)
    start = min(np.arange(-1.5, 1.6, 0.5), key=at)
    bounds = start - 0.5, start + 0.5
    return optimize.minimize_scalar(at, bounds=bounds, options={"xatol": 0.02}).fun


def expected(verb, options, found):
    """The number of `CALLS`, by CVXPY. Of what was `found`, it takes only a mass or a level."""
    options = {*options, *ALWAYS.get(verb, ())}
    if verb.startswith("cross_section") and "family" not in options:
        options.add("one halo")
    wimp = found.fit.likelihood.wimp if verb == "fit_parameters" else WIMP
    wimp = ehi.Wimp(6.0, WIMP.delta) if verb == "cross_section_interval" else wimp
    best = over_scales(options, wimp, lambda m, penalty: m.solve(m.free) + penalty)

    def lowest(pin=lambda m: []):
        return over_scales(options, wimp, lambda m, x: m.solve(m.loss, *m.limits, *pin(m)) + x)

    def highest(name, unit, level=LEVEL):
        def edge(m, penalty):
            within = m.loss + penalty <= best + level
            return min(m.solve(-getattr(m, name) / unit, within, *m.limits), 0.0)

        return -unit * over_scales(options, wimp, edge)

    match verb:
        case "best_fit" | "fit_parameters":
            return best
        case "parameter_map":
            return lowest()
        case "compare" | "compatibility":
            return lowest() - best
        case "profile_scan":
            return lowest(lambda m: [m.eta / ETA == 1]) - best
        case "cross_section_map":
            return lowest(lambda m: [m.sigma / SIGMA == 1])
        case "confidence_band":
            return highest("eta", ETA, found.critical[0, 0] if "toys" in options else LEVEL)
        case "cross_section_interval":
            return highest("sigma", SIGMA)
    return highest("events", 1.0)


def agrees(verb, number, wanted):
    is_edge = verb in (
        "confidence_band",
        "predict_events",
        "unmodulated_signal",
        "cross_section_interval",
    )
    return abs(number / wanted - 1) < 3e-3 if is_edge else abs(number - wanted) < 3e-3


def test_the_table_has_every_verb_that_takes_a_likelihood_and_marks_what_it_lacks():
    functions = {x: getattr(ehi, x) for x in ehi.__all__ if inspect.isfunction(getattr(ehi, x))}
    first = {x: next(iter(inspect.signature(f).parameters), "") for x, f in functions.items()}
    verbs = {name for name, x in first.items() if x in ("likelihood", "band")}
    assert {verb for verb, *_ in cells()} == verbs
    for verb, option, cell in cells():
        if option in ARGUMENTS:
            assert (cell == "yes") == bool(arguments(verb, option))


def test_the_benchmark_times_every_cell_and_its_command_parses():
    timed = dict(calls())
    for verb, option, cell in cells():
        is_always = option in ALWAYS.get(verb, ()) or (verb, option) == ("compatibility", "toys")
        assert cell != "yes" or (f"`{verb}`" if is_always else f"`{verb}`, {option}") in timed
    assert all(parse(call.command.split()) for call in timed.values())


SERVED = [x[:2] for x in cells() if x[2] == "yes"]
SERVED += [(verb, "joint") for verb, option in SERVED if option == "against"]


@pytest.mark.slow
@pytest.mark.parametrize(("verb", "option"), [x for x in SERVED if x[1] != "toys"])
def test_an_option_gives_the_right_number_which_is_wrong_without_it(verb, option, tmp_path):
    """Each is tried together with an energy scale too, and the result survives its file."""
    options = {option, "energy scale"}
    found = run(verb, *options)
    number = float(CALLS[verb][1](found))
    assert found.certified
    assert agrees(verb, number, wanted := expected(verb, options, found)), (number, wanted)
    if option not in ALWAYS.get(verb, ()):
        assert not agrees(verb, number, expected(verb, options - {option}, found))
    assert "energy scale of small" in repr(found)
    assert option not in ("against", "joint") or "null" in repr(found)
    ehi.save_result(found, tmp_path / "result.json")
    assert repr(ehi.load_result(tmp_path / "result.json")) == repr(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "other"),
    [(verb, "energy scale") for verb, option in SERVED if option == "toys"]
    + [(verb, "joint") for verb, option in SERVED if option == "joint" and arguments(verb, "toys")],
)
def test_toys_set_a_level_near_that_of_chi_squared_and_not_at_it(verb, other, tmp_path):
    found = run(verb, "toys", other)
    number, plain = float(CALLS[verb][1](found)), expected(verb, {other}, found)
    assert found.certified
    assert "100 " in repr(found)
    if verb == "best_fit":
        assert found.signal_test.delta_l == approx(1.2 - 8 * np.log(0.03) - plain, abs=3e-3)
        assert 0.01 < found.signal_test.p_value < 0.4
    elif verb == "compatibility":
        assert found.p_value == (1 + np.sum(found.toy_statistics >= plain - 2e-3)) / 101
        assert 0.01 < found.p_value < 0.5
    elif verb == "parameter_map":
        assert found.p_value[found.neg2_log_l.argmin()] == 1
        assert 0 < found.p_value[0] < 0.5
    else:
        assert 3e-3 < abs(np.log(number / plain)) < 1
        assert verb != "confidence_band" or agrees(
            verb, number, expected(verb, {"toys", other}, found)
        )
    ehi.save_result(found, tmp_path / "result.json")
    assert repr(ehi.load_result(tmp_path / "result.json")) == repr(found)


def test_a_refusal_names_the_verb_that_can_help():
    band = ehi.confidence_band(ehi.Likelihood(DATA, WIMP), [V])
    for call in (
        lambda: run("confidence_band", "against", "toys"),
        lambda: ehi.compare(band, ehi.load_detector("cosine-100-2024")),
        lambda: ehi.compare(band, NULL.with_energy_scale(0.05)),
    ):
        with pytest.raises(ehi.InputError, match="compatibility"):
            call()


@pytest.mark.slow
def test_a_measured_amplitude_predicts_its_own_error_bar():
    bins = {"kind": "modulation", "edges": [6, 12], "values": [0.01], "errors": [0.002]}
    amplitudes = small_detector("amplitudes", window=[6, 12], bins=bins)
    lik = ehi.Likelihood(amplitudes, ehi.Wimp(15.0), basis=SHELLS)
    found = ehi.predict_events(lik, amplitudes, [1.0, 36.0])
    np.testing.assert_allclose([found.lower, found.upper], [[8e-3, -2e-3], [0.012, 0.022]], 1e-3)
    assert "Amplitude [1/(kg day" in repr(found)
