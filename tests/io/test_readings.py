"""Tables in the forms that data releases take give the right numbers, a warning or a refusal."""

import contextlib
import json

import numpy as np
import pytest

from ehijax.cli import main
from ehijax.detectors.curve import Curve
from ehijax.errors import InputError, InputWarning
from ehijax.io.detectors import points
from ehijax.io.detectors.document import to_document
from ehijax.io.detectors.loader import detector_from_dict, load_detector, restore_detector

pytestmark = pytest.mark.filterwarnings("error")

EXPOSURE = 250
BASE = {
    "format": 1,
    "name": "Example",
    "target": "Ge",
    "exposure_kg_day": EXPOSURE,
    "window": [2, 20],
    "events": [3.1, 4.6, 11.8],
    "resolution": {"kind": "gaussian", "sigma": 0.25},
}
TONNE_YEAR = 1000 * 365.25


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_text(content, "utf-8")
        return str(tmp_path / name)

    return write


def load(**keys):
    return detector_from_dict(BASE | keys)


def pairs(curve):
    return np.transpose([curve.x, curve.y])


def spectrum(source):
    return pairs(load(background={"spectrum": source}).background.spectrum)


def efficiency(source):
    return pairs(load(efficiency={"observed": source}).elements[0].observed_efficiency)


RATES = {
    1: "rate [1/keV]|Background [events/keV]|rate [keV$^{-1}$]|bkg_per_keV|dN/dE|rate (keV⁻¹)"
    "|counts/keV|Events / keV|dN/dE [counts per keV]|background|rate [KEV**-1]",
    1e3: "rate [1/eV]|rate [events/eV]",
    1e-3: "rate [MeV^-1]|rate [10^-3/keV]",
    2: "Events / 0.5 keV|rate [events/(500 eV)]|Events per 0.5 keV bin",
    EXPOSURE: r"background [events/(keV kg day)]|rate [counts/keV/kgday]|background [dru]"
    r"|rate (DRU)|rate_dru|rate [cpd/kg/keV]|dR/dE [keV$^{-1}$ kg$^{-1}$ d$^{-1}$]"
    r"|rate [keV⁻¹·kg⁻¹·day⁻¹]|rate [keV-1 kg-1 day-1]|rate [(keV kg d)^-1]|rate [1/keV kg day]"
    r"|rate [$\frac{\mathrm{events}}{\mathrm{keV}\cdot\mathrm{kg}\cdot\mathrm{day}}$]"
    r"|rate in events per keV per kg per day|rate_per_keV_kg_day|counts/keV/kg/day"
    r"|rate [evts/keVnr/kg-day]|rate per kg day [1/keV]|Rate (events/(kg*day*keV)) after cuts"
    r"|rate [counts/(keV$\times$kg$\times$day)]|rate [/keV/kg.d]|rate (counts per keV kg days)"
    r"|rate [counts/keV kg^-1 d^-1]|$\mathrm{d}R/\mathrm{d}E_R$ [dru]|events/(keV kg day)"
    r"|DN/DE [EVENTS/(KEV KG DAY)]|rate [kg-1.d-1.keV-1]|rate [1/keV/kg/live-day]"
    r"|bkgPerKeVKgDay|rate_per_kevkgday|rate (cpkkd)|rate in differential rate units",
    EXPOSURE
    * 1e-3: r"rate [mdru]|rate in milli-dru|rate [10^-3 dru]|rate [$10^{-3}$ events/keV/kg/day]"
    r"|rate [1e-3 cpd/kg/keV]|rate [$\times 10^{-3}$ dru]|rate [10⁻³ keV⁻¹ kg⁻¹ d⁻¹]",
    EXPOSURE * 1e3: "rate [counts/keV/g/day]|rate [1/(eV kg d)]|rate_kdru",
    EXPOSURE / 100: "rate [events/keV/(100 kg day)]",
    EXPOSURE / TONNE_YEAR: "rate [/keV/t/yr]|rate [events per keV per tonne year]"
    "|rate [events/(tonne-year keV)]|rate [(t y keV)$^{-1}$]|rate [events/keV/tonyear]",
    EXPOSURE / 365.25: "rate [counts/(keV kg yr)]|rate [ckky]",
}


