"""Electron recoils and the Migdal effect, against quadratures and known values."""

import gzip

import h5py
import jax
import numpy as np
import pytest
from scipy import integrate, stats
from support import HALO

import ehijax as ehi
from ehijax.physics.electrons import built_in, coulomb

ALPHA, M_E, C = 1 / 137.035999, 510.99895, 299792.458
KG = 1.78266192e-33  # per keV


def approx(wanted, **within):
    return pytest.approx(np.array(wanted, float), **{"abs": 0.0} | within)


ELECTRON = ehi.Wimp(0.03, interaction=ehi.ElectronScattering())


def keyed(target, **keys):
    return ehi.detector_from_dict(
        {"format": 1, "name": target, "target": target, "exposure_kg_day": 1.0} | keys
    )


def spectrum(target, wimp, energies):
    """dR/dE for a cross section of 1e-40 cm²."""
    keys = {"signal": "electronic", "window": [1e-4, 10], "resolution": {"kind": "perfect"}}
    detector = keyed(target, events=[], **keys)
    return ehi.expected_spectrum(detector, wimp, lambda v: HALO.eta(v, wimp, 1e-40), energies)


def by_quadrature(kernel, wimp, energy, mass, q):
    v = C * (energy / q + q / (2 * mass))
    eta = np.asarray(HALO.eta(np.minimum(v, 1e3), wimp, 1e-40))
    return float(integrate.trapezoid(kernel * eta, q))


def reduced(a, b):
    return a * b / (a + b)


def counts(detector, wimp, sigma=1e-38):
    return ehi.expected_events(
        detector, wimp, lambda v: HALO.eta(v, wimp, sigma), edges=detector.data.edges
    )


def test_the_coulomb_formula_gives_known_form_factors_and_the_shipped_table():
    """The values are from a separate program, whose rates match DarkART's."""
    q = np.array([3.0, 10.0, 30.0, 100.0, *coulomb.MOMENTA[::40]])
    found = coulomb.form_factor("Xe", "4d", np.array([0.03, coulomb.ENERGIES[30]]), q)
    assert found[0, :4] == approx([0.23397, 2.5814, 0.33131, 0.0011276], rel=2e-3)
    with np.load(coulomb.FILE) as logs:
        assert np.exp(coulomb.RESOLUTION * logs["Xe 4d"][30, ::40]) == approx(
            found[1, 4:], rel=2e-3
        )


def test_an_atom_from_darkart_files_with_a_light_mediator(tmp_path):
    k, q = np.geomspace(0.5, 50, 20), np.geomspace(1, 300, 30)
    header = "// Ar 3p\n// rows: k [0.5,50] (log steps)\n// columns: q [1,300] (log steps)"
    np.savetxt(tmp_path / "Ar_3p_1.txt.gz", np.outer(k**2, q**-3.0), header=header, comments="")
    wimp = ehi.Wimp(0.1, interaction=ehi.ElectronScattering(5e-6, {"Ar": tmp_path}))
    q, freed = np.geomspace(1, 300, 5000), 0.04 - 0.0160824
    force = ((ALPHA * M_E) ** 2 + 25) / (q**2 + 25)
    kernel = q * force**2 * 2 * M_E * freed / q**3 / (8 * reduced(1e5, M_E) ** 2 * freed)
    wanted = by_quadrature(kernel / (39.948 * 931494.1 * KG), wimp, 0.04, 1e5, q)
    assert np.array(spectrum("Ar", wimp, [0.04])) == approx([wanted], rel=2e-3)


