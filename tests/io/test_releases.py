"""Response matrices, several backgrounds, curves and shapes, on small invented releases."""

import dataclasses
import json
import sys

import h5py
import jax
import numpy as np
import pytest
from scipy import integrate, optimize
from support import HALO, WIMP, approx, small_detector

import ehijax as ehi
from ehijax.io.detectors.document import to_document

ENERGIES = np.array([2.0, 4.0, 7.0, 12.0, 20.0])
K = np.array([[2, 0, 0], [3, 1, 0], [2, 3, 1], [0, 3, 4], [0, 1, 6]]) / 10
COUNTS, FLAT, STEEP = np.array([9, 4, 1]), np.array([1.0, 1.0, 1.0]), np.array([4.0, 1.0, 0.2])
BACKGROUNDS = {
    "flat": {"per_bin": FLAT, "uncertainty": 0.5},
    "steep": {"per_bin": STEEP, "uncertainty": 0.2},
}
HEAD = {"format": 1, "name": "table", "target": "Si-28", "exposure_kg_day": 100.0}


def eta(v):
    return HALO.eta(v, WIMP, 1e-41)


def tabled(**keys):
    usual = {"response": {"energies": ENERGIES, "matrix": K}, "backgrounds": BACKGROUNDS}
    usual["bins"] = {"kind": "poisson", "values": COUNTS}
    return ehi.detector_from_dict({k: x for k, x in (HEAD | usual | keys).items() if x is not None})


def signal(matrix=K):
    """Each column as the efficiency of a plain counter, which shares no code with a matrix."""
    counters = (HEAD | {"count": 0, "efficiency": {"true": np.c_[ENERGIES, x]}} for x in matrix.T)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        return np.array(
            [ehi.expected_events(ehi.detector_from_dict(x), WIMP, eta) for x in counters]
        )


def limit_by_scipy(loss, start):
    """The two-sided limit on the factor of `loss(factor, nuisances)`, in cm²."""

    def profiled(factor):
        options = {"xatol": 1e-7, "fatol": 1e-10}
        return optimize.minimize(
            lambda x: loss(factor, x), start, method="Nelder-Mead", options=options
        ).fun

    best = optimize.minimize_scalar(profiled, bounds=(0, 10))
    return 1e-41 * optimize.brentq(lambda x: profiled(x) - best.fun - 2.705543, best.x, 50)


def poisson(mean, counts=COUNTS):
    return 2 * np.sum(mean - counts * np.log(np.maximum(mean, 1e-300)))


def two_backgrounds(s, x):
    pulls = (abs(x[0]) - 1) / 0.5, (abs(x[1]) - 1) / 0.2
    return poisson(s + abs(x[0]) * FLAT + abs(x[1]) * STEEP) + np.sum(np.square(pulls))


def test_a_matrix_with_two_backgrounds_gives_the_limit_of_scipy():
    s, detector = signal(), tabled()
    assert ehi.expected_events(detector, WIMP, eta, edges=[0, 1, 2, 3]) == approx(s, rel=1e-5)
    wanted = limit_by_scipy(lambda factor, x: two_backgrounds(factor * s, x), [1, 1])
    assert ehi.cross_section_limit(detector, WIMP, HALO) == approx(wanted, rel=1e-4)


def test_events_with_their_bins_response_give_the_same_band():
    rows = np.repeat([0, 1, 2], COUNTS)
    response = {"energies": ENERGIES, "matrix": K[:, rows], "total": np.c_[ENERGIES, K.sum(axis=1)]}
    backgrounds = {
        name: {
            "total": x["per_bin"].sum(),
            "at_events": x["per_bin"][rows],
            "uncertainty": x["uncertainty"],
        }
        for name, x in BACKGROUNDS.items()
    }
    events = tabled(response=response, backgrounds=backgrounds, bins=None)
    bands = [ehi.confidence_band(ehi.Likelihood(x, WIMP), [350, 500]) for x in (tabled(), events)]
    assert bands[1].upper == approx(bands[0].upper, rel=1e-3)
    assert to_document(ehi.detector_from_dict(to_document(events))) == to_document(events)
    with pytest.raises(ehi.InputError, match="toys need bins"):
        ehi.simulate(events, WIMP, eta, seed=0)