@pytest.mark.parametrize(
    ("name", "factor"), [(name, f) for f, names in RATES.items() for name in names.split("|")]
)
@pytest.mark.parametrize("layout", ["energy [keV],{}\n1,3\n24,2\n", "# E [keV] | {}\n1 3\n24 2\n"])
def test_rates_become_events_per_kev_in_the_exposure(save, name, factor, layout):
    found = spectrum(save(layout.format(name)))
    np.testing.assert_allclose(found, [[1, 3 * factor], [24, 2 * factor]], rtol=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        "rate [events/keV/kg/fortnight]",
        "rate [events/keV/detector]",
        "events per keV per module",
        "rate (events per keV per module)",
        "rate [events/keV/day]",
        "rate [events/keV/kg]",
        "rate [events/kg/day]",
        "rate [events/keV/cm^2]",
        "rate [events/keVee]",
        "rate [a.u.]",
        "rate (arbitrary units)",
        "rate x 1000 [dru]",
        "rate [dru x 10^3]",
        "rate [dru] (x10^-3)",
        "rate_x1000",
        "rate (thousands)",
        "ratePerKgDay",
        "rate [mBq/kg]",
        "rate [%]",
        "events per bin",
        "counts",
    ],
)
def test_no_factor_is_dropped(save, name):
    with pytest.raises(InputError, match="does not convert"):
        spectrum(save(f"energy [keV],{name}\n1,3\n24,2\n"))


@pytest.mark.parametrize(
    ("prose", "factor"),
    [
        ("First the energy in keV, and then the\n# rate in events per keV per kg per day.", 250),
        ("The background of our run is given in dru", 250),
        ("Rates are in counts per keV, kg and day.", 250),
        ("Model for an exposure of 250 kg day and a 9 GeV WIMP", 1),
        ("Rates are given in units of 1e-3 dru", None),
        ("Rates are given in events per keV per kg per fortnight", None),
        ("Rates are per keV. They are divided by the exposure in kg days", None),
        ("The rate is normalised per unit exposure", None),
        ("background model", 1),
        ("Rates are given in dru, multiplied by 1000", None),
    ],
)
def test_a_unit_in_prose_is_taken_or_asked_for(save, prose, factor):
    path = save(f"# {prose}\n1 3\n24 2\n")
    if factor is None:
        with pytest.raises(InputError, match="unit"):
            spectrum(path)
        factor, path = 250, {"file": path, "unit": "dru"}
    assert spectrum(path)[:, 1].tolist() == [3 * factor, 2 * factor]


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("log10(E/keV)", "0 2"),
        (r"$\log_{10}(E_R/\mathrm{eV})$", "3 5"),
        ("log10(E [keV])", "0 2"),
        ("log10 E [MeV]", "-3 -1"),
        ("log10_energy", "0 2"),
        ("log10E", "0 2"),
        ("ln(E/keV)", f"0 {np.log(100)}"),
    ],
)
def test_logarithmic_axes(save, name, ends):
    path = save("{},log10(rate [dru])\n{},-2\n{},-3\n".format(name, *ends.split()))
    np.testing.assert_allclose(spectrum(path), [[1, 2.5], [100, 0.25]], rtol=1e-14)


@pytest.mark.parametrize(
    "content",
    [
        "E [keV],E [keV] LOW,E [keV] HIGH,Background [events/keV]\n5,2,8,0.5\n14,8,20,0.25\n",
        "E [keV],E [keV] LOW,E [keV] HIGH,Background events\n5,2,8,3\n14,8,20,3\n",
        "E_min,E_max,counts\n8,20,3\n2,8,3\n",
        "Emin [eV],Emax [eV],rate [events/bin]\n2000,8000,3\n8000,20000,3\n",
        "bin_low,bin_high,bin_centre,rate [dru]\n2,8,5,0.002\n8,20,14,0.001\n",
        "energy,low,high,rate [events/kg/day]\n5,2,8,0.012\n14,8,20,0.012\n",
        "lower edge (keV),upper edge (keV),expected events,error\n2,8,3,1\n8,20,3,1\n",
        "# Elow Ehigh counts\n2 8 3\n8 20 3\n",
        "counts,high,low,energy [eV]\n3,8000,2000,5000\n3,20000,8000,14000\n",
        "energy,bin width,rate [1/keV]\n5,6,0.5\n14,12,0.25\n",
    ],
)
def test_values_are_constant_within_bins(save, content):
    np.testing.assert_allclose(spectrum(save(content)), [[2, 0.5], [8, 0.5], [8, 0.25], [20, 0.25]])


