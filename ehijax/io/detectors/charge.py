"""The section [charge]: how many electrons an energy frees, and in which bin so many are seen.

Together these are a response matrix, which is what the detector then holds.
"""

import re

import numpy as np

from ehijax.detectors.data import Bins
from ehijax.detectors.matrix import Matrix, require_chances
from ehijax.detectors.resolution import REACH, Gaussian
from ehijax.errors import InputError, blaming
from ehijax.io.detectors import arrays, points, schema
from ehijax.io.detectors.curves import read_curve
from ehijax.io.detectors.matrices import Tables
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.schema import Document, TableFile
from ehijax.tables.names import numbers_in
from ehijax.tables.quantities import Dimension

_MAX_ELECTRONS = 2000
#: The tables of crystals are jagged on this scale [keV], so cells are no wider, up to so many.
_JAGGED, _MOST_CELLS = 1e-4, 448
_FREED_BY = Dimension("energy", "keVee", usual="eV")
_KEYS = {
    "quanta": ("energy_ev", "electron_fraction"),
    "steps": ("gap_ev", "pair_ev"),
    "table": ("file",),
}


def read_charge(document: Document, given: schema.Charge, reader: Reader) -> Tables:
    """The matrix and the bins of a detector that counts electrons."""
    bins, sections = document.bins, (document, *document.elements.values())
    if (
        not isinstance(bins, schema.Bins)
        or bins.kind != "poisson"
        or not isinstance(bins.values, list)
    ):
        raise InputError('[charge] needs [bins] of kind = "poisson", with their values; list them')
    others = (
        document.response,
        document.resolution,
        document.window,
        document.events,
        document.count,
    )
    if any(x is not None for x in others) or any(x.quenching or x.mean for x in sections):
        raise InputError("[charge] is the whole response; remove any other, the window and events")
    for model, keys in _KEYS.items():
        for key in (x for x in keys if (getattr(given, x) is None) == (model == given.model)):
            remedy = "add it" if model == given.model else "remove it"
            raise InputError(f"charge.{key} is for the model {model!r}; {remedy}")
    if given.extra_quanta and given.model != "quanta":
        raise InputError("charge.extra_quanta is for the model 'quanta'; remove it")
    if bins.edges is None and given.patterns is None:
        raise InputError(
            "bins.edges is missing; add them in electrons, such as [1.5, 2.5], or in PE"
        )
    data = Bins(
        "poisson", np.array(bins.edges or range(len(bins.values) + 1), float), np.array(bins.values)
    )
    with reader.account.about("charge"):
        seen = _seen(document, given, np.asarray(data.edges), reader)
        energies, counts = _freed(given, len(seen), reader)
        reader.account.fact(f"the model {given.model!r}, up to {len(seen)} electrons")
    chances = counts @ seen[: counts.shape[1]]
    end = np.flatnonzero(chances.sum(axis=1) >= 1e-9 * chances.max())[-1] + 2
    if given.file is None:  # a model ends at zero, while a table may be cut short
        energies, chances = np.append(energies, energies[-1]), np.vstack([chances, 0 * chances[-1]])
    return Tables(
        Matrix(energies[:end], chances[:end], data.edges), data, None, (), [len(bins.values)]
    )


def unit_of(given: schema.Charge) -> str:
    """The unit of the bins' edges."""
    return "bin" if given.patterns is not None else "PE" if given.s2 else "electrons"


