"""Every verb with each of its options, as a call of the library and as a command."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import ehijax as ehi
from benchmarks.samples import FAMILY, HALO, NULLS, SPEEDS, Call, load

OTHER, TOYS = "xenon1t-2018", 200
#: The options for which each verb is timed, besides the plain call.
_FIT = "energy scale", "shells", "family"
_RANGE = *_FIT, "against", "toys"
_LIMIT = "energy scale", "family"


def _nulls() -> list[ehi.Detector]:
    return list(map(load, NULLS))


def _compare(lik: ehi.Likelihood) -> Any:
    return ehi.compare(ehi.confidence_band(lik, SPEEDS), _nulls())


def _compatibility(lik: ehi.Likelihood, toys: int = TOYS) -> Any:
    both = ehi.Likelihood(
        [*lik.detectors, load(OTHER)], lik.wimp, basis=lik.basis, family=lik.family
    )
    return ehi.compatibility(both, toys=toys)


def _masses(lik: ehi.Likelihood) -> np.ndarray:
    return lik.wimp.mass * np.geomspace(1, 3, 11)


def _limit(lik: ehi.Likelihood, limit: Any = ehi.cross_section_limit, **options: Any) -> Any:
    (detector,) = lik.detectors
    return limit(detector, lik.wimp, method="likelihood-ratio", **options)


#: For each verb: its call for a likelihood and options, its command, and those options.
_VERBS = {
    "best_fit": (ehi.best_fit, "fit", (*_FIT, "toys")),
    "profile_scan": (
        lambda lik: ehi.profile_scan(lik, SPEEDS[::3], np.geomspace(1e-28, 1e-23, 20)),
        "scan --points 20 --eta 1e-28 1e-23 --eta-points 20",
        _FIT,
    ),
    "confidence_band": (
        functools.partial(ehi.confidence_band, v=SPEEDS[::3]),
        "band --points 20",
        _RANGE,
    ),
    "compare": (_compare, f"compare --points 60 --against {' '.join(NULLS)}", _FIT),
    "compatibility": (_compatibility, f"compatibility {OTHER} --toys {TOYS}", _FIT),
    "predict_events": (
        lambda lik, **x: ehi.predict_events(lik, load(OTHER), **x),
        f"predict --in {OTHER}",
        _RANGE,
    ),
    "unmodulated_signal": (
        lambda lik, **x: ehi.unmodulated_signal(lik, [7.0, 10.0, 15.0], **x),
        "unmodulated --edges 7 10 15",
        ("energy scale", "family", "against", "toys"),
    ),
    "parameter_map": (
        lambda lik, **x: ehi.parameter_map(lik, {"mass": _masses(lik)}, **x),
        "map --vary mass 9 27 --points 11",
        _RANGE,
    ),
    "fit_parameters": (
        lambda lik: ehi.fit_parameters(lik, {"mass": (lik.wimp.mass, 3 * lik.wimp.mass)}),
        "map --vary mass 9 27 --fit",
        _FIT,
    ),
    "cross_section_map": (
        lambda lik: ehi.cross_section_map(lik, HALO, _masses(lik), np.geomspace(1e-43, 1e-39, 11)),
        "map --standard-halo --vary mass 9 27 --vary cross-section 1e-43 1e-39 --points 11",
        ("energy scale",),
    ),
    "cross_section_interval": (
        lambda lik, calibrate=0: ehi.cross_section_interval(
            ehi.Likelihood(lik.detectors, lik.wimp), lik.family or HALO, calibrate=calibrate
        ),
        "interval",
        (*_LIMIT, "toys"),
    ),
    "upper_limit": (
        lambda lik: _limit(lik, ehi.upper_limit, v=SPEEDS[::3]),
        "limit --points 20 --method likelihood-ratio",
        ("energy scale",),
    ),
    "cross_section_limit": (
        lambda lik: _limit(lik, halo=lik.family or HALO),
        "limit --standard-halo --method likelihood-ratio",
        _LIMIT,
    ),
    "expected_limit": (
        lambda lik: _limit(lik, ehi.expected_limit, halo=lik.family or HALO, toys=250),
        "limit --standard-halo --method likelihood-ratio --expected --toys 250",
        _LIMIT,
    ),
}
_FLAGS = {
    "energy scale": "--energy-scale 0.05",
    "shells": "--basis shells",
    "family": "--deviation 0.5",
    "against": f"--against {' '.join(NULLS)}",
}


def calls() -> Iterator[tuple[str, Call]]:
    """All are for CDMS-II-Si near 9 GeV, with f_n/f_p = −0.7. Toys are 200."""
    for verb, (_, command, options) in _VERBS.items():
        word, *rest = command.split()
        for option in (None, *options):
            count = "toys" if verb == "best_fit" else "calibrate"
            flags = f"--{count} {TOYS}" if option == "toys" else _FLAGS.get(option, "")
            if option != "toys" and verb == "cross_section_interval":
                flags += f" --{count} 0"
            if "--vary" not in rest:
                flags += " --mass 9"
            line = f"{word} cdms-ii-si {' '.join(rest)} --fn-fp -0.7 {flags}"
            name = f"`{verb}`, {option}" if option else f"`{verb}`"
            yield name, Call(functools.partial(_work, verb, option, count), command=line)


def _work(verb: str, option: str | None, count: str, factor: float) -> Any:
    detector = load("cdms-ii-si").with_energy_scale(0.05 if option == "energy scale" else 0.0)
    wimp = ehi.Wimp(9.0 * factor, interaction=ehi.SpinIndependent(fn_fp=-0.7))
    basis = ehi.GalacticShells() if option == "shells" or verb == "unmodulated_signal" else None
    lik = ehi.Likelihood(detector, wimp, basis=basis, family=FAMILY if option == "family" else None)
    named = (
        {"against": _nulls()} if option == "against" else {count: TOYS} if option == "toys" else {}
    )
    return _VERBS[verb][0](lik, **named)
