"""Tables as people save them give the same numbers as clean ones, or a clear refusal."""

import numpy as np
import pytest

from ehijax.errors import InputError
from ehijax.io.detectors.loader import detector_from_dict, load_detector

BASE = {
    "format": 1,
    "name": "test",
    "target": "Si",
    "exposure_kg_day": 100,
    "window": [7, 100],
    "events": [8.2, 9.5, 12.3],
    "resolution": {"kind": "perfect"},
}
CLEAN = "energy [keV],efficiency\n7,0.1\n10.5,0.25\n100,0.5\n"
HEPDATA = """\
#: table_doi: 10.17182/hepdata.0.v1/t1
#: description: Efficiency, for a 9 GeV WIMP at 90% CL
#: RE,,,DM SI --> DM SI
"E_R [KEV]","E_R [KEV] LOW","E_R [KEV] HIGH","Efficiency","stat +","sys -"
7,7,7,0.1,0.01,-5%
10.5,10.5,10.5,0.25,0.01,-5%
100,100,100,0.5,-,-

"""


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


def efficiency(source):
    curve = detector_from_dict(BASE | {"efficiency": {"observed": source}}).elements[0]
    return curve.observed_efficiency.x.tolist(), curve.observed_efficiency.y.tolist()


def refusal(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    message = str(caught.value)
    assert "table.csv" in message
    assert "\n" not in message
    return message


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.upper(),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        "Détecteur n° 2\nénergie;efficacité\n7;0,1\n10,5;0,25\n100;0,5\n".encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", " ", "    ", ", ", " | ")),
        CLEAN.replace(",", " ").replace(".", ","),
        'energy,eff\n7,"0,1"\n"10,5","0,25"\n100,"0,5"\n',
        "Run 2 of 2013\nExposure,140.2\n\n" + CLEAN,
        "# traced\n7, 0.1  # threshold\n% note\n10.5, 0.25\n100, 0.5",
        "7.0D0 1.0d-1\n1.05D+01 2.5E-1\n1D2 .5\n",
        "x,y\n100,0.5\n7,0.1\n10.5,0.25\n7,0.1\n",
        "efficiency,energy\n0.1,7\n0.25,10.5\n0.5,100\n",
        ",energy,acceptance\n0,7,0.1\n1,10.5,0.25\n2,100,0.5\n",
        "E (eV),eff (%)\n7000,10\n10500,25\n100000,50\n",
        "# energy_MeV eff_pct\n0.007 10\n0.0105 25\n0.1 50\n",
        "Recoil energy (eV)   Cut efficiency (%)\n7000 10\n10500 25\n100000 50\n",
        "energy,efficiency\neV,%\n7000,10\n10500,25\n100000,50\n",
        "7000 eV 10 %\n10500 eV 25%\n100000 eV 50%\n",
        CLEAN.replace("efficiency", "efficiency at 90% CL"),
        HEPDATA,
        r"$E_R$ [$\mathrm{eV}$],Efficiency [\%]" "\n7000,10\n10500,25\n100000,50\n",
        r"$E_{\rm nr}$ [keV$_{nr}$],$\epsilon$" "\n7,0.1\n10.5,0.25\n100,0.5\n",
        "E/eV,eff [10^-2]\n7000,10\n10500,25\n100000,50\n",
        "Energy in eV,Efficiency in percent\n7000,10\n10500,25\n100000,50\n",
        *(
            f"{header}\n7000 10\n10500 25\n100000 50\n"
            for header in (
                "# energy [eV] | efficiency [%]",
                "# The first column is the energy in eV,\n# the second the efficiency in percent.",
                "energy [eV] | efficiency [%]",
                "# Recoil energy [eV] Cut efficiency [%]\n# -----------",
                "# Columns: recoil energy (eV); efficiency (%)",
                "# Column 1: recoil energy in eV\n# Column 2: efficiency in %",
                "energy efficiency\n(eV) (%)",
                "# energy  efficiency\n# [eV]  [%]",
                "# E [eV], eff [%]\n# after all cuts",
            )
        ),
        r'E,Signal efficiency,"68\% CL +","68\% CL -"' "\n7,.1,1,-1\n10.5,.25,1,-1\n100,.5,1,-1\n",
        "E,y,syst +,syst -\n5,-,-,-\n7,.1,1,-1\n10.5,.25,1,-1\n100,.5,1,-1\n200,nan,-,-\n",
        "E,lower,upper,eff\n7,0,.2,.1\n10.5,.2,.3,.25\n100,.4,.6,.5\n",
        "energy,efficiency\nkeV,-\n7,0.1\n10.5,0.25\n100,0.5\n",
        "A report,\n,\n7,0.1\n10.5,0.25\n100,0.5\n",
        "efficiency,energy\n-,5\n0.1,7\n0.25,10.5\n0.5,100\n",
        "```csv\n" + CLEAN + "```\n",
        "E,eff,lower,upper\n7,.1,0,.2\n10.5,.25,.2,.3\n100,.5,.4,.6\n",
    ],
)
def test_curves_as_people_save_them(save, content):
    assert efficiency(save(content)) == ([7, 10.5, 100], [0.1, 0.25, 0.5])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("7,10\n100,50\n", ["line 1", "above 1", 'unit = "%"']),
        ("e,eff [%]\n7,10\n100,150\n", ["line 3", "above 100%"]),
        ("e,eff a,eff b\n7,0.1,0.2\n9,0.1,0.2\n", ["line 1", "'eff a', 'eff b'", "column ="]),
        ("e low,eff\n7,0.1\n8,0.1\n", ["one end of a bin", "x_column ="]),
        ("e low,e high,eff\n7,9,0.1\n8,10,0.1\n", ["line 3", "overlaps"]),
        ("e,eff\n7,0.1\n9,1.31\n", ["line 3", "above 1"]),
        ("e,efficiency,other\n7,,0.1\n9,,0.2\n", ["line 2", "empty"]),
        ("e,acceptance,other\n7,,0.1\n9,,0.2\n", ["holds no numbers"]),
        ("e,background\n7,0.1\n9,0.2\n", ["efficiency has no column"]),
        ("log(E),eff\n0,0.1\n2,0.2\n", ["logarithm"]),
        ("# first comes log10 of the energy in keV\n0,0.1\n2,0.2\n", ["log10"]),
        ("# The energies are given in keVee here\n7 0.1\n9 0.2\n", ["keVee"]),
        ("# energy [keVee] | efficiency\n7 0.1\n9 0.2\n", ["keVee"]),
        *(
            (f"{name},eff\n7,0.1\n9,0.2\n", ["keVee"])
            for name in (
                "$E$ [keV$_{ee}$]",
                r"E [$\mathrm{keV_{\rm ee}}$]",
                "E (keV ee)",
                "E [keV(ee)]",
                "E [keVₑₑ]",
                "energy_keV_ee",
                "E [keV electron equivalent]",
                "$E_{ee}$ [keV]",
                "Electron-equivalent energy [keV]",
            )
        ),
        *(
            (f"{name},eff\n7,0.1\n9,0.2\n", ["energy has no column"])
            for name in ("s2_area", "cS1", "WIMP mass [GeV]", "drift time", "energy resolution")
        ),
        ("independent_variables:\n- header: {name: E}\n", ["download the CSV"]),
        ("7,0,0,1\n10,5,0,25\n", ["could be any"]),
        ("e,eff\n7,0.1\n10,5,0.25\n", ["line 3", "3 columns"]),
        ("e,eff\n7,0.1\n9,\n", ["line 3", "empty"]),
        ("e,eff\n7,0.1\n9,-0.01\n", ["line 3", "negative"]),
        ("e,eff\n7,0.1\n1e999,0.2\n", ["line 3", "infinite"]),
        ("e,eff\nabout 7,0.1\n8,0.1\n9,0.2\n", ["line 2"]),
        ("e [J],eff\n7,0.1\n9,0.2\n", ["does not convert to keV"]),
        ("e [keVee],eff\n7,0.1\n9,0.2\n", ["does not convert to keV"]),
        ("e,eff x 10^3\n7,0.1\n9,0.2\n", ["does not convert"]),
        ("# energies are in eV\n70,0.1\n90,0.2\n", ["a note says eV", "x_unit"]),
        ("e\teff\n1,500\t0\n2,500\t1\n", ["line 2", "thousands"]),
        ("e;eff\n1.500;0,5\n2.500;1\n", ["thousands"]),
        (HEPDATA * 2, ["line 12", "block = 1 to 2"]),
        ("7,0.1\n", ["two or more"]),
        ("", ["no rows"]),
        (b"PK\x03\x04\x14\x00\x06\x00\x08", ["not a text file"]),
    ],
)
def test_doubtful_curves_are_refused(save, content, words):
    message = refusal(efficiency, save(content))
    assert all(word in message for word in words), message


