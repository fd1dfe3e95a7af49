"""Default ranges of speed and height. The number of points is fixed, so that nothing recompiles."""

import math
from argparse import Namespace
from collections.abc import Callable, Sequence

import numpy as np

from ehijax.errors import InputError
from ehijax.inference.fit import Fit, best_fit
from ehijax.likelihood.model import Likelihood


def speeds(args: Namespace, likelihood: Likelihood) -> np.ndarray:
    """The speeds asked for, or from well below the best fit's first step to well above its last."""
    if args.speeds:
        return spaced(args.speeds, args.points)
    fit = best_fit(likelihood)
    if not len(fit.v):
        return seen_speeds(args, lambda v: np.asarray(likelihood.xi(v)) > 0)
    high = min(_rounded(2 * fit.v[-1] + 100, math.ceil), args.v_max)
    low = 0.0 if fit.boundary[0] == "v_min" else _rounded(0.4 * fit.v[0], math.floor)
    return spaced((max(low, args.v_min), high), args.points)


def seen_speeds(args: Namespace, is_seen: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The speeds asked for, or from just under the lowest that gives a signal up to --v-max."""
    if args.speeds:
        return spaced(args.speeds, args.points)
    trial = np.linspace(args.v_max, 0, args.points, endpoint=False)
    if not len(seen := trial[is_seen(trial)]):
        raise InputError(
            f"no detector can see this WIMP below {args.v_max:g} km/s; change --mass, --delta, the"
            " couplings or --v-max"
        )
    low = _rounded(0.9 * seen.min(), math.floor)
    return spaced((max(low, getattr(args, "v_min", 0.0)), args.v_max), args.points)


def heights(args: Namespace, fit: Fit) -> np.ndarray:
    """The heights asked for, or the decades round those of the best `fit`."""
    if args.eta:
        return spaced(args.eta, args.eta_points, geometric=True)
    firm = fit.eta[np.isin(fit.boundary, ("", "v_max"))]
    if not len(firm):  # the height that gives one event
        firm = 1 / np.asarray(fit.likelihood.xi(args.v_max))
    low, high = math.floor(np.log10(firm.min()) - 1.5), math.ceil(np.log10(firm.max()) + 1.5)
    return np.logspace(low, high, args.eta_points)


def spaced(ends: Sequence[float], points: int, *, geometric: bool = False) -> np.ndarray:
    """`points` values between two `ends`, or one if these are the same."""
    low, high = ends
    return (np.geomspace if geometric else np.linspace)(low, high, points if low < high else 1)


def _rounded(speed: float, direction: Callable[[float], int]) -> float:
    step = 100 if speed >= 200 else 20
    return float(step * direction(speed / step))
