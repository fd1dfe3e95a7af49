"""Electron recoils and the Migdal effect, against quadratures and known values."""

import gzip
import itertools
import json

import h5py
import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import HALO, ROOT

import ehijax as ehi
from ehijax.cli import main
from ehijax.physics.electrons import built_in, coulomb
from ehijax.response.dispatch import process_for

ALPHA, M_E, C = 1 / 137.035999, 510.99895, 299792.458
KG = 1.78266192e-33  # per keV


def approx(wanted, **within):
    return pytest.approx(np.array(wanted, float), **{"abs": 0.0} | within)


ELECTRON = ehi.Wimp(0.03, interaction=ehi.ElectronScattering(tables={"Si": "lindhard"}))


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
    assert coulomb.tabulated("Xe", "4d")[30, ::40] == approx(found[1, 4:], rel=2e-3)


RADII = np.linspace(1e-3, 4, 20_000) ** 2


def radial(element, shell):
    return sum(
        c * (2 * z) ** (n + 0.5) / np.sqrt(special.factorial(2 * n)) * RADII ** (n - 1)
        * np.exp(-z * RADII)
        for n, z, c in coulomb.orbitals()[element][shell]["terms"]
    )  # fmt: skip


@pytest.mark.parametrize("element", ["Xe", "Ar"])
def test_the_orbitals_are_orthonormal(element):
    for a, b in itertools.combinations_with_replacement(coulomb.orbitals()[element], 2):
        if a[1] == b[1]:
            product = integrate.simpson(RADII**2 * radial(element, a) * radial(element, b), x=RADII)
            assert product == pytest.approx(float(a == b), abs=5e-6)


@pytest.mark.parametrize("shell", ["3s", "3p", "3d", "4s"])
def test_the_closed_form_is_the_sum_of_partial_waves(shell):
    """Each wave is from its differential equation, and each radial integral a quadrature."""
    own, ls, r = "spd".index(shell[1]), np.arange(11), RADII
    charge = int(shell[0]) * np.sqrt(2 * coulomb.orbitals()["Xe"][shell]["binding"])
    k, momenta = np.sqrt(2 * 0.2 / (ALPHA**2 * M_E)), np.array([3.0, 60.0, 700.0, 3000.0])

    def slope(x, y):  # of F_l / r^(l + 1)
        u, du = y.reshape(2, -1)
        return np.append(du, -2 * (ls + 1) / x * du - (k**2 + 2 * charge / x) * u)

    start = np.append(1 - charge * r[0] / (ls + 1), -charge / (ls + 1))
    waves = integrate.solve_ivp(slope, r[[0, -1]], start, "DOP853", r, rtol=1e-11, atol=1e-16).y
    size = np.exp(np.pi * charge / k / 2 + special.loggamma(ls + 1 - 1j * charge / k).real)
    size *= 2.0**ls / special.factorial(2 * ls + 1)
    waves = size[:, None] * (k * r) ** (ls[:, None] + 1) * waves[: len(ls)]
    waves *= r * radial("Xe", shell)
    x, weights = special.roots_legendre(20)
    wanted = np.zeros(len(momenta))
    for a in ls:
        for b in range(abs(a - own), a + own + 1, 2):
            three_j = weights @ np.prod([special.eval_legendre(n, x) for n in (own, a, b)], 0) / 2
            bessel = special.spherical_jn(b, np.outer(momenta / (ALPHA * M_E), r))
            squares = integrate.simpson(waves[a] * bessel, x=r) ** 2
            if b == 0:
                squares = np.minimum(squares, integrate.simpson(waves[a] * (bessel - 1), x=r) ** 2)
            wanted += 8 * k / np.pi * (2 * own + 1) * (2 * a + 1) * (2 * b + 1) * three_j * squares
    assert coulomb.form_factor("Xe", shell, np.array([0.2]), momenta)[0] == approx(wanted, rel=1e-4)


def atom_kernels(element, energy, mass, q):
    """K of each shell that this `energy` opens, without the table."""
    atom = {"Xe": 131.293, "Ar": 39.948}[element] * 931494.1 * KG
    for shell, own in coulomb.orbitals()[element].items():
        if (freed := energy - own["binding"] * ALPHA**2 * M_E) > 0:
            form = coulomb.form_factor(element, shell, np.array([freed]), q)[0]
            yield q * form / (8 * reduced(mass, M_E) ** 2 * freed * atom)


