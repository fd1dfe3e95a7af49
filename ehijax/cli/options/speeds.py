"""The speeds at which a result is computed."""

import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ehijax.cli.parsing import Parser, add_number, add_range, whole
from ehijax.errors import InputError

if TYPE_CHECKING:
    from ehijax.inference.halo.fit import Fit

MAX_POINTS = 2000


def add_options(parser: Parser) -> None:
    """--speeds and --points."""
    add_range(parser, "--speeds", "[km/s] (default: to suit the WIMP and the fit)", positive=False)
    add_number(parser, "--points", "N", "in the range", type=whole(1, MAX_POINTS), default=81)


def asked(args: Namespace) -> Float[np.ndarray, " speeds"]:
    """Those of --speeds, which must be given."""
    return spaced(args.speeds, args.points)


def round_steps(args: Namespace, fit: "Fit") -> Float[np.ndarray, " speeds"]:
    """From well below the best `fit`'s first step to well above its last; for shells, all."""
    if (basis := fit.likelihood.basis).modulates:  # a shell spans all speeds up to its reach
        end = _rounded(basis.fastest(fit.likelihood.v_max), math.ceil)
        return spaced((0.0, min(end, float(fit.likelihood.v_max))), args.points)
    if not len(fit.v):
        return seen(args, lambda v: np.asarray(fit.likelihood.xi(v)) > 0)
    high = min(_rounded(2 * float(fit.v[-1]) + 100, math.ceil), args.v_max)
    low = 0.0 if fit.boundary[0] == "v_min" else _rounded(0.4 * float(fit.v[0]), math.floor)
    return spaced((max(low, args.v_min), high), args.points)


def seen(
    args: Namespace,
    is_seen: Callable[[Float[np.ndarray, " speeds"]], Bool[np.ndarray, " speeds"]],
) -> Float[np.ndarray, " speeds"]:
    """From just under the lowest speed that gives a signal up to --v-max."""
    trial = np.linspace(args.v_max, 0, args.points, endpoint=False)
    if not len(visible := trial[is_seen(trial)]):
        raise InputError(
            f"no detector can see this WIMP below {args.v_max:g} km/s; change --mass, --delta, the"
            " couplings or --v-max"
        )
    low = _rounded(0.9 * visible.min(), math.floor)
    return spaced((max(low, getattr(args, "v_min", 0.0)), args.v_max), args.points)


def spaced(
    ends: Sequence[float], points: int, *, log: bool = False
) -> Float[np.ndarray, " points"]:
    """`points` values between two `ends`, or one if these are the same."""
    low, high = ends
    return (np.geomspace if log else np.linspace)(low, high, points if low < high else 1)


def _rounded(speed: float, direction: Callable[[float], int]) -> float:
    step = 100 if speed >= 200 else 20
    return float(step * direction(speed / step))
