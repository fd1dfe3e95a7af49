"""The operators and shell models against other codes, the simple models, and brute force."""

import tomllib
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from scipy import constants, special
from support import ROOT

import ehijax as ehi
from ehijax.core.pytree import altered
from ehijax.physics.interactions.operators import OPERATORS
from ehijax.physics.nuclei import SpinData, isotopes, responses, tables
from ehijax.response.steps import step_rates
from tests import oracle
from tests.support import cdms, compilations

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # wimprates announces its default halo
    import numericalunits as nu
    import wimprates

REFERENCE = tomllib.loads((ROOT / "tests/fixtures/operator-rates.toml").read_text())
TABLES = tomllib.loads(Path(tables.__file__).with_suffix(".toml").read_text())
AMU = constants.atomic_mass / oracle.KG_PER_GEV


@jax.jit
def cross_section(wimp, nuclei, recoil, v):
    return wimp.interaction(recoil, v, nuclei, wimp)


def standard_rate(wimp, nuclei, energies, sigma, v0=220.0, earth=232.0, escape=544.0):
    """dR/dE of one nuclide, by Gauss's rule on each side of the kink in the speed distribution."""
    recoil, (mass,) = np.resize(energies, (5, 1)), nuclei.mass
    lowest = (
        oracle.C * abs(recoil * (1 + mass / wimp.mass) + wimp.delta) / (2e6 * mass * recoil) ** 0.5
    )
    knots = np.clip([0.0, escape - earth, escape + earth], lowest, escape + earth)[..., None]
    x, w = np.polynomial.legendre.leggauss(30)
    half = np.diff(knots, axis=1) / 2
    v, weight = (knots[:, :-1] + half * (1 + x)).reshape(5, -1), (half * w).reshape(5, -1)
    norm = special.gammainc(1.5, (escape / v0) ** 2) * np.pi**0.5 * v0 * earth
    ends = np.exp(-(np.array([v - earth, np.minimum(v + earth, escape)]) ** 2) / v0**2)
    flux = 0.3 / wimp.mass * 86400e5 * v**2 * (ends[0] - ends[1]) / norm
    found = (weight * flux * np.asarray(cross_section(wimp, nuclei, recoil, v))).sum(axis=1)
    return (sigma * found / (mass * oracle.KG_PER_GEV))[: len(energies)]


@pytest.mark.parametrize(
    "case", REFERENCE["operators"], ids=lambda x: f"{x['name']} {x['nuclide']}"
)
def test_rates_match_ddcalc_and_wimpydd(case, monkeypatch):
    model = ehi.Operators(dict(case["proton"]), dict(case["neutron"]), case.get("spin", 0.5))
    if "mediator_mass" in case:
        model = ehi.FiniteMediator(case["mediator_mass"], model)
    nuclei, halo = isotopes(case["nuclide"], 1.0, {}), {}
    if case["source"] == "WimPyDD":
        # With its m_N in place of ours. The new name keeps the program apart from the others.
        monkeypatch.setattr(responses, "PROTON_MASS", AMU)
        monkeypatch.setattr(responses, "_in_powers_of_x", responses._in_powers_of_x.__wrapped__)
        nuclei = altered(nuclei, mass=AMU * nuclei.a, missing=("WimPyDD",))
        halo = {"v0": 238.0, "earth": 253.7}
    wimp = ehi.Wimp(case["mass"], case.get("delta", 0.0), model)
    sigma = ehi.Operators.reference_cross_section(1.0, wimp.mass)
    found = standard_rate(wimp, nuclei, case["energies"], sigma, **halo)
    np.testing.assert_allclose(found, case["rate"], rtol=2e-3)