@pytest.mark.parametrize("element", ["Xe", "Ar"])
def test_the_default_table_holds_the_whole_rate_up_to_3_kev(element):
    wimp, energies = ehi.Wimp(1.0, interaction=ehi.ElectronScattering()), [0.85, 1.2, 2.9]
    q = np.geomspace(200, 2e5, 500)
    wanted = [
        by_quadrature(sum(atom_kernels(element, x, 1e6, q)), wimp, x, 1e6, q) for x in energies
    ]
    assert np.array(spectrum(element, wimp, energies)) == approx(wanted, rel=1e-2)


@pytest.mark.parametrize(("v", "energy"), [(60.0, 1.2), (29_000.0, 0.014)])
def test_the_default_table_holds_the_momenta_of_slow_and_fast_steps(v, energy):
    wimp, speed = ehi.Wimp(100.0, interaction=ehi.ElectronScattering(0.0)), v / C
    top = 1e8 * (speed + np.sqrt(speed**2 - 2 * energy / 1e8))
    q = np.geomspace(2e8 * energy / top, min(top, 2e5), 600)
    kernel = sum(atom_kernels("Xe", energy, 1e8, q)) * (ALPHA * M_E / q) ** 4
    nuclei = ehi.load_detector("xenon10-s2").elements[0].nuclei
    process = process_for(wimp.interaction, wimp, nuclei).prepared()
    found = process.spectrum(np.full((1, 1), energy), np.full((1, 1), v)).sum()
    assert float(found) == approx(integrate.simpson(kernel, x=q), rel=5e-3)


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


@pytest.mark.parametrize("kind", ["darkelf", "qcdark2", "qcdark", "qedark", "fresh", "plain"])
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
            form(energy[:, None], q)
            * 0.05
            / np.arange(1, 901)
            * {"qedark": 274, "fresh": 4}.get(kind, 1)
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


@pytest.mark.parametrize(
    ("element", "energy", "shells"),
    [
        ("Xe", 0.04, {"5_0": 21, "5_1": 9.8}),
        ("Xe", 6.0, {"2_0": 5400, "2_1": 4900, "3_0": 1100, "3_1": 930, "3_2": 660, "4_0": 200}
         | {"4_1": 140, "4_2": 61, "5_0": 21, "5_1": 9.8}),
        ("Ar", 4.0, {"1_0": 3200, "2_0": 300, "2_1": 240, "3_0": 27, "3_1": 13}),
        ("Ge", 1.5, {"2_0": 1400, "2_1": 1200, "3_0": 170, "3_1": 120, "3_2": 35}),
    ],
)  # fmt: skip
def test_the_migdal_effect_has_every_shell_but_a_crystals_bonds(element, energy, shells):
    path = built_in.wimprates_file(f"migdal/migdal_transition_{element}.csv")
    file = np.genfromtxt(path, delimiter=",", names=True)
    wanted = sum(np.interp(1e3 * energy - own, file["E"], file[x]) for x, own in shells.items())
    table = ehi.Migdal().table_for(keyed(element, count=0).elements[0].nuclei)
    found = sum(
        np.interp(energy - own, table.energies, x, left=0)
        for own, x in zip(table.binding, table.values, strict=True)
    )
    assert found == approx(1e9 * wanted / (2 * np.pi), rel=1e-9)


