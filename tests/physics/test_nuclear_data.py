"""Nuclides without a table, a user's own, and what results say of their nuclear model."""

import json

import jax
import numpy as np
import pytest
from support import ROOT, whole

import ehijax as ehi
from ehijax.cli.arguments import parse
from ehijax.cli.options.particle import wimp_of
from ehijax.core.pytree import altered
from ehijax.io.detectors.document import to_document
from ehijax.physics.interactions.operators import OPERATORS
from ehijax.physics.nuclei import isotopes, tables
from ehijax.response.arguments import frozen_for
from ehijax.results.describe import detector_notes
from tests.support import cdms

FIXTURES = ROOT / "tests/fixtures/results-1"
SPINS = {"spin": 0.5, "proton_spin": 0.01, "neutron_spin": -0.1, "magnetic_moment": 0.1}
COHERENT = {"M": {"00": [673.54, -1000.0], "01": [-131.78, 200.0], "11": [25.783, -40.0]}}


def detector(target, window=(2, 40), **keys):
    spec = {"format": 1, "name": "test", "target": target, "exposure_kg_day": 1, "count": 0}
    return ehi.detector_from_dict(spec | {"window": window} | keys)


def operator(number, **options):
    return ehi.Operators({number: 1.0}, {number: 0.6}, **options)


def notes(det, model, mass=100.0, delta=0.0):
    return " ".join(detector_notes(det, ehi.Wimp(mass, delta, model)))


@jax.jit
def rates(model, nuclei):
    return model(20.0, 700.0, nuclei, ehi.Wimp(50.0))


def refused(det):
    def is_refused(number):
        try:
            frozen_for(ehi.Wimp(50.0, 0.0, ehi.FiniteMediator(1.0, operator(number))), det)
        except ehi.InputError:
            return True
        return False

    return set(filter(is_refused, OPERATORS))


@pytest.mark.parametrize(
    "target",
    ["Xe", "Ge", "Ar", "Ne", "He", "NaI", "CsI", "C3F8", "CaF2", "Al2O3", "H2O", "CS2", "N2"],
)
def test_a_trace_never_blocks_a_natural_target(target):
    assert not refused(detector(target))


def test_an_isotope_without_a_table_serves_the_operators_that_it_can():
    assert refused(detector("CaWO4")) == refused(detector("Pb")) == set(OPERATORS) - {1, 11}
    assert refused(detector("W-184")) == refused(detector("Xe-124")) == {3, 12, 15}
    assert refused(detector("W", nuclides={"W-183": SPINS})) == {3, 5, 8, 12, 13, 15}
    frozen_for(ehi.Wimp(9.0, 0.0, operator(12, spin=0)), detector("W-184"))


def test_the_fallback_is_helm_and_the_gaussian():
    tungsten = detector("W", nuclides={"W-183": SPINS}).elements[0].nuclei
    helm, gaussian = (rates(x(0.6), tungsten) for x in (ehi.SpinIndependent, ehi.SpinDependent))
    np.testing.assert_allclose(rates(operator(1), tungsten), helm, rtol=1e-12)
    np.testing.assert_allclose(rates(ehi.SpinIndependent(0.6, "gcn"), tungsten), helm, rtol=1e-12)
    np.testing.assert_allclose(rates(operator(4), tungsten), 3 / 16 * gaussian, rtol=1e-12)
    np.testing.assert_allclose(
        rates(ehi.SpinDependent(0.6, "klos"), tungsten), gaussian, rtol=1e-12
    )
    assert np.count_nonzero(gaussian) == 1


