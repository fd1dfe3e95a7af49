"""A new kind of result needs only its class: these, defined here, save, load, print and draw."""

import dataclasses
import json
from typing import NamedTuple

import numpy as np
import pytest
from jaxtyping import Bool, Float, Int
from matplotlib.figure import Figure
from support import ROOT, whole

import ehijax as ehi
from ehijax.core.arrays import Scalar, Values
from ehijax.core.pytree import altered, static
from ehijax.io.results.results import Record
from ehijax.plot import figures
from ehijax.profile.accuracy import Accuracy
from ehijax.results import charts
from ehijax.results.certified import Certified
from ehijax.results.charts import Axis, Chart
from ehijax.results.fields import column, derived, errors, option, stored
from ehijax.results.result import Result
from ehijax.results.summary import Summary

FIXTURES = ROOT / "tests/fixtures" / "results-1"
SUFFIXES = pytest.mark.parametrize("suffix", ["json", "csv"])

pytestmark = pytest.mark.filterwarnings("error")


class Effort(NamedTuple):
    solver: str
    rounds: int
    tolerance: float


class Forecast(Certified, kind="test-forecast"):
    fit: ehi.Fit
    target: ehi.Detector
    mass: Float[Values, " masses"] = column("GeV")
    lower: Float[Values, "levels masses"] = column()
    upper: Float[Values, "levels masses"] = column(infinite=True)
    seen: Bool[Values, " masses"] = column()
    steps: Int[Values, " masses"] = column()
    remarks: tuple[str, ...] = column(along="masses", static=True)
    accuracy: Accuracy = errors()
    exposure: Scalar = option("kg day")
    effort: Effort | None = static()
    # As if added in a later release.
    rival: ehi.Fit | None = None
    error: Scalar | None = stored("keV", default=None)

    @property
    @derived()
    def confirmable(self) -> bool:
        return bool(np.any(self.lower > 3))

    def _axes(self):
        return {"levels": ["68%", "90%"]}

    def _table(self):
        return Summary("Forecast", {"mass [GeV]": self.mass, "at least": self.lower[0]}, ("Mine.",))

    def _charts(self):
        events = [
            charts.Ranges(self.mass, self.lower, self.upper, ["68%", "90%"]),
            charts.Rule("y", 3.0, "_three $events$"),
        ]
        extra = charts.Staircase(np.array([450.0, 650.0]), np.array([3e-25, 1e-26]), "other halo")
        wimp = self.fit.likelihood.wimp
        return [
            Chart(Axis("mass", log=True), Axis("events", log=True), events, self.target.name, wimp),
            Chart(charts.SPEED, charts.ETA, [self.fit, extra]),
        ]


class Number(Result, kind="test-number"):
    """No table, no inputs and no figure."""

    value: Scalar = stored("cm^2")

    def _table(self):
        return Summary(f"{self.value:g}", {})


def current(fit):
    """A fit from an old file, as if it lacked nothing."""
    return dataclasses.replace(fit, _lacking=(), accuracy=Accuracy(fit.gap))


@pytest.fixture(scope="module")
def forecast():
    return Forecast(
        fit=current(ehi.load_result(FIXTURES / "fit.json")),
        target=ehi.load_result(FIXTURES / "limits.json").detectors[1],
        mass=np.array([5.0, 10.0, 20.0]),
        lower=np.array([[0.0, 2.0, 5.0], [0.0, 1.0, 4.0]]),
        upper=np.array([[6.0, 8.0, np.inf], [9.0, 12.0, np.inf]]),
        seen=np.array([False, True, True]),
        steps=np.array([1, 2, 2]),
        remarks=("", "=1+1; Two, too", "12"),
        accuracy=Accuracy(1e-9),
        exposure=250.0,
        effort=Effort("exchange", 4, 1e-7),
        rival=current(ehi.load_result(FIXTURES / "parameter-fit.json").fit),
        error=23.0,
    )


def again(result, path):
    ehi.save_result(result, path)
    return ehi.load_result(path)


def edited(result, path, change):
    ehi.save_result(result, path)
    change(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
    return ehi.load_result(path)


@SUFFIXES
def test_it_loads_as_it_was_saved(forecast, suffix, tmp_path):
    loaded = again(forecast, tmp_path / f"forecast.{suffix}")
    assert type(loaded) is Forecast
    for name in ("mass", "lower", "upper", "seen", "steps", "gap", "exposure", "error"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(forecast, name), strict=True)
    assert (loaded.effort, loaded.remarks) == (forecast.effort, forecast.remarks)
    assert loaded.target.name == "PICO-60 2019"
    assert loaded.fit.likelihood.wimp.mass == 9
    assert loaded.rival.likelihood.wimp.mass == forecast.rival.likelihood.wimp.mass != 9
    assert repr(loaded) == repr(forecast)


def test_its_files_have_the_declared_keys_units_and_columns(forecast, tmp_path):
    ehi.save_result(forecast, tmp_path / "forecast.json")
    document = json.loads((tmp_path / "forecast.json").read_text())
    assert (document["kind"], document["confirmable"]) == ("test-forecast", True)
    assert document["inputs"]["options"].keys() >= {"exposure", "v_max"}
    assert (document["units"]["exposure"], document["units"]["error"]) == ("kg day", "keV")
    assert "lower" not in document["units"]  # it is in 1/day for a band, but not here
    ehi.save_result(forecast, tmp_path / "forecast.csv")
    lines = (tmp_path / "forecast.csv").read_text().splitlines()
    assert lines[-4] == "mass [GeV],lower 68%,lower 90%,upper 68%,upper 90%,seen,steps,remarks"
    assert lines[-1].startswith("20.0,5.0,4.0,inf,inf,1,2,")
    assert ",=" not in lines[-2].replace('"', "")


@SUFFIXES
def test_what_is_optional_may_be_absent(forecast, suffix, tmp_path):
    bare = altered(forecast, effort=None, rival=None, error=None)
    loaded = again(bare, tmp_path / f"forecast.{suffix}")
    assert (loaded.effort, loaded.rival, loaded.error) == (None, None, None)
    assert loaded.summary().notes == ("Mine.",)


def test_an_older_file_loads_and_says_what_it_lacks(forecast, tmp_path):
    def age(document):
        del document["rival"], document["error"], document["inputs"]["rival"]

    old = edited(forecast, tmp_path / "old.json", age)
    for result in (old, again(old, tmp_path / "copy.csv")):
        assert (result.rival, result.error) == (None, None)
        assert "lacks rival, error;" in result.summary().notes[-1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.pop("seen"), "seen is missing"),
        (lambda d: d["steps"].pop(), "steps has the wrong length"),
        (lambda d: (d["lower"].pop(), d["upper"].pop()), "lower has the wrong length"),
        (lambda d: d["lower"][0].__setitem__(0, None), "lower holds a number that is not finite"),
        (lambda d: d["effort"].update(rounds="4"), "effort.rounds is not of type int"),
    ],
)
def test_its_file_is_checked_against_the_declaration(forecast, change, cause, tmp_path):
    with pytest.raises(ehi.InputError, match=cause):
        edited(forecast, tmp_path / "forecast.json", change)


