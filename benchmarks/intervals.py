"""The coverage of each kind of interval, from whole simulated experiments.

Each kind is a function of the true halo's shape and the number of experiments and of toys. For each
experiment it yields which intervals hold the truth, of shape (rows, levels, 2): at the level of ΔL
that χ² gives, and by toys or the correction for few events. NaN is where there is no such interval.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import ehijax as ehi
from benchmarks import workloads
from benchmarks.workloads import HEAVY, WIMP
from ehijax.inference.halo.fit import fit_of
from ehijax.likelihood.model import with_wimp
from ehijax.profile import wimp_toys
from ehijax.profile.answers import Lanes
from ehijax.profile.neyman import Calibrated
from ehijax.profile.options import profile_of
from ehijax.profile.quantities import CrossSection, HaloAt, Quantity
from ehijax.profile.questions import delta_l
from ehijax.profile.toys import TIE, p_value
from ehijax.runtime.runs import UNMONITORED

DELTA_L, CL = np.array([1.0, 2.706]), np.array([0.6827, 0.9])
SHAPES = "standard", "with a stream", "one step"
#: Where the stream and the single step end [km/s].
STEP = 575.0
#: Where a band or a limit on the halo function is tested [km/s].
_PINNED = 550.0

Halo = Callable[[np.ndarray], np.ndarray]
Held = Iterator[np.ndarray]


def true_halo(shape: str, detector: ehi.Detector, signal: float, wimp: ehi.Wimp = WIMP) -> Halo:
    """The halo function of this `shape` that gives so many `signal` events."""
    smooth, step = {"standard": (1, 0), "with a stream": (1, 3), "one step": (0, 1)}[shape]

    def halo(v: np.ndarray) -> np.ndarray:
        return smooth * np.asarray(ehi.StandardHalo().eta(v, WIMP, 1e-41)) + step * 1e-26 * (
            v < STEP
        )

    factor = signal / float(ehi.expected_events(detector, wimp, halo))
    return lambda v: factor * halo(v)


def _silicon(shape: str, experiments: int, signal: int = 3) -> tuple[Halo, list[ehi.Detector]]:
    halo = true_halo(shape, detector := workloads.scaled(signal / 3), signal)
    return halo, ehi.simulate(detector, WIMP, halo, seed=3, size=experiments)


def _holds(truth: Any, lower: Any, upper: Any) -> np.ndarray:
    return (lower <= truth) & (truth <= upper)


def accepted(rise: np.ndarray, p: np.ndarray, toys: int) -> np.ndarray:
    """For each true point, whether χ² and the `toys` accept it at each level."""
    # With few toys, the rank on the border counts in part, as it would be accepted with many.
    by_toys = np.clip((p[:, None] - (1 - CL)) * (toys + 1), 0, 1)
    return np.stack([rise[:, None] <= DELTA_L, by_toys], axis=2)[:, None]


def _both(verb: Callable[..., Any], toys: int, seed: int) -> tuple[Any, Any]:
    return verb(calibrate=0), verb(calibrate=toys, seed=seed)


def whole_curve(shape: str, experiments: int, toys: int) -> Held:
    """With χ² it is the pointwise band."""
    v = np.array([300, 450, 500, 540, STEP - 0.01, STEP + 0.01, 620, 680, 760])
    halo, data = _silicon(shape, experiments)
    for seed, detector in enumerate(data):
        band = functools.partial(ehi.confidence_band, ehi.Likelihood(detector, WIMP), v, cl=CL)
        bands = band(), band(calibrate=toys, seed=seed, simultaneous=True)
        yield np.transpose([_holds(halo(v), x.lower, x.upper).all(axis=1) for x in bands])[None]


def prediction(shape: str, experiments: int, toys: int) -> Held:
    halo, data = _silicon(shape, experiments)
    other = workloads.ideal("Ge", (5.0, 20.0), 0.2)
    truth = float(ehi.expected_events(other, WIMP, halo))
    for seed, detector in enumerate(data):
        verb = functools.partial(ehi.predict_events, ehi.Likelihood(detector, WIMP), other, DELTA_L)
        yield np.transpose([_holds(truth, x.lower, x.upper) for x in _both(verb, toys, seed)])[None]


def energy_scale(shape: str, experiments: int, toys: int) -> Held:
    """The band at one speed. The true scale is drawn from its uncertainty."""
    nominal, rng, v = workloads.scaled(1), np.random.default_rng(3), np.array([_PINNED])
    halo = true_halo(shape, nominal, 3)
    for seed in range(experiments):
        true = nominal.rescaled(1 + 0.03 * rng.standard_normal())
        data = nominal.with_events(ehi.simulate(true, WIMP, halo, seed=seed).events)
        lik = ehi.Likelihood(data.with_energy_scale(0.03, points=5), WIMP)
        yield _true_point(lik, HaloAt(v), halo(v), toys, seed)


def _true_point(
    lik: ehi.Likelihood, quantity: Quantity, truth: np.ndarray, toys: int, seed: int
) -> np.ndarray:
    """The test of the true value alone, which is far quicker than finding the edges."""
    inner, is_halo = profile_of(lik, speeds=quantity.entries), isinstance(quantity, HaloAt)
    profile, p = Calibrated(inner, toys, seed, UNMONITORED), np.ones(1)
    if (rise := delta_l(profile, quantity, truth).value[0])[0] > TIE:
        best, first = fit_of(lik, profile.minimum()), np.zeros(1, int)
        above = truth > (best.eta_at(quantity.entries) if is_halo else best.cross_section)
        p, _ = profile.tested(
            quantity, first, profile.edges(quantity, Lanes(first, rise, np.asarray(above)))
        )
    return accepted(rise, p, toys)[0]


def dated(shape: str, experiments: int, toys: int) -> Held:
    """The cross section for the true halo, and for mixtures of the first and the last of them.

    They are the Galaxy's halo with none, half and all of a fast cloud. Each gives three events.
    """
    detector, wimp = workloads.dated_xenon(), ehi.Wimp(1100.0, delta=370.0)
    galaxy, share = ehi.GalacticHalo(), SHAPES.index(shape) / 2
    halo = galaxy + workloads.cloud(share * 3e-5) if share else galaxy
    family = ehi.HaloFamily([galaxy, galaxy + workloads.cloud(3e-5)])
    truth = 3 / np.atleast_1d(ehi.expected_events(detector, wimp, halo, cross_section=1.0))
    all_data = ehi.simulate(detector, wimp, halo, cross_section=truth[0], seed=3, size=experiments)
    for seed, data in enumerate(all_data):
        own, mixed = (ehi.Likelihood(data, wimp, family=x) for x in (ehi.HaloFamily(halo), family))
        yield np.vstack([_true_point(x, CrossSection(), truth, toys, seed) for x in (own, mixed)])


def in_family(
    family: ehi.HaloFamily, speed: float, shape: str, experiments: int, toys: int
) -> Held:
    """The band at a `speed`, or for 0 the cross section.

    For the stream and the step, the truth is half and all of the way to an extreme member. That is
    the brightest, or at the speeds of the events the one that is most like a step.
    """
    detector = workloads.scaled(1)
    layout = profile_of(ehi.Likelihood(detector, WIMP, family=family)).leaf.layout
    v, cost, _ = layout.table.problem.columns
    wanted = np.where((speed == _PINNED) & (v > STEP), -cost, cost)
    weight, share = (
        layout.normalised.brightest(layout.table, wanted[None])[0],
        SHAPES.index(shape) / 2,
    )

    def unit(x: np.ndarray) -> np.ndarray:
        extreme = np.interp(x, v, np.cumsum(weight[::-1])[::-1] - weight / 2, right=0)
        return share * extreme + (1 - share) * np.asarray(family.halos[0].eta(x, WIMP, 1.0))

    sigma = np.array([3 / ehi.expected_events(detector, WIMP, unit)])
    for seed, data in enumerate(
        ehi.simulate(detector, WIMP, lambda x: sigma * unit(x), seed=3, size=experiments)
    ):
        lik, at = ehi.Likelihood(data, WIMP, family=family), np.array([speed])
        quantity, truth = (HaloAt(at), sigma * unit(at)) if speed else (CrossSection(), sigma)
        yield _true_point(lik, quantity, truth, toys // 3, seed)


def cross_section(shape: str, experiments: int, toys: int) -> Held:
    """For the true halo, scaled so that the true cross section is 1."""
    halo, data = _silicon(shape, experiments)
    for seed, detector in enumerate(data):
        verb = functools.partial(ehi.cross_section_interval, ehi.Likelihood(detector, WIMP), halo)
        found = [_both(functools.partial(verb, cl), toys, seed) for cl in CL]
        yield np.array([[[_holds(1.0, x.lower, x.upper) for x in level] for level in found]])


def limit_and_cross(shape: str, experiments: int, toys: int) -> Held:
    """These take no toys. The cross is that of the lowest bin."""
    halo, data = _silicon(shape, experiments)
    edges = np.array([7.0, 9.0])
    each = (ehi.expected_events(data[0], WIMP, x, edges=edges)[0] for x in (halo, np.ones_like))
    average = np.divide(*each)
    for detector in data:
        held = np.full((2, 2, 2), np.nan)
        for level, cl in enumerate(CL):
            held[0, level, 0] = ehi.cross_section_limit(detector, WIMP, halo, cl) >= 1
            cross = ehi.crosses(detector, WIMP, edges=edges, cl=cl, subtract_background=True)
            held[1, level, 0] = _holds(average, cross.lower[0], cross.upper[0])
        yield held


def ratio_limits(shape: str, experiments: int, toys: int) -> Held:
    """Both kinds of limit on the cross section, and the one-sided one on the halo function."""
    halo, data = _silicon(shape, experiments)
    v, one_sided = np.array([_PINNED]), 2 * CL - 1
    for detector in data:
        lik = ehi.Likelihood(detector, WIMP)
        interval = functools.partial(ehi.cross_section_interval, lik, halo, calibrate=0)
        plain = [
            [interval(cl).upper for cl in one_sided],
            [interval(cl).upper for cl in CL],
            ehi.confidence_band(lik, v, cl=one_sided).upper[:, 0] / halo(v),
        ]
        limits = [
            [ehi.cross_section_limit(detector, WIMP, halo, cl, method=x) for cl in CL]
            for x in ("likelihood-ratio", "two-sided")
        ]
        on_eta = (ehi.upper_limit(detector, WIMP, v, cl, method="likelihood-ratio") for cl in CL)
        limits.append([x[0] / halo(v)[0] for x in on_eta])
        yield np.stack([plain, limits], axis=2) >= 1


def unmodulated(shape: str, experiments: int, toys: int) -> Held:
    """Six amplitudes in sodium. The stream and the step are a shell that reaches as far."""
    shells, u = ehi.GalacticShells(), np.append(np.linspace(10, 540, 54), STEP - 246.6)
    smooth = np.append(u[:-1] ** 2 * np.exp(-((u[:-1] / 220) ** 2)), 0.0)
    mixture = {"standard": (1, 0), "with a stream": (1, 0.2), "one step": (0, 1)}[shape]
    weight = mixture @ np.array([smooth / smooth.sum(), u == u[-1]]) * 1e-22
    average, wave = (
        lambda v, x=x: shells.halo(v, u, x) @ weight for x in ("average", "modulation")
    )
    edges = np.linspace(6, 18, 7)

    def sodium(error: float) -> ehi.Detector:
        bins = {"kind": "modulation", "edges": edges, "values": [0.0] * 6, "errors": [error] * 6}
        keys = {"format": 1, "name": "sodium", "target": "Na", "exposure_kg_day": 1.0, "bins": bins}
        keys |= {"resolution": {"kind": "gaussian", "sigma": 1.0}}
        return ehi.detector_from_dict(keys)

    mean, amplitude = (
        np.asarray(ehi.expected_events(sodium(1.0), WIMP, x, edges=edges)) / np.diff(edges)
        for x in (average, wave)
    )
    detector = sodium(amplitude.max() / 5)
    for seed, data in enumerate(ehi.simulate(detector, WIMP, wave, seed=3, size=experiments)):
        lik = ehi.Likelihood(data, WIMP, basis=shells)
        found = _both(functools.partial(ehi.unmodulated_signal, lik, edges[1:3], cl=CL), toys, seed)
        rates = [_holds(mean[1], x.lower, x.upper) for x in found]
        shares = [_holds(amplitude[1] / mean[1], x.fraction_lower, x.fraction_upper) for x in found]
        yield np.array([rates, shares])[..., 0].swapaxes(1, 2)


def _map(axes: dict[str, np.ndarray], shape: str, experiments: int, toys: int) -> Held:
    """Only the true WIMP is tested, with the whole grid as its rivals."""
    both = workloads.ideal("Xe", (5.0, 50.0), 1.5), workloads.ideal("Ar", (20.0, 100.0), 3.0)
    halo = true_halo(shape, both[0], 40, HEAVY)
    both = [workloads.exposed(x, HEAVY, halo, 40) for x in both]
    data = [ehi.simulate(x, HEAVY, halo, seed=i, size=experiments) for i, x in enumerate(both)]
    liks = [ehi.Likelihood(pair, HEAVY) for pair in zip(*data, strict=True)]
    grid = np.reshape(np.meshgrid(*axes.values(), indexing="ij"), (len(axes), -1)).T
    true = int(np.abs(grid - [HEAVY.mass, 1.0][: len(axes)]).sum(axis=1).argmin())
    rise = np.array([ehi.parameter_map(lik, axes).delta_l.flat[true] for lik in liks])
    rivals = [wimp_toys.Rival(with_wimp(liks[0], dict(zip(axes, x, strict=True)))) for x in grid]
    truths, own = [wimp_toys.Rival(x).truths()[0] for x in liks], np.full(experiments, true)
    count = toys // 3  # each takes a fit for every rival
    rises, _ = wimp_toys.toy_rises(rivals, truths, own, count, range(experiments), UNMONITORED)
    yield from accepted(rise, p_value(rises, rise), count)


_MASSES = HEAVY.mass * 1.2 ** np.arange(-5, 6)
_PLANE = {"mass": _MASSES[1::2], "fn_fp": np.array([-0.3, 0.1, 1.0, 10.0])}
_FAMILIES = {
    "deviation": ("deviation 1", ehi.HaloFamily(ehi.StandardHalo(), 1.0)),
    "substructure": ("substructure 1%", ehi.HaloFamily(ehi.StandardHalo(), 0.0, 0.01)),
}
#: A family closes its band below the threshold too, where that is much like its cross section.
_ROWS = (
    ("", "cross section", 0.0),
    *((f"-{v:g}", f"band at {v:g} km/s", v) for v in (200.0, _PINNED)),
)
#: Each kind's function, the names of its rows, and its usual number of experiments.
KINDS: dict[str, tuple[Callable[[str, int, int], Held], tuple[str, ...], int]] = {
    "curve": (whole_curve, ("band, the whole curve",), 200),
    "scale": (energy_scale, ("band with an energy scale",), 20),
    "prediction": (prediction, ("prediction",), 200),
    "unmodulated": (unmodulated, ("unmodulated signal", "modulated fraction"), 100),
    "cross-section": (cross_section, ("cross section",), 200),
    **{
        key + suffix: (functools.partial(in_family, family, speed), (f"{row}, {name}",), 100)
        for key, (name, family) in _FAMILIES.items()
        for suffix, row, speed in _ROWS
    },
    "dates": (dated, ("cross section with dates", "the same for mixtures"), 200),
    "limits": (limit_and_cross, ("upper limit by the maximum gap", "cross"), 200),
    "ratios": (
        ratio_limits,
        (
            "likelihood-ratio limit",
            "two-sided limit",
            "likelihood-ratio limit on the halo function",
        ),
        300,
    ),
    "mass": (functools.partial(_map, {"mass": _MASSES}), ("mass",), 400),
    "plane": (functools.partial(_map, _PLANE), ("mass and f_n/f_p",), 30),
}