def _seen(
    document: Document, given: schema.Charge, edges: np.ndarray, reader: Reader
) -> np.ndarray:
    """The chance of each bin, with a line for each number of electrons from 1."""
    observed = document.efficiency.observed if document.efficiency else None
    if (given.s2 is None and observed is not None) or (given.s2 and given.patterns is not None):
        raise InputError("give s2, with any efficiency.observed, or else patterns")
    if isinstance(given.patterns, TableFile):
        count, seen, *_ = arrays.read_matrix(given.patterns, reader, "", Dimension("number"))
        count, seen = count[count != 0], seen[count != 0]  # every signal frees an electron
        if (
            not len(count)
            or count[0] % 1
            or np.any(np.diff(count) != 1)
            or count[0] > _MAX_ELECTRONS
        ):
            raise InputError("the first column of patterns must count electrons: 1, 2, 3 and so on")
        seen = np.pad(seen, ((int(count[0]) - 1, 0), (0, 0)))
    elif given.patterns is not None:
        if {len(x) for x in given.patterns} != {len(edges) - 1}:
            raise InputError(
                "patterns need a line for each count from 1, with a chance for each bin"
            )
        seen = np.array(given.patterns)
    else:
        gain, sigma = (given.s2.mean, given.s2.sigma) if given.s2 else (1.0, 0.0)
        n = np.arange(1.0, _MAX_ELECTRONS + 2)[:, None]
        if len(n := n[gain * n - REACH / 2 * sigma * np.sqrt(n) <= edges[-1]]) > _MAX_ELECTRONS:
            raise InputError(f"the bins hold over {_MAX_ELECTRONS} electrons; use a resolution")
        if not len(n) or not (given.s2 or np.all(edges % 1)):
            raise InputError("edges in electrons lie between the counts; give such as [1.5, 2.5]")
        seen = 1.0 * ((edges[:-1] < n[:, None]) & (n[:, None] < edges[1:]))
        if given.s2:
            curve = (
                points.constant(1.0)
                if observed is None
                else read_curve(observed, "observed", reader)
            )
            seen = np.asarray(Gaussian([0, sigma**2 / gain]).accepted(gain * n, edges, curve))
    if given.acceptance is not None:
        seen = seen[: len(given.acceptance)] * np.array(given.acceptance)[: len(seen), None]
    if not seen.any():
        raise InputError("no number of electrons is accepted in any bin; check the edges")
    return seen


def _freed(given: schema.Charge, most: int, reader: Reader) -> tuple[np.ndarray, np.ndarray]:
    """Energies [keV], and at each the chance of 1 to `most` electrons."""
    if given.file is not None:
        energies, counts = _table(given.file, reader)
        return energies, counts[:, :most]
    if given.gap_ev and given.pair_ev:
        parts = max(min(round(1e-3 * given.pair_ev / _JAGGED), _MOST_CELLS // most), 1)
        ends = 1e-3 * (given.gap_ev + given.pair_ev * np.arange(most * parts + 1) / parts)
        counts = np.repeat(np.eye(most), parts, axis=0)
    else:
        share, quantum = given.electron_fraction or 1.0, given.energy_ev or 0.0
        lines = [np.eye(most)[0]]  # the first quantum stands for the electron that was freed
        while lines[-1].sum() > 1e-9:  # each quantum is one more electron, or a photon
            lines.append((1 - share) * lines[-1] + share * np.append(0.0, lines[-1][:-1]))
        ends, counts = (
            np.asarray(1e-3 * quantum * np.arange(1, len(lines) + 2), float),
            np.array(lines),
        )
    return arrays.in_cells(ends[:-1], ends[1:], counts)[:2]


def _table(source: TableFile, reader: Reader) -> tuple[np.ndarray, np.ndarray]:
    """The lines of a file, whose columns count electrons from 1 unless their names do."""
    energies, counts, _, names = arrays.read_matrix(source, reader, None, _FREED_BY)
    with blaming(source.file):
        require_chances(energies, counts.sum(axis=1))
    numbers = numbers_in(names)
    if names and names[0].lower().startswith(("zero", "none")):
        numbers = list(range(len(names)))
    if not numbers or re.match(
        r"(?i)bin|col|unnamed|(v|var|x)_?2$", names[0]
    ):  # these count columns
        return energies, counts
    if sorted(numbers) != [min(*numbers, 1) + i for i in range(len(numbers))]:
        raise InputError(f"{source.file} must have one column for each count from 1; correct it")
    return energies, counts[:, np.argsort(numbers)[numbers.count(0) :]]