@pytest.mark.parametrize("case", REFERENCE["klos"], ids=lambda x: f"{x['nuclide']} {x['a_n']}")
def test_two_body_rates_match_ddcalc(case):
    coupling = {"an_ap": case["a_n"]} if case["a_p"] else {"nucleons": "neutrons"}
    wimp = ehi.Wimp(case["mass"], 0.0, ehi.SpinDependent(nuclear_model="klos", **coupling))
    found = standard_rate(wimp, isotopes(case["nuclide"], 1.0, {}), case["energies"], 1e-40)
    np.testing.assert_allclose(found, case["rate"], rtol=1e-2)


def per_element(model, name, recoil, v=700.0, delta=0.0, spins=None):
    """dσ/dE over σ_ref, with a row for each isotope."""
    nuclei = jax.tree.map(lambda x: x[:, None], isotopes(name, 1.0, spins or {}))
    return np.asarray(cross_section(ehi.Wimp(50.0, delta, model), nuclei, np.array(recoil), v))


@pytest.mark.parametrize(
    ("coupling", "theirs"),
    [({"an_ap": 0.0}, "SD_p_central"), ({"nucleons": "neutrons"}, "SD_n_central")],
)
def test_xenons_structure_factors_match_wimprates(coupling, theirs):
    """It has curves traced from the figure of Klos et al., where ehijax has their fits."""
    recoil, xenon = np.array([2.0, 10.0, 20.0, 40.0, 80.0]), oracle.nuclides("Xe")["Xe"]
    ours = per_element(ehi.SpinDependent(nuclear_model="klos", **coupling), "Xe", recoil)
    found = np.average(ours, axis=0, weights=[x.per_kg for x in xenon])
    expected = wimprates.sigma_erec(
        recoil * nu.keV, 700 * nu.km / nu.s, 50 * nu.GeV / nu.c0**2, nu.keV, theirs
    )
    np.testing.assert_allclose(found, expected, rtol=0.04)


#: J, ⟨S_p⟩, ⟨S_n⟩ and the magnetic moment that the tables imply at q = 0.
IMPLIED = {
    "F-19": SpinData(0.5, 0.4751, -0.0087, 2.9109),
    "Ge-73": SpinData(4.5, 0.0079, 0.4753, -1.5907),
    "Xe-131": SpinData(1.5, -0.0051, -0.1988, 1.0159),
}


@pytest.mark.parametrize(
    ("delta", "excess"), [(0.0, 1.0), (0.0, 30.0), (-0.005, 1.0), (-0.005, 3.0)]
)
@pytest.mark.parametrize("name", IMPLIED)
def test_the_simple_models_are_special_cases_at_low_momentum(name, delta, excess):
    """At v = v_min, an `excess` of 1, the magnetic terms weigh most."""
    recoil, m, m_n, target = 1e-3, 50.0, oracle.PROTON, isotopes(name, 1.0, {}).mass[0]
    q2, mu_p = 2e-6 * target * recoil, m * m_n / (m + m_n)
    v = excess * oracle.C * 1e-6 * abs(recoil * (1 + target / m) + delta) / q2**0.5

    def by_nucleon(couplings):
        return ehi.Operators(couplings(1, 5.585695), couplings(0, -3.826085))

    dipole = by_nucleon(
        lambda z, g: {1: z / (2 * m), 4: g / m_n, 5: -2 * m_n * z / q2, 6: -g * m_n / q2}
    )
    anapole = by_nucleon(lambda z, g: {8: 2 * z, 9: g, 11: 2e-6 * m_n * z * delta / q2})
    # The last number is the simple model's σ_ref over that of the operators.
    for simple, operators, ratio in (
        (ehi.SpinIndependent(-0.3), ehi.Operators({1: 1}, {1: -0.3}), 1.0),
        (ehi.SpinDependent(0.7), ehi.Operators({4: 1}, {4: 0.7}), 3 / 16),
        (ehi.MagneticDipole(), dipole, 1 / (4 * mu_p**2)),
        (ehi.Anapole(), anapole, 1 / 2),
    ):
        ours, theirs = (
            per_element(x, name, recoil, v, delta, IMPLIED) for x in (operators, simple)
        )
        np.testing.assert_allclose(ours, ratio * theirs, rtol=6e-4, err_msg=repr(simple))