def test_a_background_is_shared_among_detectors():
    def counter(name, count):
        background = {"total": 3.0, "uncertainty": 0.3, "shared": "flux"}
        return small_detector(name, count=count, background=background)

    pair = counter("a", 8), counter("b", 2)
    lik = ehi.Likelihood(pair, WIMP)

    def loss(x):
        return poisson(np.full(2, 3 * x), np.array([8, 2])) + ((x - 1) / 0.3) ** 2

    wanted = optimize.minimize_scalar(loss, bounds=(0, 5)).fun + 2 * np.log(40320 * 2)
    assert lik([], []) == approx(wanted, abs=1e-6)
    assert len(ehi.best_fit(lik).background_scale) == 1
    with pytest.raises(ehi.InputError, match="no separate fits"):
        ehi.compatibility(lik)
    other = dataclasses.replace(pair[1].background, uncertainty=0.1)
    with pytest.raises(ehi.InputError, match="but not its uncertainty"):
        ehi.Likelihood([pair[0], dataclasses.replace(pair[1], background=other)], WIMP)


def test_a_recoil_spectrum_passes_through_either_response():
    recoils = {"points": [[3, 730.5], [15, 0]], "unit": "1/(t yr keV)"}

    def rate(energy):
        return 0.2 * np.interp(energy, [3, 15], [1, 0], 0, 0)

    found = tabled(backgrounds={"solar": {"recoils": recoils}}).data.background_in()
    for own, column in zip(found, K.T, strict=True):
        wanted = integrate.quad(
            lambda x, y=column: rate(x) * np.interp(x, ENERGIES, y), 3, 15, points=ENERGIES
        )
        assert own == approx(wanted[0], rel=1e-6)
    smeared = small_detector(events=[9.0], background={"recoils": recoils}).data
    assert smeared.background_at_data() == approx([float(rate(9.0))], rel=1e-5)


