"""Plots show the result's numbers, in a frame that makes sense."""

import io
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import ehijax as ehi
from ehijax.core.pytree import altered
from ehijax.io.results.files import load_record
from ehijax.plot.figures import figure_of
from ehijax.plot.titles import wimp_title

FIXTURES = Path(__file__).parent / "fixtures" / "results-1"
KINDS = sorted(path.stem for path in FIXTURES.glob("*.json"))

pytestmark = pytest.mark.filterwarnings("error")


def saved(kind):
    return ehi.load_result(FIXTURES / f"{kind}.json")


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_drawn_with_labels_and_changes_no_setting(kind):
    before = dict(dict.items(mpl.rcParams))
    figure = figure_of(load_record(FIXTURES / f"{kind}.json"))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    ax = figure.axes[0]
    assert all([ax.get_xlabel(), ax.get_ylabel(), ax.get_title(), labels(ax)])
    assert dict(dict.items(mpl.rcParams)) | {"backend": None} == before | {"backend": None}


def test_a_band_is_shaded_between_its_edges_and_past_open_ones(ax):
    band = saved("band")
    assert ehi.plot.band(band, ax) is ax
    low, high = ax.get_ylim()
    assert 1e-29 < low < band.upper.min()
    assert band.fit.eta[0] < high < 1e-21 < band.upper[np.isfinite(band.upper)].max()
    shade, middle = ax.collections[0].get_paths()[0], np.searchsorted(band.v, 500)
    heights = shade.vertices[shade.vertices[:, 0] == band.v[middle], 1]
    assert set(heights) == {band.lower[0, middle], band.upper[0, middle]}
    assert shade.contains_point((band.v[0] + 1, high))
    assert shade.contains_point((band.v[-1] - 1, low))


def test_a_title_has_the_numbers_of_a_users_interaction():
    class Screened(ehi.Interaction):
        screening_length: float
        table: tuple = ((1.0,), (2.0, 3.0))

    title = wimp_title(ehi.Wimp(9.0, interaction=Screened(0.25)))
    assert title == "$m$ = $9$ GeV, Screened, screening_length = $0.25$"


def test_a_step_on_the_boundary_is_marked_and_does_not_set_the_frame(ax):
    fit = saved("fit")
    steps = {"_v": [0.01, 794], "_eta": [5e-20, 2e-24], "_boundary": [1, 0]}
    ehi.plot.fit(altered(fit, **{key: np.array(x) for key, x in steps.items()}), ax)
    assert ax.get_ylim()[1] < 1e-21
    assert line(ax, "step at the lowest speed").get_marker() == "^"
    assert {each.get_linestyle() for each in ax.lines if len(each.get_xdata()) == 3} == {":", "-"}


def test_a_band_without_signal_is_framed_by_its_upper_edge(ax):
    band = saved("band")
    ehi.plot.band(altered(band, fit=altered(band.fit, _eta=0 * band.fit._eta)), ax)
    assert "best fit: no signal" in labels(ax)
    assert ax.get_ylim()[0] < band.upper.min() < ax.get_ylim()[1] < 1e-20


def test_limits_frame_each_other_but_keep_the_frame_of_a_band(ax):
    v, eta = np.array([300, 400, 500]), np.array([np.inf, 1e-11, 1e-26])
    ehi.plot.limit(v, eta * np.inf, ax, label="blind")
    ehi.plot.limit(v, eta, ax)
    ehi.plot.limit(v, eta / 1e3, ax)
    assert 1e-31 < ax.get_ylim()[0] < 1e-29 < 1e-26 < ax.get_ylim()[1] < 1e-20
    other = ehi.plot.band(saved("band"), Figure().add_subplot())
    frame = other.get_xlim(), other.get_ylim()
    ehi.plot.halo(v * 3, eta[::-1], ehi.plot.limit(v, eta / 1e3, other))
    assert (other.get_xlim(), other.get_ylim()) == frame


def test_names_stay_text(ax):
    comparison, name = saved("comparison"), r"_my $\nonsense_$ lab"
    against = tuple(altered(detector, name=name) for detector in comparison.against)
    fit = comparison.band.fit
    fit = altered(fit, likelihood=altered(fit.likelihood, detectors=against[:1]))
    ehi.plot.comparison(
        altered(comparison, band=altered(comparison.band, fit=fit), against=against), ax
    )
    ax.legend()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    assert f"{name}, 90% CL</text>" in svg.getvalue()


def test_a_flat_profile_has_no_best_point(ax):
    found = saved("parameter-map")
    assert "best fit" in labels(ehi.plot.parameter_map(found, Figure().add_subplot()))
    ehi.plot.parameter_map(altered(found, neg2_log_l=np.zeros_like(found.gap)), ax)
    assert "best fit" not in labels(ax)
    assert labels(ax)[-1].startswith("flat in $m$")


def test_a_scan_is_drawn_the_right_way_round(ax):
    scan = saved("scan")
    backwards = altered(scan, v=scan.v[::-1], delta_l=scan.delta_l[::-1])
    shown = ehi.plot.scan(backwards, ax).collections[0].get_array()
    np.testing.assert_array_equal(shown, np.minimum(scan.delta_l, 100).T)


def test_modulation_crosses_keep_negative_values(ax):
    found = saved("crosses")
    ehi.plot.halo([200, 400], [-1e-25, 1e-25], ehi.plot.crosses(found, ax))
    assert ax.get_yscale() == "linear"
    assert ax.get_ylim()[0] < found.lower.min() < 0


def test_the_weighted_responses_touch_xi_at_the_steps():
    fit, v = saved("fit"), np.linspace(200, 1000, 512)
    left, middle, right = Figure().subplots(1, 3)
    assert labels(ehi.plot.h(fit.likelihood, v, left)) == ["8.2 keV", "9.5 keV", "12.3 keV"]
    ehi.plot.xi(fit, v, middle)
    xi, weighted = (line(middle, name).get_ydata() for name in (r"$\xi", r"$\sum"))
    assert np.interp(fit.v, v, weighted) == pytest.approx(np.interp(fit.v, v, xi), rel=1e-2)
    assert line(ehi.plot.q(fit, v, right), "$q$").get_ydata() == pytest.approx(
        2 * (xi - weighted), abs=1e15
    )


def test_without_an_axis_a_figure_is_made():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = ehi.plot.fit(saved("fit"))
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_the_wrong_result_is_refused(ax):
    with pytest.raises(ehi.InputError, match="confidence_band, not a Fit"):
        ehi.plot.band(saved("fit"), ax)