@pytest.mark.parametrize("kind", ["darkelf", "qcdark2", "qcdark", "qedark", "fresh"])
def test_each_file_of_a_crystal_gives_the_quadrature(kind, tmp_path):
    def loss(energy, q):
        """It obeys the sum rule roughly, and is small enough for ε to be near 1."""
        return 0.3 * np.exp(-q / 6) * (1 + 20 * energy)

    density, path = 2.33e-3 * 1.97327e-8**3, tmp_path / "table"
    cell = 2 * 28.0855 * 931494.1

    def form(energy, q):
        return q**5 * cell * KG / density * loss(energy, q) / (8 * (np.pi * ALPHA * M_E) ** 2)

    half = 0.5 * (kind == "qcdark")
    energy, q = 1e-4 * (np.arange(1, 501) - half), 0.02 * ALPHA * M_E * (np.arange(1, 901) - half)
    epsilon = -1 / (-1 + 1j * loss(energy[::10, None], q[::3]))
    if kind == "darkelf":
        grid = np.meshgrid(1e3 * energy[::10], 1e3 * q[::3], indexing="ij")
        rows = np.reshape([*grid, epsilon.real, epsilon.imag], (4, -1)).T
        np.savetxt(path, rows[::-1], header="Somebody, Phys. Rev. 1", comments="")
    elif kind.startswith("qcdark"):
        with h5py.File(path, "w") as file:
            if kind == "qcdark":
                file["results/f2"] = form(energy[:, None], q).T
                file["results"].attrs.update(dq=0.02, dE=0.1, mCell=1e3 * cell)
            else:
                file["epsilon"], file["E"], file["q"] = (
                    epsilon.T,
                    1e3 * energy[::10],
                    q[::3] / (ALPHA * M_E),
                )
                file.attrs.update(
                    M_cell=1e3 * cell, V_cell=cell * KG / density * (ALPHA * M_E) ** 3
                )
    else:
        numbers = (
            form(energy[:, None], q) * 0.05 / np.arange(1, 901) * (274 if kind == "qedark" else 1)
        )
        text = "900 500\n" + "\n".join(f"{x:.5g}" for x in numbers.ravel())
        path.write_bytes(gzip.compress(text.encode(), 1))
    wimp = ehi.Wimp(0.01, interaction=ehi.ElectronScattering(tables={"Si": path}))
    q = np.linspace(0.1, 60, 5000)
    kernel = q**3 * loss(0.008, q) / (8 * np.pi**2 * ALPHA * reduced(1e4, M_E) ** 2 * density)
    assert np.array(spectrum("Si", wimp, [0.008])) == approx(
        [by_quadrature(kernel, wimp, 0.008, 1e4, q)], rel=3e-3
    )


def test_the_migdal_effect_gives_the_quadrature():
    table = np.genfromtxt(
        built_in.wimprates_file("migdal/migdal_transition_Ar.csv"), delimiter=",", names=True
    )
    wimp, nucleus = ehi.Wimp(0.1, interaction=ehi.Migdal(ehi.SpinIndependent())), 39.9624 * 931494.1
    chance = sum(
        np.interp(100 - binding, table["E"], table[x]) for x, binding in (("3_0", 27), ("3_1", 13))
    )
    q = np.linspace(10, 600, 5000)
    elastic = nucleus * 40**2 / (2 * reduced(1e5, 938272.088) ** 2)
    kernel = (
        q * elastic * (1e3 * M_E * q / nucleus) ** 2 * 1e3 * chance / (2 * np.pi * nucleus**2 * KG)
    )
    wanted = by_quadrature(kernel, wimp, 0.1, reduced(1e5, nucleus), q)
    assert np.array(spectrum("Ar-40", wimp, [0.1])) == approx([wanted], rel=2e-3)


def test_the_xenon_model_gives_known_counts():
    """From a separate program, on the table of wimprates."""
    shells = {"5p": 0, "5s": 0, "4d": 4, "4p": 6, "4s": 3}
    charge = {
        "model": "quanta",
        "energy_ev": 13.8,
        "electron_fraction": 0.83,
        "extra_quanta": shells,
    }
    bins = {"kind": "poisson", "edges": np.arange(7) + 0.5, "values": [0] * 6}
    wimp = ehi.Wimp(0.3, interaction=ehi.ElectronScattering(tables={"Xe": "essig"}))
    ideal = np.array([0.449496, 0.293318, 0.118348, 0.15087, 0.213725, 0.148972])
    assert counts(keyed("Xe", charge=charge, bins=bins), wimp) == approx(ideal, rel=5e-3)
    s2 = (
        charge | {"s2": {"mean": 20, "sigma": 5}},
        {"kind": "poisson", "edges": [10, 50], "values": [0]},
    )
    n = np.arange(1, 7)
    inside = np.diff(stats.norm.cdf([[10], [50]], 20 * n, 5 * np.sqrt(n)), axis=0)
    assert counts(keyed("Xe", charge=s2[0], bins=s2[1]), wimp) == approx(inside @ ideal, rel=5e-3)


def test_a_table_of_pairs_and_patterns(tmp_path):
    with pytest.raises(ehi.InputError, match=r"p100K\.dat is not here; download"):
        ehi.load_detector("damic-m-2025")
    np.savetxt(tmp_path / "p100K.dat", [[2.0, 1, 0], [6.0, 0, 1], [8.0, 0, 0]])
    found = counts(ehi.load_detector("damic-m-2025", data=tmp_path), ELECTRON, 1e-40)
    energy = np.linspace(2e-3, 8e-3, 121)
    rate = np.interp(energy, [2e-3, 6e-3, 8e-3], [0, 1, 0]) * spectrum("Si", ELECTRON, energy)
    assert found == approx(
        [1.257 * 0.383 * integrate.trapezoid(rate, energy), 0, 0, 0, 0, 0], rel=2e-3
    )


