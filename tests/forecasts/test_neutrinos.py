"""Neutrinos give the recoils of a separate program, and pass through a detector as signals do."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from support import HALO, approx, small_detector

import ehijax as ehi
from ehijax.cli import main
from ehijax.io.detectors.document import to_document
from ehijax.likelihood.model import setup_of

TONNE_YEAR = 365_250.0
WIMP = ehi.Wimp(30.0)

#: Recoils per tonne and year in a window [keV], from a separate NumPy program with the spectra of
#: github.com/cajohare/NeutrinoFog.
COUNTS = [
    ("Xe", [1, 4], {"8B": 92.31, "hep": 0.8501, "DSNB": 0.006215, "Atm": 0.01094}),
    ("Xe", [5, 60], {"hep": 0.0001408, "DSNB": 0.00198, "Atm": 0.04274}),
    ("Ar", [30, 200], {"DSNB": 0.0002724, "Atm": 0.01692}),
    ("Ge", [0.02, 2], {"13N": 16.3, "15O": 114.3, "17F": 2.991, "8B": 416.9, "hep": 0.9999}),
    ("Ge", [0.02, 2], {"DSNB": 0.005805, "Atm": 0.002321, "7Be": 44.79, "pep": 230.3}),
]


def planned(name="plan", **keys):
    usual = {"exposure_kg_day": TONNE_YEAR, "events": [], "neutrinos": True}
    usual["background"] = None if "backgrounds" in keys else {"total": 0}
    return small_detector(name, **usual | keys)


def ideal(target, window):
    return planned(target=target, window=window, resolution={"kind": "perfect"})


def totals(detector):
    return {part.name: float(part.total) for part in detector.background.components}


@pytest.mark.parametrize(("target", "window", "counts"), COUNTS)
def test_counts_are_those_of_a_separate_program(target, window, counts):
    found = totals(ideal(target, window))
    assert [found[name] / x for name, x in counts.items()] == approx([1] * len(counts), rel=0.01)


def test_a_compound_is_the_sum_of_its_elements():
    shares = {"Na": 0.25, "I": 0.75}
    wanted = sum(x * ideal(name, [1, 20]).background.total for name, x in shares.items())
    assert ideal(shares, [1, 20]).background.total == approx(wanted, rel=1e-5)


def test_recoils_are_quenched_and_smeared():
    recoil = np.linspace(0.001, 25, 2001)
    true = dataclasses.replace(ideal("Si-28", [0.001, 25]), events=recoil).data.background_at_data()
    seen = planned(quenching=0.5, window=[2, 8], events=[2.5, 6.0]).data
    kernel = stats.norm(0.5 * recoil[:, None], 0.8)
    densities = integrate.simpson(true[:, None] * kernel.pdf([2.5, 6.0]), x=recoil, axis=0)
    total = integrate.simpson(true * np.diff(kernel.cdf([2, 8]))[:, 0], x=recoil)
    assert seen.background_at_data() == approx(densities, rel=2e-3)
    assert seen.background_in()[0] == approx(total, rel=2e-3)


@pytest.mark.parametrize(
    "source",
    [
        {"neutrinos": True},
        {
            "neutrinos": False,
            "background": {"recoils": {"points": [[1, 9], [7, 0]], "unit": "1/(kg day keV)"}},
        },
    ],
)
def test_they_follow_scale_quenching_exposure_and_window(source):
    source = source | {"quenching": 0.9}
    plan, brighter = planned(**source), planned(**source | {"quenching": 0.99}).background.total
    assert brighter > 1.2 * plan.background.total
    assert plan.rescaled(1.1).background.total == approx(brighter, rel=1e-6)
    moved = plan.with_quenching_error("Si-28", 0.1).at_shapes(**{"Si-28": 1.0})
    assert moved.background.total == approx(brighter, rel=1e-6)
    varied = dataclasses.replace(plan, exposure=3 * TONNE_YEAR, window=[4, 25])
    assert varied.background.total == approx(3 * planned(window=[4, 25], **source).background.total)
    assert varied.notes == ()


def test_the_gradient_follows_the_scale():
    plan = planned()

    def total(scale):
        return plan.rescaled(scale).background.total

    assert jax.grad(total)(1.0) == approx((total(1.001) - total(0.999)) / 0.002, rel=1e-3)


def test_each_flux_is_one_factor_with_its_error():
    pair = [planned(name, neutrinos=["8b"], events=None, count=14) for name in "ab"]
    mean, scale = float(pair[0].background.total), np.linspace(0.9, 1.3, 40_001)
    wanted = -4 * stats.poisson.logpmf(14, scale * mean) + ((scale - 1) / 0.04) ** 2
    assert 0 < wanted.argmin() < len(scale) - 1
    lik = ehi.Likelihood(pair, WIMP)
    assert lik.for_halo(HALO, cross_section=0.0) == approx(wanted.min(), abs=1e-4)


def test_detectors_that_are_fitted_apart_have_their_own_fluxes():
    pair = [
        planned(name, neutrinos=["8B"], events=None, count=n) for name, n in (("a", 9), ("b", 12))
    ]
    found = ehi.compatibility(ehi.Likelihood(pair, WIMP), toys=20)
    assert len(found.fit.background_scale) == 2
    assert "fluxes of neutrinos are not shared" in repr(found)


def test_many_events_are_compressed_with_all_backgrounds():
    others = {
        x: {"spectrum": [[5, a], [25, b]], "uncertainty": 0.1}
        for x, a, b in (("up", 5, 20), ("down", 30, 1))
    }
    toy = ehi.simulate(planned(backgrounds=others), WIMP, HALO, cross_section=3e-43, seed=1)
    short, full = (ehi.Likelihood(toy, WIMP, compress=x) for x in (True, False))
    assert setup_of(short).real_rows < len(toy.events) / 4
    assert ehi.best_fit(short).neg2_log_l == approx(ehi.best_fit(full).neg2_log_l, abs=2e-3)


def test_they_are_saved_as_sources_and_can_be_removed():
    plan = planned(background={"spectrum": [[5, 1], [25, 1]]}, neutrinos=["hep", "Atm"])
    back = ehi.detector_from_dict(to_document(plan))
    assert totals(back.rescaled(1.2)) == approx(totals(plan.rescaled(1.2)))
    assert list(totals(back)) == ["other", "hep", "Atm"]
    assert totals(back.with_neutrinos(False)) == {"other": 20.0}
    assert planned().with_neutrinos(False).background.total == 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"neutrinos": ["B8"]}, "source of neutrinos"),
        ({"neutrinos": "yes"}, "must be true, or a list"),
        ({"events": [7.0], "background": None}, "would pass for all of it"),
        ({"signal": "electronic"}, "electronic signals"),
        ({"backgrounds": {"x": {"neutrinos": "8B"}}}, "given twice"),
    ],
)
def test_what_makes_no_sense_is_refused(keys, cause):
    with pytest.raises(ehi.InputError, match=cause):
        planned(**keys)


def test_the_command_shows_each_source(tmp_path, capsys):
    keys = 'format = 1\nname = "x"\ntarget = "Xe"\nexposure_kg_day = 365250\nwindow = [1, 4]\n'
    (file := tmp_path / "x.toml").write_text(f"{keys}count = 0\nneutrinos = true\n")
    assert main(["detectors", str(file), "--out", str(tmp_path)]) == 0
    assert "8B: 92." in capsys.readouterr().out
