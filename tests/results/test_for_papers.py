"""A result gives its table, its references and its shapes by name."""

import sys

import numpy as np
import pandas as pd
import pytest
from support import HALO, ROOT, WIMP, approx, cdms, likelihood, small_detector

import ehijax as ehi

SAVED = sorted((ROOT / "tests/fixtures").glob("results-*/*.json"))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_kind_has_the_table_of_its_csv_file_and_references(path, tmp_path):
    result = ehi.load_result(path)
    ehi.save_result(result, tmp_path / "saved.csv")
    table, written = result.to_pandas(), pd.read_csv(tmp_path / "saved.csv", comment="#")
    assert table.shape == written.shape
    numbers = table.select_dtypes(float)
    wanted = written.iloc[:, table.columns.get_indexer(numbers.columns)]
    np.testing.assert_allclose(numbers, wanted.astype(float), rtol=1e-12)
    assert table.attrs["title"] == result.summary().title
    assert result.references["arXiv:1507.03902"] == "the method"


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ehi.InputError, match=r"ehijax\[pandas\]"):
        ehi.best_fit(likelihood()).to_pandas()


def test_a_prediction_names_its_parameter_and_its_causes(tmp_path):
    other = ehi.load_detector("supercdms-2014")
    found = ehi.predict_events(likelihood(), other, axes={"delta": [0.0, 5.0]})
    table = found.to_pandas()
    assert table["delta [keV]"].tolist() == [0, 5]
    assert table.filter(like="cause").iloc[0].tolist() == ["unseen", "unseen"]
    ehi.save_result(found, path := tmp_path / "found.csv")
    assert ",unseen," in path.read_text()
    assert ehi.load_result(path).boundary.tolist() == found.boundary.tolist()


def papers(detector, wimp, halo=HALO):
    return set(ehi.limit_curves(detector, wimp, halo).references) - {"arXiv:1507.03902"}


def test_references_are_those_that_were_used():
    helm, gap = "doi:10.1016/S0927-6505(96)00047-3", "arXiv:physics/0203002"
    assert papers(cdms(), WIMP) == {"arXiv:1304.4279", helm, gap}
    counter = small_detector(count=3, citation="Us, arxiv.org/abs/2501.01234v2 (doi 10.1000/x.1).")
    own = {"arXiv:2501.01234", "doi:10.1000/x.1"}
    shells = ehi.Wimp(9.0, interaction=ehi.SpinIndependent(nuclear_model="anand"))
    assert papers(counter, shells) == {*own, "arXiv:1501.03729"}  # the table of Si-28
    electrons = ehi.Wimp(0.1, interaction=ehi.ElectronScattering())
    found = papers(ehi.load_detector("xenon10-s2"), electrons)
    assert found == {"arXiv:1104.3088", "arXiv:1703.00910", "arXiv:1912.08204"}


def test_a_fit_names_a_shared_quenching_and_gives_its_factor(tmp_path):
    def seen(name, quenching):
        keys = {"events": [], "background": {"total": 0}, "exposure_kg_day": 1e4}
        plan = small_detector(name, quenching=quenching, **keys)
        return ehi.simulate(plan, ehi.Wimp(30.0), HALO, cross_section=3e-40, asimov=True)

    def nominal(name):
        bins = {
            "kind": "poisson",
            "edges": (own := seen(name, 0.55).bins).edges,
            "values": own.values,
        }
        keys = {"bins": bins, "asimov": True, "background": {"total": 0}, "exposure_kg_day": 1e4}
        plan = small_detector(name, quenching=0.5, **keys)
        return plan.with_quenching_error("Si-28", 0.1, shared="silicon's yield")

    lik = ehi.Likelihood([nominal("a"), nominal("b")], ehi.Wimp(30.0))
    found = ehi.cross_section_interval(lik, HALO)
    assert found.energy_scale.values == approx({"silicon's yield": 1.1}, rel=2e-3)
    assert "silicon's yield at 1.10" in repr(found) or "silicon's yield at 1.099" in repr(found)
    ehi.save_result(found, tmp_path / "found.json")
    assert ehi.load_result(tmp_path / "found.json").energy_scale.values == found.energy_scale.values