@pytest.mark.parametrize(
    ("name", "mass", "interaction", "wanted"),
    [
        ("xenon10-s2", 0.1, ehi.ElectronScattering(0.0, {"Xe": "essig"}), 4.6093e-35),
        ("xenon100-s2", 0.1, ehi.ElectronScattering(None, {"Xe": "essig"}), 1.3427e-38),
        ("xenon1t-s2", 0.2, ehi.ElectronScattering(), 2.6354e-40),
        ("xenon1t-s2-energy", 0.3, ehi.Migdal(), 2.6823e-37),
    ],
)
def test_limits_of_a_separate_program(name, mass, interaction, wanted):
    found = ehi.cross_section_limit(ehi.load_detector(name), ehi.Wimp(mass, 0.0, interaction), HALO)
    assert found == approx(wanted, rel=5e-3)


def silicon():
    charge = {"model": "steps", "gap_ev": 1.2, "pair_ev": 3.8}
    bins = {"kind": "poisson", "edges": [1.5, 2.5, 3.5, 4.5], "values": [30, 12, 5]}
    return keyed("Si", charge=charge, bins=bins, background={"per_bin": [5.0, 1.0, 1.0]})


def test_a_verdict_names_its_tables_and_is_saved_with_them(tmp_path):
    wimp = ehi.Wimp(0.03, interaction=ehi.ElectronScattering(tables={"Xe": "essig"}))
    band = ehi.confidence_band(ehi.Likelihood(silicon(), wimp), [300.0, 600.0])
    found = ehi.compare(band, ehi.load_detector("xenon10-s2"))
    assert found.certified
    for words in ("m = 30 MeV", "The table of Xe is essig", "which is rough"):
        assert words in repr(found)
    ehi.save_result(found, tmp_path / "verdict.json")
    assert repr(ehi.load_result(tmp_path / "verdict.json")) == repr(found)


@pytest.mark.slow
def test_maps_and_gradients_by_the_mass_and_the_mediator():
    def lowest(x):
        wimp = ehi.Wimp(x[0], interaction=ehi.ElectronScattering(x[1]))
        return ehi.cross_section_limit(silicon(), wimp, HALO)

    at = np.array([0.01, 4e-6])
    wanted = [(lowest(at + x) - lowest(at - x)) / (2 * x.sum()) for x in np.diag(1e-3 * at)]
    assert np.array(jax.grad(lowest)(at)) == approx(wanted, rel=5e-3)
    lik = ehi.Likelihood(silicon(), ELECTRON)
    found = ehi.parameter_map(lik, {"mass": [0.003, 0.03]})
    assert found.neg2_log_l[1] == approx(ehi.best_fit(lik).neg2_log_l, abs=1e-3)


def test_a_step_past_the_end_of_a_table_is_noted():
    wide = keyed("Si", signal="electronic", count=3, background={"total": 1.0})
    assert "past the end of the table lindhard" in repr(
        ehi.best_fit(ehi.Likelihood(wide, ELECTRON))
    )


def cubic(recoil, v, nuclei, wimp):
    return v * ehi.SpinIndependent()(recoil, v, nuclei, wimp)


@pytest.mark.parametrize(
    ("name", "interaction", "message"),
    [
        ("cdms-ii-si", ehi.ElectronScattering, "CDMS-II-Si sees nuclear recoils"),
        ("xenon10-s2", ehi.SpinIndependent, "XENON10 S2-only sees electronic recoils"),
        ("sensei-2020", ehi.Migdal, "SENSEI 2020: Migdal has tables for"),
        ("xenon10-s2", lambda: ehi.Migdal(cubic), "linear in v"),
        ("xenon10-s2", lambda: ehi.FiniteMediator(0.1, ehi.Migdal()), "outermost"),
        ("sensei-2020", lambda: ehi.ElectronScattering(tables={"Si": "essig"}), "'lindhard' or"),
        ("sensei-2020", lambda: ehi.ElectronScattering(screening="thomas-fermi"), "QEdark and"),
    ],
)
def test_refusals(name, interaction, message):
    with pytest.raises(ehi.InputError, match=message):
        ehi.Likelihood(ehi.load_detector(name), ehi.Wimp(0.1, interaction=interaction()))