@pytest.mark.filterwarnings("ignore::ehijax.errors.InputWarning")
def test_options_settle_what_a_table_leaves_open(save):
    path = save("a,b\n1,1\n2,1\n\nloose,tight,at\n40,10,7000\n80,50,9000\n")
    options = {"file": path, "block": 2, "column": "TIGHT", "x_column": 3}
    assert efficiency(options | {"unit": "%", "x_unit": "eV"}) == ([7, 9], [0.1, 0.5])
    assert "did you mean 'tight'" in refusal(efficiency, options | {"column": "tigth"})
    assert "contradicts" in refusal(efficiency, {"file": save(CLEAN), "x_unit": "eV"})


@pytest.mark.parametrize(
    "content",
    [
        "12.3\n8.2\n9.5\n",
        "Candidates of run 2\n12.3\n8.2\n9.5",
        "Energy, keV\n12,3\n8,2\n9,5\n",
        "events\n12.3\n8.2\n9.5\n",
        "energy_eV\n12300\n8200\n9500\n",
        "id,detector,date,energy\n1,T4Z3,2008-07-14,12.3\n2,T4Z3,2008-07-14,8.2\n3,T5Z3,,9.5\n",
        "name energy\nfirst 12.3\nsecond 8.2\nthird 9.5\n",
    ],
)
def test_events_as_people_save_them(save, content):
    assert load_detector("cdms-ii-si", events=save(content)).events.tolist() == [12.3, 8.2, 9.5]