def test_each_analysis_refuses_by_name():
    tungsten, wimp = detector("CaWO4"), ehi.Wimp(9.0, 0.0, operator(3))
    fit = ehi.load_result(FIXTURES / "fit.json")
    silicon = altered(fit.likelihood, wimp=wimp)
    both = altered(silicon, detectors=(cdms(), tungsten), wimp=ehi.Wimp(9.0, 0.0, operator(1)))
    for analysis in (
        lambda: ehi.Likelihood([cdms(), tungsten], wimp),
        lambda: ehi.upper_limit(tungsten, wimp, 600.0),
        lambda: ehi.cross_section_limit(tungsten, wimp, ehi.StandardHalo()),
        lambda: ehi.expected_events(tungsten, wimp, lambda v: 1e-25),
        lambda: ehi.crosses(tungsten, wimp),
        lambda: ehi.parameter_map(both, {"O3n": [0.0, 1.0]}),
        lambda: ehi.cross_section_interval(both, ehi.StandardHalo(), axes={"O3n": [0.0, 1.0]}),
        lambda: ehi.predict_events(both, tungsten, axes={"O3n": [0.0, 1.0]}),
        lambda: ehi.fit_parameters(both, {"O3n": (-1.0, 0.0)}),
        lambda: ehi.parameter_map(silicon, {"mass": [9.0]}, against=tungsten),
    ):
        with pytest.raises(ehi.InputError, match=r"O3 needs .* of W-182, W-183, W-184, W-186,"):
            analysis()
    with pytest.raises(ehi.InputError, match=r'spin data or .* \[nuclides."W-183"\]'):
        ehi.upper_limit(detector("W"), ehi.Wimp(50.0, 0.0, ehi.SpinDependent(1, "klos")), 600.0)
    with pytest.raises(ehi.InputError, match=r'Ca-43.*or use nuclear_model="klos"'):
        ehi.upper_limit(detector("Ca"), ehi.Wimp(50.0, 0.0, ehi.SpinDependent()), 600.0)


def test_a_traced_coupling_that_cannot_be_served_gives_nan():
    tungsten = isotopes("W-184", 1.0, {})
    assert np.isnan(rates(operator(3), tungsten)).all()
    slopes = jax.jit(jax.grad(lambda model: rates(model, tungsten)[0]))(operator(1))
    assert [i for i in OPERATORS if np.isnan(slopes.neutron[i])] == [3, 12, 15]
    assert slopes.neutron[1] > 0


def test_a_users_table_is_used_and_travels_with_the_detector():
    """Given as one's own, the later table of Ge-73 takes the place of the earlier one."""
    later = tables.built_in_table("Ge-73", "gcn")
    given = {name.upper(): rows for name, rows in later.polynomials().items()}
    own = {"spin": 4.5, "responses": given, "oscillator_length": later.length, "source": "mine"}
    document = to_document(detector("Ge-73", nuclides={"73Ge": own}))
    again = ehi.detector_from_dict(json.loads(json.dumps(document)))
    for number in OPERATORS:
        found = rates(operator(number), again.elements[0].nuclei)
        wanted = rates(operator(number, nuclear_model="gcn"), isotopes("Ge-73", 1.0, {}))
        np.testing.assert_allclose(found, wanted, rtol=1e-12)
    assert "responses of the detector file (mine)" in notes(again, operator(1))


def test_a_response_that_a_users_table_omits_is_unknown_and_an_empty_one_is_zero():
    def tungsten(responses):
        return detector("W-184", nuclides={"W-184": {"spin": 0, "responses": responses}})

    assert refused(tungsten(COHERENT)) == {3, 12, 15}
    assert not refused(tungsten(COHERENT | {"Phi2": {}, "MPhi2": {}}))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"responses": {"M": COHERENT["M"] | {"00": [184**2 / (4 * np.pi)]}}},
            r"\(2J \+ 1\) A\^2 / 16 pi = 673.54",
        ),
        ({"responses": {"M": COHERENT["M"] | {"01": [131.78]}}}, r"M.01 starts .* = -131.78"),
        ({"responses": {"M": COHERENT["M"] | {"11": []}}}, r"M.11 starts with 0, .* = 25.783"),
        ({"responses": {"M": COHERENT["M"] | {"10": [1.0]}}}, "M.01 and M.10 differ"),
        ({"responses": {"M": {"00": [673.54]}}}, "M.01 is missing"),
        ({"responses": {"Phi2": {"00": [1.0], "10": [0.1]}}}, "Phi2.11 is missing"),
        ({"responses": {"Sigma3": {}}}, "unknown response 'Sigma3'"),
        ({"responses": {"Phi2": {"pp": [1.0]}}}, "unknown pair of isospin indices 'pp'"),
        ({"responses": {"MPhi2": {"01": [1.0]}}}, "give both MPhi2.01 and MPhi2.10"),
        ({"responses": {"Delta": {"00": [1.0]}}}, "spin 0 has no Delta"),
        ({"responses": COHERENT, "spin": 0.5}, "184 nucleons cannot have spin 0.5"),
        ({"spin": 1, "proton_spin": 0.1}, "nuclides.W-184.neutron_spin is missing"),
        ({}, "spin must be greater than 0"),
    ],
)
def test_a_bad_table_is_refused(given, message):
    with pytest.raises(ehi.InputError, match=message):
        detector("W", nuclides={"W-184": {"spin": 0} | given})


