"""The command, called in this process. `test_cli_runtime.py` has what needs another."""

import contextlib
import json
import re
import shlex
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from support import ROOT

import ehijax as ehi
from ehijax.cli import main, runtime
from ehijax.cli.arguments import parse, verb_names
from ehijax.cli.options import halo, particle, steps
from ehijax.cli.remedies import as_flags
from ehijax.cli.verbs import fit as fit_verb
from ehijax.plot import figures

FIT = "fit cdms-ii-si --mass 9"
BAND = "band cdms-ii-si --mass 9"


@pytest.fixture(autouse=True)
def _in_a_folder_with_jax_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "started", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr(figures, "_DPI", 30)


@pytest.fixture
def run(capsys):
    def run(command):
        status, (out, err) = main(shlex.split(command)), capsys.readouterr()
        assert (status, err) == (0, "")
        return json.loads(out) if "--json" in command else out

    return run


@pytest.fixture
def refused(capsys):
    def refused(command, expected=2):
        status, (_, err) = main(shlex.split(command)), capsys.readouterr()
        assert status == expected
        (line,) = err.splitlines()
        return line

    return refused


def written(pattern):
    return sorted(Path("out").glob(pattern))


def raising(error):
    def function(*args, **options):
        raise error

    return function


def test_band_prints_the_fit_and_writes_numbers_and_a_plot(run):
    out = run("band cdms-ii-si --mass 9 --out out")
    assert re.search(r"68% lower.*90% upper.*507\.\d.*580\.\d", out, re.DOTALL)
    assert [path.suffix for path in written("*")] == [".csv", ".json", ".png"]
    assert written("*.png")[0].read_bytes().startswith(b"\x89PNG")
    printed = run("band cdms-ii-si --mass 9 --out out --json")
    assert [printed] == [json.loads(path.read_text()) for path in written("*.json")]
    assert (printed["v"][0], printed["v"][-1], printed["delta_l"]) == (200, 1000, [1, 2.7])


def test_levels_and_limits_on_the_speed_reach_the_band(run):
    band = run("band cdms-ii-si --mass 9 --cl 0.5 0.95 --v-min 300 --v-max 550 --json")
    assert band["delta_l"] == pytest.approx([0.455, 3.841], abs=1e-3)
    assert (band["v"][0], band["v"][-1], band["inputs"]["options"]["v_min"]) == (300, 550, 300)
    assert max(band["fit"]["v"]) <= 550


@pytest.mark.parametrize("wimp", ["--mass 200", "--mass 1.3 --delta -2e2 --fn-fp -0.8"])
def test_the_default_speeds_hold_the_steps(run, wimp):
    band = run(f"band cdms-ii-si {wimp} --json")
    steps = band["fit"]["v"]
    assert band["v"][0] < steps[0] <= steps[-1] < band["v"][-1] < 4 * steps[-1]


def test_a_run_with_other_inputs_keeps_the_earlier_files(run):
    for energies in ("8.2\n9.5\n12.3\n", "8.2\n9.5\n20\n", "8.2\n9.5\n12.3\n"):
        Path("events.csv").write_text(energies)
        run(f"{FIT} --events events.csv --out out")
    fits = map(ehi.load_result, written("*.json"))
    assert sorted(fit.likelihood.detectors[0].events[-1] for fit in fits) == [12.3, 20]


def test_a_band_against_limits_has_them_and_a_file_for_each_content(run, refused):
    text = run("detectors supercdms-2014 --template")
    limits = "--against null.toml --limit-cl 0.95 --method poisson"
    for content in (text, text.replace("SuperCDMS 2014", "Other")):
        Path("null.toml").write_text(content)
        run(f"{BAND} --speeds 400 600 --points 2 {limits} --out out")
    bands = list(map(ehi.load_result, written("*.json")))
    assert {band.against[0].name for band in bands} == {"SuperCDMS 2014", "Other"}
    assert (bands[0].limit_cl, bands[0].method, bands[0].fit.method) == (0.95, "poisson", "limited")
    assert "add --against" in refused(f"{BAND} --limit-cl 0.95")