def test_bins_that_leave_something_open(save):
    with pytest.raises(InputError, match="per bin or per keV"):
        spectrum(save("low,high,background\n2,8,3\n8,20,3\n"))
    with pytest.warns(InputWarning, match="no bin from 8 to 9"):
        found = efficiency(save("low,high,efficiency\n2,8,0.3\n9,20,0.5\n"))
    assert found.tolist() == [[2, 0.3], [8, 0.3], [8, 0], [9, 0], [9, 0.5], [20, 0.5]]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1,-0.004 4,0.5 12,1.006 25,0.99", [[1, 0], [4, 0.5], [12, 1], [25, 0.99]]),
        ("1,.1 6.001,.3 5.999,.7 25,.8", [[1, 0.1], [6, 0.3], [6, 0.7], [25, 0.8]]),
        ("25,.8 5.999,.7 6.001,.3 1,.1", [[1, 0.1], [6, 0.3], [6, 0.7], [25, 0.8]]),
        ("1,.1 6.001,.7 5.999,.3 25,.8", [[1, 0.1], [5.999, 0.3], [6.001, 0.7], [25, 0.8]]),
        (
            "1,.1 4.001,.4 3.999,.4 9,.7 9,.6 25,.8",
            [[1, 0.1], [4, 0.4], [4, 0.4], [9, 0.7], [9, 0.6], [25, 0.8]],
        ),
    ],
)
def test_tracing_noise(save, rows, expected):
    np.testing.assert_allclose(efficiency(save(rows.replace(" ", "\n"))), expected)


@pytest.mark.parametrize("options", [{"x_column": 1, "column": 2}, {"column": "all cuts"}])
def test_the_shorter_of_a_digitizers_sets(save, options):
    path = save("all cuts,,trigger,\nX,Y,X,Y\n1,.1,1,.2\n25,.8,9,.9\n,,25,1\n")
    assert efficiency({"file": path} | options).tolist() == [[1, 0.1], [25, 0.8]]
    assert efficiency({"file": path, "column": 4})[:, 0].tolist() == [1, 9, 25]


@pytest.mark.parametrize(
    ("curve", "unit"),
    [([[1000, 0.1], [25000, 0.8]], "in eV"), ([[1e-3, 0.1], [0.025, 0.8]], "MeV")],
)
def test_a_curve_that_misses_the_window_is_refused(curve, unit):
    for keys in (
        {"efficiency": {"observed": curve}},
        {"efficiency": {"true": curve}},
        {"background": {"spectrum": curve}},
    ):
        with pytest.raises(InputError, match=f"misses the window.*{unit}"):
            load(**keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"efficiency": {"observed": [[1, 0.1], [12.5, 0.8]]}}, "observed stops at 12.5 keV"),
        ({"efficiency": {"observed": [[3, 0.1], [25, 0.8]]}}, "observed starts at 3 keV"),
        ({"efficiency": {"true": [[1, 0.1], [50, 0.8]]}, "quenching": 0.2}, "10 to 100 keV"),
        ({"background": {"spectrum": [[1, 0.1], [6, 0.1]]}}, "spectrum stops at 6"),
        ({"efficiency": {"observed": [[0, 0], [1e3, 0.1], [7e3, 0.5], [2e4, 1]]}}, "in eV"),
        ({"efficiency": {"observed": [[1, 0.1], [8, 0.3], [6, 0.7], [25, 0.8]]}}, "zigzags"),
    ],
)
def test_a_doubtful_curve_warns_once_and_leaves_a_note(keys, words):
    with pytest.warns(InputWarning, match=words) as caught:
        detector = load(**keys)
    assert detector.notes == (str(caught[0].message),)
    assert detector.notes[0].startswith("Example: ")
    saved = json.loads(json.dumps(to_document(detector)))
    assert detector_from_dict(saved).notes == restore_detector(saved).notes == detector.notes


def test_a_curve_that_is_brought_to_zero_is_meant():
    assert load(efficiency={"observed": [[3, 0], [3, 0.1], [12, 0.8], [12, 0]]}).notes == ()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("energy,efficiency\n1,0.1\n5,-\n25,0.8\n", "no value on line 3"),
        ("setting,efficiency\n1,0.1\n25,0.8\n", "takes the column 'setting'"),
    ],
)
def test_a_doubtful_table_warns(save, content, words):
    with pytest.warns(InputWarning, match=words):
        assert efficiency(save(content)).tolist() == [[1, 0.1], [25, 0.8]]