@pytest.mark.parametrize("model", ["anand", "gcn"])
def test_the_shell_models_of_the_simple_interactions_are_o1_and_o4(model):
    def of(interaction):
        return per_element(interaction, "Xe", np.geomspace(1, 400, 5))

    o1, o4 = (of(ehi.Operators({i: 1}, {i: -0.4}, nuclear_model=model)) for i in (1, 4))
    np.testing.assert_allclose(of(ehi.SpinIndependent(-0.4, model)), o1, rtol=1e-7)
    np.testing.assert_allclose(of(ehi.SpinDependent(-0.4, model)), 16 / 3 * o4, rtol=1e-7)


def test_the_later_shell_model_differs_as_it_should():
    def ratio(number, proton):
        models = (ehi.Operators({number: proton}, {number: 1}, 0.5, x) for x in ("gcn", "anand"))
        return np.divide(*(per_element(x, "Xe", [20.0] * 5)[5, 0] for x in models))  # Xe-131

    found = ratio(1, 1), ratio(3, 1), ratio(4, 0)
    np.testing.assert_allclose(found, [1.0, 1.3, 1.5], atol=0.05)


@pytest.mark.parametrize("model", ["anand", "gcn"])
def test_every_table_counts_its_nucleons_and_its_spin(model):
    for name, entry in TABLES[model].items():
        nuclei, spin = isotopes(name, 1.0, {}), entry["spin"]
        rows = tables.built_in_table(name, model).polynomials()
        at_zero = {k: np.array([(x or [0.0])[0] for x in w.values()]) for k, w in rows.items()}
        charges = np.r_[nuclei.a, 2 * nuclei.z - nuclei.a]
        expected = (2 * spin + 1) * np.outer(charges, charges).ravel() / (16 * np.pi)
        np.testing.assert_allclose(at_zero["M"], expected, atol=6e-4 * expected[0], err_msg=name)
        np.testing.assert_allclose(
            at_zero["Sigma1"], 2 * at_zero["Sigma2"], rtol=1e-4, err_msg=name
        )
        assert at_zero["Sigma2"].any() == (spin > 0)
        assert entry["source"]
        assert entry["checked"]


def test_rates_are_finite_and_not_negative_at_any_energy():
    recoil = np.geomspace(1e-4, 1e5, 3000)
    clipped = per_element(ehi.SpinDependent(-0.25, "klos"), "Xe", recoil)
    assert (clipped >= 0).all()
    assert (clipped[[3, 5]][:, (recoil > 37) & (recoil < 62)] == 0).any()
    every = dict.fromkeys(OPERATORS, 1.0)
    assert (per_element(ehi.Operators(every, every), "Xe", recoil) >= 0).all()


def test_a_lone_proton_is_a_point_that_still_feels_q():
    recoil = np.array([1.0, 100.0])
    o1, o11 = (per_element(ehi.Operators({i: 1}), "H-1", recoil)[0] for i in (1, 11))
    mass = isotopes("H-1", 1.0, {}).mass[0]
    inverse_mu = 1 / 50 + 1 / oracle.PROTON
    np.testing.assert_allclose(o1, 1e-6 * mass / 2 * (inverse_mu * oracle.C / 700) ** 2, rtol=1e-8)
    np.testing.assert_allclose(o11 / o1, 2e-6 * mass * recoil / oracle.PROTON**2 / 4, rtol=1e-8)


