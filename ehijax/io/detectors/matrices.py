"""The section [response], and the bins or events that its columns stand for."""

from typing import Any, NamedTuple

import numpy as np

from ehijax.detectors.curve_bins import CurveBins, fitted_curves
from ehijax.detectors.data import Bins
from ehijax.detectors.matrix import Matrix
from ehijax.detectors.shapes import Template
from ehijax.errors import InputError
from ehijax.io.detectors import arrays, schema, templates
from ehijax.io.detectors.curves import read_curve
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.runs import Run, alike, filled, for_run, on_grid, runs_of, shapes_in
from ehijax.io.detectors.schema import BinsFile, Document, TableFile
from ehijax.tables.quantities import Dimension

#: Curves that their fit misses by more than this in −2 ln L are refused.
_LARGE_MISFIT = 0.05


class Tables(NamedTuple):
    """A matrix, its data, how it varies with any shapes, and the columns of each run."""

    matrix: Matrix
    bins: Bins | None
    events: np.ndarray | None
    templates: tuple[Template, ...]
    sizes: list[int]


def read_response(document: Document, given: schema.ResponseMatrix, reader: Reader) -> Tables:
    """The tables of a `document`, whose `given` section they replace."""
    _refuse_other_keys(document, given)
    runs, source, shapes = runs_of(document), given.matrix, tuple[str, ...]()
    with reader.account.about("response"):
        if isinstance(source, TableFile):
            found = [_of_run(source, given, document, run, reader) for run in runs]
            if any(not np.array_equal(x.x, found[0].x) for x in found):
                raise InputError("the runs' matrices differ in their energies; give them the same")
            shapes, (energies, _, edges, _) = shapes_in(source, document), found[0]
            parts = [
                x.values * (run.exposure / reader.exposure) if len(runs) > 1 else x.values
                for x, run in zip(found, runs, strict=True)
            ]
        elif len(runs) > 1 or given.energies is None or len(set(map(len, source))) != 1:
            raise InputError("a matrix that is written out needs one run, energies and equal lines")
        else:
            energies, parts, edges = np.array(given.energies), [np.array(source)], None
        chances = np.concatenate(parts, axis=-1) if parts[1:] else parts[0]
        template = Template(None, shapes, chances)
        chances = np.asarray(template.at(document.own_shapes(), dict.fromkeys(shapes, 0.0)))
        reader.account.fact(
            f"{chances.shape[1]} columns at {len(np.unique(energies))} energies from"
            f" {energies.min():g} to {energies.max():g} keV"
        )
    listed = document.bins.edges if isinstance(document.bins, schema.Bins) else None
    stated = given.edges or listed or (edges if len(runs) == 1 else None)
    edges = np.arange(chances.shape[1] + 1.0) if stated is None else np.array(stated, float)
    sizes, total = [x.shape[-1] for x in parts], None
    if given.total is not None:
        if shapes or len(runs) > 1:
            raise InputError("densities at events take neither runs nor shapes; give bins")
        with reader.account.about("response.total"):
            energies, chances, total = _with_total(energies, chances, given, reader)
    matrix = Matrix(energies, chances, edges, total)
    if total is not None:
        return Tables(matrix, None, (edges[1:] + edges[:-1]) / 2, (), sizes)
    with reader.account.about("bins"):
        if isinstance(document.bins, BinsFile) and document.bins.kind == "curves":
            if shapes or len(runs) > 1:
                raise InputError("curves have their runs and shapes in them; remove those")
            return _with_curves(matrix, document.bins, reader)
        bins = _bins(document, np.array(listed or edges, float), sizes, reader)
    return Tables(matrix, bins, None, (template,) if shapes else (), sizes)


def _refuse_other_keys(document: Document, given: schema.ResponseMatrix) -> None:
    sections = document, *document.elements.values()
    keys = {
        "[resolution]": document.resolution,
        "window": not document.verbatim and document.window,
        "quenching": any(x.quenching or x.mean for x in sections),
        "efficiency.observed": any(
            x.efficiency and x.efficiency.observed is not None for x in sections
        ),
        "events": document.events is not None or document.count is not None,
    }
    for key in (key for key, is_given in keys.items() if is_given):
        raise InputError(f"[response] stands in place of {key}; remove one of them")
    if (document.bins is None) == (given.total is None):
        raise InputError("give either [bins], or response.total if the columns are events")


