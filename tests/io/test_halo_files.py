"""Halos from tables, against the standard halo's closed form."""

import json
import warnings

import numpy as np
import pytest
from support import HALO, WIMP, approx, cdms

import ehijax as ehi
from ehijax.cli import main

V, U = np.linspace(0, 800, 201), np.linspace(0, 544, 137)
ETA = np.asarray(HALO.eta(V, WIMP, 1e-41))
F = -V * np.gradient(ETA, V) * 1e26
AREA = np.trapezoid(F, V)
PROBES = np.array([0.0, 300.0, 500.0, 650.0])


def written(path, header, *columns):
    np.savetxt(
        path / "halo.csv", np.column_stack(columns), delimiter=",", header=header, comments=""
    )
    return path / "halo.csv"


@pytest.mark.filterwarnings("ignore:the halo's table stops")
@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("# Earth frame\nv [km/s],f(v)", (V, 7 * F), {}),
        ("v_min (m/s),eta lab frame [1/day]", (1e3 * V[::-1], ETA[::-1]), {}),
        ("# Galactic rest frame\nv/c,pdf", (U / 299792.458, U**2 * np.exp(-((U / 220) ** 2))), {}),
        ("", (V[:-1], V[1:], -np.diff(ETA) * (V[1:] - 2)), {"kind": "f", "frame": "earth"}),
        ("speed,low,median", (V, F**2, F), {"kind": "f", "frame": "earth", "column": "median"}),
        ("v_km_s,f_galactic,f_earth", (V, F**2, F), {"column": "f_earth"}),
        ("# boosted from the Galactic frame\nv,f,f_err", (V, F, F / 9), {"frame": "earth"}),
        ("index,Speed in cm/s,f lab", (np.arange(len(V)), 1e5 * V, F), {"column": "3"}),
        ("v [100 km s^-1],f(v) [s/km]", (V / 100, F / AREA), {"frame": "earth", "column": 2}),
        ("vmin,vmax,v,f lab", (V[:-1], V[1:], V[1:] - 2, -np.diff(ETA) * (V[1:] - 2)), {}),
        ("v,log10 g(v)", (V[:190], np.log10(ETA[:190])), {"frame": "earth"}),
    ],
)
def test_a_table_of_the_standard_halo_gives_its_halo_function(header, columns, options, tmp_path):
    halo = ehi.load_halo(written(tmp_path, header, *columns), **options)
    assert halo.eta(PROBES, WIMP, 1e-41) == approx(HALO.eta(PROBES, WIMP, 1e-41), rel=3e-3, abs=0)


@pytest.mark.parametrize(
    ("header", "columns", "options", "message"),
    [
        ("v,f(v)", (V, F), {}, 'give frame="earth" or frame="galactic"'),
        ("v,y", (V, F), {"frame": "earth"}, 'give kind="f" or kind="eta"'),
        ("v,f", (V, ETA), {"frame": "earth"}, "vanishes at rest"),
        ("v,eta", (V, F), {"frame": "earth"}, "cannot rise"),
        ("v,f", (V[60:], F[60:]), {"frame": "earth"}, "cannot be normalised"),
        ("v,f", (V / 3e5, F), {"frame": "earth"}, "give them in km/s"),
        ("v,h(v) [km/s]", (V, ETA), {"frame": "earth", "kind": "eta"}, "it is a speed"),
        ("# f(v), lab frame\nv,f(v)/v", (V, F), {}, "give kind="),
        ("# galactocentric speeds\nv,f", (V, F), {"frame": "earth"}, "in the Galactic frame"),
        ("v [kpc/Gyr],f lab", (V, F), {}, "does not convert to km/s"),
        ("v/v_0,f lab", (V / 20, F), {}, "does not convert to km/s"),
        ("E [keV],f lab", (V, F), {}, "does not convert to km/s"),
        ("", np.c_[V + 20, ETA, ETA, ETA], {"frame": "earth", "kind": "eta"}, "transpose"),
        ("# boost to the Earth frame first\nv,f", (V, F), {}, "give frame="),
        ("v,dN/dlnv lab", (V, V * F), {"kind": "f"}, "per logarithm"),
        ("v,counts lab", (V**2 / 800, F), {"kind": "f"}, "uneven"),
        ("v,f1,f2", (V, F, F), {"kind": "f", "frame": "earth"}, "from f1, f2"),
        ("v,f", (np.tile(V, 2), np.tile(F, 2)), {"frame": "earth"}, "one halo at a time"),
    ],
)
def test_what_is_unclear_is_asked(header, columns, options, message, tmp_path):
    with pytest.raises(ehi.InputError, match=message):
        ehi.load_halo(written(tmp_path, header, *columns), **options)


@pytest.mark.parametrize(
    ("header", "values"),
    [("f(v) [s/m]", 1e-3 * F / AREA), ("g(vmin) [(km/s)^-1]", ETA / np.trapezoid(ETA, V))],
)
def test_an_area_other_than_1_warns_if_the_unit_says_what_it_should_be(header, values, tmp_path):
    with warnings.catch_warnings(action="error"):
        ehi.load_halo(written(tmp_path, f"v,{header}", V, values), frame="earth")
    with pytest.warns(ehi.InputWarning, match=r"multiply rho by 0\.4$"):
        ehi.load_halo(written(tmp_path, f"v,{header}", V, 0.4 * values), frame="earth")


def test_noise_in_the_tail_gives_no_fast_wimps():
    v = np.linspace(0, 1000, 251)
    noisy = np.interp(v, V, F) + np.random.default_rng(0).normal(0, 2e-3 * F.max(), len(v)) * (
        v > 700
    )
    with pytest.warns(ehi.InputWarning, match="noise round zero"):
        assert 730 < ehi.TabulatedHalo(v, noisy, frame="earth").fastest < 800
    with pytest.warns(ehi.InputWarning, match="stops at 596 km/s"):
        ehi.TabulatedHalo(V[:150], F[:150], frame="earth")


def test_a_table_goes_where_the_standard_halo_does(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("ehijax.cli.runtime.started", lambda *_: monkeypatch.context())
    path = written(tmp_path, "# Earth frame\nv,f(v)", V, F)
    assert main(["limit", "cdms-ii-si", "--mass", "9", "--halo", str(path), "--json"]) == 0
    (tmp_path / "limit.json").write_text(text := capsys.readouterr().out)
    wanted = ehi.cross_section_limit(cdms(), WIMP, HALO)
    assert json.loads(text)["limits"][0][0] == approx(wanted, rel=3e-3)
    assert "a tabulated halo" in repr(ehi.load_result(tmp_path / "limit.json"))
    assert (
        main(["limit", "cdms-ii-si", "--mass", "9", "--halo", str(written(tmp_path, "v,f", V, F))])
        == 2
    )
    assert "--halo-frame earth or --halo-frame galactic" in capsys.readouterr().err
