"""Result files: every saved one opens whole, and bad ones get one line."""

import csv
import dataclasses
import io
import json
import sys

import jax
import numpy as np
import pytest
from support import ROOT

import ehijax as ehi
from ehijax.core.pytree import altered
from ehijax.io.results import files
from ehijax.results.result import kinds

FIXTURES = ROOT / "tests/fixtures" / "results-1"
LATER = FIXTURES.with_name("results-1-of-0.3.0")
KINDS = sorted(path.stem for path in FIXTURES.glob("*.json"))
#: Keys in words, which a later release may put differently.
WORDING = "ehijax_version", "title", "notes", "verdict"


def saved(kind, suffix="json"):
    return ehi.load_result(FIXTURES / f"{kind}.{suffix}")


def parsed(path):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(path.read_text(), parse_constant=refuse)


def again(result, path):
    ehi.save_result(result, path)
    return ehi.load_result(path)


def assert_within(old, new, where="file"):
    """All of `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        for key in old.keys() - set(WORDING):
            assert_within(old[key], new[key], f"{where}.{key}")
    elif isinstance(old, list):
        for a, b in zip(old, new, strict=True):
            assert_within(a, b, where)
    else:
        assert isinstance(new, bool) == isinstance(old, bool), where
        assert new == (pytest.approx(old, rel=1e-12, abs=0) if type(old) is float else old), where


def with_wimp(fit, **changes):
    wimp = dataclasses.replace(fit.likelihood.wimp, **changes)
    return altered(fit, likelihood=altered(fit.likelihood, wimp=wimp))


@pytest.mark.parametrize("suffix", ["json", "csv"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_of_format_1_opens_whole(kind, suffix, tmp_path):
    record = files.load_record(FIXTURES / f"{kind}.{suffix}")
    assert isinstance(record.result, kinds()[kind])
    files.save_record(record, tmp_path / "again.csv")
    files.save_record(files.load_record(tmp_path / "again.csv"), tmp_path / "again.json")
    text = (FIXTURES / f"{kind}.json").read_text()
    if '"q_weights"' in text:  # 0.1.0 did not estimate a fit's table error, and unknown is not 0
        text = text.replace('"certified": true', '"certified": false')
        assert "the table's error was not estimated" in repr(record.result)
    assert_within(json.loads(text), parsed(tmp_path / "again.json"))


@pytest.mark.parametrize("kind", KINDS)
def test_the_table_is_that_of_format_1(kind, tmp_path):
    def table(path):
        return [line for line in path.read_text().splitlines() if not line.startswith("#")]

    ehi.save_result(saved(kind), tmp_path / "again.csv")
    assert table(tmp_path / "again.csv") == table(FIXTURES / f"{kind}.csv")


def test_the_fixtures_hold_the_ten_kinds_of_format_1():
    assert len(KINDS) == 10


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_repeats_the_notes_of_each_detector_and_of_the_interaction(kind):
    class Wary(ehi.SpinIndependent):
        def model_notes(self, nuclei, recoils):
            return ("Take care.",)

    names = []

    def noted(node):
        if isinstance(node, ehi.Detector):
            names.append(node.name)
            return altered(node, notes=(f"On {node.name}.",))
        return altered(node, interaction=Wary()) if isinstance(node, ehi.Wimp) else node

    inputs = ehi.Detector | ehi.Wimp
    result = jax.tree.map(noted, saved(kind), is_leaf=lambda node: isinstance(node, inputs))
    notes = result.summary().notes
    assert names
    for note in ("Take care.", *(f"On {name}." for name in names)):
        assert notes.count(note) == 1


def test_the_interaction_is_told_the_recoils_that_each_element_gives():
    asked = []

    class Curious(ehi.SpinIndependent):
        def model_notes(self, nuclei, recoils):
            asked.append(recoils)
            return ()

    found = saved("crosses")  # DAMA, with quenching factors of 0.3 for Na and 0.09 for I
    altered(found, wimp=ehi.Wimp(1e3, interaction=Curious())).summary()
    np.testing.assert_allclose(asked, np.outer([1 / 0.3, 1 / 0.09], found.detector.window))
    # At 1000 km/s a WIMP of 9 GeV gives sodium up to 2 μ²v²/m_T = 41.7 keV, and iodine 13 keV.
    altered(found, wimp=ehi.Wimp(9.0, interaction=Curious())).summary()
    np.testing.assert_allclose(asked[2:], [[2 / 0.3, 41.7], [2 / 0.09] * 2], rtol=1e-3)


def test_limits_say_if_their_halo_was_cut_or_if_their_file_does_not_tell(tmp_path):
    old = saved("cross-section-limits")
    assert "lacks v_max" in old.summary().notes[-1]
    given = [getattr(old, x) for x in ("detectors", "wimp", "halo", "methods", "cl", "mass")]
    for v_max, notes in ((600.0, 2), (776.0, 1), (None, 1)):
        loaded = again(type(old)(*given, old.limits, v_max), tmp_path / "limits.csv")
        assert (loaded.v_max, len(loaded.summary().notes)) == (v_max, notes)
        assert ("cut at v_max = 600 km/s, below its end at 776" in repr(loaded)) == (notes == 2)


@pytest.mark.parametrize("compress", [True, False])
def test_a_likelihood_loads_with_its_choice_of_compression(compress, tmp_path):
    fit = saved("fit")
    fit = altered(fit, likelihood=altered(fit.likelihood, compress=compress))
    assert again(fit, tmp_path / "fit.json").likelihood.compress is compress


def test_loading_and_saving_compile_nothing(tmp_path, caplog):
    with jax.log_compiles():
        for kind in KINDS:
            ehi.save_result(saved(kind), tmp_path / "again.json")
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


def test_open_edges_are_null_in_the_file_and_inf_when_loaded():
    document, band = parsed(FIXTURES / "band.json"), saved("band")
    assert (document["upper"][0][0], document["lower"][0][-1]) == (None, 0)
    assert (band.upper[0, 0], band.lower[0, -1]) == (np.inf, 0)
    assert band.fit.v == pytest.approx([507, 580], abs=1)


@pytest.mark.parametrize("failed", [np.nan, -np.inf])
def test_a_failed_number_is_not_saved_as_an_open_edge(failed, tmp_path):
    band = saved("band")
    band = altered(band, upper=np.full_like(band.upper, failed))
    np.testing.assert_array_equal(again(band, tmp_path / "band.json").upper, band.upper)
    parsed(tmp_path / "band.json")


def test_a_loaded_fit_works_like_the_original(tmp_path):
    fit = ehi.best_fit(ehi.Likelihood(ehi.load_detector("cdms-ii-si"), ehi.Wimp(9.0)))
    loaded, v = again(fit, tmp_path / "fit.csv"), np.linspace(200, 1000, 81)
    assert repr(loaded) == repr(fit)
    np.testing.assert_allclose(loaded.q(v), fit.q(v), rtol=1e-9)
    np.testing.assert_array_equal(loaded.eta_at(v), fit.eta_at(v))
    assert ehi.best_fit(loaded.likelihood).neg2_log_l == pytest.approx(fit.neg2_log_l)
    # The weights in an old file must keep their meaning.
    np.testing.assert_allclose(saved("fit").q(v), fit.q(v), atol=1e22, rtol=1e-3)


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_a_fit_without_steps_loads(suffix, tmp_path):
    fit = saved("fit")
    loaded = again(altered(fit, _eta=0 * fit._eta), tmp_path / f"fit.{suffix}")
    assert (len(loaded.v), loaded.boundary) == (0, ())


@pytest.mark.parametrize(
    "interaction",
    [
        ehi.SpinDependent(-0.3),
        ehi.FiniteMediator(0.01, ehi.SpinDependent(2.0)),
        ehi.Millicharge(),
        ehi.MagneticDipole(),
        ehi.Anapole(),
    ],
    ids=repr,
)
def test_built_in_interactions_load_as_themselves(interaction, tmp_path):
    loaded = again(with_wimp(saved("fit"), interaction=interaction), tmp_path / "fit.json")
    assert repr(loaded.likelihood.wimp.interaction) == repr(interaction)


def test_a_users_interaction_is_recorded_but_cannot_be_called(tmp_path):
    class Softened(ehi.SpinIndependent):
        power: float = 2.0

    loaded = again(with_wimp(saved("fit"), interaction=Softened(0.5)), tmp_path / "first.json")
    ehi.save_result(loaded, tmp_path / "second.json")
    for name in ("first.json", "second.json"):
        assert parsed(tmp_path / name)["inputs"]["wimp"]["interaction"] == {
            "kind": "user",
            "name": "Softened",
            "fields": {"fn_fp": 0.5, "nuclear_model": "auto", "power": 2.0},
        }
    with pytest.raises(ehi.InputError, match="Softened cannot be evaluated"):
        loaded.q([500.0])


def test_a_function_is_recorded_by_a_name_that_is_never_imported(tmp_path):
    def flat(recoil, v, nuclei, wimp):
        return 1 / v**2

    flat.__name__ = "wave.open"
    sys.modules.pop("wave", None)
    loaded = again(with_wimp(saved("fit"), interaction=flat), tmp_path / "fit.json")
    assert loaded.likelihood.wimp.interaction.name == "wave.open"
    assert "wave" not in sys.modules


def test_the_table_has_units_and_a_row_for_each_point(tmp_path):
    scan = saved("scan")
    ehi.save_result(scan, tmp_path / "scan.csv")
    header, *rows = (x for x in (tmp_path / "scan.csv").read_text().splitlines() if x[0] != "#")
    assert header == "v [km/s],eta [1/day],delta_l,gap"
    row = np.loadtxt(rows, delimiter=",")[len(scan.eta) + 2]
    assert list(row[:3]) == [scan.v[1], scan.eta[2], scan.delta_l[1, 2]]


@pytest.mark.parametrize("name", ["=1+1", "a,=1+1", "a;=1+1", "a\t@b", '"\n-1'])
def test_no_name_becomes_a_formula(name, tmp_path):
    limits = saved("limits")
    detector = altered(limits.detectors[0], name=name, citation="=" * 70_000)
    limits = altered(limits, detectors=(detector,) * len(limits.detectors))
    loaded = again(limits, tmp_path / "limits.csv")
    assert (loaded.detectors[0].name, loaded.detectors[0].citation) == (name, detector.citation)
    np.testing.assert_array_equal(loaded.limits, limits.limits)  # though the names are the same
    for delimiter in ",;\t":
        rows = csv.reader(io.StringIO((tmp_path / "limits.csv").read_text()), delimiter=delimiter)
        assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_a_spreadsheet_saved_again_loads(encoding, tmp_path):
    rows = list(csv.reader((FIXTURES / "band.csv").read_text().splitlines()))
    with (tmp_path / "band.csv").open("w", encoding=encoding, newline="") as stream:
        for row in rows:
            cells = row if row[0][0] in "#v" else [cell.replace(".", ",") for cell in row]
            csv.writer(stream, delimiter=";").writerow(cells + [""] * (len(rows[-1]) - len(row)))
    np.testing.assert_array_equal(ehi.load_result(tmp_path / "band.csv").upper, saved("band").upper)


def refusal(path):
    with pytest.raises(ehi.InputError) as caught:
        ehi.load_result(path)
    message = str(caught.value)
    assert message.startswith(str(path))
    assert "\n" not in message
    return message


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.update(format=2), "newer.*upgrade"),
        (lambda d: d.update(kind="spectrum"), "'spectrum' are not known"),
        (lambda d: d.pop("ehijax_version"), "not an ehijax result"),
        (lambda d: d.pop("upper"), "upper is missing"),
        (lambda d: d["v"].pop(), "wrong length"),
        (lambda d: d["lower"][0].pop(), "lower has the wrong shape"),
        (lambda d: d["v"].__setitem__(0, None), "not finite"),
        (lambda d: d["v"].__setitem__(0, "fast"), "other than numbers"),
        (lambda d: d["fit"]["eta"].reverse(), "does not fall"),
        (lambda d: d["inputs"]["wimp"].update(mass=-1), "mass must be"),
        (lambda d: d["inputs"]["detectors"][0].update(events="e.csv"), "refers to another file"),
    ],
)
def test_a_changed_file_is_refused(change, cause, tmp_path):
    document = parsed(FIXTURES / "band.json")
    change(document)
    (tmp_path / "band.json").write_text(json.dumps(document))
    with pytest.raises(ehi.InputError, match=cause):
        ehi.load_result(tmp_path / "band.json")


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("fit", lambda d: d["q_weights"].pop(), "q_weights has the wrong length"),
        ("fit", lambda d: d["boundary"].pop(), "boundary has the wrong length"),
        ("fit", lambda d: d["boundary"].__setitem__(0, "far"), "unknown entry"),
        ("fit", lambda d: d["boundary"].__setitem__(0, 1), "other than text"),
        ("band", lambda d: d.update(v=[]), "v has the wrong length"),
        ("band", lambda d: d.update(toys=1.5), "toys is not of type int"),
        ("band", lambda d: d.update(format=0), "no format 0"),
        ("comparison", lambda d: d["limits"].pop(), "limits has the wrong length"),
        ("comparison", lambda d: [row.pop() for row in d["limits"]], "limits has the wrong"),
        ("compatibility", lambda d: d["separate"].pop(), "separate has the wrong length"),
        ("crosses", lambda d: d["edges"].pop(), "edges has the wrong length"),
        ("crosses", lambda d: d["inputs"].pop("options"), "options.v_max is missing"),
        ("limits", lambda d: d["inputs"]["detectors"].pop(), "methods has the wrong length"),
        ("parameter-map", lambda d: d["axes"]["mass"].pop(), "neg2_log_l has the wrong length"),
        ("parameter-map", lambda d: d.update(neg2_log_l=[[None] * 9] * 9), "no lowest value"),
        ("parameter-fit", lambda d: d["delta_l_at_bounds"][0].pop(), "bounds has the wrong"),
    ],
)
def test_a_file_whose_parts_disagree_is_refused(kind, change, cause, tmp_path):
    change(document := parsed(FIXTURES / f"{kind}.json"))
    (tmp_path / "changed.json").write_text(json.dumps(document))
    assert cause in refusal(tmp_path / "changed.json")


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_a_file_cut_short_anywhere_is_refused(suffix, tmp_path):
    data, path = (FIXTURES / f"scan.{suffix}").read_bytes(), tmp_path / f"scan.{suffix}"
    for length in [*range(0, len(data) - 2, 97), len(data) - 3]:
        path.write_bytes(data[:length])
        refusal(path)


def test_a_scan_whose_rows_were_sorted_is_refused(tmp_path):
    *rest, a, b = (FIXTURES / "scan.csv").read_text().splitlines(keepends=True)
    (tmp_path / "scan.csv").write_text("".join([*rest, b, a]))
    assert "out of order" in refusal(tmp_path / "scan.csv")


def test_a_table_with_a_row_removed_is_refused_for_that(tmp_path):
    lines = (FIXTURES / "band.csv").read_text().splitlines(keepends=True)
    (tmp_path / "band.csv").write_text("".join(lines[:-1]))
    assert "14 rows in place of 15" in refusal(tmp_path / "band.csv")


def test_foreign_missing_and_oversized_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "other.json"
    assert "cannot be read" in refusal(path)
    for data in (b"energy\n8.2\n", b"[1]", b'{"format": 1}', b"\x89PNG\x00\xff"):
        path.write_bytes(data)
        assert "not an ehijax result" in refusal(path)
    path.write_text('{"ehijax_version": ' + "[" * 100_000)
    assert "damaged" in refusal(path)
    monkeypatch.setattr(files, "MAX_MEGABYTES", 0.001)
    assert "larger than the limit" in refusal(path)


def test_what_cannot_be_saved_leaves_the_old_file(tmp_path):
    (path := tmp_path / "fit.json").write_text("old")
    batched = jax.tree.map(lambda x: np.stack([x, x]), saved("fit"))
    for result, cause in ((np.ones(3), "is no result"), (batched, "batched")):
        with pytest.raises(ehi.InputError, match=cause):
            ehi.save_result(result, path)
    with pytest.raises(ehi.InputError, match=r"\.json or \.csv"):
        ehi.save_result(saved("fit"), tmp_path / "fit.txt")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("fit.json", "old")]


@pytest.mark.parametrize("path", sorted(LATER.glob("*.json")), ids=lambda path: path.stem)
def test_each_file_of_0_3_0_opens_whole(path, tmp_path):
    files.save_record(files.load_record(path), tmp_path / "again.csv")
    files.save_record(files.load_record(tmp_path / "again.csv"), tmp_path / "again.json")
    assert_within(parsed(path), parsed(tmp_path / "again.json"))


def test_every_kind_that_a_verb_writes_has_a_fixture():
    have = {parsed(path)["kind"] for path in LATER.glob("*.json")} | set(KINDS)
    own = {name for name, kind in kinds().items() if kind.__module__.startswith("ehijax.")}
    assert own - have == {"energy-scale"}