def coherent_by_hand(energy, nuclide, wimp):
    """Isoscalar O1 and O8, in the form of `oracle.spin_independent`, straight from the file."""
    entry, a = TABLES["anand"].get(nuclide.name), nuclide.a
    q2 = 2e-6 * nuclide.mass * energy
    m, delta = a**2 * oracle.helm(energy, nuclide), 0.0
    if entry:
        y = q2 / oracle.HBAR_C**2 / 4 * 41.467 / (45 * a ** (-1 / 3) - 25 * a ** (-2 / 3))
        scale = 16 * np.pi / (2 * entry["spin"] + 1) * np.exp(-2 * y)
        m, delta = (scale * polyval(y, entry.get(k, {"00": [0]})["00"]) for k in ("M", "Delta"))
    lowest2 = q2 / 4 * (1 / wimp["mass"] + 1 / nuclide.mass) ** 2
    size = 1e-6 * nuclide.mass / 2 * (1 / wimp["mass"] + 1 / oracle.PROTON) ** 2
    c8 = wimp["c8"] ** 2 / 4
    return [size * (m + c8 * (q2 / oracle.PROTON**2 * delta - lowest2 * m)), size * c8 * m]


@pytest.mark.parametrize(("window", "c8"), [([90, 330], 0.0), ([1, 1000], 2000.0)])
def test_the_quadrature_resolves_the_minima_of_xenon(window, c8):
    spec = {
        "format": 1,
        "name": "xenon",
        "target": "Xe",
        "exposure_kg_day": 1.0,
        "window": window,
        "resolution": {"kind": "gaussian", "sigma": 0.1 * window[0] ** 0.5},
        "efficiency": {"true": [[0, 1], [1e5, 1]]},
        "events": [100.0, 248.0, 267.0],
    }
    v, couplings = np.linspace(250.0, 1000.0, 31), {1: 1.0, 8: c8}
    wimp = {"mass": 500.0, "delta": 0.0, "c8": c8}
    xi, h = oracle.response(spec, wimp, v, cross_section=coherent_by_hand)
    detector, model = ehi.detector_from_dict(spec), ehi.Operators(couplings, couplings)
    found = step_rates(detector, ehi.Wimp(500.0, 0.0, model), detector.events, detector.window, v)
    np.testing.assert_allclose(found.counts[:, 0], xi, rtol=1e-4, atol=1e-7 * xi.max())
    scale = h.max(axis=1)
    np.testing.assert_allclose(found.density / scale, h.T / scale, atol=1e-4)


def test_another_value_or_operator_compiles_nothing():
    def fit(*couplings):
        wimp = ehi.Wimp(9.0, interaction=ehi.Operators(*couplings))
        return float(ehi.best_fit(ehi.Likelihood(cdms(), wimp)).neg2_log_l)

    helm = ehi.best_fit(ehi.Likelihood(cdms(), ehi.Wimp(9.0))).neg2_log_l
    assert fit({1: 1.0}, {1: 1.0}) == pytest.approx(float(helm), abs=0.01)
    with compilations() as compiled:
        others = fit({}, {6: 2}), fit({8: 1.0, 9: -0.3})
    assert not compiled
    assert others[0] != others[1]


def test_the_gradient_reaches_every_coupling_also_at_zero():
    """The rate is quadratic in the couplings, so a central difference of any width is exact."""
    germanium = isotopes("Ge-73", 1.0, {})

    def rate(model):
        return cross_section(ehi.Wimp(50.0, 0.0, model), germanium, 30.0, 700.0)[0]

    for proton in (dict.fromkeys(OPERATORS, 1.0), {1: 1.0, 4: 1.0, 8: 1.0, 11: 1.0}):
        slopes = jax.jit(jax.grad(rate))(ehi.Operators(proton))
        for i in OPERATORS:
            above, below = (rate(ehi.Operators(proton, {i: step})) for step in (1e3, -1e3))
            assert slopes.neutron[i] == pytest.approx(float(above - below) / 2e3, rel=1e-5)
        silent = [i for i in OPERATORS if slopes.proton[i] == 0]
        assert silent == [i for i in (7, 10, 13, 14) if i not in proton]


