"""Data and WIMPs for which the likelihood means nothing, and what to do about each."""

import itertools
from collections.abc import Sequence

import numpy as np

from ehijax.core.pytree import is_traced, to_numpy
from ehijax.detectors.background import Background
from ehijax.detectors.data import Data
from ehijax.detectors.kernels.base import TAIL_CUT
from ehijax.detectors.model import Detector
from ehijax.errors import InputError
from ehijax.likelihood.table import Table
from ehijax.likelihood.terms import dimensions
from ehijax.physics.interactions import Wimp
from ehijax.response.basis import USE_SHELLS, Basis

#: With perfect resolution every event and nuclide adds a node, so the table grows as the square.
_MAX_LINE_TABLE = 200_000_000
#: Each fitted background is one more unknown in every Newton step, which costs their cube.
_MAX_BACKGROUNDS = 500
#: A signal this much narrower than an event's energy is a line that sits on the event.
_LINE = 1e7
#: A smaller share of a signal lies beyond the cut of the resolution's tail, and counts as none.
_TAIL = np.exp(-(TAIL_CUT**2) / 2)


def check_basis(basis: object) -> None:
    """Refuse what is no basis."""
    if not isinstance(basis, Basis):
        raise InputError(f"basis must be GalacticShells(), or None for steps, not {basis!r:.40}")


def check_detectors(detectors: tuple[Detector, ...], basis: Basis) -> None:
    """Refuse `detectors` that cannot stand in one likelihood on this `basis`."""
    check_basis(basis)
    if not detectors or not all(isinstance(detector, Detector) for detector in detectors):
        raise InputError("give one detector or a list of them, each from load_detector")
    for a, b in itertools.combinations(detectors, 2):
        if a is b or a.name == b.name:
            raise InputError(f"{a.name} is given twice; keep one, or rename a different experiment")
        if a.dataset is not None and a.dataset == b.dataset:
            raise InputError(
                f"{a.name} and {b.name} come from one exposure and are not independent; keep one"
            )
    first: dict[str, Background] = {}
    for detector, part in _shared_backgrounds(detectors):
        widths = part.uncertainty, first.setdefault(str(part.shared), part).uncertainty
        if not is_traced(widths) and widths[0] != widths[1]:
            raise InputError(
                f"{detector.name} shares the background {part.shared!r}, but not its uncertainty;"
                " give all who share it the same"
            )
    for detector in detectors:
        if detector.is_modulation and not basis.modulates:
            raise InputError(
                f"{detector.name} holds modulation amplitudes, which need not fall with speed and"
                f" cannot be fitted by steps; {USE_SHELLS} or draw its crosses"
            )
        if detector.is_modulation and detector.background and detector.background.profiled:
            raise InputError(
                f"the background of {detector.name} is an amplitude too, and cannot be fitted;"
                " remove it, or its uncertainty"
            )
        if detector.resolution.sharp:
            events = detector.data.for_likelihood().energies
            nuclides = sum(len(element.nuclei.names) for element in detector.elements)
            if nuclides * len(events) ** 2 > _MAX_LINE_TABLE:
                raise InputError(
                    f"{detector.name} has too many events for perfect resolution; give it a"
                    " Gaussian resolution, or bin them"
                )
    if (count := dimensions(detectors)[1]) > _MAX_BACKGROUNDS:
        raise InputError(
            f"{count:,} backgrounds would be fitted, one for each bin without a model, and the"
            f" limit is {_MAX_BACKGROUNDS}; give a [background], merge the bins, or set an upper"
            " limit"
        )
    if all(d.background is None and not d.is_modulation for d in detectors):
        for detector in detectors:
            if len(detector.data.energies):
                raise InputError(
                    f"{detector.name} has events but no background model; give it a [background]"
                    " (total = 0 for none), or use it for an upper limit"
                )


def require_independent(groups: Sequence[Sequence[Detector]]) -> None:
    """Refuse `groups` of detectors that cannot be fitted apart, as they share a background."""
    names = ({part.shared: d for d, part in _shared_backgrounds(group)} for group in groups)
    for a, b in itertools.combinations(names, 2):
        for name in a.keys() & b.keys():
            raise InputError(
                f"{a[name].name} and {b[name].name} share the background {name!r}, so they have no"
                " separate fits to compare; fit them together, or remove shared"
            )


def _shared_backgrounds(detectors: Sequence[Detector]) -> list[tuple[Detector, Background]]:
    return [(d, x) for d in detectors if d.background for x in d.background.components if x.shared]


def check_table(
    data: Sequence[Data], detectors: tuple[Detector, ...], wimp: Wimp, table: Table
) -> None:
    """Refuse a WIMP that gives no signal, and data whose likelihood is zero or unbounded."""
    rows, columns, *_ = to_numpy(table.problem)
    steps = slice(table.problem.nuisances, None)
    finite = np.isfinite(columns.cost).all() and np.isfinite(columns.response).all()
    setup = table.candidates.setup
    averages = columns.response[:, slice(None) if setup.modulated is None else ~setup.modulated]
    if not finite or averages.min(initial=0.0) < 0:
        raise InputError(
            "the interaction gives a cross section that is negative or not finite; make it finite"
            " at every recoil energy and speed"
        )
    if not columns.cost[steps].any():
        mass, unit = wimp.readable_mass()
        table_end = "; or the table may end below the window" * (
            wimp.interaction.signal != "nuclear"
        )
        raise InputError(
            f"{' and '.join(d.name for d in detectors)} cannot see a WIMP of {mass:g} {unit} with"
            f" delta = {wimp.delta:g} keV below {setup.basis.reach(columns.position[-1]):g} km/s;"
            f" change the mass, delta, couplings or {setup.basis.top}{table_end}"
        )
    reached = (columns.response > _TAIL * columns.cost[:, None]).any(axis=0)
    impossible = (rows.events > 0) & (rows.offset <= 0) & ~reached
    for index, (detector, seen) in enumerate(zip(detectors, data, strict=True)):
        own = np.flatnonzero(table.owner == index)[: len(seen)]
        if impossible[own].any():
            raise InputError(
                f"neither this WIMP nor the background of {detector.name} can produce"
                f" {seen.describe(int(impossible[own].argmax()))}; add a background there, or"
                f" change the WIMP or {setup.basis.top}"
            )
        if seen.unbinned and detector.resolution.sharp:
            density = columns.response[steps, own] * seen.energies
            if (line := (density > _LINE * columns.cost[steps, None]).any(axis=0)).any():
                raise InputError(
                    f"{seen.describe(int(line.argmax()))} lies on the threshold of"
                    f" {detector.name}, where perfect resolution makes the likelihood unbounded;"
                    " give a Gaussian resolution, or lower the threshold"
                )
