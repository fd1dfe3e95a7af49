"""From a valid document to a `Detector`: defaults, and the rules that tie keys together."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from ehijax.core.pytree import altered
from ehijax.detectors.calendar import Dates
from ehijax.detectors.curve import HIGHEST_ENERGY
from ehijax.detectors.data import Bins
from ehijax.detectors.energy_scale import EnergyScale
from ehijax.detectors.model import Detector, fixed_shapes
from ehijax.detectors.resolution import Gaussian, Perfect, Photoelectrons, Resolution
from ehijax.detectors.shapes import Template
from ehijax.errors import InputError, blaming
from ehijax.io.detectors.background import is_inside, names_tables, with_densities
from ehijax.io.detectors.charge import read_charge, unit_of
from ehijax.io.detectors.components import with_backgrounds
from ehijax.io.detectors.coverage import Window
from ehijax.io.detectors.dates import read_dates, read_live
from ehijax.io.detectors.matrices import Tables, read_response
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.response import read_elements
from ehijax.io.detectors.runs import runs_of
from ehijax.io.detectors.schema import BinsFile, Document, EventsFile
from ehijax.tables.account import Account
from ehijax.tables.columns import Columns


def assemble(
    document: Document, folder: Path, account: Account, data: tuple[Path, ...] = ()
) -> Detector:
    """The detector that `document` describes. Its tables lie in `folder`, or in one of `data`."""
    reader = dataclasses.replace(_reader(document, folder, account), data=data)
    scale, templates, resolution = document.energy_scale, tuple[Template, ...](), Resolution()
    if tables := _tables(document, reader):
        resolution, bins, listed, templates, sizes = tables
        is_numbered = np.array_equal(resolution.edges, np.arange(len(resolution.edges)))
        if is_numbered and document.unit is None:
            reader = dataclasses.replace(reader, unit="bin")
        window = document.window or resolution.edges[[0, -1]].tolist()
        ends = Window(float(resolution.energies[0]), float(resolution.energies[-1]), "keV")
        seen: tuple[Reader, Window, Resolution] = (
            dataclasses.replace(reader, unit="keV"),
            ends,
            Perfect(),
        )
        if document.efficiency:  # any observed one is in the matrix by now
            true = document.efficiency.model_copy(update={"observed": None})
            document = document.model_copy(update={"efficiency": true})
    else:
        if sum(x is not None for x in (document.events, document.count, document.bins)) != 1:
            raise InputError("give exactly one of events, count and [bins] (events = [] for none)")
        if isinstance(document.exposure_kg_day, dict):
            raise InputError("runs need a [response]; give one exposure, and a file for each run")
        bins, listed = _bins(document, reader), None
        window, resolution = _window(document, bins), _resolution(document)
        seen = reader, Window(window[0], window[1], reader.unit), resolution
        sizes = [0 if bins is None else len(bins.values)]
        if document.events is not None:  # a table is read below, once the window is checked
            listed = np.array(document.events if isinstance(document.events, list) else [], float)
    detector = Detector(
        name=document.name,
        exposure=reader.exposure,
        window=np.array(window),
        resolution=resolution,
        elements=tuple(
            altered(x, refill=_refill(document)) for x in read_elements(document, *seen)
        ),
        signal=document.signal or ("electronic" if document.charge else "nuclear"),
        events=listed,
        count=document.count,
        bins=bins,
        cross_edges=None if document.crosses is None else np.array(document.crosses.edges),
        limit_method=document.limit_method,
        power_constraint=document.power_constraint,
        energy_scale=None if scale is None else EnergyScale(**dict(scale)),
        unit=reader.unit,
        dataset=document.dataset,
        citation=document.citation,
        caveats=tuple(document.caveats),
        notes=tuple(document.notes),
        notes_if_alone=tuple(document.notes_if_alone),
        needs_shell_model=document.needs_shell_model,
        keeps_helm=document.keeps_helm,
        asimov=document.asimov,
        shapes=document.own_shapes(),
        templates=templates,
        live=read_live(document, reader),
    )
    given = document.background
    densities, table = None, None
    if isinstance(document.events, EventsFile):
        is_apart = bool(document.backgrounds) or (
            given is not None and names_tables(given.at_events)
        )
        table, listed, densities = _events(document.events, detector, reader, not is_apart)
        detector = dataclasses.replace(detector, events=listed[is_inside(listed, detector)])
    dates = read_dates(document.dates, table, listed, document.live is not None, reader)
    detector = _dated(detector, dates, listed)
    if densities is not None and given is not None and given.at_events is not None:
        raise InputError("the events' table has background densities too; remove at_events")
    detector = with_backgrounds(detector, document, reader, listed, sizes)
    detector = _with_shapes(with_densities(detector, densities), document)
    if document.neutrinos and any(x.neutrinos for x in document.backgrounds.values()):
        raise InputError("neutrinos are given twice; keep the key, or those under [backgrounds]")
    return detector.with_neutrinos(document.neutrinos) if document.neutrinos else detector


def _dated(detector: Detector, dates: Dates | None, listed: np.ndarray | None) -> Detector:
    """`detector` with the `dates` of its events. Those of dropped ones may be given too."""
    if dates is None:
        return detector
    if listed is not None and len(dates) == len(listed):
        dates = Dates(itertools.compress(dates, is_inside(listed, detector)))
    return dataclasses.replace(detector, dates=dates)


def _tables(document: Document, reader: Reader) -> Tables | None:
    if document.charge is None:
        return read_response(document, document.response, reader) if document.response else None
    if document.signal == "nuclear":
        raise InputError("[charge] is for electronic recoils; remove signal")
    return read_charge(document, document.charge, reader)


def _refill(document: Document) -> tuple[tuple[str, float], ...]:
    if (charge := document.charge) is None or charge.energy_ev is None:
        return tuple(document.refill_kev.items())
    if not charge.extra_quanta:
        raise InputError('charge.extra_quanta is missing; give them for each shell, as "5p" = 0')
    return tuple(
        (shell, 1e-3 * charge.energy_ev * (1 + x)) for shell, x in charge.extra_quanta.items()
    )


def _with_shapes(detector: Detector, document: Document) -> Detector:
    """`detector` with any saved templates, and a note on shapes that are not profiled."""
    lengths, templates = {x.name: len(x.values) for x in detector.shapes}, list(detector.templates)
    arrays: dict[str | None, Any] = (
        {x.name: x.per_bin for x in detector.background.components} if detector.background else {}
    )
    arrays |= {None: getattr(detector.resolution, "chances", None)}
    for background, shapes, values in (dict(x).values() for x in document.templates):
        nominal = arrays.get(background, ())
        size = (*(lengths.get(x, 0) for x in shapes), *np.shape(nominal))
        if not np.ndim(nominal) or len(values) != np.prod(size):
            raise InputError("templates do not suit the shapes and bins; use the original file")
        templates.append(Template(background, tuple(shapes), np.reshape(values, size)))
    used = {name for x in templates for name in x.shapes}
    for shape in (x for x in detector.shapes if x.element is None and x.name not in used):
        raise InputError(
            f"the shape {shape.name} moves nothing; put {{{shape.name}}} in a file's name, or give"
            " it an element and an uncertainty"
        )
    fixed = fixed_shapes(detector.name, [x.name for x in detector.shapes if not x.profile])
    return altered(detector, templates=tuple(templates), notes=(*detector.notes, *fixed))


def with_other_events(
    detector: Detector, document: Document, file: str, account: Account
) -> Detector:
    """The `detector` of a `document`, with the events of the table `file` for its own data."""
    outside = document.events.outside if isinstance(document.events, EventsFile) else "refuse"
    reader = dataclasses.replace(_reader(document, Path(), account), takes_options=False)
    account.forget("events", "dates", "bins", "background.at_events", "background.per_bin")
    table, listed, densities = _events(EventsFile(file=file, outside=outside), detector, reader)
    dates = read_dates(None, table, listed, document.live is not None, reader)
    with blaming(file):
        detector = _dated(detector.with_events(listed[is_inside(listed, detector)]), dates, listed)
        return with_densities(detector, densities)


def _reader(document: Document, folder: Path, account: Account) -> Reader:
    counts_light = document.resolution is not None and document.resolution.kind == "photoelectrons"
    unit = document.unit or ("PE" if counts_light else "keV")
    unit = unit_of(document.charge) if document.charge else unit
    sections = document, *document.elements.values()
    is_quenched = any(section.mean or section.quenching for section in sections)
    exposure = sum(run.exposure for run in runs_of(document))
    options = {"verbatim": document.verbatim, "download": document.download}
    return Reader(folder, unit, exposure, account, is_quenched, **options)  # type: ignore[arg-type]


def _events(
    source: EventsFile, detector: Detector, reader: Reader, read_densities: bool = True
) -> tuple[Columns, np.ndarray, np.ndarray | None]:
    """A table, all its events, and any densities at those in the window."""
    low, high = map(float, detector.window)
    window = None if source.outside == "drop" else [low, high]
    with reader.account.about("events"):
        if source.x_column is not None or source.x_unit is not None:
            raise InputError("events take column and unit, not x_column and x_unit; rename them")
        table = reader.columns(source)
        listed, densities = reader.events(table, source, window, read_densities)
        inside = is_inside(listed, detector)
        if not inside.all():
            dropped = (
                f"outside the window from {low:g} to {high:g} {detector.unit} were dropped:"
                f" {np.sum(~inside):,} of {len(listed):,}"
            )
            if inside.any():
                reader.account.note(dropped)
            else:
                reader.account.doubt(f"{dropped}; check that they are in {detector.unit}")
    return table, listed, None if densities is None else densities[inside]


def _bins(document: Document, reader: Reader) -> Bins | None:
    given = document.bins
    if given is None:
        return None
    if given.kind == "curves" or (not isinstance(given, BinsFile) and given.events):
        raise InputError("curves, and events to be counted, need a [response]; add it")
    if not isinstance(given, BinsFile):
        for key in (x for x in ("edges", "values") if not isinstance(getattr(given, x), list)):
            raise InputError(f"bins.{key} is missing; add it")
        return Bins(given.kind, given.edges, given.values, given.errors)  # type: ignore[arg-type]
    has_background = document.background or document.backgrounds or document.neutrinos
    with reader.account.about("bins"):
        return Bins(
            given.kind,
            *reader.bins(given, given.kind, not has_background),
        )


def _window(document: Document, bins: Bins | None) -> list[float]:
    if document.window is not None:
        if not document.window[0] < document.window[1] <= HIGHEST_ENERGY:
            raise InputError(f"window must be [low, high], rising and at most {HIGHEST_ENERGY:g}")
        return document.window
    if bins is not None:
        return [float(bins.edges[0]), float(bins.edges[-1])]
    if document.count is None or (document.resolution and document.resolution.kind != "perfect"):
        raise InputError("window is missing; add window = [low, high] for the range analysed")
    return [0.0, HIGHEST_ENERGY]


def _resolution(document: Document) -> Resolution:
    given = document.resolution
    if given is None:
        if document.count is None:
            raise InputError('[resolution] is missing; add it, with kind = "perfect" for none')
        return Perfect()
    if given.kind == "gaussian":
        return Gaussian(given.variance, given.sigma)
    if given.kind == "perfect":
        if given.variance or given.sigma:
            raise InputError(
                'a perfect resolution has no width; remove it or use kind = "gaussian"'
            )
        return Perfect()
    if given.variance or len(given.sigma) != 1:
        raise InputError("photoelectrons need one number, sigma: the width of a single one")
    return Photoelectrons(given.sigma[0])
