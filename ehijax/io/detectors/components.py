"""Several backgrounds, each with its own normalisation, and those that need runs."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ehijax.core.pytree import altered
from ehijax.detectors.background import Background
from ehijax.detectors.curve import Curve
from ehijax.detectors.model import Detector
from ehijax.detectors.shapes import Template
from ehijax.errors import InputError, blaming
from ehijax.io.detectors import points, schema, templates
from ehijax.io.detectors.background import names_tables, read_background, with_densities
from ehijax.io.detectors.curves import read_curve
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.runs import Run, filled, for_run, on_grid, runs_of, shapes_in
from ehijax.io.detectors.schema import Document, TableFile
from ehijax.tables.quantities import Dimension
from ehijax.tables.values import Wanted, read_array

Part = tuple[Background, Template | None]


def with_backgrounds(
    detector: Detector,
    document: Document,
    reader: Reader,
    listed: np.ndarray | None,
    sizes: list[int],
) -> Detector:
    """`detector` with its backgrounds. Its events were `listed`, and its runs have `sizes`."""
    if document.background is not None and document.backgrounds:
        raise InputError("give [background] or several [backgrounds.NAME], not both")
    sections = document.backgrounds or ({"": document.background} if document.background else {})
    if detector.bins is not None and detector.bins.kind == "curves":
        if sections and not document.verbatim:
            raise InputError("curves have their backgrounds in them; remove those")
        return dataclasses.replace(detector, background=Background(0.0))
    found: list[Part] = []
    for name, given in sections.items():
        with blaming(f"backgrounds.{name}") if name else contextlib.nullcontext():
            part, template = _read(given, detector, document, reader, listed, sizes)
            found += _by_run(name, given, part, template, document, sizes)
    if not found:
        return detector
    parts, varied = zip(*found, strict=True)
    background = Background.of(parts) if len(parts) > 1 or parts[0].name else parts[0]
    varied = (*detector.templates, *filter(None, varied))
    return dataclasses.replace(detector, background=background, templates=varied)


def _read(
    given: schema.Background,
    detector: Detector,
    document: Document,
    reader: Reader,
    listed: np.ndarray | None,
    sizes: list[int],
) -> Part:
    """One section for all runs together, still without its uncertainty."""
    source, changes, template = given.per_bin, dict[str, Any](uncertainty=None, shared=None), None
    if given.recoils is not None or given.neutrinos is not None:
        return _of_recoils(given, reader, document.verbatim), None
    files: Any = source if isinstance(source, list) else [source]
    if names_tables(source) and (
        detector.resolution.is_matrix or any(x.row or shapes_in(x, document) for x in files)
    ):
        if detector.bins is None or detector.bins.kind != "poisson":
            raise InputError("such a per_bin needs bins of counts; give at_events or a spectrum")
        shapes, *others = {shapes_in(x, document) for x in files}
        if others:
            raise InputError("the files of per_bin differ in their shapes; give each a section")
        values = np.sum([_per_bin(x, document, reader, sizes) for x in files], axis=0)
        if shapes:
            template = Template("", shapes, values)
            values = template.at(detector.shapes, dict.fromkeys(shapes, 0.0))
        changes["per_bin"] = values.tolist()
    elif detector.resolution.is_matrix and given.spectrum is not None and not document.verbatim:
        raise InputError("the columns of a matrix take per_bin, at_events or recoils; give one")
    part = read_background(given.model_copy(update=changes), detector, reader, listed)
    if document.backgrounds:
        part = with_densities(altered(detector, background=part), None).background or part
    return part, template


def _per_bin(source: TableFile, document: Document, reader: Reader, sizes: list[int]) -> np.ndarray:
    parts = []
    with reader.account.about("background.per_bin"):
        for run, size in zip(runs_of(document), sizes, strict=True):

            def read(own: Run = run, /, **values: Any) -> np.ndarray:
                return templates.read_bins(filled(source, **values), reader, *own)

            parts.append(own := on_grid(source, document, run, read))
            if own.shape[-1] != size:
                raise InputError(f"{source.file} has {own.shape[-1]} bins, not {size}; correct it")
    return np.concatenate(parts, axis=-1)


def _by_run(
    name: str,
    given: schema.Background,
    part: Background,
    template: Template | None,
    document: Document,
    sizes: list[int],
) -> Iterator[Part]:
    """The `part` with its uncertainty; or, if that is a table of runs, one part for each run."""
    runs = runs_of(document)
    if not isinstance(given.uncertainty, dict):
        fitted = _fitted(part, name, given.uncertainty, given.shared)
        yield fitted, template and altered(template, background=name)
        return
    if part.per_bin is None and (part.source is None or document.bins is None):
        raise InputError("an uncertainty for each run needs runs and bins; give one number")
    for index, run in enumerate(runs):
        inside, title = (
            np.repeat(np.arange(len(runs)), sizes) == index,
            f"{name} {run.name}".strip(),
        )
        per_bin = inside * (1.0 if part.per_bin is None else part.per_bin)
        own = altered(part, total=per_bin.sum(), per_bin=per_bin, at_events=None, spectrum=None)
        width = for_run(given.uncertainty, run, runs)
        shared = f"{given.shared} {run.name}" if given.shared and width else None
        yield (
            _fitted(own, title, width, shared),
            template and Template(title, template.shapes, template.values * inside),
        )


def _fitted(part: Background, name: str, uncertainty: Any, shared: str | None) -> Background:
    free = uncertainty == "free"
    return dataclasses.replace(
        part, name=name, uncertainty=None if free else uncertainty, free=free, shared=shared
    )


def _recoils(given: schema.Recoils | TableFile, reader: Reader) -> Curve:
    """The spectrum per keV, kg and day."""
    if isinstance(given, TableFile):
        # A table without a unit per mass and time is per exposure, as any spectrum is.
        found = read_curve(
            given, "spectrum", dataclasses.replace(reader, unit="keV", is_quenched=False)
        )
        return Curve(found.x, found.y / reader.exposure)
    x, y = np.array(given.points, float).reshape(-1, 2).T
    y, unit, *_ = read_array(Path(), "", y, Wanted("rate", Dimension("density", "keV"), given.unit))
    if not (unit and unit.energy and unit.mass):
        raise InputError(
            'recoils are per energy, mass and time; give unit = "1/(t yr keV)" or such'
        )
    return points.through(x, y)


def _of_recoils(given: schema.Background, reader: Reader, is_saved: bool) -> Background:
    shares = given.per_bin if is_saved and isinstance(given.per_bin, list) else None
    if given.per_bin is not shares or any(
        x is not None for x in (given.total, given.at_events, given.spectrum)
    ):
        raise InputError("recoils give the whole background; remove its other tables and total")
    with reader.account.about("background.recoils"):
        recoils = None if given.recoils is None else _recoils(given.recoils, reader)
    per_bin = None if shares is None else np.array(shares)
    return Background(
        0.0, None, None, per_bin, given.scale, recoils=recoils, neutrinos=given.neutrinos
    )
