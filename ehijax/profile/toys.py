"""Toys: data sets in fine bins, under half the resolution wide, so that all share one table."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import to_host
from ehijax.core.pytree import is_traced
from ehijax.detectors.data import Binned, Bins, Count, Data, Seasonal
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.likelihood.model import Likelihood, detectors_of, effort_of
from ehijax.likelihood.setup import Setup, set_up
from ehijax.likelihood.terms import new_factors
from ehijax.solvers import ensemble
from ehijax.solvers.problem import Rows

MAX_TOYS = 1_000_000
#: A toy whose ΔL is this close to the data's counts as equal, as one with the same events is.
TIE = 2e-3

_BINS_PER_SIGMA = 2
_BINS = 128, 2048
_SHARP_BINS = 512
_RELATIVE_WIDTHS = np.append(0.0, np.geomspace(1e-4, 0.1, 60))
#: With dates, a toy has up to so many seasons and rows. Its halos are smooth, and need fewer bins.
_SEASONS, _MOST_ROWS, _FEWER = 16, 4096, 4


class Toys(NamedTuple):
    """Data sets, each with its own measurement of any outer parameter, in standard deviations."""

    draws: ensemble.Draws
    measured: dict[str, Float[np.ndarray, " toys"]]

    @classmethod
    def drawn(
        cls,
        rows: Rows,
        gamma: Float[np.ndarray, " rows"],
        outer: Mapping[str, Any] | None,
        size: int,
        rng: np.random.Generator,
    ) -> "Toys":
        """`size` toys, whose `rows` expect `gamma` and whose true parameters are `outer`."""
        draws = ensemble.draw(rows, gamma, size, rng)
        return cls(draws, {name: rng.normal(x, 1.0, size) for name, x in (outer or {}).items()})

    @classmethod
    def joined(cls, parts: list["Toys"]) -> "Toys":
        """The toys of all `parts`."""
        draws, measured = zip(*parts, strict=True)
        return cls(ensemble.joined(list(draws)), jax.tree.map(lambda *x: np.hstack(x), *measured))


def p_value(toys: Float[np.ndarray, "*tests toys"], observed: Any) -> Float[np.ndarray, "*tests"]:
    """The share of the `toys` whose statistic is at least the `observed` one.

    The data count as one more toy, so that a true hypothesis has p ≤ α with a chance of at most α.
    """
    above = np.sum(toys >= np.asarray(observed)[..., None] - TIE, axis=-1)
    return (1 + above) / (1 + toys.shape[-1])


def finely_binned(detector: Detector, has_time: bool = False) -> Data:
    """The data with empty bins in place of events, or a count if the background is unknown.

    If the halo `has_time` and the events have dates, there are such bins for each season.
    """
    data = detector.data
    data.histogram()  # refused for data without counts
    if not data.unbinned:
        return data.for_likelihood()
    if (model := data.background) is None:
        return Count(data.name, data.unit, None, data.edges, np.float64(0), live=data.live)
    (low, high), resolution = data.edges, to_host(detector.resolution)
    if resolution.is_matrix:
        raise InputError(f"{data.name} has a response at its own events alone; toys need bins")
    if any(part.spectrum is None and part.source is None for part in model.components):
        flat = model.total / (high - low)
        raise InputError(
            f"toys of {data.name} need the spectrum of its background, in events per {data.unit};"
            f" under [background] add spectrum = [[{low:g}, {flat:.4g}], [{high:g}, {flat:.4g}]] if"
            ' it is flat, or spectrum = "background.csv"'
        )
    x = np.append(low, np.geomspace(max(low, 1e-4 * high), high, 2000)[1:])
    fewer = _FEWER if (is_seasonal := has_time and data.is_dated) else 1
    if resolution.sharp:
        measure, bins = np.arange(len(x), dtype=float), _SHARP_BINS // fewer
    else:
        measure = _deviations(x, resolution.width((x[1:] + x[:-1]) / 2))
        bins = int(
            np.clip(_BINS_PER_SIGMA * resolution.span(data.edges), _BINS[0] // fewer, _BINS[1])
        )
    edges = np.interp(np.linspace(0, measure[-1], bins + 1), measure, x)
    empty = Bins("poisson", edges, np.zeros(bins))
    fields = data.name, data.unit, model, empty.edges, empty, detector.exposure
    if is_seasonal:
        return Seasonal(*fields, min(_SEASONS, _MOST_ROWS // bins), live=data.live, fold=data.fold)
    return Binned(*fields, live=data.live, fold=data.fold)


def _deviations(x: np.ndarray, sigma: Values) -> np.ndarray:
    """The standard deviations up to each `x`. Where that would take too many bins, wider ones.

    A spectrum changes on the scale of its energy, so those widen in proportion to it.
    """
    widths = np.maximum(sigma, _RELATIVE_WIDTHS[:, None] * x[1:])
    measures = np.cumsum(np.diff(x) / widths, axis=1)
    return np.append(0.0, measures[np.argmax(_BINS_PER_SIGMA * measures[:, -1] <= _BINS[1])])


def toy_setup(likelihood: Likelihood, nodes: int, has_time: bool = False) -> Setup:
    """The setup of `likelihood` for finely binned data, with `nodes` unless it asks for others."""
    detectors, speeds = detectors_of(likelihood), (likelihood.v_min, likelihood.v_max)
    nodes = likelihood.nodes if "nodes" in effort_of(likelihood).asked else nodes
    data = [finely_binned(detector, has_time) for detector in detectors]
    return set_up(detectors, data, speeds, nodes, likelihood.basis)


def toy_backgrounds(likelihood: Likelihood, toy: Setup) -> Float[np.ndarray, "backgrounds rows"]:
    """The response of the `toy` rows to each background normalisation of `likelihood`."""
    shared: list[bool] = []
    for detector, own in zip(likelihood.detectors, new_factors(likelihood.detectors), strict=True):
        # An empty list of events has no column, but the count that stands for it in toys does.
        shared += [True] * own or [False] * (detector.data.for_likelihood().background is None)
    return np.asarray(toy.background.columns.response)[np.array(shared, bool)]


def checked_seed(seed: Any) -> int:
    """`seed` as a whole number."""
    return checks.count("seed", seed, 0, 2**63 - 1)


def checked_toys(name: str, toys: Any, quantile: Scalar) -> int:
    """`toys` as a whole number: none, or enough for five of them to lie beyond a `quantile`."""
    if count := checks.count(name, toys, 0, MAX_TOYS):
        require_concrete(quantile)
        if count < (least := math.ceil(5 / (1 - quantile) - 1e-9)):
            raise InputError(
                f"{count} toys cannot give a {quantile:.2%} quantile; use at least {least}"
            )
    return count


def require_concrete(*inputs: Any) -> None:
    """Refuse traced `inputs`: toys are drawn on the host."""
    if is_traced(inputs):
        raise InputError("toys cannot be drawn under jit, vmap or grad; call this outside them")
