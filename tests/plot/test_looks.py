"""Every plot takes a colour, a label and a line style, and hides nothing that is there."""

import functools

import numpy as np
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_hex
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from support import HALO, ROOT, WIMP, cdms, likelihood

import ehijax as ehi
from ehijax.plot.charts import charts_to_draw

SAVED = sorted((ROOT / "tests/fixtures").glob("results-*/*.json"))
V, LOOK = np.linspace(300, 900, 5), {"color": "#123456", "label": "mine", "linestyle": "-."}


@pytest.fixture
def ax():
    return Figure().add_subplot()


def legend(ax):
    return ax.get_legend_handles_labels()[1]


def colours(ax):
    filled = [x for each in ax.collections for x in each.get_facecolor()]
    drawn = [*filled, *(x.get_color() for x in ax.lines), *(x.get_facecolor() for x in ax.patches)]
    return set(map(to_hex, drawn))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_result_takes_them_twice_over(path, ax):
    result = ehi.load_result(path)
    ehi.plot.draw(result, ax, **LOOK)
    assert "#123456" in colours(ax)
    assert any(x.startswith("mine") for x in legend(ax))
    ehi.plot.draw(result, ax, color="#654321", label="yours")
    assert {"#123456", "#654321"} <= colours(ax)
    assert any(x.startswith("yours") for x in legend(ax))


@pytest.mark.parametrize(
    "plot",
    [
        lambda **x: ehi.plot.limit(V, 1 / V, **x),
        lambda **x: ehi.plot.halo(V, 1 / V, **x),
        lambda **x: ehi.plot.cross_section_limit(V, 1 / V, **x),
        lambda **x: ehi.plot.year(cdms(), WIMP, HALO, 1e-41, **x),
        lambda **x: ehi.plot.h(likelihood(), V, **x),
        lambda **x: ehi.plot.xi(likelihood(), V, **x),
        lambda **x: ehi.plot.q(ehi.best_fit(likelihood()), V, **x),
        lambda **x: ehi.plot.fit(ehi.best_fit(likelihood()), **x),
    ],
)
def test_every_curve_takes_them(plot, ax):
    line, *_ = plot(ax=ax, **LOOK).get_legend_handles_labels()[0]
    assert (line.get_color(), line.get_linestyle(), line.get_label()[:4]) == (
        "#123456",
        "-.",
        "mine",
    )


@pytest.mark.parametrize("look", [{"colour": "red"}, {"color": "reddish"}, {"linestyle": "wavy"}])
def test_an_unknown_look_is_refused(look, ax):
    with pytest.raises(ehi.InputError):
        ehi.plot.limit(V, 1 / V, ax, **look)


@functools.cache
def sigma_map(fn_fp):
    grid = np.geomspace(5, 20, 12), np.geomspace(1e-42, 1e-38, 12)
    return ehi.cross_section_map(likelihood(fn_fp=fn_fp), HALO, *grid)


def test_a_second_map_leaves_the_first_in_sight(ax):
    for fn_fp in 1.0, 0.0:
        ehi.plot.draw(sigma_map(fn_fp), ax)
    assert sum(isinstance(x, QuadMesh) for x in ax.collections) == 1
    fills = [x for x in ax.collections if isinstance(x, ContourSet) and x.filled]
    assert {x.get_alpha() < 0.3 for x in fills} == {True}
    assert "f_n" not in ax.get_title()
    assert legend(ax)[-1] == "$f_n/f_p$ = $0$"
    assert len(set(legend(ax))) == len(legend(ax))


def test_a_title_of_the_user_stays(ax):
    ehi.plot.draw(sigma_map(1.0), ax).set_title("ours")
    assert ehi.plot.draw(sigma_map(0.0), ax).get_title() == "ours"


@pytest.mark.parametrize(
    ("interaction", "sigma", "mediator"),
    [
        (ehi.ElectronScattering(), r"\sigma_e", "heavy mediator"),
        (ehi.ElectronScattering(0.0), r"\sigma_e", "massless mediator"),
        (ehi.FiniteMediator(0.01), r"\sigma_p^\mathrm{SI}", "$10$ MeV"),
        (ehi.SpinDependent(nucleons="neutrons"), r"\sigma_n^\mathrm{SD}", "SD"),
    ],
)
def test_an_axis_names_its_cross_section_and_a_title_its_mediator(interaction, sigma, mediator, ax):
    ehi.plot.cross_section_limit(V, 1 / V, ax, wimp=ehi.Wimp(1.0, interaction=interaction))
    assert ax.get_ylabel() == f"${sigma}$ [cm$^{{2}}$]"
    assert mediator in ax.get_title()


def test_a_limit_that_is_nowhere_finite_is_not_drawn(ax):
    ehi.plot.cross_section_limit(V, np.inf * V, ax, label="blind")
    assert legend(ax) == ["blind, no limit"]
    assert ax.get_ylim()[1] < 1e10


def test_an_interval_at_one_mass_is_one_panel(ax):
    found = ehi.cross_section_interval(likelihood(), HALO, calibrate=0)
    assert len(list(charts_to_draw(found))) == 1
    (bar,) = ehi.plot.draw(found, ax).collections
    np.testing.assert_allclose(bar.get_segments()[0][:, 1], [found.lower, found.upper])


def test_an_experiment_keeps_its_colour_and_a_band_its_levels(ax):
    pair = cdms(), ehi.load_detector("supercdms-2014")
    curves = ehi.limit_curves(pair, WIMP, HALO, axes={"mass": [9.0, 20.0]})
    for dashes in "-", "--":
        ehi.plot.draw(curves, ax, linestyle=dashes)
    first, second, *again = (x.get_color() for x in ax.lines)
    assert first != second
    assert again == [first, second]
    band = ehi.plot.band(ehi.confidence_band(likelihood(), V), Figure().add_subplot(), label="mine")
    assert legend(band) == ["mine, 68% CL", "mine, 90% CL"]
