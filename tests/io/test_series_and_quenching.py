"""Quenching, several series in one table, bins by their centres, and gases."""

import numpy as np
import pytest
from support import approx, small_detector

import ehijax as ehi
from ehijax.physics.nuclei import target_fractions

pytestmark = pytest.mark.filterwarnings("ignore::ehijax.errors.InputWarning")


@pytest.fixture
def save(tmp_path):
    def write(rows, name="table.csv"):
        (tmp_path / name).write_text(rows.replace(" | ", "\n"), "utf-8")
        return str(tmp_path / name)

    return write


def mean(recoil, element=0, **keys):
    curve = small_detector(count=0, unit="keVee", **keys).elements[element].mean
    return np.interp(recoil, curve.x, curve.y)


def test_a_factor_is_interpolated_and_multiplies_the_recoil(save):
    for table in ("E [keV],QF [%] | 10,10 | 50,30", "10 0.1 | 50 0.3"):
        assert mean([5, 30], quenching=save(table)) == approx([0.5, 6.0], rel=2e-4)


def test_lindhards_model_for_each_element():
    """For Z = 32 at 10 keV, ε = 0.03537 and g = 1.9469."""
    own = {"Ge": {"quenching": {"model": "Lindhard", "k": 0.157}}}
    assert mean(10, target="Ge", elements=own) == approx(10 * 0.30566 / 1.30566, rel=3e-4)
    assert mean(10, target="Ge", quenching="lindhard") == approx(2.344, rel=2e-3)


@pytest.mark.parametrize(
    ("key", "table", "word"),
    [
        ("mean", "2 0.11 | 10 0.14 | 50 0.19", "quenching factor"),
        ("mean", "2 11 | 10 14 | 50 19", "quenching factor"),
        ("mean", "0.2 1 | 2.5 10 | 15 50", "x_column"),
        ("quenching", "0.5 0.1 | 1 0.22 | 4 0.95", "as mean"),
    ],
)
def test_a_factor_and_a_mean_are_not_taken_for_each_other(save, key, table, word):
    with pytest.raises(ehi.InputError, match=word):
        mean(1, **{key: save(table)})


def efficiency(source):
    found = small_detector(count=0, efficiency={"observed": source})
    return found.elements[0].observed_efficiency.y


def test_a_part_is_never_taken_for_the_whole(save):
    for header in ("trigger efficiency,after cuts", "efficiency,total"):
        with pytest.raises(ehi.InputError, match="only a part"):
            efficiency(save(f"energy,{header} | 1,0.5,0.2 | 30,0.9,0.7"))
    path = save("cut,energy,efficiency | a,1,0.5 | a,31,0.9 | b,2,0.2 | b,30,0.7")
    with pytest.raises(ehi.InputError, match="'cut' parts the rows into 2"):
        efficiency(path)
    assert efficiency({"file": path, "where": {"cut": "b"}}) == approx([0.2, 0.7])


def test_backgrounds_in_several_files_add_up(save):
    files = [save("0 1 | 30 1"), save("10 2 | 20 4", "other.csv")]
    found = small_detector(events=[6, 15], background={"spectrum": files})
    assert found.background.total == approx(50)
    assert found.data.background_at_data() == approx([1, 4])


@pytest.mark.parametrize("kind", ["gaussian", "modulation"])
@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("7 3 0.5 | 9 2 0.25", None),
        ("bin centre,rate,err_up,err_down | 9,2,0.26,0.24 | 7,3,0.52,0.48", None),
        ("low,high,rate,dRate,bkg,bkg_err | 6,8,3,0.5,1,9 | 8,10,2,0.25,1,9", None),
        ("low,high,a,b,err_a,err_b | 5,6,1,,9, | 6,8,1,3,9,0.5 | 8,10,1,2,9,0.25", "b"),
        ("low,high,one,error,two,error | 6,8,3,0.5,1,9 | 8,10,2,0.25,1,9", "one"),
    ],
)
def test_bins_get_their_own_ends_and_errors(save, kind, table, column):
    bins = small_detector(bins={"kind": kind, "file": save(table), "column": column}).bins
    assert np.r_[bins.edges, bins.values, bins.errors] == approx([6, 8, 10, 3, 2, 0.5, 0.25])


@pytest.mark.parametrize(
    ("table", "word"),
    [
        ("low,high,rate,bkg,bkg_err | 6,8,3,1,9 | 8,10,2,1,9", "error has no column"),
        ("energy,rate,error | 6,3,1 | 7,2,1 | 10,1,1", "evenly spaced"),
    ],
)
def test_bins_without_ends_or_errors_are_refused(save, table, word):
    with pytest.raises(ehi.InputError, match=word):
        small_detector(bins={"kind": "gaussian", "file": save(table)})


@pytest.mark.parametrize(
    ("name", "same"),
    [
        *((x, "C4H10") for x in ("iC4H10", "i-C4H10", "IC4H10", "isobutane")),
        *((x, "Ar9CH4") for x in ("Ar + 10% CH4", "Ar/CH4 90/10", "10% methane in argon")),
        ("He:CF4 (60:40)", "He6(CF4)4"),
        ("Ne + 1% CH4 by mass", {"Ne": 0.99, "CH4": 0.01}),
    ],
)
def test_gases(name, same):
    assert target_fractions(name) == approx(target_fractions(same))


@pytest.mark.parametrize("name", ["ArCO2", "NaI + 2% CsI", "80% Ar + 10% CH4", "tC4H10"])
def test_an_unclear_mixture_is_refused_without_a_guess(name):
    with pytest.raises(ehi.InputError, match="mass fractions"):
        target_fractions(name)


@pytest.mark.parametrize(
    ("table", "word"),
    [
        ("low,high,rate,err,Sm,err | 6,7,1,.1,.02,.004 | 7,8,1,.1,.01,.003", "another series"),
        ("centre,Sm,err | 6.5,.02,.004 | 7.5,-,- | 8.5,.01,.003", "no value"),
        ("6 7 .02 | 7 8 .01 | 8 9 .01", "error has no column"),
        ("centre,Sm,err", "no bins"),
    ],
)
def test_amplitudes_are_not_guessed(save, table, word):
    with pytest.raises(ehi.InputError, match=word):
        small_detector(bins={"kind": "modulation", "file": save(table)})


def test_counts_may_stand_beside_the_parts_of_a_model(save):
    path = save("low,high,data,ER,NR,total | 6,7,4,5,.5,5.5 | 7,8,5,6,.1,6.1")
    assert small_detector(bins={"kind": "poisson", "file": path}).bins.values == approx([4, 5])


def test_a_factor_is_against_the_recoil_energy_of_one_element(save):
    path = save("Energy [keV],Recoil [keV],QF | 1,10,.1 | 10,50,.2")
    assert mean(10, quenching=path) == approx(1.0)
    for table, word in {
        "visible energy [keV],QF | 1,.1 | 10,.2": "no recoil energy",
        "element,energy,QF | Na,10,.1 | Na,50,.2 | I,60,.19 | I,100,.2": "2 series",
    }.items():
        with pytest.raises(ehi.InputError, match=word):
            mean(10, quenching=save(table))
