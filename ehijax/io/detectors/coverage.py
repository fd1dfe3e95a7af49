"""Curves against the window. Outside its points a curve is zero, which is easily overlooked."""

from typing import NamedTuple

import numpy as np

from ehijax.detectors.curve import HIGHEST_ENERGY, Curve
from ehijax.detectors.model import Detector
from ehijax.detectors.resolution import Resolution
from ehijax.errors import InputError
from ehijax.tables.account import Account

#: An efficiency that ends below this share of its peak has faded out.
FADED = 1e-3
#: Window ends that are mapped to recoil energy, or converted, are not exact.
_SLACK = 1e-6
#: Standard deviations from which recoils are still scattered into the window.
_REACH = 3.0


class Window(NamedTuple):
    """The range in which a curve matters.

    Attributes:
        reach: the wider range from which the resolution scatters events into the window.
    """

    low: float
    high: float
    unit: str
    reach: tuple[float, float] | None = None

    def __str__(self) -> str:
        if self.high >= HIGHEST_ENERGY:
            return "the unbounded window"
        of = " of recoil energy" if self.reach else ""
        return f"the window from {self.low:.4g} to {self.high:.4g} {self.unit}{of}"

    def in_recoil_energy(self, means: list[Curve], resolution: Resolution) -> "Window":
        """The recoil energies that any of the `means` takes into this window of the observable."""
        ends = np.array([self.low, self.high])
        reach = np.maximum(
            ends + np.array([-_REACH, _REACH]) * np.asarray(resolution.width(ends)), 0.0
        )
        recoil = np.array([_recoil_energy(mean, np.r_[ends, reach]) for mean in means])
        (low, _, lowest, _), (_, high, _, highest) = recoil.min(axis=0), recoil.max(axis=0)
        return Window(low, high, "keV", (lowest, highest))


def window_of(detector: Detector) -> Window:
    """The detector's window of the observable."""
    return Window(float(detector.window[0]), float(detector.window[1]), detector.unit)


def check(curve: Curve, window: Window, account: Account, faded: float = 0.0) -> None:
    """Refuse a curve that misses the `window`, and doubt one that stops short inside it.

    It may stop at up to the share `faded` of its peak.
    """
    x, y = np.asarray(curve.x), np.asarray(curve.y)
    if not y.any():
        return
    low, high = window.reach or (window.low, window.high)
    extent = f"runs from {x[0]:g} to {x[-1]:g} {window.unit}"
    if x[0] >= high or x[-1] <= low:
        raise InputError(f"it {extent}, and misses {window}; {_remedy(x, window)}")
    if curve.integral(np.array([window.low, window.high]))[0] == 0:
        account.doubt(f"is zero throughout {window}; {_remedy(x, window)}")
        return
    # A table in eV may begin within the window, or at 0.
    if len(x) > 3 and np.median(x) > 30 * window.high and x[-2] > 200 * window.high:
        account.doubt(f"{extent}, mostly far above {window}; {_remedy(x, window)}")
    # With no window given, the start of a curve is the threshold.
    starts_late = x[0] > window.low * (1 + _SLACK) and (window.low or window.high < HIGHEST_ENERGY)
    ends_early = x[-1] < window.high * (1 - _SLACK)
    for end, is_short, verb, side in (
        (0, starts_late, "starts", "below"),
        (-1, ends_early, "stops", "above"),
    ):
        if is_short and y[end] > faded * y.max() and window.low < x[end] < window.high:
            account.doubt(
                f"{verb} at {x[end]:g} {window.unit} with the value {y[end]:.3g}, inside {window},"
                f" and is taken as zero {side} that; extend it, or add the point [{x[end]:g}, 0]"
                " if that is meant"
            )


def _remedy(x: np.ndarray, window: Window) -> str:
    for name, factor in (("eV", 1e-3), ("MeV", 1e3), ("GeV", 1e6)):
        is_right_way = (factor < 1) == (x[-1] > window.high)
        overlaps = x[0] * factor < window.high and x[-1] * factor > window.low
        if window.unit.startswith("keV") and is_right_way and overlaps:
            return (
                f'if its energies are in {name}, convert them, or give its table x_unit = "{name}"'
            )
    return f"check that its energies are in {window.unit}"


def _recoil_energy(mean: Curve, observable: np.ndarray) -> np.ndarray:
    x, y = np.asarray(mean.x), np.asarray(mean.y)
    beyond = np.maximum(observable - y[-1], 0) * (x[-1] - x[-2]) / (y[-1] - y[-2])
    recoil = np.minimum(np.interp(observable, y, x) + beyond, HIGHEST_ENERGY)
    return np.where(observable < HIGHEST_ENERGY, recoil, HIGHEST_ENERGY)
