"""Plots show the result's numbers, in a frame that makes sense."""

import io
import os
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import interpolate
from support import ROOT

import ehijax as ehi
from ehijax.core.pytree import altered
from ehijax.io.results.files import load_record
from ehijax.plot import style
from ehijax.plot.figures import figure_of
from ehijax.plot.layout import finish
from ehijax.plot.titles import wimp_labels

FIXTURES = ROOT / "tests/fixtures" / "results-1"
KINDS = sorted(path.stem for path in FIXTURES.glob("*.json"))

pytestmark = pytest.mark.filterwarnings("error")


def saved(kind):
    return ehi.load_result(FIXTURES / f"{kind}.json")


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


def assert_whole(figure):
    """No label is cut off, and no margin is wasted."""
    margins = (figure.get_tightbbox().extents - figure.bbox_inches.extents) * [1, 1, -1, -1]
    assert np.all((margins >= 0) & (margins < 0.3)), margins


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_drawn_with_labels_and_changes_no_setting(kind):
    before = dict(dict.items(mpl.rcParams))
    figure = figure_of(load_record(FIXTURES / f"{kind}.json"))
    finish(figure)
    assert_whole(figure)
    ax = figure.axes[0]
    assert all([ax.get_xlabel(), ax.get_ylabel(), ax.get_title(), labels(ax)])
    assert dict(dict.items(mpl.rcParams)) | {"backend": None} == before | {"backend": None}


def test_a_long_title_and_many_limits_stay_in_the_figure():
    record = load_record(FIXTURES / "comparison.json")
    found, lik = record.result, record.result.band.fit.likelihood
    fit = altered(found.band.fit, likelihood=altered(lik, detectors=lik.detectors * 7))
    many = {"against": found.against * 4, "limits": np.tile(found.limits, (4, 1))}
    found = altered(found, band=altered(found.band, fit=fit), **many)
    finish(figure := figure_of(record._replace(result=found)))
    assert_whole(figure)
    (ax,) = figure.axes
    assert ax.get_legend().get_window_extent().y1 <= ax.xaxis.label.get_window_extent().y0


@pytest.mark.parametrize("ends", [(100, 5000), (100, 10_000), (5, 100), (300, 700)])
def test_labels_of_masses_do_not_run_together(ends):
    ax = Figure().subplots()
    ax.set(xscale="log", xlim=ends)
    style.plain_ticks(ax.xaxis, np.array(ends))
    ax.figure.draw_without_rendering()
    shown = [x for x in ax.get_xticklabels(which="both") if x.get_text()]
    spans = sorted(tuple(x.get_window_extent().intervalx) for x in shown)
    assert len(spans) >= 4
    assert np.diff(np.ravel(spans))[1::2].min() > 5  # pixels


def test_the_quick_minor_ticks_look_like_those_of_matplotlib():
    record = load_record(FIXTURES / "band.json")
    quick, plain = figure_of(record), figure_of(record)
    finish(quick)
    plain.set_size_inches(quick.get_size_inches())
    plain.axes[0].set_position(quick.axes[0].get_position())
    assert not len(quick.axes[0].yaxis.get_minorticklocs())
    pictures = []
    for figure in (quick, plain):
        figure.canvas.draw()
        pictures.append(np.asarray(figure.canvas.buffer_rgba(), int))
    assert np.sum(np.abs(pictures[0] - pictures[1]).max(axis=2) > 64) < 100


def test_what_the_command_draws_over_a_result_is_in_its_figure():
    names = labels(figure_of(load_record(FIXTURES / "comparison.json")).axes[0])
    assert names[-1] == "CDMS-II-Si, binned (68% CL)"
    record = load_record(FIXTURES / "band.json")
    curve = line(figure_of(record).axes[0], "standard halo, $10^{-41}$ cm")
    np.testing.assert_array_equal(curve.get_ydata(), record.curve.eta)


@pytest.mark.parametrize("kind", ["limits", "cross-section-limits", "comparison"])
def test_each_limit_is_drawn_under_its_own_name(kind, ax):
    found = saved(kind)
    ehi.plot.draw(found, ax)
    detectors = found.against if kind == "comparison" else found.detectors
    for detector, limit in zip(detectors, found.limits, strict=True):
        np.testing.assert_array_equal(line(ax, detector.name).get_ydata(), np.minimum(limit, 1e150))
    assert ax.get_ylim()[0] < found.limits.min() < ax.get_ylim()[1] < 1e-20


def test_a_fit_is_drawn_at_its_steps(ax):
    fit = saved("fit")
    corners = [each.get_xydata() for each in ehi.plot.fit(fit, ax).lines if len(each.get_xdata())]
    np.testing.assert_array_equal([points[1] for points in corners], np.c_[fit.v, fit.eta])
    assert corners[0][2].tolist() == corners[1][0].tolist()


def test_crosses_span_their_ranges(ax):
    found = saved("crosses")
    across, up = (np.array(bars.get_segments()) for bars in ehi.plot.crosses(found, ax).collections)
    np.testing.assert_allclose(across[..., 0].T, [found.v_low, found.v_high])
    np.testing.assert_allclose(up[..., 1].T, [found.lower, found.upper])


def test_a_map_has_its_best_point_and_its_regions(ax):
    found = saved("parameter-map")
    ehi.plot.parameter_map(found, ax)
    assert line(ax, "best fit").get_xydata().tolist() == [list(found.best.values())]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    np.testing.assert_array_equal(ax.collections[0].get_array(), np.minimum(found.delta_l, 100).T)
    surface = interpolate.RegularGridInterpolator(
        found.axes, np.minimum(found.delta_l, 100), bounds_error=False
    )
    levels = [np.nanmedian(surface(x.get_paths()[0].vertices)) for x in ax.collections[1:]]
    assert levels == pytest.approx(-2 * np.log([0.32, 0.1]), abs=1e-3)


