"""Matrices and likelihood curves, each from one table, HDF5 file or JSON file."""

import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ehijax.errors import InputError
from ehijax.io.detectors.labels import Axis
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.schema import TableFile
from ehijax.tables import hdf5, names
from ehijax.tables.axis import in_order, read_axis
from ehijax.tables.columns import Columns, Edges
from ehijax.tables.quantities import Dimension
from ehijax.tables.text import read_text
from ehijax.tables.values import NUMBER, Wanted, read_array, read_columns

#: A column that holds energies, whatever else does. Bins may have one in their name, as "2-3 keV".
_ENERGY = re.compile(
    r"(?!.*(\d(?<!log1)(?<!log10)|/ ?\(?keV|per ))"
    r"((E|E_?[Rr]|E_?nr|(?i:(true|recoil)?[ _]?energy))$|.*(?<![a-z])(?i:[km]?ev(ee|nr)?)(?![a-z]))"
)
_ELECTRONS = re.compile(r"(?i)^(n_?e?|\D*electrons|\D*pairs)$")
#: What the name of a bin may say of the unit of its chance.
_UNIT = re.compile(r"[%‰]|pct|\[[^]]*(?:/|per |\^-|1e-)[^]]*]")
_HALF = re.compile(r"(?i)^[^2]*(nll|(ln|log)[ _(]?l(?![a-z]))")


class Lines(NamedTuple):
    """A line of `values` for each of `x`, which repeats at a jump; and the columns' labels."""

    x: Float[np.ndarray, " lines"]
    values: Float[np.ndarray, "lines columns"]
    edges: Float[np.ndarray, " columns+1"] | None = None
    names: tuple[str, ...] = ()


def read_matrix(source: TableFile, reader: Reader, run: str | None, against: Dimension) -> Lines:
    """A response, with a line for each true energy [keV], or for what else it is `against`.

    Its columns are the bins of a `run`, unless that is None.
    """
    energy = reader.wanted(against.kind, against, source, "x_")
    chance = reader.wanted("chance", Dimension("fraction"), source)
    if hdf5.is_hdf5(path := reader.path(source)):
        source.require_only("column", "unit", "x_column", "x_unit")
        x, values = _datasets(path, energy, chance)
        axes = list(map(Axis, values.shape[1:]))
        found = _lines(x, reader.order.of_template(values, axes, path, run or ""), path)
    elif path.suffix.lower() == ".json":
        source.require_only()
        x, y, values = _binwise(path)
        found = in_cells(x[:-1], x[1:], values)._replace(edges=y)
    else:
        source.require_only("column", "unit", "x_column", "x_unit", "block", "where")
        found = _matrix_in(reader.columns(source), energy, chance)
    if run is None or not found.names:
        return found
    first, wanted = reader.order.names.setdefault(run, (path, [*found.names]))
    if first == path and (numbers := names.numbers_in(wanted)) and numbers != sorted(numbers):
        reader.account.doubt(
            f"has its bins as {path.name} lists them, and not by their numbers; sort the columns,"
            " or list all other numbers of bins in that order"
        )
    return found._replace(values=reader.order.of_table(found.values, [*found.names], path, run))


def read_curves(source: TableFile, reader: Reader) -> Lines:
    """−2 ln L of each bin, with a line for each number of signal events."""
    source.require_only("block", "where")
    if (path := reader.path(source)).suffix.lower() == ".json":
        edges, signal, values = _binwise(path)
        return Lines(np.round((signal[1:] + signal[:-1]) / 2, 12), values.T, edges)
    columns = reader.columns(source)
    chosen = columns.unindexed()
    if halves := columns.matching(_HALF, chosen):
        raise columns.error(f"{columns.listing(halves)} is not -2 ln L; convert and rename it")
    values = read_columns(columns.table, chosen, NUMBER)
    values, labels = values[np.argsort(values[:, 0], kind="stable")], columns.named(chosen[1:])
    return Lines(values[:, 0], reader.order.of_table(values[:, 1:], labels, path, ""))


def in_cells(low: np.ndarray, high: np.ndarray, values: np.ndarray) -> Lines:
    """Lines whose `values` are constant within each cell."""
    return Lines(np.c_[low, high].ravel(), np.repeat(values, 2, axis=0))


def _datasets(path: Path, energy: Wanted, chance: Wanted) -> tuple[np.ndarray, np.ndarray]:
    """The energies, or the ends of their cells, and the chances."""
    found = []
    with hdf5.opened(path) as file:
        for wanted, usual in ((energy, "energies"), (chance, "matrix")):
            remedy = f"choose the {wanted.name} by {wanted.prefix}column"
            dataset = hdf5.find(file, str(wanted.column or usual), remedy)
            name = dataset.name.rpartition("/")[2] if wanted is energy else ""
            name += f" [{hdf5.attribute('unit', dataset)}]"
            found.append(read_array(path, name, hdf5.numbers(dataset), wanted).values)
    x, values = found[0].squeeze(), found[1]
    if values.ndim < 2 or x.shape not in ((len(values),), (len(values) + 1,)):
        raise InputError(
            f"{path}: energies of shape {x.shape} do not suit a matrix of {values.shape}; let"
            " its first axis run over them, or over the cells between them"
        )
    return x if len(x) == len(values) else np.c_[x[:-1], x[1:]], values


