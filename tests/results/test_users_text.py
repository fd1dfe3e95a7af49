"""A name stays text, wherever it is shown."""

import csv
import json
import re
from xml.etree import ElementTree

import pytest
from support import WIMP, small_detector

import ehijax as ehi
from ehijax.cli import main
from ehijax.io.detectors.document import to_document

NAME = "=1+1\x1b[2J\x07\x9b\u202e$_x"
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")
pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


def detector(**keys):
    backgrounds = {NAME: {"total": 1.0, "uncertainty": 0.2, "shared": NAME}}
    return small_detector(NAME, count=3, backgrounds=backgrounds, notes=[NAME], **keys)


def test_a_name_is_no_formula_and_no_command_in_a_result(tmp_path):
    lik = ehi.Likelihood(detector(energy_scale={"uncertainty": 0.05}), WIMP)
    fit = ehi.best_fit(lik)
    for result in (fit, fit.energy_scale):
        assert not CONTROL.search(repr(result) + repr(lik) + result.summary().html())
        ehi.save_result(result, path := tmp_path / "result.csv")
        assert not CONTROL.search(text := path.read_text("utf-8"))
        assert not [x for row in csv.reader(text.splitlines()) for x in row if x.startswith("=")]
        assert repr(ehi.load_result(path)) == repr(result)
        ehi.plot.draw(result).figure.savefig(tmp_path / "figure.svg")
        assert ElementTree.parse(tmp_path / "figure.svg").getroot().tag.endswith("svg")
    assert ehi.load_result(path).names == (NAME,)


def test_the_command_and_errors_spell_control_characters_out(tmp_path, capsys):
    lines = (
        f"{key}={json.dumps(x, separators=(',', '='))}"
        for key, x in to_document(detector()).items()
    )
    (tmp_path / "a.toml").write_text("\n".join(lines))
    assert (
        main(["detectors", str(tmp_path / "a.toml"), "--out", str(tmp_path), "--format", "svg"])
        == 0
    )
    ElementTree.parse(tmp_path / "a.svg")
    with pytest.raises(ehi.InputError) as caught:
        ehi.Likelihood([detector()] * 2, WIMP)
    for shown in (capsys.readouterr().out, str(caught.value)):
        assert r"=1+1\x1b[2J" in shown
        assert not CONTROL.search(shown)