def test_events_outside_the_window_are_dropped_on_request(save):
    path = save("energy,background\n1.4,0.5\n3.1,0.4\n27,0.3\n4.6,0.2\n-0.1,0.1\n")
    with pytest.raises(InputError, match='outside = "drop"'):
        load(events=path)
    source = {"file": path, "outside": "drop"}
    for more in ({}, {"at_events": save("0.5\n0.4\n0.3\n0.2\n0.1\n", "apart.csv")}):
        detector = load(events=source, background={"total": 1} | more)
        assert detector.events.tolist() == [3.1, 4.6]
        assert detector.background.at_events.tolist() == [0.4, 0.2]
        assert "dropped: 3 of 5" in detector.notes[0]


def test_other_events_are_dropped_as_the_file_asks(save):
    save("1\n3\n")
    keys = 'format=1\nname="A"\ntarget="Ge"\nexposure_kg_day=1\nwindow=[2,20]\n'
    keys += 'events={file="table.csv",outside="drop"}\nresolution.kind="perfect"\n'
    detector = load_detector(save(keys, "a.toml"), events=save("5\n30\n40\n", "other.csv"))
    assert detector.events.tolist() == [5]
    assert [note[-7:] for note in detector.notes] == ["2 of 3."]


@pytest.mark.parametrize("cell", ["", "-", "nan"])
def test_an_empty_background_column_is_reported(save, cell):
    with pytest.warns(InputWarning, match="'background' of table.csv holds no numbers"):
        load(events=save(f"energy,background\n3.1,{cell}\n4.6,{cell}\n"))


def test_counts_and_their_background_from_a_file(save):
    path = save("low [keV],high [keV],observed,background\n2,4,5,1.5\n4,20,2,3\n")
    keys = {"events": None, "window": None, "bins": {"kind": "poisson", "file": path}}
    detector = load(**keys, background={"per_bin": path})
    assert (detector.bins.edges.tolist(), detector.bins.values.tolist()) == ([2, 4, 20], [5, 2])
    assert (detector.window.tolist(), detector.background.total) == ([2, 20], 4.5)
    with pytest.warns(InputWarning, match="'background' of table.csv unused"):
        load(**keys)


@pytest.mark.parametrize(
    "content",
    [
        "low,high,S_m [cpd/kg/keV],error\n2,4,0.02,0.004\n4,8,-0.01,0.002\n",
        "E,E LOW,E HIGH,Amplitude [mdru],stat +,stat -\n3,2,4,20,4,-4\n6,4,8,-10,2,-2\n",
        "low,high,rate [events/bin],sigma\n2,4,10,2\n4,8,-10,2\n",
        "low,high,rate [mdru],error [%]\n2,4,20,20\n4,8,-10,20\n",
        "low,high,rate,stat +,stat -\n2,4,0.02,20%,-20%\n4,8,-0.01,20%,-20%\n",
        "low,high,rate [dru],relative error\n2,4,0.02,0.2\n4,8,-0.01,0.2\n",
        "low,high,rate,1 sigma error (68.3% CL)\n2,4,0.02,0.004\n4,8,-0.01,0.002\n",
        "2 4 0.02 0.004\n4 8 -0.01 0.002\n",
        "low,high,rate,error\n2,4,0.02,0.004\n4,8,-0.01,0.002\n",
    ],
)
def test_rates_in_bins_from_a_file(save, content):
    bins = load(events=None, bins={"kind": "modulation", "file": save(content)}).bins
    np.testing.assert_allclose([bins.values, bins.errors], [[0.02, -0.01], [0.004, 0.002]])


@pytest.mark.parametrize(("digits", "error"), [(15, 1e-4), (5, 2e-4), (3, 1e-3)])
def test_long_curves_are_thinned_within_the_tolerance(digits, error):
    x = np.linspace(1, 21, 20_000)
    y = np.round(0.05 + 0.7 / (1 + np.exp(4 - x)), digits)
    y[x < 1.5], y[10_000:], x[10_000] = 0, y[10_000:] + 0.1, x[9_999]
    detector = load(efficiency={"observed": np.c_[x, y]})
    curve = detector.elements[0].observed_efficiency
    assert len(curve.x) < (400 if digits > 3 else 2000)
    off_jump = x != x[9_999]
    assert np.all((np.abs(np.interp(x, curve.x, curve.y) - y) <= 1.001 * error * y)[off_jump])
    assert curve.y[curve.x == x[9_999]].tolist() == y[9_999:10_001].tolist()
    again = detector_from_dict(to_document(detector)).elements[0].observed_efficiency
    assert np.array_equal(pairs(again), pairs(curve))