def _of_run(
    source: TableFile, given: schema.ResponseMatrix, document: Document, run: Run, reader: Reader
) -> arrays.Lines:
    if ("{energy" in source.file) != (given.energies is not None):
        raise InputError("energies fill {energy} in the file's name; give both or neither")
    known: list[arrays.Lines] = []

    def read(**values: Any) -> np.ndarray:
        if given.energies is None:
            against = Dimension("energy", "keVee" if document.signal == "electronic" else "keV")
            found = arrays.read_matrix(filled(source, **values), reader, run.name, against)
        else:
            files = (filled(source, energy=x, **values) for x in given.energies)
            lines = [templates.read_bins(file, reader, run.name, None) for file in files]
            found = arrays.Lines(np.array(given.energies), alike(lines, source))
        if known and not np.array_equal(found.x, known[0].x):
            raise InputError(
                f"the files {source.file} differ in their energies; give them the same"
            )
        known.append(found)
        return found.values

    values = on_grid(source, document, run, read, len(given.energies or [0]))
    if values.min(initial=0.0) < 0:
        raise InputError(f"{source.file} holds a negative chance; correct it")
    return known[0]._replace(values=values)


def _with_total(
    energies: np.ndarray, densities: np.ndarray, given: schema.ResponseMatrix, reader: Reader
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The densities and the total efficiency, both on the knots of either."""
    assert given.total is not None
    total = read_curve(given.total, "true", reader, tolerance=0.0)
    if np.array_equal(total.x, energies):
        return energies, densities, np.asarray(total.y)
    knots = np.unique(np.append(energies, total.x))
    sides = np.c_[np.nextafter(knots, -1), np.nextafter(knots, np.inf)].ravel()[1:-1]
    densities = np.transpose([np.interp(sides, energies, x, 0, 0) for x in densities.T])
    return np.repeat(knots, 2)[1:-1], densities, np.asarray(total(sides))


def _with_curves(matrix: Matrix, source: BinsFile, reader: Reader) -> Tables:
    signal, curves, *_ = arrays.read_curves(source, reader)
    if len(signal) < 3 or signal[0] != 0 or np.any(np.diff(signal) <= 0):
        raise InputError("the first column must hold three or more signals that rise from 0")
    if curves.shape[1] != matrix.chances.shape[1] or not np.isfinite(curves).all():
        raise InputError(f"give a finite curve for each of the {matrix.chances.shape[1]} columns")
    is_live = (np.ptp(curves, axis=0) > 0) & matrix.chances.any(axis=0)
    bins, misfit = fitted_curves(np.asarray(matrix.edges), signal, curves, is_live)
    if misfit.max() > _LARGE_MISFIT:
        raise InputError(
            f"the curve of bin {misfit.argmax() + 1} is missed by {misfit.max():.2g}, so it is not"
            " like that of counts; give -2 ln L against signal events, or give the counts"
        )
    reader.account.note(
        f"are {is_live.sum()} likelihood curves up to {signal[-1]:g} signal events each, fitted to"
        f" within {misfit.max():.1g} and continued beyond"
    )
    live = Matrix(
        matrix.energies, matrix.chances * is_live, matrix.edges
    )  # a flat curve says nothing
    return Tables(live, bins, None, (), [len(is_live)])


def _bins(
    document: Document,
    edges: np.ndarray,
    sizes: list[int],
    reader: Reader,
) -> Bins:
    given, runs = document.bins, runs_of(document)
    assert given is not None
    if isinstance(given, schema.Bins) and given.terms is not None:
        return CurveBins("curves", edges, np.zeros(len(edges) - 1), terms=np.array(given.terms))
    if given.kind != "poisson":
        raise InputError('a matrix gives counts; use kind = "poisson", or "curves" with a file')

    def counts(run: Run) -> Any:
        if isinstance(given, BinsFile):
            return templates.read_bins(filled(given, run=run.name), reader, run.name, None)
        if given.events is None:
            return for_run(given.values, run, runs) or []
        return templates.read_counts(filled(given.events, run=run.name), reader, run.name)

    if isinstance(given, schema.Bins):
        if (given.values is None) == (given.events is None) or given.errors is not None:
            raise InputError("give either values or events, and no errors")
        if isinstance(given.values, list):
            return Bins("poisson", edges, np.array(given.values))
    source = given if isinstance(given, BinsFile) else given.events
    if source is not None and len(runs) > 1 and "{run}" not in source.file:
        raise InputError(f"{source.file} would serve for every run; put {{run}} in its name")
    found = list(map(counts, runs))
    for run, own, size in zip(runs, found, sizes, strict=True):
        if len(own) != size:
            raise InputError(
                f"{run.name} has {len(own)} counts for {size} bins; give one for each".strip()
            )
    return Bins("poisson", edges, np.concatenate(found))