def test_an_unmodulated_signal_against_limits_has_them(run, refused):
    command = "unmodulated dama-libra-2021 --mass 50 --edges 2 4 6"
    run(f"{command} --against supercdms-2014 --limit-cl 0.95 --method poisson --out out")
    found = ehi.load_result(*written("*.json"))
    assert [detector.name for detector in found.against] == ["SuperCDMS 2014"]
    assert (found.limit_cl, found.method, found.fit.method) == (0.95, "poisson", "limited")
    assert "add --against" in refused(f"{command} --method poisson")


def test_scan_has_the_best_fit_in_its_default_grid(run):
    scan = run("scan cdms-ii-si --mass 9 --eta-points 20 --out out --json")
    assert np.shape(scan["delta_l"]) == (81, 20)
    assert scan["eta"][0] < min(scan["fit"]["eta"]) < max(scan["fit"]["eta"]) < scan["eta"][-1]
    assert not written("*.chunks")


def test_compare_gives_the_verdict_and_can_be_redrawn(run):
    command = "compare cdms-ii-si --against supercdms-2014 --mass 9"
    assert "Excluded for every halo at 68% and 90%" in run(
        f"{command} --cross-section 1e-41 --out out"
    )
    assert run(f"{command} --fn-fp -0.7 --json")["compatible"] == [True, True]
    run(f"plot {written('*.csv')[0]} --out redrawn")
    assert next(Path("redrawn").iterdir()).read_bytes() == written("*.png")[0].read_bytes()


def test_limit_on_the_halo_function(run):
    limits = run("limit paper-supercdms-2014 --mass 9 --json")
    at_500 = np.interp(500, limits["v"], np.array(limits["limits"][0], float))
    assert np.log10(at_500) == pytest.approx(-26.337, abs=0.02)


def test_limit_on_the_cross_section_follows_the_halo(run):
    command = "limit supercdms-2014 --standard-halo --masses 9 20 --points 2 --json"
    usual, denser = (np.array(run(f"{command} --rho {rho}")["limits"]) for rho in (0.3, 0.6))
    assert usual / denser == pytest.approx(np.full((1, 2), 2))
    assert 1e-43 < usual[0, 1] < usual[0, 0] < 1e-42


def test_a_fast_halo_is_cut_only_on_request(run, capsys):
    command = "limit lz-2022 --mass 1.9 --standard-halo --v-escape 800 --v-earth 250"
    detector, fast = ehi.load_detector("lz-2022"), ehi.StandardHalo(v_earth=250, v_escape=800)
    whole = float(ehi.cross_section_limit(detector, ehi.Wimp(1.9), fast))
    assert whole == pytest.approx(2.465e-32, rel=1e-3, abs=0)  # as 0.1.0 gives with v_max=1050
    found = run(f"{command} --json")
    assert found["limits"] == [[pytest.approx(whole, rel=1e-9, abs=0)]]
    assert "cut" not in " ".join(found["notes"])
    assert main(f"{command} --v-max 1000 --json".split()) == 0
    cut = json.loads(capsys.readouterr().out)
    assert cut["limits"] == [[None]]
    assert "cut at v_max = 1000 km/s, below its end at 1050" in " ".join(cut["notes"])


@pytest.mark.parametrize(
    ("options", "v_max"),
    [("", 1000), ("--v-escape 800", 1032), ("--v-escape 800 --v-max 550", 550)],
)
def test_the_likelihood_of_a_map_holds_its_halo(options, v_max):
    ranges = "--vary mass 5 9 --vary cross-section 1e-42 1e-40"
    args = parse(f"map cdms-ii-si --standard-halo {ranges} {options}".split())
    assert args.v_max == v_max


def test_each_option_of_the_halo_reaches_it():
    args = parse(f"{BAND} --cross-section 1 --v0 1 --v-earth 2 --v-escape 3 --rho 4".split())
    assert vars(halo.halo_of(args)) == {"v0": 1, "v_earth": 2, "v_escape": 3, "rho": 4}


def test_nodes_and_slots_reach_the_likelihood(run):
    options = run(f"{FIT} --nodes 200 --slots 4 --json")["inputs"]["options"]
    assert (options["nodes"], options["slots"]) == (200, 4)


