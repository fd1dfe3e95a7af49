"""Cross sections against explicit Dirac amplitudes, wimprates, and their own limits."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import constants

import ehijax as ehi
from ehijax.physics.nuclei import SPIN_DATA, isotopes, target_fractions
from ehijax.response.arguments import frozen_for
from ehijax.response.steps import step_rates
from tests import oracle

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # wimprates announces its default halo
    import numericalunits as nu
    import wimprates

ALPHA = constants.alpha
CHARGE = np.sqrt(4 * np.pi * ALPHA)
METRIC = np.array([1.0, -1, -1, -1])
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMA = np.array([np.kron(PAULI[2], np.eye(2)), *(np.kron(1j * PAULI[1], s) for s in PAULI)])
GAMMA5 = 1j * GAMMA[0] @ GAMMA[1] @ GAMMA[2] @ GAMMA[3]
PROTON = oracle.Nuclide("H-1", 1, 1, oracle.PROTON, 0.0)
SPINS = SPIN_DATA | {"H-1": (0.5, 0.5, 0.0, 0.0)}


class Collision:
    """Exact two-body kinematics and spin wave functions in the centre-of-mass frame [GeV]."""

    def __init__(self, nuclide, mass, delta, v, recoil):
        self.nuclide, target, heavier = nuclide, nuclide.mass, mass + 1e-6 * delta
        self.t = -2e-6 * target * recoil
        gamma = 1 / np.sqrt(1 - (v / oracle.C) ** 2)
        s = mass**2 + target**2 + 2 * gamma * mass * target
        before, after = (
            np.sqrt((s - (m + target) ** 2) * (s - (m - target) ** 2) / (4 * s))
            for m in (mass, heavier)
        )
        energies = np.hypot(target, [before, after])
        cos = (before**2 + after**2 + self.t - np.diff(energies)[0] ** 2) / (2 * before * after)
        k, k2 = before * np.array([0, 0, 1]), after * np.array([np.sqrt(1 - cos**2), 0, cos])
        self.q = np.r_[energies[0] - energies[1], k2 - k]  # given to the WIMP
        self.convection = np.r_[energies.sum(), -k - k2]
        self.u, self.u_bar = _spinors(mass, k), _spinors(heavier, k2).conj().T @ GAMMA[0]
        self.flux = 2e-6 * target / (64 * np.pi * s * before**2)  # dσ/dE [1/keV] over |M|²
        spin, self.s_p, self.s_n, self.moment = SPINS.get(nuclide.name, (0, 0, 0, 0))
        self.direction = _spin_matrices(spin) / (spin or 1)
        self.one = np.eye(round(2 * spin + 1))

    def photon_current(self):
        """The nucleus's charge and magnetisation current."""
        current = self.nuclide.z * self.convection[:, None, None] * self.one.astype(complex)
        curl = np.cross(self.direction, self.q[1:], axisa=0, axisc=0)
        current[1:] += 1j * self.moment / oracle.PROTON * self.nuclide.mass * curl
        return CHARGE * current

    def spin_current(self, an_ap):
        spin = 4 * self.nuclide.mass * (self.s_p + an_ap * self.s_n) * self.direction
        return np.r_[[0 * self.one], spin]

    def cross_section(self, vertex, current):
        amplitude = np.einsum("m,mab,mcd->abcd", METRIC, self.u_bar @ vertex @ self.u, current)
        return self.flux * np.sum(np.abs(amplitude) ** 2) / (2 * len(self.one))


def _spinors(mass, k):
    total = np.sqrt(mass**2 + k @ k) + mass
    return np.sqrt(total) * np.vstack([np.eye(2), np.tensordot(k, PAULI, 1) / total])


def _spin_matrices(spin):
    m = np.arange(spin, -spin - 1, -1)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def _vector(c):
    charge = c.nuclide.z - 0.4 * (c.nuclide.a - c.nuclide.z)
    return c.cross_section(GAMMA, charge * c.convection[:, None, None] * c.one)


def _axial(c):
    return c.cross_section(GAMMA @ GAMMA5, c.spin_current(-0.6))


def _yukawa(c):
    return _vector(c) * (0.02**2 / (c.t - 0.02**2)) ** 2


def _millicharge(c):
    return c.cross_section(CHARGE * GAMMA / c.t, c.photon_current())


def _dipole(c):
    slash = np.tensordot(METRIC * c.q, GAMMA, 1)
    return c.cross_section((GAMMA @ slash - slash @ GAMMA) / (2 * c.t), c.photon_current())


def _anapole(c):
    return c.cross_section(GAMMA @ GAMMA5, c.photon_current())


def _on_a_proton(model):
    """The whole elastic cross section on a free proton, whose recoil spectrum is flat."""

    def reference(mass):
        highest = oracle.recoil_limits(300.0, mass, 0.0, PROTON.mass)[1]
        return highest * model(Collision(PROTON, mass, 0.0, 300.0, highest / 2))

    return reference


def _gaussian(recoil, nuclide):
    size = nuclide.a ** (1 / 3)
    radius = 0.92 * size + 2.68 - 0.78 * np.hypot(size - 3.8, np.sqrt(0.2))
    return np.exp(-0.5e-6 * nuclide.mass * recoil * (radius / oracle.HBAR_C) ** 2)


