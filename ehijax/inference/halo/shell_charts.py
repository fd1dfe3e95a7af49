"""The panels that a fit of shells adds to its halo function: the amplitudes, and the shells."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.errors import InputError
from ehijax.likelihood.model import Likelihood
from ehijax.response.basis import BOUNDARY_LABELS
from ehijax.results.charts import Axis, Chart, Curve, Layer, Markers, Rule, across_bins

PerShell = Float[Values, " shells"]


def shell_charts(
    likelihood: Likelihood, speeds: PerShell, weights: PerShell, boundary: Sequence[str], name: str
) -> list[Chart]:
    """A panel for each detector with amplitudes, and one with each shell's share of the density."""
    charts: list[Chart] = []
    with contextlib.suppress(InputError):  # a file cannot hold a user's own interaction
        charts += _amplitudes(likelihood, speeds, weights)
    shares, stems = weights / weights.sum(), []
    for kind in dict.fromkeys(boundary):
        chosen = np.array(boundary) == kind
        label = f"shell {BOUNDARY_LABELS[kind]}" if kind else "shell"
        ends = 0 * shares[chosen], shares[chosen]
        stems.append(Markers(speeds[chosen], shares[chosen], label, y_range=ends))
    top = float(likelihood.basis.positions(np.asarray(likelihood.v_max)))
    x = Axis("speed in the Galaxy [km/s]", limits=(-0.03 * top, 1.05 * top))
    y = Axis("share of the density", limits=(0.0, 1.4 * float(shares.max(initial=0.1))))
    return [*charts, Chart(x, y, stems, name.capitalize(), likelihood.wimp)]


def _amplitudes(likelihood: Likelihood, speeds: PerShell, weights: PerShell) -> Iterator[Chart]:
    fitted = np.asarray(likelihood.h(np.append(speeds, 1.0))) @ np.append(weights, 0.0)
    for detector in likelihood.detectors:
        data = detector.data.for_likelihood()
        own, fitted = np.split(fitted, [len(data)])
        if not data.modulated:
            continue
        _, events, errors = data.histogram()
        assert errors is not None  # amplitudes are Gaussian bins
        size, (low, high) = data.events_per_value, (data.edges[:-1], data.edges[1:])
        ends = (events - errors) / size, (events + errors) / size
        energy, best = across_bins(data.edges, own + data.background_in() / size)
        layers: list[Layer] = [
            Rule("y", 0.0),
            Markers((low + high) / 2, events / size, "data", (low, high), ends),
            Curve(energy, best, "best fit"),
        ]
        x, y = Axis(f"observed [{data.unit}]"), Axis(f"amplitude [1/(kg day {data.unit})]")
        yield Chart(x, y, layers, detector.name, likelihood.wimp)