@pytest.mark.parametrize("target", ["Xe", "Ge", "CsI", "C3F8", "H2O", "He", "Ne", "CS2", "N2"])
def test_the_built_in_tables_pass_as_ones_own(target):
    names = (name for element in detector(target).elements for name in element.nuclei.names)
    found = list(filter(None, (tables.built_in_table(name, "anand") for name in names)))
    own = {x.nuclide: {"spin": x.spin, "responses": x.polynomials()} for x in found}
    taken = [
        x for element in detector(target, nuclides=own).elements for x in element.nuclei.tables
    ]
    assert [x.terms for x in taken] == [x.terms for x in found]


def test_a_nuclide_with_as_many_protons_as_neutrons_needs_no_isovector_rows():
    own = {"C-12": {"spin": 0, "responses": {"M": {"00": [2.8648, -2.5]}}}}
    assert refused(detector("C-12", nuclides=own)) == {3, 12, 15}


def test_notes_name_the_isotopes_that_have_no_table():
    xenon, gcn = detector("Xe"), ehi.SpinIndependent(nuclear_model="gcn")
    assert notes(xenon, gcn) == (
        "No shell-model table for the trace of Xe-124, Xe-126: Helm's form factor is used."
    )
    assert "Xe-124, Xe-126 through Phi2" in notes(xenon, operator(3))
    assert notes(xenon, operator(4)) == notes(xenon, ehi.SpinDependent(0, "klos")) == ""
    assert "W-180, W-182, W-183, W-184, W-186: Helm" in notes(detector("W"), gcn)
    assert "the trace of O-17 through Sigma" in notes(detector("O2"), operator(4))
    assert "no fit for Cs-133" in notes(detector("CsI"), ehi.SpinDependent(1, "klos"))
    assert "W-183: a Gaussian" in notes(detector("W", nuclides={"W-183": SPINS}), operator(4))
    assert "spin 0 has no O4" in notes(cdms(), operator(4, spin=0))


@pytest.mark.parametrize(
    ("window", "mass", "delta", "noted"),
    [
        ((5, 270), 1000, 0, True),
        ((5, 270), 1000, 450, True),
        ((5, 270), 1000, 900, False),
        ((5, 270), 25, 0, False),
        ((5, 70), 1000, 0, False),
    ],
)
def test_helm_is_noted_where_a_signal_lies_past_its_first_zero(window, mass, delta, noted):
    helm = ehi.SpinIndependent(nuclear_model="helm")
    assert "first zero" not in notes(detector("Xe", window), ehi.SpinIndependent(), mass, delta)
    for model in (helm, ehi.FiniteMediator(1.0, helm), ehi.Anapole(nuclear_model="helm")):
        assert ("first zero" in notes(detector("Xe", window), model, mass, delta)) == noted


@pytest.mark.parametrize(
    ("target", "window", "mass", "noted"),
    [
        ("Xe", (5, 270), 1000, True),
        ("Xe", (100, 270), 1000, True),
        ("Xe", (5, 270), 20, False),
        ("Xe", (5, 70), 1000, False),
        ("Xe-132", (5, 270), 1000, False),
        ("C3F8", (5, 270), 1000, False),
    ],
)
def test_the_gaussian_is_noted_where_a_signal_lies_in_its_tail(target, window, mass, noted):
    det = detector(target, window)
    for model in (ehi.SpinDependent(1.0, "gaussian", x) for x in ("both", "neutrons")):
        assert ("far tail" in notes(det, model, mass)) == noted
    assert "far tail" not in notes(det, ehi.SpinDependent(1.0, "klos"), mass)