@pytest.mark.parametrize(
    ("target", "command", "expected"),
    [
        ("verbs.fit.best_fit", f"{FIT} --method multistart", ["multistart"]),
        ("options.bands.confidence_band", f"{BAND} --calibrate 70 --seed 6", [70, 6]),
        ("options.bands.confidence_band", f"{BAND} --delta-l 2 4", [[2, 4]]),
        (
            "verbs.scan.profile_scan",
            "scan cdms-ii-si --mass 9 --speeds 300 500 --points 3 --eta 1 100 --eta-points 3"
            " --method multistart",
            [[300, 400, 500], [1, 10, 100], "multistart"],
        ),
        ("verbs.limit.upper_limit", "limit lz-2022 --mass 9 --cl 0.8 --method cls", [0.8, "cls"]),
        (
            "verbs.limit.limit_curves",
            "limit lz-2022 --mass 9 --standard-halo --cl 0.8 --method cls --v-max 600",
            [0.8, "cls", 600],
        ),
        (
            "verbs.compare.compare",
            "compare cdms-ii-si --mass 9 --against lz-2022 --limit-cl 0.8 --method cls",
            [0.8, "cls"],
        ),
        (
            "verbs.crosses.crosses",
            "crosses cdms-ii-si --mass 9 --edges 7 9 --cl 0.8 --element Si --subtract-background"
            " --v-max 900",
            [[7, 9], 0.8, "Si", True, 900],
        ),
    ],
)
def test_options_reach_the_library(monkeypatch, target, command, expected):
    received = []

    def spy(*args, **options):
        received.extend(x.tolist() if isinstance(x, np.ndarray) else x for x in args)
        received.extend(options.values())
        raise ehi.InputError("far enough")

    monkeypatch.setattr(f"ehijax.cli.{target}", spy)
    assert main(command.split()) == 2
    assert [value for value in expected if value not in received] == []


def test_crosses_come_with_a_standard_halo_of_their_height(run):
    found = run("crosses cdms-ii-si --mass 9 --json")
    assert found["eta"] == pytest.approx([9.03e-26, 6.47e-26, 5.76e-26], rel=0.01, abs=0)
    curve = found["standard_halo"]
    assert 0.6 < np.interp(found["v"][0], curve["v"], curve["eta"]) / found["eta"][0] < 1.5


def test_simulated_files_load_back_and_follow_the_seed(run):
    command = "simulate cdms-ii-si --mass 9 --cross-section 2e-40 --out out --json"
    (table, file), (_, other) = (run(f"{command} --seed {seed}")["files"] for seed in (1, 2))
    toy = ehi.load_detector(file)
    assert 10 < len(toy.events) < 80
    assert "seed 1" in toy.caveats[0]
    np.testing.assert_array_equal(ehi.load_detector("cdms-ii-si", events=table).events, toy.events)
    assert toy.events[0] != ehi.load_detector(other).events[0]


@pytest.mark.slow
def test_paper_draws_every_figure_and_reaches_its_conclusions(run):
    done = run("paper --out out --json")
    assert {path.name[7] for path in written("*.png")} == set("12345678")
    verdicts = [verdict.split()[0] for verdict in done["verdicts"].values()]
    assert verdicts == ["Excluded", "Allowed", "Excluded", "Allowed", "Allowed"]


def test_a_template_is_a_detector_file(run):
    assert "lux-2013-zero" in run("detectors")
    Path("mine.toml").write_text(run("detectors cdms-ii-si --template"))
    assert re.search(r"1304\.4279.*3 events.*stand-in", run("detectors mine.toml"), re.DOTALL)


@pytest.mark.parametrize(
    ("options", "interaction"),
    [
        ("--fn-fp -0.7", ehi.SpinIndependent(-0.7)),
        ("--interaction SD --an-ap -1e-1", ehi.SpinDependent(-0.1)),
        ("--mediator-mass .01 --fn-fp 0", ehi.FiniteMediator(0.01, ehi.SpinIndependent(0))),
        ("--interaction millicharge", ehi.Millicharge()),
        ("--interaction dipole", ehi.MagneticDipole()),
        ("--interaction anapole", ehi.Anapole()),
    ],
)
def test_every_interaction_can_be_asked_for(options, interaction):
    wimp = particle.wimp_of(parse(f"{FIT} --delta -1e2 {options}".split()))
    leaves, structure = jax.tree.flatten(ehi.Wimp(9, -100, interaction))
    assert jax.tree.flatten(wimp) == (leaves, structure)


