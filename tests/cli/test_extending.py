"""A new interaction or verb is one new file: here each is added to the package, and used."""

import contextlib
import json
import shlex
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import ROOT

import ehijax as ehi
from ehijax.cli import main, runtime, verbs
from ehijax.cli.arguments import parse
from ehijax.cli.options.particle import wimp_of
from ehijax.core.pytree import altered
from ehijax.io.results.results import Record
from ehijax.physics import interactions
from ehijax.physics.nuclei import isotopes
from ehijax.physics.parameters import with_parameters
from ehijax.plot.figures import figure_of

INTERACTION = """
from ehijax.physics.fields import choice, couplings, parameter
from ehijax.physics.interactions import factors
from ehijax.physics.interactions.base import Declaration, Interaction


class Moments(Interaction):
    declaration = Declaration(
        name="moments", word="mom", label="Moments!", sigma_ref="a toy's", is_contact=True
    )

    proton: dict = couplings((0, 1), name="M{}p", label="$c_{}^p$")
    neutron: dict = couplings((0, 1), name="M{}n", label="$c_{}^n$")
    pivot: float = parameter(default=10.0, unit="keV", label="$E_0$", help="its scale", log=True)
    shape: str = choice("helm", "point", help="the form factor")
    spin: float = choice(0.5, 0.0)

    def __call__(self, recoil, v, nuclei, wimp):
        charge = sum(
            (nuclei.z * self.proton[k] + (nuclei.a - nuclei.z) * self.neutron[k])
            * (recoil / self.pivot) ** k
            for k in (0, 1)
        )
        form = nuclei.helm(recoil) if self.shape == "helm" else 1.0
        return charge**2 * form * factors.contact(v, nuclei, wimp)

    def model_notes(self, nuclei, recoils):
        return ("Point-like nuclei.",) if self.shape == "point" and recoils[1] > 50 else ()
"""
VERB = """
HELP = "count aloud"


def add_options(parser):
    parser.add_argument("--to", type=int)


def run(args):
    print(*range(args.to))
"""
FIT = "fit cdms-ii-si --mass 9 --interaction mom"


@pytest.fixture(autouse=True)
def _new_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "started", lambda *_: contextlib.nullcontext())
    for package, name, text in ((interactions, "moments", INTERACTION), (verbs, "count", VERB)):
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}.py").write_text(text)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path / name)])
    interactions.built_in.cache_clear()
    yield
    interactions.built_in.cache_clear()
    for name in (f"{interactions.__name__}.moments", f"{verbs.__name__}.count"):
        sys.modules.pop(name, None)


def moments(*fields, **named):
    return interactions.built_in()["moments"](*fields, **named)


def test_a_new_verb_is_listed_and_runs(capsys):
    assert (main(["--help"]), main(["count", "--to", "3"])) == (0, 0)
    out = capsys.readouterr().out
    assert "  count          count aloud\n" in out
    assert out.endswith("0 1 2\n")


def test_the_command_has_its_options(capsys):
    options = "--coupling M0p=1 m1n=-5e-1 --pivot 3 --shape POINT --spin 0 --mediator-mass 0.1"
    found = wimp_of(parse(f"{FIT} {options}".split())).interaction
    assert repr(found) == (
        "FiniteMediator(mediator_mass=0.1, contact=Moments(proton={0: 1.0}, neutron={1: -0.5},"
        " pivot=3.0, shape='point', spin=0.0))"
    )
    main(["map", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    for part in ("--pivot KEV its scale, for mom (default: 10)", "mom: a toy's", "{helm,point}"):
        assert part in text


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{FIT} --coupling M2p=1", "unknown coupling 'M2p'"),
        (f"{FIT} --coupling M0p", "write it like M0p=1"),
        (f"{FIT} --coupling M0p=1 --coupling M0p=2", "given twice"),
        (f"{FIT} --pivot 0", "pivot must be finite and positive"),
        (f"{FIT} --shape pointy", "did you mean 'point'"),
        (f"{FIT} --fn-fp 1", "mom has no --fn-fp; remove it, or use --interaction si"),
        ("fit cdms-ii-si --mass 9 --coupling M0p=1", "si has no coupling M0p"),
        ("fit cdms-ii-si --mass 9 --spin 0", "use --interaction operators or mom"),
    ],
)
def test_the_command_refuses_what_does_not_belong(capsys, command, cause):
    assert main(shlex.split(command)) == 2
    assert cause in capsys.readouterr().err


def test_couplings_are_leaves_with_names():
    first, second = moments({0: 1.0}), moments(neutron={1: 2.0})
    assert jax.tree.structure(first) == jax.tree.structure(second)
    wimp = ehi.Wimp(9.0, interaction=first)
    for name in ("M1n", "interaction.M1n", "neutron.1"):
        assert with_parameters(wimp, {name: 3.0}).interaction.neutron == {0: 0, 1: 3}
    with pytest.raises(ehi.InputError, match="proton has no coupling 2; choose from 0, 1"):
        moments({2: 1.0})


def test_its_notes_come_through_a_mediator():
    model, silicon = ehi.FiniteMediator(1.0, moments(shape="point")), isotopes("Si", 1.0, {})
    assert model.model_notes(silicon, (7.0, 100.0)) == ("Point-like nuclei.",)
    assert model.model_notes(silicon, (7.0, 20.0)) == ()


def test_files_hold_it_and_an_absent_choice_is_the_default():
    fit = ehi.load_result(ROOT / "tests/fixtures/results-1/fit.json")
    model = moments({1: 2.0}, shape="point", spin=0)
    wimp = ehi.Wimp(9.0, interaction=model)
    path = Path("fit.json")
    ehi.save_result(altered(fit, likelihood=altered(fit.likelihood, wimp=wimp)), path)
    assert repr(ehi.load_result(path).likelihood.wimp) == repr(wimp)
    document = json.loads(path.read_text())
    record = document["inputs"]["wimp"]["interaction"]
    assert (record["kind"], record["proton"], record.pop("shape")) == (
        "moments",
        {"M1p": 2},
        "point",
    )
    path.write_text(json.dumps(document))
    assert ehi.load_result(path).likelihood.wimp.interaction.shape == "helm"


@pytest.mark.slow
def test_a_map_varies_its_parameters_and_the_figure_labels_them(capsys):
    ranges = "--vary m1n 0 1 --vary interaction.pivot 1 100 --points 3"
    line = f"map cdms-ii-si --mass 9 --interaction mom --coupling M0p=1 {ranges} --out out"
    assert main(line.split()) == 0
    assert "interaction.pivot [keV]" in capsys.readouterr().out
    found = ehi.load_result(next(Path("out").glob("map_cdms-ii-si_m9_mom_*.csv")))
    np.testing.assert_allclose(found.axes, [[0, 0.5, 1], [1, 10, 100]])
    # Without M1n the pivot does nothing. With it, the spectrum tilts.
    assert np.ptp(found.neg2_log_l[0]) < 1e-6 < 1e-3 < np.ptp(found.neg2_log_l[2])
    ax = figure_of(Record(found)).axes[0]
    assert (ax.get_xlabel(), ax.get_xscale()) == ("$c_1^n$", "linear")
    assert (ax.get_ylabel(), ax.get_yscale()) == ("interaction $E_0$ [keV]", "log")
    assert "Moments!, $c_0^p$ = $1$" in ax.get_title()
    assert "E_0" not in ax.get_title()