def test_the_gaussian_is_noted_for_protons_on_xenon_and_germanium():
    for target, noted in (("Xe", True), ("Ge", True), ("C3F8", False)):
        assert ('"klos"' in notes(detector(target), ehi.SpinDependent(0.0, "gaussian"))) == noted
    for model in (ehi.SpinDependent(1.0, "gaussian", x) for x in ("both", "neutrons")):
        assert notes(detector("Xe"), model) == ""


def test_o4_on_protons_says_that_it_lacks_two_body_currents():
    assert "two-body" in notes(detector("Xe"), ehi.Operators({4: 1.0}))
    assert "two-body" not in notes(detector("Xe"), ehi.Operators({1: 1.0}, {4: 1.0}))


def test_a_map_has_the_notes_of_all_its_points():
    found = ehi.load_result(FIXTURES / "parameter-map.json")
    wimp, xenon = ehi.Wimp(9.0, 0.0, ehi.SpinDependent(1.0, "gaussian")), detector("Xe", (5, 270))
    found = altered(found, likelihood=altered(found.likelihood, detectors=(xenon,), wimp=wimp))
    assert "two-body" not in repr(found)
    ratios = np.linspace(-1, 1, len(found.axes[1]))
    assert "two-body" in repr(altered(found, names=("mass", "an_ap"), axes=(found.axes[0], ratios)))

    helm = ehi.Wimp(9.0, 0.0, ehi.SpinIndependent(nuclear_model="helm"))
    limits = ehi.load_result(FIXTURES / "cross-section-limits.json")
    limits = altered(limits, detectors=(xenon,) * len(limits.detectors), wimp=helm)
    for heaviest in (20, 1000):
        masses = np.geomspace(9, heaviest, len(limits.mass))
        assert ("first zero" in repr(altered(limits, mass=masses))) == (heaviest == 1000)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.json")), ids=lambda path: path.stem)
def test_every_result_states_its_conventions_and_an_old_file_has_the_defaults(path):
    text = whole(ehi.load_result(path))
    model = "gaussian" if "SpinDependent" in text else "helm"
    assert f"sigma_ref: the WIMP-proton cross section. Nuclear model: {model}." in text


@pytest.mark.parametrize(
    ("options", "shown", "conventions"),
    [
        (
            "--interaction operators --coupling O4p=1 O6n=-0.5 --nuclear-model gcn --spin 0"
            " --mediator-mass 2",
            "FiniteMediator(mediator_mass=2.0, contact=Operators(proton={4: 1.0},"
            " neutron={6: -0.5}, spin=0.0, nuclear_model='gcn'))",
            ["c_ref^2 mu_p^2 / pi, with the couplings in units of c_ref, at q = 0", "gcn"],
        ),
        (
            "--interaction sd --nuclear-model klos --nucleons neutrons",
            "SpinDependent(nuclear_model='klos', nucleons='neutrons')",
            ["the WIMP-neutron cross section", "klos"],
        ),
    ],
)
def test_a_model_goes_from_the_command_to_a_file_and_back(options, shown, conventions, tmp_path):
    wimp = wimp_of(parse(f"fit cdms-ii-si --mass 9 {options}".split()))
    fit = ehi.load_result(FIXTURES / "fit.json")
    fit = altered(fit, likelihood=altered(fit.likelihood, wimp=wimp))
    for path in (tmp_path / "fit.csv", tmp_path / "fit.json"):
        ehi.save_result(fit, path)
        assert repr(ehi.load_result(path).likelihood.wimp.interaction) == shown
    assert list(json.loads(path.read_text())["conventions"].values()) == conventions


def test_the_command_asks_for_a_coupling():
    with pytest.raises(ehi.InputError, match="such as --coupling O1p=1"):
        wimp_of(parse(["fit", "cdms-ii-si", "--mass", "9", "--interaction", "operators"]))
