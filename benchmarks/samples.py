"""Calls that users make, each with the number of plain bands that a later one may cost."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import ehijax as ehi
from benchmarks import workloads

HALO = ehi.StandardHalo()
FAMILY = ehi.HaloFamily(HALO, deviation=0.5)
SPEEDS = np.linspace(300, 900, 60)
NULLS = "supercdms-2014", "lux-2013-zero"

load = functools.cache(ehi.load_detector)
release = functools.cache(workloads.release)
xenon_and_argon = functools.cache(workloads.xenon_and_argon)


class Call(NamedTuple):
    """Some `work`, which takes a factor on the WIMP's mass, and the same as a `command`."""

    work: Callable[[float], Any]
    later: float | None = None
    command: str | None = None


def silicon(factor: float, fn_fp: float = 1.0) -> ehi.Likelihood:
    """CDMS-II-Si near 9 GeV."""
    wimp = ehi.Wimp(9.0 * factor, interaction=ehi.SpinIndependent(fn_fp=fn_fp))
    return ehi.Likelihood(load("cdms-ii-si"), wimp)


def _against(factor: float) -> Any:
    nulls = list(map(load, NULLS))
    return ehi.confidence_band(silicon(factor, -0.7), SPEEDS, against=nulls)


def _lz(factor: float, scale: float = 0.0) -> ehi.Likelihood:
    return ehi.Likelihood(
        load("lz-2026").with_energy_scale(scale), ehi.Wimp(1000.0 * factor, 300.0)
    )


def _lz_map(factor: float) -> Any:
    axes = {"mass": factor * np.geomspace(300, 5000, 8), "delta": np.linspace(100, 350, 8)}
    return ehi.parameter_map(
        _lz(factor), axes, against=[load("xenon1t-2018"), load("pico-60-2019")]
    )


def _limits(detector: ehi.Detector, masses: np.ndarray, halo: Any, method: str) -> Any:
    return [ehi.cross_section_limit(detector, ehi.Wimp(x), halo, method=method) for x in masses]


def _masses(factor: float) -> Any:
    lik = ehi.Likelihood(xenon_and_argon(40), workloads.HEAVY)
    return ehi.parameter_map(lik, {"mass": factor * np.geomspace(15, 300, 11)}, calibrate=100)


PLAIN = "a plain band of 60 speeds"
SAMPLES = {
    PLAIN: Call(lambda x: ehi.confidence_band(silicon(x), SPEEDS)),
    "that band, against SuperCDMS and LUX": Call(_against, 20),
    "that band for LZ's event, with its energy scale": Call(
        lambda x: ehi.confidence_band(_lz(x, 0.093), np.linspace(650, 1000, 60)), 50
    ),
    "a band of 20 speeds, with 500 toys": Call(
        lambda x: ehi.confidence_band(silicon(x), SPEEDS[::3], calibrate=500), 40
    ),
    "an 8 × 8 map of LZ's event, against two nulls": Call(_lz_map, 50),
    "CLs limits at 20 masses, for a family with a deviation": Call(
        lambda x: _limits(load("cdms-ii-si"), x * np.geomspace(10, 1000, 20), FAMILY, "cls"), 25
    ),
    "that family's interval for CDMS-II-Si, with 500 toys": Call(
        lambda x: ehi.cross_section_interval(silicon(x), FAMILY, calibrate=500), 100
    ),
    "limits at 5 masses, with one free yield and 21 bins": Call(
        lambda x: _limits(release(1, 3), x * np.linspace(4, 8, 5), HALO, "two-sided"), 25
    ),
    "limits at 3 masses, with two free yields and 243 bins": Call(
        lambda x: _limits(release(2, 3), x * np.linspace(4, 8, 3), HALO, "two-sided"), 100
    ),
    "11 masses with 100 toys, for 40 events each in xenon and argon": Call(_masses, 150),
}
