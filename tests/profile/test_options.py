"""The manual's table of which option serves which verb, cell by cell, against CVXPY."""

import inspect
import re

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats
from support import HALO, ROOT, approx, small_detector

import ehijax as ehi

WIMP, V, ETA, SIGMA, WIDTH = ehi.Wimp(15.0), 450.0, 1e-25, 2e-41, 0.08
BACKGROUND = {"spectrum": [[5, 0.03], [25, 0.03]]}
DATA = small_detector(events=[7.0, 9.0, 22.0], background=BACKGROUND)
NULL = small_detector("null", count=2, exposure_kg_day=400.0, background=BACKGROUND)
OTHER = small_detector("other", window=[8.0, 20.0], count=0)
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
        lambda lik, against=NULL, **x: ehi.compare(ehi.confidence_band(lik, [V]), against, **x),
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
        lambda x: x.upper[0, 0] * 100 * 12,
    ),
    "parameter_map": (
        lambda lik, **x: ehi.parameter_map(lik, {"mass": [12, 15]}, **x),
        lambda x: x.neg2_log_l[1],
    ),
    "fit_parameters": (
        lambda lik: ehi.fit_parameters(lik, {"mass": (8, 9)}),
        lambda x: x.neg2_log_l,
    ),
    "cross_section_map": (
        lambda lik: ehi.cross_section_map(lik, HALO, [15], [SIGMA]),
        lambda x: x.neg2_log_l[0, 0],
    ),
    "cross_section_interval": (
        lambda lik, calibrate=0: ehi.cross_section_interval(
            lik, lik.family or HALO, 0.9, calibrate
        ),
        lambda x: x.upper,
    ),
}
#: The arguments by which a verb may take an option.
ARGUMENTS = {
    "against": {"against": NULL},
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
    named = {name: x for option in options for name, x in arguments(verb, option).items()}
    if verb == "compatibility":
        named.pop("method", None)
    return CALLS[verb][0](ehi.Likelihood(detector, WIMP, basis=basis, family=family), **named)


class Model:
    """The fit at one energy scale, written out for CVXPY. A weight of 1 gives about one event."""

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
        unit = 1 / float(own.xi(v).max())
        w, sigma = cp.Variable(len(v), nonneg=True), cp.Variable(nonneg=True)
        self.rules, self.sigma = [], sigma * unit / smooth.sum()
        if options & {"family", "one halo"}:
            change, density = 0.5 * ("family" in options), np.ones_like(v) if basis else v / 300
            shape = smooth / smooth.sum()
            self.rules += [cp.abs(w - sigma * shape) <= change * sigma * shape] if change else []
            self.rules += [density @ w == sigma * (density @ shape)] if change else []
            w = w if change else sigma * shape
        xi, seen, self.events = (unit * np.asarray(x.xi(v)) @ w for x in (own, null, other))
        self.eta = (SHELLS.halo(np.array(V), v, "average") if basis else v > V) * unit @ w
        self.free = 2 * (0.6 + xi - cp.sum(cp.log(unit * np.asarray(own.h(v)) @ w + 0.03)))
        self.loss, self.limits = self.free, []
        if "joint" in options:  # less the null's own minimum, where it expects its two events
            self.loss += 2 * (seen + 0.6 - 2 - 2 * cp.log((seen + 0.6) / 2))
        elif "against" in options:
            self.limits = [seen <= stats.gamma.ppf(0.9, 3)]

    def solve(self, goal, *rules):
        return cp.Problem(cp.Minimize(goal), [*self.rules, *rules]).solve(cp.CLARABEL)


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
    wimp = ehi.Wimp(float(found.fit.likelihood.wimp.mass)) if verb == "fit_parameters" else WIMP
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
        assert found.signal_test.delta_l == approx(1.2 - 6 * np.log(0.03) - plain, abs=3e-3)
        assert 0.01 < found.signal_test.p_value < 0.4
    elif verb == "compatibility":
        assert found.p_value == (1 + np.sum(found.toy_statistics >= plain - 2e-3)) / 101
        assert 0.01 < found.p_value < 0.5
    elif verb == "parameter_map":
        assert found.p_value[found.neg2_log_l.argmin()] == 1
        assert 0 < found.p_value.min() < 1
    else:
        assert 3e-3 < abs(np.log(number / plain)) < 0.5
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
    lik = ehi.Likelihood(amplitudes, WIMP, basis=SHELLS)
    found = ehi.predict_events(lik, amplitudes, [1.0, 36.0])
    np.testing.assert_allclose([found.lower, found.upper], [[8e-3, -2e-3], [0.012, 0.022]], 1e-3)
    assert "Amplitude [1/(kg day" in repr(found)