def test_files_are_named_for_the_wimp_and_the_format(run):
    run(f"{FIT} --delta -5 --fn-fp -0.7 --out out --format svg pdf")
    assert [path.suffix for path in written("*")] == [".csv", ".json", ".pdf", ".svg"]
    assert re.fullmatch(r"fit_cdms-ii-si_m9_delta-5_fnfp-0.7_[0-9a-f]{8}", written("*")[0].stem)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "no verb"),
        ("bnad cdms-ii-si", "did you mean 'band'"),
        ("fit cdms-si --mass 9", "did you mean 'cdms-ii-si'"),
        ("fit cdms-ii-si --mas 9", "did you mean '--mass'"),
        ("fit cdms-ii-si", "mass is missing"),
        ("fit --mass 9", "required: DETECTOR"),
        ("fit cdms-ii-si --mass -9", "mass must be finite and positive"),
        ("fit cdms-ii-si --mass nan", "not a finite number"),
        ("fit cdms-ii-si --mass 0.5", "cannot see"),
        ("fit cdms-ii-si cdms-ii-si --mass 9", "given twice"),
        (f"{FIT} --interaction anapol", "did you mean 'anapole'"),
        (f"{FIT} --interaction dipole --fn-fp 1", "dipole has no --fn-fp"),
        (f"{FIT} --an-ap 0", "use --interaction sd"),
        (f"{FIT} --events absent.csv", "absent.csv: cannot be read"),
        (f"{FIT} lz-2022 --events events.csv", "--events is for one detector"),
        (f"{FIT} --format pdf", "add --out"),
        (f"{FIT} --cores 0", "--cores: 0 is out of range; give a whole number from 1"),
        (f"{FIT} --cores 1.5", "give a whole number"),
        (f"{FIT} --cores all", "--cores: 'all' is not a finite number"),
        ("band cdms-ii-si --mass 9 --cl 90", "such as 0.9"),
        ("band cdms-ii-si --mass 9 --cl 0.9 --delta-l 1", "not allowed with"),
        ("band cdms-ii-si --mass 9 --speeds 800 300", "the lower one first"),
        ("band cdms-ii-si --mass 9 --points 1e9", "from 1 to 2,000"),
        ("band cdms-ii-si --mass 9 --calibrate 10", "10 toys cannot"),
        ("band cdms-ii-si --mass 9 --rho 0.4", "add --cross-section"),
        ("limit supercdms-2014 --mass 0.1", "no detector can see"),
        ("compare cdms-ii-si --mass 9 --against dama-libra-2kev", "draw its crosses"),
        ("map cdms-ii-si --mass 9", "--vary mass 5 50"),
        ("map cdms-ii-si --vary mas 5 9", "did you mean 'mass'"),
        ("map cdms-ii-si --mass 9 --vary an-ap -1 1", "si has no --an-ap"),
        ("map cdms-ii-si --mass 9 --vary contact.fn-fp -1 1", "did you mean 'interaction.fn_fp'"),
        ("map cdms-ii-si --mass 9 --vary fn-fp 0 1 --vary interaction.fn-fp 0 1", "same parameter"),
        ("map cdms-ii-si --mass 9 --vary mediator-mass 0 1", "two positive numbers"),
        ("map cdms-ii-si --vary mass 5 9 --vary mass 6 8", "given twice"),
        ("map cdms-ii-si --standard-halo --nodes 99", "varies one or two parameters"),
        ("map cdms-ii-si --vary mass 5 9 --v0 200", "add --standard-halo"),
        ("limit lz-2022 --masses 5 9", "add --standard-halo"),
        ("limit lz-2022 --mass 9 --standard-halo --speeds 1 2", "--speeds is not used"),
        ("crosses cdms-ii-si lz-2022 --mass 9", "one detector"),
        (f"{FIT} --response", "add --out"),
        (f"{FIT} --v-min 600 --v-max 500", "--v-max must be above --v-min"),
        (f"{FIT} --nodes 2", "nodes must be a whole number from"),
        ("compatibility cdms-ii-si --mass 9", "two or more"),
        ("plot absent.json", "cannot be read"),
    ],
)
def test_bad_input_gets_one_line(refused, command, cause):
    assert cause in refused(command)