def test_conversions_keep_the_factor_of_four():
    ddcalc, lz = (ehi.Operators.from_isospin({4: 1.0}, convention=x) for x in ("sum", "mean"))
    assert (ddcalc.proton[4], ddcalc.neutron[4], lz.proton[4], lz.neutron[4]) == (0.5, 0.5, 1, 1)
    model = ehi.Operators({1: 3.0}, {1: 1.0, 8: 2.0}, spin=0)
    isoscalar, isovector = model.to_isospin("sum")
    assert (isoscalar[1], isovector[1], isovector[8]) == (4, 2, -2)
    for name in ("sum", "mean"):
        again = ehi.Operators.from_isospin(*model.to_isospin(name), convention=name, spin=0)
        assert repr(again) == repr(model)

    # A coupling of 1/m_v² is 1 in LZ's measure.
    mu = 100 * oracle.PROTON / (100 + oracle.PROTON)
    sigma = (mu / 246.2**2 * oracle.HBAR_C * 1e-13) ** 2 / np.pi
    assert ehi.Operators.reference_coupling(sigma, 100) == pytest.approx(246.2**-2, rel=1e-8)
    np.testing.assert_allclose(lz.lz_coupling_squared([sigma, np.inf], 100), [1, np.inf])
    assert ddcalc.lz_coupling_squared(sigma, 100) == pytest.approx(1 / 4)
    assert ehi.Operators({6: 2}, {6: -2}).lz_coupling_squared(sigma, 100) == pytest.approx(4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ehi.Operators({2: 1.0}), "proton has no coupling 2; choose from 1, 3, 4"),
        (lambda: ehi.Operators({1: np.nan}), "O1p must be finite"),
        (lambda: ehi.Operators({1: 1j}), "O1p must be real"),
        (lambda: ehi.Operators(spin=1), "unknown spin"),
        (lambda: ehi.Operators(nuclear_model="klos"), "unknown nuclear_model"),
        (lambda: ehi.SpinIndependent(1.0, "gaussian"), "unknown nuclear_model"),
        (lambda: ehi.SpinDependent(0.5, nucleons="neutrons"), "has no ratio an_ap"),
        (lambda: ehi.Operators().to_isospin("half"), "unknown convention"),
        (
            lambda: ehi.Operators({1: 1}).lz_coupling_squared(1e-40, 9),
            "one operator with c_p = c_n",
        ),
        (lambda: ehi.Operators.reference_coupling(-1.0, 9), "must be non-negative"),
        (lambda: ehi.Operators.reference_coupling(None, 9), "must be non-negative, not nan"),
        (lambda: ehi.Operators.reference_coupling("x", 9), "cross_section must be numeric"),
        (lambda: ehi.Operators.reference_coupling([1, 2, 3], [9, 10]), "give one mass, or one"),
        (lambda: ehi.Operators.reference_cross_section([1, 2, 3], [9, 10]), "give one mass, or"),
        (lambda: ehi.Operators.from_isospin({2: 1}, convention="sum"), "isoscalar has no coupling"),
        (lambda: ehi.Operators.from_isospin({}, {4: 1j}, convention="sum"), "O4 in isovector must"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(ehi.InputError, match=message):
        make()


def test_a_subclass_takes_its_own_fields_straight_after_the_ratio():
    for base in (ehi.SpinIndependent, ehi.SpinDependent):

        class Softened(base):
            power: float = 2.0

        assert Softened(0.5, 3.0).power == 3
        assert Softened(0.5, nuclear_model="gcn").nuclear_model == "gcn"


def test_crosses_need_a_cross_section_that_falls_as_one_over_v_squared():
    def crosses(number):
        return ehi.crosses(cdms(), ehi.Wimp(9.0, interaction=ehi.Operators({number: 1.0})))

    assert len(crosses(11).v) == 3
    with pytest.raises(ehi.InputError, match="use the confidence band or upper limits"):
        crosses(8)
