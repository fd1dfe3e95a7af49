"""Matrices, templates and their bins obey the rules of any table, however they are saved."""

import h5py
import numpy as np
import pytest
from support import approx

import ehijax as ehi

pytestmark = pytest.mark.filterwarnings("error")

E = np.array([2.0, 4.0, 7.0, 12.0])
K = np.array([[2, 0, 0], [3, 1, 0], [2, 3, 1], [0, 3, 4]]) / 10
HEAD = {"format": 1, "name": "A", "target": "Si", "exposure_kg_day": 730.5}
AXES = {"light": [0.0, 1.0, 2.0], "charge": [0.0, 1.0, 2.0]}
GRID = np.array([[1.0, 2.0], [3.0, 4.0]])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, *columns, name="k.csv"):
    rows = np.column_stack(columns)
    np.savetxt(name, rows, "%s", ",", header=header, comments="", encoding="utf-8")
    return name


def template(name, values, axes=AXES, dataset="templates/template", **attributes):
    with h5py.File(name, "w") as file:
        file[dataset] = values
        file[dataset].attrs.update(attributes)
        for i, (axis, edges) in enumerate(axes.items()):
            file[f"bins/{i}"] = edges
            file[f"bins/{i}"].attrs["name"] = axis
    return name


def load(matrix=None, bins=None, **keys):
    response = {"matrix": matrix or table("E,soft,middle,hard", E, K)}
    bins = {"kind": "poisson"} | (bins or {"values": [3, 2, 1]})
    return ehi.detector_from_dict(HEAD | {"response": response, "bins": bins} | keys)


def on_templates(**keys):
    for energy in (2, 9):
        template(f"line{energy}.h5", GRID * energy / 100)
    response = {"matrix": "line{energy}.h5", "energies": [2, 9]}
    return load(**{"bins": {"values": [1, 1, 1, 1]}, "response": response} | keys)


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("energy_keV,1,2,3", (E, K), {}),
        ("Recoil energy (eV),2-3 keV,3-5 keV,5-9 keV", (1e3 * E, K), {}),
        ("Unnamed: 0,Er,0,1,2", (list("4567"), E, K), {}),
        ("E,a,b,c", (list("1234"), E, K), {}),
        ("run,E,a [10^-3],b [1e-3],c [10^-3]", (list("1111"), E, 1e3 * K), {"where": {"run": 1}}),
        ("E,low,mid,high", (E, K), {}),
        ("energy,low_energy,mid_energy,high_energy", (E, K), {}),
        ("E_nr [keV],total,a,b,c", (E, K.sum(axis=1), K), {}),
        ("index,E,a,a_err,b,c", (list("0123"), E, K[:, 0], K[:, 0] / 9, K[:, 1:]), {}),
        ("log10(E/keV),log10(S2) 1,log10(S2) 2,log10(S2) 3", (np.log10(E), K), {}),
        ("a,b,c,T", (K, E), {"x_column": "T"}),
        ("E_ee [keVee],E [keV],a,b,c", (E / 4, E, K), {"x_column": 2}),
        ("E,E LOW,E HIGH,a,b,c", (E, E - 0.5, E + 0.5, K), {"x_column": "E"}),
        ("E,a,b,c", (1e3 * E, 100 * K), {"x_unit": "eV", "unit": "%"}),
    ],
)
def test_a_matrix_is_found_among_other_columns(header, columns, options):
    found = load({"file": table(header, *columns)} | options).resolution
    assert (found.energies, found.chances) == (approx(E), approx(K))


@pytest.mark.parametrize(
    ("header", "columns", "options", "words"),
    [
        ("", (K.sum(axis=1), K), {}, "sum of the others"),
        ("", (K[:, 0], K), {}, "out of order"),
        ("n_electrons,a,b,c", (E, K), {}, "'n_electrons' must be something else"),
        ("cS1 [PE],a,b,c", (E, K), {}, "must be something else"),
        ("E [keVee],a,b,c", (E, K), {}, "keVee"),
        ("E [keV],E_true [keV],a,b,c", (E, 2 * E, K), {}, "x_column"),
        ("E,a [1/keV],b [1/keV],c [1/keV]", (E, K), {}, "does not convert"),
        ("# chances in %\nE,a,b,c", (E, K), {}, "a note says %"),
        ("E,bin,chance", (E.repeat(3), [0, 1, 2] * 4, K.ravel()), {}, "a column for each bin"),
        ("E,a,b,c", (E, K), {"row": 1}, "row has no meaning"),
    ],
)
def test_what_is_no_matrix_against_energy_is_refused(header, columns, options, words):
    with pytest.raises(ehi.InputError, match=words):
        load({"file": table(header, *columns)} | options)


def test_a_matrix_of_a_thousand_columns_has_long_lines():
    wide = np.outer(E / 13, np.full(1000, 1 / 1001))
    header = ",".join(["energy", *(f"s2_area_bin_{i}" for i in range(1000))])
    assert load(table(header, E, wide), {"values": [0] * 1000}).resolution.chances == approx(wide)


