"""What the interactions share about nuclear models: their names, their limits, and their notes."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ehijax.core.arrays import Scalar
from ehijax.core.host import to_host
from ehijax.core.notes import General
from ehijax.errors import InputError
from ehijax.physics.fields import choice
from ehijax.physics.interactions.base import Grid
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.nuclei.abundances import has_spin, is_trace
from ehijax.physics.nuclei.responses import lacking, tables_of, weighted_responses
from ehijax.physics.nuclei.tables import SPIN_RESPONSES

#: A smaller share of an element's signal where a simple form factor is poor gets no note.
_NOTICEABLE = 1e-3
#: Shell models level off above this share of the spin response at q = 0. The Gaussian falls on.
_GAUSSIAN_TAIL = 0.01


def nuclear_model(*among: str, **options: Any) -> Any:
    """The field in which an interaction names its form factors."""
    return choice(*among, help="the nuclear form factors", **options)


def summed_responses(
    nuclei: Nuclei, model: str, names: Sequence[str], proton: Scalar, neutron: Scalar, recoil: Grid
) -> Grid:
    """4π/(2J + 1) Σ c^τ c^τ′ W^ττ′ over the responses `names`, for one pair of couplings."""
    refuse_lacking(nuclei, model, names, "this interaction")
    c = jnp.stack([proton + neutron, proton - neutron])
    weights = jnp.broadcast_to(jnp.outer(c, c), (1, 1, len(names), 2, 2))
    return non_negative(weighted_responses(nuclei, model, names, weights, recoil)[0])


def non_negative(rate: Grid) -> Grid:
    """Rounded or fitted coefficients can take a rate just below zero. NaN stays NaN."""
    return jnp.where(rate < 0, 0.0, rate)


def refuse_lacking(nuclei: Nuclei, model: str, needed: Sequence[str], user: str) -> None:
    """Refuse an isotope, unless it is a trace, that lacks a response which the `user` needs."""
    if names := lacking(nuclei, model, needed, traces=False):
        absent = [x for x in needed if lacking(nuclei, model, [x], traces=False)]
        only_spin = set(absent) <= set(SPIN_RESPONSES) and names[0] in nuclei.missing
        raise InputError(
            f"{user} needs the nuclear response {' and '.join(absent)} of {', '.join(names)}, which"
            f" ehijax does not hold; give {'its spin data or ' * only_spin}the responses under"
            f' [nuclides."{names[0]}"] in the detector file'
        )


def table_notes(
    nuclei: Nuclei, model: str, needed: Sequence[str], recoils: tuple[float, float]
) -> Iterator[str]:
    """Which isotopes have no built-in table for the `needed` responses, and what they get."""
    tables = tables_of(nuclei, model)
    for table in nuclei.tables:
        if table == tables[table.nuclide]:
            source = f" ({table.source})" if table.source else ""
            yield f"{table.nuclide} has the nuclear responses of the detector file{source}."
    bare = [name for name, table in tables.items() if table is None]
    if bare and "M" in needed:
        are_traces = all(is_trace(name, nuclei) for name in bare)
        note = f"No shell-model table for {_listed(bare, are_traces)}: Helm's form factor is used."
        yield General(note) if are_traces else note
        if not are_traces:
            yield from helm_notes(nuclei, recoils)
    spinning = [name for name in bare if has_spin(name) and name not in nuclei.missing]
    if spinning and set(SPIN_RESPONSES) & set(needed):
        yield f"No shell-model table for {_listed(spinning)}: a Gaussian spin form factor is used."
    if traces := lacking(nuclei, model, needed, traces=True):
        absent = ", ".join(x for x in needed if lacking(nuclei, model, [x], traces=True))
        yield f"Left out, for lack of data: the signal of {_listed(traces, True)} through {absent}."


def helm_notes(nuclei: Nuclei, recoils: tuple[float, float], remedy: str = "") -> tuple[str, ...]:
    """A note if a flat halo function gives a noticeable signal beyond the first zero of Helm."""
    nuclei, (low, high) = to_host(nuclei), recoils
    zeros = nuclei.helm_zero()
    if high <= max(low, zeros.min()):
        return ()
    recoil = np.linspace(low, high, 400)[:, None]
    signal = nuclei.fraction * nuclei.helm(recoil)
    if signal[recoil > zeros].sum() < _NOTICEABLE * signal.sum():
        return ()
    main = int(np.argmax(nuclei.fraction))
    has_table = remedy and tables_of(nuclei, "anand")[nuclei.names[main]]
    return (
        f"Some signal lies beyond the first zero of Helm's form factor ({zeros[main]:.0f} keV for"
        f" {nuclei.names[main]}), where it can be off several times"
        + (f"; compare with {remedy}." if has_table else "."),
    )


def gaussian_notes(nuclei: Nuclei, recoils: tuple[float, float]) -> tuple[str, ...]:
    """A note if a flat halo function gives a noticeable signal in the Gaussian's far tail."""
    nuclei, (low, high) = to_host(nuclei), recoils
    if high <= low or not (names := list(nuclei.known_spins())):
        return ()
    squared = nuclei.gaussian(np.linspace(low, high, 400)[:, None])
    signal = np.isin(nuclei.names, names) * nuclei.fraction * squared
    if signal[squared < _GAUSSIAN_TAIL].sum() < _NOTICEABLE * signal.sum():
        return ()
    return (
        f"Some signal lies in the far tail of the Gaussian form factor of {_listed(names)}, where"
        " it can be too low by orders of magnitude"
        + ('; use nuclear_model="klos".' if tables_of(nuclei, "klos")[names[0]] else "."),
    )


def _listed(names: Sequence[str], are_traces: bool = False) -> str:
    return ("the trace of " if are_traces else "") + ", ".join(names)
