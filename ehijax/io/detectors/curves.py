"""From a key's number, points or table to its curve: put in order, checked and thinned."""

import numpy as np

from ehijax.detectors.curve import Curve
from ehijax.errors import InputError, blaming
from ehijax.io.detectors import coverage, points, thinning, tracing
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.schema import TableFile
from ehijax.tables.account import Account

MAX_POINTS = 20_000


def read_curve(
    source: float | list[list[float]] | TableFile,
    kind: str,
    reader: Reader,
    window: coverage.Window | None = None,
    tolerance: float = thinning.TOLERANCE,
) -> Curve:
    """A "mean", a "quenching", a "spectrum", or a "true" or "observed" efficiency.

    Unless the file is verbatim, the curve is thinned to the relative `tolerance`, and checked
    against the `window` in which it matters, if one is given.
    """
    curve = _read(source, kind, reader, tolerance)
    if window is not None and not reader.verbatim:
        coverage.check(curve, window, reader.account, 0.0 if kind == "spectrum" else coverage.FADED)
    return curve


def _read(
    source: float | list[list[float]] | TableFile, kind: str, reader: Reader, tolerance: float
) -> Curve:
    account = reader.account
    if isinstance(source, TableFile):
        x, y = reader.curve(source, kind)
        with blaming(reader.path(source)):
            curve = _ordered(x, y, kind, account) if x.ndim == 1 else _binned(x, y, account)
    elif isinstance(source, list):
        x, y = np.array(source, float).reshape(-1, 2).T
        curve = _ordered(x, y, kind, account)
    else:
        x = y = np.array([source])
        curve = points.constant(source)
    if kind in ("true", "observed") and curve.y.max() > 1:
        raise InputError(f"{curve.y.max():g} is above 1; give efficiencies as fractions")
    if not isinstance(source, TableFile | list):
        account.fact(f"{source:g} at all energies")
        return curve
    unit = "keV" if kind in ("mean", "quenching", "true") else reader.unit
    account.fact(
        f"{len(x):,} {'points' if x.ndim == 1 else 'bins'} from {x.min():g} to {x.max():g} {unit},"
        f" with values from {y.min():.4g} to {y.max():.4g}",
        first=True,
    )
    if reader.verbatim:
        return curve
    if len(x) > MAX_POINTS:
        raise InputError(f"{len(x):,} points are more than the limit of {MAX_POINTS:,}; thin them")
    if not (tolerance and thinning.is_long(curve)):
        return curve
    fewer = thinning.thinned(curve, tolerance, thinning.last_digit(np.asarray(curve.y)))
    account.fact(
        "kept whole, as thinning would save little"
        if fewer is curve
        else f"thinned to {len(fewer.x):,} points, within {tolerance:g} of each value or within"
        f" its rounding, up to {thinning.MOST_ROUNDING * tolerance:g}"
    )
    return fewer


def _ordered(x: np.ndarray, y: np.ndarray, kind: str, account: Account) -> Curve:
    if traced := tracing.in_traced_order(x, y, jumps=kind not in ("mean", "quenching")):
        account.fact("small backward steps taken as tracing noise")
        return points.through(*traced)
    curve = points.through(x, y)
    steps = (np.sign(x[-1] - x[0]) or 1) * np.diff(x)
    sweeps = np.split(y, 1 + np.flatnonzero(steps < 0))
    is_several = len(sweeps) > 1 and min(map(len, sweeps)) > 2  # curves, one below the other
    before = 1.2 * max(map(tracing.wiggle, sweeps)) if is_several else tracing.wiggle(y)
    if (steps < 0).any() and tracing.wiggle(np.asarray(curve.y)) > before:
        account.doubt(
            f"steps back at {x[1:][steps < 0][0]:g}, and zigzags now that it is sorted; correct"
            " that point, or sort the points if that is meant"
        )
    return curve


def _binned(edges: np.ndarray, values: np.ndarray, account: Account) -> Curve:
    if len(gaps := np.flatnonzero(edges[1:, 0] > edges[:-1, 1])):
        account.doubt(
            f"has no bin from {edges[gaps[0], 1]:g} to {edges[gaps[0] + 1, 0]:g}, and is taken as"
            " zero in each such gap; add the bins, with the value 0 if that is meant"
        )
    return points.steps(edges, values)