@pytest.mark.parametrize(
    ("interaction", "shells"),
    [
        (ehi.ElectronScattering(), "3s, 3p, 3d, 4s, 4p, 4d, 5s, 5p"),
        (ehi.ElectronScattering(tables={"Xe": "essig"}), "4s, 4p, 4d, 5s, 5p"),
        (ehi.Migdal(), "1s, 2s, 2p, 3s, 3p, 3d, 4s, 4p, 4d, 5s, 5p"),
        (ehi.Migdal(tables={"Xe": "ibe-partial"}), "3s, 3p, 3d, 4s, 4p, 4d"),
    ],
)
def test_a_table_names_its_shells(interaction, shells):
    (note,) = interaction.model_notes(ehi.load_detector("xenon10-s2").elements[0].nuclei, (0, 1))
    assert note.endswith(f", with the shells {shells}.")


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
        ("xenon1t-s2-energy", 0.3, ehi.Migdal(tables={"Xe": "ibe-partial"}), 2.6823e-37),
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
    tables = {"Si": "lindhard", "Xe": "essig"}
    wimp = ehi.Wimp(0.03, interaction=ehi.ElectronScattering(tables=tables))
    band = ehi.confidence_band(ehi.Likelihood(silicon(), wimp), [300.0, 600.0])
    found = ehi.compare(band, ehi.load_detector("xenon10-s2"))
    assert found.certified
    for words in ("m = 30 MeV", "The table of Xe is essig", "which is rough"):
        assert words in repr(found)
    ehi.save_result(found, tmp_path / "verdict.json")
    assert repr(ehi.load_result(tmp_path / "verdict.json")) == repr(found)


def test_a_file_of_0_3_0_keeps_the_tables_that_were_its_defaults(tmp_path):
    folder, path = ROOT / "tests/fixtures/results-1-of-0.3.0", tmp_path / "result.json"
    old = ehi.load_result(folder / "electrons.json")
    assert "The table of Si is lindhard" in repr(old)
    assert ehi.best_fit(old.fit.likelihood).neg2_log_l == approx(old.fit.neg2_log_l, abs=1e-3)
    old = ehi.load_result(folder / "migdal.json")
    found = ehi.upper_limit(ehi.load_detector("xenon1t-s2-energy"), old.wimp, old.v[1:])
    assert np.array(found) == approx(old.limits[0, 1:], rel=1e-3)

    def loaded(**interaction):
        document = json.loads((folder / "migdal.json").read_text())
        document["inputs"]["wimp"]["interaction"] = {"kind": "electron", "tables": {}} | interaction
        path.write_text(json.dumps(document))
        ehi.save_result(ehi.load_result(path), path)
        return ehi.load_result(path)

    assert "Xe is coulomb:" in repr(loaded(tables_edition=2))
    assert "Xe is coulomb-partial:" in repr(loaded(tables={"Xe": {"source": "coulomb"}}))
    energy = np.linspace(0.7, 1.0, 31)
    rate = spectrum("Xe", ehi.Wimp(1.0, interaction=loaded().wimp.interaction), energy)
    assert 1e5 * integrate.simpson(rate, x=energy) == approx(0.035, rel=2e-2)


def test_the_command_says_which_table_of_silicon_to_download(capsys):
    assert main(["limit", "sensei-2020", "--interaction", "electron", "--mass", "0.1"])
    message = capsys.readouterr().err
    assert "github.com/meganhott/QCDark2" in message
    assert "--table Si=FILE" in message


@pytest.mark.slow
def test_maps_and_gradients_by_the_mass_and_the_mediator():
    def lowest(x):
        wimp = ehi.Wimp(x[0], interaction=ehi.ElectronScattering(x[1], {"Si": "lindhard"}))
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


def test_the_default_table_is_refused_for_a_threshold_above_1_kev():
    keys = {"signal": "electronic", "window": [2, 6], "resolution": {"kind": "perfect"}}
    high = keyed("Xe-132", events=[], **keys)
    with pytest.raises(ehi.InputError, match="counts only above 1 keV"):
        ehi.expected_events(high, ehi.Wimp(1.0, 0.0, ehi.ElectronScattering()), lambda v: 0 * v)
    named = ehi.Wimp(1.0, 0.0, ehi.ElectronScattering(tables={"Xe": "coulomb"}))
    assert ehi.expected_events(high, named, lambda v: HALO.eta(v, named, 1e-40)) > 0


def cubic(recoil, v, nuclei, wimp):
    return v * ehi.SpinIndependent()(recoil, v, nuclei, wimp)


@pytest.mark.parametrize(
    ("name", "interaction", "message"),
    [
        ("cdms-ii-si", ehi.ElectronScattering, "CDMS-II-Si sees nuclear recoils"),
        ("xenon10-s2", ehi.SpinIndependent, "XENON10 S2-only sees electronic recoils"),
        ("sensei-2020", ehi.ElectronScattering, "Si has no default table .* download Si_comp.h5"),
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