def test_a_third_parameter_is_profiled_out_of_a_map(ax):
    flat = saved("parameter-map")
    values = np.stack([flat.neg2_log_l + 3, flat.neg2_log_l], axis=-1)
    more = {"names": (*flat.names, "fn_fp"), "axes": (*flat.axes, np.array([0.0, 1.0]))}
    ehi.plot.parameter_map(altered(flat, neg2_log_l=values, **more), ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), np.minimum(flat.delta_l, 100).T)


def test_the_observed_statistic_is_drawn_among_all_toys(ax):
    test = saved("compatibility")
    ehi.plot.compatibility(test, ax)
    assert ax.patches[0].get_data().values.sum() == len(test.toy_statistics)
    assert line(ax, "observed").get_xdata()[0] == test.statistic


def test_a_band_is_shaded_between_its_edges_and_past_open_ones(ax):
    band = saved("band")
    assert ehi.plot.band(band, ax) is ax
    low, high = ax.get_ylim()
    assert 1e-29 < low < band.upper.min()
    assert band.fit.eta[0] < high < 1e-21 < band.upper[np.isfinite(band.upper)].max()
    shade, middle = ax.collections[0].get_paths()[0], np.searchsorted(band.v, 500)
    assert ax.collections[0].get_label() == r"68% CL ($\Delta L$ = 1)"
    heights = shade.vertices[shade.vertices[:, 0] == band.v[middle], 1]
    assert set(heights) == {band.lower[0, middle], band.upper[0, middle]}
    assert shade.contains_point((band.v[0] + 1, high))
    assert shade.contains_point((band.v[-1] - 1, low))


def test_a_title_has_the_numbers_of_a_users_interaction():
    class Screened(ehi.Interaction):
        screening_length: float
        table: tuple = ((1.0,), (2.0, 3.0))

    title, _ = wimp_labels(ehi.Wimp(9.0, interaction=Screened(0.25)))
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


@pytest.mark.parametrize("empty", [[True, False], [True, True]])
def test_a_band_under_limits_names_its_fit_and_the_levels_without_a_halo(empty, ax):
    band, empty = saved("band"), np.array(empty)
    edges = {x: np.where(empty[:, None], np.nan, getattr(band, x)) for x in ("lower", "upper")}
    fit, v_zero = altered(band.fit, method="limited"), np.where(empty, band.v[0], 560.0)
    ehi.plot.band(altered(band, fit=fit, v_zero=v_zero, **edges), ax)
    ax.figure.draw_without_rendering()
    *levels, best = labels(ax)
    assert best == "best allowed halo"
    assert [level.endswith("no halo is allowed") for level in levels] == empty.tolist()
    assert [not shade.get_paths() for shade in ax.collections] == empty.tolist()
    assert ax.get_ylim()[0] < fit.eta.min() < fit.eta.max() < ax.get_ylim()[1]


def test_crosses_keep_the_frame_of_limits_and_a_title_is_one_line(ax):
    found = saved("comparison")
    ehi.plot.limit(found.band.v, found.limits[0], ax)
    frame = ax.get_ylim()
    ehi.plot.crosses(load_record(FIXTURES / "comparison.json").crosses[0], ax)
    assert (ax.get_xlim(), ax.get_ylim()) == ((found.band.v[0], found.band.v[-1]), frame)
    ehi.plot.comparison(altered(found, halo=found.band.fit), ax)
    assert "\n" not in ax.get_title()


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


@pytest.mark.parametrize(
    ("wanted", "used"),
    [
        ("module://no_such_package.backend", "agg"),
        ("no-such-backend", "agg"),
        pytest.param("svg", "svg", marks=pytest.mark.slow),
    ],
)
def test_a_back_end_that_is_not_installed_is_passed_over(wanted, used):
    """Jupyter's own is refused by matplotlib in either of these ways, depending on its version."""
    code = (
        "import os, ehijax as ehi; ax = ehi.plot.limit([1, 2], [2, 1]); import matplotlib;"
        " print(matplotlib.get_backend().lower(), os.environ['MPLBACKEND'])"
    )
    headless = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    run = subprocess.run(
        [sys.executable, "-c", code],
        env=headless | {"MPLBACKEND": wanted},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.split() in ([used, wanted], [used.replace("agg", "macosx"), wanted])


def test_the_wrong_result_is_refused(ax):
    with pytest.raises(ehi.InputError, match="confidence_band, not a Fit"):
        ehi.plot.band(saved("fit"), ax)
    with pytest.raises(ehi.InputError, match="a ndarray is no result"):
        ehi.plot.draw(np.ones(3), ax)


@pytest.mark.parametrize("kind", ["band", "comparison", "limits", "parameter-map"])
def test_the_legend_is_on_the_page_and_hides_nothing(kind):
    figure = figure_of(load_record(FIXTURES / f"{kind}.json"))
    finish(figure)
    figure.canvas.draw()
    ax = figure.axes[0]
    box = ax.get_legend().get_window_extent()
    assert box.y1 <= ax.xaxis.label.get_window_extent().y0 + 2
    assert figure.bbox.containsx(box.x0) and figure.bbox.containsx(box.x1) and box.y0 >= 0  # noqa: PT018