def _mu_p(mass):
    return 1 / (1 / mass + 1 / oracle.PROTON)


SI = ehi.SpinIndependent(-0.4)
# The interaction; dσ/dE for a unit coupling; σ_ref as documented; the form factor.
MODELS = {
    "si": (SI, _vector, _on_a_proton(_vector), oracle.helm),
    "sd": (ehi.SpinDependent(-0.6), _axial, _on_a_proton(_axial), _gaussian),
    "mediator": (ehi.FiniteMediator(0.02, SI), _yukawa, _on_a_proton(_vector), oracle.helm),
    "millicharge": (
        ehi.Millicharge(),
        _millicharge,
        lambda mass: 2 * np.pi * ALPHA**2 / oracle.PROTON**2,
        oracle.helm,
    ),
    "dipole": (ehi.MagneticDipole(), _dipole, lambda mass: ALPHA, oracle.helm),
    "anapole": (ehi.Anapole(), _anapole, lambda mass: 2 * ALPHA * _mu_p(mass) ** 2, oracle.helm),
}


def nuclide_named(name):
    symbol = name.partition("-")[0]
    return next(n for n in oracle.nuclides(symbol)[symbol] if n.name == name)


def cross_section(interaction, name, recoil, v=700.0, mass=50.0, delta=0.0):
    wimp = ehi.Wimp(mass, delta, interaction)
    return np.asarray(wimp.interaction(recoil, v, isotopes(name, 1.0, {}), wimp))


@pytest.mark.parametrize(("mass", "delta"), [(8, 0), (300, 0), (100, 25), (5, -50), (100, -200)])
@pytest.mark.parametrize("model", MODELS)
def test_cross_sections_match_dirac_amplitudes(model, mass, delta):
    """The two differ by relativistic terms, of order v² and δ/m.

    These weigh most for the dipole and anapole, whose v² − v_min² nearly cancels at the ends.
    """
    rtol = 1e-3 if model in ("dipole", "anapole") else 5e-5
    interaction, exact, reference, form_factor = MODELS[model]
    for name in ("F-19", "Na-23", "Si-28", "Ge-73", "I-127", "Xe-131"):
        nuclide = nuclide_named(name)
        for v in (600.0, 900.0):
            low, high = oracle.recoil_limits(v, mass, delta, nuclide.mass)
            recoil = low + (high - low) * np.array([0.02, 0.3, 0.7, 0.98])
            expected = [exact(Collision(nuclide, mass, delta, v, e)) for e in recoil]
            found = cross_section(interaction, name, recoil, v, mass, delta)
            point_like = found / form_factor(recoil, nuclide)
            np.testing.assert_allclose(point_like * reference(mass), expected, rtol=rtol)