def test_short_noisy_and_verbatim_curves_stay_whole():
    x = np.linspace(1, 21, 5000)
    line, noisy = np.c_[x, x / 30], np.c_[x, np.random.default_rng(0).uniform(0.4, 0.5, 5000)]
    assert np.array_equal(efficiency(line[::25]), line[::25])
    assert np.array_equal(efficiency(noisy), noisy)
    whole = load(efficiency={"observed": line}, verbatim=True).elements[0].observed_efficiency
    assert np.array_equal(pairs(whole), line)


def test_the_product_of_long_curves_stays_small():
    rng = np.random.default_rng(1)
    a, b = (Curve(np.linspace(1, end, 20_000), rng.normal(0.5, 0.002, 20_000)) for end in (21, 22))
    product, x = points.product(a, b), rng.uniform(1, 21, 1000)
    assert len(product.x) < 41_000
    exact = np.interp(x, a.x, a.y) * np.interp(x, b.x, b.y)
    np.testing.assert_allclose(np.interp(x, product.x, product.y), exact, rtol=1.1e-4)


def test_the_command_shows_what_was_understood(save, tmp_path, capsys):
    save("E [eV],rate [dru]\n1000,0.002\n12000,0.002\n")
    keys = 'format=1\nname="A"\ntarget="NaI(Tl)"\nexposure_kg_day=250\nwindow=[2,20]\nevents=[3]\n'
    keys += 'resolution.kind="perfect"\nbackground.spectrum="table.csv"\n'
    assert main(["detectors", save(keys, "mine.toml"), "--out", str(tmp_path)]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for words in (
        "Na (15.3% by mass), I (84.7% by mass)",
        "5 events in the window",
        "2 points from 1 to 12 keV",
        "column 1 'E [eV]'",
        "column 2 'rate [dru]', times the exposure",
        "A: background.spectrum stops at 12 keV",
    ):
        assert words in shown
    assert (tmp_path / "mine.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("low,high,rate,error (90% CL)", "not one standard deviation"),
        ("low,high,rate,2 sigma error", "not one standard deviation"),
        ("low,high,rate,err95", "not one standard deviation"),
        ("low,high,rate,error^2", "variance"),
        ("low,high,rate,relative error", "above 1"),
        ("low,high,log10(rate [dru]),error", "errors of logarithms"),
        ("log10(E),bin width,rate,error", "logarithmic bins"),
    ],
)
def test_errors_and_widths_of_another_meaning_are_refused(save, header, words):
    with pytest.raises(InputError, match=words):
        load(events=None, bins={"kind": "gaussian", "file": save(f"{header}\n2,4,3,10\n")})


@pytest.mark.parametrize(
    "content",
    [
        "energyEV,eff_perc\n1000,10\n25000,80\n",
        "E{eV},eff (per mille)\n1000,100\n25000,800\n",
        "E,eff\n(eV),(%)\n1000,10\n25000,80\n",
        "# E_eV eff_pct\n1000,10\n25000,80\n",
        "Energy_TeV,dead-time corrected efficiency\n1e-9,0.1\n25e-9,0.8\n",
    ],
)
def test_units_that_run_into_the_name(save, content):
    np.testing.assert_allclose(efficiency(save(content)), [[1, 0.1], [25, 0.8]])


@pytest.mark.parametrize("name", ["sqrt(E)", "E^2", "momentum [keV]"])
def test_a_function_of_the_energy_is_not_the_energy(save, name):
    with pytest.raises(InputError, match="the energy has no column"):
        efficiency(save(f"{name},efficiency\n1,0.1\n25,0.8\n"))


@pytest.mark.parametrize(
    ("read", "top", "words"),
    [
        (efficiency, "E,inefficiency", "as the efficiency itself"),
        (efficiency, "E,1 - eff", "as the efficiency itself"),
        (efficiency, "E,rejection", "as the efficiency itself"),
        (spectrum, "E,cumulative background", "as the background itself"),
        (spectrum, "# rates are normalised to 1 kg day", "normalised to 1 kg day"),
        (spectrum, "# for an exposure of one tonne-year\nE,rate [1/keV]", "one tonne-year"),
        (spectrum, "# values in units of 1e-3", "in units of 1e-3"),
        (spectrum, "# rate multiplied by 1000", "multiplied by 1000"),
    ],
)
def test_values_that_may_be_something_else_stand_with_a_warning(save, read, top, words):
    with pytest.warns(InputWarning, match=words):
        assert read(save(f"{top}\n1,0.1\n25,0.8\n")).tolist() == [[1, 0.1], [25, 0.8]]