def _matrix_in(columns: Columns, energy: Wanted, chance: Wanted) -> Lines:
    numbers, table = columns.unindexed(), columns.table
    if unread := [c for c in columns.texts() if _ENERGY.match(columns.names[c])]:
        raise columns.error(
            f"{columns.listing(unread)} holds no plain numbers; give points, or ends"
        )
    energies = [c for c in numbers if _ENERGY.match(columns.names[c])]
    axis = _axis(columns, energy, energies, numbers)
    others = {*axis, *energies, *columns.texts(), *columns.labels}
    bins = [c for c in range(numbers[0], len(columns.names)) if c not in others]
    bins = [
        c
        for c in bins
        if not (columns.names[c][:1].isalpha() and names.ERROR.search(columns.names[c]))
    ]
    if chance.column is not None:
        bins = [columns.chosen(chance.column)]
    if not bins or not table.rows:
        raise columns.error(
            "there is no matrix; give lines of an energy and the chance of each bin"
        )
    x = read_axis(columns, axis, energy, False).values
    units = table.with_names([" ".join(_UNIT.findall(name)) for name in columns.names])
    values = read_columns(units, bins, chance)
    if x.ndim == 1 and energy.column is None and not columns.names[axis.centre or 0]:
        _require_energies(columns, energy, numbers[0], bins)
    for total in columns.matching(names.TOTAL, bins)[: len(bins) - 1]:
        if np.all(2.02 * values[:, bins.index(total)] >= values.sum(axis=1) - 1e-4):
            values = np.delete(values, bins.index(total), axis=1)
            bins.remove(total)
    if spare := sorted(set(numbers) - {*axis, *bins}):
        columns.account.fact(f"without {columns.listing(spare)}")
    if x.ndim == 2:
        x, order = in_order(table, x)
        if np.any(x[1:, 0] > x[:-1, 1]):
            raise columns.error("there is a gap between two cells; give cells that meet")
        values = values[order]
    return _lines(x, values, table.path)._replace(names=tuple(columns.named(bins)))


def _axis(columns: Columns, wanted: Wanted, energies: list[int], numbers: list[int]) -> Edges:
    """The energies come first, unless they are named. Bins too may be called low and high."""
    chosen = None if wanted.column is None else columns.chosen(wanted.column)
    if wanted.quantity.kind != "energy":
        first, *_ = columns.matching(_ELECTRONS, numbers) or numbers
        return Edges(centre=first if chosen is None else chosen)
    ends = sorted({*numbers[:3], *energies})
    low, high, centre, _ = axis = columns.axis(wanted, energies or numbers[:1], ends, chosen)
    if low is None or high is None or centre is None:
        return axis
    if not columns.encloses(low, centre, high):
        return Edges(centre=centre)
    energies += low, high
    return Edges(centre=centre) if centre == chosen else axis


def _require_energies(columns: Columns, wanted: Wanted, first: int, bins: list[int]) -> None:
    """Refuse a `first` column without a name, if its numbers show that it is no axis."""
    raw = read_columns(columns.table, [first, *bins], NUMBER)
    x, steps = raw[:, 0], np.diff(raw[:, 0])
    if np.allclose(x, raw[:, 1:].sum(axis=1), rtol=0, atol=0.01 * x.max()):
        raise columns.error(
            f"column 1 is the sum of the others; put the {wanted.name} in its place"
        )
    if steps.min(initial=0) < 0 < steps.max(initial=0) and (x.max() <= 1 or x[0] == x.max()):
        raise columns.error(
            f"column 1 is out of order, and may be a chance; let the {wanted.name} run down the"
            f" first column, and name it {wanted.name!r}"
        )
    if x.max() <= 1 and not wanted.unit:
        columns.account.doubt(
            f"takes column 1 of {columns.table.path.name} as the {wanted.name}, though it could be"
            f" a chance; if that is right, name it {wanted.name!r}"
        )


def _lines(x: np.ndarray, values: np.ndarray, path: Path) -> Lines:
    """The lines in rising order of `x`, which holds points, or the two ends of cells."""
    if x.ndim == 2:
        order = np.argsort(x[:, 0])
        return in_cells(x[order].min(axis=1), x[order].max(axis=1), values[order])
    if len(x) > 2 * (distinct := len(np.unique(x))):
        raise InputError(f"{path}: each energy has several lines; give a column for each bin")
    if np.all(np.diff(x) >= 0):
        return Lines(x, values)
    if distinct < len(x):
        raise InputError(f"{path}: the energies are unsorted and repeat; give one matrix, in order")
    return Lines(np.sort(x), values[np.argsort(x)])


def _binwise(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two axes and the array of XENON1T's JSON files (arXiv:2210.07231)."""
    text = read_text(path)
    try:
        keys = json.loads(text)
        values = np.array(keys["Z"]["Data"]["0"], float)
        axes = keys["Xedges"], keys["Yedges"]
        if values.shape != tuple(x["N"] - 1 for x in axes):
            raise ValueError("its axes do not suit its array")
        x, y = (np.linspace(own["low_edge"], own["high_edge"], own["N"]) for own in axes)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path}: not in the layout of XENON1T's release ({error!r:.60}); get it again, or"
            " give CSV or HDF5"
        ) from None
    return x, y, values
