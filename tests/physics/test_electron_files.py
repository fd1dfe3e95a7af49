"""Users' tables of electrons: their names, units, materials and sizes."""

import gzip
import tracemalloc

import h5py
import numpy as np
import pytest

import ehijax as ehi
from ehijax.physics.electrons.built_in import wimprates_file
from ehijax.physics.electrons.sources import load_table

E, Q = (x.ravel() for x in np.meshgrid(np.arange(1.0, 40, 3), np.arange(100.0, 9000, 800)))
REAL, IMAGINARY = 1 + 100 / (E + Q / 99), 30 / (E + Q / 500)


def loaded(path, element="Si", is_migdal=False):
    return load_table(element, path, is_migdal, False)


def dielectric(path, header="", columns=(E, Q, REAL, IMAGINARY), separator=" "):
    np.savetxt(path, np.column_stack(columns), delimiter=separator, header=header, comments="")
    return path


@pytest.mark.parametrize(
    ("header", "columns", "separator"),
    [
        ("A. Author, sub-GeV (2021)", (E, Q, REAL, IMAGINARY), " "),
        ("q [keV],omega [eV],Im eps,Re eps", (Q / 1e3, E, IMAGINARY, REAL), ","),
        ("# E (keV)\tk (keV)\teps1\teps2", (E / 1e3, Q / 1e3, REAL, IMAGINARY), "\t"),
    ],
)
def test_a_dielectric_function_goes_by_its_header(header, columns, separator, tmp_path):
    found = loaded(dielectric(tmp_path / "own.csv", header, columns, separator))
    np.testing.assert_allclose(found.values, loaded(dielectric(tmp_path / "plain")).values)


@pytest.mark.parametrize("axes", [(Q, E), (E / 1e3, Q / 1e3), (E, Q / 3729), (E / 27.2, Q)])
def test_bare_axes_in_another_order_or_unit_are_refused(axes, tmp_path):
    with pytest.raises(ehi.InputError, match="order and the units of its axes"):
        loaded(dielectric(tmp_path / "table", columns=(*axes, REAL, IMAGINARY)))


@pytest.mark.parametrize("header", ["omega_Ry k eps1 eps2", "w k Re(1/eps) Im(-1/eps)", "E in keV"])
def test_a_header_that_is_half_understood_is_refused(header, tmp_path):
    with pytest.raises(ehi.InputError, match="not understood"):
        loaded(dielectric(tmp_path / "table", header))


@pytest.mark.parametrize("name", ["SiC_mermin.dat", "eps_GaAs.dat", "C_gpaw.dat", "germanium.txt"])
def test_a_file_named_after_another_material_is_refused(name, tmp_path):
    with pytest.raises(ehi.InputError, match="another material"):
        loaded(dielectric(tmp_path / name))


@pytest.mark.parametrize("name", ["C.dat", "C.Si137.dat", "table_V2_withLFE.dat", "si_No3.dat"])
def test_other_names_say_nothing_against_it(name, tmp_path):
    assert "DarkELF" in loaded(dielectric(tmp_path / name)).remark


def test_the_cell_of_qcdark2_tells_its_material(tmp_path):
    with h5py.File(tmp_path / "comp.h5", "w") as file:
        file["epsilon"], file["E"], file["q"] = np.full((2, 2), 1 + 1j), [1.0, 9.0], [0.1, 2.0]
        file.attrs.update(M_cell=135.3e9, V_cell=305.0)
    assert "QCDark2" in loaded(tmp_path / "comp.h5", "Ge").remark
    with pytest.raises(ehi.InputError, match="mass of another material"):
        loaded(tmp_path / "comp.h5")


def test_the_shells_of_a_migdal_table_tell_its_element(tmp_path):
    text = wimprates_file("migdal/migdal_transition_Xe.csv").read_text()
    saved = text.replace("5_1,E", "5p,energy [eV]").replace(",", ";").replace(".", ",")
    (path := tmp_path / "chances.csv").write_text(saved, "utf-16")
    assert loaded(path, "Xe", True).digest == loaded("ibe", "Xe", True).digest
    with pytest.raises(ehi.InputError, match="another element's"):
        loaded(path, "Ge", True)
    with pytest.raises(ehi.InputError, match="another material, Si"):
        loaded(wimprates_file("migdal/migdal_transition_Si.csv"), "Ar", True)


def test_a_shell_of_unknown_binding_is_passed_over_and_named(tmp_path):
    header = "// rows: k [0.5,50] (log steps)\n// columns: q [1,300] (log steps)"
    for shell in ("1s", "3p"):
        np.savetxt(tmp_path / f"Ar_{shell}_1.txt", np.ones((4, 5)), header=header, comments="")
    found = loaded(tmp_path, "Ar")
    assert (found.shells, "without 1s" in found.remark) == (("3p",), True)


@pytest.mark.parametrize(
    ("count", "words"), [(450_000, "times the sum rule"), (999, "999 numbers")]
)
def test_a_list_that_is_not_qedarks_is_refused(count, words, tmp_path):
    (tmp_path / "f2.txt").write_text("900 500\n" + "1\n" * count)
    with pytest.raises(ehi.InputError, match=words):
        loaded(tmp_path / "f2.txt")


@pytest.mark.parametrize("line", [b"0\n", b"1 2 3 4\n"])
@pytest.mark.parametrize("megabytes", [25, 250])
def test_a_small_gzip_of_a_huge_text_is_refused_in_little_memory(line, megabytes, tmp_path):
    (tmp_path / "t.gz").write_bytes(gzip.compress(line * (10**6 // len(line))) * megabytes)
    tracemalloc.start()
    try:
        with pytest.raises(ehi.InputError, match=r"limit of|450,000"):
            loaded(tmp_path / "t.gz")
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
