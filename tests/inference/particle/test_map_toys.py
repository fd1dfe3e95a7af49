"""The ranges that a map prints, and its p-values."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support import approx, likelihood, small_detector, wimp

import ehijax as ehi
from ehijax.inference.particle.ranges import stretches
from ehijax.profile import wimp_toys
from ehijax.runtime import executors
from ehijax.solvers import ensemble


def test_a_range_lists_each_interval_and_ends_between_the_points():
    x = np.linspace(0, 10, 41)
    first, second = stretches(x, np.minimum((x - 2) ** 2 / 1.21, (x - 9) ** 2 / 2.56))
    assert [*first[:2], *second[:2]] == approx([0.9, 3.1, 7.4, 10.0])
    assert first.is_resolved
    assert second.text() == "7.4 to >=10"
    (lone,) = stretches(x[::-8], (x[::-8] - 2) ** 2 / 1.21)
    assert lone[:2] == approx((0.9, 3.1))
    assert not lone.is_resolved


def test_without_toys_a_map_names_no_confidence():
    found = ehi.parameter_map(likelihood(), {"mass": [3, 4, 9], "delta": [-1.0, 0.0]})
    labels = ehi.plot.parameter_map(found).get_legend_handles_labels()[1]
    assert not any("CL" in x for x in [*labels, repr(found).partition("\nLevels")[0]])
    assert "can cover far too little" in repr(found)
    assert "too coarse in mass" in repr(found)
    assert found.p_value is None


def two_rates(first, second):
    """Two isotopes, whose ratio of rates measures f_n/f_p once each is seen at all speeds."""

    def rate(target, value):
        bins = {"kind": "gaussian", "edges": [5, 25], "values": [value], "errors": [0.01]}
        return small_detector(target, target=target, bins=bins, background={"per_bin": [0.0]})

    return ehi.Likelihood([rate("Si-28", first), rate("Si-30", second)], wimp(100.0), v_min=900)


def test_p_values_are_those_of_chi_squared_for_a_linear_gaussian_problem(tmp_path):
    ratios = np.linspace(-0.55, 0.0, 23)
    found = ehi.parameter_map(two_rates(1.0, 0.86), {"fn_fp": ratios}, calibrate=600)
    near = (found.delta_l > 0.5) & (found.delta_l < 5)
    assert near.sum() >= 2
    assert found.p_value[near] == approx(stats.chi2(1).sf(found.delta_l[near]), abs=0.07)
    assert found.p_value.max() == 1
    ((low, high),) = found.ranges["fn_fp"]["90% CL"]
    np.testing.assert_array_equal((low <= ratios) & (ratios <= high), found.p_value > 0.1)
    ehi.save_result(found, tmp_path / "map.json")
    assert repr(ehi.load_result(tmp_path / "map.json")) == repr(found)


def test_map_toys_resume_and_run_on_an_executor(tmp_path, monkeypatch):
    def p_values(**options):
        axes = {"fn_fp": np.linspace(-0.45, -0.2, 6)}
        return ehi.parameter_map(two_rates(1.0, 0.86), axes, calibrate=50, **options).p_value

    with ThreadPoolExecutor(2) as pool, monkeypatch.context() as patch:
        patch.setattr(executors, "_executor", pool)
        first = p_values(checkpoint=tmp_path)
    solved, minima = [], ensemble.minima
    monkeypatch.setattr(ensemble, "minima", lambda *given: solved.append(1) or minima(*given))
    np.testing.assert_array_equal(p_values(checkpoint=tmp_path), first)
    resumed = len(solved)
    np.testing.assert_array_equal(p_values(), first)
    assert resumed < len(solved) - resumed


def test_rivals_are_few_and_follow_the_valley():
    x, y = np.indices((101, 101))
    delta_l = (x - y) ** 2 / 2 + (x + y - 100) ** 2 / 400
    rivals = wimp_toys.rivals_among(delta_l)
    assert 20 < len(rivals) <= 48
    assert delta_l.ravel()[rivals].max() <= 40
    assert delta_l.ravel()[rivals].min() < 1


def test_map_toys_need_a_likelihood_to_draw_from():
    with pytest.raises(ehi.InputError, match="remove against or calibrate"):
        ehi.parameter_map(
            likelihood(), {"mass": [9]}, calibrate=100, against=small_detector(count=0)
        )