def test_an_unusable_folder_is_refused_before_the_work(refused, monkeypatch):
    Path("out").write_text("a file")
    monkeypatch.setattr(steps, "Likelihood", raising(AssertionError("too late")))
    assert "choose another folder" in refused(f"{FIT} --out out")


def test_a_failing_plot_leaves_the_numbers(refused, monkeypatch):
    monkeypatch.setattr(figures.Figure, "savefig", raising(RuntimeError("no font")))
    assert "the numbers are safe" in refused(f"{FIT} --out out")
    assert [len(ehi.load_result(path).v) for path in written("*")] == [2, 2]


def test_a_full_disk_leaves_the_numbers_on_the_screen(capsys, monkeypatch):
    monkeypatch.setattr("os.fsync", raising(OSError(28, "No space left on device")))
    assert main(f"{FIT} --out out".split()) == 1
    out, err = capsys.readouterr()
    assert ("507" in out, "No space left" in err, written("*")) == (True, True, [])


def test_ctrl_c_gets_one_line(refused, monkeypatch):
    monkeypatch.setattr(fit_verb, "best_fit", raising(KeyboardInterrupt()))
    assert "interrupted" in refused(FIT, 130)


@pytest.mark.parametrize("category", [ehi.AccuracyWarning, ehi.InputWarning])
def test_a_warning_is_one_line_in_the_commands_words(capsys, monkeypatch, category):
    def doubtful(likelihood, **options):
        warnings.warn("the gap\nis wide; try Likelihood(slots=...)", category, stacklevel=1)
        return ehi.best_fit(likelihood)

    monkeypatch.setattr(fit_verb, "best_fit", doubtful)
    warnings.simplefilter("error")
    assert main(FIT.split()) == 0
    assert capsys.readouterr().err == "ehijax: warning: the gap is wide; try --slots\n"


@pytest.mark.parametrize(
    ("library", "command"),
    [
        ("raise nodes=... or use calibrate=1000.", "raise --nodes or use --calibrate 1000."),
        (
            "try Likelihood(nodes=2000, slots=16) (or slots=8)",
            "try --nodes 2000 --slots 16 (or --slots 8)",
        ),
        ('give element="Na", or change v_max', "give --element Na, or change --v-max"),
        ("not localised in v_min; pass starts=20", None),
        ("FiniteMediator(fn_fp=1) and Pair(a=1, fn_fp=2) in data/v_max or 'v_max'", None),
    ],
)
def test_remedies_become_flags_only_where_the_verb_has_them(library, command):
    options = "nodes", "slots", "calibrate", "element", "v_max", "fn_fp"
    assert as_flags(library, options) == (command or library)


def test_the_manual_has_every_verb_and_option_and_its_commands_parse(run):
    manual = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    commands = re.findall(r"^ehijax ([a-z].*?)(?: [>#].*)?$", manual, re.MULTILINE)
    assert {parse(shlex.split(command)).verb for command in commands} == set(verb_names())
    for verb in verb_names():
        options = re.findall(r"^  (--[\w-]+)", run(f"{verb} --help"), re.MULTILINE)
        assert "--json" in options
        for option in options:
            assert re.search(rf"{option}(?![\w-])", manual), option


def test_a_galactic_halo_is_simulated_and_fitted_with_its_dates(run, refused):
    wimp = "--mass 1100 --delta 350 --excited 1e-6"
    halo = "--galactic-halo --v-escape 560 --stream 1e-4 100 200 50 -400 400"
    files = run(f"simulate lz-2026 {wimp} {halo} --cross-section 3e-40 --out toy --json")["files"]
    toy = ehi.load_detector(files[-1])
    assert all(toy.dates)
    assert len(toy.dates) == len(toy.events) > 3
    own = ehi.GalacticHalo(v_escape=560) + ehi.GalacticHalo(100, 200, 1e-4, (50, -400, 400))
    lik = ehi.Likelihood(toy, ehi.Wimp(1100.0, 350.0, excited=1e-6))
    assert f"{ehi.cross_section_interval(lik, own).best:.4g}" in run(
        f"interval {files[-1]} {wimp} {halo}"
    )
    assert "add --galactic-halo" in refused(f"interval lz-2026 {wimp} --v-sun 0 240 0")
    assert "is replaced by" in refused(f"interval lz-2026 {wimp} {halo} --v-earth 240")
