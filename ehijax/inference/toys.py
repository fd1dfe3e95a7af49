"""Simulated experiments.

Energies are drawn in fine bins, under half the resolution wide. For fits the bins are kept, which
gives all toys of a detector one table.
"""

import math
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import to_host
from ehijax.core.pytree import altered, is_traced
from ehijax.detectors.data import Binned, Bins, Count, Data
from ehijax.detectors.energy_scale import require_fixed_scale
from ehijax.detectors.model import Detector
from ehijax.detectors.variation import notes_for_other_events
from ehijax.errors import InputError
from ehijax.inference.spectra import expected_events
from ehijax.likelihood.model import Likelihood, detectors_of, has_default_nodes, wimp_of
from ehijax.likelihood.setup import Setup, set_up
from ehijax.likelihood.table import Table, tabulate
from ehijax.likelihood.terms import dimensions
from ehijax.physics.halos import HaloFunction
from ehijax.physics.interactions import Wimp
from ehijax.response.arguments import taken
from ehijax.solvers.problem import Problem

if TYPE_CHECKING:
    from ehijax.inference.fit import Fit

MAX_TOYS = 1_000_000

_BINS_PER_SIGMA = 2
_BINS = 128, 2048
_SHARP_BINS = 512
#: Unless the likelihood asks for others. Toys need only the distribution of ΔL, not each value.
_NODES = 360


@overload
def simulate(
    detector: Detector, wimp: Wimp, eta: HaloFunction, *, seed: int, v_max: Scalar = ...
) -> Detector: ...
@overload
def simulate(
    detector: Detector, wimp: Wimp, eta: HaloFunction, *, seed: int, size: int, v_max: Scalar = ...
) -> list[Detector]: ...
def simulate(
    detector: Detector,
    wimp: Wimp,
    eta: HaloFunction,
    *,
    seed: int,
    size: int | None = None,
    v_max: Scalar = 1000.0,
) -> Detector | list[Detector]:
    """`detector` with data drawn from the halo function `eta` and its nominal background.

    The data are of the detector's own kind: a Poisson number of events, a count, or bins. With a
    `size`, the result is a list of that many independent experiments.

    >>> wimp, halo = ehi.Wimp(9.0), ehi.StandardHalo()
    >>> silicon = ehi.load_detector("cdms-ii-si")
    >>> toy = ehi.simulate(silicon, wimp, lambda v: halo.eta(v, wimp, 3e-41), seed=1)
    >>> toy.events.round(1)
    array([ 7.2,  7.3,  9.7,  9.8, 10.2, 10.9, 33.1])
    """
    rng = np.random.default_rng(checked_seed(seed))
    count = 1 if size is None else checks.count("size", size, 1, MAX_TOYS)
    require_concrete(detector, wimp)
    wimp = taken(wimp, detector)
    if detector.data.for_likelihood().background is None:
        raise InputError(
            f"{detector.name} has no background model to draw from; give it a [background]"
            " (total = 0 for none)"
        )
    data, binned = detector.data, finely_binned(detector)
    signal = expected_events(detector, wimp, eta, edges=binned.edges, v_max=v_max)
    mean = np.asarray(signal) + binned.background_in()
    if mean.sum() > (checks.MAX_EVENTS / 1.05 if data.unbinned else 1e15):
        raise InputError(f"{mean.sum():.3g} events are too many to draw; lower eta or the exposure")
    detector = altered(detector, notes=notes_for_other_events(detector))
    toys = [altered(detector, **data.drawn(binned.edges, mean, rng)) for _ in range(count)]
    return toys[0] if size is None else toys


def finely_binned(detector: Detector) -> Data:
    """The data with empty bins in place of events, or a count if the background is unknown."""
    data = detector.data
    if not data.unbinned:
        return data.for_likelihood()
    if (model := data.background) is None:
        return Count(data.name, data.unit, None, data.edges, np.float64(0))
    (low, high), resolution = data.edges, to_host(detector.resolution)
    if model.spectrum is None:
        flat = model.total / (high - low)
        raise InputError(
            f"toys of {data.name} need the spectrum of its background, in events per {data.unit};"
            f" under [background] add spectrum = [[{low:g}, {flat:.4g}], [{high:g}, {flat:.4g}]] if"
            ' it is flat, or spectrum = "background.csv"'
        )
    x = np.append(low, np.geomspace(max(low, 1e-4 * high), high, 2000)[1:])
    if resolution.sharp:
        measure, bins = np.arange(len(x), dtype=float), _SHARP_BINS
    else:
        measure = np.append(0.0, np.cumsum(np.diff(x) / resolution.width((x[1:] + x[:-1]) / 2)))
        bins = int(np.clip(_BINS_PER_SIGMA * resolution.span(data.edges), *_BINS))
    edges = np.interp(np.linspace(0, measure[-1], bins + 1), measure, x)
    empty = Bins("poisson", edges, np.zeros(bins))
    return Binned(data.name, data.unit, model, empty.edges, empty, detector.exposure)


def toy_setup(likelihood: Likelihood) -> Setup:
    """The setup of `likelihood` for finely binned data."""
    require_fixed_scale(likelihood.detectors, "toys")
    detectors, speeds = detectors_of(likelihood), (likelihood.v_min, likelihood.v_max)
    nodes = _NODES if has_default_nodes(likelihood) else likelihood.nodes
    return set_up(detectors, list(map(finely_binned, detectors)), speeds, nodes, likelihood.basis)


def toy_table(likelihood: Likelihood) -> Table:
    """The table of `likelihood` for finely binned data."""
    return tabulate(toy_setup(likelihood), wimp_of(likelihood))


def fitted_expectation(fit: "Fit", toy: Table) -> Float[np.ndarray, " rows"]:
    """What each row of the `toy` table expects under a best `fit`, as `ensemble.draw` takes it."""
    gamma = background_expectation(fit.likelihood, toy.background, fit.background_scale)
    v, drops = np.append(fit.v, 0.0), np.append(fit.weights, 0.0)
    return gamma + drops @ toy.response.columns(v).response


def as_toy_columns(
    likelihood: Likelihood, table: Table, toy: Table
) -> Float[np.ndarray, "columns rows"]:
    """The response of the `toy` table's rows to each column of the likelihood's own `table`."""
    steps = table.problem.columns.position[len(table.background.columns.cost) :]
    backgrounds = _backgrounds(likelihood, toy.background)
    return np.vstack([backgrounds, toy.response.columns(steps).response])


def background_expectation(
    likelihood: Likelihood, toy: Problem, scales: Float[Values, " nuisances"]
) -> Float[np.ndarray, " rows"]:
    """What each row of the `toy` background expects without a signal, at these normalisations."""
    amplitudes = any(detector.is_modulation for detector in likelihood.detectors)
    baseline = toy_setup(likelihood).baseline if amplitudes else toy.rows.offset
    return baseline + np.asarray(scales) @ _backgrounds(likelihood, toy)


def _backgrounds(likelihood: Likelihood, toy: Problem) -> Float[np.ndarray, "nuisances rows"]:
    """The `toy` rows' response to each background normalisation of `likelihood`."""
    shared: list[bool] = []
    for detector in likelihood.detectors:
        _, own = dimensions((detector,))
        # An empty list of events has no column, but the count that stands for it in toys does.
        shared += [True] * own or [False] * (detector.data.for_likelihood().background is None)
    return np.asarray(toy.columns.response)[np.array(shared, bool)]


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