def test_it_prints_with_the_notes_that_any_result_has(forecast):
    noted = altered(
        forecast, accuracy=Accuracy(0.5), target=altered(forecast.target, notes=("Read by eye.",))
    )
    *table, own, detector, gap, conventions = whole(noted).splitlines()
    assert [line.split() for line in table[-2:]] == [["10", "2"], ["20", "5"]]
    assert (own, detector) == ("Mine.", "Read by eye.")
    assert conventions.startswith("sigma_ref: ")
    assert conventions not in repr(noted)
    assert gap.startswith("Not certified: -2 ln L may be up to 0.5 above")
    assert "Not certified" in repr(
        altered(forecast, rival=altered(forecast.rival, accuracy=Accuracy(0.5)))
    )


def test_it_is_drawn(forecast, tmp_path):
    figure = figures.figure_of(Record(again(forecast, tmp_path / "forecast.json")))
    (path,) = figures.save(figure, tmp_path, "forecast", None)
    assert path.read_bytes().startswith(b"\x89PNG")
    left, right = figure.axes
    assert (left.get_xlabel(), left.get_ylabel(), left.get_yscale()) == (
        "$m$ [GeV]",
        "events",
        "log",
    )
    assert left.get_title() == "PICO-60 2019: SI, $f_n/f_p$ = $1$"
    assert 0.1 < left.get_ylim()[0] < 1 < 12 < left.get_ylim()[1] < 100
    shade = left.collections[0].get_paths()[0].vertices
    assert set(shade[shade[:, 0] == 10, 1]) == {2, 8}
    assert len(left.get_legend().get_texts()) == 3
    assert right.get_legend_handles_labels()[1] == ["best fit", "other halo"]
    assert ehi.plot.draw(forecast, Figure().add_subplot()).get_ylabel() == "events"


def test_each_layer_shows_its_numbers():
    x, y = np.array([1.0, 2.0, 3.0]), np.array([4.0, -2.0, 1.0])

    def drawn(layer):
        class Sketch(Result):
            def _charts(self):
                return [Chart(Axis("x"), Axis("y"), [layer])]

        return ehi.plot.draw(Sketch(), Figure().add_subplot())

    assert drawn(charts.Curve(x[::-1], y)).lines[0].get_ydata().tolist() == [1, -2, 4]
    steps = drawn(charts.Staircase(x, y, start=0.5)).lines[0].get_path().vertices.tolist()
    assert steps[:4] + steps[-1:] == [[0.5, 4], [1, 4], [1, -2], [2, -2], [3, 0]]
    ax = drawn(charts.Markers(x, y, y_range=(y - 1, y + 2)))
    assert ax.collections[0].get_segments()[1].tolist() == [[2, -3], [2, 0]]
    assert -4 < ax.get_ylim()[0] < -3 < 6 < ax.get_ylim()[1] < 7
    assert drawn(charts.Bars(np.arange(4.0), y)).patches[0].get_data().values.tolist() == list(y)
    assert list(drawn(charts.Rule("x", 2.5)).lines[0].get_xdata()) == [2.5, 2.5]
    ax = drawn(charts.Ranges(x, np.array([[-np.inf, -1, 0]]), np.array([[2, 3, np.inf]])))
    assert -2 < ax.get_ylim()[0] < -1 < 3 < ax.get_ylim()[1] < 4
    ax = drawn(charts.Contours(x, x[:2], np.outer(x, [1, 1]), {"edge": 2.5}))
    assert set(ax.collections[1].get_paths()[0].vertices[:, 0]) == {2.5}


@SUFFIXES
def test_a_result_without_columns_or_figure_still_saves(suffix, tmp_path):
    loaded = again(Number(1e-41), tmp_path / f"number.{suffix}")
    assert repr(loaded) == "1e-41"
    with pytest.raises(ehi.InputError, match="a Number has no figure"):
        ehi.plot.draw(loaded)


def test_a_wrong_declaration_is_refused(tmp_path):
    with pytest.raises(TypeError, match="the kind 'band' is Band's"):

        class Other(Result, kind="band"):
            pass

    class Odd(Number, kind="test-odd"):
        table: dict

    with pytest.raises(TypeError, match="no file can hold the field table"):
        ehi.save_result(Odd(1.0, {}), tmp_path / "odd.json")