@pytest.fixture
def release(tmp_path, monkeypatch):
    """Two runs, with a file for each energy and each of three values of a yield."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "release").mkdir()
    for run in "ab":
        for shift in (-2, 0, 2):
            for energy, line in zip(ENERGIES, K * (1 + shift / 10), strict=True):
                with h5py.File(folder / f"{run}_{energy:.1f}_{shift}.h5", "w") as file:
                    file["templates/template"], file["bins/0"] = line, [0.0, 1.0, 2.0, 3.0]
        (folder / f"{run}.csv").write_text(",s2\n0,0.5\n1,0.6\n2,2.5\n")
        (folder / f"b{run}.csv").write_text("name,one,two,three\nx,9,9,9\nflat,7305,7305,7305\n")
    (tmp_path / "own.toml").write_text(
        """format = 1
        name = "own"
        target = "Si-28"
        download = "example.org/release"
        exposure_kg_day = { a = 50, b = 100 }
        response = { matrix = "{run}_{energy:.1f}_{y}.h5", energies = [2, 4, 7, 12, 20] }
        bins = { kind = "poisson", events = "{run}.csv" }
        shapes.y.values = [-2, 0, 2]
        [backgrounds.flat]
        per_bin = { file = "b{run}.csv", row = "flat", unit = "1/(t yr)" }
        uncertainty = { a = 0.5 }"""
    )
    return folder


def test_runs_and_a_shape_give_the_limit_of_scipy(release, tmp_path):
    detector, s = ehi.load_detector("own.toml", data=release), np.outer([0.5, 1], signal()).ravel()
    counts = np.array([2, 0, 1] * 2)
    assert detector.bins.values.tolist() == counts.tolist()

    def loss(factor, x):
        mean = factor * s * (1 + np.clip(x[1], -2, 2) / 10) + np.repeat([abs(x[0]), 2], 3)
        return poisson(mean, counts) + ((abs(x[0]) - 1) / 0.5) ** 2 + x[1] ** 2

    found = ehi.cross_section_interval(ehi.Likelihood(detector, WIMP), HALO)
    assert found.upper == approx(limit_by_scipy(loss, [1, 0.1]), rel=1e-3)
    nominal = ehi.cross_section_interval(ehi.Likelihood(detector.at_shapes(), WIMP), HALO)
    assert nominal.upper < found.upper
    halved = dataclasses.replace(detector.resolution, chances=detector.resolution.chances / 2)
    with pytest.raises(ehi.InputError, match="would undo"):
        dataclasses.replace(detector, resolution=halved)
    assert "y held fixed" in repr(nominal)
    ehi.save_result(found, tmp_path / "found.csv")
    again = ehi.load_result(tmp_path / "found.csv")
    assert repr(again) == repr(found)
    assert to_document(again.likelihood.detectors[0]) == to_document(detector)


def test_what_is_missing_is_named_in_one_line(release, monkeypatch):
    with pytest.raises(ehi.InputError, match=r"download all of example\.org/release.*--data$"):
        ehi.load_detector("own.toml")
    for name in ("xenon1t-binwise", "xenonnt-cevns", "xenonnt-s2only"):
        with pytest.raises(ehi.InputError, match=r"is not in .*download all of github\.com"):
            ehi.load_detector(name, data=release)
    (release / "b_7.0_2.h5").write_bytes((release / "b_7.0_2.h5").read_bytes()[:900])
    with pytest.raises(ehi.InputError, match=r"b_7\.0_2\.h5: damaged"):
        ehi.load_detector("own.toml", data=release)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ehi.InputError, match=r"ehijax\[hdf5\]"):
        ehi.load_detector("own.toml", data=release)


def test_a_matrix_is_read_from_points_cells_and_hdf5(tmp_path):
    lines = [",".join(map(str, x)) for x in np.c_[1000 * ENERGIES, 100 * K][::-1]]
    (tmp_path / "k.csv").write_text("\n".join(["E [eV],a [%],b [%],c [%]", *lines]))
    assert tabled(response={"matrix": tmp_path / "k.csv"}).resolution.chances == approx(K)
    np.savetxt(tmp_path / "last.txt", np.c_[K, ENERGIES], header="a b c energy_keV")
    assert tabled(response={"matrix": tmp_path / "last.txt"}).resolution.chances == approx(K)
    np.savetxt(
        tmp_path / "c.txt", np.c_[ENERGIES[:-1], ENERGIES[1:], K[1:]], header="low high a b c"
    )
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["energies"], file["matrix"] = ENERGIES, K[1:, None]
    for name in ("c.txt", "c.h5"):
        found = tabled(response={"matrix": tmp_path / name}).resolution
        assert found.energies.tolist() == [2, 4, 4, 7, 7, 12, 12, 20]
        assert found.chances[::2] == approx(K[1:])


def test_curves_give_the_limit_of_the_counts_behind_them(tmp_path):
    s = np.linspace(0, 10, 101)
    curves = 2 * (s[:, None] - COUNTS * np.log(s[:, None] + STEEP)) + 5
    axes = {"Xedges": [0, 3, 4], "Yedges": [-0.05, 10.05, 102]}
    keys = {k: dict(zip(("low_edge", "high_edge", "N"), x, strict=True)) for k, x in axes.items()}
    (tmp_path / "l.json").write_text(json.dumps(keys | {"Z": {"Data": {"0": curves.T.tolist()}}}))
    detector = tabled(bins={"kind": "curves", "file": tmp_path / "l.json"}, backgrounds=None)
    counted = tabled(backgrounds={"known": {"per_bin": STEEP}})
    limits = [ehi.cross_section_limit(x, WIMP, HALO) for x in (detector, counted)]
    assert limits[0] == approx(limits[1], rel=2e-3)
    assert "fitted to within" in detector.notes[0]
    assert to_document(ehi.detector_from_dict(to_document(detector))) == to_document(detector)
    with pytest.raises(ehi.InputError, match="no counts"):
        ehi.upper_limit(detector, WIMP, [500], method="poisson")
    np.savetxt(tmp_path / "l.txt", np.c_[s, -curves])
    with pytest.raises(ehi.InputError, match="is missed by"):
        tabled(bins={"kind": "curves", "file": tmp_path / "l.txt"}, backgrounds=None)


def test_a_likelihood_enters_a_verdict_by_the_joint_fit():
    silicon, null = ehi.load_detector("cdms-ii-si"), tabled(exposure_kg_day=3000.0)
    alone, apart, joint = (
        ehi.best_fit(ehi.Likelihood(x, WIMP)).neg2_log_l for x in (silicon, null, [silicon, null])
    )
    lik, wanted = ehi.Likelihood(silicon, WIMP), joint - alone - apart
    verdict = ehi.compare(ehi.confidence_band(lik, [500.0]), null)
    assert (verdict.delta_l, verdict.binding) == (approx(wanted, abs=1e-3), ("table",))
    assert "joint minimum less the separate ones" in repr(verdict)
    band = ehi.confidence_band(lik, [500.0], [wanted / 2, wanted + 1], against=null)
    together = ehi.confidence_band(ehi.Likelihood([silicon, null], WIMP), [500.0], 1.0)
    assert np.isnan(band.upper[0, 0])
    assert band.upper[1] == approx(together.upper[0], rel=2e-3)


@pytest.mark.slow
def test_a_map_and_a_gradient_take_a_matrix():
    lik, null = ehi.Likelihood(ehi.load_detector("cdms-ii-si"), WIMP), tabled(exposure_kg_day=3e3)
    wanted = ehi.compare(ehi.confidence_band(lik, [500.0]), null).delta_l
    assert ehi.parameter_map(lik, {"mass": [9.0]}, against=null).delta_l == approx(
        [wanted], abs=3e-3
    )

    def limit(mass):
        return ehi.cross_section_limit(tabled(), ehi.Wimp(mass), HALO)

    assert jax.grad(limit)(9.0) == approx((limit(9.001) - limit(8.999)) / 0.002, rel=1e-3)


def test_a_quenching_is_profiled_like_a_shape():
    def counter(factor):
        keys = {"count": 4, "background": {"total": 1.0}, "unit": "keVee", "quenching": factor}
        return small_detector(**keys, limit_method="two-sided")

    counts = [
        ehi.expected_events(counter(0.6 * (1 + 0.1 * t)), WIMP, eta) for t in np.linspace(-3, 3, 25)
    ]

    def loss(factor, x):
        s = np.exp(np.interp(x[0], np.linspace(-3, 3, 25), np.log(counts)))
        return poisson(factor * s + 1, 4) + x[0] ** 2

    found = ehi.cross_section_limit(counter(0.6).with_quenching_error("Si-28", 0.1), WIMP, HALO)
    assert found == approx(limit_by_scipy(lambda f, x: loss(10 * f, x), [0.1]) * 10, rel=3e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"response": {"energies": ENERGIES, "matrix": 100 * K}}, "not per keV or in percent"),
        ({"response": {"matrix": "{energy.__class__}.csv", "energies": [1, 2]}}, "is not allowed"),
        ({"target": "NaI"}, "for one element"),
        ({"energy_scale": {"uncertainty": 0.1}}, "energy scale"),
        ({"resolution": {"kind": "perfect"}}, "in place of"),
        ({"shapes": {"y": {"element": "Si-28", "uncertainty": 0.1}}}, "quenching in it"),
        ({"shapes": {"y": {}}}, "moves nothing"),
        ({"bins": {"kind": "poisson", "values": [1, 2]}}, "2 entries for 3 bins"),
        ({"backgrounds": {"x": {"per_bin": FLAT, "shared": "x"}}}, "needs an uncertainty"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ehi.InputError, match=message):
        tabled(**keys)