@pytest.mark.parametrize("mediator", [np.inf, 0.03])
@pytest.mark.parametrize("element", ["Si", "Ar", "Ge", "Xe"])
def test_spin_independent_matches_wimprates(element, mediator):
    """wimprates has one nucleus of the mean weight, and the atomic mass unit for a nucleon."""
    recoil, weight = np.geomspace(0.1, 200, 12), wimprates.ATOMIC_WEIGHT[element]
    gev, amu = nu.GeV / nu.c0**2, nu.amu * nu.c0**2 / nu.GeV
    nuclei = isotopes(element, 1.0, {})
    nuclei = type(nuclei)(**vars(nuclei) | {"z": 1.0, "a": weight, "mass": weight * amu})
    wimp = ehi.Wimp(50.0)
    interaction = wimp.interaction if np.isinf(mediator) else ehi.FiniteMediator(mediator)
    found = interaction(recoil, 700.0, nuclei, wimp) * (_mu_p(50) * (1 / 50 + 1 / amu)) ** 2
    expected = wimprates.sigma_erec(
        recoil * nu.keV, 700 * nu.km / nu.s, 50 * gev, nu.keV, "SI", mediator * gev, element
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_spin_dependent_matches_wimprates_given_its_structure_functions():
    """wimprates has shell-model S(q), where ehijax has S(0) from the spins times a Gaussian."""
    recoil, an_ap, found = np.array([0.5, 5.0, 20.0]), 1e6, 0
    for a, _, spin, abundance in wimprates.elastic_nr.spin_isotopes:
        name = f"Xe-{a}"
        static = (2 * spin + 1) * (spin + 1) / (np.pi * spin) * SPIN_DATA[name].neutron_spin ** 2
        shape = wimprates.elastic_nr.structure_functions[a, "n", "central"](recoil) / static
        ours = cross_section(ehi.SpinDependent(an_ap), name, recoil) / an_ap**2
        found += abundance * shape * ours / _gaussian(recoil, nuclide_named(name))
    expected = wimprates.sigma_erec(
        recoil * nu.keV, 700 * nu.km / nu.s, 50 * nu.GeV / nu.c0**2, nu.keV, "SD_n_central"
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("delta", [0.0, 30.0, -30.0])
def test_a_mediator_runs_from_contact_to_coulomb(delta):
    def of(interaction):
        return cross_section(interaction, "Xe-131", np.geomspace(1, 80, 9), delta=delta)

    for contact in (SI, ehi.SpinDependent(0.5)):
        np.testing.assert_allclose(of(ehi.FiniteMediator(1e4, contact)), of(contact), rtol=1e-8)
    # σ_p = 16πα²ε²μ_p²/m⁴ for a photon of mass m.
    light = of(ehi.FiniteMediator(1e-7, ehi.SpinIndependent(0.0))) * 16 * _mu_p(50) ** 2 / 1e-28
    np.testing.assert_allclose(light, of(ehi.Millicharge()) * 2 / oracle.PROTON**2, rtol=1e-7)


def test_helm_holds_from_zero_through_its_zeros():
    recoil = np.geomspace(1e-8, 1e3, 400)
    for name in ("He-4", "Si-28", "W-184"):
        nuclei, expected = isotopes(name, 1.0, {}), oracle.helm(recoil, nuclide_named(name))
        np.testing.assert_allclose(nuclei.helm(recoil), expected, rtol=1e-5, atol=1e-12)
        assert nuclei.helm(0.0) == 1


def test_isotopes_match_those_of_coddsdm():
    """Mass fractions and masses [GeV] from github.com/Andreea-G/Codds_DarkMatter."""
    silicon = isotopes("Si", 1.0, {})
    np.testing.assert_allclose(silicon.fraction, [0.91866, 0.04834, 0.03300], atol=5e-4)
    np.testing.assert_allclose(silicon.mass, [26.0603, 26.9914, 27.9204], rtol=1e-5)
    assert target_fractions("NaI")["Na"] == pytest.approx(0.153373, rel=1e-5)


def detector(target, **keys):
    spec = {"format": 1, "name": "test", "target": target, "exposure_kg_day": 1, "count": 0}
    return ehi.detector_from_dict(spec | {"window": [2, 40]} | keys)


def counts(det, wimp):
    return step_rates(
        det, frozen_for(wimp, det), np.zeros(0), det.window, np.array([700.0])
    ).counts[0, 0]


@pytest.mark.parametrize("model", ["sd", "dipole", "anapole"])
def test_missing_spin_data_is_refused_by_name(model):
    with pytest.raises(ehi.InputError, match="Cs-133"):
        counts(detector("CsI"), ehi.Wimp(50, 0, MODELS[model][0]))


def test_spin_data_can_be_given_in_the_detector():
    def rate(spin):
        data = {"spin": 3.5, "proton_spin": spin, "neutron_spin": 0, "magnetic_moment": 2.6}
        det = detector("Cs", nuclides={"Cs-133": data})
        return counts(det, ehi.Wimp(50, 0, ehi.SpinDependent()))

    assert rate(0.4) / rate(0.2) == pytest.approx(4)


def test_a_function_serves_as_an_interaction_also_behind_a_mediator():
    def doubled(recoil, v, nuclei, wimp):
        return 2 * SI(recoil, v, nuclei, wimp)

    det, masses = detector("F"), jnp.array([10.0, 50.0])

    def slopes(interaction):
        return jax.jit(jax.vmap(jax.grad(lambda m: counts(det, ehi.Wimp(m, 0, interaction)))))

    expected = [
        (counts(det, ehi.Wimp(m + 1e-4, 0, SI)) - counts(det, ehi.Wimp(m - 1e-4, 0, SI))) / 1e-4
        for m in masses
    ]
    np.testing.assert_allclose(slopes(doubled)(masses), expected, rtol=1e-5)
    heavy = counts(det, ehi.Wimp(50, 0, ehi.FiniteMediator(1e4, doubled)))
    np.testing.assert_allclose(heavy, 2 * counts(det, ehi.Wimp(50, 0, SI)))


def test_the_field_of_a_subclass_can_be_fitted():
    class Screened(ehi.Interaction):
        scale: float

        def __call__(self, recoil, v, nuclei, wimp):
            return SI(recoil, v, nuclei, wimp) * jnp.exp(-recoil / self.scale)

    det, scales = detector("F"), jnp.array([9.999, 10.0, 10.001])
    rate = jax.value_and_grad(lambda model: counts(det, ehi.Wimp(50, 0, model)))
    values, slopes = jax.jit(jax.vmap(rate))(Screened(scales))
    assert slopes.scale[1] > 0
    np.testing.assert_allclose(slopes.scale[1], (values[2] - values[0]) / 0.002, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ehi.Wimp(-1), "mass must be finite and positive"),
        (lambda: ehi.Wimp(9, np.nan), "delta must be finite"),
        (lambda: ehi.Wimp(9, 0, ehi.Anapole), "must be an instance"),
        (lambda: ehi.Wimp(9, 0, "si"), "must be an instance"),
        (lambda: ehi.FiniteMediator(0), "mediator_mass must be finite and positive"),
        (lambda: ehi.FiniteMediator(1, ehi.SpinDependent), "contact must be an instance"),
        (lambda: ehi.SpinDependent([1, 2]), "an_ap must be a single number"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(ehi.InputError, match=message):
        make()