def test_a_column_n_beside_events_is_an_index_or_is_doubted(save):
    assert load(events=save("n,E\n1,3\n2,4\n")).events.tolist() == [3, 4]
    with pytest.warns(InputWarning, match="one to a row"):
        load(events=save("E,n\n3,2\n4,5\n"))


def errors_of(path, **options):
    return load(events=None, bins={"kind": "gaussian", "file": path} | options).bins.errors.tolist()


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("rate,stat +,stat -,sys +,sys -", "10,3,-3,4,-4", {}),
        ('rate,stat +,stat -,"sys,lumi +","sys,lumi -"', "10,3,-3,40%,-40%", {}),
        ("rate,sys +,sys -,sys +,sys -", "10,3,-3,4,-4", {}),
        ("rate,rate_stat,rate_sys_cuts", "10,3,4", {}),
        ("rate,stat,sys1,sys2,sys_total", "10,3,1,1,4", {}),
        ("rate,stat,stat+sys", "10,3,5", {}),
        ("rate,stat,sys (90% CL)", "10,3,6.579415", {"error_cl": 0.9}),
        ("rate,stat,syst,total error", "10,1,1,5", {}),
        ("rate,error a,error b,error c", "10,3,9,4", {"error_column": ["error a", 6]}),
        ("rate,error (90% CL)", "10,8.22427", {"error_cl": 0.9}),
    ],
)
def test_independent_errors_add_in_quadrature(save, header, row, options):
    assert errors_of(save(f"low,high,{header}\n2,4,{row}\n"), **options) == pytest.approx([5])


def test_one_component_chosen_as_the_whole_error_warns(save):
    with pytest.warns(InputWarning, match="in quadrature"):
        assert errors_of(save("low,high,rate,stat,sys\n2,4,10,3,4\n"), error_column="stat") == [3]


@pytest.mark.parametrize(
    ("said", "is_other"),
    [
        ("The error bars are 90% C.L. intervals.", True),
        (r"Uncertainties show the $95\%$ Poisson confidence interval", True),
        ("Errors at 2 sigma", True),
        ("Error bars show two standard deviations", True),
        ("Data behind the 90% CL limit. The error bars are 1 sigma", False),
        ("A 10% systematic uncertainty is included", False),
    ],
)
def test_a_description_can_give_the_errors_another_level(save, said, is_other):
    path = save(f"#: description: {said}\nlow,high,rate,error +,error -\n2,4,10,3,-3\n")
    assert errors_of(path, error_cl=0.68) == [3]
    with pytest.raises(InputError, match="error_cl") if is_other else contextlib.nullcontext():
        assert errors_of(path) == [3]


@pytest.mark.parametrize("mass", ["tonnes", "tons", "10^3 kgs", "10^6 grams"])
def test_a_plural_is_no_second(save, mass):
    def total(unit):
        return load(background={"spectrum": save(f"E,rate [{unit}]\n2,1\n20,1\n")}).background.total

    assert total(f"events/keV/{mass}/year") == pytest.approx(18 * EXPOSURE / TONNE_YEAR)
    with pytest.raises(InputError, match="per mass and per time"):
        total(f"events/keV/{mass}")


@pytest.mark.parametrize("name", ["rate [µdru]", "rate in µdru", "rate_µdru"])
def test_a_unit_is_read_in_any_usual_encoding_or_refused_if_garbled(name, tmp_path):
    def total(data):
        (tmp_path / "t.csv").write_bytes(data)
        return load(background={"spectrum": tmp_path / "t.csv"}).background.total

    text = f"E,{name}\n2,1\n20,1\n"
    for encoding in ("utf-8", "cp1252", "utf-16-le", "utf-32", "mac-roman"):
        assert total(text.encode(encoding)) == pytest.approx(18e-6 * EXPOSURE)
    twice = text.encode().decode("cp1252").encode()
    for data in (text.encode("cp850"), text.encode("ascii", "replace"), twice):
        with pytest.raises(InputError, match="garbled"):
            total(data)


@pytest.mark.parametrize(
    "line", ["a." * 20_000 + "a = 1", "[" + '"a".' * 20_000 + "a]", "x = " + "[" * 99 + "]" * 99]
)
def test_keys_nested_without_end_are_refused(save, line):
    with pytest.raises(InputError, match="nested past the limit of 20"):
        load_detector(save(f"format = 1\n{line}\n", "deep.toml"))
