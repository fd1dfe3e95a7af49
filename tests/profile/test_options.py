"""The manual's table of which option serves which verb, cell by cell."""

import inspect
import re

import numpy as np
import pytest
from support import HALO, ROOT, small_detector

import ehijax as ehi

WIMP, V = ehi.Wimp(15.0), [450.0]
BACKGROUND = {"spectrum": [[5, 0.03], [25, 0.03]]}
DATA = small_detector(events=[7.0, 9.0, 15.0], background=BACKGROUND)
NULL = small_detector("null", count=2, exposure_kg_day=300.0, background=BACKGROUND)
SHELLS = ehi.GalacticShells()

#: For each verb, its call for a likelihood and further arguments.
CALLS = {
    "best_fit": ehi.best_fit,
    "profile_scan": lambda lik, **x: ehi.profile_scan(lik, V, [1e-25], **x),
    "confidence_band": lambda lik, **x: ehi.confidence_band(lik, V, cl=0.9, **x),
    "compare": lambda lik, **x: ehi.compare(ehi.confidence_band(lik, V), NULL),
    "compatibility": lambda lik, **x: ehi.compatibility(
        ehi.Likelihood([*lik.detectors, NULL], WIMP, basis=lik.basis), toys=100
    ),
    "predict_events": lambda lik, **x: ehi.predict_events(lik, NULL, 2.7, **x),
    "unmodulated_signal": lambda lik, **x: ehi.unmodulated_signal(
        ehi.Likelihood(lik.detectors, WIMP, basis=SHELLS), delta_l=2.7, **x
    ),
    "parameter_map": lambda lik, **x: ehi.parameter_map(lik, {"mass": [12, 15]}, **x),
    "fit_parameters": lambda lik, **x: ehi.fit_parameters(lik, {"mass": (12, 20)}, **x),
    "cross_section_map": lambda lik, **x: ehi.cross_section_map(lik, HALO, [15], [1e-42], **x),
    "cross_section_interval": lambda lik, **x: ehi.cross_section_interval(lik, HALO, **x),
}
#: The arguments by which a verb may take an option.
ARGUMENTS = {"against": {"against": NULL}, "toys": {"toys": 100, "calibrate": 100}}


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
    detector = DATA.with_energy_scale(0.02, points=5) if "energy scale" in options else DATA
    lik = ehi.Likelihood(detector, WIMP, **({"basis": SHELLS} if "shells" in options else {}))
    named = {name: x for option in options for name, x in arguments(verb, option).items()}
    return CALLS[verb](lik, **named)


def test_the_table_has_every_verb_that_takes_a_likelihood_and_marks_what_it_lacks():
    functions = {x: getattr(ehi, x) for x in ehi.__all__ if inspect.isfunction(getattr(ehi, x))}
    first = {x: next(iter(inspect.signature(f).parameters), "") for x, f in functions.items()}
    verbs = {name for name, x in first.items() if x in ("likelihood", "band")}
    assert {verb for verb, *_ in cells()} == verbs
    for verb, option, cell in cells():
        assert (cell == "yes") == (option not in ARGUMENTS or bool(arguments(verb, option))) or (
            cell == "not needed"
        )


@pytest.mark.slow
@pytest.mark.parametrize(("verb", "option"), [x[:2] for x in cells() if x[2] == "yes"])
def test_an_option_serves_a_verb(verb, option, tmp_path):
    """Each is tried together with an energy scale too, and the result survives its file."""
    found = run(verb, option, "energy scale")
    assert found.certified
    assert "energy scale of small" in repr(found)
    assert option != "against" or "null" in repr(found)
    assert option != "toys" or "100 " in repr(found)
    assert option != "shells" or "isotropic" in repr(found)
    ehi.save_result(found, tmp_path / "result.json")
    assert repr(ehi.load_result(tmp_path / "result.json")) == repr(found)


def test_a_refusal_names_the_verb_that_can_help():
    band = ehi.confidence_band(ehi.Likelihood(DATA, WIMP), V)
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