@pytest.mark.parametrize(
    ("content", "word"),
    [
        ("12,3\n8,2\n", "name exactly one column 'energy'"),
        ("energy,counts\n8,2\n9,1\n", "histogram"),
        ("energy\n8.2\n5\n", "line 3: the event at 5 keV is outside"),
        ("energy [eV],background\n8200,0.01\n", "background has no unit"),
        ("energy,background [1/keV/day]\n8.2,0.01\n", "does not convert"),
        *((f"energy\n{bad}\n9.5\n", "line 2") for bad in ("nan", "#N/A", "8..2", "about 8.2")),
        ("energy\n8.2\nten\n9.5\n", "line 3"),
        ("energy\n8.2\n9.5\nten\n", "line 4"),
    ],
)
def test_doubtful_events_are_refused_with_a_remedy_that_needs_no_options(save, content, word):
    message = refusal(load_detector, "cdms-ii-si", events=save(content))
    assert word in message
    assert "file =" not in message


@pytest.mark.parametrize("header", ["energy [keV]", "energy [keV],background [1/keV]"])
def test_a_header_alone_means_no_events(save, header):
    assert load_detector("cdms-ii-si", events=save(header)).events.shape == (0,)


def test_densities_stay_with_their_events(save):
    path = save("background [1/eV],energy\n3e-5,12.3\n1e-5,8.2\n2e-5,9.5\n")
    swapped = load_detector("cdms-ii-si", events=path)
    assert swapped.background.at_events.tolist() == [0.03, 0.01, 0.02]
    apart = BASE | {"background": {"total": 1, "at_events": path}}
    assert detector_from_dict(apart).background.at_events.tolist() == [0.01, 0.02, 0.03]
    assert "line 4" in refusal(detector_from_dict, apart | {"events": [8.2, 9.6, 12.3]})
    assert "no background" in refusal(load_detector, "lz-2022", events=path)


def test_densities_are_never_reused_for_other_events(save):
    background = load_detector("cdms-ii-si", events=save("8\n9\n10\n")).background
    assert background.at_events is None
    assert background.spectrum is not None


def test_energies_are_not_mistaken_for_densities(save):
    background = {"total": 1, "at_events": save("energy\n8.2\n9.5\n12.3\n")}
    assert "no column" in refusal(detector_from_dict, BASE | {"background": background})


def test_a_yield_is_not_mistaken_for_a_mean(save):
    path = save("energy,quenching factor\n5,0.2\n50,0.3\n")
    assert "is a yield" in refusal(detector_from_dict, BASE | {"mean": path})


def test_size_limits(save):
    for content in (b"8.2 " * 7_500_001, "8.2\n" * 600_000):
        assert "limit" in refusal(load_detector, "cdms-ii-si", events=save(content))


def test_numpy_output_reads_back_exactly(tmp_path):
    events = np.random.default_rng(0).uniform(7, 100, 3000)
    np.savetxt(tmp_path / "events.txt", events, header="energy [keV]")
    assert np.array_equal(
        load_detector("cdms-ii-si", events=tmp_path / "events.txt").events, events
    )