def test_hdf5_states_its_units_as_a_header_does():
    with h5py.File("k.h5", "w") as file:
        file["grid/energy_eV"], file["grid/e"], file["matrix"] = 1e3 * E, E / 1e3, 100 * K
        file["grid/e"].attrs["units"], file["matrix"].attrs["unit"] = np.bytes_("MeV"), "%"
    for name in ("energy_eV", "grid/e"):
        found = load({"file": "k.h5", "x_column": name}).resolution
        assert (found.energies, found.chances) == (approx(E), approx(K))
    with pytest.raises(ehi.InputError, match=r"k\.h5: .*grid/energy_eV.*x_column"):
        load("k.h5")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("source,Hard,soft,middle\nwall,1,4,2\nother,9,9,9", {"row": "wall"}),
        ("source,soft,middle,hard,total\nWall [1/(t yr)],2000,1000,500,3500", {"row": "wall"}),
        ("# rates per tonne per year\nsource,a,b,c\nx,4,2,1", {"row": 1, "unit": "events"}),
        ("bin,wall\nhard,1\nmiddle,2\nsoft,4", {}),
        ("s2_bin_number,background\n1,2\n0,4\n2,1", {}),
        ("name,wall\nS2 bin 10,1\nS2 bin 8,4\nS2 bin 9,2", {}),
        ("low,high,observed,background,error\n0,1,5,4,1\n1,2,5,2,1\n2,3,5,1,1", {}),
    ],
)
def test_a_background_goes_to_the_bins_of_its_names(text, options, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    found = load(background={"per_bin": {"file": "b.csv"} | options}).background.per_bin
    assert found == approx([4, 2, 1])


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("source,hard,centre,low\nwall,1,2,4", {"row": "wall"}, "another order"),
        ("low,high,background\n2,3,1\n1,2,2\n0,1,4", {}, "rising order"),
        ("bin,wall\nrest,1\nsoft,4\nmiddle,2", {}, "another order"),
        ("bin,wall,unit\n0,4,dru\n1,2,dru\n2,1,dru", {}, "column of units"),
        ("bin,dR/dE\n0,4\n1,2\n2,1", {}, "is a density"),
        ("# rates per tonne per year\nsource,a,b,c\nx,4,2,1", {"row": 1}, "a note says"),
    ],
)
def test_a_background_of_unclear_order_or_unit_is_refused(text, options, words, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    with pytest.raises(ehi.InputError, match=words):
        load(background={"per_bin": {"file": "b.csv"} | options})


def test_the_matrices_of_runs_and_shapes_keep_their_own_order():
    table("E,soft,middle,hard", E, K, name="k-1.csv")
    table("E,hard,soft,middle", E, K[:, [2, 0, 1]], name="k1.csv")
    assert load("k{y}.csv", shapes={"y": {"values": [-1, 1]}}).resolution.chances == approx(K)


def test_templates_and_events_are_matched_by_the_names_of_their_axes():
    swapped = template("b.h5", 500 * GRID.T, dict(reversed(AXES.items())), "h", unit="1/(t yr)")
    events = table("run,Charge [PE],light", [7, 7, 7], [0.5, 1.5, 1.5], [1.5, 0.5, 0.5])
    found = on_templates(bins={"events": events}, background={"per_bin": swapped}, matrix="-")
    assert found.background.per_bin == approx(GRID.ravel())
    assert found.bins.values.tolist() == [0, 2, 1, 0]


def test_a_table_beside_templates_keeps_to_their_axes_and_lists_single_events():
    rows = table("charge,light,background", [0, 0, 1, 1], [0, 1, 0, 1], GRID.T.ravel())
    with pytest.raises(ehi.InputError, match="rising order of the columns 'light', 'charge'"):
        on_templates(background={"per_bin": rows}, matrix="-")
    with pytest.raises(ehi.InputError, match="suggests a histogram"):
        on_templates(bins={"events": table("light,charge,counts", [0.5], [0.5], [7], name="e.csv")})


def test_a_template_on_other_axes_or_among_several_is_refused():
    with pytest.raises(ehi.InputError, match=r"axis 2 of b\.h5 has other edges"):
        on_templates(background={"per_bin": template("b.h5", GRID, AXES | {"charge": [0, 1, 3]})})
    with h5py.File(template("b.h5", GRID, dataset="templates/wall"), "a") as file:
        file["templates/bulk"] = 2 * GRID
    with pytest.raises(ehi.InputError, match=r"templates/bulk, templates/wall; .*column"):
        on_templates(background={"per_bin": "b.h5"})
    assert (
        on_templates(background={"per_bin": {"file": "b.h5", "column": "bulk"}}).background.total
        == 20
    )


def charged(**charge):
    bins = {"kind": "poisson", "edges": [0.5, 1.5, 2.5], "values": [1, 1]}
    return ehi.detector_from_dict(HEAD | {"charge": charge, "bins": bins}).resolution


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", (E, K)),
        ("E [keV],P1,P2,P3", (E / 1e3, K)),
        ("energy,P(n=0),P(n=1),P(n=2),P(n=3)", (E, 1 - K.sum(axis=1), K)),
        ("E,3e,2e,1e", (E, K[:, ::-1])),
        ("E,Q0_100K,Q1_100K,Q2_100K,Q3_100K", (E, 1 - K.sum(axis=1), K)),
        ("V1,V2,V3,V4", (E, K)),
    ],
)
def test_the_columns_of_a_yield_count_electrons(header, columns):
    found = charged(model="table", file=table(header, *columns))
    assert (found.energies, found.chances) == (approx(E / 1e3), approx(K[:, :2]))


def test_a_yield_adds_up_before_its_columns_are_cut_and_patterns_may_start_at_zero():
    with pytest.raises(ehi.InputError, match=r"add up to 1\.2"):
        charged(model="table", file=table("", E, K, [0.5] * 4))
    steps = {"model": "steps", "gap_ev": 1.2, "pair_ev": 3.8}
    found = charged(**steps, patterns=table("n,one,two", range(4), K[:, :2]))
    assert found.chances == approx(charged(**steps, patterns=K[1:, :2]).chances)
